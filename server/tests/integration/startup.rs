//! Starting, securing, watching and stopping a node.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use postgres::NoTls;
use quorate_replication::Protocols;

use crate::harness::{Node, PASSWORD, eventually, rows, sqlstate};
use crate::raw::Raw;
use crate::web::{encrypt, get};

fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn mistakes_at_start_say_what_to_do() {
    let (running, other) = (Node::single(), Node::new("n1"));
    let taken = format!("127.0.0.1:{}", running.sql_port);
    for (flag, value, advice) in [
        ("--listen", "0.0.0.0:0", "Set QUORATE_PASSWORD"),
        ("--peer-listen", "0.0.0.0:0", "Set QUORATE_SECRET"),
        ("--listen", &taken, "choose another with --listen"),
        ("--peer-listen", &taken, "choose another with --peer-listen"),
        ("--http", "8080", "HOST:PORT"),
        ("--data", running.data().to_str().unwrap(), "in use by another quorate process"),
    ] {
        let message = refusal(other.command().args([flag, value]));
        assert!(message.contains(advice), "{flag}: {message}");
    }
}

fn wait_for_log(node: &Node, words: &str) {
    let has_words = || std::fs::read_to_string(node.log()).unwrap().contains(words).then_some(());
    eventually(&format!("the log says {words}"), has_words);
}

fn peer_address(node: &Node) -> String {
    format!("127.0.0.1:{}", node.peer_port)
}

#[test]
fn a_wrong_secret_and_another_clusters_peer_say_what_to_do() {
    let (running, mut other) = (Node::single(), Node::new("n1"));
    let address = peer_address(&running);
    let mut command = other.command();
    command.args(["--join", &address]).env("QUORATE_SECRET", "not the cluster's");
    other.start_with(command);
    wait_for_log(&other, &format!("{address} refuses this node. Give both the same QUORATE_SECRET"));

    other.kill();
    other = other.started();
    other.kill();
    other.flags = vec!["--join".to_owned(), address.clone()];
    other.start();
    for (node, stranger) in [(&other, address), (&running, peer_address(&other))] {
        wait_for_log(node, &format!("ignoring the node at {stranger}, which belongs to another cluster"));
        wait_for_log(node, "Correct --join, or start the node that is to move with an empty data folder");
    }
}

#[test]
fn a_joining_node_is_named_after_its_address_and_shows_its_protocol() {
    let (first, mut second) = (Node::single(), Node::new(""));
    second.flags = vec!["--join".to_owned(), peer_address(&first)];
    let advice = refusal(second.command().args(["--peer-listen", "127.0.0.1:0"]));
    assert!(advice.contains("Set --name"), "{advice}");
    second = second.started();
    let (name, speaks) = (format!("127.0.0.1-{}", second.peer_port), Protocols::CURRENT);
    let versions = format!("{0}|{0}|{0}", speaks.newest);
    let sql = "SELECT name, protocol, oldest_protocol, newest_protocol FROM quorate.nodes ORDER BY name";
    assert_eq!(rows(&mut first.connect(), sql), [format!("{name}|{versions}"), format!("n0|{versions}")]);

    let mut namesake = Node::new("n0");
    namesake.flags = second.flags.clone();
    let advice = refusal(&mut namesake.command());
    assert!(advice.contains("Choose another with --name"), "{advice}");
    second.kill();
    let advice = refusal(second.command().args(["--name", "renamed"]));
    assert!(advice.contains(&format!("Start with --name {name} and without --witness")), "{advice}");
}

#[test]
fn every_command_has_examples_and_completions() {
    let print = |arguments: &[&str]| {
        let output = Command::new(env!("CARGO_BIN_EXE_quorate")).args(arguments).output().unwrap();
        assert!(output.status.success(), "{arguments:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let overview = print(&["--help"]);
    let listing = overview.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = listing.map_while(|line| line.split_whitespace().next()).filter(|name| *name != "help");
    let commands: Vec<_> = commands.collect();
    assert!(commands.contains(&"start") && overview.contains("Examples:"), "{overview}");
    let scripts = ["bash", "zsh", "fish"].map(|shell| print(&["completions", shell]));
    for command in commands {
        let help = print(&[command, "--help"]);
        let examples = help.split_once("Examples:").map(|(_, examples)| examples);
        assert!(examples.is_some_and(|examples| examples.contains(&format!("quorate {command}"))), "{help}");
        assert!(scripts.iter().all(|script| script.contains(command) && script.contains("peer-listen")));
    }
}

#[test]
fn a_password_is_required_once_it_is_set() {
    let mut node = Node::single();
    for password in [Some(PASSWORD), None] {
        node.kill();
        node.password = password;
        node = node.started();
        assert_eq!(sqlstate(node.config().password("wrong").connect(NoTls)), "28P01");
        assert_eq!(sqlstate(node.config().user("nobody").connect(NoTls)), "28P01");
    }
}

#[test]
fn tls_can_be_required_and_the_generated_certificate_verified() {
    let mut node = Node::new("n0");
    node.flags.push("--require-tls".to_owned());
    node.start();
    let mut ready = Command::new(env!("CARGO_BIN_EXE_quorate"));
    ready.args(["ready", "--http", &format!("127.0.0.1:{}", node.http_port)]);
    eventually("the node is ready", || ready.output().unwrap().status.success().then_some(()));
    assert_eq!(sqlstate(node.config().connect(NoTls)), "28000");

    let (mut socket, mut answer) = (TcpStream::connect(("127.0.0.1", node.sql_port)).unwrap(), [0]);
    socket.write_all(&[8u32.to_be_bytes(), 80_877_103u32.to_be_bytes()].concat()).unwrap();
    socket.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"S");
    let (mut encrypted, mut replies) = (encrypt(&node, socket), Vec::new());
    encrypted.write_all(b"\0\0\0\x17\0\x03\0\0user\0postgres\0\0X\0\0\0\x04").unwrap();
    encrypted.read_to_end(&mut replies).unwrap();
    assert!(replies.ends_with(b"Z\0\0\0\x05I"));
}

#[test]
fn sessions_are_limited_and_counted() {
    let mut node = Node::new("n0");
    node.flags.push("--max-connections=2".to_owned());
    node.start();
    let (_first, second) = (node.connect(), node.connect());
    assert_eq!(sqlstate(node.config().connect(NoTls)), "53300");
    assert!(get(&node, "/metrics").contains("\nquorate_sessions 2\n"));
    assert!(get(&node, "/health/live").starts_with("HTTP/1.1 200"));
    assert!(get(&node, "/elsewhere").starts_with("HTTP/1.1 404"));
    drop(second);
    node.connect();
}

#[test]
fn a_stopping_node_fails_its_readiness_check_while_it_still_serves() {
    let mut node = Node::single_with("--stop-delay=1h");
    let mut client = node.connect();
    node.signal("TERM");
    eventually("it is not ready", || get(&node, "/health/ready").contains("stopping").then_some(()));
    assert_eq!(rows(&mut client, "SELECT 1"), rows(&mut node.connect(), "SELECT 1"));
    assert!(node.terminate().success());
}

#[test]
fn sigterm_lets_a_transaction_finish() {
    let mut node = Node::single();
    let (mut idle, mut busy) = (Raw::connect(node.sql_port), Raw::connect(node.sql_port));
    busy.query("BEGIN; CREATE TABLE t (n int); INSERT INTO t VALUES (1)");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            assert_eq!(idle.until('Z'), "E(57P01) closed");
            assert_eq!(busy.query("COMMIT"), "C(COMMIT) Z(I)");
        });
        assert!(node.terminate().success());
    });
    assert_eq!(rows(&mut node.started().connect(), "TABLE t"), ["1"]);
}
