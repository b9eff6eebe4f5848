//! What depends on what. Dependencies are derived from the definitions, never stored, so they cannot
//! disagree with them.

use quorate_values::Extension;
use quorate_values::Type;
use quorate_values::extension::EXTENSION_OIDS;

use crate::collation::CollationId;
use crate::tree::{Callee, Expr};
use crate::{
    Acl, ColumnDefault, ColumnNumber, ConstraintKind, Function, FunctionBody, Index, KeyPart, Object, Oid,
    Relation, Trigger, TypeKind, UserType, oids,
};

/// An object, a part of one that has an id, or a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub id: Oid,
    /// The column's number, or 0 for the whole object.
    pub column: ColumnNumber,
}

impl Address {
    pub fn whole(id: Oid) -> Self {
        Self { id, column: 0 }
    }

    pub fn column(relation: Oid, column: ColumnNumber) -> Self {
        Self { id: relation, column }
    }
}

/// The smallest thing that has to go when what it depends on is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Dependent {
    Object(Oid),
    Column(Oid, ColumnNumber),
    Default(Oid, ColumnNumber),
    Index(Oid),
    /// A constraint of a table or a domain.
    Constraint(Oid),
    /// A trigger of a relation, or an event trigger of a database.
    Trigger(Oid),
    /// A publication of a database, or its entry for a table or a schema. Or a subscription.
    Published(Oid),
    Policy(Oid),
}

impl Dependent {
    /// The dependent's id, or its table's if it is a column or a default.
    pub fn id(self) -> Oid {
        let (Self::Object(id)
        | Self::Column(id, _)
        | Self::Default(id, _)
        | Self::Index(id)
        | Self::Constraint(id)
        | Self::Published(id)
        | Self::Trigger(id)
        | Self::Policy(id)) = self;
        id
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DependencyKind {
    /// What is depended on can be dropped only with CASCADE.
    Normal,
    /// The dependent is dropped silently.
    Automatic,
    /// A dependency on a role that owns the dependent or appears in its grants.
    Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dependency {
    pub dependent: Dependent,
    pub on: Address,
    pub kind: DependencyKind,
}

impl Object {
    /// What it and its parts depend on, except the types and functions that every database has.
    pub fn dependencies(&self) -> Vec<Dependency> {
        let mut list = Dependencies { found: Vec::new(), dependent: Dependent::Object(self.id()) };
        list.roles(self.owner());
        if let Some(schema) = self.schema() {
            list.normal(Address::whole(schema));
        }
        match self {
            Self::Database(database) => {
                list.grants(&database.acl);
                list.grants(&database.plpgsql_acl);
                for set in &database.default_privileges {
                    list.roles(set.grants.iter().map(|grant| grant.grantee).chain([set.role]));
                }
                database.publications.iter().for_each(|publication| list.publication(publication));
                for subscription in &database.subscriptions {
                    list.dependent = Dependent::Published(subscription.id);
                    list.roles([subscription.owner]);
                }
                for trigger in &database.event_triggers {
                    list.dependent = Dependent::Trigger(trigger.id);
                    list.roles([trigger.owner]);
                    list.normal(Address::whole(trigger.function));
                }
            }
            Self::Role(role) => list.roles(role.member_of.iter().map(|membership| membership.role)),
            Self::Schema(schema) => {
                list.grants(&schema.acl);
                list.automatic(Address::whole(schema.database));
            }
            Self::Relation(relation) => list.relation(relation),
            Self::Type(ty) => list.user_type(ty),
            Self::Function(function) => list.function(function),
            Self::Operator(operator) => {
                operator.types().for_each(|ty| list.ty(ty));
                list.callees(operator.function.as_ref().map(|(callee, _)| callee));
            }
            Self::Cast(cast) => {
                list.automatic(Address::whole(cast.database));
                [cast.source, cast.target].into_iter().for_each(|ty| list.ty(ty));
                list.callees(cast.function());
            }
            Self::Statistics(statistics) => {
                list.columns(statistics.table, statistics.columns.iter().copied());
                statistics.expressions.iter().for_each(|each| list.row_expression(statistics.table, each));
                if statistics.columns.is_empty() {
                    list.automatic(Address::whole(statistics.table));
                }
            }
            Self::Extension(extension) => {
                list.automatic(Address::whole(extension.database));
                list.normal(Address::whole(extension.schema));
            }
            Self::Collation(_) => {}
            Self::TextSearch(object) => {
                let used = object.used().into_iter();
                let droppable = used.filter(|id| *id >= oids::FIRST_USER || EXTENSION_OIDS.contains(id));
                droppable.for_each(|id| list.normal(Address::whole(id)));
            }
        }
        list.found
    }

    /// The ids that it depends on, other than its own; each once.
    pub fn referenced_ids(&self) -> Vec<Oid> {
        let mut ids: Vec<Oid> = self.dependencies().iter().map(|dependency| dependency.on.id).collect();
        ids.sort_unstable();
        ids.dedup();
        ids.retain(|id| *id != self.id());
        ids
    }
}

/// Collects the dependencies of one dependent after another.
struct Dependencies {
    found: Vec<Dependency>,
    dependent: Dependent,
}

impl Dependencies {
    fn add(&mut self, on: Address, kind: DependencyKind) {
        self.found.push(Dependency { dependent: self.dependent, on, kind });
    }

    fn normal(&mut self, on: Address) {
        self.add(on, DependencyKind::Normal);
    }

    fn automatic(&mut self, on: Address) {
        self.add(on, DependencyKind::Automatic);
    }

    fn roles(&mut self, roles: impl IntoIterator<Item = Oid>) {
        for role in roles.into_iter().filter(|role| *role >= oids::FIRST_USER) {
            self.add(Address::whole(role), DependencyKind::Role);
        }
    }

    fn grants(&mut self, acl: &Acl) {
        self.roles(acl.iter().flatten().flat_map(|grant| [grant.grantee, grant.grantor]));
    }

    fn ty(&mut self, ty: Type) {
        if ty.oid >= oids::FIRST_USER || EXTENSION_OIDS.contains(&ty.oid) {
            self.normal(Address::whole(ty.oid));
        }
    }

    fn callees<'c>(&mut self, callees: impl IntoIterator<Item = &'c Callee>) {
        let ids = callees.into_iter().filter_map(|callee| match callee {
            Callee::Builtin(signature) => Extension::declaring(signature).map(|extension| extension.oid),
            Callee::User(id) => Some(*id),
        });
        ids.for_each(|id| self.normal(Address::whole(id)));
    }

    fn collation(&mut self, declared: Option<CollationId>) {
        if let Some(CollationId(id @ oids::FIRST_USER..)) = declared {
            self.normal(Address::whole(id));
        }
    }

    fn expression(&mut self, expression: &Expr) {
        expression.references(&mut |on| self.normal(on));
    }

    /// An expression over the table's columns, whose dependent silently goes with any that it names.
    fn row_expression(&mut self, table: Oid, expression: &Expr) {
        self.expression(expression);
        self.columns(table, expression.named_row_columns());
    }

    fn columns(&mut self, table: Oid, columns: impl IntoIterator<Item = ColumnNumber>) {
        for column in columns {
            self.automatic(Address::column(table, column));
        }
    }

    fn relation(&mut self, relation: &Relation) {
        self.grants(&relation.acl);
        if let Some(ty) = relation.of_type {
            self.normal(Address::whole(ty));
        }
        for parent in &relation.parents {
            let kind =
                if relation.bound.is_some() { DependencyKind::Automatic } else { DependencyKind::Normal };
            self.add(Address::whole(*parent), kind);
        }
        if let Some(view) = &relation.view {
            view.query.references(&mut |on| self.normal(on));
        }
        if let Some((table, column)) = relation.sequence.as_ref().and_then(|sequence| sequence.owned_by) {
            self.automatic(Address::column(table, column));
        }
        for (key, collation, _) in
            relation.partitioning.iter().flat_map(|partitioning| partitioning.declared_keys())
        {
            self.collation(collation);
            if let KeyPart::Expression { expression, .. } = key {
                self.expression(expression);
            }
        }
        self.relation_columns(relation);
        for index in &relation.indexes {
            self.index(relation, index);
        }
        self.constraints(relation);
        relation.triggers.iter().for_each(|trigger| self.trigger(relation, trigger));
        for policy in &relation.row_security.policies {
            self.dependent = Dependent::Policy(policy.id);
            self.roles(policy.roles.iter().copied());
            for condition in policy.conditions() {
                self.expression(condition);
                for column in condition.named_row_columns() {
                    self.normal(Address::column(relation.id, column));
                }
            }
        }
    }

    fn relation_columns(&mut self, relation: &Relation) {
        for column in relation.live_columns() {
            self.dependent = match relation.view {
                Some(_) => Dependent::Object(relation.id),
                None => Dependent::Column(relation.id, column.number),
            };
            self.ty(column.ty);
            self.collation(column.collation);
            self.grants(&column.acl);
            match &column.default {
                Some(ColumnDefault::Generated(expression)) => {
                    self.expression(expression);
                    for input in expression.row_columns() {
                        self.normal(Address::column(relation.id, input));
                    }
                }
                Some(ColumnDefault::Expression(expression)) => {
                    self.dependent = Dependent::Default(relation.id, column.number);
                    self.expression(expression);
                }
                Some(ColumnDefault::Identity(_)) | None => {}
            }
        }
    }

    fn index(&mut self, table: &Relation, index: &Index) {
        self.dependent = Dependent::Index(index.id);
        for key in &index.keys {
            self.collation(key.collation);
            key.extension.into_iter().for_each(|extension| self.normal(Address::whole(extension)));
            match &key.part {
                KeyPart::Column(column) => self.columns(table.id, [*column]),
                KeyPart::Expression { expression, .. } => self.row_expression(table.id, expression),
            }
        }
        self.columns(table.id, index.include.iter().copied());
        if let Some(predicate) = &index.predicate {
            self.row_expression(table.id, predicate);
        }
        if let Some(parent) = index.parent {
            self.automatic(Address::whole(parent));
        }
    }

    fn constraints(&mut self, table: &Relation) {
        for constraint in &table.constraints {
            self.dependent = Dependent::Constraint(constraint.id);
            if let Some(parent) = constraint.parent {
                self.automatic(Address::whole(parent));
            }
            match &constraint.kind {
                ConstraintKind::Check(condition) => self.row_expression(table.id, condition),
                ConstraintKind::PrimaryKey { index }
                | ConstraintKind::Unique { index }
                | ConstraintKind::Exclusion { index } => {
                    self.automatic(Address::whole(*index));
                    self.dependent = Dependent::Index(*index);
                    self.automatic(Address::whole(constraint.id));
                }
                ConstraintKind::Trigger => {}
                ConstraintKind::ForeignKey(key) => {
                    self.columns(table.id, key.columns.iter().copied());
                    self.normal(Address::whole(key.referenced_index));
                    for column in &key.referenced_columns {
                        self.normal(Address::column(key.referenced_table, *column));
                    }
                }
            }
        }
    }

    fn trigger(&mut self, table: &Relation, trigger: &Trigger) {
        self.dependent = Dependent::Trigger(trigger.id);
        if let Callee::User(function) = trigger.function {
            self.normal(Address::whole(function));
        }
        for id in trigger.parent.into_iter().chain(trigger.referenced_table) {
            self.automatic(Address::whole(id));
        }
        trigger.condition.iter().for_each(|condition| self.expression(condition));
        let read = trigger.condition.iter().flat_map(Expr::named_row_columns);
        for column in read.chain(trigger.columns.iter().copied()) {
            self.normal(Address::column(table.id, column));
        }
        if let Some(constraint) = trigger.constraint {
            self.dependent = Dependent::Constraint(constraint);
            self.automatic(Address::whole(trigger.id));
        }
    }

    fn publication(&mut self, publication: &crate::Publication) {
        self.dependent = Dependent::Published(publication.id);
        self.roles([publication.owner]);
        for listed in &publication.schemas {
            self.dependent = Dependent::Published(listed.id);
            self.automatic(Address::whole(listed.schema));
        }
        for listed in &publication.tables {
            self.dependent = Dependent::Published(listed.id);
            self.automatic(Address::whole(listed.table));
            let read = listed.filter.iter().flat_map(Expr::named_row_columns);
            for column in read.chain(listed.columns.iter().flatten().copied()) {
                self.normal(Address::column(listed.table, column));
            }
        }
    }

    fn user_type(&mut self, ty: &UserType) {
        self.grants(&ty.acl);
        let domain = match &ty.kind {
            TypeKind::Enum(_) => return,
            TypeKind::Domain(domain) => domain,
            TypeKind::Range(range) => {
                self.ty(Type::new(range.types.subtype));
                if let Some(Callee::User(id)) = range.difference {
                    self.normal(Address::whole(id));
                }
                return self.normal(Address::whole(range.types.multirange));
            }
            TypeKind::Multirange(types) => return self.automatic(Address::whole(types.range)),
        };
        self.ty(domain.base);
        self.collation(domain.collation);
        if let Some(default) = &domain.default {
            self.expression(default);
        }
        for check in &domain.checks {
            self.dependent = Dependent::Constraint(check.id);
            self.expression(&check.condition);
        }
    }

    fn function(&mut self, function: &Function) {
        self.grants(&function.acl);
        self.ty(function.returns);
        for parameter in &function.parameters {
            self.ty(parameter.ty);
            if let Some(default) = &parameter.default {
                self.expression(default);
            }
        }
        match &function.body {
            FunctionBody::Source(_) | FunctionBody::Procedural(_) => {}
            FunctionBody::Aggregate(definition) => {
                definition.modes().for_each(|mode| self.ty(mode.state));
                self.callees(definition.functions());
                if let Some(operator @ oids::FIRST_USER..) = definition.sort_operator {
                    self.normal(Address::whole(operator));
                }
            }
            FunctionBody::Return(expression) => self.expression(expression),
            FunctionBody::Atomic(statements) => {
                for statement in statements {
                    statement.references(&mut |on| self.normal(on));
                }
            }
        }
    }
}
