//! Roles, and the privileges that were granted to or by those of the current user.

use quorate_catalog::{Column, Grant, Oid, Privileges, Relation, Securable, oids};
use quorate_context::access::PRIVILEGES;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Context, access};

use super::routines::specific_name;
use super::{database, known_relations, yes_or_no};
use crate::{defined_functions, name_of, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in INFORMATION_SCHEMA from Statement |cx|
    table_privileges = 13030
    for (table, held) in with_parts(known_relations(cx, "rpv"), |table| on_object(cx, table.id)) => {
        grantor: NAME = held.grantor,
        grantee: NAME = held.grantee,
        table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, table.schema),
        table_name: NAME = &table.name,
        privilege_type: VARCHAR = held.privilege,
        is_grantable: VARCHAR = yes_or_no(held.is_grantable),
        with_hierarchy: VARCHAR = yes_or_no(held.privilege == "SELECT"),
    }

    column_privileges = 13031
    for ((table, column), held)
        in with_parts(columns(cx), |(table, column)| on_column(cx, table, column)) => {
        grantor: NAME = held.grantor,
        grantee: NAME = held.grantee,
        table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, table.schema),
        table_name: NAME = &table.name,
        column_name: NAME = &column.name,
        privilege_type: VARCHAR = held.privilege,
        is_grantable: VARCHAR = yes_or_no(held.is_grantable),
    }

    routine_privileges = 13032
    for (function, held) in with_parts(defined_functions(cx), |function| on_object(cx, function.id)) => {
        grantor: NAME = held.grantor,
        grantee: NAME = held.grantee,
        specific_catalog: NAME = database(cx),
        specific_schema: NAME = name_of(cx, function.schema),
        specific_name: NAME = specific_name(function),
        routine_catalog: NAME = database(cx),
        routine_schema: NAME = name_of(cx, function.schema),
        routine_name: NAME = &function.name,
        privilege_type: VARCHAR = held.privilege,
        is_grantable: VARCHAR = yes_or_no(held.is_grantable),
    }

    enabled_roles = 13033 for role in enabled_roles(cx) => { role_name: NAME = &role.name }

    applicable_roles = 13034
    for (role, membership) in with_parts(enabled_roles(cx), |role| &role.member_of) => {
        grantee: NAME = &role.name,
        role_name: NAME = name_of(cx, membership.role),
        is_grantable: VARCHAR = yes_or_no(membership.admin),
    }
};

/// The same rows under the standard's other names.
pub const SYNONYMS: &[ComputedRelation] = &[
    ComputedRelation { id: 13035, name: "role_table_grants", ..RELATIONS[0] },
    ComputedRelation { id: 13036, name: "role_column_grants", ..RELATIONS[1] },
    ComputedRelation { id: 13037, name: "role_routine_grants", ..RELATIONS[2] },
];

struct Held<'a> {
    grantor: Option<&'a str>,
    grantee: &'a str,
    privilege: &'static str,
    is_grantable: bool,
}

fn enabled_roles(cx: &Context) -> impl Iterator<Item = &quorate_catalog::Role> {
    let authority = access::authority(cx);
    cx.catalog().roles().filter(move |role| authority.acts_as(role.id)).map(|role| &**role)
}

fn columns(cx: &Context) -> impl Iterator<Item = (&Relation, &Column)> {
    with_parts(known_relations(cx, "rpv"), Relation::live_columns)
}

fn on_object(cx: &Context, id: Oid) -> Vec<Held<'_>> {
    let Some(object) = cx.catalog().object(id) else { return Vec::new() };
    object.protection().map_or(Vec::new(), |(kind, owner, _)| held(cx, &object.grants(), owner, kind.all()))
}

fn on_column<'a>(cx: &'a Context, table: &Relation, column: &Column) -> Vec<Held<'a>> {
    let mut grants = table.acl.clone().unwrap_or_else(|| Securable::Table.default_grants(table.owner));
    column.acl.iter().flatten().for_each(|grant| grant.add_to(&mut grants));
    held(cx, &grants, table.owner, Securable::Column.all())
}

fn held<'a>(cx: &'a Context, grants: &[Grant], owner: Oid, applicable: Privileges) -> Vec<Held<'a>> {
    let authority = access::authority(cx);
    let concerns_user = |grant: &&Grant| {
        grant.grantee == oids::PUBLIC_ROLE
            || authority.acts_as(grant.grantee)
            || authority.acts_as(grant.grantor)
    };
    let each = with_parts(grants.iter().filter(concerns_user), |grant| {
        PRIVILEGES.iter().filter(move |known| (grant.privileges & applicable).contains(known.privilege))
    });
    let each = each.map(|(grant, known)| Held {
        grantor: name_of(cx, grant.grantor),
        grantee: name_of(cx, grant.grantee).unwrap_or("PUBLIC"),
        privilege: known.name,
        is_grantable: grant.grantable.contains(known.privilege) || grant.grantee == owner,
    });
    each.collect()
}
