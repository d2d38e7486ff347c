//! A table for a terminal. Its columns are laid out once, from the first rows and the width of the
//! screen. A later cell that is wider goes on in the next line, so every line stays straight and no
//! value is cut.

use std::io::{self, Write};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema};
use indicatif::HumanCount;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::Encoded;
use super::table::{cells, printable};
use super::types::sql_name;

/// A column of text is not made narrower than this, unless its cells are.
const NARROWEST_TEXT: usize = 12;
/// While more rows may come, a column gets up to this much room for wider ones.
const HEADROOM: usize = 10;
/// What stands between two cells, and what the left edge adds.
const GAP: usize = 3;
const EDGE: usize = 1;

struct Column {
    name: String,
    type_name: String,
    is_number: bool,
    /// Whether its values read badly on several lines, as numbers and dates do.
    is_rigid: bool,
}

pub struct Screen {
    columns: Vec<Column>,
    width: usize,
    /// The widths of the columns that fit, once the header has been printed.
    widths: Option<Vec<usize>>,
    rows: u64,
}

fn widest_line(text: &str) -> usize {
    text.lines().map(UnicodeWidthStr::width).max().unwrap_or(0)
}

/// `text` in lines of at most `width`, which is at least that of any one character in it.
fn wrap(text: &str, width: usize) -> Vec<&str> {
    let mut lines = Vec::new();
    for mut rest in text.lines() {
        while rest.width() > width {
            let mut used = 0;
            let overflows = |&(_, character): &(usize, char)| {
                used += character.width().unwrap_or(0);
                used > width
            };
            let end = rest.char_indices().find(overflows).map_or(rest.len(), |(at, _)| at);
            let end =
                rest[..end].rfind(' ').filter(|space| 2 * space > end).map_or(end, |at| at + 1);
            let (line, later) = rest.split_at(rest.ceil_char_boundary(end.max(1)));
            lines.push(line);
            rest = later;
        }
        lines.push(rest);
    }
    lines
}

/// Widens the narrowest of the columns that want more, one step at a time, while there is `room`.
fn grow(widths: &mut [usize], wanted: impl Fn(usize) -> usize, room: &mut usize) {
    while *room > 0 {
        let short = (0..widths.len()).filter(|&index| widths[index] < wanted(index));
        let Some(index) = short.min_by_key(|&index| widths[index]) else { return };
        widths[index] += 1;
        *room -= 1;
    }
}

impl Screen {
    pub fn new(schema: &Schema, width: usize) -> Self {
        let columns = schema.fields().iter().map(|field| {
            let values = match field.data_type() {
                DataType::Dictionary(_, values) => values,
                other => other,
            };
            Column {
                name: printable(field.name()),
                type_name: sql_name(values),
                is_number: values.is_numeric(),
                is_rigid: values.is_primitive() || *values == DataType::Boolean,
            }
        });
        Self { columns: columns.collect(), width, widths: None, rows: 0 }
    }

    /// Prints `batches`. If they are the first, it matters whether they are also the `last`.
    pub fn write(&mut self, batches: &[RecordBatch], last: bool, out: &mut impl Write) -> Encoded {
        let rows = batches.iter().map(cells).collect::<Result<Vec<_>, _>>()?.concat();
        if self.widths.is_none() {
            self.start(&rows, last, out)?;
        }
        self.rows += rows.len() as u64;
        Ok(rows.iter().try_for_each(|row| self.row(row, out))?)
    }

    /// Closes the table, and says how many rows and columns it has.
    pub fn finish(mut self, out: &mut impl Write) -> io::Result<String> {
        if self.widths.is_none() {
            self.start(&[], true, out)?;
        }
        self.rule(['└', '┴', '┘'], out)?;
        let rows =
            format!("{} row{}", HumanCount(self.rows), if self.rows == 1 { "" } else { "s" });
        Ok(match (self.shown().len(), self.columns.len()) {
            (shown, all) if shown < all => format!("{rows} ({shown} of {all} columns fit)"),
            _ => rows,
        })
    }

    /// The widths of the columns that fit.
    pub fn shown(&self) -> &[usize] {
        self.widths.as_deref().unwrap_or_default()
    }

    fn start(&mut self, rows: &[Vec<String>], last: bool, out: &mut impl Write) -> io::Result<()> {
        self.widths = Some(self.lay_out(rows, last));
        self.rule(['┌', '┬', '┐'], out)?;
        self.row(&self.columns.iter().map(|one| one.name.clone()).collect::<Vec<_>>(), out)?;
        self.row(&self.columns.iter().map(|one| one.type_name.clone()).collect::<Vec<_>>(), out)?;
        self.rule(['├', '┼', '┤'], out)
    }

    fn lay_out(&self, rows: &[Vec<String>], last: bool) -> Vec<usize> {
        let mut widths = Vec::new();
        let mut natural = Vec::new();
        let mut room = self.width.saturating_sub(EDGE);
        for (index, column) in self.columns.iter().enumerate() {
            let values = rows.iter().map(|row| widest_line(&row[index])).max().unwrap_or(0);
            let whole = values.max(widest_line(&column.name)).max(column.type_name.width());
            let least = whole.min(NARROWEST_TEXT).max(if column.is_rigid { values } else { 0 });
            if least + GAP > room && index > 0 {
                break;
            }
            widths.push(least.min(room.saturating_sub(GAP)).max(2));
            natural.push(whole);
            room = room.saturating_sub(widths[index] + GAP);
        }
        let headroom = |index: usize| natural[index] + if last { 0 } else { HEADROOM };
        let for_numbers =
            |index: usize| usize::from(self.columns[index].is_number) * headroom(index);
        grow(&mut widths, |index| natural[index], &mut room);
        grow(&mut widths, for_numbers, &mut room);
        let is_open = |index: usize| usize::from(!self.columns[index].is_rigid);
        grow(&mut widths, |index| is_open(index) * headroom(index), &mut room);
        widths
    }

    fn rule(&self, [left, middle, right]: [char; 3], out: &mut impl Write) -> io::Result<()> {
        let parts: Vec<_> = self.shown().iter().map(|width| "─".repeat(width + 2)).collect();
        writeln!(out, "{left}{}{right}", parts.join(&middle.to_string()))
    }

    fn row(&self, cells: &[String], out: &mut impl Write) -> io::Result<()> {
        let cells: Vec<_> =
            cells.iter().zip(self.shown()).map(|(cell, &width)| wrap(cell, width)).collect();
        for line in 0..cells.iter().map(Vec::len).max().unwrap_or(0).max(1) {
            for ((cell, width), column) in cells.iter().zip(self.shown()).zip(&self.columns) {
                let text = cell.get(line).copied().unwrap_or_default();
                let space = " ".repeat(width.saturating_sub(text.width()));
                match column.is_number {
                    true => write!(out, "│ {space}{text} ")?,
                    false => write!(out, "│ {text}{space} ")?,
                }
            }
            writeln!(out, "│")?;
        }
        Ok(())
    }
}
