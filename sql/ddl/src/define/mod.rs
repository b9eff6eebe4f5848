//! Aggregates, operators, casts, statistics objects and those of text search.
//! Dropping, renaming and the like are common to all objects.

pub(crate) mod aggregate;
mod attributes;
pub(crate) mod cast;
pub(crate) mod operator;
pub(crate) mod statistics;
pub(crate) mod text_search;

use quorate_bind::support::SupportFunction;
use quorate_catalog::Privileges;
use quorate_context::versions::require_v2;
use quorate_syntax::ddl::{Definition, ObjectName};
use quorate_values::{Result, Type};

use crate::{Draft, lookup};

pub(crate) fn plan(draft: &mut Draft, statement: &Definition) -> Result<()> {
    require_v2(draft.cx(), statement.tag())?;
    match statement {
        Definition::Aggregate(statement) => aggregate::create(draft, statement),
        Definition::Operator { name, attributes } => operator::create(draft, name, attributes),
        Definition::OperatorAttributes { operator, attributes } => {
            operator::alter(draft, operator, attributes)
        }
        Definition::Cast(statement) => cast::create(draft, statement),
        Definition::Statistics(statement) => statistics::create(draft, statement),
        Definition::TextSearch(name, change) => text_search::plan(draft, name, change),
        Definition::StatisticsTarget { name, if_exists, target } => {
            statistics::set_target(draft, name, *if_exists, *target)
        }
    }
}

/// The types that follow an object's name.
fn argument_types(draft: &Draft, object: &ObjectName) -> Result<Vec<Type>> {
    object.arguments.iter().flatten().map(|ty| lookup::signature_type(draft, ty)).collect()
}

fn require_execute(draft: &Draft, function: &SupportFunction) -> Result<()> {
    function.callee.user().map_or(Ok(()), |id| lookup::require(draft, id, Privileges::EXECUTE))
}
