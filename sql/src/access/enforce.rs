//! The checks on what a statement reads, writes and calls.
//!
//! They run when a statement is planned. A plan is kept only while the catalog and the user stay the
//! same, so a kept plan needs no further check, and a `REVOKE` holds from the next statement on.

use quorate_catalog::tree::{Callee, ExprKind, Node};
use quorate_catalog::{Authority, Column, Object, Oid, Privileges, Relation, oids};
use quorate_txn::{Deadlock, ProcessId, TableMode};
use quorate_values::{Result, bail};

use super::past::{check_new_schema, check_not_replaced};
use super::{authority, denied, require_execute};
use crate::bind::{Bound, RelationUse};
use crate::context::Context;

/// Fails unless the user may run the statement. Inside a view, its owner's privileges on tables apply.
pub fn check(cx: &Context, bound: &Bound) -> Result<()> {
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
        if let Node::Expr(expr) = node
            && let ExprKind::Call(call) = &expr.kind
            && let Callee::User(function) = call.callee
        {
            called.push(function);
        }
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
    let usage = crate::bind::Usage::Read;
    check_use(cx, &authority(cx), &RelationUse { relation: table.id, only: true, usage, owner: None, needs })
}

/// Whether an error may show the user a column's value, or without a column any value of the row.
pub fn may_show(cx: &Context, table: &Relation, column: Option<&Column>) -> bool {
    let (user, catalog) = (cx.catalog().authority(cx.settings().audience(), cx.database()), cx.catalog());
    let mut lineage =
        std::iter::successors(Some(table), |table| catalog.relation(table.partition_of()?).map(|it| &**it));
    user.acts_as(table.owner)
        || lineage.any(|table| {
            let own = column.and_then(|column| table.column_named(&column.name));
            let granted = own.map_or(Privileges::NONE, |own| user.column_privileges(own));
            let whole = catalog.object(table.id).map_or(Privileges::NONE, |object| user.privileges(object));
            (granted | whole).contains(Privileges::SELECT)
        })
}

/// Fails unless a role may take a lock with `LOCK TABLE`.
pub fn check_lock(cx: &Context, role: Oid, table: Oid, mode: TableMode) -> Result<()> {
    let changes = Privileges::UPDATE | Privileges::DELETE | Privileges::TRUNCATE;
    let any_of = match mode {
        TableMode::AccessShare => Privileges::SELECT,
        TableMode::RowExclusive => Privileges::INSERT | changes,
        _ => changes,
    };
    match cx.catalog().object(table) {
        Some(object)
            if (cx.catalog().authority(role, cx.database()).privileges(object) & any_of).is_empty() =>
        {
            Err(denied(object))
        }
        _ => Ok(()),
    }
}

/// Whether it may see what a session of `user` is doing.
pub fn may_watch(authority: &Authority, user: Oid) -> bool {
    authority.acts_as(user) || authority.acts_as(oids::READ_ALL_STATS_ROLE)
}

/// Hides the statements of a deadlock's other members from a user who may not watch everyone.
pub fn censor_deadlock(deadlock: &mut Deadlock, authority: &Authority, own: ProcessId) {
    if !authority.acts_as(oids::READ_ALL_STATS_ROLE) {
        let others = deadlock.members.iter_mut().filter(|member| member.process != own);
        others.for_each(|member| member.statement = super::HIDDEN_STATEMENT.to_owned());
    }
}

/// A statement's text as others may see it: cut off where it gives a password.
pub fn without_password(statement: &str) -> String {
    const KEYWORD: &str = "password";
    let lower = statement.to_ascii_lowercase();
    let mut words = lower.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
    let names_role = words.any(|word| matches!(word, "role" | "user" | "group"));
    let is_role_statement = names_role && (lower.contains("create") || lower.contains("alter"));
    match lower.find(KEYWORD).filter(|_| is_role_statement) {
        Some(start) => format!("{} <hidden>", &statement[..start + KEYWORD.len()]),
        None => statement.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_are_cut_off_and_other_statements_are_kept() {
        let cases = [
            ("CREATE ROLE a PASSWORD 'x' LOGIN", "CREATE ROLE a PASSWORD <hidden>"),
            ("begin; alter/**/user a password/**/$$x$$", "begin; alter/**/user a password <hidden>"),
            ("SELECT password FROM account", "SELECT password FROM account"),
        ];
        for (statement, shown) in cases {
            assert_eq!(without_password(statement), shown);
        }
    }
}
