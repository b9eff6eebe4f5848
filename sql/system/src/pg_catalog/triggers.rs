//! Triggers and event triggers. Foreign keys are not enforced by triggers here, so none is internal.

use quorate_catalog::tree::Callee;
use quorate_catalog::{Deferral, EventTrigger, Firing, Oid, Operation, Relation, Timing, Trigger};
use quorate_context::Context;
use quorate_context::functions::function_oid;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_values::Value;

use super::vector;
use crate::tree_reference::TreeReference;
use crate::{relations, unless_empty, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_trigger = 2620 for (table, trigger) in with_parts(relations(cx), |table| &table.triggers) => {
        oid: OID = trigger.id,
        tgrelid: OID = table.id,
        tgparentid: OID = trigger.parent.unwrap_or(0),
        tgname: NAME = &trigger.name,
        tgfoid: OID = function_id(&trigger.function),
        tgtype: INT2 = type_bits(trigger),
        tgenabled: CHAR = firing_letter(trigger.firing),
        tgisinternal: BOOL = false,
        tgconstrrelid: OID = trigger.referenced_table.unwrap_or(0),
        tgconstrindid: OID = 0,
        tgconstraint: OID = trigger.constraint.unwrap_or(0),
        tgdeferrable: BOOL = deferral(table, trigger) != Deferral::NotDeferrable,
        tginitdeferred: BOOL = deferral(table, trigger) == Deferral::InitiallyDeferred,
        tgnargs: INT2 = trigger.arguments.len(),
        tgattr: INT2VECTOR = vector(trigger.columns.iter().copied()),
        tgargs: BYTEA = Value::from(trigger.arguments.iter().map(|it| format!("{it}\0")).collect::<String>().as_bytes()),
        tgqual: PG_NODE_TREE = trigger.condition.as_ref().map(|_| TreeReference::Body(trigger.id)),
        tgoldtable: NAME = trigger.old_table.as_ref(),
        tgnewtable: NAME = trigger.new_table.as_ref(),
    }

    pg_event_trigger = 3466 for trigger in event_triggers(cx) => {
        oid: OID = trigger.id,
        evtname: NAME = &trigger.name,
        evtevent: NAME = trigger.event.name(),
        evtowner: OID = trigger.owner,
        evtfoid: OID = trigger.function,
        evtenabled: CHAR = firing_letter(trigger.firing),
        evttags: TEXT_ARRAY = unless_empty(&trigger.tags),
    }
};

pub fn event_triggers(cx: &Context) -> impl Iterator<Item = &EventTrigger> {
    cx.catalog().database(cx.database()).into_iter().flat_map(|database| &database.event_triggers)
}

fn function_id(function: &Callee) -> Option<Oid> {
    match function {
        Callee::Builtin(signature) => function_oid(signature),
        Callee::User(id) => Some(*id),
    }
}

fn deferral(table: &Relation, trigger: &Trigger) -> Deferral {
    trigger
        .constraint
        .and_then(|id| table.constraint(id))
        .map(|constraint| constraint.deferral)
        .unwrap_or_default()
}

fn type_bits(trigger: &Trigger) -> i16 {
    let timing = match trigger.timing {
        Timing::After => 0,
        Timing::Before => 2,
        Timing::InsteadOf => 64,
    };
    let operations = trigger.operations.iter().map(|operation| match operation {
        Operation::Insert => 4,
        Operation::Delete => 8,
        Operation::Update => 16,
        Operation::Truncate => 32,
    });
    i16::from(trigger.for_each_row) + timing + operations.sum::<i16>()
}

fn firing_letter(firing: Firing) -> char {
    match firing {
        Firing::Origin => 'O',
        Firing::Replica => 'R',
        Firing::Always => 'A',
        Firing::Disabled => 'D',
    }
}
