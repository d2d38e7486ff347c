//! Finds the files of a table. The rules are the same for every store and every format, and a scan
//! reads exactly the files that were found here.

mod lakehouse;
mod pattern;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use datafusion::prelude::SessionContext;
use futures::{StreamExt, TryStreamExt, stream};
use url::Url;

use self::lakehouse::{check_local, check_objects};
use self::pattern::{Glob, Match, Positions, is_glob};
use super::detect::Format;
use crate::error::{Error, ErrorKind, Result};
use crate::stores::Store;
use crate::stores::file::File;

/// How many files are asked at once for their first bytes, their footer or their schema.
pub(super) const CONCURRENT_FILES: usize = 64;
/// So many bytes at the end of a remote file are fetched at once, in the hope that they hold its footer.
pub(super) const TAIL_BYTES: u64 = 512 << 10;

pub(crate) enum Found {
    /// A named pipe or a device, which can be read only once.
    Pipe(PathBuf),
    Files(Listing),
}

/// One or more files of one format.
pub(crate) struct Listing {
    pub store: Arc<Store>,
    pub format: Format,
    pub files: Vec<File>,
    /// For each file, the folders between the table's root and itself.
    pub folders: Vec<Vec<String>>,
    /// The last bytes of its only file, if they came with the first response.
    pub tail: Option<Bytes>,
}

struct Candidate {
    file: File,
    folders: Vec<String>,
    how: Match,
}

impl Candidate {
    fn named(file: File) -> Vec<Self> {
        vec![Self { file, folders: Vec::new(), how: Match::Named }]
    }

    /// `None` for a file that is no table and only lies in the folder.
    async fn format(&self) -> Result<Option<Format>> {
        let name = &self.file.name;
        let format = match (Format::by_name(name), self.how) {
            (None, Match::InFolder) => return Ok(Format::by_magic(&self.file.magic().await?)),
            // A request for each object would double the time to open a table.
            (Some(format), _) if self.file.local_path().is_none() => Ok(format),
            _ => Format::detect(name, &self.file.magic().await?),
        };
        format.map(Some).map_err(|cause| cause.in_file(name))
    }
}

pub(super) async fn find(context: &SessionContext, location: &str) -> Result<Found> {
    let scheme = location.split_once("://").map(|(scheme, _)| scheme);
    let (store, candidates) = if scheme
        .is_some_and(|s| s.chars().all(|c| c.is_ascii_alphanumeric()))
    {
        let url = Url::parse(location).map_err(|cause| Error::new(ErrorKind::Usage, cause))?;
        let store = Store::of(context, &url)?;
        let candidates = match (url.scheme(), url.to_file_path()) {
            ("file", Ok(path)) => on_disk(&path.to_string_lossy())?,
            ("http" | "https", _) => return document(store, &url).await.map(Found::Files),
            _ => in_bucket(&store, location).await?,
        };
        (store, candidates)
    } else if Path::new(location).metadata().is_ok_and(|found| !found.is_file() && !found.is_dir())
    {
        return Ok(Found::Pipe(location.into()));
    } else {
        (Store::of(context, &Url::parse("file:///").expect("it is a URL"))?, on_disk(location)?)
    };
    of_one_format(store, candidates).await.map(Found::Files)
}

async fn document(store: Arc<Store>, url: &Url) -> Result<Listing> {
    let folders = vec![Vec::new()];
    if Format::by_name(url.path()) == Some(Format::Parquet)
        && let Some((file, tail)) = store.document_by_tail(url, TAIL_BYTES).await?
        && tail.ends_with(b"PAR1")
    {
        let format = Format::Parquet;
        return Ok(Listing { store, format, files: vec![file], folders, tail: Some(tail) });
    }
    let (file, magic) = store.document(url).await?;
    let format = Format::detect(&file.name, &magic)?;
    Ok(Listing { store, format, files: vec![file], folders, tail: None })
}

async fn of_one_format(store: Arc<Store>, candidates: Vec<Candidate>) -> Result<Listing> {
    let with_format = |candidate: Candidate| async move {
        Ok::<_, Error>(candidate.format().await?.map(|format| (candidate, format)))
    };
    let found: Vec<_> =
        stream::iter(candidates).map(with_format).buffered(CONCURRENT_FILES).try_collect().await?;
    let mut found: Vec<_> = found.into_iter().flatten().collect();
    if found.iter().any(|(_, format)| *format != Format::Text) {
        // Beside Parquet or Arrow files, text is a description of them.
        found
            .retain(|(candidate, format)| *format != Format::Text || candidate.how == Match::Named);
    }
    found.sort_by(|(a, _), (b, _)| Path::new(&a.file.name).cmp(Path::new(&b.file.name)));
    let Some((first, format)) = found.first().map(|(first, format)| (&first.file.name, *format))
    else {
        return Err(Error::new(ErrorKind::Io, "no Parquet, Arrow, CSV or JSON file is there"));
    };
    if let Some((other, _)) = found.iter().find(|(_, other)| *other != format) {
        return Err(mixed_formats(first, &other.file.name));
    }
    let (files, folders) = found.into_iter().map(|(found, _)| (found.file, found.folders)).unzip();
    Ok(Listing { store, format, files, folders, tail: None })
}

pub(super) fn mixed_formats(one: &str, other: &str) -> Error {
    Error::ambiguous(format!(
        "it has files of more than one format, {one} and {other}; name one with a glob"
    ))
}

/// The `key=value` folders at the end of the literal part of a glob, which are columns like the rest.
fn literal_partitions(folder: &str) -> Vec<String> {
    let names = folder.trim_end_matches('/').rsplit('/').take_while(|name| name.contains('='));
    let mut names: Vec<_> = names.map(str::to_owned).collect();
    names.reverse();
    names
}

fn on_disk(location: &str) -> Result<Vec<Candidate>> {
    let (base, glob, folders) = match Path::new(location).metadata() {
        Ok(found) if found.is_dir() => (location, Glob::default(), Vec::new()),
        Ok(_) => return Ok(Candidate::named(File::local(location.as_ref())?)),
        Err(_) if is_glob(location) => {
            let (base, glob) = Glob::split(location)?;
            (base, glob, literal_partitions(base))
        }
        Err(cause) => return Err(cause.into()),
    };
    let mut walk = Walk { glob: &glob, folders, ancestors: Vec::new(), found: Vec::new() };
    walk.visit(base.as_ref(), &glob.start())?;
    let mut found = walk.found;
    let parents = found.iter().filter_map(|found| Path::new(&found.file.name).parent());
    check_local(base.as_ref(), parents)?;
    // A link may lead to a file that is there under its own name too.
    let mut seen = HashSet::new();
    found.retain(|found| seen.insert(found.file.local_path().map(Path::to_owned)));
    Ok(found)
}

struct Walk<'a> {
    glob: &'a Glob,
    folders: Vec<String>,
    /// The canonical paths of the folders that are being visited, to which a link may lead back.
    ancestors: Vec<PathBuf>,
    found: Vec<Candidate>,
}

impl Walk<'_> {
    fn visit(&mut self, folder: &Path, positions: &Positions) -> Result<()> {
        let unreadable = |cause| Error::from(cause).in_file(folder.display());
        let real = folder.join(".").canonicalize().map_err(unreadable)?;
        if self.ancestors.contains(&real) {
            return Ok(());
        }
        let entries = real.read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
        let mut entries = entries.map_err(unreadable)?;
        entries.sort_by_cached_key(|entry| {
            (entry.file_type().is_ok_and(|t| t.is_symlink()), entry.file_name())
        });
        self.ancestors.push(real);
        for entry in entries {
            let path = folder.join(entry.file_name());
            let kind = entry.file_type()?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if kind.is_dir() || (kind.is_symlink() && path.is_dir()) {
                let inside = self.glob.enter(positions, &name);
                if !inside.is_empty() {
                    self.folders.push(name);
                    self.visit(&path, &inside)?;
                    self.folders.pop();
                }
            } else if let Some(how) = self.glob.take(positions, &name)
                // A broken link with the name of a table is an error, and not a smaller table.
                && (kind.is_file() || path.is_file() || (!path.exists() && Format::by_name(&name).is_some()))
            {
                self.found.push(Candidate {
                    file: File::local(&path)?,
                    folders: self.folders.clone(),
                    how,
                });
            }
        }
        self.ancestors.pop();
        Ok(())
    }
}

async fn in_bucket(store: &Store, location: &str) -> Result<Vec<Candidate>> {
    // The key is cut from the text, since a URL parser would take `?` and `#` for more than characters.
    let key = location.splitn(4, '/').nth(3).unwrap_or_default();
    let path = |key: &str| object_store::path::Path::from_url_path(key).map_err(Error::unsupported);
    let may_be_object = !key.contains(['*', '[']) && !key.is_empty() && !key.ends_with('/');
    // Some stores fail a request for an object that is a folder, so a likely folder is listed first.
    let is_folder_key = async || match path(key) {
        Ok(prefix) if Format::by_name(key).is_none() => {
            matches!(store.first_below(&prefix).await, Ok(Some(_)))
        }
        _ => false,
    };
    if may_be_object && !is_folder_key().await {
        // The key of `day=1%3A00/a.parquet` may hold the escape itself.
        let literal = object_store::path::Path::parse(key).ok().filter(|_| key.contains('%'));
        for path in literal.into_iter().chain(path(key).ok()) {
            if let Some(object) = store.head(&path).await? {
                return Ok(Candidate::named(store.object(&object)?));
            }
        }
    }
    let (base, glob, literal) = match is_glob(key) {
        true => Glob::split(key).map(|(base, glob)| (base, glob, literal_partitions(base)))?,
        false => (key, Glob::default(), Vec::new()),
    };
    let base = path(base)?;
    let listed = store.list(&base).await?;
    let mut found = Vec::new();
    let mut taken = Vec::new();
    for object in &listed {
        let below = object.location.as_ref().strip_prefix(base.as_ref()).unwrap_or_default();
        let mut folders: Vec<_> = below.split('/').filter(|name| !name.is_empty()).collect();
        // Some tools mark each folder with an empty object of its name.
        let is_marker = |name: &&str| object.size == 0 && Format::by_name(name).is_none();
        let Some(name) = folders.pop().filter(|name| !is_marker(name)) else { continue };
        if object.size == 0 && is_folder(&listed, object.location.as_ref()) {
            continue;
        }
        let positions = folders.iter().fold(glob.start(), |at, folder| glob.enter(&at, folder));
        if let Some(how) = glob.take(&positions, name) {
            let folders = literal.iter().cloned().chain(folders.into_iter().map(str::to_owned));
            found.push(Candidate { file: store.object(object)?, folders: folders.collect(), how });
            taken.push(object.location.as_ref());
        }
    }
    check_objects(store, &base, &listed, &taken).await?;
    Ok(found)
}

fn is_folder(listed: &[object_store::ObjectMeta], path: &str) -> bool {
    let mut rests = listed.iter().filter_map(|other| other.location.as_ref().strip_prefix(path));
    rests.any(|rest| rest.starts_with('/'))
}
