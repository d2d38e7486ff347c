//! Parquet tables. We list the files and read their footers, and DataFusion's own scan reads them.

mod order;
mod provider;
mod reader;
mod rename;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::physical_expr_adapter::PhysicalExprAdapterFactory;
use earlyjoin_datafusion::internals::Link;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectMeta;
use tokio::sync::OnceCell;

use self::provider::{ParquetTable, Summary};
use self::reader::footer::{Footer, Int96};
use self::reader::{Reader, Readers};
use self::rename::Spellings;
use super::listing::{CONCURRENT_FILES, Listing, TAIL_BYTES};
use super::merge::Merged;
use super::open_table::OpenTable;
use super::partitions::Partitions;
use crate::error::{Error, Result};
use crate::stores::file::File;

/// A table keeps this many bytes of footers. Those of further files are read again by each scan.
const KEPT_FOOTER_BYTES: usize = 64 << 20;
/// So many rows show whether a writer of INT96 timestamps uses nanoseconds.
const INT96_SAMPLE_ROWS: usize = 1 << 16;

/// The files of a table, and what is the same however its partition columns are read.
#[derive(Debug)]
struct Files {
    store: ObjectStoreUrl,
    /// The columns of the table that come from its files.
    schema: SchemaRef,
    files: Vec<ParquetFile>,
    readers: Arc<Readers>,
    spellings: Option<Arc<dyn PhysicalExprAdapterFactory>>,
    int96_in_micros: bool,
}

#[derive(Debug)]
struct ParquetFile {
    meta: ObjectMeta,
    schema: SchemaRef,
    /// For each column of [`Files::schema`], its place in this file.
    places: Arc<[Option<usize>]>,
    /// Whether only our reader and our spellings read it rightly.
    is_irregular: bool,
    /// Made when a scan first needs it.
    summary: OnceCell<Summary>,
}

/// What is kept of a footer while the table is opened.
struct Opened {
    reader: Reader,
    /// The schema with INT96 as declared, and in microseconds.
    schemas: [SchemaRef; 2],
    int96: Int96,
    is_repaired: bool,
}

async fn read_footers(listing: &Listing) -> Result<Vec<Opened>> {
    let link = &Link::to(listing.store.url.as_str());
    let read = |file: File| async move {
        let footer = match file.local_path().is_none() && listing.tail.is_none() {
            true => link.request(TAIL_BYTES, || Footer::read(&file, None)).await,
            false => Footer::read(&file, listing.tail.clone()).await,
        };
        let footer = footer.map_err(|cause| cause.in_file(&file.name))?;
        Ok::<_, Error>((file, footer))
    };
    let mut footers = stream::iter(listing.files.clone()).map(read).buffered(CONCURRENT_FILES);
    let mut opened = Vec::<Opened>::new();
    let mut kept_bytes = 0;
    while let Some((file, footer)) = footers.try_next().await? {
        let schema = |micros| footer.schema(micros).map_err(|cause| cause.in_file(&file.name));
        let declared = schema(false)?;
        // Most files have the schema of the one before, and can share it.
        let shared = opened.last().map(|last| &last.schemas[0]).filter(|last| ***last == declared);
        let declared = shared.cloned().unwrap_or_else(|| Arc::new(declared));
        let in_micros =
            if footer.has_int96() { Arc::new(schema(true)?) } else { Arc::clone(&declared) };
        kept_bytes += footer.metadata.memory_size();
        let is_kept = kept_bytes <= KEPT_FOOTER_BYTES || opened.is_empty();
        opened.push(Opened {
            reader: Reader::new(&file).with_footer(is_kept.then(|| Arc::clone(&footer.metadata))),
            schemas: [declared, in_micros],
            int96: footer.int96(),
            is_repaired: footer.is_repaired,
        });
    }
    Ok(opened)
}

/// INT96 is read in microseconds, which hold every year, unless the first rows use nanoseconds and
/// all rows fit that unit.
async fn int96_in_micros(listing: &Listing, opened: &[Opened]) -> Result<bool> {
    if opened.iter().any(|file| file.int96 == Int96::Micros) {
        return Ok(true);
    }
    let uses_nanos = |index: usize, rows| async move {
        let footer = Footer { metadata: opened[index].reader.footer().await?, is_repaired: false };
        let file = &listing.files[index];
        footer.int96_uses_nanos(file, rows).await.map_err(|cause| cause.in_file(&file.name))
    };
    let unknown: Vec<_> =
        (0..opened.len()).filter(|&i| opened[i].int96 == Int96::Unknown).collect();
    if let Some(&first) = unknown.first()
        && uses_nanos(first, INT96_SAMPLE_ROWS).await? != Some(true)
    {
        return Ok(true);
    }
    for index in unknown {
        if uses_nanos(index, usize::MAX).await?.is_none() {
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) async fn open(listing: &Listing, partitions: Partitions) -> Result<OpenTable> {
    let opened = read_footers(listing).await?;
    let int96_in_micros = int96_in_micros(listing, &opened).await?;
    let schemas = opened.iter().map(|file| Arc::clone(&file.schemas[usize::from(int96_in_micros)]));
    let schemas: Vec<_> = schemas.collect();
    let named = listing.files.iter().zip(&schemas);
    let merged = Merged::new(
        &named.map(|(file, schema)| (&*file.name, schema.fields())).collect::<Vec<_>>(),
    )?;
    let partitions = partitions.without(|name| merged.is_in_all_files(name));
    let Merged { fields, places } = merged.without(|name| partitions.has(name));

    let mut files = Vec::new();
    let mut readers = HashMap::new();
    let mut spellings = Vec::new();
    for (((file, opened), schema), places) in
        listing.files.iter().zip(opened).zip(schemas).zip(places)
    {
        let mut pairs = fields.iter().zip(places.iter());
        let is_respelled =
            pairs.any(|(field, at)| at.is_some_and(|at| schema.field(at).name() != field.name()));
        if is_respelled {
            let names = schema.fields().iter().map(|field| field.name().clone()).collect();
            let spelling = (names, Arc::clone(&places));
            if !spellings.contains(&spelling) {
                spellings.push(spelling);
            }
        }
        let meta = listing.store.publish(file)?;
        readers.insert(meta.location.clone(), opened.reader);
        let is_irregular = is_respelled || opened.is_repaired;
        files.push(ParquetFile { meta, schema, places, is_irregular, summary: OnceCell::new() });
    }
    let files = Arc::new(Files {
        store: listing.store.url.clone(),
        schema: Arc::new(Schema::new(fields)),
        files,
        readers: Arc::new(Readers(readers)),
        spellings: (!spellings.is_empty()).then(|| Arc::new(Spellings(spellings)) as _),
        int96_in_micros,
    });
    OpenTable::new(partitions.notes().collect(), partitions.names().collect(), move |as_text| {
        Ok(Arc::new(ParquetTable::new(Arc::clone(&files), partitions.read(as_text)?)))
    })
}
