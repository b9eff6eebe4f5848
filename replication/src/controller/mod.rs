//! The Raft leader's duty: to notice what the configuration needs, and propose it.
//!
//! The controller keeps no state. Every proposal is a compare-and-set, so a deposed leader that
//! acts on an old picture changes nothing.

mod holders;
mod lock_sites;
mod voters;

use std::sync::Arc;

use futures::future::join_all;
use tokio::time::sleep;

use crate::config::{Command, NodeId};
use crate::node::LocalMember;
use crate::surveillance::TICK;
use crate::survey::Survey;

pub(crate) async fn run(node: Arc<LocalMember>) {
    let (mut configs, mut news) = (node.config.subscribe(), node.news.subscribe());
    let consensus = node.consensus();
    loop {
        let survey = Survey { config: configs.borrow_and_update().clone(), sightings: node.sightings() };
        if consensus.is_leading() {
            let commands = plan(&survey, &node);
            if commands.is_empty() {
                let nodes = survey.config.active_members().map(|(id, _)| id).collect();
                consensus.reshape(&nodes, &survey.wanted_voters()).await;
            }
            join_all(commands.into_iter().map(|command| consensus.propose_once(command))).await;
        } else if node.is_stalled() && consensus.leader() == Some(node.id) {
            let can_take_over = |voter: &&NodeId| survey.is_running(**voter) && !survey.is_stalled(**voter);
            if let Some(successor) =
                survey.config.voters.iter().filter(|voter| **voter != node.id).find(can_take_over)
            {
                consensus.transfer_leadership(*successor).await;
            }
        }
        tokio::select! {
            biased;
            _ = configs.changed() => {}
            _ = news.changed() => {}
            () = sleep(TICK) => {}
        }
    }
}

fn plan(survey: &Survey, node: &LocalMember) -> Vec<Command> {
    let config = &survey.config;
    let mut commands = Vec::new();
    let mut load = survey.lock_site_load();
    for (id, tablespace) in &config.tablespaces {
        let change = survey
            .plan_lock_site(*id, &mut load, node.options.tuning.rebalance_after)
            .or_else(|| survey.plan_holders(*id));
        commands.extend(change.map(|change| tablespace.propose(*id, change)));
    }
    for (id, member) in &config.members {
        if member.retired && !config.refers_to(*id) {
            commands.push(Command::Forget(*id));
        } else if member.draining && !member.retired && !config.refers_to(*id) {
            commands.push(Command::Retire(*id));
        }
    }
    // A member that is down may come back as any release.
    let members = || config.active_members().map(|(id, _)| id);
    if members().all(|id| survey.is_running(id)) {
        let spoken = node.transport.negotiation.spoken_by_all(members());
        commands.extend(spoken.filter(|spoken| *spoken > config.cluster_version).map(Command::Raise));
    }
    commands
}
