//! `quorate migrate`: moves a live PostgreSQL database in, by a subscription.
//!
//! The command keeps no state of its own. The roles, the schema and the subscription arrive in one transaction, so a
//! later run finds either nothing or a move under way, and the cluster goes on with that whether or not anyone watches.

mod cutover;
mod findings;
mod schema;
mod server;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Args;
use quorate_values::encoding::text::quote_literal;
use tokio::time::{Instant, sleep};

use crate::terminal::printable;
use findings::Findings;
use schema::Dump;
use server::Server;

/// The name of the subscription, and of the publication of the tables that have a replica identity.
const MOVE: &str = "quorate_migrate";
/// The publication of the other tables. If it took updates and deletes, the source would refuse them.
const INSERTS: &str = "quorate_migrate_inserts";
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
const SCHEMA_CHECK_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Args)]
#[command(after_help = "\
Examples:
  quorate migrate --from postgresql://postgres@old/shop --url shop --check
  quorate migrate --from postgresql://postgres@old/shop --url shop
  quorate migrate --from postgresql://postgres@old/shop --url 'host=db1,db2,db3 dbname=shop' --cutover --fall-back

It runs pg_dump and pg_dumpall, which must be at least as new as the source.")]
pub struct MigrateOptions {
    /// A libpq connection string for the database to move. The cluster's nodes connect with it too
    #[arg(long, value_name = "URL")]
    from: String,

    /// A libpq connection string for the database to move into. With --fall-back, the source connects with it too
    #[arg(long)]
    url: Option<String>,

    /// Change nothing, and list what would block the move or behave differently
    #[arg(long, conflicts_with_all = ["cutover", "fall_back"])]
    check: bool,

    /// Cut over once the cluster has caught up, without asking
    #[arg(long)]
    cutover: bool,

    /// After the cutover, stream the cluster's changes back to the source
    #[arg(long)]
    fall_back: bool,
}

pub async fn run(options: &MigrateOptions) -> Result<()> {
    let source = &Server::connect("the source", Some(&options.from)).await?;
    let target = &Server::connect("the cluster", options.url.as_deref()).await?;
    if options.check {
        let outcome = rehearse(source, target, &Dump::take(source)?).await;
        target.run("ROLLBACK").await?;
        return outcome.map(|()| println!("Nothing blocks the move."));
    }
    let fingerprint =
        match target.column(&of_subscription("obj_description(oid, 'pg_subscription')")).await?.pop() {
            Some(fingerprint) => fingerprint,
            None if options.fall_back && cutover::awaits_fall_back(target).await? => {
                return cutover::fall_back(source, target).await;
            }
            None => begin(source, target).await?,
        };
    catch_up(source, target, &fingerprint).await?;
    if !options.cutover && !is_told_to_cut_over().await? {
        println!("The cluster goes on following the source. Run this again to cut over.");
        return Ok(());
    }
    cutover::run(source, target, &fingerprint, options.fall_back).await
}

/// A query of this database's move in `pg_subscription`.
fn of_subscription(columns: &str) -> String {
    format!(
        "SELECT {columns} FROM pg_subscription
         WHERE subname = '{MOVE}' AND subdbid = (SELECT oid FROM pg_database WHERE datname = current_database())"
    )
}

/// Loads the roles and the schema in a transaction that it leaves open, and fails if anything blocks the move.
async fn rehearse(source: &Server, target: &Server, dump: &Dump) -> Result<()> {
    let mut findings = Findings::survey(source, target).await?;
    target.run("BEGIN").await?;
    schema::load_roles(source, target, &mut findings).await?;
    dump.load(target, &mut findings).await?;
    findings.report()
}

/// Starts the move, and returns the fingerprint of the schema.
async fn begin(source: &Server, target: &Server) -> Result<String> {
    let dump = Dump::take(source)?;
    rehearse(source, target, &dump).await?;
    let tables = source.tables().await?;
    let publish = |name: &str, has_identity: bool, operations: &str| {
        let listed = tables.iter().filter(|table| table.has_identity == has_identity);
        format!("{} WITH (publish = '{operations}');", server::publication(name, listed))
    };
    source
        .run(
            &(publish(MOVE, true, "insert, update, delete, truncate")
                + &publish(INSERTS, false, "insert, truncate")),
        )
        .await?;
    let (slot, fingerprint) = (source.slot_name(MOVE).await?, dump.fingerprint());
    let subscribe = format!(
        "CREATE SUBSCRIPTION {MOVE} CONNECTION {} PUBLICATION {MOVE}, {INSERTS} WITH (create_slot = false, slot_name = {slot});
         COMMENT ON SUBSCRIPTION {MOVE} IS '{fingerprint}'",
        quote_literal(&source.address.with_password())
    );
    target.run(&subscribe).await?;
    // The slot comes last, since it makes the source keep its log.
    source.drop_slot(&slot).await?;
    source.run(&format!("SELECT pg_create_logical_replication_slot('{slot}', 'pgoutput')")).await?;
    target.run("COMMIT").await?;
    println!("Moved the roles and the schema. Copying {} tables.", tables.len());
    Ok(fingerprint)
}

/// Waits until the cluster has all that the source had committed at the call.
async fn catch_up(source: &Server, target: &Server, fingerprint: &str) -> Result<()> {
    Dump::take(source)?.require(fingerprint)?;
    // Its commit also flushes whatever was committed asynchronously.
    let mark = source.value("SELECT pg_logical_emit_message(true, 'quorate_migrate', '')").await?;
    let (mut reported, mut checked) = (Instant::now(), Instant::now());
    let standing = format!(
        "SELECT (SELECT count(*) FILTER (WHERE srsubstate IN ('s', 'r')) || ' of ' || count(*)
                 FROM pg_subscription_rel WHERE srsubid = subid),
             received_lsn >= '{mark}' AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srsubid = subid AND srsubstate <> 'r'),
             received_lsn, error_message, error_lsn
         FROM pg_stat_subscription JOIN pg_stat_subscription_stats USING (subid)
         WHERE relid IS NULL AND subid = ({})",
        of_subscription("oid")
    );
    loop {
        // The cluster may lose the node that is asked, and goes on all the same.
        let rows = target.rows_patiently(&standing).await?;
        let Some([copied, is_current, position, error, conflict]) = rows.first().map(|row| &row[..]) else {
            bail!("the subscription {MOVE} has been dropped");
        };
        if is_current == "t" {
            println!("Caught up, with {copied} tables.");
            return Ok(());
        }
        if !conflict.is_empty() || checked.elapsed() >= SCHEMA_CHECK_INTERVAL {
            Dump::take(source)?.require(fingerprint)?;
            checked = Instant::now();
        }
        let error = error.lines().map(printable).collect::<Vec<_>>().join("\n  ");
        ensure!(conflict.is_empty(), "the source's transaction {conflict} cannot be applied: {error}");
        if reported.elapsed() >= REPORT_INTERVAL {
            print!("{copied} tables copied");
            if !position.is_empty() {
                let lag =
                    format!("SELECT pg_size_pretty(pg_current_wal_lsn() - {})", quote_literal(position));
                print!(", {} behind", source.value(&lag).await?);
            }
            println!("{}{error}", if error.is_empty() { "" } else { ". Trying again after: " });
            reported = Instant::now();
        }
        sleep(POLL_INTERVAL).await;
    }
}

async fn is_told_to_cut_over() -> Result<bool> {
    println!("To cut over, stop the applications, and then type \"cutover\".");
    let answer = tokio::task::spawn_blocking(|| std::io::stdin().lines().next()).await?;
    Ok(answer.transpose()?.is_some_and(|line| line.trim() == "cutover"))
}
