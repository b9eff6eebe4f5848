//! A piece of SQL in a body, and the variables that it may mean.
//!
//! Each name that could be a variable becomes a parameter, and the binder decides which of them are. A record has
//! no fixed fields, so the statement is made anew whenever the types of its parameters have changed.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::{Binder, VariableType, Variables};
use quorate_catalog::NamedType;
use quorate_catalog::collation::CollationId;
use quorate_context::{CatalogView, Context, LocalParts};
use quorate_execute::SimpleExpression;
use quorate_syntax::Statement;
use quorate_syntax::ast::{Body, Dml};
use quorate_txn::TxnId;
use quorate_values::{Error, Result, RowType, Type, Value, bail};

use crate::host::Sql;
use crate::lexer::{Token, tokenize};
use crate::program::{Program, VariableId};
use crate::slot::{Absence, Slot};
use crate::triggers::system_column;

/// What is put before an expression to make it a statement.
pub const EXPRESSION_PREFIX: &str = "SELECT ";

#[derive(PartialEq)]
pub struct Reference {
    pub variable: VariableId,
    pub field: Option<String>,
}

pub struct Query {
    pub text: Rc<str>,
    /// Whether the text starts with an [`EXPRESSION_PREFIX`] that its author did not write.
    pub is_expression: bool,
    /// One for each parameter.
    pub references: Vec<Reference>,
    /// Each spelling of a reference, with its place among them.
    pub names: Vec<(Vec<String>, usize)>,
    /// The transaction in which an evaluation of it has begun and not succeeded.
    pub unfinished_in: Cell<Option<TxnId>>,
    parsed: OnceCell<Result<Rc<Statement>>>,
    instance: RefCell<Option<Rc<Instance>>>,
}

/// The type of a parameter, with its fields if it is a `record`, and its collation if it is a field of one.
type Typing = Result<(Type, Option<Arc<RowType>>, Option<CollationId>), Absence>;

/// A query whose parameters have types.
pub struct Instance {
    pub sql: Sql,
    /// Whether it has a `FROM` or a subquery.
    pub is_query: bool,
    typings: Vec<Typing>,
    simple: RefCell<Option<Shortcut>>,
}

/// A view of the catalog, and the expression that skips the executor in that view, if there is one.
type Shortcut = (Arc<CatalogView>, Option<Rc<SimpleExpression>>);

impl Query {
    pub fn new(
        text: String,
        is_expression: bool,
        references: Vec<Reference>,
        names: Vec<(Vec<String>, usize)>,
    ) -> Self {
        let (unfinished_in, parsed, instance) = Default::default();
        Self { text: text.into(), is_expression, references, names, unfinished_in, parsed, instance }
    }

    pub fn statement(&self) -> Result<&Rc<Statement>> {
        let parse = || match <[_; 1]>::try_from(quorate_syntax::parse(&self.text)?) {
            Ok([only]) if !self.is_expression || matches!(only.statement, Statement::Dml(_)) => {
                Ok(Rc::new(only.statement))
            }
            Ok(_) => bail!(SYNTAX_ERROR, "syntax error at or near \"into\""),
            Err(_) => bail!(SYNTAX_ERROR, "syntax error at or near \";\""),
        };
        self.parsed.get_or_init(parse).as_ref().map_err(Error::clone)
    }

    /// Appends the values of the parameters, and returns the statement that takes them.
    #[inline]
    pub fn instantiate(
        &self,
        program: &Program,
        slots: &[Slot],
        cx: &Context,
        values: &mut Vec<Value>,
    ) -> Result<Rc<Instance>> {
        let mut known = self.instance.borrow().clone();
        for (place, reference) in self.references.iter().enumerate() {
            let (value, typing) = read(program, reference, slots, cx);
            known.take_if(|instance| instance.typings[place] != typing);
            values.push(value);
        }
        known.map_or_else(|| self.make_instance(program, slots, cx), Ok)
    }

    #[cold]
    fn make_instance(&self, program: &Program, slots: &[Slot], cx: &Context) -> Result<Rc<Instance>> {
        let typings: Vec<_> =
            self.references.iter().map(|reference| read(program, reference, slots, cx).1).collect();
        let describe = |(reference, typing): (&Reference, &Typing)| {
            let variable = &program.variables[reference.variable];
            let declared = variable.collation.filter(|_| reference.field.is_none());
            let field = reference.field.as_deref().unwrap_or_default();
            let inherited = match cx.catalog().named_type(slots[reference.variable].ty.base(cx.catalog()).oid)
            {
                Some(NamedType::Row(table)) => table.column_named(field).and_then(|column| column.collation),
                _ => None,
            };
            (typing.clone())
                .map(|(ty, shape, own)| VariableType { ty, shape, collation: declared.or(inherited).or(own) })
                .map_err(|absence| absence.error(&variable.name, field))
        };
        let types = self.references.iter().zip(&typings).map(describe).collect();
        let sql = sql(program, self.statement()?.clone(), self.text.clone(), self.names.clone(), types);
        let is_query = has_from(&sql.statement) || has_subquery(&self.text)?;
        let instance = Rc::new(Instance { sql, is_query, typings, simple: RefCell::default() });
        self.instance.replace(Some(instance.clone()));
        Ok(instance)
    }

    /// The text as its author wrote it.
    pub fn written(&self) -> &str {
        &self.text[if self.is_expression { EXPRESSION_PREFIX.len() } else { 0 }..]
    }
}

pub fn sql(
    program: &Program,
    statement: Rc<Statement>,
    text: Rc<str>,
    names: Vec<(Vec<String>, usize)>,
    types: Vec<Result<VariableType>>,
) -> Sql {
    let transition_tables = program.transition_tables.clone();
    let variables = Arc::new(Variables { names, types, conflict: program.conflict, transition_tables });
    Sql { statement, text, variables, parts: LocalParts::default() }
}

#[inline]
fn read(program: &Program, reference: &Reference, slots: &[Slot], cx: &Context) -> (Value, Typing) {
    let slot = &slots[reference.variable];
    let found = match &reference.field {
        None => Ok((slot.value.clone(), slot.ty, None)),
        Some(name) => slot.field(name, cx).or_else(|absence| {
            let column = &slots[system_column(program, reference.variable, name).ok_or(absence)?];
            Ok((column.value.clone(), column.ty, None))
        }),
    };
    match found {
        Ok((value, ty, collation)) => {
            let shape = value.as_record().filter(|_| ty == Type::RECORD).map(|record| record.shape.clone());
            (value, Ok((ty, shape, collation)))
        }
        Err(absence) => (Value::Null, Err(absence)),
    }
}

impl Instance {
    /// The expression, if it can be computed without a statement.
    #[inline]
    pub fn simple(&self, cx: &Context) -> Result<Option<Rc<SimpleExpression>>> {
        if let Some((view, simple)) = &mut *self.simple.borrow_mut() {
            if Arc::ptr_eq(view, cx.view()) {
                return Ok(simple.clone());
            } else if view.plans_like(cx.view()) {
                *view = cx.view().clone();
                return Ok(simple.clone());
            }
        }
        let simple = self.simplify(cx)?.map(Rc::new);
        self.simple.replace(Some((cx.view().clone(), simple.clone())));
        Ok(simple)
    }

    #[cold]
    fn simplify(&self, cx: &Context) -> Result<Option<SimpleExpression>> {
        let Statement::Dml(body) = &*self.sql.statement else { return Ok(None) };
        if self.is_query {
            return Ok(None);
        }
        let binder = Binder { variables: Some(&self.sql.variables), ..Binder::new(cx) };
        SimpleExpression::of(&binder.statement(body, None)?.statement, cx)
    }
}

fn has_from(statement: &Statement) -> bool {
    !matches!(statement, Statement::Dml(Dml::Query(query))
        if matches!(query.bare_body(), Some(Body::Select(select)) if select.from.is_empty()))
}

fn has_subquery(text: &str) -> Result<bool> {
    let starts_query =
        |token: &Token| ["select", "with", "values", "table"].iter().any(|word| token.is(word));
    Ok(tokenize(text)?.windows(2).any(|pair| pair[0].is("(") && starts_query(&pair[1])))
}
