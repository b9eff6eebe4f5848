//! Dynamic majority: Raft's voters follow the live nodes, but never number fewer than three.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::config::NodeId;
use crate::surveillance::Liveness;
use crate::survey::Survey;

const MIN_VOTERS: usize = 3;
const MAX_VOTERS: usize = 7;
/// A node that is merely restarting keeps its seat.
const UNSEAT_AFTER: Duration = Duration::from_secs(2);

impl Survey {
    pub(super) fn wanted_voters(&self) -> BTreeSet<NodeId> {
        let eligible =
            || self.config.active_members().filter(|(_, member)| !member.draining).map(|(id, _)| id);
        let (gone, seated): (Vec<_>, Vec<_>) = eligible()
            .filter(|node| self.config.voters.contains(node))
            .partition(|node| self.has_been(*node, Liveness::Down, UNSEAT_AFTER));
        let newcomers =
            eligible().filter(|node| !self.config.voters.contains(node) && self.is_running(*node));
        let mut voters: BTreeSet<_> = seated.into_iter().chain(newcomers).take(MAX_VOTERS).collect();
        voters.extend(gone.into_iter().take(MIN_VOTERS.saturating_sub(voters.len())));
        // A change to voters without a live majority would stop Raft for as long as they stay away.
        let live = voters.iter().filter(|voter| self.liveness(**voter) == Liveness::Up).count();
        if live > voters.len() / 2 { voters } else { self.config.voters.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn voters_shrink_to_three_and_grow_back() {
        let mut config = Config::example(5, 5);
        for (down, wanted) in [
            (&[0][..], &[1, 2, 3, 4][..]),
            (&[0, 1], &[2, 3, 4]),
            (&[0, 1, 2], &[2, 3, 4]),
            (&[1, 2], &[0, 3, 4]),
        ] {
            config.voters = Survey::example(&config, down).wanted_voters();
            assert_eq!(config.voters, wanted.iter().copied().map(NodeId).collect());
        }
    }
}
