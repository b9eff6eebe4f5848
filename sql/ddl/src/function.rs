//! Functions and procedures.

use quorate_bind::{Binder, Place};
use quorate_catalog::{Catalog, Function, FunctionBody, Oid, ParallelSafety, Parameter, ParameterMode};
use quorate_replication::ClusterVersion;
use quorate_syntax::Statement;
use quorate_syntax::ddl::{CreateFunction, FunctionAttribute, ObjectName, ParameterDefinition, StandardBody};
use quorate_values::encoding::text::split_identifiers;
use quorate_values::{Category, Error, Result, Type, Volatility, bail, error, sqlstate};

use super::draft::{Draft, vanished};
use super::{column, database, lookup};

const MAX_PARAMETERS: usize = 100;

pub(super) fn create_function(draft: &mut Draft, statement: &CreateFunction) -> Result<()> {
    let schema = lookup::creation_schema(draft, &statement.name)?;
    let body = quoted_body(statement)?;
    if draft.cx().cluster().version() < ClusterVersion::V2 {
        let missing = match &body {
            _ if statement.is_procedure => Some("procedures cannot be created"),
            FunctionBody::Source(source) => {
                has_utility_statement(source).then_some("a SQL function can run only queries and writes")
            }
            _ => Some("PL/pgSQL functions cannot be created"),
        };
        if let Some(missing) = missing {
            bail!(FEATURE_NOT_SUPPORTED, "{missing} until every node has been upgraded");
        }
    }
    if let FunctionBody::Procedural(_) = body {
        quorate_context::access::require_plpgsql(draft.cx())?;
    }
    let parameters = statement
        .parameters
        .iter()
        .map(|parameter| bind_parameter(draft, parameter))
        .collect::<Result<Vec<_>>>()?;
    check_parameters(&parameters, statement.is_procedure)?;
    let mut function = Function {
        id: 0,
        schema,
        name: statement.name.name.clone(),
        owner: draft.cx().user(),
        acl: None,
        returns: result_type(draft, statement, &parameters)?,
        parameters,
        returns_set: statement.returns_set,
        body,
        volatility: Volatility::Volatile,
        strict: false,
        security_definer: false,
        settings: Vec::new(),
        leakproof: false,
        parallel: ParallelSafety::Unsafe,
        cost: None,
        rows: None,
        comment: None,
        is_procedure: statement.is_procedure,
    };
    check_signature(draft.catalog(), &function)?;
    apply_attributes(draft, &mut function, &statement.attributes)?;
    match overload_like(draft.catalog(), &function).filter(|_| statement.or_replace) {
        Some(old) => {
            lookup::require_owner(draft, old.id)?;
            check_replacement(old, &function)?;
            (function.id, function.owner, function.acl, function.comment) =
                (old.id, old.owner, old.acl.clone(), old.comment.clone());
        }
        None => function.id = draft.new_oid()?,
    }
    if let Some(body) = &statement.body {
        function.body = standard_body(draft, &function, body)?;
    }
    draft.put(function.clone())?;
    check_overload_is_unique(draft.catalog(), function.id)?;
    // It is in the catalog by now, because its body may call it.
    if statement.body.is_none()
        && (function.is_procedural() || !is_polymorphic(&function))
        && draft.cx().settings().flag("check_function_bodies")
    {
        check_source(draft, &function)?;
    }
    Ok(())
}

/// Binds a body that is kept as text, under the search path of the function's `SET` clause if it has one.
fn check_source(draft: &Draft, function: &Function) -> Result<()> {
    let setting = function.settings.iter().find(|(name, _)| name == "search_path");
    let own_path = setting.and_then(|(_, list)| split_identifiers(list, ',')).map(|names| {
        let user = draft.catalog().role(draft.cx().user()).map_or("", |role| &role.name);
        let names = names.iter().map(String::as_str);
        draft.catalog().search_path(draft.cx().database(), user, draft.search_path().temporary, names)
    });
    let binder = Binder { search_path: own_path.as_ref().unwrap_or(draft.search_path()), ..draft.binder() };
    if function.is_procedural() {
        return quorate_execute::language::language(draft.cx())?.check(binder, function);
    }
    binder.function_body(function, &function.input_types(), function.returns).map(drop)
}

fn bind_parameter(draft: &Draft, definition: &ParameterDefinition) -> Result<Parameter> {
    let ty = lookup::signature_type(draft, &definition.ty)?;
    if definition.mode == ParameterMode::Variadic
        && ty.element(draft.catalog()).is_none()
        && !ty.is_polymorphic()
    {
        bail!(INVALID_FUNCTION_DEFINITION, "VARIADIC parameter must be an array");
    }
    let default = match &definition.default {
        None => None,
        Some(_) if !definition.mode.is_input() => {
            bail!(INVALID_FUNCTION_DEFINITION, "only input parameters can have default values")
        }
        Some(value) if ty.is_polymorphic() => Some(draft.binder().expression(value, Place::Default)?),
        Some(value) => {
            let value = draft.binder().expression(value, Place::Default)?;
            Some(column::assign_default(draft, definition.name.as_deref().unwrap_or_default(), ty, value)?)
        }
    };
    Ok(Parameter { name: definition.name.clone(), ty, mode: definition.mode, default })
}

fn result_type(draft: &Draft, statement: &CreateFunction, parameters: &[Parameter]) -> Result<Type> {
    let declared = statement.returns.as_ref().map(|ty| lookup::signature_type(draft, ty)).transpose()?;
    let outputs: Vec<_> = parameters.iter().filter(|parameter| parameter.mode.is_output()).collect();
    let implied = match outputs[..] {
        [] if statement.is_procedure => Type::VOID,
        _ if statement.is_procedure => Type::RECORD,
        [] => {
            return declared.ok_or_else(|| {
                error!(INVALID_FUNCTION_DEFINITION, "function result type must be specified")
            });
        }
        [only] => only.ty,
        _ => Type::RECORD,
    };
    if declared.is_some_and(|declared| declared != implied) {
        bail!(
            INVALID_FUNCTION_DEFINITION,
            "function result type must be {} because of OUT parameters",
            implied.name(draft.catalog())
        );
    }
    Ok(implied)
}

fn check_signature(catalog: &Catalog, function: &Function) -> Result<()> {
    let is_opaque = |ty: Type| ty.category(catalog) == Category::Pseudo && !ty.is_polymorphic();
    let (code, language, verb) = match function.is_procedural() {
        true => (sqlstate::FEATURE_NOT_SUPPORTED, "PL/pgSQL", "accept"),
        false => (sqlstate::INVALID_FUNCTION_DEFINITION, "SQL", "have arguments of"),
    };
    let refusal = |verb, ty: Type| {
        Err(Error::new(code, format!("{language} functions cannot {verb} type {}", ty.name(catalog))))
    };
    let takes = |ty: Type| !is_opaque(ty) || (function.is_procedural() && ty == Type::RECORD);
    if let Some(input) = function.inputs().find(|input| !takes(input.ty)) {
        return refusal(verb, input.ty);
    }
    if is_opaque(function.returns)
        && !matches!(function.returns, Type::VOID | Type::RECORD)
        && !(function.is_procedural() && function.is_trigger())
    {
        return refusal("return", function.returns);
    }
    let mut results = function.outputs().map(|output| output.ty).chain([function.returns]);
    if results.clone().any(Type::is_any_range) && !function.inputs().any(|input| input.ty.is_any_range()) {
        return Err(error!(INVALID_FUNCTION_DEFINITION, "cannot determine result data type").with_detail(
            "A polymorphic range or multirange result requires at least one input of such a type.",
        ));
    }
    if !is_polymorphic(function) && results.any(Type::is_polymorphic) {
        return Err(error!(INVALID_FUNCTION_DEFINITION, "cannot determine result data type")
            .with_detail("A polymorphic result requires at least one polymorphic input."));
    }
    Ok(())
}

fn standard_body(draft: &Draft, function: &Function, body: &StandardBody) -> Result<FunctionBody> {
    if is_polymorphic(function) {
        bail!(
            INVALID_FUNCTION_DEFINITION,
            "SQL function with unquoted function body cannot have polymorphic arguments"
        );
    }
    match body {
        StandardBody::Return(result) => {
            draft.binder().function_return(function, result).map(FunctionBody::Return)
        }
        StandardBody::Atomic(statements) => {
            let as_dml = |statement: &Statement| match statement {
                Statement::Dml(dml) => Ok(dml.clone()),
                _ => Err(Error::unsupported("a utility statement in an unquoted function body")),
            };
            let statements = statements.iter().map(as_dml).collect::<Result<Vec<_>>>()?;
            draft.binder().function_atomic(function, &statements).map(FunctionBody::Atomic)
        }
    }
}

pub(super) fn alter_function(
    draft: &mut Draft,
    name: &ObjectName,
    attributes: &[FunctionAttribute],
) -> Result<()> {
    let id = lookup::resolve(draft, name)?;
    lookup::require_owner(draft, id)?;
    super::define::aggregate::refuse(draft.catalog(), id)?;
    let mut function = Function::clone(draft.catalog().function(id).ok_or_else(|| vanished(id))?);
    apply_attributes(draft, &mut function, attributes)?;
    draft.put(function)
}

fn apply_attributes(draft: &Draft, function: &mut Function, attributes: &[FunctionAttribute]) -> Result<()> {
    for attribute in attributes {
        match attribute {
            FunctionAttribute::Language(_) | FunctionAttribute::Source(_) => {}
            FunctionAttribute::SecurityDefiner(definer) => function.security_definer = *definer,
            FunctionAttribute::Setting(change) => {
                database::change_settings(draft, &mut function.settings, change)?
            }
            _ if function.is_procedure => {
                bail!(INVALID_FUNCTION_DEFINITION, "invalid attribute in procedure definition")
            }
            FunctionAttribute::Volatility(volatility) => function.volatility = *volatility,
            FunctionAttribute::Strict(strict) => function.strict = *strict,
            FunctionAttribute::Leakproof(true) if !draft.cx().is_superuser() => {
                bail!(INSUFFICIENT_PRIVILEGE, "only superuser can define a leakproof function")
            }
            FunctionAttribute::Leakproof(leakproof) => function.leakproof = *leakproof,
            FunctionAttribute::Parallel(safety) => function.parallel = *safety,
            FunctionAttribute::Cost(cost) if !is_estimate(*cost) => {
                bail!(INVALID_PARAMETER_VALUE, "COST must be positive")
            }
            FunctionAttribute::Rows(rows) if !is_estimate(*rows) => {
                bail!(INVALID_PARAMETER_VALUE, "ROWS must be positive")
            }
            FunctionAttribute::Cost(cost) => function.cost = Some(*cost),
            FunctionAttribute::Rows(_) if !function.returns_set => {
                bail!(INVALID_PARAMETER_VALUE, "ROWS is not applicable when function does not return a set")
            }
            FunctionAttribute::Rows(rows) => function.rows = Some(*rows),
        }
    }
    Ok(())
}

/// Another function of the same schema, name and input types.
fn overload_like<'c>(catalog: &'c Catalog, function: &Function) -> Option<&'c Function> {
    let mut namesakes = catalog.find_functions(std::slice::from_ref(&function.schema), &function.name);
    namesakes
        .find(|other| other.id != function.id && other.input_types() == function.input_types())
        .map(|other| &**other)
}

/// Fails if the object is a function that cannot be told from another.
pub(super) fn check_overload_is_unique(catalog: &Catalog, id: Oid) -> Result<()> {
    match catalog.function(id).and_then(|function| overload_like(catalog, function)) {
        Some(other) => {
            bail!(DUPLICATE_FUNCTION, "function \"{}\" already exists with same argument types", other.name)
        }
        None => catalog
            .function(id)
            .map_or(Ok(()), |function| super::extension::check_not_a_member(catalog, function)),
    }
}

fn is_polymorphic(function: &Function) -> bool {
    function.inputs().any(|input| input.ty.is_polymorphic())
}

fn has_utility_statement(source: &str) -> bool {
    let is_utility = |parsed: &quorate_syntax::Parsed| !matches!(parsed.statement, Statement::Dml(_));
    quorate_syntax::parse(source).is_ok_and(|body| body.iter().any(is_utility))
}

/// Checks the language and that there is one body, and gives the quoted one if that is it.
fn quoted_body(statement: &CreateFunction) -> Result<FunctionBody> {
    let (mut language, mut source) = (statement.body.as_ref().map(|_| "sql"), None);
    for attribute in &statement.attributes {
        match attribute {
            FunctionAttribute::Language(name) => language = Some(name),
            FunctionAttribute::Source(text) => source = Some(text.clone()),
            _ => {}
        }
    }
    let quoted = match language.map(str::to_lowercase).as_deref() {
        Some("sql") => FunctionBody::Source,
        Some("plpgsql") if statement.body.is_some() && source.is_none() => {
            bail!(INVALID_FUNCTION_DEFINITION, "inline SQL function body only valid for language SQL")
        }
        Some("plpgsql") => FunctionBody::Procedural,
        Some(name @ ("c" | "internal")) => {
            bail!(FEATURE_NOT_SUPPORTED, "functions in language \"{name}\" are not supported")
        }
        Some(name) => bail!(UNDEFINED_OBJECT, "language \"{name}\" does not exist"),
        None => bail!(INVALID_FUNCTION_DEFINITION, "no language specified"),
    };
    match (source, &statement.body) {
        (Some(_), Some(_)) => bail!(INVALID_FUNCTION_DEFINITION, "duplicate function body specified"),
        (None, None) => bail!(INVALID_FUNCTION_DEFINITION, "no function body specified"),
        (source, _) => Ok(quoted(source.unwrap_or_default())),
    }
}

pub(super) fn check_parameters(parameters: &[Parameter], is_procedure: bool) -> Result<()> {
    if parameters.len() > MAX_PARAMETERS {
        bail!(TOO_MANY_ARGUMENTS, "functions cannot have more than {MAX_PARAMETERS} arguments");
    }
    for (place, parameter) in parameters.iter().enumerate() {
        let (earlier, mode) = (&parameters[..place], parameter.mode);
        let is_passed = is_procedure || mode.is_input();
        let shares_role = |other: &Parameter| {
            (other.mode.is_input() && mode.is_input()) || (other.mode.is_output() && mode.is_output())
        };
        if let Some(name) = &parameter.name
            && earlier.iter().any(|other| other.name == parameter.name && shares_role(other))
        {
            bail!(INVALID_FUNCTION_DEFINITION, "parameter name \"{name}\" used more than once");
        } else if is_passed && earlier.iter().any(|other| other.mode == ParameterMode::Variadic) {
            bail!(INVALID_FUNCTION_DEFINITION, "VARIADIC parameter must be the last input parameter");
        } else if is_passed
            && parameter.default.is_none()
            && earlier.iter().any(|other| other.default.is_some())
        {
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "input parameters after one with a default value must also have defaults"
            );
        }
    }
    Ok(())
}

/// Fails unless whatever calls the old function can call the new one unchanged.
pub(super) fn check_replacement(old: &Function, new: &Function) -> Result<()> {
    if old.is_aggregate() && !new.is_aggregate() {
        bail!(WRONG_OBJECT_TYPE, "cannot change routine kind");
    } else if (old.is_procedure, old.is_aggregate()) != (new.is_procedure, new.is_aggregate()) {
        return Err(error!(WRONG_OBJECT_TYPE, "cannot change routine kind").with_detail(format!(
            "\"{}\" is a {}.",
            old.name,
            old.noun()
        )));
    }
    let fields = |function: &Function| -> Vec<_> {
        function
            .outputs()
            .filter(|_| function.returns == Type::RECORD)
            .map(|output| (output.name.clone(), output.ty))
            .collect()
    };
    let renamed = old
        .inputs()
        .zip(new.inputs())
        .find_map(|(old, new)| old.name.as_ref().filter(|_| old.name != new.name));
    let defaults = |function: &Function| function.inputs().filter(|input| input.default.is_some()).count();
    let objection =
        if (old.returns, old.returns_set, fields(old)) != (new.returns, new.returns_set, fields(new)) {
            "cannot change return type of existing function".to_owned()
        } else if let Some(name) = renamed {
            format!("cannot change name of input parameter \"{name}\"")
        } else if defaults(new) < defaults(old) {
            "cannot remove parameter defaults from existing function".to_owned()
        } else {
            return Ok(());
        };
    Err(error!(INVALID_FUNCTION_DEFINITION, "{objection}").with_hint("Use DROP FUNCTION first."))
}

fn is_estimate(number: f32) -> bool {
    number > 0.0 && number.is_finite()
}
