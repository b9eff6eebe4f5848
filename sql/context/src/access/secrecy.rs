//! What errors and views may reveal of other people's rows and statements.

use quorate_catalog::{Authority, Column, Oid, Privileges, Relation, oids};
use quorate_txn::{Deadlock, ProcessId};

use crate::Context;

/// Whether an error may show the user a column's value, or without a column any value of the row.
pub fn may_show(cx: &Context, table: &Relation, column: Option<&Column>) -> bool {
    let (user, catalog) = (cx.catalog().authority(cx.settings().audience(), cx.database()), cx.catalog());
    let mut lineage =
        std::iter::successors(Some(table), |table| catalog.relation(table.partition_of()?).map(|it| &**it));
    if lineage.clone().any(|table| catalog.row_security_applies(table, user.role(), cx.database())) {
        return false;
    }
    user.acts_as(table.owner)
        || lineage.any(|table| {
            let own = column.and_then(|column| table.column_named(&column.name));
            let granted = own.map_or(Privileges::NONE, |own| user.column_privileges(own));
            let whole = catalog.object(table.id).map_or(Privileges::NONE, |object| user.privileges(object));
            (granted | whole).contains(Privileges::SELECT)
        })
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
    let lower = statement.to_ascii_lowercase();
    let mut words = lower.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
    let names_role = words.any(|word| matches!(word, "role" | "user" | "group"));
    let keywords = [("password", names_role), ("connection", lower.contains("subscription"))];
    let ends = keywords
        .iter()
        .filter(|(_, counts)| *counts)
        .filter_map(|(word, _)| Some(lower.find(word)? + word.len()));
    match ends.min().filter(|_| lower.contains("create") || lower.contains("alter")) {
        Some(end) => format!("{} <hidden>", &statement[..end]),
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
            (
                "ALTER SUBSCRIPTION s CONNECTION 'postgres://u:x@h'",
                "ALTER SUBSCRIPTION s CONNECTION <hidden>",
            ),
            ("SELECT password FROM account", "SELECT password FROM account"),
        ];
        for (statement, shown) in cases {
            assert_eq!(without_password(statement), shown);
        }
    }
}
