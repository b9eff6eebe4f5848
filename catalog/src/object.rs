//! The unit of storage and locking, and its stored form.
//!
//! A row is a format byte followed by JSON with named fields, so that a later version can add a field
//! with a default and still read every older row. A field that this release does not know is refused, since
//! writing the row back would erase it; so a new one is left out until the cluster's version allows it.

use std::sync::Arc;

use quorate_values::{Error, Result, bail, error};
use serde::{Deserialize, Serialize};

use crate::collation::NamedCollation;
use crate::text_search::TextSearchObject;
use crate::{Cast, ExtendedStatistics, Operator};
use crate::{Database, Function, InstalledExtension, Oid, Relation, RelationKind, Role, Schema, UserType};

const FORMAT: u8 = 1;
/// The deepest nesting of a stored row, in JSON levels. It bounds the stack that decoding needs.
const MAX_ROW_DEPTH: usize = 1000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Object {
    Database(Arc<Database>),
    Role(Arc<Role>),
    Schema(Arc<Schema>),
    Relation(Arc<Relation>),
    Type(Arc<UserType>),
    Function(Arc<Function>),
    Extension(Arc<InstalledExtension>),
    Operator(Arc<Operator>),
    Cast(Arc<Cast>),
    Statistics(Arc<ExtendedStatistics>),
    Collation(Arc<NamedCollation>),
    TextSearch(Arc<TextSearchObject>),
}

/// A set of names that are looked up together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize)]
pub enum Namespace {
    Databases,
    Roles,
    /// The schemas of a database.
    Schemas(Oid),
    /// The relations and indexes of a schema.
    Relations(Oid),
    /// The types of a schema, including the row types of its relations.
    Types(Oid),
    /// The functions of a schema. Overloads share a name.
    Functions(Oid),
    /// The constraints of a schema. Those of different tables may share a name.
    Constraints(Oid),
    /// The extensions of a database.
    Extensions(Oid),
    /// The operators of a schema. Overloads share a name.
    Operators(Oid),
    /// The casts of a database, by their keys.
    Casts(Oid),
    /// The statistics objects of a schema.
    Statistics(Oid),
    Collations(Oid),
    /// The text search configurations of a schema.
    Configurations(Oid),
    Dictionaries(Oid),
}

impl Object {
    pub fn id(&self) -> Oid {
        match self {
            Self::Database(database) => database.id,
            Self::Role(role) => role.id,
            Self::Schema(schema) => schema.id,
            Self::Relation(relation) => relation.id,
            Self::Type(ty) => ty.id,
            Self::Function(function) => function.id,
            Self::Extension(extension) => extension.id,
            Self::Operator(operator) => operator.id,
            Self::Cast(cast) => cast.id,
            Self::Statistics(statistics) => statistics.id,
            Self::Collation(collation) => collation.id,
            Self::TextSearch(object) => object.id,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Database(database) => &database.name,
            Self::Role(role) => &role.name,
            Self::Schema(schema) => &schema.name,
            Self::Relation(relation) => &relation.name,
            Self::Type(ty) => &ty.name,
            Self::Function(function) => &function.name,
            Self::Extension(extension) => &extension.name,
            Self::Operator(operator) => &operator.name,
            Self::Cast(cast) => &cast.name,
            Self::Statistics(statistics) => &statistics.name,
            Self::Collation(collation) => &collation.name,
            Self::TextSearch(object) => &object.name,
        }
    }

    /// The schema that it is in.
    pub fn schema(&self) -> Option<Oid> {
        match self {
            Self::Database(_) | Self::Role(_) | Self::Schema(_) | Self::Extension(_) | Self::Cast(_) => None,
            Self::Relation(relation) => Some(relation.schema),
            Self::Type(ty) => Some(ty.schema),
            Self::Function(function) => Some(function.schema),
            Self::Operator(operator) => Some(operator.schema),
            Self::Statistics(statistics) => Some(statistics.schema),
            Self::Collation(collation) => Some(collation.schema),
            Self::TextSearch(object) => Some(object.schema),
        }
    }

    pub fn owner(&self) -> Option<Oid> {
        match self {
            Self::Role(_) | Self::Cast(_) => None,
            Self::Database(database) => Some(database.owner),
            Self::Schema(schema) => Some(schema.owner),
            Self::Relation(relation) => Some(relation.owner),
            Self::Type(ty) => Some(ty.owner),
            Self::Function(function) => Some(function.owner),
            Self::Extension(extension) => Some(extension.owner),
            Self::Operator(operator) => Some(operator.owner),
            Self::Statistics(statistics) => Some(statistics.owner),
            Self::Collation(collation) => Some(collation.owner),
            Self::TextSearch(object) => Some(object.owner),
        }
    }

    /// Every name that it or a part of it takes, with the id that the name stands for.
    pub fn names(&self) -> Vec<(Namespace, &str, Oid)> {
        let own = |namespace| (namespace, self.name(), self.id());
        match self {
            Self::Database(_) => vec![own(Namespace::Databases)],
            Self::Role(_) => vec![own(Namespace::Roles)],
            Self::Schema(schema) => vec![own(Namespace::Schemas(schema.database))],
            Self::Function(function) => vec![own(Namespace::Functions(function.schema))],
            Self::Operator(operator) => vec![own(Namespace::Operators(operator.schema))],
            Self::Cast(cast) => vec![own(Namespace::Casts(cast.database))],
            Self::Statistics(statistics) => vec![own(Namespace::Statistics(statistics.schema))],
            Self::Extension(extension) => {
                let mut names = vec![own(Namespace::Extensions(extension.database))];
                extension.type_names().for_each(|name| names.push(name));
                names
            }
            Self::Collation(collation) => vec![own(Namespace::Collations(collation.schema))],
            Self::TextSearch(object) => vec![own(object.namespace())],
            Self::Type(ty) => {
                let checks = ty.domain().into_iter().flat_map(|domain| &domain.checks);
                let checks = checks.map(|check| (Namespace::Constraints(ty.schema), &*check.name, check.id));
                checks.chain([own(Namespace::Types(ty.schema))]).collect()
            }
            Self::Relation(relation) => {
                let (relations, constraints) =
                    (Namespace::Relations(relation.schema), Namespace::Constraints(relation.schema));
                let mut names = vec![own(relations)];
                if relation.kind != RelationKind::Sequence {
                    names.push((Namespace::Types(relation.schema), &relation.name, relation.row_type));
                }
                names.extend(relation.indexes.iter().map(|index| (relations, &*index.name, index.id)));
                names.extend(relation.constraints.iter().map(|each| (constraints, &*each.name, each.id)));
                names
            }
        }
    }

    /// The ids of its parts: types, indexes, constraints, triggers, policies and labels.
    pub fn part_ids(&self) -> Vec<Oid> {
        let mut ids = Vec::new();
        match self {
            Self::Relation(relation) => {
                ids.extend([relation.row_type, relation.array_type].into_iter().filter(|id| *id != 0));
                ids.extend(relation.indexes.iter().map(|index| index.id));
                ids.extend(relation.constraints.iter().map(|constraint| constraint.id));
                ids.extend(relation.triggers.iter().map(|trigger| trigger.id));
                ids.extend(relation.row_security.policies.iter().map(|policy| policy.id));
            }
            Self::Database(database) => {
                ids.extend(database.event_triggers.iter().map(|trigger| trigger.id));
                ids.extend(database.publications.iter().flat_map(crate::Publication::ids));
                ids.extend(database.subscriptions.iter().map(|subscription| subscription.id));
            }
            Self::Type(ty) => {
                ids.push(ty.array_type);
                ids.extend(ty.labels().into_iter().flatten().map(|label| label.id));
                ids.extend(ty.domain().into_iter().flat_map(|domain| &domain.checks).map(|check| check.id));
            }
            _ => {}
        }
        ids
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut row = vec![FORMAT];
        serde_json::to_writer(&mut row, self)
            .map_err(|error| Error::internal(format!("cannot encode \"{}\": {error}", self.name())))?;
        if json_depth(&row[1..]) > MAX_ROW_DEPTH {
            bail!(STATEMENT_TOO_COMPLEX, "the definition of \"{}\" is nested too deeply", self.name());
        }
        Ok(row)
    }

    pub fn decode(row: &[u8]) -> Result<Self> {
        let unreadable = |why| error!(DATA_CORRUPTED, "unreadable catalog row: {why}");
        let [FORMAT, json @ ..] = row else {
            return Err(unreadable("a newer version of Quorate wrote it".to_owned()));
        };
        if json_depth(json) > MAX_ROW_DEPTH {
            return Err(unreadable("it is nested too deeply".to_owned()));
        }
        let mut deserializer = serde_json::Deserializer::from_slice(json);
        deserializer.disable_recursion_limit();
        Self::deserialize(&mut deserializer).map_err(|error| unreadable(error.to_string()))
    }
}

fn json_depth(json: &[u8]) -> usize {
    let (mut depth, mut deepest, mut in_string) = (0_usize, 0, false);
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

macro_rules! object_from {
    ($($variant:ident($ty:ty)),*) => {$(
        impl From<$ty> for Object {
            fn from(object: $ty) -> Self {
                Self::$variant(Arc::new(object))
            }
        }
    )*};
}

object_from!(
    Database(Database),
    Role(Role),
    Schema(Schema),
    Relation(Relation),
    Type(UserType),
    Collation(NamedCollation),
    TextSearch(TextSearchObject),
    Extension(InstalledExtension),
    Operator(Operator),
    Cast(Cast),
    Statistics(ExtendedStatistics),
    Function(Function)
);
