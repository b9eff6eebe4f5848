//! The values that a write gives to columns: defaults, casts, and changes to parts of arrays and records.

use quorate_catalog::tree::{Assignment, Expr, ExprKind, Row};
use quorate_catalog::{Column, ColumnDefault, Privileges};
use quorate_syntax::ast;
use quorate_syntax::ast::{ColumnTarget, ExprKind as Syntax, Name, Overriding, PathStep};
use quorate_values::{Error, Result, Type, Volatility, bail, error};

use super::clause::Clause;
use super::scope::is_system_column;
use super::state::Binding;
use super::target::WriteTarget;
use super::{at, bail_at};

/// A value as written for a column; None for `DEFAULT`.
pub(super) type Given = Option<Expr>;

/// Builds whole rows of a table from the values of an `INSERT`.
pub(super) struct RowBuilder<'a, 'w> {
    /// For each value in order, its column in the table and the part of it that is set.
    destinations: Vec<(&'a Column, &'w [PathStep])>,
    /// By column position.
    defaults: Vec<Expr>,
    overriding: Option<Overriding>,
}

impl<'a> Binding<'a> {
    /// The value that a column gets when a write gives none.
    pub fn column_default(&mut self, column: &Column) -> Result<Expr> {
        let default = match &column.default {
            _ if column.dropped => return Ok(Expr::null(column.ty)),
            Some(ColumnDefault::Generated(_)) => return Ok(Expr::null(column.ty)),
            Some(ColumnDefault::Expression(default)) => default.clone(),
            Some(ColumnDefault::Identity(identity)) => {
                let sequence = Expr::constant(identity.sequence, Type::INTERNAL);
                self.call_with(Name::builtin("pg_next_identity", 0), vec![sequence], true)?
            }
            None => {
                self.domain_default(column.ty).unwrap_or_else(|| Expr::null(column.ty.base(self.catalog)))
            }
        };
        self.store(default, column.ty, "column", &column.name)
    }

    fn domain_default(&self, ty: Type) -> Option<Expr> {
        let domain = |ty: Type| self.catalog.defined_type(ty.oid)?.domain();
        std::iter::successors(domain(ty), |outer| domain(outer.base))
            .find_map(|domain| domain.default.clone())
    }

    /// The default in an `INSERT`: the outermost view's that has one, if only from a domain, or else the table's.
    fn default_of(&mut self, target: &WriteTarget, stored: &Column) -> Result<Expr> {
        let has_default =
            |column: &&Column| column.default.is_some() || self.domain_default(column.ty).is_some();
        let in_view = target.view_columns(stored).find(has_default).filter(|_| stored.generated().is_none());
        self.column_default(in_view.unwrap_or(stored))
    }

    fn store(&mut self, value: Expr, ty: Type, what: &str, name: &str) -> Result<Expr> {
        self.assign(value, ty, |from, to| {
            error!(DATATYPE_MISMATCH, "{what} \"{name}\" is of type {to} but expression is of type {from}")
                .with_hint("You will need to rewrite or cast the expression.")
        })
    }

    /// The position in the named relation of a column to be written.
    fn target_position(target: &WriteTarget, written: &ColumnTarget) -> Result<usize> {
        let (relation, ast::Identifier { name, position }) = (target.named().relation, &written.column);
        match relation.column_named(name) {
            Some(column) => Ok(column.position()),
            None if is_system_column(name) => {
                bail_at!(*position, FEATURE_NOT_SUPPORTED, "cannot assign to system column \"{name}\"")
            }
            None => bail_at!(
                *position,
                UNDEFINED_COLUMN,
                "column \"{name}\" of relation \"{}\" does not exist",
                relation.name
            ),
        }
    }

    /// A list of values, in which `DEFAULT` may stand and `t.*` is several.
    pub fn given_values(&mut self, written: &[ast::Expr]) -> Result<Vec<Given>> {
        let mut values = Vec::with_capacity(written.len());
        for expr in written {
            match self.expansion(expr)? {
                Some(columns) => values.extend(columns.into_iter().map(|(_, column)| Some(column))),
                None => values.push(self.given(expr)?),
            }
        }
        Ok(values)
    }

    fn given(&mut self, written: &ast::Expr) -> Result<Given> {
        if matches!(written.kind, Syntax::Default) { Ok(None) } else { self.expr(written).map(Some) }
    }

    /// Prepares to insert rows of `width` values.
    pub fn row_builder<'w>(
        &mut self,
        target: &WriteTarget<'a>,
        written: &'w ast::InsertColumns,
        width: usize,
    ) -> Result<RowBuilder<'a, 'w>> {
        let mut named: Vec<(usize, &[PathStep])> = Vec::with_capacity(width);
        for column in &written.targets {
            let position = Self::target_position(target, column)?;
            if named
                .iter()
                .any(|(other, path)| *other == position && (path.is_empty() || column.path.is_empty()))
            {
                let ast::Identifier { name, position } = &column.column;
                bail_at!(*position, DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
            }
            named.push((position, &column.path));
        }
        if named.is_empty() {
            named.extend(
                target.named().relation.live_columns().take(width).map(|column| (column.position(), &[][..])),
            );
        }
        if width > named.len() {
            bail!(SYNTAX_ERROR, "INSERT has more expressions than target columns");
        }
        if let Some(extra) = written.targets.get(width) {
            bail_at!(extra.column.position, SYNTAX_ERROR, "INSERT has more target columns than expressions");
        }
        self.need_write(target, Privileges::INSERT, None);
        let mut destinations: Vec<(&Column, _)> = Vec::with_capacity(width);
        for (position, path) in named {
            let stored = target.stored_column(position)?;
            if path.is_empty() && destinations.iter().any(|(earlier, _)| earlier.number == stored.number) {
                return Err(multiple_assignments(stored));
            }
            self.need_write(target, Privileges::INSERT, Some(position));
            destinations.push((stored, path));
        }
        let defaults = target.table().relation.columns.iter().map(|column| self.default_of(target, column));
        Ok(RowBuilder {
            destinations,
            defaults: defaults.collect::<Result<_>>()?,
            overriding: written.overriding,
        })
    }

    pub fn build_row(&mut self, builder: &RowBuilder, values: Vec<Given>) -> Result<Vec<Expr>> {
        let mut row: Vec<Given> = vec![None; builder.defaults.len()];
        for (&(column, path), value) in builder.destinations.iter().zip(values) {
            let Some(value) = value else {
                check_whole_default(path)?;
                continue;
            };
            let slot = &mut row[column.position()];
            let old = slot.take().unwrap_or_else(|| Expr::null(column.ty.base(self.catalog)));
            let value = self.replace_part(old, column.ty, path, value, &column.name)?;
            match (column.identity(), builder.overriding) {
                (Some(_), Some(Overriding::UserValue)) => {}
                (Some(_), Some(Overriding::SystemValue)) => *slot = Some(value),
                _ => {
                    check_not_generated(column, || {
                        format!("cannot insert a non-DEFAULT value into column \"{}\"", column.name)
                    })?;
                    *slot = Some(value);
                }
            }
        }
        Ok(row
            .into_iter()
            .zip(&builder.defaults)
            .map(|(value, default)| value.unwrap_or_else(|| default.clone()))
            .collect())
    }

    /// The list after `SET`.
    pub fn assignments(
        &mut self,
        target: &WriteTarget<'a>,
        written: &[ast::Assignment],
    ) -> Result<Vec<Assignment>> {
        let mut pairs = Vec::with_capacity(written.len());
        for assignment in written {
            self.in_clause(Clause::UPDATE, |binding| {
                match assignment {
                    ast::Assignment::Single(column, value) => pairs.push((column, binding.given(value)?)),
                    ast::Assignment::Multiple(columns, row) => {
                        let values = binding.assigned_row(row, columns.len()).map_err(at(row.position))?;
                        pairs.extend(columns.iter().zip(values));
                    }
                }
                Ok(())
            })?;
        }
        self.need_write(target, Privileges::UPDATE, None);
        let (mut assignments, mut wholly_set) = (Vec::<Assignment>::with_capacity(pairs.len()), Vec::new());
        for (written, value) in pairs {
            let position = Self::target_position(target, written)?;
            let stored = target.stored_column(position)?;
            self.need_write(target, Privileges::UPDATE, Some(position));
            let earlier = assignments.iter().position(|assignment| assignment.column == stored.position());
            if wholly_set.contains(&stored.number) || (earlier.is_some() && written.path.is_empty()) {
                return Err(multiple_assignments(stored));
            }
            wholly_set.extend(written.path.is_empty().then_some(stored.number));
            let old = match earlier {
                Some(index) => assignments.remove(index).value,
                None => Expr::column(target.named().id, position, stored.ty),
            };
            let value = match value {
                Some(value) => {
                    let value =
                        self.replace_part(old, stored.ty, &written.path, value, &written.column.name)?;
                    check_not_generated(stored, || {
                        format!("column \"{}\" can only be updated to DEFAULT", stored.name)
                    })?;
                    value
                }
                // As in PostgreSQL, an update of a view does not look for a default beneath it.
                None => {
                    check_whole_default(&written.path)?;
                    let is_identity = matches!(stored.default, Some(ColumnDefault::Identity(_)));
                    self.column_default(if is_identity {
                        stored
                    } else {
                        &target.named().relation.columns[position]
                    })?
                }
            };
            if stored.generated().is_none() {
                assignments.push(Assignment { column: stored.position(), value });
            }
        }
        Ok(assignments)
    }

    /// The values of `SET (a, b) = ...`.
    fn assigned_row(&mut self, written: &ast::Expr, width: usize) -> Result<Vec<Given>> {
        let values = match &written.kind {
            Syntax::Row(fields) => self.given_values(fields)?,
            Syntax::Subquery(query) => self.assigned_subquery(query)?,
            _ => bail!(
                FEATURE_NOT_SUPPORTED,
                "source for a multiple-column UPDATE item must be a sub-SELECT or ROW() expression"
            ),
        };
        if values.len() != width {
            bail!(SYNTAX_ERROR, "number of columns does not match number of values");
        }
        Ok(values)
    }

    /// Each column runs its own copy of the subquery, so all copies must agree.
    fn assigned_subquery(&mut self, written: &ast::Query) -> Result<Vec<Given>> {
        let query = self.inner_query(written)?;
        let names = query.columns.iter().map(|column| column.name.clone()).collect();
        let query = self.project(query, |_, fields| {
            Ok(vec![Expr::new(ExprKind::Row(Box::new(Row { fields, names, whole: None })), Type::RECORD)])
        })?;
        let row = self.scalar_subquery(query)?;
        let volatile = self.names.volatility(&row) == Volatility::Volatile;
        let fields = self.all_fields(row)?;
        if volatile && fields.len() > 1 {
            return Err(Error::unsupported(
                "assigning several columns from a subquery that calls a volatile function",
            ));
        }
        Ok(fields.into_iter().map(|(_, field)| Some(field)).collect())
    }

    /// `old`, of type `ty`, with the part at `path` replaced.
    fn replace_part(
        &mut self,
        old: Expr,
        ty: Type,
        path: &[PathStep],
        value: Expr,
        name: &str,
    ) -> Result<Expr> {
        quorate_fiber::check_stack()?;
        let base = ty.base(self.catalog);
        let replaced = match path.split_first() {
            None => return self.store(value, ty, "column", name),
            Some((PathStep::Subscripts(subscripts), rest)) => {
                let (mut part, part_type) = self.subscripted(without_cast(old, base), subscripts)?;
                let mut old_part = Expr::null(part_type);
                if !rest.is_empty() {
                    old_part =
                        self.duplicate(&Expr::new(ExprKind::Subscripted(Box::new(part.clone())), part_type))?;
                }
                part.replacement = Some(self.replace_part(old_part, part_type, rest, value, name)?);
                Expr::new(ExprKind::Subscripted(Box::new(part)), base)
            }
            Some((PathStep::Field(field), rest)) => {
                let (label, fault) =
                    (self.label(ty), format!("cannot assign to field \"{field}\" of column \"{name}\""));
                let Some(shape) = self.type_shape(ty) else {
                    bail!(DATATYPE_MISMATCH, "{fault} because its type {label} is not a composite type");
                };
                let Some(position) = shape.fields.iter().position(|known| known.name == field) else {
                    bail!(UNDEFINED_COLUMN, "{fault} because there is no such column in data type {label}");
                };
                let (names, mut fields): (Vec<_>, Vec<_>) =
                    self.all_fields(without_cast(old, base))?.into_iter().unzip();
                fields[position] = self.replace_part(
                    fields[position].take(),
                    shape.fields[position].ty,
                    rest,
                    value,
                    field,
                )?;
                Expr::new(ExprKind::Row(Box::new(Row { fields, names, whole: None })), base)
            }
        };
        self.implicit(replaced, ty)
    }
}

/// Undoes the cast to a domain of a value of its base type, so that only the final value is checked.
fn without_cast(expr: Expr, base: Type) -> Expr {
    match expr.kind {
        ExprKind::Cast { operand, .. } if operand.ty == base => *operand,
        _ => expr,
    }
}

fn multiple_assignments(column: &Column) -> Error {
    error!(SYNTAX_ERROR, "multiple assignments to same column \"{}\"", column.name)
}

fn check_whole_default(path: &[PathStep]) -> Result<()> {
    match path.first() {
        None => Ok(()),
        Some(PathStep::Subscripts(_)) => {
            bail!(FEATURE_NOT_SUPPORTED, "cannot set an array element to DEFAULT")
        }
        Some(PathStep::Field(_)) => bail!(FEATURE_NOT_SUPPORTED, "cannot set a subfield to DEFAULT"),
    }
}

fn check_not_generated(column: &Column, message: impl FnOnce() -> String) -> Result<()> {
    let kind = match &column.default {
        Some(ColumnDefault::Generated(_)) => "a generated column",
        Some(ColumnDefault::Identity(identity)) if identity.always => {
            "an identity column defined as GENERATED ALWAYS"
        }
        _ => return Ok(()),
    };
    Err(error!(GENERATED_ALWAYS, "{}", message())
        .with_detail(format!("Column \"{}\" is {kind}.", column.name)))
}
