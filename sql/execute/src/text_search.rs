//! The functions of text search that run a query, or that are triggers.

use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::tree::{Callee, Statement};
use quorate_catalog::{Column, ColumnNumber, Operation, Relation, Timing, Trigger};
use quorate_context::Context;
use quorate_context::functions::Functions;
use quorate_syntax as syntax;
use quorate_values::text_search::{
    Census, Configuration, TSQUERY, TSVECTOR, document_of, normalized, rewrite,
};
use quorate_values::{Array, Call, Oid, Record, Result, RowType, Type, Value, bail, error};

use crate::language::TriggerData;
use crate::runner::{Bind, NestedSource, runner};

pub fn declare(functions: &mut Functions) {
    for arguments in ["query text", "query text, weights text"] {
        functions
            .host(&format!("ts_stat({arguments}) -> setof (word text, ndoc int4, nentry int4)"), statistics);
    }
    functions.host("ts_rewrite(tsquery, text) -> tsquery", |cx, call| {
        let mut query = call.args[0].clone();
        for_each_row(
            cx,
            call.text(1)?,
            &[TSQUERY, TSQUERY],
            "ts_rewrite query must return two tsquery columns",
            |row| {
                if !row.iter().any(Value::is_null) {
                    query = rewrite(&query, &row[0], &row[1], cx)?;
                }
                Ok(())
            },
        )?;
        normalized(&query)
    });
}

/// Runs a query as the caller. Unless it has columns of these types, it fails with the `complaint`.
fn for_each_row(
    cx: &Context,
    text: &str,
    types: &'static [Type],
    complaint: &'static str,
    mut visit: impl FnMut(&[Value]) -> Result<()>,
) -> Result<()> {
    let unfit = move || error!(INVALID_PARAMETER_VALUE, "{complaint}");
    let mut parsed = syntax::parse(text).map_err(|error| error.within_query(text))?;
    let (Some(syntax::Statement::Dml(query)), true) =
        (parsed.pop().map(|it| it.statement), parsed.is_empty())
    else {
        return Err(unfit());
    };
    let text = text.to_owned();
    let bind: Bind = Box::new(move |cx| {
        let bound =
            Binder::new(cx).statement(&query, Some(&[])).map_err(|error| error.within_query(&text))?;
        let Statement::Query(query) = &bound.statement else { return Err(unfit()) };
        let fits = query.columns.iter().map(|column| column.ty.base(cx.catalog())).eq(types.iter().copied());
        if fits { Ok(bound) } else { Err(unfit()) }
    });
    let statement = NestedSource::Bound(bind).into();
    runner(cx)?.run(cx, &statement, Vec::new(), &mut |row| visit(row).map(|()| true)).map(drop)
}

fn statistics(cx: &Context, call: &Call) -> Result<Value> {
    let mut census = Census::new(call.optional_text(1).unwrap_or_default());
    for_each_row(cx, call.text(0)?, &[TSVECTOR], "ts_stat query must return one tsvector column", |row| {
        census.add(&row[0]);
        cx.check_interrupts()
    })?;
    let shape = Arc::new(RowType::anonymous([Type::TEXT, Type::INT4, Type::INT4]));
    let rows = census.counts.into_iter().rev().map(|(word, (documents, places))| {
        Value::from(Record {
            shape: shape.clone(),
            values: vec![word.into(), documents.into(), places.into()],
        })
    });
    Ok(rows.collect::<Array>().into())
}

/// Whether it is one of the triggers below, and an update of these columns sets none of its texts.
pub(crate) fn keeps_document(trigger: &Trigger, table: &Relation, updated: &[ColumnNumber]) -> bool {
    let is_kept = |name: &String| table.column_named(name).is_some_and(|it| !updated.contains(&it.number));
    matches!(&trigger.function, Callee::Builtin(name) if name.starts_with("tsvector_update_trigger"))
        && trigger.arguments.iter().skip(2).all(is_kept)
}

/// `tsvector_update_trigger`, or `tsvector_update_trigger_column` if its second argument names a column.
pub(crate) fn update_document<const BY_COLUMN: bool>(
    cx: &Context,
    data: &TriggerData,
) -> Result<Option<Vec<Value>>> {
    let misuse = |how| error!(TRIGGER_PROTOCOL_VIOLATED, "tsvector_update_trigger: {how}");
    let is_fit = data.when == Timing::Before.keywords() && data.operation != Operation::Delete.keyword();
    let row =
        data.new.filter(|_| is_fit).ok_or_else(|| misuse("must be fired before each row is written"))?;
    let [target, configuration, sources @ ..] = data.arguments else {
        return Err(misuse("too few arguments"));
    };
    if sources.is_empty() {
        return Err(misuse("too few arguments"));
    }
    let column = |name: &str, fitting: &[Type], noun: &str| -> Result<&Column> {
        let Some(column) = data.table.column_named(name) else {
            bail!(UNDEFINED_COLUMN, "column \"{name}\" does not exist")
        };
        if !fitting.iter().any(|ty| column.ty.base(cx.catalog()).is(*ty)) {
            bail!(DATATYPE_MISMATCH, "column \"{name}\" is not of {noun} type");
        }
        Ok(column)
    };
    let target = column(target, &[TSVECTOR], "tsvector")?;
    let id = if BY_COLUMN {
        let id = row[column(configuration, &[Type::REGCONFIG], "regconfig")?.position()].as_int();
        id.ok_or_else(|| {
            error!(NULL_VALUE_NOT_ALLOWED, "configuration column \"{configuration}\" must not be null")
        })? as Oid
    } else if configuration.contains('.') {
        Binder::new(cx).object_oid(Type::REGCONFIG, configuration)?
    } else {
        bail!(
            INVALID_PARAMETER_VALUE,
            "text search configuration name \"{configuration}\" must be schema-qualified"
        )
    };
    let mut texts = Vec::new();
    for source in sources {
        texts.extend(row[column(source, &[Type::TEXT, Type::VARCHAR], "a character")?.position()].as_str());
    }
    let mut updated = row.to_vec();
    updated[target.position()] = document_of(&Configuration::with_oid(id, cx)?, &texts, cx)?;
    Ok(Some(updated))
}
