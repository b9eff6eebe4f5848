//! Finding the objects of a backup a place in a live catalog.
//!
//! A whole cluster keeps its ids, so that even a stored `regclass` stays right, and therefore needs a catalog
//! that is empty. A database or a table gets new ids, and meets what is already there by name.

mod records;
mod roles;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use quorate_catalog::{Catalog, Object, Oid, Role, TemporaryOwner, oids};
use quorate_values::{Error, Result, error};
use serde::{Deserialize, Serialize};

pub use self::records::{field_types, renumber_records};

/// What to restore.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Scope {
    Cluster,
    Database {
        name: String,
        new_name: Option<String>,
    },
    /// Goes into the database that the session is connected to, whose name is also the default for `database`.
    Table {
        database: Option<String>,
        schema: String,
        name: String,
        new_name: Option<String>,
    },
}

/// The changes to make to the live catalog. Relations still name the backup's tablespaces and spaces.
#[derive(Default)]
pub struct Fitted {
    pub objects: Vec<Object>,
    pub removed: Vec<Oid>,
    /// From the backup's ids to the live ones, where they may differ.
    pub ids: BTreeMap<Oid, Oid>,
    pub notes: Vec<String>,
}

struct Fitter<'a> {
    source: &'a Catalog,
    live: &'a Catalog,
    new_id: &'a mut dyn FnMut() -> Result<Oid>,
    /// The result so far, whose objects keep the backup's ids until all of them are chosen.
    fitted: Fitted,
}

/// `database` is the live one that the session is connected to.
pub fn fit(
    source: &Catalog,
    live: &Catalog,
    scope: &Scope,
    database: Oid,
    new_id: &mut dyn FnMut() -> Result<Oid>,
) -> Result<Fitted> {
    let mut fitter = Fitter { source, live, new_id, fitted: Fitted::default() };
    match scope {
        Scope::Cluster => fitter.cluster()?,
        Scope::Database { name, new_name } => {
            fitter.database(name, new_name.as_deref().unwrap_or(name))?;
            fitter.renumber()?;
        }
        Scope::Table { database: from, schema, name, new_name } => {
            let from = from.as_deref().or(live.database(database).map(|database| &*database.name));
            let from = fitter.source_database(from.unwrap_or_default())?;
            fitter.table((from, database), schema, name, new_name.as_deref().unwrap_or(name))?;
            fitter.renumber()?;
        }
    }
    fitter.drop_unfinished_indexes();
    fitter.abandon_temporary_schemas();
    Ok(fitter.fitted)
}

/// The objects that outlast a session, in order of id.
fn lasting_objects(catalog: &Catalog) -> impl Iterator<Item = &Object> {
    let is_temporary = |id| catalog.schema(id).is_some_and(|schema| schema.temporary.is_some());
    let is_fleeting = move |object: &Object| is_temporary(object.schema().unwrap_or(object.id()));
    // These two kinds may be about a temporary object without being in its schema.
    let follows_one = move |object: &Object| {
        matches!(object, Object::Cast(_) | Object::Statistics(_))
            && object.referenced_ids().into_iter().filter_map(|id| catalog.container(id)).any(is_fleeting)
    };
    catalog.objects().filter(move |object| !is_fleeting(object) && !follows_one(object))
}

/// The objects to restore. If a lasting one depends on a temporary one, the temporary ones come too, and are later
/// dropped with their dependents like those of any lost session.
fn restored_objects(catalog: &Catalog) -> Vec<&Object> {
    let lasting: Vec<_> = lasting_objects(catalog).collect();
    let ids: BTreeSet<_> = lasting.iter().map(|object| object.id()).collect();
    let is_left_out = |id| {
        catalog
            .container(id)
            .is_some_and(|target| target.id() >= oids::FIRST_USER && !ids.contains(&target.id()))
    };
    let needs_more = lasting.iter().flat_map(|object| object.referenced_ids()).any(is_left_out);
    if needs_more { catalog.objects().collect() } else { lasting }
}

fn own_ids(object: &Object) -> impl Iterator<Item = Oid> + use<> {
    [object.id()].into_iter().chain(object.part_ids())
}

fn already_exists(error: Error) -> Error {
    error.with_hint("Give the restored one another name with --as.")
}

impl Fitter<'_> {
    fn cluster(&mut self) -> Result<()> {
        let (source, live) = (self.source, self.live);
        let is_made_by_user = |id: &Oid| *id >= oids::FIRST_USER;
        let restored = restored_objects(source);
        let wanted_ids = restored.iter().flat_map(|object| own_ids(object)).filter(is_made_by_user);
        let mut obstacles = lasting_objects(live)
            .filter(|object| is_made_by_user(&object.id()))
            .chain(wanted_ids.filter_map(|id| live.container(id)));
        if let Some(object) = obstacles.next() {
            let name = object.name();
            return Err(error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "the cluster is not empty: it has \"{name}\""
            )
            .with_hint("Restore into a new cluster, or beside what is there with --database or --table."));
        }
        self.fitted.objects = restored.iter().copied().cloned().collect();
        // Whoever set this cluster up must still be able to log in.
        for object in &mut self.fitted.objects {
            if let (Object::Role(role), Some(own)) = (&*object, live.role(oids::POSTGRES_ROLE))
                && role.id == own.id
            {
                let (verifier, valid_until) = (own.verifier.clone(), own.valid_until);
                *object = Role { verifier, valid_until, ..Role::clone(role) }.into();
            }
        }
        let is_initial = |object: &&Object| match object {
            Object::Database(_) => true,
            Object::Schema(schema) => schema.database != oids::EVERY_DATABASE,
            _ => false,
        };
        let initial = lasting_objects(live).filter(is_initial).map(Object::id);
        self.fitted.removed = initial.filter(|id| source.object(*id).is_none()).collect();
        Ok(())
    }

    fn source_database(&self, name: &str) -> Result<Oid> {
        let database = self.source.database_named(name).map(|database| database.id);
        database.ok_or_else(|| {
            error!(INVALID_CATALOG_NAME, "the backup has no database \"{name}\" at that moment")
        })
    }

    fn database(&mut self, name: &str, new_name: &str) -> Result<()> {
        let (source, id) = (self.source, self.source_database(name)?);
        if self.live.database_named(new_name).is_some() {
            return Err(already_exists(error!(DUPLICATE_DATABASE, "database \"{new_name}\" already exists")));
        }
        for object in restored_objects(source) {
            if object.id() == id || source.database_of(object) == Some(id) {
                self.take(object.clone())?;
            }
        }
        for object in &mut self.fitted.objects {
            let Object::Database(database) = object else { continue };
            let (database, ids) = (Arc::make_mut(database), &self.fitted.ids);
            (database.id, database.name) = (ids[&id], new_name.to_owned());
            for defaults in &mut database.default_privileges {
                defaults.id = (self.new_id)()?;
                defaults.schema = defaults.schema.map(|schema| ids.get(&schema).copied().unwrap_or(schema));
            }
        }
        Ok(())
    }

    /// Chooses an object to be restored, and reserves ids for it and its parts.
    fn take(&mut self, object: Object) -> Result<()> {
        for id in own_ids(&object) {
            self.fitted.ids.insert(id, (self.new_id)()?);
        }
        self.fitted.objects.push(object);
        Ok(())
    }

    fn renumber(&mut self) -> Result<()> {
        let Fitted { objects, ids, .. } = &mut self.fitted;
        let new_id = |id| ids.get(&id).copied().unwrap_or(id);
        for object in objects {
            object.renumber(&new_id);
            records::renumber_constants(object, &new_id)?;
        }
        self.match_roles()
    }

    /// Their sessions did not come along. No node ever has run 0, so it counts as ended.
    fn abandon_temporary_schemas(&mut self) {
        for object in &mut self.fitted.objects {
            if let Object::Schema(schema) = object
                && schema.temporary.is_some()
            {
                Arc::make_mut(schema).temporary = Some(TemporaryOwner { run: 0 });
                let name = &schema.name;
                self.fitted
                    .notes
                    .push(format!("whatever depends on temporary schema \"{name}\" will be dropped"));
            }
        }
    }

    /// CREATE INDEX CONCURRENTLY was under way, and nobody will finish it here.
    fn drop_unfinished_indexes(&mut self) {
        for object in &mut self.fitted.objects {
            let Object::Relation(relation) = object else { continue };
            let indexes = &mut Arc::make_mut(relation).indexes;
            for index in indexes.extract_if(.., |index| index.incomplete && index.space.is_some()) {
                self.fitted
                    .notes
                    .push(format!("index \"{}\" was still being built, and is left out", index.name));
            }
        }
    }
}
