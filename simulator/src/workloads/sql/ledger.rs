//! A ledger that only triggers and a procedure keep true, so that every snapshot can check itself.
//!
//! A trigger that fires twice, or not at all, or whose work outlives its statement's, breaks one of the sums.

use fastrand::Rng;
use quorate_values::{Error, Result};

use super::connection::Connection;

const BOOKS: i64 = 6;

const ROUTINES: &str = "
    CREATE PROCEDURE post(source int, destination int, sum int) LANGUAGE plpgsql AS $$
    DECLARE number bigint := nextval('posting_number');
    BEGIN
        INSERT INTO posting VALUES (number);
        INSERT INTO entry VALUES (number, source, -sum);
        BEGIN
            INSERT INTO entry VALUES (number, destination, sum);
        EXCEPTION WHEN unique_violation THEN
            DELETE FROM posting WHERE id = number;
        END;
    END $$;
    CREATE FUNCTION add_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        UPDATE book SET total = total + coalesce(NEW.amount, 0) - coalesce(OLD.amount, 0)
        WHERE id = coalesce(NEW.book, OLD.book);
        RETURN coalesce(NEW, OLD);
    END $$;
    CREATE FUNCTION add_rows() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        UPDATE book SET total = total + TG_ARGV[0]::int * sums.amount
        FROM (SELECT book, sum(amount) AS amount FROM changed GROUP BY book) sums WHERE id = sums.book;
        RETURN NULL;
    END $$;
    CREATE FUNCTION count_entry() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        UPDATE book SET entries = entries + CASE TG_OP WHEN 'INSERT' THEN 1 ELSE -1 END
        WHERE id = coalesce(NEW.book, OLD.book);
        RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER count_entry AFTER INSERT OR DELETE ON entry INITIALLY DEFERRED
    FOR EACH ROW EXECUTE FUNCTION count_entry()";

/// Ways to keep the totals, any of which may replace another between two writes.
const KEEPERS: [&str; 3] = [
    "CREATE OR REPLACE TRIGGER added AFTER INSERT ON entry FOR EACH ROW EXECUTE FUNCTION add_row();
     CREATE OR REPLACE TRIGGER removed AFTER DELETE ON entry FOR EACH ROW EXECUTE FUNCTION add_row()",
    "CREATE OR REPLACE TRIGGER added AFTER INSERT ON entry FOR EACH ROW EXECUTE FUNCTION add_row();
     CREATE OR REPLACE TRIGGER removed BEFORE DELETE ON entry FOR EACH ROW EXECUTE FUNCTION add_row()",
    "CREATE OR REPLACE TRIGGER added AFTER INSERT ON entry REFERENCING NEW TABLE changed EXECUTE FUNCTION add_rows(1);
     CREATE OR REPLACE TRIGGER removed AFTER DELETE ON entry REFERENCING OLD TABLE changed
     EXECUTE FUNCTION add_rows('-1')",
];

/// Changes the ledger in one transaction, or else its triggers, and then checks it.
pub(super) fn post(connection: &mut Connection, random: &mut Rng, tablespaces: &[String]) -> Result<()> {
    if connection.value("SELECT to_regclass('posting_number') IS NULL")? == "t" {
        return match connection.query(&script(tablespaces)) {
            // The cluster's version has yet to rise, or another client is making the same objects.
            Err(error) if ["0A000", "42P07"].contains(&error.code.as_str()) => Ok(()),
            outcome => outcome.map(drop),
        };
    } else if random.u8(..8) == 0 {
        return connection.query(KEEPERS[random.usize(..KEEPERS.len())]).map(drop);
    }
    let level = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"][random.usize(..3)];
    connection.query(&format!("BEGIN ISOLATION LEVEL {level}"))?;
    for _ in 0..random.u8(1..4) {
        connection.query("SAVEPOINT step")?;
        connection.query(&statement(random))?;
        connection.query(if random.u8(..5) == 0 { "ROLLBACK TO step" } else { "RELEASE step" })?;
    }
    connection.query("COMMIT")?;
    check(connection)
}

/// Neighbouring tables go to different tablespaces.
fn script(tablespaces: &[String]) -> String {
    let [first, second, third] = std::array::from_fn(|number| &tablespaces[number % tablespaces.len()]);
    format!(
        "CREATE SEQUENCE posting_number;
        CREATE TABLE book (id int PRIMARY KEY, total bigint DEFAULT 0, entries int DEFAULT 0) TABLESPACE {first};
        CREATE TABLE posting (id bigint PRIMARY KEY) TABLESPACE {second};
        CREATE TABLE entry (posting bigint REFERENCES posting ON DELETE CASCADE, book int, amount int,
            PRIMARY KEY (posting, book)) TABLESPACE {third};
        INSERT INTO book SELECT generate_series(1, {BOOKS});
        {ROUTINES}; {}",
        KEEPERS[0]
    )
}

/// A statement that keeps the ledger true.
fn statement(random: &mut Rng) -> String {
    let [source, destination, sum] = [BOOKS, BOOKS, 100].map(|most| random.i64(1..=most));
    match random.u8(..8) {
        0..5 => format!("CALL post({source}, {destination}, {sum})"),
        5 | 6 => format!("DELETE FROM posting WHERE id % {BOOKS} = {source} - 1"),
        _ => "SET CONSTRAINTS ALL IMMEDIATE".to_owned(),
    }
}

fn check(connection: &mut Connection) -> Result<()> {
    let wrong = connection.query(
        "SELECT 'book', id, total, sum(amount), entries, count(amount) FROM book LEFT JOIN entry ON book = id
        GROUP BY id HAVING (total, entries) <> (coalesce(sum(amount), 0), count(amount))
        UNION ALL
        SELECT 'posting', id, 0, sum(amount), 2, count(amount) FROM posting FULL JOIN entry ON posting = id
        GROUP BY id HAVING id IS NULL OR count(amount) <> 2 OR sum(amount) <> 0",
    )?;
    wrong
        .first()
        .map_or(Ok(()), |row| Err(Error::internal(format!("the ledger disagrees with itself: {row:?}"))))
}
