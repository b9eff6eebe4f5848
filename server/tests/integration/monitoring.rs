//! `pg_stat_statements`, metrics, health checks, the journal and the log.

use std::collections::BTreeMap;

use crate::backup::{quorate, run};
use crate::harness::{Node, cluster, eventually, lock_site, rows, wait_healthy};
use crate::web::{get, status};

/// Each sample by its name and labels, once the text has been checked against the format's rules.
fn metrics(node: &Node) -> BTreeMap<String, f64> {
    let response = get(node, "/metrics");
    let (mut samples, mut family) = (BTreeMap::new(), "no family");
    for line in response.split_once("\r\n\r\n").unwrap().1.lines() {
        if let Some(declaration) = line.strip_prefix("# TYPE ") {
            family = declaration.split_once(' ').unwrap().0;
            assert!(family.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_'), "{line}");
        } else if !line.starts_with("# HELP ") {
            let (series, value) = line.rsplit_once(' ').unwrap();
            assert!(series.starts_with(family), "{line} is outside its family");
            assert!(
                samples.insert(series.to_owned(), value.parse().unwrap()).is_none(),
                "{line} is repeated"
            );
        }
    }
    samples
}

#[test]
fn a_statement_has_one_row_however_it_is_sent() {
    let node = Node::single();
    let mut client = node.connect();
    client
        .batch_execute("CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t SELECT generate_series(-9, 9)")
        .unwrap();
    let counted = |pattern: &str| {
        let sql = format!("SELECT query, calls, rows FROM pg_stat_statements WHERE query LIKE '{pattern}'");
        rows(&mut node.connect(), &sql)
    };
    for n in -2..=2 {
        client.batch_execute(&format!("SELECT n FROM t WHERE n = {n}")).unwrap();
    }
    let prepared = client.prepare("select n from t where n=$1").unwrap();
    for n in [1, 100] {
        client.query(&prepared, &[&n]).unwrap();
    }
    assert_eq!(counted("SELECT n FROM%"), ["SELECT n FROM t WHERE n = $1|7|6"]);

    let mut transaction = client.transaction().unwrap();
    let portal = transaction.bind("TABLE t", &[]).unwrap();
    while !transaction.query_portal(&portal, 5).unwrap().is_empty() {}
    drop(transaction);
    assert_eq!(counted("TABLE%"), ["TABLE t|1|19"]);

    client.batch_execute("SELECT pg_stat_statements_reset()").unwrap();
    client.query(&prepared, &[&1]).unwrap();
    assert_eq!(counted("% n %"), ["select n from t where n=$1|1|1"]);
}

#[test]
fn metrics_show_the_last_backup_after_a_restart_and_how_far_a_slot_lags() {
    let mut node = Node::single();
    assert!(!metrics(&node).contains_key("quorate_backup_age_seconds"));
    let archive = tempfile::tempdir().unwrap();
    let back_up =
        |node: &Node| run(&mut quorate([node], &["backup", archive.path().to_str().unwrap()])).unwrap();
    back_up(&node);
    assert!(back_up(&node).contains(" 0 entries"), "the record of a backup is no change to archive");
    node.kill();
    node.start();
    let mut client = node.connect();
    eventually("the backup shows", || metrics(&node).get("quorate_backup_age_seconds").copied());

    client.batch_execute("CREATE TABLE t (n int PRIMARY KEY)").unwrap();
    client.batch_execute("SELECT pg_create_logical_replication_slot('feed', 'test_decoding')").unwrap();
    client.batch_execute("INSERT INTO t VALUES (1)").unwrap();
    let lag = || metrics(&node).get("quorate_slot_lag_seconds{slot=\"feed\"}").copied();
    eventually("the slot lags", || lag().filter(|seconds| *seconds > 0.0));
    eventually("the slot has caught up", || {
        client.batch_execute("SELECT pg_logical_slot_get_changes('feed', NULL, NULL)").unwrap();
        lag().filter(|seconds| *seconds == 0.0)
    });
}

#[test]
fn metrics_count_statements_and_commits_and_quote_names() {
    let node = Node::single();
    let mut client = node.connect();
    client.batch_execute("CREATE TABLESPACE \"a\"\"b\\c\nd\"").unwrap();
    client.batch_execute("CREATE TABLE t (n int)").unwrap();
    let before = metrics(&node);
    for sql in ["INSERT INTO t VALUES (1)", "BEGIN", "SELECT pg_sleep(0.3)"] {
        client.batch_execute(sql).unwrap();
    }
    let after = metrics(&node);
    let rise = |name: &str| after[name] - before[name];
    assert_eq!(rise("quorate_statement_duration_seconds_count"), 3.0);
    assert_eq!(rise("quorate_statement_duration_seconds_bucket{le=\"+Inf\"}"), 3.0);
    assert!(rise("quorate_statement_duration_seconds_bucket{le=\"0.25\"}") <= 2.0);
    assert!(rise("quorate_statement_duration_seconds_sum") >= 0.3 && rise("quorate_commits_total") >= 1.0);
    assert_eq!(after["quorate_sessions_by_state{state=\"idle in transaction\"}"], 1.0);
    assert!(after["quorate_oldest_transaction_seconds"] >= 0.3);
    assert!(after.contains_key(r#"quorate_tablespace_available{tablespace="a\"b\\c\nd"}"#));
    for name in ["quorate_data_bytes", "quorate_disk_available_bytes", "process_cpu_seconds_total"] {
        assert!(after[name] > 0.0, "{name}");
    }
}

#[test]
fn a_healthy_node_logs_only_its_start() {
    let node = Node::single_with("--log-format=json");
    let entries = || -> Vec<serde_json::Value> {
        let log = std::fs::read_to_string(node.log()).unwrap();
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    eventually("it says that it is ready", || {
        entries().into_iter().find(|entry| entry["message"] == "ready")
    });
    let mut client = node.connect();
    client.batch_execute("CREATE TABLE t (n int); INSERT INTO t VALUES (1)").unwrap();
    client.batch_execute("SELECT 1 / 0").unwrap_err();
    assert_eq!(status(&get(&node, "/health/ready")), 200);
    let is_expected = |entry: &serde_json::Value| {
        entry["message"] == "ready" || entry.get("event").is_some() || entry["sqlstate"] == "22012"
    };
    assert!(entries().iter().all(is_expected), "{:?}", entries());
}

#[test]
fn failures_show_in_the_journal_log_metrics_health_and_console() {
    let mut nodes = cluster();
    for node in &nodes {
        node.connect().batch_execute("SELECT 'from each node' AS summed").unwrap();
    }
    let sql = "SELECT calls FROM pg_stat_statements WHERE query LIKE '%summed'";
    eventually("the nodes' statements are summed", || {
        (rows(&mut nodes[0].connect(), sql) == ["3"]).then_some(())
    });

    let first_to_die = lock_site(&nodes);
    nodes.rotate_left(first_to_die);
    let [site, other, observer] = &mut nodes;
    let mut client = observer.connect();
    let mut await_event = |words: &str| {
        let sql = format!("SELECT FROM quorate.events WHERE subject || ': ' || message LIKE '%{words}%'");
        eventually(words, || rows(&mut client, &sql).pop());
        assert!(std::fs::read_to_string(observer.log()).unwrap().contains(words));
    };
    let await_metric =
        |name: &str, value: f64| eventually(name, || (metrics(observer)[name] == value).then_some(()));
    let tolerated = "quorate_tablespace_failures_tolerated{tablespace=\"pg_default\"}";
    await_metric(tolerated, 1.0);

    site.kill();
    await_event(&format!("because {} went down", site.name));
    await_metric(tolerated, 0.0);
    await_metric(&format!("quorate_copy_current{{tablespace=\"pg_default\",copy=\"{}\"}}", site.name), 0.0);
    let sql = format!("SELECT DISTINCT state FROM quorate.links WHERE sender = '{}'", site.name);
    assert_eq!(rows(&mut observer.connect(), &sql), ["down"]);
    let verdict = format!("Serving, but {} is down", site.name);
    eventually(&verdict, || get(observer, "/").contains(&verdict).then_some(()));

    other.kill();
    await_event("pg_default: is unavailable, for lack of");
    await_metric("quorate_tablespaces_available", 0.0);
    assert!(get(observer, "/health/ready").ends_with("pg_global has no quorum\n"));
    assert_eq!(["/health/ready", "/health/live"].map(|path| status(&get(observer, path))), [503, 200]);
    let page = get(observer, "/");
    assert!(
        page.contains("pg_default and pg_global are unavailable") && page.contains("went down"),
        "{page}"
    );
    // The node's lease on the catalog confirms roles until it runs out.
    let page = eventually("the role can no longer be confirmed", || {
        Some(get(observer, "/")).filter(|page| page.contains("Statements are hidden"))
    });
    assert!(!page.contains("summed"), "a role that cannot be confirmed sees no statements");

    site.start();
    other.start();
    await_event("pg_default: is available again");
    wait_healthy(&nodes);
}
