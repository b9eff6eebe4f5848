//! Subscriptions to a real PostgreSQL.

use postgres::{Client, NoTls};

use crate::clients::{dump, psql};
use crate::harness::{Node, PASSWORD, eventually, postgresql, rows, sqlstate};

fn run(client: &mut Client, sql: &str) {
    client.batch_execute(sql).unwrap_or_else(|error| panic!("{sql}: {error:?}"));
}

fn subscribe(target: &mut Client, port: u16, options: &str) {
    let address = format!("postgresql://postgres:{PASSWORD}@127.0.0.1:{port}/postgres");
    run(target, &format!("CREATE SUBSCRIPTION mirror CONNECTION '{address}' PUBLICATION feed {options}"));
}

fn await_rows(client: &mut Client, query: &str, expected: &[impl AsRef<str>]) {
    eventually(query, || rows(client, query).iter().eq(expected.iter().map(AsRef::as_ref)).then_some(()));
}

#[test]
fn every_kind_of_change_arrives_once_through_a_crash() {
    let (mut node, peer) = (Node::single(), postgresql());
    let (mut source, mut target) = (peer.config().connect(NoTls).unwrap(), node.connect());
    let schema = "CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE TABLE keyed (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, mood mood, large text,
            twice int GENERATED ALWAYS AS (id * 2) STORED);
        CREATE TABLE loose (n numeric, detail json); ALTER TABLE loose REPLICA IDENTITY FULL;
        CREATE TABLE parts (id int PRIMARY KEY, secret text) PARTITION BY RANGE (id);
        CREATE TABLE later (id int PRIMARY KEY)";
    run(&mut source, schema);
    run(&mut target, schema);
    run(
        &mut source,
        "CREATE TABLE whole PARTITION OF parts DEFAULT;
        INSERT INTO keyed (mood, large) SELECT 'sad', string_agg(md5(g::text), '') FROM generate_series(1, 500) g;
        INSERT INTO loose VALUES (1.0, '{}'), (1.00, '{}'), (1.00, '{}'), (NULL, NULL);
        INSERT INTO parts VALUES (1, 's'), (99, 's'); INSERT INTO later VALUES (1);
        CREATE PUBLICATION feed FOR TABLE keyed, loose, parts (id) WHERE (id < 50) WITH (publish_via_partition_root)",
    );
    run(
        &mut target,
        "CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (10); CREATE TABLE high PARTITION OF parts DEFAULT;
        CREATE TABLE audit (name text);
        CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN INSERT INTO public.audit VALUES (TG_NAME); RETURN NULL; END';
        CREATE TRIGGER ordinary AFTER DELETE ON loose FOR EACH ROW EXECUTE FUNCTION audit();
        CREATE TRIGGER replica AFTER DELETE ON loose FOR EACH ROW EXECUTE FUNCTION audit();
        ALTER TABLE loose ENABLE REPLICA TRIGGER replica",
    );
    subscribe(&mut target, peer.port(), "");
    let contents = "SELECT id, mood, md5(large), twice FROM keyed ORDER BY id;
        SELECT * FROM loose ORDER BY n::text; SELECT id FROM parts WHERE id < 50 ORDER BY id";
    let mut change = |target: &mut Client, sql: &str| {
        run(&mut source, sql);
        await_rows(target, contents, &rows(&mut source, contents));
    };
    change(&mut target, "INSERT INTO loose VALUES (2, '[]')");
    await_rows(&mut target, "SELECT srsubstate FROM pg_subscription_rel", &["r"; 3]);
    change(&mut target, "UPDATE keyed SET mood = 'glad'; UPDATE parts SET id = 20 WHERE id = 1");
    change(&mut target, "DELETE FROM loose WHERE ctid = '(0,2)'; UPDATE loose SET n = 3 WHERE n IS NULL");
    assert_eq!(rows(&mut target, "TABLE audit; TABLE high; TABLE low"), ["replica", "20|NULL"]);

    node.kill();
    node.start();
    let mut target = node.connect();
    change(&mut target, "UPDATE keyed SET id = DEFAULT; INSERT INTO loose VALUES (2, '[]')");
    change(&mut target, "TRUNCATE loose, parts; ALTER PUBLICATION feed ADD TABLE later");
    run(&mut target, "ALTER SUBSCRIPTION mirror SET (binary)");
    run(&mut target, "ALTER SUBSCRIPTION mirror REFRESH PUBLICATION");
    change(&mut target, "INSERT INTO later VALUES (2); INSERT INTO keyed (mood) VALUES ('sad')");
    await_rows(&mut target, "TABLE later", &["1", "2"]);

    let statements = psql(&node, "postgres", "\\dRs+\nSELECT query FROM pg_stat_statements");
    for shown in [statements, dump(&node, "postgres")] {
        assert!(shown.contains("host=127.0.0.1") && !shown.contains(&format!(":{PASSWORD}@")), "{shown}");
    }
    run(&mut target, "DROP SUBSCRIPTION mirror");
    await_rows(&mut source, "SELECT count(*) FROM pg_replication_slots", &["0"]);
}

#[test]
fn a_conflict_stops_just_before_its_transaction_until_that_is_skipped() {
    let (node, peer) = (Node::single(), postgresql());
    let (mut source, mut target) = (peer.config().connect(NoTls).unwrap(), node.connect());
    run(&mut source, "CREATE TABLE item (id int PRIMARY KEY); CREATE PUBLICATION feed FOR ALL TABLES");
    run(&mut target, "CREATE TABLE item (id int PRIMARY KEY); INSERT INTO item VALUES (3)");
    subscribe(&mut target, peer.port(), "WITH (enabled = false, copy_data = false, disable_on_error)");
    for values in ["(1)", "(2), (3)", "(4)"] {
        run(&mut source, &format!("INSERT INTO item VALUES {values}"));
    }
    run(&mut target, "ALTER SUBSCRIPTION mirror ENABLE");
    await_rows(&mut target, "SELECT subenabled FROM pg_subscription", &["f"]);
    assert_eq!(rows(&mut target, "TABLE item"), ["1", "3"]);
    let failure =
        "SELECT error_code, apply_error_count, error_message ~ 'row \\(id\\)=\\(3\\) of public.item'
        FROM pg_stat_subscription_stats";
    assert_eq!(rows(&mut target, failure), ["23505|1|t"]);

    run(&mut target, "CREATE ROLE guest; SET ROLE guest");
    let secrets = "SELECT subconninfo, error_message FROM pg_subscription, pg_stat_subscription_stats";
    assert_eq!(rows(&mut target, secrets), ["NULL|NULL"]);
    run(&mut target, "RESET ROLE");

    let lsn = rows(&mut target, "SELECT error_lsn FROM pg_stat_subscription_stats").remove(0);
    run(
        &mut target,
        &format!("ALTER SUBSCRIPTION mirror SKIP (lsn = '{lsn}'); ALTER SUBSCRIPTION mirror ENABLE"),
    );
    await_rows(&mut target, "TABLE item", &["1", "3", "4"]);
    let state = "SELECT subskiplsn, error_code FROM pg_subscription, pg_stat_subscription_stats";
    assert_eq!(rows(&mut target, state), ["0/0|NULL"]);

    let refused = format!(
        "CREATE SUBSCRIPTION other CONNECTION 'port={} password=wrong' PUBLICATION feed",
        peer.port()
    );
    assert_eq!(sqlstate(target.batch_execute(&refused)), "08006");
    assert_eq!(rows(&mut target, "SELECT subname FROM pg_subscription"), ["mirror"]);
}
