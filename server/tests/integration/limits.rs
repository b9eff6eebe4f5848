//! What is too large is refused by name, what is merely large works, and no client holds up another.

use postgres::Client;

use crate::harness::{Node, TIMEOUT, eventually, rows, sqlstate};
use crate::raw::Raw;

fn series(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(separator)
}

fn nest(open: &str, inside: &str, close: &str) -> String {
    format!("{}{inside}{}", open.repeat(10_000), close.repeat(10_000))
}

fn process_of(raw: &Raw) -> i32 {
    i32::from_be_bytes(raw.key[..4].try_into().unwrap())
}

fn wait_until_blocked(observer: &mut Client, waiter: &Raw) {
    let sql = format!("SELECT cardinality(pg_blocking_pids({}))", process_of(waiter));
    eventually("the session waits", || (rows(observer, &sql) != ["0"]).then_some(()));
}

#[test]
fn deep_nesting_is_refused_and_the_session_goes_on() {
    let node = Node::single();
    let mut client = node.connect();
    for sql in [
        format!("SELECT {}", nest("(", "1", ")")),
        format!("SELECT {}", nest("(SELECT ", "1", ")")),
        format!("SELECT {}", nest("NOT ", "true", "")),
        format!("SELECT {}", nest("abs(", "1", ")")),
        format!("SELECT {}", nest("", "1", " + 1")),
        format!("SELECT {}", nest("", "1", "::int")),
        format!("SELECT ARRAY{}", nest("[", "1", "]")),
        format!("SELECT '{}'::jsonb", nest("[", "1", "]")),
        format!("SELECT '{}'::json", nest("{\"a\":", "1", "}")),
        nest("", "SELECT 1", " UNION SELECT 1"),
        nest("WITH w AS (", "SELECT 1", ") TABLE w"),
        format!("SELECT FROM {}", nest("", "pg_am", " CROSS JOIN pg_am")),
        format!("retrieve (n = {})", nest("(", "1", ")")),
    ] {
        assert_eq!(sqlstate(client.batch_execute(&sql)), "54001", "{}", &sql[..40]);
    }
    assert_eq!(rows(&mut client, &format!("SELECT 0{}", " + 1".repeat(1500))), ["1500"]);
}

#[test]
fn the_planning_of_a_huge_join_can_be_cancelled() {
    let node = Node::single();
    let joins = series(1500, " ", |n| format!("LEFT JOIN t t{} ON t{0}.n = t{n}.n", n + 1));
    let sql = format!("CREATE TABLE t (n int); SET statement_timeout = 500; SELECT FROM t t0 {joins}");
    assert_eq!(sqlstate(node.connect().batch_execute(&sql)), "57014");
}

#[test]
fn one_slow_call_is_cancelled_wherever_it_runs() {
    let node = Node::single();
    let mut client = node.connect();
    rows(&mut client, "CREATE TABLE t AS SELECT generate_series(1, 2000) AS n; ANALYZE t");
    let like = |length: &str| format!("repeat('a', {length}) LIKE '%' || repeat('a_', 200000) || 'b'");
    let array = |series: &str| format!("to_jsonb(array(SELECT generate_series({series})))");
    let beside_the_data = format!("SELECT count(*) FROM t WHERE {}", like("2000000 + n"));
    let cores = std::thread::available_parallelism().unwrap().get();
    let elsewhere = [
        format!("SELECT {}", like("2000000")),
        format!("INSERT INTO t VALUES (0); {beside_the_data}"),
        format!("SELECT {} @> {}", array("1, 30000"), array("30000, 1, -1")),
    ];
    rows(&mut client, "SET statement_timeout = 300");
    for sql in elsewhere.iter().chain(std::iter::repeat_n(&beside_the_data, cores)) {
        assert_eq!(sqlstate(client.batch_execute(sql)), "57014", "{sql}");
    }
    // Every thread of the scans' pool was given such a call, and has let it go.
    rows(&mut client, &format!("SET statement_timeout = {}", TIMEOUT.as_millis()));
    assert_eq!(rows(&mut client, "SELECT count(*) FROM t WHERE abs(n) > 1000"), ["1000"]);
}

#[test]
fn long_sets_and_needles_cost_no_more_than_their_length() {
    let node = Node::single();
    let sql = "SELECT btrim(repeat('a', 500000) || 'b', repeat('x', 500000) || 'a'),
                      btrim((repeat('a', 500000) || 'b')::bytea, (repeat('x', 500000) || 'a')::bytea),
                      position((repeat('a', 500000) || 'b')::bytea IN (repeat('a', 1000000) || 'b')::bytea),
                      to_jsonb(keys) - keys[2:], to_jsonb(keys) ?& keys
               FROM (SELECT array(SELECT generate_series(1, 50000)::text) AS keys) s";
    assert_eq!(rows(&mut node.connect(), sql), [r#"b|\x62|500001|["1"]|t"#]);
}

#[test]
fn long_lists_and_large_values_are_ordinary() {
    let node = Node::single();
    let mut client = node.connect();
    rows(
        &mut client,
        "CREATE TABLE t (n int PRIMARY KEY, body text); INSERT INTO t SELECT generate_series(1, 100)",
    );
    rows(&mut client, "SET quorate.max_statement_memory = '200MB'");
    let listed = series(100_000, ",", |n| (2 * n).to_string());
    assert_eq!(rows(&mut client, &format!("SELECT count(*) FROM t WHERE n IN ({listed})")), ["50"]);
    let either = series(50_000, " OR ", |n| format!("n = {}", 2 * n));
    assert_eq!(rows(&mut client, &format!("SELECT count(*) FROM t WHERE {either}")), ["50"]);

    let body = "0123456789".repeat(1 << 20);
    client.execute("UPDATE t SET body = $1 WHERE n = 1", &[&body]).unwrap();
    assert!(rows(&mut client, "SELECT body FROM t WHERE n = 1") == [body]);
}

#[test]
fn a_statement_cannot_hold_more_than_its_memory() {
    let node = Node::single();
    let mut client = node.connect();
    rows(&mut client, "SET quorate.max_statement_memory = '16MB'; SET work_mem = '4MB'");
    let wide = "(SELECT n, repeat('x', 1000) || n AS x FROM generate_series(1, 1e9::int) n) wide";
    let large = "(SELECT repeat('x', 2000000) AS x OFFSET 0) large";
    let sort = "(SELECT n, repeat('x', 1000) || n FROM generate_series(1, 3000) n ORDER BY 2 OFFSET 0)";
    for sql in [
        "SELECT repeat('x', 1000000000)".to_owned(),
        "SELECT array_fill(0, ARRAY[30000000])".to_owned(),
        "SELECT string_to_array(repeat('x', 5000000), NULL)".to_owned(),
        "SELECT array_agg(n) FROM generate_series(1, 1e9::int) n".to_owned(),
        format!("SELECT array_agg(x) FROM {wide}"),
        format!("SELECT string_agg(x, ',') FROM {wide}"),
        format!("SELECT jsonb_agg(x) FROM {wide}"),
        format!("SELECT array_agg(x) FROM {wide} GROUP BY n % 100"),
        format!("SELECT {} FROM {large}", series(1000, ",", |_| "x".into())),
        format!("SELECT {} FROM {large}", series(1000, ",", |n| format!("substr(x, {n})"))),
        format!("SELECT * FROM {sort} s {}", series(20, " ", |n| format!("FULL JOIN {sort} s{n} USING (n)"))),
        format!("SELECT 1 IN ({}1)", "1,".repeat(5_000_000)),
    ] {
        assert_eq!(sqlstate(client.batch_execute(&sql)), "53200", "{}", &sql[..sql.len().min(60)]);
    }

    // What only passes through, or spills, is not held.
    let table = wide.replace("1e9::int", "40000");
    rows(&mut client, &format!("CREATE TABLE t AS SELECT * FROM {table}"));
    assert_eq!(rows(&mut client, "SELECT count(*) FROM (SELECT x FROM t ORDER BY x OFFSET 1) s"), ["39999"]);
    assert_eq!(sqlstate(client.batch_execute("SELECT array_agg(x) FROM t")), "53200");

    // One row may by itself be too large to encode.
    let row = format!("SELECT {} FROM {large}, pair ORDER BY n", series(1000, ",", |_| "large.x".into()));
    let array = "array_fill(repeat('x', 10000), ARRAY[10000 + n])";
    rows(&mut client, "CREATE TABLE stored (a text[]); CREATE TABLE pair (n) AS VALUES (1), (2)");
    for sql in [
        row,
        format!("SELECT count(DISTINCT {array}) FROM pair"),
        format!("SELECT n FROM pair ORDER BY {array}"),
        format!("INSERT INTO stored SELECT {array} FROM pair"),
        format!("CREATE TABLE copied AS SELECT {array} FROM pair"),
    ] {
        assert_eq!(sqlstate(client.batch_execute(&sql)), "53200", "{}", &sql[..sql.len().min(60)]);
    }

    rows(&mut client, "CREATE ROLE guest; SET ROLE guest");
    assert_eq!(sqlstate(client.batch_execute("SET quorate.max_statement_memory = '1TB'")), "42501");
}

#[test]
fn one_call_cannot_build_more_than_the_statements_memory() {
    let node = Node::single();
    let mut client = node.connect();
    rows(&mut client, "SET quorate.max_statement_memory = '8MB'");
    let list = "repeat('1,', 1000000) || '1'";
    // Each result is small, so only a check inside the call can fail it.
    for call in [
        format!("jsonb_typeof(('[' || {list} || ']')::jsonb)"),
        "jsonb_typeof(('{' || repeat('\"a\":1,', 400000) || '\"a\":1}')::jsonb)".to_owned(),
        format!("('[' || {list} || ']')::json -> -1"),
        format!("cardinality(('{{' || {list} || '}}')::int[])"),
        format!("('$[' || {list} || ']')::jsonpath IS NULL"),
        "jsonb_typeof(jsonb_path_query_first(('[' || repeat('1,', 2000) || '1]')::jsonb, \
         ('$[' || repeat('0 to last,', 2000) || '0]')::jsonpath))"
            .to_owned(),
        "length(jsonb_pretty((repeat('[', 400) || repeat('1,', 20000) || '1' || repeat(']', 400))::jsonb))"
            .to_owned(),
        "length(to_json(repeat(chr(1), 2000000))::text)".to_owned(),
        "pg_column_size(array_fill(repeat('x', 10000), ARRAY[10000]))".to_owned(),
        "length(to_char(now(), repeat('-', 2000000)))".to_owned(),
        "cardinality(parse_ident(repeat('a.', 1000000) || 'a'))".to_owned(),
        format!("length({}'\"'{}::text)", "ROW(".repeat(30), ")".repeat(30)),
    ] {
        let outcome = client.batch_execute(&format!("SELECT {call}"));
        assert!(outcome.is_err(), "{call}");
        assert_eq!(sqlstate(outcome), "53200", "{call}");
    }
    assert_eq!(
        rows(&mut client, &format!("SELECT json_array_length(('[' || {list} || ']')::json)")),
        ["1000001"]
    );
}

#[test]
fn statistics_do_not_hold_large_values() {
    let node = Node::single();
    let mut client = node.connect();
    rows(&mut client, "CREATE TABLE t (n int PRIMARY KEY, k int, body text)");
    rows(
        &mut client,
        "INSERT INTO t SELECT n, n % 4, repeat('x', 200000) || n FROM generate_series(1, 200) n",
    );
    rows(&mut client, "SET quorate.max_statement_memory = '20MB'");
    assert_eq!(rows(&mut client, "SELECT count(*) FROM t WHERE k = 1"), ["50"]);
    rows(&mut client, "ANALYZE t");
    assert_eq!(rows(&mut client, "SELECT reltuples FROM pg_class WHERE relname = 't'"), ["200"]);
}

#[test]
fn work_beside_the_data_keeps_to_the_limit_and_holds_up_no_session() {
    let node = Node::single_with("--threads=1");
    let (mut client, mut other) = (node.connect(), node.connect());
    rows(&mut client, "CREATE TABLE t AS SELECT n, n % 100 AS k FROM generate_series(1, 2000) n; ANALYZE t");
    rows(&mut client, "SET quorate.max_statement_memory = '16MB'");
    let too_large = "SELECT count(*) FROM t WHERE repeat('x', 50000000 + n) = ''";
    let too_many = "SELECT count(*) FROM t GROUP BY repeat('x', 1000000 + k)";
    let large_in_all = "SELECT count(*) FROM t WHERE repeat('x', 100000 + n) > ''";
    for batches in ["on", "off"] {
        rows(&mut client, &format!("SET quorate.batch_execution = {batches}"));
        for sql in [too_large, too_many, large_in_all] {
            assert!(
                rows(&mut client, &format!("EXPLAIN {sql}")).concat().contains("Site Aggregate"),
                "{sql}"
            );
        }
        assert_eq!(sqlstate(client.batch_execute(too_large)), "53200");
        assert_eq!(sqlstate(client.batch_execute(too_many)), "53200");
        assert_eq!(rows(&mut client, large_in_all), ["2000"]);
    }

    // Its first thousand rows alone would take many minutes.
    let mut slow = Raw::connect(node.sql_port);
    slow.send_query("SELECT count(*) FROM t WHERE sha512(repeat('x', 100000000 + n)::bytea) = ''");
    let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity
                  WHERE state = 'active' AND query LIKE 'SELECT count%'";
    eventually("the scan is cancelled", || (rows(&mut other, cancel) == ["t"]).then_some(()));
    assert!(slow.until('Z').ends_with("E(57014) Z(I)"));
}

#[test]
fn sessions_share_the_nodes_memory() {
    let node = Node::single_with("--query-memory=64MB");
    let (mut first, mut second) = (node.connect(), node.connect());
    let _idle = [node.connect(), node.connect()];
    let hold = "BEGIN; DECLARE c CURSOR FOR SELECT length(a[n]) FROM generate_series(1, 2) n, \
                (SELECT array_agg(repeat('x', 100000) || n) AS a FROM generate_series(1, 400) n) s; FETCH c";
    assert_eq!(rows(&mut first, hold), ["100001"]);
    let refusal = second.batch_execute(hold).unwrap_err();
    assert!(refusal.as_db_error().unwrap().hint().unwrap().contains("--query-memory"), "{refusal:?}");
    rows(&mut second, "ROLLBACK");
    rows(&mut first, "COMMIT");
    assert_eq!(rows(&mut second, hold), ["100001"]);
}

#[test]
fn a_message_is_refused_by_its_length_alone() {
    let node = Node::single();
    let too_long = (257u32 << 20).to_be_bytes();
    assert_eq!(Raw::connect(node.sql_port).bytes(b"Q").bytes(&too_long).until('Z'), "E(08P01) closed");
    assert_eq!(Raw::open(node.sql_port).bytes(&20_000u32.to_be_bytes()).until('Z'), "E(08P01) closed");
}

#[test]
fn a_client_that_vanishes_frees_its_locks_whatever_its_session_is_doing() {
    let node = Node::single();
    let (mut observer, mut holder) = (node.connect(), node.connect());
    rows(&mut observer, "CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES (1), (2)");
    rows(&mut holder, "BEGIN; SELECT FROM t WHERE n = 2 FOR UPDATE");
    for last in [
        "",
        "DELETE FROM t WHERE n = 2",
        "SELECT pg_sleep(1000)",
        "SELECT count(*) FROM (SELECT generate_series(1, 1e18::bigint)) s",
        "SELECT generate_series(1, 1e18::bigint)",
        "COPY t FROM STDIN",
    ] {
        let (mut vanishing, mut waiter) = (Raw::connect(node.sql_port), Raw::connect(node.sql_port));
        vanishing.query("BEGIN; DELETE FROM t WHERE n = 1");
        vanishing.send_query(last);
        wait_until_blocked(&mut observer, waiter.send_query("UPDATE t SET n = 1 WHERE n = 1"));
        drop(vanishing);
        assert_eq!(waiter.until('Z'), "C(UPDATE 1) Z(I)", "{last}");
    }
}

#[test]
fn clients_that_stall_or_never_log_in_hold_up_nobody() {
    let node = Node::single_with("--threads=1");
    let mut client = node.connect();
    rows(&mut client, "CREATE TABLE t AS SELECT 1 AS n");
    let mut silent: Vec<_> = (0..200).map(|_| Raw::open(node.sql_port)).collect();
    let [mut harmless, mut blocker, mut half_sent] = [(); 3].map(|()| Raw::connect(node.sql_port));
    let flood = "SELECT repeat('x', 100000) FROM generate_series(1, 500)";
    harmless.send_query(flood);
    blocker.query("BEGIN; UPDATE t SET n = 2");
    blocker.send_query(flood);
    half_sent.bytes(b"Q\0\0\x10\0SELECT");

    assert_eq!(rows(&mut node.connect(), "UPDATE t SET n = n + 10 RETURNING n"), ["11"]);
    assert!(harmless.until('Z').ends_with("C(SELECT 500) Z(I)"));
    assert_eq!(silent[0].until('Z'), "E(08006) closed");
}

#[test]
#[cfg(debug_assertions)]
fn a_panic_ends_only_its_session() {
    let node = Node::single_with("--threads=1");
    let mut bystander = node.connect();
    rows(&mut bystander, "CREATE TABLE t AS SELECT 0 AS n");
    for sql in ["SELECT quorate_panic()", "DECLARE c CURSOR FOR SELECT quorate_panic() FROM t; FETCH c"] {
        let mut victim = Raw::connect(node.sql_port);
        rows(&mut bystander, "BEGIN");
        victim.query("BEGIN; UPDATE t SET n = 100; SELECT pg_advisory_lock(1)");
        assert!(victim.query(sql).ends_with("E(XX000) closed"), "{sql}");
        rows(&mut bystander, "UPDATE t SET n = n + 1; SELECT pg_advisory_xact_lock(1); COMMIT");
    }
    assert_eq!(rows(&mut node.connect(), "TABLE t"), ["2"]);
}
