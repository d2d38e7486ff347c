//! Spill files from DataFusion's disk manager, so that its folders and its quota hold.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;

use datafusion::execution::{DiskManager, SpillFile, SpillWriter, TaskContext};
use earlyjoin::internals::Faithful;
use parking_lot::Mutex;

pub(crate) struct ManagedDisk(Arc<DiskManager>);

impl ManagedDisk {
    pub fn of(context: &TaskContext) -> Arc<Self> {
        Arc::new(Self(Arc::clone(&context.runtime_env().disk_manager)))
    }
}

impl earlyjoin::SpillStore for ManagedDisk {
    fn create(&self) -> io::Result<Box<dyn earlyjoin::SpillFile>> {
        let file = self.0.create_tmp_file("spilling a join").map_err(io::Error::other)?;
        let writer = Mutex::new(file.open_writer().map_err(io::Error::other)?);
        let no_path =
            || io::Error::other("the disk manager's files have no local path to read them by");
        let reader = File::open(file.path().ok_or_else(no_path)?)?;
        Ok(Box::new(ManagedFile { writer, reader, _file: file }))
    }

    fn place(&self) -> String {
        let folders: Vec<_> =
            self.0.temp_dir_paths().iter().map(|path| path.display().to_string()).collect();
        if folders.is_empty() { "the temporary folder".into() } else { folders.join(", ") }
    }

    fn faithful(&self) -> Option<Faithful> {
        // SAFETY: a disk manager with folders writes plain files there, which are read as they are.
        (!self.0.temp_dir_paths().is_empty()).then(|| unsafe { Faithful::promise() })
    }
}

struct ManagedFile {
    writer: Mutex<Box<dyn SpillWriter>>,
    reader: File,
    /// Deletes the file, after the handles above have closed.
    _file: Arc<dyn SpillFile>,
}

impl earlyjoin::SpillFile for ManagedFile {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        let mut writer = self.writer.lock();
        writer.write_all(bytes)?;
        writer.flush()
    }

    #[cfg(unix)]
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(&self.reader, buffer, offset)
    }

    #[cfg(not(unix))]
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let _one_at_a_time = self.writer.lock();
        let mut reader = &self.reader;
        io::Seek::seek(&mut reader, io::SeekFrom::Start(offset))?;
        io::Read::read_exact(&mut reader, buffer)
    }
}
