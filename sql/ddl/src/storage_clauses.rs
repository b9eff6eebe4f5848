//! Clauses that tune PostgreSQL's heap and its statistics. They are checked as there, and change nothing here.

use quorate_catalog::Catalog;
use quorate_values::{Result, Type, bail};

/// Tables have one access method, under the name that dumps use.
pub(super) fn check_access_method(method: &str) -> Result<()> {
    if method != "heap" {
        bail!(UNDEFINED_OBJECT, "access method \"{method}\" does not exist");
    }
    Ok(())
}

pub(super) fn check_statistics_target(target: i64) -> Result<()> {
    if target < -1 {
        bail!(INVALID_PARAMETER_VALUE, "statistics target {target} is too low");
    }
    Ok(())
}

pub(super) fn check_storage(catalog: &Catalog, ty: Type, word: &str) -> Result<()> {
    check_choice(catalog, ty, word, "storage type", &["plain", "external", "extended", "main"])
}

pub(super) fn check_compression(catalog: &Catalog, ty: Type, word: &str) -> Result<()> {
    check_choice(catalog, ty, word, "compression method", &["default", "pglz", "lz4"])
}

/// Only the first of `choices` suits a type of fixed length.
fn check_choice(catalog: &Catalog, ty: Type, word: &str, noun: &str, choices: &[&str]) -> Result<()> {
    match choices.iter().position(|choice| word.eq_ignore_ascii_case(choice)) {
        None => bail!(INVALID_PARAMETER_VALUE, "invalid {noun} \"{word}\""),
        Some(1..) if ty.info(catalog)?.length > 0 => {
            bail!(FEATURE_NOT_SUPPORTED, "column data type {} can only have storage PLAIN", ty.name(catalog))
        }
        Some(_) => Ok(()),
    }
}
