//! `quorate start`: a node's life, from locking its folder to handing over.
//!
//! The main thread runs the cluster's protocols and accepts connections. Sessions run on other
//! threads, so that no statement can delay a heartbeat.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use quorate_context::password::{Verifier, random_bytes};
use quorate_context::{Signal, SqlNode};
use quorate_replication::{Cluster, ClusterOptions, RealHost, TcpNetwork};
use quorate_storage::FileDisk;
use quorate_storage::descriptors::{self, Purpose};
use quorate_tools::address::reachable;
use quorate_tools::privacy;
use quorate_tools::signals::Stop;
use quorate_txn::Engine;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{self, SignalKind};
use tokio::time::{Instant, sleep};

use crate::admission::Admission;
use crate::huge_pages::Deferral;
use crate::machine::MemoryBudget;
use crate::options::{Credentials, LogFormat, StartOptions};
use crate::protocol::Gate;
use crate::workers::Workers;
use crate::{cores, http, machine, process};

const LISTEN_BACKLOG: u32 = 4096;
/// How long the transactions that outlast `--drain-time` have to roll back.
const ROLLBACK_TIME: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub fn run(options: &StartOptions, huge_pages: Deferral) -> Result<()> {
    process::prepare(options.log_level, options.log_format);
    let memory = MemoryBudget::new(machine::memory_bytes(), options.cache_size, options.query_memory);
    report_limits(options, memory);
    quorate_memory::set_node_limit(memory.query_bytes.try_into().unwrap_or(usize::MAX));
    quorate_memory::recycle_on_this_thread();
    quorate_execute::start_scan_threads(cores::defer_to_sessions);
    let credentials = Credentials::from_environment()?;
    let runtime = Builder::new_current_thread().on_thread_start(cores::unbind).enable_all().build()?;
    runtime.spawn(huge_pages.allow_within(memory.cache_bytes));
    let outcome = runtime.block_on(serve(options, &credentials, memory.cache_bytes));
    // Tasks are not wound down: whatever was acknowledged is already on disk.
    std::mem::forget(runtime);
    outcome
}

fn report_limits(options: &StartOptions, memory: MemoryBudget) {
    let [total, cache, query] =
        [memory.total_bytes, memory.cache_bytes, memory.query_bytes].map(|bytes| bytes >> 20);
    let budget =
        format!("of {total} MB of memory, {cache} MB are for the cache and {query} MB for statements");
    if memory.fits() {
        tracing::debug!("{budget}");
    } else {
        tracing::warn!("{budget}, so the system may kill this node. Lower --cache-size or --query-memory");
    }
    let limit = descriptors::limit();
    let ceiling = Purpose::Session.ceiling(limit);
    if ceiling < options.max_connections.get() as u64 {
        tracing::info!("the limit of {limit} open files allows fewer than {ceiling} connections");
    }
}

/// Whether an entry of the data folder is the node's own.
fn is_data_file(name: &str) -> bool {
    let stem = name.split_once('.').map_or(name, |(stem, _)| stem);
    matches!(stem, "identity" | "raft")
        || matches!(name, "lock" | "reserve" | "tmp" | "server.crt" | "server.key")
        || name.starts_with("tablespace-")
}

/// Creates the folder if need be, and keeps other processes out of it while the file is open.
pub fn lock_folder(folder: &Path) -> Result<File> {
    let shown = folder.display();
    let unusable = || {
        format!("cannot use the data folder {shown}. Check its permissions, or choose another with --data")
    };
    DirBuilder::new().recursive(true).mode(0o700).create(folder).with_context(unusable)?;
    let lock = File::options().create(true).append(true).mode(0o600).open(folder.join("lock"));
    let lock = lock.with_context(unusable)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => {
            bail!(
                "the data folder {shown} is in use by another quorate process. Stop it, or choose another with --data"
            )
        }
        Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
    }
}

/// Sends spills to the data folder, since the system's own place for them may be memory, or missing.
fn use_for_temporary_files(folder: &Path) -> Result<()> {
    let spills = folder.join("tmp");
    let created = DirBuilder::new().recursive(true).mode(0o700).create(&spills);
    created.with_context(|| format!("cannot create {}", spills.display()))?;
    tempfile::env::override_temp_dir(&spills).map_err(|_| anyhow!("the temporary folder was chosen twice"))
}

fn cannot_listen(flag: &str, address: SocketAddr, error: &io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        io::ErrorKind::AddrInUse => "Stop the program that uses the port, or choose another",
        _ => "Choose an address of this machine, with a port that this user may open,",
    };
    anyhow!("cannot listen on {address}: {error}. {advice} with {flag}")
}

fn listen(flag: &str, address: SocketAddr) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    bind().map_err(|error| cannot_listen(flag, address, &error))
}

async fn serve(options: &StartOptions, credentials: &Credentials, cache_bytes: u64) -> Result<()> {
    let (addresses, name) = (options.addresses(credentials)?, options.name()?);
    // Held until the process ends, since the node's tasks outlive this function.
    std::mem::forget(lock_folder(&options.data)?);
    if let Err(error) = privacy::hide_existing(&options.data, &is_data_file) {
        tracing::warn!("other users may be able to read files in {}: {error}", options.data.display());
    }
    use_for_temporary_files(&options.data)?;
    let (mut stop, hangups) = (Stop::listen()?, unix::signal(SignalKind::hangup())?);
    let (sql, web) = (listen("--listen", addresses.sql)?, listen("--http", addresses.http)?);
    let network = TcpNetwork::bind(&addresses.peer.to_string(), credentials.secret.as_deref()).await;
    let network = network.map_err(|error| cannot_listen("--peer-listen", addresses.peer, &error))?;
    let (sql_address, web_address) = (sql.local_addr()?, web.local_addr()?);

    let gate =
        Arc::new(Gate::new(Admission::load(options, credentials.password.is_some())?, options.witness));
    tokio::spawn(reload_on_hangup(hangups, gate.clone(), options.clone()));
    tokio::spawn(Workers::start(options.threads(), &gate)?.accept(sql));
    http::start(web, &gate, &options.data)?;

    let cluster = tokio::select! {
        cluster = join(options, name, network, cache_bytes) => cluster?,
        () = stop.asked() => return Ok(()),
    };
    let commits = quorate_txn::Options {
        second_chances: options.second_chances,
        retention: options.retention,
        slot_keep_bytes: options.max_slot_size,
        ..Default::default()
    };
    let engine = Engine::start(cluster.clone(), commits);
    let node = quorate_session::start_node(cluster.clone(), engine, options.max_connections.get());
    node.facts.get_or_init(|| facts(sql_address, cache_bytes));
    quorate_system::supply_data_folder(&node, &options.data);
    quorate_session::supply_columnar_formats(&node, &crate::columnar::Formats);
    crate::check::scrub_tables(node.clone())?;
    let open = async {
        if !options.witness {
            load_catalog(&node, credentials.password.as_deref()).await;
        }
        quorate_subscriber::start(&node);
        gate.node.get_or_init(|| node.clone());
        announce(options, cluster.name(), sql_address, web_address);
        std::future::pending().await
    };
    tokio::select! {
        error = cluster.halted() => return Err(error).context("the node has stopped"),
        () = stop.asked() => {}
        () = open => {}
    }
    tracing::info!("stopping");
    node.announce_stop();
    let drain = async {
        sleep(options.stop_delay).await;
        close_sessions(&node, Signal::Drain, options.drain_time).await;
    };
    stop.unless_asked(drain).await;
    close_sessions(&node, Signal::Terminate, ROLLBACK_TIME).await;
    node.engine.hand_over().await;
    Ok(())
}

async fn close_sessions(node: &SqlNode, signal: Signal, time_limit: Duration) {
    node.close(signal);
    let deadline = Instant::now() + time_limit;
    while node.session_count() > 0 && Instant::now() < deadline {
        sleep(POLL_INTERVAL).await;
    }
}

/// What PostgreSQL's settings say of how a server was started.
fn facts(sql: SocketAddr, cache_bytes: u64) -> Vec<(&'static str, String)> {
    vec![
        ("port", sql.port().to_string()),
        ("listen_addresses", sql.ip().to_string()),
        ("shared_buffers", format!("{}kB", cache_bytes >> 10)),
    ]
}

/// Connections that are open keep what they were admitted with.
async fn reload_on_hangup(mut hangups: unix::Signal, gate: Arc<Gate>, options: StartOptions) {
    while hangups.recv().await.is_some() {
        let (gate, options) = (gate.clone(), options.clone());
        // Off this thread, where a slow disk would hold up heartbeats.
        let reloading = tokio::task::spawn_blocking(move || match gate.admission().reload(&options) {
            Ok(admission) => {
                gate.set_admission(admission);
                tracing::info!("reloaded the certificates and host rules");
            }
            Err(error) => tracing::error!("keeping the old certificates and host rules: {error:#}"),
        });
        _ = reloading.await;
    }
}

async fn join(
    options: &StartOptions,
    name: String,
    network: Arc<TcpNetwork>,
    cache_bytes: u64,
) -> Result<Arc<Cluster>> {
    let cluster = Cluster::start(ClusterOptions {
        name,
        advertise: options.advertised(network.local_address()),
        join: options.join.clone(),
        witness: options.witness,
        cache_bytes,
        seed: u64::from_ne_bytes(random_bytes()),
        tuning: Default::default(),
        disk: Arc::new(FileDisk::new(&options.data)?),
        network,
        host: Arc::new(RealHost::new(Handle::current())),
    });
    Ok(cluster.await?)
}

async fn load_catalog(node: &SqlNode, password: Option<&str>) {
    let verifier = password.map(|password| Verifier::new(password).to_string());
    while let Err(error) = node.schema.bootstrap(verifier.clone()).await {
        tracing::warn!("waiting for the catalog: {error}. {}", error.detail().unwrap_or_default());
        sleep(10 * POLL_INTERVAL).await;
    }
}

fn announce(options: &StartOptions, name: &str, sql: SocketAddr, web: SocketAddr) {
    use io::Write;
    let (sql, web) = (reachable(sql), reachable(web));
    let connect = match options.witness {
        true => "none, on a witness".to_owned(),
        false => format!("psql -h {} -p {} -U postgres", sql.ip(), sql.port()),
    };
    let (version, data) = (env!("CARGO_PKG_VERSION"), options.data.display());
    if options.log_format == LogFormat::Json {
        // Collectors often merge standard output into the log, where the lines below would not parse.
        return tracing::info!(version, node = name, %sql, http = %web, "ready");
    }
    let console = if options.witness { String::new() } else { format!("  Console  http://{web}/\n") };
    // A closed standard output is no reason to stop serving.
    let _ = writeln!(
        io::stdout(),
        "Quorate {version}: node {name} is ready.\n  SQL      {connect}\n{console}  Metrics  http://{web}/metrics\n  Data     {data}"
    );
}
