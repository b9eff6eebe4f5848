//! Databases with a locale, and indexes and partitions under collations.

use fastrand::Rng;

use crate::harness::{Node, rows, sqlstate};

const COLLATIONS: [&str; 4] = ["\"default\"", "\"C\"", "\"sv-x-icu\"", "loose"];

fn text(rng: &mut Rng) -> String {
    let alphabet: Vec<char> = "aAäÄbBoöz 1_é".chars().collect();
    let text: String = (0..rng.usize(..4)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect();
    format!("'{text}'")
}

fn collate(rng: &mut Rng) -> String {
    if rng.u8(..3) == 0 {
        format!(" COLLATE {}", COLLATIONS[rng.usize(..COLLATIONS.len())])
    } else {
        String::new()
    }
}

fn condition(rng: &mut Rng) -> String {
    let (key, a, b) = (format!("k{}", collate(rng)), text(rng), text(rng));
    match rng.u8(..7) {
        0 => format!("{key} = {a}"),
        1 => format!("{key} IN ({a}, {b})"),
        2 => format!("{key} BETWEEN {a} AND {b}"),
        3 => format!("({key}, id) > ({a}, {})", rng.u32(..300)),
        4 => format!("({key} < {a} OR k = {b})"),
        5 => format!("k COLLATE \"C\" LIKE {a} || '%'"),
        _ => format!("{key} = ANY (ARRAY(SELECT {a} UNION SELECT {b}))"),
    }
}

#[test]
fn indexes_and_partitions_give_the_rows_and_order_of_a_scan() {
    let node = Node::single();
    node.connect().batch_execute("CREATE DATABASE english LOCALE 'en_US.UTF-8'").unwrap();
    let mut client = node.config().dbname("english").connect(postgres::NoTls).unwrap();
    let mut rng = Rng::with_seed(1);
    let setup = "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
                 SET enable_seqscan = off";
    client.batch_execute(setup).unwrap();
    for own in COLLATIONS {
        let values: Vec<_> = (0..300).map(|id| format!("({id}, {})", text(&mut rng))).collect();
        let indexes =
            COLLATIONS.map(|by| format!("CREATE INDEX ON indexed (k COLLATE {by} DESC, id);")).concat();
        let script = format!(
            "DROP TABLE IF EXISTS plain, clustered, indexed, split;
             CREATE TABLE plain (id int, k text COLLATE {own}); INSERT INTO plain VALUES {};
             CREATE TABLE clustered (LIKE plain, PRIMARY KEY (k, id)); INSERT INTO clustered TABLE plain;
             CREATE TABLE indexed AS TABLE plain; {indexes}
             CREATE TABLE split (LIKE plain) PARTITION BY RANGE (k);
             CREATE TABLE low PARTITION OF split FOR VALUES FROM ('a') TO ('o');
             CREATE TABLE rest PARTITION OF split DEFAULT; INSERT INTO split TABLE plain",
            values.join(", ")
        );
        client.batch_execute(&script).unwrap();
        let plan =
            rows(&mut client, "EXPLAIN SELECT k FROM clustered WHERE k > 'b' ORDER BY k LIMIT 1").concat();
        assert!(plan.contains("clustered_pkey") && !plan.contains("Sort"), "{plan}");
        for round in 0..40 {
            let (direction, filter) = (if rng.bool() { "DESC" } else { "" }, condition(&mut rng));
            let sql = match round % 8 {
                7 => format!(
                    "WITH w AS (UPDATE # SET k = {} WHERE {filter} AND id % 5 = 0 RETURNING id) SELECT count(*) FROM w",
                    text(&mut rng)
                ),
                6 => {
                    format!("SELECT count(*) FROM plain p JOIN (SELECT * FROM # WHERE {filter}) t USING (k)")
                }
                _ => format!(
                    "SELECT id, k FROM # WHERE {filter} ORDER BY k{} {direction}, id LIMIT 20",
                    collate(&mut rng)
                ),
            };
            let [expected, others @ ..] = ["plain", "clustered", "indexed", "split"]
                .map(|table| rows(&mut client, &sql.replace('#', table)));
            others.iter().for_each(|found| assert_eq!(*found, expected, "under {own}: {sql}"));
        }
        assert_eq!(rows(&mut client, "SELECT count(*) FROM quorate_check()"), ["0"]);
    }
}

#[test]
fn a_database_keeps_its_locale_and_hands_it_to_its_copies() {
    let mut node = Node::single();
    let connect = |node: &Node, name: &str| node.config().dbname(name).connect(postgres::NoTls).unwrap();
    let mut admin = node.connect();
    admin.batch_execute("CREATE DATABASE swedish LOCALE_PROVIDER icu ICU_LOCALE 'sv'").unwrap();
    let script =
        "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
                  CREATE TABLE word (w text PRIMARY KEY, tag text COLLATE caseless UNIQUE CHECK (w < 'ö'));
                  INSERT INTO word VALUES ('ä', 'x'), ('Z', 'y'), ('b', 'z')";
    connect(&node, "swedish").batch_execute(script).unwrap();
    admin.batch_execute("CREATE DATABASE copy TEMPLATE swedish").unwrap();
    admin.batch_execute("DROP DATABASE swedish").unwrap();
    for (options, code) in [
        ("TEMPLATE copy LOCALE_PROVIDER libc LOCALE 'C'", "22023"),
        ("LOCALE 'nowhere'", "42809"),
        ("LOCALE 'de_DE.ISO-8859-1'", "42809"),
        ("ICU_LOCALE 'sv'", "42P17"),
        ("LOCALE_PROVIDER icu", "22023"),
    ] {
        assert_eq!(
            sqlstate(admin.batch_execute(&format!("CREATE DATABASE refused {options}"))),
            code,
            "{options}"
        );
    }
    node.kill();
    node.start();
    let mut admin = node.connect();
    let mut client = connect(&node, "copy");
    assert_eq!(rows(&mut client, "SELECT w FROM word ORDER BY w"), ["b", "Z", "ä"]);
    assert_eq!(rows(&mut client, "SELECT w FROM word WHERE tag = 'X'"), ["ä"]);
    assert_eq!(sqlstate(client.batch_execute("INSERT INTO word VALUES ('c', 'Y')")), "23505");
    assert_eq!(sqlstate(client.batch_execute("INSERT INTO word VALUES ('Ö', 'q')")), "23514");
    assert_eq!(sqlstate(client.batch_execute("DROP COLLATION caseless")), "2BP01");
    assert_eq!(rows(&mut client, "SELECT daticulocale FROM pg_database WHERE datname = 'copy'"), ["sv"]);
    assert_eq!(rows(&mut admin, "SELECT min(w) FROM (VALUES ('b'), ('Z')) v(w)"), ["Z"]);
}

#[test]
fn jsonb_and_citext_follow_the_databases_locale() {
    let node = Node::single();
    node.connect().batch_execute("CREATE DATABASE turkish LOCALE_PROVIDER icu ICU_LOCALE 'tr'").unwrap();
    let mut client = node.config().dbname("turkish").connect(postgres::NoTls).unwrap();
    let setup = r#"CREATE EXTENSION citext; CREATE TABLE t (j jsonb PRIMARY KEY, name citext UNIQUE);
        INSERT INTO t VALUES ('"B"', 'I'), ('"a"', 'i'), ('["B"]', 'Ç'), ('["a"]', 'd'), ('{"B": 1}', 'h'), ('{"a": 1}', 'j')"#;
    client.batch_execute(setup).unwrap();
    for avoided in ["seqscan", "indexscan"] {
        client.batch_execute(&format!("RESET ALL; SET enable_{avoided} = off")).unwrap();
        assert_eq!(rows(&mut client, "SELECT name FROM t ORDER BY j").concat(), "iIdÇjh");
        assert_eq!(rows(&mut client, r#"SELECT name FROM t WHERE j < '"b"'"#), ["i"]);
        assert_eq!(rows(&mut client, r#"SELECT name FROM t WHERE j = '{"a": 1.0}'"#), ["j"]);
        assert_eq!(rows(&mut client, "SELECT name FROM t ORDER BY name").concat(), "ÇdhIij");
        assert_eq!(rows(&mut client, "SELECT name FROM t WHERE name = 'ı'"), ["I"]);
    }
    assert_eq!(sqlstate(client.batch_execute("INSERT INTO t VALUES ('1', 'İ')")), "23505");
    assert_eq!(rows(&mut client, "SELECT count(*) FROM quorate_check()"), ["0"]);
}
