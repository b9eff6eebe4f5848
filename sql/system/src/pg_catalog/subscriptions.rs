//! Subscriptions, and how far each has come.

use quorate_catalog::{Oid, Subscription};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::subscriptions::{Failure, Progress, Worker, dialer};
use quorate_context::{Activity, Context};
use quorate_values::datetime::Timestamp;
use quorate_values::{Lsn, Result, Value};

use crate::peers;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    pg_subscription = 6100 for (database, subscription, progress) in all(cx)? => {
        oid: OID = subscription.id,
        subdbid: OID = database,
        subskiplsn: PG_LSN = lsn(progress.skip.unwrap_or(0)),
        subname: NAME = &subscription.name,
        subowner: OID = subscription.owner,
        subenabled: BOOL = subscription.enabled,
        subbinary: BOOL = subscription.binary,
        substream: BOOL = subscription.streaming,
        subtwophasestate: CHAR = 'd',
        subdisableonerr: BOOL = subscription.disable_on_error,
        subconninfo: TEXT = dialer(cx).filter(|_| cx.is_superuser())
            .and_then(|dialer| dialer.describe(&subscription.connection).ok()),
        subslotname: NAME = subscription.slot.as_ref(),
        subsynccommit: TEXT = &subscription.synchronous_commit,
        subpublications: TEXT_ARRAY = subscription.publications.clone(),
    }

    pg_subscription_rel = 6102 for (subscription, table, state, copied_at) in tables(cx)? => {
        srsubid: OID = subscription, srrelid: OID = table, srsubstate: CHAR = state, srsublsn: PG_LSN = copied_at.map(lsn),
    }

    pg_stat_subscription = 12244 for Row { subscription, session, table, progress } in workers(cx)? => {
        subid: OID = subscription.id,
        subname: NAME = &subscription.name,
        pid: INT4 = session.as_ref().map(|session| session.process),
        relid: OID = table,
        received_lsn: PG_LSN = progress.as_ref().filter(|it| it.position > 0).map(|it| lsn(it.position)),
        last_msg_send_time: TIMESTAMPTZ = progress.as_ref().and_then(|it| it.source_time).map(Timestamp),
        last_msg_receipt_time: TIMESTAMPTZ = progress.as_ref().and_then(|it| it.applied_time).map(Timestamp),
        latest_end_lsn: PG_LSN = progress.as_ref().filter(|it| it.position > 0).map(|it| lsn(it.position)),
        latest_end_time: TIMESTAMPTZ = progress.as_ref().and_then(|it| it.source_time).map(Timestamp),
        node: TEXT = session.as_ref().map(|session| &session.node),
    }

    pg_stat_subscription_stats = 12347 for (_, subscription, progress) in all(cx)? => {
        subid: OID = subscription.id,
        subname: NAME = &subscription.name,
        apply_error_count: INT8 = progress.apply_errors,
        sync_error_count: INT8 = progress.copy_errors,
        stats_reset: TIMESTAMPTZ,
        missing_row_count: INT8 = progress.missing_rows,
        error_code: TEXT = failure(cx, &progress).map(|it| &it.code),
        error_message: TEXT = failure(cx, &progress).map(|it| &it.message),
        error_lsn: PG_LSN = failure(cx, &progress).and_then(|it| it.transaction).map(lsn),
        error_time: TIMESTAMPTZ = failure(cx, &progress).map(|it| Timestamp(it.time)),
    }
};

fn lsn(position: u64) -> Value {
    Value::custom(Lsn(position))
}

/// Only superusers see it, since it quotes rows.
fn failure<'a>(cx: &Context, progress: &'a Progress) -> Option<&'a Failure> {
    progress.failure.as_ref().filter(|_| cx.is_superuser())
}

/// The subscriptions of every database, each after its database's id.
fn all(cx: &Context) -> Result<Vec<(Oid, &Subscription, Progress)>> {
    let mut all = Vec::new();
    for database in cx.catalog().databases() {
        for subscription in &database.subscriptions {
            all.push((database.id, subscription, Progress::read(cx, subscription.id)?.unwrap_or_default()));
        }
    }
    Ok(all)
}

/// A subscription, a table, its state, and the position of a copy that the stream has yet to reach.
type TableState = (Oid, Oid, char, Option<u64>);

fn tables(cx: &Context) -> Result<Vec<TableState>> {
    let mut rows = Vec::new();
    for subscription in cx.catalog().subscriptions(cx.database()) {
        let progress = Progress::read(cx, subscription.id)?;
        for &table in subscription.tables.iter().filter(|table| cx.catalog().relation(**table).is_some()) {
            let ahead =
                progress.iter().flat_map(|it| &it.ahead).find(|(id, _)| *id == table).map(|(_, at)| *at);
            let state = match ahead {
                _ if progress.as_ref().is_none_or(|it| it.uncopied.contains(&table)) => 'i',
                Some(_) => 's',
                None => 'r',
            };
            rows.push((subscription.id, table, state, ahead));
        }
    }
    Ok(rows)
}

struct Row<'a> {
    subscription: &'a Subscription,
    session: Option<Activity>,
    table: Option<Oid>,
    /// Only in the applier's row.
    progress: Option<Progress>,
}

/// A row for each subscription's applier, even if it is not running, and one for each copy in progress.
fn workers(cx: &Context) -> Result<Vec<Row<'_>>> {
    let (all, mut rows) = (all(cx)?, Vec::new());
    let sessions = if all.is_empty() { Vec::new() } else { cx.wait_for(peers::activity(cx.node()))? };
    for (_, subscription, progress) in all {
        let mut applier = None;
        for session in &sessions {
            match Worker::of(session).filter(|worker| worker.subscription == subscription.id) {
                Some(Worker { table: None, .. }) => applier = Some(session.clone()),
                Some(Worker { table, .. }) => {
                    rows.push(Row { subscription, session: Some(session.clone()), table, progress: None })
                }
                None => {}
            }
        }
        rows.push(Row { subscription, session: applier, table: None, progress: Some(progress) });
    }
    Ok(rows)
}
