//! The errors for broken constraints, with PostgreSQL's wording and fields.

use quorate_bind::Binder;
use quorate_catalog::{Column, ColumnNumber, Index, KeyPart, Oid, Relation};
use quorate_context::layout::MAX_KEY_BYTES;
use quorate_context::{Context, layout};
use quorate_deparse::expression_text;
use quorate_values::encoding::large::Unread;
use quorate_values::encoding::{row, text};
use quorate_values::{Error, Result, Type, Value, error};

use super::batch::Duplicate;

/// How much of each value of a failing row is shown.
const SHOWN_VALUE_BYTES: usize = 64;

/// Names the table in the error's fields.
pub(super) fn about(cx: &Context, table: &Relation, error: Error) -> Error {
    let schema = cx.catalog().schema(table.schema).map_or("", |schema| &schema.name);
    error.with_schema(schema).with_table(&table.name)
}

fn show(cx: &Context, value: &Value, ty: Type) -> String {
    if Unread::is(value) {
        return "...".into();
    }
    if value.is_null() { "null".into() } else { text::to_string(value, ty, cx).unwrap_or_default() }
}

/// Shows a value of a column, or of an expression, if the user could have read it.
fn show_guarded(cx: &Context, table: &Relation, column: Option<&Column>, value: &Value, ty: Type) -> String {
    if quorate_context::access::may_show(cx, table, column) { show(cx, value, ty) } else { "<hidden>".into() }
}

fn failing_row(cx: &Context, table: &Relation, row: &[Value]) -> String {
    let shown = table.live_columns().map(|column| {
        let text = show_guarded(cx, table, Some(column), &row[column.position()], column.ty);
        let end = text.floor_char_boundary(SHOWN_VALUE_BYTES);
        if end < text.len() { format!("{}...", &text[..end]) } else { text }
    });
    format!("Failing row contains ({}).", shown.collect::<Vec<_>>().join(", "))
}

/// The names and the values of a key, each as a list.
fn show_key<'a>(
    cx: &Context,
    table: &Relation,
    parts: impl IntoIterator<Item = &'a KeyPart>,
    values: &[Value],
) -> (String, String) {
    let name = |part: &KeyPart| match part {
        KeyPart::Column(number) => text::quote_identifier(&table.column(*number).name).into_owned(),
        KeyPart::Expression { expression, .. } => {
            expression_text(Binder::new(cx), expression, table).unwrap_or_default()
        }
    };
    let shown = parts.into_iter().zip(values).map(|(part, value)| {
        (
            name(part),
            show_guarded(cx, table, part.column().map(|number| table.column(number)), value, part.ty(table)),
        )
    });
    let (names, values): (Vec<_>, Vec<_>) = shown.unzip();
    (names.join(", "), values.join(", "))
}

pub(super) fn show_columns(
    cx: &Context,
    table: &Relation,
    columns: &[ColumnNumber],
    values: &[Value],
) -> String {
    let parts: Vec<_> = columns.iter().copied().map(KeyPart::Column).collect();
    let (names, values) = show_key(cx, table, &parts, values);
    format!("Key ({names})=({values})")
}

pub(super) fn missing_relation(id: Oid) -> Error {
    error!(UNDEFINED_TABLE, "relation with OID {id} does not exist")
}

pub(super) fn key_too_long(index: &str, bytes: usize) -> Error {
    error!(
        PROGRAM_LIMIT_EXCEEDED,
        "index row size {bytes} exceeds maximum {MAX_KEY_BYTES} for index \"{index}\""
    )
    .with_hint("Consider a function index of an MD5 hash of the value.")
}

pub(super) fn null_value(cx: &Context, table: &Relation, position: usize, row: &[Value]) -> Error {
    let (column, name) = (&table.columns[position].name, &table.name);
    let error = error!(
        NOT_NULL_VIOLATION,
        "null value in column \"{column}\" of relation \"{name}\" violates not-null constraint"
    );
    about(cx, table, error).with_column(column).with_detail(failing_row(cx, table, row))
}

pub(super) fn failed_check(cx: &Context, table: &Relation, constraint: Oid, row: &[Value]) -> Error {
    let check = table.constraint(constraint).map_or("", |constraint| &constraint.name);
    let error = error!(
        CHECK_VIOLATION,
        "new row for relation \"{}\" violates check constraint \"{check}\"", table.name
    );
    about(cx, table, error).with_constraint(check).with_detail(failing_row(cx, table, row))
}

pub(super) fn failed_view_check(cx: &Context, view: &str, table: &Relation, row: &[Value]) -> Error {
    error!(WITH_CHECK_OPTION_VIOLATION, "new row violates check option for view \"{view}\"")
        .with_detail(failing_row(cx, table, row))
}

pub(super) fn outside_partition(cx: &Context, table: &Relation, row: &[Value]) -> Error {
    let error =
        error!(CHECK_VIOLATION, "new row for relation \"{}\" violates partition constraint", table.name);
    about(cx, table, error).with_detail(failing_row(cx, table, row))
}

pub(super) fn no_partition(cx: &Context, table: &Relation, key: &[Value]) -> Error {
    let (names, values) = show_key(cx, table, table.partitioning.iter().flat_map(|it| &it.keys), key);
    about(cx, table, error!(CHECK_VIOLATION, "no partition of relation \"{}\" found for row", table.name))
        .with_detail(format!("Partition key of the failing row contains ({names}) = ({values})."))
}

/// The key of `index` in what it stores: a row if it is the clustering index, or else an entry.
fn show_stored_key(cx: &Context, table: &Relation, index: &Index, stored: &[u8]) -> Result<String> {
    let values = match index.key_columns().filter(|_| index.clusters()) {
        Some(columns) => {
            let row = layout::decode_row(table, stored)?;
            columns.into_iter().map(|number| row[layout::position(number)].clone()).collect()
        }
        None => row::decode(layout::split_entry(stored)?.1)?,
    };
    let (names, values) = show_key(cx, table, index.keys.iter().map(|key| &key.part), &values);
    Ok(format!("Key ({names})=({values})"))
}

/// The index that a duplicate was written to, among those of `tables`, and the key as it is shown.
fn locate<'a>(
    cx: &Context,
    tables: impl IntoIterator<Item = &'a Relation>,
    duplicate: &Duplicate,
) -> Result<(&'a Relation, &'a Index, String)> {
    let mut indexes =
        tables.into_iter().flat_map(|table| table.indexes.iter().map(move |index| (table, index)));
    let (table, index) = indexes
        .find(|(table, index)| {
            layout::index_space(table, index).or(layout::row_space(table)) == Some(duplicate.space)
        })
        .ok_or_else(|| Error::internal("a duplicate key belongs to no index"))?;
    Ok((table, index, show_stored_key(cx, table, index, &duplicate.value)?))
}

pub(super) fn duplicate_key<'a>(
    cx: &Context,
    tables: impl IntoIterator<Item = &'a Relation>,
    duplicate: &Duplicate,
) -> Error {
    locate(cx, tables, duplicate).map_or_else(std::convert::identity, |(table, index, key)| {
        let error =
            error!(UNIQUE_VIOLATION, "duplicate key value violates unique constraint \"{}\"", index.name);
        about(cx, table, error).with_constraint(&index.name).with_detail(format!("{key} already exists."))
    })
}

pub(super) fn duplicate_in_new_index(cx: &Context, table: &Relation, duplicate: &Duplicate) -> Error {
    locate(cx, [table], duplicate).map_or_else(std::convert::identity, |(table, index, key)| {
        let error = error!(UNIQUE_VIOLATION, "could not create unique index \"{}\"", index.name);
        about(cx, table, error).with_constraint(&index.name).with_detail(format!("{key} is duplicated."))
    })
}

/// The name of an exclusion constraint's index, and two of its keys as they are shown.
fn show_exclusion<'a>(
    cx: &Context,
    table: &'a Relation,
    index: Oid,
    keys: [&[Value]; 2],
) -> (&'a str, [String; 2]) {
    let index = table.index(index);
    let shown = keys.map(|values| {
        let (names, values) =
            show_key(cx, table, index.iter().flat_map(|it| &it.keys).map(|key| &key.part), values);
        format!("({names})=({values})")
    });
    (index.map_or("", |index| &index.name), shown)
}

pub(super) fn excluded(
    cx: &Context,
    table: &Relation,
    index: Oid,
    ours: &[Value],
    theirs: &[Value],
) -> Error {
    let (name, [ours, theirs]) = show_exclusion(cx, table, index, [ours, theirs]);
    let error = error!(EXCLUSION_VIOLATION, "conflicting key value violates exclusion constraint \"{name}\"");
    about(cx, table, error)
        .with_constraint(name)
        .with_detail(format!("Key {ours} conflicts with existing key {theirs}."))
}

pub(super) fn excluded_in_new_index(
    cx: &Context,
    table: &Relation,
    index: Oid,
    ours: &[Value],
    theirs: &[Value],
) -> Error {
    let (name, [ours, theirs]) = show_exclusion(cx, table, index, [ours, theirs]);
    let error = error!(EXCLUSION_VIOLATION, "could not create exclusion constraint \"{name}\"");
    about(cx, table, error)
        .with_constraint(name)
        .with_detail(format!("Key {ours} conflicts with key {theirs}."))
}
