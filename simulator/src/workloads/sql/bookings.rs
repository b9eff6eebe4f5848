//! A table with an exclusion constraint, whose writers keep asking for the same few blocks of addresses.

use fastrand::Rng;
use quorate_values::{Error, Result};

use super::connection::Connection;

const CREATE: &str = "CREATE EXTENSION IF NOT EXISTS btree_gist; CREATE TABLE IF NOT EXISTS booking \
    (id bigserial PRIMARY KEY, room int, block inet, EXCLUDE USING gist (room WITH =, block inet_ops WITH &&)";

/// Writes a few rows in one transaction, and then checks the whole table.
pub(super) fn book(connection: &mut Connection, random: &mut Rng, tablespace: &str) -> Result<()> {
    if connection.value("SELECT to_regclass('booking') IS NULL")? == "t" {
        let deferral = if random.bool() { "" } else { "DEFERRABLE INITIALLY DEFERRED" };
        return match connection.query(&format!("{CREATE} {deferral}) TABLESPACE {tablespace}")) {
            // The cluster's version has yet to rise, or another client is making the same objects.
            Err(error) if ["0A000", "42P07", "42710", "23505"].contains(&error.code.as_str()) => Ok(()),
            outcome => outcome.map(drop),
        };
    }
    let level = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"][random.usize(..3)];
    connection.query(&format!("BEGIN ISOLATION LEVEL {level}"))?;
    let written = (0..random.u8(1..4)).try_for_each(|_| connection.query(&statement(random)).map(drop));
    match written.and_then(|()| connection.query("COMMIT")) {
        // A deferrable constraint cannot be an arbiter.
        Err(error) if ["23P01", "55000"].contains(&error.code.as_str()) => connection.query("ROLLBACK")?,
        outcome => outcome?,
    };
    check(connection)
}

fn statement(random: &mut Rng) -> String {
    let (room, block) = (random.u8(..2), format!("'10.0.{}.0/{}'", random.u8(..8), random.u8(22..25)));
    match random.u8(..6) {
        0 => format!(
            "UPDATE booking SET block = {block} WHERE room = {room} AND block >>= '10.0.{}.0'",
            random.u8(..8)
        ),
        1 | 2 => format!("DELETE FROM booking WHERE room = {room} AND block && {block}"),
        3 => format!("INSERT INTO booking (room, block) VALUES ({room}, {block}) ON CONFLICT DO NOTHING"),
        _ => format!("INSERT INTO booking (room, block) VALUES ({room}, {block})"),
    }
}

/// The comparison is of expressions, so that it does not rely on the index.
fn check(connection: &mut Connection) -> Result<()> {
    let clashes = connection.query(
        "SELECT a, b FROM booking a, booking b WHERE a.id < b.id AND a.room + 0 = b.room + 0 \
         AND network(a.block) && network(b.block)",
    )?;
    clashes.first().map_or(Ok(()), |clash| Err(Error::internal(format!("two bookings overlap: {clash:?}"))))
}
