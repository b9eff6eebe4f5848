//! The output plugin `test_decoding`: a line of text for each change.

use quorate_bind::Binder;
use quorate_catalog::Relation;
use quorate_context::Context;
use quorate_txn::stream::Position;
use quorate_values::encoding::text::{self, quote_identifier};
use quorate_values::{Result, Type, Value, bail};

use crate::changes::{Change, identifying};
use crate::decoder::{Options, Plugin, Transaction, flag};

const NUMBERS: [Type; 7] =
    [Type::INT2, Type::INT4, Type::INT8, Type::OID, Type::FLOAT4, Type::FLOAT8, Type::NUMERIC];

#[derive(Default)]
pub(crate) struct TestDecoding {
    hides_xids: bool,
    shows_time: bool,
    is_binary: bool,
    skips_empty: bool,
}

impl TestDecoding {
    pub fn new(options: &Options) -> Result<Self> {
        let mut plugin = Self::default();
        for (name, value) in options {
            let is_on = || flag(name, value.as_deref());
            match name.as_str() {
                "include-xids" => plugin.hides_xids = !is_on()?,
                "include-timestamp" => plugin.shows_time = is_on()?,
                "force-binary" => plugin.is_binary = is_on()?,
                "skip-empty-xacts" => plugin.skips_empty = is_on()?,
                // The stream has no origins, no rewrites and no transactions in progress.
                "only-local" | "include-rewrites" | "stream-changes" => _ = is_on()?,
                _ => {
                    let value = value.as_deref().unwrap_or("(null)");
                    bail!(INVALID_PARAMETER_VALUE, "option \"{name}\" = \"{value}\" is unknown")
                }
            }
        }
        Ok(plugin)
    }

    fn bracket(&self, word: &str, transaction: &Transaction) -> String {
        if self.hides_xids { word.to_owned() } else { format!("{word} {}", transaction.xid) }
    }
}

impl Plugin for TestDecoding {
    fn is_textual(&self) -> bool {
        !self.is_binary
    }

    fn shows_empty(&self) -> bool {
        !self.skips_empty
    }

    fn begin(&self, transaction: &Transaction) -> Vec<u8> {
        self.bracket("BEGIN", transaction).into()
    }

    fn commit(&self, cx: &Context, transaction: &Transaction) -> Result<Vec<u8>> {
        let mut line = self.bracket("COMMIT", transaction);
        if self.shows_time {
            line += &format!(" (at {})", text::to_string(&transaction.time.into(), Type::TIMESTAMPTZ, cx)?);
        }
        Ok(line.into())
    }

    fn change(&mut self, cx: &Context, _: Position, change: Change, out: &mut Vec<Vec<u8>>) -> Result<()> {
        out.push(match change {
            Change::Row { table, old, new } => {
                let key = old.as_ref().and_then(|old| identifying(&table, old, new.as_deref()));
                let key = key.map(|key| row(cx, &table, &key, false)).transpose()?;
                let new = new.map(|new| row(cx, &table, &new, true)).transpose()?;
                let what = match (old, key, new) {
                    (None, _, Some(new)) => format!("INSERT:{new}"),
                    (_, None, Some(new)) => format!("UPDATE:{new}"),
                    (_, Some(key), Some(new)) => format!("UPDATE: old-key:{key} new-tuple:{new}"),
                    (_, Some(key), None) => format!("DELETE:{key}"),
                    (_, None, None) => "DELETE: (no-tuple-data)".to_owned(),
                };
                format!("table {}: {what}", name(cx, &table)).into()
            }
            Change::Truncate { tables, cascade, restart_identity } => {
                let names: Vec<_> = tables.iter().map(|table| name(cx, table)).collect();
                let flags = match (restart_identity, cascade) {
                    (false, false) => "(no-flags)",
                    (true, false) => "restart_seqs",
                    (false, true) => "cascade",
                    (true, true) => "restart_seqs cascade",
                };
                format!("table {}: TRUNCATE: {flags}", names.join(", ")).into()
            }
            Change::Message { is_transactional, prefix, content } => {
                let (flag, size) = (u8::from(is_transactional), content.len());
                [
                    format!("message: transactional: {flag} prefix: {prefix}, sz: {size} content:").into(),
                    content,
                ]
                .concat()
            }
            Change::Definition => return Ok(()),
        });
        Ok(())
    }
}

fn name(cx: &Context, table: &Relation) -> String {
    let schema = cx.catalog().schema(table.schema).map_or("", |schema| &schema.name);
    format!("{}.{}", quote_identifier(schema), quote_identifier(&table.name))
}

fn row(cx: &Context, table: &Relation, values: &[Value], shows_nulls: bool) -> Result<String> {
    let mut line = String::new();
    for column in table.live_columns() {
        let (ty, value) = (Type::new(column.ty.oid), &values[column.position()]);
        let printed = || text::to_string(value, column.ty, cx);
        let literal = match value {
            Value::Null if shows_nulls => "null".to_owned(),
            Value::Null => continue,
            Value::Bool(truth) if ty == Type::BOOL => truth.to_string(),
            _ if NUMBERS.contains(&ty) => printed()?,
            _ if [Type::BIT, Type::VARBIT].contains(&ty) => format!("B'{}'", printed()?),
            _ => format!("'{}'", printed()?.replace('\'', "''")),
        };
        line += &format!(" {}[{}]:{literal}", quote_identifier(&column.name), Binder::new(cx).type_text(ty));
    }
    Ok(line)
}
