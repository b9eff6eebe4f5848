//! Expressions that stand outside any query: defaults, checks, index keys and the like.

use quorate_catalog::tree::{Callee, Expr, ExprKind, Node, OutputColumn, SourceId, Test};
use quorate_catalog::{Column, Relation};
use quorate_context::functions::registry;
use quorate_syntax::ast;
use quorate_values::{CastContext, Conversion, Result, Type, Volatility, bail};

use super::binding::Binding;
use super::clause::Clause;
use super::visibility::ScopeItem;
use super::{Binder, assignments, coerce, expr};

/// Where a lone expression stands, which decides what it may refer to.
#[derive(Clone, Copy)]
pub enum Place<'a> {
    /// The default of a column, domain or parameter.
    Default,
    PartitionBound,
    /// An argument of `EXECUTE`.
    Argument,
    Check(&'a Relation),
    /// A check on `VALUE` of this type.
    DomainCheck(Type),
    Generated(&'a Relation),
    IndexKey(&'a Relation),
    IndexPredicate(&'a Relation),
    PartitionKey(&'a Relation),
    /// `ALTER COLUMN TYPE ... USING`
    Transform(&'a Relation),
    CopyFilter(&'a Relation),
    /// A publication's `WHERE`.
    RowFilter(&'a Relation),
    Statistics(&'a Relation),
}

impl<'a> Place<'a> {
    /// What messages call it, and the table whose row it sees.
    fn describe(self) -> (&'static str, Option<&'a Relation>) {
        match self {
            Self::Default => ("DEFAULT expressions", None),
            Self::PartitionBound => ("partition bound expressions", None),
            Self::Argument => ("EXECUTE parameters", None),
            Self::Check(table) => ("check constraints", Some(table)),
            Self::DomainCheck(_) => ("check constraints", None),
            Self::Generated(table) => ("column generation expressions", Some(table)),
            Self::IndexKey(table) => ("index expressions", Some(table)),
            Self::IndexPredicate(table) => ("index predicates", Some(table)),
            Self::PartitionKey(table) => ("partition key expressions", Some(table)),
            Self::Transform(table) => ("transform expressions", Some(table)),
            Self::Statistics(table) => ("statistics expressions", Some(table)),
            Self::RowFilter(table) => ("publication WHERE expressions", Some(table)),
            Self::CopyFilter(table) => ("COPY FROM WHERE conditions", Some(table)),
        }
    }
}

impl Binder<'_> {
    /// Binds an expression over `SourceId::ROW`. A condition comes out boolean, and a key's unknown literal as
    /// text. Elsewhere a literal may still be `unknown`, to be passed to [`Self::assign`]. Keys, predicates
    /// and generated columns must be immutable.
    pub fn expression(self, written: &ast::Expr, place: Place) -> Result<Expr> {
        let (name, table) = place.describe();
        let mut expr = Binding::new(self).in_new_level(|binding| {
            let constant = matches!(place, Place::Default | Place::PartitionBound);
            binding.level().clause = if constant { Clause::constant(name) } else { Clause::standalone(name) };
            binding.level().items.extend(match place {
                Place::DomainCheck(ty) => {
                    Some(ScopeItem::of_source(SourceId::ROW, "", &[OutputColumn::new("value", ty)]))
                }
                _ => table.map(|table| ScopeItem::of_relation(SourceId::ROW, table, None)),
            });
            match place {
                Place::Check(_) | Place::DomainCheck(_) => expr::boolean(binding, "CHECK", written),
                Place::IndexPredicate(_) | Place::CopyFilter(_) => expr::boolean(binding, "WHERE", written),
                Place::RowFilter(_) => expr::boolean(binding, "PUBLICATION WHERE", written),
                Place::IndexKey(_) | Place::PartitionKey(_) | Place::Statistics(_) => {
                    expr::bind_expr(binding, written).and_then(|key| coerce::known(binding, key))
                }
                _ => expr::bind_expr(binding, written),
            }
        })?;
        super::collation::mark_expression(self, &mut expr, table)?;
        let name = name.trim_end_matches('s');
        let system = super::system_columns::first_in(&expr).map(|column| column.name());
        let reads_system = system.is_some() || expr.any(|part| matches!(part.kind, ExprKind::TableOid(_)));
        match place {
            Place::IndexKey(_) | Place::IndexPredicate(_) if reads_system => {
                bail!(FEATURE_NOT_SUPPORTED, "index creation on system columns is not supported")
            }
            Place::RowFilter(_) if reads_system => {
                bail!(FEATURE_NOT_SUPPORTED, "a publication WHERE expression cannot use system columns")
            }
            Place::Statistics(_) if reads_system => {
                bail!(FEATURE_NOT_SUPPORTED, "statistics creation on system columns is not supported")
            }
            Place::PartitionKey(_) if reads_system => {
                bail!(
                    INVALID_OBJECT_DEFINITION,
                    "partition key expressions cannot contain system column references"
                )
            }
            _ if let Some(column) = system => {
                bail!(INVALID_COLUMN_REFERENCE, "cannot use system column \"{column}\" in {name}")
            }
            Place::Generated(_) if self.volatility(&expr) != Volatility::Immutable => {
                bail!(INVALID_OBJECT_DEFINITION, "generation expression is not immutable")
            }
            Place::IndexKey(_) | Place::IndexPredicate(_) | Place::PartitionKey(_)
                if self.volatility(&expr) != Volatility::Immutable =>
            {
                bail!(INVALID_OBJECT_DEFINITION, "functions in {name} must be marked IMMUTABLE")
            }
            _ => Ok(expr),
        }
    }

    /// Coerces as for storing in a column of type `ty`; None if there is no such cast.
    pub fn assign(self, expr: Expr, ty: Type) -> Result<Option<Expr>> {
        let possible = coerce::can_cast(self.catalog, expr.ty, ty, CastContext::Assignment);
        possible
            .then(|| coerce::convert(&mut Binding::new(self), expr, ty, CastContext::Assignment))
            .transpose()
    }

    /// The value that a column gets when a write gives none: its default, its identity's next value, its
    /// domain's default, or null.
    pub fn column_default(self, column: &Column) -> Result<Expr> {
        Binding::new(self).in_new_level(|binding| assignments::column_default(binding, column))
    }

    /// That of the most volatile function, operator or cast in an expression, its subqueries included.
    pub fn volatility(self, expr: &Expr) -> Volatility {
        let builtin = |signature: &str| registry().get(signature).map(|function| function.volatility);
        let mut most = Volatility::Immutable;
        Node::Expr(expr).walk(&mut |node| {
            let Node::Expr(expr) = node else { return };
            let volatility = match &expr.kind {
                _ if let Some(callee) = expr.callee() => match callee {
                    Callee::Builtin(signature) => builtin(signature),
                    Callee::User(id) => self.catalog.function(*id).map(|function| function.volatility),
                },
                ExprKind::Quantified(test) if let Test::Operator(signature) = &test.test => {
                    builtin(signature)
                }
                ExprKind::Cast { operand, explicit } => {
                    Conversion::new(operand.ty, expr.ty, *explicit, self.catalog)
                        .ok()
                        .map(|cast| cast.declared_volatility())
                }
                _ => return,
            };
            most = most.max(volatility.unwrap_or(Volatility::Volatile));
        });
        most
    }
}
