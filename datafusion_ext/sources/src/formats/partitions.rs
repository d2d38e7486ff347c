//! The columns that `key=value` folders give a table. Their types follow the rules for text files.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::datasource::listing::helpers::expr_applicable_for_cols;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};
use percent_encoding::percent_decode_str;

use super::cells::cell::Cell;
use super::cells::census::{Census, Place, Rules};
use super::cells::column::{Column, Mark};
use super::notes::{AsText, Note};
use super::options::ReadOptions;
use crate::error::Result;

/// What Hive, Spark and Polars write for null.
const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Debug, Clone, Default)]
pub(crate) struct Partitions {
    columns: Vec<Column>,
    /// For each column, its text for each file. That of null is empty.
    values: Vec<Vec<String>>,
    rules: Rules,
}

impl Partitions {
    /// `folders` has the folders of each file. A file without a folder for a key has null there.
    pub fn new(folders: &[Vec<String>], options: &ReadOptions) -> Result<Self> {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let mut keys = Vec::<String>::new();
        let mut values = Vec::new();
        for (file, names) in folders.iter().enumerate() {
            let pairs = names.iter().filter_map(|name| name.split_once('='));
            for (key, value) in pairs.filter(|(key, _)| !key.is_empty()) {
                let key = decode(key);
                let known = keys.iter().position(|known| known.eq_ignore_ascii_case(&key));
                let index = known.unwrap_or_else(|| {
                    keys.push(key);
                    values.push(vec![String::new(); folders.len()]);
                    values.len() - 1
                });
                values[index][file] = if value == NULL { String::new() } else { decode(value) };
            }
        }
        let rules = Rules::new(options)?;
        let column = |(key, values): (&String, &Vec<String>)| {
            let mut census = Census::default();
            values.iter().for_each(|value| census.see(Cell::new(value), Place::default(), &rules));
            Column::infer(key, &census, Mark::Point, &[], options)
        };
        let columns = keys.iter().zip(&values).map(column).collect::<Result<_>>()?;
        Ok(Self { columns, values, rules })
    }

    /// Drops the columns that all files hold too, as those of Polars do, and with an exact type.
    pub fn without(mut self, is_in_all_files: impl Fn(&str) -> bool) -> Self {
        let pairs = self.columns.into_iter().zip(self.values);
        (self.columns, self.values) =
            pairs.filter(|(column, _)| !is_in_all_files(&column.name)).unzip();
        self
    }

    pub fn has(&self, name: &str) -> bool {
        self.columns.iter().any(|column| column.name.eq_ignore_ascii_case(name))
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.columns.iter().map(|column| column.name.clone())
    }

    pub fn notes(&self) -> impl Iterator<Item = Note> {
        self.columns.iter().filter_map(|column| column.note.clone())
    }

    /// The columns, with one row for each file.
    pub fn read(&self, as_text: &AsText) -> Result<PartitionValues> {
        let mut fields = Vec::new();
        let mut arrays = Vec::new();
        for (column, values) in self.columns.iter().zip(&self.values) {
            let column = column.unless_text(as_text);
            let array = column.convert(values.iter().map(|value| Cell::new(value)), &self.rules);
            arrays.push(array.map_err(|misfit| column.refusal(&values[misfit], 0, &self.rules))?);
            fields.push(Arc::new(Field::new(&column.name, column.data_type.clone(), true)));
        }
        Ok(PartitionValues { fields, arrays })
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct PartitionValues {
    pub fields: Vec<FieldRef>,
    arrays: Vec<ArrayRef>,
}

impl PartitionValues {
    /// Whether these columns alone decide `filter`.
    fn decide(&self, filter: &Expr) -> bool {
        let names: Vec<_> = self.fields.iter().map(|field| field.name().as_str()).collect();
        !names.is_empty() && expr_applicable_for_cols(&names, filter)
    }

    /// Filters that these columns decide are applied exactly, and the others `otherwise`.
    pub fn pushdown(
        &self,
        filters: &[&Expr],
        otherwise: &TableProviderFilterPushDown,
    ) -> Vec<TableProviderFilterPushDown> {
        let support = |filter: &&Expr| match self.decide(filter) {
            true => TableProviderFilterPushDown::Exact,
            false => otherwise.clone(),
        };
        filters.iter().map(support).collect()
    }

    /// Which of the table's `files` pass those of `filters` that these columns decide.
    pub fn select(
        &self,
        state: &dyn Session,
        filters: &[Expr],
        files: usize,
    ) -> Result<Vec<usize>> {
        let decided = filters.iter().filter(|filter| self.decide(filter)).cloned();
        let Some(filter) = conjunction(decided) else { return Ok((0..files).collect()) };
        let batch =
            RecordBatch::try_new(Arc::new(Schema::new(self.fields.clone())), self.arrays.clone())?;
        let filter = state.create_physical_expr(filter, &DFSchema::try_from(batch.schema())?)?;
        let passes =
            filter.evaluate(&batch)?.cast_to(&DataType::Boolean, None)?.into_array(files)?;
        let passes = passes.as_boolean().iter().enumerate();
        Ok(passes.filter(|(_, passes)| *passes == Some(true)).map(|(file, _)| file).collect())
    }

    pub fn of_file(&self, index: usize) -> Result<Vec<ScalarValue>> {
        self.arrays.iter().map(|array| Ok(ScalarValue::try_from_array(array, index)?)).collect()
    }
}
