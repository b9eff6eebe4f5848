//! `quorate check`, and the thread on which a node checks its indexes in the background.

use std::sync::Arc;

use anyhow::{Result, bail};
use quorate_context::Node;
use quorate_fiber::Fiber;

use crate::client::{self, Target};
use crate::status::{align, fetch};
use crate::workers;

pub async fn run(url: Option<&str>) -> Result<()> {
    let client = Target::new(url)?.connect().await?;
    let lines = fetch(&client, "SELECT node, tablespace, kind, detail FROM quorate_check()").await?;
    if lines.len() > 1 {
        print!("{}", align(&lines));
        bail!("the check has findings. Damage is repaired from good copies, so check again in a while");
    }
    println!("No damage or difference was found.");
    Ok(())
}

pub fn scrub_tables(node: Arc<Node>) -> Result<()> {
    let work = move || {
        if let Err(error) = client::block_on(scrub_on_fiber(node)) {
            tracing::warn!("indexes will not be scrubbed: {error}");
        }
    };
    std::thread::Builder::new().name(workers::THREAD_NAME.to_owned()).spawn(work)?;
    Ok(())
}

async fn scrub_on_fiber(node: Arc<Node>) -> Result<()> {
    Fiber::new(move || quorate_ddl::cluster::scrub_tables(&node))?.await;
    Ok(())
}
