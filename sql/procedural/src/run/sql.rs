//! Statements of SQL: static and dynamic ones, `PERFORM`, `CALL` and `DO`.

use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::VariableType;
use quorate_catalog::Function;
use quorate_context::settings::ExtraCheck;
use quorate_syntax::Statement;
use quorate_syntax::ast::{Dml, ExprKind};
use quorate_syntax::ddl::Ddl;
use quorate_syntax::session::Command;
use quorate_values::{Error, Record, Result, RowType, Type, Value, bail, error};

use super::assign::{assign, assign_row};
use super::{Frame, evaluate};
use crate::convert::{column, text_of};
use crate::host::{Caller, Outcome, Request, Sql};
use crate::program::{Into, Source, Step, Target};
use crate::query::{self, Instance, Query};
use crate::slot::Slot;
use crate::stack::describe_sql;
use crate::{checks, lexer};

/// A statement with the values of its parameters.
pub(super) struct Prepared {
    statement: Origin,
    parameters: Vec<Value>,
}

enum Origin {
    Static(Rc<Instance>),
    Dynamic(Sql),
}

type Sink<'s> = &'s mut dyn FnMut(&mut Frame, &Arc<RowType>, &[Value]) -> Result<bool>;

impl Prepared {
    pub fn sql(&self) -> &Sql {
        match &self.statement {
            Origin::Static(instance) => &instance.sql,
            Origin::Dynamic(sql) => sql,
        }
    }

    /// Lends the statement to the host. It is the context of whatever happens meanwhile.
    pub fn submit<T>(
        mut self,
        f: &mut Frame,
        run: impl FnOnce(&mut Frame, Request) -> Result<T>,
    ) -> Result<T> {
        let (parameters, sql) = (std::mem::take(&mut self.parameters), self.sql());
        check_allowed(f, sql, matches!(self.statement, Origin::Dynamic(_)))?;
        let sets_modes = matches!(
            &*sql.statement,
            Statement::Session(Command::SetTransaction(_) | Command::Set(..) | Command::Reset(_))
        );
        let request = Request { sql, parameters, footing: f.footing(sets_modes) };
        f.entered.activation.sql.replace(Some(sql.text.clone()));
        let outcome = run(f, request);
        f.entered.activation.sql.take();
        f.may_be_stale = true;
        outcome.map_err(|error| locate(&sql.text, error))
    }
}

#[cold]
fn locate(text: &str, error: Error) -> Error {
    if error.position.is_some() { error.within_query(text) } else { error.within(&describe_sql(text)) }
}

#[inline]
fn check_allowed(f: &Frame, sql: &Sql, is_dynamic: bool) -> Result<()> {
    let verb =
        || lexer::tokenize(&sql.text).ok().and_then(|tokens| Some(tokens.first()?.text.to_uppercase()));
    match &*sql.statement {
        Statement::Dml(_) => Ok(()),
        Statement::Session(
            Command::Begin { .. }
            | Command::Commit { .. }
            | Command::Rollback { .. }
            | Command::Savepoint(_)
            | Command::Release(_)
            | Command::RollbackTo(_),
        ) => match is_dynamic {
            true => bail!(FEATURE_NOT_SUPPORTED, "EXECUTE of transaction commands is not implemented"),
            false => bail!(FEATURE_NOT_SUPPORTED, "unsupported transaction command in PL/pgSQL"),
        },
        _ if f.program.is_read_only => {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "{} is not allowed in a non-volatile function",
                verb().unwrap_or_default()
            )
        }
        _ => Ok(()),
    }
}

pub(super) fn prepare(f: &mut Frame, query: &Query) -> Result<Prepared> {
    let (cx, mut parameters) = (f.cx()?, Vec::with_capacity(query.references.len()));
    let instance = query.instantiate(f.program, &f.slots, &cx, &mut parameters);
    Ok(Prepared {
        statement: Origin::Static(instance.map_err(|error| locate(&query.text, error))?),
        parameters,
    })
}

/// The statements of an `EXECUTE`.
fn prepare_dynamic(f: &mut Frame, text: &Query, using: &[Query]) -> Result<Vec<Prepared>> {
    let text = evaluate::value(f, text)?;
    let Some(text) = text_of(&*f.cx()?, &text)? else {
        bail!(NULL_VALUE_NOT_ALLOWED, "query string argument of EXECUTE is null")
    };
    let arguments = using.iter().map(|argument| evaluate::value(f, argument)).collect::<Result<Vec<_>>>()?;
    let statements = quorate_syntax::parse(&text).map_err(|error| locate(&text, error))?;
    let whole: Rc<str> = text.as_str().into();
    let describe = |Slot { value, ty }: &Slot| {
        let shape = value.as_record().filter(|_| *ty == Type::RECORD).map(|record| record.shape.clone());
        Ok(VariableType { ty: *ty, shape, collation: None })
    };
    let prepare = |parsed: quorate_syntax::Parsed| {
        if matches!(&parsed.statement, Statement::Ddl(ddl) if matches!(&**ddl, Ddl::CreateTableAs(it) if it.is_select_into))
        {
            return Err(error!(FEATURE_NOT_SUPPORTED, "EXECUTE of SELECT ... INTO is not implemented")
                .with_hint(
                    "You might want to use EXECUTE ... INTO or EXECUTE CREATE TABLE ... AS instead.",
                ));
        }
        let names = (0..arguments.len()).map(|place| (vec![format!("${}", place + 1)], place)).collect();
        let types = arguments.iter().map(describe).collect();
        let sql = query::sql(f.program, Rc::new(parsed.statement), whole.clone(), names, types);
        let parameters = arguments.iter().map(|argument| argument.value.clone()).collect();
        Ok(Prepared { statement: Origin::Dynamic(sql), parameters })
    };
    statements.into_iter().map(prepare).collect()
}

/// The only statement of a source of rows.
pub(super) fn prepare_one(f: &mut Frame, source: &Source) -> Result<Prepared> {
    match source {
        Source::Static(query) => prepare(f, query),
        Source::Dynamic(text, using) => match <[_; 1]>::try_from(prepare_dynamic(f, text, using)?) {
            Ok([only]) => Ok(only),
            Err(_) => bail!(INVALID_CURSOR_DEFINITION, "cannot open multi-query plan as cursor"),
        },
    }
}

pub(super) fn run(f: &mut Frame, prepared: Prepared, sink: Sink) -> Result<Outcome> {
    let (host, cx) = (f.host, f.cx()?);
    prepared.submit(f, |f, request| host.run(&cx, request, &mut |shape, row| sink(f, shape, row)))
}

pub(super) fn perform(f: &mut Frame, query: &Query) -> Result<()> {
    let prepared = prepare(f, query)?;
    f.row_count = run(f, prepared, &mut |_, _, _| Ok(true))?.rows.unwrap_or(0);
    f.set_found(f.row_count > 0);
    Ok(())
}

pub(super) fn statement(f: &mut Frame, source: &Source, into: Option<&Into>) -> Result<()> {
    let prepared = match source {
        Source::Static(query) => prepare(f, query)?,
        Source::Dynamic(text, using) => {
            let mut statements = prepare_dynamic(f, text, using)?;
            let last = statements.pop();
            statements
                .into_iter()
                .try_for_each(|earlier| run(f, earlier, &mut |_, _, _| Ok(true)).map(drop))?;
            match last {
                Some(last) => last,
                None if into.is_some() => return Err(returns_no_data()),
                None => return Ok(()),
            }
        }
    };
    let is_static = matches!(source, Source::Static(_));
    let is_write = matches!(&*prepared.sql().statement, Statement::Dml(Dml::Modify(_)));
    let is_strict = into.is_some_and(|into| into.is_strict || (is_write && is_static));
    let wanted = match into {
        Some(_) if is_static && (is_strict || checks::is_on(&*f.cx()?, ExtraCheck::TooManyRows)) => 2,
        Some(_) if is_static => 1,
        _ => u64::MAX,
    };
    let detail =
        (is_strict && f.program.prints_parameters).then(|| describe_parameters(f, &prepared)).transpose()?;
    let (mut first, mut rows) = (Vec::new(), 0);
    let outcome = run(f, prepared, &mut |_, _, row| {
        rows += 1;
        if rows == 1 && into.is_some() {
            first = row.to_vec();
        }
        Ok(rows < wanted)
    })?;
    f.row_count = outcome.rows.unwrap_or(rows);
    if is_static && matches!(&*outcome.command, "SELECT" | "INSERT 0" | "UPDATE" | "DELETE" | "MERGE") {
        f.set_found(f.row_count > 0);
    }
    let (into, shape) = match (into, outcome.shape) {
        (Some(into), Some(shape)) => (into, shape),
        (Some(_), None) => return Err(returns_no_data()),
        (None, Some(_)) if is_static => return Err(no_destination(&outcome.command)),
        (None, _) => return Ok(()),
    };
    let explained = |mut error: Error| {
        error.detail = detail.clone().flatten();
        error
    };
    let too_many = || {
        explained(error!(TOO_MANY_ROWS, "query returned more than one row"))
            .with_hint("Make sure the query returns a single row, or use LIMIT 1.")
    };
    match rows {
        0 if into.is_strict => return Err(explained(error!(NO_DATA_FOUND, "query returned no rows"))),
        2.. if is_strict => return Err(too_many()),
        2.. if is_static => checks::report(&*f.cx()?, ExtraCheck::TooManyRows, too_many)?,
        _ => {}
    }
    assign_row(f, &into.targets, &shape, &first)
}

fn returns_no_data() -> Error {
    error!(SYNTAX_ERROR, "INTO used with a command that cannot return data")
}

fn no_destination(command: &str) -> Error {
    let error = error!(SYNTAX_ERROR, "query has no destination for result data");
    match command {
        "SELECT" => error.with_hint("If you want to discard the results of a SELECT, use PERFORM instead."),
        _ => error,
    }
}

/// What `print_strict_params` shows.
#[cold]
fn describe_parameters(f: &mut Frame, prepared: &Prepared) -> Result<Option<String>> {
    let (cx, variables, mut items) = (f.cx()?, &prepared.sql().variables, Vec::new());
    for (place, (value, typed)) in prepared.parameters.iter().zip(&variables.types).enumerate() {
        let name =
            variables.names.iter().find(|(_, named)| *named == place).and_then(|(name, _)| name.last());
        let (Some(name), Ok(typed)) = (name, typed) else { continue };
        let text = text_of(&cx, &Slot::new(value.clone(), typed.ty))?;
        items.push(
            text.map_or(format!("{name} = NULL"), |text| format!("{name} = '{}'", text.replace('\'', "''"))),
        );
    }
    Ok((!items.is_empty()).then(|| format!("parameters: {}", items.join(", "))))
}

/// `CALL` or `DO`. The variables that are passed for output parameters take their values.
pub(super) fn call(f: &mut Frame, query: &Query) -> Result<()> {
    let (prepared, mut outputs) = (prepare(f, query)?, None);
    let mut keep = |shape: &Arc<RowType>, row: &[Value]| {
        outputs = Some(Record { shape: shape.clone(), values: row.to_vec() });
        Ok(true)
    };
    let outcome = match f.caller {
        Caller::Client(transactions) => {
            f.cx = None;
            prepared.submit(f, |_, request| transactions.call(request, &mut keep))?
        }
        Caller::Statement(_) => run(f, prepared, &mut |_, shape, row| keep(shape, row))?,
    };
    let (Some(procedure), Some(Record { shape, values })) = (outcome.procedure, outputs) else {
        return Ok(());
    };
    for (place, target) in output_targets(f, query, &procedure)?.iter().enumerate() {
        assign(f, target, column(&shape, &values, place))?;
    }
    Ok(())
}

fn output_targets(f: &Frame, query: &Query, procedure: &Function) -> Result<Vec<Target>> {
    let Some(call) = query.statement()?.procedure_call() else { return Ok(Vec::new()) };
    let positional = call.arguments.len() - call.argument_names.len();
    let outputs = procedure.parameters.iter().enumerate().filter(|(_, parameter)| parameter.mode.is_output());
    let target = |(place, parameter): (usize, &quorate_catalog::Parameter)| {
        let named = || call.argument_names.iter().position(|name| Some(name) == parameter.name.as_ref());
        let written = if place < positional { Some(place) } else { named().map(|named| positional + named) };
        let names = match written.map(|written| &call.arguments[written].kind) {
            Some(ExprKind::Column(names)) => names.clone(),
            Some(ExprKind::Parameter(number)) => vec![format!("${number}")],
            _ => Vec::new(),
        };
        let Some((_, reference)) = query.names.iter().find(|(known, _)| *known == names) else {
            let name = parameter.name.as_ref().map_or((place + 1).to_string(), |name| format!("\"{name}\""));
            bail!(
                SYNTAX_ERROR,
                "procedure parameter {name} is an output parameter but corresponding argument is not writable"
            );
        };
        let query::Reference { variable, field } = &query.references[*reference];
        f.program.variables[*variable].require_assignable()?;
        Ok(Target { variable: *variable, path: field.iter().cloned().map(Step::Field).collect() })
    };
    outputs.map(target).collect()
}
