//! Syntax to bound trees, by PostgreSQL 15's rules for names, types, grouping and views.
//!
//! Binding reads the catalog and nothing else: it takes no locks and checks no privileges, but lists what
//! the statement uses so that its caller can.

mod aggregates;
mod as_of;
mod assignments;
mod binding;
mod calls;
mod clause;
mod coerce;
pub mod collation;
mod comparisons;
mod conflict;
mod containers;
mod cte;
mod current_of;
mod cycles;
mod defined_casts;
mod expand;
mod expr;
mod from;
mod function_body;
mod grouping;
mod index_names;
mod joins;
mod large_objects;
mod limits;
mod locking;
mod lookup;
mod modify;
mod naming;
mod object_names;
mod operator_classes;
mod operator_names;
mod operators;
mod overload;
mod parameters;
mod policies;
mod polymorphic;
mod privileges;
mod procedures;
mod query;
mod ranges;
mod sample;
mod scopes;
mod select;
mod sources;
mod standalone;
mod statement;
mod subqueries;
pub mod support;
mod system_columns;
mod target;
mod trigger;
mod uses;
mod variables;
mod visibility;
mod windows;

use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::{NodeMut, Query, Statement};
use quorate_catalog::{Catalog, Function, Oid, Privileges, SearchPath};
use quorate_context::Context;
use quorate_syntax::ast;
use quorate_syntax::ast::Position;
use quorate_values::{Environment, Error, Result, Type};

pub use conflict::no_arbiter;
pub use function_body::BodyStatement;
pub use large_objects::large_object_statement;
pub use operator_classes::{check_accepts, class_schema, operator_class};
pub use operator_names::{AnyOperator, operator_signature};
pub use policies::policy_condition;
pub use procedures::{ProcedureCall, concrete_type, take_procedure};
pub use standalone::Place;
pub use trigger::{TRANSITION_TABLE, trigger_condition};
pub use variables::{Conflict, VariableType, Variables};

use binding::Binding;

/// What names mean. Copy it and replace `catalog` to bind against a draft.
#[derive(Clone, Copy)]
pub struct Binder<'a> {
    pub catalog: &'a Catalog,
    pub search_path: &'a SearchPath,
    pub database: Oid,
    /// Must have `USAGE` on a schema to name it.
    pub user: Oid,
    /// Reads literals.
    pub environment: &'a dyn Environment,
    /// Gives the catalog of a time that `AS OF SYSTEM TIME` names.
    pub context: &'a Context,
    /// The function whose arguments a [`statement`](Self::statement) may name.
    pub function: Option<&'a Function>,
    /// The variables that it may name, which are then its only parameters.
    pub variables: Option<&'a Variables>,
    /// The collation that the call of a SQL function gives to its parameters.
    pub collation: Option<CollationId>,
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
    /// The collations of the leading columns of its result, where they are not the database's.
    pub collations: Vec<Option<CollationId>>,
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

impl<'a> Binder<'a> {
    pub fn new(cx: &'a Context) -> Self {
        Self {
            catalog: cx.catalog(),
            search_path: cx.search_path(),
            database: cx.database(),
            user: cx.user(),
            environment: cx,
            context: cx,
            function: None,
            variables: None,
            collation: None,
        }
    }

    /// Binds a statement to be run. Parameters beyond those given, or given as `unknown`, are inferred;
    /// with `None` there may be no parameters.
    pub fn statement(self, statement: &ast::Dml, parameters: Option<&[Type]>) -> Result<Bound> {
        let mut binding = Binding::of_statement(self, parameters);
        let statement = statement::bind_statement(&mut binding, statement)?;
        statement::finish(binding, statement)
    }

    /// Binds a query to be stored as a view: the views that it reads stay references.
    pub fn definition(self, query: &ast::Query) -> Result<Query> {
        query::bind_query(&mut Binding::new(self), query)
    }

    /// Readies a stored tree to be run.
    pub fn expand(self, mut statement: Statement) -> Result<Bound> {
        let mut binding = Binding::new(self);
        binding.sources_mut().adopt(NodeMut::from(&mut statement))?;
        statement::finish(binding, statement)
    }

    /// The relations that a view's query names, itself or through other views.
    pub fn relations_in(self, query: &Query) -> Result<Vec<RelationUse>> {
        let (mut binding, mut statement) = (Binding::new(self), Statement::Query(query.clone().into()));
        binding.sources_mut().adopt(NodeMut::from(&mut statement))?;
        expand::expand(&mut binding, NodeMut::from(&mut statement), None, &mut Vec::new())?;
        Ok(binding.into_bound(statement)?.relations)
    }
}

/// Gives an error a place in the text, unless it has one or the place is unknown.
fn at(position: Position) -> impl Fn(Error) -> Error {
    move |error| if position == 0 { error } else { error.with_position(position) }
}

/// Returns early with an error at a place in the text.
macro_rules! bail_at {
    ($position:expr, $($error:tt)+) => {
        return Err($crate::at($position)(quorate_values::error!($($error)+)))
    };
}
pub use self::as_of::TABLE_AS_OF;
pub use self::index_names::index_column_names;
pub use self::privileges::{check_privileges, require_on_columns};
use bail_at;
