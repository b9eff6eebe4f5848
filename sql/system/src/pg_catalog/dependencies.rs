//! What depends on what, in the shape that `pg_dump` sorts by, and comments.

use std::collections::BTreeSet;

use quorate_catalog::{
    Address, Catalog, ColumnNumber, Dependency, DependencyKind, Dependent, Object, Oid,
    PreinstalledExtension, Relation, RelationKind, oids,
};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, Focus, computed};
use quorate_values::Type;

use super::classes::defaulted_columns;
use super::publications::publications;
use super::triggers::event_triggers;
use super::{class, default_id};
use crate::{acl, relations, schemas};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_depend = 2608 for (from, on, kind) in dependencies(cx) => {
        classid: OID = from.class,
        objid: OID = from.id,
        objsubid: INT4 = from.column,
        refclassid: OID = on.class,
        refobjid: OID = on.id,
        refobjsubid: INT4 = on.column,
        deptype: CHAR = kind,
    }

    pg_shdepend = 1214 for (database, from, role, kind) in role_dependencies(cx.catalog()) => {
        dbid: OID = database,
        classid: OID = from.class,
        objid: OID = from.id,
        objsubid: INT4 = from.column,
        refclassid: OID = class::ROLE,
        refobjid: OID = role,
        deptype: CHAR = kind,
    }

    pg_description = 2609 for (of, text) in local_comments(cx) => {
        objoid: OID = of.id, classoid: OID = of.class, objsubid: INT4 = of.column, description: TEXT = text,
    }

    pg_shdescription = 2396
    for (of, text) in shared_objects(cx.catalog()).flat_map(|object| comments(cx.catalog(), object)) => {
        objoid: OID = of.id, classoid: OID = of.class, description: TEXT = text,
    }

    pg_init_privs = 3394
    for schema in schemas(cx).filter(|schema| schema.database == oids::EVERY_DATABASE) => {
        objoid: OID = schema.id,
        classoid: OID = class::SCHEMA,
        objsubid: INT4 = 0,
        privtype: CHAR = if schema.id == oids::QUORATE_SCHEMA { 'e' } else { 'i' },
        initprivs: ACLITEM_ARRAY = acl::items(cx.catalog(), &schema.acl),
    }
};

/// An object or column as PostgreSQL's catalogs name it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub class: Oid,
    pub id: Oid,
    pub column: ColumnNumber,
}

impl Entry {
    fn new(class: Oid, id: Oid) -> Self {
        Self { class, id, column: 0 }
    }

    fn column(relation: Oid, column: ColumnNumber) -> Self {
        Self { class: class::RELATION, id: relation, column }
    }

    fn of(catalog: &Catalog, Address { id, column }: Address) -> Self {
        let class = match catalog.container(id) {
            _ if catalog.trigger(id).is_some() => class::TRIGGER,
            _ if catalog.policy(id).is_some() => class::POLICY,
            _ if catalog.event_trigger(id).is_some() => class::EVENT_TRIGGER,
            _ if catalog.subscription(id).is_some() => class::SUBSCRIPTION,
            _ if let Some(publication) = catalog.publication_of(id) => match id {
                _ if id == publication.id => class::PUBLICATION,
                _ if publication.tables.iter().any(|listed| listed.id == id) => class::PUBLISHED_TABLE,
                _ => class::PUBLISHED_SCHEMA,
            },
            Some(Object::Database(_)) => class::DATABASE,
            Some(Object::Role(_)) => class::ROLE,
            Some(Object::Schema(_)) => class::SCHEMA,
            Some(Object::Function(_)) => class::FUNCTION,
            Some(Object::Extension(_)) => class::EXTENSION,
            Some(Object::Operator(_)) => class::OPERATOR,
            Some(Object::Cast(_)) => class::CAST,
            Some(Object::Statistics(_)) => class::STATISTICS,
            None if Type::new(id).builtin().is_some() => class::TYPE,
            Some(Object::Collation(_)) => class::COLLATION,
            Some(Object::TextSearch(object)) => object.class(),
            _ if catalog.named_type(id).is_some() => class::TYPE,
            Some(Object::Relation(table)) if table.constraint(id).is_none() => class::RELATION,
            _ => class::CONSTRAINT,
        };
        Self { class, id, column }
    }

    fn dependent(catalog: &Catalog, dependent: Dependent) -> Self {
        match dependent {
            Dependent::Object(id)
            | Dependent::Index(id)
            | Dependent::Published(id)
            | Dependent::Constraint(id)
            | Dependent::Policy(id)
            | Dependent::Trigger(id) => Self::of(catalog, Address::whole(id)),
            Dependent::Column(table, column) => Self::column(table, column),
            Dependent::Default(table, column) => Self::new(class::DEFAULT, default_id(table, column)),
        }
    }
}

/// The current database's extensions, casts and schemas, and all that is in them.
fn objects(cx: &Context) -> impl Iterator<Item = &Object> {
    let catalog = cx.catalog();
    let extensions = catalog.extensions_of(cx.database()).map(|extension| extension.id);
    let casts = quorate_catalog::Cast::all_of(catalog, cx.database()).map(|cast| cast.id);
    let ids = schemas(cx).map(|schema| schema.id).chain(extensions).chain(casts);
    ids.flat_map(|id| catalog.object(id).into_iter().chain(catalog.objects_in(id)))
}

fn shared_objects(catalog: &Catalog) -> impl Iterator<Item = &Object> {
    let ids = catalog.databases().map(|database| database.id).chain(catalog.roles().map(|role| role.id));
    ids.filter_map(|id| catalog.object(id))
}

/// The dependent, what it depends on, and `deptype`.
type Edge = (Entry, Entry, char);

fn dependencies(cx: &Context) -> BTreeSet<Edge> {
    let mut edges = BTreeSet::new();
    for object in objects(cx).filter(|object| object.id() >= oids::FIRST_USER) {
        let recorded = object.dependencies().into_iter().map(|dependency| on_installation(cx, dependency));
        edges.extend(recorded.filter_map(|dependency| translate(cx.catalog(), object, dependency)));
        match object {
            Object::Relation(relation) => edges.extend(parts(relation)),
            Object::Type(ty) => {
                let whole = Entry::new(class::TYPE, ty.id);
                let checks = ty.domain().into_iter().flat_map(|domain| &domain.checks);
                edges.extend(checks.map(|check| (Entry::new(class::CONSTRAINT, check.id), whole, 'a')));
                edges.insert((Entry::new(class::TYPE, ty.array_type), whole, 'i'));
            }
            _ => {}
        }
    }
    edges.extend(event_triggers(cx).map(|trigger| {
        (Entry::new(class::EVENT_TRIGGER, trigger.id), Entry::new(class::FUNCTION, trigger.function), 'n')
    }));
    if let Some(database) = cx.catalog().object(cx.database()) {
        let published =
            database.dependencies().into_iter().filter(|it| matches!(it.dependent, Dependent::Published(_)));
        edges.extend(published.filter_map(|dependency| translate(cx.catalog(), database, dependency)));
    }
    for publication in publications(cx) {
        let whole = Entry::new(class::PUBLICATION, publication.id);
        edges.extend(
            publication.ids().skip(1).map(|id| (Entry::of(cx.catalog(), Address::whole(id)), whole, 'a')),
        );
    }
    let views = relations(cx).filter(|view| view.schema == oids::QUORATE_SCHEMA);
    let members =
        views.map(|view| Entry::column(view.id, 0)).chain([Entry::new(class::SCHEMA, oids::QUORATE_SCHEMA)]);
    edges.extend(
        members.map(|member| (member, Entry::new(class::EXTENSION, PreinstalledExtension::QUORATE.id), 'e')),
    );
    for (class, id, extension) in super::extensions::members(cx) {
        edges.insert((Entry::new(class, id), Entry::new(class::EXTENSION, extension), 'e'));
    }
    // A dependency on a column stands for the one on its table.
    let on_columns = edges.iter().filter(|(_, on, kind)| on.column > 0 && *kind == 'n');
    let implied: Vec<Edge> =
        on_columns.map(|&(from, on, kind)| (from, Entry { column: 0, ..on }, kind)).collect();
    implied.iter().for_each(|edge| _ = edges.remove(edge));
    edges
}

/// Shows a dependency on an extension's function as one on the extension.
fn on_installation(cx: &Context, mut dependency: Dependency) -> Dependency {
    let id = &mut dependency.on.id;
    if let Some(extension) = cx.catalog().extension_providing(cx.database(), *id)
        && Type::new(*id).builtin().is_none()
    {
        *id = extension.id;
    }
    dependency
}

fn translate(catalog: &Catalog, object: &Object, dependency: Dependency) -> Option<Edge> {
    let (mut from, on) = (Entry::dependent(catalog, dependency.dependent), Entry::of(catalog, dependency.on));
    let mut kind = match dependency.kind {
        _ if on.class == class::DATABASE => return None,
        DependencyKind::Role => return None,
        DependencyKind::Normal => 'n',
        DependencyKind::Automatic => 'a',
    };
    if let Object::Type(ty) = object {
        // A range and its multirange go together, which PostgreSQL shows one way only.
        if ty.range().is_some_and(|range| range.types.multirange == on.id) {
            return None;
        }
        kind = if kind == 'a' { 'i' } else { kind };
    }
    let Object::Relation(relation) = object else { return Some((from, on, kind)) };
    match dependency.dependent {
        Dependent::Object(_) if relation.view.is_some() && on.class != class::SCHEMA => {
            from.class = class::RULE
        }
        Dependent::Object(_) if relation.kind == RelationKind::CompositeType => {
            from = Entry::new(class::TYPE, relation.row_type);
        }
        Dependent::Object(id) if on.column > 0 => {
            let owner = catalog.relation(on.id).map(|table| table.column(on.column));
            if owner.and_then(|column| column.identity()).is_some_and(|identity| identity.sequence == id) {
                kind = 'i';
            }
        }
        Dependent::Column(table, column) if relation.column(column).generated().is_some() => {
            let is_own_type = on.id == relation.column(column).ty.oid || on.class == class::COLLATION;
            if !is_own_type {
                from = Entry::new(class::DEFAULT, default_id(table, column));
            }
        }
        // The index of a constraint depends on the constraint, and the constraint on the columns.
        Dependent::Constraint(_) if relation.index(on.id).is_some() && kind == 'a' => return None,
        Dependent::Constraint(_) if on.class == class::TRIGGER => kind = 'i',
        Dependent::Trigger(_) if on.class == class::TRIGGER => kind = 'P',
        Dependent::Index(_) if on.class == class::CONSTRAINT => kind = 'i',
        Dependent::Index(_) | Dependent::Constraint(_) if kind == 'a' && on.column == 0 => kind = 'P',
        Dependent::Index(index) => {
            if let Some(constraint) = relation.constraint_of_index(index) {
                from = Entry::new(class::CONSTRAINT, constraint.id);
            }
        }
        _ => {}
    }
    Some((from, on, kind))
}

/// The dependencies that are implied by one object containing another.
fn parts(relation: &Relation) -> Vec<Edge> {
    let (whole, row_type) = (Entry::column(relation.id, 0), Entry::new(class::TYPE, relation.row_type));
    let mut edges = match relation.kind {
        RelationKind::Sequence => return Vec::new(),
        RelationKind::CompositeType => vec![(whole, row_type, 'i')],
        _ => vec![(row_type, whole, 'i')],
    };
    edges.push((Entry::new(class::TYPE, relation.array_type), row_type, 'i'));
    edges.extend(relation.view.as_ref().map(|_| (Entry::new(class::RULE, relation.id), whole, 'i')));
    edges.extend(defaulted_columns(relation).map(|column| {
        let default = Entry::new(class::DEFAULT, default_id(relation.id, column.number));
        (
            default,
            Entry::column(relation.id, column.number),
            if column.generated().is_some() { 'i' } else { 'a' },
        )
    }));
    edges
        .extend(relation.triggers.iter().map(|trigger| (Entry::new(class::TRIGGER, trigger.id), whole, 'a')));
    let policies = relation.row_security.policies.iter();
    edges.extend(policies.map(|policy| (Entry::new(class::POLICY, policy.id), whole, 'a')));
    let on_expressions = relation.indexes.iter().filter(|index| index.key_columns().is_none());
    edges.extend(on_expressions.map(|index| (Entry::column(index.id, 0), whole, 'a')));
    edges
}

/// The database, the object, the role, and whether the role owns it (`o`), is in its grants (`a`) or is a policy's (`r`).
fn role_dependencies(catalog: &Catalog) -> BTreeSet<(Oid, Entry, Oid, char)> {
    let mut edges = BTreeSet::new();
    for role in catalog.roles() {
        for object in catalog.referrers(role.id).filter(|object| !matches!(object, Object::Role(_))) {
            let database = catalog.database_of(object).unwrap_or(0);
            let kind = if object.owner() == Some(role.id) { 'o' } else { 'a' };
            for dependency in object.dependencies().into_iter().filter(|it| it.on.id == role.id) {
                let (id, kind) = match dependency.dependent {
                    Dependent::Policy(id) => (id, 'r'),
                    _ => (object.id(), kind),
                };
                edges.insert((database, Entry::of(catalog, Address::whole(id)), role.id, kind));
            }
        }
    }
    edges
}

fn local_comments(cx: &Context) -> impl Iterator<Item = (Entry, &str)> {
    let of_publications = publications(cx)
        .filter_map(|it| Some((Entry::new(class::PUBLICATION, it.id), it.comment.as_deref()?)));
    let of_subscriptions = cx
        .catalog()
        .subscriptions(cx.database())
        .iter()
        .filter_map(|it| Some((Entry::new(class::SUBSCRIPTION, it.id), it.comment.as_deref()?)));
    let of_triggers = event_triggers(cx)
        .filter_map(|it| Some((Entry::new(class::EVENT_TRIGGER, it.id), it.comment.as_deref()?)));
    let focus = Focus::current(cx).map(|focus| focus.objects.clone());
    let all = focus.is_none().then(|| objects(cx)).into_iter().flatten();
    let focused = focus.into_iter().flatten().filter_map(|id| crate::local_container(cx, id));
    let focused = focused.filter(|object| !matches!(object, Object::Database(_) | Object::Role(_)));
    all.chain(focused)
        .flat_map(|object| comments(cx.catalog(), object))
        .chain(of_triggers)
        .chain(of_publications)
        .chain(of_subscriptions)
}

/// The comments on an object and on its parts.
pub fn comments<'a>(catalog: &Catalog, object: &'a Object) -> Vec<(Entry, &'a str)> {
    let whole = |id, comment: &'a Option<String>| (Address::whole(id), comment);
    let found = match object {
        Object::Database(database) => vec![whole(database.id, &database.comment)],
        Object::Role(role) => vec![whole(role.id, &role.comment)],
        Object::Schema(schema) => vec![whole(schema.id, &schema.comment)],
        Object::Function(function) => vec![whole(function.id, &function.comment)],
        Object::Extension(extension) => vec![whole(extension.id, &extension.comment)],
        Object::Operator(operator) => vec![whole(operator.id, &operator.comment)],
        Object::Cast(cast) => vec![whole(cast.id, &cast.comment)],
        Object::Statistics(statistics) => vec![whole(statistics.id, &statistics.comment)],
        Object::Collation(collation) => vec![whole(collation.id, &collation.comment)],
        Object::TextSearch(object) => vec![whole(object.id, &object.comment)],
        Object::Type(ty) => {
            let checks = ty.domain().into_iter().flat_map(|domain| &domain.checks);
            checks.map(|check| whole(check.id, &check.comment)).chain([whole(ty.id, &ty.comment)]).collect()
        }
        Object::Relation(relation) => {
            let id =
                if relation.kind == RelationKind::CompositeType { relation.row_type } else { relation.id };
            let mut found = vec![whole(id, &relation.comment)];
            let columns = relation.live_columns();
            found
                .extend(columns.map(|column| (Address::column(relation.id, column.number), &column.comment)));
            found.extend(relation.indexes.iter().map(|index| whole(index.id, &index.comment)));
            found.extend(relation.triggers.iter().map(|trigger| whole(trigger.id, &trigger.comment)));
            found.extend(
                relation.row_security.policies.iter().map(|policy| whole(policy.id, &policy.comment)),
            );
            found.extend(
                relation.constraints.iter().map(|constraint| whole(constraint.id, &constraint.comment)),
            );
            found
        }
    };
    let written = found.into_iter().filter_map(|(address, comment)| Some((address, comment.as_deref()?)));
    written.map(|(address, comment)| (Entry::of(catalog, address), comment)).collect()
}
