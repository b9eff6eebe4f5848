//! The `--http` port: the console, health checks and metrics. Nothing here changes anything.
//!
//! It has a thread of its own, so that no page delays a heartbeat and no statement delays a health check.
//! The port takes both HTTP and HTTPS, which it tells apart by the first byte.

mod health;
mod login;
mod metrics;
mod resources;

use std::convert::Infallible;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::TokioIo;
use quorate_context::password::random_bytes;
use quorate_context::{LoginCatalog, SqlNode};
use quorate_latch::poll_private;
use quorate_storage::descriptors::Purpose;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::sync::Semaphore;

use crate::console::{self, Viewer};
use crate::protocol::Gate;

const THREAD_NAME: &str = "http";
const MAX_CONNECTIONS: usize = 256;
/// How long one connection may take.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const TLS_HANDSHAKE: u8 = 22;
const NO_ROOM: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

type Response = hyper::Response<String>;

struct Site {
    gate: Arc<Gate>,
    data: PathBuf,
}

#[derive(Clone, Copy)]
struct Client {
    address: SocketAddr,
    is_encrypted: bool,
}

/// Serves until the process ends. `data` is the node's folder.
pub fn start(listener: TcpListener, gate: &Arc<Gate>, data: &Path) -> Result<()> {
    // Passwords are checked on the one blocking thread, so that guessing them takes no more than a core.
    let runtime = Builder::new_current_thread().max_blocking_threads(1).enable_all().build()?;
    let listener = listener.into_std()?;
    let listener = {
        let _entered = runtime.enter();
        TcpListener::from_std(listener)?
    };
    let site = Arc::new(Site { gate: gate.clone(), data: data.to_owned() });
    std::thread::Builder::new()
        .name(THREAD_NAME.to_owned())
        .spawn(move || runtime.block_on(site.accept(listener)))?;
    Ok(())
}

impl Site {
    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(permit) = connections.clone().acquire_owned().await {
            let Ok((stream, address)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            if !Purpose::Http.may_keep(&stream) {
                _ = stream.into_std().and_then(|mut stream| stream.write(NO_ROOM));
                continue;
            }
            let site = self.clone();
            tokio::spawn(async move {
                // A client that errs or dawdles is simply dropped.
                let _ = tokio::time::timeout(TIMEOUT, poll_private(pin!(site.greet(stream, address)))).await;
                drop(permit);
            });
        }
    }

    async fn greet(&self, stream: TcpStream, address: SocketAddr) -> Result<()> {
        let mut first = [0];
        stream.peek(&mut first).await?;
        let client = Client { address, is_encrypted: first == [TLS_HANDSHAKE] };
        match client.is_encrypted {
            true => self.converse(self.gate.admission().tls.http.accept(stream).await?, client).await,
            false => self.converse(stream, client).await,
        }
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin, client: Client) -> Result<()> {
        let service = service_fn(|request: Request<_>| async move {
            let (request, _) = request.into_parts();
            Ok::<_, Infallible>(self.respond(&request, client).await)
        });
        let mut http = http1::Builder::new();
        http.keep_alive(false).max_buf_size(MAX_REQUEST_BYTES);
        Ok(http.serve_connection(TokioIo::new(stream), service).await?)
    }

    async fn respond(&self, request: &Parts, client: Client) -> Response {
        match (request.uri.path(), self.gate.node.get()) {
            _ if request.method != Method::GET && request.method != Method::HEAD => {
                with_header(text(StatusCode::METHOD_NOT_ALLOWED, "use GET"), header::ALLOW, "GET, HEAD")
            }
            ("/health/live", _) => text(StatusCode::OK, "live"),
            ("/", None) => {
                with_header(text(StatusCode::SERVICE_UNAVAILABLE, "starting"), header::REFRESH, "2")
            }
            ("/health/ready" | "/metrics", None) => text(StatusCode::SERVICE_UNAVAILABLE, "starting"),
            ("/health/ready", Some(node)) => match health::obstacle(node) {
                None => text(StatusCode::OK, "ready"),
                Some(obstacle) => text(StatusCode::SERVICE_UNAVAILABLE, obstacle),
            },
            ("/metrics", Some(node)) => {
                document("text/plain; version=0.0.4; charset=utf-8", metrics::render(node, &self.data).await)
            }
            ("/", Some(node)) => self.console(node, request, client).await,
            _ => text(StatusCode::NOT_FOUND, "try /, /health/live, /health/ready or /metrics"),
        }
    }

    async fn console(&self, node: &SqlNode, request: &Parts, client: Client) -> Response {
        if self.gate.is_witness {
            return text(StatusCode::NOT_FOUND, "a witness knows no roles: open the console of a data node");
        }
        let LoginCatalog { catalog, is_current: is_confirmed } = node.login_catalog().await;
        let authority = match login::admit(&self.gate, &catalog, request, client).await {
            Ok(authority) => authority,
            Err(refusal) => return refusal.response(),
        };
        let (nonce, is_paused) =
            (BASE64_STANDARD.encode(random_bytes::<18>()), request.uri.query() == Some("paused"));
        let page =
            console::page(node, &Viewer { authority, catalog: &catalog, is_confirmed }, is_paused, &nonce)
                .await;
        let policy = format!(
            "default-src 'none'; style-src 'nonce-{nonce}'; img-src data:; base-uri 'none'; form-action 'none'; \
             frame-ancestors 'none'"
        );
        with_header(document("text/html; charset=utf-8", page), header::CONTENT_SECURITY_POLICY, &policy)
    }
}

fn document(content_type: &str, body: String) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    headers
        .into_iter()
        .fold(Response::new(body), |response, (name, value)| with_header(response, name, value))
}

fn text(status: StatusCode, line: &str) -> Response {
    let mut response = document("text/plain; charset=utf-8", format!("{line}\n"));
    *response.status_mut() = status;
    response
}

fn with_header(mut response: Response, name: HeaderName, value: &str) -> Response {
    response.headers_mut().extend(HeaderValue::from_str(value).map(|value| (name, value)));
    response
}
