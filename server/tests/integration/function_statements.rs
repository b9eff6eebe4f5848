//! The statements of SQL functions, when the statement that calls them has to be run again.

use crate::concurrent_writes::{node_with, race};
use crate::harness::{eventually, rows, sqlstate};

#[test]
fn a_restart_undoes_all_that_a_function_did() {
    let node = node_with(
        "CREATE TABLE t (a int); CREATE TABLE log (attempt int); CREATE SEQUENCE attempts;
         CREATE FUNCTION f() RETURNS void LANGUAGE sql AS $$
             INSERT INTO log VALUES (nextval('attempts'));
             CREATE TABLE made (a int);
             PREPARE p AS SELECT 1;
             DECLARE c CURSOR FOR SELECT 1;
             FETCH c;
             INSERT INTO t VALUES (1)
         $$",
    );
    assert_eq!(race(&node, "ALTER TABLE t ADD b int DEFAULT 7", "SELECT f()"), Ok(1));
    let mut client = node.connect();
    assert_eq!(rows(&mut client, "SELECT attempt FROM log"), ["2"]);
    assert_eq!(rows(&mut client, "SELECT b FROM t"), ["7"]);
    assert_eq!(rows(&mut client, "SELECT count(*) FROM made"), ["0"]);
}

#[test]
fn a_restart_never_moves_an_older_cursor_twice() {
    let node = node_with(
        "CREATE TABLE t (a int);
         CREATE FUNCTION f() RETURNS void LANGUAGE sql AS 'MOVE c; INSERT INTO t VALUES (1)'",
    );
    let (mut holder, mut waiter, mut observer) = (node.connect(), node.connect(), node.connect());
    waiter.batch_execute("DECLARE c CURSOR WITH HOLD FOR SELECT generate_series(1, 3)").unwrap();
    holder.batch_execute("BEGIN; ALTER TABLE t ADD b int").unwrap();
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| waiter.batch_execute("SELECT f()"));
        eventually("the function waits", || {
            (rows(&mut observer, "SELECT count(*) FROM pg_locks WHERE NOT granted") == ["1"]).then_some(())
        });
        holder.batch_execute("COMMIT").unwrap();
        assert_eq!(sqlstate(waiting.join().unwrap()), "40001");
    });
    assert_eq!(rows(&mut waiter, "FETCH c"), ["2"]);
}
