//! A client that changes rows and definitions, and records what it is told.

use fastrand::Rng;
use quorate_values::{Error, Result};

use super::connection::Connection;
use super::history::{Effects, Fate};
use super::schema::{COLUMNS, JOURNALS, Row, SLOTS, Table, create_table};
use super::{Sql, is_expected, rest};

/// Few enough for writers to collide.
pub(super) const CODES: i64 = 24;
/// A stamp is its transaction's number times this, plus its statement's.
const STAMPS_PER_TRANSACTION: i64 = 100;

pub(super) struct Writer<'a> {
    sql: &'a Sql,
    connection: &'a mut Connection,
    random: &'a mut Rng,
    effects: Effects,
    stamp: i64,
    keeps_snapshot: bool,
}

impl<'a> Writer<'a> {
    pub fn new(sql: &'a Sql, connection: &'a mut Connection, random: &'a mut Rng) -> Self {
        Self { sql, connection, random, effects: Effects::default(), stamp: 0, keeps_snapshot: false }
    }

    /// After an error the caller must roll back.
    pub fn transact(mut self) -> Result<()> {
        let isolation = self.pick(&["READ COMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]);
        self.keeps_snapshot = isolation == "REPEATABLE READ";
        let transaction = self.sql.history.borrow_mut().begin();
        self.stamp = transaction as i64 * STAMPS_PER_TRANSACTION;
        self.run(&format!("BEGIN ISOLATION LEVEL {isolation}"))?;
        for _ in 0..self.random.u8(1..=4) {
            match self.random.u8(..24) {
                // These read a table that they have locked, and so need a snapshot from after the lock.
                0 if isolation == "READ COMMITTED" => self.truncate()?,
                1 | 2 if isolation == "READ COMMITTED" => self.replace_slots()?,
                3..=6 => self.write_in_savepoint()?,
                _ => self.write()?,
            }
            rest(self.random.u64(..5));
        }
        let journal = self.random.usize(..JOURNALS);
        self.run(&format!("INSERT INTO journal{journal} VALUES ({transaction})"))?;
        if self.random.u8(..12) == 0 {
            return self.run("ROLLBACK");
        }
        self.sql.history.borrow_mut().ask_to_commit(transaction, std::mem::take(&mut self.effects));
        let outcome = self.run("COMMIT");
        let fate = match &outcome {
            Ok(()) => Fate::Committed,
            Err(error) if error.code.as_str() == "40003" => return outcome,
            Err(_) => Fate::Refused,
        };
        self.sql.history.borrow_mut().settle(transaction, fate).map_err(Error::internal)?;
        outcome.inspect(|()| self.sql.roster.count_commit())
    }

    /// Changes a definition in a way that leaves the recorded columns as they are.
    pub fn alter(mut self) -> Result<()> {
        let table = self.pick(&Table::ALL[..4]).name();
        let (tablespace, how) = (self.tablespace(), self.pick(&["", "CONCURRENTLY"]));
        let key =
            self.pick(&["(code)", "(code, stamp) WHERE live", "((code + 1))", "(code) INCLUDE (stamp)"]);
        let default = self.pick(&["7", "random() * 9"]);
        let statement = match self.random.u8(..10) {
            0..=2 => format!("CREATE INDEX {how} IF NOT EXISTS {table}_extra ON {table} {key}"),
            3 | 4 => format!("DROP INDEX IF EXISTS {table}_extra"),
            5 | 6 => format!("ALTER TABLE {table} ADD COLUMN IF NOT EXISTS extra int DEFAULT {default}"),
            7 => format!("ALTER TABLE {table} DROP COLUMN IF EXISTS extra"),
            8 => format!("ALTER TABLE {table} SET TABLESPACE {tablespace}"),
            _ => format!("REINDEX TABLE {table}"),
        };
        match self.run(&statement) {
            // Another session may drop an index that is being built concurrently.
            Err(error) if error.code.as_str() == "42704" && statement.contains("CONCURRENTLY") => Ok(()),
            outcome => outcome,
        }
    }

    fn write_in_savepoint(&mut self) -> Result<()> {
        let before = self.effects.clone();
        self.run("SAVEPOINT step")?;
        match self.write() {
            Err(error) if !is_expected(&error) => Err(error),
            Ok(()) if self.random.bool() => self.run("RELEASE step"),
            outcome => {
                self.effects = before;
                // An error that costs the transaction its locks takes its savepoints too.
                self.run("ROLLBACK TO step").map_err(|error| outcome.err().unwrap_or(error))
            }
        }
    }

    fn write(&mut self) -> Result<()> {
        self.stamp += 1;
        let (stamp, code, other) = (self.stamp, self.random.i64(0..CODES), self.random.i64(0..CODES));
        let of_parent =
            format!("(stamp, code, link) SELECT {stamp}, {code}, id FROM parent WHERE code = {other}");
        let having_code = format!("code = {code}");
        match self.random.u8(..20) {
            0 | 1 => self.insert(Table::Parent, &format!("(stamp, code) VALUES ({stamp}, {code})")),
            2 | 3 => {
                let update = format!("previous = parent.stamp, stamp = {stamp}");
                let upsert = format!(
                    "(stamp, code) VALUES ({stamp}, {code}) ON CONFLICT (code) DO UPDATE SET {update}"
                );
                self.insert(Table::Parent, &upsert)
            }
            4 => self.update(Table::Parent, &format!("code = {other}"), &having_code).map(drop),
            5 | 6 => self.delete(Table::Parent, &having_code),
            7 | 8 => self.insert(Table::Child, &of_parent),
            9 => self.update(Table::Child, "live = NOT live", &having_code).map(drop),
            10 => self.delete(Table::Child, &format!("code IN ({code}, {other})")),
            11 => self.insert(Table::Note, &of_parent),
            12 | 13 => {
                let count = self.random.u8(5..40);
                let rows =
                    format!("SELECT {stamp}, n % {CODES} FROM generate_series({code}, {code} + {count}) n");
                self.insert(Table::Bulk, &format!("(stamp, code) {rows}"))
            }
            14 => {
                self.update(Table::Bulk, &format!("code = {other}, live = NOT live"), &having_code).map(drop)
            }
            15 | 16 => self.delete(Table::Bulk, &format!("code BETWEEN {code} AND {code} + 12")),
            _ => {
                let id = self.random.i64(1..=SLOTS);
                match self.update(Table::Slot, &having_code, &format!("id = {id}"))? {
                    1 => Ok(()),
                    // As in PostgreSQL, a table that is newer than the snapshot looks empty.
                    0 if self.keeps_snapshot => Ok(()),
                    count => Err(Error::internal(format!("an update found slot {id} {count} times"))),
                }
            }
        }
    }

    fn insert(&mut self, table: Table, source: &str) -> Result<()> {
        self.make(table, &format!("INSERT INTO {} {source}", table.name())).map(drop)
    }

    fn update(&mut self, table: Table, change: &str, condition: &str) -> Result<usize> {
        let (name, stamp) = (table.name(), self.stamp);
        self.make(
            table,
            &format!("UPDATE {name} SET previous = stamp, stamp = {stamp}, {change} WHERE {condition}"),
        )
    }

    /// Records the versions that a statement makes, and returns their number.
    fn make(&mut self, table: Table, statement: &str) -> Result<usize> {
        let rows = self.connection.query(&format!("{statement} RETURNING {COLUMNS}"))?;
        for row in rows.iter().map(Row::parse) {
            if row.previous == 0 && table != Table::Slot {
                self.sql.history.borrow_mut().draw(table, row.id).map_err(Error::internal)?;
            } else {
                self.effects.replaced.push((table, row.id, row.previous));
            }
            self.effects.made.push((table, row));
        }
        Ok(rows.len())
    }

    fn delete(&mut self, table: Table, condition: &str) -> Result<()> {
        self.remove(table, &format!("DELETE FROM {} WHERE {condition} RETURNING {COLUMNS}", table.name()))
    }

    /// Records that the versions which a statement returns are gone.
    fn remove(&mut self, table: Table, statement: &str) -> Result<()> {
        let rows = self.connection.query(statement)?;
        self.effects.replaced.extend(rows.iter().map(Row::parse).map(|row| (table, row.id, row.stamp)));
        Ok(())
    }

    fn truncate(&mut self) -> Result<()> {
        self.run("LOCK TABLE bulk")?;
        self.remove(Table::Bulk, &format!("SELECT {COLUMNS} FROM bulk"))?;
        self.run("TRUNCATE bulk")
    }

    /// Other writers wait for the old table, and so reach the new one at the very moment of its commit.
    fn replace_slots(&mut self) -> Result<()> {
        let (tablespace, copy) = (self.tablespace(), format!("slot_{}", self.random.u32(..)));
        self.run("LOCK TABLE slot")?;
        if self.random.bool() {
            self.run(&format!("CREATE TABLE {copy} TABLESPACE {tablespace} AS SELECT * FROM slot"))?;
        } else {
            self.run(&create_table(&copy, "bigint", tablespace))?;
            self.run(&format!("INSERT INTO {copy} SELECT * FROM slot"))?;
        }
        self.run(&format!("DROP TABLE slot; ALTER TABLE {copy} RENAME TO slot"))
    }

    fn tablespace(&mut self) -> &'a str {
        &self.sql.tablespaces[self.random.usize(..self.sql.tablespaces.len())]
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn run(&mut self, statement: &str) -> Result<()> {
        self.connection.query(statement).map(drop)
    }
}
