//! Large objects, and the function calls by which drivers reach them.

use crate::clients::{dump, psql};
use crate::harness::{Node, cluster, eventually, lock_site, rows};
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
