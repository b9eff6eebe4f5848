//! The last resort when a quorum is gone for good: a new cluster from one stopped node's folder.
//!
//! The new cluster has a new id, which fences the old members: each side ignores the other.

use std::collections::BTreeSet;

use quorate_storage::Disk;

use crate::config::{Assignment, Config, Copies, NodeId, Placement, RunId, Tablespace, TablespaceId};
use crate::consensus::Stored;
use crate::error::Error;
use crate::identity::{Identity, Standing};
use crate::transport::Protocols;

/// The lost members may have issued ids that this node never heard of. New ones start beyond them.
const ID_MARGIN: u32 = 10_000;

/// What starting again from one folder would keep and lose. Nothing changes until [`Salvage::commit`].
pub struct Salvage {
    pub name: String,
    /// The members that will be fenced.
    pub others: Vec<String>,
    pub tablespaces: Vec<(String, Prospect)>,
    identity: Identity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prospect {
    /// As far as this node knows, no commit was acknowledged without this copy.
    Complete,
    /// The copy was current, but the latest commits may have been acknowledged without it.
    MayLackLatest,
    /// The copy was behind, and lacks everything since it fell behind.
    Stale,
    /// There is no copy here, so the tablespace starts empty.
    Lost,
}

impl Salvage {
    /// Works out what can be salvaged from a data folder. `cluster` is a random id for the new cluster.
    pub fn plan(disk: &dyn Disk, cluster: u64) -> Result<Self, Error> {
        let empty = || Error::Setup("this folder holds no member of a cluster".into());
        let mut identity = Identity::read(disk)?.ok_or_else(empty)?;
        let old = match &identity.standing {
            Standing::Founder(Some(config)) => Config::clone(config),
            _ => {
                Stored::read(disk, identity.cluster.ok_or_else(empty)?, Protocols::CURRENT)?.presumed_config()
            }
        };
        let me = identity.node;
        let mut member = old.members.get(&me).ok_or_else(empty)?.clone();
        if old
            .tablespaces
            .get(&TablespaceId::GLOBAL)
            .is_none_or(|catalog| prospect(catalog, me) == Prospect::Lost)
        {
            return Err(Error::Setup(
                "this node has no copy of pg_global, the catalog; use another's folder".into(),
            ));
        }
        (member.draining, member.retired) = (false, false);
        let name = member.name.clone();
        let config = Config {
            members: [(me, member)].into(),
            tablespaces: old
                .tablespaces
                .iter()
                .map(|(id, tablespace)| (*id, kept_alone(tablespace, me)))
                .collect(),
            last_run: RunId(old.last_run.0 + ID_MARGIN),
            created_tablespaces: old.created_tablespaces + ID_MARGIN,
            cluster_version: old.cluster_version,
            ..Config::default()
        };
        (identity.cluster, identity.standing) =
            (Some(cluster.max(1)), Standing::Founder(Some(Box::new(config))));
        Ok(Self {
            name,
            others: old
                .active_members()
                .filter(|(id, _)| *id != me)
                .map(|(_, other)| other.name.clone())
                .collect(),
            tablespaces: old.tablespaces.values().map(|t| (t.name.clone(), prospect(t, me))).collect(),
            identity,
        })
    }

    /// One atomic write. The node founds the new cluster when it next starts.
    pub fn commit(self, disk: &dyn Disk) -> Result<(), Error> {
        Ok(self.identity.write(disk)?)
    }
}

fn prospect(tablespace: &Tablespace, me: NodeId) -> Prospect {
    let assignment = &tablespace.assignment;
    match tablespace.holders.get(&me) {
        Some(holder) if holder.promoted && !assignment.contains(me) => Prospect::Stale,
        Some(holder) if holder.promoted && assignment.durable_index(|node| (node != me).into()) == 0 => {
            Prospect::Complete
        }
        Some(holder) if holder.promoted => Prospect::MayLackLatest,
        _ => Prospect::Lost,
    }
}

/// The tablespace with its only copy here, and options that one node can meet and more can grow into.
fn kept_alone(old: &Tablespace, me: NodeId) -> Tablespace {
    let copies = Copies::UpTo(old.placement.copy_count(usize::MAX) as u32);
    let placement = Placement { copies, replace_after: old.placement.replace_after, ..Placement::default() };
    let mut tablespace = Tablespace::new(old.name.clone(), old.token, placement, &BTreeSet::from([me]));
    tablespace.revision = old.revision + u64::from(ID_MARGIN);
    tablespace.view.id = old.latest_view().id + u64::from(ID_MARGIN);
    tablespace.assignment = Assignment { votes: [(me, 1)].into(), write_quorum: 1, min_copies: 1 };
    if let Some(holder) = tablespace.holders.get_mut(&me) {
        let kept = old.holders.get(&me).filter(|holder| holder.promoted);
        (holder.generation, holder.promoted) =
            kept.map_or((tablespace.revision, false), |kept| (kept.generation, true));
    }
    tablespace
}
