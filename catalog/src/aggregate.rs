//! What `CREATE AGGREGATE` records. An aggregate is a [`Function`] with this for its body.

use quorate_values::Type;
use serde::{Deserialize, Serialize};

use crate::tree::{Callee, Invocation};
use crate::{Catalog, Function, FunctionBody, Oid};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AggregateDefinition {
    /// Every call runs in this mode. The other fields allow shortcuts to the same result, and are only recorded.
    pub plain: AggregateMode,
    pub moving: Option<AggregateMode>,
    /// Takes a row out of the state of the moving mode.
    pub inverse: Option<Callee>,
    pub combine: Option<Callee>,
    pub sort_operator: Option<Oid>,
}

/// A state, and the functions that advance it and turn it into a result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AggregateMode {
    pub state: Type,
    /// The declared size of a state, or 0.
    pub state_bytes: i32,
    /// The first state, as text, since its type may be polymorphic.
    pub initial: Option<String>,
    pub transition: Callee,
    pub finish: Option<Callee>,
    /// Whether `finish` also takes a null for each of the aggregate's arguments.
    pub finish_extra: bool,
    pub finish_effect: StateEffect,
}

/// What a final function is declared to do to the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StateEffect {
    ReadOnly,
    Shareable,
    ReadWrite,
}

/// The functions that one call of an aggregate runs, with the types of that call.
pub struct AggregateSteps<'a> {
    pub state: Type,
    pub initial: Option<&'a str>,
    pub transition: Invocation,
    pub finish: Option<Invocation>,
}

impl AggregateDefinition {
    pub fn of(function: &Function) -> Option<&Self> {
        if let FunctionBody::Aggregate(definition) = &function.body { Some(definition) } else { None }
    }

    pub fn modes(&self) -> impl Iterator<Item = &AggregateMode> {
        [&self.plain].into_iter().chain(&self.moving)
    }

    pub(crate) fn functions(&self) -> impl Iterator<Item = &Callee> {
        let of_modes = self.modes().flat_map(|mode| [&mode.transition].into_iter().chain(&mode.finish));
        of_modes.chain(&self.inverse).chain(&self.combine)
    }

    pub(crate) fn ids_mut(&mut self) -> Vec<&mut Oid> {
        let mut ids = Vec::from_iter(&mut self.sort_operator);
        ids.extend(self.inverse.iter_mut().chain(&mut self.combine).filter_map(Callee::user_mut));
        for mode in [&mut self.plain].into_iter().chain(&mut self.moving) {
            ids.push(&mut mode.state.oid);
            ids.extend(
                [&mut mode.transition].into_iter().chain(&mut mode.finish).filter_map(Callee::user_mut),
            );
        }
        ids
    }
}

impl<'a> AggregateSteps<'a> {
    /// Returns `None` unless `id` is an aggregate's.
    pub fn new(catalog: &'a Catalog, id: Oid, arguments: &[Type], result: Type) -> Option<Self> {
        let aggregate = catalog.function(id)?;
        let mode = &AggregateDefinition::of(aggregate)?.plain;
        let state = instance_of(catalog, mode.state, &aggregate.input_types(), arguments);
        let step = |callee: &Callee, extra: &[Type], result| {
            Invocation::new(catalog, callee, [&[state], extra].concat(), result)
        };
        let extra = if mode.finish_extra { arguments } else { &[] };
        Some(Self {
            state,
            initial: mode.initial.as_deref(),
            transition: step(&mode.transition, arguments, state),
            finish: mode.finish.as_ref().map(|finish| step(finish, extra, result)),
        })
    }
}

/// What a type stands for in a call whose `declared` types are given values of the `actual` ones, which agree with
/// one another. A polymorphic type that they do not decide stands for itself.
pub fn instance_of(catalog: &Catalog, ty: Type, declared: &[Type], actual: &[Type]) -> Type {
    if !ty.is_polymorphic() {
        return ty;
    }
    let is_array = |ty| matches!(ty, Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY);
    let family: &[Type] = match ty {
        Type::ANYCOMPATIBLE | Type::ANYCOMPATIBLENONARRAY | Type::ANYCOMPATIBLEARRAY => {
            &[Type::ANYCOMPATIBLE, Type::ANYCOMPATIBLENONARRAY, Type::ANYCOMPATIBLEARRAY]
        }
        _ => &[Type::ANYELEMENT, Type::ANYNONARRAY, Type::ANYENUM, Type::ANYARRAY],
    };
    let found = declared.iter().zip(actual).find_map(|(&declared, &actual)| match is_array(declared) {
        _ if declared == ty => Some(actual),
        _ if !family.contains(&declared) || !family.contains(&ty) || actual.is_polymorphic() => None,
        true => actual.element(catalog),
        false if is_array(ty) => actual.array(catalog),
        false => Some(actual),
    });
    found.unwrap_or(ty).unmodified()
}
