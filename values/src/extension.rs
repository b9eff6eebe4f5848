//! What an extension declares.
//!
//! Its types and functions are built in, under fixed oids, so any node can read its values and run its filters
//! without a catalog. Creating it in a database only makes their names visible there.

use std::ops::Range;

use crate::text_search::Filter;
use crate::types::Types;
use crate::{Environment, Oid, Registry};

/// The oids of extensions and of their types. Some drivers take a type below 10000 to be one of PostgreSQL's own.
pub const EXTENSION_OIDS: Range<Oid> = 14_000..15_000;
const OIDS_PER_EXTENSION: Oid = 20;

#[derive(Debug)]
pub struct Extension {
    /// The first of a block of twenty within [`EXTENSION_OIDS`]. The others are for its types.
    pub oid: Oid,
    pub name: &'static str,
    /// The versions that may be asked for, oldest first. All have the members of the last, which is the default.
    pub versions: &'static [&'static str],
    pub comment: &'static str,
    /// Whether `CREATE` on the database is enough to create it.
    pub trusted: bool,
    /// Its text search dictionaries, with oids from its block.
    pub filters: &'static [Filter],
    pub types: fn(&mut Types),
    pub functions: fn(&mut Registry),
    pub settings: &'static [Setting],
}

/// What sessions may set. Its name has a dot.
#[derive(Debug)]
pub struct Setting {
    pub name: &'static str,
    pub default: &'static str,
    pub kind: SettingKind,
}

/// A number comes with its least and its greatest value.
#[derive(Clone, Copy, Debug)]
pub enum SettingKind {
    Integer(i64, i64),
    Real(f64, f64),
    Choice(&'static [&'static str]),
}

impl Setting {
    /// The value of a number.
    pub fn value(&self, env: &dyn Environment) -> f64 {
        env.setting(self.name).unwrap_or(self.default).parse().unwrap_or_default()
    }
}

impl Extension {
    /// What an extension has unless it says otherwise.
    pub const DEFAULT: Extension = Extension {
        oid: 0,
        name: "",
        versions: &["1.0"],
        comment: "",
        trusted: true,
        filters: &[],
        types: |_| {},
        functions: |_| {},
        settings: &[],
    };

    /// Makes the extensions available to this process. Only the first call has an effect.
    pub fn install(extensions: &'static [&'static Extension]) {
        crate::types::install_extensions(extensions);
    }

    pub fn all() -> &'static [&'static Extension] {
        crate::types::installed_extensions()
    }

    pub fn named(name: &str) -> Option<&'static Extension> {
        Self::all().iter().copied().find(|extension| extension.name == name)
    }

    /// The extension that has this oid, or a type with it.
    pub fn owning(oid: Oid) -> Option<&'static Extension> {
        if !EXTENSION_OIDS.contains(&oid) {
            return None;
        }
        Self::all().iter().copied().find(|extension| extension.oids().contains(&oid))
    }

    /// The extension that declares the function with this [signature](crate::Function::signature).
    pub fn declaring(signature: &str) -> Option<&'static Extension> {
        Self::named(signature.rsplit_once(')')?.1.strip_prefix('@')?)
    }

    pub fn oids(&self) -> Range<Oid> {
        self.oid..self.oid + OIDS_PER_EXTENSION
    }

    pub fn default_version(&self) -> &'static str {
        self.versions.last().copied().unwrap_or_default()
    }
}
