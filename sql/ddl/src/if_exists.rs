//! IF EXISTS and IF NOT EXISTS, which turn an error into a notice.

use quorate_catalog::Namespace;
use quorate_values::{Error, Result, sqlstate};

use super::draft::{Draft, name_taken};

/// Whether IF NOT EXISTS skips the statement, because the name is taken.
pub(super) fn skips_existing(
    draft: &mut Draft,
    if_not_exists: bool,
    namespace: Namespace,
    name: &str,
) -> bool {
    let skips = if_not_exists && draft.catalog().id_named(namespace, name).is_some();
    if skips && let Some(taken) = name_taken(namespace, name) {
        draft.messages_mut().report(skipping(taken));
    }
    skips
}

/// With IF EXISTS, turns the error of a failed lookup into a notice.
pub(super) fn unless_missing<T>(draft: &mut Draft, if_exists: bool, found: Result<T>) -> Result<Option<T>> {
    use sqlstate::*;
    let missing = [
        UNDEFINED_TABLE,
        UNDEFINED_COLUMN,
        UNDEFINED_OBJECT,
        UNDEFINED_FUNCTION,
        INVALID_SCHEMA_NAME,
        INVALID_CATALOG_NAME,
    ];
    match found {
        Err(error) if if_exists && missing.contains(&error.code) => {
            draft.messages_mut().notice(format!("{}, skipping", error.message));
            Ok(None)
        }
        found => found.map(Some),
    }
}

/// The notice that IF NOT EXISTS makes of an error.
pub(super) fn skipping(error: Error) -> Error {
    Error::new(error.code, format!("{}, skipping", error.message))
}
