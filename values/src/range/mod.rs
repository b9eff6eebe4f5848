//! Ranges and multiranges, built-in and user-defined.
//!
//! Both are sets of values, and their operators work on one view of them: ordered, disjoint [`Span`]s. A range has at
//! most one span. Bounds compare as [`Value`]s do, so text goes by code point.

mod forms;
mod functions;
mod indexing;
mod spans;

use std::ops::Bound;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use self::spans::{Cut, Side, Span};
use crate::cast::fit_int;
use crate::types::Types;
use crate::value::check_size;
use crate::{Call, Category, Error, Kind, Oid, Registry, Result, Type, TypeCatalog, Value, bail, error};

/// The function that constructs values of a user's range or multirange type. Calls of it print as the type's name.
pub const CONSTRUCTOR: &str = "range_constructor(any)";

/// A range type, its multirange type, and the type of their bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RangeTypes {
    pub subtype: Oid,
    pub range: Oid,
    pub multirange: Oid,
}

/// How the built-in types' names start, their types, and the array types of the range and of the multirange.
const BUILTIN: [(&str, RangeTypes, [Oid; 2]); 6] = {
    const fn types(subtype: Type, range: Oid, multirange: Oid) -> RangeTypes {
        RangeTypes { subtype: subtype.oid, range, multirange }
    }
    [
        ("int4", types(Type::INT4, 3904, 4451), [3905, 6150]),
        ("num", types(Type::NUMERIC, 3906, 4532), [3907, 6151]),
        ("ts", types(Type::TIMESTAMP, 3908, 4533), [3909, 6152]),
        ("tstz", types(Type::TIMESTAMPTZ, 3910, 4534), [3911, 6153]),
        ("date", types(Type::DATE, 3912, 4535), [3913, 6155]),
        ("int8", types(Type::INT8, 3926, 4536), [3927, 6157]),
    ]
};

pub(crate) fn types(table: &mut Types) {
    for (stem, types, arrays) in BUILTIN {
        let (ranges, multiranges): (&[&str], &[&str]) = match stem {
            "int4" | "int8" => {
                (&["empty", "(,)", "[1,3)", "(0,2]", "(,-5]", "[7,)"], &["{}", "{[1,2],[3,4],(9,)}"])
            }
            "num" => {
                (&["empty", "[1.0,2]", "[1,2.00]", "(1,2)", "(,NaN]"], &["{}", "{(1,2),(2,3]}", "{(,)}"])
            }
            _ => (
                &["empty", "[2020-01-01,2020-02-01]", "(-infinity,infinity]", "(,1999-12-31)"],
                &["{}", "{(,2001-01-01),[2020-01-01,2020-02-01]}"],
            ),
        };
        let range =
            &mut table.add::<Range>(Type::new(types.range), &format!("{stem}range"), arrays[0], ranges).info;
        (range.kind, range.category) = (Kind::Range(types), Category::Range);
        let name = format!("{stem}multirange");
        let multirange =
            &mut table.add::<Multirange>(Type::new(types.multirange), &name, arrays[1], multiranges).info;
        (multirange.kind, multirange.category) = (Kind::Multirange(types), Category::Range);
    }
}

pub(crate) fn functions(registry: &mut Registry) {
    functions::declare(registry);
    indexing::declare(registry);
}

impl RangeTypes {
    /// The types that go with a range or multirange type, or with a domain over one.
    pub fn of(ty: Type, catalog: &dyn TypeCatalog) -> Option<RangeTypes> {
        match ty.base(catalog).info(catalog).ok()?.kind {
            Kind::Range(types) | Kind::Multirange(types) => Some(types),
            _ => None,
        }
    }

    fn required(ty: Type, catalog: &dyn TypeCatalog) -> Result<RangeTypes> {
        Self::of(ty, catalog)
            .ok_or_else(|| error!(DATATYPE_MISMATCH, "{} is not a range type", ty.name(catalog)))
    }

    /// Whether its ranges are kept as `[lower,upper)`. A user's type cannot be, since that takes a function in C.
    pub fn is_discrete(self) -> bool {
        BUILTIN.iter().any(|(stem, types, _)| *types == self && matches!(*stem, "int4" | "int8" | "date"))
    }
}

/// The bits of a range's flags, which are those of PostgreSQL's binary form.
mod flag {
    pub const EMPTY: u8 = 1;
    /// For the lower bound. The next bit is for the upper.
    pub const INCLUSIVE: u8 = 2;
    /// For the lower bound. The next bit is for the upper.
    pub const INFINITE: u8 = 8;
}

#[derive(Clone, Debug)]
pub struct Range {
    flags: u8,
    /// The lower and the upper bound. NULL where there is none.
    bounds: [Value; 2],
}

/// Ranges that are not empty, in order, with gaps between them.
#[derive(Debug)]
pub struct Multirange(Vec<Value>);

impl Range {
    const EMPTY: Range = Range { flags: flag::EMPTY, bounds: [Value::Null, Value::Null] };

    /// Checks the bounds' order, and gives the type's canonical form. A NULL bound is no bound.
    fn new(types: RangeTypes, bounds: [Value; 2], inclusive: [bool; 2]) -> Result<Range> {
        check_size(&bounds)?;
        if !bounds[0].is_null() && !bounds[1].is_null() && bounds[0] > bounds[1] {
            bail!(DATA_EXCEPTION, "range lower bound must be less than or equal to range upper bound");
        }
        let range = Range::between(bounds, inclusive);
        if !types.is_discrete() || range.is_empty() {
            return Ok(range);
        }
        let (mut inclusive, mut bounds) = (range.inclusive(), range.bounds);
        for (end, wanted) in [true, false].into_iter().enumerate() {
            bounds[end] = match &bounds[end] {
                _ if inclusive[end] == wanted => continue,
                Value::Int(number) => fit_int(number.checked_add(1), Type::new(types.subtype))?,
                Value::Date(date) if date.is_finite() => date.plus(1)?.into(),
                _ => continue,
            };
            inclusive[end] = wanted;
        }
        Ok(Range::between(bounds, inclusive))
    }

    fn between(bounds: [Value; 2], inclusive: [bool; 2]) -> Range {
        let bits = |end: usize| match &bounds[end] {
            Value::Null => flag::INFINITE << end,
            _ if inclusive[end] => flag::INCLUSIVE << end,
            _ => 0,
        };
        let range = Range { flags: bits(0) | bits(1), bounds };
        if range.span().is_some_and(|span| span.lower < span.upper) { range } else { Range::EMPTY }
    }

    fn from_span(span: Option<Span>) -> Range {
        let Some(Span { lower, upper }) = span else { return Range::EMPTY };
        let inclusive = [matches!(lower, Cut::At(_, Side::Below)), matches!(upper, Cut::At(_, Side::Above))];
        Range::between([lower, upper].map(|cut| cut.value().cloned().unwrap_or_default()), inclusive)
    }

    fn is_empty(&self) -> bool {
        self.flags & flag::EMPTY != 0
    }

    fn inclusive(&self) -> [bool; 2] {
        [0, 1].map(|end| self.flags & flag::INCLUSIVE << end != 0)
    }

    fn span(&self) -> Option<Span<'_>> {
        let inclusive = self.inclusive();
        let cut = |end: usize, unbounded| match &self.bounds[end] {
            Value::Null => unbounded,
            value => Cut::At(value, if inclusive[end] == (end == 0) { Side::Below } else { Side::Above }),
        };
        (!self.is_empty()).then(|| Span { lower: cut(0, Cut::Lowest), upper: cut(1, Cut::Highest) })
    }

    fn ends(&self) -> [Bound<&Value>; 2] {
        [0, 1].map(|end| match &self.bounds[end] {
            Value::Null => Bound::Unbounded,
            value if self.inclusive()[end] => Bound::Included(value),
            value => Bound::Excluded(value),
        })
    }
}

impl Multirange {
    /// The union of spans, which may come in any order.
    fn new<'a>(spans: impl IntoIterator<Item = Span<'a>>) -> Result<Multirange> {
        let ranges: Vec<Value> =
            spans::union(spans).into_iter().map(|span| Value::custom(Range::from_span(Some(span)))).collect();
        check_size(&ranges)?;
        Ok(Multirange(ranges))
    }

    fn ranges(&self) -> impl Iterator<Item = &Range> {
        self.0.iter().filter_map(Value::as_custom)
    }
}

/// The spans of a range or a multirange.
fn spans_of(value: &Value) -> Result<SmallVec<[Span<'_>; 1]>> {
    match (value.as_custom::<Range>(), value.as_custom::<Multirange>()) {
        (Some(range), _) => Ok(range.span().into_iter().collect()),
        (_, Some(multirange)) => Ok(multirange.ranges().filter_map(Range::span).collect()),
        _ => Err(Error::internal("a value is not a range")),
    }
}

/// The cast from a range to its multirange type.
pub(crate) fn to_multirange(call: &Call) -> Result<Value> {
    Multirange::new(spans_of(&call.args[0])?).map(Value::custom)
}
