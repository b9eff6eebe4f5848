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

/// What a transaction does.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Work {
    Mixed,
    WriteTo(Table),
    ReplaceSlots,
}

pub(super) struct Writer<'a> {
    sql: &'a Sql,
    connection: &'a mut Connection,
    random: &'a mut Rng,
    effects: Effects,
    stamp: i64,
    keeps_snapshot: bool,
    changed: Option<Table>,
}

impl<'a> Writer<'a> {
    pub fn new(sql: &'a Sql, connection: &'a mut Connection, random: &'a mut Rng) -> Self {
        Self {
            sql,
            connection,
            random,
            effects: Effects::default(),
            stamp: 0,
            keeps_snapshot: false,
            changed: None,
        }
    }

    /// Returns a table that it has truncated or replaced, if any. After an error the caller must roll back.
    pub fn transact(mut self, work: Work) -> Result<Option<Table>> {
        let levels = ["READ COMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];
        let isolation = match work {
            Work::Mixed => self.pick(&levels),
            // A lasting snapshot would wait until every site has heard of the change.
            Work::WriteTo(_) => self.pick(&["READ COMMITTED", "SERIALIZABLE"]),
            Work::ReplaceSlots => "READ COMMITTED",
        };
        self.keeps_snapshot = isolation == "REPEATABLE READ";
        let transaction = self.sql.history.borrow_mut().begin();
        self.stamp = transaction as i64 * STAMPS_PER_TRANSACTION;
        self.run(&format!("BEGIN ISOLATION LEVEL {isolation}"))?;
        for _ in 0..if work == Work::ReplaceSlots { 1 } else { self.random.u8(1..=4) } {
            match (work, self.random.u8(..24)) {
                (Work::WriteTo(table), _) => self.write_to(table)?,
                (Work::ReplaceSlots, _) => self.replace_slots()?,
                // These read a table that they have locked, and so need a snapshot from after the lock.
                (_, 0) if isolation == "READ COMMITTED" => self.truncate()?,
                (_, 1 | 2) if isolation == "READ COMMITTED" => self.replace_slots()?,
                (_, 3..=5) => self.write_in_savepoint()?,
                (_, 6) => self.write_and_catch()?,
                _ => self.write()?,
            }
            rest(self.random.u64(..5));
        }
        let journal = self.random.usize(..JOURNALS);
        self.run(&format!("INSERT INTO journal{journal} VALUES ({transaction})"))?;
        if self.random.u8(..12) == 0 {
            return self.run("ROLLBACK").map(|()| None);
        }
        self.sql.history.borrow_mut().ask_to_commit(transaction, std::mem::take(&mut self.effects));
        let outcome = self.run("COMMIT").map(|()| self.changed);
        let fate = match &outcome {
            Ok(_) => Fate::Committed,
            Err(error) if error.code.as_str() == "40003" => return outcome,
            Err(_) => Fate::Refused,
        };
        self.sql.history.borrow_mut().settle(transaction, fate).map_err(Error::internal)?;
        outcome.inspect(|_| self.sql.roster.count_commit())
    }

    /// Changes a definition in a way that leaves the recorded columns as they are, and returns its table.
    pub fn alter(mut self) -> Result<Table> {
        let changed = self.pick(&Table::ALL[..4]);
        self.begin_change(changed);
        let table = changed.name();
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
            Err(error) if error.code.as_str() == "42704" && statement.contains("CONCURRENTLY") => Ok(changed),
            outcome => outcome.map(|()| changed),
        }
    }

    fn begin_change(&mut self, table: Table) {
        self.changed = Some(table);
        self.sql.changing.set(self.changed);
    }

    /// A handler undoes these writes, so they have no effects to record.
    fn write_and_catch(&mut self) -> Result<()> {
        let code = self.random.i64(0..CODES);
        self.run(&format!(
            "DO $$ BEGIN FOR n IN 0..2 LOOP BEGIN \
                 DELETE FROM bulk WHERE code = {code} + n; DELETE FROM child WHERE code = {code}; RAISE 'undo'; \
             EXCEPTION WHEN raise_exception THEN END; END LOOP; END $$"
        ))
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
        use Table::*;
        let table =
            self.pick(&[Parent, Parent, Parent, Parent, Child, Child, Note, Bulk, Bulk, Bulk, Slot, Slot]);
        self.write_to(table)
    }

    fn write_to(&mut self, table: Table) -> Result<()> {
        self.stamp += 1;
        let (stamp, code, other) = (self.stamp, self.random.i64(0..CODES), self.random.i64(0..CODES));
        let having_code = format!("code = {code}");
        match (table, self.random.u8(..8)) {
            (Table::Parent, 0 | 1) => self.insert(table, &format!("(stamp, code) VALUES ({stamp}, {code})")),
            (Table::Parent, 2..=4) => {
                let update = format!("previous = parent.stamp, stamp = {stamp}");
                let upsert = format!(
                    "(stamp, code) VALUES ({stamp}, {code}) ON CONFLICT (code) DO UPDATE SET {update}"
                );
                self.insert(table, &upsert)
            }
            (Table::Parent, 5) => self.update(table, &format!("code = {other}"), &having_code).map(drop),
            (Table::Parent, _) => self.delete(table, &having_code),
            (Table::Child, 0..4) | (Table::Note, _) => {
                let row = format!("SELECT {stamp}, {code}, id FROM parent WHERE code = {other}");
                self.insert(table, &format!("(stamp, code, link) {row}"))
            }
            (Table::Child, 4 | 5) => self.update(table, "live = NOT live", &having_code).map(drop),
            (Table::Child, _) => self.delete(table, &format!("code IN ({code}, {other})")),
            (Table::Bulk, 0..3) => {
                let count = self.random.u8(5..40);
                let rows =
                    format!("SELECT {stamp}, n % {CODES} FROM generate_series({code}, {code} + {count}) n");
                self.insert(table, &format!("(stamp, code) {rows}"))
            }
            (Table::Bulk, 3 | 4) => {
                self.update(table, &format!("code = {other}, live = NOT live"), &having_code).map(drop)
            }
            (Table::Bulk, _) => self.delete(table, &format!("code BETWEEN {code} AND {code} + 12")),
            (Table::Slot, 0..3) => self.update_slot(&having_code),
            (Table::Slot, _) => self.insert_taken_slot(),
        }
    }

    fn update_slot(&mut self, change: &str) -> Result<()> {
        let id = self.random.i64(1..=SLOTS);
        match self.update(Table::Slot, change, &format!("id = {id}"))? {
            1 => Ok(()),
            // As in PostgreSQL, a table that is newer than the snapshot looks empty.
            0 if self.keeps_snapshot => Ok(()),
            count => Err(Error::internal(format!("an update found slot {id} {count} times"))),
        }
    }

    fn insert_taken_slot(&mut self) -> Result<()> {
        let (id, stamp) = (self.random.i64(1..=SLOTS), self.stamp);
        let clause = self.pick(&["", "", "", "", "ON CONFLICT DO NOTHING"]);
        self.run("SAVEPOINT taken")?;
        let insert = format!("INSERT INTO slot VALUES ({id}, {stamp}, 0, 0, 0, true) {clause} RETURNING id");
        match self.connection.query(&insert) {
            Ok(rows) if rows.is_empty() => Ok(()),
            Ok(_) => Err(Error::internal(format!("an insert found slot {id} free"))),
            Err(error) if error.code.as_str() == "23505" => self.connection.recover_at("taken"),
            Err(error) => Err(error),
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
        self.begin_change(Table::Bulk);
        self.remove(Table::Bulk, &format!("SELECT {COLUMNS} FROM bulk"))?;
        self.run("TRUNCATE bulk")
    }

    /// Other writers wait for the old table, and so reach the new one at the very moment of its commit.
    fn replace_slots(&mut self) -> Result<()> {
        let (tablespace, other) = (self.tablespace(), format!("slot_{}", self.random.u32(..)));
        self.run("LOCK TABLE slot")?;
        self.begin_change(Table::Slot);
        if self.random.u8(..4) == 0 {
            self.run(&format!("CREATE TABLE {other} TABLESPACE {tablespace} AS SELECT * FROM slot"))?;
            self.run(&format!("ALTER TABLE {other} ADD PRIMARY KEY (id)"))?;
            return self.run(&format!("DROP TABLE slot; ALTER TABLE {other} RENAME TO slot"));
        }
        // A new table is locked only if it is altered or has a primary key. Otherwise nothing keeps writers back.
        let key = self.pick(&["UNIQUE", "UNIQUE", "PRIMARY KEY"]);
        self.run(&format!("ALTER TABLE slot RENAME TO {other}"))?;
        self.run(&create_table("slot", "bigint", key, tablespace))?;
        self.run(&format!("INSERT INTO slot SELECT * FROM {other}; DROP TABLE {other}"))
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
