//! Health checks and Prometheus metrics. They reveal no rows, statements or users, and need no login.

use std::convert::Infallible;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use quorate_replication::TablespaceId;
use quorate_sql::context::Node;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::options::resolve;
use crate::protocol::Gate;

const MAX_CONNECTIONS: usize = 64;
/// How long one connection may take, on either side.
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REQUEST_BYTES: usize = 16 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, gate: Arc<Gate>) {
    let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = connections.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        let gate = gate.clone();
        let service = service_fn(move |request| {
            let (node, method, uri) =
                (gate.node.get().cloned(), request.method().clone(), request.uri().clone());
            async move { Ok::<_, Infallible>(respond(node.as_deref(), &method, uri.path()).await) }
        });
        let mut http = http1::Builder::new();
        http.keep_alive(false).max_buf_size(MAX_REQUEST_BYTES);
        let connection = http.serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            // A client that errs or dawdles is simply dropped.
            let _ = tokio::time::timeout(TIMEOUT, connection).await;
            drop(permit);
        });
    }
}

async fn respond(node: Option<&Node>, method: &Method, path: &str) -> Response<String> {
    let (status, body) = match (path, node) {
        _ if method != Method::GET && method != Method::HEAD => {
            (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into())
        }
        ("/health/live", _) => (StatusCode::OK, "live\n".into()),
        ("/health/ready" | "/metrics", None) => (StatusCode::SERVICE_UNAVAILABLE, "starting\n".into()),
        ("/health/ready", Some(node)) => match obstacle(node) {
            None => (StatusCode::OK, "ready\n".into()),
            Some(obstacle) => (StatusCode::SERVICE_UNAVAILABLE, format!("{obstacle}\n")),
        },
        ("/metrics", Some(node)) => (StatusCode::OK, metrics(node).await),
        _ => (StatusCode::NOT_FOUND, "try /health/live, /health/ready or /metrics\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let text = header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(header::CONTENT_TYPE, text);
    response
}

/// Why a load balancer should not send clients here.
fn obstacle(node: &Node) -> Option<&'static str> {
    let unavailable = |tablespace| !node.cluster.is_available(tablespace);
    let obstacles = [
        (node.is_closed(), "stopping"),
        (unavailable(TablespaceId::GLOBAL), "pg_global has no quorum"),
        (unavailable(TablespaceId::DEFAULT), "pg_default has no quorum"),
    ];
    obstacles.into_iter().find_map(|(holds, obstacle)| holds.then_some(obstacle))
}

async fn metrics(node: &Node) -> String {
    let cluster = &node.cluster;
    let config = cluster.config();
    let gauges = [
        ("ready", usize::from(obstacle(node).is_none())),
        ("sessions", node.session_count()),
        ("nodes_up", cluster.up_nodes().len()),
        ("tablespaces", config.tablespaces.len()),
        ("tablespaces_available", config.tablespaces.keys().filter(|id| cluster.is_available(**id)).count()),
    ];
    let mut counters = std::collections::BTreeMap::new();
    counters.extend(cluster.counters().into_iter().map(|(name, value)| (name.to_owned(), value)));
    let own = node.engine.stats().await.into_iter().filter(|stat| stat.node == cluster.name());
    counters.extend(own.map(|stat| (stat.name, stat.value)));

    let sample = |name: &str, kind: &str, value: u64| {
        let name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        format!("# TYPE quorate_{name} {kind}\nquorate_{name} {value}\n")
    };
    let gauges = gauges.into_iter().map(|(name, value)| sample(name, "gauge", value as u64));
    gauges
        .chain(counters.into_iter().map(|(name, value)| sample(&format!("{name}_total"), "counter", value)))
        .collect()
}

/// Where this machine reaches a port that listens on `address`.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}

/// Asks a node's `/health/ready`, and fails with its reason unless it is ready.
pub fn ask_ready(address: &str) -> Result<()> {
    let target = reachable(resolve("--http", address)?);
    let mut stream = TcpStream::connect_timeout(&target, TIMEOUT)
        .with_context(|| format!("no node answers at {target}"))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(b"GET /health/ready HTTP/1.0\r\n\r\n")?;
    let mut response = String::new();
    stream.take(MAX_REQUEST_BYTES as u64).read_to_string(&mut response)?;
    let reason = response.lines().last().unwrap_or_default();
    ensure!(response.split(' ').nth(1) == Some("200"), "the node is not ready: {reason}");
    Ok(())
}
