//! Tells the caller how far a first pass has come.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::input::Input;
use crate::table::{Observer, ReadOptions};

pub(super) struct Progress {
    observer: Observer,
    read: AtomicU64,
    total: Option<u64>,
}

impl Progress {
    /// For a pass over `inputs`, if anyone watches.
    pub fn new<'a>(
        options: &ReadOptions,
        inputs: impl Iterator<Item = &'a Input>,
    ) -> Option<Arc<Self>> {
        let (observer, total) = (options.observer.clone()?, inputs.map(Input::size).sum());
        Some(Arc::new(Self { observer, read: 0.into(), total }))
    }

    /// Counts the bytes of `source` as they are stored, before they are unpacked.
    pub fn watch<R: Read>(self: Arc<Self>, source: R) -> Watched<R> {
        Watched { source, progress: self }
    }
}

pub(super) struct Watched<R> {
    source: R,
    progress: Arc<Progress>,
}

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (read, progress) = (self.source.read(buffer)?, &self.progress);
        (progress.observer.0)(
            progress.read.fetch_add(read as u64, Relaxed) + read as u64,
            progress.total,
        );
        Ok(read)
    }
}
