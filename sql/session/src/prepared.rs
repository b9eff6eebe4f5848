//! Parsed statements and their plans.
//!
//! A plan is kept for as long as the catalog, the search path, the user and the settings that shape
//! it stay the same. After any change it is made again from the syntax tree.

use std::sync::Arc;

use quorate_bind::{Binder, Bound, Usage, Variables};
use quorate_catalog::Function;
use quorate_catalog::tree::{self, Action};
use quorate_context::{CatalogView, Context};
use quorate_latch::Mutex;
use quorate_plan::{self as plan, Plan, Routine};
use quorate_syntax::ast::Dml;
use quorate_syntax::session::Command;
use quorate_syntax::{Parsed, Statement};
use quorate_system::monitor::Entry;
use quorate_values::datetime::Timestamp;
use quorate_values::{Field, Oid, Result, RowType, Type, bail};

use super::client::Column;

/// Drivers recognise this error, and prepare the statement again.
pub const RESULT_TYPE_CHANGED: &str = "cached plan must not change result type";

pub type Columns = Arc<[Column]>;

pub(crate) struct Prepared {
    pub text: String,
    /// The statement, or `None` for an empty query.
    pub statement: Option<Statement>,
    /// The parameters' types, or `None` if the statement may not have any.
    parameters: Option<Vec<Type>>,
    /// The function that it belongs to, whose arguments are its parameters.
    pub function: Option<Arc<Function>>,
    /// The variables of the PL/pgSQL function that it belongs to, which are its parameters.
    pub variables: Option<Arc<Variables>>,
    is_for_cursor: bool,
    /// The result that the client was promised, if it was told before the statement runs.
    pub columns: Option<Columns>,
    /// The statement was made by PREPARE rather than by the protocol.
    pub from_sql: bool,
    pub prepared_at: Timestamp,
    /// The statement's row of `pg_stat_statements`, once it has run.
    pub(super) entry: Mutex<Option<Arc<Entry>>>,
    planned: Mutex<Option<(Arc<CatalogView>, Arc<Planned>)>>,
}

/// A query or write, ready to run.
pub(crate) struct Planned {
    pub plan: Arc<Plan>,
    pub columns: Option<Columns>,
    /// The columns with their domains, for PL/pgSQL.
    pub shape: Option<Arc<RowType>>,
    /// The procedure of a `CALL`. The plan computes its inputs, and the columns are its outputs.
    pub routine: Option<Routine>,
    /// The length of the plan's rows, which for a cursor may exceed `columns`.
    pub width: usize,
    /// For a cursor, the tables whose rows it can name, and where in its own rows that is told.
    pub identities: Vec<(Oid, usize)>,
    pub parameters: Vec<Type>,
    /// The words of the command tag.
    pub command: &'static str,
    /// Binding the same text again would give the same tree.
    pub is_repeatable: bool,
    /// What to call the statement when a read-only transaction refuses it.
    write: Option<&'static str>,
    /// Why the user may not run it. As in PostgreSQL, preparing it is allowed all the same.
    denial: Option<quorate_values::Error>,
}

impl Prepared {
    fn new(text: &str, statement: Option<Statement>, parameters: Option<Vec<Type>>) -> Self {
        let (text, prepared_at) = (text.to_owned(), Timestamp::now());
        Self {
            text,
            statement,
            parameters,
            function: None,
            variables: None,
            is_for_cursor: false,
            columns: None,
            from_sql: false,
            prepared_at,
            entry: Mutex::default(),
            planned: Mutex::default(),
        }
    }

    /// One of `count` statements in `text`, to be planned when it runs.
    pub(super) fn once(text: &str, count: usize, parsed: Parsed<'_>) -> Self {
        Self::new(if count == 1 { text } else { parsed.text }, Some(parsed.statement), None)
    }

    /// A statement that has nothing to infer or plan.
    pub(super) fn unplanned(text: &str, statement: Option<Statement>, parameters: Vec<Type>) -> Self {
        Self::new(text, statement, Some(parameters))
    }

    /// Plans `body` now, inferring the parameters that `declared` leaves out or gives as `unknown`.
    pub(super) fn planned(cx: &Context, text: &str, body: Dml, declared: &[Type]) -> Result<Self> {
        let planned = Planned::new(cx, &body, Some(declared))?;
        Ok(Self::with_plan(cx, text, Statement::Dml(body), planned))
    }

    /// Like [`planned`](Self::planned), for a `CALL`.
    pub(super) fn of_call(cx: &Context, text: &str, query: Dml, declared: &[Type]) -> Result<Self> {
        let planned = Planned::of_call(cx, Binder::new(cx).statement(&query, Some(declared))?)?;
        Ok(Self::with_plan(cx, text, Statement::Session(Command::Call(query)), planned))
    }

    fn with_plan(cx: &Context, text: &str, statement: Statement, planned: Planned) -> Self {
        let (columns, parameters) = (planned.columns.clone(), Some(planned.parameters.clone()));
        let planned = Mutex::new(Some((cx.view().clone(), Arc::new(planned))));
        Self { columns, planned, ..Self::new(text, Some(statement), parameters) }
    }

    pub(super) fn for_cursor(self) -> Self {
        Self { is_for_cursor: true, ..self }
    }

    pub(super) fn is_call(&self) -> bool {
        matches!(self.statement, Some(Statement::Session(Command::Call(_))))
    }

    pub(super) fn for_sql(self) -> Self {
        Self { from_sql: true, ..self }
    }

    pub fn parameters(&self) -> &[Type] {
        self.parameters.as_deref().unwrap_or_default()
    }

    pub(super) fn binder<'a>(&'a self, cx: &'a Context) -> Binder<'a> {
        Binder { function: self.function.as_deref(), variables: self.variables.as_deref(), ..Binder::new(cx) }
    }

    pub(super) fn body(&self) -> Option<&Dml> {
        match &self.statement {
            Some(Statement::Dml(body)) => Some(body),
            _ => None,
        }
    }

    /// The kept plan, if it is right for `view`.
    #[inline]
    pub(super) fn plan_for(&self, view: &Arc<CatalogView>) -> Option<Arc<Planned>> {
        let mut kept = self.planned.lock();
        let (made_with, planned) = kept.as_mut()?;
        if !Arc::ptr_eq(made_with, view) {
            if !made_with.plans_like(view) {
                return None;
            }
            *made_with = view.clone();
        }
        Some(planned.clone())
    }

    /// The plan of `body`, which must be this statement's.
    #[inline]
    pub(super) fn plan(&self, cx: &Context, body: &Dml) -> Result<Arc<Planned>> {
        match self.plan_for(cx.view()) {
            Some(planned) if !planned.plan.is_outdated() => Ok(planned),
            _ => self.replan(cx, body),
        }
    }

    fn replan(&self, cx: &Context, body: &Dml) -> Result<Arc<Planned>> {
        let bound = self.binder(cx).statement(body, self.parameters.as_deref())?;
        let row_type = self.variables.as_ref().and(bound.statement.columns()).map(|columns| {
            let field = |(place, column): (usize, &tree::OutputColumn)| Field {
                collation: bound.collations.get(place).copied().flatten().map(|id| id.0),
                ..Field::new(column.name.clone(), column.ty)
            };
            Arc::new(RowType { fields: columns.iter().enumerate().map(field).collect() })
        });
        let planned = Arc::new(match (self.is_call(), self.is_for_cursor) {
            (true, _) => Planned::of_call(cx, bound)?,
            (_, true) => Planned { shape: row_type, ..Planned::of_cursor(cx, bound)? },
            _ => Planned { shape: row_type, ..Planned::of(cx, bound, self.parameters.is_some())? },
        });
        fn shape(columns: &Columns) -> impl Iterator<Item = (&str, Type)> {
            columns.iter().map(|column| (column.name.as_str(), column.ty))
        }
        if let (Some(promised), Some(actual)) = (&self.columns, &planned.columns)
            && !shape(promised).eq(shape(actual))
        {
            bail!(FEATURE_NOT_SUPPORTED, "{RESULT_TYPE_CHANGED}");
        }
        *self.planned.lock() = Some((cx.view().clone(), planned.clone()));
        Ok(planned)
    }

    pub(super) fn forget_plan(&self) {
        self.planned.lock().take();
    }
}

impl Planned {
    pub fn new(cx: &Context, body: &Dml, parameters: Option<&[Type]>) -> Result<Self> {
        Self::of(cx, Binder::new(cx).statement(body, parameters)?, parameters.is_some())
    }

    /// Plans a cursor's query, with the hidden columns that `WHERE CURRENT OF` needs.
    pub(super) fn for_cursor(cx: &Context, body: &Dml, declare: &Prepared) -> Result<Self> {
        Self::of_cursor(cx, declare.binder(cx).statement(body, Some(declare.parameters()))?)
    }

    fn of_call(cx: &Context, mut bound: Bound) -> Result<Self> {
        let denial = quorate_bind::check_privileges(cx, &bound).err();
        let call = quorate_bind::take_procedure(Binder::new(cx), &mut bound)?;
        let column = |field| Column::of_field(field, cx.catalog());
        let columns = call.outputs.as_ref().map(|shape| shape.fields.iter().map(column).collect());
        let (result, function) = (call.procedure.returns, call.procedure);
        let routine =
            Some(Routine { collation: call.collation, ..Routine::new(function, call.types, result) });
        Ok(Self { columns, shape: call.outputs.clone(), routine, denial, ..Self::of(cx, bound, true)? })
    }

    fn of_cursor(cx: &Context, mut bound: Bound) -> Result<Self> {
        let tree::Statement::Query(query) = &mut bound.statement else { return Self::of(cx, bound, false) };
        let (visible, identities) = (query.columns.len(), Binder::new(cx).expose_row_identities(query));
        let planned = Self::of(cx, bound, false)?;
        Ok(Self { columns: planned.columns.map(|columns| columns[..visible].into()), identities, ..planned })
    }

    pub(super) fn of(cx: &Context, bound: Bound, is_prepared: bool) -> Result<Self> {
        let (command, outputs) = match &bound.statement {
            tree::Statement::Query(query) => ("SELECT", Some(&query.columns)),
            tree::Statement::Modify(modify) => {
                let command = match modify.action {
                    Action::Insert(_) => "INSERT 0",
                    Action::Update { .. } => "UPDATE",
                    Action::Delete { .. } => "DELETE",
                    Action::Merge(_) => "MERGE",
                };
                (command, modify.returning.as_ref().map(|returning| &returning.columns))
            }
        };
        Ok(Self {
            columns: outputs
                .map(|outputs| outputs.iter().map(|output| Column::new(output, cx.catalog())).collect()),
            width: outputs.map_or(0, Vec::len),
            identities: Vec::new(),
            shape: None,
            routine: None,
            plan: match is_prepared {
                true => plan::shared_plan(&bound.statement, cx, quorate_execute::evaluate)?,
                false => Arc::new(quorate_execute::plan(&bound.statement, cx)?),
            },
            denial: quorate_bind::check_privileges(cx, &bound).err(),
            write: write_name(cx, &bound, command),
            is_repeatable: bound.repeatable,
            parameters: bound.parameters,
            command,
        })
    }

    /// Checks that the transaction may run the plan, and names its tables.
    #[inline]
    pub(crate) fn declare(&self, cx: &Context) -> Result<()> {
        if let Some(denial) = &self.denial {
            return Err(denial.clone());
        }
        cx.session_catalog().serial_reads.check()?;
        if let Some(name) = self.write {
            cx.require_writable(name)?;
        }
        if cx.past().is_some() && (self.plan.writes() || self.plan.locks_rows()) {
            cx.require_present("a write")?;
        }
        self.plan.declare(cx);
        Ok(())
    }
}

/// What to call the statement when a read-only transaction refuses it, or `None` if it is allowed. Even a read-only
/// transaction may write to temporary tables.
fn write_name(cx: &Context, bound: &Bound, command: &'static str) -> Option<&'static str> {
    let is_temporary = |id| cx.catalog().relation(id).is_some_and(|table| table.is_temporary());
    match bound.relations.iter().filter(|used| !is_temporary(used.relation)).map(|used| used.usage).max()? {
        Usage::Read => None,
        Usage::LockRows if command == "SELECT" => Some("SELECT FOR UPDATE"),
        Usage::LockRows | Usage::Write => Some(command.trim_end_matches(" 0")),
    }
}
