//! The set of all objects, with the lookups that statements need. Cloning is O(1), and a lookup or
//! a change is logarithmic at worst.

use std::sync::Arc;

use imbl::shared_ptr::DefaultSharedPtr;
use imbl::{GenericHashMap, OrdMap, OrdSet};
use quorate_values::{Kind, TypeCatalog, TypeInfo};
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use crate::collation::NamedCollation;
use crate::{Cast, ExtendedStatistics, Operator};
use crate::{
    Constraint, Database, Dependency, EventTrigger, ForeignKey, Function, Index, InstalledExtension,
    Namespace, Object, Oid, Relation, Role, Schema, SpaceId, Trigger, UserType, oids,
};

type IdMap<K, V> = GenericHashMap<K, V, FxBuildHasher, DefaultSharedPtr>;
type Names = OrdMap<Arc<str>, SmallVec<[Oid; 2]>>;

#[derive(Clone, Default)]
pub struct Catalog {
    objects: OrdMap<Oid, Object>,
    names: IdMap<Namespace, Names>,
    /// Maps the id of a part to the object that contains it.
    containers: IdMap<Oid, Oid>,
    /// Maps the id of an object or part to the other objects that depend on it.
    referrers: IdMap<Oid, OrdSet<Oid>>,
    type_infos: IdMap<Oid, TypeInfo>,
    /// The objects that give text a collation.
    collating: OrdSet<Oid>,
    /// Set only in the catalog of a transaction whose snapshot is older than these spaces.
    late_spaces: OrdSet<SpaceId>,
    /// What has since happened to objects. Only a catalog of the past has any.
    later_changes: OrdMap<Oid, LaterChange>,
    /// Set only in the catalog of a session whose database has casts of its own.
    casting_database: Option<Oid>,
    /// The databases that have replication slots.
    captured: OrdSet<Oid>,
}

/// What has happened to an object of a past catalog that may have been meant to hide something.
#[derive(Clone, Debug)]
pub struct LaterChange {
    /// The object's definition is no longer the one that others are meant to see through.
    pub replaced: bool,
    /// The schema that it has moved to, as that is now.
    pub schema: Option<Object>,
}

/// The schemas in which a session looks up unqualified names.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SearchPath {
    /// The schemas in order, including the temporary schema and `pg_catalog` even where the setting omits them.
    pub schemas: Vec<Oid>,
    /// The schemas that the setting names and that exist. New objects go into the first.
    pub explicit: Vec<Oid>,
    /// The session's temporary schema, once it has one.
    pub temporary: Option<Oid>,
}

impl SearchPath {
    /// Whether it is a temporary relation of another session.
    pub fn is_foreign(&self, relation: &Relation) -> bool {
        relation.is_temporary() && self.temporary != Some(relation.schema)
    }
}

/// What a type's id stands for, unless it is built in.
#[derive(Clone, Copy, Debug)]
pub enum NamedType<'a> {
    User(&'a Arc<UserType>),
    Row(&'a Arc<Relation>),
}

impl NamedType<'_> {
    pub fn id(&self) -> Oid {
        match self {
            Self::User(ty) => ty.id,
            Self::Row(relation) => relation.row_type,
        }
    }

    pub fn array_type(&self) -> Oid {
        match self {
            Self::User(ty) => ty.array_type,
            Self::Row(relation) => relation.array_type,
        }
    }
}

macro_rules! accessors {
    ($($one:ident, $all:ident: $variant:ident($ty:ty);)*) => {$(
        pub fn $one(&self, id: Oid) -> Option<&Arc<$ty>> {
            match self.objects.get(&id)? {
                Object::$variant(object) => Some(object),
                _ => None,
            }
        }

        /// The objects of this kind in the whole cluster, in order of id.
        pub fn $all(&self) -> impl Iterator<Item = &Arc<$ty>> {
            self.objects.values().filter_map(|object| match object {
                Object::$variant(object) => Some(object),
                _ => None,
            })
        }
    )*};
}

impl Catalog {
    accessors! {
        database, databases: Database(Database);
        role, roles: Role(Role);
        schema, schemas: Schema(Schema);
        relation, relations: Relation(Relation);
        defined_type, defined_types: Type(UserType);
        function, functions: Function(Function);
        extension, extensions: Extension(InstalledExtension);
        operator, operators: Operator(Operator);
        cast, casts: Cast(Cast);
        statistics, all_statistics: Statistics(ExtendedStatistics);
        collation, collations: Collation(NamedCollation);
        text_search_object, text_search_objects: TextSearch(crate::TextSearchObject);
    }

    pub fn object(&self, id: Oid) -> Option<&Object> {
        self.objects.get(&id)
    }

    /// All objects, in order of id.
    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        self.objects.values()
    }

    /// The object with this id, or the one that has a part with this id.
    pub fn container(&self, id: Oid) -> Option<&Object> {
        self.objects.get(self.containers.get(&id).unwrap_or(&id))
    }

    /// The database that an object belongs to, unless it is a role or a database.
    pub fn database_of(&self, object: &Object) -> Option<Oid> {
        match object {
            Object::Schema(schema) => Some(schema.database),
            Object::Extension(extension) => Some(extension.database),
            Object::Cast(cast) => Some(cast.database),
            _ => self.schema(object.schema()?).map(|schema| schema.database),
        }
    }

    /// An index, with its table.
    pub fn index(&self, id: Oid) -> Option<(&Arc<Relation>, &Index)> {
        let table = self.relation(*self.containers.get(&id)?)?;
        Some((table, table.index(id)?))
    }

    /// A table's constraint, with the table.
    pub fn constraint(&self, id: Oid) -> Option<(&Arc<Relation>, &Constraint)> {
        let table = self.relation(*self.containers.get(&id)?)?;
        Some((table, table.constraint(id)?))
    }

    /// A trigger, with its table or view.
    pub fn trigger(&self, id: Oid) -> Option<(&Arc<Relation>, &Trigger)> {
        let table = self.relation(*self.containers.get(&id)?)?;
        Some((table, table.triggers.iter().find(|trigger| trigger.id == id)?))
    }

    pub fn event_trigger(&self, id: Oid) -> Option<&EventTrigger> {
        self.database(*self.containers.get(&id)?)?.event_triggers.iter().find(|trigger| trigger.id == id)
    }

    /// The type with this id, or the element type if it is the id of an array type.
    pub fn named_type(&self, id: Oid) -> Option<NamedType<'_>> {
        let found = match self.container(id)? {
            Object::Type(ty) => NamedType::User(ty),
            Object::Relation(relation) => NamedType::Row(relation),
            _ => return None,
        };
        (found.id() == id || found.array_type() == id).then_some(found)
    }

    /// The ids that a name stands for. Only functions and constraints can have several.
    pub fn ids_named(&self, namespace: Namespace, name: &str) -> &[Oid] {
        self.names.get(&namespace).and_then(|names| names.get(name)).map_or(&[], |ids| ids)
    }

    pub fn id_named(&self, namespace: Namespace, name: &str) -> Option<Oid> {
        self.ids_named(namespace, name).first().copied()
    }

    /// Every id in a namespace, in order of name.
    pub fn ids_in(&self, namespace: Namespace) -> impl Iterator<Item = Oid> {
        self.names.get(&namespace).into_iter().flat_map(|names| names.values()).flatten().copied()
    }

    pub fn database_named(&self, name: &str) -> Option<&Arc<Database>> {
        self.database(self.id_named(Namespace::Databases, name)?)
    }

    pub fn role_named(&self, name: &str) -> Option<&Arc<Role>> {
        self.role(self.id_named(Namespace::Roles, name)?)
    }

    /// A schema of the database, or a built-in one.
    pub fn schema_named(&self, database: Oid, name: &str) -> Option<&Arc<Schema>> {
        let named = |database| self.id_named(Namespace::Schemas(database), name);
        self.schema(named(database).or_else(|| named(oids::EVERY_DATABASE))?)
    }

    /// The built-in schemas, then the database's own.
    pub fn schemas_of(&self, database: Oid) -> impl Iterator<Item = &Arc<Schema>> {
        let ids =
            [oids::EVERY_DATABASE, database].into_iter().flat_map(|id| self.ids_in(Namespace::Schemas(id)));
        ids.filter_map(|id| self.schema(id))
    }

    /// The relations, types and functions in a schema, in order of id.
    pub fn objects_in(&self, schema: Oid) -> impl Iterator<Item = &Object> {
        self.referrers(schema).filter(move |object| object.schema() == Some(schema))
    }

    pub fn relation_named(&self, schema: Oid, name: &str) -> Option<&Arc<Relation>> {
        self.relation(self.id_named(Namespace::Relations(schema), name)?)
    }

    /// The id of the first relation or index of this name in the schemas.
    pub fn find_relation(&self, schemas: &[Oid], name: &str) -> Option<Oid> {
        schemas.iter().find_map(|schema| self.id_named(Namespace::Relations(*schema), name))
    }

    /// The first enum, domain or row type of this name in the schemas.
    pub fn find_type(&self, schemas: &[Oid], name: &str) -> Option<NamedType<'_>> {
        self.named_type(schemas.iter().find_map(|schema| self.id_named(Namespace::Types(*schema), name))?)
    }

    /// Every function of this name in the schemas, earlier schemas first.
    pub fn find_functions<'a>(
        &'a self,
        schemas: &[Oid],
        name: &str,
    ) -> impl Iterator<Item = &'a Arc<Function>> {
        let ids = schemas.iter().flat_map(move |schema| self.ids_named(Namespace::Functions(*schema), name));
        ids.filter_map(|id| self.function(*id))
    }

    /// Turns the names in `search_path` into schemas, skipping those that the user cannot search.
    pub fn search_path<'a>(
        &self,
        database: Oid,
        user: &str,
        temporary: Option<Oid>,
        names: impl IntoIterator<Item = &'a str>,
    ) -> SearchPath {
        let searchable = |name| {
            let schema = self.schema_named(database, name)?.id;
            self.role_named(user)
                .is_none_or(|role| self.may_search(role.id, schema, database))
                .then_some(schema)
        };
        let mut explicit = Vec::new();
        for name in names {
            let schema = match name {
                "pg_temp" => temporary,
                "$user" => searchable(user),
                _ => searchable(name),
            };
            explicit.extend(schema.filter(|schema| !explicit.contains(schema)));
        }
        let implicit = temporary.into_iter().chain([oids::PG_CATALOG]).filter(|id| !explicit.contains(id));
        SearchPath { schemas: implicit.chain(explicit.iter().copied()).collect(), explicit, temporary }
    }

    /// A table's partitions, or the tables that inherit from it directly, in order of id.
    pub fn children(&self, table: Oid) -> impl Iterator<Item = &Arc<Relation>> {
        self.referring_relations(table).filter(move |child| child.parents.contains(&table))
    }

    /// The table and all that descend from it, each once and after one of its parents.
    pub fn descendants(&self, table: Oid) -> Vec<&Arc<Relation>> {
        let mut found: Vec<_> = self.relation(table).into_iter().collect();
        let mut next = 0;
        while let Some(parent) = found.get(next) {
            for child in self.children(parent.id) {
                if child.parents.len() == 1 || found.iter().all(|known| known.id != child.id) {
                    found.push(child);
                }
            }
            next += 1;
        }
        found
    }

    /// The partitioned tables above a partition, nearest first.
    pub fn ancestors(&self, table: Oid) -> impl Iterator<Item = &Arc<Relation>> {
        let parent = |table: &&Arc<Relation>| self.relation(table.partition_of()?);
        std::iter::successors(self.relation(table), parent).skip(1)
    }

    /// The foreign keys that name this table, with their own tables. Those that name a partitioned
    /// table are not listed for its partitions, and both a partitioned table's key and its
    /// partitions' copies of it are listed.
    pub fn foreign_keys_to(
        &self,
        table: Oid,
    ) -> impl Iterator<Item = (&Arc<Relation>, &Constraint, &ForeignKey)> {
        let candidates = self.relation(table).into_iter().chain(self.referring_relations(table));
        candidates.flat_map(move |from| {
            let keys = from.foreign_keys().filter(move |(_, key)| key.referenced_table == table);
            keys.map(move |(constraint, key)| (from, constraint, key))
        })
    }

    /// The other objects that depend on the object or part with this id.
    pub fn referrers(&self, id: Oid) -> impl Iterator<Item = &Object> {
        self.referrers.get(&id).into_iter().flatten().filter_map(|id| self.objects.get(id))
    }

    /// Every dependency on the object or part with this id, its container's own included. Those on an
    /// extension are the dependencies on its members.
    pub fn dependencies_on(&self, id: Oid) -> Vec<Dependency> {
        if let Some(extension) = self.extension(id) {
            return extension.dependencies_on_members(self);
        }
        let container = self.container(id);
        let others = self.referrers(id).filter(|object| Some(object.id()) != container.map(Object::id));
        let all = container.into_iter().chain(others).flat_map(Object::dependencies);
        all.filter(|dependency| dependency.on.id == id).collect()
    }

    fn referring_relations(&self, id: Oid) -> impl Iterator<Item = &Arc<Relation>> {
        self.referrers(id).filter_map(|object| match object {
            Object::Relation(relation) => Some(relation),
            _ => None,
        })
    }

    /// Notes the spaces that have been built for existing tables since an earlier catalog. Their rows
    /// bear the time of the build, so a snapshot as old as that catalog would find them empty.
    pub fn mark_spaces_built_since(&mut self, earlier: &Catalog) {
        // `OrdMap::diff` would be quicker, but that of imbl 6.1 misses changes.
        for (id, object) in &earlier.objects {
            if let Object::Relation(old) = object
                && let Some(Object::Relation(new)) = self.objects.get(id)
                && !Arc::ptr_eq(old, new)
            {
                let indexes = old.indexes.iter().filter(|index| !index.incomplete);
                let built: Vec<_> = indexes.filter_map(|index| index.space).chain(old.space).collect();
                self.late_spaces.extend(new.spaces().filter(|space| !built.contains(space)));
            }
        }
    }

    /// Notes the indexes that have been built for tables of an earlier catalog which still have the same rows.
    pub fn mark_indexes_built_since(&mut self, earlier: &Catalog, tables: impl Iterator<Item = Oid>) {
        for old in tables.filter_map(|id| earlier.relation(id)) {
            if let Some(new) = self.relation(old.id).filter(|new| new.space == old.space).cloned() {
                self.late_spaces
                    .extend(new.spaces().filter(|space| old.spaces().all(|known| known != *space)));
            }
        }
    }

    pub fn note_later_change(&mut self, id: Oid, change: LaterChange) {
        self.later_changes.insert(id, change);
    }

    pub fn later_change(&self, id: Oid) -> Option<&LaterChange> {
        self.later_changes.get(&id)
    }

    /// Whether the space was built after the snapshot of the transaction that reads this catalog.
    pub fn is_late(&self, space: Option<SpaceId>) -> bool {
        space.is_some_and(|space| self.late_spaces.contains(&space))
    }

    /// The same catalog as a session of `database` sees it, in which that database's casts apply.
    pub fn with_casts_of(mut self: Arc<Self>, database: Oid) -> Arc<Self> {
        let wanted = self.names.contains_key(&Namespace::Casts(database)).then_some(database);
        if self.casting_database != wanted {
            Arc::make_mut(&mut self).casting_database = wanted;
        }
        self
    }

    /// The database whose casts apply, if it has any.
    pub fn casting_database(&self) -> Option<Oid> {
        self.casting_database
    }

    /// Whether any column, domain or database has a collation of its own.
    pub fn declares_collations(&self) -> bool {
        !self.collating.is_empty()
    }

    /// Whether the database's changes are recorded for the change stream.
    pub fn is_captured(&self, database: Oid) -> bool {
        self.captured.contains(&database)
    }

    pub fn set_captured(&mut self, database: Oid, is_captured: bool) {
        _ = if is_captured { self.captured.insert(database) } else { self.captured.remove(&database) };
    }

    /// Adds an object, or replaces the one with its id.
    pub fn put(&mut self, object: Object) {
        let id = object.id();
        self.remove(id);
        for (namespace, name, named) in object.names() {
            self.names.entry(namespace).or_default().entry(name.into()).or_default().push(named);
        }
        for part in object.part_ids() {
            self.containers.insert(part, id);
        }
        for referenced in object.referenced_ids() {
            self.referrers.entry(referenced).or_default().insert(id);
        }
        for info in object.type_infos().into_iter().flatten() {
            self.type_infos.insert(info.oid, info);
        }
        if crate::collation::is_declared_by(&object) {
            self.collating.insert(id);
        }
        self.objects.insert(id, object);
    }

    pub fn remove(&mut self, id: Oid) {
        let Some(object) = self.objects.remove(&id) else { return };
        for (namespace, name, named) in object.names() {
            self.remove_name(namespace, name, named);
        }
        for part in object.part_ids() {
            self.containers.remove(&part);
            self.type_infos.remove(&part);
        }
        self.type_infos.remove(&id);
        self.collating.remove(&id);
        for referenced in object.referenced_ids() {
            let Some(referrers) = self.referrers.get_mut(&referenced) else { continue };
            referrers.remove(&id);
            if referrers.is_empty() {
                self.referrers.remove(&referenced);
            }
        }
    }

    fn remove_name(&mut self, namespace: Namespace, name: &str, id: Oid) {
        let Some(names) = self.names.get_mut(&namespace) else { return };
        let Some(ids) = names.get_mut(name) else { return };
        ids.retain(|other| *other != id);
        if ids.is_empty() {
            names.remove(name);
        }
        if names.is_empty() {
            self.names.remove(&namespace);
        }
    }
}

impl TypeCatalog for Catalog {
    fn text_search(&self, oid: Oid) -> Option<&quorate_values::text_search::Definition> {
        Some(&self.text_search_object(oid)?.definition)
    }

    fn user_type(&self, oid: Oid) -> Option<TypeInfo> {
        let mut info = self.type_infos.get(&oid)?.clone();
        if let Kind::Domain { base } = info.kind {
            let base = base.info(self).ok()?;
            (info.category, info.length) = (base.category, base.length);
        }
        Some(info)
    }
}
