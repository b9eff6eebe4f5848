//! What a node has found wrong, whether by reading, by scrubbing or on demand.

use serde::{Deserialize, Serialize};

use crate::config::TablespaceId;
use crate::node::{LocalMember, count};

/// A node remembers this many of its latest findings.
const MAX_FINDINGS: usize = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    /// Microseconds since 1970 on the node's clock.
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
    /// `identity`, `raft` or a `promise`.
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

impl LocalMember {
    /// Describes a finding, and logs, counts and remembers it unless it is a repetition.
    pub fn find(
        &self,
        tablespace: Option<TablespaceId>,
        kind: FindingKind,
        detail: impl ToString,
    ) -> Finding {
        let config = self.config();
        let name =
            |id| config.tablespaces.get(&id).map_or_else(|| format!("{id}"), |found| found.name.clone());
        let finding = Finding {
            found_at: self.options.host.wall_clock().as_micros() as u64,
            node: self.options.name.clone(),
            tablespace: tablespace.map(name),
            kind,
            detail: detail.to_string(),
        };
        let mut findings = self.findings.lock();
        let is_same = |old: &Finding| {
            (&old.tablespace, old.kind, &old.detail) == (&finding.tablespace, kind, &finding.detail)
        };
        if let Some(old) = findings.iter_mut().find(|old| is_same(old)) {
            old.found_at = finding.found_at;
        } else if kind != FindingKind::Unchecked {
            tracing::error!("{}: {}", finding.tablespace.as_deref().unwrap_or("this node"), finding.detail);
            count(&self.counters.findings);
            if findings.len() == MAX_FINDINGS {
                findings.pop_front();
            }
            findings.push_back(finding.clone());
        }
        finding
    }
}
