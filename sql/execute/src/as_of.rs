//! Reads `table AS OF SYSTEM TIME time`.
//!
//! The table is read whole by a query of its own, under the catalog of that time and the user's privileges of
//! today. The binder adds a last argument, a record whose fields name the columns that are wanted.

use quorate_bind::{Binder, TABLE_AS_OF, check_privileges};
use quorate_catalog::Relation;
use quorate_context::Context;
use quorate_context::functions::Functions;
use quorate_context::settings::parse_moment;
use quorate_syntax::{self as parse, Parser, Statement};
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Error, Field, Record, Result, Type, Value, bail, error};

use super::expand::Results;
use super::{Cursor, RowStore, Run};

pub fn declare(functions: &mut Functions) {
    for time in ["text", "timestamptz"] {
        let declaration = format!("{TABLE_AS_OF}(text, bool, {time}) -> setof record");
        functions.host(&declaration, |_, _| Err(called_directly())).stable().accepts_null();
    }
}

fn called_directly() -> Error {
    Error::unsupported(format_args!("calling {TABLE_AS_OF} other than through AS OF SYSTEM TIME"))
}

pub(super) fn results(arguments: &[Value], run: &Run) -> Result<Results> {
    let [name, Value::Bool(only), time, Value::Record(template)] = arguments else {
        return Err(called_directly());
    };
    let (cx, shape) = (run.context(), template.shape.clone());
    let then = cx.as_of(match (time, time.as_str()) {
        (Value::Timestamp(time), _) => *time,
        (_, Some(written)) => parse_moment(written, cx)?,
        _ => bail!(NULL_VALUE_NOT_ALLOWED, "the time of AS OF SYSTEM TIME must not be null"),
    })?;
    let name = name.as_str().ok_or_else(called_directly)?;
    let table = Binder::new(&then).relation(&parse::parse_with(name, Parser::name)?)?;
    let outputs = shape.fields.iter().map(|field| output(&then, table, field)).collect::<Result<Vec<_>>>()?;
    let text = format!("SELECT {} FROM {}{name}", outputs.join(", "), if *only { "ONLY " } else { "" });
    let Some(Statement::Dml(query)) = parse::parse(&text)?.pop().map(|parsed| parsed.statement) else {
        return Err(called_directly());
    };
    let bound = Binder::new(&then).statement(&query, None)?;
    let plan = super::plan(&bound.statement, &then)?;
    check_privileges(&then, &bound)?;
    plan.declare(&then);
    let (mut cursor, mut rows) = (Cursor::start(&plan, &then)?, RowStore::new(1, run.budget()));
    while let Some(row) = cursor.next()? {
        rows.push(std::iter::once(Record { shape: shape.clone(), values: row.to_vec() }.into()))?;
    }
    Ok(Box::new((0..rows.len()).map(move |position| rows.read(position, |row| row[0].clone()))))
}

/// What to select for a column, which the table may have lacked or had with another type.
fn output(then: &Context, table: &Relation, wanted: &Field) -> Result<String> {
    let name = quote_identifier(&wanted.name);
    match table.column_named(&wanted.name) {
        None => Ok("NULL".into()),
        Some(column) if column.ty.is(wanted.ty) => Ok(name.into()),
        Some(_) if wanted.ty.is(Type::TEXT) => Ok(format!("{name}::pg_catalog.text")),
        Some(column) => Err(error!(
            DATATYPE_MISMATCH,
            "column \"{}\" of \"{}\" had type {} at that time",
            column.name,
            table.name,
            column.ty.name(then)
        )
        .with_hint("Write the time as a string literal to get the columns as they were.")),
    }
}
