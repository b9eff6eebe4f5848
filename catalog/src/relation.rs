//! Relations: tables, views, sequences and composite types, with their columns.

use quorate_values::{Type, Value};
use serde::{Deserialize, Serialize};

use crate::collation::CollationId;
use crate::tree::{Expr, Query};
use crate::{
    Acl, ColumnNumber, Constraint, ConstraintKind, ForeignKey, Index, Oid, PartitionBound, Partitioning,
    RowSecurity, SpaceId, TablespaceId, Trigger,
};

/// Anything with columns. Which of the optional parts it has follows from its [`RelationKind`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Relation {
    pub id: Oid,
    pub schema: Oid,
    pub name: String,
    pub kind: RelationKind,
    pub owner: Oid,
    pub acl: Acl,
    pub persistence: Persistence,
    /// The composite type of its rows, and the type of arrays of them; 0 for a sequence.
    pub row_type: Oid,
    pub array_type: Oid,
    /// The composite type that a table was declared OF.
    pub of_type: Option<Oid>,
    /// In number order with no gaps, so dropped columns are still here.
    pub columns: Vec<Column>,
    /// Holds its rows and indexes, and its table lock even if it stores nothing.
    pub tablespace: TablespaceId,
    /// Holds the rows of a table or materialized view, keyed by the clustering index or else by a
    /// hidden row id, or a sequence's counter. TRUNCATE and rewrites switch to a new space.
    pub space: Option<SpaceId>,
    /// An offset that is added to each new hidden row id. A restore sets it above the ids that another cluster gave
    /// its rows.
    pub row_id_offset: u64,
    /// The indexes, in order of creation. A partition has its own copies of its parent's indexes and constraints.
    pub indexes: Vec<Index>,
    pub constraints: Vec<Constraint>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub triggers: Vec<Trigger>,
    /// The foreign keys, from it or to it, that writes to it ignore since `DISABLE TRIGGER ALL`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub disabled_foreign_keys: Vec<Oid>,
    #[serde(skip_serializing_if = "RowSecurity::is_unused")]
    pub row_security: RowSecurity,
    pub partitioning: Option<Partitioning>,
    /// The partitioned table that this is a partition of, or the tables it inherits from. Parent and
    /// child match columns by name; their numbers may differ.
    pub parents: Vec<Oid>,
    /// The bound, if the relation is a partition.
    pub bound: Option<PartitionBound>,
    pub view: Option<View>,
    pub sequence: Option<Sequence>,
    /// Storage parameters and view options as they were written (`pg_class.reloptions`).
    pub options: Vec<(String, String)>,
    pub replica_identity: ReplicaIdentity,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum RelationKind {
    #[default]
    Table,
    /// A table that stores nothing itself, and has `partitioning`.
    PartitionedTable,
    View,
    MaterializedView,
    Sequence,
    CompositeType,
    /// A built-in relation whose rows a function computes. It is never stored in the catalog's space.
    Computed,
}

impl RelationKind {
    /// What messages call it.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Table | Self::PartitionedTable | Self::Computed => "table",
            Self::View => "view",
            Self::MaterializedView => "materialized view",
            Self::Sequence => "sequence",
            Self::CompositeType => "composite type",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Persistence {
    #[default]
    Permanent,
    /// `UNLOGGED` is only a hint: the rows are logged like any others.
    Unlogged,
    Temporary(OnCommit),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnCommit {
    PreserveRows,
    DeleteRows,
    Drop,
}

/// A table's `REPLICA IDENTITY`: what a subscriber is given of an old row to find it by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReplicaIdentity {
    #[default]
    Default,
    Nothing,
    Full,
    Index(Oid),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Column {
    pub number: ColumnNumber,
    pub name: String,
    pub ty: Type,
    pub not_null: bool,
    pub default: Option<ColumnDefault>,
    /// The column's value in rows that were stored before it was added, and so end before it.
    pub missing: Value,
    /// A dropped column keeps only its number and place. Older rows may still hold a value there, of
    /// any type; new rows hold NULL.
    pub dropped: bool,
    /// How many parents have this column.
    pub inherited: u16,
    /// Whether the table also declared it itself.
    pub local: bool,
    /// Its collation, if it declared one.
    pub collation: Option<CollationId>,
    pub acl: Acl,
    pub comment: Option<String>,
}

/// Where a column's value comes from when a write gives none. Expressions have the column's type.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ColumnDefault {
    Expression(Expr),
    /// GENERATED ALWAYS AS (...) STORED, over the other columns of the row.
    Generated(Expr),
    Identity(Identity),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Identity {
    pub sequence: Oid,
    /// GENERATED ALWAYS, as opposed to BY DEFAULT.
    pub always: bool,
}

/// The definition of a view or materialized view.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct View {
    pub query: Query,
    pub check_option: Option<CheckOption>,
    /// Whether privileges on what it reads are the user's, not the owner's.
    pub security_invoker: bool,
    /// Whether the rows that it leaves out are kept from its readers' functions.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub security_barrier: bool,
    /// False for a materialized view WITH NO DATA.
    pub populated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CheckOption {
    Local,
    Cascaded,
}

/// A sequence's parameters. Its counter is kept in the relation's space; ALTER SEQUENCE moves it to a
/// new one, which voids the ranges that nodes have cached.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sequence {
    pub ty: Type,
    pub start: i64,
    pub increment: i64,
    pub min: i64,
    pub max: i64,
    pub cache: i64,
    pub cycle: bool,
    /// The table and column that it is dropped with.
    pub owned_by: Option<(Oid, ColumnNumber)>,
}

impl View {
    /// A view with no options.
    pub fn new(query: Query, populated: bool) -> Self {
        Self { query, check_option: None, security_invoker: false, security_barrier: false, populated }
    }
}

impl Column {
    /// A nullable column with no default.
    pub fn new(number: ColumnNumber, name: impl Into<String>, ty: Type) -> Self {
        Self {
            number,
            name: name.into(),
            ty,
            not_null: false,
            default: None,
            missing: Value::Null,
            dropped: false,
            inherited: 0,
            local: true,
            collation: None,
            acl: None,
            comment: None,
        }
    }

    /// The column's place in `Relation::columns` and in a stored row.
    pub fn position(&self) -> usize {
        self.number as usize - 1
    }

    pub fn generated(&self) -> Option<&Expr> {
        match &self.default {
            Some(ColumnDefault::Generated(expression)) => Some(expression),
            _ => None,
        }
    }

    pub fn identity(&self) -> Option<Identity> {
        match self.default {
            Some(ColumnDefault::Identity(identity)) => Some(identity),
            _ => None,
        }
    }
}

impl Relation {
    /// The most columns that a relation can have, counting dropped ones.
    pub const MAX_COLUMNS: usize = 1600;

    /// The columns that have not been dropped.
    pub fn live_columns(&self) -> impl Iterator<Item = &Column> + Clone {
        self.columns.iter().filter(|column| !column.dropped)
    }

    /// The column with this number, which must be one of the relation's.
    pub fn column(&self, number: ColumnNumber) -> &Column {
        &self.columns[number as usize - 1]
    }

    pub fn column_mut(&mut self, number: ColumnNumber) -> &mut Column {
        &mut self.columns[number as usize - 1]
    }

    pub fn column_named(&self, name: &str) -> Option<&Column> {
        self.live_columns().find(|column| column.name == name)
    }

    pub fn index(&self, id: Oid) -> Option<&Index> {
        self.indexes.iter().find(|index| index.id == id)
    }

    pub fn primary_key(&self) -> Option<&Index> {
        self.indexes.iter().find(|index| index.primary)
    }

    /// The primary key, if the rows are keyed by it. A deferrable one is an ordinary index.
    pub fn clustering_index(&self) -> Option<&Index> {
        self.indexes.iter().find(|index| index.clusters())
    }

    /// The indexes that have entries in a space of their own.
    pub fn secondary_indexes(&self) -> impl Iterator<Item = &Index> {
        self.indexes.iter().filter(|index| index.space.is_some())
    }

    pub fn constraint(&self, id: Oid) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| constraint.id == id)
    }

    pub fn constraint_named(&self, name: &str) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| constraint.name == name)
    }

    /// The primary key or unique constraint that an index enforces.
    pub fn constraint_of_index(&self, index: Oid) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| constraint.index() == Some(index))
    }

    pub fn checks(&self) -> impl Iterator<Item = (&Constraint, &Expr)> {
        self.constraints.iter().filter_map(|constraint| match &constraint.kind {
            ConstraintKind::Check(condition) => Some((constraint, condition)),
            _ => None,
        })
    }

    pub fn foreign_keys(&self) -> impl Iterator<Item = (&Constraint, &ForeignKey)> {
        self.constraints.iter().filter_map(|constraint| match &constraint.kind {
            ConstraintKind::ForeignKey(key) => Some((constraint, key)),
            _ => None,
        })
    }

    /// Every space that it stores anything in.
    pub fn spaces(&self) -> impl Iterator<Item = SpaceId> {
        self.space.into_iter().chain(self.indexes.iter().filter_map(|index| index.space))
    }

    /// Whether it is a table, partitioned or not.
    pub fn is_table(&self) -> bool {
        matches!(self.kind, RelationKind::Table | RelationKind::PartitionedTable)
    }

    pub fn is_temporary(&self) -> bool {
        matches!(self.persistence, Persistence::Temporary(_))
    }

    /// The partitioned table that this is a partition of.
    pub fn partition_of(&self) -> Option<Oid> {
        self.bound.as_ref().and(self.parents.first().copied())
    }
}
