//! Identifiers, and the fixed ones of built-in objects.

/// Identifies a schema object, index, constraint, type or enum label; unique in the cluster.
pub type Oid = quorate_values::Oid;
/// A column's permanent number, counted from 1. A stored row holds it at position `number - 1`.
pub type ColumnNumber = i16;
/// An ordered key space in a tablespace: the rows of a table, an index, or a sequence's counter.
pub type SpaceId = u64;
/// A tablespace, as the replication configuration numbers them.
pub type TablespaceId = u32;

/// Built-in objects have lower ids than this, and clients such as `pg_dump` rely on it.
pub const FIRST_USER: Oid = 16384;
/// Users' objects have lower ids than this. Above it are the row types of computed relations.
pub const FIRST_COMPUTED_TYPE: Oid = 0x7FF0_0000;

/// The grantee that stands for every role.
pub const PUBLIC_ROLE: Oid = 0;
/// The first superuser, who owns the built-in objects.
pub const POSTGRES_ROLE: Oid = 10;
/// `pg_database_owner`, whose only member in each database is that database's owner.
pub const DATABASE_OWNER_ROLE: Oid = 6171;
pub const READ_ALL_DATA_ROLE: Oid = 6181;
pub const WRITE_ALL_DATA_ROLE: Oid = 6182;
pub const MONITOR_ROLE: Oid = 3373;
pub const READ_ALL_SETTINGS_ROLE: Oid = 3374;
pub const READ_ALL_STATS_ROLE: Oid = 3375;
pub const SIGNAL_BACKEND_ROLE: Oid = 4200;

/// The database of a built-in schema: it is part of every database.
pub const EVERY_DATABASE: Oid = 0;
pub const TEMPLATE1_DATABASE: Oid = 1;
pub const TEMPLATE0_DATABASE: Oid = 4;
pub const POSTGRES_DATABASE: Oid = 5;

pub const PG_CATALOG: Oid = 11;
/// Schema `public` of database `postgres`. Other databases have their own.
pub const POSTGRES_PUBLIC: Oid = 2200;
pub const TEMPLATE1_PUBLIC: Oid = 2201;
pub const TEMPLATE0_PUBLIC: Oid = 2204;
pub const INFORMATION_SCHEMA: Oid = 13000;
pub const QUORATE_SCHEMA: Oid = 15000;

pub const DEFAULT_TABLESPACE: TablespaceId = 1663;
