//! `quorate backup` and `quorate restore`.

mod bank;
mod contents;
mod failures;
mod manual;
mod refusals;
mod s3;
mod upkeep;

use std::io::{BufRead, BufReader};
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::harness::{Node, PASSWORD};

/// A command that reaches these nodes, in this order.
pub fn quorate<'a>(nodes: impl IntoIterator<Item = &'a Node>, arguments: &[&str]) -> Command {
    let ports: Vec<_> = nodes.into_iter().map(|node| node.sql_port.to_string()).collect();
    let mut command = Command::new(env!("CARGO_BIN_EXE_quorate"));
    command
        .env_clear()
        .env("PGHOST", vec!["127.0.0.1"; ports.len()].join(","))
        .env("PGPORT", ports.join(","));
    command.env("PGPASSWORD", PASSWORD).args(arguments);
    command
}

/// All that the command printed.
pub fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(printed) } else { Err(printed) }
}

#[track_caller]
fn assert_refused(command: &mut Command, reason: &str) {
    let message = run(command).expect_err("the command should fail");
    assert!(message.contains(reason), "{reason:?} is not in: {message}");
}

/// A command in the background, which is killed when this is dropped.
struct Running(Child, BufReader<ChildStdout>);

impl Running {
    fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let printed = BufReader::new(child.stdout.take().unwrap());
        Self(child, printed)
    }

    /// Returns once the first backup is finished.
    fn follower(command: &mut Command) -> Self {
        let mut follower = Self::start(command);
        let mut lines = (&mut follower.1).lines().map(Result::unwrap);
        assert!(lines.any(|line| line.starts_with("Following")), "the follower ended");
        follower
    }

    fn succeeds(mut self) -> bool {
        self.0.wait().unwrap().success()
    }

    /// Sends SIGTERM, and returns whether the command then succeeded.
    fn terminate(self) -> bool {
        Command::new("sh").args(["-c", &format!("kill -TERM {}", self.0.id())]).status().unwrap();
        self.succeeds()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A place for an archive that goes with the node's folder.
fn archive_of(node: &Node) -> String {
    node.data().with_file_name("archive").to_str().unwrap().to_owned()
}
