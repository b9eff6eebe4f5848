//! Visiting and rewriting trees.

use super::{
    Action, Body, ColumnRef, Cte, Expr, ExprKind, FrameBound, FromItem, Grouping, MergeAction, Modify, Query,
    Select, Source, SourceId, SourceKind, Statement, SubqueryKind, Subscripts, Window,
};

/// Defines a reference to any part of a tree, and how to reach its children. It is written once for shared
/// and for mutable references.
macro_rules! node {
    ($(#[$attribute:meta])* $node:ident $($mut:tt)?) => {
        $(#[$attribute])*
        pub enum $node<'a> {
            Expr(&'a $($mut)? Expr),
            Query(&'a $($mut)? Query),
            Source(&'a $($mut)? Source),
            Modify(&'a $($mut)? Modify),
        }

        impl<'a> From<&'a $($mut)? Statement> for $node<'a> {
            fn from(statement: &'a $($mut)? Statement) -> Self {
                match statement {
                    Statement::Query(query) => Self::Query(query),
                    Statement::Modify(modify) => Self::Modify(modify),
                }
            }
        }

        impl<'a> $node<'a> {
            /// Visits the nodes directly beneath this one. Sources come before the expressions that use them.
            pub fn for_each_child(self, visit: &mut dyn FnMut(Self)) {
                match self {
                    Self::Expr(expr) => Self::operands(expr, visit),
                    Self::Query(query) => Self::query(query, visit),
                    Self::Modify(modify) => Self::modify(modify, visit),
                    Self::Source(source) => Self::source(source, visit),
                }
            }

            fn source(source: &'a $($mut)? Source, visit: &mut dyn FnMut(Self)) {
                match &$($mut)? source.kind {
                    SourceKind::Relation { .. } => {
                        if let Some(sample) = &$($mut)? source.sample {
                            visit(Self::Expr(&$($mut)? sample.percent));
                            Self::all(&$($mut)? sample.seed, visit);
                        }
                    }
                    SourceKind::Cte(_) => {}
                    SourceKind::Subquery(query) => visit(Self::Query(query)),
                    SourceKind::Functions { calls, .. } => {
                        Self::all(calls.into_iter().map(|function| &$($mut)? function.call), visit)
                    }
                }
                Self::all(&$($mut)? source.barriers, visit);
            }

            fn all(exprs: impl IntoIterator<Item = &'a $($mut)? Expr>, visit: &mut dyn FnMut(Self)) {
                exprs.into_iter().for_each(|expr| visit(Self::Expr(expr)));
            }

            fn operands(expr: &'a $($mut)? Expr, visit: &mut dyn FnMut(Self)) {
                use ExprKind::*;
                match &$($mut)? expr.kind {
                    Constant(_) | Parameter(_) | Column(_) | TableOid(_) | System(..) | CaseOperand => {}
                    Cast { operand, .. }
                    | Collate { operand, .. }
                    | Not(operand)
                    | IsNull { operand, .. }
                    | Is { operand, .. }
                    | Field { record: operand, .. } => visit(Self::Expr(operand)),
                    Compare { left, right, .. } | IsDistinct { left, right, .. } | NullIf(left, right) => {
                        visit(Self::Expr(left));
                        visit(Self::Expr(right));
                    }
                    And(list) | Or(list) | Coalesce(list) | Extreme { operands: list, .. } | Array { items: list, .. } => {
                        Self::all(list, visit)
                    }
                    CompareRows { left, right, .. } => Self::all(left.into_iter().chain(right), visit),
                    InList { operand, list, .. } => {
                        visit(Self::Expr(operand));
                        Self::all(list, visit);
                    }
                    Call(call) => Self::all(&$($mut)? call.arguments, visit),
                    Row(row) => Self::all(&$($mut)? row.fields, visit),
                    Quantified(test) => Self::all([&$($mut)? test.left, &$($mut)? test.array], visit),
                    Case(case) => {
                        Self::all(&$($mut)? case.operand, visit);
                        for (condition, result) in &$($mut)? case.arms {
                            Self::all([condition, result], visit);
                        }
                        visit(Self::Expr(&$($mut)? case.otherwise));
                    }
                    Subscripted(part) => {
                        visit(Self::Expr(&$($mut)? part.container));
                        match &$($mut)? part.subscripts {
                            Subscripts::Element(indexes) => Self::all(indexes, visit),
                            Subscripts::Slice(bounds) => {
                                let bounds = bounds.into_iter().flat_map(|(lower, upper)| [lower, upper]);
                                Self::all(bounds.flatten(), visit)
                            }
                        }
                        Self::all(&$($mut)? part.replacement, visit);
                    }
                    Subquery(subquery) => {
                        visit(Self::Query(&$($mut)? subquery.query));
                        if let SubqueryKind::Any(test) | SubqueryKind::All(test) = &$($mut)? subquery.kind {
                            visit(Self::Expr(test));
                        }
                    }
                }
            }

            fn ctes(ctes: &'a $($mut)? [Cte], visit: &mut dyn FnMut(Self)) {
                ctes.into_iter().for_each(|cte| visit(Self::from(&$($mut)? cte.body)));
            }

            fn query(query: &'a $($mut)? Query, visit: &mut dyn FnMut(Self)) {
                Self::ctes(&$($mut)? query.with, visit);
                match &$($mut)? query.body {
                    Body::Select(select) => Self::select(select, visit),
                    Body::Values(rows) => Self::all(rows.into_iter().flatten(), visit),
                    Body::SetOperation(operation) => {
                        visit(Self::Query(&$($mut)? operation.left));
                        visit(Self::Query(&$($mut)? operation.right));
                    }
                }
                Self::all([&$($mut)? query.limit, &$($mut)? query.offset].into_iter().flatten(), visit);
            }

            fn select(select: &'a $($mut)? Select, visit: &mut dyn FnMut(Self)) {
                Self::items(&$($mut)? select.from, visit);
                Self::all(&$($mut)? select.filter, visit);
                if let Some(grouping) = &$($mut)? select.grouping {
                    Self::grouping(grouping, visit);
                }
                for window in &$($mut)? select.windows {
                    Self::window(window, visit);
                }
                Self::all(&$($mut)? select.outputs, visit);
            }

            /// Visits the sources and join conditions of a `FROM` list.
            pub fn items(items: impl IntoIterator<Item = &'a $($mut)? FromItem>, visit: &mut dyn FnMut(Self)) {
                for item in items {
                    match item {
                        FromItem::Source(source) => visit(Self::Source(source)),
                        FromItem::Join(join) => {
                            Self::items([&$($mut)? join.left, &$($mut)? join.right], visit);
                            Self::all(&$($mut)? join.condition, visit);
                        }
                    }
                }
            }

            fn grouping(grouping: &'a $($mut)? Grouping, visit: &mut dyn FnMut(Self)) {
                Self::all(&$($mut)? grouping.keys, visit);
                for aggregate in &$($mut)? grouping.aggregates {
                    Self::all(&$($mut)? aggregate.direct_arguments, visit);
                    Self::all(&$($mut)? aggregate.arguments, visit);
                    Self::all((&$($mut)? aggregate.order_by).into_iter().map(|sort| &$($mut)? sort.key), visit);
                    Self::all(&$($mut)? aggregate.filter, visit);
                }
                Self::all(&$($mut)? grouping.having, visit);
            }

            /// Visits the expressions of a window and of its calls.
            pub fn window(window: &'a $($mut)? Window, visit: &mut dyn FnMut(Self)) {
                Self::all(&$($mut)? window.partition_by, visit);
                Self::all((&$($mut)? window.order_by).into_iter().map(|sort| &$($mut)? sort.key), visit);
                for bound in [&$($mut)? window.frame.start, &$($mut)? window.frame.end] {
                    if let FrameBound::Preceding(offset) | FrameBound::Following(offset) = bound {
                        visit(Self::Expr(offset));
                    }
                }
                for call in &$($mut)? window.calls {
                    Self::all(&$($mut)? call.arguments, visit);
                    Self::all(&$($mut)? call.filter, visit);
                }
            }

            fn assignments(assignments: &'a $($mut)? [super::Assignment], visit: &mut dyn FnMut(Self)) {
                Self::all(assignments.into_iter().map(|assignment| &$($mut)? assignment.value), visit);
            }

            fn modify(modify: &'a $($mut)? Modify, visit: &mut dyn FnMut(Self)) {
                Self::ctes(&$($mut)? modify.with, visit);
                Self::all(&$($mut)? modify.target.barriers, visit);
                Self::action(&$($mut)? modify.action, visit);
                Self::all((&$($mut)? modify.policy_checks).into_iter().map(|check| &$($mut)? check.condition), visit);
                Self::all((&$($mut)? modify.view_checks).into_iter().map(|check| &$($mut)? check.condition), visit);
                if let Some(returning) = &$($mut)? modify.returning {
                    Self::all(&$($mut)? returning.outputs, visit);
                }
                (&$($mut)? modify.alternatives).into_iter().for_each(|other| visit(Self::Modify(other)));
            }

            fn action(action: &'a $($mut)? Action, visit: &mut dyn FnMut(Self)) {
                match action {
                    Action::Insert(insert) => {
                        visit(Self::Query(&$($mut)? insert.rows));
                        if let Some(super::OnConflict { update: Some(update), .. }) = &$($mut)? insert.on_conflict {
                            Self::assignments(&$($mut)? update.assignments, visit);
                            Self::all(&$($mut)? update.filter, visit);
                        }
                    }
                    Action::Update { from, filter, assignments } => {
                        Self::items(from, visit);
                        Self::all(filter, visit);
                        Self::assignments(assignments, visit);
                    }
                    Action::Delete { using, filter } => {
                        Self::items(using, visit);
                        Self::all(filter, visit);
                    }
                    Action::Merge(merge) => {
                        Self::items([&$($mut)? merge.source], visit);
                        visit(Self::Expr(&$($mut)? merge.condition));
                        for clause in &$($mut)? merge.clauses {
                            Self::all(&$($mut)? clause.condition, visit);
                            match &$($mut)? clause.action {
                                MergeAction::Insert(row) => Self::all(row, visit),
                                MergeAction::Update(assignments) => Self::assignments(assignments, visit),
                                MergeAction::Delete | MergeAction::Nothing => {}
                            }
                        }
                    }
                }
            }
        }
    };
}

node! {
    /// Any part of a tree.
    #[derive(Clone, Copy)]
    Node
}

node! {
    /// Any part of a tree, to be changed.
    NodeMut mut
}

impl<'a> Node<'a> {
    /// Visits this node and everything beneath it, parents first.
    pub fn walk(self, visit: &mut dyn FnMut(Self)) {
        visit(self);
        self.for_each_child(&mut |child| child.walk(visit));
    }

    /// Whether any expression at any depth, in subqueries too, passes the test.
    pub fn any_expr(self, test: &mut dyn FnMut(&'a Expr) -> bool) -> bool {
        let mut found = matches!(self, Self::Expr(expr) if test(expr));
        self.for_each_child(&mut |child| found = found || child.any_expr(test));
        found
    }
}

impl NodeMut<'_> {
    pub fn reborrow(&mut self) -> NodeMut<'_> {
        match self {
            Self::Expr(expr) => NodeMut::Expr(expr),
            Self::Query(query) => NodeMut::Query(query),
            Self::Source(source) => NodeMut::Source(source),
            Self::Modify(modify) => NodeMut::Modify(modify),
        }
    }

    /// Visits this node and everything beneath it, children first, so a replacement is not visited again.
    pub fn walk(mut self, visit: &mut dyn FnMut(NodeMut<'_>)) {
        self.reborrow().for_each_child(&mut |child| child.walk(visit));
        visit(self);
    }

    /// Like [`walk`](Self::walk), for expressions only.
    pub fn walk_exprs(self, visit: &mut dyn FnMut(&mut Expr)) {
        self.walk(&mut |node| {
            if let NodeMut::Expr(expr) = node {
                visit(expr);
            }
        });
    }

    /// Visits every definition and every mention of a source's id, at any depth.
    pub fn walk_source_ids(self, visit: &mut dyn FnMut(&mut SourceId)) {
        self.walk(&mut |node| match node {
            NodeMut::Expr(expr) => match &mut expr.kind {
                ExprKind::Column(ColumnRef { source, .. })
                | ExprKind::TableOid(source)
                | ExprKind::System(source, _) => visit(source),
                ExprKind::Row(row) => row.whole.iter_mut().for_each(&mut *visit),
                ExprKind::Subquery(subquery) => visit(&mut subquery.id),
                _ => {}
            },
            NodeMut::Source(source) => {
                visit(&mut source.id);
                if let SourceKind::Cte(id) = &mut source.kind {
                    visit(id);
                }
            }
            NodeMut::Query(query) => {
                query.with.iter_mut().for_each(|cte| visit(&mut cte.id));
                if let Body::Select(select) = &mut query.body {
                    select.grouping.iter_mut().for_each(|grouping| visit(&mut grouping.id));
                    select.windows.iter_mut().for_each(|window| visit(&mut window.id));
                }
            }
            NodeMut::Modify(modify) => {
                modify.with.iter_mut().for_each(|cte| visit(&mut cte.id));
                visit(&mut modify.target.id);
                if let Action::Insert(insert) = &mut modify.action
                    && let Some(update) =
                        insert.on_conflict.as_mut().and_then(|conflict| conflict.update.as_mut())
                {
                    visit(&mut update.excluded);
                }
            }
        });
    }
}

impl Expr {
    /// Visits the direct operands. A subquery's condition is one, but nothing inside its query is.
    pub fn for_each_operand<'a>(&'a self, mut visit: impl FnMut(&'a Expr)) {
        Node::Expr(self).for_each_child(&mut |child| {
            if let Node::Expr(operand) = child {
                visit(operand);
            }
        });
    }

    pub fn for_each_operand_mut<'a>(&'a mut self, mut visit: impl FnMut(&'a mut Expr)) {
        NodeMut::Expr(self).for_each_child(&mut |child| {
            if let NodeMut::Expr(operand) = child {
                visit(operand);
            }
        });
    }

    /// Whether this expression or any beneath it, in subqueries too, passes the test.
    pub fn any(&self, mut test: impl FnMut(&Expr) -> bool) -> bool {
        Node::Expr(self).any_expr(&mut test)
    }

    /// Changes this expression and all beneath it, in subqueries too, operands first.
    pub fn rewrite(&mut self, mut change: impl FnMut(&mut Expr)) {
        NodeMut::Expr(self).walk_exprs(&mut change);
    }

    /// A copy of a stored expression that reads `source` in place of [`SourceId::ROW`].
    pub fn over(&self, source: SourceId) -> Expr {
        let mut copy = self.clone();
        NodeMut::Expr(&mut copy).walk_source_ids(&mut |id| {
            if *id == SourceId::ROW {
                *id = source;
            }
        });
        copy
    }

    /// Moves a stored expression to a table whose columns are at other positions.
    pub fn move_row_columns(&mut self, new_position: impl Fn(usize) -> usize) {
        self.rewrite(|expr| {
            if let ExprKind::Column(ColumnRef { source: SourceId::ROW, position }) = &mut expr.kind {
                *position = new_position(*position);
            }
        });
    }
}
