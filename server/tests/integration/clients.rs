//! PostgreSQL's own tools, which must be on the `PATH` in version 15 or later.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::harness::{Node, PASSWORD, rows};

const LIBRARY: &str = include_str!("fixtures/library.sql");

/// Runs a tool that must succeed without complaint, and returns its output.
pub fn tool(node: &Node, name: &str, database: &str, arguments: &[&str], input: &[u8]) -> Vec<u8> {
    let target = format!("host=127.0.0.1 port={} user=postgres dbname={database}", node.sql_port);
    let mut command = Command::new(name);
    command.args(["--dbname", &target]).args(arguments).env("PGPASSWORD", PASSWORD).env("LC_ALL", "C.UTF-8");
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap_or_else(|error| panic!("{name} must be installed: {error}"));
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && complaints.is_empty(), "{name} {arguments:?}: {complaints}");
    output.stdout
}

pub fn psql(node: &Node, database: &str, script: &str) -> String {
    let arguments = ["--no-psqlrc", "--quiet", "--no-align", "--set=ON_ERROR_STOP=1"];
    String::from_utf8(tool(node, "psql", database, &arguments, script.as_bytes())).unwrap()
}

/// A plain dump, without the random key that newer versions of `pg_dump` put around it.
pub fn dump(node: &Node, database: &str) -> String {
    let text = String::from_utf8(tool(node, "pg_dump", database, &[], b"")).unwrap();
    text.split_inclusive('\n').filter(|line| !line.contains("restrict ")).collect()
}

pub fn node_with_library() -> Node {
    let node = Node::single();
    node.connect().batch_execute("CREATE DATABASE library").unwrap();
    psql(&node, "library", LIBRARY);
    node
}

#[test]
fn a_restored_dump_dumps_the_same() {
    let node = node_with_library();
    let original = dump(&node, "library");
    assert!(original.contains("CREATE VIEW public.ranking") && original.contains("100\tAda\t"), "{original}");
    assert!(!original.contains("quorate."), "the cluster's own views are not dumped");

    psql(&node, "postgres", "CREATE DATABASE plain; CREATE DATABASE custom;");
    psql(&node, "plain", &original);
    let archive = tool(&node, "pg_dump", "library", &["--format=custom"], b"");
    tool(&node, "pg_restore", "custom", &["--exit-on-error"], &archive);
    // Like PostgreSQL, reading a list of varchar back moves its cast from the array to the items.
    let comparable =
        |dump: &str| dump.lines().filter(|line| !line.contains("book_title_check")).collect::<String>();
    for copy in ["plain", "custom"] {
        assert_eq!(comparable(&dump(&node, copy)), comparable(&original), "{copy}");
    }
}

#[test]
fn psql_describes_every_kind_of_object() {
    let node = node_with_library();
    let descriptions = [
        (r"\d+ book", r#""book_sum" UNIQUE, btree ((id + pages))"#),
        (r"\d author", r#"TABLE "book" CONSTRAINT "book_Author Id_fkey" FOREIGN KEY ("Author Id")"#),
        (r"\d+ loan", "archive.loan_old FOR VALUES FROM (MINVALUE) TO ('2020-01-01')"),
        (r"\d+ paperback", "WHERE book.cover = 'paper'::binding;"),
        (r"\d ticket", "smallint|5|1|500|5|yes|1"),
        (r"\d book_title", "lower|text|yes|lower(title::text)"),
        (r"\dt+ archive.*", "archive|loan_old|table|postgres|permanent"),
        (r"\dm", "public|stock|materialized view"),
        (r"\dT+ binding", "it's leather"),
        (r"\dD", "public|isbn|character varying(13)||not null|'0'::character varying"),
        (r"\df fine", "days integer, rate numeric DEFAULT 0.25"),
        (r"\sf fine", "RETURN ((days)::numeric * rate)"),
        (r"\dp book", "=r/postgres"),
        (r"\ddp", "postgres|archive|table|=r/postgres"),
        (r"\dn", "public|pg_database_owner"),
        (r"\du", "postgres|Superuser"),
        (r"\l+", "library|postgres|UTF8"),
        (r"\db", "pg_default|postgres"),
    ];
    for (command, expected) in descriptions {
        let shown = psql(&node, "library", command);
        assert!(shown.contains(expected), "{command} lacks {expected}:\n{shown}");
    }
}

#[test]
fn a_driver_learns_user_types_from_the_catalog() {
    use postgres::types::Kind;
    let node = node_with_library();
    let mut client = node.config().dbname("library").connect(postgres::NoTls).unwrap();
    let statement = client.prepare("SELECT ARRAY[cover], home FROM book, author").unwrap();
    let [covers, home] = [0, 1].map(|column| statement.columns()[column].type_().kind());
    let Kind::Array(binding) = covers else { panic!("{covers:?}") };
    assert_eq!(binding.kind(), &Kind::Enum(["paper", "cloth", "it's leather"].map(String::from).into()));
    let Kind::Composite(fields) = home else { panic!("{home:?}") };
    assert_eq!(fields.iter().map(|field| field.name()).collect::<Vec<_>>(), ["street", "number", "code"]);
    assert_eq!(rows(&mut client, "SELECT sum(books) FROM stock"), ["2"]);
}
