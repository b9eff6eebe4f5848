//! Which indexes each access method can make.

use quorate_context::indexing;
use quorate_syntax::ddl::IndexDefinition;
use quorate_values::index::Method;
use quorate_values::{Result, bail};

use super::draft::Draft;

/// The statement's access method, if it can make such an index.
pub(super) fn index_method(draft: &Draft, statement: &IndexDefinition) -> Result<&'static Method> {
    let name = statement.method.as_deref().unwrap_or("btree");
    let is_installed = |method: &&Method| {
        draft.catalog().builtin_schema(draft.binder().database, method.extension()).is_some()
    };
    let Some(method) = indexing::declared().method(name).filter(is_installed) else {
        bail!(UNDEFINED_OBJECT, "access method \"{name}\" does not exist")
    };
    let keys = &statement.keys;
    let features = [
        (statement.unique, method.can_unique, "unique indexes"),
        (!statement.include.is_empty(), method.can_include, "included columns"),
        (keys.len() > 1, method.can_multi_column, "multicolumn indexes"),
        (keys.iter().any(|key| key.descending.is_some()), method.can_order, "ASC/DESC options"),
        (keys.iter().any(|key| key.nulls_first.is_some()), method.can_order, "NULLS FIRST/LAST options"),
    ];
    match features.into_iter().find(|(is_used, is_allowed, _)| *is_used && !is_allowed) {
        Some((.., feature)) => {
            bail!(FEATURE_NOT_SUPPORTED, "access method \"{name}\" does not support {feature}")
        }
        None => Ok(method),
    }
}
