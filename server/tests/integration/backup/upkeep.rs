//! Encrypted archives, and pruning.

use std::path::Path;

use super::{archive_of, assert_refused, quorate, run};
use crate::harness::{Node, rows};

const PASSPHRASE: &str = "QUORATE_BACKUP_PASSPHRASE";

fn files(archive: &str, folder: &str) -> Vec<Vec<u8>> {
    let entries = std::fs::read_dir(Path::new(archive).join(folder)).unwrap();
    entries.map(|entry| std::fs::read(entry.unwrap().path()).unwrap()).collect()
}

#[test]
fn an_encrypted_archive_shows_nothing_and_restores_only_with_its_passphrase() {
    let node = Node::single();
    let (mut client, archive) = (node.connect(), archive_of(&node));
    let with = |passphrase, arguments: &[&str]| {
        let mut command = quorate([&node], arguments);
        command.env(PASSPHRASE, passphrase);
        command
    };
    client.batch_execute("CREATE TABLE t (a text); INSERT INTO t VALUES ('confidential')").unwrap();
    run(&mut with("right", &["backup", &archive])).unwrap();
    for file in [files(&archive, "chunks"), files(&archive, "manifests")].concat() {
        let text = String::from_utf8_lossy(&file);
        assert!(!text.contains("confidential") && !text.contains("pg_default"));
    }
    let restore = ["restore", &archive, "--table", "t", "--as", "u"];
    assert_refused(&mut quorate([&node], &restore), "it is encrypted");
    assert_refused(&mut quorate([&node], &["backup", &archive]), "it is encrypted");
    assert_refused(&mut with("wrong", &restore), "not this archive's passphrase");
    run(&mut with("right", &restore)).unwrap();
    assert_eq!(rows(&mut client, "TABLE u"), ["confidential"]);

    let plain = format!("{archive}-plain");
    run(&mut quorate([&node], &["backup", &plain])).unwrap();
    assert_refused(&mut with("right", &["backup", &plain]), "not encrypted");
}

#[test]
fn pruning_keeps_the_chain_of_every_later_moment() {
    let node = Node::single();
    let (mut client, archive) = (node.connect(), archive_of(&node));
    let back_up =
        |options: &[&str]| run(&mut quorate([&node], &[&["backup", &archive], options].concat())).unwrap();
    client.batch_execute("CREATE TABLE t (a int); CREATE TABLE same AS SELECT 7 a").unwrap();
    for (value, options) in [(1, &[][..]), (2, &[]), (4, &["--full"]), (8, &[])] {
        client.batch_execute(&format!("INSERT INTO t VALUES ({value})")).unwrap();
        back_up(options);
    }
    assert!(back_up(&["--prune", "1 hour"]).contains("Nothing was deleted"));
    assert_refused(&mut quorate([&node], &["backup", &archive, "--prune", "30"]), "with its unit");
    assert_refused(&mut quorate([&node], &["restore", &archive, "--at", "5 min ago"]), "no backup reaches");

    let chunks = files(&archive, "chunks").len();
    assert!(back_up(&["--prune", "0s"]).contains("Deleted 2 manifests"));
    assert!(files(&archive, "chunks").len() < chunks);
    back_up(&["--verify"]);
    run(&mut quorate([&node], &["restore", &archive, "--database", "postgres", "--as", "copy"])).unwrap();
    let mut copy = node.config().dbname("copy").connect(postgres::NoTls).unwrap();
    assert_eq!(rows(&mut copy, "SELECT sum(a) FROM t; TABLE same"), ["15", "7"]);
}
