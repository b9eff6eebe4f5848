//! Text search. The [`parser`] splits a text into tokens, and a [`Configuration`] turns those into lexemes, which
//! make a document (`tsvector`) or a query (`tsquery`).
//!
//! Rows and indexes store lexemes, so what a released configuration makes of a text never changes.

mod census;
mod configuration;
mod dictionary;
mod document;
mod functions;
mod headline;
mod json;
mod language;
mod literal;
mod matching;
pub mod parser;
mod query;
mod query_syntax;
mod rank;
mod rewrite;

pub use self::census::Census;
pub use self::configuration::{Configuration, Definition, Mappings};
pub use self::dictionary::{
    Filter, Options, SIMPLE_TEMPLATE, SNOWBALL_TEMPLATE, check_options, dictionary_definition,
};
use self::document::Document;
pub use self::functions::{CONFIGURED, DEBUG_COLUMNS, configured_match, debug_rows, document_of};
pub use self::language::{LANGUAGES, Language, MISSING_LANGUAGES};
use self::query::Query;
pub use self::rewrite::{normalized, rewrite};
use crate::types::Types;
use crate::{Registry, Type};

pub const TSVECTOR: Type = Type::new(3614);
pub const TSQUERY: Type = Type::new(3615);

/// The longest lexeme, in bytes.
const MAX_LEXEME_BYTES: usize = 2046;

pub(crate) fn types(table: &mut Types) {
    let documents = &["", "a b", "b a", "cat:1,3A 'it''s':2 dog", "é:16383C"];
    table.add::<Document>(TSVECTOR, "tsvector", 3643, documents).function_stem = "tsvector".into();
    let queries = &["", "a", "a:*B", "a & !(b | c)", "a <-> (b <2> 'it''s')"];
    table.add::<Query>(TSQUERY, "tsquery", 3645, queries).function_stem = "tsquery".into();
}

pub(crate) fn functions(registry: &mut Registry) {
    functions::declare(registry);
}
