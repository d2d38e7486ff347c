//! Keeps the overflow in hash partitions. A pass reads each partition into a table of its own, and
//! the rows for which that table has no room are partitioned again with a fresh hash.

use std::sync::Arc;

use super::accumulator::Accumulator;
use super::grouper::{Overflow, Passed};
use super::level::Level;
use crate::error::Result;
use crate::kernel::partition::seed;
use crate::operator::Workspace;
use crate::row::{Pending, Rows};
use crate::side::Side;
use crate::spill::{Block, Disk};

/// Collects rows, and writes them to the partitions of one hash function.
struct Splitter {
    depth: u32,
    pending: Pending,
    parts: Vec<Vec<Block>>,
}

impl Splitter {
    fn new(workspace: &Workspace, depth: u32) -> Self {
        let parts = vec![Vec::new(); 1 << workspace.fan_in().ilog2()];
        Self { depth, pending: Pending::default(), parts }
    }

    fn add(&mut self, rows: Rows, disk: &Disk, morsel_bytes: usize) -> Result<()> {
        if !self.pending.has_room_for(&rows, morsel_bytes) {
            self.flush(disk)?;
        }
        self.pending.push(rows)
    }

    fn flush(&mut self, disk: &Disk) -> Result<()> {
        let Some(rows) = self.pending.take()? else { return Ok(()) };
        let (rows, offsets) = rows.partition(seed(self.depth), self.parts.len().ilog2())?;
        for (part, range) in
            self.parts.iter_mut().zip(offsets.windows(2)).filter(|(_, range)| range[0] < range[1])
        {
            part.push(disk.write(Side::Left, &rows.slice(range[0] as usize..range[1] as usize))?);
        }
        Ok(())
    }
}

/// Blocks that hold every overflowed row of their keys. `home` is the top-level partition that they
/// came from.
struct SpilledPartition {
    blocks: Vec<Block>,
    depth: u32,
    home: usize,
}

struct Running {
    job: SpilledPartition,
    level: Level,
    rest: Splitter,
    returned: usize,
}

pub(super) struct Partitions {
    workspace: Arc<Workspace>,
    states: Vec<Accumulator>,
    disk: Disk,
    fresh: Splitter,
    /// For each partition, the groups that a pass has put back.
    passed: Vec<Vec<Block>>,
    jobs: Vec<SpilledPartition>,
    running: Option<Running>,
}

impl Partitions {
    pub fn new(workspace: &Arc<Workspace>, states: &[Accumulator]) -> Self {
        let fresh = Splitter::new(workspace, 0);
        Self {
            workspace: Arc::clone(workspace),
            states: states.to_vec(),
            disk: workspace.new_disk(),
            passed: fresh.parts.clone(),
            fresh,
            jobs: Vec::new(),
            running: None,
        }
    }
}

impl Overflow for Partitions {
    fn add(&mut self, rows: Rows) -> Result<()> {
        self.fresh.add(rows, &self.disk, self.workspace.morsel_bytes)
    }

    fn start_pass(&mut self) -> Result<()> {
        self.fresh.flush(&self.disk)?;
        for (home, fresh) in
            self.fresh.parts.iter_mut().enumerate().filter(|(_, fresh)| !fresh.is_empty())
        {
            let blocks = fresh.drain(..).chain(self.passed[home].drain(..)).collect();
            self.jobs.push(SpilledPartition { blocks, depth: 1, home });
        }
        Ok(())
    }

    fn step(&mut self) -> Result<Passed> {
        let workspace = &self.workspace;
        let disk = &self.disk;
        let Some(Running { job, level, rest, returned }) = &mut self.running else {
            let Some(job) = self.jobs.pop() else { return Ok(Passed::Over) };
            let level = Level::new(workspace, &self.states);
            let rest = Splitter::new(workspace, job.depth);
            self.running = Some(Running { job, level, rest, returned: 0 });
            return Ok(Passed::Nothing);
        };
        if let Some(rows) = level.evict() {
            rest.add(rows, disk, workspace.morsel_bytes)?;
        } else if let Some(block) = job.blocks.pop() {
            level
                .absorb(&block.read()?)?
                .1
                .map_or(Ok(()), |rows| rest.add(rows, disk, workspace.morsel_bytes))?;
        } else if *returned < level.table.len() {
            let groups = level.table.span(*returned, workspace.morsel_bytes / 2);
            *returned += groups.len();
            return Ok(Passed::Groups(level.table.rows(&groups)));
        } else {
            rest.flush(disk)?;
            let parts = rest.parts.drain(..).filter(|blocks| !blocks.is_empty());
            self.jobs.extend(parts.map(|blocks| SpilledPartition {
                blocks,
                depth: job.depth + 1,
                home: job.home,
            }));
            self.running = None;
        }
        Ok(Passed::Nothing)
    }

    fn put_back(&mut self, groups: &Rows) -> Result<()> {
        if let Some(running) = &self.running {
            self.passed[running.job.home].push(self.disk.write(Side::Left, groups)?);
        }
        Ok(())
    }
}
