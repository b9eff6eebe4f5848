//! As much of S3 as backups use, on loopback. A test can make it stall, to catch a command midway.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::harness::eventually;

pub const BUCKET: &str = "acme-backups";
const KEY_ID: &str = "test-key";
/// A page is so small that every listing has several.
const KEYS_PER_PAGE: usize = 2;

/// Sees each request's method, and the key and size of its object.
type Trigger = Box<dyn FnMut(&str, &str, usize) -> bool + Send>;

#[derive(Default)]
struct State {
    objects: BTreeMap<String, Vec<u8>>,
    requests: usize,
    trigger: Option<Trigger>,
    is_stalled: bool,
    /// The one object whose requests the stall holds up, if not all.
    held: Option<String>,
    /// The status with which every request is answered during an outage.
    outage: Option<u16>,
}

#[derive(Clone)]
pub struct S3 {
    endpoint: String,
    state: Arc<Mutex<State>>,
    resumed: Arc<Condvar>,
}

impl S3 {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let s3 = Self { endpoint, state: Arc::default(), resumed: Arc::default() };
        let server = s3.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let server = server.clone();
                std::thread::spawn(move || server.serve(&socket));
            }
        });
        s3
    }

    /// Points the command at this server, for credentials too, so that no fault can send it elsewhere.
    pub fn without_credentials<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let addresses = ["AWS_ENDPOINT_URL", "AWS_METADATA_ENDPOINT"].map(|name| (name, &self.endpoint));
        command.envs(addresses).env("AWS_ALLOW_HTTP", "true")
    }

    pub fn reached_by<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        self.without_credentials(command)
            .env("AWS_ACCESS_KEY_ID", KEY_ID)
            .env("AWS_SECRET_ACCESS_KEY", "secret")
    }

    pub fn requests(&self) -> usize {
        self.state.lock().requests
    }

    /// From the first request that `trigger` picks, none is served until [`Self::resume`].
    pub fn stall_at(&self, trigger: impl FnMut(&str, &str, usize) -> bool + Send + 'static) {
        let mut state = self.state.lock();
        state.trigger = Some(Box::new(trigger));
        state.held = None;
    }

    /// Holds up the `nth` request from now on for one object, until [`Self::resume`]. The others are served.
    pub fn hold(&self, held: &str, nth: usize) {
        let (wanted, mut count) = (held.to_owned(), 0);
        self.stall_at(move |_, key, _| {
            count += usize::from(key == wanted);
            count == nth
        });
        self.state.lock().held = Some(held.to_owned());
    }

    /// The contents of the first object whose key has this prefix.
    pub fn first_under(&self, prefix: &str) -> Vec<u8> {
        self.state.lock().objects.iter().find(|(key, _)| key.starts_with(prefix)).unwrap().1.clone()
    }

    pub fn set_outage(&self, status: Option<u16>) {
        self.state.lock().outage = status;
    }

    pub fn await_stall(&self) {
        eventually("the command reaches the stall", || self.state.lock().is_stalled.then_some(()));
    }

    pub fn resume(&self) {
        self.state.lock().is_stalled = false;
        self.resumed.notify_all();
    }

    fn serve(&self, mut socket: &TcpStream) -> io::Result<()> {
        let mut reader = BufReader::new(socket);
        loop {
            let is_header = |line: &String| !line.is_empty();
            let head: Vec<String> =
                (&mut reader).lines().map_while(Result::ok).take_while(is_header).collect();
            let Some(request) = head.first() else { return Ok(()) };
            let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name));
            let mut body = vec![0; header("content-length: ").map_or(0, |length| length.parse().unwrap())];
            reader.read_exact(&mut body)?;
            self.state.lock().requests += 1;
            let (status, body) = match header("authorization: ").is_some_and(|value| value.contains(KEY_ID)) {
                true => self.answer(request, body),
                false => (403, Vec::new()),
            };
            let head = format!(
                "HTTP/1.1 {status} -\r\ncontent-length: {}\r\netag: \"0\"\r\n\
                 last-modified: Mon, 01 Jan 2024 00:00:00 GMT\r\n\r\n",
                body.len()
            );
            socket.write_all(&[head.as_bytes(), &body].concat())?;
        }
    }

    fn answer(&self, request: &str, body: Vec<u8>) -> (u16, Vec<u8>) {
        let [method, target, _] = request.split(' ').collect::<Vec<_>>()[..] else { panic!("{request}") };
        let target = target.strip_prefix(&format!("/{BUCKET}")).expect("the bucket").replace("%2F", "/");
        let (key, mut state) = (target.trim_start_matches('/'), self.state.lock());
        let size = state.objects.get(key).unwrap_or(&body).len();
        state.is_stalled |= state.trigger.take_if(|trigger| trigger(method, key, size)).is_some();
        self.resumed.wait_while(&mut state, |state| {
            state.is_stalled && state.held.as_ref().is_none_or(|held| held == key)
        });
        if let Some(status) = state.outage {
            return (status, Vec::new());
        }
        match (method, key.strip_prefix('?')) {
            ("GET", Some(query)) => (200, list(&state.objects, query).into_bytes()),
            ("GET", None) => state.objects.get(key).map_or((404, Vec::new()), |object| (200, object.clone())),
            ("PUT", None) => {
                state.objects.insert(key.to_owned(), body);
                (200, Vec::new())
            }
            _ => (501, Vec::new()),
        }
    }
}

fn list(objects: &BTreeMap<String, Vec<u8>>, query: &str) -> String {
    let parameter = |name| query.split('&').find_map(|pair| pair.strip_prefix(name)).unwrap_or_default();
    let (prefix, from) = (parameter("prefix="), parameter("continuation-token="));
    let mut listed = objects.iter().filter(|(key, _)| key.starts_with(prefix) && key.as_str() >= from);
    let describe = |(key, object): (&String, &Vec<u8>)| {
        let (size, time) = (object.len(), "2024-01-01T00:00:00Z");
        format!("<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>{time}</LastModified></Contents>")
    };
    let page: String = listed.by_ref().take(KEYS_PER_PAGE).map(describe).collect();
    let next = listed.next().map(|(key, _)| format!("<NextContinuationToken>{key}</NextContinuationToken>"));
    format!("<ListBucketResult>{page}{}</ListBucketResult>", next.unwrap_or_default())
}
