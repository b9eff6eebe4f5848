//! A table of large values, each beside its digest, so that any snapshot can be judged by itself.

use fastrand::Rng;
use quorate_values::{Error, Result};

use super::connection::Connection;

const CREATE: &str = "CREATE TABLE IF NOT EXISTS document \
    (id int PRIMARY KEY, views int DEFAULT 0, body text, digest text, copy text)";
const IDS: u8 = 6;

/// Changes a few rows in one transaction, and checks the table within it and afterwards.
pub(super) fn edit(connection: &mut Connection, random: &mut Rng, tablespace: &str) -> Result<()> {
    if !has_table(connection)? {
        return match connection.query(&format!("{CREATE} TABLESPACE {tablespace}")) {
            // Another client is making it too.
            Err(error) if ["42P07", "42710", "23505"].contains(&error.code.as_str()) => Ok(()),
            outcome => outcome.map(drop),
        };
    }
    let level = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"][random.usize(..3)];
    connection.query(&format!("BEGIN ISOLATION LEVEL {level}; SAVEPOINT s"))?;
    for _ in 0..random.u8(1..6) {
        match connection.query(&statement(random)) {
            Err(error) if error.code.as_str() == "23505" => connection.recover_at("s")?,
            outcome => _ = outcome?,
        }
        if random.u8(..3) == 0 {
            check(connection)?;
        }
    }
    connection.query("COMMIT")?;
    check(connection)
}

fn statement(random: &mut Rng) -> String {
    let (id, other) = (random.u8(..IDS), random.u8(..IDS));
    // Some are small, some shrink to little, and some take several pages.
    let body = match (random.u8(..4), random.u32(..)) {
        (0, seed) => format!("'{seed}'"),
        (1, seed) => format!("repeat('{seed}', 900)"),
        (_, seed) => format!("(SELECT string_agg(md5(n || '{seed}'), '') FROM generate_series(1, 150) n)"),
    };
    match random.u8(..12) {
        0 => "SAVEPOINT s".into(),
        1 => "ROLLBACK TO s".into(),
        2 => format!("DELETE FROM document WHERE id = {id}"),
        3 => format!("UPDATE document SET id = {other} WHERE id = {id}"),
        4 => format!("UPDATE document SET copy = body WHERE id = {id}"),
        5 | 6 => format!("UPDATE document SET views = views + 1 WHERE id >= {id}"),
        7 | 8 => format!("UPDATE document SET views = views + 1 WHERE id = {id}"),
        _ => format!(
            "INSERT INTO document (id, body, digest) SELECT {id}, body, md5(body) FROM (SELECT {body}::text AS body) new \
             ON CONFLICT (id) DO UPDATE SET body = excluded.body, digest = excluded.digest, copy = NULL"
        ),
    }
}

fn has_table(connection: &mut Connection) -> Result<bool> {
    Ok(connection.value("SELECT to_regclass('document') IS NOT NULL")? == "t")
}

/// Checks the table as the connection sees it, if it is there.
pub(super) fn check(connection: &mut Connection) -> Result<()> {
    if !has_table(connection)? {
        return Ok(());
    }
    let wrong = connection
        .query("SELECT id FROM document WHERE md5(body) IS DISTINCT FROM digest OR copy <> body")?;
    wrong
        .first()
        .map_or(Ok(()), |id| Err(Error::internal(format!("document {id:?} differs from its digest"))))
}
