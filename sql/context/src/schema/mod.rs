//! The catalog as a node and its sessions see it.
//!
//! The stored catalog is one row per object in `pg_global`. A node keeps the newest version it knows
//! in a [`SchemaCache`], valid while the transaction engine holds a lease on that version. A session
//! reads it through a [`SessionCatalog`], which adds its [`private`] objects and the uncommitted changes of
//! its own transaction.

mod bootstrap;
mod cache;
pub mod computed;
mod oid_counter;
mod past;
pub mod private;
mod serial_reads;
mod session;

use quorate_catalog::{Index, Namespace, Oid, Relation};
use quorate_txn::{Space, SpaceId, TableLock, TableMode, TablespaceId};

pub use cache::{Committed, SchemaCache, apply as apply_changes};
pub(crate) use past::with_privileges_of;
pub use session::{CatalogSavepoint, Change, SessionCatalog};

const OBJECT_KEY: u8 = b'o';
const NAME_KEY: u8 = b'n';
const TABLESPACE_KEY: u8 = b't';

/// The key that is locked shared to create an object, and exclusively by a restore that brings its own ids.
pub const NEW_OBJECTS_KEY: &[u8] = b"i";

/// The key of an object's row in the catalog's space.
pub fn object_key(id: Oid) -> Vec<u8> {
    [&[OBJECT_KEY][..], &id.to_be_bytes()].concat()
}

/// The key that is locked to take or free a name. No row is ever stored under it.
pub fn name_key(namespace: Namespace, name: &str) -> Vec<u8> {
    let (kind, parent) = match namespace {
        Namespace::Databases => (b'd', 0),
        Namespace::Roles => (b'u', 0),
        Namespace::Schemas(database) => (b's', database),
        Namespace::Relations(schema) => (b'r', schema),
        Namespace::Types(schema) => (b't', schema),
        Namespace::Functions(schema) => (b'f', schema),
        Namespace::Collations(schema) => (b'o', schema),
        Namespace::Configurations(schema) => (b'@', schema),
        Namespace::Dictionaries(schema) => (b'&', schema),
        Namespace::Constraints(schema) => (b'c', schema),
        Namespace::Extensions(database) => (b'x', database),
        Namespace::Operators(schema) => (b'+', schema),
        Namespace::Casts(database) => (b':', database),
        Namespace::Statistics(schema) => (b'%', schema),
    };
    [&[NAME_KEY, kind][..], &parent.to_be_bytes(), name.as_bytes()].concat()
}

/// The key that is locked to place something in a tablespace, or to drop it. It has no row either.
pub fn tablespace_key(id: quorate_catalog::TablespaceId) -> Vec<u8> {
    [&[TABLESPACE_KEY][..], &id.to_be_bytes()].concat()
}

/// The space that holds a relation's rows, or a sequence's counter.
pub fn row_space(relation: &Relation) -> Option<Space> {
    relation.space.map(|id| space(relation, id))
}

/// The space that holds an index's entries, unless it is the clustering index.
pub fn index_space(table: &Relation, index: &Index) -> Option<Space> {
    index.space.map(|id| space(table, id))
}

pub fn space(relation: &Relation, id: quorate_catalog::SpaceId) -> Space {
    Space { tablespace: TablespaceId(relation.tablespace), id: SpaceId(id) }
}

/// The lock on a relation of any kind but a computed one.
pub fn table_lock(relation: &Relation, mode: TableMode) -> TableLock {
    TableLock { tablespace: TablespaceId(relation.tablespace), table: relation.id, mode }
}
