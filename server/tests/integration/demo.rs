//! `quorate demo`, as a new user goes through it.

use std::io::{BufRead, BufReader, Lines, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::harness::{Reservation, eventually};
use crate::web::{connect, exchange, request};

struct Demo {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Demo {
    /// What it prints before it next asks for a key.
    fn until_prompt(&mut self) -> String {
        let lines = self.output.by_ref().map(Result::unwrap);
        lines.take_while(|line| !line.starts_with("Press Enter")).map(|line| line + "\n").collect()
    }

    fn enter(&mut self, line: &str) -> String {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.until_prompt()
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        // SIGKILL would leave its nodes running.
        if matches!(self.process.try_wait(), Ok(None)) {
            let _ = Command::new("sh").args(["-c", &format!("kill -TERM {}", self.process.id())]).status();
            let _ = self.process.wait();
        }
    }
}

#[test]
fn the_demo_kills_a_node_heals_and_leaves_nothing_behind() {
    // Above the ports of the other tests' nodes, with room for all that the demo takes.
    let first = Reservation::among((17_000..19_000).step_by(20));
    let mut command = Command::new(env!("CARGO_BIN_EXE_quorate"));
    command.args(["demo", "--rate=20", &format!("--port={}", first.port)]);
    let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut demo = Demo { output: BufReader::new(process.stdout.take().unwrap()).lines(), process };

    let greeting = demo.until_prompt();
    let after = |words| greeting.split_once(words).expect(&greeting).1.lines().next().unwrap();
    let folder = PathBuf::from(after("logs in "));
    let console: u16 = after("http://127.0.0.1:").trim_end_matches('/').parse().unwrap();
    let await_page = |words: &str| {
        eventually(words, || exchange(connect(console), &request("/")).contains(words).then_some(()));
    };
    await_page("UPDATE quorate_bench.branches");
    assert!(demo.enter("kill n7").contains("n0, n1 and n2"));

    let killing = demo.enter("");
    assert!(killing.contains("was committing") && killing.contains("the books balance"), "{killing}");
    await_page("Serving, but");
    let healing = demo.enter("");
    assert!(healing.contains("Healed") && healing.contains("the books balance"), "{healing}");
    await_page("Healthy");

    demo.enter("quit");
    assert!(demo.process.wait().unwrap().success() && !folder.exists());
}
