//! Which of a node's sessions listen to which channels.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_catalog::Oid;
use quorate_latch::Mutex;
use quorate_txn::ProcessId;

use super::{Backend, Notification, PortableState};

type Audience = BTreeMap<ProcessId, Arc<Backend>>;

/// A node's listening sessions, by database and channel.
#[derive(Default)]
pub struct Listeners(Mutex<BTreeMap<(Oid, String), Audience>>);

impl Listeners {
    pub fn deliver(&self, database: Oid, notifications: Vec<Notification>) {
        let channels = self.0.lock();
        for notification in notifications.into_iter().map(Arc::new) {
            let audience = channels.get(&(database, notification.channel.clone()));
            audience
                .into_iter()
                .flat_map(Audience::values)
                .for_each(|backend| backend.deliver(&notification));
        }
    }

    fn add(&self, backend: &Arc<Backend>, channel: &str) {
        let mut channels = self.0.lock();
        channels
            .entry((backend.database, channel.to_owned()))
            .or_default()
            .insert(backend.process, backend.clone());
    }

    fn remove(&self, backend: &Backend, channel: String) {
        if let std::collections::btree_map::Entry::Occupied(mut audience) =
            self.0.lock().entry((backend.database, channel))
        {
            audience.get_mut().remove(&backend.process);
            if audience.get().is_empty() {
                audience.remove();
            }
        }
    }
}

impl PortableState {
    pub fn channels(&self) -> std::cell::Ref<'_, std::collections::BTreeSet<String>> {
        self.channels.borrow()
    }

    pub fn listen(&self, channel: &str) {
        self.channels.borrow_mut().insert(channel.to_owned());
        self.node.listeners.add(&self.backend, channel);
    }

    pub fn unlisten(&self, channel: &str) {
        self.channels.borrow_mut().remove(channel);
        self.node.listeners.remove(&self.backend, channel.to_owned());
    }

    pub fn stop_listening(&self) {
        self.channels
            .take()
            .into_iter()
            .for_each(|channel| self.node.listeners.remove(&self.backend, channel));
    }
}
