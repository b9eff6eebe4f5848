//! The access methods and operator classes of stored indexes.

use quorate_catalog::{Catalog, Index, IndexKey, Relation};
use quorate_values::index::{Indexing, Method, OperatorClass, SearchFn, Side, Structure};
use quorate_values::{Error, Function, Result};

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

/// The class of each key, if the index is inverted or sketched.
///
/// An index on one short value of an ordered class is laid out as a B-tree whatever its method, since that answers the
/// same operators and needs no sorting.
pub fn inverted_classes(
    catalog: &Catalog,
    table: &Relation,
    index: &Index,
) -> Result<Option<Vec<&'static OperatorClass>>> {
    if method(index).structure == Structure::Ordered {
        return Ok(None);
    }
    let class = |key| {
        key_class(catalog, table, index, key).ok_or_else(|| {
            Error::internal(format!("a key of index \"{}\" has no operator class", index.name))
        })
    };
    let classes = index.keys.iter().map(class).collect::<Result<Vec<_>>>()?;
    let is_short =
        |key: &IndexKey| key.part.ty(table).base(catalog).info(catalog).is_ok_and(|info| info.length > 0);
    let is_btree = matches!(&index.keys[..], [key] if classes[0].is_ordered() && is_short(key));
    Ok((!is_btree).then_some(classes))
}

/// The operator with this symbol that a class answers between two of its own values.
pub fn operator_of(class: &OperatorClass, symbol: &str) -> Option<(&'static Function, SearchFn)> {
    let between_peers = |operator: &&Function| operator.arguments == [class.input; 2];
    let mut operators = crate::functions::registry().named(symbol).filter(between_peers);
    operators.find_map(|operator| Some((operator, class.search(&operator.signature, Side::Left)?)))
}
