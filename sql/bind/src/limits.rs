//! Limits on how far a statement may grow while it is bound.

use quorate_catalog::tree::{Expr, Node};
use quorate_values::{Result, bail};

/// The most tables, subqueries and other sources in a statement, once its views are expanded.
const MAX_SOURCES: usize = 200_000;
/// The most expression nodes that spelling out `BETWEEN` and its like may copy.
const MAX_COPIED_NODES: usize = 2_000_000;
/// The protocol counts parameters in 16 bits.
pub(super) const MAX_PARAMETERS: usize = u16::MAX as usize;

pub(super) fn check_source_count(count: usize) -> Result<()> {
    if count > MAX_SOURCES {
        bail!(STATEMENT_TOO_COMPLEX, "statement has more than {MAX_SOURCES} tables and subqueries");
    }
    Ok(())
}

/// Counts the expression nodes that a statement has copied.
#[derive(Default)]
pub(super) struct CopyBudget {
    copied_nodes: usize,
}

impl CopyBudget {
    pub fn spend(&mut self, copied: &Expr) -> Result<()> {
        Node::Expr(copied).walk(&mut |_| self.copied_nodes += 1);
        if self.copied_nodes > MAX_COPIED_NODES {
            bail!(STATEMENT_TOO_COMPLEX, "statement repeats more than {MAX_COPIED_NODES} operands");
        }
        Ok(())
    }
}
