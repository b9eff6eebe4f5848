//! The console: who may see it, what they see, and what a browser makes of it.

use std::process::Command;

use postgres::NoTls;

use crate::harness::{Node, PASSWORD, eventually, missing_tool, rows, sqlstate};
use crate::web::{connect, encrypt, exchange, get, login, request, status};

const MARKUP: &str = "<img src=x id=planted>";
const ESCAPED: &str = "&lt;img src=x id=planted&gt;";

fn secured(flags: &[&str]) -> Node {
    let mut node = Node::new("n0");
    (node.password, node.flags) = (Some(PASSWORD), flags.iter().map(|flag| flag.to_string()).collect());
    node.start();
    eventually("the node listens", || std::net::TcpStream::connect(("127.0.0.1", node.http_port)).ok());
    eventually("the node is ready", || (status(&get(&node, "/health/ready")) == 200).then_some(()));
    node
}

fn page_for(node: &Node, user: &str, password: &str) -> String {
    exchange(connect(node.http_port), &login(user, password))
}

/// Runs `look` after one deadlock and during one wait. Every statement and name involved holds [`MARKUP`].
fn with_contention(node: &Node, look: impl FnOnce()) {
    let [mut watcher, mut first, mut second] = [(); 3].map(|()| node.connect());
    watcher.batch_execute(&format!("CREATE TABLESPACE \"{MARKUP}\"")).unwrap();
    let lock = |key: u32| format!("SELECT pg_advisory_xact_lock({key}) AS \"{MARKUP}\", 'private'");
    let mut await_waiter = || {
        eventually("a session waits", || rows(&mut watcher, "SELECT FROM pg_locks WHERE NOT granted").pop());
    };
    first.batch_execute(&format!("BEGIN; {}", lock(1))).unwrap();
    second.batch_execute(&format!("BEGIN; {}", lock(2))).unwrap();
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| first.batch_execute(&lock(2)));
        await_waiter();
        assert_eq!(sqlstate(second.batch_execute(&lock(1)).and(waiter.join().unwrap())), "40P01");
    });
    first.batch_execute("ROLLBACK").unwrap();
    second.batch_execute(&format!("ROLLBACK; BEGIN; {}", lock(3))).unwrap();
    std::thread::scope(|scope| {
        // Dropping the holder ends the wait, even if `look` panics.
        let _holder = second;
        scope.spawn(|| first.batch_execute(&lock(3)).unwrap());
        await_waiter();
        look();
    });
}

#[test]
fn without_a_password_it_answers_only_this_machine_and_changes_nothing() {
    let node = Node::single();
    let ask = |head: &str| status(&exchange(connect(node.http_port), head));
    assert_eq!(ask(&request("/")), 200);
    assert_eq!(ask("GET / HTTP/1.1\r\nHost: elsewhere.invalid\r\n"), 403);
    assert_eq!(ask("POST / HTTP/1.1\r\nHost: localhost\r\n"), 405);
    assert_eq!(ask("\u{1}\r\n"), 400);
    node.connect().batch_execute("ALTER ROLE postgres PASSWORD 'now set'").unwrap();
    assert_eq!([ask(&request("/")), ask(&login("postgres", "now set"))], [401, 200]);
}

#[test]
fn it_admits_the_roles_that_sql_admits() {
    let node = secured(&[]);
    let roles = "CREATE USER plain PASSWORD 'pä:ss'; CREATE ROLE unable PASSWORD 'x'; CREATE USER bare; \
                 CREATE USER expired PASSWORD 'x' VALID UNTIL '2001-01-01'";
    node.connect().batch_execute(roles).unwrap();
    for (user, password, is_admitted) in [
        ("postgres", PASSWORD, true),
        ("plain", "pä:ss", true),
        ("postgres", "wrong", false),
        ("nobody", "x", false),
        ("unable", "x", false),
        ("bare", "", false),
        ("expired", "x", false),
    ] {
        assert_eq!(node.config().user(user).password(password).connect(NoTls).is_ok(), is_admitted, "{user}");
        assert_eq!(status(&page_for(&node, user, password)), if is_admitted { 200 } else { 401 }, "{user}");
    }
    let garbled = exchange(connect(node.http_port), &(request("/") + "Authorization: Basic %\r\n"));
    assert!(garbled.contains("www-authenticate: Basic") && status(&get(&node, "/")) == 401);
    node.connect().batch_execute("REVOKE CONNECT ON DATABASE postgres, template1 FROM PUBLIC").unwrap();
    assert_eq!(status(&page_for(&node, "plain", "pä:ss")), 401);
}

#[test]
fn where_tls_is_required_no_password_is_asked_for_without_it() {
    let node = secured(&["--require-tls"]);
    let plain = page_for(&node, "postgres", PASSWORD);
    assert!(status(&plain) == 307 && plain.contains("location: https://localhost/"), "{plain}");
    let encrypted = |head: &str| status(&exchange(encrypt(&node, connect(node.http_port)), head));
    assert_eq!([encrypted(&request("/")), encrypted(&login("postgres", PASSWORD))], [401, 200]);
}

#[test]
fn statements_are_shown_only_to_roles_that_may_see_them() {
    let node = secured(&[]);
    let roles = "CREATE USER plain PASSWORD 'x'; CREATE USER watcher PASSWORD 'x' IN ROLE pg_monitor";
    node.connect().batch_execute(roles).unwrap();
    with_contention(&node, || {
        let (plain, watcher) = (page_for(&node, "plain", "x"), page_for(&node, "watcher", "x"));
        for page in [&plain, &watcher] {
            assert!(page.contains("Who waits for whom") && page.contains("A cycle of waits"), "{page}");
            assert!(page.contains("default-src 'none'") && page.contains(ESCAPED) && !page.contains(MARKUP));
        }
        assert!(!plain.contains("pg_advisory_xact_lock"), "{plain}");
        assert_eq!(watcher.matches("private").count(), 4, "two in the wait, and two in the deadlock");
    });
}

#[test]
fn a_browser_draws_every_panel_and_takes_no_text_for_markup() {
    if Command::new("chromium").arg("--version").output().is_err() {
        return missing_tool("the console in a browser, as chromium is not installed");
    }
    let (node, profile) = (secured(&[]), tempfile::tempdir().unwrap());
    with_contention(&node, || {
        let mut chromium = Command::new("chromium");
        chromium.args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--enable-logging=stderr",
            "--dump-dom",
        ]);
        // It has no business with any host but this node.
        chromium.args(["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]);
        chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        chromium.env("HOME", profile.path()).arg(format!("--user-data-dir={}", profile.path().display()));
        let url = format!("http://postgres:{PASSWORD}@127.0.0.1:{}/?paused", node.http_port);
        let output = chromium.arg(url).output().unwrap();
        let [page, log] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(page.matches("<section>").count(), 9, "{page}{log}");
        assert_eq!(page.matches("<svg ").count(), 5, "two plots and three graphs: {page}");
        assert!(page.contains(ESCAPED) && !page.contains("<img"), "{page}");
        assert!(!log.contains(":CONSOLE"), "it complained of the policy or of a drawing: {log}");
    });
}
