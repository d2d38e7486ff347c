//! Finds the columns of a CSV table and their types.
//!
//! The start of each file is read first. Only if that leaves the type of a column open, and the
//! query uses that column, is there a pass over the rest, which looks at such columns alone.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::layout::Layout;
use super::rows::Rows;
use super::tokenizer::RecordEnds;
use crate::error::{Error, Result, Setting};
use crate::formats::cells::census::{Census, Place, Rules};
use crate::formats::cells::column::{Column, Mark, two_marks};
use crate::formats::merge::{Names, places};
use crate::formats::options::QuoteEscape;
use crate::formats::sequential::PARTITIONS;
use crate::formats::text::Context;
use crate::formats::text::bytes::{as_text, count};
use crate::formats::text::input::Splitter;
use crate::formats::text::input::{Input, Sample, in_parallel, whole_lines};
use crate::formats::text::progress::Progress;

/// A census looks at this many rows at a time, so that their cells stay in the cache.
const CENSUS_ROWS: usize = 512;

pub(crate) struct CsvFile {
    pub(super) input: Input,
    /// `None` if the file is empty.
    pub(super) layout: Option<Arc<Layout>>,
    /// For each cell of the header.
    censuses: Vec<Census>,
    /// Whether its start is all of it.
    is_whole: bool,
    pub(super) rows: usize,
    /// For each column of the table, its place in the header.
    pub(super) places: Vec<Option<usize>>,
}

/// Adds the cells at `places` of the rows in `text` to `censuses`, and counts the rows.
fn take_census(
    mut rows: Rows,
    places: &[usize],
    file: usize,
    rules: &Rules,
    censuses: &mut [Census],
    count: &mut usize,
) -> Result<()> {
    while rows.advance(CENSUS_ROWS)? {
        *count += rows.lines.len();
        for (census, &place) in censuses.iter_mut().zip(places) {
            for (cell, &line) in rows.column(place).zip(&rows.lines) {
                census.see(cell, Place { file, line }, rules);
            }
        }
    }
    Ok(())
}

fn asks_for_backslashes(error: &Error) -> bool {
    error.suggestions().iter().any(|suggestion| suggestion.setting == Setting::QuoteEscape)
}

fn with_backslashes(layout: &Layout) -> Layout {
    let mut layout = layout.clone();
    layout.dialect.escape = Some(QuoteEscape::Backslash);
    layout
}

impl CsvFile {
    /// The file at `index` in its table, as far as its `sample` shows it.
    pub(crate) fn new(
        input: Input,
        index: usize,
        sample: &Sample,
        context: &Context,
    ) -> Result<Self> {
        let text =
            as_text(if sample.is_whole { &sample.bytes } else { whole_lines(&sample.bytes) }, 1)?;
        let layout = Layout::detect(input.name(), text, &context.options, &context.rules)?;
        let mut file = Self {
            input,
            layout: None,
            censuses: Vec::new(),
            is_whole: sample.is_whole,
            rows: 0,
            places: Vec::new(),
        };
        let Some(layout) = layout else { return Ok(file) };
        let attempt = |layout: Layout| {
            let mut censuses = vec![Census::default(); layout.names.len()];
            let mut rows = 0;
            let places: Vec<_> = (0..censuses.len()).collect();
            let mut body = text.as_bytes()[layout.preamble.len()..].to_vec();
            if !sample.is_whole {
                // The sample may end inside a quoted cell.
                let end = RecordEnds::new(layout.dialect).last_end(&mut body, 0);
                body.truncate(end.unwrap_or(0));
            }
            let line = 1 + count(layout.dialect.newline, &layout.preamble);
            let body = Rows::new(as_text(&body, line)?, line, &layout);
            take_census(body, &places, index, &context.rules, &mut censuses, &mut rows)?;
            Ok((Some(Arc::new(layout)), censuses, rows))
        };
        (file.layout, file.censuses, file.rows) = match attempt(layout.clone()) {
            Err(error) if asks_for_backslashes(&error) => {
                attempt(with_backslashes(&layout)).map_err(|_| error)?
            }
            attempt => attempt?,
        };
        if let Some(size) = file.input.size().filter(|_| !sample.is_whole) {
            file.rows =
                file.rows.max((file.rows as f64 * size as f64 / text.len().max(1) as f64) as usize);
        }
        Ok(file)
    }

    /// Takes the census of the table's `columns` over the whole file.
    async fn pass(
        &mut self,
        index: usize,
        columns: &[usize],
        context: &Context,
        progress: Option<Arc<Progress>>,
    ) -> Result<()> {
        let places: Arc<[usize]> =
            columns.iter().filter_map(|&column| self.places[column]).collect();
        let Some(layout) = self.layout.clone().filter(|_| !places.is_empty()) else {
            return Ok(());
        };
        let attempt = async |layout: Arc<Layout>, progress| {
            let dialect = layout.dialect;
            let rules = Arc::clone(&context.rules);
            let wanted = Arc::clone(&places);
            let chunks = self.input.chunks(
                &context.options,
                &layout.preamble,
                dialect.newline,
                RecordEnds::new(dialect),
                progress,
            );
            let shared = Arc::clone(&layout);
            let mut results = in_parallel(chunks, context.parallelism, move |chunk| {
                let mut censuses = vec![Census::default(); wanted.len()];
                let mut count = 0;
                let rows = Rows::new(as_text(&chunk.bytes, chunk.line)?, chunk.line, &shared);
                take_census(rows, &wanted, index, &rules, &mut censuses, &mut count)?;
                Ok((censuses, count))
            });
            let mut all = vec![Census::default(); places.len()];
            let mut rows = 0;
            while let Some((censuses, count)) = results.try_next().await? {
                all.iter_mut().zip(censuses).for_each(|(all, census)| all.merge(census));
                rows += count;
            }
            Ok::<_, Error>((layout, all, rows))
        };
        let (layout, censuses, rows) = match attempt(Arc::clone(&layout), progress).await {
            Err(error) if asks_for_backslashes(&error) => {
                attempt(Arc::new(with_backslashes(&layout)), None).await.map_err(|_| error)?
            }
            attempt => attempt?,
        };
        self.layout = Some(layout);
        self.rows = rows;
        places.iter().zip(censuses).for_each(|(&place, census)| self.censuses[place] = census);
        Ok(())
    }
}

/// Gives each file its `places`, and returns the names of the table's columns.
fn match_headers(files: &mut [CsvFile]) -> Result<Vec<String>> {
    let mut names = Names::default();
    let mut columns = Vec::new();
    let mut first = None;
    for file in files.iter() {
        let header: Vec<_> =
            file.layout.iter().flat_map(|layout| &layout.names).map(String::as_str).collect();
        let known = names.names.len();
        let own = names.add(&header);
        if known > 0 && !own.is_empty() && own.iter().all(|&column| column >= known) {
            let message = format!(
                "{} and {} have no column in common",
                first.unwrap_or(""),
                file.input.name()
            );
            let option = [Setting::HeaderLine.to(0)];
            return Err(Error::malformed(message).suggest("if they have no headers, say", option));
        }
        first = first.or(file.layout.as_ref().map(|_| file.input.name()));
        columns.push(own);
    }
    for (file, own) in files.iter_mut().zip(columns) {
        file.places = places(&own, names.names.len());
    }
    match names.names.is_empty() {
        true => Err(Error::malformed("it has no rows")),
        false => Ok(names.names),
    }
}

fn merged(files: &[CsvFile], width: usize) -> Vec<Census> {
    let mut all = vec![Census::default(); width];
    for file in files {
        for (census, place) in all.iter_mut().zip(&file.places) {
            place.iter().for_each(|&place| census.merge(file.censuses[place].clone()));
        }
    }
    all
}

async fn pass(files: &mut [CsvFile], columns: &[usize], context: &Context) -> Result<()> {
    let is_unread = |file: &CsvFile| !file.is_whole && !file.input.is_pipe() && !columns.is_empty();
    let progress = Progress::new(
        &context.options,
        files.iter().filter(|file| is_unread(file)).map(|file| file.input.size()),
    );
    let mut passes = Vec::new();
    for (index, file) in files.iter_mut().enumerate().filter(|(_, file)| is_unread(file)) {
        let progress = progress.clone();
        passes.push(async move {
            let passed = file.pass(index, columns, context, progress).await;
            passed.map_err(|cause| cause.in_file(file.input.name()))
        });
    }
    stream::iter(passes).buffered(PARTITIONS).try_collect().await
}

/// The table's columns. `None` stands for one with neither a name nor a value, which is left out.
pub(super) async fn survey(
    files: &mut [CsvFile],
    context: &Context,
) -> Result<Vec<Option<Column>>> {
    let names = match_headers(files)?;
    let options = &context.options;
    let sampled = merged(files, names.len());
    let open = (0..names.len())
        .filter(|&column| Column::needs_more(&names[column], &sampled[column], options));
    let (used, unused): (Vec<_>, Vec<_>) = open.partition(|&column| options.uses(&names[column]));
    pass(files, &used, context).await?;
    let mut censuses = merged(files, names.len());
    // A query's result must not depend on which other columns it uses.
    let leans_on_others =
        |&column: &usize| options.decimal.is_none() && Mark::is_in_doubt(&censuses[column]);
    if used.iter().any(leans_on_others) {
        pass(files, &unused, context).await?;
        censuses = merged(files, names.len());
    }

    let paths: Vec<_> = files.iter().map(|file| file.input.name()).collect();
    let layouts = || files.iter().filter_map(|file| Some((file.layout.as_ref()?, &file.places)));
    let delimiter = layouts().next().map_or(b',', |(layout, _)| layout.dialect.delimiter);
    let column = |(column, (name, census)): (usize, (&String, &Census))| {
        let is_unnamed =
            layouts().all(|(layout, places)| places[column].is_none_or(|at| layout.is_unnamed[at]));
        if !options.uses(name) {
            return Ok(Some(Column::text(name)));
        } else if is_unnamed && census.is_blank() && options.type_of(name).is_none() {
            return Ok(None);
        }
        let is_text = options.type_of(name).is_some_and(|declared| !declared.is_numeric());
        match (Mark::of(census, &censuses, delimiter, options), &census.marked) {
            (None, Some(example)) if !is_text => Err(two_marks(example, name, &paths)),
            (mark, _) => {
                Column::infer(name, census, mark.unwrap_or(Mark::Point), &paths, options).map(Some)
            }
        }
    };
    names.iter().zip(&censuses).enumerate().map(column).collect()
}
