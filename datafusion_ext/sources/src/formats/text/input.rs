//! A text file or pipe as a stream of chunks, each of whole records, that are parsed in parallel.
//!
//! ```text
//! thread:  read, unpack, decode  ->  blocks
//! stream:  cut after the last whole record, count lines  ->  chunks
//! tasks:   check UTF-8, parse  ->  results, handed on in the order of the file
//! ```

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::runtime::Handle;

use super::bytes::{BLOCK_BYTES, Blocks, count};
use super::progress::Progress;
use crate::error::{Error, ErrorKind, Result};
use crate::formats::options::ReadOptions;
use crate::formats::sequential::thread::read_ahead;
use crate::formats::sequential::{Once, PIPE_READ_AHEAD, Part};
use crate::stores::file::File;

/// The dialect of a file, and the types of a pipe, are found from this many bytes.
const SAMPLE_BYTES: usize = BLOCK_BYTES;
/// The sample of a pipe is what has come this long after its first row.
const SAMPLE_TIME: Duration = Duration::from_millis(250);
/// The longest record. It also stops a quote that is never closed from taking all memory.
const RECORD_BYTES: usize = 512 << 20;
/// More tasks than this would wait for the one thread that reads.
const MOST_TASKS: usize = 16;

type BlockStream = BoxStream<'static, Result<Vec<u8>>>;

pub(crate) enum Input {
    File(File),
    Pipe { name: String, blocks: Once<Vec<u8>> },
}

/// The start of an input.
pub(super) struct Sample {
    pub bytes: Vec<u8>,
    pub is_whole: bool,
}

/// The lines of `start` that have ended, or its whole characters if none has.
pub(super) fn whole_lines(start: &[u8]) -> &[u8] {
    let line_end = memchr::memrchr2(b'\n', b'\r', start);
    &start[..line_end.or_else(|| start.iter().rposition(u8::is_ascii)).map_or(0, |at| at + 1)]
}

pub(super) struct Chunk {
    pub bytes: Vec<u8>,
    /// The line on which it starts.
    pub line: u64,
}

/// Finds where records end.
pub(super) trait Splitter: Send + 'static {
    /// The end of the last whole record in `pending`, which starts with a record. The bytes before
    /// `from` were seen in earlier calls, and hold no such end.
    fn last_end(&mut self, pending: &mut [u8], from: usize) -> Option<usize>;

    /// Fails if the input may not end here.
    fn finish(&self) -> Result<()> {
        Ok(())
    }
}

impl Input {
    pub fn pipe(name: &str, source: Box<dyn Read + Send>, options: &ReadOptions) -> Result<Self> {
        let encoding = options.encoding()?;
        let blocks =
            read_ahead(PIPE_READ_AHEAD, Vec::len, move || Blocks::new(source, encoding, true));
        Ok(Self::Pipe { name: name.into(), blocks: Once::new(blocks) })
    }

    pub fn name(&self) -> &str {
        match self {
            Self::File(file) => &file.name,
            Self::Pipe { name, .. } => name,
        }
    }

    pub fn is_pipe(&self) -> bool {
        matches!(self, Self::Pipe { .. })
    }

    pub fn size(&self) -> Option<u64> {
        match self {
            Self::File(file) => file.version.size,
            Self::Pipe { .. } => None,
        }
    }

    pub fn part(&self, rows: Option<usize>) -> Part {
        match self {
            Self::File(file) => Part::of_file(file, rows),
            Self::Pipe { name, .. } => Part::of_pipe(name),
        }
    }

    fn blocks(&self, options: &ReadOptions, progress: Option<Arc<Progress>>) -> BlockStream {
        match self {
            Self::Pipe { blocks, .. } => blocks.take(),
            Self::File(file) => {
                let file = file.clone();
                let encoding = options.encoding();
                let runtime = Handle::current();
                read_ahead(2 * BLOCK_BYTES, Vec::len, move || {
                    let source = file.open(&runtime)?;
                    match progress {
                        Some(progress) => {
                            Blocks::new(Box::new(progress.watch(source)), encoding?, false)
                        }
                        None => Blocks::new(source, encoding?, false),
                    }
                })
            }
        }
    }

    /// The start of the input, which stays there to be read. `has_row` says whether some bytes are
    /// enough to take types from, so that a slow pipe need not be waited for any longer.
    pub(super) async fn sample(
        &mut self,
        options: &ReadOptions,
        has_row: impl Fn(&[u8]) -> bool,
    ) -> Result<Sample> {
        let mut blocks = self.blocks(options, None);
        let mut bytes = Vec::new();
        let mut deadline = None;
        let is_whole = loop {
            let block = match deadline {
                Some(deadline) => tokio::time::timeout_at(deadline, blocks.try_next()).await.ok(),
                None => Some(blocks.try_next().await),
            };
            match block.transpose()? {
                Some(Some(block)) => bytes.extend(block),
                Some(None) => break true,
                None => break false,
            }
            let is_enough = || deadline.is_some() || has_row(&bytes);
            if bytes.len() >= SAMPLE_BYTES && (bytes.len() > 64 * SAMPLE_BYTES || is_enough()) {
                break false;
            } else if self.is_pipe() && deadline.is_none() && is_enough() {
                deadline = Some(tokio::time::Instant::now() + SAMPLE_TIME);
            }
        };
        if let Self::Pipe { blocks: rest, .. } = self {
            *rest = Once::new(stream::iter([Ok(bytes.clone())]).chain(blocks).boxed());
        }
        Ok(Sample { bytes, is_whole })
    }

    /// The records after `preamble`, which the input must still start with. `newline` ends its lines.
    pub(super) fn chunks(
        &self,
        options: &ReadOptions,
        preamble: &[u8],
        newline: u8,
        splitter: impl Splitter,
        progress: Option<Arc<Progress>>,
    ) -> BoxStream<'static, Result<Chunk>> {
        let cutter = Cutter {
            blocks: self.blocks(options, progress),
            splitter,
            preamble: preamble.to_vec(),
            pending: Vec::new(),
            newline,
            line: 1 + count(newline, preamble),
            failure: None,
        };
        let next = |mut cutter: Cutter<_>| async move {
            Ok(cutter.next().await?.map(|chunk| (chunk, cutter)))
        };
        stream::try_unfold(cutter, next).boxed()
    }
}

struct Cutter<S> {
    blocks: BlockStream,
    splitter: S,
    /// What is still to be skipped.
    preamble: Vec<u8>,
    pending: Vec<u8>,
    newline: u8,
    line: u64,
    /// An error that came after the bytes in `pending`.
    failure: Option<Error>,
}

impl<S: Splitter> Cutter<S> {
    fn append(&mut self, block: Vec<u8>) -> Result<()> {
        if self.preamble.is_empty() && self.pending.is_empty() {
            self.pending = block;
            return Ok(());
        }
        let (skipped, rest) = block.split_at(self.preamble.len().min(block.len()));
        if self.preamble.drain(..skipped.len()).as_slice() != skipped {
            return Err(Error::new(
                ErrorKind::Changed,
                "its header has changed since the table was opened",
            ));
        }
        self.pending.extend_from_slice(rest);
        Ok(())
    }

    async fn next(&mut self) -> Result<Option<Chunk>> {
        let end = loop {
            if let Some(failure) = self.failure.take() {
                return Err(failure);
            }
            let from = self.pending.len();
            let Some(block) = self.blocks.try_next().await? else {
                if self.pending.is_empty() {
                    return self.splitter.finish().map(|()| None);
                }
                break from;
            };
            self.append(block)?;
            // A pipe gives small blocks. Those that are there already go into one chunk.
            while self.pending.len() - from < BLOCK_BYTES / 2
                && self.failure.is_none()
                && let Some(Some(block)) = self.blocks.next().now_or_never()
            {
                self.failure = block.and_then(|block| self.append(block)).err();
            }
            if let Some(end) = self.splitter.last_end(&mut self.pending, from) {
                break end;
            } else if self.pending.len() > RECORD_BYTES {
                let message = format!(
                    "the record on line {} is longer than 512 MiB, or has a quote that is never closed",
                    self.line
                );
                return Err(Error::malformed(message).at_line(self.line).past_limit(RECORD_BYTES));
            }
        };
        let rest = self.pending.split_off(end);
        let chunk = Chunk { bytes: std::mem::replace(&mut self.pending, rest), line: self.line };
        self.line += count(self.newline, &chunk.bytes);
        Ok(Some(chunk))
    }
}

/// What `parse` makes of each chunk, in their order.
pub(super) fn in_parallel<T: Send + 'static>(
    chunks: BoxStream<'static, Result<Chunk>>,
    parallelism: usize,
    parse: impl Fn(&Chunk) -> Result<T> + Send + Sync + 'static,
) -> BoxStream<'static, Result<T>> {
    let parse = Arc::new(parse);
    let start = move |chunk: Result<Chunk>| {
        let parse = Arc::clone(&parse);
        let task = SpawnedTask::spawn(async move { parse(&chunk?) });
        task.map(|joined| joined.unwrap_or_else(|cause| Err(Error::new(ErrorKind::Query, cause))))
    };
    chunks.map(start).buffered((2 * parallelism).clamp(2, MOST_TASKS)).boxed()
}
