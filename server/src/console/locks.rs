//! Who waits for whom now, and the latest deadlocks, as graphs.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use quorate_context::access::may_watch;
use quorate_context::{Activity, SqlNode};
use quorate_tools::html::graph::{self, Edge, Vertex};
use quorate_tools::html::{Html, Tone, duration, html, nothing, panel, table};
use quorate_txn::{Blockers, Deadlock, DeadlockMember, LockRow, ProcessId};
use quorate_values::datetime::Timestamp;

use super::{Viewer, counted, moment, statement};

const MAX_SESSIONS: usize = 8;
const MAX_DEADLOCKS: usize = 3;

fn figure(title: &str, vertices: &[Vertex], edges: &[Edge], rows: impl Iterator<Item = Html>) -> Html {
    let list = table(&html!("<th>Process</th><th>Statement</th>"), rows, "");
    html!("<div class='figure'>{}{}</div>", graph::draw(title, vertices, edges), list)
}

fn arrow(ends: (usize, usize), explanation: String) -> Edge {
    Edge { ends, tone: Tone::Plain, is_arrow: true, explanation }
}

pub async fn waits(node: &SqlNode, viewer: &Viewer<'_>) -> Html {
    let awaited = node.engine.locks().await.into_iter().filter(|lock| !lock.granted);
    let waits: BTreeMap<ProcessId, LockRow> = awaited.map(|lock| (lock.process, lock)).collect();
    if waits.is_empty() {
        return panel("Lock waits", &Html::default(), &nothing("Nobody is waiting for a lock."));
    }
    let blockers = node.engine.blockers().await;
    let (shown, sessions) = (most_blocking(&waits, &blockers), quorate_system::peers::activity(node).await);
    let vertex = |process: &ProcessId| Vertex {
        label: process.to_string(),
        tone: if waits.contains_key(process) { Tone::Plain } else { Tone::Doubtful },
    };
    let mut edges = Vec::new();
    for (from, wait) in
        shown.iter().enumerate().filter_map(|(from, process)| Some((from, waits.get(process)?)))
    {
        let blocked_by = blockers.of(wait.process);
        let blockers = (0..shown.len()).filter(|to| blocked_by.contains(&shown[*to]));
        edges
            .extend(blockers.map(|to| arrow((from, to), format!("{} on {}", wait.mode.name(), wait.target))));
    }
    let rows = shown.iter().map(|process| {
        let activity = sessions.iter().find(|session| session.process == *process);
        session(*process, activity, waits.get(process), viewer)
    });
    let picture = figure("Who waits for whom", &shown.iter().map(vertex).collect::<Vec<_>>(), &edges, rows);
    panel(
        "Lock waits",
        &html!("{} waiting; arrows point at who is in the way", counted(waits.len(), "session")),
        &picture,
    )
}

/// The sessions worth showing: first those that wait for nobody, then by how many each holds up.
fn most_blocking(waits: &BTreeMap<ProcessId, LockRow>, blockers: &Blockers) -> Vec<ProcessId> {
    let mut held_up: BTreeMap<_, usize> = waits.keys().map(|process| (*process, 0)).collect();
    for blocker in waits.keys().flat_map(|process| blockers.of(*process)) {
        *held_up.entry(blocker).or_default() += 1;
    }
    let mut processes: Vec<_> = held_up.keys().copied().collect();
    processes.sort_by_key(|process| (waits.contains_key(process), Reverse(held_up[process])));
    processes.truncate(MAX_SESSIONS);
    processes
}

fn session(process: ProcessId, activity: Option<&Activity>, wait: Option<&LockRow>, viewer: &Viewer) -> Html {
    let Some(activity) = activity else {
        return html!("<td>{}</td><td><small>has ended</small></td>", process);
    };
    let visible =
        Some(activity).filter(|activity| viewer.is_confirmed && may_watch(&viewer.authority, activity.user));
    let doing = match (wait, visible) {
        (Some(wait), _) => format!("waits for {}", wait.target),
        (None, Some(activity)) => activity.state.name().to_owned(),
        (None, None) => "holds the lock".to_owned(),
    };
    let since = visible.map(|activity| (Timestamp::now().0 - activity.state_change.0).max(0) as f64 / 1e3);
    html!(
        "<td>{}<small>{} on {}</small></td><td>{}<small>{}{}</small></td>",
        process,
        viewer.role_name(activity.user),
        activity.node,
        statement(visible.map(|activity| activity.query.as_str())),
        doing,
        since.map(|milliseconds| format!(", {}", duration(milliseconds))).unwrap_or_default()
    )
}

pub async fn deadlocks(node: &SqlNode, viewer: &Viewer<'_>) -> Html {
    let deadlocks = node.engine.deadlocks().await;
    // A deadlock does not record its members' roles, so only those who may watch everyone see its statements.
    let is_visible = viewer.authority.acts_as(quorate_catalog::oids::READ_ALL_STATS_ROLE);
    let cycles = deadlocks.iter().rev().take(MAX_DEADLOCKS).map(|deadlock| cycle(deadlock, is_visible));
    let content =
        if deadlocks.is_empty() { nothing("There has been no deadlock.") } else { cycles.collect() };
    panel("Recent deadlocks", &html!("more in <code>quorate.deadlocks</code>"), &content)
}

fn cycle(Deadlock { detected_at, members }: &Deadlock, is_visible: bool) -> Html {
    let (mut vertices, mut edges) = (Vec::new(), Vec::new());
    for (place, DeadlockMember { process, mode, target, .. }) in members.iter().enumerate() {
        vertices.push(Vertex {
            label: process.to_string(),
            tone: if place == 0 { Tone::Bad } else { Tone::Plain },
        });
        edges.push(arrow((place, (place + 1) % members.len()), format!("{} on {target}", mode.name())));
    }
    let aborted =
        html!("; aborted {}", moment(Timestamp::from_unix_micros(*detected_at as i64), Timestamp::now()));
    let rows = members.iter().enumerate().take(MAX_SESSIONS).map(|(place, member)| {
        html!(
            "<td>{}<small>on {}</small></td><td>{}<small>waited for {}{}</small></td>",
            member.process,
            member.node,
            statement(is_visible.then_some(&member.statement)),
            member.target,
            if place == 0 { aborted.clone() } else { Html::default() }
        )
    });
    figure("A cycle of waits", &vertices, &edges, rows)
}
