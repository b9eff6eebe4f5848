//! Exported snapshots.
//!
//! An identifier names the exporting session, whose node is asked for the snapshot. So it can be imported through any
//! node, only for as long as it is exported, and no client can make up a timestamp.

use std::rc::Rc;

use quorate_context::settings::IsolationLevel;
use quorate_context::versions::require_v2;
use quorate_context::{Context, SessionState};
use quorate_system::peers;
use quorate_system::shown::{Item, Key, Shown};
use quorate_txn::{Isolation, Pin, SharedSnapshot};
use quorate_values::{Call, Error, Result, Value, bail, error};

const MAX_EXPORTS: usize = 1000;

/// A snapshot that can be imported until this is dropped.
pub struct Export {
    shown: Shown,
    _pin: Pin,
}

/// What the transaction has exported.
#[derive(Clone, Default)]
struct Exports(Vec<Rc<Export>>);

impl Export {
    pub fn new(session: &SessionState, snapshot: SharedSnapshot) -> Self {
        let pin = Pin::new(&session.node.engine);
        pin.move_to(snapshot.at);
        let item = Item::Snapshot { snapshot, database: session.backend.database };
        Self { shown: Shown::new(session, item), _pin: pin }
    }

    pub fn identifier(&self) -> String {
        format!("{:08X}-{:08X}-1", self.shown.key.0, self.shown.key.1)
    }
}

fn key_of(identifier: &str) -> Option<Key> {
    let (process, number) = identifier.strip_suffix("-1")?.split_once('-')?;
    Some((i32::from_str_radix(process, 16).ok()?, u32::from_str_radix(number, 16).ok()?))
}

pub(crate) fn export(cx: &Context, _: &Call) -> Result<Value> {
    require_v2(cx, "pg_export_snapshot")?;
    cx.require_present("pg_export_snapshot()")?;
    if cx.session().status.in_subtransaction() {
        bail!(ACTIVE_SQL_TRANSACTION, "cannot export a snapshot from a subtransaction");
    } else if cx.local().get_mut::<Exports>().0.len() >= MAX_EXPORTS {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a transaction can export at most {MAX_EXPORTS} snapshots");
    }
    cx.wait(cx.statement().start())?;
    let export = Export::new(cx.session(), cx.wait(cx.transaction().export_snapshot())?);
    let identifier = export.identifier();
    cx.local().get_mut::<Exports>().0.push(Rc::new(export));
    Ok(identifier.into())
}

/// SET TRANSACTION SNAPSHOT.
pub fn import(cx: &Context, identifier: &str) -> Result<()> {
    require_v2(cx, "SET TRANSACTION SNAPSHOT")?;
    let status = &cx.session().status;
    if status.has_queried() || status.in_subtransaction() {
        bail!(ACTIVE_SQL_TRANSACTION, "SET TRANSACTION SNAPSHOT must be called before any query");
    } else if !matches!(
        status.modes().isolation,
        IsolationLevel::RepeatableRead | IsolationLevel::Serializable
    ) {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "a snapshot-importing transaction must have isolation level SERIALIZABLE or REPEATABLE READ"
        );
    } else if cx.transaction().isolation() != Isolation::RepeatableRead {
        return Err(Error::unsupported(
            "importing a snapshot into a SERIALIZABLE transaction that may write",
        )
        .with_hint("Such a transaction reads the newest rows, under locks. Make it READ ONLY."));
    }
    let item = key_of(identifier).map(|key| cx.wait_for(peers::shown(cx.node(), key))).transpose()?.flatten();
    let Some(Item::Snapshot { snapshot, database }) = item else {
        return Err(error!(INVALID_PARAMETER_VALUE, "invalid snapshot identifier: \"{identifier}\""));
    };
    if database != cx.database() {
        bail!(FEATURE_NOT_SUPPORTED, "cannot import a snapshot from a different database");
    }
    adopt(cx, snapshot)
}

/// Gives a snapshot to a REPEATABLE READ transaction that has run no query.
pub fn adopt(cx: &Context, snapshot: SharedSnapshot) -> Result<()> {
    // Tables and indexes that were built since lack the snapshot's rows.
    let then = cx.wait(cx.node().schema.at(snapshot.at))?;
    cx.session_catalog().note_imported_snapshot(then);
    cx.transaction().import_snapshot(snapshot);
    cx.session().status.note_query();
    Ok(())
}
