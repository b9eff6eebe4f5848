//! What a session keeps between statements, and its statements may read or change.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::future::Future;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use quorate_catalog::{Catalog, Oid, Relation, Role, SearchPath};
use quorate_txn::{CatalogVersion, Isolation, SpaceId, TablespaceId, Transaction};
use quorate_values::datetime::Timestamp;
use quorate_values::{Error, Result, bail, error};

use super::in_use::TablesInUse;
use super::interrupts::Interrupts;
use super::{Backend, LocalParts, PortableParts, SqlNode, TransactionParts, engine_error};
use crate::schema::SessionCatalog;
use crate::settings::{IsolationLevel, SettingLayers, Settings};

/// How long work that can do without the newest catalog waits for it.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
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
        let catalog = session.catalog().clone();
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
    /// The running statement is a function's, and not the client's.
    pub is_nested: Cell<bool>,
    pub local: RefCell<TransactionParts>,
    pub transaction: RefCell<Option<Rc<Transaction>>>,
}

/// What a session takes along when it moves to another thread, between transactions.
pub struct PortableState {
    pub node: Arc<SqlNode>,
    pub backend: Arc<Backend>,
    pub slot: quorate_txn::Session,
    pub interrupts: Interrupts,
    pub settings: RefCell<SettingLayers>,
    pub catalog: RefCell<SessionCatalog>,
    pub(super) random: RefCell<fastrand::Rng>,
    pub parts: PortableParts,
    /// The channels that the session listens to.
    pub(super) channels: RefCell<BTreeSet<String>>,
    pub notices: RefCell<Vec<Notice>>,
    pub modes: Cell<Modes>,
    /// Other statements share the transaction.
    pub in_block: Cell<bool>,
    /// The running statement may not share its transaction with later ones of a pipeline.
    pub commit_at_once: Cell<bool>,
    /// A statement that needs a snapshot has run, so the transaction's modes are settled.
    pub has_queried: Cell<bool>,
    pub savepoint_depth: Cell<usize>,
    pub transaction_start: Cell<Timestamp>,
    pub statement_start: Cell<Timestamp>,
    pub setback: Cell<Option<Setback>>,
    /// The role as it was at login, if the catalog could not be confirmed then.
    pub(super) unconfirmed_login: RefCell<Option<Role>>,
    pub(super) past_view: RefCell<Option<super::past::PastView>>,
    view: RefCell<Option<Arc<CatalogView>>>,
    /// The newest catalog version that a lock site has told this session of.
    least_version: Cell<CatalogVersion>,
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
            random: RefCell::new(fastrand::Rng::new()),
            node,
            backend,
            parts: PortableParts::default(),
            channels: RefCell::default(),
            notices: RefCell::default(),
            modes: Cell::default(),
            in_block: Cell::default(),
            commit_at_once: Cell::default(),
            has_queried: Cell::default(),
            savepoint_depth: Cell::default(),
            transaction_start: Cell::new(Timestamp::now()),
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

    /// The current transaction, begun if there is none.
    pub fn transaction(&self) -> Rc<Transaction> {
        let begin = || Rc::new(self.slot.begin(self.modes.get().engine_isolation()));
        self.transaction.borrow_mut().get_or_insert_with(begin).clone()
    }

    pub fn report(&self, severity: Severity, content: Error) {
        if severity >= self.settings().client_min_messages {
            self.notices.borrow_mut().push(Notice { severity, content });
        }
    }

    #[inline]
    pub fn wait<T>(&self, action: impl Future<Output = quorate_txn::Result<T>>) -> Result<T> {
        self.interrupts.wait_for(action)?.map_err(|error| self.note_failure(error))
    }

    #[cold]
    pub fn note_failure(&self, mut error: quorate_txn::Error) -> Error {
        match error {
            quorate_txn::Error::Deadlock(ref mut deadlock) => {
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

    /// The kind of an error that the running statement has just met.
    pub fn classify(&self, error: &Error) -> Failure {
        // Those classes are "connection exception" and "operator intervention"; 40003 is an unknown outcome.
        let interrupts = ["08", "57", "40003"].iter().any(|class| error.code.as_str().starts_with(class));
        match self.setback.get() {
            Some(setback) => Failure::Restart(setback),
            None if interrupts => Failure::Interruption,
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
