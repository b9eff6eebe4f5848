//! Syntax to bound trees, by PostgreSQL 15's rules for names, types, grouping and views.
//!
//! Binding reads the catalog and nothing else: it takes no locks and checks no privileges, but lists what
//! the statement uses so that its caller can.

use quorate_catalog::tree::{Expr, Query, Statement};
use quorate_catalog::{Catalog, Column, Function, Oid, Privileges, Relation, SearchPath};
use quorate_values::{Environment, Result, Type};

use crate::context::Context;
use crate::parse::ast;

/// What names mean. Copy it and replace `catalog` to bind against a draft.
#[derive(Clone, Copy)]
pub struct Binder<'a> {
    pub catalog: &'a Catalog,
    pub search_path: &'a SearchPath,
    pub database: Oid,
    /// Reads literals.
    pub environment: &'a dyn Environment,
}

/// A statement ready to be planned: its views are expanded and its parameters have types.
#[derive(Clone, Debug)]
pub struct Bound {
    pub statement: Statement,
    pub parameters: Vec<Type>,
    /// Every mention of a table or view, those inside views included.
    pub relations: Vec<RelationUse>,
    /// False if a literal such as `'now'` was read, so that binding again could give another tree.
    pub repeatable: bool,
}

#[derive(Clone, Debug)]
pub struct RelationUse {
    pub relation: Oid,
    /// Named with `ONLY`, so its descendants are not used.
    pub only: bool,
    pub usage: Usage,
    /// The role whose privileges apply, if it is a view's owner instead of the current user.
    pub owner: Option<Oid>,
    /// Each privilege needed, with the position of the column it is needed on. Without a position,
    /// `SELECT` or `UPDATE` on any column will do.
    pub needs: Vec<(Privileges, Option<usize>)>,
}

/// Decides the table lock: ACCESS SHARE, ROW SHARE or ROW EXCLUSIVE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Usage {
    Read,
    LockRows,
    Write,
}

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
}

#[allow(unused_variables)]
impl<'a> Binder<'a> {
    pub fn new(cx: &'a Context) -> Self {
        Self {
            catalog: cx.catalog(),
            search_path: cx.search_path(),
            database: cx.database(),
            environment: cx,
        }
    }

    /// Binds a statement to be run. Parameters beyond those given, or given as `unknown`, are inferred;
    /// with `None` there may be no parameters.
    pub fn statement(self, statement: &ast::Dml, parameters: Option<&[Type]>) -> Result<Bound> {
        todo!()
    }

    /// Binds a query to be stored as a view: the views that it reads stay references.
    pub fn definition(self, query: &ast::Query) -> Result<Query> {
        todo!()
    }

    /// Readies a stored tree to be run.
    pub fn expand(self, statement: Statement) -> Result<Bound> {
        todo!()
    }

    /// Binds an expression over `SourceId::ROW`. A condition comes out boolean, and a key's unknown literal as
    /// text. Elsewhere a literal may still be `unknown`, to be passed to [`Self::assign`]. Keys, predicates
    /// and generated columns must be immutable.
    pub fn expression(self, expr: &ast::Expr, place: Place) -> Result<Expr> {
        todo!()
    }

    /// Coerces as for storing in a column of type `ty`; None if there is no such cast.
    pub fn assign(self, expr: Expr, ty: Type) -> Result<Option<Expr>> {
        todo!()
    }

    /// The value that a column gets when a write gives none: its default, its identity's next value, its
    /// domain's default, or null.
    pub fn column_default(self, column: &Column) -> Result<Expr> {
        todo!()
    }

    pub fn type_name(self, name: &ast::TypeName) -> Result<Type> {
        todo!()
    }

    /// The schemas in which to look for a name: the one it gives, or the search path.
    pub fn schemas(self, name: &ast::Name) -> Result<std::borrow::Cow<'a, [Oid]>> {
        todo!()
    }

    pub fn relation(self, name: &ast::Name) -> Result<&'a std::sync::Arc<Relation>> {
        todo!()
    }

    /// The statements of a function, for a call with these argument and result types. The arguments are
    /// their parameters. Unless the result is `void`, the last one yields a single column of that type.
    pub fn function_body(self, function: &Function, arguments: &[Type], result: Type) -> Result<Vec<Bound>> {
        todo!()
    }

    /// Binds `RETURN expr` to be stored. The function's own `body` is not read.
    pub fn function_return(self, function: &Function, expr: &ast::Expr) -> Result<Expr> {
        todo!()
    }

    /// Binds the statements of `BEGIN ATOMIC` to be stored.
    pub fn function_atomic(self, function: &Function, body: &[ast::Dml]) -> Result<Vec<Statement>> {
        todo!()
    }
}
