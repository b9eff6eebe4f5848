//! Backups and restores that meet a failure midway.

use std::fs::{self, File};

use super::bank::{self, Tellers};
use super::s3::{BUCKET, S3};
use super::{Running, archive_of, quorate, run};
use crate::harness::{Node, cluster, eventually, rows};

const DOCUMENTS: &str = "SELECT count(*), md5(string_agg(md5(body), '' ORDER BY id)) FROM documents";

fn lock_site(node: &Node, tablespace: &str) -> String {
    rows(
        &mut node.connect(),
        &format!("SELECT lock_site FROM quorate.tablespaces WHERE name = '{tablespace}'"),
    )
    .remove(0)
}

#[test]
fn backups_during_transfers_outlive_their_gateway_and_a_lock_site() {
    let (mut nodes, s3, archive) = (cluster(), S3::start(), &format!("s3://{BUCKET}/bank"));
    bank::open(&nodes[2]);
    let (tellers, documents) = (Tellers::start(&nodes[2]), rows(&mut nodes[2].connect(), DOCUMENTS));
    let before_base = tellers.go_on();

    // Only a few files are in flight, so `west` is unread when n1 dies, which serves it and the backup.
    s3.stall_at(|method, _, _| method == "PUT");
    let backup =
        Running::start(s3.reached_by(&mut quorate([1, 0, 2].map(|n| &nodes[n]), &["backup", archive])));
    s3.await_stall();
    nodes[1].kill();
    tellers.go_on();
    s3.resume();
    assert!(backup.succeeds());

    let restored = Node::new("only").started();
    let printed = run(s3.reached_by(&mut quorate([&restored], &["restore", archive]))).unwrap();
    assert!(printed.contains("tablespace \"east\" gets the default placement"), "{printed}");
    bank::audit(&restored, &before_base);
    assert_eq!(rows(&mut restored.connect(), DOCUMENTS), documents);

    let before_changes = tellers.go_on();
    let printed = run(s3.reached_by(&mut quorate(&nodes, &["backup", archive]))).unwrap();
    assert!(printed.contains("Changes through"), "{printed}");
    drop(tellers);
    let placed = "SELECT options FROM quorate.tablespaces WHERE name IN ('east', 'west') ORDER BY name";
    let placements = rows(&mut nodes[2].connect(), placed);
    drop((nodes, restored));

    let restored = cluster();
    run(s3.reached_by(&mut quorate(&restored, &["restore", archive]))).unwrap();
    bank::audit(&restored[2], &before_changes);
    assert_eq!(rows(&mut restored[1].connect(), placed), placements);
}

#[test]
fn a_follower_outlasts_a_failing_archive_and_says_so() {
    let (node, s3, archive) = (Node::single(), S3::start(), &format!("s3://{BUCKET}/outage"));
    let (mut client, log) = (node.connect(), node.log().with_file_name("follower"));
    client.batch_execute("CREATE TABLE outages (status int)").unwrap();
    let follow = || quorate([&node], &["backup", archive, "--follow", "--interval", "0.1"]);
    let follower = Running::follower(s3.reached_by(&mut follow()).stderr(File::create(&log).unwrap()));
    let await_lines = |words: &str, count: usize| {
        eventually(words, || {
            (fs::read_to_string(&log).unwrap().matches(words).count() >= count).then_some(())
        });
    };
    for (number, status) in (1..).zip([503, 403, 404]) {
        s3.set_outage(Some(status));
        client.batch_execute(&format!("INSERT INTO outages VALUES ({status})")).unwrap();
        await_lines("trying again", number);
        s3.set_outage(None);
        await_lines("works again", number);
    }
    assert!(follower.terminate());
    let restored = Node::single();
    run(s3.reached_by(&mut quorate([&restored], &["restore", archive]))).unwrap();
    assert_eq!(rows(&mut restored.connect(), "TABLE outages ORDER BY 1"), ["403", "404", "503"]);

    // Asked to stop during an outage, it must not claim to have archived everything.
    let follower = Running::follower(s3.reached_by(&mut follow()).stderr(File::create(&log).unwrap()));
    s3.set_outage(Some(403));
    client.batch_execute("INSERT INTO outages VALUES (0)").unwrap();
    await_lines("trying again", 1);
    assert!(!follower.terminate());
}

#[test]
fn a_restore_to_just_before_a_drop_has_every_acknowledged_transaction() {
    let mut nodes = cluster();
    let archive = &archive_of(&nodes[2]);
    let follow = ["backup", archive, "--follow", "--interval", "0.2"];
    let first_follower = Running::follower(&mut quorate(&nodes, &follow));
    bank::open(&nodes[2]);
    let tellers = Tellers::start(&nodes[2]);
    tellers.go_on();
    drop(first_follower);
    tellers.go_on();
    let follower = Running::follower(&mut quorate(&nodes, &follow));
    tellers.go_on();
    nodes[0].kill();
    eventually("east has another lock site", || (lock_site(&nodes[2], "east") != "n0").then_some(()));
    // Large enough to be staged.
    bank::repeat(
        &nodes[2],
        "UPDATE documents SET body = upper(body); DELETE FROM documents WHERE id % 7 = 0",
    );
    let (mut client, acknowledged) = (nodes[2].connect(), tellers.go_on());
    let documents = rows(&mut client, DOCUMENTS);
    let time = rows(&mut client, "SELECT pg_create_restore_point('before the drop')").remove(0);
    bank::repeat(&nodes[2], "DROP TABLE ledger; TRUNCATE documents");
    drop(tellers);
    assert!(follower.terminate());
    let verified = run(&mut quorate([], &["backup", archive, "--verify"])).unwrap();
    assert_eq!(verified.lines().filter(|line| line.starts_with("  ")).count(), 1, "no gap: {verified}");

    let restored = Node::single();
    run(&mut quorate([&restored], &["restore", archive, "--at", "before the drop"])).unwrap();
    bank::audit(&restored, &acknowledged);
    assert_eq!(rows(&mut restored.connect(), DOCUMENTS), documents);

    // And into the cluster that lost the table, which has more than one node.
    run(&mut quorate(&nodes, &["restore", archive, "--at", &time, "--table", "ledger"])).unwrap();
    let transfers = "SELECT number, transfer FROM ledger WHERE transfer >= 0 ORDER BY number";
    assert_eq!(rows(&mut nodes[1].connect(), transfers), rows(&mut restored.connect(), transfers));
}

#[test]
fn an_interrupted_restore_leaves_nothing() {
    let (source, mut target, s3) = (Node::single(), Node::single(), S3::start());
    let archive = &format!("s3://{BUCKET}");
    source.connect().batch_execute("CREATE TABLESPACE cold").unwrap();
    let contents =
        "CREATE ROLE clerk; CREATE TABLE documents (id int PRIMARY KEY, body text) TABLESPACE cold;
                    INSERT INTO documents
                    SELECT id, (SELECT string_agg(md5(i::text), '') FROM generate_series(1, 1000) i)
                    FROM generate_series(1, 600) id";
    bank::repeat(&source, contents);
    run(s3.reached_by(&mut quorate([&source], &["backup", archive]))).unwrap();

    let restore = |target: &Node| quorate([target], &["restore", archive]);
    let manifest = quorate_backup::Manifest::decode(&s3.first_under("manifests/")).unwrap();
    let last_documents = manifest.chunks().filter(|chunk| chunk.bytes > 4000).last().unwrap();
    let catch_midway = |target: &Node| {
        // Each file is read once to verify it, and once more to load it. Requests overlap, so they come in any order.
        s3.hold(&format!("chunks/{}", last_documents.digest), 2);
        let running = Running::start(s3.reached_by(&mut restore(target)));
        s3.await_stall();
        let (mut client, spills) =
            (target.connect(), "SELECT value > 0 FROM quorate.stats WHERE name = 'spills'");
        eventually("rows are staged", || (rows(&mut client, spills) == ["t"]).then_some(()));
        running
    };
    let leftovers = "SELECT relname FROM pg_class WHERE oid >= 16384
                     UNION ALL SELECT rolname FROM pg_roles WHERE oid >= 16384";

    let running = catch_midway(&target);
    assert_eq!(rows(&mut target.connect(), leftovers), [""; 0]);
    assert!(!running.terminate());
    s3.resume();
    assert_eq!(rows(&mut target.connect(), leftovers), [""; 0]);
    assert_eq!(rows(&mut target.connect(), "SELECT count(*) FROM quorate.tablespaces"), ["2"]);

    let running = catch_midway(&target);
    target.kill();
    drop(running);
    s3.resume();
    target.start();
    assert_eq!(rows(&mut target.connect(), leftovers), [""; 0]);

    run(s3.reached_by(&mut restore(&target))).unwrap();
    assert_eq!(rows(&mut target.connect(), DOCUMENTS), rows(&mut source.connect(), DOCUMENTS));
}
