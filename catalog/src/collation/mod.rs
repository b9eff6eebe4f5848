//! Collations by name and id, and those that columns, types and databases have.

mod keys;
mod predefined;

use std::sync::Arc;

use quorate_values::Type;
use quorate_values::collation::{Collation, Collator, Locale};
use serde::{Deserialize, Serialize};

pub use self::keys::KeyCollations;
pub use self::predefined::predefined_collations;
use crate::{Catalog, Column, Namespace, Object, Oid, oids};

/// Stored as the name of a predefined collation, or else as the digits of its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct CollationId(pub Oid);

impl CollationId {
    /// Stands for the database's collation.
    pub const DEFAULT: Self = Self(100);
    pub const C: Self = Self(950);
}

impl From<CollationId> for String {
    fn from(id: CollationId) -> String {
        predefined::with_id(id).map_or_else(|| id.0.to_string(), |collation| collation.name.clone())
    }
}

impl TryFrom<String> for CollationId {
    type Error = String;

    fn try_from(stored: String) -> Result<Self, String> {
        let id = predefined::named(&stored).map(|collation| collation.id).or_else(|| stored.parse().ok());
        id.map(Self).ok_or_else(|| format!("unknown collation \"{stored}\""))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NamedCollation {
    pub id: Oid,
    pub schema: Oid,
    pub name: String,
    pub owner: Oid,
    /// `None` only for [`CollationId::DEFAULT`].
    pub locale: Option<Locale>,
    pub deterministic: bool,
    pub comment: Option<String>,
}

impl NamedCollation {
    /// How it orders text in a database, unless that is by code point.
    pub fn order(&self, catalog: &Catalog, database: Oid) -> Option<Collation> {
        let locale = self.locale.as_ref().or_else(|| catalog.database(database)?.locale.as_ref())?;
        (!locale.orders_by_code_point()).then(|| Collator::new(locale.clone(), self.deterministic).into())
    }
}

pub fn collation_with_id(catalog: &Catalog, id: CollationId) -> Option<&Arc<NamedCollation>> {
    if id.0 < oids::FIRST_USER { predefined::with_id(id) } else { catalog.collation(id.0) }
}

/// The first collation of this name in the schemas.
pub fn find_collation<'a>(
    catalog: &'a Catalog,
    schemas: &[Oid],
    name: &str,
) -> Option<&'a Arc<NamedCollation>> {
    schemas.iter().find_map(|&schema| match schema {
        oids::PG_CATALOG => predefined::named(name),
        _ => catalog.collation(catalog.id_named(Namespace::Collations(schema), name)?),
    })
}

/// The collation that the values of a type have unless they are given another, if the type takes one.
pub fn type_collation(catalog: &Catalog, mut ty: Type) -> Option<CollationId> {
    if !ty.is_collatable(catalog) {
        return None;
    }
    loop {
        match (catalog.defined_type(ty.oid).and_then(|defined| defined.domain()), ty.element(catalog)) {
            (Some(domain), _) if domain.collation.is_some() => return domain.collation,
            (Some(domain), _) => ty = domain.base,
            (None, Some(element)) => ty = element,
            (None, None) if ty.is(Type::NAME) => return Some(CollationId::C),
            (None, None) => return Some(CollationId::DEFAULT),
        }
    }
}

pub fn column_collation(catalog: &Catalog, column: &Column) -> Option<CollationId> {
    column.collation.or_else(|| type_collation(catalog, column.ty))
}

pub(crate) fn is_declared_by(object: &Object) -> bool {
    match object {
        Object::Database(database) => database.locale.is_some(),
        Object::Relation(relation) => relation.columns.iter().any(|column| column.collation.is_some()),
        Object::Type(ty) => ty.domain().is_some_and(|domain| domain.collation.is_some()),
        _ => false,
    }
}
