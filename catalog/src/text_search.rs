//! The configurations and dictionaries of text search, and the names of those that are built in.

use quorate_values::Extension;
use quorate_values::text_search::{Definition, LANGUAGES, SIMPLE_TEMPLATE, SNOWBALL_TEMPLATE};
use serde::{Deserialize, Serialize};

use crate::{Catalog, Namespace, Oid, oids};

/// A user's configuration or dictionary. Needs version 2.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TextSearchObject {
    pub id: Oid,
    pub schema: Oid,
    pub name: String,
    pub owner: Oid,
    pub definition: Definition,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextSearchKind {
    Configuration,
    Dictionary,
    /// Users can define none.
    Template,
}

impl TextSearchKind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Configuration => "text search configuration",
            Self::Dictionary => "text search dictionary",
            Self::Template => "text search template",
        }
    }

    pub fn namespace(self, schema: Oid) -> Option<Namespace> {
        match self {
            Self::Configuration => Some(Namespace::Configurations(schema)),
            Self::Dictionary => Some(Namespace::Dictionaries(schema)),
            Self::Template => None,
        }
    }

    /// The id, schema and name of each that a database has from the start, or through an extension.
    pub fn builtin(self, catalog: &Catalog, database: Oid) -> Vec<(Oid, Oid, String)> {
        let own = |id, name: &str| (id, oids::PG_CATALOG, name.to_owned());
        let mut found = match self {
            Self::Configuration => {
                return LANGUAGES.iter().map(|it| own(it.configuration, it.name)).collect();
            }
            Self::Dictionary => Vec::from_iter(LANGUAGES.iter().map(|it| match it.has_stemmer() {
                true => own(it.dictionary, &format!("{}_stem", it.name)),
                false => own(it.dictionary, it.name),
            })),
            Self::Template => vec![own(SIMPLE_TEMPLATE, "simple"), own(SNOWBALL_TEMPLATE, "snowball")],
        };
        for &extension in Extension::all() {
            for filter in extension.filters {
                let id = if self == Self::Template { filter.template } else { filter.dictionary };
                let schema = catalog.builtin_schema(database, Some(extension));
                found.extend(schema.map(|schema| (id, schema, filter.name.to_owned())));
            }
        }
        found
    }

    /// The first with this name in the schemas.
    pub fn find(self, catalog: &Catalog, database: Oid, schemas: &[Oid], name: &str) -> Option<Oid> {
        schemas.iter().find_map(|&schema| {
            // Functions look the session's configuration up for every row.
            let builtin = match self {
                Self::Configuration if schema != oids::PG_CATALOG => None,
                Self::Configuration => LANGUAGES.iter().find(|it| it.name == name).map(|it| it.configuration),
                _ => self
                    .builtin(catalog, database)
                    .iter()
                    .find(|it| it.1 == schema && it.2 == name)
                    .map(|it| it.0),
            };
            builtin.or_else(|| catalog.id_named(self.namespace(schema)?, name))
        })
    }

    /// The schema and name of the one with this id.
    pub fn name_of(self, catalog: &Catalog, database: Oid, id: Oid) -> Option<(Oid, String)> {
        match catalog.text_search_object(id) {
            Some(object) => (object.kind() == self).then(|| (object.schema, object.name.clone())),
            None => self.builtin(catalog, database).into_iter().find(|it| it.0 == id).map(|it| (it.1, it.2)),
        }
    }
}

impl TextSearchObject {
    pub fn kind(&self) -> TextSearchKind {
        match self.definition {
            Definition::Configuration { .. } => TextSearchKind::Configuration,
            Definition::Dictionary { .. } => TextSearchKind::Dictionary,
        }
    }

    pub fn namespace(&self) -> Namespace {
        match self.definition {
            Definition::Configuration { .. } => Namespace::Configurations(self.schema),
            Definition::Dictionary { .. } => Namespace::Dictionaries(self.schema),
        }
    }

    /// The id of its catalog, `pg_ts_config` or `pg_ts_dict`.
    pub fn class(&self) -> Oid {
        if self.kind() == TextSearchKind::Configuration { 3602 } else { 3600 }
    }

    /// Its template, or its dictionaries.
    pub(crate) fn used(&self) -> Vec<Oid> {
        match &self.definition {
            Definition::Configuration { mappings } => mappings.values().flatten().copied().collect(),
            Definition::Dictionary { template, .. } => vec![*template],
        }
    }

    pub(crate) fn ids_mut(&mut self) -> Vec<&mut Oid> {
        let mut ids = vec![&mut self.id, &mut self.schema];
        if let Definition::Configuration { mappings } = &mut self.definition {
            ids.extend(mappings.values_mut().flatten());
        }
        ids
    }
}
