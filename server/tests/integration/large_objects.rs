//! Large objects, and the function calls by which drivers reach them.

use crate::clients::{dump, psql};
use crate::harness::{Node, cluster, eventually, lock_site, rows, sqlstate};
use crate::raw::Raw;

const LO_CREATE: u32 = 715;
const LO_CLOSE: u32 = 953;

/// Calls a function with arguments in text.
fn call(raw: &mut Raw, function: u32, arguments: &[&str]) -> String {
    let count = (arguments.len() as u16).to_be_bytes();
    let values = arguments.iter().map(|it| [&(it.len() as u32).to_be_bytes(), it.as_bytes()].concat());
    let values = values.collect::<Vec<_>>().concat();
    raw.message(b'F', &[&function.to_be_bytes(), &[0; 2], &count, &values, &[0; 2]]).until('Z')
}

#[test]
fn a_function_call_is_a_statement_of_its_transaction() {
    let node = Node::single();
    let mut raw = Raw::connect(node.sql_port);
    assert_eq!(call(&mut raw, LO_CREATE, &["41"]), "V Z(I)");
    raw.query("BEGIN");
    assert_eq!(call(&mut raw, LO_CREATE, &["42"]), "V Z(T)");
    assert_eq!(call(&mut raw, LO_CLOSE, &["0"]), "E(42704) Z(E)");
    assert_eq!(call(&mut raw, LO_CREATE, &["43"]), "E(25P02) Z(E)");
    raw.query("ROLLBACK");
    assert_eq!(rows(&mut node.connect(), "SELECT oid FROM pg_largeobject_metadata"), ["41"]);
}

#[test]
fn a_bad_function_call_leaves_the_session_usable() {
    let node = Node::single();
    let mut raw = Raw::connect(node.sql_port);
    assert_eq!(call(&mut raw, 4_000_000_000, &[]), "E(42883) Z(I)");
    assert_eq!(call(&mut raw, LO_CREATE, &[]), "E(08P01) Z(I)");
    assert_eq!(call(&mut raw, LO_CREATE, &["seven"]), "E(22P02) Z(I)");
    assert_eq!(call(&mut raw, LO_CREATE, &["7"]), "V Z(I)");
}

#[test]
fn a_file_comes_back_whole_through_psql_and_a_dump() {
    let node = Node::single();
    let [sent, received] = ["sent", "received"].map(|name| node.log().with_file_name(name));
    let bytes = Vec::from_iter((0..100_000_u32).map(|n| (n.wrapping_mul(2_654_435_761) >> 24) as u8));
    std::fs::write(&sent, &bytes).unwrap();
    let import =
        format!("\\lo_import {} photo\nGRANT SELECT ON LARGE OBJECT :LASTOID TO PUBLIC", sent.display());
    psql(&node, "postgres", &import);
    let id = rows(&mut node.connect(), "SELECT oid FROM pg_largeobject_metadata").remove(0);

    let original = dump(&node, "postgres");
    assert!(original.contains(&format!("GRANT SELECT ON LARGE OBJECT {id} TO PUBLIC")));
    psql(&node, "postgres", "CREATE DATABASE copy");
    psql(&node, "copy", &original);
    assert!(dump(&node, "copy") == original);
    assert!(psql(&node, "copy", r"\lo_list").contains(&format!("{id}|postgres|photo")));
    psql(&node, "copy", &format!("\\lo_export {id} {}", received.display()));
    assert!(std::fs::read(&received).unwrap() == bytes);
}

#[test]
fn a_large_object_outlives_its_lock_site() {
    let mut nodes = cluster();
    let site = lock_site(&nodes);
    let mut writer = nodes[(site + 1) % 3].connect();
    let write = "SELECT lo_from_bytea(7, repeat('ab', 50000)::bytea || 'end')";
    eventually("the object is made", || writer.batch_execute(write).ok());
    nodes[site].kill();

    let mut reader = nodes[(site + 2) % 3].connect();
    let end = eventually("the object is read", || reader.query_one("SELECT lo_get(7, 99999, 9)", &[]).ok());
    assert_eq!(end.get::<_, &[u8]>(0), b"bend");
}

#[test]
fn a_role_is_not_dropped_from_under_a_large_object() {
    let node = Node::single();
    let (mut writer, mut dropper) = (node.connect(), node.connect());
    dropper
        .batch_execute("CREATE ROLE a; CREATE ROLE b; SELECT lo_create(1); SET lock_timeout = 50")
        .unwrap();
    for tie in [
        "SET LOCAL ROLE a; SELECT lo_create(2)",
        "ALTER LARGE OBJECT 1 OWNER TO a",
        "GRANT SELECT ON LARGE OBJECT 1 TO a",
        "ALTER LARGE OBJECT 1 OWNER TO b; REASSIGN OWNED BY b TO a",
    ] {
        writer.batch_execute(&format!("BEGIN; {tie}")).unwrap();
        assert_eq!(sqlstate(dropper.batch_execute("DROP ROLE a")), "55P03", "{tie}");
        writer.batch_execute("ROLLBACK").unwrap();
    }

    // The object is newer than the snapshot.
    dropper.batch_execute("RESET lock_timeout").unwrap();
    dropper.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT lo_get(1); SAVEPOINT s").unwrap();
    writer.batch_execute("SET ROLE a; SELECT lo_from_bytea(2, 'x')").unwrap();
    assert_eq!(sqlstate(dropper.batch_execute("DROP ROLE a")), "2BP01");
    dropper.batch_execute("ROLLBACK TO s; DROP OWNED BY a; DROP ROLE a; COMMIT").unwrap();

    assert_eq!(sqlstate(writer.batch_execute("SELECT lo_create(3)")), "42704");
    assert_eq!(rows(&mut dropper, "SELECT oid FROM pg_largeobject_metadata"), ["1"]);
}
