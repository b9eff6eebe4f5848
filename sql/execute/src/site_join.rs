//! Starts an aggregate over hash joins: beside the data if the inner rows prove few enough to send there, and
//! otherwise here, with the tables that were built to find that out.

use quorate_plan::{Aggregate, PlanNode, SiteJoin, Step, stages};
use quorate_values::Result;

use super::batch::TableWriter;
use super::{Rows, Run, aggregate, hash_join};

pub(super) fn start<'p>(
    step: &'p Aggregate,
    site: &'p SiteJoin,
    input: &'p PlanNode,
    run: &mut Run,
) -> Result<Rows<'p>> {
    let joins = stages(input).filter_map(|node| match &node.step {
        Step::Join(join) => Some((join, &node.inputs[1])),
        _ => None,
    });
    let (mut writer, mut built) = (TableWriter::new(), Vec::new());
    // In the order in which the joins would start, so that an empty table spares the same work.
    for ((join, inner), &slot) in joins.zip(&site.tables) {
        let inner = hash_join::build(join, inner, run)?;
        let is_sendable = inner.write(join, &mut writer)?;
        built.push((join, inner));
        if !is_sendable {
            built.into_iter().for_each(|(join, inner)| inner.leave_for(join, run));
            return aggregate::start(step, super::start(input, run)?, run);
        }
        run.set(slot, writer.finish_table());
    }
    drop(built);
    aggregate::start(&site.finish, super::start(&site.input, run)?, run)
}
