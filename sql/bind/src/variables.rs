//! The variables of a PL/pgSQL function, which its statements see as parameters.

use std::sync::Arc;

use quorate_catalog::Oid;
use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::{Expr, ExprKind};
use quorate_syntax::ast::Name;
use quorate_values::sqlstate::{FEATURE_NOT_SUPPORTED, UNDEFINED_COLUMN, UNDEFINED_TABLE};
use quorate_values::{Result, RowType, Type, bail, error};

use super::binding::Binding;

/// What one statement can name besides its tables.
pub struct Variables {
    /// Each dotted name that may mean a variable, or a field of one, with its parameter. `$1` is such a name.
    pub names: Vec<(Vec<String>, usize)>,
    /// For each parameter its type, or the error to raise if it is used.
    pub types: Vec<Result<VariableType>>,
    pub conflict: Conflict,
    /// The transition tables of the trigger that runs the function, each with the table whose rows it holds.
    pub transition_tables: Vec<(String, Oid)>,
}

pub struct VariableType {
    pub ty: Type,
    /// The present fields of a `record`.
    pub shape: Option<Arc<RowType>>,
    /// Its collation, unless it has its type's.
    pub collation: Option<CollationId>,
}

/// What a name means if it could be either a variable or a column.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Conflict {
    Error,
    UseVariable,
    UseColumn,
}

impl Variables {
    pub fn parameter_types(&self) -> Vec<Type> {
        self.types.iter().map(|typed| typed.as_ref().map_or(Type::TEXT, |typed| typed.ty)).collect()
    }

    /// The place of a transition table among its trigger's, and the table whose rows it holds.
    pub fn transition_table(&self, name: &Name) -> Option<(usize, Oid)> {
        let place = self
            .transition_tables
            .iter()
            .position(|(known, _)| name.schema.is_none() && *known == name.name)?;
        Some((place, self.transition_tables[place].1))
    }

    pub(super) fn collation(&self, parameter: usize) -> Option<CollationId> {
        self.types.get(parameter)?.as_ref().ok()?.collation
    }

    pub(super) fn shape(&self, parameter: usize) -> Option<Arc<RowType>> {
        self.types.get(parameter)?.as_ref().ok()?.shape.clone()
    }
}

/// The variable of this name, if there is one. It is an error if that cannot be read.
pub(super) fn named(binding: &Binding, names: &[String]) -> Option<Result<Expr>> {
    let variables = binding.binder().variables?;
    let &(_, parameter) = variables.names.iter().find(|(known, _)| known == names)?;
    let typed = variables.types[parameter].as_ref().map_err(Clone::clone);
    Some(typed.map(|typed| Expr::new(ExprKind::Parameter(parameter), typed.ty)))
}

/// `$number`.
pub(super) fn numbered(binding: &mut Binding, number: usize) -> Result<Expr> {
    if binding.binder().variables.is_none() {
        return binding.parameters_mut().reference(number);
    }
    named(binding, &[format!("${number}")])
        .unwrap_or_else(|| bail!(UNDEFINED_PARAMETER, "there is no parameter ${number}"))
}

/// A name that may mean a variable, or else whatever `column` makes of it.
pub(super) fn or_column<'a>(
    binding: &mut Binding<'a>,
    names: &[String],
    column: impl FnOnce(&mut Binding<'a>) -> Result<Expr>,
) -> Result<Expr> {
    let Some((variables, variable)) = binding.binder().variables.zip(named(binding, names)) else {
        return column(binding);
    };
    if variables.conflict == Conflict::UseVariable && variable.is_ok() {
        return variable;
    }
    match column(binding) {
        Err(error) if [UNDEFINED_COLUMN, UNDEFINED_TABLE, FEATURE_NOT_SUPPORTED].contains(&error.code) => {
            variable
        }
        Ok(_) if variables.conflict == Conflict::Error && variable.is_ok() => {
            Err(error!(AMBIGUOUS_COLUMN, "column reference \"{}\" is ambiguous", names.join("."))
                .with_detail("It could refer to either a PL/pgSQL variable or a table column."))
        }
        column => column,
    }
}
