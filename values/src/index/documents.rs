//! The GIN classes of arrays and jsonb documents.
//!
//! A term is the hash of an element, of a top-level key, or of a scalar with the keys that lead to it.

use std::cmp::Reverse;

use super::{Operand, Search, Terms};
use crate::encoding::hash::{hash_bytes, hash_value};
use crate::json::required_leaves;
use crate::{Call, Registry, Result, Value};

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

/// Visits the terms of the value of an index's key at `position`.
pub(crate) fn for_each_hash(value: &Value, position: usize, mut visit: impl FnMut(u64)) {
    let seed = seed(position);
    visit(seed);
    contents(value, seed, &mut |term, _| visit(term));
    value
        .as_jsonb()
        .into_iter()
        .flat_map(|it| it.top_level_keys())
        .for_each(|key| visit(key_term(key, seed)));
}

fn terms(value: &Value, terms: &mut Terms) -> Result<()> {
    for_each_hash(value, terms.position, |hash| terms.add_hash(hash));
    Ok(())
}

/// Looks for all the terms, those that seem rarest first.
fn all_of(mut terms: Vec<(usize, u64)>, seed: u64) -> Search {
    terms.sort_unstable_by_key(|term| Reverse(*term));
    terms.dedup();
    terms.extend(terms.is_empty().then_some((0, seed)));
    Search::and(terms.into_iter().map(|(_, term)| Search::Hash(term)))
}

fn contains(operand: &Operand) -> Result<Search> {
    let (seed, mut terms) = (seed(operand.position), Vec::new());
    contents(operand.value, seed, &mut |term, rarity| terms.push((rarity, term)));
    Ok(all_of(terms, seed))
}

/// The operand, or each of its elements.
fn keys<'a>(operand: &Operand<'a>) -> impl Iterator<Item = &'a str> {
    let keys = operand.value.as_array().map_or(std::slice::from_ref(operand.value), |array| array.elements());
    keys.iter().filter_map(Value::as_str)
}

fn has_keys(operand: &Operand) -> Result<Search> {
    let seed = seed(operand.position);
    Ok(all_of(keys(operand).map(|key| (key.len(), key_term(key, seed))).collect(), seed))
}

fn has_any_key(operand: &Operand) -> Result<Search> {
    Ok(Search::or(keys(operand).map(|key| Search::Hash(key_term(key, seed(operand.position))))))
}

fn overlaps(operand: &Operand) -> Result<Search> {
    let mut terms = Vec::new();
    contents(operand.value, seed(operand.position), &mut |term, _| terms.push(Search::Hash(term)));
    Ok(Search::or(terms))
}

fn by_path(operand: &Operand, is_test: bool) -> Result<Search> {
    required_leaves(operand.value.as_str().unwrap_or_default(), is_test, seed(operand.position))
}

/// The one term that the first release looks up for a key's position, a kind of search and an operand. Its plans call
/// this, and may run here during an upgrade.
fn search_term(call: &Call) -> Result<Value> {
    let operand = Operand { value: &call.args[2], position: call.int(0)? as usize, env: call.env };
    let (seed, mut rarest) = (seed(operand.position), None);
    let mut consider = |term, rarity| rarest = rarest.max(Some((rarity, term)));
    match call.int(1)? {
        0 => contents(operand.value, seed, &mut consider),
        _ => keys(&operand).for_each(|key| consider(key_term(key, seed), key.len())),
    }
    Ok(Value::Int(rarest.map_or(seed, |(_, term)| term) as i64))
}

pub(super) fn declare(registry: &mut Registry) {
    registry.function("gin_search_term(int4, int4, anyelement) -> int8", search_term);
    registry
        .class("gin", "array_ops", "anyarray")
        .by_default()
        .terms(terms)
        .left("&&(anyarray,anyarray)", overlaps)
        .right("&&(anyarray,anyarray)", overlaps)
        .left("@>(anyarray,anyarray)", contains)
        .right("<@(anyarray,anyarray)", contains);
    for (name, is_default) in [("jsonb_ops", true), ("jsonb_path_ops", false)] {
        registry
            .class("gin", name, "jsonb")
            .terms(terms)
            .left("@>(jsonb,jsonb)", contains)
            .right("<@(jsonb,jsonb)", contains)
            .left("?(jsonb,text)", has_keys)
            .left("@?(jsonb,jsonpath)", |operand| by_path(operand, false))
            .left("@@(jsonb,jsonpath)", |operand| by_path(operand, true))
            .left("?|(jsonb,_text)", has_any_key)
            .left("?&(jsonb,_text)", has_keys)
            .is_default = is_default;
    }
}
