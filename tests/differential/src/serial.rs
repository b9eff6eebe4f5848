//! Judges SERIALIZABLE, where Quorate waits for locks and PostgreSQL aborts instead.
//!
//! The interleaving runs on Quorate alone. PostgreSQL then runs the committed transactions one after another,
//! and some order of them must give the same answers and the same final tables.

use std::time::Duration;

use anyhow::Result;

use crate::answer::{Answer, Difference};
use crate::connection::Connection;
use crate::script::{Script, Step};
use crate::sessions::{Schedule, Sessions};
use crate::{Coverage, Servers};

/// The errors that other sessions may cause: serialization failure, deadlock, `NOWAIT` and cancellation.
const CONFLICTS: [&str; 4] = ["40001", "40P01", "55P03", "57014"];

type Event<'a> = (&'a Step, Answer);

pub fn compare(servers: &Servers, script: &Script, coverage: &mut Coverage) -> Result<Option<Difference>> {
    let Some(history) = interleave(servers, script, coverage)? else {
        coverage.undecided += 1;
        return Ok(None);
    };
    let is_broken = |answer: &Answer| matches!(answer, Answer::Lost(_)) || answer.sqlstate() == Some("XX000");
    if let Some((step, answer)) = history.iter().find(|(_, answer)| is_broken(answer)) {
        let details = format!("at {step}\nQuorate: {answer}");
        return Ok(Some(Difference { kind: "a failure of the server".to_owned(), details }));
    }
    let (setup, rest) = history.split_at(history.iter().take_while(|(step, _)| step.session == 0).count());
    let inspection: Vec<_> = rest.iter().filter(|(step, _)| step.session == 0).collect();

    let mut sessions = Sessions::open(std::slice::from_ref(&servers.postgresql), 1)?;
    let postgresql = sessions.connection(0);
    if let Some(difference) = replay(postgresql, &setup.iter().collect::<Vec<_>>())? {
        return Ok(Some(difference));
    }
    postgresql.execute("BEGIN")?;
    let transactions = committed(rest);
    let difference = search(postgresql, &transactions.iter().collect::<Vec<_>>(), &inspection)?;
    Ok(difference.map(|difference| Difference {
        kind: "no serial order".to_owned(),
        details: format!("In the order of the commits: {}\n{}", difference.kind, difference.details),
    }))
}

/// Quorate's answers in the order in which they came, unless the script leaves a session waiting.
fn interleave<'a>(
    servers: &Servers,
    script: &'a Script,
    coverage: &mut Coverage,
) -> Result<Option<Vec<Event<'a>>>> {
    let mut quorate = Sessions::open(&servers.quorate, script.session_count())?;
    let (mut schedule, mut waiter, mut history) = (Schedule::new(script), None, Vec::new());
    while let Some(step) = schedule.next(waiter) {
        if quorate.passes_over(step) {
            continue;
        }
        quorate.send(step)?;
        let mut answer = quorate.settle(step.session, Duration::ZERO);
        if answer.is_waiting() {
            coverage.waits += 1;
            if waiter.is_none() {
                waiter = Some(step);
                continue;
            }
            answer = quorate.cancel(step.session)?;
        }
        history.push((step, answer));
        if let Some(step) = waiter {
            let answer = quorate.settle(step.session, Duration::ZERO);
            if !answer.is_waiting() {
                history.push((step, answer));
                waiter = None;
            }
        }
        if history.iter().any(|(_, answer)| matches!(answer, Answer::Lost(_))) {
            return Ok(Some(history));
        }
    }
    history.iter().for_each(|(_, answer)| answer.count(coverage));
    // A statement outside a transaction block, as reduction may leave, ran at another isolation level.
    let mut is_open = vec![false; script.session_count()];
    let is_in_blocks = history.iter().filter(|(step, _)| step.session > 0).all(|(step, _)| {
        let was_open = std::mem::replace(&mut is_open[step.session], !ends_transaction(step));
        was_open != step.sql.starts_with("BEGIN")
    });
    Ok((waiter.is_none() && is_in_blocks).then_some(history))
}

fn ends_transaction(step: &Step) -> bool {
    step.sql == "COMMIT" || step.sql == "ROLLBACK"
}

/// The statements between `BEGIN` and `COMMIT` of each committed transaction, in the order of the commits.
fn committed<'a>(history: &'a [Event<'a>]) -> Vec<Vec<&'a Event<'a>>> {
    let mut transactions = Vec::new();
    for (at, (commit, answer)) in history.iter().enumerate() {
        if matches!(answer, Answer::Done(reply) if reply.tag == "COMMIT") {
            let own = history[..at].iter().rev().filter(|(step, _)| step.session == commit.session);
            let mut events: Vec<_> = own.take_while(|(step, _)| !step.sql.starts_with("BEGIN")).collect();
            events.reverse();
            transactions.push(events);
        }
    }
    transactions
}

/// Tries each order, abandoning one at its first difference. If none fits, returns that of the first.
fn search(
    postgresql: &mut Connection,
    transactions: &[&Vec<&Event>],
    inspection: &[&Event],
) -> Result<Option<Difference>> {
    if transactions.is_empty() {
        return replay(postgresql, inspection);
    }
    let (savepoint, mut first) = (format!("order_{}", transactions.len()), None);
    postgresql.execute(&format!("SAVEPOINT {savepoint}"))?;
    for next in 0..transactions.len() {
        let mut rest = transactions.to_vec();
        let difference = match replay(postgresql, rest.remove(next))? {
            None => search(postgresql, &rest, inspection)?,
            difference => difference,
        };
        if difference.is_none() {
            return Ok(None);
        }
        first = first.or(difference);
        postgresql.execute(&format!("ROLLBACK TO {savepoint}"))?;
    }
    Ok(first)
}

fn replay(postgresql: &mut Connection, events: &[&Event]) -> Result<Option<Difference>> {
    for (step, actual) in events {
        if actual.sqlstate().is_some_and(|sqlstate| CONFLICTS.contains(&sqlstate)) {
            // The transaction went on from a savepoint, so all that matters is that the statement failed.
            postgresql.ask(&Step::new("SELECT 1 / 0").statement())?;
        } else if let Some(difference) =
            Difference::between(step, &postgresql.ask(&step.statement())?, actual)
        {
            return Ok(Some(difference));
        }
    }
    Ok(None)
}
