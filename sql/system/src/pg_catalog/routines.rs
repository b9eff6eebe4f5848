//! Functions and their languages.

use std::borrow::Cow;

use quorate_catalog::tree::Expr;
use quorate_catalog::{Function, FunctionBody, Oid, ParallelSafety, Parameter, ParameterMode, oids};
use quorate_context::Context;
use quorate_context::functions::{builtin_function, builtin_functions};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::{Body, Type, Volatility};

use super::{assignments, vector};
use crate::tree_reference::TreeReference;
use crate::{acl, defined_functions};

const INTERNAL_LANGUAGE: Oid = 12;
const SQL_LANGUAGE: Oid = 14;
pub const PLPGSQL_LANGUAGE: Oid = 15996;
pub const LANGUAGES: [(Oid, &str); 3] =
    [(INTERNAL_LANGUAGE, "internal"), (SQL_LANGUAGE, "sql"), (PLPGSQL_LANGUAGE, "plpgsql")];

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_proc = 1255 for (function, body) in routines(cx) => {
        oid: OID = function.id,
        proname: NAME = &function.name,
        pronamespace: OID = function.schema,
        proowner: OID = function.owner,
        prolang: OID = match body {
            Some(_) => INTERNAL_LANGUAGE,
            None if function.is_aggregate() => INTERNAL_LANGUAGE,
            None if function.is_procedural() => PLPGSQL_LANGUAGE,
            None => SQL_LANGUAGE,
        },
        procost: FLOAT4 = function.cost.unwrap_or(100.0),
        prorows: FLOAT4 = function.rows.unwrap_or(if function.returns_set { 1000.0 } else { 0.0 }),
        provariadic: OID = function.inputs().find(|input| input.mode == ParameterMode::Variadic)
            .map_or(0, |input| input.ty.element(cx.catalog()).unwrap_or(input.ty).oid),
        prosupport: REGPROC = 0,
        prokind: CHAR = match body {
            Some(Body::Aggregate(_)) => 'a',
            Some(Body::Window(_)) => 'w',
            _ if function.is_aggregate() => 'a',
            _ if function.is_procedure => 'p',
            _ => 'f',
        },
        prosecdef: BOOL = function.security_definer,
        proleakproof: BOOL = function.leakproof,
        proisstrict: BOOL = function.strict,
        proretset: BOOL = function.returns_set,
        provolatile: CHAR = match function.volatility {
            Volatility::Immutable => 'i',
            Volatility::Stable => 's',
            Volatility::Volatile => 'v',
        },
        proparallel: CHAR = match function.parallel {
            ParallelSafety::Unsafe => 'u',
            ParallelSafety::Restricted => 'r',
            ParallelSafety::Safe => 's',
        },
        pronargs: INT2 = function.inputs().count(),
        pronargdefaults: INT2 = function.inputs().filter(|input| input.default.is_some()).count(),
        prorettype: OID = function.returns.oid,
        proargtypes: OIDVECTOR = vector(function.inputs().map(|input| input.ty.oid)),
        proallargtypes: OID_ARRAY = listed(&function, has_mode, |parameter| parameter.ty.oid),
        proargmodes: CHAR_ARRAY = listed(&function, has_mode, |parameter| mode_letter(parameter.mode)),
        proargnames: TEXT_ARRAY =
            listed(&function, |each| each.name.is_some(), |each| each.name.clone().unwrap_or_default()),
        proargdefaults: PG_NODE_TREE = function.inputs().any(|input| input.default.is_some())
            .then_some(TreeReference::ParameterDefaults(function.id)),
        protrftypes: OID_ARRAY,
        prosrc: TEXT = source(&function),
        probin: TEXT,
        prosqlbody: PG_NODE_TREE = (function.body.source().is_none() && !function.is_aggregate())
            .then_some(TreeReference::Body(function.id)),
        proconfig: TEXT_ARRAY = assignments(&function.settings),
        proacl: ACLITEM_ARRAY = acl::items(cx.catalog(), &function.acl),
    }

    pg_language = 2612 for (id, name) in LANGUAGES => {
        oid: OID = id, lanname: NAME = name, lanowner: OID = oids::POSTGRES_ROLE,
        lanispl: BOOL = id == PLPGSQL_LANGUAGE,
        lanpltrusted: BOOL = id != INTERNAL_LANGUAGE, lanplcallfoid: OID = 0, laninline: OID = 0,
        lanvalidator: OID = 0,
        lanacl: ACLITEM_ARRAY = cx.catalog().database(cx.database()).filter(|_| id == PLPGSQL_LANGUAGE)
            .and_then(|database| acl::items(cx.catalog(), &database.plpgsql_acl)),
    }
};

/// The built-in functions and operators that the database has, with their ids and schemas.
pub(super) fn builtins(cx: &Context) -> impl Iterator<Item = (Oid, &'static quorate_values::Function, Oid)> {
    builtin_functions().filter_map(|(id, function)| {
        Some((id, function, cx.catalog().builtin_function_schema(cx.database(), function)?))
    })
}

/// What `prosrc` shows.
pub fn source(function: &Function) -> &str {
    function.body.source().unwrap_or(if function.is_aggregate() { "aggregate_dummy" } else { "" })
}

/// Every function, with its body if it is built in.
fn routines(cx: &Context) -> impl Iterator<Item = (Cow<'_, Function>, Option<Body>)> {
    let builtin = builtins(cx).filter(|(_, function, _)| !function.is_operator);
    let builtin = builtin
        .map(|(id, function, schema)| (Cow::Owned(describe(id, function, schema)), Some(function.body)));
    builtin.chain(defined_functions(cx).map(|function| (Cow::Borrowed(function), None)))
}

/// A user's function, or a built-in one described as if it were.
pub fn routine(cx: &Context, id: Oid) -> Option<Cow<'_, Function>> {
    match cx.catalog().function(id) {
        Some(function) => crate::is_in_database(cx, function.schema).then_some(Cow::Borrowed(function)),
        None => {
            let function = builtin_function(id)?;
            Some(Cow::Owned(describe(
                id,
                function,
                cx.catalog().builtin_function_schema(cx.database(), function)?,
            )))
        }
    }
}

fn describe(id: Oid, builtin: &quorate_values::Function, schema: Oid) -> Function {
    let count = builtin.arguments.len();
    let inputs = builtin.arguments.iter().enumerate().map(|(index, &ty)| {
        let default =
            (index + builtin.defaults.len()).checked_sub(count).map(|place| &builtin.defaults[place]);
        Parameter {
            name: builtin.argument_names.get(index).map(ToString::to_string),
            ty,
            mode: if builtin.variadic && index + 1 == count {
                ParameterMode::Variadic
            } else {
                ParameterMode::In
            },
            default: default.map(|written| Expr::constant(written.clone(), Type::UNKNOWN)),
        }
    });
    let outputs = builtin.columns.iter().flat_map(|row| &row.fields).map(|field| Parameter {
        name: Some(field.name.to_string()),
        ty: field.ty,
        mode: ParameterMode::Out,
        default: None,
    });
    Function {
        id,
        schema,
        name: builtin.name.to_string(),
        owner: oids::POSTGRES_ROLE,
        acl: None,
        parameters: inputs.chain(outputs).collect(),
        returns: builtin.result,
        returns_set: builtin.returns_set,
        body: FunctionBody::Source(builtin.name.to_string()),
        volatility: builtin.volatility,
        strict: builtin.strict,
        security_definer: false,
        settings: Vec::new(),
        leakproof: false,
        parallel: if matches!(builtin.body, Body::Host(_)) {
            ParallelSafety::Restricted
        } else {
            ParallelSafety::Safe
        },
        cost: Some(1.0),
        rows: None,
        comment: None,
        is_procedure: false,
    }
}

/// A property of every parameter, or null if no parameter makes it `needed`.
fn listed<T>(
    function: &Function,
    needed: fn(&Parameter) -> bool,
    property: fn(&Parameter) -> T,
) -> Option<Vec<T>> {
    function.parameters.iter().any(needed).then(|| function.parameters.iter().map(property).collect())
}

fn has_mode(parameter: &Parameter) -> bool {
    parameter.mode != ParameterMode::In
}

fn mode_letter(mode: ParameterMode) -> char {
    match mode {
        ParameterMode::In => 'i',
        ParameterMode::Out => 'o',
        ParameterMode::InOut => 'b',
        ParameterMode::Variadic => 'v',
        ParameterMode::Table => 't',
    }
}
