//! The catalogs of text search, and the functions that use the session's configuration.

use quorate_bind::Binder;
use quorate_catalog::{Oid, oids};
use quorate_context::Context;
use quorate_context::functions::{Functions, HostFn};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::registry::ScalarFn;
use quorate_values::text_search::parser::{self, TOKEN_KINDS};
use quorate_values::text_search::{
    CONFIGURED, Configuration, DEBUG_COLUMNS, Dictionary, configured_match, debug_rows,
};
use quorate_values::{Array, Call, Result, Type, Value, ok};

use crate::with_parts;

const SIMPLE_TEMPLATE: Oid = 3727;
const SNOWBALL_TEMPLATE: Oid = 13150;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |_cx|
    pg_ts_dict = 3600 for dictionary in Dictionary::all() => {
        oid: OID = dictionary.oid(),
        dictname: NAME = dictionary.name(),
        dictnamespace: OID = oids::PG_CATALOG,
        dictowner: OID = oids::POSTGRES_ROLE,
        dicttemplate: OID = if dictionary.language().is_some() { SNOWBALL_TEMPLATE } else { SIMPLE_TEMPLATE },
        dictinitoption: TEXT = dictionary.language().map(|language| match dictionary.has_stop_words() {
            true => format!("language = '{language}', stopwords = '{language}'"),
            false => format!("language = '{language}'"),
        }),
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

    pg_ts_config = 3602 for configuration in Configuration::all() => {
        oid: OID = configuration.oid(),
        cfgname: NAME = configuration.name(),
        cfgnamespace: OID = oids::PG_CATALOG,
        cfgowner: OID = oids::POSTGRES_ROLE,
        cfgparser: OID = parser::OID,
    }

    pg_ts_config_map = 3603 for (configuration, (kind, dictionary)) in with_parts(Configuration::all(), mappings) => {
        mapcfg: OID = configuration.oid(),
        maptokentype: INT4 = kind,
        mapseqno: INT4 = 1,
        mapdict: OID = dictionary.oid(),
    }

    pg_ts_template = 3764 for (id, name) in [(SIMPLE_TEMPLATE, "simple"), (SNOWBALL_TEMPLATE, "snowball")] => {
        oid: OID = id,
        tmplname: NAME = name,
        tmplnamespace: OID = oids::PG_CATALOG,
        tmplinit: REGPROC = 0,
        tmpllexize: REGPROC = 0,
    }
};

fn mappings(configuration: Configuration) -> impl Iterator<Item = (i32, Dictionary)> {
    TOKEN_KINDS.iter().filter_map(move |&(kind, ..)| Some((kind as i32, configuration.dictionary(kind)?)))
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
