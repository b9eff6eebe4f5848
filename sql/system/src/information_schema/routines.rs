//! Users' functions and their parameters.

use quorate_bind::Binder;
use quorate_catalog::{Function, ParameterMode};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_deparse::Deparser;
use quorate_values::Volatility;

use super::{DataType, database, knows_whole, owns, yes_or_no};
use crate::pg_catalog::routines::source;
use crate::{defined_functions, name_of, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in INFORMATION_SCHEMA from Statement |cx|
    routines = 13040
    for (function, ty) in with_parts(known_functions(cx), |each| [DataType::beneath(cx, each.returns)]) => {
        specific_catalog: NAME = database(cx),
        specific_schema: NAME = name_of(cx, function.schema),
        specific_name: NAME = specific_name(function),
        routine_catalog: NAME = database(cx),
        routine_schema: NAME = name_of(cx, function.schema),
        routine_name: NAME = &function.name,
        routine_type: VARCHAR = (!function.is_aggregate()).then(|| function.noun().to_uppercase()),
        module_catalog: NAME, module_schema: NAME, module_name: NAME, udt_catalog: NAME, udt_schema: NAME,
        udt_name: NAME,
        data_type: VARCHAR = (!function.is_procedure).then(|| ty.name()),
        character_maximum_length: INT4, character_octet_length: INT4, character_set_catalog: NAME,
        character_set_schema: NAME, character_set_name: NAME, collation_catalog: NAME, collation_schema: NAME,
        collation_name: NAME, numeric_precision: INT4, numeric_precision_radix: INT4, numeric_scale: INT4,
        datetime_precision: INT4, interval_type: VARCHAR, interval_precision: INT4,
        type_udt_catalog: NAME = (!function.is_procedure).then(|| database(cx)),
        type_udt_schema: NAME = (!function.is_procedure).then(|| ty.udt_schema()),
        type_udt_name: NAME = (!function.is_procedure).then(|| ty.udt_name()),
        scope_catalog: NAME, scope_schema: NAME, scope_name: NAME, maximum_cardinality: INT4,
        dtd_identifier: NAME = "0",
        routine_body: VARCHAR =
            if function.is_procedural() || function.is_aggregate() { "EXTERNAL" } else { "SQL" },
        routine_definition: VARCHAR = owns(cx, function.id).then_some(source(function)),
        external_name: VARCHAR,
        external_language: VARCHAR =
            if function.is_aggregate() { "INTERNAL".to_owned() } else { function.language().to_uppercase() },
        parameter_style: VARCHAR = "GENERAL",
        is_deterministic: VARCHAR = yes_or_no(function.volatility == Volatility::Immutable),
        sql_data_access: VARCHAR = "MODIFIES",
        is_null_call: VARCHAR = (!function.is_procedure).then(|| yes_or_no(function.strict)),
        sql_path: VARCHAR,
        schema_level_routine: VARCHAR = "YES",
        max_dynamic_result_sets: INT4 = 0,
        is_user_defined_cast: VARCHAR, is_implicitly_invocable: VARCHAR,
        security_type: VARCHAR = if function.security_definer { "DEFINER" } else { "INVOKER" },
        to_sql_specific_catalog: NAME, to_sql_specific_schema: NAME, to_sql_specific_name: NAME,
        as_locator: VARCHAR = "NO",
        created: TIMESTAMPTZ, last_altered: TIMESTAMPTZ, new_savepoint_level: VARCHAR,
        is_udt_dependent: VARCHAR = "NO",
    }

    parameters = 13041
    for (function, (place, parameter))
        in with_parts(known_functions(cx), |each| each.parameters.iter().enumerate()) => {
        specific_catalog: NAME = database(cx),
        specific_schema: NAME = name_of(cx, function.schema),
        specific_name: NAME = specific_name(function),
        ordinal_position: INT4 = place + 1,
        parameter_mode: VARCHAR = match parameter.mode {
            ParameterMode::In | ParameterMode::Variadic => "IN",
            ParameterMode::Out | ParameterMode::Table => "OUT",
            ParameterMode::InOut => "INOUT",
        },
        is_result: VARCHAR = "NO",
        as_locator: VARCHAR = "NO",
        parameter_name: NAME = parameter.name.as_ref(),
        data_type: VARCHAR = DataType { cx, ty: parameter.ty }.name(),
        character_maximum_length: INT4, character_octet_length: INT4, character_set_catalog: NAME,
        character_set_schema: NAME, character_set_name: NAME, collation_catalog: NAME, collation_schema: NAME,
        collation_name: NAME, numeric_precision: INT4, numeric_precision_radix: INT4, numeric_scale: INT4,
        datetime_precision: INT4, interval_type: VARCHAR, interval_precision: INT4,
        udt_catalog: NAME = database(cx),
        udt_schema: NAME = DataType { cx, ty: parameter.ty }.udt_schema(),
        udt_name: NAME = DataType { cx, ty: parameter.ty }.udt_name(),
        scope_catalog: NAME, scope_schema: NAME, scope_name: NAME, maximum_cardinality: INT4,
        dtd_identifier: NAME = (place + 1).to_string(),
        parameter_default: VARCHAR = parameter.default.as_ref().filter(|_| owns(cx, function.id))
            .map(|default| Deparser::new(Binder::new(cx), false).expression(default)).transpose()?,
    }
};

fn known_functions(cx: &Context) -> impl Iterator<Item = &Function> {
    defined_functions(cx).filter(|function| knows_whole(cx, function.id))
}

pub(super) fn specific_name(function: &Function) -> String {
    format!("{}_{}", function.name, function.id)
}
