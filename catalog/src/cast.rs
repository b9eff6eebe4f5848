//! What `CREATE CAST` records.

use std::sync::Arc;

use quorate_values::{CastContext, Type};
use serde::{Deserialize, Serialize};

use crate::tree::Callee;
use crate::{Catalog, Namespace, Oid};

/// A cast has no schema and no owner. It applies throughout its database.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cast {
    pub id: Oid,
    pub database: Oid,
    /// The [key](Self::key) of its types, which stands in for a name.
    pub name: String,
    pub source: Type,
    pub target: Type,
    pub method: CastMethod,
    pub context: CastContext,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CastMethod {
    Function(Callee),
    /// `WITH INOUT`: the value is printed, and read as the target type.
    ViaText,
    /// `WITHOUT FUNCTION`, between types whose values are their text. It runs as `ViaText` does, so that no
    /// invalid value is made.
    Relabel,
}

impl Cast {
    pub fn key(source: Type, target: Type) -> String {
        format!("{} as {}", source.oid, target.oid)
    }

    pub fn between(catalog: &Catalog, database: Oid, source: Type, target: Type) -> Option<&Arc<Self>> {
        catalog.cast(catalog.id_named(Namespace::Casts(database), &Self::key(source, target))?)
    }

    pub fn all_of(catalog: &Catalog, database: Oid) -> impl Iterator<Item = &Arc<Self>> {
        catalog.ids_in(Namespace::Casts(database)).filter_map(|id| catalog.cast(id))
    }

    pub fn function(&self) -> Option<&Callee> {
        if let CastMethod::Function(callee) = &self.method { Some(callee) } else { None }
    }

    pub(crate) fn renumber(&mut self, new_id: &dyn Fn(Oid) -> Oid) {
        let function =
            if let CastMethod::Function(callee) = &mut self.method { callee.user_mut() } else { None };
        let own = [&mut self.id, &mut self.database, &mut self.source.oid, &mut self.target.oid];
        own.into_iter().chain(function).for_each(|id| *id = new_id(*id));
        self.name = Self::key(self.source, self.target);
    }
}
