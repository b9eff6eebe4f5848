//! What nodes ask one another about their sessions.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use quorate_catalog::Oid;
use quorate_context::access::without_password;
use quorate_context::{Activity, Context, Notification, Signal, SqlNode, versions};
use quorate_execute::{pool, prepare_program};
use quorate_txn::{Hooks, NodeId, ProcessId, Program};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::monitor::{Key, Pulse, Reset, Usage};
use crate::pg_stat::sessions;
use crate::shown;

/// Nodes of different versions exchange these: only ever append a variant.
#[derive(Serialize, Deserialize)]
pub enum Question {
    /// Asks for every session.
    Activity,
    Signal {
        process: ProcessId,
        signal: Signal,
    },
    /// A client's cancel request.
    Cancel {
        process: ProcessId,
        secret: i32,
    },
    Notify {
        database: Oid,
        notifications: Vec<Notification>,
    },
    Pulse,
    /// Answered with the statements that have taken the most time.
    Statements {
        limit: usize,
    },
    ResetStatements(Key),
    /// Needs version 2.
    Shown(shown::Key),
    /// Asks for every replication connection that is sending changes. Needs version 2.
    Senders,
    /// This and the next five need version 2, and are answered with lists of rows.
    DatabaseUsage,
    /// Asks for the tables and indexes of one database.
    RelationUsage(Oid),
    LogUsage,
    ResetUsage(Reset),
    Progress,
    Encryptions,
}

fn encode(message: &impl Serialize) -> Bytes {
    postcard::to_stdvec(message).expect("encoding into memory does not fail").into()
}

pub async fn ask_all(node: &SqlNode, question: &Question) -> Vec<Bytes> {
    node.engine.ask_all(encode(question)).await.into_iter().map(|(_, answer)| answer).collect()
}

/// The answers of the nodes that understand the question.
pub async fn gather<T: DeserializeOwned>(node: &SqlNode, question: &Question) -> Vec<T> {
    ask_all(node, question).await.iter().filter_map(|answer| postcard::from_bytes(answer).ok()).collect()
}

/// The rows that every node gives for a question of version 2, or until then those of this node.
pub(crate) fn gather_rows<T: DeserializeOwned>(
    cx: &Context,
    question: Question,
) -> quorate_values::Result<Vec<T>> {
    if !versions::has_v2(cx) {
        return Ok(postcard::from_bytes(&answer(cx.node(), question)).unwrap_or_default());
    }
    Ok(cx.wait_for(gather::<Vec<T>>(cx.node(), &question))?.into_iter().flatten().collect())
}

/// The sessions of every node that answers.
pub async fn activity(node: &SqlNode) -> Vec<Activity> {
    gather::<Vec<Activity>>(node, &Question::Activity).await.into_iter().flatten().collect()
}

/// Signals a session of any node. The caller checks that it may.
pub async fn signal(node: &SqlNode, process: ProcessId, signal: Signal) {
    ask_owner(node, process, Question::Signal { process, signal }).await;
}

/// Serves a cancel request, which a load balancer may have sent to the wrong node.
pub async fn cancel(node: &SqlNode, process: ProcessId, secret: i32) {
    ask_owner(node, process, Question::Cancel { process, secret }).await;
}

/// What a session of any node has on show.
pub async fn shown(node: &SqlNode, key: shown::Key) -> Option<shown::Item> {
    let owner = node.owner(key.0)?;
    if owner == node.engine.node() {
        return shown::find(node, key);
    }
    postcard::from_bytes(&node.engine.ask(owner, encode(&Question::Shown(key))).await?).ok()?
}

async fn ask_owner(node: &SqlNode, process: ProcessId, question: Question) {
    match node.owner(process) {
        Some(owner) if owner == node.engine.node() => drop(answer(node, question)),
        Some(owner) => drop(node.engine.ask(owner, encode(&question)).await),
        None => {}
    }
}

fn answer(node: &SqlNode, question: Question) -> Bytes {
    match question {
        Question::Activity => {
            let sessions = node.backends().into_iter().map(|backend| {
                let activity = backend.activity.lock().clone();
                Activity { query: without_password(&activity.query), ..activity }
            });
            return encode(&sessions.collect::<Vec<_>>());
        }
        Question::Signal { process, signal } => {
            node.backend(process).inspect(|backend| backend.signal(signal));
        }
        Question::Cancel { process, secret } => {
            let backend = node.backend(process).filter(|backend| backend.secret == secret);
            backend.inspect(|backend| backend.signal(Signal::Cancel));
        }
        Question::Notify { database, notifications } => node.listeners.deliver(database, notifications),
        Question::Shown(key) => return encode(&shown::find(node, key)),
        Question::Senders => return encode(&shown::senders(node)),
        Question::DatabaseUsage => return encode(&Usage::of(node).databases()),
        Question::RelationUsage(database) => return encode(&Usage::of(node).relations(database)),
        Question::LogUsage => return encode(&vec![Usage::log(node)]),
        Question::ResetUsage(reset) => Usage::reset(node, reset),
        Question::Progress => return encode(&sessions::own_reports(node)),
        Question::Encryptions => return encode(&sessions::own_encryptions(node)),
        Question::Pulse => return encode(&Pulse::of(node)),
        Question::Statements { limit } => {
            return encode(&crate::monitor::Monitor::of(node).statements.rows(limit));
        }
        Question::ResetStatements(pattern) => crate::monitor::Monitor::of(node).statements.reset(&pattern),
    }
    Bytes::new()
}

/// What the transaction engine needs from the SQL layer.
pub struct NodeHooks(pub Arc<SqlNode>);

impl Hooks for NodeHooks {
    fn program(&self, encoded: &Bytes, abandoned: Arc<AtomicBool>) -> Result<Arc<dyn Program>, Bytes> {
        let node = self.0.clone();
        prepare_program(encoded, abandoned, move |label, rows| Usage::add_program_reads(&node, label, rows))
    }

    fn compute(&self, job: Box<dyn FnOnce() + Send>) {
        pool::compute(job);
    }

    fn cores(&self) -> usize {
        pool::cores()
    }

    fn answer(&self, _from: NodeId, question: Bytes) -> Bytes {
        postcard::from_bytes(&question).map(|question| answer(&self.0, question)).unwrap_or_default()
    }

    fn statement_text(&self, process: ProcessId) -> String {
        self.0
            .backend(process)
            .map(|backend| without_password(&backend.activity.lock().query))
            .unwrap_or_default()
    }

    fn session_locks_lost(&self, process: ProcessId) {
        self.0.backend(process).inspect(|backend| backend.end_for_lost_locks());
    }
}
