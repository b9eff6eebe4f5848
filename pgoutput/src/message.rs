//! What the plugin `pgoutput` writes.

use crate::{Input, Output};

const CASCADE: u8 = 1;
const RESTART_IDENTITY: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// `lsn` and `time` are the commit's.
    Begin {
        lsn: u64,
        time: i64,
        xid: u32,
    },
    Commit {
        lsn: u64,
        end: u64,
        time: i64,
    },
    /// The transaction was itself replicated from elsewhere.
    Origin {
        lsn: u64,
        name: &'a [u8],
    },
    /// It precedes a table's first change, and its first after any change of shape. `schema` is empty for `pg_catalog`,
    /// and `identity` is as in `pg_class.relreplident`.
    Relation {
        id: u32,
        schema: &'a [u8],
        name: &'a [u8],
        identity: u8,
        columns: Vec<Column<'a>>,
    },
    Type {
        id: u32,
        schema: &'a [u8],
        name: &'a [u8],
    },
    Insert {
        table: u32,
        new: Vec<Field<'a>>,
    },
    Update {
        table: u32,
        old: Option<OldRow<'a>>,
        new: Vec<Field<'a>>,
    },
    Delete {
        table: u32,
        old: OldRow<'a>,
    },
    Truncate {
        tables: Vec<u32>,
        cascade: bool,
        restart_identity: bool,
    },
    /// What `pg_logical_emit_message` was given.
    Logical {
        is_transactional: bool,
        lsn: u64,
        prefix: &'a [u8],
        content: &'a [u8],
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Column<'a> {
    pub is_key: bool,
    pub name: &'a [u8],
    pub ty: u32,
    pub modifier: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field<'a> {
    Null,
    /// A large value that the update left as it was.
    Unchanged,
    Text(&'a [u8]),
    Binary(&'a [u8]),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OldRow<'a> {
    /// Otherwise the columns outside the replica identity are null.
    pub is_whole: bool,
    pub fields: Vec<Field<'a>>,
}

impl<'a> Message<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let out = &mut Output(out);
        match self {
            Message::Begin { lsn, time, xid } => out.bytes(b"B").u64(*lsn).time(*time).u32(*xid),
            Message::Commit { lsn, end, time } => out.bytes(b"C\0").u64(*lsn).u64(*end).time(*time),
            Message::Origin { lsn, name } => out.bytes(b"O").u64(*lsn).name(name),
            Message::Relation { id, schema, name, identity, columns } => {
                out.bytes(b"R").u32(*id).name(schema).name(name).bytes([*identity]);
                columns.iter().fold(out.bytes((columns.len() as u16).to_be_bytes()), |out, column| {
                    out.bytes([u8::from(column.is_key)])
                        .name(column.name)
                        .u32(column.ty)
                        .u32(column.modifier as u32)
                })
            }
            Message::Type { id, schema, name } => out.bytes(b"Y").u32(*id).name(schema).name(name),
            Message::Insert { table, new } => out.bytes(b"I").u32(*table).row(b'N', new),
            Message::Update { table, old, new } => {
                old.iter().fold(out.bytes(b"U").u32(*table), Output::old_row).row(b'N', new)
            }
            Message::Delete { table, old } => out.bytes(b"D").u32(*table).old_row(old),
            Message::Truncate { tables, cascade, restart_identity } => {
                let flags = u8::from(*cascade) * CASCADE + u8::from(*restart_identity) * RESTART_IDENTITY;
                tables
                    .iter()
                    .copied()
                    .fold(out.bytes(b"T").u32(tables.len() as u32).bytes([flags]), Output::u32)
            }
            Message::Logical { is_transactional, lsn, prefix, content } => {
                out.bytes([b'M', u8::from(*is_transactional)]).u64(*lsn).name(prefix).counted(content)
            }
        };
    }

    /// `None` if the message is malformed, or of no known kind.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let input = &mut Input(bytes);
        let message = match input.u8()? {
            b'B' => Message::Begin { lsn: input.u64()?, time: input.time()?, xid: input.u32()? },
            b'C' => {
                let _flags = input.u8()?;
                Message::Commit { lsn: input.u64()?, end: input.u64()?, time: input.time()? }
            }
            b'O' => Message::Origin { lsn: input.u64()?, name: input.name()? },
            b'R' => {
                let (id, schema, name, identity) = (input.u32()?, input.name()?, input.name()?, input.u8()?);
                let columns = input.list(|input| {
                    let (is_key, name) = (input.u8()? & 1 == 1, input.name()?);
                    Some(Column { is_key, name, ty: input.u32()?, modifier: input.u32()? as i32 })
                })?;
                Message::Relation { id, schema, name, identity, columns }
            }
            b'Y' => Message::Type { id: input.u32()?, schema: input.name()?, name: input.name()? },
            b'I' => Message::Insert { table: input.u32()?, new: input.new_row()? },
            b'U' => {
                let table = input.u32()?;
                let old = if input.0.starts_with(b"N") { None } else { Some(input.old_row()?) };
                Message::Update { table, old, new: input.new_row()? }
            }
            b'D' => Message::Delete { table: input.u32()?, old: input.old_row()? },
            b'T' => {
                let (count, flags) = (input.u32()?, input.u8()?);
                let tables = (0..count).map(|_| input.u32()).collect::<Option<_>>()?;
                Message::Truncate {
                    tables,
                    cascade: flags & CASCADE != 0,
                    restart_identity: flags & RESTART_IDENTITY != 0,
                }
            }
            b'M' => {
                let (is_transactional, lsn) = (input.u8()? & 1 == 1, input.u64()?);
                Message::Logical { is_transactional, lsn, prefix: input.name()?, content: input.counted()? }
            }
            _ => return None,
        };
        input.0.is_empty().then_some(message)
    }
}

impl Output<'_> {
    fn row(&mut self, kind: u8, fields: &[Field]) -> &mut Self {
        self.bytes([kind]).bytes((fields.len() as u16).to_be_bytes());
        fields.iter().fold(self, |out, field| match field {
            Field::Null => out.bytes(b"n"),
            Field::Unchanged => out.bytes(b"u"),
            Field::Text(text) => out.bytes(b"t").counted(text),
            Field::Binary(bytes) => out.bytes(b"b").counted(bytes),
        })
    }

    fn old_row(&mut self, old: &OldRow) -> &mut Self {
        self.row(if old.is_whole { b'O' } else { b'K' }, &old.fields)
    }
}

impl<'a> Input<'a> {
    fn fields(&mut self) -> Option<Vec<Field<'a>>> {
        self.list(|input| match input.u8()? {
            b'n' => Some(Field::Null),
            b'u' => Some(Field::Unchanged),
            b't' => input.counted().map(Field::Text),
            b'b' => input.counted().map(Field::Binary),
            _ => None,
        })
    }

    fn new_row(&mut self) -> Option<Vec<Field<'a>>> {
        self.u8().filter(|kind| *kind == b'N').and_then(|_| self.fields())
    }

    fn old_row(&mut self) -> Option<OldRow<'a>> {
        let kind = self.u8().filter(|kind| b"OK".contains(kind))?;
        Some(OldRow { is_whole: kind == b'O', fields: self.fields()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_read_back_whole_or_not_at_all() {
        let fields = vec![Field::Null, Field::Unchanged, Field::Text(b"a"), Field::Binary(b"")];
        let old = |is_whole| OldRow { is_whole, fields: fields.clone() };
        let columns = vec![Column { is_key: true, name: b"id", ty: 23, modifier: -1 }];
        let messages = [
            Message::Begin { lsn: 1, time: -2, xid: 3 },
            Message::Commit { lsn: 1, end: 2, time: 3 },
            Message::Origin { lsn: 1, name: b"o" },
            Message::Relation { id: 1, schema: b"", name: b"t", identity: b'd', columns },
            Message::Type { id: 1, schema: b"s", name: b"t" },
            Message::Insert { table: 1, new: fields.clone() },
            Message::Update { table: 1, old: None, new: fields.clone() },
            Message::Update { table: 1, old: Some(old(false)), new: fields.clone() },
            Message::Delete { table: 1, old: old(true) },
            Message::Truncate { tables: vec![1, 2], cascade: false, restart_identity: true },
            Message::Logical { is_transactional: true, lsn: 1, prefix: b"p", content: b"\0c" },
        ];
        for message in messages {
            let mut bytes = Vec::new();
            message.encode(&mut bytes);
            assert!(
                (0..bytes.len()).all(|length| Message::decode(&bytes[..length]).is_none()),
                "{message:?}"
            );
            assert_eq!(Message::decode(&bytes), Some(message));
        }
    }
}
