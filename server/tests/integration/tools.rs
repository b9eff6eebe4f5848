//! `quorate import` and `quorate bench`.

use std::process::Command;

use crate::harness::{Node, rows};

/// What the command printed, or else its message.
fn quorate(node: &Node, arguments: &[&str]) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_quorate"));
    let output =
        command.env_clear().env("PGPORT", node.sql_port.to_string()).args(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn import(node: &Node, contents: &[u8], options: &[&str]) -> Result<String, String> {
    let path = node.data().with_file_name("Sales.txt");
    std::fs::write(&path, contents).unwrap();
    quorate(node, &[&["import", path.to_str().unwrap()], options].concat())
}

#[test]
fn one_table_saved_in_many_ways_gives_the_same_rows() {
    let clean = "id,name,price,sold\n1,\"Zoë \"\"Z\"\", Jr\",1234.50,2024-01-31\n2,,-7.25,2024-02-01\n";
    let utf16: Vec<u8> = format!("\u{feff}{}", clean.replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let german = b"Verkauf;;;\r;;;\rID;Name;Price;Sold\r1;\"Zo\xeb \"\"Z\"\", Jr\";1.234,50;31.01.2024\r\r2;-;7,25-;1.2.2024";
    let american = "id\tname\tprice\tsold \n1\tZoe\u{308} \"Z\", Jr\t1,234.50\t1/31/2024\n2\t\t(7.25)\t2/1/2024\nTotal\t\t1,227.25\t\n";
    let json = r#"{"id": 1, "name": "Zo\u00eb \"Z\", Jr", "price": 1234.50, "sold": "31 Jan 2024"}
                  {"sold": "Feb 1, 2024", "price": -7.25, "id": 2}"#;
    let node = Node::single();
    let mut client = node.connect();
    for (contents, options) in [
        (clean.as_bytes(), &[][..]),
        (&utf16, &[]),
        (german, &["--encoding", "windows-1252", "--null", "-"]),
        (american.as_bytes(), &["--skip", "4"]),
        (json.as_bytes(), &[]),
    ] {
        let printed = import(&node, contents, options).unwrap();
        assert!(
            printed.starts_with("CREATE TABLE sales (id bigint, name text, price numeric, sold date)"),
            "{printed}"
        );
        let loaded = rows(&mut client, "TABLE sales ORDER BY id; DROP TABLE sales");
        assert_eq!(loaded, ["1|Zoë \"Z\", Jr|1234.50|2024-01-31", "2|NULL|-7.25|2024-02-01"]);
    }
}

#[test]
fn a_doubtful_file_loads_nothing_and_names_its_cause() {
    let node = Node::single();
    let mut client = node.connect();
    client
        .batch_execute("CREATE TABLE sales (id int PRIMARY KEY, price numeric, sold date, tags text[])")
        .unwrap();
    for (contents, cause) in [
        (&b"id,sold\n1,01/02/2024\n"[..], "--dates dmy or --dates mdy"),
        (b"id;price\n1;1.234\n", "--decimal point or --decimal comma"),
        (b"id,price\n1,2\n2,n/a\n", "line 3, column price"),
        (b"id,price\n1,2\nTotal,2\n", "--skip 3"),
        (b"id,sold\n1,2024-01-31 10:30\n", "would lose part"),
        (b"id,prise\n1,2\n", "no column \"prise\""),
        (b"id,tags\n1,\"{a\n", "opens on line 2"),
        (b"id,tags\n1,{\xe9}\n", "line 2 is not valid UTF-8"),
        (b"1,2\n3,4\n", "--header 0"),
        (b"Sales\n\nid,price\n1,2\n\n1,3\n", "line 6: duplicate key"),
    ] {
        let message = import(&node, contents, &[]).unwrap_err();
        assert!(message.contains(cause), "{message}");
    }
    import(&node, br#"{"id": 1.0, "price": 0.12345678901234567890, "tags": ["a,b", null]}"#, &[]).unwrap();
    assert_eq!(rows(&mut client, "TABLE sales"), ["1|0.12345678901234567890|NULL|{\"a,b\",NULL}"]);
}

#[test]
fn the_benchmark_reports_and_audits() {
    let node = Node::single();
    let run = ["bench", "--scale=1", "--clients=2", "--seconds=1", "--json"];
    let report: serde_json::Value = serde_json::from_str(&quorate(&node, &run).unwrap()).unwrap();
    let postings = rows(&mut node.connect(), "SELECT count(*) FROM quorate_bench.history");
    assert_eq!(postings, [report["runs"][0]["committed"].to_string()]);

    let by_call = quorate(&node, &[&run[..], &["--no-load", "--call"]].concat()).unwrap();
    let by_call: serde_json::Value = serde_json::from_str(&by_call).unwrap();
    assert!(by_call["call"] == true && by_call["runs"][0]["committed"].as_u64() > Some(0), "{by_call}");

    node.connect().batch_execute("UPDATE quorate_bench.branches SET balance = balance + 1").unwrap();
    let message = quorate(&node, &[&run[..], &["--no-load"]].concat()).unwrap_err();
    assert!(message.contains("the books do not balance"), "{message}");
}

#[test]
fn parquet_makes_a_table_of_its_types_or_adds_to_one() {
    let node = Node::single();
    let mut client = node.connect();
    let query = r#"SELECT 300 AS id, 1.5::numeric(6,2) AS "Unit Price", ARRAY['a'] AS tags"#;
    let file = crate::columnar::unload(&mut client, query, "parquet");
    let printed = import(&node, &file, &[]).unwrap();
    assert!(printed.contains("sales (id integer, unit_price numeric(6,2), tags text[])"), "{printed}");
    import(&node, &file, &[]).unwrap();
    assert_eq!(rows(&mut client, "TABLE sales"), ["300|1.50|{a}"; 2]);

    client.batch_execute("CREATE TABLE days (id date)").unwrap();
    let refusal = import(&node, &file, &["--table", "days"]).unwrap_err();
    assert!(refusal.contains("row 1, column id"), "{refusal}");
    assert!(import(&node, &file[..file.len() - 1], &[]).unwrap_err().contains("truncated"));
}

#[test]
fn a_header_may_leave_its_index_unnamed_but_no_other_column() {
    let node = Node::single();
    let mut client = node.connect();
    for (contents, expected) in [
        (",name,city\nx,ann,Oslo\ny,bob,Rome\n", ["x|ann|Oslo", "y|bob|Rome"]),
        ("Title,,\n,name,city\n0,ann,Oslo\n1,bob,Rome\n", ["0|ann|Oslo", "1|bob|Rome"]),
    ] {
        import(&node, contents.as_bytes(), &[]).unwrap();
        assert_eq!(
            rows(&mut client, "SELECT column1, name, city FROM sales ORDER BY 1; DROP TABLE sales"),
            expected
        );
    }
    let message = import(&node, b"name,,city\nann,x,Oslo\n", &[]).unwrap_err();
    assert!(message.contains("line 1 or line 2 could name the columns"), "{message}");
}

#[test]
fn a_folder_of_parts_loads_whole_or_not_at_all() {
    let node = Node::single();
    let (mut client, folder) = (node.connect(), node.data().with_file_name("parts"));
    std::fs::create_dir(&folder).unwrap();
    std::fs::write(folder.join("_SUCCESS"), "").unwrap();
    for (name, query, format) in [("part-0", "SELECT 1 a", "parquet"), ("part-1", "SELECT 2 a", "arrow")] {
        std::fs::write(folder.join(name), crate::columnar::unload(&mut client, query, format)).unwrap();
    }
    let load = || quorate(&node, &["import", folder.to_str().unwrap()]);
    load().unwrap();
    std::fs::write(folder.join("part-2"), crate::columnar::unload(&mut client, "SELECT 'x' a", "parquet"))
        .unwrap();
    assert!(load().unwrap_err().contains("part-2: row 1"));
    assert_eq!(rows(&mut client, "TABLE parts ORDER BY a"), ["1", "2"]);
}
