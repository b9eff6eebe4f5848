//! The end of a move: proof that both ends hold the same rows, and then the way back.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures::future::try_join;
use quorate_values::encoding::text::quote_literal;
use tokio::time::{Instant, sleep};

use super::server::{Server, Table, publication};
use super::{INSERTS, MOVE, POLL_INTERVAL, catch_up};
use crate::terminal::printable;

/// The name of the cluster's publication, and of the source's subscription to it.
const FALL_BACK: &str = "quorate_fall_back";
/// How long sessions that are closing may take to go.
const QUIET_TIMEOUT: Duration = Duration::from_secs(3);

/// A failure before the subscription is dropped leaves the move under way.
pub async fn run(source: &Server, target: &Server, fingerprint: &str, falls_back: bool) -> Result<()> {
    let (started, tables) = (Instant::now(), source.tables().await?);
    require_quiet(source).await?;
    catch_up(source, target, fingerprint).await?;
    source.run("BEGIN").await?;
    for table in &tables {
        source.run(&format!("LOCK TABLE ONLY {} IN SHARE MODE", table.name)).await?;
    }
    compare(source, target, &tables).await?;
    let sequences = source.relations("c.relkind = 'S'").await?;
    for name in &sequences {
        let state = source.value(&format!("SELECT last_value || ', ' || is_called FROM {name}")).await?;
        target.run(&format!("SELECT setval({}, {state})", quote_literal(name))).await?;
    }
    refresh_views(target, source.relations("c.relkind = 'm' AND c.relispopulated").await?).await?;
    require_quiet(source).await?;
    if falls_back {
        let keyless = tables.iter().filter(|table| !table.has_identity);
        let identities: String =
            keyless.map(|table| format!("ALTER TABLE {} REPLICA IDENTITY FULL;", table.name)).collect();
        target.run(&(identities + &publication(FALL_BACK, tables.iter()))).await?;
    }
    target.run(&format!("DROP SUBSCRIPTION {MOVE}")).await?;
    source.run(&format!("DROP PUBLICATION {MOVE}, {INSERTS}; COMMIT")).await?;
    println!(
        "All {} tables are the same at both ends, and {} sequences are carried over.",
        tables.len(),
        sequences.len()
    );
    if falls_back {
        fall_back(source, target).await?;
    }
    println!("Cut over in {:.1} s. Point the applications at the cluster.", started.elapsed().as_secs_f64());
    Ok(())
}

/// Even an idle session might write after the cutover, and that write would be lost.
async fn require_quiet(source: &Server) -> Result<()> {
    let others = "SELECT format('%s of %s (%s)', pid, usename, application_name) FROM pg_stat_activity
        WHERE datname = current_database() AND pid <> pg_backend_pid() AND usename IS NOT NULL
            AND coalesce(backend_type, 'client backend') = 'client backend'
        UNION ALL SELECT format('prepared transaction %s', gid) FROM pg_prepared_xacts WHERE database = current_database()";
    let deadline = Instant::now() + QUIET_TIMEOUT;
    loop {
        source.run("SELECT pg_stat_clear_snapshot()").await?;
        let sessions = source.column(others).await?;
        if sessions.is_empty() {
            return Ok(());
        }
        ensure!(
            Instant::now() < deadline,
            "the source is not quiet. End these sessions, and run this again: {}",
            printable(&sessions.join(", "))
        );
        sleep(POLL_INTERVAL).await;
    }
}

async fn compare(source: &Server, target: &Server, tables: &[Table]) -> Result<()> {
    let mut different = Vec::new();
    for Table { name, .. } in tables {
        // A sum does not depend on the order of the rows.
        let checksum = format!(
            "SELECT count(*), sum(('x' || left(encode(sha256(convert_to(ROW(t.*)::text, 'UTF8')), 'hex'), 15))::bit(60)::int8)
             FROM ONLY {name} t"
        );
        let (old, new) = try_join(source.rows(&checksum), target.rows(&checksum)).await?;
        if old != new {
            different.push(format!("{name} ({} rows at the source, {} here)", old[0][0], new[0][0]));
        }
    }
    ensure!(
        different.is_empty(),
        "there is no cutover, since these tables differ: {}",
        printable(&different.join(", "))
    );
    Ok(())
}

/// One view may read another, so those that fail are tried again for as long as some other succeeds.
async fn refresh_views(target: &Server, mut views: Vec<String>) -> Result<()> {
    // The views' functions may count on it.
    target.run("RESET search_path").await?;
    while !views.is_empty() {
        let mut refused = Vec::new();
        for view in &views {
            let refusal = target.attempt(&format!("REFRESH MATERIALIZED VIEW {view}")).await?;
            refused.extend(refusal.map(|reason| (view.clone(), reason)));
        }
        if refused.len() == views.len() {
            bail!("cannot refresh {}: {}", refused[0].0, refused[0].1);
        }
        views = refused.into_iter().map(|(view, _)| view).collect();
    }
    target.run("SET search_path = ''").await
}

/// Whether a cutover has got as far as to publish the cluster's tables.
pub async fn awaits_fall_back(target: &Server) -> Result<bool> {
    Ok(!target.rows(&format!("SELECT FROM pg_publication WHERE pubname = '{FALL_BACK}'")).await?.is_empty())
}

pub async fn fall_back(source: &Server, target: &Server) -> Result<()> {
    let slot = target.slot_name(FALL_BACK).await?;
    if source.rows(&format!("SELECT FROM pg_subscription WHERE subslotname = '{slot}'")).await?.is_empty() {
        // The slot is made here, so that it keeps every change even if the source cannot subscribe yet.
        let create_slot = format!(
            "SELECT pg_create_logical_replication_slot('{slot}', 'pgoutput')
             WHERE NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = '{slot}')"
        );
        target.run(&create_slot).await?;
        let subscribe = format!(
            "CREATE SUBSCRIPTION {FALL_BACK} CONNECTION {} PUBLICATION {FALL_BACK}
             WITH (copy_data = false, create_slot = false, slot_name = {slot})",
            quote_literal(&target.address.with_password())
        );
        source.run(&subscribe).await.context("the cutover is done, but not the fall-back. Run this again")?;
    }
    println!("The source now follows the cluster.");
    Ok(())
}
