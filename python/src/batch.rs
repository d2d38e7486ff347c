//! Batches, as they cross to and from other libraries by Arrow's PyCapsule interface.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, RecordBatch, RecordBatchOptions, RecordBatchReader, StructArray,
};
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use earlyjoin_cli::internals::{cells, display, sql_name};
use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyTuple};
use pyo3_arrow::ffi::{
    ArrayIterator, to_array_pycapsules, to_schema_pycapsule, to_stream_pycapsule,
};
use pyo3_arrow::{PyRecordBatch, PyRecordBatchReader, PyScalar, PySchema};

use crate::error::{Failure, Outcome};

pub type Capsule<'py> = Bound<'py, PyCapsule>;

fn as_struct(schema: &Schema) -> FieldRef {
    Arc::new(Field::new_struct("", schema.fields().clone(), false))
}

pub fn with_columns(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch, ArrowError> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)
}

/// `batches` as a C stream, cast to the `requested` schema if there is one.
pub fn export_stream<'py>(
    py: Python<'py>,
    schema: &Schema,
    batches: impl Iterator<Item = Result<RecordBatch, ArrowError>> + Send + 'static,
    requested: Option<Capsule<'py>>,
) -> PyResult<Capsule<'py>> {
    let arrays = batches.map(|batch| Ok(Arc::new(StructArray::from(batch?)) as ArrayRef));
    Ok(to_stream_pycapsule(py, Box::new(ArrayIterator::new(arrays, as_struct(schema))), requested)?)
}

/// One batch. One without rows also serves as a schema.
#[pyclass(frozen, module = "earlyjoin._native")]
pub struct Batch(pub RecordBatch);

#[pymethods]
impl Batch {
    #[staticmethod]
    fn of_schema(schema: PySchema) -> Self {
        Self(RecordBatch::new_empty(schema.into_inner()))
    }

    #[staticmethod]
    #[pyo3(signature = (schema, batches, requested))]
    fn stream<'py>(
        py: Python<'py>,
        schema: PyRef<'py, Self>,
        batches: Vec<PyRef<'py, Self>>,
        requested: Option<Capsule<'py>>,
    ) -> PyResult<Capsule<'py>> {
        let batches: Vec<_> = batches.iter().map(|batch| Ok(batch.0.clone())).collect();
        export_stream(py, schema.0.schema_ref(), batches.into_iter(), requested)
    }

    fn __len__(&self) -> usize {
        self.0.num_rows()
    }

    /// The name and the type of each column.
    fn columns(&self) -> Vec<(String, String)> {
        let fields = self.0.schema_ref().fields().iter();
        fields.map(|field| (field.name().clone(), sql_name(field.data_type()))).collect()
    }

    fn schema<'py>(&self, py: Python<'py>) -> PyResult<Capsule<'py>> {
        Ok(to_schema_pycapsule(py, self.0.schema_ref().as_ref())?)
    }

    #[pyo3(signature = (requested))]
    fn array<'py>(
        &self,
        py: Python<'py>,
        requested: Option<Capsule<'py>>,
    ) -> PyResult<Bound<'py, PyTuple>> {
        let field = as_struct(self.0.schema_ref());
        let array = StructArray::from(self.0.clone());
        Ok(to_array_pycapsules(py, field, &array, requested)?)
    }

    /// The rows, as values of Python.
    fn values<'py>(&self, py: Python<'py>) -> PyResult<Vec<Vec<Bound<'py, PyAny>>>> {
        let row = |index| {
            let value = |(column, field): (&ArrayRef, &FieldRef)| {
                let scalar = PyScalar::try_new(column.slice(index, 1), Arc::clone(field))?;
                Bound::new(py, scalar)?.call_method0(pyo3::intern!(py, "as_py"))
            };
            self.0.columns().iter().zip(self.0.schema_ref().fields()).map(value).collect()
        };
        (0..self.0.num_rows()).map(row).collect()
    }

    fn head(&self, rows: usize) -> Self {
        Self(self.0.slice(0, rows.min(self.0.num_rows())))
    }

    fn cells(&self) -> Outcome<Vec<Vec<String>>> {
        Ok(cells(&self.0)?)
    }

    fn display(&self, width: usize) -> Outcome<(String, usize)> {
        display(&self.0, width).map_err(Failure::shared("DataError"))
    }
}

/// The batches of an object with `__arrow_c_stream__` or `__arrow_c_array__`.
#[pyclass(frozen, module = "earlyjoin._native")]
pub struct Batches {
    pub schema: SchemaRef,
    reader: Mutex<Box<dyn RecordBatchReader + Send>>,
}

impl Batches {
    pub fn read(&self, py: Python<'_>) -> Outcome<Option<RecordBatch>> {
        Ok(py.detach(|| self.reader.lock().next()).transpose()?)
    }
}

#[pymethods]
impl Batches {
    #[new]
    fn new(source: &Bound<'_, PyAny>) -> PyResult<Self> {
        use datafusion::arrow::array::RecordBatchIterator;
        let reader: Box<dyn RecordBatchReader + Send> = match source.hasattr("__arrow_c_array__")? {
            true => {
                let batch = source.extract::<PyRecordBatch>()?.into_inner();
                let schema = batch.schema();
                Box::new(RecordBatchIterator::new([Ok(batch)], schema))
            }
            false => source.extract::<PyRecordBatchReader>()?.into_reader()?,
        };
        Ok(Self { schema: reader.schema(), reader: Mutex::new(reader) })
    }

    fn empty(&self) -> Batch {
        Batch(RecordBatch::new_empty(Arc::clone(&self.schema)))
    }

    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Batch>> {
        Ok(self.read(py)?.map(Batch))
    }
}
