//! Statements for one or more sessions, and their form as text.
//!
//! A step is one line. A leading comment gives its session and flags, and parameters follow it as they do
//! in psql:
//!
//! ```text
//! /* session 2, ordered */ SELECT v FROM t WHERE id > $1::int ORDER BY 1 \bind '3' \g
//! ```

use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, bail};

use crate::markup;

const SERIALIZABLE: &str = "-- Judged by a serial order";

/// What is sent to a server.
pub struct Statement {
    pub sql: String,
    /// If present, the statement is prepared and these are bound to it.
    pub parameters: Option<Vec<String>>,
}

#[derive(Clone, Debug, Default)]
pub struct Step {
    /// Session 0 sets up and inspects, and runs only when all earlier steps have.
    pub session: usize,
    /// SQL with [`markup`].
    pub sql: String,
    /// The statement defines the order of its rows.
    pub is_ordered: bool,
    /// The statement writes or locks rows in no defined order, so any of them may fail or wait first.
    pub has_many_rows: bool,
    /// The step is passed over unless the session's transaction has failed.
    pub is_recovery: bool,
    /// The literals are sent as parameters.
    pub is_prepared: bool,
}

impl Step {
    pub fn new(sql: impl Into<String>) -> Self {
        Self { sql: sql.into(), ..Self::default() }
    }

    pub fn many_rows(self) -> Self {
        Self { has_many_rows: true, ..self }
    }

    pub fn statement(&self) -> Statement {
        if let Some((sql, values)) = self.sql.split_once(" \\bind") {
            let parameters = values.split('\'').skip(1).step_by(2).map(str::to_owned).collect();
            return Statement { sql: sql.to_owned(), parameters: Some(parameters) };
        }
        markup::render(&self.sql, self.is_prepared)
    }

    pub fn changes_key(&self) -> bool {
        self.sql.contains("SET id") || self.sql.contains("SET u")
    }

    /// Whether the step may give a row a unique key, which must be free.
    pub fn claims_key(&self) -> bool {
        self.sql.contains("INSERT") || self.changes_key()
    }

    /// Whether the step may ask for a lock that another session could hold or want.
    pub fn may_lock(&self) -> bool {
        let sql = self.statement().sql;
        let is_control =
            ["BEGIN", "COMMIT", "ROLLBACK", "SAVEPOINT"].iter().any(|word| sql.starts_with(word));
        let is_read = sql.starts_with("SELECT") && !sql.contains(" FOR ") && !sql.contains("advisory");
        !is_control && !is_read
    }
}

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let session = format!("session {}", self.session);
        let flags = [
            (self.session > 0, session.as_str()),
            (self.is_ordered, "ordered"),
            (self.has_many_rows, "many rows"),
            (self.is_recovery, "if failed"),
        ];
        let flags: Vec<_> = flags.into_iter().filter_map(|(is_set, name)| is_set.then_some(name)).collect();
        if !flags.is_empty() {
            write!(out, "/* {} */ ", flags.join(", "))?;
        }
        let Statement { sql, parameters } = self.statement();
        let Some(parameters) = parameters else { return write!(out, "{sql};") };
        write!(out, "{sql} \\bind")?;
        parameters.iter().try_for_each(|value| write!(out, " '{value}'"))?;
        write!(out, " \\g")
    }
}

impl FromStr for Step {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        let (flags, sql) =
            line.strip_prefix("/*").and_then(|rest| rest.split_once("*/")).unwrap_or(("", line));
        let mut step = Self::new(sql.trim().trim_end_matches(';'));
        for flag in flags.split(',').map(str::trim).filter(|flag| !flag.is_empty()) {
            match (flag, flag.strip_prefix("session ")) {
                (_, Some(number)) => step.session = number.parse::<u8>()?.into(),
                ("ordered", _) => step.is_ordered = true,
                ("many rows", _) => step.has_many_rows = true,
                ("if failed", _) => step.is_recovery = true,
                _ => bail!("there is no flag \"{flag}\""),
            }
        }
        Ok(step)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Script {
    pub(crate) steps: Vec<Step>,
    /// Quorate need not wait or fail where PostgreSQL does, but what commits must have a serial order.
    pub(crate) is_serializable: bool,
}

impl Script {
    pub(crate) fn session_count(&self) -> usize {
        self.steps.iter().map(|step| step.session).max().unwrap_or(0) + 1
    }
}

impl fmt::Display for Script {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_serializable {
            writeln!(out, "{SERIALIZABLE}")?;
        }
        self.steps.iter().try_for_each(|step| writeln!(out, "{step}"))
    }
}

impl FromStr for Script {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let lines = text.lines().map(str::trim);
        let steps = lines.clone().filter(|line| !line.is_empty() && !line.starts_with("--"));
        Ok(Self {
            steps: steps.map(str::parse).collect::<Result<_>>()?,
            is_serializable: lines.into_iter().any(|line| line == SERIALIZABLE),
        })
    }
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::Suite;

    #[test]
    fn a_seed_decides_a_script_that_reads_back_as_it_prints() {
        for suite in Suite::value_variants() {
            for seed in 0..10 {
                let text = suite.script(seed).to_string();
                assert_eq!(suite.script(seed).to_string(), text);
                assert_eq!(text.parse::<Script>().unwrap().to_string(), text);
            }
        }
    }
}
