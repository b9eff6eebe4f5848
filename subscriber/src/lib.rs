//! The receiving end of logical replication.
//!
//! Each enabled subscription has an *applier*, on a thread of its own. It runs at the lock site of its database's
//! tablespace, where a change needs no round trip.
//!
//! An applier copies the tables that are new, and then applies the publisher's stream through an ordinary session.
//! After any failure it begins again from its stored progress. That only one runs is a convenience: what makes each
//! transaction count once is in `quorate_context::subscriptions`.

mod applier;
mod batch;
mod first_copy;
mod local;
mod supervisor;
mod table;

use std::sync::Arc;

use quorate_catalog::{ConnectionString, Oid, Subscription};
use quorate_context::subscriptions::{Dialer, supply_dialer};
use quorate_context::{Context, SqlNode};
use quorate_tools::client::{Address, Publisher, Target};
use quorate_values::{Result, error};

pub use supervisor::lags;

/// What an applier works on, as it was when that began.
#[derive(Clone)]
struct Job {
    node: Arc<SqlNode>,
    database: Oid,
    subscription: Subscription,
}

/// Lets the node's statements reach publishers, and runs appliers whenever that falls to it. Call it on a runtime.
pub fn start(node: &Arc<SqlNode>) {
    supply_dialer(node, &Network);
    tokio::spawn(supervisor::run(node.clone()));
}

fn target(connection: &ConnectionString) -> Result<(Target, Address)> {
    Target::isolated(&connection.0)
        .map_err(|cause| error!(SYNTAX_ERROR, "invalid connection string: {cause:#}"))
}

struct Network;

impl Dialer for Network {
    fn describe(&self, connection: &ConnectionString) -> Result<String> {
        target(connection).map(|(_, address)| address.shown)
    }

    fn ask(
        &self,
        cx: &Context,
        connection: &ConnectionString,
        command: &str,
    ) -> Result<Vec<Vec<Option<String>>>> {
        let (target, _) = target(connection)?;
        cx.wait_for(async { Publisher::connect(&target, "quorate", true).await?.query(command).await })?
    }
}
