//! The definitions of triggers.

use quorate_catalog::tree::{Callee, SourceId};
use quorate_catalog::{Deferral, Operation, Relation, Trigger};
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Result, Type};

use super::{Deparser, Meaning, dangling};

/// A whole `CREATE TRIGGER`.
pub fn definition<'a>(mut out: Deparser<'a>, table: &'a Relation, trigger: &'a Trigger) -> Result<String> {
    let constraint = trigger.constraint.and_then(|id| table.constraint(id));
    out.push(if constraint.is_some() { "CREATE CONSTRAINT TRIGGER " } else { "CREATE TRIGGER " });
    out.identifier(&trigger.name);
    let operations: Vec<_> = trigger.operations.iter().map(|each| operation(table, trigger, *each)).collect();
    out.push(&format!(" {} {} ON ", trigger.timing.keywords(), operations.join(" OR ")));
    match out.pretty {
        true => out.relation_name(table.id)?,
        false => out.push(&out.names.qualified(table.schema, &table.name, false)),
    }
    if let Some(referenced) = trigger.referenced_table {
        out.push(" FROM ");
        out.relation_name(referenced)?;
    }
    out.push(constraint.map_or("", |constraint| match constraint.deferral {
        Deferral::NotDeferrable => " NOT DEFERRABLE INITIALLY IMMEDIATE",
        Deferral::InitiallyImmediate => " DEFERRABLE INITIALLY IMMEDIATE",
        Deferral::InitiallyDeferred => " DEFERRABLE INITIALLY DEFERRED",
    }));
    out.push(if trigger.has_transition_tables() { " REFERENCING" } else { "" });
    for (age, name) in [("OLD", &trigger.old_table), ("NEW", &trigger.new_table)] {
        if let Some(name) = name {
            out.push(&format!(" {age} TABLE AS {}", quote_identifier(name)));
        }
    }
    out.push(if trigger.for_each_row { " FOR EACH ROW " } else { " FOR EACH STATEMENT " });
    if let Some(condition) = condition(Deparser::new(out.names, out.pretty), table, trigger)? {
        out.push(&format!("WHEN ({condition}) "));
    }
    let action = action(&out, trigger)?;
    Ok(out.out + &action)
}

fn operation(table: &Relation, trigger: &Trigger, operation: Operation) -> String {
    let columns = trigger.columns.iter().map(|number| quote_identifier(&table.column(*number).name));
    match operation {
        Operation::Update if !trigger.columns.is_empty() => {
            format!("UPDATE OF {}", columns.collect::<Vec<_>>().join(", "))
        }
        _ => operation.keyword().to_owned(),
    }
}

pub fn condition<'a>(
    mut out: Deparser<'a>,
    table: &Relation,
    trigger: &'a Trigger,
) -> Result<Option<String>> {
    for (source, alias) in [(SourceId::OLD_ROW, "old"), (SourceId::ROW, "new")] {
        let columns = table.columns.iter().map(|column| column.name.clone()).collect();
        out.sources.insert(source, Meaning::Named { alias: alias.to_owned(), columns });
    }
    trigger.condition.as_ref().map(|condition| out.expression(condition)).transpose()
}

/// `EXECUTE FUNCTION`, with the function and its arguments.
pub fn action(out: &Deparser, trigger: &Trigger) -> Result<String> {
    let function = match &trigger.function {
        Callee::Builtin(signature) => signature.to_string(),
        Callee::User(id) => {
            out.names.object_name(Type::REGPROCEDURE, *id).ok_or_else(|| dangling("function"))?
        }
    };
    let arguments: Vec<_> =
        trigger.arguments.iter().map(|text| format!("'{}'", text.replace('\'', "''"))).collect();
    Ok(format!(
        "EXECUTE FUNCTION {}({})",
        function.strip_suffix("()").unwrap_or(&function),
        arguments.join(", ")
    ))
}
