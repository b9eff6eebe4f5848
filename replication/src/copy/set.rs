//! This node's copies, opened and removed as the configuration says.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use quorate_latch::{Mutex, RwLock};
use quorate_storage::{Error, LogOptions, Result, StoreOptions};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::sleep;

use super::follower::{Event, Follower};
use super::{Condition, Files, LocalCopy, Role, flusher};
use crate::config::{Config, Generation, Holder, NodeId, TablespaceId, ViewId};
use crate::counters::count;
use crate::findings::FindingKind;
use crate::fullness::RETRY_INTERVAL;
use crate::node::LocalMember;
use crate::service::Service;
use crate::site;
use crate::surveillance::CopyReport;
use crate::transport::message::Subject;

const FOLDER_PREFIX: &str = "tablespace-";
/// A lock site has little in flight, so a full queue means a stalled copy. It resends what is dropped.
const MAX_QUEUED_EVENTS: usize = 256;

pub(crate) struct LocalCopies {
    node: Arc<LocalMember>,
    service: RwLock<Option<Arc<dyn Service>>>,
    slots: Mutex<BTreeMap<TablespaceId, Slot>>,
}

struct Slot {
    generation: Generation,
    /// The open copy, unless its files were too damaged to open.
    copy: Option<Arc<LocalCopy>>,
    attempted: ViewId,
}

pub(crate) fn folder_name(tablespace: TablespaceId, generation: Generation) -> String {
    format!("{FOLDER_PREFIX}{tablespace}-{generation}")
}

/// The copies' folders that a configuration lets stay.
#[derive(Clone, PartialEq)]
struct Kept {
    current: Vec<String>,
    /// The tablespaces of which an earlier copy here, damaged or a former member's, may be the best that is left.
    unreplaced: Vec<TablespaceId>,
}

impl Kept {
    fn under(config: &Config, me: NodeId) -> Self {
        let mut kept = Self { current: Vec::new(), unreplaced: Vec::new() };
        for (id, tablespace) in &config.tablespaces {
            let holder = tablespace.holders.get(&me);
            kept.current.extend(holder.map(|holder| folder_name(*id, holder.generation)));
            let is_predecessor = |node| node != me && config.node_name(node) == config.node_name(me);
            if holder.is_some_and(|holder| !holder.promoted)
                || tablespace.assignment.copies().any(is_predecessor)
            {
                kept.unreplaced.push(*id);
            }
        }
        kept
    }

    /// The folders to remove. Of a tablespace's earlier ones only the first stays, as no later one has counted.
    fn others(&self, mut names: Vec<String>) -> Vec<String> {
        names.retain(|name| name.starts_with(FOLDER_PREFIX) && !self.current.contains(name));
        for id in &self.unreplaced {
            let prefix = format!("{FOLDER_PREFIX}{id}-");
            let generations = names.iter().filter_map(|name| name.strip_prefix(&prefix)?.parse().ok());
            if let Some(first) = generations.min() {
                names.retain(|name| *name != folder_name(*id, first));
            }
        }
        names
    }
}

pub(super) fn report_failure(node: &LocalMember, tablespace: TablespaceId, error: &Error) {
    if let Error::Corrupt(_) = error {
        node.find(Some(tablespace), FindingKind::SetAside, format!("the copy is set aside: {error}"));
        count(&node.counters.damaged_copies);
        node.news.send_replace(());
    } else {
        node.halt(error.clone().into());
    }
}

impl LocalCopies {
    pub fn new(node: Arc<LocalMember>) -> Self {
        Self { node, service: RwLock::default(), slots: Mutex::default() }
    }

    pub fn get(&self, tablespace: TablespaceId) -> Option<Arc<LocalCopy>> {
        self.slots.lock().get(&tablespace)?.copy.clone()
    }

    pub fn all(&self) -> Vec<Arc<LocalCopy>> {
        self.slots.lock().values().filter_map(|slot| slot.copy.clone()).collect()
    }

    pub fn impaired(&self) -> BTreeMap<TablespaceId, Generation> {
        let slots = self.slots.lock();
        let impaired =
            slots.iter().filter(|(_, slot)| slot.copy.as_ref().is_some_and(|copy| copy.is_impaired()));
        impaired.map(|(id, slot)| (*id, slot.generation)).collect()
    }

    pub fn post(&self, subject: Subject, event: Event) {
        if let Some(copy) = self.get(subject.tablespace).filter(|copy| copy.generation == subject.generation)
        {
            let _ = copy.events.try_send(event);
        }
    }

    pub fn deliver(&self, from: NodeId, message: Bytes) {
        let service = self.service.read().clone();
        if let Some(service) = service {
            service.receive(from, message);
        }
    }

    pub fn reports(&self) -> BTreeMap<TablespaceId, CopyReport> {
        let report = |slot: &Slot| match &slot.copy {
            Some(copy) => copy.report(),
            None => CopyReport { generation: slot.generation, damaged: true, ..CopyReport::default() },
        };
        self.slots.lock().iter().map(|(id, slot)| (*id, report(slot))).collect()
    }

    /// Follows the configuration until the node halts, and then shuts every copy.
    pub fn serve(self: &Arc<Self>, service: Arc<dyn Service>) {
        struct Serving(Arc<LocalCopies>);
        impl Drop for Serving {
            fn drop(&mut self) {
                self.0.close(|_, _| true);
                self.0.service.write().take();
            }
        }
        *self.service.write() = Some(service.clone());
        let serving = Serving(self.clone());
        self.node.spawn(async move {
            let copies = &serving.0;
            let mut configs = copies.node.config.subscribe();
            let mut swept = None;
            loop {
                let config = configs.borrow_and_update().clone();
                match copies.follow(&config, &service, &mut swept).await {
                    Ok(()) => _ = configs.changed().await,
                    Err(Error::Full) => {
                        copies.node.fullness.stall();
                        sleep(RETRY_INTERVAL).await;
                    }
                    Err(error) => return copies.node.halt(error.into()),
                }
            }
        });
    }

    async fn follow(
        &self,
        config: &Config,
        service: &Arc<dyn Service>,
        swept: &mut Option<Kept>,
    ) -> Result<()> {
        let me = self.node.id;
        let held: BTreeMap<_, _> =
            config.tablespaces.iter().filter_map(|(id, t)| Some((*id, *t.holders.get(&me)?))).collect();
        self.close(|id, slot| held.get(&id).is_none_or(|holder| holder.generation != slot.generation));
        let kept = Kept::under(config, me);
        if swept.replace(kept.clone()).as_ref() != Some(&kept) {
            self.remove_folders_except(kept).await?;
        }
        let mut outcome = Ok(());
        for (id, holder) in &held {
            // The catalog is small, so it takes a small share and the others divide the rest.
            let shares = if *id == TablespaceId::GLOBAL { 16 } else { held.len().max(2) as u64 - 1 };
            let budget = self.node.options.cache_bytes / shares;
            if !self.slots.lock().contains_key(id) {
                let copy = self.open(*id, *holder, budget, service).await;
                if matches!(copy, Err(Error::Full)) {
                    outcome = Err(Error::Full);
                    continue;
                }
                let copy = copy.inspect_err(|error| report_failure(&self.node, *id, error)).ok();
                self.slots.lock().insert(*id, Slot { generation: holder.generation, copy, attempted: 0 });
                self.node.news.send_replace(());
            }
            let mut slots = self.slots.lock();
            let Some(Slot { copy: Some(copy), attempted, .. }) = slots.get_mut(id) else { continue };
            copy.flush_bytes.store(self.node.options.tuning.flush_bytes.min(budget / 6), Relaxed);
            if let Some(view) = config.tablespaces[id].attempt
                && Some(&view.run) == self.node.run.get()
                && view.id > std::mem::replace(attempted, view.id)
            {
                copy.spawn(site::attempt(copy.clone(), view.id));
            }
        }
        outcome
    }

    fn close(&self, unwanted: impl Fn(TablespaceId, &Slot) -> bool) {
        let closed: Vec<_> = self.slots.lock().extract_if(.., |id, slot| unwanted(*id, slot)).collect();
        for copy in closed.iter().filter_map(|(_, slot)| slot.copy.as_ref()) {
            copy.shut(Condition::Closed);
        }
    }

    async fn remove_folders_except(&self, kept: Kept) -> Result<()> {
        let disk = self.node.options.disk.clone();
        let remove = move || {
            for name in &kept.others(disk.list()?) {
                // A last write of the closed copy can get in the way; the next start tries again.
                disk.remove(name).unwrap_or_else(|error| tracing::warn!("cannot remove {name}: {error}"));
            }
            Ok(())
        };
        self.node.blocking(remove).await
    }

    async fn open(
        &self,
        id: TablespaceId,
        holder: Holder,
        budget: u64,
        service: &Arc<dyn Service>,
    ) -> Result<Arc<LocalCopy>> {
        let (root, tuning) = (self.node.options.disk.clone(), &self.node.options.tuning);
        let log =
            LogOptions { segment_bytes: tuning.log_segment_bytes, tail_bytes: (budget / 32).min(8 << 20) };
        let store = StoreOptions { cache_bytes: (budget / 2) as usize };
        let is_alone = self.node.config().tablespaces.get(&id).is_some_and(|it| it.holders.len() == 1);
        let open = move || {
            Files::open(root.subfolder(&folder_name(id, holder.generation))?, holder, is_alone, log, store)
        };
        let Files { disk, log, store, promised, mended } = self.node.blocking(open).await?;
        if let Some(damage) = mended {
            self.node.find(Some(id), FindingKind::Log, damage);
        }
        let (events, queue) = mpsc::channel(MAX_QUEUED_EVENTS);
        let copy = Arc::new(LocalCopy {
            node: self.node.clone(),
            service: service.clone(),
            tablespace: id,
            generation: holder.generation,
            disk,
            log,
            durable: AtomicU64::new(store.flushed().index),
            store: Arc::new(store),
            everywhere: AtomicU64::new(0),
            copiers: AtomicU64::new(0),
            backlog_bytes: AtomicU64::new(0),
            flush_bytes: AtomicU64::new(tuning.flush_bytes),
            copied_bytes: Mutex::default(),
            role: Mutex::new(Role::Idle),
            released: AtomicU64::new(0),
            syncing: AtomicBool::new(false),
            flush_wanted: Notify::new(),
            events,
            condition: watch::Sender::new(Condition::Sound),
            degradation: Default::default(),
        });
        copy.spawn(Follower::new(copy.clone(), promised).run(queue));
        copy.spawn(flusher::run(copy.clone()));
        Ok(copy)
    }
}
