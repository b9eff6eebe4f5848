//! Derives the collation of each expression of a tree, and marks what must be compared under one.

use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::{
    Action, Aggregate, AggregateFunction, Body, Callee, Cte, Distinct, Expr, ExprKind, Grouping, Modify,
    NodeMut, Query, Select, SetOperation, SetOperator, SortKey, Source, SourceId, SourceKind, Statement,
    SubqueryKind, Test, Window,
};
use quorate_catalog::{Oid, Relation};
use quorate_syntax::ast::Position;
use quorate_values::{Result, Type};
use rustc_hash::FxHashMap;

use super::derived::Derived;
use super::resolver::Resolver;
use super::usage::{Usage, compares_arguments};
use crate::Binder;

pub(super) struct Walk<'a> {
    resolver: Resolver<'a>,
    /// `None` for a stored tree, in which `COLLATION FOR` has been replaced by its answer.
    names: Option<Binder<'a>>,
    /// The collations of each source's columns.
    sources: FxHashMap<SourceId, Vec<Derived>>,
    case_operand: Derived,
}

impl<'a> Walk<'a> {
    pub fn new(resolver: Resolver<'a>, names: Option<Binder<'a>>) -> Self {
        Self { resolver, names, sources: FxHashMap::default(), case_operand: Derived::None }
    }

    fn define(&mut self, source: SourceId, columns: Vec<Derived>) {
        self.sources.insert(source, columns);
    }

    pub fn define_row(&mut self, source: SourceId, table: &Relation) {
        let columns = table.columns.iter().map(|column| Derived::of_column(self.resolver.catalog, column));
        self.define(source, columns.collect());
    }

    fn define_relation(&mut self, source: SourceId, id: Oid) {
        if let Some(table) = self.resolver.catalog.relation(id) {
            self.define_row(source, table);
        }
    }

    fn of_type(&self, ty: Type) -> Derived {
        Derived::of_type(self.resolver.catalog, ty)
    }

    /// Gives the collations of its result's columns.
    pub fn statement(&mut self, statement: &mut Statement) -> Result<Vec<Derived>> {
        match statement {
            Statement::Query(query) => self.query(query, None),
            Statement::Modify(modify) => self.modify(modify),
        }
    }

    /// Visits the nodes that `list` names, and gives the collations of those that are expressions.
    fn nodes<'n>(&mut self, list: impl FnOnce(&mut dyn FnMut(NodeMut<'n>))) -> Result<Vec<Derived>> {
        let (mut found, mut outcome) = (Vec::new(), Ok(()));
        list(&mut |node| {
            if outcome.is_ok() {
                outcome = match node {
                    NodeMut::Expr(expr) => self.expr(expr).map(|derived| found.push(derived)),
                    NodeMut::Query(query) => self.query(query, None).map(drop),
                    NodeMut::Source(source) => self.source(source),
                    NodeMut::Modify(modify) => self.modify(modify).map(drop),
                };
            }
        });
        outcome.map(|()| found)
    }

    fn exprs<'e>(&mut self, exprs: impl IntoIterator<Item = &'e mut Expr>) -> Result<Vec<Derived>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn ctes(&mut self, ctes: &mut [Cte]) -> Result<()> {
        for cte in ctes {
            let columns = match &mut cte.body {
                Statement::Query(query) => self.query(query, cte.recursive.then_some(cte.id))?,
                Statement::Modify(modify) => self.modify(modify)?,
            };
            self.define(cte.id, weakened(columns));
        }
        Ok(())
    }

    fn modify(&mut self, modify: &mut Modify) -> Result<Vec<Derived>> {
        // These two are set aside, so that the rest can be visited as children.
        let (mut with, mut returning) = (std::mem::take(&mut modify.with), modify.returning.take());
        self.ctes(&mut with)?;
        self.define_relation(modify.target.id, modify.target.table);
        if let Action::Insert(insert) = &modify.action
            && let Some(update) = insert.on_conflict.as_ref().and_then(|conflict| conflict.update.as_ref())
        {
            self.define_relation(update.excluded, modify.target.table);
        }
        self.nodes(|visit| NodeMut::Modify(modify).for_each_child(visit))?;
        let columns = self.exprs(returning.iter_mut().flat_map(|returning| &mut returning.outputs))?;
        (modify.with, modify.returning) = (with, returning);
        Ok(columns)
    }

    /// `recursive` is the id by which the query reads itself.
    pub fn query(&mut self, query: &mut Query, recursive: Option<SourceId>) -> Result<Vec<Derived>> {
        quorate_fiber::check_stack()?;
        self.ctes(&mut query.with)?;
        let (mut outputs, unique): (_, Vec<usize>) = match &mut query.body {
            Body::Select(select) => {
                let unique = match &select.distinct {
                    Distinct::No => Vec::new(),
                    Distinct::All => (0..query.columns.len()).collect(),
                    Distinct::On(positions) => positions.clone(),
                };
                (self.select(select)?, unique)
            }
            Body::Values(rows) => (self.values(rows)?, Vec::new()),
            Body::SetOperation(operation) => {
                let compares = !operation.all || operation.operator != SetOperator::Union;
                let width = if compares { query.columns.len() } else { 0 };
                (self.set_operation(operation, recursive)?, (0..width).collect())
            }
        };
        let mut collations = vec![None; outputs.len()];
        let sorted = query.order_by.iter().map(|key| (key.key, Usage::of_sort(key)));
        for (output, usage) in unique.into_iter().map(|output| (output, Usage::Equality)).chain(sorted) {
            let (position, ty) = (position_of(query, output), type_of(query, output));
            collations[output] = self.resolver.for_key(&outputs[output], ty, usage, position)?;
        }
        query.collations = if collations.iter().any(Option::is_some) { collations } else { Vec::new() };
        self.exprs([&mut query.limit, &mut query.offset].into_iter().flatten())?;
        outputs.truncate(query.columns.len());
        Ok(outputs)
    }

    fn values(&mut self, rows: &mut [Vec<Expr>]) -> Result<Vec<Derived>> {
        let mut columns = vec![Derived::None; rows.first().map_or(0, Vec::len)];
        for (position, expr) in rows.iter_mut().flat_map(|row| row.iter_mut().enumerate()) {
            let derived = self.expr(expr)?;
            columns[position] = self.resolver.combine([&columns[position], &derived], expr.position)?;
        }
        Ok(weakened(columns))
    }

    fn set_operation(
        &mut self,
        operation: &mut SetOperation,
        recursive: Option<SourceId>,
    ) -> Result<Vec<Derived>> {
        let left = self.query(&mut operation.left, None)?;
        if let Some(id) = recursive {
            self.define(id, weakened(left.clone()));
        }
        let right = self.query(&mut operation.right, None)?;
        let column = |(output, (left, right))| {
            self.resolver.combine([left, right], position_of(&operation.right, output)).map(Derived::weakened)
        };
        left.iter().zip(&right).enumerate().map(column).collect()
    }

    fn select(&mut self, select: &mut Select) -> Result<Vec<Derived>> {
        self.nodes(|visit| NodeMut::items(&mut select.from, visit))?;
        self.exprs(&mut select.filter)?;
        if let Some(grouping) = &mut select.grouping {
            self.grouping(grouping)?;
        }
        select.windows.iter_mut().try_for_each(|window| self.window(window))?;
        self.exprs(&mut select.outputs)
    }

    fn source(&mut self, source: &mut Source) -> Result<()> {
        let columns = match &mut source.kind {
            SourceKind::Subquery(query) => self.query(query, None)?,
            SourceKind::Cte(id) => self.sources.get(id).cloned().unwrap_or_default(),
            SourceKind::Functions { calls, .. } => {
                let mut columns = Vec::new();
                for function in calls {
                    match (self.expr(&mut function.call)?, &function.fields) {
                        (result, None) => columns.push(result),
                        (Derived::Fields(own), Some(fields)) if own.len() == fields.len() => {
                            columns.extend(own.iter().cloned())
                        }
                        (_, Some(fields)) => columns.extend(fields.iter().map(|ty| self.of_type(*ty))),
                    }
                }
                columns
            }
            SourceKind::Relation { id, .. } => {
                self.define_relation(source.id, *id);
                return self.nodes(|visit| NodeMut::Source(source).for_each_child(visit)).map(drop);
            }
        };
        self.define(source.id, weakened(columns));
        self.exprs(&mut source.barriers).map(drop)
    }

    fn key(&mut self, key: &mut Expr, usage: Usage) -> Result<Derived> {
        let derived = self.expr(key)?;
        key.collation = self.resolver.for_key(&derived, key.ty, usage, key.position)?;
        Ok(derived)
    }

    fn sort_keys(&mut self, keys: &mut [SortKey<Expr>]) -> Result<()> {
        keys.iter_mut().try_for_each(|sort| {
            let usage = Usage::of_sort(sort);
            self.key(&mut sort.key, usage).map(drop)
        })
    }

    fn grouping(&mut self, grouping: &mut Grouping) -> Result<()> {
        let keys = grouping.keys.iter_mut().map(|key| self.key(key, Usage::Equality));
        let mut columns = keys.collect::<Result<Vec<_>>>()?;
        // Direct arguments read the keys.
        self.define(grouping.id, columns.clone());
        for aggregate in &mut grouping.aggregates {
            columns.push(self.aggregate(aggregate)?);
        }
        self.define(grouping.id, columns);
        self.exprs(&mut grouping.having).map(drop)
    }

    fn aggregate(&mut self, aggregate: &mut Aggregate) -> Result<Derived> {
        let Aggregate { function, arguments, direct_arguments, distinct, order_by, filter, ty, collation } =
            aggregate;
        self.exprs(filter)?;
        let (mut derived, direct) = (self.exprs(&mut *arguments)?, self.exprs(&mut *direct_arguments)?);
        self.sort_keys(order_by)?;
        if let (AggregateFunction::User(_), Some(first)) = (&*function, arguments.first()) {
            *collation = self.for_parameters(&derived, first.position)?;
        }
        let compares =
            matches!(function, AggregateFunction::Builtin(signature) if compares_arguments(signature));
        for (place, argument) in arguments.iter_mut().enumerate().filter(|_| compares || *distinct) {
            // The values of a hypothetical row are compared with those that are sorted.
            let both = [&derived[place]].into_iter().chain(direct.get(place));
            derived[place] = self.resolver.combine(both, argument.position)?;
            argument.collation = self.resolver.for_operands(&derived[place], argument.ty, Usage::Order)?;
            if let Some(hypothetical) = direct_arguments.get_mut(place) {
                hypothetical.collation = argument.collation.clone();
                order_by
                    .iter_mut()
                    .skip(place)
                    .take(1)
                    .for_each(|sort| sort.key.collation = argument.collation.clone());
            }
        }
        if !direct.is_empty() {
            derived.truncate(1);
        }
        self.result(*ty, &derived, arguments.first().map_or(0, |argument| argument.position))
    }

    fn window(&mut self, window: &mut Window) -> Result<()> {
        window.partition_by.iter_mut().try_for_each(|key| self.key(key, Usage::Equality).map(drop))?;
        self.sort_keys(&mut window.order_by)?;
        self.exprs([window.frame.start.offset_mut(), window.frame.end.offset_mut()].into_iter().flatten())?;
        let mut columns = Vec::new();
        for call in &mut window.calls {
            self.exprs(&mut call.filter)?;
            let derived = self.exprs(&mut call.arguments)?;
            let position = call.arguments.first().map_or(0, |argument| argument.position);
            if call.aggregate.is_some() {
                call.collation = self.for_parameters(&derived, position)?;
            } else if compares_arguments(&call.function) {
                self.mark(&mut call.arguments, &derived, Usage::Order, position)?;
            }
            columns.push(self.result(call.ty, &derived, position)?);
        }
        self.define(window.id, columns);
        Ok(())
    }

    pub fn expr(&mut self, expr: &mut Expr) -> Result<Derived> {
        quorate_fiber::check_stack()?;
        expr.collation = None;
        let operands = match &mut expr.kind {
            ExprKind::Column(column) => {
                let known = self.sources.get(&column.source).and_then(|columns| columns.get(column.position));
                return Ok(known.cloned().unwrap_or_else(|| self.of_type(expr.ty)));
            }
            ExprKind::CaseOperand => return Ok(self.case_operand.clone()),
            ExprKind::Case(case) => {
                let operand =
                    self.exprs(&mut case.operand)?.pop().unwrap_or_else(|| self.case_operand.clone());
                let enclosing = std::mem::replace(&mut self.case_operand, operand);
                self.exprs(case.arms.iter_mut().map(|(condition, _)| condition))?;
                self.case_operand = enclosing;
                self.exprs(case.arms.iter_mut().map(|(_, result)| result).chain([&mut case.otherwise]))?
            }
            ExprKind::Subquery(subquery) => {
                let columns = weakened(self.query(&mut subquery.query, None)?);
                if let SubqueryKind::Any(test) | SubqueryKind::All(test) = &mut subquery.kind {
                    self.define(subquery.id, columns);
                    return self.expr(test);
                }
                columns.into_iter().take(1).collect()
            }
            _ => self.nodes(|visit| NodeMut::Expr(expr).for_each_child(visit))?,
        };
        self.over_operands(expr, operands)
    }

    /// Marks the operands that `expr` compares, and gives its own collation.
    #[inline(never)]
    fn over_operands(&self, expr: &mut Expr, mut operands: Vec<Derived>) -> Result<Derived> {
        let (ty, position) = (expr.ty, expr.position);
        let usage = match &mut expr.kind {
            ExprKind::Collate { collation, .. } => return Ok(Derived::Explicit(*collation)),
            ExprKind::Parameter(index)
                if let Some(id) = self.names.and_then(|names| super::of_parameter(names, *index))
                    && ty.is_collatable(self.resolver.catalog) =>
            {
                return Ok(Derived::Implicit(id));
            }
            ExprKind::Row(_) if ty == Type::RECORD => return Ok(Derived::Fields(weakened(operands).into())),
            ExprKind::Row(_) => return Ok(self.of_type(ty)),
            ExprKind::Field { position, .. } => {
                return Ok(match &operands[..] {
                    [Derived::Fields(fields)] if *position < fields.len() => fields[*position].clone(),
                    _ => self.of_type(ty),
                });
            }
            ExprKind::CompareRows { left, right, .. } => {
                let (ours, theirs) = operands.split_at(left.len());
                for (place, (left, right)) in left.iter_mut().zip(right).enumerate() {
                    self.mark(
                        [left, right],
                        &[ours[place].clone(), theirs[place].clone()],
                        Usage::Order,
                        position,
                    )?;
                }
                return Ok(Derived::None);
            }
            // A domain's own collation replaces that of the value.
            ExprKind::Cast { .. }
                if ty.builtin().is_none()
                    && self.of_type(ty).id().is_some_and(|own| own != CollationId::DEFAULT) =>
            {
                return Ok(self.of_type(ty));
            }
            ExprKind::Call(call) if call.callee == Callee::Builtin(COLLATION_FOR.into()) => {
                let name = self.name_of(&operands[0], call.arguments[0].ty)?;
                *expr = Expr::constant(name, ty);
                return Ok(self.of_type(ty));
            }
            ExprKind::Call(call) if let Callee::Builtin(signature) = &call.callee => {
                Usage::of_function(signature)
            }
            ExprKind::Call(call) => {
                call.collation = self.for_parameters(&operands, position)?;
                None
            }
            ExprKind::Compare { comparison, .. } => Some((Usage::of_comparison(*comparison), 2)),
            ExprKind::Quantified(quantified) => match &quantified.test {
                Test::Compare(comparison) => Some((Usage::of_comparison(*comparison), 2)),
                Test::Operator(signature) => Usage::of_function(signature),
                Test::UserOperator { callee: Callee::Builtin(signature), .. } => {
                    Usage::of_function(signature)
                }
                Test::UserOperator { .. } => {
                    quantified.collation = self.for_parameters(&operands, position)?;
                    None
                }
            },
            ExprKind::IsDistinct { .. } | ExprKind::InList { .. } | ExprKind::NullIf(..) => {
                Some((Usage::Equality, operands.len()))
            }
            ExprKind::Extreme { .. } => Some((Usage::Order, operands.len())),
            ExprKind::Subscripted(_) => {
                operands.truncate(1);
                None
            }
            _ => None,
        };
        if let Some((usage, count)) = usage {
            let mut compared = Vec::new();
            expr.for_each_operand_mut(|operand| compared.push(operand));
            self.mark(compared.into_iter().take(count), &operands, usage, position)?;
        }
        self.result(ty, &operands, position)
    }

    /// The collation that these arguments give a user's function, if that orders otherwise than the database's.
    fn for_parameters(&self, arguments: &[Derived], position: Position) -> Result<Option<CollationId>> {
        let differs =
            |id: &CollationId| self.resolver.order(*id) != self.resolver.order(CollationId::DEFAULT);
        Ok(self.resolver.combine(arguments, position)?.id().filter(differs))
    }

    fn mark<'e>(
        &self,
        compared: impl IntoIterator<Item = &'e mut Expr>,
        derived: &[Derived],
        usage: Usage,
        position: Position,
    ) -> Result<()> {
        let mut compared = compared.into_iter().peekable();
        let ty = compared.peek().map_or(Type::UNKNOWN, |operand| operand.ty);
        let collation = self.resolver.for_operands(&self.resolver.combine(derived, position)?, ty, usage)?;
        compared.for_each(|operand| operand.collation = collation.clone());
        Ok(())
    }

    /// The collation of a value of type `ty` that is computed from operands with these.
    fn result(&self, ty: Type, operands: &[Derived], position: Position) -> Result<Derived> {
        Ok(match (self.of_type(ty), self.resolver.combine(operands, position)?) {
            (Derived::None, fields @ Derived::Fields(_))
                if ty == Type::RECORD || ty == Type::RECORD_ARRAY =>
            {
                fields
            }
            (own @ (Derived::None | Derived::Fields(_) | Derived::Document), _)
            | (own, Derived::None | Derived::Fields(_) | Derived::Document) => own,
            (_, inherited) => inherited,
        })
    }

    /// What `COLLATION FOR` gives.
    fn name_of(&self, derived: &Derived, ty: Type) -> Result<Option<String>> {
        let catalog = self.resolver.catalog;
        if ty != Type::UNKNOWN {
            super::check_collatable(catalog, ty)?;
        }
        Ok(derived.id().zip(self.names).and_then(|(id, names)| super::sql_name(names, id)))
    }
}

pub(super) const COLLATION_FOR: &str = "pg_collation_for(any)";

fn weakened(columns: Vec<Derived>) -> Vec<Derived> {
    columns.into_iter().map(Derived::weakened).collect()
}

fn type_of(query: &Query, output: usize) -> Type {
    match &query.body {
        Body::Select(select) => select.outputs[output].ty,
        _ => query.columns[output].ty,
    }
}

/// Where one of a query's outputs was written.
fn position_of(mut query: &Query, output: usize) -> Position {
    loop {
        let outputs = match &query.body {
            Body::Select(select) => Some(&select.outputs),
            Body::Values(rows) => rows.last(),
            Body::SetOperation(operation) => {
                query = &operation.right;
                continue;
            }
        };
        return outputs.and_then(|outputs| outputs.get(output)).map_or(0, |expr| expr.position);
    }
}
