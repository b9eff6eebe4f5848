//! What comes back is what was there, as a whole cluster or beside the live objects.

use std::process::Command;
use std::time::Duration;

use postgres::NoTls;

use super::{archive_of, assert_refused, quorate, run};
use crate::clients::{dump, node_with_library, psql};
use crate::harness::{Node, PASSWORD, eventually, rows};

/// Records that name a user's type, in rows, in an index and in definitions.
const RECORDS: &str = "
    CREATE TYPE edition AS (cover binding, year int);
    CREATE ROLE reader LOGIN PASSWORD 'secret';
    CREATE TABLE print (
        id serial, what edition DEFAULT '(cloth,1900)', earlier edition[], fee numeric DEFAULT fine(1)
    );
    CREATE INDEX print_what ON print (what) INCLUDE (earlier);
    INSERT INTO print (what, earlier) VALUES ('(paper,1999)', ARRAY['(cloth,1950)'::edition]), (DEFAULT, NULL);
    GRANT SELECT ON print TO reader; ALTER TYPE edition OWNER TO reader;";

/// A restored sequence goes on from the end of the range that was reserved, which is further than the original.
fn contents(node: &Node, database: &str) -> String {
    dump(node, database).split_inclusive('\n').filter(|line| !line.contains("setval")).collect()
}

#[test]
fn a_cluster_or_a_database_dumps_the_same_after_a_restore() {
    let source = node_with_library();
    let archive = &archive_of(&source);
    run(&mut quorate([&source], &["backup", archive])).unwrap();
    psql(&source, "library", RECORDS);
    psql(
        &source,
        "library",
        "UPDATE book SET id = 9, pages = 7 WHERE id = 2; ALTER TABLE note ADD n int DEFAULT 3;",
    );
    psql(&source, "postgres", &format!("DROP SCHEMA public; ALTER ROLE postgres PASSWORD '{PASSWORD}';"));
    let mut session = source.connect();
    session.batch_execute("CREATE TEMP TABLE scratch AS SELECT 1").unwrap();
    run(&mut quorate([&source], &["backup", archive])).unwrap();
    let original = contents(&source, "library");

    // It has handed out ids of its own, which the restored objects have too.
    let target = Node::single();
    psql(&target, "postgres", "CREATE TABLE gone (); DROP TABLE gone;");
    run(&mut quorate([&target], &["restore", archive])).unwrap();
    psql(&target, "postgres", "CREATE SCHEMA fresh; CREATE TABLE fresh.t (id serial PRIMARY KEY);");
    assert_eq!(contents(&target, "library"), original);
    let mut client = target.connect();
    let passwords = "SELECT rolname FROM pg_authid WHERE rolpassword IS NOT NULL";
    assert_eq!(rows(&mut client, passwords), ["reader"]);
    assert_eq!(rows(&mut client, "SELECT nspname FROM pg_namespace WHERE nspname ~ 'public|temp'"), [""; 0]);

    psql(&target, "postgres", "DROP DATABASE library; DROP ROLE reader;");
    let printed =
        run(&mut quorate([&target], &["restore", archive, "--database", "library", "--as", "Copy"])).unwrap();
    assert!(printed.contains("role \"reader\" was missing"), "{printed}");
    assert_eq!(contents(&target, "Copy"), original);
    let by_index =
        "SET enable_seqscan = off; SELECT what, earlier FROM print WHERE what = '(paper,1999)'::edition";
    assert!(psql(&target, "Copy", by_index).contains("(paper,1999)|{\"(cloth,1950)\"}"));
    psql(&target, "Copy", "INSERT INTO author (name) VALUES ('New'); INSERT INTO print DEFAULT VALUES;");
}

#[test]
fn a_gap_in_the_changes_makes_a_new_base_that_shares_what_is_unchanged() {
    let mut node = Node::new("n0");
    node.flags = vec!["--retention".to_owned(), "15s".to_owned()];
    let node = node.started();
    let (archive, mut client) = (&archive_of(&node), node.connect());
    client
        .batch_execute("CREATE TABLE kept AS SELECT 1 AS n; CREATE TABLE changed AS SELECT 2 AS n")
        .unwrap();
    run(&mut quorate([&node], &["backup", archive])).unwrap();
    let chunks = || std::fs::read_dir(format!("{archive}/chunks")).unwrap().count();
    let (first_chunks, between) = (chunks(), rows(&mut client, "SELECT clock_timestamp()").remove(0));
    client.batch_execute("UPDATE changed SET n = 3").unwrap();
    // A copy, so that the archive itself does not keep up.
    let printed = eventually("the update's versions are given up", || {
        let copy = &format!("{archive}-copy");
        _ = std::fs::remove_dir_all(copy);
        assert!(Command::new("cp").args(["-r", archive, copy]).status().unwrap().success());
        std::thread::sleep(Duration::from_secs(1));
        run(&mut quorate([&node], &["backup", copy])).ok().filter(|printed| printed.contains("Base at"))
    });
    assert!(printed.contains("the moments in between cannot be restored"), "{printed}");

    run(&mut quorate([&node], &["backup", archive])).unwrap();
    assert_eq!(chunks(), first_chunks + 1);
    let restore = || quorate([&node], &["restore", archive, "--database", "postgres", "--as", "copy"]);
    assert_refused(restore().args(["--at", &between]), "no backup reaches");
    run(&mut restore()).unwrap();
    assert!(psql(&node, "copy", "SELECT * FROM kept, changed").contains("1|3"));
}

#[test]
fn a_table_is_restored_beside_the_live_ones() {
    let node = node_with_library();
    let (archive, mut client) = (&archive_of(&node), node.config().dbname("library").connect(NoTls).unwrap());
    psql(&node, "library", RECORDS);
    // Its chunk is too large for one piece.
    let mut scan = vec![0; 9 << 20];
    fastrand::Rng::with_seed(1).fill(&mut scan);
    client.batch_execute("CREATE TABLE scan (image bytea)").unwrap();
    client.execute("INSERT INTO scan VALUES ($1)", &[&scan]).unwrap();
    run(&mut quorate([&node], &["backup", archive])).unwrap();
    let restore = |database: &str, arguments: &[&str]| {
        let mut command = quorate([&node], &["restore", archive, "--database", "library", "--table"]);
        command.args(arguments).env("PGDATABASE", database);
        command
    };

    let printed = run(&mut restore("library", &["book", "--as", "book_before"])).unwrap();
    assert!(printed.contains("foreign key \"book_Author Id_fkey\" is left out"), "{printed}");
    assert_eq!(
        rows(&mut client, "SELECT count(*) FROM (TABLE book INTERSECT TABLE book_before) alike"),
        ["2"]
    );
    let indexes = "SELECT indexname FROM pg_indexes WHERE tablename = 'book_before' ORDER BY 1";
    assert_eq!(rows(&mut client, indexes), ["book_before_pkey", "book_before_sum", "book_before_title"]);
    let next = "INSERT INTO book_before (\"Author Id\") VALUES (0) RETURNING id > 2";
    assert_eq!(rows(&mut client, next), ["t"]);

    run(&mut restore("library", &["loan", "--as", "\"Loans\""])).unwrap();
    assert_eq!(
        rows(&mut client, "TABLE \"Loans\" ORDER BY day"),
        rows(&mut client, "TABLE loan ORDER BY day")
    );
    run(&mut restore("library", &["archive.loan_old", "--as", "alone"])).unwrap();
    client.batch_execute("UPDATE archive.alone SET day = '2030-01-01'; DROP TABLE archive.alone").unwrap();
    run(&mut restore("library", &["scan", "--as", "scan_again"])).unwrap();
    assert!(client.query_one("TABLE scan_again", &[]).unwrap().get::<_, Vec<u8>>(0) == scan);

    // Another database has none of its types and functions, or different ones.
    psql(&node, "postgres", "CREATE TYPE edition AS (year int)");
    assert_refused(&mut restore("postgres", &["print"]), "type \"edition\" differs");
    psql(&node, "postgres", "DROP TYPE edition");
    run(&mut restore("postgres", &["print"])).unwrap();
    let original = rows(&mut client, "TABLE print ORDER BY id");
    drop(client);
    psql(&node, "postgres", "DROP DATABASE library");
    assert_eq!(rows(&mut node.connect(), "TABLE print ORDER BY id"), original);
    assert_eq!(
        rows(&mut node.connect(), "INSERT INTO print DEFAULT VALUES RETURNING what, fee"),
        ["(cloth,1900)|0.25"]
    );
}

#[test]
fn what_depends_on_a_temporary_object_goes_after_a_restore() {
    let (source, target) = (Node::single(), Node::single());
    let archive = &archive_of(&source);
    let mut session = source.connect();
    let schema = "
        CREATE TEMP TABLE scratch (id serial PRIMARY KEY); INSERT INTO scratch DEFAULT VALUES;
        CREATE FUNCTION pg_temp.small(int) RETURNS bool LANGUAGE sql AS 'SELECT $1 < 5';
        CREATE DOMAIN pg_temp.mark AS int;
        CREATE TABLE t (id int CHECK (pg_temp.small(id)), mark pg_temp.mark); INSERT INTO t VALUES (1, 2)";
    session.batch_execute(schema).unwrap();
    run(&mut quorate([&source], &["backup", archive])).unwrap();

    run(&mut quorate([&target], &["restore", archive])).unwrap();
    run(&mut quorate([&source], &["restore", archive, "--database", "postgres", "--as", "copy"])).unwrap();
    for (node, database) in [(&target, "postgres"), (&source, "copy")] {
        let connect = || node.config().dbname(database).connect(NoTls).unwrap();
        eventually("the check is dropped", || connect().batch_execute("INSERT INTO t VALUES (9)").ok());
        assert_eq!(rows(&mut connect(), "SELECT t::text FROM t ORDER BY id"), ["(1)", "(9)"]);
    }
    assert_eq!(rows(&mut session, "SELECT t::text FROM t"), ["(1,2)"]);
}
