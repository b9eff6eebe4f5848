//! The first copy of a subscription's tables.
//!
//! A temporary slot gives a snapshot of the publisher, and the position in its stream that the snapshot stands for.
//! Several tables are copied from that snapshot at once, each in one transaction that also stores the position. The
//! applier then leaves out a table's changes up to there. So after a failure only the unfinished tables are copied again.

use std::sync::Arc;

use quorate_catalog::Oid;
use quorate_latch::Mutex;
use quorate_tools::client::Publisher;
use quorate_values::encoding::text::{quote_identifier, quote_literal};
use quorate_values::{Error, Lsn, Result, bail, error};

use crate::Job;
use crate::local::{self, Local};
use crate::table::qualified_name;

const MAX_COPIERS: usize = 4;

pub fn run(local: &Local, tables: &[Oid]) -> Result<()> {
    let (job, mut exporter) = (local.job, local.connect(true)?);
    let slot = format!("quorate_copy_{}_{}", job.subscription.id, job.node.now().0.unsigned_abs());
    let command = format!("CREATE_REPLICATION_SLOT {slot} TEMPORARY LOGICAL pgoutput (SNAPSHOT 'export')");
    let rows = local.wait(exporter.query(&command))?;
    let start =
        rows.first().and_then(|row| Some((Lsn::from_text(row.get(1)?.as_ref()?)?, row.get(2)?.clone()?)));
    let (Lsn(position), snapshot) =
        start.ok_or_else(|| error!(PROTOCOL_VIOLATION, "the publisher exported no snapshot"))?;
    let queue = Arc::new(Mutex::new(tables.to_vec()));
    let copier = |_| {
        let (job, queue, snapshot) = (job.clone(), queue.clone(), snapshot.clone());
        local::spawn(move || {
            let mut tables = std::iter::from_fn(|| queue.lock().pop());
            tables.try_for_each(|table| copy(&job, table, &snapshot, position))
        })
    };
    let copiers: Vec<_> = (0..MAX_COPIERS.min(tables.len())).map(copier).collect();
    let outcomes: Vec<_> = copiers
        .into_iter()
        .map(|copier| copier?.join().unwrap_or_else(|_| Err(Error::internal("the copy of a table panicked"))))
        .collect();
    outcomes.into_iter().collect()
}

fn copy(job: &Job, id: Oid, snapshot: &str, position: u64) -> Result<()> {
    let mut local = Local::open(job, Some(id))?;
    let catalog = local.catalog()?;
    local.begin()?;
    // A table that has been dropped needs no copy.
    if let Some(table) = catalog.relation(id) {
        let (name, mut publisher) = (qualified_name(&catalog, table), local.connect(false)?);
        let begin = format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET TRANSACTION SNAPSHOT {}",
            quote_literal(snapshot)
        );
        let started = local.wait(async {
            publisher.query(&begin).await?;
            start(&mut publisher, &job.subscription.publications, &name).await
        });
        started
            .and_then(|columns| local.copy(&format!("COPY {name} {columns} FROM STDIN"), &mut publisher))
            .map_err(|error| error.within(&format!("copying table {name}")))?;
    }
    let mut progress = local.lock_progress()?;
    let place = progress.uncopied.iter().position(|table| *table == id).ok_or_else(local::superseded)?;
    progress.ahead.push((progress.uncopied.remove(place), position));
    local.commit_with(&progress)
}

/// Has the publisher send the rows and columns that it publishes of a table, and returns `COPY`'s list of columns.
async fn start(publisher: &mut Publisher, publications: &[String], name: &str) -> Result<String> {
    let publications: Vec<_> = publications.iter().map(|name| quote_literal(name)).collect();
    // Generated columns are listed by every version, but sent only from 18 on.
    let query = format!(
        "SELECT c.relkind, t.rowfilter, a.attname FROM pg_class c
         JOIN pg_namespace n ON n.oid = c.relnamespace
         JOIN pg_publication_tables t ON t.schemaname = n.nspname AND t.tablename = c.relname
         LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = ANY (t.attnames)
             AND (a.attgenerated = '' OR current_setting('server_version_num')::int >= 180000)
         WHERE c.oid = {}::regclass AND t.pubname IN ({}) ORDER BY a.attnum",
        quote_literal(name),
        publications.join(", ")
    );
    let (mut only, mut filters, mut columns) = ("ONLY", Vec::new(), Vec::new());
    for row in publisher.query(&query).await? {
        let [kind, filter, column] = &row[..] else { continue };
        if kind.as_deref() == Some("p") {
            only = "";
        }
        filters.push(format!("({})", filter.as_deref().unwrap_or("true")));
        columns.extend(column.as_deref().map(|name| quote_identifier(name).into_owned()));
    }
    if filters.is_empty() {
        bail!(UNDEFINED_OBJECT, "table {name} is no longer published. Refresh the subscription");
    }
    filters.sort();
    filters.dedup();
    columns.dedup();
    let (columns, filter) = (columns.join(", "), filters.join(" OR "));
    publisher
        .start_copy(&format!("COPY (SELECT {columns} FROM {only} {name} WHERE {filter}) TO STDOUT"))
        .await?;
    Ok(if columns.is_empty() { columns } else { format!("({columns})") })
}
