//! What event triggers are told of a statement. It is read off the difference that the statement's draft makes.

use quorate_catalog::{Catalog, ConstraintKind, Dependent, Oid, Relation};
use quorate_syntax::ddl::{Ddl, PublicationCommand, TableAction};
use quorate_system::class;

use super::objects::{Identified, identify};
use super::tags;
use crate::draft::Draft;

/// PostgreSQL's bits for a rewrite that gives a new column its values, and for one that changes a column's.
const REWRITE_FOR_DEFAULT: i32 = 2;
const REWRITE_FOR_COLUMN: i32 = 4;

/// A row of `pg_event_trigger_ddl_commands`.
pub(super) struct Command {
    pub tag: String,
    pub kind: String,
    /// `None` for a change of privileges.
    pub object: Option<Identified>,
}

/// A row of `pg_event_trigger_dropped_objects`.
pub(super) struct Dropped {
    pub object: Identified,
    /// The statement named it.
    pub is_original: bool,
    /// It went by `CASCADE`.
    pub is_normal: bool,
}

fn identified(catalog: &Catalog, id: Oid) -> Vec<Identified> {
    catalog.object(id).map(|object| identify(catalog, object)).unwrap_or_default()
}

/// An object and its parts, before the statement and after it.
fn versions(draft: &Draft, id: Oid) -> (Vec<Identified>, Vec<Identified>) {
    (identified(draft.cx().catalog(), id), identified(draft.catalog(), id))
}

/// The statement, and those that PostgreSQL would run on its behalf to make sequences, indexes and foreign keys.
pub(super) fn commands(draft: &Draft, statement: &Ddl, tag: &str) -> Vec<Command> {
    if let Some(kind) = tags::granted_kind(statement) {
        let plural = if tag == "ALTER DEFAULT PRIVILEGES" { "S" } else { "" };
        return vec![Command {
            tag: tag.to_owned(),
            kind: kind.noun().to_uppercase() + plural,
            object: None,
        }];
    } else if tag.starts_with("DROP") {
        return Vec::new();
    }
    let command = |tag: &str, object: &Identified| Command {
        tag: tag.to_owned(),
        kind: object.kind.clone(),
        object: Some(object.clone()),
    };
    let subject = subject(draft, statement, tag);
    let (mut before, mut after, mut last) = (Vec::new(), Vec::new(), Vec::new());
    for &id in draft.changed() {
        let ((old, new), relation) = (versions(draft, id), draft.catalog().relation(id));
        let Some(whole) = new.first() else { continue };
        let is_subject = |object: &Identified| subject.as_ref().is_some_and(|subject| subject.is(object));
        if old.is_empty() && !is_subject(whole) && whole.class == class::RELATION {
            let is_owned =
                relation.and_then(|it| it.sequence.as_ref()).is_some_and(|it| it.owned_by.is_some());
            let creation = command(&format!("CREATE {}", whole.kind.to_uppercase()), whole);
            if is_owned && tag != "CREATE SCHEMA" {
                before.push(creation)
            } else {
                after.push(creation)
            }
            last.extend(is_owned.then(|| command("ALTER SEQUENCE", whole)));
        }
        if let Some(table) = relation.filter(|_| old.is_empty()) {
            let is_own =
                |object: &&Identified| table.index(object.address.id).is_some_and(|it| it.parent.is_none());
            after.extend(new.iter().filter(is_own).map(|index| command("CREATE INDEX", index)));
            after.extend(
                table
                    .foreign_keys()
                    .find(|(key, _)| key.parent.is_none())
                    .map(|_| command("ALTER TABLE", whole)),
            );
        }
    }
    before.into_iter().chain(subject.map(|subject| command(tag, &subject))).chain(after).chain(last).collect()
}

/// The object that the statement is about, as it leaves it.
fn subject(draft: &Draft, statement: &Ddl, tag: &str) -> Option<Identified> {
    let named = |name| {
        let id = crate::lookup::relation_or_index(draft, name).ok()?;
        let parts = identified(draft.catalog(), draft.catalog().container(id)?.id());
        parts.into_iter().find(|part| part.dependent.id() == id)
    };
    let renames = |it: &TableAction| {
        matches!(it, TableAction::RenameColumn { .. } | TableAction::RenameConstraint { .. })
    };
    match statement {
        Ddl::AlterTable(statement) if !statement.actions.iter().any(renames) => {
            return named(&statement.table.name);
        }
        Ddl::Refresh { view, .. } => return named(view),
        Ddl::Publication(PublicationCommand::Alter { name, .. }) => {
            let (old, new) = versions(draft, draft.cx().database());
            let altered = old.into_iter().find(|it| it.name.as_ref() == Some(name))?;
            return new.into_iter().find(|it| it.is(&altered));
        }
        _ => {}
    }
    // An object is made or changed before those that follow it, such as a partition's, so it has the lowest id.
    let versions: Vec<_> = draft.changed().iter().map(|id| versions(draft, *id)).collect();
    let candidates = || {
        versions
            .iter()
            .flat_map(|(old, new)| new.iter().map(move |part| (old.iter().find(|it| it.is(part)), part)))
    };
    let wanted_kind = match tag.split_once(' ').map_or("", |(_, kind)| kind) {
        "TABLE AS" => "table".to_owned(),
        "DOMAIN" => "type".to_owned(),
        kind => kind.to_lowercase(),
    };
    let is_of_kind = |part: &Identified| part.kind == wanted_kind;
    let is_relabelled =
        |old: &Identified, new: &Identified| old.comment != new.comment || old.names != new.names;
    let replaced_trigger = |part: &Identified| {
        let id = part.address.id;
        draft.cx().catalog().trigger(id).map(|it| it.1) != draft.catalog().trigger(id).map(|it| it.1)
    };
    let found = candidates()
        .find(|(old, new)| old.is_none() && is_of_kind(new) && tag.starts_with("CREATE"))
        .or_else(|| {
            candidates().find(|(old, new)| old.is_some_and(|old| is_relabelled(old, new)) && is_of_kind(new))
        })
        .or_else(|| candidates().find(|(old, new)| old.is_some_and(|old| is_relabelled(old, new))))
        .or_else(|| candidates().find(|(_, new)| replaced_trigger(new)))
        .or_else(|| candidates().find(|(_, new)| is_of_kind(new)))
        .or_else(|| candidates().next());
    found.map(|(_, part)| part.clone())
}

/// What the draft removes. Those that the statement named come first.
pub(super) fn dropped(draft: &Draft) -> Vec<Dropped> {
    let (drops, mut found) = (draft.work().drops(), Vec::new());
    for &id in draft.changed() {
        let (old, new) = versions(draft, id);
        // A relation that goes is not listed column by column.
        let is_listed =
            |part: &&Identified| !new.is_empty() || !matches!(part.dependent, Dependent::Column(..));
        for (place, part) in
            old.iter().enumerate().filter(|(_, part)| is_listed(part) && !new.iter().any(|it| it.is(part)))
        {
            let is_whole = place == 0 || !matches!(part.dependent, Dependent::Object(_));
            let own = drops.iter().position(|drop| drop.dependent == part.dependent);
            let holds_it = |whole: Dependent| match (whole, part.dependent) {
                (Dependent::Column(table, number), default) => default == Dependent::Default(table, number),
                _ => whole == Dependent::Object(id),
            };
            let order = own.or_else(|| drops.iter().position(|drop| holds_it(drop.dependent)));
            let reason = own.filter(|_| is_whole).map(|own| &drops[own]);
            let is_original = reason.map_or(order.is_none(), |reason| reason.is_named);
            let is_normal = reason.is_some_and(|reason| reason.needs_cascade)
                || !is_original && reads_own_relation(draft.cx().catalog(), part);
            found.push((order, Dropped { object: part.clone(), is_original, is_normal }));
        }
    }
    found.sort_by_key(|(order, _)| *order);
    found.into_iter().map(|(_, dropped)| dropped).collect()
}

/// PostgreSQL has a view's rule and a check also depend on their own relation as any other reader does.
fn reads_own_relation(catalog: &Catalog, part: &Identified) -> bool {
    match catalog.constraint(part.address.id).map(|(_, constraint)| &constraint.kind) {
        Some(ConstraintKind::Check(condition)) => !condition.row_columns().is_empty(),
        _ => part.class == class::RULE,
    }
}

/// Why the draft rewrites a table, if it does.
pub(super) fn rewrite_reason(draft: &Draft, old: &Relation) -> Option<i32> {
    let reason =
        |number| if number as usize > old.columns.len() { REWRITE_FOR_DEFAULT } else { REWRITE_FOR_COLUMN };
    draft.work().rewritten_columns(old.id).map(reason).reduce(|a, b| a | b)
}
