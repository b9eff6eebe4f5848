//! Arrays of up to six dimensions, each with its own lower bound.

use serde::{Deserialize, Serialize};

use crate::{Result, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dimension {
    pub length: i32,
    pub lower: i32,
}

/// Elements in row-major order. An empty array has no dimensions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Array {
    dimensions: Vec<Dimension>,
    elements: Vec<Value>,
}

impl Ord for Array {
    fn cmp(&self, other: &Array) -> std::cmp::Ordering {
        self.elements.cmp(&other.elements)
    }
}

impl PartialOrd for Array {
    fn partial_cmp(&self, other: &Array) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

/// A one-dimensional array counted from 1.
impl From<Vec<Value>> for Array {
    fn from(_elements: Vec<Value>) -> Array {
        todo!()
    }
}

impl<T: Into<Value>> FromIterator<T> for Array {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Array {
        Array::from(elements.into_iter().map(Into::into).collect::<Vec<Value>>())
    }
}

impl Array {
    pub fn new(_dimensions: &[Dimension], _elements: Vec<Value>) -> Result<Array> {
        todo!()
    }

    /// `ARRAY[a, b]` where `a` and `b` are themselves arrays or NULL.
    pub fn stack(_arrays: &[Value]) -> Result<Array> {
        todo!()
    }

    pub fn dimensions(&self) -> &[Dimension] {
        &self.dimensions
    }

    pub fn elements(&self) -> &[Value] {
        &self.elements
    }

    /// `a[i][j]`: NULL when out of bounds.
    pub fn get(&self, _subscripts: &[i64]) -> Value {
        todo!()
    }

    /// `a[i:j][k:l]`. A missing bound is the array's own.
    pub fn slice(&self, _bounds: &[(Option<i64>, Option<i64>)]) -> Array {
        todo!()
    }

    /// `SET a[i][j] = element`.
    pub fn with_element(&self, _subscripts: &[i64], _element: Value) -> Result<Array> {
        todo!()
    }

    /// `SET a[i:j] = source`.
    pub fn with_slice(&self, _bounds: &[(Option<i64>, Option<i64>)], _source: &Array) -> Result<Array> {
        todo!()
    }
}
