//! `quorate_check()`, the background check of indexes, and naming the table in which damage was met.

use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use quorate_catalog::{Catalog, Oid, Persistence, Relation};
use quorate_context::functions::Functions;
use quorate_context::settings::Settings;
use quorate_context::{Activity, Backend, Context, SessionState, SqlNode};
use quorate_execute::write::verify_table;
use quorate_fiber as fiber;
use quorate_replication::{Finding, FindingKind};
use quorate_txn::TablespaceId;
use quorate_values::{Call, Result, Value, sqlstate};

/// How often a table is read again after losing its lock site.
const RETRIES: usize = 3;
/// How long the scrub spends on one page of a table, so that a user's function cannot keep it from the others.
const PAGE_TIMEOUT: Duration = Duration::from_secs(300);

pub fn declare(functions: &mut Functions) {
    functions.host("quorate_check() -> setof (node text, tablespace text, kind text, detail text)", check);
}

fn check(cx: &Context, _: &Call) -> Result<Value> {
    cx.require_superuser("check the cluster")?;
    let mut findings = cx.wait_for(cx.cluster().check())?;
    for table in stored_tables(cx.catalog()) {
        findings.extend(check_table(cx, table, &|_| ())?);
    }
    let row = |it: Finding| [it.node.into(), it.tablespace.into(), it.kind.name().into(), it.detail.into()];
    Ok(quorate_system::table("quorate_check", findings.into_iter().map(row)))
}

fn stored_tables(catalog: &Catalog) -> impl Iterator<Item = &Arc<Relation>> {
    let is_lasting = |table: &Relation| !matches!(table.persistence, Persistence::Temporary(_));
    catalog.relations().filter(move |it| it.space.is_some() && it.sequence.is_none() && is_lasting(it))
}

fn check_table(cx: &Context, table: &Relation, pace: &dyn Fn(usize)) -> Result<Vec<Finding>> {
    let verify = || cx.as_owner(table, |cx| verify_table(cx, table, pace));
    let mut outcome = verify();
    for _ in 0..RETRIES {
        if outcome.as_ref().is_err_and(|error| error.code.as_str() == "40001") {
            outcome = verify();
        }
    }
    let report = |kind, detail: &str| cx.cluster().report(TablespaceId(table.tablespace), kind, detail);
    match outcome {
        Ok(differences) => Ok(differences.iter().map(|detail| report(FindingKind::Index, detail)).collect()),
        Err(error) if [sqlstate::QUERY_CANCELED, sqlstate::ADMIN_SHUTDOWN].contains(&error.code) => {
            Err(error)
        }
        Err(error) => {
            let kind = if error.code == sqlstate::DATA_CORRUPTED {
                FindingKind::Rows
            } else {
                FindingKind::Unchecked
            };
            Ok(vec![report(kind, &format!("table \"{}\" cannot be read: {error}", table.name))])
        }
    }
}

/// Checks the tables that are locked at this node, slowly, for as long as it runs. Call it on a fiber.
pub fn scrub_tables(node: &Arc<SqlNode>) {
    let (bytes_per_second, interval) = node.cluster.scrub_pace();
    let rest = |time| fiber::wait(tokio::time::sleep(time));
    let pace = |cx: &Context, bytes: usize| {
        rest(Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64));
        cx.session().interrupts.disarm();
        cx.session().interrupts.arm(Some(PAGE_TIMEOUT));
    };
    let is_local = |table: &Relation| {
        node.cluster
            .route(TablespaceId(table.tablespace))
            .is_some_and(|route| route.lock_site == node.cluster.id())
    };
    loop {
        rest(interval);
        let catalog = node.schema.last_known().catalog;
        for listed in
            stored_tables(&catalog).filter(|it| it.secondary_indexes().next().is_some() && is_local(it))
        {
            let database = catalog.schema(listed.schema).map_or(0, |schema| schema.database);
            let checked = background_context(node, database, listed.owner).and_then(|cx| {
                match cx.catalog().relation(listed.id) {
                    Some(table) => check_table(&cx, table, &|bytes| pace(&cx, bytes)),
                    None => Ok(Vec::new()),
                }
            });
            if let Err(error) = checked {
                tracing::debug!("table {} was not scrubbed: {error}", listed.name);
            }
        }
    }
}

/// A statement of a session that has no client, is listed nowhere and never commits.
fn background_context(node: &Arc<SqlNode>, database: Oid, user: Oid) -> Result<Context> {
    let activity = Activity { node: node.cluster.name().to_owned(), ..Activity::new(database, user) };
    let backend = Arc::new(Backend::new(activity, 0, Waker::noop().clone()));
    let session = Rc::new(SessionState::new(node.clone(), backend, Settings::new(user)));
    session.interrupts.arm(Some(PAGE_TIMEOUT));
    Ok(Context::new(&session, session.catalog_view()?, Vec::new()))
}
