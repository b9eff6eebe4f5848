//! What an operator can change while the cluster runs.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::time::timeout;

use crate::cluster::Cluster;
use crate::config::{Change, Command, Config, Copies, Placement, Refusal, Tablespace, TablespaceId};
use crate::error::Error;
use crate::node::QUORUM_TIMEOUT;

fn data_node_names(config: &Config) -> BTreeSet<&str> {
    config.data_nodes().map(|(_, member)| member.name.as_str()).collect()
}

fn tablespace(config: &Config, id: TablespaceId) -> Result<&Tablespace, Error> {
    config.tablespaces.get(&id).ok_or_else(|| Error::NotFound { kind: "tablespace", name: id.to_string() })
}

impl Cluster {
    /// A configuration that has every change finished before this call, at whichever node.
    pub async fn refresh(&self) -> Result<Arc<Config>, Error> {
        self.propose(Command::Barrier).await.map(|()| self.config())
    }

    /// Returns once the tablespace exists. It takes statements as soon as its first view is activated.
    pub async fn create_tablespace(&self, name: &str, placement: Placement) -> Result<TablespaceId, Error> {
        let token = self.random();
        let plan = |config: &Config| match config.tablespace_named(name) {
            Some(id) if config.tablespaces[&id].token == token => Ok(None),
            Some(_) => Err(Error::Exists(name.into())),
            None => {
                placement.check(&data_node_names(config)).map_err(Error::Impossible)?;
                let (id, holders) =
                    (config.next_tablespace(), self.survey().wanted_holders(&placement, None));
                Ok(Some(Command::Create {
                    id,
                    token,
                    name: name.into(),
                    placement: placement.clone(),
                    holders,
                }))
            }
        };
        let config = self.converge(plan).await?;
        Ok(config.tablespace_named(name).expect("the plan ends when the tablespace exists"))
    }

    /// Records new options, which the copies and quorums then follow. `alter` must be idempotent.
    pub async fn alter_tablespace(
        &self,
        id: TablespaceId,
        alter: impl Fn(&mut Placement),
    ) -> Result<(), Error> {
        let plan = |config: &Config| {
            let tablespace = tablespace(config, id)?;
            let mut placement = tablespace.placement.clone();
            alter(&mut placement);
            if placement == tablespace.placement {
                return Ok(None);
            }
            placement.check(&data_node_names(config)).map_err(Error::Impossible)?;
            Ok(Some(tablespace.propose(id, Change::Place(placement))))
        };
        self.converge(plan).await.map(drop)
    }

    pub async fn rename_tablespace(&self, id: TablespaceId, name: &str) -> Result<(), Error> {
        let plan = |config: &Config| match config.tablespace_named(name) {
            Some(named) if named == id => Ok(None),
            Some(_) => Err(Error::Exists(name.into())),
            None => Ok(Some(tablespace(config, id)?.propose(id, Change::Rename(name.into())))),
        };
        self.converge(plan).await.map(drop)
    }

    /// Removes the tablespace and every copy of it, whatever they hold.
    pub async fn drop_tablespace(&self, id: TablespaceId) -> Result<(), Error> {
        let plan = |config: &Config| Ok(config.tablespaces.get(&id).map(|t| t.propose(id, Change::Drop)));
        self.converge(plan).await.map(drop)
    }

    /// Moves a node's copies and duties elsewhere, and returns once it is no longer a member.
    /// The removal goes on if the caller stops waiting.
    pub async fn remove_node(&self, name: &str) -> Result<(), Error> {
        let missing = || Error::NotFound { kind: "node", name: name.into() };
        let node = self.refresh().await?.member_named(name).ok_or_else(missing)?;
        if node == self.id() {
            return Err(Error::Impossible("a node cannot remove itself; connect to another".into()));
        }
        let plan = |config: &Config| {
            if config.members.get(&node).is_none_or(|member| member.draining || member.retired) {
                return Ok(None);
            }
            let mut remaining = data_node_names(config);
            remaining.remove(name);
            for tablespace in config.tablespaces.values() {
                // A preference for the node lapses with it, but a demand for a copy there does not.
                let mut placement = tablespace.placement.clone();
                placement.votes.remove(name);
                placement.lock_site.take_if(|site| site == name);
                let checked = match &placement.copies {
                    Copies::Named(names) if names.contains(name) => {
                        Err(format!("its copies name \"{name}\""))
                    }
                    _ => placement.check(&remaining),
                };
                checked.map_err(|why| {
                    Error::Impossible(format!("tablespace \"{}\" needs this node: {why}", tablespace.name))
                })?;
            }
            Ok(Some(Command::Drain(node)))
        };
        self.converge(plan).await?;
        let gone = |config: &Arc<Config>| config.members.get(&node).is_none_or(|member| member.retired);
        let _ = self.watch_config().wait_for(gone).await;
        Ok(())
    }

    /// Proposes what `plan` makes of the newest configuration, until it has nothing to propose.
    async fn converge(
        &self,
        plan: impl Fn(&Config) -> Result<Option<Command>, Error>,
    ) -> Result<Arc<Config>, Error> {
        let mut config = self.refresh().await?;
        while let Some(command) = plan(&config)? {
            self.propose(command).await?;
            config = self.config();
        }
        Ok(config)
    }

    async fn propose(&self, command: Command) -> Result<(), Error> {
        match timeout(QUORUM_TIMEOUT, self.node.consensus().propose(command)).await {
            Ok(Ok(()) | Err(Refusal::Outdated)) => Ok(()),
            Ok(Err(refusal)) => Err(Error::Impossible(refusal.to_string())),
            Err(_) => {
                let config = self.config();
                let down = config.voters.iter().filter(|voter| !self.is_up(**voter));
                Err(Error::NoQuorum { missing: down.map(|voter| config.node_name(*voter).into()).collect() })
            }
        }
    }
}
