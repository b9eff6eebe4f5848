//! The output plugin `pgoutput`, which PostgreSQL's subscribers and most other consumers read.

mod published;

use std::sync::Arc;

use quorate_catalog::{Catalog, Oid, Operation, Relation, ReplicaIdentity};
use quorate_context::Context;
use quorate_pgoutput::{Field, Message, OldRow};
use quorate_txn::stream::Position;
use quorate_values::encoding::text::split_identifiers;
use quorate_values::encoding::{binary, text};
use quorate_values::{Error, Result, Value, bail, error};
use rustc_hash::FxHashMap;

use self::published::Published;
use crate::changes::{Change, identifying};
use crate::decoder::{Options, Plugin, Transaction, flag};

const LAST_PROTOCOL: u32 = 3;

#[derive(Default)]
pub(crate) struct PgOutput {
    publications: Vec<String>,
    is_binary: bool,
    shows_messages: bool,
    /// The catalog that `tables` were made from.
    catalog: Arc<Catalog>,
    /// `None` for a table that is not published.
    tables: FxHashMap<Oid, Option<Arc<Published>>>,
    /// How each table was last described to the reader.
    described: FxHashMap<Oid, Vec<Vec<u8>>>,
}

impl PgOutput {
    pub fn new(options: &Options) -> Result<Self> {
        let (mut plugin, mut protocol, mut streams) = (Self::default(), 0, false);
        for (place, (name, value)) in options.iter().enumerate() {
            let (is_on, text) = (|| flag(name, value.as_deref()), value.as_deref().unwrap_or_default());
            match name.as_str() {
                _ if options[..place].iter().any(|(earlier, _)| earlier == name) => {
                    bail!(SYNTAX_ERROR, "conflicting or redundant options")
                }
                "proto_version" => {
                    protocol =
                        text.parse().map_err(|_| error!(INVALID_PARAMETER_VALUE, "invalid proto_version"))?
                }
                "publication_names" => {
                    let names = split_identifiers(text, ',');
                    plugin.publications =
                        names.ok_or_else(|| error!(INVALID_NAME, "invalid publication_names syntax"))?;
                }
                "binary" => plugin.is_binary = is_on()?,
                "messages" => plugin.shows_messages = is_on()?,
                // It only permits sending a transaction before its commit.
                "streaming" => streams = is_on()?,
                "two_phase" if is_on()? => return Err(crate::slots::two_phase()),
                "two_phase" => {}
                _ => bail!(INVALID_PARAMETER_VALUE, "unrecognized pgoutput option: {name}"),
            }
        }
        if !(1..=LAST_PROTOCOL).contains(&protocol) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "client sent proto_version={protocol} but we only support protocols 1 to {LAST_PROTOCOL}"
            );
        } else if plugin.publications.is_empty() {
            bail!(INVALID_PARAMETER_VALUE, "publication_names parameter missing");
        } else if streams && protocol < 2 {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "requested proto_version={protocol} does not support streaming, need 2 or higher"
            );
        }
        Ok(plugin)
    }

    fn published(&mut self, cx: &Context, table: &Arc<Relation>) -> Result<Option<Arc<Published>>> {
        if !Arc::ptr_eq(&self.catalog, &cx.view().catalog) {
            self.catalog = cx.view().catalog.clone();
            self.tables.clear();
            self.described.retain(|id, _| cx.catalog().relation(*id).is_some());
        }
        if let Some(known) = self.tables.get(&table.id) {
            return Ok(known.clone());
        }
        let published = Published::new(cx, table, &self.publications)?.map(Arc::new);
        self.tables.insert(table.id, published.clone());
        Ok(published)
    }

    fn describe(&mut self, published: &Published, out: &mut Vec<Vec<u8>>) {
        if self.described.get(&published.shown_as.id) != Some(&published.description) {
            self.described.insert(published.shown_as.id, published.description.clone());
            out.extend_from_slice(&published.description);
        }
    }

    fn row(
        &mut self,
        cx: &Context,
        table: &Arc<Relation>,
        (old, new): (Option<&[Value]>, Option<&[Value]>),
        out: &mut Vec<Vec<u8>>,
    ) -> Result<()> {
        let Some(published) = self.published(cx, table)? else { return Ok(()) };
        let operation = match (old, new) {
            (None, _) => Operation::Insert,
            (_, None) => Operation::Delete,
            _ => Operation::Update,
        };
        // An update that takes a row into the filter, or out of it, is an insert or a deletion to the reader.
        let (old, new) = (published.admitted(cx, operation, old)?, published.admitted(cx, operation, new)?);
        let key = old.and_then(|old| identifying(table, old, new));
        let print = |row: &[Value]| self.print(cx, &published, row);
        let (key, printed) = (key.as_deref().map(print).transpose()?, new.map(print).transpose()?);
        let is_whole = table.replica_identity == ReplicaIdentity::Full;
        let key = key.as_deref().map(|key| OldRow { is_whole, fields: self.fields(key) });
        let table = published.shown_as.id;
        let message = encoded(&match (printed.as_deref().map(|new| self.fields(new)), key) {
            (Some(new), _) if old.is_none() => Message::Insert { table, new },
            (Some(new), old) => Message::Update { table, old, new },
            (None, Some(old)) => Message::Delete { table, old },
            (None, None) => return Ok(()),
        });
        self.describe(&published, out);
        out.push(message);
        Ok(())
    }

    fn print(&self, cx: &Context, published: &Published, row: &[Value]) -> Result<Vec<Option<Vec<u8>>>> {
        let print = |&(position, ty): &(usize, _)| {
            let (value, mut bytes): (&Value, _) = (&row[position], Vec::new());
            if value.is_null() {
                return Ok::<_, Error>(None);
            } else if self.is_binary {
                binary::write(value, ty, cx, &mut bytes)?;
            } else {
                text::write(value, ty, cx, &mut bytes)?;
                cx.settings().client_encoding.encode_from(&mut bytes, 0)?;
            }
            Ok(Some(bytes))
        };
        published.columns.iter().map(print).collect()
    }

    fn fields<'a>(&self, printed: &'a [Option<Vec<u8>>]) -> Vec<Field<'a>> {
        let form = if self.is_binary { Field::Binary } else { Field::Text };
        printed.iter().map(|bytes| bytes.as_deref().map_or(Field::Null, form)).collect()
    }
}

impl Plugin for PgOutput {
    fn is_textual(&self) -> bool {
        false
    }

    fn shows_empty(&self) -> bool {
        false
    }

    fn begin(&self, transaction: &Transaction) -> Vec<u8> {
        encoded(&Message::Begin {
            lsn: transaction.position.0,
            time: transaction.time.0,
            xid: transaction.xid,
        })
    }

    fn commit(&self, _: &Context, transaction: &Transaction) -> Result<Vec<u8>> {
        let Transaction { position, end, time, .. } = transaction;
        Ok(encoded(&Message::Commit { lsn: position.0, end: end.0, time: time.0 }))
    }

    fn change(
        &mut self,
        cx: &Context,
        position: Position,
        change: Change,
        out: &mut Vec<Vec<u8>>,
    ) -> Result<()> {
        match change {
            Change::Row { table, old, new } => self.row(cx, &table, (old.as_deref(), new.as_deref()), out)?,
            Change::Truncate { tables: all, cascade, restart_identity } => {
                let mut tables = Vec::new();
                for table in &all {
                    // Emptying one partition does not empty the table that it is shown as.
                    if let Some(published) = self.published(cx, table)?
                        && published.shown_as.id == table.id
                        && published.has(Operation::Truncate)
                    {
                        self.describe(&published, out);
                        tables.push(table.id);
                    }
                }
                if !tables.is_empty() {
                    out.push(encoded(&Message::Truncate { tables, cascade, restart_identity }));
                }
            }
            Change::Message { is_transactional, prefix, content } if self.shows_messages => {
                let prefix = &cx.settings().client_encoding.encode(&prefix)?;
                out.push(encoded(&Message::Logical {
                    is_transactional,
                    lsn: position.0,
                    prefix,
                    content: &content,
                }));
            }
            Change::Message { .. } | Change::Definition => {}
        }
        Ok(())
    }
}

fn encoded(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    bytes
}
