//! Statements in which something else may see or change the target between two of their rows.
//!
//! Such a statement keeps no row waiting in a batch, and makes sure that a row is still the version it
//! locked before replacing it. Otherwise one of the two changes would be lost, but not its index entries.

use quorate_catalog::tree::{Callee, Node, indirect_calls};
use quorate_catalog::{Catalog, Oid, Trigger};
use quorate_values::Volatility;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reentry {
    None,
    /// Another write of the same statement. The first change to a row stands, and the second is skipped.
    Sibling,
    /// A `BEFORE` trigger, or a user's function that is volatile or calls one that writes. Changing a row after it has
    /// is an error.
    Function,
}

impl Reentry {
    pub fn through_calls(catalog: &Catalog, tree: Node) -> Self {
        Self::through_calls_except(catalog, tree, |_| false)
    }

    /// Leaves out the functions that are known to touch no row, however they are declared.
    pub(super) fn through_calls_except(
        catalog: &Catalog,
        tree: Node,
        is_formula: impl Fn(Oid) -> bool,
    ) -> Self {
        let is_volatile = |id| {
            catalog.function(id).is_some_and(|it| it.volatility == Volatility::Volatile) && !is_formula(id)
        };
        let mut calls_one = false;
        tree.walk(&mut |node| {
            let direct =
                if let Node::Expr(expr) = node { expr.callee().and_then(Callee::user) } else { None };
            let indirect = indirect_calls(catalog, node).into_iter().filter_map(|call| call.callee.user());
            calls_one |= indirect.chain(direct).any(is_volatile);
        });
        if calls_one { Self::Function } else { Self::None }
    }

    /// For any of a statement's writes, which may be under way when a trigger of another runs.
    pub fn through_sibling_triggers(catalog: &Catalog, written: &[Oid]) -> Self {
        let mut members = written.iter().flat_map(|table| catalog.descendants(*table));
        let is_interrupted =
            written.len() > 1 && members.any(|it| it.triggers.iter().any(Trigger::interrupts_statement));
        if is_interrupted { Self::Function } else { Self::None }
    }

    /// For the write to `table`, which is one of the `written` tables of a statement.
    pub fn through_siblings(catalog: &Catalog, table: Oid, written: &[Oid]) -> Self {
        if written.len() < 2 {
            return Self::None;
        }
        let ours = catalog.descendants(table);
        let overlaps = |&&other: &&Oid| {
            catalog.descendants(other).iter().any(|member| ours.iter().any(|it| it.id == member.id))
        };
        if written.iter().filter(overlaps).count() > 1 { Self::Sibling } else { Self::None }
    }
}
