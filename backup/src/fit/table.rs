//! One table beside the live ones.
//!
//! It comes with its partitions, indexes and own sequences, and without its triggers and its foreign keys to other
//! tables.
//! For each schema, extension, type, function and sequence that it uses, the live one of the same name serves. What is
//! missing is restored too.

use std::collections::BTreeSet;
use std::sync::Arc;

use quorate_catalog::Operator;
use quorate_catalog::collation::find_collation;
use quorate_catalog::{
    Catalog, Constraint, ConstraintKind, Function, Namespace, Object, Oid, Relation, RelationKind, oids,
};
use quorate_values::encoding::text::MAX_NAME_BYTES;
use quorate_values::{Kind, Result, Type, bail, error};

use super::{Fitter, already_exists};

/// The longest identifier.
impl Fitter<'_> {
    /// Fits one table of the backup, under `new_name`. `databases` are the backup's and the live one.
    pub(super) fn table(
        &mut self,
        databases: (Oid, Oid),
        schema: &str,
        name: &str,
        new_name: &str,
    ) -> Result<()> {
        let source = self.source;
        let table = source
            .schema_named(databases.0, schema)
            .and_then(|schema| source.relation_named(schema.id, name));
        let Some(table) = table.filter(|table| table.is_table() && !table.is_temporary()) else {
            bail!(UNDEFINED_TABLE, "the backup has no table \"{schema}.{name}\" at that moment");
        };
        // Its indexes, partitions and checks are in the order of its own database.
        let locales =
            [source.database(databases.0), self.live.database(databases.1)].map(|it| it?.locale.as_ref());
        if locales[0] != locales[1] {
            return Err(error!(
                COLLATION_MISMATCH,
                "the database's collation differs from that in the backup"
            )
            .with_hint("Restore the table into a database with the same locale."));
        }
        self.fitted.ids.insert(databases.0, databases.1);
        let family = self.family(table);
        let size = family.len();
        family.into_iter().try_for_each(|member| self.take(member.into()))?;
        // Taking an object adds it to those whose needs are still to be met.
        let mut next = 0;
        while let Some(needs) = self.fitted.objects.get(next).map(Object::referenced_ids) {
            needs.into_iter().try_for_each(|id| self.provide(id, databases))?;
            next += 1;
        }
        self.rename_family(size, name, new_name)
    }

    /// The table, then its partitions and the sequences that they own, cut loose from all other tables.
    fn family(&mut self, table: &Relation) -> Vec<Relation> {
        let tables = self.source.descendants(table.id).into_iter();
        let tables = tables.filter(|member| member.id == table.id || member.bound.is_some());
        let mut family: Vec<Relation> = tables.map(|member| Relation::clone(member)).collect();
        let ids: BTreeSet<Oid> = family.iter().map(|member| member.id).collect();
        for member in &mut family {
            let leads_outside = |constraint: &mut Constraint| match &constraint.kind {
                ConstraintKind::ForeignKey(key) => !ids.contains(&key.referenced_table),
                _ => false,
            };
            for key in member.constraints.extract_if(.., leads_outside) {
                if member.id == table.id || key.parent.is_none() {
                    self.fitted.notes.push(format!("foreign key \"{}\" is left out", key.name));
                }
            }
        }
        // A trigger's function names the live tables, which writes to the copy must not reach.
        for member in &mut family {
            member.constraints.retain(|constraint| constraint.kind != ConstraintKind::Trigger);
            for trigger in std::mem::take(&mut member.triggers) {
                if member.id == table.id || trigger.parent.is_none() {
                    self.fitted.notes.push(format!("trigger \"{}\" is left out", trigger.name));
                }
            }
        }
        let root = &mut family[0];
        (root.parents, root.bound) = (Vec::new(), None);
        root.columns.iter_mut().for_each(|column| (column.inherited, column.local) = (0, true));
        root.indexes.iter_mut().for_each(|index| index.parent = None);
        for constraint in &mut root.constraints {
            (constraint.parent, constraint.inherited, constraint.local) = (None, 0, true);
        }
        let owner = |relation: &Relation| Some(relation.sequence.as_ref()?.owned_by?.0);
        let owned =
            self.source.relations().filter(|relation| owner(relation).is_some_and(|id| ids.contains(&id)));
        family.extend(owned.map(|sequence| Relation::clone(sequence)));
        family
    }

    /// Finds a live counterpart for the object or part with this id, or else takes the backup's.
    fn provide(&mut self, id: Oid, databases: (Oid, Oid)) -> Result<()> {
        let (source, live, database) = (self.source, self.live, databases.1);
        let id = source.extension_providing(databases.0, id).map_or(id, |extension| extension.id);
        let Some(object) = source.container(id).filter(|_| !self.fitted.ids.contains_key(&id)) else {
            return Ok(());
        };
        if let Some(schema) = object.schema() {
            self.provide(schema, databases)?;
        }
        let (name, schema) = (object.name(), object.schema().map_or(0, |schema| self.live_id(schema)));
        let counterpart = match object {
            Object::Role(_) | Object::Database(_) => return Ok(()),
            Object::Schema(_) => live.schema_named(database, name).map(|schema| schema.id),
            Object::Operator(operator) => {
                let operands = |catalog: &Catalog, of: &Operator| {
                    Vec::from_iter(of.operands.iter().map(|ty| ty.name(catalog)))
                };
                let same = |other: &&Arc<Operator>| operands(live, other) == operands(source, operator);
                Operator::named(live, &[schema], name).find(same).map(|other| other.id)
            }
            Object::Extension(_) => live.extension_named(database, name).map(|extension| extension.id),
            Object::TextSearch(object) => object.kind().find(live, database, &[schema], name),
            Object::Function(function) => {
                let overloads = live.ids_named(Namespace::Functions(schema), name).iter();
                let mut overloads = overloads.filter_map(|id| live.function(*id));
                overloads
                    .find(|other| signature(live, other) == signature(source, function))
                    .map(|other| other.id)
            }
            Object::Collation(ours) => match find_collation(live, &[schema], name) {
                Some(theirs)
                    if (&theirs.locale, theirs.deterministic) != (&ours.locale, ours.deterministic) =>
                {
                    bail!(COLLATION_MISMATCH, "collation \"{name}\" differs from the backup's")
                }
                theirs => theirs.map(|theirs| theirs.id),
            },
            _ if source.named_type(id).is_some() => match live.find_type(&[schema], name) {
                Some(other) if self.match_types(Type::new(type_id(object)), Type::new(other.id())) => {
                    return Ok(());
                }
                Some(_) => {
                    return Err(error!(DATATYPE_MISMATCH, "type \"{name}\" differs from the backup's")
                        .with_hint(
                            "Restore the table into another database, or its whole database with --as.",
                        ));
                }
                None => None,
            },
            Object::Relation(relation) if relation.id == id => live
                .relation_named(schema, name)
                .filter(|other| other.kind == relation.kind)
                .map(|other| other.id),
            _ => None,
        };
        match counterpart {
            Some(live_id) => {
                if source.relation(id).is_some_and(|relation| relation.kind == RelationKind::Sequence) {
                    self.fitted
                        .notes
                        .push(format!("the table draws on the live sequence \"{name}\", as it stands"));
                }
                self.fitted.ids.insert(id, live_id);
                Ok(())
            }
            None => self.take_missing(object),
        }
    }

    fn take_missing(&mut self, object: &Object) -> Result<()> {
        let (name, mut object) = (object.name(), object.clone());
        if let Object::Relation(relation) = &mut object {
            if !matches!(relation.kind, RelationKind::Sequence | RelationKind::CompositeType) {
                let noun = relation.kind.noun();
                return Err(error!(UNDEFINED_TABLE, "the table depends on {noun} \"{name}\"")
                    .with_hint("Restore that first, or the whole database with --database and --as."));
            }
            Arc::make_mut(relation).sequence.iter_mut().for_each(|sequence| sequence.owned_by = None);
        }
        self.fitted.notes.push(format!("\"{name}\" was missing, and is restored too"));
        self.take(object)
    }

    fn live_id(&self, id: Oid) -> Oid {
        self.fitted.ids.get(&id).copied().unwrap_or(id)
    }

    /// Whether every stored value of the backup's type means the same as one of the live type. If so, pairs
    /// the two and all that they are made of.
    fn match_types(&mut self, old: Type, new: Type) -> bool {
        if old.oid < oids::FIRST_USER || new.oid < oids::FIRST_USER {
            return old == new;
        }
        let (Ok(from), Ok(to)) = (old.info(self.source), new.info(self.live)) else { return false };
        let matches = match (&from.kind, &to.kind) {
            (Kind::Enum(old), Kind::Enum(new)) => {
                old.iter().all(|old| new.iter().any(|new| (&old.label, old.rank) == (&new.label, new.rank)))
            }
            (Kind::Domain { base: old }, Kind::Domain { base: new }) => self.match_types(*old, *new),
            (Kind::Range(old), Kind::Range(new)) | (Kind::Multirange(old), Kind::Multirange(new)) => {
                self.match_types(Type::new(old.subtype), Type::new(new.subtype))
            }
            (Kind::Array { element: old }, Kind::Array { element: new }) => {
                self.match_types(Type::new(*old), Type::new(*new))
            }
            (Kind::Composite(old), Kind::Composite(new)) => {
                let mut pairs = old.fields.iter().zip(&new.fields);
                old.fields.len() == new.fields.len()
                    && pairs.all(|(old, new)| old.name == new.name && self.match_types(old.ty, new.ty))
            }
            _ => false,
        };
        if matches {
            for (old, new) in
                [(from.oid, to.oid), (from.array, to.array)].into_iter().filter(|(old, _)| *old != 0)
            {
                self.fitted.ids.entry(old).or_insert(new);
            }
        }
        matches
    }

    /// Renames the first `size` objects. Names that begin with the table's follow it, and any that is taken
    /// gets a number, except the table's own.
    fn rename_family(&mut self, size: usize, old: &str, new: &str) -> Result<()> {
        let (live, ids, mut chosen) = (self.live, &self.fitted.ids, BTreeSet::new());
        let mut choose = |schema: Oid, name: &str| {
            let schema = ids.get(&schema).copied().unwrap_or(schema);
            let stem = name.strip_prefix(old).map_or_else(|| name.to_owned(), |rest| format!("{new}{rest}"));
            let numbered = |number: u32| {
                let suffix = if number == 0 { String::new() } else { number.to_string() };
                format!("{}{suffix}", &stem[..stem.floor_char_boundary(MAX_NAME_BYTES - suffix.len())])
            };
            let is_free = |name: &String| {
                let namespaces = [Namespace::Relations(schema), Namespace::Types(schema)];
                namespaces.iter().all(|namespace| live.id_named(*namespace, name).is_none())
                    && chosen.insert((schema, name.clone()))
            };
            (0..).map(numbered).find(is_free).unwrap_or_default()
        };
        for (place, object) in self.fitted.objects.iter_mut().take(size).enumerate() {
            let Object::Relation(relation) = object else { continue };
            let relation = Arc::make_mut(relation);
            relation.name = choose(relation.schema, &relation.name);
            if place == 0 && relation.name != new {
                return Err(already_exists(error!(DUPLICATE_TABLE, "relation \"{new}\" already exists")));
            }
            for index in &mut relation.indexes {
                index.name = choose(relation.schema, &index.name);
                let enforced = relation.constraints.iter_mut().filter(|each| each.index() == Some(index.id));
                enforced.for_each(|constraint| constraint.name.clone_from(&index.name));
            }
        }
        Ok(())
    }
}

/// The id of the type that an object defines.
fn type_id(object: &Object) -> Oid {
    match object {
        Object::Relation(relation) => relation.row_type,
        _ => object.id(),
    }
}

/// The names of a function's input and result types.
fn signature(catalog: &Catalog, function: &Function) -> Vec<String> {
    function.input_types().into_iter().chain([function.returns]).map(|ty| ty.name(catalog)).collect()
}
