//! One worker of a multiway join. It does what the scheduler allows, outside the scheduler's lock.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;

use super::cascade::CascadeShare;
use super::flush::{FlushShare, Victim};
use super::scheduler::{Admission, IdleWork};
use super::search::Search;
use super::tuples::Tuples;
use super::{MultiwayContext, MultiwayPolicy};
use crate::error::Result;
use crate::operator::{Operator, Progress};
use crate::output::Selection;
use crate::row::Rows;
use crate::spec::InputName;

/// Work that other workers may be waiting for. No input is accepted until it is done.
enum UrgentWork {
    Search(Search),
    Flush(FlushShare),
}

pub(crate) struct Multiway {
    context: Arc<MultiwayContext>,
    policy: Box<dyn MultiwayPolicy>,
    /// A morsel that has not been admitted yet, with the number of its input.
    morsel: Option<(usize, Rows)>,
    urgent: Option<UrgentWork>,
    /// It is put aside while input arrives.
    cascade_share: Option<Box<CascadeShare>>,
    ready: VecDeque<Selection>,
}

impl Multiway {
    pub(super) fn new(context: &Arc<MultiwayContext>, policy: Box<dyn MultiwayPolicy>) -> Self {
        Self {
            context: Arc::clone(context),
            policy,
            morsel: None,
            urgent: None,
            cascade_share: None,
            ready: VecDeque::new(),
        }
    }

    fn emit(&mut self, tuples: Option<Tuples>) -> Result<()> {
        if let Some(tuples) = tuples {
            self.ready.push_back(tuples.select(&self.context, &self.context.graph.output)?);
        }
        Ok(())
    }

    fn continue_urgent(&mut self, work: UrgentWork) -> Result<()> {
        match work {
            UrgentWork::Search(mut search) => {
                let tuples = search.step(&self.context, self.policy.as_mut())?;
                self.emit(tuples)?;
                match search.is_done() {
                    true => self.context.scheduler.lock().finish_search(),
                    false => self.urgent = Some(UrgentWork::Search(search)),
                }
            }
            UrgentWork::Flush(mut share) => {
                share.step(&self.context)?;
                match share.is_done() {
                    true => self.context.scheduler.lock().finish_flush_share(&self.context, share),
                    false => self.urgent = Some(UrgentWork::Flush(share)),
                }
            }
        }
        Ok(())
    }

    fn plan_flush(&self, victims: impl IntoIterator<Item = Victim>) {
        let shares =
            victims.into_iter().flat_map(|victim| FlushShare::of_victim(&self.context, victim));
        let shares = shares.collect();
        self.context.scheduler.lock().plan_flush(shares);
    }

    /// Says whether it got any further.
    fn admit(&mut self, input: usize, rows: Rows) -> Result<bool> {
        let context = &*self.context;
        let admission = context.scheduler.lock().admit(context, input, &rows);
        let snapshot = match admission {
            Admission::SearchOnly(snapshot) => snapshot,
            Admission::Store(memory) => {
                // The copy keeps no buffer of the input alive.
                let numbers = context.stores[input].insert(&rows.compact()?, &[], 1, memory)?;
                context.scheduler.lock().publish(context, input, numbers)
            }
            Admission::Write(arrived) => {
                let share = FlushShare::of_arrival(input, &rows, arrived)?;
                context.scheduler.lock().plan_flush(vec![share]);
                return Ok(true);
            }
            Admission::MakeRoom => {
                self.plan_flush(self.policy.victims(&context.graph, &context.stores));
                self.morsel = Some((input, rows));
                return Ok(true);
            }
            Admission::Later => {
                self.morsel = Some((input, rows));
                return Ok(false);
            }
        };
        self.urgent =
            Some(UrgentWork::Search(Search::new(context, (input, rows), snapshot, None)?));
        Ok(true)
    }

    /// Returns the reason to wait, if there is nothing to do.
    fn use_idle_time(&mut self, stalled: bool) -> Result<Option<Progress<usize>>> {
        let context = Arc::clone(&self.context);
        let cascades = self.policy.cascades_in_stalls();
        let has_share = self.cascade_share.is_some();
        let work = context.scheduler.lock().idle_work(&context, stalled, cascades, has_share)?;
        match work {
            IdleWork::Wait(reason) => return Ok(Some(reason)),
            IdleWork::SearchBlock { input, block, snapshot, met_until } => {
                let search =
                    Search::new(&context, (input, block.read()?), snapshot, Some(met_until))?;
                self.urgent = Some(UrgentWork::Search(search));
            }
            IdleWork::FlushAll => self.plan_flush((0..context.stores.len()).map(Victim::all_of)),
            IdleWork::Cascade(share) => self.cascade_share = Some(share),
            IdleWork::Resume => {
                let mut share = self.cascade_share.take().expect("the worker has a share");
                self.emit(share.step(&context)?)?;
                match share.is_done() {
                    true => context.scheduler.lock().finish_cascade_share(&context, *share)?,
                    false => self.cascade_share = Some(share),
                }
            }
        }
        Ok(None)
    }
}

impl Operator for Multiway {
    fn input_name(&self, input: usize) -> InputName {
        InputName::Number(input)
    }

    fn admitted_bytes(&self, input: usize, batch: &RecordBatch, rows: usize) -> usize {
        self.context.graph.nodes[input].admitted_bytes(batch, rows)
    }

    fn push(&mut self, input: usize, batch: &RecordBatch) -> Result<()> {
        debug_assert!(self.morsel.is_none() && self.urgent.is_none());
        let rows = self.context.graph.nodes[input].admit(batch)?;
        self.context.scheduler.lock().note_arrival(input, rows.len());
        self.morsel = (!rows.is_empty()).then_some((input, rows));
        Ok(())
    }

    fn end(&mut self, input: usize) -> Result<()> {
        self.context.scheduler.lock().end(input);
        Ok(())
    }

    fn step(&mut self, stalled: bool) -> Result<Progress<usize>> {
        let mut scheduler = self.context.scheduler.lock();
        if scheduler.nothing_can_come_out() {
            return Ok(Progress::Done);
        }
        let urgent =
            self.urgent.take().or_else(|| scheduler.next_flush_share().map(UrgentWork::Flush));
        let preferred = scheduler.preferred();
        drop(scheduler);

        if let Some(work) = urgent {
            self.continue_urgent(work)?;
        } else if let Some((input, rows)) = self.morsel.take() {
            if !self.admit(input, rows)? {
                return Ok(Progress::Blocked);
            }
        } else if let Some(reason) = self.use_idle_time(stalled)? {
            return Ok(reason);
        }
        let is_free = self.morsel.is_none() && self.urgent.is_none();
        Ok(preferred.filter(|_| is_free).map_or(Progress::Busy, Progress::AcceptsInput))
    }

    fn has_batch(&self) -> bool {
        !self.ready.is_empty()
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let MultiwayContext { graph, workspace, .. } = &*self.context;
        graph.output.projection.next_batch(&mut self.ready, &graph.schema, workspace.limits)
    }
}
