//! What is known while one statement is being bound. The clauses are bound by the other modules.

use quorate_catalog::tree::{Expr, Node, NodeMut, SourceId, Statement};
use quorate_catalog::{Catalog, Function, Privileges};
use quorate_values::{Result, Type};

use super::clause::Clause;
use super::limits::CopyBudget;
use super::parameters::Parameters;
use super::scopes::{Level, Scopes};
use super::sources::{Sources, source_read};
use super::uses::RelationUses;
use super::{Binder, Bound, RelationUse};

pub(super) struct Binding<'a> {
    binder: Binder<'a>,
    function: Option<&'a Function>,
    may_read_past: bool,
    stores_writes: bool,
    repeatable: bool,
    scopes: Scopes<'a>,
    sources: Sources<'a>,
    parameters: Parameters,
    uses: RelationUses,
    copies: CopyBudget,
}

impl<'a> Binding<'a> {
    /// For a tree that has no parameters and may be stored.
    pub fn new(binder: Binder<'a>) -> Self {
        Self {
            binder,
            function: None,
            may_read_past: false,
            stores_writes: false,
            repeatable: true,
            scopes: Scopes::default(),
            sources: Sources::new(),
            parameters: Parameters::fixed(Vec::new()),
            uses: RelationUses::default(),
            copies: CopyBudget::default(),
        }
    }

    /// For a statement to be run now. See [`Binder::statement`].
    pub fn of_statement(binder: Binder<'a>, parameters: Option<&[Type]>) -> Self {
        let function = binder.function;
        let parameters = match parameters {
            _ if let Some(variables) = binder.variables => Parameters::fixed(variables.parameter_types()),
            Some(given) if function.is_none() => Parameters::inferred(given.to_vec()),
            given => Parameters::fixed(given.unwrap_or_default().to_vec()),
        };
        Self {
            function,
            may_read_past: function.is_none() && binder.variables.is_none(),
            parameters,
            ..Self::new(binder)
        }
    }

    /// For a statement of a function's body, whose parameters are the function's arguments.
    pub fn of_function(binder: Binder<'a>, function: &'a Function, arguments: Vec<Type>) -> Self {
        Self { function: Some(function), parameters: Parameters::fixed(arguments), ..Self::new(binder) }
    }

    /// For the statements of `BEGIN ATOMIC`, which are stored as trees.
    pub fn storing_writes(self) -> Self {
        Self { stores_writes: true, ..self }
    }

    pub fn stores_writes(&self) -> bool {
        self.stores_writes
    }

    /// Fails unless every parameter has a type.
    pub fn into_bound(self, statement: Statement) -> Result<Bound> {
        let parameters = self.parameters.finish(&statement)?;
        Ok(Bound {
            statement,
            parameters,
            relations: self.uses.finish(),
            repeatable: self.repeatable,
            collations: Vec::new(),
        })
    }

    pub fn binder(&self) -> Binder<'a> {
        self.binder
    }

    pub fn catalog(&self) -> &'a Catalog {
        self.binder.catalog
    }

    /// The function whose body this is, and whose arguments may be named.
    pub fn function(&self) -> Option<&'a Function> {
        self.function
    }

    /// Whether the tree is to be run now, as the current user, and not stored.
    pub fn may_read_past(&self) -> bool {
        self.may_read_past
    }

    /// Notes that binding the same text again could give another tree.
    pub fn mark_unrepeatable(&mut self) {
        self.repeatable = false;
    }

    pub fn scopes(&self) -> &Scopes<'a> {
        &self.scopes
    }

    pub fn scopes_mut(&mut self) -> &mut Scopes<'a> {
        &mut self.scopes
    }

    pub fn sources(&self) -> &Sources<'a> {
        &self.sources
    }

    pub fn sources_mut(&mut self) -> &mut Sources<'a> {
        &mut self.sources
    }

    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    pub fn parameters_mut(&mut self) -> &mut Parameters {
        &mut self.parameters
    }

    /// The index of the innermost level.
    pub fn depth(&self) -> usize {
        self.scopes.depth()
    }

    pub fn level(&mut self) -> &mut Level<'a> {
        self.scopes.innermost_mut()
    }

    pub fn in_new_level<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        quorate_fiber::check_stack()?;
        self.scopes.enter();
        let bound = bind(self);
        self.scopes.leave();
        bound
    }

    /// Binds as if the level at `depth` were the innermost.
    pub fn in_outer_level<T>(
        &mut self,
        depth: usize,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let inner = self.scopes.suspend_within(depth);
        let bound = bind(self);
        self.scopes.resume(inner);
        bound
    }

    pub fn in_clause<T>(&mut self, clause: Clause, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.level().clause, clause);
        let bound = bind(self);
        self.level().clause = outer;
        bound
    }

    /// Binds a construct, inside which, if it is named, a recursive query may not refer to itself.
    pub fn behind_barrier<T>(
        &mut self,
        barrier: Option<&'static str>,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outer = self.scopes.raise_barrier(barrier);
        let bound = bind(self);
        self.scopes.lower_barriers(outer);
        bound
    }

    pub fn new_source(&mut self, level: usize) -> Result<SourceId> {
        self.sources.add(level)
    }

    /// Lists a relation as used through a source.
    pub fn add_use(&mut self, source: SourceId, usage: RelationUse) {
        self.sources.set_usage(source, self.uses.add(usage));
    }

    pub fn use_of(&self, source: SourceId) -> Option<&RelationUse> {
        self.sources.get(source).usage.map(|usage| self.uses.get(usage))
    }

    /// Whether any relation listed so far has row-level security enabled.
    pub fn uses_secured_table(&self) -> bool {
        let mut relations = self.uses.iter().filter_map(|used| self.catalog().relation(used.relation));
        relations.any(|relation| relation.row_security.enabled)
    }

    /// Notes a privilege that is needed on the relation, if any, that is used through a source.
    pub fn need(&mut self, source: SourceId, privilege: Privileges, column: Option<usize>) {
        if let Some(usage) = self.sources.get(source).usage {
            self.uses.need(usage, privilege, column);
        }
    }

    /// Copies an expression, giving the sources in its subqueries ids of their own.
    pub fn duplicate(&mut self, expr: &Expr) -> Result<Expr> {
        self.copies.spend(expr)?;
        let mut copy = self.parameters.as_inferred(expr.clone());
        self.sources.renumber_within(NodeMut::Expr(&mut copy), self.scopes.depth())?;
        Ok(copy)
    }

    /// The innermost of the present levels whose columns a tree reads.
    pub fn innermost_level_read(&self, node: Node) -> Option<usize> {
        let mut innermost = None;
        node.any_expr(&mut |expr| {
            let level = source_read(expr).map(|source| self.sources.get(source).level);
            innermost = innermost.max(level.filter(|&level| level <= self.depth()));
            innermost == Some(self.depth())
        });
        innermost
    }
}
