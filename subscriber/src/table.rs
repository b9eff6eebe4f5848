//! Turns a change to one of the publisher's tables into a statement on the local table of the same name.

use quorate_catalog::{Catalog, Oid, Relation, RelationKind};
use quorate_pgoutput::{Column, Field};
use quorate_session::Format;
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Result, Type, bail, error};

/// How much of each value an error quotes.
const SHOWN_VALUE_BYTES: usize = 64;
/// Types whose equal values are the same, so that `=`, which is faster and can use an index, finds a whole row.
#[rustfmt::skip]
const PLAIN_TYPES: [Type; 11] = [
    Type::BOOL, Type::INT2, Type::INT4, Type::INT8, Type::TEXT, Type::VARCHAR, Type::BYTEA, Type::UUID,
    Type::DATE, Type::TIMESTAMP, Type::TIMESTAMPTZ,
];

pub fn qualified_name(catalog: &Catalog, table: &Relation) -> String {
    let schema = catalog.schema(table.schema).map_or("", |schema| &schema.name);
    format!("{}.{}", quote_identifier(schema), quote_identifier(&table.name))
}

/// A table as the publisher describes it.
pub struct Published {
    schema: String,
    name: String,
    /// Its replica identity is the whole row, which need not be unique.
    is_full: bool,
    /// Each column's name, and whether it is part of the replica identity.
    columns: Vec<(String, bool)>,
}

/// The local table that takes a published one's changes.
pub struct Table {
    pub id: Oid,
    /// With its schema, and quoted.
    pub name: String,
    /// `ONLY`, unless the rows are in partitions.
    pub only: &'static str,
    /// In the publisher's order.
    columns: Vec<LocalColumn>,
    has_unique_key: bool,
}

struct LocalColumn {
    quoted: String,
    ty: Oid,
    is_key: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    Insert,
    Update,
    Delete,
}

/// What decides the text of a change's statement. Its parameters are the columns written, then those compared.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Shape {
    action: Action,
    written: Vec<usize>,
    compared: Vec<usize>,
    /// The key's columns that are null.
    null: Vec<usize>,
}

pub type Parameter<'a> = (Option<&'a [u8]>, Format);

impl Published {
    pub fn new(schema: &[u8], name: &[u8], identity: u8, columns: &[Column]) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let columns = columns.iter().map(|column| (text(column.name), column.is_key)).collect();
        Self { schema: text(schema), name: text(name), is_full: identity == b'f', columns }
    }

    /// `None` if the local table is not among the `subscribed`, which are in order.
    pub fn find(&self, catalog: &Catalog, database: Oid, subscribed: &[Oid]) -> Result<Option<Table>> {
        let Self { schema, name, .. } = self;
        let found = catalog.schema_named(database, schema).and_then(|it| catalog.relation_named(it.id, name));
        let Some(table) = found else {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "logical replication target relation \"{schema}.{name}\" does not exist"
            );
        };
        if subscribed.binary_search(&table.id).is_err() {
            return Ok(None);
        }
        // A whole row is best found by the local key, if that is sent.
        let is_sent = |number: &_| self.columns.iter().any(|(name, _)| *name == table.column(*number).name);
        let local_key = table.identity_index().or(table.primary_key()).and_then(|index| index.key_columns());
        let local_key = local_key.filter(|key| self.is_full && key.iter().all(is_sent));
        let column = |(column, is_key): &(String, bool)| {
            let local = table.column_named(column).filter(|local| local.generated().is_none()).ok_or_else(|| {
                error!(
                    OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "logical replication target relation \"{schema}.{name}\" is missing replicated column: \"{column}\""
                )
            })?;
            let is_key = local_key.as_ref().map_or(*is_key, |key| key.contains(&local.number));
            Ok(LocalColumn { quoted: quote_identifier(column).into_owned(), ty: local.ty.oid, is_key })
        };
        Ok(Some(Table {
            id: table.id,
            name: qualified_name(catalog, table),
            only: if table.kind == RelationKind::PartitionedTable { "" } else { "ONLY" },
            columns: self.columns.iter().map(column).collect::<Result<_>>()?,
            has_unique_key: !self.is_full || local_key.is_some(),
        }))
    }
}

impl Table {
    /// `old` is absent if an update has left the replica identity as it was.
    pub fn plan<'a>(
        &self,
        action: Action,
        old: Option<&[Field<'a>]>,
        new: Option<&[Field<'a>]>,
    ) -> Result<(Shape, Vec<Parameter<'a>>)> {
        if old.iter().chain(&new).any(|row| row.len() != self.columns.len()) {
            bail!(
                PROTOCOL_VIOLATION,
                "the publisher sent a row of {} with the wrong number of columns",
                self.name
            );
        }
        let (key, new) = (old.or(new).unwrap_or_default(), new.unwrap_or_default());
        let is_key = |place: &usize| action != Action::Insert && self.columns[*place].is_key;
        let sent = |row: &[Field]| {
            (0..row.len()).filter(|place| row[*place] != Field::Unchanged).collect::<Vec<_>>()
        };
        let (null, compared): (Vec<_>, Vec<_>) =
            sent(key).into_iter().filter(is_key).partition(|place| key[*place] == Field::Null);
        let mut written = sent(new);
        // To assign a key is slower, even if it stays the same.
        let is_needed = |place: &usize| !is_key(place) || key[*place] != new[*place];
        if written.iter().any(is_needed) {
            written.retain(is_needed);
        }
        let key_width = (0..key.len()).filter(is_key).count();
        if action != Action::Insert
            && self.has_unique_key
            && (key_width == 0 || null.len() + compared.len() < key_width)
        {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "the publisher sent no replica identity for a row of {}",
                self.name
            );
        }
        let fields = written.iter().map(|place| new[*place]).chain(compared.iter().map(|place| key[*place]));
        let parameters = fields.map(|field| match field {
            Field::Text(text) => (Some(text), Format::Text),
            Field::Binary(bytes) => (Some(bytes), Format::Binary),
            Field::Null | Field::Unchanged => (None, Format::Text),
        });
        let parameters = parameters.collect();
        Ok((Shape { action, written, compared, null }, parameters))
    }

    /// The statement's text, and the types of its parameters.
    pub fn statement(&self, Shape { action, written, compared, null }: &Shape) -> (String, Vec<Oid>) {
        let Self { name, only, .. } = self;
        let column = |place: &usize| self.columns[*place].quoted.as_str();
        let is_plain = |place: &usize| PLAIN_TYPES.iter().any(|ty| ty.oid == self.columns[*place].ty);
        let comparisons = compared.iter().zip(written.len() + 1..).map(|(place, number)| {
            match self.has_unique_key || is_plain(place) {
                true => format!("{} = ${number}", column(place)),
                // Every type has a text form, though not an equality, and it tells 1.0 from 1.00.
                false => format!("{}::text = ${number}::text", column(place)),
            }
        });
        // For a composite, IS NULL would look at the fields.
        let nulls = null
            .iter()
            .map(|place| format!("{}{} IS NULL", column(place), if is_plain(place) { "" } else { "::text" }));
        let mut condition =
            comparisons.chain(nulls).reduce(|a, b| a + " AND " + &b).unwrap_or_else(|| "true".to_owned());
        if !self.has_unique_key {
            condition = format!(
                "(tableoid, ctid) = (SELECT tableoid, ctid FROM {only} {name} WHERE {condition} LIMIT 1)"
            );
        }
        let names = written.iter().map(column).collect::<Vec<_>>().join(", ");
        let values = (1..=written.len()).map(|number| format!("${number}")).collect::<Vec<_>>().join(", ");
        let text = match action {
            Action::Insert if written.is_empty() => format!("INSERT INTO {name} DEFAULT VALUES"),
            Action::Insert => {
                format!("INSERT INTO {name} ({names}) OVERRIDING SYSTEM VALUE VALUES ({values})")
            }
            Action::Update if written.is_empty() => format!("SELECT FROM {only} {name} WHERE {condition}"),
            Action::Update => {
                let pairs =
                    written.iter().zip(1..).map(|(place, number)| format!("{} = ${number}", column(place)));
                format!("UPDATE {only} {name} SET {} WHERE {condition}", pairs.collect::<Vec<_>>().join(", "))
            }
            Action::Delete => format!("DELETE FROM {only} {name} WHERE {condition}"),
        };
        (text, written.iter().chain(compared).map(|place| self.columns[*place].ty).collect())
    }

    /// Names a row by its key, or by all its columns if it has none.
    pub fn describe(&self, row: &[Field]) -> String {
        let has_key = self.columns.iter().any(|column| column.is_key);
        let shown = self.columns.iter().zip(row).filter(|(column, _)| column.is_key || !has_key);
        let (names, values): (Vec<_>, Vec<_>) = shown
            .map(|(column, field)| {
                let value = match field {
                    Field::Null => "null".into(),
                    Field::Text(text) => String::from_utf8_lossy(&text[..text.len().min(SHOWN_VALUE_BYTES)]),
                    Field::Unchanged | Field::Binary(_) => "?".into(),
                };
                (column.quoted.as_str(), value)
            })
            .unzip();
        format!("row ({})=({}) of {}", names.join(", "), values.join(", "), self.name)
    }
}
