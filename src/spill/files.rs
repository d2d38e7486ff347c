//! Where spilled bytes go: a trait for engines that manage their own disk, and a plain folder.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use parking_lot::Mutex;

/// Makes the temporary files of a join.
pub trait SpillStore: Send + Sync {
    /// A new, empty file that disappears when it is dropped.
    fn create(&self) -> io::Result<Box<dyn SpillFile>>;
    /// Where the files go, for error messages.
    fn place(&self) -> String;
    /// What is read from a store without this promise is validated, since a checksum can be forged.
    #[doc(hidden)]
    fn faithful(&self) -> Option<Faithful> {
        None
    }
}

/// A store's promise that its files return what was written to them.
pub struct Faithful(());

impl Faithful {
    /// The promise.
    ///
    /// # Safety
    ///
    /// The store that returns it must have files whose `read_at` gives the bytes that `append` was
    /// given, unless the disk itself fails.
    pub unsafe fn promise() -> Self {
        Self(())
    }
}

/// A temporary file. One thread appends at a time, while others may read what is already there.
pub trait SpillFile: Send + Sync {
    /// Adds `bytes` at the end. They can be read as soon as this returns.
    fn append(&self, bytes: &[u8]) -> io::Result<()>;
    /// Fills all of `buffer`, starting at `offset`.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

/// Files without a name in a folder: private to the process, and gone even if it is killed.
pub(crate) struct Folder(pub PathBuf);

impl SpillStore for Folder {
    fn create(&self) -> io::Result<Box<dyn SpillFile>> {
        Ok(Box::new(Unnamed(Mutex::new(tempfile::tempfile_in(&self.0)?))))
    }

    fn place(&self) -> String {
        self.0.display().to_string()
    }

    fn faithful(&self) -> Option<Faithful> {
        // SAFETY: its files have no name, and are read and written as they are.
        Some(unsafe { Faithful::promise() })
    }
}

struct Unnamed(Mutex<File>);

impl SpillFile for Unnamed {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.0.lock();
        file.seek(SeekFrom::End(0))?;
        file.write_all(bytes)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut file = self.0.lock();
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(buffer)
    }
}
