//! Storage parameters and view options. Storage parameters are hints: they are checked and recorded.

use quorate_catalog::{CheckOption, Index, Relation, RelationKind};
use quorate_context::indexing;
use quorate_syntax::ddl::Options;
use quorate_values::encoding::text;
use quorate_values::index::{Allowed, Parameter};
use quorate_values::{Result, Standalone, Type, bail, error};

#[rustfmt::skip]
const TABLE_PARAMETERS: &[&str] = &[
    "autovacuum_analyze_scale_factor", "autovacuum_analyze_threshold", "autovacuum_enabled",
    "autovacuum_freeze_max_age", "autovacuum_freeze_min_age", "autovacuum_freeze_table_age",
    "autovacuum_multixact_freeze_max_age", "autovacuum_multixact_freeze_min_age",
    "autovacuum_multixact_freeze_table_age", "autovacuum_vacuum_cost_delay",
    "autovacuum_vacuum_cost_limit", "autovacuum_vacuum_insert_scale_factor",
    "autovacuum_vacuum_insert_threshold", "autovacuum_vacuum_scale_factor",
    "autovacuum_vacuum_threshold", "fillfactor", "log_autovacuum_min_duration", "parallel_workers",
    "toast_tuple_target", "user_catalog_table", "vacuum_index_cleanup", "vacuum_truncate",
];
const VIEW_OPTIONS: &[&str] = &["check_option", "security_barrier", "security_invoker"];

pub(super) fn set_options(relation: &mut Relation, options: &Options) -> Result<()> {
    let known = match relation.kind {
        RelationKind::View => VIEW_OPTIONS,
        RelationKind::Table | RelationKind::MaterializedView => TABLE_PARAMETERS,
        _ => &[],
    };
    let mut options = options.clone();
    if let Some(place) = options.iter().position(|(name, _)| name == "oids").filter(|_| relation.is_table())
        && boolean("oids", &options.remove(place).1)?
    {
        bail!(FEATURE_NOT_SUPPORTED, "tables declared WITH OIDS are not supported");
    }
    merge(&mut relation.options, &options, |name, value| {
        known.contains(&name.strip_prefix("toast.").unwrap_or(name)).then(|| check_value(name, value))
    })?;
    apply_view_options(relation)
}

pub(super) fn reset_options(recorded: &mut Options, options: &Options) {
    recorded.retain(|(name, _)| options.iter().all(|(reset, _)| reset != name));
}

pub(super) fn set_index_options(index: &mut Index, options: &Options) -> Result<()> {
    let known = indexing::method(index).parameters;
    set_parameters(&mut index.options, options, known)
}

pub(super) fn set_parameters(recorded: &mut Options, options: &Options, known: &[Parameter]) -> Result<()> {
    merge(recorded, options, |name, value| check_parameter(known, name, value))
}

fn check_parameter(known: &[Parameter], name: &str, value: &str) -> Option<Result<()>> {
    Some(match known.iter().find(|parameter| parameter.name == name)?.allowed {
        Allowed::Boolean => boolean(name, value).map(drop),
        Allowed::Words(words) if words.iter().any(|word| word.eq_ignore_ascii_case(value)) => Ok(()),
        Allowed::Words(_) => {
            Err(error!(INVALID_PARAMETER_VALUE, "invalid value for enum option \"{name}\": {value}"))
        }
        Allowed::Number(least, greatest) => check_number(name, value, least..=greatest),
    })
}

/// `check` gives `None` for a parameter that it does not know.
fn merge(
    recorded: &mut Options,
    options: &Options,
    check: impl Fn(&str, &str) -> Option<Result<()>>,
) -> Result<()> {
    reset_options(recorded, options);
    for (name, value) in options {
        let Some(checked) = check(name, value) else {
            bail!(INVALID_PARAMETER_VALUE, "unrecognized parameter \"{name}\"")
        };
        if recorded.iter().any(|(earlier, _)| earlier == name) {
            bail!(INVALID_PARAMETER_VALUE, "parameter \"{name}\" specified more than once");
        }
        checked?;
        if !name.starts_with("toast.") {
            recorded.push((name.clone(), value.clone()));
        }
    }
    Ok(())
}

fn check_value(name: &str, value: &str) -> Result<()> {
    let allowed = match name.trim_start_matches("toast.") {
        "check_option" => return Ok(()),
        "vacuum_index_cleanup" if value.eq_ignore_ascii_case("auto") => return Ok(()),
        "autovacuum_enabled"
        | "vacuum_index_cleanup"
        | "security_barrier"
        | "security_invoker"
        | "user_catalog_table"
        | "vacuum_truncate" => {
            return boolean(name, value).map(drop);
        }
        "fillfactor" => 10.0..=100.0,
        _ => -1.0..=f64::from(i32::MAX),
    };
    check_number(name, value, allowed)
}

fn check_number(name: &str, value: &str, allowed: std::ops::RangeInclusive<f64>) -> Result<()> {
    if !value.parse().is_ok_and(|number| allowed.contains(&number)) {
        bail!(INVALID_PARAMETER_VALUE, "value {value} out of bounds for option \"{name}\"");
    }
    Ok(())
}

/// Makes a view behave as its recorded options say.
pub(super) fn apply_view_options(relation: &mut Relation) -> Result<()> {
    let Some(view) = &mut relation.view else { return Ok(()) };
    (view.check_option, view.security_invoker, view.security_barrier) = (None, false, false);
    for (name, value) in &relation.options {
        match (name.as_str(), value.to_lowercase().as_str()) {
            ("check_option", "local") => view.check_option = Some(CheckOption::Local),
            ("check_option", "cascaded") => view.check_option = Some(CheckOption::Cascaded),
            ("check_option", _) => {
                bail!(INVALID_PARAMETER_VALUE, "invalid value for enum option \"{name}\": {value}")
            }
            ("security_invoker", _) => view.security_invoker = boolean(name, value)?,
            ("security_barrier", _) => view.security_barrier = boolean(name, value)?,
            _ => {}
        }
    }
    Ok(())
}

pub(super) fn boolean(name: &str, value: &str) -> Result<bool> {
    match text::parse(value, Type::BOOL, &Standalone).ok().and_then(|parsed| parsed.as_bool()) {
        Some(truth) => Ok(truth),
        None => bail!(INVALID_PARAMETER_VALUE, "invalid value for boolean option \"{name}\": {value}"),
    }
}
