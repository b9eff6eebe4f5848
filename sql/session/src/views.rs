//! The current session's settings, prepared statements and cursors.

use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::settings::{Definition, Kind, Scope};

use crate::parts::SessionParts;

pub(super) const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    pg_settings = 12104 for Setting { definition, current, initial } in settings(cx) => {
        name: TEXT = definition.name,
        setting: TEXT = in_base_unit(definition, &current),
        unit: TEXT = definition.kind.unit(),
        category: TEXT,
        // Exporters fail on a null here.
        short_desc: TEXT = "",
        extra_desc: TEXT,
        context: TEXT = match definition.scope {
            Scope::Nobody => "internal",
            Scope::System => "sighup",
            Scope::Superuser => "superuser",
            Scope::Anyone | Scope::Transaction | Scope::Identity => "user",
        },
        vartype: TEXT = definition.kind.name(),
        source: TEXT = match (current == initial, initial == definition.default) {
            (false, _) => "session",
            _ if cx.settings().is_from_system(definition.name) => "configuration file",
            (true, false) => "client",
            (true, true) => "default",
        },
        min_val: TEXT = range(definition.kind).map(|(min, _)| min),
        max_val: TEXT = range(definition.kind).map(|(_, max)| max),
        enumvals: TEXT_ARRAY =
            if let Kind::Choice(choices) = definition.kind { Some(choices.to_vec()) } else { None },
        boot_val: TEXT = in_base_unit(definition, definition.default),
        reset_val: TEXT = in_base_unit(definition, &initial),
        sourcefile: TEXT,
        sourceline: INT4,
        pending_restart: BOOL = false,
    }

    pg_prepared_statements = 12095 for (name, prepared) in cx.session().prepared().clone().into_inner() => {
        name: TEXT = name,
        statement: TEXT = &prepared.text,
        prepare_time: TIMESTAMPTZ = prepared.prepared_at,
        parameter_types: REGTYPE_ARRAY = prepared.parameters().iter().map(|ty| ty.oid).collect::<Vec<_>>(),
        from_sql: BOOL = prepared.from_sql,
        generic_plans: INT8,
        custom_plans: INT8,
    }

    pg_cursors = 12077
    for (name, portal) in cx.session().portals().borrow().named.iter().filter(|(name, _)| !name.is_empty()) => {
        name: TEXT = name,
        statement: TEXT = &portal.prepared.text,
        is_holdable: BOOL = portal.options.hold,
        is_binary: BOOL = portal.options.binary,
        is_scrollable: BOOL = portal.options.scroll.unwrap_or(false),
        creation_time: TIMESTAMPTZ = portal.prepared.prepared_at,
    }
};

struct Setting {
    definition: &'static Definition,
    current: String,
    initial: String,
}

fn settings(cx: &Context) -> impl Iterator<Item = Setting> {
    let mut listed: Vec<_> =
        Definition::all().filter(|definition| definition.scope != Scope::Identity).collect();
    listed.sort_by_key(|definition| definition.name.to_ascii_lowercase());
    listed.into_iter().filter_map(|definition| {
        let (current, initial) =
            (cx.session().show(definition.name)?, cx.session().initial_setting(definition.name));
        Some(Setting { definition, current, initial })
    })
}

fn in_base_unit(definition: &Definition, value: &str) -> String {
    match definition.kind.parse(definition.name, value) {
        Ok(parsed) if definition.kind.unit().is_some() => parsed.number.to_string(),
        _ => value.to_owned(),
    }
}

fn range(kind: Kind) -> Option<(String, String)> {
    match kind {
        Kind::Integer { min, max } | Kind::Amount { min, max, .. } => {
            Some((min.to_string(), max.to_string()))
        }
        Kind::Time { min } | Kind::Memory { min } => Some((min.to_string(), i32::MAX.to_string())),
        Kind::Real { min, max } => Some((min.to_string(), max.to_string())),
        _ => None,
    }
}
