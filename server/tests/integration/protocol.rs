//! Exchanges of messages. With `SLT_URL` they run on a PostgreSQL, whose answers these are.

use crate::harness::{Subject, eventually};
use crate::raw::Raw;

fn connect() -> (Subject, Raw) {
    let subject = Subject::new();
    let raw = Raw::connect(subject.port());
    (subject, raw)
}

#[test]
fn a_query_string_is_one_transaction_unless_it_says_otherwise() {
    let (_subject, mut raw) = connect();
    assert_eq!(raw.query(" ; "), "I Z(I)");
    raw.query("CREATE TEMP TABLE t (n int PRIMARY KEY)");
    assert_eq!(
        raw.query("INSERT INTO t VALUES (1); INSERT INTO t VALUES (1)"),
        "C(INSERT 0 1) E(23505) Z(I)"
    );
    assert_eq!(raw.query("INSERT INTO t VALUES (2); SELEC"), "E(42601) Z(I)");
    assert_eq!(
        raw.query("INSERT INTO t VALUES (3); COMMIT; INSERT INTO t VALUES (4); BEGIN"),
        "C(INSERT 0 1) N(25P01) C(COMMIT) C(INSERT 0 1) C(BEGIN) Z(T)"
    );
    assert_eq!(raw.query("TABLE nothing"), "E(42P01) Z(E)");
    assert_eq!(raw.query("COMMIT; TABLE t"), "C(ROLLBACK) T(n:23) D(3) C(SELECT 1) Z(I)");
    assert_eq!(raw.query("SET LOCAL work_mem = 100; SAVEPOINT s"), "C(SET) E(25P01) Z(I)");
}

#[test]
fn a_pipeline_is_one_transaction_and_skips_to_sync_after_an_error() {
    let (_subject, mut raw) = connect();
    raw.query("CREATE TEMP TABLE t (n int PRIMARY KEY)");
    raw.pipe("INSERT INTO t VALUES (1)").pipe("INSERT INTO t VALUES (1)").pipe("INSERT INTO t VALUES (2)");
    assert_eq!(raw.sync(), "1 2 C(INSERT 0 1) 1 2 E(23505) Z(I)");
    assert_eq!(raw.pipe("SELECT count(*) FROM t").pipe("").sync(), "1 2 D(0) C(SELECT 1) 1 2 I Z(I)");
    assert_eq!(raw.pipe("BEGIN").pipe("TABLE nothing").sync(), "1 2 C(BEGIN) E(42P01) Z(E)");
    assert_eq!(raw.pipe("SELECT 1").sync(), "E(25P02) Z(E)");
    assert_eq!(raw.pipe("ROLLBACK").sync(), "1 2 C(ROLLBACK) Z(I)");
    assert_eq!(raw.parse("", "SELECT 1").message(b'H', &[]).until('1'), "1");
}

#[test]
fn statements_and_portals_are_described() {
    let (_subject, mut raw) = connect();
    raw.query("CREATE TEMP TABLE t (n bigint, word varchar(5))");
    raw.parse("q", "SELECT word, $2 || '' AS x FROM t WHERE n = $1").describe(b'S', "q");
    assert_eq!(raw.sync(), "1 t(20,25) T(word:1043,x:25) Z(I)");
    assert_eq!(
        raw.parse("w", "INSERT INTO t VALUES ($1, $2)").describe(b'S', "w").sync(),
        "1 t(20,1043) n Z(I)"
    );
    assert_eq!(
        raw.parse("", "SHOW datestyle").bind("", "", &[]).describe(b'P', "").sync(),
        "1 2 T(DateStyle:25) Z(I)"
    );
    assert_eq!(raw.parse("q", "SELECT 1").sync(), "E(42P05) Z(I)");
    assert_eq!(raw.parse("", "SELECT 1; SELECT 2").sync(), "E(42601) Z(I)");
    assert_eq!(raw.bind("", "w", &["1"]).sync(), "E(08P01) Z(I)");
    assert_eq!(raw.bind("", "w", &["one", "x"]).sync(), "E(22P02) Z(I)");
    assert_eq!(raw.bind("", "absent", &[]).sync(), "E(26000) Z(I)");
    assert_eq!(raw.execute("absent", 0).sync(), "E(34000) Z(I)");
    assert_eq!(raw.message(b'C', &[b"Sq\0"]).describe(b'S', "q").sync(), "3 E(26000) Z(I)");
}

#[test]
fn a_portal_returns_its_rows_in_parts() {
    let (_subject, mut raw) = connect();
    raw.query("CREATE TEMP TABLE t (n int); BEGIN");
    raw.parse("", "SELECT generate_series(1, 4)").bind("p", "", &[]).execute("p", 3);
    assert_eq!(raw.sync(), "1 2 D(1) D(2) D(3) s Z(T)");
    assert_eq!(raw.execute("p", 3).execute("p", 3).sync(), "D(4) C(SELECT 1) C(SELECT 0) Z(T)");
    raw.parse("", "INSERT INTO t VALUES (1), (2), (3) RETURNING n").bind("w", "", &[]).execute("w", 1);
    assert_eq!(raw.pipe("SELECT count(*) FROM t").sync(), "1 2 D(1) s 1 2 D(3) C(SELECT 1) Z(T)");
    assert_eq!(raw.execute("w", 0).sync(), "D(2) D(3) C(INSERT 0 2) Z(T)");
    raw.query("COMMIT");
    assert_eq!(raw.execute("p", 1).sync(), "E(34000) Z(I)");
}

#[test]
fn a_prepared_statement_follows_the_catalog_unless_its_result_changes() {
    let (_subject, mut raw) = connect();
    raw.query("CREATE TEMP TABLE t (n int); INSERT INTO t VALUES (1)");
    raw.parse("narrow", "SELECT n FROM t").parse("wide", "SELECT * FROM t").sync();
    raw.query("ALTER TABLE t ADD m int DEFAULT 2");
    assert_eq!(raw.bind("", "narrow", &[]).execute("", 0).sync(), "2 D(1) C(SELECT 1) Z(I)");
    assert!(raw.bind("", "wide", &[]).execute("", 0).sync().ends_with("E(0A000) Z(I)"));
    assert_eq!(raw.pipe("SELECT * FROM t").sync(), "1 2 D(1,2) C(SELECT 1) Z(I)");
}

#[test]
fn repeated_simple_queries_mean_the_same_each_time() {
    let (_subject, mut raw) = connect();
    raw.query("CREATE TEMP TABLE t (n smallint PRIMARY KEY, word varchar(3))");
    for n in 1..=4 {
        assert_eq!(raw.query(format!("INSERT INTO t VALUES ({n}, 'w{n}')")), "C(INSERT 0 1) Z(I)");
        assert_eq!(
            raw.query(format!("SELECT * FROM t WHERE n = {n}")),
            format!("T(n:21,word:1043) D({n},w{n}) C(SELECT 1) Z(I)")
        );
    }
    assert_eq!(raw.query("INSERT INTO t VALUES (40000, 'w')"), "E(22003) Z(I)");
    assert_eq!(raw.query("INSERT INTO t VALUES (5, 'long')"), "E(22001) Z(I)");
    assert_eq!(raw.query("SELECT * FROM t WHERE n = 40000"), "T(n:21,word:1043) C(SELECT 0) Z(I)");
    raw.query("CREATE TEMP TABLE spans (span interval year)");
    for _ in 0..3 {
        assert!(raw.query("INSERT INTO spans VALUES ('2') RETURNING span").contains("D(2 years)"));
    }
    raw.query("ALTER TABLE t DROP word");
    assert_eq!(raw.query("SELECT * FROM t WHERE n = 2"), "T(n:21) D(2) C(SELECT 1) Z(I)");
}

#[test]
fn changed_settings_are_reported_and_encodings_converted() {
    let (subject, mut raw) = connect();
    assert_eq!(raw.query("BEGIN; SET application_name = 'a'"), "C(BEGIN) C(SET) S(application_name=a) Z(T)");
    assert_eq!(raw.query("ROLLBACK"), "C(ROLLBACK) S(application_name=) Z(I)");
    assert_eq!(raw.query(b"SELECT '\xe9'"), "E(22021) Z(I)");

    let mut raw = Raw::open(subject.port());
    let greeting = raw
        .start(3 << 16, "user\0postgres\0client_encoding\0latin1\0options\0-c lock_timeout=5s\0")
        .until('Z');
    assert!(greeting.contains("S(client_encoding=LATIN1)"), "{greeting}");
    assert_eq!(
        raw.query(b"SELECT '\xe9' AS e, ascii('\xe9')"),
        "T(e:25,ascii:23) D(\\xe9,233) C(SELECT 1) Z(I)"
    );
    // Text is in the client's encoding in binary too, wherever it is.
    raw.query(b"BEGIN; CREATE TYPE accent AS ENUM ('\xe9')");
    let shown = raw.query(
        "DECLARE c BINARY CURSOR FOR SELECT e, ARRAY[e], ROW(e::text) FROM enum_first(NULL::accent) e; \
         FETCH c; ROLLBACK",
    );
    assert_eq!(shown.matches("\\xe9").count(), 3, "{shown}");
    assert!(raw.query("SELECT chr(8364)").ends_with("E(22P05) Z(I)"));
    assert_eq!(raw.query("RESET ALL; SHOW lock_timeout"), "C(RESET) T(lock_timeout:25) D(5s) C(SHOW) Z(I)");
}

#[test]
fn copy_takes_no_second_byte_for_a_backslash() {
    let (_subject, mut raw) = connect();
    raw.query("CREATE TEMP TABLE t (word text)");
    assert_eq!(raw.send_query("COPY t FROM STDIN (ENCODING 'SJIS')").until('G'), "G");
    raw.message(b'd', &[b"\x95"]).message(b'd', &[b"\x5c\n\x95\x5c.\n\\\x95\x5c\n"]);
    assert_eq!(raw.message(b'c', &[]).until('Z'), "C(COPY 3) Z(I)");
    let matching = raw.query("SELECT count(*) FROM t WHERE rtrim(word, '.') = chr(34920)");
    assert_eq!(matching, "T(count:20) D(3) C(SELECT 1) Z(I)");
}

#[test]
fn copy_streams_both_ways_and_loads_nothing_if_it_fails() {
    let (_subject, mut raw) = connect();
    raw.query("CREATE TEMP TABLE t (n int PRIMARY KEY, word text)");
    let mut load = |options: &str, pieces: &[&[u8]], last: u8| {
        assert_eq!(raw.send_query(format!("COPY t FROM STDIN {options}")).until('G'), "G");
        pieces.iter().fold(&mut raw, |raw, piece| raw.message(b'd', &[piece]));
        raw.message(last, &[if last == b'f' { b"no\0" } else { b"" }]).until('Z')
    };
    assert_eq!(load("CSV HEADER", &[b"n,word\r\n1,\"a", b"\"\"b\"\r", b"\n2,"], b'c'), "C(COPY 2) Z(I)");
    assert_eq!(load("WHERE n > 3", &[b"3\tx\n4\ty\\tz\n"], b'c'), "C(COPY 1) Z(I)");
    assert_eq!(load("", &[b"5\tx\n"], b'f'), "E(57014) Z(I)");
    assert_eq!(load("", &[b"5\tx\nsix\tx\n", b"7\tx\n"], b'c'), "E(22P02) Z(I)");
    assert_eq!(load("", &[b"5\tx\n1\tx\n"], b'c'), "E(23505) Z(I)");
    assert_eq!(load("", &[b"5\n"], b'c'), "E(22P04) Z(I)");
    assert_eq!(load("(FORMAT binary)", &[b"5\tx\n"], b'c'), "E(22P04) Z(I)");
    assert_eq!(raw.query("COPY t TO STDOUT"), r#"H d(1\ta\"b\n) d(2\t\\N\n) d(4\ty\\tz\n) c C(COPY 3) Z(I)"#);
    assert_eq!(
        raw.query("COPY (SELECT n FROM t WHERE n = 2) TO STDOUT (FORMAT binary)"),
        format!(
            "H d(PGCOPY\\n\\xff\\r\\n{}\\x01\\x00\\x00\\x00\\x04\\x00\\x00\\x00\\x02) d(\\xff\\xff) c C(COPY 1) Z(I)",
            "\\x00".repeat(10)
        )
    );
}

#[test]
fn notifications_wait_for_the_end_of_both_transactions() {
    let (subject, mut listener) = connect();
    let mut sender = Raw::connect(subject.port());
    listener.query("LISTEN news");
    sender.query("BEGIN; NOTIFY news, 'undone'; ROLLBACK; NOTIFY news, 'idle'");
    assert_eq!(listener.until('A'), "A(news=idle)");
    listener.query("BEGIN");
    sender.query(
        "BEGIN; NOTIFY news, 'a'; SAVEPOINT s; NOTIFY news, 'b'; ROLLBACK TO s; NOTIFY news, 'a'; END",
    );
    assert_eq!(listener.query("NOTIFY sport"), "C(NOTIFY) Z(T)");
    assert_eq!(listener.query("COMMIT"), "C(COMMIT) A(news=a) Z(I)");
    assert_eq!(listener.query("UNLISTEN *; NOTIFY news"), "C(UNLISTEN) C(NOTIFY) Z(I)");
}

#[test]
fn a_cancel_request_needs_the_secret() {
    let (subject, mut raw) = connect();
    let cancel =
        |key: &[u8]| Raw::open(subject.port()).packet(&[&80_877_102u32.to_be_bytes(), key]).until('Z');
    let (key, mut forged) = (raw.key.clone(), raw.key.clone());
    forged[7] ^= 1;
    assert_eq!(cancel(&key), "closed");
    raw.send_query("SELECT 1 AS n FROM pg_sleep(0.2)");
    cancel(&forged);
    assert_eq!(raw.until('Z'), "T(n:23) D(1) C(SELECT 1) Z(I)");

    let sleeper = std::thread::spawn(move || raw.query("SELECT pg_sleep(1000)"));
    eventually("the statement is cancelled", || {
        (cancel(&key) == "closed" && sleeper.is_finished()).then_some(())
    });
    assert!(sleeper.join().unwrap().ends_with("E(57014) Z(I)"));
}

#[test]
fn timeouts_end_statements_and_idle_transactions() {
    let (_subject, mut raw) = connect();
    for endless in ["pg_sleep(1000)", "count(*) FROM (SELECT generate_series(1, 1e18::bigint)) s"] {
        assert!(
            raw.query(format!("SET LOCAL statement_timeout = 20; SELECT {endless}"))
                .ends_with("E(57014) Z(I)")
        );
    }
    raw.query("SET idle_in_transaction_session_timeout = 20; BEGIN");
    assert_eq!(raw.until('Z'), "E(25P03) closed");
}

#[test]
fn malformed_messages_end_at_most_their_own_session() {
    let (subject, mut raw) = connect();
    assert_eq!(raw.message(b'B', &[b"\0"]).sync(), "E(08P01) Z(I)");
    assert_eq!(raw.message(b'Q', &[b"SELECT 1\0junk"]).until('Z'), "E(08P01) Z(I)");
    assert_eq!(Raw::connect(subject.port()).message(b'?', &[]).until('Z'), "E(08P01) closed");
    for length in [0, u32::MAX] {
        assert!(
            Raw::connect(subject.port())
                .bytes(b"Q")
                .bytes(&length.to_be_bytes())
                .until('Z')
                .ends_with("closed")
        );
    }
    let start = |version, parameters| Raw::open(subject.port()).start(version, parameters).until('Z');
    assert_eq!(start(4 << 16, "user\0postgres\0"), "E(0A000) closed");
    assert!(start((3 << 16) + 2, "user\0postgres\0").starts_with("v R "));
    assert_eq!(start(3 << 16, "user\0postgres\0database\0absent\0"), "R E(3D000) closed");
    assert_eq!(start(3 << 16, "user\0postgres\0nonsense\0on\0"), "R E(42704) closed");
    assert_eq!(raw.query("SELECT 1 AS n"), "T(n:23) D(1) C(SELECT 1) Z(I)");
}
