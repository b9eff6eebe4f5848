//! A statement at another node than the lock site calls that for batches of rows, and locks only what it must.

use postgres::Client;

use crate::harness::{Node, cluster, lock_site, rows};

const SCHEMA: &str = "
    CREATE TABLE shelf (id int PRIMARY KEY, code text UNIQUE, total int);
    CREATE TABLE book (id int PRIMARY KEY, shelf int, pages int);
    CREATE INDEX ON book (shelf);
    CREATE FUNCTION doubled(int) RETURNS int LANGUAGE sql AS 'SELECT $1 * 2';
    INSERT INTO shelf SELECT n, 's' || n, 0 FROM generate_series(1, 200) n;
    INSERT INTO book SELECT n, n / 10, n FROM generate_series(10, 9999) n;
    ANALYZE shelf, book";

#[test]
fn no_statement_makes_a_call_for_each_row() {
    let nodes = cluster();
    let gateway = (lock_site(&nodes) + 1) % nodes.len();
    let mut client = nodes[gateway].connect();
    client.batch_execute(SCHEMA).unwrap();
    let counter = format!(
        "SELECT value FROM quorate.stats WHERE node = 'n{gateway}' AND name = 'transaction_messages'"
    );
    let calls = |client: &mut Client| rows(client, &counter)[0].parse::<u64>().unwrap();
    for sql in [
        "SELECT id FROM shelf FOR UPDATE",
        "SELECT id FROM shelf ORDER BY id LIMIT 200 FOR UPDATE SKIP LOCKED",
        "SELECT (SELECT sum(pages) FROM book WHERE shelf = s.id) FROM shelf s",
        "SELECT id FROM shelf s WHERE total > 0 OR EXISTS (SELECT FROM book WHERE shelf = s.id AND pages % 10 = 9)",
        "SELECT * FROM shelf s, LATERAL (SELECT pages FROM book WHERE shelf = s.id ORDER BY id LIMIT 1) first",
        "SELECT s.id FROM shelf s JOIN book b ON b.shelf = s.id
         WHERE b.pages = (SELECT max(pages) FROM book WHERE shelf = s.id)",
        "UPDATE shelf s SET total = (SELECT max(pages) FROM book WHERE shelf = s.id) RETURNING id",
        "UPDATE shelf SET total = doubled(total) RETURNING id",
        "INSERT INTO shelf SELECT -n, 's' || n, 0 FROM generate_series(101, 300) n
         ON CONFLICT (code) DO UPDATE SET total = 1 RETURNING id",
    ] {
        // The counter takes in the node's background calls too, of which a slow run sees many.
        let is_batched = (0..5).any(|_| {
            let before = calls(&mut client);
            assert_eq!(rows(&mut client, &format!("BEGIN; {sql}; ROLLBACK")).len(), 200, "{sql}");
            calls(&mut client) - before < 150
        });
        assert!(is_batched, "{sql} makes about a call for each row");
    }
}

#[test]
fn batches_lock_no_row_that_is_not_returned() {
    let node = Node::single();
    let [mut holder, mut taker, mut observer] = [(); 3].map(|()| node.connect());
    holder.batch_execute(SCHEMA).unwrap();
    holder.batch_execute("BEGIN; SELECT FROM shelf WHERE id IN (2, 3, 6) FOR UPDATE").unwrap();
    let take = "SELECT id FROM shelf ORDER BY id FOR UPDATE SKIP LOCKED";
    for (sql, taken, first_free) in [
        (format!("{take} LIMIT 4"), "1 4 5 7", "8"),
        (format!("{take} OFFSET 2 LIMIT 2"), "5 7", "8"),
        (format!("SELECT * FROM ({take} LIMIT 50) some_rows LIMIT 3"), "1 4 5", "7"),
        (format!("DECLARE next_rows CURSOR FOR {take} LIMIT 50; FETCH 2 FROM next_rows"), "1 4", "5"),
    ] {
        assert_eq!(rows(&mut taker, &format!("BEGIN; {sql}")).join(" "), taken, "{sql}");
        assert_eq!(rows(&mut observer, &format!("{take} LIMIT 1")), [first_free], "{sql}");
        taker.batch_execute("ROLLBACK").unwrap();
    }
}
