//! The schema objects that a tree depends on.

use quorate_values::extension::EXTENSION_OIDS;
use quorate_values::{Extension, Oid, Type, Value};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    Action, Body, CallStyle, Callee, ColumnRef, Expr, ExprKind, Insert, Node, Query, Row, SourceId,
    SourceKind, Statement,
};
use crate::{Address, ColumnNumber, oids};

impl Node<'_> {
    /// Reports the users' relations, indexes, columns, types, collations and functions that are named, some more
    /// than once. An extension's function is reported by the fixed id of the extension.
    fn references(self, report: &mut dyn FnMut(Address)) {
        let (mut relations, mut scanned) = (FxHashMap::default(), FxHashSet::default());
        let mut report = |address: Address| {
            if (oids::FIRST_USER..oids::FIRST_COMPUTED_TYPE).contains(&address.id)
                || EXTENSION_OIDS.contains(&address.id)
            {
                report(address);
            }
        };
        self.walk(&mut |node| match node {
            Node::Source(source) => {
                if let SourceKind::Relation { id, .. } = source.kind {
                    relations.insert(source.id, id);
                    scanned.insert(source.id);
                }
            }
            Node::Modify(modify) => {
                relations.insert(modify.target.id, modify.target.table);
                if let Action::Insert(Insert { on_conflict: Some(conflict), .. }) = &modify.action {
                    conflict.arbiters.iter().for_each(|&index| report(Address::whole(index)));
                }
            }
            Node::Query(Query { body: Body::Select(select), .. }) => {
                let keys = select.grouping.iter().flat_map(|grouping| &grouping.primary_keys);
                keys.for_each(|&index| report(Address::whole(index)));
            }
            Node::Expr(_) | Node::Query(_) => {}
        });
        self.walk(&mut |node| {
            super::defined_aggregates(node, &mut |id, _, _| report(Address::whole(id)));
            node.own_signatures(&mut |signature| {
                Extension::declaring(signature).into_iter().for_each(|of| report(Address::whole(of.oid)));
            })
        });
        relations.values().for_each(|&id| report(Address::whole(id)));
        self.walk_named(&scanned, &mut |expr| match &expr.kind {
            ExprKind::Column(column) => {
                if let Some(&relation) = relations.get(&column.source) {
                    report(Address::column(relation, column.position as ColumnNumber + 1));
                }
            }
            ExprKind::Constant(Value::Int(id)) if names_object(expr.ty) => report(Address::whole(*id as Oid)),
            _ if let Some(operator) = expr.user_operator() => report(Address::whole(operator)),
            ExprKind::Call(call) => {
                if let Callee::User(id) = call.callee {
                    report(Address::whole(id));
                }
                if matches!(call.style, CallStyle::Cast { .. }) {
                    report(Address::whole(expr.ty.oid));
                }
            }
            ExprKind::Collate { collation, .. } => report(Address::whole(collation.0)),
            ExprKind::Row(row) if row.whole.is_some() => {}
            ExprKind::Constant(_) | ExprKind::Cast { .. } | ExprKind::Row(_) | ExprKind::Array { .. } => {
                report(Address::whole(expr.ty.oid));
            }
            _ => {}
        });
    }

    /// Visits the expressions, but not the fields of a whole row of the `scanned` relations, unless one is
    /// picked out. Such a row names no column: it follows those that its relation has.
    fn walk_named(self, scanned: &FxHashSet<SourceId>, visit: &mut dyn FnMut(&Expr)) {
        let is_whole = |row: &Row| row.whole.is_some_and(|source| scanned.contains(&source));
        if let Node::Expr(expr) = self {
            visit(expr);
            match &expr.kind {
                ExprKind::Row(row) if is_whole(row) => return,
                ExprKind::Field { record, position, .. } if let ExprKind::Row(row) = &record.kind => {
                    row.fields.get(*position).into_iter().for_each(&mut *visit)
                }
                _ => {}
            }
        }
        self.for_each_child(&mut |child| child.walk_named(scanned, visit));
    }
}

fn names_object(ty: Type) -> bool {
    matches!(
        ty,
        Type::REGCLASS
            | Type::REGTYPE
            | Type::REGPROC
            | Type::REGPROCEDURE
            | Type::REGOPER
            | Type::REGOPERATOR
            | Type::REGNAMESPACE
            | Type::REGCOLLATION
            | Type::REGCONFIG
            | Type::REGDICTIONARY
    )
}

impl Expr {
    pub fn references(&self, report: &mut dyn FnMut(Address)) {
        Node::Expr(self).references(report);
    }

    /// The columns of its own table that a stored expression reads, in order and each once.
    pub fn row_columns(&self) -> Vec<ColumnNumber> {
        let mut numbers = Vec::new();
        Node::Expr(self).walk(&mut |node| {
            if let Node::Expr(expr) = node
                && let Some(ColumnRef { source: SourceId::ROW, position }) = expr.as_column()
            {
                numbers.push(position as ColumnNumber + 1);
            }
        });
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }

    /// Like [`row_columns`](Self::row_columns), but without those that are read only as part of the whole row.
    pub fn named_row_columns(&self) -> Vec<ColumnNumber> {
        let mut numbers = Vec::new();
        Node::Expr(self).walk_named(&FxHashSet::from_iter([SourceId::ROW, SourceId::OLD_ROW]), &mut |expr| {
            if let Some(ColumnRef { source: SourceId::ROW | SourceId::OLD_ROW, position }) = expr.as_column()
            {
                numbers.push(position as ColumnNumber + 1);
            }
        });
        numbers.sort_unstable();
        numbers.dedup();
        numbers
    }
}

impl Query {
    pub fn references(&self, report: &mut dyn FnMut(Address)) {
        Node::Query(self).references(report);
    }
}

impl Statement {
    pub fn references(&self, report: &mut dyn FnMut(Address)) {
        Node::from(self).references(report);
    }
}
