//! Databases, schemas and roles.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_catalog::{Catalog, Oid, Role};
use quorate_context::layout::FREEZE_HORIZON;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::collation::Provider;
use quorate_values::datetime::Timestamp;

use super::collations::{libc_locale, name_for, provider_code, version};
use crate::{acl, schemas, with_parts};

pub const UTF8_ENCODING: i32 = 6;
const HIDDEN_PASSWORD: &str = "********";

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_database = 1262 for database in cx.catalog().databases() => {
        oid: OID = database.id,
        datname: NAME = &database.name,
        datdba: OID = database.owner,
        encoding: INT4 = UTF8_ENCODING,
        datlocprovider: CHAR = database.locale.as_ref().map_or('c', provider_code),
        datistemplate: BOOL = database.is_template,
        datallowconn: BOOL = database.allow_connections,
        datconnlimit: INT4 = database.connection_limit.map_or(-1, i64::from),
        datfrozenxid: XID = FREEZE_HORIZON,
        datminmxid: XID = FREEZE_HORIZON,
        dattablespace: OID = database.tablespace,
        datcollate: TEXT = libc_locale(database),
        datctype: TEXT = libc_locale(database),
        daticulocale: TEXT = name_for(Provider::Icu, database.locale.as_ref()),
        datcollversion: TEXT = version(database.locale.as_ref()),
        datacl: ACLITEM_ARRAY = acl::items(cx.catalog(), &database.acl),
    }

    pg_namespace = 2615 for schema in schemas(cx) => {
        oid: OID = schema.id,
        nspname: NAME = &schema.name,
        nspowner: OID = schema.owner,
        nspacl: ACLITEM_ARRAY = acl::items(cx.catalog(), &schema.acl),
    }

    pg_default_acl = 826
    for set in cx.catalog().database(cx.database()).into_iter().flat_map(|own| &own.default_privileges) => {
        oid: OID = set.id,
        defaclrole: OID = set.role,
        defaclnamespace: OID = set.schema.unwrap_or(0),
        defaclobjtype: CHAR = set.object_kind,
        defaclacl: ACLITEM_ARRAY = acl::grant_items(cx.catalog(), &set.grants),
    }

    pg_db_role_setting = 2964 for ((database, role), settings) in setting_defaults(cx.catalog()) => {
        setdatabase: OID = database, setrole: OID = role, setconfig: TEXT_ARRAY = settings,
    }

    pg_auth_members = 1261
    for (role, membership) in with_parts(cx.catalog().roles(), |role| &role.member_of) => {
        roleid: OID = membership.role,
        member: OID = role.id,
        grantor: OID = membership.grantor,
        admin_option: BOOL = membership.admin,
    }

    pg_roles = 12000 for role in cx.catalog().roles() => {
        rolname: NAME = &role.name,
        rolsuper: BOOL = role.superuser,
        rolinherit: BOOL = role.inherit,
        rolcreaterole: BOOL = role.create_role,
        rolcreatedb: BOOL = role.create_database,
        rolcanlogin: BOOL = role.login,
        rolreplication: BOOL = role.replication,
        rolconnlimit: INT4 = role.connection_limit.map_or(-1, i64::from),
        rolpassword: TEXT = HIDDEN_PASSWORD,
        rolvaliduntil: TIMESTAMPTZ = role.valid_until.map(Timestamp),
        rolbypassrls: BOOL = role.bypass_row_security,
        rolconfig: TEXT_ARRAY = own_settings(role),
        oid: OID = role.id,
    }

    pg_user = 12014 for role in users(cx.catalog()) => {
        usename: NAME = &role.name,
        usesysid: OID = role.id,
        usecreatedb: BOOL = role.create_database,
        usesuper: BOOL = role.superuser,
        userepl: BOOL = role.replication,
        usebypassrls: BOOL = role.bypass_row_security,
        passwd: TEXT = HIDDEN_PASSWORD,
        valuntil: TIMESTAMPTZ = role.valid_until.map(Timestamp),
        useconfig: TEXT_ARRAY = own_settings(role),
    }

    pg_group = 12010 for group in cx.catalog().roles().filter(|role| !role.login) => {
        groname: NAME = &group.name,
        grosysid: OID = group.id,
        grolist: OID_ARRAY = cx.catalog().roles()
            .filter(|role| role.member_of.iter().any(|membership| membership.role == group.id))
            .map(|role| role.id).collect::<Vec<_>>(),
    }
};

pub const SECRETS: &[ComputedRelation] = computed! { in PG_CATALOG from Secrets |cx|
    pg_authid = 1260 for role in cx.catalog().roles() => {
        oid: OID = role.id,
        rolname: NAME = &role.name,
        rolsuper: BOOL = role.superuser,
        rolinherit: BOOL = role.inherit,
        rolcreaterole: BOOL = role.create_role,
        rolcreatedb: BOOL = role.create_database,
        rolcanlogin: BOOL = role.login,
        rolreplication: BOOL = role.replication,
        rolbypassrls: BOOL = role.bypass_row_security,
        rolconnlimit: INT4 = role.connection_limit.map_or(-1, i64::from),
        rolpassword: TEXT = role.verifier.as_ref(),
        rolvaliduntil: TIMESTAMPTZ = role.valid_until.map(Timestamp),
    }

    pg_shadow = 12005 for role in users(cx.catalog()) => {
        usename: NAME = &role.name,
        usesysid: OID = role.id,
        usecreatedb: BOOL = role.create_database,
        usesuper: BOOL = role.superuser,
        userepl: BOOL = role.replication,
        usebypassrls: BOOL = role.bypass_row_security,
        passwd: TEXT = role.verifier.as_ref(),
        valuntil: TIMESTAMPTZ = role.valid_until.map(Timestamp),
        useconfig: TEXT_ARRAY = own_settings(role),
    }
};

fn users(catalog: &Catalog) -> impl Iterator<Item = &Arc<Role>> {
    catalog.roles().filter(|role| role.login)
}

/// The settings that a role has in every database.
fn own_settings(role: &Role) -> Option<Vec<String>> {
    let settings = role.settings.iter().filter(|setting| setting.database.is_none());
    crate::unless_empty(settings.map(|setting| format!("{}={}", setting.name, setting.value)))
}

/// The stored settings, by database and role, where 0 stands for all.
fn setting_defaults(catalog: &Catalog) -> BTreeMap<(Oid, Oid), Vec<String>> {
    let of_databases = with_parts(catalog.databases(), |database| &database.settings);
    let of_databases = of_databases.map(|(database, setting)| ((database.id, 0), setting));
    let of_roles = with_parts(catalog.roles(), |role| &role.settings);
    let of_roles = of_roles.map(|(role, setting)| ((setting.database.unwrap_or(0), role.id), setting));
    let mut grouped = BTreeMap::<_, Vec<_>>::new();
    for (scope, setting) in of_databases.chain(of_roles) {
        grouped.entry(scope).or_default().push(format!("{}={}", setting.name, setting.value));
    }
    grouped
}
