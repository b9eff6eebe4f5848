//! Who a data folder is: the member, its cluster, and how often it has started.

use quorate_storage::{Disk, SmallFile, Soundness};
use serde::{Deserialize, Serialize};

use crate::config::{Config, NodeId};
use crate::consensus::{self, Stored};
use crate::error::Error;
use crate::json::{read_json, to_json};
use crate::transport::message::ClusterId;

pub(crate) const FILE: SmallFile = SmallFile { name: "identity", version: 1 };

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Identity {
    pub node: NodeId,
    pub boot: u64,
    pub cluster: Option<ClusterId>,
    pub standing: Standing,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Standing {
    /// The node is not yet known to have been admitted.
    Applicant,
    /// Beginning a cluster, from nothing or from what it kept of a lost one.
    Founder(Option<Box<Config>>),
    Member,
}

impl Identity {
    pub fn read(disk: &dyn Disk) -> Result<Option<Self>, Error> {
        read_json(&FILE, disk)
    }

    pub fn write(&self, disk: &dyn Disk) -> quorate_storage::Result<()> {
        FILE.write(disk, &to_json(self))
    }
}

/// What a starting node makes of its folder.
pub(crate) struct FolderState {
    pub identity: Identity,
    /// The folder's member has forgotten who it is or how it voted, so it must never speak again. The node
    /// applies as a new member of the same name, and founds no cluster.
    pub has_forgotten: bool,
    pub damage: Vec<String>,
}

impl FolderState {
    /// Changes nothing. `newcomer` is the identity to take if the folder has none to go on with.
    pub fn read(disk: &dyn Disk, newcomer: Identity) -> Result<Self, Error> {
        let (own, raft) = (FILE.verify(disk)?, consensus::FILE.verify(disk)?);
        let stored = if own == Soundness::Unreadable { None } else { Identity::read(disk)? };
        let is_member = stored.as_ref().is_some_and(|stored| matches!(stored.standing, Standing::Member));
        let files = [(FILE.name, own, raft != Soundness::Missing), (consensus::FILE.name, raft, is_member)];
        let (mut damage, mut has_forgotten) = (Vec::new(), false);
        for (name, soundness, is_expected) in files {
            if soundness == Soundness::HalfDamaged {
                damage.push(format!("half of the file \"{name}\" is damaged"));
            } else if soundness == Soundness::Unreadable || (soundness == Soundness::Missing && is_expected) {
                damage.push(format!("the file \"{name}\" is damaged or missing"));
                has_forgotten = true;
            }
        }
        let identity = match stored {
            Some(stored) if has_forgotten => Identity { cluster: stored.cluster, ..newcomer },
            None if has_forgotten => Identity { cluster: Stored::cluster_of(disk), ..newcomer },
            stored => stored.unwrap_or(newcomer),
        };
        Ok(Self { identity, has_forgotten, damage })
    }
}
