//! Where bytes go: standard output, a device or pipe, or a file that appears only when complete.

use std::fmt::Display;
use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use crate::cleanup;
use crate::failure::{Failure, Outcome};

pub struct Destination {
    name: String,
    sink: BufWriter<Box<dyn Write + Send>>,
    /// A temporary file, and the name that it gets when complete.
    rename: Option<(PathBuf, PathBuf)>,
    reader_left: bool,
    pub is_terminal: bool,
}

impl Destination {
    /// Opens `path`, or standard output. It must be none of the query's `inputs`.
    pub fn open(path: Option<&Path>, inputs: &[PathBuf]) -> Outcome<Self> {
        let name = path.map_or("standard output".into(), |path| path.display().to_string());
        let cannot =
            |cause: &dyn Display| Failure::during(format_args!("cannot write {name}"), cause);
        let mut is_terminal = io::stdout().is_terminal();
        let (sink, rename): (Box<dyn Write + Send>, _) = match path {
            None => (Box::new(io::stdout()), None),
            Some(path)
                if ["-", "/dev/stdout", "/dev/fd/1"].iter().any(|name| path == Path::new(name)) =>
            {
                (Box::new(io::stdout()), None)
            }
            Some(path) if path == Path::new("/dev/stderr") => {
                is_terminal = io::stderr().is_terminal();
                (Box::new(io::stderr()), None)
            }
            Some(path)
                if path.starts_with("/dev/fd")
                    || path.metadata().is_ok_and(|metadata| !metadata.is_file()) =>
            {
                let opened = OpenOptions::new().append(true).open(path);
                let device = opened.map_err(|cause| cannot(&cause))?;
                is_terminal = device.is_terminal();
                (Box::new(device), None)
            }
            Some(path) => {
                let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
                if inputs.contains(&target) {
                    return Err(cannot(&"it is an input of the query"));
                }
                let (file, temporary) =
                    create_beside(&target).map_err(|cause| match cause.kind() {
                        io::ErrorKind::NotFound => cannot(&"its folder does not exist"),
                        kind => cannot(&kind),
                    })?;
                is_terminal = false;
                (Box::new(file), Some((temporary, target)))
            }
        };
        Ok(Self {
            is_terminal,
            name,
            sink: BufWriter::with_capacity(1 << 16, sink),
            rename,
            reader_left: false,
        })
    }

    /// The failure to report after a write has gone wrong.
    pub fn failure(&self, cause: impl Display) -> Failure {
        match self.reader_left {
            true => Failure::ReaderLeft,
            false => Failure::during(format_args!("cannot write {}", self.name), cause),
        }
    }

    pub fn send(&mut self, bytes: &[u8]) -> Outcome {
        self.write_all(bytes).and_then(|()| self.flush()).map_err(|cause| self.failure(cause))
    }

    pub fn finish_with(mut self, bytes: &[u8]) -> Outcome {
        self.send(bytes)?;
        self.commit()
    }

    pub fn commit(&mut self) -> Outcome {
        self.flush().map_err(|cause| self.failure(cause))?;
        match &self.rename {
            Some((temporary, target)) => {
                std::fs::rename(temporary, target).map_err(|cause| self.failure(cause))
            }
            None => Ok(()),
        }
    }

    fn watch<T>(&mut self, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|error| self.reader_left |= error.kind() == io::ErrorKind::BrokenPipe)
    }
}

/// A new file in the folder of `target`, with the permissions that `target` has or would get.
fn create_beside(target: &Path) -> io::Result<(File, PathBuf)> {
    let folder = target
        .parent()
        .filter(|folder| folder.components().next().is_some())
        .unwrap_or(Path::new("."));
    let create = |path: &Path| OpenOptions::new().write(true).create_new(true).open(path);
    let (file, path) =
        tempfile::Builder::new().prefix(".earlyjoin-").make_in(folder, create)?.keep()?;
    cleanup::remove_at_exit(path.clone());
    if let Ok(old) = target.metadata() {
        file.set_permissions(old.permissions())?;
    }
    Ok((file, path))
}

impl Drop for Destination {
    fn drop(&mut self) {
        if let Some((temporary, _)) = &self.rename {
            // It is gone already if the file was completed.
            let _ = std::fs::remove_file(temporary);
        }
    }
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let result = self.sink.write(bytes);
        self.watch(result)
    }

    fn flush(&mut self) -> io::Result<()> {
        let result = self.sink.flush();
        self.watch(result)
    }
}
