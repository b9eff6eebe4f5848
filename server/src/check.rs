//! The thread on which a node checks its indexes in the background.

use std::pin::pin;
use std::sync::Arc;

use anyhow::Result;
use quorate_context::SqlNode;
use quorate_fiber::Fiber;
use quorate_latch::poll_private;

use crate::workers;

pub fn scrub_tables(node: Arc<SqlNode>) -> Result<()> {
    let work = move || {
        if let Err(error) = quorate_tools::block_on(scrub_on_fiber(node)) {
            tracing::warn!("indexes will not be scrubbed: {error}");
        }
    };
    std::thread::Builder::new().name(workers::THREAD_NAME.to_owned()).spawn(work)?;
    Ok(())
}

async fn scrub_on_fiber(node: Arc<SqlNode>) -> Result<()> {
    poll_private(pin!(Fiber::new(move || quorate_ddl::cluster::scrub_tables(&node))?)).await;
    Ok(())
}
