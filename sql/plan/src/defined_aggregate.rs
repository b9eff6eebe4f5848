//! Calls of the aggregates that users have created. They run only at the gateway, one row after another.

use std::sync::{Arc, LazyLock};

use quorate_catalog::AggregateSteps;
use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::Expr;
use quorate_context::functions::registry;
use quorate_values::registry::Aggregate;
use quorate_values::{Accumulator, Body, Call, Error, Function, Oid, Result, Type, Value};

use super::{Builtin, Planner, SetCallee};

pub struct DefinedAggregate {
    pub name: String,
    pub state: Type,
    /// The first state as text, which is read in the run since its meaning may depend on the session.
    pub initial: Option<String>,
    pub transition: SetCallee,
    /// The final function, and how many arguments it takes. All but the state are null.
    pub finish: Option<(SetCallee, usize)>,
}

/// Keeps the last value that it was given. The executor computes each state, since that needs a session.
#[derive(Default)]
struct Holder(Option<Value>);

impl Accumulator for Holder {
    fn add(&mut self, row: &Call) -> Result<()> {
        self.0 = row.args.first().cloned();
        Ok(())
    }

    fn finish(&self, _: &Call) -> Result<Value> {
        Ok(self.0.clone().unwrap_or_default())
    }

    fn held(&self) -> Option<&Value> {
        self.0.as_ref()
    }
}

/// The aggregate that holds the state. It cannot be combined, which keeps it from lock sites and parallel scans.
static HOLDER: LazyLock<Function> = LazyLock::new(|| Function {
    name: "state".into(),
    signature: "state(any)".into(),
    strict: false,
    body: Body::Aggregate(Aggregate {
        start: || Box::<Holder>::default(),
        combinable: false,
        direct_arguments: None,
    }),
    ..registry().get("count(any)").expect("count is built in").clone()
});

/// Resolves a call into the aggregate that holds its state, and the steps that compute it.
pub(super) fn resolve(
    planner: &mut Planner,
    id: Oid,
    arguments: &[Expr],
    result: Type,
    collation: Option<CollationId>,
) -> Result<(Builtin, Option<Arc<DefinedAggregate>>)> {
    let (catalog, types) =
        (planner.catalog, arguments.iter().map(|argument| argument.ty).collect::<Vec<_>>());
    let found = catalog.function(id).zip(AggregateSteps::new(catalog, id, &types, result));
    let (function, steps) = found.ok_or_else(|| Error::internal(format!("aggregate {id} does not exist")))?;
    let finish = steps.finish.map(|step| {
        let count = step.types.len();
        planner.invocation(step, collation).map(|callee| (callee, count))
    });
    let defined = DefinedAggregate {
        name: function.name.clone(),
        state: steps.state,
        initial: steps.initial.map(str::to_owned),
        finish: finish.transpose()?,
        transition: planner.invocation(steps.transition, collation)?,
    };
    Ok((Builtin { function: &HOLDER, types, result, arithmetic: None }, Some(Arc::new(defined))))
}
