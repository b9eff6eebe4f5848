//! Changing every tree, or every id, that an object holds.

use std::sync::Arc;

use quorate_values::{Type, Value};

use crate::collation::CollationId;
use crate::tree::{Action, Body, Callee, ExprKind, NodeMut, OutputColumn, SourceKind};
use crate::{
    ColumnDefault, ConstraintKind, Function, FunctionBody, KeyPart, Object, Oid, RangeDefinition, Relation,
    ReplicaIdentity, TypeKind, UserType,
};

impl Object {
    /// Visits the root of each stored expression, query and statement.
    pub fn for_each_tree(&mut self, visit: &mut dyn FnMut(NodeMut<'_>)) {
        match self {
            Self::Database(database) => {
                let listed = Arc::make_mut(database).publications.iter_mut().flat_map(|it| &mut it.tables);
                listed.flat_map(|table| &mut table.filter).for_each(|filter| visit(NodeMut::Expr(filter)))
            }
            Self::Role(_)
            | Self::Schema(_)
            | Self::Extension(_)
            | Self::Operator(_)
            | Self::Cast(_)
            | Self::TextSearch(_)
            | Self::Collation(_) => {}
            Self::Statistics(statistics) => {
                Arc::make_mut(statistics).expressions.iter_mut().for_each(|expr| visit(NodeMut::Expr(expr)))
            }
            Self::Relation(relation) => relation_trees(Arc::make_mut(relation), visit),
            Self::Type(ty) => {
                if let TypeKind::Domain(domain) = &mut Arc::make_mut(ty).kind {
                    let conditions = domain.checks.iter_mut().map(|check| &mut check.condition);
                    conditions.chain(&mut domain.default).for_each(|expr| visit(NodeMut::Expr(expr)));
                }
            }
            Self::Function(function) => {
                let Function { parameters, body, .. } = Arc::make_mut(function);
                parameters
                    .iter_mut()
                    .flat_map(|parameter| &mut parameter.default)
                    .for_each(|expr| visit(NodeMut::Expr(expr)));
                match body {
                    FunctionBody::Source(_) | FunctionBody::Procedural(_) | FunctionBody::Aggregate(_) => {}
                    FunctionBody::Return(expr) => visit(NodeMut::Expr(expr)),
                    FunctionBody::Atomic(statements) => {
                        statements.iter_mut().for_each(|statement| visit(statement.into()))
                    }
                }
            }
        }
    }

    /// Replaces its own ids, and those of the databases, schemas and schema objects that it names.
    /// `new_id` must leave built-in ids, and 0, as they are. The shapes inside record values stay.
    pub fn renumber(&mut self, new_id: &dyn Fn(Oid) -> Oid) {
        let renumbering = Renumbering(new_id);
        self.for_each_tree(&mut |root| root.walk(&mut |node| renumbering.node(node)));
        match self {
            Self::Role(_) => {}
            Self::Database(database) => {
                Arc::make_mut(database).publications.iter_mut().for_each(|it| it.renumber(new_id));
                let triggers = Arc::make_mut(database).event_triggers.iter_mut();
                renumbering.ids(triggers.flat_map(|trigger| [&mut trigger.id, &mut trigger.function]));
            }
            Self::Schema(schema) => {
                let schema = Arc::make_mut(schema);
                renumbering.ids([&mut schema.id, &mut schema.database]);
            }
            Self::Operator(operator) => renumbering.ids(Arc::make_mut(operator).ids_mut()),
            Self::Cast(cast) => Arc::make_mut(cast).renumber(new_id),
            Self::TextSearch(object) => renumbering.ids(Arc::make_mut(object).ids_mut()),
            Self::Statistics(statistics) => {
                let statistics = Arc::make_mut(statistics);
                renumbering.ids([&mut statistics.id, &mut statistics.schema, &mut statistics.table]);
            }
            Self::Extension(extension) => {
                let extension = Arc::make_mut(extension);
                renumbering.ids([&mut extension.id, &mut extension.database, &mut extension.schema]);
            }
            Self::Collation(collation) => {
                let collation = Arc::make_mut(collation);
                renumbering.ids([&mut collation.id, &mut collation.schema]);
            }
            Self::Relation(relation) => renumbering.relation(Arc::make_mut(relation)),
            Self::Type(ty) => renumbering.user_type(Arc::make_mut(ty)),
            Self::Function(function) => {
                let function = Arc::make_mut(function);
                renumbering.ids([&mut function.id, &mut function.schema, &mut function.returns.oid]);
                renumbering.ids(function.parameters.iter_mut().map(|parameter| &mut parameter.ty.oid));
                if let FunctionBody::Aggregate(definition) = &mut function.body {
                    renumbering.ids(definition.ids_mut());
                }
            }
        }
    }
}

fn relation_trees(relation: &mut Relation, visit: &mut dyn FnMut(NodeMut<'_>)) {
    for default in relation.columns.iter_mut().flat_map(|column| &mut column.default) {
        if let ColumnDefault::Expression(expr) | ColumnDefault::Generated(expr) = default {
            visit(NodeMut::Expr(expr));
        }
    }
    for constraint in &mut relation.constraints {
        if let ConstraintKind::Check(condition) = &mut constraint.kind {
            visit(NodeMut::Expr(condition));
        }
    }
    relation
        .indexes
        .iter_mut()
        .flat_map(|index| &mut index.predicate)
        .for_each(|expr| visit(NodeMut::Expr(expr)));
    relation
        .triggers
        .iter_mut()
        .flat_map(|trigger| &mut trigger.condition)
        .for_each(|expr| visit(NodeMut::Expr(expr)));
    for policy in &mut relation.row_security.policies {
        policy.using.iter_mut().chain(&mut policy.check).for_each(|expr| visit(NodeMut::Expr(expr)));
    }
    relation.view.iter_mut().for_each(|view| visit(NodeMut::Query(&mut view.query)));
    for part in key_parts(relation) {
        if let KeyPart::Expression { expression, .. } = part {
            visit(NodeMut::Expr(expression));
        }
    }
}

fn key_parts(relation: &mut Relation) -> impl Iterator<Item = &mut KeyPart> {
    let of_indexes = relation.indexes.iter_mut().flat_map(|index| &mut index.keys).map(|key| &mut key.part);
    of_indexes.chain(relation.partitioning.iter_mut().flat_map(|partitioning| &mut partitioning.keys))
}

struct Renumbering<'a>(&'a dyn Fn(Oid) -> Oid);

impl Renumbering<'_> {
    fn ids<'a>(&self, ids: impl IntoIterator<Item = &'a mut Oid>) {
        ids.into_iter().for_each(|id| *id = self.0(*id));
    }

    fn collations<'a>(&self, declared: impl IntoIterator<Item = &'a mut CollationId>) {
        self.ids(declared.into_iter().map(|collation| &mut collation.0));
    }

    fn relation(&self, relation: &mut Relation) {
        self.ids([&mut relation.id, &mut relation.schema, &mut relation.row_type, &mut relation.array_type]);
        self.ids(relation.parents.iter_mut().chain(&mut relation.of_type));
        self.ids(
            relation.sequence.iter_mut().flat_map(|sequence| &mut sequence.owned_by).map(|(table, _)| table),
        );
        if let ReplicaIdentity::Index(index) = &mut relation.replica_identity {
            self.ids([index]);
        }
        for column in &mut relation.columns {
            self.ids([&mut column.ty.oid]);
            self.collations(&mut column.collation);
            if let Some(ColumnDefault::Identity(identity)) = &mut column.default {
                self.ids([&mut identity.sequence]);
            }
        }
        for index in &mut relation.indexes {
            self.ids([&mut index.id].into_iter().chain(&mut index.parent));
            self.collations(index.keys.iter_mut().flat_map(|key| &mut key.collation));
        }
        let orderings = relation.partitioning.iter_mut().flat_map(|partitioning| &mut partitioning.orderings);
        self.collations(orderings.flat_map(|ordering| &mut ordering.collation));
        for constraint in &mut relation.constraints {
            self.ids([&mut constraint.id].into_iter().chain(&mut constraint.parent));
            match &mut constraint.kind {
                ConstraintKind::Check(_) | ConstraintKind::Trigger => {}
                ConstraintKind::PrimaryKey { index }
                | ConstraintKind::Unique { index }
                | ConstraintKind::Exclusion { index } => self.ids([index]),
                ConstraintKind::ForeignKey(key) => {
                    self.ids([&mut key.referenced_table, &mut key.referenced_index])
                }
            }
        }
        self.ids(&mut relation.disabled_foreign_keys);
        self.ids(relation.row_security.policies.iter_mut().map(|policy| &mut policy.id));
        for trigger in &mut relation.triggers {
            self.ids([&mut trigger.id].into_iter().chain(&mut trigger.parent));
            self.ids(trigger.constraint.iter_mut().chain(&mut trigger.referenced_table));
            if let Callee::User(id) = &mut trigger.function {
                self.ids([id]);
            }
        }
        for part in key_parts(relation) {
            if let KeyPart::Expression { ty, .. } = part {
                self.ids([&mut ty.oid]);
            }
        }
    }

    fn user_type(&self, ty: &mut UserType) {
        self.ids([&mut ty.id, &mut ty.array_type, &mut ty.schema]);
        match &mut ty.kind {
            TypeKind::Enum(labels) => self.ids(labels.iter_mut().map(|label| &mut label.id)),
            TypeKind::Domain(domain) => {
                self.collations(&mut domain.collation);
                self.ids(domain.checks.iter_mut().map(|check| &mut check.id).chain([&mut domain.base.oid]))
            }
            TypeKind::Range(RangeDefinition { types, difference, .. }) => {
                self.ids([&mut types.subtype, &mut types.range, &mut types.multirange]);
                if let Some(Callee::User(id)) = difference {
                    self.ids([id]);
                }
            }
            TypeKind::Multirange(types) => {
                self.ids([&mut types.subtype, &mut types.range, &mut types.multirange])
            }
        }
    }

    fn outputs(&self, columns: &mut [OutputColumn]) {
        for OutputColumn { ty, origin, .. } in columns {
            self.ids([&mut ty.oid].into_iter().chain(origin.as_mut().map(|(relation, _)| relation)));
        }
    }

    fn node(&self, mut node: NodeMut<'_>) {
        self.ids(crate::tree::defined_ids_mut(&mut node));
        match node {
            NodeMut::Expr(expr) => {
                match &mut expr.kind {
                    ExprKind::Constant(Value::Int(id)) if expr.ty.is_object_name() => {
                        *id = self.0(*id as Oid).into()
                    }
                    ExprKind::Collate { collation, .. } => self.collations([collation]),
                    ExprKind::Quantified(each) => self.collations(&mut each.collation),
                    ExprKind::Call(call) => {
                        self.collations(&mut call.collation);
                        if let Callee::User(id) = &mut call.callee {
                            self.ids([id]);
                        }
                    }
                    _ => {}
                }
                self.ids([&mut expr.ty.oid]);
            }
            NodeMut::Source(source) => {
                self.outputs(&mut source.columns);
                match &mut source.kind {
                    SourceKind::Relation { id, .. } => self.ids([id]),
                    SourceKind::Functions { calls, .. } => {
                        self.types(calls.iter_mut().flat_map(|call| &mut call.fields).flatten())
                    }
                    SourceKind::Subquery(_) | SourceKind::Cte(_) => {}
                }
            }
            NodeMut::Query(query) => {
                self.outputs(&mut query.columns);
                query.with.iter_mut().for_each(|cte| self.outputs(&mut cte.columns));
                if let Body::Select(select) = &mut query.body {
                    let aggregates = select.grouping.iter_mut().flat_map(|grouping| &mut grouping.aggregates);
                    self.types(aggregates.map(|aggregate| &mut aggregate.ty));
                    self.types(
                        select
                            .windows
                            .iter_mut()
                            .flat_map(|window| &mut window.calls)
                            .map(|call| &mut call.ty),
                    );
                }
            }
            NodeMut::Modify(modify) => {
                self.ids([&mut modify.target.table]);
                modify.with.iter_mut().for_each(|cte| self.outputs(&mut cte.columns));
                modify.returning.iter_mut().for_each(|returning| self.outputs(&mut returning.columns));
                if let Action::Insert(insert) = &mut modify.action {
                    self.ids(insert.on_conflict.iter_mut().flat_map(|conflict| &mut conflict.arbiters));
                }
            }
        }
    }

    fn types<'a>(&self, types: impl Iterator<Item = &'a mut Type>) {
        self.ids(types.map(|ty| &mut ty.oid));
    }
}
