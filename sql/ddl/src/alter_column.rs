//! Adding, dropping, renaming and changing columns, in a table and its descendants.
//!
//! Adding a column rewrites nothing unless its rows need different values: older rows read the
//! column's `missing` value. Dropping one never does.

use quorate_catalog::{
    Column, ColumnDefault, ColumnNumber, Dependent, Identity, Oid, Relation, RelationKind, ReplicaIdentity,
};
use quorate_syntax::ast;
use quorate_syntax::ddl::{ColumnChange, ColumnDefinition, ColumnOption, IdentityDefinition, SequenceOption};
use quorate_txn::TableMode;
use quorate_values::{Error, Result, Volatility, bail, error};

use super::column::check_column_name;
use super::constraint::{Reach, only_on_partitioned, parents_among};
use super::draft::{Draft, skipping};
use super::drop::Cascade;
use super::inheritance::{inherited_copy, inherited_default};
use super::lookup::column_of;
use super::work::Validation;

impl Draft<'_> {
    pub(super) fn add_column(
        &mut self,
        table: &Relation,
        definition: &ColumnDefinition,
        if_not_exists: bool,
        reach: Reach,
    ) -> Result<()> {
        if table.bound.is_some() {
            bail!(WRONG_OBJECT_TYPE, "cannot add column to a partition");
        }
        if let Err(taken) = check_column_name(table, &definition.name)
            && if_not_exists
            && table.column_named(&definition.name).is_some()
        {
            self.notices.push(skipping(taken));
            return Ok(());
        }
        let mut changed = table.clone();
        let number = self.append_column(&mut changed, self.bare_column(definition)?)?;
        if self.catalog.children(table.id).next().is_some() {
            if reach == Reach::Only {
                bail!(INVALID_TABLE_DEFINITION, "column must be added to child tables too");
            } else if definition.options.iter().any(|option| matches!(option, ColumnOption::Identity(_))) {
                bail!(
                    INVALID_TABLE_DEFINITION,
                    "cannot recursively add identity column to table that has child tables"
                );
            }
        }
        self.put(changed)?;
        self.apply_column_options(table.id, definition)?;
        self.check_generated_columns(table.id)?;
        self.fill_new_column(table.id, number)
    }

    /// Gives the existing rows their values in a new column, and the children the column.
    fn fill_new_column(&mut self, id: Oid, number: ColumnNumber) -> Result<()> {
        let table = self.relation(id)?;
        let column = table.column(number);
        if table.space.is_some() {
            let value = self.binder().column_default(column)?;
            let is_domain = !column.ty.base(&self.catalog).is(column.ty);
            if column.generated().is_some() {
                self.work.rewrites.entry(id).or_default();
            } else if is_domain || self.binder().volatility(&value) == Volatility::Volatile {
                self.work.rewrites.entry(id).or_default().insert(number, value);
            } else {
                let missing = self.evaluate(&value)?;
                if column.not_null && missing.is_null() {
                    self.work.validate(id, Validation::NotNull(number));
                }
                self.change_relation(id, |table| table.column_mut(number).missing = missing)?;
            }
        }
        let children = self.children(id, TableMode::AccessExclusive)?;
        children.into_iter().try_for_each(|child| self.pass_column_down(&table, column, child))
    }

    fn pass_column_down(&mut self, parent: &Relation, column: &Column, child: Oid) -> Result<()> {
        let mut table = Relation::clone(&*self.relation(child)?);
        if let Some(own) = table.column_named(&column.name) {
            if own.ty != column.ty {
                bail!(
                    DATATYPE_MISMATCH,
                    "child table \"{}\" has different type for column \"{}\"",
                    table.name,
                    own.name
                );
            }
            self.notice(format!(
                "merging definition of column \"{}\" for child \"{}\"",
                own.name, table.name
            ));
            return self.change_relation(child, |table| table.column_mut(own.number).inherited += 1);
        }
        let default = inherited_default(parent, &table, column)?;
        let number = self.append_column(&mut table, Column { default, ..inherited_copy(column) })?;
        self.put(table)?;
        self.fill_new_column(child, number)
    }

    pub(super) fn drop_column(
        &mut self,
        table: &Relation,
        name: &str,
        if_exists: bool,
        reach: Reach,
        cascade: bool,
    ) -> Result<()> {
        let Some(column) = self.unless_missing(if_exists, column_of(table, name))? else { return Ok(()) };
        if column.inherited > 0 {
            bail!(INVALID_TABLE_DEFINITION, "cannot drop inherited column \"{name}\"");
        }
        let mut targets = Vec::new();
        self.collect_dropped_columns(table, column, reach, &mut targets)?;
        self.drop_all(&targets, cascade.into())
    }

    /// A child loses the column too, unless it has it for another reason as well.
    fn collect_dropped_columns(
        &mut self,
        table: &Relation,
        column: &Column,
        reach: Reach,
        targets: &mut Vec<Dependent>,
    ) -> Result<()> {
        if super::partition::is_key_column(table, column.number) {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot drop column \"{}\" because it is part of the partition key of relation \"{}\"",
                column.name,
                table.name
            );
        }
        targets.push(Dependent::Column(table.id, column.number));
        for child in self.children(table.id, TableMode::AccessExclusive)? {
            if reach == Reach::Only && table.partitioning.is_some() {
                return Err(only_on_partitioned("drop column from"));
            }
            let child = self.relation(child)?;
            let own = column_of(&child, &column.name)?;
            if reach == Reach::Family && own.inherited == 1 && !own.local {
                self.collect_dropped_columns(&child, own, reach, targets)?;
                continue;
            }
            self.change_relation(child.id, |child| {
                let own = child.column_mut(own.number);
                own.inherited = own.inherited.saturating_sub(1);
                own.local |= reach == Reach::Only;
            })?;
        }
        Ok(())
    }

    /// The tables that must all change a column's name or type together.
    pub(super) fn tables_sharing_column(
        &mut self,
        table: &Relation,
        name: &str,
        reach: Reach,
        verb: &str,
    ) -> Result<Vec<Oid>> {
        let family = self.family(table.id, false, TableMode::AccessExclusive);
        for member in &family {
            let member = self.relation(*member)?;
            if column_of(&member, name)?.inherited > parents_among(&member, &family) {
                bail!(INVALID_TABLE_DEFINITION, "cannot {verb} inherited column \"{name}\"");
            }
        }
        if reach == Reach::Only && family.len() > 1 {
            bail!(
                INVALID_TABLE_DEFINITION,
                "cannot {verb} inherited column \"{name}\" without changing its child tables too"
            );
        }
        Ok(family)
    }

    pub(super) fn rename_column(
        &mut self,
        table: &Relation,
        from: &str,
        to: &str,
        reach: Reach,
    ) -> Result<()> {
        for id in self.tables_sharing_column(table, from, reach, "rename")? {
            let member = self.relation(id)?;
            check_column_name(&member, to)?;
            let column = column_of(&member, from)?;
            self.change_relation(id, |member| {
                member.column_mut(column.number).name = to.to_owned();
                member
                    .view
                    .iter_mut()
                    .for_each(|view| view.query.columns[column.position()].name = to.into());
            })?;
        }
        Ok(())
    }

    pub(super) fn alter_column(
        &mut self,
        table: &Relation,
        name: &str,
        change: &ColumnChange,
        reach: Reach,
    ) -> Result<()> {
        let column = column_of(table, name)?;
        match change {
            ColumnChange::SetType { ty, collation, using } => {
                self.set_type(table, name, (ty, collation.as_ref()), using.as_ref(), reach)
            }
            ColumnChange::SetDefault(value) => self.set_default(table, name, value.as_ref(), reach),
            ColumnChange::SetNotNull(true) => self.set_not_null(table.id, name, reach),
            ColumnChange::SetNotNull(false) => self.drop_not_null(table, name, reach),
            ColumnChange::DropExpression { if_exists } => {
                self.drop_generation(table, column, *if_exists, reach)
            }
            ColumnChange::AddIdentity(definition) => self.add_identity(table, column, definition),
            ColumnChange::SetIdentity { always, options } => {
                self.set_identity(table, column, *always, options)
            }
            ColumnChange::DropIdentity { if_exists } => match identity_of(table, column) {
                Ok(identity) => {
                    self.change_relation(table.id, |table| table.column_mut(column.number).default = None)?;
                    self.drop_all(&[Dependent::Object(identity.sequence)], Cascade::Restrict)
                }
                Err(error) => self.skip_if(*if_exists, error),
            },
            ColumnChange::Storage { extended: true } if column.ty.info(&self.catalog)?.length > 0 => {
                bail!(
                    FEATURE_NOT_SUPPORTED,
                    "column data type {} can only have storage PLAIN",
                    column.ty.name(&self.catalog)
                )
            }
            ColumnChange::Storage { .. } | ColumnChange::Hint => Ok(()),
        }
    }

    fn skip_if(&mut self, if_exists: bool, error: Error) -> Result<()> {
        if !if_exists {
            return Err(error);
        }
        self.notice(format!("{}, skipping", error.message));
        Ok(())
    }

    fn set_default(
        &mut self,
        table: &Relation,
        name: &str,
        value: Option<&ast::Expr>,
        reach: Reach,
    ) -> Result<()> {
        for id in self.family(table.id, reach == Reach::Only, TableMode::AccessExclusive) {
            let member = self.relation(id)?;
            let column = column_of(&member, name)?;
            if column.identity().is_some() || column.generated().is_some() {
                let noun = if column.generated().is_some() { "a generated" } else { "an identity" };
                bail!(SYNTAX_ERROR, "column \"{name}\" of relation \"{}\" is {noun} column", member.name);
            }
            let default =
                value.map(|value| self.default_value(name, column.ty, value)).transpose()?.flatten();
            self.change_relation(id, |member| {
                member.column_mut(column.number).default = default.map(ColumnDefault::Expression)
            })?;
        }
        Ok(())
    }

    pub(super) fn set_not_null(&mut self, table: Oid, name: &str, reach: Reach) -> Result<()> {
        let is_partitioned = self.relation(table)?.kind == RelationKind::PartitionedTable;
        for id in self.family(table, reach == Reach::Only && !is_partitioned, TableMode::AccessExclusive) {
            let member = self.relation(id)?;
            let column = column_of(&member, name)?;
            if column.not_null {
                continue;
            } else if reach == Reach::Only && id != table {
                return Err(error!(INVALID_TABLE_DEFINITION, "constraint must be added to child tables too")
                    .with_detail(format!(
                        "Column \"{name}\" of relation \"{}\" is not already NOT NULL.",
                        member.name
                    )));
            }
            self.work.validate(id, Validation::NotNull(column.number));
            self.change_relation(id, |member| member.column_mut(column.number).not_null = true)?;
        }
        Ok(())
    }

    fn drop_not_null(&mut self, table: &Relation, name: &str, reach: Reach) -> Result<()> {
        if reach == Reach::Only
            && table.partitioning.is_some()
            && self.catalog.children(table.id).next().is_some()
        {
            return Err(only_on_partitioned("remove constraint from"));
        }
        for id in self.family(table.id, reach == Reach::Only, TableMode::AccessExclusive) {
            let member = self.relation(id)?;
            let column = column_of(&member, name)?;
            let has_column = |index: &&quorate_catalog::Index| {
                index.keys.iter().any(|key| key.part.column() == Some(column.number))
            };
            let parent = self.catalog.ancestors(id).next();
            if column.identity().is_some() {
                bail!(
                    SYNTAX_ERROR,
                    "column \"{name}\" of relation \"{}\" is an identity column",
                    member.name
                );
            } else if member.primary_key().filter(has_column).is_some() {
                bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is in a primary key");
            } else if member
                .indexes
                .iter()
                .filter(has_column)
                .any(|index| member.replica_identity == ReplicaIdentity::Index(index.id))
            {
                bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is in index used as replica identity");
            } else if parent
                .and_then(|parent| parent.column_named(name))
                .is_some_and(|column| column.not_null)
            {
                bail!(INVALID_TABLE_DEFINITION, "column \"{name}\" is marked NOT NULL in parent table");
            }
            self.change_relation(id, |member| member.column_mut(column.number).not_null = false)?;
        }
        Ok(())
    }

    fn drop_generation(
        &mut self,
        table: &Relation,
        column: &Column,
        if_exists: bool,
        reach: Reach,
    ) -> Result<()> {
        let family = self.family(table.id, false, TableMode::AccessExclusive);
        if reach == Reach::Only && family.len() > 1 {
            bail!(FEATURE_NOT_SUPPORTED, "ALTER TABLE / DROP EXPRESSION must be applied to child tables too");
        } else if column.inherited > 0 {
            bail!(INVALID_TABLE_DEFINITION, "cannot drop generation expression from inherited column");
        } else if column.generated().is_none() {
            return self.skip_if(if_exists, wrong_state(table, column, "is not a stored generated column"));
        }
        for id in family {
            let number = column_of(&*self.relation(id)?, &column.name)?.number;
            self.change_relation(id, |member| member.column_mut(number).default = None)?;
        }
        Ok(())
    }

    fn add_identity(
        &mut self,
        table: &Relation,
        column: &Column,
        definition: &IdentityDefinition,
    ) -> Result<()> {
        super::sequence::check_identity_type(column.ty)?;
        let obstacle = match column.default {
            _ if !column.not_null => "must be declared NOT NULL before identity can be added",
            Some(ColumnDefault::Identity(_)) => "is already an identity column",
            Some(_) => "already has a default value",
            None => {
                let default =
                    Some(ColumnDefault::Identity(self.create_identity(table, column.number, definition)?));
                return self
                    .change_relation(table.id, |table| table.column_mut(column.number).default = default);
            }
        };
        Err(wrong_state(table, column, obstacle))
    }

    fn set_identity(
        &mut self,
        table: &Relation,
        column: &Column,
        always: Option<bool>,
        options: &[SequenceOption],
    ) -> Result<()> {
        let mut identity = identity_of(table, column)?;
        if options
            .iter()
            .any(|option| matches!(option, SequenceOption::As(_) | SequenceOption::SequenceName(_)))
        {
            bail!(SYNTAX_ERROR, "sequence option not supported here");
        }
        identity.always = always.unwrap_or(identity.always);
        self.change_relation(table.id, |table| {
            table.column_mut(column.number).default = Some(ColumnDefault::Identity(identity))
        })?;
        self.change_sequence(identity.sequence, None, options)
    }
}

fn identity_of(table: &Relation, column: &Column) -> Result<Identity> {
    column.identity().ok_or_else(|| wrong_state(table, column, "is not an identity column"))
}

fn wrong_state(table: &Relation, column: &Column, predicate: &str) -> Error {
    error!(
        OBJECT_NOT_IN_PREREQUISITE_STATE,
        "column \"{}\" of relation \"{}\" {predicate}", column.name, table.name
    )
}
