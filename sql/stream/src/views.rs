//! The slots and the replication connections of the whole cluster.

use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Activity, Context, access};
use quorate_replication::ClusterVersion;
use quorate_system::peers::{self, Question};
use quorate_system::shown::Progress;
use quorate_txn::ProcessId;
use quorate_txn::stream::Position;
use quorate_txn::stream::slots::{self, Slot, SlotState};
use quorate_values::encoding::text;
use quorate_values::{Result, Type, Value};

use crate::functions::lsn;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    pg_replication_slots = 12261 for slot in all_slots(cx)? => {
        slot_name: NAME = &slot.name,
        plugin: NAME = &slot.plugin,
        slot_type: TEXT = "logical",
        datoid: OID = slot.database,
        database: NAME = cx.catalog().database(slot.database).map(|database| &database.name),
        temporary: BOOL = slot.is_temporary,
        active: BOOL = slot.process().is_some(),
        active_pid: INT4 = slot.process(),
        xmin: XID,
        catalog_xmin: XID,
        restart_lsn: PG_LSN = (slot.state != SlotState::Invalidated).then(|| lsn(slot.confirmed)),
        confirmed_flush_lsn: PG_LSN = (slot.state != SlotState::Starting).then(|| lsn(slot.confirmed)),
        wal_status: TEXT = if slot.state == SlotState::Invalidated { "lost" } else { "reserved" },
        safe_wal_size: INT8,
        two_phase: BOOL = false,
        confirmed_time: TIMESTAMPTZ = quorate_values::datetime::Timestamp::from_unix_micros(slot.confirmed.floor() as i64),
    }

    pg_stat_replication = 12231 for (activity, progress) in senders(cx)? => {
        pid: INT4 = activity.process,
        usesysid: OID = activity.user,
        usename: NAME = cx.catalog().role(activity.user).map(|role| &role.name),
        application_name: TEXT = &activity.application_name,
        client_addr: INET = progress.and(activity.client)
            .map(|client| text::parse(&client.ip().to_string(), Type::INET, cx)).transpose()?,
        client_hostname: TEXT,
        client_port: INT4 = progress.and(activity.client).map(|client| i32::from(client.port())),
        backend_start: TIMESTAMPTZ = progress.map(|_| activity.backend_start),
        backend_xmin: XID,
        state: TEXT = progress.map(|it| if it.has_caught_up { "streaming" } else { "catchup" }),
        sent_lsn: PG_LSN = progress.and_then(|it| reported(it.sent)),
        write_lsn: PG_LSN = progress.and_then(|it| reported(it.written)),
        flush_lsn: PG_LSN = progress.and_then(|it| reported(it.flushed)),
        replay_lsn: PG_LSN = progress.and_then(|it| reported(it.applied)),
        write_lag: INTERVAL,
        flush_lag: INTERVAL,
        replay_lag: INTERVAL,
        sync_priority: INT4 = progress.map(|_| 0),
        sync_state: TEXT = progress.map(|_| "async"),
        reply_time: TIMESTAMPTZ = progress.and_then(|it| it.reply_time),
        node: TEXT = &activity.node,
    }
};

fn reported(position: Position) -> Option<Value> {
    (position != Position(0)).then(|| lsn(position))
}

fn all_slots(cx: &Context) -> Result<Vec<Slot>> {
    if cx.cluster().version() < ClusterVersion::V2 {
        Ok(Vec::new())
    } else {
        cx.wait(slots::list(cx.engine()))
    }
}

/// Each sender's session, with its progress if the user may see that.
fn senders(cx: &Context) -> Result<Vec<(Activity, Option<Progress>)>> {
    if cx.cluster().version() < ClusterVersion::V2 {
        return Ok(Vec::new());
    }
    let senders =
        cx.wait_for(peers::gather::<Vec<(ProcessId, Progress)>>(cx.node(), &Question::Senders))?.concat();
    let (sessions, authority) = (cx.wait_for(peers::activity(cx.node()))?, access::authority(cx));
    let rows = sessions.into_iter().filter_map(|activity| {
        let (_, progress) = senders.iter().find(|(process, _)| *process == activity.process)?;
        let is_visible = access::may_watch(&authority, activity.user);
        Some((activity, is_visible.then_some(*progress)))
    });
    Ok(rows.collect())
}
