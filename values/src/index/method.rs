//! Index access methods: what each allows, and which structure it builds.

use crate::{Extension, Oid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Structure {
    /// One entry for each row, in the order of the keys' values.
    Ordered,
    /// One entry for each term of each key.
    Inverted,
    /// One entry for each row, under the row's key, with a sketch of the one indexed value.
    Sketched,
}

#[derive(Debug)]
pub struct Method {
    pub oid: Oid,
    pub name: &'static str,
    pub structure: Structure,
    /// Whether keys may say `DESC` or `NULLS FIRST`.
    pub can_order: bool,
    pub can_unique: bool,
    pub can_multi_column: bool,
    pub can_include: bool,
    pub can_cluster: bool,
    pub can_exclude: bool,
    pub parameters: &'static [Parameter],
}

/// A storage parameter. It is checked and recorded for dumps.
#[derive(Debug)]
pub struct Parameter {
    pub name: &'static str,
    pub allowed: Allowed,
}

#[derive(Debug)]
pub enum Allowed {
    Boolean,
    /// The least and the greatest value.
    Number(f64, f64),
    Words(&'static [&'static str]),
}

impl Parameter {
    pub const fn boolean(name: &'static str) -> Parameter {
        Parameter { name, allowed: Allowed::Boolean }
    }

    pub const fn number(name: &'static str, least: f64, greatest: f64) -> Parameter {
        Parameter { name, allowed: Allowed::Number(least, greatest) }
    }
}

impl Method {
    /// The extension that a database needs for it, which gave it its oid.
    pub fn extension(&self) -> Option<&'static Extension> {
        Extension::owning(self.oid)
    }

    /// A method that allows nothing optional.
    pub const fn new(oid: Oid, name: &'static str, structure: Structure) -> Method {
        Method {
            oid,
            name,
            structure,
            can_order: false,
            can_unique: false,
            can_multi_column: false,
            can_include: false,
            can_cluster: false,
            can_exclude: false,
            parameters: &[],
        }
    }
}

const FILLFACTOR: Parameter = Parameter::number("fillfactor", 10.0, 100.0);

pub(super) static BUILTIN: &[Method] = &[
    Method {
        can_order: true,
        can_unique: true,
        can_multi_column: true,
        can_include: true,
        can_cluster: true,
        can_exclude: true,
        parameters: &[FILLFACTOR, Parameter::boolean("deduplicate_items")],
        ..Method::new(403, "btree", Structure::Ordered)
    },
    Method { can_exclude: true, parameters: &[FILLFACTOR], ..Method::new(405, "hash", Structure::Ordered) },
    Method {
        can_multi_column: true,
        parameters: &[
            Parameter::boolean("fastupdate"),
            Parameter::number("gin_pending_list_limit", 64.0, i32::MAX as f64),
        ],
        ..Method::new(2742, "gin", Structure::Inverted)
    },
    Method {
        can_multi_column: true,
        can_include: true,
        can_cluster: true,
        can_exclude: true,
        parameters: &[
            FILLFACTOR,
            Parameter { name: "buffering", allowed: Allowed::Words(&["auto", "on", "off"]) },
        ],
        ..Method::new(783, "gist", Structure::Inverted)
    },
    Method {
        can_include: true,
        can_exclude: true,
        parameters: &[FILLFACTOR],
        ..Method::new(4000, "spgist", Structure::Inverted)
    },
    Method {
        can_multi_column: true,
        parameters: &[
            Parameter::number("pages_per_range", 1.0, 131_072.0),
            Parameter::boolean("autosummarize"),
        ],
        ..Method::new(3580, "brin", Structure::Inverted)
    },
];
