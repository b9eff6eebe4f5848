//! Adding, validating, renaming and dropping a table's constraints.

use quorate_bind::Place;
use quorate_catalog::{Constraint, ConstraintKind, Deferral, Dependent, Namespace, Oid, Relation};
use quorate_syntax::ddl::{ConstraintBody, ConstraintDefinition};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, bail, error};

use super::draft::Draft;
use super::lookup::constraint_of;
use super::work::Validation;

/// Whether a change also goes to a table's descendants.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    Only,
    Family,
}

impl Draft<'_> {
    pub(super) fn add_constraint(
        &mut self,
        id: Oid,
        definition: &ConstraintDefinition,
        reach: Reach,
    ) -> Result<()> {
        let table = self.relation(id)?;
        let ast_condition = match &definition.body {
            ConstraintBody::Check(condition) => condition,
            ConstraintBody::Key(key) => return self.add_key(&table, definition, key, reach),
            ConstraintBody::KeyOfIndex { primary, index } => {
                return self.add_key_of_index(&table, definition, *primary, index);
            }
            ConstraintBody::ForeignKey(key) => return self.add_foreign_key(&table, definition, key, reach),
        };
        let condition = self.binder().expression(ast_condition, Place::Check(&table))?;
        let name = definition.name.clone().unwrap_or_else(|| {
            let column = match condition.row_columns()[..] {
                [only] => vec![table.column(only).name.clone()],
                _ => Vec::new(),
            };
            self.choose_name(&[Namespace::Constraints(table.schema)], &table.name, &column, "check")
        });
        let mut check = Constraint::new(0, name, ConstraintKind::Check(condition));
        (check.validated, check.no_inherit) = (!definition.not_valid, definition.no_inherit);
        self.add_check(id, check, reach)
    }

    /// Adds a check to a table and its descendants, merging it with one of the same name and meaning.
    pub(super) fn add_check(&mut self, id: Oid, check: Constraint, reach: Reach) -> Result<()> {
        let table = self.relation(id)?;
        if check.no_inherit && table.partitioning.is_some() {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot add NO INHERIT constraint to partitioned table \"{}\"",
                table.name
            );
        }
        if let Some(existing) = table.constraint_named(&check.name) {
            return self.merge_check(&table, existing, &check);
        }
        let check = self.push_constraint(id, check)?;
        let children =
            if check.no_inherit { Vec::new() } else { self.children(id, TableMode::AccessExclusive)? };
        if reach == Reach::Only && !children.is_empty() {
            bail!(INVALID_TABLE_DEFINITION, "constraint must be added to child tables too");
        }
        children.into_iter().try_for_each(|child| self.pass_check_down(&table, &check, child))
    }

    fn merge_check(&mut self, table: &Relation, existing: &Constraint, check: &Constraint) -> Result<()> {
        let is_declared_twice =
            check.local && (existing.local || (table.bound.is_some() && !self.is_new(table.id)));
        if existing.kind != check.kind || is_declared_twice {
            return Err(duplicate_constraint(table, &check.name));
        }
        if check.no_inherit {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "constraint \"{}\" conflicts with inherited constraint on relation \"{}\"",
                check.name,
                table.name
            );
        }
        check_mergeable(existing, check, &table.name)?;
        self.notice(format!("merging constraint \"{}\" with inherited definition", check.name));
        self.change_constraint(existing.id, |merged| {
            merged.inherited += check.inherited;
            merged.local = (merged.local || check.local) && table.bound.is_none();
        })
    }

    /// Gives a constraint its id and adds it to one table, whose rows will be held to it unless it is
    /// NOT VALID.
    pub(super) fn push_constraint(&mut self, id: Oid, mut constraint: Constraint) -> Result<Constraint> {
        let table = self.relation(id)?;
        if table.constraint_named(&constraint.name).is_some() {
            return Err(duplicate_constraint(&table, &constraint.name));
        }
        constraint.id = self.new_oid()?;
        constraint.validated |= self.is_new(id);
        if constraint.validated && constraint.index().is_none() {
            self.work.validate(id, Validation::Constraint(constraint.id));
        }
        self.change_relation(id, |table| table.constraints.push(constraint.clone()))?;
        Ok(constraint)
    }

    /// Whether this statement created the relation.
    pub(super) fn is_new(&self, id: Oid) -> bool {
        self.cx.catalog().relation(id).is_none()
    }

    pub(super) fn change_constraint(&mut self, id: Oid, change: impl FnOnce(&mut Constraint)) -> Result<()> {
        let table = self.catalog.constraint(id).ok_or_else(|| super::draft::vanished(id))?.0.id;
        self.change_relation(table, |table| {
            table.constraints.iter_mut().find(|each| each.id == id).map(change)
        })
        .map(drop)
    }

    /// A check or foreign key and its copies in the table's descendants, with their tables.
    fn constraint_family(
        &mut self,
        table: Oid,
        constraint: &Constraint,
        mode: TableMode,
    ) -> Result<Vec<(Oid, Constraint)>> {
        let is_check = matches!(constraint.kind, ConstraintKind::Check(_));
        let mut found = vec![(table, constraint.clone())];
        for member in self.family(table, constraint.no_inherit, mode).into_iter().skip(1) {
            let is_copy = |own: &&Constraint| match is_check {
                true => own.name == constraint.name,
                false => found.iter().any(|(_, known)| own.parent == Some(known.id)),
            };
            let copy = self.relation(member)?.constraints.iter().find(is_copy).cloned();
            found.extend(copy.map(|copy| (member, copy)));
        }
        Ok(found)
    }

    pub(super) fn validate_constraint(&mut self, table: &Relation, name: &str, reach: Reach) -> Result<()> {
        let constraint = constraint_of(table, name)?;
        match &constraint.kind {
            ConstraintKind::Check(_) => {}
            ConstraintKind::ForeignKey(key) => {
                _ = self.family(key.referenced_table, false, TableMode::RowShare)
            }
            _ => bail!(
                WRONG_OBJECT_TYPE,
                "constraint \"{name}\" of relation \"{}\" is not a foreign key or check constraint",
                table.name
            ),
        }
        let family = self.constraint_family(table.id, constraint, TableMode::ShareUpdateExclusive)?;
        if reach == Reach::Only && family.len() > 1 && !constraint.validated {
            bail!(INVALID_TABLE_DEFINITION, "constraint must be validated on child tables too");
        }
        for (member, copy) in family.into_iter().filter(|(_, copy)| !copy.validated) {
            self.work.validate(member, Validation::Constraint(copy.id));
            self.change_constraint(copy.id, |copy| copy.validated = true)?;
        }
        Ok(())
    }

    pub(super) fn set_deferral(&mut self, table: &Relation, name: &str, deferral: Deferral) -> Result<()> {
        let constraint = constraint_of(table, name)?;
        let ConstraintKind::ForeignKey(key) = &constraint.kind else {
            bail!(
                WRONG_OBJECT_TYPE,
                "constraint \"{name}\" of relation \"{}\" is not a foreign key constraint",
                table.name
            )
        };
        if constraint.parent.is_some() {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "cannot alter constraint \"{name}\" on relation \"{}\"",
                table.name
            );
        }
        self.family(key.referenced_table, false, TableMode::ShareRowExclusive);
        let family = self.constraint_family(table.id, constraint, TableMode::AccessExclusive)?;
        family
            .into_iter()
            .try_for_each(|(_, copy)| self.change_constraint(copy.id, |copy| copy.deferral = deferral))
    }

    pub(super) fn rename_constraint(
        &mut self,
        table: &Relation,
        from: &str,
        to: &str,
        reach: Reach,
    ) -> Result<()> {
        let constraint = constraint_of(table, from)?;
        if let Some(index) = constraint.index() {
            return self.rename_index(index, to);
        }
        let mut family = vec![(table.id, constraint.clone())];
        if matches!(constraint.kind, ConstraintKind::Check(_)) {
            family = self.constraint_family(table.id, constraint, TableMode::AccessExclusive)?;
            if reach == Reach::Only && family.len() > 1 {
                bail!(
                    INVALID_TABLE_DEFINITION,
                    "inherited constraint \"{from}\" must be renamed in child tables too"
                );
            }
            let members: Vec<Oid> = family.iter().map(|(member, _)| *member).collect();
            for (member, copy) in &family {
                if copy.inherited > parents_among(&*self.relation(*member)?, &members) {
                    bail!(INVALID_TABLE_DEFINITION, "cannot rename inherited constraint \"{from}\"");
                }
            }
        }
        for (member, copy) in family {
            let member = self.relation(member)?;
            if member.constraint_named(to).is_some() {
                return Err(duplicate_constraint(&member, to));
            }
            self.change_constraint(copy.id, |copy| copy.name = to.to_owned())?;
        }
        Ok(())
    }

    pub(super) fn drop_constraint(
        &mut self,
        table: &Relation,
        constraint: &Constraint,
        reach: Reach,
        cascade: bool,
    ) -> Result<()> {
        if constraint.inherited > 0 {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot drop inherited constraint \"{}\" of relation \"{}\"",
                constraint.name,
                table.name
            );
        }
        if let ConstraintKind::ForeignKey(key) = &constraint.kind {
            quorate_execute::write::forbid_pending_checks(
                self.cx,
                &*self.relation(key.referenced_table)?,
                "ALTER TABLE",
            )?;
        }
        self.drop_all(&[Dependent::Constraint(constraint.id)], cascade.into())?;
        if matches!(constraint.kind, ConstraintKind::Check(_)) && !constraint.no_inherit {
            self.drop_inherited_checks(table, &constraint.name, reach)?;
        }
        Ok(())
    }

    fn drop_inherited_checks(&mut self, parent: &Relation, name: &str, reach: Reach) -> Result<()> {
        for child in self.children(parent.id, TableMode::AccessExclusive)? {
            if reach == Reach::Only && parent.partitioning.is_some() {
                return Err(only_on_partitioned("remove constraint from"));
            }
            let child = self.relation(child)?;
            let copy = constraint_of(&child, name)?;
            if reach == Reach::Family && copy.inherited == 1 && !copy.local {
                self.change_relation(child.id, |child| child.constraints.retain(|each| each.id != copy.id))?;
                self.drop_inherited_checks(&child, name, reach)?;
            } else {
                self.change_constraint(copy.id, |copy| {
                    copy.inherited = copy.inherited.saturating_sub(1);
                    copy.local |= reach == Reach::Only;
                })?;
            }
        }
        Ok(())
    }
}

/// How many of a table's parents are among `tables`.
pub(super) fn parents_among(table: &Relation, tables: &[Oid]) -> u16 {
    table.parents.iter().filter(|parent| tables.contains(parent)).count() as u16
}

pub(super) fn only_on_partitioned(action: &str) -> Error {
    error!(INVALID_TABLE_DEFINITION, "cannot {action} only the partitioned table when partitions exist")
        .with_hint("Do not specify the ONLY keyword.")
}

pub(super) fn duplicate_constraint(table: &Relation, name: &str) -> Error {
    error!(DUPLICATE_OBJECT, "constraint \"{name}\" for relation \"{}\" already exists", table.name)
}

/// Fails if a table's own check promises less than the one it is to inherit.
pub(super) fn check_mergeable(own: &Constraint, inherited: &Constraint, table: &str) -> Result<()> {
    let weakness = match own {
        Constraint { no_inherit: true, .. } => "non-inherited",
        Constraint { validated: false, .. } if inherited.validated => "NOT VALID",
        _ => return Ok(()),
    };
    bail!(
        INVALID_OBJECT_DEFINITION,
        "constraint \"{}\" conflicts with {weakness} constraint on relation \"{table}\"",
        own.name
    )
}
