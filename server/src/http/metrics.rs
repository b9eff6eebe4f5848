//! `/metrics`, in Prometheus' text format. It needs no quorum, and names no statement or user.

use std::collections::BTreeMap;
use std::path::Path;

use quorate_context::{SqlNode, State};
use quorate_replication::{CopyState, CopyStatus, LinkState, TablespaceStatus};
use quorate_system::monitor::BOUNDS_MICROS;
use quorate_values::datetime::Timestamp;

use super::{health, resources};
use crate::readers::{self, Readers, Slot};

#[derive(Default)]
struct Exposition(String);

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

impl Exposition {
    /// Each sample is its labels and its value.
    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, f64)>,
    ) {
        self.0 += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        let suffix = if kind == "histogram" { "_bucket" } else { "" };
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            self.0 += &format!("{name}{suffix}{labels} {value}\n");
        }
    }

    fn gauge(&mut self, name: &str, help: &str, value: impl Into<Option<f64>>) {
        self.family(name, "gauge", help, value.into().map(|value| (String::new(), value)));
    }

    fn counter(&mut self, name: &str, help: &str, value: impl Into<Option<f64>>) {
        self.family(name, "counter", help, value.into().map(|value| (String::new(), value)));
    }
}

pub async fn render(node: &SqlNode, data: &Path) -> String {
    let readers = readers::read(node).await;
    let mut out = Exposition::default();
    out.gauge(
        "quorate_ready",
        "1 if /health/ready answers 200.",
        f64::from(health::obstacle(node).is_none()),
    );
    let version = label("version", env!("CARGO_PKG_VERSION")) + "," + &label("node", node.cluster.name());
    out.family("quorate_build_info", "gauge", "This node's release and name.", [(version, 1.0)]);
    cluster(&mut out, node);
    backup_and_slots(&mut out, &readers);
    sessions(&mut out, node);
    latency(&mut out, node);
    for (name, value) in node.engine.counters() {
        let help = format!("{name} in quorate.stats, since this node started.");
        out.counter(&format!("quorate_{name}_total"), &help, value as f64);
    }
    let lags = quorate_subscriber::lags(node).into_iter();
    out.family(
        "quorate_subscription_lag_seconds",
        "gauge",
        "How far a subscription that this node applies is behind its publisher.",
        lags.map(|(database, name, lag)| {
            (label("database", &database) + "," + &label("subscription", &name), lag)
        }),
    );
    machine(&mut out, node, data);
    out.0
}

fn cluster(out: &mut Exposition, node: &SqlNode) {
    let status = node.cluster.status();
    let (nodes, tablespaces) = (&status.nodes, &status.tablespaces);
    let relayed = node.cluster.links().into_iter().filter(|link| link.state == LinkState::Relayed);
    let full = nodes.iter().filter(|node| node.disk_full);
    let stalled = nodes.iter().filter(|node| node.disk_stalled);
    let available = tablespaces.iter().filter(|tablespace| tablespace.available);
    for (name, help, count) in [
        ("quorate_nodes", "Members of the cluster.", nodes.len()),
        ("quorate_nodes_up", "Members that this node is in touch with.", node.cluster.up_nodes().len()),
        ("quorate_nodes_disk_full", "Members whose disk is full.", full.count()),
        ("quorate_nodes_disk_stalled", "Members whose disk does not answer.", stalled.count()),
        ("quorate_links_relayed", "Directions between live nodes that need a third.", relayed.count()),
        ("quorate_tablespaces", "Tablespaces.", tablespaces.len()),
        ("quorate_tablespaces_available", "Tablespaces that have a quorum.", available.count()),
    ] {
        out.gauge(name, help, count as f64);
    }

    let named = |tablespace: &TablespaceStatus| label("tablespace", &tablespace.name);
    let mut by_tablespace = |name: &str, help: &str, value: fn(&TablespaceStatus) -> f64| {
        out.family(
            name,
            "gauge",
            help,
            tablespaces.iter().map(|tablespace| (named(tablespace), value(tablespace))),
        );
    };
    by_tablespace("quorate_tablespace_available", "1 if it has a quorum.", |it| it.available.into());
    by_tablespace("quorate_tablespace_failures_tolerated", "More nodes that may fail at once.", |it| {
        it.failures_tolerated.into()
    });
    by_tablespace("quorate_tablespace_view", "Rises with each change of lock site.", |it| it.view as f64);

    let mut by_copy = |name: &str, help: &str, value: fn(&CopyStatus) -> Option<f64>| {
        let copies = tablespaces.iter().flat_map(|it| it.copies.iter().map(move |copy| (it, copy)));
        let sample =
            |(it, copy): (_, &CopyStatus)| Some((named(it) + "," + &label("copy", &copy.node), value(copy)?));
        // A replaced node shares its name with its heir for a while, and labels may not be repeated.
        out.family(name, "gauge", help, copies.filter_map(sample).collect::<BTreeMap<_, _>>());
    };
    by_copy("quorate_copy_current", "1 if it counts in the quorum.", |it| {
        Some((it.state == CopyState::Current).into())
    });
    by_copy("quorate_copy_lag_records", "Log records behind the furthest copy.", |it| Some(it.lag? as f64));
}

fn backup_and_slots(out: &mut Exposition, readers: &Readers) {
    let age = readers.last_backup.map(|reached| seconds_between(reached, Timestamp::now()));
    out.gauge("quorate_backup_age_seconds", "Since the moment that the last finished backup reaches.", age);
    let mut by_slot = |name: &str, help: &str, value: fn(&Slot) -> Option<f64>| {
        let samples = readers.slots.iter().filter_map(|slot| Some((label("slot", &slot.name), value(slot)?)));
        out.family(name, "gauge", help, samples);
    };
    by_slot("quorate_slot_active", "1 if it is being read.", |it| Some(it.is_active.into()));
    by_slot("quorate_slot_lost", "1 if it has been invalidated.", |it| Some(it.is_lost.into()));
    by_slot("quorate_slot_lag_seconds", "From its confirmed position to the newest commit.", |it| {
        it.lag.map(|lag| lag.as_secs_f64())
    });
}

fn sessions(out: &mut Exposition, node: &SqlNode) {
    let sessions: Vec<_> = node.backends().iter().map(|backend| backend.state()).collect();
    out.gauge("quorate_sessions", "Open SQL connections.", sessions.len() as f64);
    out.gauge("quorate_sessions_limit", "The value of --max-connections.", node.max_connections as f64);
    let states = [State::Active, State::Idle, State::IdleInTransaction, State::IdleInFailedTransaction];
    let count = |state: State| sessions.iter().filter(|session| session.0 == state).count() as f64;
    let by_state = states.map(|state| (label("state", state.name()), count(state)));
    out.family("quorate_sessions_by_state", "gauge", "By their state in pg_stat_activity.", by_state);
    let oldest = sessions.iter().filter_map(|(_, began)| *began).min();
    let age = oldest.map_or(0.0, |began| seconds_between(began, Timestamp::now()));
    out.gauge("quorate_oldest_transaction_seconds", "The age of this node's oldest open transaction.", age);
}

fn latency(out: &mut Exposition, node: &SqlNode) {
    const NAME: &str = "quorate_statement_duration_seconds";
    let histogram = quorate_system::monitor::Monitor::of(node).latencies.histogram();
    let bounds =
        BOUNDS_MICROS.iter().map(|bound| (*bound as f64 / 1e6).to_string()).chain(["+Inf".to_owned()]);
    let buckets = bounds.zip(histogram.buckets).scan(0, |count, (bound, more)| {
        *count += more;
        Some((label("le", &bound), *count as f64))
    });
    out.family(NAME, "histogram", "From a statement's arrival to its answer, commit included.", buckets);
    out.0 +=
        &format!("{NAME}_sum {}\n{NAME}_count {}\n", histogram.total_micros as f64 / 1e6, histogram.count());
}

fn machine(out: &mut Exposition, node: &SqlNode, data: &Path) {
    let started = seconds_between(Timestamp::from_unix_micros(0), node.started);
    out.gauge("process_start_time_seconds", "When this node joined, since 1970.", started);
    out.counter("process_cpu_seconds_total", "User and system time.", resources::cpu_seconds());
    out.gauge("process_resident_memory_bytes", "Memory in use.", resources::resident_bytes());
    out.gauge("quorate_data_bytes", "The size of the data folder.", resources::folder_bytes(data) as f64);
    if let Some(disk) = resources::disk_capacity(data) {
        out.gauge(
            "quorate_disk_bytes",
            "The size of the data folder's file system.",
            disk.total_bytes as f64,
        );
        out.gauge(
            "quorate_disk_available_bytes",
            "What is left of that file system.",
            disk.free_bytes as f64,
        );
    }
}

fn seconds_between(earlier: Timestamp, later: Timestamp) -> f64 {
    (later.0 - earlier.0).max(0) as f64 / 1e6
}
