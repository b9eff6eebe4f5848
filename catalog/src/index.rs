//! Indexes.

use quorate_values::Type;
use serde::{Deserialize, Serialize};

use crate::collation::{CollationId, KeyCollations};
use crate::tree::Expr;
use crate::{ColumnNumber, Deferral, Oid, SpaceId};

/// An index, kept in its table's tablespace.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Index {
    pub id: Oid,
    pub name: String,
    pub keys: Vec<IndexKey>,
    #[serde(default, skip_serializing_if = "KeyCollations::is_empty")]
    pub collations: KeyCollations,
    pub include: Vec<ColumnNumber>,
    /// Only rows for which this is true have an entry.
    pub predicate: Option<Expr>,
    pub unique: bool,
    pub nulls_not_distinct: bool,
    pub primary: bool,
    /// For an exclusion constraint, the symbol of each key's operator.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exclusion: Vec<String>,
    /// That of its constraint. A deferrable unique index may hold duplicates for a while.
    pub deferral: Deferral,
    /// `None` if it is the clustering index, or if the table is partitioned.
    pub space: Option<SpaceId>,
    /// On a partition, the index of the parent that this is part of.
    pub parent: Option<Oid>,
    /// Writers keep it up, but nothing may rely on it: it is being built concurrently, or it is a
    /// partitioned table's (CREATE INDEX ON ONLY) and a partition lacks its part.
    pub incomplete: bool,
    pub method: IndexMethod,
    /// Chosen by CLUSTER; recorded for dumps.
    pub cluster_on: bool,
    pub options: Vec<(String, String)>,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum IndexMethod {
    #[default]
    Btree,
    /// Stored and searched like a B-tree.
    Hash,
    /// Inverted: a row has an entry for each [term](quorate_values::index) of its keys.
    Gin,
    /// Any other declared method. Needs version 2.
    Named(String),
}

impl IndexMethod {
    pub fn named(name: &str) -> IndexMethod {
        let first = [Self::Btree, Self::Hash, Self::Gin].into_iter().find(|method| method.name() == name);
        first.unwrap_or_else(|| Self::Named(name.to_owned()))
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Btree => "btree",
            Self::Hash => "hash",
            Self::Gin => "gin",
            Self::Named(name) => name,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IndexKey {
    pub part: KeyPart,
    pub descending: bool,
    pub nulls_first: bool,
    /// The name of its class, unless that is its type's default.
    pub operator_class: Option<String>,
    /// The parameters of its class; recorded for dumps.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub class_options: Vec<(String, String)>,
    /// The fixed id of the extension that declares its class, unless that declares its type too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub extension: Option<Oid>,
    /// As declared. [`Index::collations`] says how the entries lie.
    pub collation: Option<CollationId>,
}

/// One part of an index key or partition key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum KeyPart {
    Column(ColumnNumber),
    Expression { expression: Expr, ty: Type },
}

impl KeyPart {
    pub fn column(&self) -> Option<ColumnNumber> {
        match self {
            Self::Column(number) => Some(*number),
            Self::Expression { .. } => None,
        }
    }

    pub fn ty(&self, table: &crate::Relation) -> Type {
        match self {
            Self::Column(number) => table.column(*number).ty,
            Self::Expression { ty, .. } => *ty,
        }
    }
}

impl IndexKey {
    pub fn ascending(part: KeyPart) -> Self {
        Self {
            part,
            descending: false,
            nulls_first: false,
            operator_class: None,
            class_options: Vec::new(),
            extension: None,
            collation: None,
        }
    }
}

impl Index {
    pub fn excludes(&self) -> bool {
        !self.exclusion.is_empty()
    }

    /// What it has that the first release could not read, if anything.
    pub fn newer_feature(&self) -> Option<String> {
        match &self.method {
            _ if self.excludes() => Some("an exclusion constraint".to_owned()),
            IndexMethod::Named(name) => Some(format!("access method {name}")),
            _ => None,
        }
    }

    /// Whether the table's rows are keyed by this index: always plain columns, ascending, not null.
    pub fn clusters(&self) -> bool {
        self.primary && self.deferral == Deferral::NotDeferrable
    }

    /// The key's columns, unless it has an expression.
    pub fn key_columns(&self) -> Option<Vec<ColumnNumber>> {
        self.keys.iter().map(|key| key.part.column()).collect()
    }
}
