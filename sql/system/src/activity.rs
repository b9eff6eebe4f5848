//! What the sessions of every node are doing and waiting for.

use quorate_catalog::Oid;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Activity, Context, State, access};
use quorate_txn::{Deadlock, DeadlockMember, LockRow, LockTarget, ProcessId, TablespaceId};
use quorate_values::datetime::Timestamp;
use quorate_values::encoding::text;
use quorate_values::{Result, Type};
use rustc_hash::FxHashMap;

use super::{name_of, with_parts};

pub(super) const POSTGRES_VIEWS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    pg_stat_activity = 12222 for Session { ref activity, is_visible, wait } in sessions(cx)? => {
        datid: OID = activity.database,
        datname: NAME = name_of(cx, activity.database),
        pid: INT4 = activity.process,
        leader_pid: INT4,
        usesysid: OID = activity.user,
        usename: NAME = name_of(cx, activity.user),
        application_name: TEXT = &activity.application_name,
        client_addr: INET = activity.client.filter(|_| is_visible)
            .map(|client| text::parse(&client.ip().to_string(), Type::INET, cx)).transpose()?,
        client_hostname: TEXT,
        client_port: INT4 = activity.client.filter(|_| is_visible).map(|client| i32::from(client.port())),
        backend_start: TIMESTAMPTZ = is_visible.then_some(activity.backend_start),
        xact_start: TIMESTAMPTZ = activity.transaction_start.filter(|_| is_visible),
        query_start: TIMESTAMPTZ = activity.query_start.filter(|_| is_visible),
        state_change: TIMESTAMPTZ = is_visible.then_some(activity.state_change),
        wait_event_type: TEXT = wait.map(|(class, _)| class),
        wait_event: TEXT = wait.map(|(_, event)| event),
        state: TEXT = is_visible.then_some(activity.state.name()),
        backend_xid: XID,
        backend_xmin: XID,
        query_id: INT8,
        query: TEXT = if is_visible { &activity.query } else { access::HIDDEN_STATEMENT },
        backend_type: TEXT = is_visible.then_some("client backend"),
        node: TEXT = &activity.node,
    }

    pg_prepared_xacts = 12090 for parked in cx.wait(quorate_txn::parked::list(cx.engine()))? => {
        transaction: XID = parked.xid as u32,
        gid: TEXT = &parked.name,
        prepared: TIMESTAMPTZ = Timestamp::from_unix_micros(parked.since as i64),
        owner: NAME = name_of(cx, parked.owner),
        database: NAME = name_of(cx, parked.database),
    }

    pg_locks = 12073 for Lock { row, relation, database, advisory } in locks(cx)? => {
        locktype: TEXT = lock_type(&row.target),
        database: OID = database,
        relation: OID = relation,
        page: INT4,
        tuple: INT2,
        virtualxid: TEXT,
        transactionid: XID,
        classid: OID = advisory.map(|key| key.key >> 32),
        objid: OID = advisory.map(|key| key.key as u32),
        objsubid: INT2 = advisory.map(|key| 1 + i16::from(key.pair)),
        virtualtransaction: TEXT = row.txn.to_string(),
        pid: INT4 = row.process,
        mode: TEXT = row.mode.name(),
        granted: BOOL = row.granted,
        fastpath: BOOL = false,
        waitstart: TIMESTAMPTZ,
        tablespace: TEXT = tablespace_name(cx, row.tablespace),
    }
};

pub(super) const QUORATE_VIEWS: &[ComputedRelation] = computed! { in QUORATE_SCHEMA from Statement |cx|
    deadlocks = 15010 for (deadlock, (place, member)) in with_parts(deadlocks(cx)?.iter(), members) => {
        detected_at: TIMESTAMPTZ = Timestamp::from_unix_micros(deadlock.detected_at as i64),
        victim: INT4 = deadlock.members[0].process,
        position: INT4 = place + 1,
        pid: INT4 = member.process,
        node: TEXT = &member.node,
        transaction: TEXT = member.txn.to_string(),
        mode: TEXT = member.mode.name(),
        target: TEXT = member.target.to_string(),
        blocked_by: INT4 = deadlock.members[(place + 1) % deadlock.members.len()].process,
        statement: TEXT = &member.statement,
    }

    in_doubt = 15011 for prepared in cx.wait_for(cx.engine().in_doubt())? => {
        transaction: TEXT = prepared.txn.to_string(),
        tablespace: TEXT = tablespace_name(cx, prepared.tablespace),
        decider: TEXT = tablespace_name(cx, prepared.decider),
        pid: INT4 = prepared.process,
        prepared_at: TIMESTAMPTZ = Timestamp::from_unix_micros(prepared.prepared_at as i64),
    }
};

fn deadlocks(cx: &Context) -> Result<Vec<Deadlock>> {
    let (mut deadlocks, authority) = (cx.wait_for(cx.engine().deadlocks())?, access::authority(cx));
    deadlocks.iter_mut().for_each(|deadlock| access::censor_deadlock(deadlock, &authority, cx.process()));
    Ok(deadlocks)
}

fn members(deadlock: &Deadlock) -> impl Iterator<Item = (usize, &DeadlockMember)> {
    deadlock.members.iter().enumerate()
}

fn tablespace_name(cx: &Context, id: TablespaceId) -> Option<String> {
    cx.engine().cluster().config().tablespaces.get(&id).map(|tablespace| tablespace.name.clone())
}

struct Session {
    activity: Activity,
    /// Whether the current user may see what it is doing.
    is_visible: bool,
    wait: Option<(&'static str, &'static str)>,
}

fn sessions(cx: &Context) -> Result<Vec<Session>> {
    let (activities, locks) =
        cx.wait_for(futures::future::join(crate::peers::activity(cx.node()), cx.engine().locks()))?;
    let awaited =
        locks.iter().filter(|lock| !lock.granted).map(|lock| (lock.process, lock_type(&lock.target)));
    let (awaited, authority): (FxHashMap<ProcessId, _>, _) = (awaited.collect(), access::authority(cx));
    let sessions = activities.into_iter().map(|activity| {
        let is_visible = access::may_watch(&authority, activity.user);
        let wait = match activity.state {
            State::Active => awaited.get(&activity.process).map(|kind| ("Lock", *kind)),
            _ => Some(("Client", "ClientRead")),
        };
        Session { activity, is_visible, wait: wait.filter(|_| is_visible) }
    });
    Ok(sessions.collect())
}

fn lock_type(target: &LockTarget) -> &'static str {
    match target {
        LockTarget::Table(_) => "relation",
        LockTarget::Row(..) => "tuple",
        LockTarget::Range(..) => "range",
        LockTarget::Advisory(_) => "advisory",
        LockTarget::Staged(_) => "transactionid",
    }
}

struct Lock {
    row: LockRow,
    database: Option<Oid>,
    relation: Option<Oid>,
    advisory: Option<quorate_txn::AdvisoryKey>,
}

fn locks(cx: &Context) -> Result<Vec<Lock>> {
    let catalog = cx.catalog();
    let spaces = with_parts(catalog.relations(), |relation| relation.spaces());
    let owners: FxHashMap<_, _> = spaces.map(|(relation, space)| (space, relation.id)).collect();
    let locks = cx.wait_for(cx.engine().locks())?.into_iter().map(|row| {
        let (relation, advisory) = match &row.target {
            LockTarget::Table(id) => (Some(*id), None),
            LockTarget::Row(space, _) | LockTarget::Range(space, _) | LockTarget::Staged(space) => {
                (owners.get(&space.0).copied(), None)
            }
            LockTarget::Advisory(key) => (None, Some(*key)),
        };
        let schema = relation.and_then(|id| catalog.schema(catalog.relation(id)?.schema));
        let database = advisory.map(|key| key.database).or(schema.map(|schema| schema.database));
        Lock { row, database, relation, advisory }
    });
    Ok(locks.collect())
}
