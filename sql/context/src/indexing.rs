//! The access methods and operator classes of stored indexes.

use quorate_catalog::{Catalog, Index, IndexKey, Relation};
use quorate_values::index::{Indexing, Method, OperatorClass, Structure};
use quorate_values::{Error, Result};

pub fn declared() -> &'static Indexing {
    &crate::functions::registry().indexing
}

pub fn btree() -> &'static Method {
    declared().method("btree").expect("btree is built in")
}

pub fn method(index: &Index) -> &'static Method {
    declared().method(index.method.name()).expect("a node has every method of the cluster's version")
}

pub fn key_class(
    catalog: &Catalog,
    table: &Relation,
    index: &Index,
    key: &IndexKey,
) -> Option<&'static OperatorClass> {
    declared().class_of_key(method(index), key.operator_class.as_deref(), key.part.ty(table), catalog)
}

pub fn is_inverted(index: &Index) -> bool {
    method(index).structure == Structure::Inverted
}

/// The class of each key, if the index is inverted.
pub fn inverted_classes(
    catalog: &Catalog,
    table: &Relation,
    index: &Index,
) -> Result<Option<Vec<&'static OperatorClass>>> {
    let class = |key| {
        key_class(catalog, table, index, key).ok_or_else(|| {
            Error::internal(format!("a key of index \"{}\" has no operator class", index.name))
        })
    };
    is_inverted(index).then(|| index.keys.iter().map(class).collect()).transpose()
}
