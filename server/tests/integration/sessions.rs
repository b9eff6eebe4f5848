//! Sessions at different nodes see, signal and notify one another.

use postgres::fallible_iterator::FallibleIterator;

use crate::harness::{TIMEOUT, cluster, eventually, rows, sqlstate};
use crate::raw::Raw;

#[test]
fn sessions_work_together_across_nodes() {
    let nodes = cluster();
    let (mut first, mut second) = (nodes[0].connect(), nodes[1].connect());
    let pid = rows(&mut first, "SELECT pg_backend_pid()").remove(0);

    second.batch_execute("LISTEN news").unwrap();
    first
        .batch_execute("CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES (1); NOTIFY news, 'made'")
        .unwrap();
    let heard = second.notifications().timeout_iter(TIMEOUT).next().unwrap().unwrap();
    assert_eq!((heard.process_id().to_string(), heard.payload()), (pid.clone(), "made"));

    let wide = second.prepare("SELECT * FROM t").unwrap();
    first.batch_execute("ALTER TABLE t ADD m int DEFAULT 2").unwrap();
    assert_eq!(sqlstate(second.query(&wide, &[])), "0A000");
    assert_eq!(rows(&mut second, "SELECT * FROM t"), ["1|2"]);

    first.batch_execute("SELECT pg_advisory_lock(7); BEGIN; UPDATE t SET m = 3").unwrap();
    assert_eq!(rows(&mut second, "SELECT pg_try_advisory_lock(7), pg_try_advisory_lock(0, 7)"), ["f|t"]);

    let mut waiter = Raw::connect(nodes[2].sql_port);
    let key = waiter.key.clone();
    let blockers = format!("SELECT pg_blocking_pids({})", i32::from_be_bytes(key[..4].try_into().unwrap()));
    let mut block = |waiter: &mut Raw| {
        waiter.send_query("UPDATE t SET m = m + 10");
        eventually("the update waits", || {
            (rows(&mut second, &blockers) == [format!("{{{pid}}}")]).then_some(())
        });
    };
    block(&mut waiter);
    Raw::open(nodes[0].sql_port).packet(&[&80_877_102u32.to_be_bytes(), &key]).until('Z');
    assert_eq!(waiter.until('Z'), "E(57014) Z(I)");

    block(&mut waiter);
    assert_eq!(rows(&mut second, &format!("SELECT pg_terminate_backend({pid})")), ["t"]);
    assert_eq!(waiter.until('Z'), "C(UPDATE 1) Z(I)");
    assert_eq!(rows(&mut second, "SELECT m FROM t, pg_advisory_lock(7)"), ["12"]);
    assert!(first.batch_execute("COMMIT").is_err());
}
