//! Data folders and backups that earlier releases wrote must go on opening.
//!
//! Each folder under `fixtures/formats` has a data folder and a backup of it, both packed. They hold what
//! `flushed.sql` and then `logged.sql` did, and the node was killed with the latter's changes only in its log.
//! The test runs the same scripts on a new node and compares, so the scripts must never change.
//!
//! Before a change to any stored format, capture the release that is about to become the old one:
//!
//! ```sh
//! FIXTURE=3 cargo test --test integration capture_this_release -- --ignored
//! ```

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::backup::{quorate, run};
use crate::clients::{dump, psql};
use crate::harness::{Node, eventually, rows};

/// What a dump leaves out, or does not read.
const PROBES: &str = r"
    SELECT rolname, rolcanlogin, rolconnlimit, rolpassword IS NULL FROM pg_authid WHERE oid >= 16384 ORDER BY 1;
    SELECT name, options FROM quorate.tablespaces ORDER BY 1;
    SET enable_seqscan = off;
    SELECT id FROM everything WHERE amount > 1 ORDER BY amount;
    SELECT id FROM everything WHERE lower(name) = 'zoë';
    SELECT id FROM everything WHERE document @> '{}' AND tags @> '{red}' ORDER BY id;
    SELECT id FROM everything WHERE token > '00000000-0000-0000-0000-000000000000' ORDER BY id;
    SELECT count(*) FROM heap WHERE n BETWEEN 100 AND 200;
    INSERT INTO everything (name) VALUES ('new') RETURNING id > 4;
    INSERT INTO heap SELECT n, 'new' FROM generate_series(1, 20) n;
    SELECT count(*) FROM heap;
    INSERT INTO event VALUES (1, '2024-06-01') RETURNING tableoid::regclass;";

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration/fixtures/formats")
}

fn run_script(node: &Node, name: &str) {
    psql(node, "postgres", &fs::read_to_string(fixtures().join(name)).unwrap());
}

/// Sequences skip what they had reserved, so their positions are probed instead.
fn contents(node: &Node) -> String {
    // A node takes clients before all its tablespaces are open, and a dump's snapshot leaves out those that are not.
    let (mut client, open) = (node.connect(), "SELECT bool_and(available) FROM quorate.tablespaces");
    eventually("every tablespace is open", || (rows(&mut client, open) == ["t"]).then_some(()));
    let dumped: String =
        dump(node, "postgres").split_inclusive('\n').filter(|line| !line.contains("setval")).collect();
    dumped + &psql(node, "postgres", PROBES)
}

/// The files under `folder` as LZ4, each as a line with its size and path, and then its bytes.
/// The TLS key and certificate stay behind, and a node makes new ones.
fn pack(folder: &Path) -> Vec<u8> {
    let (mut packed, mut pending) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.file_stem().is_some_and(|stem| stem != "server") {
            let (contents, name) = (fs::read(&path).unwrap(), path.strip_prefix(folder).unwrap().display());
            packed.extend(format!("{} {name}\n", contents.len()).into_bytes().into_iter().chain(contents));
        }
    }
    // The second pass packs the first one's long runs, which stand for the files' unused space.
    lz4_flex::block::compress_prepend_size(&lz4_flex::block::compress_prepend_size(&packed))
}

fn unpack(file: &Path, folder: &Path) {
    let expand = |bytes: Vec<u8>| lz4_flex::block::decompress_size_prepended(&bytes).unwrap();
    let packed = expand(expand(fs::read(file).unwrap()));
    let mut rest = &packed[..];
    while let Some(line_end) = rest.iter().position(|byte| *byte == b'\n') {
        let line = str::from_utf8(rest.split_off(..=line_end).unwrap()).unwrap();
        let (size, name) = line.trim_end().split_once(' ').unwrap();
        fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        fs::write(folder.join(name), rest.split_off(..size.parse::<usize>().unwrap()).unwrap()).unwrap();
    }
}

#[test]
fn the_folders_and_backups_of_earlier_releases_open() {
    let fresh = Node::single();
    ["flushed.sql", "logged.sql"].into_iter().for_each(|name| run_script(&fresh, name));
    let expected = contents(&fresh);
    let entries = fs::read_dir(fixtures()).unwrap().map(|entry| entry.unwrap().path());
    let releases: Vec<_> = entries.filter(|path| path.is_dir()).collect();
    assert!(!releases.is_empty() && expected.contains("only in the log"));
    for release in releases {
        let reopened = Node::new("n0");
        unpack(&release.join("data.lz4"), &reopened.data());
        assert_eq!(contents(&reopened.started()), expected, "{release:?}");

        // The first format is older than backups.
        if release.ends_with("1") {
            continue;
        }
        let restored = Node::single();
        let archive = restored.data().with_file_name("archive");
        unpack(&release.join("backup.lz4"), &archive);
        run(&mut quorate([&restored], &["restore", archive.to_str().unwrap(), "--at", "captured"])).unwrap();
        assert_eq!(contents(&restored), expected, "{release:?}");
    }
}

#[test]
#[ignore = "writes a fixture"]
fn capture_this_release() {
    let release = fixtures().join(std::env::var("FIXTURE").expect("FIXTURE names the new folder"));
    fs::create_dir(&release).expect("a fixture is never replaced");
    let mut node = Node::single();
    let archive = node.data().with_file_name("archive");
    let back_up = |node: &Node| run(&mut quorate([node], &["backup", archive.to_str().unwrap()])).unwrap();
    run_script(&node, "flushed.sql");
    back_up(&node);
    // Each of the three tablespaces flushes within a minute.
    std::thread::sleep(Duration::from_secs(55));
    let flushes = "SELECT value >= 3 FROM quorate.stats WHERE name = 'flushes'";
    eventually("the rows are flushed", || (rows(&mut node.connect(), flushes) == ["t"]).then_some(()));
    run_script(&node, "logged.sql");
    psql(&node, "postgres", "SELECT pg_create_restore_point('captured')");
    back_up(&node);
    node.kill();
    fs::write(release.join("data.lz4"), pack(&node.data())).unwrap();
    fs::write(release.join("backup.lz4"), pack(&archive)).unwrap();
}
