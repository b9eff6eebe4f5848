//! A replica that is kept by replaying a slot, through whichever node, and must equal the tables.
//!
//! It starts from a copy of the tables in the slot's snapshot, while the writers go on. Now and then it is given
//! up with its slot, so that recording stops and starts again among running transactions.

use std::cell::RefCell;
use std::collections::BTreeMap;

use fastrand::Rng;
use quorate_values::{Error, Lsn, Result};

use super::Sql;
use super::connection::{Connection, Fields};
use super::schema::{COLUMNS, JOURNALS, Table};

/// The values of each row in text form, by table and id.
type Rows = BTreeMap<(String, String), Vec<String>>;

pub(super) struct Replica {
    slot: String,
    /// It has every commit before this position.
    position: u64,
    rows: Rows,
}

/// Each table, with the leading columns that it always has. [`Table::Slot`] is left out, since it changes its name.
fn tables() -> impl Iterator<Item = (String, &'static str)> {
    let journals = (0..JOURNALS).map(|number| (format!("journal{number}"), "id"));
    Table::ALL[..4].iter().map(|table| (table.name().to_owned(), COLUMNS)).chain(journals)
}

/// Takes the replica one step further. If `is_quiet`, nobody writes any more.
pub(super) fn follow(sql: &Sql, connection: &mut Connection, random: &mut Rng, is_quiet: bool) -> Result<()> {
    let shared = &sql.replica;
    let slot = shared.borrow().as_ref().map(|replica| replica.slot.clone());
    let outcome = match &slot {
        None => start(shared, connection, random),
        Some(slot) if !is_quiet && random.u8(..25) == 0 => {
            shared.take();
            drop_slot(connection, slot)
        }
        Some(slot) => replay(sql, connection, slot, random, is_quiet),
    };
    let is_given_up = shared.borrow().as_ref().map(|replica| &replica.slot) != slot.as_ref();
    match outcome {
        // The version has yet to rise, another node has the slot, or the stream is ahead of this node's clock.
        Err(error)
            if ["0A000", "55006", "22023"].contains(&error.code.as_str())
                || (is_given_up && error.code.as_str() == "42704") =>
        {
            Err(quorate_values::error!(CANNOT_CONNECT_NOW, "{error}"))
        }
        outcome => outcome,
    }
}

fn drop_slot(connection: &mut Connection, slot: &str) -> Result<()> {
    connection.query("ROLLBACK")?;
    connection.query(&format!("SELECT pg_drop_replication_slot('{slot}')")).map(drop)
}

fn start(shared: &RefCell<Option<Replica>>, connection: &mut Connection, random: &mut Rng) -> Result<()> {
    let slot = format!("feed{}", random.u64(..));
    let sender = &mut connection.for_replication(super::DATABASE)?;
    sender.query("BEGIN READ ONLY ISOLATION LEVEL REPEATABLE READ")?;
    let created =
        sender.query(&format!("CREATE_REPLICATION_SLOT {slot} LOGICAL test_decoding (SNAPSHOT 'use')"))?;
    let position = position(&created[0][1])?;
    match read(sender) {
        Ok(rows) if shared.borrow().is_none() => {
            shared.replace(Some(Replica { slot, position, rows }));
            Ok(())
        }
        outcome => outcome.map(drop).and(drop_slot(connection, &slot)),
    }
}

fn replay(
    sql: &Sql,
    connection: &mut Connection,
    slot: &str,
    random: &mut Rng,
    is_quiet: bool,
) -> Result<()> {
    let options = "'include-timestamp', 'on'";
    let lines = connection.query(&format!(
        "SELECT lsn, data FROM pg_logical_slot_peek_changes('{slot}', NULL, NULL, {options})"
    ))?;
    let mut last = None;
    let rows = {
        let mut replica = sql.replica.borrow_mut();
        let Some(replica) = replica.as_mut().filter(|replica| replica.slot == slot) else { return Ok(()) };
        for transaction in lines.split_inclusive(|line| line[1].starts_with("COMMIT")) {
            let commit = &transaction[transaction.len() - 1];
            // Whatever was not confirmed comes again.
            if position(&commit[0])? > replica.position {
                transaction.iter().try_for_each(|line| apply(&mut replica.rows, &line[1]))?;
                (replica.position, last) = (position(&commit[0])?, Some(commit));
                sql.count(|it| &mut it.replayed_commits);
            }
        }
        replica.rows.clone()
    };
    if let Some(commit) = last.filter(|_| random.u8(..4) > 0) {
        match connection.query(&format!("SELECT pg_replication_slot_advance('{slot}', '{}')", commit[0])) {
            // Another node has advanced it further.
            Err(error) if error.message.starts_with("cannot advance") => {}
            outcome => _ = outcome?,
        }
    }
    let time =
        last.and_then(|commit| commit[1].split_once("(at ")).map(|(_, time)| time.trim_end_matches(')'));
    if is_quiet || (time.is_some() && random.bool()) {
        connection.query("BEGIN")?;
        if let Some(time) = time.filter(|_| !is_quiet) {
            connection.query(&format!("SET LOCAL quorate.as_of = '{time}'"))?;
        }
        compare(&rows, &read(connection)?)?;
    }
    Ok(())
}

fn position(lsn: &str) -> Result<u64> {
    Lsn::from_text(lsn).map(|lsn| lsn.0).ok_or_else(|| Error::internal(format!("{lsn:?} is no position")))
}

fn apply(rows: &mut Rows, line: &str) -> Result<()> {
    let [names, verb, fields] = line.splitn(3, ": ").collect::<Vec<_>>()[..] else { return Ok(()) };
    let names: Vec<_> =
        names.split(' ').map(|name| name.trim_start_matches("public.").trim_end_matches(',')).collect();
    for (table, columns) in tables().filter(|(table, _)| names[1..].contains(&table.as_str())) {
        let values = fields.split(' ').filter_map(|field| Some(field.split_once("]:")?.1.to_owned()));
        let values: Fields = values.take(columns.split(',').count()).collect();
        let key = (table.clone(), values.first().cloned().unwrap_or_default());
        let applies = match verb {
            "INSERT" => rows.insert(key, values).is_none(),
            "UPDATE" => rows.insert(key, values).is_some(),
            "DELETE" => rows.remove(&key).is_some(),
            _ => {
                rows.retain(|(own, _), _| *own != table);
                verb == "TRUNCATE"
            }
        };
        if !applies {
            return Err(Error::internal(format!("the replica cannot apply: {line}")));
        }
    }
    Ok(())
}

/// Reads the tables in the open transaction, and ends it.
fn read(connection: &mut Connection) -> Result<Rows> {
    let mut rows = Rows::new();
    for (table, columns) in tables() {
        for row in
            connection.query(&format!("SELECT {} FROM {table}", columns.replace("live", "live::text")))?
        {
            rows.insert((table.clone(), row[0].clone()), row);
        }
    }
    connection.query("COMMIT").map(|_| rows)
}

fn compare(replayed: &Rows, stored: &Rows) -> Result<()> {
    let Some(key) = replayed.keys().chain(stored.keys()).find(|key| replayed.get(*key) != stored.get(*key))
    else {
        return Ok(());
    };
    Err(Error::internal(format!(
        "the stream gives {key:?} as {:?}, and the table as {:?}",
        replayed.get(key),
        stored.get(key)
    )))
}
