//! The operator classes of paths and of arrays of paths. A path is filed under itself and under each of its labels.

use quorate_values::index::{Operand, Search, SearchFn, Terms};
use quorate_values::{Registry, Result, Value};

use super::functions::held;
use super::words::Step;
use super::{Path, Pattern, WordQuery};

/// Looking up each ancestor of a deeper path would cost more than a scan.
const MAX_ANCESTORS: usize = 256;

/// Each search, with its operators: for a path on the left, then on the right, and likewise for an array.
const SEARCHES: [(SearchFn, [&str; 4]); 5] = [
    (ancestors, ["@>(ltree,ltree)", "<@(ltree,ltree)", "@>(_ltree,ltree)", "<@(ltree,_ltree)"]),
    (descendants, ["<@(ltree,ltree)", "@>(ltree,ltree)", "<@(_ltree,ltree)", "@>(ltree,_ltree)"]),
    (fitting, ["~(ltree,lquery)", "~(lquery,ltree)", "~(_ltree,lquery)", "~(lquery,_ltree)"]),
    (fitting, ["?(ltree,_lquery)", "?(_lquery,ltree)", "?(_ltree,_lquery)", "?(_lquery,_ltree)"]),
    (with_words, ["@(ltree,ltxtquery)", "@(ltxtquery,ltree)", "@(_ltree,ltxtquery)", "@(ltxtquery,_ltree)"]),
];

pub(super) fn declare(r: &mut Registry) {
    for (name, input, first) in [("gist_ltree_ops", "ltree", 0), ("gist__ltree_ops", "ltree[]", 2)] {
        let class = r.class("gist", name, input).by_default().terms(add_terms);
        class.parameters = crate::SIGNATURE_LENGTH;
        for (search, operators) in SEARCHES {
            class.left(operators[first], search).right(operators[first + 1], search);
        }
    }
}

/// The values in an array that are not null, or any other value by itself.
fn each(value: &Value) -> impl Iterator<Item = &Value> {
    let all = value.as_array().map_or(std::slice::from_ref(value), |array| array.elements());
    all.iter().filter(|value| !value.is_null())
}

/// It starts with a dot, which no label does. That of a descendant starts with it.
fn path_term<'a>(labels: impl Iterator<Item = &'a str>) -> String {
    ["."].into_iter().chain(labels.flat_map(|label| [label, "."])).collect()
}

fn add_terms(value: &Value, terms: &mut Terms) -> Result<()> {
    for value in each(value) {
        let path = held::<Path>(value)?;
        terms.add(path_term(path.labels()));
        path.labels().for_each(|label| terms.add(label));
    }
    Ok(())
}

fn ancestors(operand: &Operand) -> Result<Search> {
    let labels = held::<Path>(operand.value)?.labels();
    Ok(match labels.clone().count() {
        MAX_ANCESTORS.. => Search::All,
        count => Search::or((0..=count).map(|length| Search::term(path_term(labels.clone().take(length))))),
    })
}

fn descendants(operand: &Operand) -> Result<Search> {
    Ok(Search::prefix(path_term(held::<Path>(operand.value)?.labels())))
}

fn fitting(operand: &Operand) -> Result<Search> {
    let search = |value| -> Result<Search> {
        let pattern = held::<Pattern>(value)?;
        let leading = pattern.leading_labels().count();
        let start = (leading > 0).then(|| Search::prefix(path_term(pattern.leading_labels())));
        Ok(Search::and(start.into_iter().chain(pattern.required_labels().skip(leading).map(Search::term))))
    };
    Ok(Search::or(each(operand.value).map(search).collect::<Result<Vec<_>>>()?))
}

fn with_words(operand: &Operand) -> Result<Search> {
    // Only the labels that every match has are looked up, which keeps the search flat.
    let required = held::<WordQuery>(operand.value)?.fold(|step: Step<Vec<Search>>| match step {
        Step::Word(word) => word.literal().map(Search::term).into_iter().collect(),
        Step::And(mut left, right) => {
            left.extend(right);
            left
        }
        Step::Not(_) | Step::Or(..) => Vec::new(),
    });
    Ok(Search::and(required))
}
