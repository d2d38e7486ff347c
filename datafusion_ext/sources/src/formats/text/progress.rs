//! Tells the caller how far a first pass has come.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::formats::options::{Observer, ReadOptions};

pub(super) struct Progress {
    observer: Observer,
    read: AtomicU64,
    total: Option<u64>,
}

impl Progress {
    /// For a pass over inputs of these `sizes`, if anyone watches.
    pub fn new(
        options: &ReadOptions,
        sizes: impl Iterator<Item = Option<u64>>,
    ) -> Option<Arc<Self>> {
        let observer = options.observer.clone()?;
        let total = sizes.sum();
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
        let read = self.source.read(buffer)?;
        let progress = &self.progress;
        (progress.observer.0)(
            progress.read.fetch_add(read as u64, Relaxed) + read as u64,
            progress.total,
        );
        Ok(read)
    }
}
