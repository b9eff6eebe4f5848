//! The extensions that a database can create, a folder for each.

mod btree_gin;
mod btree_gist;
mod citext;
mod fuzzystrmatch;
mod hstore;
mod ltree;
mod pg_trgm;
mod pgcrypto;
#[cfg(test)]
mod tests;
mod unaccent;
mod uuid_ossp;
mod vector;

use quorate_values::Extension;
use quorate_values::index::Parameter;

static ALL: &[&Extension] = &[
    &citext::EXTENSION,        // 14000
    &hstore::EXTENSION,        // 14020
    &pgcrypto::EXTENSION,      // 14040
    &uuid_ossp::EXTENSION,     // 14060
    &unaccent::EXTENSION,      // 14080
    &fuzzystrmatch::EXTENSION, // 14100
    &ltree::EXTENSION,         // 14120
    &pg_trgm::EXTENSION,       // 14200
    &btree_gin::EXTENSION,     // 14220
    &btree_gist::EXTENSION,    // 14240
    &vector::EXTENSION,        // 14260
];

/// The parameter of PostgreSQL's GiST classes that keep signatures. Here it has no effect.
const SIGNATURE_LENGTH: &[Parameter] = &[Parameter::number("siglen", 1.0, 2024.0)];

/// Call it before any catalog or row is read, and before functions are declared.
pub fn install() {
    Extension::install(ALL);
}
