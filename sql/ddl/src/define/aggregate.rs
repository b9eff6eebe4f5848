//! CREATE AGGREGATE.

use quorate_bind::support::{SupportFunction, needs_no_conversion, step_function};
use quorate_catalog::tree::Callee;
use quorate_catalog::{
    AggregateDefinition, AggregateMode, Catalog, Function, FunctionBody, Oid, ParallelSafety, Parameter,
    ParameterMode, StateEffect,
};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{CreateAggregate, ObjectName};
use quorate_values::encoding::text;
use quorate_values::{Category, Error, Result, Type, Volatility, bail, error};

use super::attributes::Attributes;
use crate::{Draft, describe, function, lookup};

const KNOWN: &str = "basetype sfunc sfunc1 stype stype1 sspace initcond initcond1 finalfunc finalfunc_extra \
    finalfunc_modify combinefunc serialfunc deserialfunc msfunc minvfunc mstype msspace minitcond mfinalfunc \
    mfinalfunc_extra mfinalfunc_modify sortop parallel hypothetical";

/// A transition function takes the state as well.
const MAX_ARGUMENTS: usize = 99;

pub(super) fn create(draft: &mut Draft, statement: &CreateAggregate) -> Result<()> {
    let schema = lookup::creation_schema(draft, &statement.name)?;
    let attributes = Attributes::read(draft, "aggregate", &statement.attributes, KNOWN);
    check_presence(attributes)?;
    let parameters = parameters(draft, statement, attributes)?;
    let inputs: Vec<_> = parameters.iter().map(|parameter| parameter.ty).collect();
    let safeties = [
        ("unsafe", ParallelSafety::Unsafe),
        ("restricted", ParallelSafety::Restricted),
        ("safe", ParallelSafety::Safe),
    ];
    let parallel = attributes.choice("parallel", safeties)?;
    let (definition, returns) = Steps { draft, attributes, inputs: &inputs }.definition()?;
    let mut aggregate = Function {
        id: 0,
        schema,
        name: statement.name.name.clone(),
        owner: draft.cx().user(),
        acl: None,
        parameters,
        returns,
        returns_set: false,
        body: FunctionBody::Aggregate(Box::new(definition)),
        volatility: Volatility::Immutable,
        strict: false,
        security_definer: false,
        settings: Vec::new(),
        leakproof: false,
        parallel,
        cost: Some(1.0),
        rows: None,
        comment: None,
        is_procedure: false,
    };
    let schemas = [schema];
    let old =
        draft.catalog().find_functions(&schemas, &statement.name.name).find(|it| it.input_types() == inputs);
    match old.filter(|_| statement.or_replace) {
        Some(old) => {
            lookup::require_owner(draft, old.id)?;
            function::check_replacement(old, &aggregate)?;
            (aggregate.id, aggregate.owner) = (old.id, old.owner);
            (aggregate.acl, aggregate.comment) = (old.acl.clone(), old.comment.clone());
        }
        None => aggregate.id = draft.new_oid()?,
    }
    let id = aggregate.id;
    draft.put(aggregate)?;
    function::check_overload_is_unique(draft.catalog(), id)
}

/// Checks that the attributes which go together are all there.
fn check_presence(attributes: Attributes) -> Result<()> {
    let is_moving = attributes.has("mstype");
    let lacking = ["msfunc", "minvfunc"].into_iter().find(|name| is_moving && !attributes.has(name));
    let stray = attributes.find("msfunc minvfunc mfinalfunc msspace minitcond").filter(|_| !is_moving);
    let objection = if attributes.flag("hypothetical")? {
        "only ordered-set aggregates can be hypothetical".to_owned()
    } else if !attributes.has("stype stype1") {
        "aggregate stype must be specified".to_owned()
    } else if !attributes.has("sfunc sfunc1") {
        "aggregate sfunc must be specified".to_owned()
    } else if let Some(name) = lacking {
        format!("aggregate {name} must be specified when mstype is specified")
    } else if let Some(attribute) = stray {
        format!("aggregate {} must not be specified without mstype", attribute.name)
    } else if attributes.has("serialfunc") != attributes.has("deserialfunc") {
        "must specify both or neither of serialization and deserialization functions".to_owned()
    } else {
        return Ok(());
    };
    bail!(INVALID_FUNCTION_DEFINITION, "{objection}")
}

fn parameters(draft: &Draft, statement: &CreateAggregate, attributes: Attributes) -> Result<Vec<Parameter>> {
    let written = match (&statement.parameters, attributes.text("basetype")?) {
        (Some(written), None) => written,
        (Some(_), Some(_)) => {
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "basetype is redundant with aggregate input type specification"
            )
        }
        (None, None) => bail!(INVALID_FUNCTION_DEFINITION, "aggregate input type must be specified"),
        (None, Some(name)) if name.eq_ignore_ascii_case("any") => return Ok(Vec::new()),
        (None, Some(_)) => {
            let only = |ty| Parameter { name: None, ty, mode: ParameterMode::In, default: None };
            return Ok(Vec::from_iter(attributes.ty(draft, "basetype")?.map(only)));
        }
    };
    if written.len() > MAX_ARGUMENTS {
        bail!(TOO_MANY_ARGUMENTS, "aggregates cannot have more than {MAX_ARGUMENTS} arguments");
    }
    let parameters = written.iter().map(|each| {
        let ty = lookup::signature_type(draft, &each.ty)?;
        let repeats = matches!(ty, Type::ANY | Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY);
        if each.mode == ParameterMode::Variadic && !repeats && ty.element(draft.catalog()).is_none() {
            bail!(INVALID_FUNCTION_DEFINITION, "VARIADIC parameter must be an array");
        }
        Ok(Parameter { name: each.name.clone(), ty, mode: each.mode, default: None })
    });
    let parameters = parameters.collect::<Result<Vec<_>>>()?;
    function::check_parameters(&parameters, false).map(|()| parameters)
}

/// Finds and checks the functions of an aggregate over `inputs`.
struct Steps<'a> {
    draft: &'a Draft<'a>,
    attributes: Attributes<'a>,
    inputs: &'a [Type],
}

impl Steps<'_> {
    /// Returns the definition, and the type of its result.
    fn definition(&self) -> Result<(AggregateDefinition, Type)> {
        let (plain, result, _) = self.mode("")?;
        let mut definition =
            AggregateDefinition { plain, moving: None, inverse: None, combine: None, sort_operator: None };
        if self.attributes.has("serialfunc") {
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "serialization functions may be specified only when the aggregate transition data type is internal"
            );
        }
        if let Some(name) = self.attributes.name("combinefunc")? {
            let state = definition.plain.state;
            definition.combine = Some(self.state_function("combine", &name, state, &[state])?.callee);
        }
        if let Some(name) = self.attributes.name("minvfunc")? {
            let (moving, inverse) = self.moving_mode(&name, result)?;
            (definition.moving, definition.inverse) = (Some(moving), Some(inverse));
        }
        if let Some(name) = self.attributes.name("sortop")? {
            let &[input] = self.inputs else {
                bail!(
                    INVALID_FUNCTION_DEFINITION,
                    "sort operator can only be specified for single-argument aggregates"
                )
            };
            definition.sort_operator = Some(super::operator::find(self.draft, &name, &[input; 2])?.id());
        }
        Ok((definition, result))
    }

    fn moving_mode(&self, inverse: &Name, result: Type) -> Result<(AggregateMode, Callee)> {
        let (moving, own_result, is_strict) = self.mode("m")?;
        let inverse = self.state_function("inverse transition", inverse, moving.state, self.inputs)?;
        if inverse.strict != is_strict {
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "strictness of aggregate's forward and inverse transition functions must match"
            );
        } else if own_result != result {
            let [moving, plain] = [own_result, result].map(|ty| ty.name(self.draft.catalog()));
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "moving-aggregate implementation returns type {moving}, but plain implementation returns type {plain}"
            );
        }
        Ok((moving, inverse.callee))
    }

    /// Reads the attributes whose names have the prefix. Returns the mode, the type of its result, and whether its
    /// transition function is strict.
    fn mode(&self, prefix: &str) -> Result<(AggregateMode, Type, bool)> {
        let (attributes, catalog) = (self.attributes, self.draft.catalog());
        let own = |name: &str| format!("{prefix}{name}");
        let or_old = |name: &str| format!("{prefix}{name} {prefix}{name}1");
        let state = attributes.ty(self.draft, &or_old("stype"))?.unwrap_or(Type::UNKNOWN);
        let initial = attributes.text(&or_old("initcond"))?;
        self.check_state(state, initial.as_deref())?;
        let name = attributes.name(&or_old("sfunc"))?.unwrap_or_default();
        let transition = self.state_function("transition", &name, state, self.inputs)?;
        let can_start = self.inputs.first().is_some_and(|&first| needs_no_conversion(catalog, first, state));
        if transition.strict && initial.is_none() && !can_start {
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "must not omit initial value when transition function is strict and transition type is not \
                 compatible with input type"
            );
        }
        let finish_extra = attributes.flag(&own("finalfunc_extra"))?;
        let extra = if finish_extra { self.inputs } else { &[] };
        let finish = attributes.name(&own("finalfunc"))?.map(|name| self.function(&name, state, extra));
        let finish = finish.transpose()?;
        if finish_extra && finish.as_ref().is_some_and(|finish| finish.strict) {
            bail!(
                INVALID_FUNCTION_DEFINITION,
                "final function with extra arguments must not be declared STRICT"
            );
        }
        let result = finish.as_ref().map_or(state, |finish| finish.result);
        if !is_decided(result, self.inputs) {
            bail!(DATATYPE_MISMATCH, "cannot determine result data type");
        }
        let effects = [
            ("read_only", StateEffect::ReadOnly),
            ("shareable", StateEffect::Shareable),
            ("read_write", StateEffect::ReadWrite),
        ];
        let mode = AggregateMode {
            state,
            state_bytes: attributes.integer(&own("sspace"))?.unwrap_or(0),
            initial,
            transition: transition.callee,
            finish: finish.map(|finish| finish.callee),
            finish_extra,
            finish_effect: attributes.choice(&own("finalfunc_modify"), effects)?,
        };
        Ok((mode, result, transition.strict))
    }

    fn check_state(&self, state: Type, initial: Option<&str>) -> Result<()> {
        let catalog = self.draft.catalog();
        match initial {
            _ if state == Type::INTERNAL => {
                Err(Error::unsupported("an aggregate whose state is of type internal"))
            }
            _ if !is_decided(state, self.inputs) => {
                bail!(INVALID_FUNCTION_DEFINITION, "cannot determine transition data type")
            }
            _ if state.is_polymorphic() => Ok(()),
            _ if state.category(catalog) == Category::Pseudo => {
                let name = state.name(catalog);
                bail!(INVALID_FUNCTION_DEFINITION, "aggregate transition data type cannot be {name}")
            }
            Some(initial) => text::parse(initial, state, self.draft.binder().environment).map(drop),
            None => Ok(()),
        }
    }

    fn function(&self, name: &Name, state: Type, others: &[Type]) -> Result<SupportFunction> {
        let function = step_function(self.draft.binder(), name, &[&[state], others].concat())?;
        super::require_execute(self.draft, &function).map(|()| function)
    }

    /// A function that returns a new state.
    fn state_function(
        &self,
        role: &str,
        name: &Name,
        state: Type,
        others: &[Type],
    ) -> Result<SupportFunction> {
        let function = self.function(name, state, others)?;
        if function.result != state {
            let state = state.name(self.draft.catalog());
            bail!(DATATYPE_MISMATCH, "return type of {role} function {name} is not {state}");
        }
        Ok(function)
    }
}

/// Whether the types of a call's arguments tell what `ty` stands for.
fn is_decided(ty: Type, inputs: &[Type]) -> bool {
    let is_compatible = |ty: Type| ty.builtin().is_some_and(|info| info.name.starts_with("anycompatible"));
    let decides = |input: &Type| input.is_polymorphic() && is_compatible(*input) == is_compatible(ty);
    !ty.is_polymorphic() || inputs.iter().any(decides)
}

pub(crate) fn resolve(draft: &Draft, object: &ObjectName) -> Result<Oid> {
    let (name, types) = (&object.name, super::argument_types(draft, object)?);
    let list = if types.is_empty() { "*".to_owned() } else { describe::type_list(draft.catalog(), &types) };
    let schemas = draft.binder().function_schemas(name)?;
    let mut namesakes = draft.catalog().find_functions(&schemas, &name.name);
    match namesakes.find(|function| function.input_types() == types) {
        Some(function) if function.is_aggregate() => Ok(function.id),
        Some(_) => bail!(WRONG_OBJECT_TYPE, "function {name}({list}) is not an aggregate"),
        None => bail!(UNDEFINED_FUNCTION, "aggregate {name}({list}) does not exist"),
    }
}

/// Fails if a statement that is only for plain functions names an aggregate.
pub(crate) fn refuse(catalog: &Catalog, id: Oid) -> Result<()> {
    match catalog.function(id).filter(|function| function.is_aggregate()) {
        Some(function) => Err(error!(WRONG_OBJECT_TYPE, "\"{}\" is an aggregate function", function.name)),
        None => Ok(()),
    }
}
