//! `FOR UPDATE` and its like, which end up on the tables that they apply to.

use quorate_catalog::RelationKind;
use quorate_catalog::tree::{
    Body, Distinct, Expr, ExprKind, FromItem, JoinKind, LockStrength, Query, RowLock, Source, SourceId,
    SourceKind,
};
use quorate_syntax::ast::LockClause;
use quorate_values::{Result, bail};

use super::binding::Binding;
use super::coerce::returns_set;
use super::sources::source_read;
use super::{Binder, bail_at};

fn spelled(lock: RowLock) -> &'static str {
    match lock.strength {
        LockStrength::KeyShare => "FOR KEY SHARE",
        LockStrength::Share => "FOR SHARE",
        LockStrength::NoKeyUpdate => "FOR NO KEY UPDATE",
        LockStrength::Update => "FOR UPDATE",
    }
}

pub(super) fn lock_clause(binding: &mut Binding, query: &mut Query, clause: &LockClause) -> Result<()> {
    let lock = RowLock { strength: clause.strength, wait: clause.wait };
    if clause.tables.is_empty() {
        return lock_query(binding.binder(), query, lock, None);
    }
    for table in &clause.tables {
        let (clause, name) = (spelled(lock), &table.name);
        if table.schema.is_some() {
            bail_at!(table.position, SYNTAX_ERROR, "{clause} must specify unqualified relation names");
        }
        match binding
            .level()
            .items
            .iter()
            .find(|item| item.name.as_deref() == Some(name))
            .map(|item| item.source)
        {
            Some(Some(source)) => lock_query(binding.binder(), query, lock, Some(source))?,
            Some(None) => {
                bail_at!(table.position, FEATURE_NOT_SUPPORTED, "{clause} cannot be applied to a join")
            }
            None => {
                bail_at!(
                    table.position,
                    UNDEFINED_TABLE,
                    "relation \"{name}\" in {clause} clause not found in FROM clause"
                )
            }
        }
    }
    Ok(())
}

/// Locks the rows of one of a query's sources, or of all that can be locked.
pub(super) fn lock_query(
    binder: Binder,
    query: &mut Query,
    lock: RowLock,
    only: Option<SourceId>,
) -> Result<()> {
    quorate_fiber::check_stack()?;
    let obstacle = match &mut query.body {
        Body::Values(_) => return Ok(()),
        Body::SetOperation(_) => "UNION/INTERSECT/EXCEPT",
        Body::Select(select) => match &select.grouping {
            _ if select.distinct != Distinct::No => "DISTINCT clause",
            Some(grouping) if grouping.keys.is_empty() => "aggregate functions",
            Some(_) => "GROUP BY clause",
            None if !select.windows.is_empty() => "window functions",
            None if select.outputs.iter().any(returns_set) => "set-returning functions in the target list",
            None => {
                let locker = Locker { binder, lock, only, filter: select.filter.as_ref() };
                return select.from.iter_mut().try_for_each(|item| locker.item(item, false));
            }
        },
    };
    bail!(FEATURE_NOT_SUPPORTED, "{} is not allowed with {obstacle}", spelled(lock))
}

struct Locker<'q, 'a> {
    binder: Binder<'a>,
    lock: RowLock,
    only: Option<SourceId>,
    filter: Option<&'q Expr>,
}

impl Locker<'_, '_> {
    fn item(&self, item: &mut FromItem, nullable: bool) -> Result<()> {
        match item {
            FromItem::Source(source) if self.only.is_none_or(|only| only == source.id) => {
                self.source(source, nullable)
            }
            FromItem::Source(_) => Ok(()),
            FromItem::Join(join) => {
                self.item(&mut join.left, nullable || matches!(join.kind, JoinKind::Right | JoinKind::Full))?;
                self.item(&mut join.right, nullable || matches!(join.kind, JoinKind::Left | JoinKind::Full))
            }
        }
    }

    fn source(&self, source: &mut Source, nullable: bool) -> Result<()> {
        let clause = spelled(self.lock);
        let lockable = matches!(source.kind, SourceKind::Relation { .. } | SourceKind::Subquery(_));
        if lockable && nullable && !self.filter.is_some_and(|filter| rejects_nulls(filter, source.id)) {
            bail!(FEATURE_NOT_SUPPORTED, "{clause} cannot be applied to the nullable side of an outer join");
        }
        match &mut source.kind {
            SourceKind::Subquery(query) => lock_query(self.binder, query, self.lock, None),
            SourceKind::Relation { id, lock, .. } => {
                let relation = self.binder.relation_with_id(*id)?;
                if !relation.is_table() && relation.kind != RelationKind::View {
                    bail!(
                        WRONG_OBJECT_TYPE,
                        "cannot lock rows in {} \"{}\"",
                        relation.kind.noun(),
                        relation.name
                    );
                }
                let RowLock { strength, wait } = lock.unwrap_or(self.lock);
                *lock = Some(RowLock {
                    strength: strength.max(self.lock.strength),
                    wait: wait.max(self.lock.wait),
                });
                Ok(())
            }
            _ if self.only.is_none() => Ok(()),
            SourceKind::Cte(_) => bail!(FEATURE_NOT_SUPPORTED, "{clause} cannot be applied to a WITH query"),
            SourceKind::Functions { .. } => {
                bail!(FEATURE_NOT_SUPPORTED, "{clause} cannot be applied to a function")
            }
        }
    }
}

/// Whether a filter plainly fails where an outer join found no row of the source.
fn rejects_nulls(filter: &Expr, source: SourceId) -> bool {
    use ExprKind::*;
    match &filter.kind {
        And(conditions) => conditions.iter().any(|condition| rejects_nulls(condition, source)),
        Or(conditions) => conditions.iter().all(|condition| rejects_nulls(condition, source)),
        Compare { left, right, .. } => [left, right].iter().any(|side| is_null_without(side, source)),
        IsNull { operand, negated: true } | InList { operand, .. } | Not(operand) => {
            is_null_without(operand, source)
        }
        _ => is_null_without(filter, source),
    }
}

fn is_null_without(expr: &Expr, source: SourceId) -> bool {
    match &expr.kind {
        ExprKind::Cast { operand, .. } => is_null_without(operand, source),
        _ => source_read(expr) == Some(source),
    }
}
