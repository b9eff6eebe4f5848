//! The variables of a trigger's function, and the row that it returns.

use std::sync::Arc;

use quorate_catalog::Relation;
use quorate_context::Context;
use quorate_execute::language::{EventTriggerData, TriggerData};
use quorate_values::{Array, Field, Record, Result, RowType, Type, Value, tid};

use crate::convert::require_shape;
use crate::program::{Program, VariableId};
use crate::run::not_composite;
use crate::slot::Slot;

pub const TRIGGER_VARIABLES: [(&str, Type); 16] = [
    ("new", Type::RECORD),
    ("old", Type::RECORD),
    ("tg_name", Type::NAME),
    ("tg_when", Type::TEXT),
    ("tg_level", Type::TEXT),
    ("tg_op", Type::TEXT),
    ("tg_relid", Type::OID),
    ("tg_relname", Type::NAME),
    ("tg_table_name", Type::NAME),
    ("tg_table_schema", Type::NAME),
    ("tg_nargs", Type::INT4),
    ("tg_argv", Type::TEXT_ARRAY),
    ("new.ctid", Type::TID),
    ("old.ctid", Type::TID),
    ("new.tableoid", Type::OID),
    ("old.tableoid", Type::OID),
];

/// The `ctid` of a row that is not stored: `(4294967295,0)`.
const NO_TID: i64 = 0xFFFF_FFFF_0000;

/// The variable that holds a system column of `NEW` or `OLD`, if `row` is one of those.
pub fn system_column(program: &Program, row: VariableId, column: &str) -> Option<VariableId> {
    let place =
        row.checked_sub(program.specials).filter(|place| program.result == Type::TRIGGER && *place < 2)?;
    let wanted = Some((TRIGGER_VARIABLES[place].0, column));
    Some(program.specials + TRIGGER_VARIABLES.iter().position(|(name, _)| name.split_once('.') == wanted)?)
}

pub const EVENT_TRIGGER_VARIABLES: [(&str, Type); 2] = [("tg_event", Type::TEXT), ("tg_tag", Type::TEXT)];

pub fn shape_of(table: &Relation) -> Arc<RowType> {
    Arc::new(RowType {
        fields: table.live_columns().map(|column| Field::new(&column.name, column.ty)).collect(),
    })
}

/// Fills the slots of the [`TRIGGER_VARIABLES`].
pub fn set_variables(cx: &Context, data: &TriggerData, shape: &Arc<RowType>, slots: &mut [Slot]) {
    let table = data.table;
    let row = |stored: &[Value]| {
        let values =
            table.live_columns().map(|column| stored.get(column.position()).cloned().unwrap_or_default());
        Record { shape: shape.clone(), values: values.collect() }
    };
    let arguments = || Array::vector(data.arguments.iter().map(Value::text).collect());
    let ([old_key, new_key], is_new, is_old) = (data.keys, data.new.is_some(), data.old.is_some());
    let ctid = |key: Option<&[u8]>| key.map_or(Value::Int(NO_TID), tid::of_key);
    let holder = |key: Option<&[u8]>| Value::from(key.map_or(0, |_| table.id));
    let values: [Value; TRIGGER_VARIABLES.len()] = [
        data.new.map(row).into(),
        data.old.map(row).into(),
        data.name.into(),
        data.when.into(),
        if data.is_for_row { "ROW" } else { "STATEMENT" }.into(),
        data.operation.into(),
        table.id.into(),
        table.name.as_str().into(),
        table.name.as_str().into(),
        cx.catalog().schema(table.schema).map(|schema| schema.name.as_str()).into(),
        (data.arguments.len() as i64).into(),
        (!data.arguments.is_empty()).then(arguments).into(),
        is_new.then(|| ctid(new_key)).into(),
        is_old.then(|| ctid(old_key)).into(),
        is_new.then(|| holder(new_key)).into(),
        is_old.then(|| holder(old_key)).into(),
    ];
    slots.iter_mut().zip(values).for_each(|(slot, value)| slot.value = value);
    slots[..2].iter_mut().for_each(|row| row.ty = Type::new(table.row_type));
}

pub fn set_event_variables(data: &EventTriggerData, slots: &mut [Slot]) {
    (slots[0].value, slots[1].value) = (data.event.into(), data.tag.into());
}

/// What a function has returned, by the positions of the table's columns.
pub fn stored_row(
    cx: &Context,
    data: &TriggerData,
    shape: &Arc<RowType>,
    result: Value,
) -> Result<Option<Vec<Value>>> {
    let record = match &result {
        Value::Record(record) if data.is_for_row => record,
        Value::Record(_) | Value::Null => return Ok(None),
        _ => return Err(not_composite()),
    };
    if !Arc::ptr_eq(&record.shape, shape) {
        let message = "returned row structure does not match the structure of the triggering table";
        require_shape(cx, &record.shape, shape, message)?;
    }
    let mut row = vec![Value::Null; data.table.columns.len()];
    data.table
        .live_columns()
        .zip(&record.values)
        .for_each(|(column, value)| row[column.position()] = value.clone());
    Ok(Some(row))
}
