//! The checks on what a statement reads, writes and calls.
//!
//! They run when a statement is planned. A plan is kept only while the catalog and the user stay the
//! same, so a kept plan needs no further check, and a `REVOKE` holds from the next statement on.

use quorate_catalog::tree::{Callee, Node, defined_aggregates};
use quorate_catalog::{Authority, Column, Object, Privileges, Relation};
use quorate_context::Context;
use quorate_context::access::{authority, check_new_schema, check_not_replaced, denied, require_execute};
use quorate_values::{Result, bail};

use crate::{Bound, RelationUse};

/// Fails unless the user may run the statement. Inside a view, its owner's privileges on tables apply.
pub fn check_privileges(cx: &Context, bound: &Bound) -> Result<()> {
    let user = authority(cx);
    for used in &bound.relations {
        match used.owner {
            Some(owner) => check_use(cx, &cx.catalog().authority(owner, cx.database()), used)?,
            None => check_use(cx, &user, used).and_then(|()| check_new_schema(cx, &user, used.relation))?,
        }
        check_not_replaced(cx, used.relation)?;
    }
    if user.superuser {
        return Ok(());
    }
    let mut called = Vec::new();
    Node::from(&bound.statement).walk(&mut |node| {
        if let Node::Expr(expr) = node {
            called.extend(expr.callee().and_then(Callee::user));
        }
        defined_aggregates(node, &mut |id, _, _| called.push(id));
    });
    called.into_iter().try_for_each(|function| {
        require_execute(cx, function).and_then(|()| check_new_schema(cx, &user, function))
    })
}

fn check_use(cx: &Context, authority: &Authority, used: &RelationUse) -> Result<()> {
    let Some(object @ Object::Relation(relation)) = cx.catalog().object(used.relation) else { return Ok(()) };
    if cx.search_path().is_foreign(relation) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot access temporary tables of other sessions");
    }
    let whole = authority.privileges(object);
    let is_met = |&(privilege, position): &(Privileges, Option<usize>)| {
        let is_granted = |column: &Column| authority.column_privileges(column).contains(privilege);
        whole.contains(privilege)
            || match position.and_then(|position| relation.columns.get(position)) {
                Some(column) => column.dropped || is_granted(column),
                None => relation.live_columns().any(is_granted),
            }
    };
    if used.needs.iter().all(is_met) { Ok(()) } else { Err(denied(object)) }
}

/// Fails unless the user has a privilege on each of these columns, or on their whole table.
pub fn require_on_columns(
    cx: &Context,
    table: &Relation,
    privilege: Privileges,
    positions: impl Iterator<Item = usize>,
) -> Result<()> {
    let needs = positions.map(Some).chain([None]).map(|position| (privilege, position)).collect();
    let usage = crate::Usage::Read;
    check_use(cx, &authority(cx), &RelationUse { relation: table.id, only: true, usage, owner: None, needs })
}
