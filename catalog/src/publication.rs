//! Publications, which choose what a subscriber is sent, and replica identities, by which it finds its rows.

use std::sync::Arc;

use quorate_values::{Error, Result, error};
use serde::{Deserialize, Serialize};

use crate::tree::Expr;
use crate::{Catalog, ColumnNumber, Index, Oid, Operation, Persistence, Relation, ReplicaIdentity, Schema};

/// It is kept with its database. It needs version 2.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Publication {
    pub id: Oid,
    pub name: String,
    pub owner: Oid,
    pub all_tables: bool,
    pub operations: Vec<Operation>,
    /// Whether a partition's changes are shown as those of its topmost published ancestor.
    pub via_root: bool,
    /// In order of their tables' ids.
    pub tables: Vec<PublishedTable>,
    pub schemas: Vec<PublishedSchema>,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PublishedTable {
    pub id: Oid,
    pub table: Oid,
    /// In ascending order. `None` stands for all, including any that are added.
    pub columns: Option<Vec<ColumnNumber>>,
    pub filter: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PublishedSchema {
    pub id: Oid,
    pub schema: Oid,
}

/// How a publication shows a table's changes.
#[derive(Clone, Copy)]
pub struct Coverage<'a> {
    /// The table itself, or a partitioned table above it.
    pub shown_as: &'a Arc<Relation>,
    /// How many levels above it that is.
    pub height: usize,
    /// What limits the columns and rows of `shown_as`.
    pub listing: Option<&'a PublishedTable>,
}

impl Publication {
    /// Its own id, and those of its entries.
    pub fn ids(&self) -> impl Iterator<Item = Oid> {
        let entries = self.tables.iter().map(|it| it.id).chain(self.schemas.iter().map(|it| it.id));
        std::iter::once(self.id).chain(entries)
    }

    /// Replaces its ids, and those of what it names.
    pub(crate) fn renumber(&mut self, new_id: &dyn Fn(Oid) -> Oid) {
        let tables = self.tables.iter_mut().flat_map(|it| [&mut it.id, &mut it.table]);
        let schemas = self.schemas.iter_mut().flat_map(|it| [&mut it.id, &mut it.schema]);
        tables.chain(schemas).chain([&mut self.id]).for_each(|id| *id = new_id(*id));
        self.tables.sort_by_key(|listed| listed.table);
    }

    pub fn listing(&self, table: Oid) -> Option<&PublishedTable> {
        self.tables.binary_search_by_key(&table, |listed| listed.table).ok().map(|place| &self.tables[place])
    }

    /// `None` if it does not publish the table, which must be one of its database's.
    pub fn coverage<'a>(&'a self, catalog: &'a Catalog, table: &'a Arc<Relation>) -> Option<Coverage<'a>> {
        let is_whole =
            |it: &Relation| self.all_tables || self.schemas.iter().any(|listed| listed.schema == it.schema);
        let first = Some(table).filter(|table| catalog.is_publishable(table));
        let lineage = std::iter::successors(first, |member| catalog.relation(member.partition_of()?));
        let topmost =
            lineage.enumerate().filter(|(_, it)| is_whole(it) || self.listing(it.id).is_some()).last()?;
        let (height, shown_as) = if self.via_root { topmost } else { (0, table) };
        let listing = self.listing(shown_as.id).filter(|_| !is_whole(shown_as));
        (self.via_root || table.partitioning.is_none()).then_some(Coverage { shown_as, height, listing })
    }
}

impl Relation {
    /// The index whose key identifies its rows to a subscriber.
    pub fn identity_index(&self) -> Option<&Index> {
        match self.replica_identity {
            ReplicaIdentity::Default => self.clustering_index(),
            ReplicaIdentity::Index(id) => self.index(id),
            ReplicaIdentity::Nothing | ReplicaIdentity::Full => None,
        }
    }

    /// The columns of its replica identity, if it has one.
    pub fn identity_columns(&self) -> Option<Vec<ColumnNumber>> {
        match self.replica_identity {
            ReplicaIdentity::Full => Some(self.live_columns().map(|column| column.number).collect()),
            _ => self.identity_index()?.key_columns(),
        }
    }
}

impl ReplicaIdentity {
    /// As in `pg_class.relreplident`.
    pub fn letter(self) -> char {
        match self {
            Self::Default => 'd',
            Self::Nothing => 'n',
            Self::Full => 'f',
            Self::Index(_) => 'i',
        }
    }
}

impl Catalog {
    /// Whether the change stream has the relation's changes. As in PostgreSQL, it lacks those of large objects.
    pub fn is_publishable(&self, table: &Relation) -> bool {
        table.is_table()
            && table.persistence == Persistence::Permanent
            && self.schema(table.schema).is_some_and(|schema| schema.name != Schema::LARGE_OBJECTS)
    }

    /// A database's publications, in order of name.
    pub fn publications(&self, database: Oid) -> &[Publication] {
        self.database(database).map_or(&[], |database| &database.publications)
    }

    /// The publication that has this id, or an entry with this id.
    pub fn publication_of(&self, id: Oid) -> Option<&Publication> {
        self.publications(self.container(id)?.id()).iter().find(|it| it.ids().any(|own| own == id))
    }

    /// Fails if the table's updates, or its deletions, are published in a way that no subscriber could apply.
    pub fn check_replica_identity(&self, table: &Arc<Relation>, operation: Operation) -> Result<()> {
        let all = self.schema(table.schema).map_or(&[][..], |schema| self.publications(schema.database));
        let publishing = all.iter().filter(|publication| publication.operations.contains(&operation));
        let (verb, noun, gerund) = match operation {
            Operation::Update => ("update", "updates", "updating"),
            _ => ("delete from", "deletes", "deleting from"),
        };
        let name = &table.name;
        let refuse = |why: &str| -> Result<(), Error> {
            Err(error!(INVALID_COLUMN_REFERENCE, "cannot {verb} table \"{name}\"").with_detail(why))
        };
        let coverages: Vec<_> =
            publishing.filter_map(|publication| publication.coverage(self, table)).collect();
        if coverages.is_empty() {
            return Ok(());
        }
        let identity = table.identity_columns();
        for Coverage { shown_as, listing, .. } in coverages {
            let Some(listing) = listing else { continue };
            let own = |number: &ColumnNumber| {
                table.column_named(&shown_as.column(*number).name).map(|it| it.number)
            };
            let is_key = |number| identity.iter().flatten().any(|key| Some(*key) == own(&number));
            if !listing.filter.iter().flat_map(Expr::row_columns).all(is_key) {
                return refuse(
                    "Column used in the publication WHERE expression is not part of the replica identity.",
                );
            }
            if let Some(columns) = &listing.columns
                && (table.replica_identity == ReplicaIdentity::Full
                    || !identity.iter().flatten().all(|key| columns.iter().any(|it| own(it) == Some(*key))))
            {
                return refuse("Column list used by the publication does not cover the replica identity.");
            }
        }
        if identity.is_some() {
            return Ok(());
        }
        Err(error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot {verb} table \"{name}\" because it does not have a replica identity and publishes {noun}"
        )
        .with_hint(format!("To enable {gerund} the table, set REPLICA IDENTITY using ALTER TABLE.")))
    }
}
