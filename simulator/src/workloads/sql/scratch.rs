//! A session's temporary table, which it replaces in the same transaction as it notes that in a shared table. Whatever
//! becomes of a commit, the two must agree afterwards.

use fastrand::Rng;
use quorate_values::{Error, Result};

use super::connection::Connection;

/// The first release has no `money`, so nothing happens here until temporary schemas are private.
const CREATE: &str = "CREATE TABLE scratch_mark (session int PRIMARY KEY, n int8, earlier int8, gate money); \
    CREATE TABLE scratch_source AS SELECT 1 AS k";

pub(super) fn replace(connection: &mut Connection, random: &mut Rng) -> Result<()> {
    if connection.value("SELECT to_regclass('scratch_mark') IS NULL")? == "t" {
        return match connection.query(CREATE) {
            // The cluster's version has yet to rise, or another client is making the same tables.
            Err(error) if ["0A000", "42P07"].contains(&error.code.as_str()) => Ok(()),
            outcome => outcome.map(drop),
        };
    } else if random.u8(..40) == 0 {
        // This drops views of other sessions, and so publishes their schemas.
        let replace = "DROP TABLE scratch_source CASCADE; CREATE TABLE scratch_source AS SELECT 1 AS k";
        return connection.query(replace).map(drop);
    }
    let number = random.u32(..);
    connection.query("BEGIN")?;
    let noted = connection.value(&format!(
        "INSERT INTO scratch_mark AS old VALUES (pg_backend_pid(), {number}) \
         ON CONFLICT (session) DO UPDATE SET n = {number}, earlier = old.n RETURNING earlier"
    ))?;
    let exists = connection.value("SELECT to_regclass('scratch') IS NOT NULL")? == "t";
    let kept =
        if exists { connection.query("SELECT n FROM scratch")?.concat().join(",") } else { String::new() };
    if kept != noted {
        return Err(Error::internal(format!("a temporary table holds [{kept}], and was given [{noted}]")));
    }
    connection.query(match random.u8(..4) {
        0 if exists => "TRUNCATE scratch",
        1 if exists => "ALTER TABLE scratch ALTER n TYPE int8 USING n + 1; DELETE FROM scratch",
        2 => "DISCARD TEMP; CREATE TEMP TABLE scratch (n int8)",
        _ => "DROP TABLE IF EXISTS scratch; CREATE TEMP TABLE scratch (n int8 PRIMARY KEY, id serial UNIQUE)",
    })?;
    if random.u8(..4) == 0 {
        connection.query("CREATE OR REPLACE TEMP VIEW scratch_view AS SELECT k FROM scratch_source")?;
    }
    connection.query(&format!("INSERT INTO scratch VALUES ({number})"))?;
    connection.query(if random.u8(..5) == 0 { "ROLLBACK" } else { "COMMIT" }).map(drop)
}
