//! Partition keys and bounds. The partitions of one table never overlap.

use std::cmp::Ordering;

use quorate_values::{Result, Value};
use serde::{Deserialize, Serialize};

use crate::KeyPart;
use crate::collation::{CollationId, KeyCollations};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Partitioning {
    pub strategy: PartitionStrategy,
    pub keys: Vec<KeyPart>,
    /// Whether keys of type `timetz`, `inet`, `jsonb`, array and record are hashed as in PostgreSQL. Only
    /// version 2 of a cluster sets it, and it never changes, since it decides where the rows are.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub portable_hash: bool,
    /// One ordering for each key, or none if no key declares anything. Only version 2 of a cluster keeps them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub orderings: Vec<KeyOrdering>,
    /// What keys are collated by before they are hashed, or compared with bounds.
    #[serde(default, skip_serializing_if = "KeyCollations::is_empty")]
    pub collations: KeyCollations,
}

/// What a key declares of its order, for dumps.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeyOrdering {
    pub collation: Option<CollationId>,
    pub operator_class: Option<String>,
}

impl Partitioning {
    /// Each key, with the collation and the operator class that it declares.
    pub fn declared_keys(&self) -> impl Iterator<Item = (&KeyPart, Option<CollationId>, Option<&str>)> {
        self.keys.iter().enumerate().map(|(place, key)| match self.orderings.get(place) {
            Some(ordering) => (key, ordering.collation, ordering.operator_class.as_deref()),
            None => (key, None, None),
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PartitionStrategy {
    Range,
    List,
    Hash,
}

/// The keys that a partition takes. Values have the types of the parent's key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum PartitionBound {
    /// The partition takes whatever no sibling does.
    Default,
    /// The partition takes these values, which may include NULL.
    List(Vec<Value>),
    /// The range includes `from` and excludes `to`, comparing as rows. A key with a NULL is in no range.
    Range {
        from: Vec<RangeEdge>,
        to: Vec<RangeEdge>,
    },
    Hash {
        modulus: u32,
        remainder: u32,
    },
}

/// One column of one end of a range. After a `Min` or `Max`, the other columns are the same.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RangeEdge {
    Min,
    Value(Value),
    Max,
}

impl RangeEdge {
    /// Compares one end of a range with a key, or with as many of its leading columns as are given.
    pub fn compare(edge: &[Self], key: &[Value]) -> Ordering {
        let compare_column = |(edge, value): (&Self, &Value)| match edge {
            Self::Min => Ordering::Less,
            Self::Value(edge) => edge.cmp(value),
            Self::Max => Ordering::Greater,
        };
        edge.iter().zip(key).map(compare_column).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }
}

impl PartitionBound {
    /// The same bound, with values that can be compared with one another and with collated keys.
    pub fn collated(&self, collations: &KeyCollations) -> Result<Self> {
        let edges = |edges: &[RangeEdge]| {
            let edge = |(key, edge): (usize, &RangeEdge)| match edge {
                RangeEdge::Value(value) => {
                    Ok(RangeEdge::Value(collations.collated(key, value)?.into_owned()))
                }
                RangeEdge::Min | RangeEdge::Max => Ok(edge.clone()),
            };
            edges.iter().enumerate().map(edge).collect::<Result<_>>()
        };
        Ok(match self {
            Self::List(values) => {
                let values = values.iter().map(|value| Ok(collations.collated(0, value)?.into_owned()));
                Self::List(values.collect::<Result<_>>()?)
            }
            Self::Range { from, to } => Self::Range { from: edges(from)?, to: edges(to)? },
            Self::Default | Self::Hash { .. } => self.clone(),
        })
    }

    /// Whether some key would belong to both of two sibling bounds.
    pub fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Default, Self::Default) => true,
            (Self::List(ours), Self::List(theirs)) => ours.iter().any(|value| theirs.contains(value)),
            (Self::Range { from, to }, Self::Range { from: other_from, to: other_to }) => {
                from < other_to && other_from < to
            }
            // Of two siblings' moduli, the smaller divides the larger.
            (
                Self::Hash { modulus, remainder },
                Self::Hash { modulus: other, remainder: other_remainder },
            ) => {
                let smaller = modulus.min(other);
                remainder % smaller == other_remainder % smaller
            }
            _ => false,
        }
    }
}
