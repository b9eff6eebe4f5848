//! What is known while one statement is being bound.

use std::sync::Arc;

use quorate_catalog::tree::{
    Aggregate, ColumnRef, Expr, ExprKind, Node, NodeMut, SourceId, Statement, Window,
};
use quorate_catalog::{Catalog, Function, Relation};
use quorate_syntax::ast;
use quorate_values::{Result, RowType, Type, bail};
use rustc_hash::FxHashMap;

use super::clause::Clause;
use super::cte::CteScope;
use super::scope::ScopeItem;
use super::windows::NamedWindow;
use super::{Binder, Bound, RelationUse, bail_at};

/// The most tables, subqueries and other sources in a statement, once its views are expanded.
const MAX_SOURCES: usize = 200_000;
/// The most expression nodes that spelling out `BETWEEN` and its like may copy.
const MAX_COPIED_NODES: usize = 2_000_000;
/// The protocol counts parameters in 16 bits.
const MAX_PARAMETERS: usize = u16::MAX as usize;

pub(super) struct Binding<'a> {
    pub names: Binder<'a>,
    pub catalog: &'a Catalog,
    /// The queries being bound, outermost first.
    pub levels: Vec<Level<'a>>,
    /// Indexed by source id.
    sources: Vec<SourceInfo<'a>>,
    pub parameters: Vec<Type>,
    pub infers_parameters: bool,
    /// The tree is to be run now, as the current user, and not stored.
    pub may_read_past: bool,
    /// The function whose body this is, and whose arguments may be named.
    pub function: Option<&'a Function>,
    /// The fields of those columns of subqueries whose type is just `record`.
    pub record_shapes: FxHashMap<ColumnRef, Arc<RowType>>,
    /// The enclosing constructs inside which a recursive query may not refer to itself.
    pub recursion_barriers: Vec<&'static str>,
    pub uses: Vec<RelationUse>,
    pub repeatable: bool,
    copied_nodes: usize,
}

#[derive(Clone, Copy)]
pub(super) struct SourceInfo<'a> {
    /// The index of the level that it belongs to, or [`SourceInfo::FOREIGN`].
    pub level: usize,
    pub relation: Option<&'a Relation>,
    /// Its entry in [`Binding::uses`].
    pub usage: Option<usize>,
}

impl SourceInfo<'_> {
    /// The level of a source that no name can reach, such as one inside a view.
    pub const FOREIGN: usize = usize::MAX;
}

/// One query or write, and what has been collected for it.
pub(super) struct Level<'a> {
    pub items: Vec<ScopeItem<'a>>,
    /// Whether a `LATERAL` item is being bound, so that those on its left can be seen.
    pub lateral: bool,
    pub ctes: CteScope,
    pub clause: Clause,
    /// Stands for `aggregates` until the grouping is complete.
    pub aggregates_id: Option<SourceId>,
    pub aggregates: Vec<Aggregate>,
    pub named_windows: Vec<NamedWindow>,
    pub windows: Vec<Window>,
    /// How many set-returning calls have been bound.
    pub set_calls: usize,
    /// Whether its `FROM` has a recursive query's reference to itself.
    pub reads_itself: bool,
}

impl<'a> Binding<'a> {
    pub fn new(names: Binder<'a>) -> Self {
        Self {
            names,
            catalog: names.catalog,
            levels: Vec::new(),
            sources: vec![SourceInfo { level: 0, relation: None, usage: None }],
            parameters: Vec::new(),
            infers_parameters: false,
            may_read_past: false,
            function: None,
            record_shapes: FxHashMap::default(),
            recursion_barriers: Vec::new(),
            uses: Vec::new(),
            repeatable: true,
            copied_nodes: 0,
        }
    }

    pub fn statement(&mut self, statement: &ast::Dml) -> Result<Statement> {
        Ok(match statement {
            ast::Dml::Query(query) => Statement::Query(Box::new(self.query(query)?)),
            ast::Dml::Modify(modify) => Statement::Modify(Box::new(self.modify(modify)?)),
        })
    }

    /// Expands the views, and checks that every parameter has a type.
    pub fn finish(mut self, mut statement: Statement) -> Result<Bound> {
        self.expand(NodeMut::from(&mut statement), None, &mut Vec::new())?;
        self.record_reads(Node::from(&statement));
        if self.infers_parameters && !self.parameters.is_empty() {
            self.check_parameters(&statement)?;
        }
        for usage in &mut self.uses {
            usage.needs.sort_unstable_by_key(|&(privilege, column)| (privilege.0, column));
            usage.needs.dedup();
        }
        Ok(Bound {
            statement,
            parameters: self.parameters,
            relations: self.uses,
            repeatable: self.repeatable,
        })
    }

    fn check_parameters(&self, statement: &Statement) -> Result<()> {
        if let Some(index) = self.parameters.iter().position(|&ty| ty == Type::UNKNOWN) {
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

    /// `$number`.
    pub fn parameter(&mut self, number: usize) -> Result<Expr> {
        if self.infers_parameters && (self.parameters.len() + 1..=MAX_PARAMETERS).contains(&number) {
            self.parameters.resize(number, Type::UNKNOWN);
        }
        match number.checked_sub(1).and_then(|index| self.parameters.get(index)) {
            Some(&ty) => Ok(Expr::new(ExprKind::Parameter(number - 1), ty)),
            None => bail!(UNDEFINED_PARAMETER, "there is no parameter ${number}"),
        }
    }

    /// Gives a parameter the type that has been inferred since it was bound.
    pub fn as_inferred(&self, mut expr: Expr) -> Expr {
        if let ExprKind::Parameter(index) = expr.kind {
            expr.ty = self.parameters[index];
        }
        expr
    }

    /// The index of the innermost level.
    pub fn depth(&self) -> usize {
        self.levels.len().saturating_sub(1)
    }

    pub fn level(&mut self) -> &mut Level<'a> {
        self.levels.last_mut().expect("expressions are bound inside a level")
    }

    pub fn in_new_level<T>(&mut self, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        quorate_fiber::check_stack()?;
        self.levels.push(Level {
            items: Vec::new(),
            lateral: false,
            ctes: CteScope::default(),
            clause: Clause::FROM,
            aggregates_id: None,
            aggregates: Vec::new(),
            named_windows: Vec::new(),
            windows: Vec::new(),
            set_calls: 0,
            reads_itself: false,
        });
        let bound = bind(self);
        self.levels.pop();
        bound
    }

    pub fn in_clause<T>(&mut self, clause: Clause, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outer = std::mem::replace(&mut self.level().clause, clause);
        let bound = bind(self);
        self.level().clause = outer;
        bound
    }

    pub fn new_source(&mut self, level: usize) -> Result<SourceId> {
        self.check_source_count()?;
        self.sources.push(SourceInfo { level, relation: None, usage: None });
        Ok(SourceId(self.sources.len() as u32 - 1))
    }

    pub fn source(&self, id: SourceId) -> SourceInfo<'a> {
        self.sources[id.0 as usize]
    }

    pub fn source_mut(&mut self, id: SourceId) -> &mut SourceInfo<'a> {
        &mut self.sources[id.0 as usize]
    }

    /// Gives the sources of a stored tree ids in this statement.
    pub fn adopt(&mut self, node: NodeMut) -> Result<()> {
        self.renumber(node, |_, _| {
            Some(SourceInfo { level: SourceInfo::FOREIGN, relation: None, usage: None })
        })
    }

    /// Copies an expression, giving the sources in its subqueries ids of their own.
    pub fn duplicate(&mut self, expr: &Expr) -> Result<Expr> {
        Node::Expr(expr).walk(&mut |_| self.copied_nodes += 1);
        if self.copied_nodes > MAX_COPIED_NODES {
            bail!(STATEMENT_TOO_COMPLEX, "statement repeats more than {MAX_COPIED_NODES} operands");
        }
        let (mut copy, depth) = (self.as_inferred(expr.clone()), self.depth());
        self.renumber(NodeMut::Expr(&mut copy), |binding, id| {
            Some(binding.source(id)).filter(|source| source.level > depth)
        })?;
        Ok(copy)
    }

    /// Replaces each id for which `describe` gives a description with a new one.
    fn renumber(
        &mut self,
        node: NodeMut,
        describe: impl Fn(&Self, SourceId) -> Option<SourceInfo<'a>>,
    ) -> Result<()> {
        let mut replacements = FxHashMap::default();
        node.walk_source_ids(&mut |id| {
            *id = *replacements.entry(*id).or_insert_with(|| {
                let Some(info) = describe(self, *id) else { return *id };
                self.sources.push(info);
                SourceId(self.sources.len() as u32 - 1)
            });
        });
        self.check_source_count()
    }

    fn check_source_count(&self) -> Result<()> {
        if self.sources.len() > MAX_SOURCES {
            bail!(STATEMENT_TOO_COMPLEX, "statement has more than {MAX_SOURCES} tables and subqueries");
        }
        Ok(())
    }

    /// The innermost of the present levels whose columns a tree reads.
    pub fn innermost_level_read(&self, node: Node) -> Option<usize> {
        let mut innermost = None;
        node.any_expr(&mut |expr| {
            let level = source_read(expr).map(|source| self.source(source).level);
            innermost = innermost.max(level.filter(|&level| level <= self.depth()));
            innermost == Some(self.depth())
        });
        innermost
    }

    /// The name that messages use for a type.
    pub fn label(&self, ty: Type) -> String {
        ty.name(self.catalog)
    }
}

/// The source that this very node reads, if any.
pub(super) fn source_read(expr: &Expr) -> Option<SourceId> {
    match expr.kind {
        ExprKind::Column(ColumnRef { source, .. }) | ExprKind::TableOid(source) => Some(source),
        _ => None,
    }
}
