//! Arrays of up to six dimensions, each with its own lower bound.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use crate::growth::try_collect;
use crate::value::{MAX_VALUE_BYTES, check_size, equality_from_order};
use crate::{Error, Result, Value, bail, error};

const MAX_DIMENSIONS: usize = 6;

const MAX_ELEMENTS: usize = MAX_VALUE_BYTES / size_of::<Value>();

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Dimension {
    pub length: i32,
    pub lower: i32,
}

/// The subscripts along one dimension.
type Span = RangeInclusive<i64>;

impl Dimension {
    pub fn upper(self) -> i64 {
        i64::from(self.lower) + i64::from(self.length) - 1
    }

    fn span(self) -> Span {
        self.lower.into()..=self.upper()
    }

    fn spanning(span: &Span) -> Result<Dimension> {
        let lower = i32::try_from(*span.start()).map_err(|_| too_large())?;
        let length = i32::try_from(span.end().saturating_sub(*span.start()).saturating_add(1))
            .map_err(|_| too_large())?;
        Ok(Dimension { length, lower })
    }
}

/// Elements in row-major order. An empty array has no dimensions.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Array {
    dimensions: SmallVec<[Dimension; 2]>,
    elements: Vec<Value>,
}

pub(crate) fn check_dimension_count(count: usize) -> Result<()> {
    if count > MAX_DIMENSIONS {
        bail!(
            PROGRAM_LIMIT_EXCEEDED,
            "number of array dimensions ({count}) exceeds the maximum allowed ({MAX_DIMENSIONS})"
        );
    }
    Ok(())
}

fn too_large() -> Error {
    error!(PROGRAM_LIMIT_EXCEEDED, "array size exceeds the maximum allowed ({MAX_ELEMENTS})")
}

impl Ord for Array {
    fn cmp(&self, other: &Array) -> Ordering {
        self.elements.cmp(&other.elements).then_with(|| self.shape_key().cmp(other.shape_key()))
    }
}

equality_from_order!(Array);

/// A one-dimensional array counted from 1.
impl From<Vec<Value>> for Array {
    fn from(elements: Vec<Value>) -> Array {
        Array::counted_from(1, elements)
    }
}

impl<T: Into<Value>> FromIterator<T> for Array {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> Array {
        Array::from(elements.into_iter().map(Into::into).collect::<Vec<Value>>())
    }
}

impl Array {
    pub fn new(dimensions: &[Dimension], elements: Vec<Value>) -> Result<Array> {
        if Array::element_count(dimensions)? != elements.len() {
            return Err(Error::internal("an array's dimensions do not match its elements"));
        }
        check_size(&elements)?;
        Ok(if elements.is_empty() {
            Array::default()
        } else {
            Array { dimensions: dimensions.into(), elements }
        })
    }

    /// An `int2vector` or `oidvector`, which is counted from 0.
    pub fn vector(elements: Vec<Value>) -> Array {
        Array::counted_from(0, elements)
    }

    fn counted_from(lower: i32, elements: Vec<Value>) -> Array {
        match elements.len() {
            0 => Array::default(),
            length => Array { dimensions: smallvec![Dimension { length: length as i32, lower }], elements },
        }
    }

    pub(crate) fn check_count(count: usize) -> Result<()> {
        if count > MAX_ELEMENTS { Err(too_large()) } else { Ok(quorate_memory::check()?) }
    }

    /// How many elements an array of this shape has, if the shape is allowed.
    pub(crate) fn element_count(dimensions: &[Dimension]) -> Result<usize> {
        check_dimension_count(dimensions.len())?;
        dimensions.iter().try_fold(usize::from(!dimensions.is_empty()), |count, dimension| {
            let count = usize::try_from(dimension.length).ok().map(|length| count * length);
            let count = count.filter(|&count| count <= MAX_ELEMENTS).ok_or_else(too_large)?;
            quorate_memory::admit(count * size_of::<Value>())?;
            if dimension.upper() >= i32::MAX.into() {
                bail!(PROGRAM_LIMIT_EXCEEDED, "array lower bound is too large: {}", dimension.lower);
            }
            Ok(count)
        })
    }

    /// `ARRAY[a, b]` where `a` and `b` are themselves arrays or NULL.
    pub fn stack(arrays: &[Value]) -> Result<Array> {
        let mut shapes = arrays.iter().map(|array| array.as_array().map_or(&[][..], Array::dimensions));
        let inner = shapes.next().unwrap_or_default();
        let count =
            arrays.iter().filter_map(Value::as_array).map(|array| array.elements.len()).sum::<usize>();
        quorate_memory::admit(count * size_of::<Value>())?;
        if shapes.any(|shape| shape != inner) {
            bail!(
                ARRAY_SUBSCRIPT_ERROR,
                "multidimensional arrays must have array expressions with matching dimensions"
            );
        }
        if inner.is_empty() {
            return Ok(Array::default());
        }
        let dimensions = [&[Dimension { length: arrays.len() as i32, lower: 1 }], inner].concat();
        Array::element_count(&dimensions)?;
        Array::new(
            &dimensions,
            arrays.iter().filter_map(Value::as_array).flat_map(Array::elements).cloned().collect(),
        )
    }

    pub fn dimensions(&self) -> &[Dimension] {
        &self.dimensions
    }

    pub fn elements(&self) -> &[Value] {
        &self.elements
    }

    /// An array of the same shape.
    pub fn map(&self, convert: impl FnMut(&Value) -> Result<Value>) -> Result<Array> {
        Ok(Array {
            dimensions: self.dimensions.clone(),
            elements: try_collect(self.elements.iter().map(convert))?,
        })
    }

    /// What orders arrays that have the same elements.
    pub(crate) fn shape_key(&self) -> impl Iterator<Item = i32> {
        let (lengths, lowers) =
            (self.dimensions.iter().map(|d| d.length), self.dimensions.iter().map(|d| d.lower));
        std::iter::once(self.dimensions.len() as i32).chain(lengths).chain(lowers)
    }

    /// The bounds as text, such as `[1:2][0:3]`.
    pub(crate) fn bounds_text(&self) -> String {
        self.dimensions
            .iter()
            .map(|dimension| format!("[{}:{}]", dimension.lower, dimension.upper()))
            .collect()
    }

    /// `a[i][j]`: NULL when out of bounds.
    pub fn get(&self, subscripts: &[i64]) -> Value {
        let mut pairs = self.dimensions.iter().zip(subscripts);
        let offset = pairs.try_fold(0, |offset, (dimension, subscript)| {
            let within = dimension.span().contains(subscript);
            within.then(|| {
                offset * dimension.length as usize + (subscript - i64::from(dimension.lower)) as usize
            })
        });
        let offset = offset.filter(|_| subscripts.len() == self.dimensions.len());
        offset.and_then(|offset| self.elements.get(offset)).cloned().unwrap_or_default()
    }

    /// `a[i:j][k:l]`. A missing bound is the array's own.
    pub fn slice(&self, bounds: &[(Option<i64>, Option<i64>)]) -> Array {
        let overlap = |(span, own): (Span, &Dimension)| {
            *span.start().max(own.span().start())..=*span.end().min(own.span().end())
        };
        let spans: Vec<Span> = self.spans(bounds).into_iter().zip(&self.dimensions).map(overlap).collect();
        if bounds.len() > spans.len() || spans.is_empty() || spans.iter().any(Span::is_empty) {
            return Array::default();
        }
        Array {
            dimensions: spans
                .iter()
                .map(|span| Dimension { length: (span.end() - span.start() + 1) as i32, lower: 1 })
                .collect(),
            elements: self.offsets(&spans).into_iter().map(|offset| self.elements[offset].clone()).collect(),
        }
    }

    /// One span for each dimension, with missing bounds filled in.
    fn spans(&self, bounds: &[(Option<i64>, Option<i64>)]) -> Vec<Span> {
        let bounds = bounds.iter().copied().chain(std::iter::repeat((None, None)));
        let span = |(own, (lower, upper)): (&Dimension, (Option<i64>, Option<i64>))| {
            lower.unwrap_or(own.lower.into())..=upper.unwrap_or(own.upper())
        };
        self.dimensions.iter().zip(bounds).map(span).collect()
    }

    /// Where the elements within `spans` lie, in order.
    fn offsets(&self, spans: &[Span]) -> Vec<usize> {
        self.dimensions.iter().zip(spans).fold(vec![0], |outer, (dimension, span)| {
            let inner = span.clone().map(|subscript| (subscript - i64::from(dimension.lower)) as usize);
            outer
                .iter()
                .flat_map(|outer| inner.clone().map(move |inner| outer * dimension.length as usize + inner))
                .collect()
        })
    }

    /// `SET a[i][j] = element`.
    pub fn with_element(&self, subscripts: &[i64], element: Value) -> Result<Array> {
        if !self.elements.is_empty() && subscripts.len() != self.dimensions.len() {
            bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
        }
        self.assigned(
            &subscripts.iter().map(|&subscript| subscript..=subscript).collect::<Vec<_>>(),
            &[element],
        )
    }

    /// Whether the array has one dimension, and the subscript is within it or just past its end.
    pub fn has_place_for(&self, subscript: i64) -> bool {
        matches!(self.dimensions[..], [only] if (only.lower.into()..=only.upper() + 1).contains(&subscript))
            && subscript < i32::MAX.into()
            && self.elements.len() < MAX_ELEMENTS
    }

    /// Like [`with_element`](Self::with_element) without a copy, for a subscript that it
    /// [has a place for](Self::has_place_for).
    pub fn set(&mut self, subscript: i64, element: Value) -> Result<()> {
        check_size(std::slice::from_ref(&element))?;
        let dimension = &mut self.dimensions[0];
        match self.elements.get_mut((subscript - i64::from(dimension.lower)) as usize) {
            Some(old) => *old = element,
            None => {
                self.elements.push(element);
                dimension.length += 1;
            }
        }
        Ok(())
    }

    /// `SET a[i:j] = source`.
    pub fn with_slice(&self, bounds: &[(Option<i64>, Option<i64>)], source: &Array) -> Result<Array> {
        if !self.elements.is_empty() {
            if bounds.len() > self.dimensions.len() {
                bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
            }
            return self.assigned(&self.spans(bounds), &source.elements);
        }
        match bounds.iter().map(|&(lower, upper)| Some(lower?..=upper?)).collect::<Option<Vec<Span>>>() {
            Some(spans) => self.assigned(&spans, &source.elements),
            None => Err(error!(ARRAY_SUBSCRIPT_ERROR, "array slice subscript must provide both boundaries")
                .with_detail("An empty array has no boundaries of its own to supply.")),
        }
    }

    fn assigned(&self, spans: &[Span], source: &[Value]) -> Result<Array> {
        if spans.iter().any(Span::is_empty) {
            bail!(ARRAY_SUBSCRIPT_ERROR, "upper bound cannot be less than lower bound");
        }
        let mut array = self.grown_to(spans)?;
        let offsets = array.offsets(spans);
        if source.len() < offsets.len() {
            bail!(ARRAY_SUBSCRIPT_ERROR, "source array too small");
        }
        offsets.into_iter().zip(source).for_each(|(offset, value)| array.elements[offset] = value.clone());
        check_size(&array.elements).map(|()| array)
    }

    /// A copy that covers `spans`, padded with NULLs. Only arrays of at most one dimension can grow.
    fn grown_to(&self, spans: &[Span]) -> Result<Array> {
        match (&self.dimensions[..], spans) {
            ([], _) => {
                let dimensions = spans.iter().map(Dimension::spanning).collect::<Result<Vec<_>>>()?;
                Array::new(&dimensions, vec![Value::Null; Array::element_count(&dimensions)?])
            }
            ([own], [span]) => {
                let grown = Dimension::spanning(
                    &(*span.start().min(own.span().start())..=*span.end().max(own.span().end())),
                )?;
                let count = Array::element_count(&[grown])?;
                let mut elements = vec![Value::Null; (own.lower - grown.lower) as usize];
                elements.extend_from_slice(&self.elements);
                elements.resize(count, Value::Null);
                Array::new(&[grown], elements)
            }
            (own, _)
                if own.iter().zip(spans).all(|(own, span)| {
                    own.span().contains(span.start()) && own.span().contains(span.end())
                }) =>
            {
                Ok(self.clone())
            }
            _ => bail!(ARRAY_SUBSCRIPT_ERROR, "array subscript out of range"),
        }
    }
}

/// Collects elements, failing before there are more than an array may hold, or the statement has memory for.
pub(crate) fn collect_bounded(elements: impl Iterator<Item = Value>) -> Result<Vec<Value>> {
    try_collect(elements.zip(1..).map(|(element, count)| Array::check_count(count).map(|()| element)))
}
