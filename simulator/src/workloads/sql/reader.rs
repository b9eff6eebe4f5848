//! A client that compares whole snapshots, of the present and of the past, with the history.

use std::collections::BTreeSet;

use fastrand::Rng;
use quorate_values::{Error, Result};

use super::connection::Connection;
use super::history::Bounds;
use super::schema::{COLUMNS, JOURNALS, Row, Table};
use super::writer::CODES;
use super::{Sql, rest};

/// How many of the latest moments are candidates for being read again.
const RECENT_MOMENTS: usize = 6;

/// A time that can be read again, or restored.
#[derive(Clone)]
pub(super) struct Moment {
    /// The timestamp, in microseconds since 1970.
    pub at: u64,
    pub bounds: Bounds,
}

impl Sql {
    /// Leaves the connection unfit for anything else.
    pub(super) fn read(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        let earlier = self.moments.borrow().iter().rev().nth(random.usize(..RECENT_MOMENTS)).cloned();
        let moment = match (random.u8(..5), earlier) {
            (0 | 1, Some(earlier)) => earlier,
            (2, _) => self.create_restore_point(connection)?,
            (3, _) => {
                let now = micros(connection, "now()")?;
                self.remember(Moment { at: now - random.u64(..2_000_000), bounds: Bounds::NONE })
            }
            _ => return self.read_present(connection, random),
        };
        let time = connection.value(&format!("SELECT 'epoch'::timestamptz + '{} us'", moment.at))?;
        let set = connection.query(&format!("SET quorate.as_of = '{time}'"));
        let outcome = match set.and_then(|_| connection.query("SELECT FROM journal0 LIMIT 1")) {
            // The moment may be before the tables were made.
            Err(error) if error.code.as_str() == "42P01" => Ok(()),
            Err(error) => Err(error),
            Ok(_) => self.compare_moment(connection, &moment, random),
        };
        // It may also be ahead of this node's clock, which can jump back between two statements.
        outcome.or_else(|error| if error.code.as_str() == "22023" { Ok(()) } else { Err(error) })
    }

    pub(super) fn read_present(&self, connection: &mut Connection, random: &mut Rng) -> Result<()> {
        let bounds = self.history.borrow().bounds();
        connection.query("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")?;
        // A table that is newer than the snapshot would look empty, as in PostgreSQL.
        connection.query("LOCK TABLE slot IN ACCESS SHARE MODE")?;
        // The first query takes the snapshot, which no later commit may enter, wherever it is.
        connection.query("SELECT FROM journal0 LIMIT 1")?;
        let bounds = Bounds { begun: self.history.borrow().begun(), ..bounds };
        rest(random.u64(..200));
        self.compare(connection, bounds, random).map_err(|error| about("the present", error))?;
        self.count(|coverage| &mut coverage.snapshots);
        connection.query("COMMIT").map(drop)
    }

    fn create_restore_point(&self, connection: &mut Connection) -> Result<Moment> {
        let before = self.history.borrow().bounds();
        let at = micros(connection, "pg_create_restore_point('point')")?;
        let begun = self.history.borrow().begun();
        Ok(self.remember(Moment { at, bounds: Bounds { begun, ..before } }))
    }

    fn remember(&self, moment: Moment) -> Moment {
        self.moments.borrow_mut().push(moment.clone());
        moment
    }

    /// The connection must show the database as it was at the moment.
    pub(super) fn compare_moment(
        &self,
        connection: &mut Connection,
        moment: &Moment,
        random: &mut Rng,
    ) -> Result<()> {
        let name = format!("moment {}", moment.at);
        let seen = self.compare(connection, moment.bounds, random).map_err(|error| about(&name, error))?;
        self.count(|coverage| &mut coverage.past_snapshots);
        self.history.borrow_mut().pin(&name, &seen).map_err(Error::internal)
    }

    /// Reads every table, whole and through its indexes, and returns the transactions that the snapshot has.
    fn compare(
        &self,
        connection: &mut Connection,
        bounds: Bounds,
        random: &mut Rng,
    ) -> Result<BTreeSet<usize>> {
        let journals: Vec<_> = (0..JOURNALS).map(|n| format!("SELECT id FROM journal{n}")).collect();
        let entries = connection.query(&journals.join(" UNION ALL "))?;
        let seen = entries.iter().map(|fields| fields[0].parse().unwrap_or(usize::MAX)).collect();
        let state = self.history.borrow_mut().state(&seen, bounds).map_err(Error::internal)?;
        for (table, rows) in Table::ALL.into_iter().zip(&state) {
            expect(connection, table, "true", rows.iter())?;
        }
        super::documents::check(connection)?;
        connection.query("SET enable_seqscan = off")?;
        for (table, rows) in Table::ALL.into_iter().zip(&state) {
            let (least, only_live) = (random.i64(0..CODES / 2), table == Table::Child || random.bool());
            let condition = format!("code >= {least}{}", if only_live { " AND live" } else { "" });
            let matching = rows.iter().filter(|row| row.code >= least && (row.live || !only_live));
            expect(connection, table, &condition, matching)?;
        }
        Ok(seen)
    }
}

fn expect<'a>(
    connection: &mut Connection,
    table: Table,
    condition: &str,
    expected: impl Iterator<Item = &'a Row>,
) -> Result<()> {
    let query = format!("SELECT {COLUMNS} FROM {} WHERE {condition}", table.name());
    let mut found: Vec<Row> = connection.query(&query)?.iter().map(Row::parse).collect();
    found.sort();
    let expected: Vec<Row> = expected.copied().collect();
    if found == expected {
        return Ok(());
    }
    let only_in = |one: &[Row], other: &[Row]| one.iter().find(|row| !other.contains(row)).copied();
    Err(Error::internal(format!(
        "{query} gives {} rows for {}; missing {:?}, extra {:?}",
        found.len(),
        expected.len(),
        only_in(&expected, &found),
        only_in(&found, &expected)
    )))
}

fn micros(connection: &mut Connection, time: &str) -> Result<u64> {
    let text = connection.value(&format!("SELECT (extract(epoch FROM {time}) * 1000000)::bigint"))?;
    text.parse().map_err(|_| Error::internal(format!("{time} is {text}")))
}

pub(super) fn about(subject: &str, mut error: Error) -> Error {
    error.message = format!("{subject}: {}", error.message);
    error
}
