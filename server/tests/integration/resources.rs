//! A node that runs short of files or memory, or shares its machine with other users.

use std::fs::{self, Permissions};
use std::io::Read;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use postgres::NoTls;

use crate::backup::{quorate, run};
use crate::harness::{Node, TIMEOUT, eventually, rows, sqlstate};

/// Writes enough to be flushed by a node with the least cache, and to begin a new log segment.
const LOAD: &str = "CREATE TABLE ballast AS SELECT n, repeat('x', 1000) FROM generate_series(1, 20000) n";
const SPILL: &str =
    "SET work_mem = '64kB'; SELECT count(*) FROM (SELECT n FROM generate_series(1, 20000) n ORDER BY -n) s";

/// The command, run by a shell after `setting`.
fn after(setting: &str, command: &Command) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.env_clear().envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    shell.args(["-c", &format!("{setting} && exec \"$0\" \"$@\"")]);
    shell.arg(command.get_program()).args(command.get_args());
    shell
}

fn node_after(setting: &str) -> Node {
    let mut node = Node::new("n0");
    node.flags.push("--cache-size=16MB".into());
    node.start_with(after(setting, &node.command()));
    node
}

fn await_flush(node: &Node) {
    let (mut client, flushes) =
        (node.connect(), "SELECT value > 0 FROM quorate.stats WHERE name = 'flushes'");
    eventually("a flush", || (rows(&mut client, flushes) == ["t"]).then_some(()));
}

#[test]
fn sessions_past_the_limit_on_open_files_are_refused_and_the_others_go_on() {
    let node = node_after("ulimit -n 200");
    let mut sessions = vec![node.connect()];
    let refusal = loop {
        match node.config().connect(NoTls) {
            Ok(session) => sessions.push(session),
            refused => break sqlstate(refused),
        }
    };
    assert!(refusal == "53300" && sessions.len() > 50, "{refusal} after {}", sessions.len());
    // Clients that never speak hold up no other's answer for long, and get one too.
    let silent: Vec<_> = (0..40).map(|_| TcpStream::connect(("127.0.0.1", node.sql_port)).unwrap()).collect();
    assert_eq!(sqlstate(node.config().connect(NoTls)), "53300");
    for mut socket in silent {
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.read_to_end(&mut Vec::new()).unwrap();
    }
    sessions[0].batch_execute(LOAD).unwrap();
    assert_eq!(rows(&mut sessions[0], SPILL), ["20000"]);
    assert_eq!(rows(&mut sessions[0], "SELECT * FROM quorate_check()"), [""; 0]);
    assert!(crate::web::get(&node, "/health/ready").contains("ready"));
    sessions.truncate(1);
    await_flush(&node);
}

#[test]
fn crowds_at_the_other_ports_and_temporary_files_leave_descriptors_to_storage() {
    let node = node_after("ulimit -n 128");
    let mut client = node.connect();
    let crowd: Vec<_> = [node.http_port, node.peer_port]
        .into_iter()
        .flat_map(|port| (0..120).map(move |_| TcpStream::connect(("127.0.0.1", port)).unwrap()))
        .collect();
    client.batch_execute(LOAD).unwrap();
    drop(crowd);

    client.batch_execute("SET work_mem = '64kB'; BEGIN").unwrap();
    let hold_a_file = |number| {
        let sorted = "SELECT repeat('x', 5000) || n FROM generate_series(1, 40) n ORDER BY 1";
        client.batch_execute(&format!("SAVEPOINT s; DECLARE c{number} CURSOR FOR {sorted}; FETCH c{number}"))
    };
    assert_eq!(sqlstate((0..128).try_for_each(hold_a_file)), "53000");
    client.batch_execute("ROLLBACK TO s; INSERT INTO ballast TABLE ballast; COMMIT").unwrap();
    assert_eq!(rows(&mut client, "SELECT count(*) FROM ballast"), ["40000"]);
    await_flush(&node);
}

/// Everything in the folder, at any depth.
fn contents(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| contents(&path).into_iter().chain([path])).collect()
}

fn exposed(folder: &Path) -> Vec<PathBuf> {
    let is_exposed = |path: &PathBuf| fs::metadata(path).is_ok_and(|it| it.permissions().mode() & 0o077 != 0);
    contents(folder).into_iter().filter(is_exposed).collect()
}

fn expose(path: &Path) {
    fs::set_permissions(path, Permissions::from_mode(if path.is_dir() { 0o755 } else { 0o644 })).unwrap();
}

#[test]
fn data_and_backups_are_private_in_folders_that_are_not() {
    let mut node = Node::new("n0");
    let archive = node.data().with_file_name("archive");
    let (folders, notes) = ([node.data(), archive.clone()], "notes");
    for folder in &folders {
        fs::create_dir(folder).unwrap();
        fs::write(folder.join(notes), "the operator's own").unwrap();
        [folder, &folder.join(notes)].into_iter().for_each(|path| expose(path));
    }
    node.flags.push("--cache-size=16MB".into());
    for is_first in [true, false] {
        node.start_with(after("umask 0", &node.command()));
        if is_first {
            node.connect().batch_execute(LOAD).unwrap();
            await_flush(&node);
        }
        node.connect();
        run(&mut after("umask 0", &quorate([&node], &["backup", archive.to_str().unwrap()]))).unwrap();
        node.terminate();
        for folder in &folders {
            assert!(contents(folder).len() > 4);
            assert_eq!(exposed(folder), [folder.join(notes)]);
            // As the first release left them.
            contents(folder).iter().for_each(|path| expose(path));
        }
    }
}
