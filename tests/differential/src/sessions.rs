//! The sessions of one script on one server, and the order in which their steps are taken.
//!
//! An interleaving repeats because only one statement runs at a time: the next is sent once the server
//! has answered the last, or has said through `pg_blocking_pids` that it waits. At most one session is left
//! waiting, since two that woke together would race.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;
use postgres::Config;

use crate::answer::Answer;
use crate::connection::{Connection, HANG_TIMEOUT, Status};
use crate::script::{Script, Step};

/// How long an answer is awaited before the server is asked whether the statement waits.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub struct Sessions {
    connections: Vec<Connection>,
    observer: Connection,
}

impl Sessions {
    /// Opens `count` sessions on an empty schema.
    pub fn open(nodes: &[Config], count: usize) -> Result<Self> {
        let mut observer = Connection::open(&nodes[0])?;
        observer.execute("DROP SCHEMA IF EXISTS differential CASCADE; CREATE SCHEMA differential")?;
        let open = |node| {
            let mut connection = Connection::open(node)?;
            connection.execute("SET search_path = differential; SET TimeZone = 'UTC'")?;
            Ok(connection)
        };
        Ok(Self { connections: nodes.iter().cycle().take(count).map(open).collect::<Result<_>>()?, observer })
    }

    pub fn connection(&mut self, session: usize) -> &mut Connection {
        &mut self.connections[session]
    }

    /// Whether the step is a recovery that its session does not need.
    pub fn passes_over(&self, step: &Step) -> bool {
        step.is_recovery && self.connections[step.session].status != Status::Failed
    }

    pub fn send(&mut self, step: &Step) -> Result<()> {
        self.connections[step.session].send(&step.statement())
    }

    /// Returns once the session's statement has ended, or has been seen waiting for as long as `grace`.
    pub fn settle(&mut self, session: usize, grace: Duration) -> Answer {
        self.try_settle(session, grace).unwrap_or_else(|error| Answer::Lost(error.to_string()))
    }

    fn try_settle(&mut self, session: usize, grace: Duration) -> Result<Answer> {
        let (start, mut waiting_since) = (Instant::now(), None);
        while start.elapsed() < HANG_TIMEOUT {
            if let Some(answer) = self.connections[session].receive(POLL_INTERVAL)? {
                return Ok(answer);
            }
            if self.blockers(session)?.is_empty() {
                waiting_since = None;
            } else if waiting_since.get_or_insert_with(Instant::now).elapsed() >= grace {
                return Ok(Answer::Waiting);
            }
        }
        Ok(Answer::Lost(format!("no answer in {HANG_TIMEOUT:?}")))
    }

    /// The sessions that this one waits for. Locks of an ended transaction are about to go, and do not count.
    pub fn blockers(&mut self, session: usize) -> Result<Vec<usize>> {
        let is_busy = |other: &usize| *other != session && self.connections[*other].status != Status::Idle;
        let mut busy: Vec<_> = (0..self.connections.len()).filter(is_busy).collect();
        if !busy.is_empty() {
            let sql = format!("SELECT unnest(pg_blocking_pids({}))", self.connections[session].process_id);
            let rows = self.observer.execute(&sql)?.rows;
            busy.retain(|other| rows.contains(&vec![Some(self.connections[*other].process_id.to_string())]));
        }
        Ok(busy)
    }

    /// Cancels the session's statement, and returns its answer.
    pub fn cancel(&mut self, session: usize) -> Result<Answer> {
        let connection = &mut self.connections[session];
        self.observer.execute(&format!("SELECT pg_cancel_backend({})", connection.process_id))?;
        let answer = connection.receive(HANG_TIMEOUT)?;
        Ok(answer.unwrap_or_else(|| Answer::Lost("a cancelled statement went on".to_owned())))
    }
}

/// Ends the sessions' work, so that none of it overlaps the next script.
impl Drop for Sessions {
    fn drop(&mut self) {
        for session in 0..self.connections.len() {
            if self.connections[session].status == Status::Running {
                _ = self.cancel(session);
            }
        }
        for connection in &mut self.connections {
            if matches!(connection.status, Status::InTransaction | Status::Failed) {
                _ = connection.execute("ROLLBACK");
            }
        }
    }
}

/// The steps that are yet to be taken.
pub struct Schedule<'a>(VecDeque<&'a Step>);

impl<'a> Schedule<'a> {
    pub fn new(script: &'a Script) -> Self {
        Self(script.steps.iter().collect())
    }

    /// The next step that can be taken while `waiter` waits. The script ends if there is none.
    pub fn next(&mut self, waiter: Option<&Step>) -> Option<&'a Step> {
        let Some(waiter) = waiter else { return self.0.pop_front() };
        loop {
            let mut before_inspection = self.0.iter().take_while(|step| step.session > 0);
            let at = before_inspection.position(|step| step.session != waiter.session)?;
            let step = self.0.remove(at)?;
            // Which of its rows such a waiter has locked so far is not defined, so nobody may find out.
            if !(waiter.has_many_rows && step.may_lock()) {
                return Some(step);
            }
        }
    }
}
