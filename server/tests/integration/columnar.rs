//! COPY in Parquet and Arrow.

use std::io::{Read, Write};

use postgres::Client;

use crate::harness::{Node, rows, sqlstate};

pub fn unload(client: &mut Client, query: &str, format: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let statement = format!("COPY ({query}) TO STDOUT (FORMAT {format})");
    client.copy_out(&statement).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

fn load(client: &mut Client, table: &str, format: &str, bytes: &[u8]) -> Result<u64, postgres::Error> {
    let mut writer = client.copy_in(&format!("COPY {table} FROM STDIN (FORMAT {format})"))?;
    writer.write_all(bytes).unwrap();
    writer.finish()
}

#[test]
fn every_kind_of_column_survives_both_formats() {
    let node = Node::single();
    let mut client = node.connect();
    let setup = r#"
        CREATE TYPE mood AS ENUM ('calm');
        CREATE DOMAIN positive AS int CHECK (VALUE > 0);
        CREATE TABLE a (id int2, f float4, n numeric(9,2), free numeric, c char(3), b bytea, d date, t time,
            at timestamp, tz timestamptz, u uuid, j jsonb, m mood[], p positive, ns numeric(4,1)[]);
        CREATE TABLE b (LIKE a);
        INSERT INTO a VALUES (1, 0.1, -0.05, 'NaN', 'é', '\x00ff', '0044-03-15 BC', '23:59:59.999999',
            '1969-12-31 23:59:59.5', '2024-06-01 12:00+02', gen_random_uuid(), '{"a": [1]}', '{calm,NULL}', 7,
            '{1.5}');
        INSERT INTO a (id) VALUES (2);
        SET TIME ZONE 'Asia/Tokyo'"#;
    client.batch_execute(setup).unwrap();
    for format in ["parquet", "arrow"] {
        let bytes = unload(&mut client, "TABLE a", format);
        assert_eq!(load(&mut client, "b", format, &bytes).unwrap(), 2);
        assert_eq!(
            rows(&mut client, "TABLE b ORDER BY id; TRUNCATE b"),
            rows(&mut client, "TABLE a ORDER BY id")
        );
    }
}

#[test]
fn a_bad_file_names_its_fault_and_loads_nothing() {
    let node = Node::single();
    let mut client = node.connect();
    client.batch_execute("CREATE TABLE t (id int PRIMARY KEY, n int2)").unwrap();
    for format in ["parquet", "arrow"] {
        for (values, code, place) in [
            ("(1, 1), (70000, 2)", "22003", "COPY t, row 2, column n"),
            ("(1, 1), (1.5::float8, 2)", "22P02", "COPY t, row 2, column n"),
            ("('x', 1)", "22P02", "COPY t, row 1, column n"),
            ("(1, 1), (2, 1)", "23505", "COPY t, row 2"),
        ] {
            let bytes = unload(&mut client, &format!("SELECT * FROM (VALUES {values}) v (n, id)"), format);
            let error = load(&mut client, "t", format, &bytes).unwrap_err();
            let error = error.as_db_error().unwrap();
            assert_eq!((error.code().code(), error.where_()), (code, Some(place)));
        }
        let bytes = unload(&mut client, "SELECT 1 AS id", format);
        assert_eq!(sqlstate(load(&mut client, "t", format, &bytes)), "22P04");
        assert_eq!(sqlstate(load(&mut client, "t (id)", format, &bytes[..bytes.len() - 8])), "22P04");
        assert_eq!(
            sqlstate(client.batch_execute(&format!("COPY t TO STDOUT (FORMAT {format}, HEADER)"))),
            "0A000"
        );
    }
    assert_eq!(rows(&mut client, "SELECT count(*) FROM t"), ["0"]);
}
