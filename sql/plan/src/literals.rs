//! The expressions that planning would have computed, had a statement's parameters been written as literals.

use quorate_catalog::Catalog;
use quorate_catalog::tree::{self, Expr, ExprKind, Statement};
use quorate_values::{Result, Value, Volatility};

use super::*;

/// Immutable expressions over parameters and constants, which can fail.
pub struct LiteralExpressions {
    scalars: Vec<Scalar>,
    evaluator: Evaluator,
}

impl LiteralExpressions {
    /// Collects the statement's literal expressions, or returns `None` if it has none.
    pub fn of(statement: &Statement, catalog: &Catalog, evaluator: Evaluator) -> Result<Option<Self>> {
        let mut exprs = Vec::new();
        gather_rowless(statement.into(), &mut exprs);
        let mut found = LiteralExpressions { scalars: Vec::new(), evaluator };
        Planner::new(catalog, None, evaluator).scalars(exprs)?.iter().for_each(|scalar| found.add(scalar));
        Ok(Some(found).filter(|found| !found.scalars.is_empty()))
    }

    fn add(&mut self, scalar: &Scalar) {
        let needs_a_run = scalar.any(&mut |part| match part {
            Scalar::Constant(_) | Scalar::Parameter(_) => false,
            Scalar::Apply(operation, _) => operation.volatility() != Volatility::Immutable,
            Scalar::Slot(_) | Scalar::Subquery(_) => true,
        });
        if needs_a_run {
            scalar.operands().iter().for_each(|operand| self.add(operand));
        } else if scalar.may_fail() {
            self.scalars.push(scalar.clone());
        }
    }

    pub fn any_fails(&self, parameters: &[Value], cx: &Context) -> bool {
        let environment = CatalogOnly(cx.catalog(), Some(cx));
        let mut run = Folder(self.evaluator, Inputs::Immutable { environment: &environment, parameters });
        self.scalars.iter().any(|scalar| run.evaluate(scalar).is_err())
    }
}

/// Adds the largest expressions that can be compiled outside their query.
fn gather_rowless<'t>(node: tree::Node<'t>, found: &mut Vec<&'t Expr>) {
    let needs_query = |part: &Expr| match &part.kind {
        ExprKind::Column(_)
        | ExprKind::TableOid(_)
        | ExprKind::System(..)
        | ExprKind::Subquery(_)
        | ExprKind::CaseOperand => true,
        ExprKind::Call(call) => call.returns_set,
        _ => false,
    };
    match node {
        tree::Node::Expr(expr) if !expr.any(needs_query) => found.push(expr),
        _ => node.for_each_child(&mut |child| gather_rowless(child, found)),
    }
}
