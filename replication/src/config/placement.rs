//! What the operator asks of a tablespace, and whether the cluster can give it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::TablespaceId;

/// The largest weight of one copy, which keeps every sum of votes far from overflow.
pub const MAX_VOTES: u32 = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Copies {
    /// This many, or every data node while there are fewer.
    UpTo(u32),
    /// This many copies, on nodes that the cluster chooses.
    Count(u32),
    Named(BTreeSet<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum WriteQuorum {
    Majority,
    /// Read one, write all available.
    All,
    Votes(u32),
}

/// A tablespace's options. Nodes appear by name, so the options pass to a member's replacement.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Placement {
    pub copies: Copies,
    pub votes: BTreeMap<String, u32>,
    pub write_quorum: WriteQuorum,
    pub min_copies: Option<u32>,
    pub lock_site: Option<String>,
    pub replace_after: Duration,
}

impl Default for Placement {
    fn default() -> Self {
        Self {
            copies: Copies::UpTo(3),
            votes: BTreeMap::new(),
            write_quorum: WriteQuorum::Majority,
            min_copies: None,
            lock_site: None,
            replace_after: Duration::from_secs(300),
        }
    }
}

impl Placement {
    /// The catalog is read by every node, so it has more copies than a table.
    pub fn default_for(tablespace: TablespaceId) -> Self {
        Self {
            copies: Copies::UpTo(if tablespace == TablespaceId::GLOBAL { 5 } else { 3 }),
            ..Self::default()
        }
    }

    /// Changes the copies, forgetting the options that name a node which no longer has one.
    pub fn set_copies(&mut self, copies: Copies) {
        if let Copies::Named(names) = &copies {
            self.votes.retain(|name, _| names.contains(name));
            self.lock_site.take_if(|name| !names.contains(name));
        }
        self.copies = copies;
    }

    pub(crate) fn copy_count(&self, data_nodes: usize) -> usize {
        match &self.copies {
            Copies::UpTo(count) => data_nodes.min(*count as usize),
            Copies::Count(count) => *count as usize,
            Copies::Named(names) => names.len(),
        }
    }

    pub(crate) fn votes_of(&self, name: &str) -> u32 {
        self.votes.get(name).copied().unwrap_or(1)
    }

    pub(crate) fn write_quorum_of(&self, total_votes: u32) -> u32 {
        match self.write_quorum {
            WriteQuorum::Majority => total_votes / 2 + 1,
            WriteQuorum::All => total_votes,
            WriteQuorum::Votes(votes) => votes.min(total_votes),
        }
    }

    pub(crate) fn min_copies_of(&self, existing_copies: usize) -> u32 {
        self.min_copies.unwrap_or(if existing_copies >= 3 { 2 } else { 1 })
    }

    /// Says why these options cannot be met by the named data nodes, if they cannot.
    pub(crate) fn check(&self, data_nodes: &BTreeSet<&str>) -> Result<(), String> {
        let named = match &self.copies {
            Copies::Named(names) => Some(names),
            _ => None,
        };
        let mentioned = || self.votes.keys().chain(&self.lock_site);
        if let Some(name) =
            named.into_iter().flatten().chain(mentioned()).find(|n| !data_nodes.contains(n.as_str()))
        {
            return Err(format!("\"{name}\" is not a data node of this cluster"));
        }
        if let Some(name) = mentioned().find(|name| named.is_some_and(|names| !names.contains(*name))) {
            return Err(format!("\"{name}\" is not among the copies"));
        }
        let count = self.copy_count(data_nodes.len());
        if count == 0 {
            return Err("at least one copy is needed".into());
        }
        if count > data_nodes.len() {
            return Err(format!(
                "{count} copies need {count} data nodes, and there are {}",
                data_nodes.len()
            ));
        }
        if mentioned().collect::<BTreeSet<_>>().len() > count {
            return Err(format!("votes and lock_site name more nodes than there are copies ({count})"));
        }
        if self.votes.values().any(|votes| !(1..=MAX_VOTES).contains(votes)) {
            return Err(format!("a copy has between 1 and {MAX_VOTES} votes"));
        }
        let total = self.votes.values().sum::<u32>() + (count - self.votes.len()) as u32;
        if matches!(self.write_quorum, WriteQuorum::Votes(votes) if !(1..=total).contains(&votes)) {
            return Err(format!("write_quorum must be between 1 and the copies' {total} votes"));
        }
        if self.min_copies.is_some_and(|min| !(1..=count).contains(&(min as usize))) {
            return Err(format!("min_copies must be between 1 and the number of copies ({count})"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(names: &[&str]) -> Copies {
        Copies::Named(names.iter().map(|name| name.to_string()).collect())
    }

    fn refusal(change: impl FnOnce(&mut Placement)) -> String {
        let mut placement = Placement::default();
        change(&mut placement);
        placement.check(&BTreeSet::from(["a", "b", "c"])).unwrap_err()
    }

    #[test]
    fn impossible_settings_are_refused_with_the_reason() {
        assert!(refusal(|p| p.copies = Copies::Count(4)).contains("there are 3"));
        assert!(refusal(|p| p.copies = Copies::Count(0)).contains("at least one"));
        assert!(refusal(|p| p.copies = named(&["a", "z"])).contains("\"z\" is not a data node"));
        assert!(refusal(|p| p.write_quorum = WriteQuorum::Votes(4)).contains("3 votes"));
        assert!(refusal(|p| p.min_copies = Some(4)).contains("min_copies"));
        assert!(refusal(|p| p.votes = [("a".into(), 0)].into()).contains("between 1 and"));
        let outside = |p: &mut Placement| (p.copies, p.lock_site) = (named(&["a"]), Some("b".into()));
        assert!(refusal(outside).contains("not among the copies"));
    }

    #[test]
    fn removing_a_copy_forgets_its_options() {
        let mut placement = Placement {
            votes: [("a".into(), 2), ("c".into(), 3)].into(),
            lock_site: Some("c".into()),
            ..Placement::default()
        };
        placement.set_copies(named(&["a", "b"]));
        assert_eq!(placement.votes, [("a".into(), 2)].into());
        assert_eq!(placement.lock_site, None);
    }
}
