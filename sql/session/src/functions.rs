//! Functions that read or change the session, signal other sessions, or take advisory locks.

use std::time::Duration;

use quorate_context::functions::{Functions, HostFn};
use quorate_context::settings::{SERVER_VERSION, SetFor, unrecognized};
use quorate_context::{Context, Signal};
use quorate_txn::{AdvisoryKey, AdvisoryLock, AdvisoryScope, ProcessId, Wait};
use quorate_values::{Array, Call, Oid, Result, Value, bail, error};

const TERMINATION_POLL: Duration = Duration::from_millis(20);

pub(crate) fn declare(functions: &mut Functions) {
    let stable: [(&str, HostFn); _] = [
        // A cursor may be fetched under another role than it was opened under.
        ("current_user() -> name", |cx, _| Ok(role_name(cx, cx.session().settings().current_user()))),
        ("getpgusername() -> name", |cx, _| Ok(role_name(cx, cx.user()))),
        ("session_user() -> name", |cx, _| Ok(role_name(cx, cx.session_user()))),
        ("current_database() -> name", |cx, _| {
            Ok(cx.catalog().database(cx.database()).map(|database| Value::text(&database.name)).into())
        }),
        ("current_schema() -> name", |cx, _| Ok(schema_names(cx, &cx.search_path().explicit).next().into())),
        ("current_schemas(bool) -> name[]", |cx, call| {
            let path = cx.search_path();
            Ok(list(schema_names(cx, if call.bool(0)? { &path.schemas } else { &path.explicit })))
        }),
        ("quorate_cursor_row_part(text, oid, int4) -> internal", super::portal::cursor_row_part),
        ("version() -> text", |_, _| Ok(version())),
        ("pg_backend_pid() -> int4", |cx, _| Ok(Value::Int(cx.process().into()))),
        ("current_setting(text) -> text", current_setting),
        ("current_setting(text, bool) -> text", current_setting),
        ("pg_client_encoding() -> name", |cx, _| Ok(Value::text(cx.settings().client_encoding.name()))),
        ("pg_is_in_recovery() -> bool", |_, _| Ok(Value::Bool(false))),
        ("pg_postmaster_start_time() -> timestamptz", |cx, _| Ok(Value::Timestamp(cx.node().started))),
        ("inet_client_port() -> int4", |cx, _| {
            Ok(cx.session().backend.activity.lock().client.map(|client| i64::from(client.port())).into())
        }),
        ("inet_client_addr() -> inet", client_address),
        ("inet_server_port() -> int4", |cx, _| {
            Ok(cx.session().backend.server.get().map(|server| i64::from(server.port())).into())
        }),
        ("inet_server_addr() -> inet", server_address),
        ("pg_listening_channels() -> setof text", |cx, _| {
            Ok(list(cx.session().channels().iter().map(Value::text)))
        }),
    ];
    for (declaration, body) in stable {
        functions.host(declaration, body).stable();
    }
    functions.host("current_query() -> text", |cx, _| Ok(Value::text(cx.session().backend.current_query())));
    functions.host("set_config(text, text, bool) -> text", set_config).accepts_null();
    // ALTER SYSTEM needs no reload, but scripts ask for one.
    functions.host("pg_reload_conf() -> bool", |cx, _| match cx.is_superuser() {
        true => Ok(Value::Bool(true)),
        false => bail!(INSUFFICIENT_PRIVILEGE, "permission denied for function pg_reload_conf"),
    });
    functions.host("pg_notify(text, text) -> void", notify).accepts_null();
    functions.host("pg_sleep(float8) -> void", |cx, call| sleep(cx, call.float(0)?));
    functions
        .host("pg_sleep_for(interval) -> void", |cx, call| sleep(cx, call.interval(0)?.span() as f64 / 1e6));
    functions.host("pg_cancel_backend(int4) -> bool", |cx, call| {
        signal(cx, call, Signal::Cancel).map(Value::Bool)
    });
    functions.host("pg_terminate_backend(pid int4, timeout int8 = 0) -> bool", terminate);
    functions.host("pg_blocking_pids(int4) -> int4[]", blocking_pids);
    declare_advisory_locks(functions);
    // For the test that a panic ends only its session. Release builds do not have it.
    #[cfg(debug_assertions)]
    functions.host("quorate_panic() -> void", |cx, _| match cx.is_superuser() {
        true => panic!("quorate_panic() was called"),
        false => bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to call quorate_panic()"),
    });
}

fn void() -> Value {
    Value::text("")
}

fn list(elements: impl IntoIterator<Item = Value>) -> Value {
    Array::from(elements.into_iter().collect::<Vec<_>>()).into()
}

fn role_name(cx: &Context, role: Oid) -> Value {
    cx.catalog().role(role).map(|role| Value::text(&role.name)).into()
}

fn schema_names(cx: &Context, schemas: &[Oid]) -> impl Iterator<Item = Value> {
    schemas.iter().filter_map(|id| cx.catalog().schema(*id)).map(|schema| Value::text(&schema.name))
}

fn version() -> Value {
    use std::env::consts::{ARCH, OS};
    Value::text(format!("PostgreSQL {SERVER_VERSION} on {ARCH}-{OS}, compiled by rustc, {}-bit", usize::BITS))
}

fn client_address(cx: &Context, call: &Call) -> Result<Value> {
    let Some(client) = cx.session().backend.activity.lock().client else { return Ok(Value::Null) };
    quorate_values::encoding::text::parse(&client.ip().to_string(), call.result, cx)
}

fn server_address(cx: &Context, call: &Call) -> Result<Value> {
    let Some(server) = cx.session().backend.server.get() else { return Ok(Value::Null) };
    quorate_values::encoding::text::parse(&server.ip().to_string(), call.result, cx)
}

fn current_setting(cx: &Context, call: &Call) -> Result<Value> {
    let name = call.text(0)?;
    match cx.session().show(name) {
        Some(value) => Ok(Value::text(value)),
        None if call.args.get(1) == Some(&Value::Bool(true)) => Ok(Value::Null),
        None => Err(unrecognized(name)),
    }
}

fn set_config(cx: &Context, call: &Call) -> Result<Value> {
    let Some(name) = call.args[0].as_str() else {
        bail!(NULL_VALUE_NOT_ALLOWED, "SET requires parameter name")
    };
    let duration = if call.args[2] == Value::Bool(true) { SetFor::Transaction } else { SetFor::Session };
    cx.session().set(name, call.args[1].as_str(), duration)?;
    Ok(cx.session().show(name).map(Value::text).into())
}

fn notify(cx: &Context, call: &Call) -> Result<Value> {
    let [channel, payload] = [0, 1].map(|index| call.args[index].as_str().unwrap_or_default());
    super::notify::notify(cx.session(), channel, payload).map(|()| void())
}

fn sleep(cx: &Context, seconds: f64) -> Result<Value> {
    let duration = Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX);
    cx.wait_for(tokio::time::sleep(duration)).map(|()| void())
}

/// The role that a session of any node logged in as.
fn login_of(cx: &Context, process: ProcessId) -> Result<Option<Oid>> {
    let sessions = cx.wait_for(quorate_system::peers::activity(cx.node()))?;
    Ok(sessions.iter().find(|session| session.process == process).map(|session| session.user))
}

fn signal(cx: &Context, call: &Call, signal: Signal) -> Result<bool> {
    let process = call.int(0)? as ProcessId;
    let Some(login) = login_of(cx, process)? else {
        cx.warning(error!(WARNING, "PID {process} is not a PostgreSQL backend process"));
        return Ok(false);
    };
    if !cx.is_superuser() {
        if cx.catalog().role(login).is_some_and(|role| role.superuser) {
            bail!(INSUFFICIENT_PRIVILEGE, "must be a superuser to signal a superuser's session");
        } else if ![login, quorate_catalog::oids::SIGNAL_BACKEND_ROLE]
            .into_iter()
            .any(|role| quorate_context::access::authority(cx).acts_as(role))
        {
            bail!(INSUFFICIENT_PRIVILEGE, "must be a member of the role whose session is being signalled");
        }
    }
    cx.wait_for(quorate_system::peers::signal(cx.node(), process, signal))?;
    cx.session().interrupts.check().map(|()| true)
}

fn terminate(cx: &Context, call: &Call) -> Result<Value> {
    let (process, Ok(time_limit)) = (call.int(0)? as ProcessId, u64::try_from(call.int(1)?)) else {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "\"timeout\" must not be negative");
    };
    let signalled = signal(cx, call, Signal::Terminate)?;
    let started = std::time::Instant::now();
    while signalled && time_limit > 0 && login_of(cx, process)?.is_some() {
        if started.elapsed() >= Duration::from_millis(time_limit) {
            cx.warning(error!(
                WARNING,
                "backend with PID {process} did not terminate within {time_limit} milliseconds"
            ));
            return Ok(Value::Bool(false));
        }
        cx.wait_for(tokio::time::sleep(TERMINATION_POLL))?;
    }
    Ok(Value::Bool(signalled))
}

fn blocking_pids(cx: &Context, call: &Call) -> Result<Value> {
    let blockers =
        cx.parts().get::<super::waits::RecentWaits>().blockers_of(cx, call.int(0)? as ProcessId)?;
    Ok(list(blockers.into_iter().map(|blocker| Value::Int(blocker.into()))))
}

fn declare_advisory_locks(functions: &mut Functions) {
    use AdvisoryScope::{Session, Transaction};
    let variants: [(&str, &str, HostFn); 10] = [
        ("advisory_lock", "void", |cx, call| lock(cx, call, false, Session, Wait::Block)),
        ("advisory_lock_shared", "void", |cx, call| lock(cx, call, true, Session, Wait::Block)),
        ("advisory_xact_lock", "void", |cx, call| lock(cx, call, false, Transaction, Wait::Block)),
        ("advisory_xact_lock_shared", "void", |cx, call| lock(cx, call, true, Transaction, Wait::Block)),
        ("try_advisory_lock", "bool", |cx, call| lock(cx, call, false, Session, Wait::Skip)),
        ("try_advisory_lock_shared", "bool", |cx, call| lock(cx, call, true, Session, Wait::Skip)),
        ("try_advisory_xact_lock", "bool", |cx, call| lock(cx, call, false, Transaction, Wait::Skip)),
        ("try_advisory_xact_lock_shared", "bool", |cx, call| lock(cx, call, true, Transaction, Wait::Skip)),
        ("advisory_unlock", "bool", |cx, call| unlock(cx, call, false)),
        ("advisory_unlock_shared", "bool", |cx, call| unlock(cx, call, true)),
    ];
    for (name, result, body) in variants {
        for key in ["int8", "int4, int4"] {
            functions.host(&format!("pg_{name}({key}) -> {result}"), body);
        }
    }
    functions.host("pg_advisory_unlock_all() -> void", |cx, _| {
        cx.wait(cx.transaction().unlock_all_advisory()).map(|()| void())
    });
}

/// The lock that a call's arguments name. This also starts the statement, because running it again would not undo a
/// session's locks.
fn advisory_lock(cx: &Context, call: &Call, shared: bool) -> Result<AdvisoryLock> {
    cx.leave_stale_read("an advisory lock")?;
    cx.start()?;
    let pair = call.args.len() == 2;
    let key =
        if pair { (call.int(0)? as u64) << 32 | u64::from(call.int(1)? as u32) } else { call.int(0)? as u64 };
    Ok(AdvisoryLock { key: AdvisoryKey { database: cx.database(), key, pair }, shared })
}

fn lock(cx: &Context, call: &Call, shared: bool, scope: AdvisoryScope, wait: Wait) -> Result<Value> {
    let granted = cx.wait(cx.transaction().lock_advisory(advisory_lock(cx, call, shared)?, scope, wait))?;
    Ok(if wait == Wait::Block { void() } else { Value::Bool(granted) })
}

fn unlock(cx: &Context, call: &Call, shared: bool) -> Result<Value> {
    let held = cx.wait(cx.transaction().unlock_advisory(advisory_lock(cx, call, shared)?))?;
    if !held {
        let mode = if shared { "ShareLock" } else { "ExclusiveLock" };
        cx.warning(error!(WARNING, "you don't own a lock of type {mode}"));
    }
    Ok(Value::Bool(held))
}
