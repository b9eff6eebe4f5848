//! What a server made of a statement, and when two servers agree.

use std::fmt;

use crate::Coverage;
use crate::script::Step;

/// The most rows that a report shows of one answer.
const ROWS_SHOWN: usize = 12;

pub type Row = Vec<Option<String>>;

#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: String,
    pub type_oid: u32,
    pub modifier: i32,
}

#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub tag: String,
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
}

#[derive(Clone, Debug)]
pub enum Answer {
    Done(Reply),
    Error {
        sqlstate: String,
        message: String,
    },
    /// The statement waits for a lock that another session holds.
    Waiting,
    /// The server hung or dropped the connection.
    Lost(String),
}

impl Answer {
    pub fn sqlstate(&self) -> Option<&str> {
        match self {
            Self::Error { sqlstate, .. } => Some(sqlstate),
            _ => None,
        }
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self, Self::Waiting)
    }

    pub fn count(&self, coverage: &mut Coverage) {
        coverage.statements += usize::from(!self.is_waiting());
        coverage.with_rows += usize::from(matches!(self, Self::Done(reply) if !reply.rows.is_empty()));
        coverage.errors += usize::from(self.sqlstate().is_some());
        coverage.invalid +=
            usize::from(self.sqlstate().is_some_and(|it| it.starts_with("42") && it != "42501"));
    }

    /// Whether a row caused the error: by its cardinality, its data, a constraint or a view's check.
    fn blames_a_row(&self) -> bool {
        self.sqlstate().is_some_and(|sqlstate| matches!(sqlstate.get(..2), Some("21" | "22" | "23" | "44")))
    }

    fn summary(&self) -> &str {
        match self {
            Self::Done(_) => "success",
            Self::Error { sqlstate, .. } => sqlstate,
            Self::Waiting => "a wait",
            Self::Lost(_) => "no answer",
        }
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reply = match self {
            Self::Done(reply) => reply,
            Self::Error { sqlstate, message } => return write!(out, "error {sqlstate}: {message}"),
            Self::Waiting => return write!(out, "waits for a lock"),
            Self::Lost(reason) => return write!(out, "{reason}"),
        };
        write!(out, "{}", reply.tag)?;
        for Column { name, type_oid, modifier } in &reply.columns {
            write!(out, " [{name} {type_oid} {modifier}]")?;
        }
        for row in reply.rows.iter().take(ROWS_SHOWN) {
            let values: Vec<_> = row.iter().map(|value| value.as_deref().unwrap_or("NULL")).collect();
            write!(out, "\n    {}", values.join(" | "))?;
        }
        if reply.rows.len() > ROWS_SHOWN {
            write!(out, "\n    and {} more", reply.rows.len() - ROWS_SHOWN)?;
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct Difference {
    /// What differs. A reduced script must keep this, so that it does not drift to another fault.
    pub kind: String,
    pub details: String,
}

impl Difference {
    /// Compares the answers of PostgreSQL and Quorate to one step.
    pub(crate) fn between(step: &Step, expected: &Answer, actual: &Answer) -> Option<Self> {
        let (mut expected, mut actual) = (expected.clone(), actual.clone());
        let is_any_row_to_blame = step.has_many_rows && expected.blames_a_row() && actual.blames_a_row();
        let kind = match (&mut expected, &mut actual) {
            (Answer::Done(expected), Answer::Done(actual)) => compare_replies(step, expected, actual)?.into(),
            (expected, actual) if is_any_row_to_blame || expected.summary() == actual.summary() => {
                return None;
            }
            (expected, actual) => format!("{} in place of {}", actual.summary(), expected.summary()),
        };
        Some(Self { kind, details: format!("at {step}\nPostgreSQL: {expected}\nQuorate: {actual}") })
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Difference: {}\n{}", self.kind, self.details)
    }
}

/// Names what differs, and leaves in the replies the rows that show it.
fn compare_replies(step: &Step, expected: &mut Reply, actual: &mut Reply) -> Option<&'static str> {
    if expected.columns != actual.columns {
        return Some("other columns");
    }
    if expected.rows != actual.rows {
        let (missing, extra) = (without(&expected.rows, &actual.rows), without(&actual.rows, &expected.rows));
        if !missing.is_empty() || !extra.is_empty() {
            (expected.rows, actual.rows) = (missing, extra);
            return Some("other rows (those that both gave are left out)");
        }
        if step.is_ordered {
            return Some("another order");
        }
    }
    (expected.tag != actual.tag).then_some("another command tag")
}

/// The difference of two multisets.
fn without(rows: &[Row], others: &[Row]) -> Vec<Row> {
    let mut counts = std::collections::HashMap::<&Row, isize>::new();
    for row in others {
        *counts.entry(row).or_default() += 1;
    }
    let is_unmatched = |row: &&Row| {
        counts.get_mut(*row).is_none_or(|count| {
            *count -= 1;
            *count < 0
        })
    };
    rows.iter().filter(is_unmatched).cloned().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(values: &[Option<&str>]) -> Answer {
        let rows = values.iter().map(|value| vec![value.map(str::to_owned)]).collect();
        Answer::Done(Reply { rows, ..Reply::default() })
    }

    fn error(sqlstate: &str) -> Answer {
        Answer::Error { sqlstate: sqlstate.to_owned(), message: String::new() }
    }

    #[test]
    fn rows_are_a_multiset_unless_the_step_is_ordered() {
        let (step, a, b) = (Step::new(""), Some("a"), Some("NULL"));
        let differ = |step, left, right| Difference::between(step, &rows(left), &rows(right)).is_some();
        let (forward, backward, more_a, more_b, null) = ([a, b], [b, a], [a, a, b], [a, b, b], [a, None]);
        assert!(!differ(&step, &forward[..], &backward[..]));
        assert!(differ(&step, &more_a, &more_b));
        assert!(differ(&step, &forward, &null));
        let ordered = Step { is_ordered: true, ..step.clone() };
        assert!(differ(&ordered, &forward, &backward));
    }

    #[test]
    fn only_a_step_of_many_rows_may_blame_another_row() {
        let (one, many) = (Step::new(""), Step::new("").many_rows());
        assert!(Difference::between(&one, &error("23505"), &error("23502")).is_some());
        assert!(Difference::between(&many, &error("23505"), &error("23502")).is_none());
        assert!(Difference::between(&many, &error("23505"), &error("40001")).is_some());
        assert!(Difference::between(&many, &error("23505"), &rows(&[])).is_some());
    }
}
