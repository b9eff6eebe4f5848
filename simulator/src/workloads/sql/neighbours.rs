//! A table of vectors, whose index must always give the rows that a sort of the same snapshot gives.

use fastrand::Rng;
use quorate_values::{Error, Result};

use super::connection::Connection;

const CREATE: &str = "CREATE EXTENSION IF NOT EXISTS vector; \
    CREATE TABLE IF NOT EXISTS embedding (id int PRIMARY KEY, v vector(2))";
const INDEX: &str = "CREATE INDEX IF NOT EXISTS embedding_near ON embedding USING hnsw (v vector_l2_ops)";

/// Writes a row, and then compares the two orders in one statement.
pub(super) fn search(connection: &mut Connection, random: &mut Rng, tablespace: &str) -> Result<()> {
    if connection.value("SELECT to_regclass('embedding_near') IS NULL")? == "t" {
        return match connection.query(&format!("{CREATE} TABLESPACE {tablespace}; {INDEX}")) {
            // The cluster's version has yet to rise, or another client is making the same objects.
            Err(error) if ["0A000", "42P07", "42710", "23505"].contains(&error.code.as_str()) => Ok(()),
            outcome => outcome.map(drop),
        };
    }
    let (id, vector) = (random.u8(..40), format!("'[{},{}]'", random.u8(..), random.f32()));
    connection.query(&match random.u8(..4) {
        0 => format!("DELETE FROM embedding WHERE id = {id}"),
        _ => format!(
            "INSERT INTO embedding VALUES ({id}, {vector}) ON CONFLICT (id) DO UPDATE SET v = excluded.v"
        ),
    })?;
    // No index answers the function.
    let nearest =
        |distance: String| format!("ARRAY(SELECT id FROM embedding ORDER BY {distance}, id LIMIT 3)");
    let (searched, sorted) =
        (nearest(format!("v <-> {vector}")), nearest(format!("l2_distance(v, {vector})")));
    match connection.value(&format!("SELECT {searched} = {sorted}"))?.as_str() {
        "t" => Ok(()),
        _ => Err(Error::internal(format!("the index misses a row near {vector}"))),
    }
}
