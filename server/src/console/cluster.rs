//! The nodes and their links, the grid of copies, and the verdict on them all.

use quorate_replication::{CopyState, CopyStatus, Link, LinkState, NodeStatus, Status, TablespaceStatus};
use quorate_system::monitor::Period;
use quorate_tools::html::graph::{self, Edge, Vertex};
use quorate_tools::html::{Html, Tone, html, panel, table, whole};

use super::counted;

pub fn verdict(status: &Status, links: &[Link]) -> (Tone, String) {
    let unavailable = status.tablespaces.iter().filter(|tablespace| !tablespace.available);
    let down = status.nodes.iter().filter(|node| !node.up);
    let full = status.nodes.iter().filter(|node| node.up && node.disk_full);
    let stalled = status.nodes.iter().filter(|node| node.up && node.disk_stalled);
    let mut copies = status.tablespaces.iter().flat_map(|tablespace| &tablespace.copies);
    if let Some(names) = listed(unavailable.map(|tablespace| &tablespace.name)) {
        (Tone::Bad, format!("{names} unavailable"))
    } else if let Some(names) = listed(full.map(|node| &node.name)) {
        (Tone::Bad, format!("{names} out of disk space"))
    } else if let Some(names) = listed(stalled.map(|node| &node.name)) {
        (Tone::Doubtful, format!("Serving, but {names} waiting for a disk"))
    } else if let Some(names) = listed(down.map(|node| &node.name)) {
        (Tone::Doubtful, format!("Serving, but {names} down"))
    } else if copies.any(|copy| copy.state != CopyState::Current) {
        (Tone::Doubtful, "Serving, while copies catch up or are repaired".to_owned())
    } else if links.iter().any(|link| link.state != LinkState::Direct) {
        (Tone::Doubtful, "Serving, round a broken link".to_owned())
    } else {
        (Tone::Good, "Healthy".to_owned())
    }
}

/// The names as the subject of a sentence, with its verb.
fn listed<'a>(names: impl Iterator<Item = &'a String>) -> Option<String> {
    match &names.collect::<Vec<_>>()[..] {
        [] => None,
        [only] => Some(format!("{only} is")),
        [first, second] => Some(format!("{first} and {second} are")),
        [first, others @ ..] => Some(format!("{first} and {} others are", others.len())),
    }
}

fn state(node: &NodeStatus) -> (Tone, &'static str) {
    match node {
        NodeStatus { up: false, .. } => (Tone::Bad, "down"),
        NodeStatus { disk_full: true, .. } => (Tone::Bad, "disk full"),
        NodeStatus { disk_stalled: true, .. } => (Tone::Bad, "disk stalled"),
        NodeStatus { draining: true, .. } => (Tone::Doubtful, "draining"),
        _ => (Tone::Good, "up"),
    }
}

pub fn nodes(status: &Status, links: &[Link], latest: Option<&Period>) -> Html {
    let row = |node: &NodeStatus| {
        let load = latest.and_then(|period| {
            let share = period.nodes.iter().find(|share| share.node == node.name && node.up)?;
            Some([share.sessions as f64, share.statements as f64 / period.length.as_secs_f64()].map(whole))
        });
        let [sessions, statements] = load.unwrap_or_default();
        let (role, (tone, state)) = (if node.witness { ", witness" } else { "" }, state(node));
        html!(
            "<td><b>{}</b><small>{}{}</small></td><td>{}</td><td class='number'>{}</td><td class='number'>{}</td>",
            node.name,
            node.address,
            role,
            tone.badge(state),
            sessions,
            statements
        )
    };
    let headings = html!(
        "<th>Node</th><th>State</th><th class='number'>Sessions</th><th class='number'>Statements/s</th>"
    );
    let list = table(&headings, status.nodes.iter().map(row), "There are no nodes.");
    let voters = status.nodes.iter().filter(|node| node.voter);
    let aside =
        html!("{} of {} up", voters.clone().filter(|node| node.up).count(), counted(voters.count(), "voter"));
    panel(
        "Nodes and links",
        &aside,
        &html!("<div class='figure'>{}{}</div>", network(&status.nodes, links), list),
    )
}

/// One edge for each pair of nodes, which shows the worse of its two directions.
fn network(nodes: &[NodeStatus], links: &[Link]) -> Html {
    let vertices: Vec<_> =
        nodes.iter().map(|node| Vertex { label: node.name.clone(), tone: state(node).0 }).collect();
    let place = |name: &str| nodes.iter().position(|node| node.name == name);
    let mut worst = std::collections::BTreeMap::new();
    for (link, from, to) in links.iter().filter_map(|link| Some((link, place(&link.from)?, place(&link.to)?)))
    {
        let state = worst.entry((from.min(to), from.max(to))).or_insert(link.state);
        *state = link.state.max(*state);
    }
    let edge = |(ends, state): ((usize, usize), LinkState)| Edge {
        ends,
        tone: match state {
            LinkState::Direct => Tone::Good,
            LinkState::Relayed => Tone::Doubtful,
            LinkState::Down => Tone::Bad,
        },
        is_arrow: false,
        explanation: format!("{} and {}: {}", nodes[ends.0].name, nodes[ends.1].name, state.name()),
    };
    graph::draw("Links between nodes", &vertices, &worst.into_iter().map(edge).collect::<Vec<_>>())
}

pub fn tablespaces(status: &Status) -> Html {
    let holders = || status.nodes.iter().filter(|node| !node.witness);
    let row = |tablespace: &TablespaceStatus| {
        let cell = |node: &NodeStatus| match tablespace.copies.iter().find(|copy| copy.node == node.name) {
            Some(held) => copy(held, tablespace),
            None => html!("<td></td>"),
        };
        let margin = match (tablespace.available, tablespace.failures_tolerated) {
            (false, _) => Tone::Bad.badge("unavailable"),
            (true, 0) => Tone::Doubtful.badge("none"),
            (true, failures) => Tone::Good.badge(&failures.to_string()),
        };
        html!(
            "<td><b>{0}</b><small>view {1}</small></td>{2}<td class='number'>{3} of {5}<small>recovery {4}</small></td>\
             <td class='number'>{6}</td>",
            tablespace.name,
            tablespace.view,
            holders().map(cell).collect::<Html>(),
            tablespace.write_quorum,
            tablespace.recovery_quorum,
            tablespace.write_quorum + tablespace.recovery_quorum - 1,
            margin
        )
    };
    let headings = html!(
        "<th>Tablespace</th>{}<th class='number'>Write quorum</th><th class='number'>More failures<br>it can take</th>",
        holders().map(|node| html!("<th class='copy'>{}</th>", node.name)).collect::<Html>()
    );
    let available = status.tablespaces.iter().filter(|tablespace| tablespace.available).count();
    let aside = html!("{} of {} available", available, status.tablespaces.len());
    panel(
        "Tablespaces and copies",
        &aside,
        &table(&headings, status.tablespaces.iter().map(row), "There are none yet."),
    )
}

fn copy(copy: &CopyStatus, tablespace: &TablespaceStatus) -> Html {
    let is_lock_site = tablespace.available && copy.node == tablespace.lock_site;
    let badge = match copy.state {
        _ if is_lock_site => Tone::Good.badge("lock site"),
        CopyState::Current if copy.leaving => Tone::Plain.badge("leaving"),
        CopyState::Current => Tone::Good.badge("current"),
        CopyState::Stale => Tone::Doubtful.badge("stale"),
        CopyState::Damaged => Tone::Bad.badge("damaged"),
        CopyState::Down => Tone::Bad.badge("down"),
    };
    let detail = match (copy.state, copy.copied_bytes, copy.lag) {
        (CopyState::Stale, Some(bytes), _) => format!("{} MB copied", bytes >> 20),
        (CopyState::Stale | CopyState::Down, _, Some(lag @ 1..)) => format!("{} behind", whole(lag as f64)),
        _ => counted(copy.votes as usize, "vote"),
    };
    html!(
        "<td class='copy {}'>{}<small>{}</small></td>",
        if is_lock_site { "lock-site" } else { "" },
        badge,
        detail
    )
}
