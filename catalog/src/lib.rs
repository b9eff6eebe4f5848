//! Schema objects and their encodings.
//!
//! A [`Catalog`] is an immutable, cheaply cloned picture of every schema object in the cluster. Each
//! [`Object`] is stored as one self-describing row. What cannot outlive its object (a table's
//! columns, indexes and constraints) is kept inside it, so one `Arc<Relation>` is all that a plan
//! needs. Objects name one another only by [`Oid`]; renaming touches one row.

mod access;
mod aggregate;
mod authority;
mod cast;
mod catalog;
pub mod collation;
mod constraint;
mod database;
mod dependency;
mod extension;
mod function;
#[cfg(test)]
mod golden;
mod index;
mod object;
pub mod oids;
mod operator;
mod partition;
mod policy;
mod publication;
mod relation;
mod rewrite;
mod statistics;
mod subscription;
#[cfg(test)]
mod tests;
mod text_search;
pub mod tree;
mod trigger;
mod types;

pub use access::{Acl, DefaultPrivileges, Grant, Membership, Privileges, Role};
pub use aggregate::{AggregateDefinition, AggregateMode, AggregateSteps, StateEffect, instance_of};
pub use authority::{Authority, Securable, predefined_roles};
pub use cast::{Cast, CastMethod};
pub use catalog::{Catalog, LaterChange, NamedType, SearchPath};
pub use constraint::{Constraint, ConstraintKind, Deferral, ForeignKey, ReferentialAction};
pub use database::{Database, Schema, SettingDefault, TemporaryOwner};
pub use dependency::{Address, Dependency, DependencyKind, Dependent};
pub use extension::{InstalledExtension, PreinstalledExtension};
pub use function::{Function, FunctionBody, ParallelSafety, Parameter, ParameterMode};
pub use index::{Index, IndexKey, IndexMethod, KeyPart};
pub use object::{Namespace, Object};
pub use oids::{ColumnNumber, Oid, SpaceId, TablespaceId};
pub use operator::Operator;
pub use partition::{KeyOrdering, PartitionBound, PartitionStrategy, Partitioning, RangeEdge};
pub use policy::{Policy, PolicyCommand, RowSecurity};
pub use publication::{Coverage, Publication, PublishedSchema, PublishedTable};
pub use relation::{
    CheckOption, Column, ColumnDefault, Identity, OnCommit, Persistence, Relation, RelationKind,
    ReplicaIdentity, Sequence, View,
};
pub use statistics::{ExtendedStatistics, StatisticsKind};
pub use subscription::{ConnectionString, Subscription};
pub use text_search::{TextSearchKind, TextSearchObject};
pub use trigger::{DdlEvent, EventTrigger, Firing, Operation, Timing, Trigger, has_instead_trigger};
pub use types::{Domain, DomainCheck, EnumLabel, RangeDefinition, TypeKind, UserType};
