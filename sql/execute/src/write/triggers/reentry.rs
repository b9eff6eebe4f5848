//! Which triggers may run statements in the middle of the write that fires them.

use std::cell::RefCell;
use std::sync::Arc;

use quorate_catalog::tree::Callee;
use quorate_catalog::{Oid, Relation, Trigger};
use quorate_context::{CatalogView, Context};
use quorate_values::Result;
use rustc_hash::FxHashMap;

use crate::language::is_self_contained;

const MAX_CACHED_ANSWERS: usize = 1024;

/// Whether a function is self-contained over the rows of a table, with the view in which that was found out.
type Answer = (Arc<CatalogView>, bool);

#[derive(Default)]
struct Answers(RefCell<FxHashMap<(Oid, Oid), Answer>>);

pub(super) fn may_reenter(cx: &Context, table: &Relation, trigger: &Trigger) -> Result<bool> {
    let function = match trigger.function {
        Callee::User(id) if trigger.interrupts_statement() => cx.catalog().function(id),
        _ => return Ok(false),
    };
    let Some(function) = function.filter(|_| trigger.for_each_row) else { return Ok(true) };
    // Partitions have the columns of their root.
    let table = cx.catalog().ancestors(table.id).last().map_or(table, |root| root);
    let (answers, key) = (&cx.session().thread_parts.get::<Answers>().0, (function.id, table.id));
    if let Some((_, answer)) = answers.borrow().get(&key).filter(|(view, _)| view.plans_like(cx.view())) {
        return Ok(!answer);
    }
    let answer = match is_self_contained(cx, function, table) {
        // A fault in the body is raised if the trigger ever fires.
        Err(error)
            if ["0A", "22", "23", "3F", "42", "55"].iter().any(|it| error.code.as_str().starts_with(it)) =>
        {
            false
        }
        outcome => outcome?,
    };
    let answers = &mut *answers.borrow_mut();
    if answers.len() >= MAX_CACHED_ANSWERS {
        answers.clear();
    }
    answers.insert(key, (cx.view().clone(), answer));
    Ok(!answer)
}
