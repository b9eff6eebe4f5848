//! The catalogs of text search, and the functions that use the session's configuration.

use quorate_bind::Binder;
use quorate_catalog::{Oid, TextSearchKind, oids};
use quorate_context::Context;
use quorate_context::functions::{Functions, HostFn};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::registry::ScalarFn;
use quorate_values::text_search::parser;
use quorate_values::text_search::{
    CONFIGURED, Configuration, DEBUG_COLUMNS, Options, configured_match, debug_rows, dictionary_definition,
};
use quorate_values::{Array, Call, Result, Type, Value, ok};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_ts_dict = 3600 for (entry, (template, options)) in dictionaries(cx) => {
        oid: OID = entry.id,
        dictname: NAME = entry.name,
        dictnamespace: OID = entry.schema,
        dictowner: OID = entry.owner,
        dicttemplate: OID = template,
        dictinitoption: TEXT = options_text(&options),
    }

    pg_ts_parser = 3601 for id in [parser::OID] => {
        oid: OID = id,
        prsname: NAME = "default",
        prsnamespace: OID = oids::PG_CATALOG,
        prsstart: REGPROC = 0,
        prstoken: REGPROC = 0,
        prsend: REGPROC = 0,
        prsheadline: REGPROC = 0,
        prslextype: REGPROC = 0,
    }

    pg_ts_config = 3602 for entry in entries(cx, TextSearchKind::Configuration) => {
        oid: OID = entry.id,
        cfgname: NAME = entry.name,
        cfgnamespace: OID = entry.schema,
        cfgowner: OID = entry.owner,
        cfgparser: OID = parser::OID,
    }

    pg_ts_config_map = 3603 for (configuration, kind, number, dictionary) in mappings(cx) => {
        mapcfg: OID = configuration,
        maptokentype: INT4 = kind,
        mapseqno: INT4 = number,
        mapdict: OID = dictionary,
    }

    pg_ts_template = 3764 for entry in entries(cx, TextSearchKind::Template) => {
        oid: OID = entry.id,
        tmplname: NAME = entry.name,
        tmplnamespace: OID = entry.schema,
        tmplinit: REGPROC = 0,
        tmpllexize: REGPROC = 0,
    }
};

struct Entry {
    id: Oid,
    schema: Oid,
    name: String,
    owner: Oid,
}

fn entries(cx: &Context, kind: TextSearchKind) -> Vec<Entry> {
    let builtin = kind.builtin(cx.catalog(), cx.database()).into_iter();
    let builtin = builtin.map(|(id, schema, name)| Entry { id, schema, name, owner: oids::POSTGRES_ROLE });
    let defined = cx.catalog().text_search_objects();
    let defined = defined.filter(|it| it.kind() == kind && crate::is_in_database(cx, it.schema));
    let defined =
        defined.map(|it| Entry { id: it.id, schema: it.schema, name: it.name.clone(), owner: it.owner });
    builtin.chain(defined).collect()
}

fn dictionaries(cx: &Context) -> impl Iterator<Item = (Entry, (Oid, Options))> {
    let all = entries(cx, TextSearchKind::Dictionary).into_iter();
    all.filter_map(move |entry| {
        dictionary_definition(entry.id, cx).ok().map(|definition| (entry, definition))
    })
}

/// As they are written in CREATE TEXT SEARCH DICTIONARY. No valid value has a quote.
fn options_text(options: &Options) -> Option<String> {
    let written = options.iter().map(|(name, value)| match (name.as_str(), value.as_str()) {
        ("accept", "0" | "1") => format!("{name} = {value}"),
        _ => format!("{name} = '{value}'"),
    });
    (!options.is_empty()).then(|| Vec::from_iter(written).join(", "))
}

fn mappings(cx: &Context) -> Vec<(Oid, i32, i32, Oid)> {
    let mut rows = Vec::new();
    for Entry { id, .. } in entries(cx, TextSearchKind::Configuration) {
        for (kind, dictionaries) in Configuration::with_oid(id, cx).iter().flat_map(Configuration::mappings) {
            rows.extend((1..).zip(dictionaries).map(|(number, it)| (id, i32::from(kind), number, it)));
        }
    }
    rows
}

pub fn declare(functions: &mut Functions) {
    macro_rules! bodies {
        ($($index:literal)*) => { [$(|cx, call| with_configuration(cx, call, CONFIGURED[$index].2),)*] };
    }
    let bodies: [HostFn; CONFIGURED.len()] = bodies!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14);
    for ((name, rest, _), body) in CONFIGURED.into_iter().zip(bodies) {
        functions.host(&format!("{name}({rest}"), body).stable();
    }
    functions.host("get_current_ts_config() -> regconfig", |cx, _| configuration(cx)).stable();
    let debug = format!("ts_debug(text) -> setof ({DEBUG_COLUMNS})");
    functions
        .host(&debug, |cx, call| {
            with_configuration(cx, call, |call| ok(debug_rows(call)?.collect::<Result<Array>>()?))
        })
        .stable();
    for query in ["text", "tsquery"] {
        let body: HostFn = |cx, call| with_configuration(cx, call, configured_match);
        functions.host_operator(&format!("text @@ {query} -> bool"), body).stable();
    }
}

fn configuration(cx: &Context) -> Result<Value> {
    Binder::new(cx)
        .object_oid(Type::REGCONFIG, cx.settings().get("default_text_search_config").unwrap_or_default())
        .map(Value::from)
}

/// Calls a function with the session's configuration in front of the arguments.
fn with_configuration(cx: &Context, call: &Call, body: ScalarFn) -> Result<Value> {
    let (args, types) =
        ([&[configuration(cx)?], call.args].concat(), [&[Type::REGCONFIG], call.types].concat());
    body(&Call { args: &args, types: &types, ..*call })
}
