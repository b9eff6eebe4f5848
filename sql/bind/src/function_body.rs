//! The bodies of functions written in SQL.

use std::sync::Arc;

use quorate_catalog::tree::{Body, Expr, ExprKind, NodeMut, OutputColumn, Query, Row, Select, Statement};
use quorate_catalog::{Catalog, Function, FunctionBody};
use quorate_syntax::{self as parse, ast};
use quorate_values::{CastContext, Error, Result, RowType, Type, error};

use super::binding::Binding;
use super::calls::{self, output_fields};
use super::clause::Clause;
use super::query::{self, take_query};
use super::{Binder, Bound, coerce, containers, expr, statement};

/// One statement of a function's body.
pub enum BodyStatement {
    /// A query or a write.
    Bound(Bound),
    /// Any other statement, with its text. Its names are looked up when it runs.
    Utility(Box<parse::Statement>, String),
}

impl BodyStatement {
    pub fn bound(&self) -> Option<&Bound> {
        match self {
            Self::Bound(bound) => Some(bound),
            Self::Utility(..) => None,
        }
    }
}

/// A statement of a body as the function keeps it.
enum Kept<'t> {
    Tree(Statement),
    Text(parse::Parsed<'t>),
}

fn statements_of(function: &Function) -> Result<Vec<Kept<'_>>> {
    Ok(match &function.body {
        FunctionBody::Return(expr) => vec![Kept::Tree(select_of(expr.clone()))],
        FunctionBody::Atomic(statements) => statements.iter().cloned().map(Kept::Tree).collect(),
        FunctionBody::Aggregate(_) => return Err(Error::internal("an aggregate was called as a function")),
        FunctionBody::Procedural(_) => return Err(Error::internal("a body in PL/pgSQL was bound as SQL")),
        FunctionBody::Source(text) => {
            parse::parse(text).map_err(within(function))?.into_iter().map(Kept::Text).collect()
        }
    })
}

/// Moves an error's place from the text of a body to the function's name.
fn within(function: &Function) -> impl Fn(Error) -> Error {
    |mut error| {
        error.position = None;
        error.with_context(format!("SQL function \"{}\"", function.name))
    }
}

impl<'a> Binder<'a> {
    /// The statements of a function, for a call with these argument and result types. The arguments are
    /// their parameters. Unless the result is `void`, the last one yields a single column of that type.
    ///
    /// As in PostgreSQL, all are bound before any runs, so a query cannot name a table that the body creates.
    pub fn function_body(
        self,
        function: &Function,
        arguments: &[Type],
        result: Type,
    ) -> Result<Vec<BodyStatement>> {
        let statements = statements_of(function)?;
        let count = statements.len();
        if count == 0 && result != Type::VOID {
            return Err(wrong_result(self.catalog, result, NO_RESULT.into()));
        }
        let bind = |(place, kept)| {
            self.body_statement(
                function,
                arguments,
                kept,
                if place + 1 == count { result } else { Type::VOID },
            )
        };
        statements.into_iter().enumerate().map(bind).collect()
    }

    /// The query or write at `place` in [`function_body`](Self::function_body), whether or not the others can be bound.
    pub fn function_statement(
        self,
        function: &Function,
        arguments: &[Type],
        result: Type,
        place: usize,
    ) -> Result<Bound> {
        let statements = statements_of(function)?;
        let result = if place + 1 == statements.len() { result } else { Type::VOID };
        let kept = statements.into_iter().nth(place);
        match kept.map(|kept| self.body_statement(function, arguments, kept, result)).transpose()? {
            Some(BodyStatement::Bound(bound)) => Ok(bound),
            _ => Err(Error::internal("a function's body has no such query")),
        }
    }

    fn body_statement(
        self,
        function: &Function,
        arguments: &[Type],
        kept: Kept,
        result: Type,
    ) -> Result<BodyStatement> {
        let mut binding = Binding::of_function(self, function, arguments.to_vec());
        let mut statement = match kept {
            Kept::Tree(mut statement) => {
                super::modify::choose_writes(self.catalog, &mut statement)?;
                binding.sources_mut().adopt(NodeMut::from(&mut statement)).map(|()| statement)?
            }
            Kept::Text(parse::Parsed { statement: parse::Statement::Dml(dml), .. }) => {
                statement::bind_statement(&mut binding, &dml).map_err(within(function))?
            }
            Kept::Text(parse::Parsed { statement, text }) => {
                if let Some(inner) = statement.inner_query() {
                    statement::bind_statement(&mut binding, inner).map_err(within(function))?;
                }
                if let Some(call) = statement.call_query() {
                    let call = statement::bind_statement(&mut binding, call).map_err(within(function))?;
                    if call.columns().is_some_and(|columns| columns.iter().any(|it| it.ty != Type::VOID)) {
                        return Err(Error::unsupported(
                            "calling a procedure with output arguments in a SQL function",
                        ));
                    }
                }
                if result != Type::VOID {
                    return Err(wrong_result(binding.catalog(), result, NO_RESULT.into()));
                }
                return Ok(BodyStatement::Utility(Box::new(statement), text.to_owned()));
            }
        };
        if result != Type::VOID {
            yield_result(&mut binding, &mut statement, result)?;
        }
        statement::finish(binding, statement).map(BodyStatement::Bound)
    }

    /// Binds `RETURN expr` to be stored. The function's own `body` is not read.
    pub fn function_return(self, function: &Function, written: &ast::Expr) -> Result<Expr> {
        let mut binding = Binding::of_function(self, function, declared_inputs(function));
        let expr = binding.in_new_level(|binding| {
            let expr = binding.in_clause(Clause::RETURN, |binding| expr::bind_expr(binding, written))?;
            coerce::known(binding, expr)
        })?;
        check_result(&mut binding, select_of(expr.clone()))?;
        Ok(expr)
    }

    /// Binds the statements of `BEGIN ATOMIC` to be stored.
    pub fn function_atomic(self, function: &Function, body: &[ast::Dml]) -> Result<Vec<Statement>> {
        let mut binding = Binding::of_function(self, function, declared_inputs(function)).storing_writes();
        let mut statements = body
            .iter()
            .map(|statement| statement::bind_statement(&mut binding, statement))
            .collect::<Result<Vec<_>>>()?;
        statements.iter_mut().for_each(|statement| super::modify::dissolve_barriers(statement.into()));
        match statements.last() {
            Some(last) => check_result(&mut binding, last.clone())?,
            None if function.returns == Type::VOID => {}
            None => return Err(wrong_result(binding.catalog(), function.returns, NO_RESULT.into())),
        }
        Ok(statements)
    }
}

const NO_RESULT: &str = "Function's final statement must be SELECT or INSERT/UPDATE/DELETE RETURNING.";

fn declared_inputs(function: &Function) -> Vec<Type> {
    function.inputs().map(|input| input.ty).collect()
}

fn select_of(output: Expr) -> Statement {
    let columns = vec![OutputColumn::new("?column?", output.ty)];
    let select = Select { outputs: vec![output], ..Select::default() };
    Statement::Query(Box::new(Query::new(Body::Select(Box::new(select)), columns)))
}

/// `argument`, `function.argument`, or either followed by a field.
pub(super) fn named_argument(binding: &mut Binding, names: &[String]) -> Result<Option<Expr>> {
    let Some(function) = binding.function() else { return Ok(None) };
    let number = |name: &String| function.inputs().position(|input| input.name.as_ref() == Some(name));
    let (index, fields) = match names {
        [own, name, fields @ ..]
            if *own == function.name
                && let Some(index) = number(name) =>
        {
            (index, fields)
        }
        [name, fields @ ..] if let Some(index) = number(name) => (index, fields),
        _ => return Ok(None),
    };
    let argument = binding.parameters_mut().reference(index + 1)?;
    fields.iter().try_fold(argument, |record, name| containers::bind_field(binding, record, name)).map(Some)
}

fn wrong_result(catalog: &Catalog, result: Type, detail: String) -> Error {
    error!(
        INVALID_FUNCTION_DEFINITION,
        "return type mismatch in function declared to return {}",
        result.name(catalog)
    )
    .with_detail(detail)
}

fn check_result(binding: &mut Binding, mut last: Statement) -> Result<()> {
    match binding.function().map(|function| function.returns) {
        Some(result) if result != Type::VOID => yield_result(binding, &mut last, result),
        _ => Ok(()),
    }
}

/// Makes a function's last statement yield one column, of the function's result type.
fn yield_result(binding: &mut Binding, last: &mut Statement, result: Type) -> Result<()> {
    match last {
        Statement::Query(query) => {
            **query = query::project(binding, take_query(query), |binding, columns| {
                Ok(vec![result_of(binding, columns, result)?])
            })?;
        }
        Statement::Modify(modify) => {
            let Some(returning) = &mut modify.returning else {
                return Err(wrong_result(binding.catalog(), result, NO_RESULT.into()));
            };
            returning.outputs = vec![result_of(binding, std::mem::take(&mut returning.outputs), result)?];
            returning.columns = vec![OutputColumn::new("?column?", result)];
        }
    }
    Ok(())
}

fn result_of(binding: &mut Binding, mut columns: Vec<Expr>, result: Type) -> Result<Expr> {
    let shape = containers::type_shape(binding.catalog(), result)
        .or_else(|| output_shape(binding).filter(|_| result == Type::RECORD));
    let is_procedure = binding.function().is_some_and(|function| function.is_procedure);
    match (&mut columns[..], &shape) {
        ([only], _)
            if !is_procedure
                && coerce::can_cast(binding.catalog(), only.ty, result, CastContext::Assignment) =>
        {
            return coerce::convert(binding, only.take(), result, CastContext::Assignment);
        }
        (_, None) if result == Type::RECORD => return containers::bind_row(columns),
        ([only], None) => {
            return Err(wrong_result(
                binding.catalog(),
                result,
                format!("Actual return type is {}.", only.ty.name(binding.catalog())),
            ));
        }
        (_, None) => {
            return Err(wrong_result(
                binding.catalog(),
                result,
                "Final statement must return exactly one column.".into(),
            ));
        }
        (_, Some(_)) => {}
    }
    let wanted = shape.iter().flat_map(|shape| shape.fields.iter()).collect::<Vec<_>>();
    if columns.len() != wanted.len() {
        let amount = if columns.len() < wanted.len() { "few" } else { "many" };
        return Err(wrong_result(
            binding.catalog(),
            result,
            format!("Final statement returns too {amount} columns."),
        ));
    }
    for (index, (column, field)) in columns.iter_mut().zip(&wanted).enumerate() {
        let mismatch = wrong_result(binding.catalog(), result, String::new());
        *column = coerce::assign(binding, column.take(), field.ty, |from, to| {
            mismatch.with_detail(format!(
                "Final statement returns {from} instead of {to} at column {}.",
                index + 1
            ))
        })?;
    }
    let row =
        Row { fields: columns, names: wanted.iter().map(|field| field.name.clone()).collect(), whole: None };
    coerce::implicit(binding, Expr::new(ExprKind::Row(Box::new(row)), result.base(binding.catalog())), result)
}

/// The function's output parameters, with the types that they have in this call.
fn output_shape(binding: &Binding) -> Option<Arc<RowType>> {
    let function = binding.function()?;
    calls::concrete_fields(
        binding.binder(),
        output_fields(function),
        binding.parameters().types(),
        &declared_inputs(function),
    )
}
