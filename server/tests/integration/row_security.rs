//! Row-level security on the paths that SQL scripts cannot take: tools, `COPY`, the past, and other nodes.

use crate::clients::{dump, psql};
use crate::harness::{Node, cluster, eventually, lock_site, rows, sqlstate};

const TENANTS: &str = "CREATE ROLE app;
    CREATE TABLE item (id int PRIMARY KEY, tenant int, divisor int);
    CREATE INDEX by_tenant ON item (tenant);
    INSERT INTO item SELECT n, n % 500, (n % 500 = 7)::int FROM generate_series(1, 2000) n;
    GRANT ALL ON item TO app;
    ALTER TABLE item ENABLE ROW LEVEL SECURITY;
    CREATE POLICY own ON item TO app USING (tenant = current_setting('app.tenant')::int)";
const AS_TENANT: &str = "SET app.tenant = 7; SET ROLE app";

fn node_with_tenants() -> Node {
    let node = Node::single();
    node.connect().batch_execute(TENANTS).unwrap();
    node
}

#[test]
fn a_tenants_policy_uses_an_index() {
    let node = node_with_tenants();
    let mut client = node.connect();
    client.batch_execute(&format!("ANALYZE item; {AS_TENANT}")).unwrap();
    let plan = rows(&mut client, "EXPLAIN SELECT * FROM item WHERE 1 / divisor = 1").concat();
    assert!(plan.contains("by_tenant"), "{plan}");
    assert_eq!(rows(&mut client, "SELECT count(*) FROM pg_stats WHERE tablename = 'item'"), ["0"]);
}

#[test]
fn copy_obeys_policies() {
    let node = node_with_tenants();
    assert_eq!(psql(&node, "postgres", &format!("{AS_TENANT}; COPY item TO STDOUT")).lines().count(), 4);
    let mut client = node.connect();
    client.batch_execute(AS_TENANT).unwrap();
    assert_eq!(sqlstate(client.batch_execute("COPY item FROM STDIN")), "0A000");
}

#[test]
fn policies_are_described_dumped_and_restored() {
    let node = node_with_tenants();
    let more = "CREATE POLICY kept ON item AS RESTRICTIVE FOR DELETE USING (id IN (SELECT 1));
        COMMENT ON POLICY kept ON item IS 'why'; ALTER TABLE item FORCE ROW LEVEL SECURITY;
        CREATE VIEW few WITH (security_barrier) AS SELECT id FROM item WHERE id < 5; CREATE DATABASE copy;";
    psql(&node, "postgres", more);
    assert!(psql(&node, "postgres", r"\d item").contains(r#"POLICY "kept" AS RESTRICTIVE FOR DELETE"#));
    let original = dump(&node, "postgres");
    for expected in ["CREATE POLICY own", "COMMENT ON POLICY kept", "FORCE ROW LEVEL", "security_barrier"] {
        assert!(original.contains(expected), "{expected} is not in {original}");
    }
    psql(&node, "copy", &original);
    assert_eq!(dump(&node, "copy"), original);
}

#[test]
fn todays_policies_apply_to_the_past() {
    let node = node_with_tenants();
    let mut client = node.connect();
    client.batch_execute("ALTER TABLE item DISABLE ROW LEVEL SECURITY").unwrap();
    let time = rows(&mut client, "SELECT clock_timestamp()").remove(0);
    let count = format!("SELECT count(*) FROM item AS OF SYSTEM TIME '{time}'");
    client.batch_execute("DELETE FROM item; ALTER TABLE item ENABLE ROW LEVEL SECURITY").unwrap();
    client.batch_execute(AS_TENANT).unwrap();
    assert_eq!(rows(&mut client, &count), ["4"]);

    node.connect().batch_execute("ALTER POLICY own ON item USING (tenant IN (SELECT 7 FROM item))").unwrap();
    assert_eq!(sqlstate(client.batch_execute(&count)), "42501");
}

#[test]
fn policies_hold_beside_the_data_and_change_on_every_node() {
    let nodes = cluster();
    let site = lock_site(&nodes);
    let (mut owner, mut tenant) = (nodes[site].connect(), nodes[(site + 1) % 3].connect());
    eventually("the table is made", || owner.batch_execute(TENANTS).ok());
    tenant.batch_execute(AS_TENANT).unwrap();
    let count = tenant.prepare("SELECT count(*) FROM item WHERE 1 / divisor = 1").unwrap();
    assert_eq!(tenant.query_one(&count, &[]).unwrap().get::<_, i64>(0), 4);
    assert_eq!(tenant.execute("UPDATE item SET divisor = 1 / divisor", &[]).unwrap(), 4);

    owner.batch_execute("CREATE POLICY early ON item AS RESTRICTIVE USING (id < 1000)").unwrap();
    assert_eq!(tenant.query_one(&count, &[]).unwrap().get::<_, i64>(0), 2);
}
