//! The types of `$1`, `$2` and so on, given or inferred.

use quorate_catalog::Catalog;
use quorate_catalog::tree::{Expr, ExprKind, Node, Statement};
use quorate_values::{Result, Type, bail, error};

use super::bail_at;
use super::limits::MAX_PARAMETERS;

pub(super) struct Parameters {
    types: Vec<Type>,
    /// Whether the statement may have more parameters than were given.
    infers: bool,
}

impl Parameters {
    /// These parameters and no others.
    pub fn fixed(types: Vec<Type>) -> Self {
        Self { types, infers: false }
    }

    /// These parameters and any others that the statement mentions. Each must end up with a type.
    pub fn inferred(types: Vec<Type>) -> Self {
        Self { types, infers: true }
    }

    pub fn types(&self) -> &[Type] {
        &self.types
    }

    /// `$number`.
    pub fn reference(&mut self, number: usize) -> Result<Expr> {
        if self.infers && (self.types.len() + 1..=MAX_PARAMETERS).contains(&number) {
            self.types.resize(number, Type::UNKNOWN);
        }
        match number.checked_sub(1).and_then(|index| self.types.get(index)) {
            Some(&ty) => Ok(Expr::new(ExprKind::Parameter(number - 1), ty)),
            None => bail!(UNDEFINED_PARAMETER, "there is no parameter ${number}"),
        }
    }

    /// Gives a parameter the type that has been inferred since it was bound.
    pub fn as_inferred(&self, mut expr: Expr) -> Expr {
        if let ExprKind::Parameter(index) = expr.kind {
            expr.ty = self.types[index];
        }
        expr
    }

    pub fn infer(&mut self, index: usize, ty: Type, catalog: &Catalog) -> Result<()> {
        let known = std::mem::replace(&mut self.types[index], ty);
        if known != Type::UNKNOWN && known != ty {
            let error =
                error!(AMBIGUOUS_PARAMETER, "inconsistent types deduced for parameter ${}", index + 1);
            return Err(error.with_detail(format!("{} versus {}", known.name(catalog), ty.name(catalog))));
        }
        Ok(())
    }

    pub fn finish(self, statement: &Statement) -> Result<Vec<Type>> {
        if self.infers && !self.types.is_empty() {
            self.check_typed(statement)?;
        }
        Ok(self.types)
    }

    fn check_typed(&self, statement: &Statement) -> Result<()> {
        if let Some(index) = self.types.iter().position(|&ty| ty == Type::UNKNOWN) {
            bail!(INDETERMINATE_DATATYPE, "could not determine data type of parameter ${}", index + 1);
        }
        let mut untyped = None;
        Node::from(statement).any_expr(&mut |expr| {
            if let (ExprKind::Parameter(index), Type::UNKNOWN) = (&expr.kind, expr.ty) {
                untyped = Some((index + 1, expr.position));
            }
            untyped.is_some()
        });
        match untyped {
            Some((number, position)) => {
                bail_at!(
                    position,
                    AMBIGUOUS_PARAMETER,
                    "could not determine data type of parameter ${number}"
                )
            }
            None => Ok(()),
        }
    }
}
