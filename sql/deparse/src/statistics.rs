//! The definitions of statistics objects.

use quorate_bind::Binder;
use quorate_catalog::{ExtendedStatistics, Relation, StatisticsKind};
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Result, Type};

use super::definition::looks_like_call;
use super::{Deparser, dangling, expression_text};

/// A whole `CREATE STATISTICS`.
pub fn definition(names: Binder, object: &ExtendedStatistics, table: &Relation) -> Result<String> {
    let kinds: Vec<_> = object.kinds.iter().map(|kind| kind.keyword()).collect();
    let is_default = kinds.is_empty() || kinds.len() == StatisticsKind::ALL.len();
    let kinds = if is_default { String::new() } else { format!(" ({})", kinds.join(", ")) };
    let name = names.qualified(object.schema, &object.name, false);
    let from = names.object_name(Type::REGCLASS, table.id).ok_or_else(|| dangling("relation"))?;
    Ok(format!("CREATE STATISTICS {name}{kinds} ON {} FROM {from}", keys(names, object, table)?))
}

/// The columns, and then the expressions.
pub fn keys(names: Binder, object: &ExtendedStatistics, table: &Relation) -> Result<String> {
    let columns =
        object.columns.iter().map(|number| Ok(quote_identifier(&table.column(*number).name).into()));
    let expressions = object.expressions.iter().map(|expression| {
        let text = Deparser::new(names, true).over(table).expression(expression)?;
        Ok(if looks_like_call(expression) { text } else { format!("({text})") })
    });
    Ok(columns.chain(expressions).collect::<Result<Vec<String>>>()?.join(", "))
}

pub fn expressions(names: Binder, object: &ExtendedStatistics, table: &Relation) -> Result<Vec<String>> {
    object.expressions.iter().map(|expression| expression_text(names, expression, table)).collect()
}
