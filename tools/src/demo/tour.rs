//! The demo's conversation: typed commands, and an account of what the cluster does about them.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};

use super::node::Node;
use super::{NODES, POLL_INTERVAL, TELLERS, joined};
use crate::bench::SteadyLoad;
use crate::client::{Target, explain};

const COMMANDS: &str =
    "You can also type `kill n1`, `start n1`, `status` or `quit`. Quitting removes everything.";
/// After this the user gets the prompt back, though the cluster has not yet done what was expected.
const TIMEOUT: Duration = Duration::from_secs(60);
/// Lets the narrating node log what the others have already acted on.
const LAST_NEWS: Duration = Duration::from_millis(400);

pub struct Tour {
    stage: Stage,
    cluster: Target,
    load: SteadyLoad,
}

struct Stage {
    nodes: Vec<Node>,
    /// The console of the node whose journal is told: the one that has been up longest, and so seen most.
    narrator: watch::Sender<SocketAddr>,
}

impl Stage {
    fn up(&mut self) -> usize {
        self.nodes.iter_mut().filter_map(Node::running_since).count()
    }

    fn first_down(&mut self) -> Option<usize> {
        self.nodes.iter_mut().position(|node| node.running_since().is_none())
    }

    fn tell_news(&mut self) -> Result<()> {
        let running = self.nodes.iter_mut().filter_map(|node| Some((node.running_since()?, node.http)));
        if let Some((_, oldest)) = running.min() {
            self.narrator.send_replace(oldest);
        }
        for node in &mut self.nodes {
            let is_narrator = node.http == *self.narrator.borrow();
            node.news()?.iter().filter(|_| is_narrator).for_each(|news| println!("  {news}"));
        }
        Ok(())
    }

    /// Tells the news for as long as `work` takes.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            self.tell_news()?;
            if let Ok(outcome) = timeout(POLL_INTERVAL, &mut work).await {
                return Ok(outcome);
            }
        }
    }
}

fn typed_lines() -> mpsc::Receiver<String> {
    let (sender, receiver) = mpsc::channel(1);
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.blocking_send(line))
    });
    receiver
}

/// Waits until each tablespace can take a failure.
pub async fn await_full_strength(cluster: &Target) -> Result<()> {
    let sql = "SELECT bool_and(available AND failures_tolerated > 0) FROM quorate.tablespaces";
    let client = cluster.connect().await?;
    while !client.query_one(sql, &[]).await.map_err(explain)?.get::<_, bool>(0) {
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}

/// Waits for a commit that was not already on its way, and returns how long that took.
async fn await_writes(load: &mut SteadyLoad) -> Result<Duration> {
    let (began, before) = (Instant::now(), load.committed()?);
    while load.committed()? <= before + u64::from(TELLERS) {
        sleep(POLL_INTERVAL / 10).await;
    }
    Ok(began.elapsed())
}

impl Tour {
    pub fn new(
        mut nodes: Vec<Node>,
        cluster: Target,
        load: SteadyLoad,
        narrator: watch::Sender<SocketAddr>,
    ) -> Result<Self> {
        // How the cluster formed is no part of the story.
        nodes.iter_mut().try_for_each(|node| node.news().map(drop))?;
        Ok(Self { stage: Stage { nodes, narrator }, cluster, load })
    }

    /// Returns on `quit`. At the end of the input, the cluster runs on.
    pub async fn run(mut self) -> Result<()> {
        let mut lines = typed_lines();
        println!("{COMMANDS}");
        loop {
            match self.stage.first_down() {
                Some(down) => println!("Press Enter to revive {}.", self.stage.nodes[down].name),
                None => println!("Press Enter to kill the node that orders the bank's writes."),
            }
            match self.stage.during(lines.recv()).await? {
                None => return self.stage.during(std::future::pending()).await,
                Some(line) if matches!(line.trim(), "quit" | "exit" | "q") => return Ok(()),
                Some(line) => match timeout(TIMEOUT, self.obey(&line)).await {
                    Ok(Ok(())) => println!(),
                    Ok(Err(error)) => println!("{error:#}\n"),
                    Err(_) => println!("That is taking over a minute. The console may say why.\n"),
                },
            }
        }
    }

    async fn obey(&mut self, line: &str) -> Result<()> {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => match self.stage.first_down() {
                Some(down) => self.start(down).await,
                None => self.kill(self.find(&lock_site(&self.cluster).await?)?).await,
            },
            ["kill", name] => self.kill(self.find(name)?).await,
            ["start", name] => self.start(self.find(name)?).await,
            ["status"] => crate::status::show(&self.cluster).await,
            _ => anyhow::bail!(COMMANDS),
        }
    }

    fn find(&self, name: &str) -> Result<usize> {
        self.stage.nodes.iter().position(|node| node.name == name).context("The nodes are n0, n1 and n2.")
    }

    async fn kill(&mut self, index: usize) -> Result<()> {
        let node = &mut self.stage.nodes[index];
        node.running_since().with_context(|| format!("{} is already down.", node.name))?;
        node.kill();
        println!("Killed {} with SIGKILL.", node.name);
        self.follow_up().await
    }

    async fn start(&mut self, index: usize) -> Result<()> {
        let peers = joined(&self.stage.nodes, |node| node.peer);
        let node = &mut self.stage.nodes[index];
        anyhow::ensure!(node.running_since().is_none(), "{} is already running.", node.name);
        node.start(&peers)?;
        println!("Started {}.", node.name);
        if self.stage.up() < NODES {
            return self.follow_up().await;
        }
        self.stage.during(await_full_strength(&self.cluster)).await??;
        self.stage.during(sleep(LAST_NEWS)).await?;
        println!("Healed: every copy is current, and any node may fail again.");
        self.audit().await
    }

    async fn follow_up(&mut self) -> Result<()> {
        if self.stage.up() <= NODES / 2 {
            self.stage.during(sleep(LAST_NEWS)).await?;
            println!("Without a majority the bank must wait. Nothing is lost.");
            return Ok(());
        }
        let pause = self.stage.during(await_writes(&mut self.load)).await??;
        self.stage.during(sleep(LAST_NEWS)).await?;
        println!("The bank was committing {:.2} s later.", pause.as_secs_f64());
        self.audit().await
    }

    async fn audit(&mut self) -> Result<()> {
        match self.stage.during(self.load.audit()).await?? {
            (commits, None) => {
                println!("Audit: the books balance, and hold all {commits} acknowledged commits.")
            }
            (_, Some(fault)) => println!("THE AUDIT FAILED: {fault}"),
        }
        Ok(())
    }
}

async fn lock_site(cluster: &Target) -> Result<String> {
    let sql = "SELECT lock_site FROM quorate.tablespaces WHERE name = 'pg_default'";
    Ok(cluster.connect().await?.query_one(sql, &[]).await.map_err(explain)?.get(0))
}
