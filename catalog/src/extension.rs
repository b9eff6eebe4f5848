//! The extensions that are built in. No others can be created.

use crate::Oid;

pub struct Extension {
    /// The extension's id is below [`FIRST_USER`](crate::oids::FIRST_USER), which keeps it out of dumps.
    pub id: Oid,
    pub name: &'static str,
    pub version: &'static str,
    pub comment: &'static str,
}

impl Extension {
    /// Schema `quorate` is shown as an extension's, which is what keeps `pg_dump` from dumping it.
    pub const QUORATE: Extension = Extension {
        id: 15999,
        name: "quorate",
        version: env!("CARGO_PKG_VERSION"),
        comment: "views of the cluster",
    };

    pub const ALL: &[Extension] = &[
        Self::QUORATE,
        Extension {
            id: 15998,
            name: "pg_stat_statements",
            version: "1.10",
            comment: "statistics of statements",
        },
    ];
}
