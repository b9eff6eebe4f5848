//! A record carries the types of its fields, so stored records must follow a type that gets a new id.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_catalog::tree::{ExprKind, NodeMut};
use quorate_catalog::{Catalog, Object, Oid, Relation};
use quorate_values::{Record, Result, RowType, Type, Value};

/// The users' types that the records in a table's rows and indexes may name.
pub fn field_types(catalog: &Catalog, table: &Relation) -> BTreeSet<Oid> {
    let keys = table.indexes.iter().flat_map(|index| &index.keys).map(|key| key.part.ty(table));
    let mut pending: Vec<Type> = table.live_columns().map(|column| column.ty).chain(keys).collect();
    let mut named = BTreeSet::new();
    while let Some(ty) = pending.pop() {
        let ty = ty.base(catalog);
        pending.extend(ty.element(catalog).filter(|element| element.builtin().is_none()));
        for field in ty.row_type(catalog).iter().flat_map(|row| &row.fields) {
            if field.ty.builtin().is_none() && named.insert(field.ty.oid) {
                pending.push(field.ty);
            }
        }
    }
    named
}

pub fn renumber_records(value: &Value, new_id: &dyn Fn(Oid) -> Oid) -> Result<Value> {
    Ok(match value {
        Value::Array(array) => array.map(|element| renumber_records(element, new_id))?.into(),
        Value::Record(record) => {
            let mut shape = RowType::clone(&record.shape);
            shape.fields.iter_mut().for_each(|field| field.ty.oid = new_id(field.ty.oid));
            let values = record.values.iter().map(|value| renumber_records(value, new_id));
            Record { shape: Arc::new(shape), values: values.collect::<Result<_>>()? }.into()
        }
        _ => value.clone(),
    })
}

/// Renumbers the records that are part of a definition.
pub(super) fn renumber_constants(object: &mut Object, new_id: &dyn Fn(Oid) -> Oid) -> Result<()> {
    let mut outcome = Ok(());
    let mut renumber = |value: &mut Value| match renumber_records(value, new_id) {
        Ok(renumbered) => *value = renumbered,
        Err(error) => outcome = Err(error),
    };
    object.for_each_tree(&mut |root: NodeMut| {
        root.walk_exprs(&mut |expr| {
            if let ExprKind::Constant(value) = &mut expr.kind {
                renumber(value);
            }
        })
    });
    if let Object::Relation(relation) = object {
        Arc::make_mut(relation).columns.iter_mut().for_each(|column| renumber(&mut column.missing));
    }
    outcome
}
