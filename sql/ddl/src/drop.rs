//! DROP, and following dependencies: nothing is ever left naming an object that is gone.

use std::collections::{BTreeMap, BTreeSet};

use quorate_catalog::{
    Catalog, Column, ColumnNumber, Dependency, DependencyKind, Dependent, Object, Oid, Relation,
    ReplicaIdentity, TypeKind,
};
use quorate_syntax::ddl::{DropObjects, ObjectKind, ObjectName};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, Type, bail, error, sqlstate};

use super::draft::Draft;
use super::work::DropReason;
use super::{describe, if_exists, inheritance, lookup, sequence};

/// The most dependents that a message lists.
const MAX_REPORTED: usize = 100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cascade {
    /// Fail if anything would have to go that the user did not name.
    Restrict,
    Announce,
    Silently,
}

impl From<bool> for Cascade {
    fn from(cascade: bool) -> Self {
        if cascade { Self::Announce } else { Self::Restrict }
    }
}

/// Everything that goes with the named objects.
#[derive(Default)]
struct Doomed {
    in_order: Vec<Dependent>,
    /// For each, what it depends on; `None` if it was named or goes automatically.
    causes: BTreeMap<Dependent, Option<Dependent>>,
}

impl Doomed {
    fn add(&mut self, dependent: Dependent, cause: Option<Dependent>) {
        let known = self.causes.entry(dependent).or_insert_with(|| {
            self.in_order.push(dependent);
            cause
        });
        *known = cause.and(*known);
    }
}

pub(super) fn drop_objects(draft: &mut Draft, statement: &DropObjects) -> Result<()> {
    if statement.concurrently && statement.objects.len() > 1 {
        bail!(FEATURE_NOT_SUPPORTED, "DROP INDEX CONCURRENTLY does not support dropping multiple objects");
    }
    if statement.concurrently && statement.cascade {
        bail!(FEATURE_NOT_SUPPORTED, "DROP INDEX CONCURRENTLY does not support CASCADE");
    }
    let mut targets = Vec::new();
    for object in &statement.objects {
        let found = lookup::resolve(draft, object).map_err(|error| name_the_kind(error, object));
        let Some(id) = if_exists::unless_missing(draft, statement.if_exists, found)? else { continue };
        if object.kind == ObjectKind::Function {
            super::define::aggregate::refuse(draft.catalog(), id)?;
        }
        let schema = draft.catalog().container(id).and_then(Object::schema);
        lookup::require_owner(draft, id)
            .or_else(|error| lookup::require_owner(draft, schema.ok_or(error.clone())?).map_err(|_| error))?;
        let target =
            if object.kind == ObjectKind::Index { Dependent::Index(id) } else { Dependent::Object(id) };
        if statement.concurrently
            && draft.catalog().index(id).is_some_and(|(table, _)| table.partitioning.is_some())
        {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot drop partitioned index \"{}\" concurrently",
                object.name.name
            );
        }
        if let Some(whole) = integral_to(draft.catalog(), target) {
            let (part, whole) = (describe::describe(draft, target), describe::describe(draft, whole));
            return Err(error!(
                DEPENDENT_OBJECTS_STILL_EXIST,
                "cannot drop {part} because {whole} requires it"
            )
            .with_hint(format!("You can drop {whole} instead.")));
        }
        targets.push(target);
    }
    drop_all(draft, &targets, statement.cascade.into())
}

/// What an index, sequence or multirange type belongs to, if it cannot be dropped alone.
fn integral_to(catalog: &Catalog, target: Dependent) -> Option<Dependent> {
    if let Some(TypeKind::Multirange(types)) = catalog.defined_type(target.id()).map(|ty| &ty.kind) {
        return Some(Dependent::Object(types.range));
    }
    if let Some((table, index)) = catalog.index(target.id()) {
        let constraint =
            table.constraint_of_index(index.id).map(|constraint| Dependent::Constraint(constraint.id));
        return index.parent.map(Dependent::Index).or(constraint);
    }
    let (table, column) = sequence::identity_column_of(catalog, catalog.relation(target.id())?)?;
    Some(Dependent::Column(table, column))
}

/// Drops the targets and all that depends on them.
pub(super) fn drop_all(draft: &mut Draft, targets: &[Dependent], cascade: Cascade) -> Result<()> {
    let doomed = find_doomed(draft, targets)?;
    for dependent in &doomed.in_order {
        lock_container(draft, *dependent);
    }
    let goes_with_container = |dependent: Dependent| {
        let object = draft.catalog().container(dependent.id()).map(|object| Dependent::Object(object.id()));
        let column = match dependent {
            Dependent::Default(table, column) => Some(Dependent::Column(table, column)),
            _ => None,
        };
        object.into_iter().chain(column).any(|whole| whole != dependent && doomed.causes.contains_key(&whole))
    };
    let unnamed = doomed.in_order.iter().filter(|dependent| !goes_with_container(**dependent));
    let unnamed: Vec<_> =
        unnamed.filter_map(|dependent| Some((*dependent, doomed.causes[dependent]?))).collect();
    match cascade {
        Cascade::Restrict if !unnamed.is_empty() => return Err(still_needed(draft, targets, &unnamed)),
        Cascade::Announce if !unnamed.is_empty() => announce(draft, &unnamed),
        _ => {}
    }
    draft.work_mut().note_drops(doomed.in_order.iter().map(|&dependent| DropReason {
        dependent,
        is_named: targets.contains(&dependent),
        needs_cascade: doomed.causes[&dependent].is_some(),
    }));
    let (objects, parts): (Vec<_>, Vec<_>) =
        doomed.in_order.into_iter().partition(|dependent| matches!(dependent, Dependent::Object(_)));
    for id in objects.into_iter().map(Dependent::id) {
        if draft.catalog().schema(id).is_some_and(|schema| schema.database == draft.cx().database()) {
            crate::access::forget(draft, id)?;
        }
        draft.remove(id);
    }
    parts.into_iter().try_for_each(|part| remove_part(draft, part))
}

fn find_doomed(draft: &Draft, targets: &[Dependent]) -> Result<Doomed> {
    let mut doomed = Doomed::default();
    targets.iter().for_each(|target| doomed.add(*target, None));
    let mut next = 0;
    while let Some(&going) = doomed.in_order.get(next) {
        draft.cx().check_interrupts()?;
        for dependency in dependencies_on(draft.catalog(), going) {
            let cause = (dependency.kind == DependencyKind::Normal).then_some(going);
            doomed.add(whole_if_partition_key(draft.catalog(), dependency.dependent), cause);
        }
        for key in foreign_keys_to_ancestors(draft.catalog(), going) {
            doomed.add(Dependent::Constraint(key), Some(going));
        }
        next += 1;
    }
    Ok(doomed)
}

/// The dependencies on something or on any part of it, other than those on roles.
pub(super) fn dependencies_on(catalog: &Catalog, target: Dependent) -> Vec<Dependency> {
    let mut ids = vec![target.id()];
    match (target, catalog.object(target.id())) {
        (Dependent::Default(..), _) => ids.clear(),
        (Dependent::Object(_), Some(object)) => ids.extend(object.part_ids()),
        _ => {}
    }
    let mut found: Vec<_> = ids.into_iter().flat_map(|id| catalog.dependencies_on(id)).collect();
    found.retain(|dependency| match target {
        Dependent::Column(_, column) => {
            dependency.on.column == column && dependency.kind != DependencyKind::Role
        }
        _ => dependency.kind != DependencyKind::Role,
    });
    found
}

/// A table cannot outlive a column of its partition key.
fn whole_if_partition_key(catalog: &Catalog, dependent: Dependent) -> Dependent {
    match (dependent, catalog.relation(dependent.id())) {
        (Dependent::Column(id, column), Some(table)) if super::partition::is_key_column(table, column) => {
            Dependent::Object(id)
        }
        _ => dependent,
    }
}

/// A foreign key to a partitioned table relies on each of its partitions.
fn foreign_keys_to_ancestors(catalog: &Catalog, going: Dependent) -> BTreeSet<Oid> {
    let Dependent::Object(table) = going else { return BTreeSet::new() };
    let keys = catalog.ancestors(table).flat_map(|ancestor| catalog.foreign_keys_to(ancestor.id));
    keys.filter(|(_, constraint, _)| constraint.parent.is_none())
        .map(|(_, constraint, _)| constraint.id)
        .collect()
}

/// Locks the table that loses something, and the tables whose writers obey that thing.
fn lock_container(draft: &mut Draft, dependent: Dependent) {
    let Some(Object::Relation(table)) = draft.catalog().container(dependent.id()).cloned() else { return };
    let is_whole = dependent == Dependent::Object(table.id);
    let keys = table.foreign_keys().filter(|(key, _)| is_whole || key.id == dependent.id());
    let referenced: Vec<_> = keys.map(|(_, key)| key.referenced_table).collect();
    if let Some(parent) = table.partition_of().filter(|_| is_whole) {
        inheritance::family(draft, parent, true, TableMode::AccessExclusive);
    }
    draft.locks_mut().table(&table, TableMode::AccessExclusive);
    for table in referenced {
        inheritance::family(draft, table, false, TableMode::AccessExclusive);
    }
}

fn still_needed(draft: &Draft, targets: &[Dependent], unnamed: &[(Dependent, Dependent)]) -> Error {
    let message = match targets {
        [only] => {
            format!("cannot drop {} because other objects depend on it", describe::describe(draft, *only))
        }
        _ => "cannot drop desired object(s) because other objects depend on them".to_owned(),
    };
    let line = |&(dependent, cause)| {
        format!("{} depends on {}", describe::describe(draft, dependent), describe::describe(draft, cause))
    };
    Error::new(sqlstate::DEPENDENT_OBJECTS_STILL_EXIST, message)
        .with_detail(listing(unnamed.iter().map(line)))
        .with_hint("Use DROP ... CASCADE to drop the dependent objects too.")
}

fn announce(draft: &mut Draft, unnamed: &[(Dependent, Dependent)]) {
    let lines = listing(
        unnamed
            .iter()
            .map(|(dependent, _)| format!("drop cascades to {}", describe::describe(draft, *dependent))),
    );
    draft.messages_mut().report(match unnamed.len() {
        1 => error!(SUCCESSFUL_COMPLETION, "{lines}"),
        count => error!(SUCCESSFUL_COMPLETION, "drop cascades to {count} other objects").with_detail(lines),
    });
}

fn remove_part(draft: &mut Draft, part: Dependent) -> Result<()> {
    match draft.catalog().container(part.id()).cloned() {
        Some(Object::Relation(table)) => {
            draft.change_relation(table.id, |table| remove_from_table(table, part))
        }
        Some(Object::Database(database)) => {
            let mut database = (*database).clone();
            database.event_triggers.retain(|trigger| trigger.id != part.id());
            for publication in &mut database.publications {
                publication.tables.retain(|listed| listed.id != part.id());
                publication.schemas.retain(|listed| listed.id != part.id());
            }
            draft.put(database)
        }
        Some(Object::Type(ty)) => {
            let mut ty = (*ty).clone();
            if let TypeKind::Domain(domain) = &mut ty.kind {
                domain.checks.retain(|check| check.id != part.id());
            }
            draft.put(ty)
        }
        _ => Ok(()),
    }
}

fn remove_from_table(table: &mut Relation, part: Dependent) {
    match part {
        Dependent::Column(_, number) => *table.column_mut(number) = dropped_column(number),
        Dependent::Default(_, number) => table.column_mut(number).default = None,
        Dependent::Constraint(id) => table.constraints.retain(|constraint| constraint.id != id),
        Dependent::Trigger(id) => table.triggers.retain(|trigger| trigger.id != id),
        Dependent::Policy(id) => table.row_security.policies.retain(|policy| policy.id != id),
        Dependent::Index(id) => {
            table.indexes.retain(|index| index.id != id);
            if table.replica_identity == ReplicaIdentity::Index(id) {
                table.replica_identity = ReplicaIdentity::Nothing;
            }
        }
        Dependent::Object(_) | Dependent::Published(_) => {}
    }
}

fn dropped_column(number: ColumnNumber) -> Column {
    Column {
        dropped: true,
        ..Column::new(number, format!("........pg.dropped.{number}........"), Type::INT4)
    }
}

/// DROP says which kind of relation is missing.
fn name_the_kind(error: Error, object: &ObjectName) -> Error {
    match (error.code, object.kind) {
        (sqlstate::UNDEFINED_TABLE, ObjectKind::Index) => {
            error!(UNDEFINED_OBJECT, "index \"{}\" does not exist", object.name.name)
        }
        (sqlstate::UNDEFINED_TABLE, kind) => {
            error!(UNDEFINED_TABLE, "{} \"{}\" does not exist", kind.noun(), object.name.name)
        }
        _ => error,
    }
}

fn listing(lines: impl ExactSizeIterator<Item = String>) -> String {
    let left_out = lines.len().saturating_sub(MAX_REPORTED);
    let rest = (left_out > 0).then(|| format!("and {left_out} other objects"));
    lines.take(MAX_REPORTED).chain(rest).collect::<Vec<_>>().join("\n")
}
