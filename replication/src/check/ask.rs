//! Puts a check's question to another node.

use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use crate::config::NodeId;
use crate::transport::Transport;
use crate::transport::message::{Call, Inspection};

const RESEND_INTERVAL: Duration = Duration::from_millis(500);
/// How long a node that seems to be up is given to answer.
const TIMEOUT: Duration = Duration::from_secs(10);
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Returns `None` if the node is down, or does not answer in time.
pub(super) async fn ask<T: DeserializeOwned>(
    transport: &Transport,
    other: NodeId,
    inspection: Inspection,
) -> Option<T> {
    let gone = async {
        while transport.is_up(other) {
            sleep(POLL_INTERVAL).await;
        }
    };
    tokio::select! {
        biased;
        () = gone => None,
        answer = timeout(TIMEOUT, transport.call(other, Call::Inspect(inspection), RESEND_INTERVAL)) => answer.ok()?,
    }
}
