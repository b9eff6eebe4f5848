//! Triggers, with a row for each of their operations but `TRUNCATE`, which the standard lacks.

use quorate_bind::Binder;
use quorate_catalog::{Operation, Privileges, Relation, Trigger};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Context, access};
use quorate_deparse::{Deparser, trigger as text};

use super::{database, known_relations, owns};
use crate::{name_of, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in INFORMATION_SCHEMA from Statement |cx|
    triggers = 13012 for ((table, trigger), operation) in with_parts(triggers(cx), |(_, it)| operations(it)) => {
        trigger_catalog: NAME = database(cx),
        trigger_schema: NAME = name_of(cx, table.schema),
        trigger_name: NAME = &trigger.name,
        event_manipulation: VARCHAR = operation.keyword(),
        event_object_catalog: NAME = database(cx),
        event_object_schema: NAME = name_of(cx, table.schema),
        event_object_table: NAME = &table.name,
        action_order: INT4 = rank(table, trigger, operation),
        action_condition: VARCHAR = text::condition(deparser(cx), table, trigger)?.filter(|_| owns(cx, table.id)),
        action_statement: VARCHAR = text::action(&deparser(cx), trigger)?,
        action_orientation: VARCHAR = if trigger.for_each_row { "ROW" } else { "STATEMENT" },
        action_timing: VARCHAR = trigger.timing.keywords(),
        action_reference_old_table: NAME = trigger.old_table.as_ref(),
        action_reference_new_table: NAME = trigger.new_table.as_ref(),
        action_reference_old_row: NAME, action_reference_new_row: NAME, created: TIMESTAMPTZ,
    }

    triggered_update_columns = 13050
    for ((table, trigger), number) in with_parts(triggers(cx), |(_, trigger)| &trigger.columns) => {
        trigger_catalog: NAME = database(cx),
        trigger_schema: NAME = name_of(cx, table.schema),
        trigger_name: NAME = &trigger.name,
        event_object_catalog: NAME = database(cx),
        event_object_schema: NAME = name_of(cx, table.schema),
        event_object_table: NAME = &table.name,
        event_object_column: NAME = &table.column(*number).name,
    }
};

fn deparser(cx: &Context) -> Deparser<'_> {
    Deparser::new(Binder::new(cx), false)
}

/// The triggers of the relations on which the user may do more than read.
fn triggers(cx: &Context) -> impl Iterator<Item = (&Relation, &Trigger)> {
    let may_change = move |table: &&Relation| {
        let authority = access::authority(cx);
        let on_columns = table.live_columns().map(|column| authority.column_privileges(column));
        let all = on_columns.fold(access::privileges(cx, table.id), |sum, more| sum | more);
        owns(cx, table.id) || !(all - Privileges::SELECT).is_empty()
    };
    with_parts(known_relations(cx, "rpv").filter(may_change), |table| &table.triggers)
}

fn operations(trigger: &Trigger) -> impl Iterator<Item = Operation> {
    trigger.operations.iter().copied().filter(|operation| *operation != Operation::Truncate)
}

/// The trigger's place, from 1, among those that fire at the same moment.
fn rank(table: &Relation, trigger: &Trigger, operation: Operation) -> usize {
    let is_alike = |other: &&Trigger| {
        (other.timing, other.for_each_row) == (trigger.timing, trigger.for_each_row)
            && other.operations.contains(&operation)
    };
    table.triggers.iter().filter(is_alike).filter(|other| other.name <= trigger.name).count()
}
