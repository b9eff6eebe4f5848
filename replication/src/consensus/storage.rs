//! Raft's log and state machine. Both are small and change seldom, so they share one file that is
//! replaced whole.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::RangeBounds;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, IOFlushed, RaftLogStorage, RaftStateMachine};
use openraft::type_config::alias::{
    EntryOf, LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf, VoteOf,
};
use openraft::{
    EntryPayload, LogState, RaftLogReader, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StoredMembership,
};
use quorate_latch::Mutex;
use quorate_storage::{Disk, SmallFile};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::types::Types;
use crate::config::{ClusterVersion, Command, Config};
use crate::error::Error;
use crate::fullness::Fullness;
use crate::host::Host;
use crate::json::{read_json, to_json};
use crate::transport::message::ClusterId;
use crate::transport::{Protocols, Transport};

/// The file's format version is the highest cluster version that it mentions, so an older release refuses the folder.
pub(crate) const FILE: SmallFile = SmallFile { name: "raft", version: Protocols::CURRENT.newest as u32 };
const SET_ASIDE_NAME: &str = "raft.old";

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Stored {
    cluster: ClusterId,
    vote: Option<VoteOf<Types>>,
    purged: Option<LogIdOf<Types>>,
    entries: BTreeMap<u64, EntryOf<Types>>,
    snapshot: Option<(SnapshotMetaOf<Types>, Config)>,
}

impl Stored {
    /// A file left from before the node founded a new cluster counts as empty.
    pub fn read(disk: &dyn Disk, cluster: ClusterId, release: Protocols) -> Result<Self, Error> {
        let file = SmallFile { version: release.newest.into(), ..FILE };
        let stored = read_json::<Self>(&file, disk)?.filter(|stored| stored.cluster == cluster);
        Ok(stored.unwrap_or(Self { cluster, ..Self::default() }))
    }

    pub fn cluster_of(disk: &dyn Disk) -> Option<ClusterId> {
        Some(read_json::<Self>(&FILE, disk).ok()??.cluster)
    }

    /// Makes way for a new member, which must not inherit a vote.
    pub fn set_aside(disk: &dyn Disk) -> quorate_storage::Result<()> {
        if disk.list()?.iter().any(|name| name == FILE.name) {
            disk.rename(FILE.name, SET_ASIDE_NAME)?;
        }
        disk.sync()
    }

    fn cluster_version(&self) -> ClusterVersion {
        let proposed = self.entries.values().filter_map(|entry| match &entry.payload {
            EntryPayload::Normal(command) => Some(command.cluster_version()),
            _ => None,
        });
        proposed
            .chain(self.snapshot.as_ref().map(|(_, config)| config.cluster_version))
            .max()
            .unwrap_or_default()
    }

    /// The configuration if every stored entry were committed: a guess, for when Raft cannot be asked.
    pub fn presumed_config(&self) -> Config {
        let mut config = self.snapshot.as_ref().map(|(_, config)| config.clone()).unwrap_or_default();
        for (_, entry) in self.entries.range(config.version + 1..) {
            if let EntryPayload::Normal(command) = &entry.payload {
                let _ = config.apply(command.clone());
            }
        }
        config
    }
}

#[derive(Clone)]
pub(super) struct Storage(Arc<Shared>);

struct Shared {
    disk: Arc<dyn Disk>,
    host: Arc<dyn Host>,
    fullness: Arc<Fullness>,
    transport: Arc<Transport>,
    stored: Mutex<Stored>,
    writing: tokio::sync::Mutex<()>,
    applied: Mutex<SnapshotMetaOf<Types>>,
    config: watch::Sender<Arc<Config>>,
}

impl Storage {
    pub fn new(
        stored: Stored,
        disk: Arc<dyn Disk>,
        host: Arc<dyn Host>,
        fullness: Arc<Fullness>,
        transport: Arc<Transport>,
        config: watch::Sender<Arc<Config>>,
    ) -> Self {
        let (applied, initial) = stored.snapshot.clone().unwrap_or_default();
        let (stored, applied) = (Mutex::new(stored), Mutex::new(applied));
        let storage = Self(Arc::new(Shared {
            disk,
            host,
            fullness,
            transport,
            stored,
            writing: tokio::sync::Mutex::new(()),
            applied,
            config,
        }));
        storage.publish(initial);
        storage
    }

    /// Older releases are shut out first, so that none can be sent what the new version allows.
    fn publish(&self, config: Config) {
        self.0.transport.negotiation.refuse_below(config.cluster_version);
        self.0.config.send_replace(Arc::new(config));
    }

    async fn write(&self, change: impl FnOnce(&mut Stored)) -> io::Result<()> {
        change(&mut self.0.stored.lock());
        self.persist().await
    }

    pub async fn persist(&self) -> io::Result<()> {
        let _writing = self.0.writing.lock().await;
        let (file, json) = {
            let stored = self.0.stored.lock();
            (SmallFile { version: stored.cluster_version().0.into(), ..FILE }, to_json(&*stored))
        };
        let disk = self.0.disk.clone();
        self.0
            .fullness
            .retry_while_full(&*self.0.host, move || file.write(&*disk, &json))
            .await
            .map_err(io::Error::other)
    }

    async fn keep_snapshot(&self, meta: SnapshotMetaOf<Types>, config: Config) -> io::Result<()> {
        self.write(|stored| {
            if stored.snapshot.as_ref().is_none_or(|(kept, _)| kept.last_log_id < meta.last_log_id) {
                stored.snapshot = Some((meta, config));
            }
        })
        .await
    }
}

impl RaftLogReader<Types> for Storage {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let stored = self.0.stored.lock();
        Ok(stored
            .entries
            .iter()
            .filter(|(index, _)| range.contains(index))
            .map(|(_, entry)| entry.clone())
            .collect())
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.0.stored.lock().vote)
    }
}

impl RaftLogStorage<Types> for Storage {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let stored = self.0.stored.lock();
        let last = stored.entries.values().next_back().map(|entry| entry.log_id);
        Ok(LogState { last_purged_log_id: stored.purged, last_log_id: last.or(stored.purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        self.write(|stored| stored.vote = Some(*vote)).await
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
        I::IntoIter: Send,
    {
        let indexed = entries.into_iter().map(|entry| (entry.log_id.index, entry));
        self.0.stored.lock().entries.extend(indexed);
        let storage = self.clone();
        tokio::spawn(async move { callback.io_completed(storage.persist().await) });
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.write(|stored| stored.entries.retain(|index, _| last.is_some_and(|last| *index <= last.index)))
            .await
    }

    async fn purge(&mut self, through: LogIdOf<Types>) -> io::Result<()> {
        self.write(|stored| {
            stored.entries.retain(|index, _| *index > through.index);
            stored.purged = Some(through);
        })
        .await
    }
}

impl RaftStateMachine<Types> for Storage {
    type SnapshotData = Config;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let applied = self.0.applied.lock();
        Ok((applied.last_log_id, applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let mut applied = self.0.applied.lock();
            let mut config = Config::clone(&self.0.config.borrow());
            (applied.last_log_id, config.version) = (Some(entry.log_id), entry.log_id.index);
            let outcome = config.apply(match entry.payload {
                EntryPayload::Normal(command) => command,
                EntryPayload::Blank => Command::Barrier,
                EntryPayload::Membership(membership) => {
                    let voters = membership.voter_ids().collect();
                    applied.last_membership = StoredMembership::new(Some(entry.log_id), membership);
                    Command::Seat(voters)
                }
            });
            self.publish(config);
            if let Some(responder) = responder {
                responder.send(outcome);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<Types>, config: Config) -> io::Result<()> {
        self.keep_snapshot(meta.clone(), config.clone()).await?;
        let mut applied = self.0.applied.lock();
        *applied = meta.clone();
        self.publish(config);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Config>>> {
        Ok(self.0.stored.lock().snapshot.clone().map(|(meta, snapshot)| Snapshot { meta, snapshot }))
    }
}

impl RaftSnapshotBuilder<Types> for Storage {
    type SnapshotData = Config;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Config>> {
        let (meta, snapshot) = {
            let applied = self.0.applied.lock();
            (SnapshotMeta::clone(&applied), Config::clone(&self.0.config.borrow()))
        };
        self.keep_snapshot(meta.clone(), snapshot.clone()).await?;
        Ok(Snapshot { meta, snapshot })
    }
}
