//! The policies of row-level security.

use quorate_bind::Binder;
use quorate_catalog::tree::Expr;
use quorate_catalog::{Policy, PolicyCommand, Relation, oids};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_deparse::expression_text;
use quorate_values::Result;

use crate::tree_reference::TreeReference;
use crate::{name_of, relations, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_policy = 3256 for (table, policy) in policies(cx) => {
        oid: OID = policy.id,
        polname: NAME = &policy.name,
        polrelid: OID = table.id,
        polcmd: CHAR = command_letter(policy.command),
        polpermissive: BOOL = policy.permissive,
        polroles: OID_ARRAY = policy.roles.clone(),
        polqual: PG_NODE_TREE = policy.using.as_ref().map(|_| TreeReference::PolicyUsing(policy.id)),
        polwithcheck: PG_NODE_TREE = policy.check.as_ref().map(|_| TreeReference::PolicyCheck(policy.id)),
    }
};

/// The text of a condition follows the search path.
pub const VIEWS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    pg_policies = 12018 for (table, policy) in policies(cx) => {
        schemaname: NAME = name_of(cx, table.schema),
        tablename: NAME = &table.name,
        policyname: NAME = &policy.name,
        permissive: TEXT = if policy.permissive { "PERMISSIVE" } else { "RESTRICTIVE" },
        roles: NAME_ARRAY = role_names(cx, policy),
        cmd: TEXT = policy.command.keyword(),
        qual: TEXT = text(cx, table, policy.using.as_ref())?,
        with_check: TEXT = text(cx, table, policy.check.as_ref())?,
    }
};

fn policies(cx: &Context) -> impl Iterator<Item = (&Relation, &Policy)> {
    with_parts(relations(cx), |table| &table.row_security.policies)
}

fn command_letter(command: PolicyCommand) -> char {
    match command {
        PolicyCommand::All => '*',
        PolicyCommand::Select => 'r',
        PolicyCommand::Insert => 'a',
        PolicyCommand::Update => 'w',
        PolicyCommand::Delete => 'd',
    }
}

fn role_names<'a>(cx: &'a Context, policy: &Policy) -> Vec<&'a str> {
    let name = |&role| if role == oids::PUBLIC_ROLE { Some("public") } else { name_of(cx, role) };
    let mut names: Vec<_> = policy.roles.iter().filter_map(name).collect();
    names.sort_unstable();
    names.dedup();
    names
}

fn text(cx: &Context, table: &Relation, condition: Option<&Expr>) -> Result<Option<String>> {
    condition.map(|condition| expression_text(Binder::new(cx), condition, table)).transpose()
}
