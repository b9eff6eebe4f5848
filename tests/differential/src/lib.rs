//! Differential tests: generated SQL goes to Quorate and to a real PostgreSQL, and the answers must agree.
//!
//! A seed decides a [`Script`]. The generators write only statements with one defined answer, so any
//! difference is a fault. A script that shows one is reduced, and printed in a form that can be replayed.
//! Both servers are reached over the wire, and nothing here links the code under test.

mod answer;
mod connection;
mod generate;
mod lockstep;
mod markup;
mod postgresql;
mod reduce;
mod script;
mod serial;
mod sessions;

use std::fmt;

use anyhow::{Context, Result};
use postgres::Config;

pub use crate::answer::Difference;
use crate::generate::Isolation;
pub use crate::postgresql::PostgreSql;
pub use crate::script::Script;

/// A family of generated scripts.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Suite {
    /// Queries, writes and schema changes in one session
    Statements,
    /// The same statements with indexes, partitions, other settings and cached plans
    Plans,
    /// The same statements, and what a replication slot makes of them
    Changes,
    /// Every type under an index of its own, often a partial one
    Paths,
    /// Subqueries, joins, limits and functions in the shapes that the planner rewrites
    Rewrites,
    /// Many joins of every kind, which the planner reorders
    Joins,
    /// Sequences and identity columns, as they are drawn from and altered
    Sequences,
    /// Grants, memberships and owners, and what each role can then do
    Privileges,
    /// PL/pgSQL blocks that write, catch errors and end transactions
    Procedures,
    /// Triggers of every kind and a procedure, and the writes that fire them
    Triggers,
    /// Temporary tables, views and sequences, and the shared objects that they are tied to
    Temporary,
    /// Rows with values that are stored apart
    LargeValues,
    /// Interleaved sessions, which must wait, fail and answer as on PostgreSQL
    ReadCommitted,
    /// Likewise
    RepeatableRead,
    /// Interleaved sessions, whose committed transactions must have a serial order
    Serializable,
}

impl Suite {
    pub fn script(self, seed: u64) -> Script {
        match self {
            Self::Statements => generate::statements(seed),
            Self::Plans => generate::plans(seed),
            Self::Changes => generate::changes(seed),
            Self::Paths => generate::paths(seed),
            Self::Joins => generate::joins(seed),
            Self::Rewrites => generate::rewrites(seed),
            Self::Sequences => generate::sequences(seed),
            Self::Privileges => generate::privileges(seed),
            Self::Procedures => generate::procedures(seed),
            Self::Triggers => generate::triggers(seed),
            Self::LargeValues => generate::large_values(seed),
            Self::Temporary => generate::temporary(seed),
            Self::ReadCommitted => generate::interleaving(seed, Isolation::ReadCommitted),
            Self::RepeatableRead => generate::interleaving(seed, Isolation::RepeatableRead),
            Self::Serializable => generate::interleaving(seed, Isolation::Serializable),
        }
    }
}

impl fmt::Display for Suite {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).expect("no suite is hidden");
        out.write_str(value.get_name())
    }
}

/// What the scripts exercised, which shows whether agreeing meant anything.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    pub statements: usize,
    pub with_rows: usize,
    pub errors: usize,
    /// Errors of class 42 but for missing privileges, which mean that a generator wrote nonsense.
    pub invalid: usize,
    pub waits: usize,
    /// Scripts that were cut short at a statement with no single right answer.
    pub undecided: usize,
}

impl fmt::Display for Coverage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { statements, with_rows, errors, invalid, waits, undecided } = self;
        write!(
            out,
            "{statements} statements: {with_rows} gave rows, {errors} failed ({invalid} as invalid), \
             {waits} waited; {undecided} scripts cut short"
        )
    }
}

/// A generated script on which the servers differ.
pub struct Failure {
    pub suite: Suite,
    pub seed: u64,
    pub script: Script,
    pub difference: Difference,
}

/// The report is itself a script that can be replayed.
impl fmt::Display for Failure {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "-- Found by --suite {} --seed {}", self.suite, self.seed)?;
        write!(out, "{}", self.script)?;
        self.difference.to_string().lines().try_for_each(|line| writeln!(out, "-- {line}"))
    }
}

/// The two sides. Each script drops and makes the schema `differential` on both.
pub struct Servers {
    pub postgresql: Config,
    /// The nodes of one cluster. Sessions take them in turn.
    pub quorate: Vec<Config>,
}

impl Servers {
    /// Runs a script up to its first difference. An error means that the servers could not be compared.
    pub fn compare(&self, script: &Script, coverage: &mut Coverage) -> Result<Option<Difference>> {
        if script.is_serializable {
            serial::compare(self, script, coverage)
        } else {
            lockstep::compare(self, script, coverage)
        }
    }

    /// Runs the script of one seed, and reduces it if the servers differ.
    pub fn test(&self, suite: Suite, seed: u64, coverage: &mut Coverage) -> Result<Option<Failure>> {
        let script = suite.script(seed);
        let difference =
            self.compare(&script, coverage).with_context(|| format!("--suite {suite} --seed {seed}"))?;
        Ok(difference.map(|difference| {
            let attempt = |script: &Script| self.compare(script, &mut Coverage::default()).ok().flatten();
            let (script, difference) = reduce::reduce(script, difference, attempt);
            Failure { suite, seed, script, difference }
        }))
    }
}
