//! Applies the publisher's messages, with several of its transactions to each local one.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use quorate_catalog::Catalog;
use quorate_context::subscriptions::Progress;
use quorate_pgoutput::{Field, Message};
use quorate_values::{Result, bail, error};
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use crate::local::{Local, superseded};
use crate::supervisor::note_source_time;
use crate::table::{Action, Published, Shape, Table};

/// A batch that is this old ends with the publisher's next commit.
const MAX_BATCH_TIME: Duration = Duration::from_millis(100);
const MAX_PREPARED_STATEMENTS: usize = 1000;

pub struct Batch<'a> {
    pub local: Local<'a>,
    /// As it was last committed.
    pub stored: Progress,
    /// With all the whole transactions that have been applied since.
    progress: Progress,
    /// The commit position of the transaction that is arriving.
    arriving: Option<u64>,
    /// The commit positions of the first and last transactions in the local one, and when that began.
    open: Option<(u64, u64, Instant)>,
    published: FxHashMap<u32, Published>,
    /// What `tables` and `statements` were made from.
    catalog: Arc<Catalog>,
    tables: FxHashMap<u32, Option<Rc<Table>>>,
    statements: FxHashMap<(u32, Shape), String>,
}

impl<'a> Batch<'a> {
    pub fn new(local: Local<'a>, stored: Progress) -> Result<Self> {
        Ok(Self {
            catalog: local.catalog()?,
            local,
            progress: stored.clone(),
            stored,
            arriving: None,
            open: None,
            published: Default::default(),
            tables: Default::default(),
            statements: Default::default(),
        })
    }

    /// The first and last of the transactions that a failure now would undo.
    pub fn span(&self) -> Option<(u64, u64)> {
        self.open.map(|(first, last, _)| (first, last))
    }

    /// Whether there are changes to commit, and no transaction is half applied.
    pub fn is_ripe(&self) -> bool {
        self.open.is_some() && self.arriving.is_none()
    }

    /// Notes that the publisher has sent everything before `position`.
    pub fn advance(&mut self, position: u64, time: i64) {
        if self.arriving.is_none() {
            let progress = &mut self.progress;
            (progress.position, progress.source_time) = (progress.position.max(position), Some(time));
            progress.ahead.retain(|(_, copied_at)| *copied_at > progress.position);
            progress.skip.take_if(|skip| *skip < progress.position);
            // A transaction that failed is mended only once it has been passed.
            progress.failure.take_if(|failure| failure.transaction.is_none_or(|lsn| lsn < progress.position));
        }
    }

    /// Commits what has been applied, with the position reached, unless a transaction is half applied.
    pub fn commit(&mut self) -> Result<()> {
        if self.arriving.is_some() || self.progress == self.stored {
            return Ok(());
        } else if self.local.lock_progress()? != self.stored {
            return Err(superseded());
        }
        let job = self.local.job;
        self.progress.applied_time = Some(job.node.now().0);
        self.local.commit_with(&self.progress)?;
        self.stored.clone_from(&self.progress);
        self.open = None;
        self.stored.source_time.inspect(|time| note_source_time(&job.node, job.subscription.id, *time));
        Ok(())
    }

    pub fn apply(&mut self, message: &Message) -> Result<()> {
        match message {
            Message::Begin { lsn, .. } => self.begin(*lsn),
            Message::Commit { lsn, end, time } => {
                if self.arriving.take_if(|arriving| arriving == lsn).is_none() {
                    bail!(PROTOCOL_VIOLATION, "the publisher committed a transaction that it had not begun");
                }
                self.advance(*end, *time);
                let is_old = self.open.is_some_and(|(.., began)| began.elapsed() >= MAX_BATCH_TIME);
                if is_old || *lsn <= self.stored.suspect { self.commit() } else { Ok(()) }
            }
            Message::Relation { id, schema, name, identity, columns } => {
                if self.published.insert(*id, Published::new(schema, name, *identity, columns)).is_some() {
                    self.forget_tables()?;
                }
                Ok(())
            }
            Message::Insert { table, new } => self.change(*table, Action::Insert, None, Some(new)),
            Message::Update { table, old, new } => {
                self.change(*table, Action::Update, old.as_ref().map(|old| &old.fields[..]), Some(new))
            }
            Message::Delete { table, old } => self.change(*table, Action::Delete, Some(&old.fields), None),
            Message::Truncate { tables, restart_identity, .. } => self.truncate(tables, *restart_identity),
            Message::Origin { .. } | Message::Type { .. } | Message::Logical { .. } => Ok(()),
        }
    }

    fn begin(&mut self, lsn: u64) -> Result<()> {
        if self.arriving.replace(lsn).is_some() {
            bail!(PROTOCOL_VIOLATION, "the publisher began a transaction inside another");
        } else if let Some((_, last, _)) = &mut self.open {
            *last = lsn;
            return Ok(());
        }
        self.open = Some((lsn, lsn, Instant::now()));
        let catalog = self.local.catalog()?;
        if !Arc::ptr_eq(&catalog, &self.catalog) {
            self.catalog = catalog;
            self.forget_tables()?;
        }
        self.local.begin()
    }

    fn forget_tables(&mut self) -> Result<()> {
        self.tables.clear();
        self.statements.clear();
        self.local.run("DEALLOCATE ALL")
    }

    /// The table to which the arriving transaction's changes to a published one go, unless they are left out.
    fn table(&mut self, id: u32) -> Result<Option<Rc<Table>>> {
        let Some(lsn) = self.arriving else {
            bail!(PROTOCOL_VIOLATION, "the publisher sent a change outside a transaction");
        };
        if self.progress.skip == Some(lsn) || lsn < self.progress.position {
            return Ok(None);
        }
        if !self.tables.contains_key(&id) {
            let unknown =
                || error!(PROTOCOL_VIOLATION, "the publisher changed a table that it had not described");
            let (published, job) = (self.published.get(&id).ok_or_else(unknown)?, self.local.job);
            let table = published.find(&self.catalog, job.database, &job.subscription.tables)?;
            self.tables.insert(id, table.map(Rc::new));
        }
        let is_in_copy =
            |table: &Table| self.progress.ahead.iter().any(|(id, at)| *id == table.id && lsn < *at);
        Ok(self.tables[&id].clone().filter(|table| !is_in_copy(table)))
    }

    fn change<'m>(
        &mut self,
        id: u32,
        action: Action,
        old: Option<&[Field<'m>]>,
        new: Option<&[Field<'m>]>,
    ) -> Result<()> {
        if self.statements.len() >= MAX_PREPARED_STATEMENTS {
            self.forget_tables()?;
        }
        let Some(table) = self.table(id)? else { return Ok(()) };
        let (shape, parameters) = table.plan(action, old, new)?;
        let (key, row) = ((id, shape), || table.describe(old.or(new).unwrap_or_default()));
        let verb = || format!("{action:?}").to_uppercase();
        if !self.statements.contains_key(&key) {
            let ((text, types), name) = (table.statement(&key.1), self.statements.len().to_string());
            self.local.prepare(&name, &text, &types)?;
            self.statements.insert(key.clone(), name);
        }
        let changed = self.local.execute(&self.statements[&key], &parameters);
        if changed.map_err(|error| error.within(&format!("applying {} to {}", verb(), row())))? == 0
            && action != Action::Insert
        {
            self.progress.missing_rows += 1;
            // Ever more rarely, since a table that was not copied may lack them all.
            if self.progress.missing_rows.is_power_of_two() {
                let subscription = &self.local.job.subscription.name;
                tracing::warn!(%subscription, "{} found no {}", verb(), row());
            }
        }
        Ok(())
    }

    /// As in PostgreSQL it does not cascade, since the publisher lists every table that it emptied.
    fn truncate(&mut self, ids: &[u32], restarts_identity: bool) -> Result<()> {
        let mut names = Vec::new();
        for id in ids {
            names.extend(self.table(*id)?.map(|table| format!("{} {}", table.only, table.name)));
        }
        if names.is_empty() {
            return Ok(());
        }
        let restart = if restarts_identity { " RESTART IDENTITY" } else { "" };
        self.local.run(&format!("TRUNCATE {}{restart}", names.join(", ")))
    }
}
