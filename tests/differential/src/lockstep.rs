//! Takes each step on both servers, which must answer alike and wait alike.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, bail};

use crate::answer::{Answer, Difference};
use crate::connection::Status;
use crate::script::{Script, Step};
use crate::sessions::{Schedule, Sessions};
use crate::{Coverage, Servers};

/// How long Quorate may wait where PostgreSQL did not. Locks are freed by messages, which take a moment.
const RELEASE_GRACE: Duration = Duration::from_secs(1);

enum Verdict {
    Ended,
    Waiting,
    Undecided,
    Differs(Difference),
}

struct Lockstep<'a> {
    postgresql: Sessions,
    quorate: Sessions,
    /// The sessions whose transaction may have locked a row for a write, and then left it alone.
    idle_lockers: BTreeSet<usize>,
    coverage: &'a mut Coverage,
}

pub fn compare(servers: &Servers, script: &Script, coverage: &mut Coverage) -> Result<Option<Difference>> {
    let count = script.session_count();
    let mut postgresql = Sessions::open(std::slice::from_ref(&servers.postgresql), count)?;
    for session in 0..count {
        // PostgreSQL's victim is whoever's timer fires first, so `second_waiter` breaks deadlocks instead.
        postgresql.connection(session).execute("SET deadlock_timeout = '1h'")?;
    }
    let quorate = Sessions::open(&servers.quorate, count)?;
    let mut lockstep = Lockstep { postgresql, quorate, idle_lockers: BTreeSet::new(), coverage };
    match lockstep.run(script)? {
        Verdict::Differs(difference) => return Ok(Some(difference)),
        Verdict::Undecided => lockstep.coverage.undecided += 1,
        Verdict::Ended | Verdict::Waiting => {}
    }
    Ok(None)
}

impl Lockstep<'_> {
    fn run(&mut self, script: &Script) -> Result<Verdict> {
        let (mut schedule, mut waiter) = (Schedule::new(script), None);
        while let Some(step) = schedule.next(waiter) {
            if self.postgresql.passes_over(step) {
                continue;
            }
            if self.postgresql.connection(step.session).status == Status::Idle {
                self.idle_lockers.remove(&step.session);
            }
            self.postgresql.send(step)?;
            self.quorate.send(step)?;
            match self.settle(step, waiter, false)? {
                Verdict::Ended => {}
                Verdict::Waiting => {
                    self.coverage.waits += 1;
                    waiter = Some(step);
                    continue;
                }
                verdict => return Ok(verdict),
            }
            if let Some(step) = waiter {
                match self.settle(step, None, true)? {
                    Verdict::Ended => waiter = None,
                    Verdict::Waiting => {}
                    verdict => return Ok(verdict),
                }
            }
        }
        Ok(Verdict::Ended)
    }

    /// Compares what has become of a step that was sent, while another may be waiting.
    fn settle(&mut self, step: &Step, waiter: Option<&Step>, has_waited: bool) -> Result<Verdict> {
        let expected = self.postgresql.settle(step.session, Duration::ZERO);
        if let (Answer::Waiting, Some(first)) = (&expected, waiter) {
            return self.second_waiter(step, first);
        }
        let grace = if expected.is_waiting() { Duration::ZERO } else { RELEASE_GRACE };
        let actual = self.quorate.settle(step.session, grace);
        let verdict = self.judge(step, &expected, &actual)?;
        // A documented difference: a row that a write has locked and left alone counts as being written, with its
        // keys unchanged. PostgreSQL counts it as only locked, in the mode that the write would have needed.
        let wrote_nothing = matches!(&expected, Answer::Done(reply) if reply.tag.ends_with(" 0"));
        if matches!(verdict, Verdict::Ended) && step.may_lock() {
            if has_waited && wrote_nothing && step.changes_key() {
                return Ok(Verdict::Undecided);
            }
            let failed_recheck =
                has_waited && (wrote_nothing || step.has_many_rows || step.sql.starts_with("MERGE"));
            if failed_recheck || (wrote_nothing && step.sql.contains("DO UPDATE")) {
                self.idle_lockers.insert(step.session);
            }
        }
        if matches!(verdict, Verdict::Differs(_))
            && actual.is_waiting()
            && step.claims_key()
            && self.quorate.blockers(step.session)?.iter().any(|other| self.idle_lockers.contains(other))
        {
            return Ok(Verdict::Undecided);
        }
        Ok(verdict)
    }

    /// Ends a second wait. If it closes a cycle, Quorate must make it the victim; otherwise it is cancelled.
    fn second_waiter(&mut self, step: &Step, first: &Step) -> Result<Verdict> {
        self.coverage.waits += 1;
        let mut blockers = self.postgresql.blockers(step.session)?;
        blockers.extend(self.postgresql.blockers(first.session)?);
        let is_deadlock = blockers.contains(&first.session) && blockers.contains(&step.session);
        let waits_for_a_third = blockers.iter().any(|other| ![first.session, step.session].contains(other));
        let mut expected = self.postgresql.cancel(step.session)?;
        let grace = if is_deadlock { RELEASE_GRACE } else { Duration::ZERO };
        let mut actual = self.quorate.settle(step.session, grace);
        let has_cycle = actual.sqlstate() == Some("40P01");
        if is_deadlock != has_cycle && (step.has_many_rows || first.has_many_rows) {
            return Ok(Verdict::Undecided);
        }
        // Of several holders PostgreSQL waits for one at a time, so it may see a cycle only later.
        if has_cycle && !is_deadlock && waits_for_a_third {
            return Ok(Verdict::Undecided);
        }
        if is_deadlock {
            expected = Answer::Error { sqlstate: "40P01".to_owned(), message: "deadlock".to_owned() };
        } else if actual.is_waiting() {
            actual = self.quorate.cancel(step.session)?;
        } else {
            expected = Answer::Waiting;
        }
        self.judge(step, &expected, &actual)
    }

    fn judge(&mut self, step: &Step, expected: &Answer, actual: &Answer) -> Result<Verdict> {
        if let Answer::Lost(reason) = expected {
            bail!("PostgreSQL failed at {step}: {reason}");
        }
        expected.count(self.coverage);
        let Some(difference) = Difference::between(step, expected, actual) else {
            return Ok(if expected.is_waiting() { Verdict::Waiting } else { Verdict::Ended });
        };
        // PostgreSQL has no answer where its planner gives up, as on some full joins, or where it refuses DDL
        // for a pending check, some of which it queues only because of how it stores rows.
        let is_unanswered =
            matches!(expected.sqlstate(), Some("0A000" | "XX000" | "55006")) && actual.sqlstate().is_none();
        // One row may be locked and another already changed, and either may be met first.
        let met_another_row = |one: &Answer, other: &Answer| {
            step.has_many_rows && one.is_waiting() && other.sqlstate() == Some("40001")
        };
        // A documented difference: REPEATABLE READ refuses a unique key that its snapshot shows in a row
        // that another transaction has deleted or changed since.
        let reuses_key = matches!(actual, Answer::Error { sqlstate, message }
            if sqlstate == "40001" && message.ends_with("concurrent delete"))
            && step.claims_key();
        // PostgreSQL forgets not to wait when `KEY SHARE` follows a row that one transaction has changed twice.
        let forgets_not_to_wait = expected.is_waiting()
            && ["KEY SHARE NOWAIT", "KEY SHARE SKIP LOCKED"].iter().any(|clause| step.sql.contains(clause));
        // A documented difference: PostgreSQL enforces a foreign key by a statement of the owner's, who may have
        // revoked its own privileges. No generated statement spells an operator as those do.
        let denies_owner = matches!(expected, Answer::Error { sqlstate, message }
            if sqlstate == "42501" && message.contains("OPERATOR(pg_catalog.=)"));
        if is_unanswered
            || denies_owner
            || forgets_not_to_wait
            || reuses_key
            || met_another_row(expected, actual)
            || met_another_row(actual, expected)
        {
            return Ok(Verdict::Undecided);
        }
        Ok(Verdict::Differs(difference))
    }
}
