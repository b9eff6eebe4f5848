//! The operator classes of ranges and multiranges. An index files each value under the extent that covers it.

use std::ops::Bound;

use super::spans::hull;
use super::{Range, spans_of};
use crate::index::{Extent, Operand, OperatorClass, Search, SearchFn};
use crate::{Registry, Result, Value};

const OVERLAPPING: SearchFn = |operand| Ok(extent(operand.value)?.overlapping());
const ADJACENT: SearchFn = |operand| Ok(extent(operand.value)?.widened().overlapping());
const CONTAINING: SearchFn = |operand| Ok(extent(operand.value)?.containing());
const WITHIN: SearchFn = |operand| Ok(extent(operand.value)?.within());

/// The signatures of an operator between ranges and multiranges.
macro_rules! between_sets {
    ($symbol:literal) => {
        [
            concat!($symbol, "(anyrange,anyrange)"),
            concat!($symbol, "(anyrange,anymultirange)"),
            concat!($symbol, "(anymultirange,anyrange)"),
            concat!($symbol, "(anymultirange,anymultirange)"),
        ]
    };
}

pub(super) fn declare(registry: &mut Registry) {
    for (method, name, input) in [
        ("gist", "range_ops", "anyrange"),
        ("spgist", "range_ops", "anyrange"),
        ("brin", "range_inclusion_ops", "anyrange"),
        ("gist", "multirange_ops", "anymultirange"),
    ] {
        add_operators(registry.class(method, name, input).by_default().extent(extent), input);
    }
}

/// Gives the class each operator, on whichever sides take its `input` type.
fn add_operators(class: &mut OperatorClass, input: &str) {
    let mut add = |signature: &'static str, on_left: SearchFn, on_right: SearchFn| {
        if signature.contains(&format!("({input},")) {
            class.left(signature, on_left);
        }
        if signature.ends_with(&format!(",{input})")) {
            class.right(signature, on_right);
        }
    };
    for (signatures, on_left, on_right) in [
        (between_sets!("&&"), OVERLAPPING, OVERLAPPING),
        (between_sets!("-|-"), ADJACENT, ADJACENT),
        (between_sets!("@>"), CONTAINING, WITHIN),
        (between_sets!("<@"), WITHIN, CONTAINING),
    ] {
        for signature in signatures {
            add(signature, on_left, on_right);
        }
    }
    for signature in ["=(anyrange,anyrange)", "=(anymultirange,anymultirange)"] {
        add(signature, equal, equal);
    }
    for signature in [
        "@>(anyrange,anyelement)",
        "@>(anymultirange,anyelement)",
        "<@(anyelement,anyrange)",
        "<@(anyelement,anymultirange)",
    ] {
        add(signature, with_element, with_element);
    }
}

fn extent(value: &Value) -> Result<Extent> {
    let cover = Range::from_span(hull(&spans_of(value)?));
    let [lower, upper] = cover.ends();
    Ok(if cover.is_empty() { Extent::Empty } else { Extent::interval(lower, upper) })
}

fn equal(operand: &Operand) -> Result<Search> {
    Ok(Search::Term(extent(operand.value)?.term()))
}

fn with_element(operand: &Operand) -> Result<Search> {
    Ok(Extent::interval(Bound::Included(operand.value), Bound::Included(operand.value)).containing())
}
