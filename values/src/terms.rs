//! The terms under which an inverted (GIN) index files arrays and jsonb documents.
//!
//! A term is a hash. Whatever satisfies a search has the search's one term, but so may other values, so
//! the condition is still tested. Terms are stored, and so never change.

use crate::encoding::hash::{hash_bytes, hash_value};
use crate::{Call, Registry, Result, Value};

/// The signature of the function that gives a search's term, from the key's position, a [`Search`] and
/// the operand.
pub const SEARCH_TERM: &str = "gin_search_term(int4,int4,anyelement)";

/// What a condition requires of an indexed value.
#[derive(Clone, Copy)]
pub enum Search {
    /// It contains the operand.
    Contents,
    /// It has the operand, or each element of the operand, as a top-level key.
    Keys,
}

impl Search {
    /// The search that an operator makes in its left operand, or with `on_right` in its right one.
    pub fn of(operator: &str, on_right: bool) -> Option<Search> {
        match (operator, on_right) {
            ("@>(jsonb,jsonb)" | "@>(anyarray,anyarray)", false) => Some(Search::Contents),
            ("<@(jsonb,jsonb)" | "<@(anyarray,anyarray)", true) => Some(Search::Contents),
            ("?(jsonb,text)" | "?&(jsonb,_text)", false) => Some(Search::Keys),
            _ => None,
        }
    }
}

/// Keeps apart the terms of different keys of one index. It is also the term that every value has, for
/// searches that any value may satisfy.
fn seed(position: usize) -> u64 {
    (position as u64).wrapping_add(1)
}

fn key_term(key: &str, seed: u64) -> u64 {
    hash_bytes(key.as_bytes(), !seed)
}

/// Visits each element, or each scalar with the keys that lead to it, with a guess of how rare it is.
fn contents(value: &Value, seed: u64, visit: &mut dyn FnMut(u64, usize)) {
    if let Some(document) = value.as_jsonb() {
        document.hash_leaves(seed, visit);
    }
    for element in value.as_array().into_iter().flat_map(|array| array.elements()).filter(|it| !it.is_null())
    {
        visit(hash_value(element, seed), element.as_str().map_or(0, str::len));
    }
}

/// Adds the terms of the value of an index's key at `position`. They may repeat.
pub fn add_terms(value: &Value, position: usize, terms: &mut Vec<i64>) {
    let seed = seed(position);
    terms.extend((!value.is_null()).then_some(seed as i64));
    contents(value, seed, &mut |term, _| terms.push(term as i64));
    terms.extend(
        value.as_jsonb().into_iter().flat_map(|it| it.top_level_keys()).map(|key| key_term(key, seed) as i64),
    );
}

fn search_term(call: &Call) -> Result<Value> {
    let (seed, operand) = (seed(call.int(0)? as usize), &call.args[2]);
    let mut rarest = None;
    let mut consider = |term, rarity| rarest = rarest.max(Some((rarity, term)));
    if call.int(1)? == Search::Contents as i64 {
        contents(operand, seed, &mut consider);
    } else {
        let keys = operand.as_array().map_or(std::slice::from_ref(operand), |array| array.elements());
        keys.iter().filter_map(Value::as_str).for_each(|key| consider(key_term(key, seed), key.len()));
    }
    Ok(Value::Int(rarest.map_or(seed, |(_, term)| term) as i64))
}

pub(crate) fn declare(registry: &mut Registry) {
    registry.function("gin_search_term(int4, int4, anyelement) -> int8", search_term);
}
