//! What nodes ask one another about their sessions.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use quorate_catalog::Oid;
use quorate_txn::{Hooks, NodeId, ProcessId, Program};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::access::without_password;
use crate::context::{Activity, Node, Notification, Signal};
use crate::execute::{pool, prepare_program};
use crate::monitor::{Key, Pulse};

/// Nodes of different versions exchange these: only ever append a variant.
#[derive(Serialize, Deserialize)]
pub(crate) enum Question {
    /// Answered with every session.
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
}

fn encode(message: &impl Serialize) -> Bytes {
    postcard::to_stdvec(message).expect("encoding into memory does not fail").into()
}

impl Node {
    pub(crate) async fn ask_all(&self, question: &Question) -> Vec<Bytes> {
        self.engine.ask_all(encode(question)).await.into_iter().map(|(_, answer)| answer).collect()
    }

    /// The answers of the nodes that understand the question.
    pub(crate) async fn gather<T: DeserializeOwned>(&self, question: &Question) -> Vec<T> {
        self.ask_all(question).await.iter().filter_map(|answer| postcard::from_bytes(answer).ok()).collect()
    }

    /// The sessions of every node that answers.
    pub async fn activity(&self) -> Vec<Activity> {
        self.gather::<Vec<Activity>>(&Question::Activity).await.into_iter().flatten().collect()
    }

    /// Signals a session of any node. The caller checks that it may.
    pub async fn signal(&self, process: ProcessId, signal: Signal) {
        self.ask_owner(process, Question::Signal { process, signal }).await;
    }

    /// Serves a cancel request, which a load balancer may have sent to the wrong node.
    pub async fn cancel(&self, process: ProcessId, secret: i32) {
        self.ask_owner(process, Question::Cancel { process, secret }).await;
    }

    async fn ask_owner(&self, process: ProcessId, question: Question) {
        match self.owner(process) {
            Some(owner) if owner == self.engine.node() => drop(self.answer(question)),
            Some(owner) => drop(self.engine.ask(owner, encode(&question)).await),
            None => {}
        }
    }

    fn answer(&self, question: Question) -> Bytes {
        match question {
            Question::Activity => {
                let sessions = self.backends().into_iter().map(|backend| {
                    let activity = backend.activity.lock().clone();
                    Activity { query: without_password(&activity.query), ..activity }
                });
                return encode(&sessions.collect::<Vec<_>>());
            }
            Question::Signal { process, signal } => {
                self.backend(process).inspect(|backend| backend.signal(signal));
            }
            Question::Cancel { process, secret } => {
                let backend = self.backend(process).filter(|backend| backend.secret == secret);
                backend.inspect(|backend| backend.signal(Signal::Cancel));
            }
            Question::Notify { database, notifications } => self.listeners.deliver(database, notifications),
            Question::Pulse => return encode(&Pulse::of(self)),
            Question::Statements { limit } => return encode(&self.monitor.statements.rows(limit)),
            Question::ResetStatements(pattern) => self.monitor.statements.reset(&pattern),
        }
        Bytes::new()
    }
}

/// What the transaction engine needs from the SQL layer.
pub(crate) struct NodeHooks(pub Arc<Node>);

impl Hooks for NodeHooks {
    fn program(&self, encoded: &Bytes, abandoned: Arc<AtomicBool>) -> Result<Arc<dyn Program>, Bytes> {
        prepare_program(encoded, abandoned)
    }

    fn compute(&self, job: Box<dyn FnOnce() + Send>) {
        pool::compute(job);
    }

    fn cores(&self) -> usize {
        pool::cores()
    }

    fn answer(&self, _from: NodeId, question: Bytes) -> Bytes {
        postcard::from_bytes(&question).map(|question| self.0.answer(question)).unwrap_or_default()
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
