//! The settings that lie beneath every session's own: those of `ALTER SYSTEM`, and the facts of its node.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_catalog::{Catalog, SettingDefault, oids};

use super::{Definition, SettingLayers, Settings};
use crate::{SessionState, SqlNode};

/// Values as SHOW prints them, by lower-case name.
pub(super) type SystemLayer = Arc<BTreeMap<String, String>>;

pub(crate) fn stored(catalog: &Catalog) -> &[SettingDefault] {
    catalog.role(oids::POSTGRES_ROLE).map_or(&[], |role| &role.system_settings)
}

impl Settings {
    /// Takes the cluster's and the node's values for whatever nothing else has set.
    pub fn take_system_settings(&mut self, node: &SqlNode, catalog: &Catalog) {
        let of_cluster =
            stored(catalog).iter().map(|setting| (setting.name.as_str(), setting.value.as_str()));
        let of_node = node.facts.get().into_iter().flatten().map(|(name, value)| (*name, value.as_str()));
        let checked = of_cluster.chain(of_node).filter_map(|(name, value)| {
            let value = match Definition::named(name) {
                Some(definition) => definition.kind.parse(name, value).ok()?.text,
                None => value.to_owned(),
            };
            Some((name.to_ascii_lowercase(), value))
        });
        self.replace_system_layer(Arc::new(checked.collect()));
    }

    fn replace_system_layer(&mut self, new: SystemLayer) {
        let old = std::mem::replace(&mut self.system, new.clone());
        for name in old.keys().chain(new.keys()) {
            if let Some(definition) = Definition::named(name).filter(|_| !self.changed.contains_key(name)) {
                // ALTER SYSTEM checked the cluster's values, and a node's facts have no parsed field.
                _ = definition.apply(self, new.get(name).map_or(definition.default, String::as_str));
            }
        }
    }

    /// Whether a setting has its value from the cluster or the node.
    pub fn is_from_system(&self, name: &str) -> bool {
        let name = name.to_ascii_lowercase();
        self.system.contains_key(&name) && !self.changed.contains_key(&name)
    }
}

/// Brings a session that is between transactions up to the last `ALTER SYSTEM` that its node has seen.
#[inline]
pub fn follow_system_settings(state: &SessionState) {
    let changes = state.node.schema.system_setting_changes();
    if state.settings.borrow().system_changes != Some(changes) {
        catch_up(state, changes);
    }
}

#[cold]
fn catch_up(state: &SessionState, changes: u64) {
    let mut layers = state.settings.borrow_mut();
    let mut initial = Settings::clone(&layers.initial);
    initial.take_system_settings(&state.node, &state.node.schema.last_known().catalog);
    if initial.system != layers.initial.system {
        let mut current = Settings::clone(&layers.committed);
        current.replace_system_layer(initial.system.clone());
        let SettingLayers { custom, .. } = std::mem::replace(&mut *layers, SettingLayers::new(current));
        (layers.initial, layers.custom) = (Arc::new(initial), custom);
    }
    layers.system_changes = Some(changes);
}
