//! What a node has found wrong, whether by reading, by scrubbing or on demand.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;

use quorate_latch::Mutex;
use serde::{Deserialize, Serialize};

use crate::counters::count;

/// A node remembers this many of its latest findings.
const MAX_FINDINGS: usize = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    /// When it was found, in microseconds since 1970 on the node's clock.
    pub found_at: u64,
    pub node: String,
    pub tablespace: Option<String>,
    pub kind: FindingKind,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FindingKind {
    Rows,
    Log,
    /// A small file is damaged: `identity`, `raft` or a `promise`.
    File,
    /// A copy cannot be opened or kept up.
    SetAside,
    /// Two copies pass their checksums, and differ.
    Difference,
    Index,
    Invariant,
    /// Something could not be checked. Only a check on demand says so, and it is not remembered.
    Unchecked,
}

impl FindingKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rows => "rows",
            Self::Log => "log",
            Self::File => "file",
            Self::SetAside => "set aside",
            Self::Difference => "difference",
            Self::Index => "index",
            Self::Invariant => "invariant",
            Self::Unchecked => "unchecked",
        }
    }
}

/// The latest findings of one node.
#[derive(Default)]
pub(crate) struct Findings(Mutex<VecDeque<Finding>>);

impl Findings {
    /// Logs, counts and remembers a finding, unless it repeats one that is remembered.
    pub fn record(&self, finding: &Finding, counter: &AtomicU64) {
        let mut findings = self.0.lock();
        let is_same = |old: &Finding| {
            (&old.tablespace, old.kind, &old.detail) == (&finding.tablespace, finding.kind, &finding.detail)
        };
        if let Some(old) = findings.iter_mut().find(|old| is_same(old)) {
            old.found_at = finding.found_at;
        } else if finding.kind != FindingKind::Unchecked {
            tracing::error!("{}: {}", finding.tablespace.as_deref().unwrap_or("this node"), finding.detail);
            count(counter);
            if findings.len() == MAX_FINDINGS {
                findings.pop_front();
            }
            findings.push_back(finding.clone());
        }
    }

    pub fn all(&self) -> Vec<Finding> {
        self.0.lock().iter().cloned().collect()
    }
}
