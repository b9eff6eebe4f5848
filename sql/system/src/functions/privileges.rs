//! `has_*_privilege`, `pg_has_role`, and functions on `aclitem`.

use quorate_bind::Binder;
use quorate_catalog::{Authority, Object, Oid, Privileges, Securable, oids};
use quorate_context::Context;
use quorate_context::access::PRIVILEGES;
use quorate_context::functions::{Functions, HostFn};
use quorate_context::schema::computed::Cell;
use quorate_values::{Call, Result, Type, Value, bail, error};

use super::{oid, table};
use crate::pg_catalog::routines::{LANGUAGES, PLPGSQL_LANGUAGE};
use crate::{acl, with_parts};

pub(super) fn declare(functions: &mut Functions) {
    let inquiries: [(&str, &str, HostFn); 10] = [
        ("has_table_privilege", "text", |cx, call| on_object(cx, call, Securable::Table)),
        ("has_sequence_privilege", "text", |cx, call| on_object(cx, call, Securable::Sequence)),
        ("has_function_privilege", "text", |cx, call| on_object(cx, call, Securable::Function)),
        ("has_type_privilege", "text", |cx, call| on_object(cx, call, Securable::Type)),
        ("has_schema_privilege", "text", |cx, call| on_object(cx, call, Securable::Schema)),
        ("has_database_privilege", "text", |cx, call| on_object(cx, call, Securable::Database)),
        ("has_any_column_privilege", "text", |cx, call| on_object(cx, call, Securable::Column)),
        ("has_tablespace_privilege", "text", |cx, call| for_everyone(cx, call, Privileges::CREATE)),
        ("has_language_privilege", "text", on_language),
        ("pg_has_role", "name", has_role),
    ];
    for role in ["", "name, ", "oid, "] {
        for (name, by_name, body) in inquiries {
            for object in [by_name, "oid"] {
                functions.host(&format!("{name}({role}{object}, text) -> bool"), body).stable();
            }
        }
        for column in ["text, text", "text, int2", "oid, text", "oid, int2"] {
            functions
                .host(&format!("has_column_privilege({role}{column}, text) -> bool"), on_column)
                .stable();
        }
    }
    functions.host("acldefault(char, oid) -> aclitem[]", default_grants).stable();
    let columns = "grantor oid, grantee oid, privilege_type text, is_grantable bool";
    functions.host(&format!("aclexplode(acl aclitem[]) -> setof ({columns})"), explode).stable();
    for table in ["oid", "text"] {
        functions.host(&format!("row_security_active({table}) -> bool"), row_security_active).stable();
    }
}

fn row_security_active(cx: &Context, call: &Call) -> Result<Value> {
    let table = cx.catalog().relation(object_id(cx, &call.args[0], Securable::Table)?);
    Ok(table.is_some_and(|table| quorate_context::access::row_security_applies(cx, table)).into())
}

fn role_id(cx: &Context, role: &Value) -> Result<Oid> {
    match role.as_str() {
        None => Ok(role.as_int().unwrap_or_default() as Oid),
        Some("public") => Ok(oids::PUBLIC_ROLE),
        Some(name) => match cx.catalog().role_named(name) {
            Some(role) => Ok(role.id),
            None => bail!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"),
        },
    }
}

/// The role that is asked about, the `N` arguments that name the object, and the privileges.
fn inquiry<'a, const N: usize>(cx: &Context, call: &Call<'a>) -> Result<(Authority, &'a [Value], &'a str)> {
    let first = call.args.len() - N - 1;
    let role = if first == 0 { cx.user() } else { role_id(cx, &call.args[0])? };
    Ok((cx.catalog().authority(role, cx.database()), &call.args[first..first + N], call.text(first + N)?))
}

/// The privileges asked about, and those asked about WITH GRANT OPTION. Any one of them will do.
fn wanted(list: &str, applicable: Privileges) -> Result<[Privileges; 2]> {
    let mut wanted = [Privileges::NONE; 2];
    for written in list.split(',').map(str::trim) {
        let upper = written.to_ascii_uppercase();
        let name = upper.strip_suffix(" WITH GRANT OPTION");
        let privilege = quorate_context::access::privilege_named(name.unwrap_or(&upper))
            .filter(|one| applicable.contains(*one));
        let privilege = privilege
            .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "unrecognized privilege type: \"{written}\""))?;
        let set = &mut wanted[usize::from(name.is_some())];
        *set = *set | privilege;
    }
    Ok(wanted)
}

fn object_id(cx: &Context, argument: &Value, kind: Securable) -> Result<Oid> {
    let Some(name) = argument.as_str() else { return Ok(argument.as_int().unwrap_or_default() as Oid) };
    let (catalog, names) = (cx.catalog(), Binder::new(cx));
    match kind {
        Securable::Table | Securable::Column | Securable::Sequence => names.object_oid(Type::REGCLASS, name),
        Securable::LargeObject => bail!(INTERNAL_ERROR, "a large object has no name"),
        Securable::Function => names.object_oid(Type::REGPROCEDURE, name),
        Securable::Type => names.object_oid(Type::REGTYPE, name),
        Securable::Schema => catalog
            .schema_named(cx.database(), name)
            .map(|schema| schema.id)
            .ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist")),
        Securable::Database => catalog
            .database_named(name)
            .map(|database| database.id)
            .ok_or_else(|| error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist")),
    }
}

fn on_object(cx: &Context, call: &Call, kind: Securable) -> Result<Value> {
    let (authority, arguments, list) = inquiry::<1>(cx, call)?;
    let (id, wanted) = (object_id(cx, &arguments[0], kind)?, wanted(list, kind.all())?);
    let is_builtin = match kind {
        Securable::Type => Type::new(id).builtin().is_some(),
        Securable::Function => {
            id < oids::FIRST_USER && crate::pg_catalog::routines::routine(cx, id).is_some()
        }
        _ => false,
    };
    let object = cx.catalog().container(id);
    let is_row_type = kind == Securable::Type
        && matches!(object, Some(Object::Relation(table)) if table.securable() != kind);
    if is_builtin || is_row_type {
        return Ok((authority.superuser || !wanted[0].is_empty()).into());
    }
    let Some(object) = object else { return Ok(Value::Null) };
    Ok(match object {
        Object::Relation(relation) if kind == Securable::Sequence && relation.sequence.is_none() => {
            bail!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", relation.name)
        }
        Object::Relation(table) if kind == Securable::Column => {
            holds(&authority, object, None, wanted)
                || table.live_columns().any(|column| holds(&authority, object, Some(column), wanted))
        }
        _ => holds(&authority, object, None, wanted),
    }
    .into())
}

fn on_column(cx: &Context, call: &Call) -> Result<Value> {
    let (authority, arguments, list) = inquiry::<2>(cx, call)?;
    let (id, wanted) =
        (object_id(cx, &arguments[0], Securable::Table)?, wanted(list, Securable::Column.all())?);
    let Some(object @ Object::Relation(table)) = cx.catalog().object(id) else { return Ok(Value::Null) };
    let column = match arguments[1].as_str() {
        Some(name) => Some(table.column_named(name).ok_or_else(|| {
            error!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name)
        })?),
        None => table.live_columns().find(|column| Value::from(column.number) == arguments[1]),
    };
    Ok(column.map(|column| holds(&authority, object, Some(column), wanted)).into())
}

fn holds(
    authority: &Authority,
    object: &Object,
    column: Option<&quorate_catalog::Column>,
    wanted: [Privileges; 2],
) -> bool {
    let Some((kind, owner, _)) = object.protection() else { return false };
    let (mut held, mut grantable) =
        (authority.privileges(object), authority.grantable(kind, owner, &object.grants()));
    if let Some(column) = column {
        held = held | authority.column_privileges(column);
        grantable = grantable | authority.grantable(kind, owner, column.acl.as_deref().unwrap_or_default());
    }
    !((held & wanted[0]) | (grantable & wanted[1])).is_empty()
}

/// Answers an inquiry about a tablespace or a language, all of which everyone may use.
fn for_everyone(cx: &Context, call: &Call, privilege: Privileges) -> Result<Value> {
    let (authority, _, list) = inquiry::<1>(cx, call)?;
    Ok((!wanted(list, privilege)?[0].is_empty() || authority.superuser).into())
}

fn on_language(cx: &Context, call: &Call) -> Result<Value> {
    let (authority, arguments, list) = inquiry::<1>(cx, call)?;
    let is_meant =
        |(id, name): &&(Oid, &str)| arguments[0] == Value::from(*id) || arguments[0].as_str() == Some(name);
    let (may_use, may_grant) = match (LANGUAGES.iter().find(is_meant), arguments[0].as_str()) {
        (Some((PLPGSQL_LANGUAGE, _)), _) => quorate_context::access::plpgsql_usage(cx, &authority),
        (Some(_), _) => (true, authority.superuser),
        (None, Some(name)) => bail!(UNDEFINED_OBJECT, "language \"{name}\" does not exist"),
        (None, None) => return Ok(Value::Null),
    };
    let [plain, grantable] = wanted(list, Privileges::USAGE)?;
    Ok((may_use && !plain.is_empty() || may_grant && !grantable.is_empty()).into())
}

fn has_role(cx: &Context, call: &Call) -> Result<Value> {
    let (authority, arguments, list) = inquiry::<1>(cx, call)?;
    let (catalog, group) = (cx.catalog(), role_id(cx, &arguments[0])?);
    let mut holds = authority.superuser;
    for written in list.split(',').map(str::trim) {
        let upper = written.to_ascii_uppercase();
        holds |= match upper.split_once(" WITH ").unwrap_or((&upper, "")) {
            ("USAGE", "") => authority.acts_as(group),
            ("MEMBER", "") => catalog.is_member(authority.role(), group, cx.database()),
            ("USAGE" | "MEMBER", "ADMIN OPTION" | "GRANT OPTION") => {
                catalog.administers(authority.role(), group, cx.database())
            }
            _ => bail!(INVALID_PARAMETER_VALUE, "unrecognized privilege type: \"{written}\""),
        };
    }
    Ok(holds.into())
}

fn default_grants(cx: &Context, call: &Call) -> Result<Value> {
    let (Value::Char(letter), owner) = (&call.args[0], oid(call, 1)?) else { return Ok(Value::Null) };
    let own = |privileges| vec![quorate_catalog::Grant::new(owner, owner, privileges)];
    let grants = match letter {
        b'c' => Securable::Column.default_grants(owner),
        b'r' => Securable::Table.default_grants(owner),
        b's' => Securable::Sequence.default_grants(owner),
        b'd' => Securable::Database.default_grants(owner),
        b'f' => Securable::Function.default_grants(owner),
        b'n' => Securable::Schema.default_grants(owner),
        b'T' | b'l' => Securable::Type.default_grants(owner),
        b't' => own(Privileges::CREATE),
        b'F' | b'S' => own(Privileges::USAGE),
        b'L' => Securable::LargeObject.default_grants(owner),
        b'p' => Vec::new(),
        _ => bail!(INTERNAL_ERROR, "unrecognized objtype abbreviation: {}", char::from(*letter)),
    };
    Ok(acl::grant_items(cx.catalog(), &grants).cell())
}

fn explode(cx: &Context, call: &Call) -> Result<Value> {
    let items = call.array(0)?.elements().iter().filter_map(Value::as_str);
    let grants = items.map(|item| acl::parse_item(cx.catalog(), item)).collect::<Result<Vec<_>>>()?;
    let each = with_parts(grants.iter(), |grant| {
        PRIVILEGES.iter().filter(|known| grant.privileges.contains(known.privilege))
    });
    let rows = each.map(|(grant, known)| {
        [
            grant.grantor.into(),
            grant.grantee.into(),
            known.name.into(),
            grant.grantable.contains(known.privilege).into(),
        ]
    });
    Ok(table("aclexplode", rows))
}
