//! Runs every command of the manual's page, in order.

use std::path::Path;
use std::process::Command;

use super::s3::S3;
use super::{Running, run};
use crate::clients::psql;
use crate::harness::Node;

const PAGE: &str = include_str!("../../../../docs/backup.md");

fn commands() -> impl Iterator<Item = &'static str> {
    PAGE.split("```sh\n").skip(1).flat_map(|block| block.split("```").next().unwrap().lines())
}

#[test]
fn the_manuals_commands_work() {
    let (live, empty, s3, folder) =
        (Node::single(), Node::single(), S3::start(), tempfile::tempdir().unwrap());
    psql(&live, "postgres", "CREATE DATABASE shop");
    psql(
        &live,
        "shop",
        "CREATE TABLE orders (id serial PRIMARY KEY, total int); INSERT INTO orders (total) VALUES (5), (7);",
    );
    let binaries = Path::new(env!("CARGO_BIN_EXE_quorate")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let (mut follower, mut time) = (None, String::new());
    for line in commands() {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("exec {line}")]).current_dir(&folder).env_clear().env("PATH", &path);
        command.env("PGHOST", "127.0.0.1").env("PGPORT", live.sql_port.to_string()).env("PGUSER", "postgres");
        s3.reached_by(&mut command).env("NEW", format!("port={}", empty.sql_port)).env("WHEN", &time);
        if line.contains("--follow") {
            follower = Some(Running::follower(&mut command));
            psql(&live, "shop", "INSERT INTO orders (total) VALUES (30)");
            time = psql(&live, "shop", "\\t\nSELECT clock_timestamp()").trim().to_owned();
        } else {
            run(&mut command).unwrap_or_else(|message| panic!("{line}: {message}"));
        }
    }
    assert!(follower.expect("the page shows --follow").terminate());
    let total = |node, database, table| psql(node, database, &format!("\\t\nSELECT sum(total) FROM {table}"));
    for (node, database) in [(&live, "shop"), (&live, "shop_before"), (&empty, "shop")] {
        assert_eq!(total(node, database, "orders"), "42\n", "{database}");
    }
    assert_eq!(total(&live, "shop", "orders_before"), "42\n");
}
