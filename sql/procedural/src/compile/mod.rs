//! Text to a [`Program`], in one pass.

mod cursors;
mod declarations;
mod loops;
mod messages;
mod scopes;
mod sql;
mod statements;
mod surroundings;
mod tokens;

use std::ops::Range;
use std::sync::Arc;

use quorate_bind::Conflict;
use quorate_catalog::{Function, Oid};
use quorate_context::settings::parse_bool;
use quorate_values::{Category, Error, Field, Result, RowType, Type, Volatility, bail, error, sqlstate};

use self::scopes::Scopes;
pub use self::surroundings::NoCatalog;
use self::surroundings::Surroundings;
use self::tokens::Tokens;
use crate::lexer;
use crate::program::{Program, Variable, VariableId};
use crate::query::{EXPRESSION_PREFIX, Query};
use crate::triggers::{EVENT_TRIGGER_VARIABLES, TRIGGER_VARIABLES};

/// How deeply blocks, loops and conditionals may nest.
pub const MAX_NESTING: usize = 1000;

const CONFLICTS: [(&str, Conflict); 3] = [
    ("error", Conflict::Error),
    ("use_variable", Conflict::UseVariable),
    ("use_column", Conflict::UseColumn),
];

/// What is compiled.
pub struct Unit<'a> {
    pub source: &'a str,
    /// `None` for a `DO` block.
    pub function: Option<&'a Function>,
    /// The types of a call's arguments, or `None` if the body is only being checked.
    pub arguments: Option<&'a [Type]>,
    pub transition_tables: Vec<(String, Oid)>,
}

struct Compiler<'a> {
    tokens: Tokens<'a>,
    scopes: Scopes,
    around: &'a dyn Surroundings,
    function: Option<&'a Function>,
    /// Whether to report the syntax errors in the SQL now, and not when it runs.
    checks_syntax: bool,
    /// Whether a function is being created.
    is_validating: bool,
    depth: usize,
    /// How many statements so far may end a transaction.
    transaction_ends: usize,
    rests_on_catalog: bool,
}

pub fn compile(around: &dyn Surroundings, unit: Unit) -> Result<Program> {
    let (source, name) = (unit.source, unit.function.map_or("inline_code_block", |function| &function.name));
    let tokens = Tokens::new(source).map_err(|error| error.within_query(source))?;
    let is_validating = unit.arguments.is_none();
    let mut c = Compiler {
        tokens,
        scopes: Scopes::default(),
        around,
        function: unit.function,
        checks_syntax: is_validating
            || (unit.function.is_none() && around.settings().flag("check_function_bodies")),
        is_validating,
        depth: 0,
        transaction_ends: 0,
        rests_on_catalog: false,
    };
    program(&mut c, unit, name).map_err(|error| match error.position {
        Some(_) => error.within_query(source),
        None => error
            .within(&format!("compilation of PL/pgSQL function \"{name}\" near line {}", c.tokens.line())),
    })
}

fn program(c: &mut Compiler, unit: Unit, name: &str) -> Result<Program> {
    c.scopes.enter(Some(name.to_owned()), false);
    let signature = match unit.function {
        Some(function) => declare_parameters(c, function, unit.arguments)?,
        None => Signature { result: Type::VOID, inputs: Vec::new(), outputs: Vec::new() },
    };
    let Signature { result, inputs, outputs } = signature;
    let specials = c.scopes.variables.len();
    let special_variables: &[_] = match result {
        Type::TRIGGER => &TRIGGER_VARIABLES,
        Type::EVENT_TRIGGER => &EVENT_TRIGGER_VARIABLES,
        _ => &[],
    };
    for (name, ty) in special_variables {
        c.declare(name, *ty);
    }
    let found = c.declare("found", Type::BOOL);
    let (conflict, prints_parameters) = options(c)?;
    let body = statements::outermost_block(c)?;
    let is_row =
        outputs.len() > 1 || (!outputs.is_empty() && unit.function.is_some_and(|it| it.is_procedure));
    let output_shape = unit.function.filter(|_| is_row).map(|function| {
        let fields = function.outputs().zip(&outputs).enumerate().map(|(place, (output, id))| {
            let name = output.name.clone().unwrap_or_else(|| format!("column{}", place + 1));
            Field::new(name, c.scopes.variables[*id].ty)
        });
        Arc::new(RowType { fields: fields.collect() })
    });
    let described = unit
        .function
        .and_then(|function| c.around.environment().object_name(Type::REGPROCEDURE, function.id));
    Ok(Program {
        signature: described.unwrap_or_else(|| name.to_owned()),
        variables: std::mem::take(&mut c.scopes.variables),
        body,
        inputs,
        outputs,
        output_shape,
        found,
        specials,
        result,
        returns_set: unit.function.is_some_and(|function| function.returns_set),
        is_read_only: unit.function.is_some_and(|function| function.volatility != Volatility::Volatile),
        conflict,
        prints_parameters,
        rests_on_catalog: c.rests_on_catalog || !unit.transition_tables.is_empty(),
        transition_tables: unit.transition_tables,
    })
}

struct Signature {
    result: Type,
    inputs: Vec<VariableId>,
    outputs: Vec<VariableId>,
}

fn declare_parameters(
    c: &mut Compiler,
    function: &Function,
    arguments: Option<&[Type]>,
) -> Result<Signature> {
    let around = c.around;
    let concrete = |declared: Type| match arguments {
        _ if !declared.is_polymorphic() => Ok(declared),
        Some(arguments) => around.concrete_type(function, arguments, declared),
        None => Ok(Type::INT4),
    };
    let result = concrete(function.returns)?;
    if matches!(result, Type::TRIGGER | Type::EVENT_TRIGGER) && !function.parameters.is_empty() {
        let kind = if result == Type::TRIGGER { "trigger" } else { "event trigger" };
        return Err(error!(INVALID_FUNCTION_DEFINITION, "{kind} functions cannot have declared arguments")
            .with_hint(
                "The arguments of the trigger can be accessed through TG_NARGS and TG_ARGV instead.",
            ));
    } else if c.is_opaque(result) && !matches!(result, Type::VOID | Type::TRIGGER | Type::EVENT_TRIGGER) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "PL/pgSQL functions cannot return type {}",
            result.name(around.environment())
        );
    }
    let mut signature = Signature { result, inputs: Vec::new(), outputs: Vec::new() };
    for (place, parameter) in function.parameters.iter().enumerate() {
        let (ty, number) = (concrete(parameter.ty)?, format!("${}", place + 1));
        if c.is_opaque(ty) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "PL/pgSQL functions cannot accept type {}",
                ty.name(around.environment())
            );
        }
        let name = parameter.name.as_ref().unwrap_or(&number);
        if c.scopes.is_declared_here(name) {
            bail!(INVALID_FUNCTION_DEFINITION, "parameter name \"{name}\" used more than once");
        }
        let id = c.declare(name, ty);
        c.scopes.alias(number, id);
        signature.inputs.extend(parameter.mode.is_input().then_some(id));
        signature.outputs.extend(parameter.mode.is_output().then_some(id));
    }
    if function.returns.is_polymorphic() && signature.outputs.is_empty() {
        c.declare("$0", result);
    }
    Ok(signature)
}

/// Reads the `#` lines. Returns how names in conflict are settled, and whether `STRICT` shows its parameters.
fn options(c: &mut Compiler) -> Result<(Conflict, bool)> {
    let settings = c.around.settings();
    let chosen = CONFLICTS.iter().find(|(name, _)| settings.get("plpgsql.variable_conflict") == Some(name));
    let mut conflict = chosen.map_or(Conflict::Error, |(_, conflict)| *conflict);
    let mut prints_parameters = settings.flag("plpgsql.print_strict_params");
    while c.tokens.eat("#") {
        if c.tokens.eat("variable_conflict") {
            conflict = c.tokens.eat_one_of(&CONFLICTS).ok_or_else(|| c.tokens.syntax_error())?;
        } else if c.tokens.eat("print_strict_params") {
            let value = c.tokens.identifier()?;
            prints_parameters = parse_bool(&value)
                .ok_or_else(|| Error::internal(format!("unrecognized print_strict_params option {value}")))?;
        } else {
            c.tokens.expect("option dump")?;
        }
    }
    Ok((conflict, prints_parameters))
}

impl Compiler<'_> {
    fn is_opaque(&self, ty: Type) -> bool {
        ty != Type::RECORD
            && matches!(ty.category(self.around.environment()), Category::Pseudo | Category::Unknown)
    }

    /// A plain variable that is not yet declared.
    fn variable(&mut self, name: &str, ty: Type) -> Variable {
        self.rests_on_catalog |= ty.builtin().is_none();
        Variable {
            name: name.to_owned(),
            ty,
            is_composite: ty == Type::RECORD || ty.category(self.around.environment()) == Category::Composite,
            is_constant: false,
            not_null: false,
            collation: self.around.input_collation(),
            default: None,
            cursor: None,
            line: self.tokens.line(),
        }
    }

    fn declare(&mut self, name: &str, ty: Type) -> VariableId {
        let variable = self.variable(name, ty);
        self.scopes.declare(variable)
    }

    /// An expression that reaches as far as one of the `ends`, which is not consumed.
    fn expression(&mut self, ends: &[&str]) -> Result<Query> {
        let bytes = self.tokens.read_until(ends, "expression")?;
        self.expression_at(bytes)
    }

    fn expression_at(&self, bytes: Range<usize>) -> Result<Query> {
        let text = [EXPRESSION_PREFIX, &self.tokens.source[bytes.clone()]].concat();
        self.query(text, true, bytes.start, EXPRESSION_PREFIX.len())
    }

    /// The expression after a keyword, if that is next.
    fn expression_after(&mut self, keyword: &str, ends: &[&str]) -> Result<Option<Query>> {
        if self.tokens.eat(keyword) { self.expression(ends).map(Some) } else { Ok(None) }
    }

    fn statement_at(&self, bytes: Range<usize>) -> Result<Query> {
        self.query(self.tokens.source[bytes.clone()].to_owned(), false, bytes.start, 0)
    }

    /// A query whose text, after a prefix of its own, stands in the body at `start`.
    fn query(&self, text: String, is_expression: bool, start: usize, prefix: usize) -> Result<Query> {
        let (references, names) = self.scopes.references(&lexer::tokenize(&text)?);
        let query = Query::new(text, is_expression, references, names);
        // A feature that Quorate lacks is refused only if the statement is ever reached.
        match self.checks_syntax.then(|| query.statement().err()).flatten() {
            Some(error) if error.code == sqlstate::SYNTAX_ERROR => {
                Err(self.tokens.relocate(error, start, prefix))
            }
            _ => Ok(query),
        }
    }

    /// Every recursive rule passes through here.
    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        quorate_fiber::check_stack()?;
        self.around.environment().check_interrupts()?;
        if self.depth == MAX_NESTING {
            return Err(error!(STATEMENT_TOO_COMPLEX, "stack depth limit exceeded")
                .with_hint(format!("PL/pgSQL statements may be nested at most {MAX_NESTING} levels deep.")));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    /// One or more items separated by commas.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.tokens.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }
}
