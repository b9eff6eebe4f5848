//! What a session keeps between statements, and its statements may read or change.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeSet;
use std::future::Future;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use quorate_catalog::{Catalog, Oid, Relation, Role, SearchPath};
use quorate_txn::{CatalogVersion, Isolation, SpaceId, TablespaceId, Transaction};
use quorate_values::datetime::Timestamp;
use quorate_values::{Error, Result, bail, error};

use super::in_use::TablesInUse;
use super::interrupts::Interrupts;
use super::status::{StatusSavepoint, TransactionStatus};
use super::{Backend, LocalParts, PortableParts, SqlNode, TransactionParts, engine_error};
use crate::counts::SessionCounts;
use crate::schema::{CatalogSavepoint, SessionCatalog};
use crate::settings::{IsolationLevel, SettingLayers, Settings, SettingsSavepoint};

/// How long work that can do without the newest catalog waits for it.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Debug,
    Log,
    /// Sent whatever `client_min_messages` says.
    Info,
    Notice,
    Warning,
    Error,
    /// The session ends.
    Fatal,
}

pub struct Notice {
    pub severity: Severity,
    pub content: Error,
}

/// The characteristics of the current transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Modes {
    pub isolation: IsolationLevel,
    pub read_only: bool,
    pub deferrable: bool,
}

impl Modes {
    pub(crate) fn engine_isolation(self) -> Isolation {
        match self.isolation {
            IsolationLevel::ReadUncommitted | IsolationLevel::ReadCommitted => Isolation::ReadCommitted,
            IsolationLevel::Serializable if !self.read_only => Isolation::Serializable,
            IsolationLevel::RepeatableRead | IsolationLevel::Serializable => Isolation::RepeatableRead,
        }
    }
}

/// A catalog as one user of one session sees it.
pub struct CatalogView {
    pub catalog: Arc<Catalog>,
    pub version: CatalogVersion,
    pub search_path: SearchPath,
    pub settings: Arc<Settings>,
    /// The moment of the catalog and of the rows, unless that is the present.
    pub past: Option<quorate_txn::Past>,
}

impl CatalogView {
    fn new(session: &SessionCatalog, settings: &Arc<Settings>, database: Oid) -> Self {
        let catalog = session.catalog().clone().with_casts_of(database);
        let search_path = Self::path(&catalog, settings, database, session.temporary_schema());
        Self { catalog, version: session.version(), search_path, settings: settings.clone(), past: None }
    }

    /// The same catalog under other settings.
    pub(super) fn with_settings(&self, settings: Arc<Settings>, database: Oid) -> Self {
        let search_path = Self::path(&self.catalog, &settings, database, self.search_path.temporary);
        Self {
            catalog: self.catalog.clone(),
            version: self.version,
            search_path,
            settings,
            past: self.past.clone(),
        }
    }

    /// For a session that is connected to `database` and has this temporary schema there.
    pub(super) fn path(
        catalog: &Catalog,
        settings: &Settings,
        database: Oid,
        temporary: Option<Oid>,
    ) -> SearchPath {
        let user = catalog.role(settings.current_user()).map_or("", |role| &role.name);
        let (names, searched) =
            (settings.search_path.iter().map(String::as_str), settings.database(database));
        catalog.search_path(searched, user, temporary.filter(|_| searched == database), names)
    }

    /// Whether a plan that was made with `other` is right for this view.
    pub fn plans_like(&self, other: &CatalogView) -> bool {
        Arc::ptr_eq(&self.catalog, &other.catalog)
            && self.search_path == other.search_path
            && self.settings.current_user() == other.settings.current_user()
            && self.settings.plans_like(&other.settings)
    }
}

/// A failure after which the statement may be run again without its client knowing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    StaleCatalog,
    LockSiteLost,
    /// A stale read wants what this node's copies cannot give.
    NeedsPresent,
}

/// Errors, by who may deal with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Only the client's statement can be run again, so the error must get that far.
    Restart(Setback),
    /// A cancel request or a statement timeout, the session's end, or a lost quorum. The client must hear of it.
    Interruption,
    /// The only kind that a subtransaction may catch.
    Ordinary,
}

/// It dereferences to the part that any thread may have.
pub struct SessionState {
    portable: PortableState,
    /// Left behind when the session moves to another thread.
    pub thread_parts: LocalParts,
    pub(super) tables_in_use: RefCell<TablesInUse>,
    is_nested: Cell<bool>,
    pub local: RefCell<TransactionParts>,
    pub(super) transaction: RefCell<Option<Rc<Transaction>>>,
}

/// What a session takes along when it moves to another thread, between transactions.
pub struct PortableState {
    pub node: Arc<SqlNode>,
    pub backend: Arc<Backend>,
    pub slot: quorate_txn::Session,
    pub interrupts: Interrupts,
    pub(super) settings: RefCell<SettingLayers>,
    pub catalog: RefCell<SessionCatalog>,
    pub(super) random: RefCell<fastrand::Rng>,
    pub parts: PortableParts,
    /// The channels that the session listens to.
    pub(super) channels: RefCell<BTreeSet<String>>,
    pub status: TransactionStatus,
    pub counts: RefCell<SessionCounts>,
    notices: RefCell<Vec<Notice>>,
    statement_start: Cell<Timestamp>,
    pub(super) setback: Cell<Option<Setback>>,
    /// The role as it was at login, if the catalog could not be confirmed then.
    pub(super) unconfirmed_login: RefCell<Option<Role>>,
    pub(super) past_view: RefCell<Option<super::past::PastView>>,
    view: RefCell<Option<Arc<CatalogView>>>,
    /// The newest catalog version that a lock site has told this session of.
    least_version: Cell<CatalogVersion>,
}

/// What rolling back to a savepoint restores of a [`SessionState`]: all but the rows and the locks.
pub struct SessionSavepoint {
    catalog: CatalogSavepoint,
    local: TransactionParts,
    settings: SettingsSavepoint,
    status: StatusSavepoint,
}

impl Drop for PortableState {
    fn drop(&mut self) {
        self.stop_listening();
        self.node.unregister(self.backend.process);
    }
}

impl Deref for SessionState {
    type Target = PortableState;

    #[inline]
    fn deref(&self) -> &PortableState {
        &self.portable
    }
}

impl From<PortableState> for SessionState {
    fn from(portable: PortableState) -> Self {
        let (thread_parts, tables_in_use, is_nested, local, transaction) = Default::default();
        Self { portable, thread_parts, tables_in_use, is_nested, local, transaction }
    }
}

impl SessionState {
    pub fn new(node: Arc<SqlNode>, backend: Arc<Backend>, settings: Settings) -> Self {
        Self::from(PortableState {
            slot: node.engine.session(backend.process),
            interrupts: Interrupts::new(backend.clone()),
            settings: RefCell::new(SettingLayers::new(settings)),
            catalog: RefCell::new(SessionCatalog::new(node.schema.clone())),
            counts: RefCell::new(SessionCounts::new(node.now())),
            random: RefCell::new(fastrand::Rng::new()),
            node,
            backend,
            parts: PortableParts::default(),
            channels: RefCell::default(),
            notices: RefCell::default(),
            status: TransactionStatus::new(),
            statement_start: Cell::new(Timestamp::now()),
            setback: Cell::default(),
            unconfirmed_login: RefCell::default(),
            view: RefCell::default(),
            past_view: RefCell::default(),
            least_version: Cell::default(),
        })
    }

    pub fn into_portable(self) -> PortableState {
        self.portable
    }

    /// The settings now in force.
    #[inline]
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().current.clone()
    }

    /// Like [`Self::settings`], without counting a reference. Release it before waiting.
    #[inline]
    pub fn borrow_settings(&self) -> Ref<'_, Arc<Settings>> {
        Ref::map(self.settings.borrow(), |layers| &layers.current)
    }

    /// When the client's statement began.
    #[inline]
    pub fn statement_start(&self) -> Timestamp {
        self.statement_start.get()
    }

    /// Starts the clock and the timeout of a client's statement.
    #[inline]
    pub fn start_statement(&self, now: Timestamp) {
        self.statement_start.set(now);
        self.interrupts.arm(self.borrow_settings().statement_timeout);
    }

    /// Whether the running statement is a function's, and not the client's.
    #[inline]
    pub fn is_nested(&self) -> bool {
        self.is_nested.get()
    }

    /// Runs a function's statement. Its caller has settled the transaction's modes, but may yet be the whole of it.
    #[inline]
    pub fn nest<T>(&self, statement: impl FnOnce() -> T) -> T {
        let outer = self.is_nested.replace(true);
        let output = self.status.while_querying(statement);
        self.is_nested.set(outer);
        output
    }

    /// The current transaction, begun if there is none.
    pub fn transaction(&self) -> Rc<Transaction> {
        let begin = || Rc::new(self.slot.begin(self.status.modes().engine_isolation()));
        self.transaction.borrow_mut().get_or_insert_with(begin).clone()
    }

    #[inline]
    pub fn has_transaction(&self) -> bool {
        self.transaction.borrow().is_some()
    }

    /// Takes the transaction out of the session, in order to end it.
    #[inline]
    pub fn take_transaction(&self) -> Result<Option<Transaction>> {
        let sole =
            |shared| Rc::into_inner(shared).ok_or_else(|| Error::internal("the transaction is still in use"));
        self.transaction.take().map(sole).transpose()
    }

    /// Keeps or undoes what the transaction did to the session's catalog and settings.
    #[inline]
    pub fn end_transaction(&self, committed: bool) {
        self.catalog.borrow_mut().end_transaction(committed);
        self.settings.borrow_mut().end_transaction(committed);
        self.status.end();
    }

    #[inline]
    pub fn savepoint(&self) -> SessionSavepoint {
        SessionSavepoint {
            catalog: self.catalog.borrow().savepoint(),
            local: self.local.borrow().clone(),
            settings: self.settings.borrow().savepoint(),
            status: self.status.savepoint(),
        }
    }

    pub fn roll_back_to(&self, savepoint: &SessionSavepoint) {
        self.catalog.borrow_mut().rollback_to(savepoint.catalog);
        self.local.replace(savepoint.local.clone());
        self.settings.borrow_mut().rollback_to(&savepoint.settings);
        self.status.roll_back_to(savepoint.status);
    }

    /// Ends the subtransaction that was entered just before the savepoint was made, keeping its work.
    pub fn release(&self, savepoint: &SessionSavepoint) {
        self.status.release(savepoint.status);
    }

    /// Queues notices for the client, whatever `client_min_messages` says.
    pub fn queue_notices(&self, notices: Vec<Notice>) {
        self.notices.borrow_mut().extend(notices);
    }

    #[inline]
    pub fn notice_count(&self) -> usize {
        self.notices.borrow().len()
    }

    /// Drops all but the first `kept` of the notices that have not been sent.
    pub fn retract_notices(&self, kept: usize) {
        self.notices.borrow_mut().truncate(kept);
    }

    #[inline]
    pub fn take_notices(&self) -> Vec<Notice> {
        self.notices.take()
    }

    /// Whether the client or the log takes a notice.
    pub fn would_report(&self, severity: Severity) -> bool {
        self.would_send(severity) || self.borrow_settings().log.takes(severity)
    }

    fn would_send(&self, severity: Severity) -> bool {
        severity == Severity::Info || severity >= self.borrow_settings().client_min_messages
    }

    pub fn report(&self, severity: Severity, content: Error) {
        if self.borrow_settings().log.takes(severity) {
            crate::log::report(self, severity, &content);
        }
        if self.would_send(severity) {
            self.notices.borrow_mut().push(Notice { severity, content });
        }
    }

    #[inline]
    pub fn wait<T>(&self, action: impl Future<Output = quorate_txn::Result<T>>) -> Result<T> {
        let (mut action, mut watch) = (std::pin::pin!(action), None);
        let watched = std::future::poll_fn(|task| {
            let outcome = action.as_mut().poll(task);
            if outcome.is_pending() {
                self.watch_wait(&mut watch, task);
            }
            outcome
        });
        self.interrupts.wait_for(watched)?.map_err(|error| self.note_failure(error))
    }

    fn watch_wait<'a>(
        &'a self,
        watch: &mut Option<LocalBoxFuture<'a, ()>>,
        task: &mut std::task::Context<'_>,
    ) {
        if self.borrow_settings().log.lock_waits {
            _ = watch
                .get_or_insert_with(|| Box::pin(crate::log::watch_for_lock_wait(self)))
                .as_mut()
                .poll(task);
        }
    }

    #[cold]
    pub fn note_failure(&self, mut error: quorate_txn::Error) -> Error {
        match error {
            quorate_txn::Error::Deadlock(ref mut deadlock) => {
                self.counts.borrow_mut().database.deadlocks += 1;
                let catalog = self.node.schema.last_known().catalog;
                let authority = catalog.authority(self.settings().current_user(), self.backend.database);
                crate::access::censor_deadlock(deadlock, &authority, self.backend.process);
            }
            quorate_txn::Error::StaleCatalog(version) => {
                self.least_version.set(version.max(self.least_version.get()));
                self.setback.set(Some(Setback::StaleCatalog));
            }
            quorate_txn::Error::Unreadable { space, table, ref cause } => {
                let catalog = self.node.schema.last_known().catalog;
                if let Some(named) = damage_error(&catalog, space, table, cause) {
                    return named;
                }
            }
            quorate_txn::Error::LockSiteLost { .. } => self.setback.set(Some(Setback::LockSiteLost)),
            quorate_txn::Error::NoLocalCopy { .. } => self.setback.set(Some(Setback::NeedsPresent)),
            quorate_txn::Error::SessionLocksLost => self.backend.end_for_lost_locks(),
            _ => {}
        }
        engine_error(error)
    }

    /// Why the running statement may be run again, if it has met such a failure.
    pub fn setback(&self) -> Option<Setback> {
        self.setback.get()
    }

    /// Notes that the setback has been dealt with.
    #[inline]
    pub fn clear_setback(&self) {
        self.setback.set(None);
    }

    /// The kind of an error that the running statement has just met.
    pub fn classify(&self, error: &Error) -> Failure {
        // Those classes are "connection exception" and "operator intervention"; 40003 is an unknown outcome.
        let interrupts = ["08", "57", "40003"].iter().any(|class| error.code.as_str().starts_with(class));
        match self.setback.get() {
            Some(setback) => Failure::Restart(setback),
            None if interrupts && !error.is_raised => Failure::Interruption,
            None => Failure::Ordinary,
        }
    }

    /// The newest committed catalog with this transaction's changes. Usually a few comparisons.
    #[inline]
    pub fn catalog_view(&self) -> Result<Arc<CatalogView>> {
        if !self.has_current_catalog() {
            self.refresh_catalog()?;
        }
        Ok(self.last_known_view())
    }

    #[inline]
    pub fn has_current_catalog(&self) -> bool {
        let catalog = self.catalog.borrow();
        self.unconfirmed_login.borrow().is_none()
            && catalog.is_current()
            && catalog.version() >= self.least_version.get()
    }

    /// Brings the node's catalog up to date if `pg_global` answers soon, and tells whether it did.
    pub fn try_confirm_catalog(&self) -> Result<bool> {
        if !self.node.cluster.is_available(TablespaceId::GLOBAL) {
            return Ok(false);
        }
        let current = tokio::time::timeout(CONFIRMATION_TIMEOUT, self.node.schema.current());
        Ok(matches!(self.interrupts.wait_for(current)?, Ok(Ok(_))))
    }

    /// Lets the session go beyond the cluster's views only if `role` turns out not to have changed.
    pub fn await_confirmation(&self, role: Role) {
        self.unconfirmed_login.replace(Some(role));
    }

    #[cold]
    fn refresh_catalog(&self) -> Result<()> {
        let in_doubt = self.catalog.borrow().schema_in_doubt();
        if let Some(schema) = in_doubt {
            let objects =
                self.wait(self.node.schema.settled_private_objects(self.backend.process, schema))?;
            self.catalog.borrow_mut().resolve_doubt(objects);
        }
        self.wait(self.node.schema.current())?;
        let committed = self.wait(self.node.schema.at_least(self.least_version.get()))?;
        if let Some(then) = self.unconfirmed_login.take()
            && committed.catalog.role(then.id).is_none_or(|now| **now != then)
        {
            bail!(
                ADMIN_SHUTDOWN,
                "terminating connection because its role changed while the node was cut off"
            );
        }
        self.catalog.borrow_mut().advance(committed);
        Ok(())
    }

    /// The catalog that the session already has, which may be outdated.
    pub fn last_known_view(&self) -> Arc<CatalogView> {
        let (catalog, settings) = (self.catalog.borrow(), &self.settings.borrow().current);
        let mut view = self.view.borrow_mut();
        if let Some(view) = &*view
            && Arc::ptr_eq(&view.catalog, catalog.catalog())
            && Arc::ptr_eq(&view.settings, settings)
        {
            return view.clone();
        }
        self.slot.set_lock_timeout(settings.lock_timeout);
        view.insert(Arc::new(CatalogView::new(&catalog, settings, self.backend.database))).clone()
    }
}

/// The client's error for damage met in a space, or under a table's lock. `None` if the catalog knows neither.
fn damage_error(catalog: &Catalog, space: Option<SpaceId>, table: Option<u32>, cause: &str) -> Option<Error> {
    let holds = |table: &&Arc<Relation>| table.spaces().any(|id| Some(SpaceId(id)) == space);
    let table = catalog.relations().find(holds).or_else(|| catalog.relation(table?))?;
    let index = table.indexes.iter().find(|index| space.is_some() && index.space.map(SpaceId) == space);
    let part = index.map(|index| format!("index \"{}\" of ", index.name)).unwrap_or_default();
    let error = error!(DATA_CORRUPTED, "stored data of {part}table \"{}\" is damaged: {cause}", table.name);
    Some(error.with_hint("No undamaged copy is in service. See quorate.findings."))
}
