//! Checks a `CREATE TRIGGER`, and resolves its names.

use quorate_catalog::tree::{Callee, Expr, ExprKind, SourceId};
use quorate_catalog::{
    ColumnNumber, Firing, Oid, Operation, Privileges, Relation, RelationKind, Timing, Trigger, oids,
};
use quorate_context::functions::registry;
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::CreateTrigger;
use quorate_txn::TableMode;
use quorate_values::{Error, Result, Type, bail, error};

use crate::draft::Draft;
use crate::{lookup, temporary};

/// The table, and the trigger without its ids.
pub(super) fn bind(draft: &mut Draft, statement: &CreateTrigger) -> Result<(Oid, Trigger)> {
    let table = lookup::relation_named(draft, &statement.table)?;
    check_relation(&table, statement)?;
    temporary::check_not_foreign_temporary(draft, &table, "access")?;
    let referenced =
        statement.referenced_table.as_ref().map(|name| lookup::relation_named(draft, name)).transpose()?;
    for relation in [&table].into_iter().chain(&referenced) {
        lookup::require(draft, relation.id, Privileges::TRIGGER)?;
    }
    draft.locks_mut().table(&table, TableMode::ShareRowExclusive);
    check_kind(statement)?;
    let (old_table, new_table) = transition_names(&table, statement)?;
    let condition =
        statement.condition.as_ref().map(|it| quorate_bind::trigger_condition(draft.binder(), it, &table));
    let condition = condition.transpose()?;
    condition.iter().try_for_each(|condition| check_condition(&table, statement, condition))?;
    let trigger = Trigger {
        id: 0,
        name: statement.name.clone(),
        function: trigger_function(draft, &statement.function, Type::TRIGGER)?,
        arguments: statement.arguments.clone(),
        timing: statement.timing,
        operations: statement.operations.clone(),
        for_each_row: statement.for_each_row,
        columns: columns(&table, &statement.columns)?,
        condition,
        old_table,
        new_table,
        firing: Firing::Origin,
        constraint: None,
        referenced_table: referenced.map(|referenced| referenced.id),
        parent: None,
        comment: None,
    };
    Ok((table.id, trigger))
}

fn wrong_relation(table: &Relation, detail: &str) -> Error {
    error!(WRONG_OBJECT_TYPE, "\"{}\" is a {}", table.name, table.kind.noun()).with_detail(detail)
}

fn check_relation(table: &Relation, statement: &CreateTrigger) -> Result<()> {
    let (name, is_instead) = (&table.name, statement.timing == Timing::InsteadOf);
    match table.kind {
        RelationKind::Table | RelationKind::PartitionedTable if is_instead => {
            Err(wrong_relation(table, "Tables cannot have INSTEAD OF triggers."))
        }
        RelationKind::PartitionedTable if statement.for_each_row && !statement.transitions.is_empty() => {
            Err(error!(FEATURE_NOT_SUPPORTED, "\"{name}\" is a partitioned table")
                .with_detail("ROW triggers with transition tables are not supported on partitioned tables."))
        }
        RelationKind::View if statement.for_each_row && !is_instead => {
            Err(wrong_relation(table, "Views cannot have row-level BEFORE or AFTER triggers."))
        }
        RelationKind::View if statement.operations.contains(&Operation::Truncate) => {
            Err(wrong_relation(table, "Views cannot have TRUNCATE triggers."))
        }
        RelationKind::Table | RelationKind::PartitionedTable | RelationKind::View => Ok(()),
        RelationKind::Computed => {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied: \"{name}\" is a system catalog")
        }
        kind => Err(error!(WRONG_OBJECT_TYPE, "relation \"{name}\" cannot have triggers")
            .with_detail(format!("This operation is not supported for {}s.", kind.noun()))),
    }
}

fn check_kind(statement: &CreateTrigger) -> Result<()> {
    let is_instead = statement.timing == Timing::InsteadOf;
    let fault = if statement.for_each_row && statement.operations.contains(&Operation::Truncate) {
        "TRUNCATE FOR EACH ROW triggers are not supported"
    } else if is_instead && !statement.for_each_row {
        "INSTEAD OF triggers must be FOR EACH ROW"
    } else if is_instead && statement.condition.is_some() {
        "INSTEAD OF triggers cannot have WHEN conditions"
    } else if is_instead && !statement.columns.is_empty() {
        "INSTEAD OF triggers cannot have column lists"
    } else {
        return Ok(());
    };
    bail!(FEATURE_NOT_SUPPORTED, "{fault}")
}

/// The names of the old and the new transition table.
fn transition_names(table: &Relation, statement: &CreateTrigger) -> Result<(Option<String>, Option<String>)> {
    let (mut old, mut new) = (None, None);
    for transition in &statement.transitions {
        check_may_have_transitions(table, statement)?;
        let (age, name, other, lacking) = match transition.is_new {
            true => ("NEW", &mut new, "an INSERT", Operation::Delete),
            false => ("OLD", &mut old, "a DELETE", Operation::Insert),
        };
        if statement.operations == [lacking] {
            bail!(
                INVALID_OBJECT_DEFINITION,
                "{age} TABLE can only be specified for {other} or UPDATE trigger"
            );
        } else if name.replace(transition.name.clone()).is_some() {
            bail!(INVALID_OBJECT_DEFINITION, "{age} TABLE cannot be specified multiple times");
        }
    }
    if old.is_some() && old == new {
        bail!(INVALID_OBJECT_DEFINITION, "OLD TABLE name and NEW TABLE name cannot be the same");
    }
    Ok((old, new))
}

fn check_may_have_transitions(table: &Relation, statement: &CreateTrigger) -> Result<()> {
    if table.kind == RelationKind::View {
        return Err(wrong_relation(table, "Triggers on views cannot have transition tables."));
    } else if statement.for_each_row && !table.parents.is_empty() {
        let kind = if table.bound.is_some() { "partitions" } else { "inheritance children" };
        bail!(FEATURE_NOT_SUPPORTED, "ROW triggers with transition tables are not supported on {kind}");
    } else if statement.timing != Timing::After {
        bail!(INVALID_OBJECT_DEFINITION, "transition table name can only be specified for an AFTER trigger");
    } else if statement.operations.contains(&Operation::Truncate) {
        bail!(FEATURE_NOT_SUPPORTED, "TRUNCATE triggers with transition tables are not supported");
    } else if statement.operations.len() > 1 {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "transition tables cannot be specified for triggers with more than one event"
        );
    } else if !statement.columns.is_empty() {
        bail!(FEATURE_NOT_SUPPORTED, "transition tables cannot be specified for triggers with column lists");
    }
    Ok(())
}

/// Fails if the condition reads a row that the trigger will not have, or a value that is not known by then.
fn check_condition(table: &Relation, statement: &CreateTrigger, condition: &Expr) -> Result<()> {
    if condition.any(|part| matches!(part.kind, ExprKind::System(..))) {
        bail!(FEATURE_NOT_SUPPORTED, "a trigger's WHEN condition cannot reference ctid, xmin or xmax");
    }
    let mut fault = None;
    condition.any(|part| {
        let (source, column) = match &part.kind {
            ExprKind::Column(column) => (column.source, table.columns.get(column.position)),
            ExprKind::TableOid(source) => (*source, None),
            _ => return false,
        };
        let is_proposed = source == SourceId::ROW && statement.timing == Timing::Before;
        fault = if !statement.for_each_row {
            Some("statement trigger's WHEN condition cannot reference column values")
        } else if source == SourceId::OLD_ROW && statement.operations.contains(&Operation::Insert) {
            Some("INSERT trigger's WHEN condition cannot reference OLD values")
        } else if source == SourceId::ROW && statement.operations.contains(&Operation::Delete) {
            Some("DELETE trigger's WHEN condition cannot reference NEW values")
        } else if is_proposed && column.is_none() {
            Some(SYSTEM_COLUMN)
        } else if is_proposed && column.is_some_and(|column| column.generated().is_some()) {
            Some("BEFORE trigger's WHEN condition cannot reference NEW generated columns")
        } else {
            None
        };
        fault.is_some()
    });
    match fault {
        None => Ok(()),
        Some(SYSTEM_COLUMN) => bail!(FEATURE_NOT_SUPPORTED, "{SYSTEM_COLUMN}"),
        Some(fault) => bail!(INVALID_OBJECT_DEFINITION, "{fault}"),
    }
}

const SYSTEM_COLUMN: &str = "BEFORE trigger's WHEN condition cannot reference NEW system columns";

fn columns(table: &Relation, names: &[String]) -> Result<Vec<ColumnNumber>> {
    let mut numbers = Vec::new();
    for name in names {
        let Some(column) = table.column_named(name) else {
            bail!(UNDEFINED_COLUMN, "column \"{name}\" of relation \"{}\" does not exist", table.name);
        };
        if numbers.contains(&column.number) {
            bail!(DUPLICATE_COLUMN, "column \"{name}\" specified more than once");
        }
        numbers.push(column.number);
    }
    Ok(numbers)
}

/// The function of this name that has no arguments. The user must be allowed to call it, since firing does not ask.
pub fn trigger_function(draft: &Draft, name: &Name, returns: Type) -> Result<Callee> {
    let in_schema = |schema: &Oid| {
        if *schema == oids::PG_CATALOG {
            let builtin = registry().get(&format!("{}()", name.name))?;
            return Some((Callee::Builtin(builtin.signature.clone()), builtin.result));
        }
        let mut overloads = draft.catalog().find_functions(std::slice::from_ref(schema), &name.name);
        overloads.find(|it| it.inputs().next().is_none()).map(|it| (Callee::User(it.id), it.returns))
    };
    let Some((function, result)) = draft.binder().function_schemas(name)?.iter().find_map(in_schema) else {
        bail!(UNDEFINED_FUNCTION, "function {name}() does not exist");
    };
    if let Callee::User(id) = function {
        lookup::require(draft, id, Privileges::EXECUTE)?;
    }
    if result != returns {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "function {name} must return type {}",
            returns.name(draft.catalog())
        );
    }
    Ok(function)
}
