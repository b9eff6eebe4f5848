//! `pg_aggregate`. A built-in aggregate has no separate functions to show.

use quorate_catalog::{AggregateDefinition, AggregateMode, Oid, StateEffect};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::{Body, Type};

use super::callee_id;
use super::routines::builtins;
use crate::defined_functions;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_aggregate = 2600 for Row { id, direct, defined, plain, moving } in aggregates(cx) => {
        aggfnoid: REGPROC = id,
        aggkind: CHAR = if direct.is_some() { 'o' } else { 'n' },
        aggnumdirectargs: INT2 = direct.unwrap_or(0),
        aggtransfn: REGPROC = callee_id(plain.map(|mode| &mode.transition)),
        aggfinalfn: REGPROC = callee_id(plain.and_then(|mode| mode.finish.as_ref())),
        aggcombinefn: REGPROC = callee_id(defined.and_then(|it| it.combine.as_ref())),
        aggserialfn: REGPROC = 0,
        aggdeserialfn: REGPROC = 0,
        aggmtransfn: REGPROC = callee_id(moving.map(|mode| &mode.transition)),
        aggminvtransfn: REGPROC = callee_id(defined.and_then(|it| it.inverse.as_ref())),
        aggmfinalfn: REGPROC = callee_id(moving.and_then(|mode| mode.finish.as_ref())),
        aggfinalextra: BOOL = plain.is_some_and(|mode| mode.finish_extra),
        aggmfinalextra: BOOL = moving.is_some_and(|mode| mode.finish_extra),
        aggfinalmodify: CHAR = effect_letter(plain),
        aggmfinalmodify: CHAR = effect_letter(moving),
        aggsortop: OID = defined.and_then(|it| it.sort_operator).unwrap_or(0),
        aggtranstype: OID = plain.map_or(Type::INTERNAL, |mode| mode.state).oid,
        aggtransspace: INT4 = plain.map_or(0, |mode| mode.state_bytes),
        aggmtranstype: OID = moving.map_or(0, |mode| mode.state.oid),
        aggmtransspace: INT4 = moving.map_or(0, |mode| mode.state_bytes),
        agginitval: TEXT = plain.and_then(|mode| mode.initial.as_ref()),
        aggminitval: TEXT = moving.and_then(|mode| mode.initial.as_ref()),
    }
};

#[derive(Default)]
struct Row<'a> {
    id: Oid,
    /// How many direct arguments an ordered-set aggregate has.
    direct: Option<usize>,
    defined: Option<&'a AggregateDefinition>,
    plain: Option<&'a AggregateMode>,
    moving: Option<&'a AggregateMode>,
}

fn aggregates(cx: &Context) -> impl Iterator<Item = Row<'_>> {
    let builtin = builtins(cx).filter_map(|(id, function, _)| match function.body {
        Body::Aggregate(aggregate) => Some(Row { id, direct: aggregate.direct_arguments, ..Row::default() }),
        _ => None,
    });
    builtin.chain(defined_functions(cx).filter_map(|function| {
        let defined = AggregateDefinition::of(function)?;
        let (plain, moving) = (Some(&defined.plain), defined.moving.as_ref());
        Some(Row { id: function.id, direct: None, defined: Some(defined), plain, moving })
    }))
}

fn effect_letter(mode: Option<&AggregateMode>) -> char {
    match mode.map(|mode| mode.finish_effect) {
        None | Some(StateEffect::ReadOnly) => 'r',
        Some(StateEffect::Shareable) => 's',
        Some(StateEffect::ReadWrite) => 'w',
    }
}
