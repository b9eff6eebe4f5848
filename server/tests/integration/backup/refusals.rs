//! What cannot be restored, or backed up, is refused before anything changes.

use std::fs;
use std::path::{Path, PathBuf};

use quorate_backup::envelope;

use super::s3::{BUCKET, S3};
use super::{archive_of, assert_refused, quorate, run};
use crate::harness::{Node, rows, sqlstate};

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

#[test]
fn a_damaged_truncated_or_newer_backup_changes_nothing() {
    let (source, target) = (Node::single(), Node::single());
    let (archive, mut client) = (&archive_of(&source), source.connect());
    client.batch_execute("CREATE TABLESPACE cold").unwrap();
    for sql in [
        "CREATE TABLE t TABLESPACE cold AS SELECT 1 AS n",
        "INSERT INTO t VALUES (2)",
        "INSERT INTO t VALUES (3)",
    ] {
        client.batch_execute(sql).unwrap();
        run(&mut quorate([&source], &["backup", archive])).unwrap();
    }
    let (restore, verify) =
        (|| quorate([&target], &["restore", archive]), || quorate([], &["backup", archive, "--verify"]));
    let [chunks, manifests] = ["chunks", "manifests"].map(|kind| files_in(&Path::new(archive).join(kind)));
    for file in chunks.iter().chain(&manifests) {
        let whole = fs::read(file).unwrap();
        let mut flipped = whole.clone();
        flipped[whole.len() * 2 / 3] ^= 1;
        let newer = envelope::seal(envelope::NEWEST_FORMAT + 1, envelope::open(&whole).unwrap());
        for (spoiled, reason) in
            [(&flipped[..], "damaged"), (&whole[..whole.len() - 1], "damaged"), (&newer, "newer Quorate")]
        {
            fs::write(file, spoiled).unwrap();
            assert_refused(&mut restore(), reason);
            assert_refused(&mut verify(), file.file_name().unwrap().to_str().unwrap());
        }
        // Without the last manifest, the archive is simply an older one.
        if Some(file) != manifests.last() {
            fs::remove_file(file).unwrap();
            assert_refused(
                &mut restore(),
                if chunks.contains(file) { "missing" } else { "no backup reaches" },
            );
            assert_refused(&mut verify(), "missing");
        }
        fs::write(file, whole).unwrap();
    }
    assert_refused(restore().args(["--at", "2001-01-01 00:00+00"]), "no backup reaches 2001-01-01");
    assert_refused(restore().args(["--at", "2999-01-01 00:00+00"]), "The archive covers");
    assert_refused(restore().args(["--at", "yesterday"]), "neither a time");
    assert_refused(restore().args(["--database", "nowhere"]), "no database \"nowhere\"");
    assert_refused(restore().args(["--table", "nothing"]), "no table \"public.nothing\"");
    assert_refused(&mut quorate([&target], &["backup", archive]), "another cluster");
    let untouched = "SELECT (SELECT count(*) FROM pg_class WHERE oid >= 16384),
                            (SELECT count(*) FROM quorate.tablespaces)";
    assert_eq!(rows(&mut target.connect(), untouched), ["0|2"]);

    run(&mut restore()).unwrap();
    assert_eq!(rows(&mut target.connect(), "SELECT sum(n) FROM t"), ["6"]);
    assert_refused(&mut restore(), "the cluster is not empty");
    assert_refused(restore().args(["--table", "t"]), "--as");
    assert_refused(restore().args(["--database", "postgres"]), "--as");
}

#[test]
fn only_a_superuser_with_credentials_backs_up() {
    let (node, s3) = (Node::single(), S3::start());
    let mut client = node.connect();
    assert_eq!(sqlstate(client.batch_execute(r"SELECT quorate_archive('\x01ffff')")), "22P03");
    client.batch_execute("CREATE ROLE clerk LOGIN; SET ROLE clerk").unwrap();
    assert_eq!(sqlstate(client.batch_execute("SELECT pg_create_restore_point('mine')")), "42501");
    let archive = &archive_of(&node);
    assert_refused(
        &mut quorate([&node], &["backup", archive, "--url", "user=clerk dbname=postgres"]),
        "must be superuser",
    );
    assert_refused(&mut quorate([&node], &["restore", archive]), "holds no finished backup");

    let mut command = quorate([&node], &["backup", &format!("s3://{BUCKET}/prefix")]);
    assert_refused(s3.without_credentials(&mut command), "set AWS_ACCESS_KEY_ID");
    assert_eq!(s3.requests(), 0);
}
