//! What a running statement can reach.
//!
//! There are three lifetimes. A [`SqlNode`] is shared by the whole process. A [`SessionState`] belongs
//! to one connection, and to one thread at a time. A [`Context`] belongs to one statement: its catalog,
//! settings, parameters and snapshot do not change while it runs, even if it is a cursor that
//! later statements overtake.
//!
//! Each holds only what every layer needs. A layer's own state hangs on them as [parts](LocalParts).

pub mod access;
mod backend;
pub mod builtins;
pub mod capture;
pub mod counts;
mod environment;
pub mod files;
pub mod functions;
mod in_use;
pub mod indexing;
mod interrupts;
pub mod large_values;
pub mod layout;
mod listeners;
pub mod log;
mod node;
mod owner;
mod parts;
pub mod password;
mod past;
pub mod progress;
mod resolver;
pub mod schema;
pub mod settings;
mod state;
mod status;
pub mod subscriptions;
pub mod versions;

use std::cell::{Cell, OnceCell, RefMut};
use std::future::Future;
use std::rc::Rc;
use std::sync::Arc;

use quorate_catalog::{Catalog, Oid, SearchPath};
use quorate_replication::Cluster;
use quorate_txn::{
    Access, CatalogVersion, Engine, ProcessId, Statement, TableLock, TableMode, TablespaceId, Transaction,
    Wait,
};
use quorate_values::{Error, Result, SqlState, Value, bail, error, sqlstate};

pub use backend::{Activity, Backend, ClientCertificate, Encryption, Notification, Signal, State};
pub use in_use::TableUse;
pub use node::{LoginCatalog, SqlNode};
pub(crate) use parts::PortableParts;
pub use parts::{LocalParts, SharedParts, TransactionParts};
pub use past::write_in_past;
pub use resolver::Resolver;
pub use state::{
    CatalogView, Failure, Modes, Notice, PortableState, SessionSavepoint, SessionState, Setback, Severity,
};
pub use status::TransactionStatus;

use crate::schema::SessionCatalog;
use crate::settings::Settings;

/// Work that waits for a statement's end.
type Epilogue = fn(&Context) -> Result<()>;

/// One statement's view of the world.
pub struct Context {
    session: Rc<SessionState>,
    transaction: Rc<Transaction>,
    view: Arc<CatalogView>,
    parameters: Vec<Value>,
    /// Shared with the functions that read in its snapshot.
    statement: OnceCell<Rc<Statement>>,
    /// The statement is another context's, which will finish it.
    borrows_statement: Cell<bool>,
    number: Cell<in_use::ContextNumber>,
    command: OnceCell<u32>,
    /// Its catalog may lack a `REVOKE`, so no function may be called.
    is_unconfirmed: bool,
    parts: LocalParts,
    epilogue: Cell<Option<Epilogue>>,
}

impl Context {
    pub fn new(session: &Rc<SessionState>, view: Arc<CatalogView>, parameters: Vec<Value>) -> Self {
        Self {
            transaction: session.transaction(),
            session: session.clone(),
            view,
            parameters,
            statement: OnceCell::new(),
            borrows_statement: Cell::new(false),
            number: Cell::new(0),
            command: OnceCell::new(),
            is_unconfirmed: false,
            parts: LocalParts::default(),
            epilogue: Cell::new(None),
        }
    }

    /// A context for binding a statement with a catalog that may be outdated.
    pub fn unconfirmed(session: &Rc<SessionState>, view: Arc<CatalogView>) -> Self {
        let mut cx = Self::new(session, view, Vec::new());
        cx.is_unconfirmed = true;
        cx
    }

    pub fn is_unconfirmed(&self) -> bool {
        self.is_unconfirmed
    }

    /// A context for a statement inside this one. It has the newest catalog, with this transaction's
    /// changes, and takes its own snapshot, which includes all that has been written so far. Inside a
    /// statement in the past, it reads at the same moment.
    pub fn nested(&self, parameters: Vec<Value>) -> Result<Context> {
        Ok(Self::new(&self.session, self.nested_view()?, parameters))
    }

    /// The catalog and settings of a [`nested`](Self::nested) context.
    pub fn nested_view(&self) -> Result<Arc<CatalogView>> {
        quorate_fiber::check_stack()?;
        match self.past() {
            Some(past) => Ok(self.session.view_of(self.view.catalog.clone(), past.clone())),
            None => self.session.catalog_view(),
        }
    }

    /// Like [`nested`](Self::nested), but with this statement's catalog.
    pub fn step(&self, parameters: Vec<Value>) -> Context {
        Self::new(&self.session, self.view.clone(), parameters)
    }

    /// Names the tables that the statement uses, before its first action. Later calls do nothing.
    pub fn declare(&self, tables: &[TableLock]) -> &Statement {
        self.declare_reaching(tables, &[])
    }

    /// Like [`declare`](Self::declare), with a snapshot that also covers the tablespaces in `reach`. The statement
    /// may never get to those, so one that is unavailable does not fail it.
    #[inline]
    pub fn declare_reaching(&self, tables: &[TableLock], reach: &[TablespaceId]) -> &Statement {
        self.statement.get_or_init(|| {
            let mut statement = self.begin_statement(tables, false);
            statement
                .cover(reach.iter().copied().filter(|tablespace| self.cluster().is_available(*tablespace)));
            Rc::new(statement)
        })
    }

    /// Makes this context read what `outer` reads, if that has declared its tables.
    pub fn share_snapshot(&self, outer: &Context) {
        if let Some(statement) = outer.statement.get() {
            self.borrow_snapshot(statement);
        }
    }

    /// Like [`declare`](Self::declare), for a snapshot that is to outlast this context.
    pub fn lend_snapshot(&self, tables: &[TableLock]) -> Rc<Statement> {
        self.statement.get_or_init(|| Rc::new(self.begin_statement(tables, false))).clone()
    }

    /// Makes this context read in another's snapshot, unless it has declared its own tables.
    pub fn borrow_snapshot(&self, statement: &Rc<Statement>) {
        if self.statement.set(statement.clone()).is_ok() {
            self.borrows_statement.set(true);
        }
    }

    /// Whether the statement has begun, and can read these tables in its snapshot.
    pub fn has_snapshot_of(&self, tables: &[TableLock]) -> bool {
        self.statement.get().is_some_and(|statement| tables.iter().all(|it| statement.covers(it.tablespace)))
    }

    /// Takes a table's lock in mid-statement, in order to read it in the statement's snapshot.
    pub fn lock_for_reading(&self, table: TableLock) -> Result<()> {
        if self.past().is_some() {
            return Ok(());
        }
        self.mark_locks_in_use(&[table]);
        self.note_use(&[table]);
        self.wait(self.transaction.lock_table(table, Wait::Block, self.view.version)).map(drop)
    }

    #[inline]
    fn mark_locks_in_use(&self, tables: &[TableLock]) {
        let used =
            |lock: &TableLock| TableUse { table: lock.table, writes: lock.mode >= TableMode::RowExclusive };
        self.mark_in_use(tables.iter().map(used));
    }

    #[inline]
    fn note_use(&self, tables: &[TableLock]) {
        if self.session.status.modes().engine_isolation() == quorate_txn::Isolation::Serializable {
            let reads = &mut self.session_catalog().serial_reads;
            tables.iter().for_each(|lock| reads.note(lock.table));
        }
    }

    /// Like [`declare`](Self::declare), with a new snapshot at any isolation level.
    pub fn declare_fresh(&self, tables: &[TableLock]) -> &Statement {
        self.statement.get_or_init(|| Rc::new(self.begin_statement(tables, true)))
    }

    fn begin_statement(&self, tables: &[TableLock], fresh: bool) -> Statement {
        if let Some(past) = self.past() {
            let has_rows =
                |lock: &&TableLock| self.catalog().relation(lock.table).is_some_and(|it| it.space.is_some());
            return self
                .transaction
                .statement_in(past, &Vec::from_iter(tables.iter().filter(has_rows).copied()));
        }
        if !fresh && self.session.status.modes().engine_isolation() == quorate_txn::Isolation::RepeatableRead
        {
            self.session_catalog().note_snapshot();
        }
        self.mark_locks_in_use(tables);
        self.note_use(tables);
        self.transaction.statement(Access { tables, catalog: self.view.version, fresh })
    }

    /// The snapshot and its actions. Pass their futures to [`wait`](Self::wait).
    #[inline]
    pub fn statement(&self) -> &Statement {
        self.declare(&[])
    }

    /// Takes the declared locks now, so that the statement will not be restarted after this.
    pub fn start(&self) -> Result<()> {
        self.statement.get().map_or(Ok(()), |statement| self.wait(statement.start()))
    }

    /// Ends a statement that succeeded. Whoever made the context calls it.
    pub fn finish(&self) -> Result<()> {
        let own = self.statement.get().filter(|_| !self.borrows_statement.get());
        own.map_or(Ok(()), |statement| self.wait(statement.finish()))?;
        self.epilogue.get().map_or(Ok(()), |epilogue| epilogue(self))
    }

    /// Has [`finish`](Self::finish) end with this. There is one such step, which belongs to constraint checks.
    #[inline]
    pub fn finish_with(&self, epilogue: Epilogue) {
        self.epilogue.set(Some(epilogue));
    }

    /// The statement's number among those of its transaction that write rows.
    #[inline]
    pub(crate) fn command(&self) -> u32 {
        *self.command.get_or_init(|| self.session.status.next_command())
    }

    /// What higher layers keep for as long as the statement runs.
    #[inline]
    pub fn parts(&self) -> &LocalParts {
        &self.parts
    }

    pub fn resolver(&self) -> &'static dyn Resolver {
        self.session.node.resolver
    }

    pub fn transaction(&self) -> &Transaction {
        &self.transaction
    }

    /// State that savepoints restore and the transaction's end discards. Release it before waiting.
    pub fn local(&self) -> RefMut<'_, TransactionParts> {
        self.session.local.borrow_mut()
    }

    pub fn session(&self) -> &Rc<SessionState> {
        &self.session
    }

    pub fn node(&self) -> &Arc<SqlNode> {
        &self.session.node
    }

    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.session.node.cluster
    }

    pub fn engine(&self) -> &Engine {
        &self.session.node.engine
    }

    /// The committed catalog, with the changes that this transaction had made when the statement began.
    #[inline]
    pub fn catalog(&self) -> &Catalog {
        &self.view.catalog
    }

    /// The session's own catalog, which DDL changes. Statements begun later see the changes.
    pub fn session_catalog(&self) -> RefMut<'_, SessionCatalog> {
        self.session.catalog.borrow_mut()
    }

    pub fn process(&self) -> ProcessId {
        self.session.backend.process
    }

    /// The committed version under [`catalog`](Self::catalog).
    pub fn catalog_version(&self) -> CatalogVersion {
        self.view.version
    }

    pub fn view(&self) -> &Arc<CatalogView> {
        &self.view
    }

    pub fn search_path(&self) -> &SearchPath {
        &self.view.search_path
    }

    pub fn database(&self) -> Oid {
        self.settings().database(self.session.backend.database)
    }

    /// The role whose privileges apply: `current_user`.
    pub fn user(&self) -> Oid {
        self.settings().current_user()
    }

    /// The role that `session_user` names.
    pub fn session_user(&self) -> Oid {
        self.settings().session_user
    }

    pub fn is_superuser(&self) -> bool {
        self.catalog().role(self.user()).is_some_and(|role| role.superuser)
    }

    pub fn require_superuser(&self, action: &str) -> Result<()> {
        if !self.is_superuser() {
            bail!(INSUFFICIENT_PRIVILEGE, "must be superuser to {action}");
        }
        Ok(())
    }

    /// The settings as they were when the statement began.
    pub fn settings(&self) -> &Settings {
        &self.view.settings
    }

    /// The values of `$1`, `$2`, ...
    #[inline]
    pub fn parameters(&self) -> &[Value] {
        &self.parameters
    }

    pub fn into_parameters(mut self) -> Vec<Value> {
        std::mem::take(&mut self.parameters)
    }

    /// Waits for an action of the transaction engine, unless the statement is cancelled first.
    ///
    /// Some errors make the session run the statement again, so pass them on unchanged.
    #[inline]
    pub fn wait<T>(&self, action: impl Future<Output = quorate_txn::Result<T>>) -> Result<T> {
        self.session.wait(action)
    }

    /// Waits for any future, unless the statement is cancelled first.
    pub fn wait_for<F: Future>(&self, future: F) -> Result<F::Output> {
        self.session.interrupts.wait_for(future)
    }

    /// Honours cancel requests and timeouts, and shares the thread. Cheap enough to call per row.
    #[inline]
    pub fn check_interrupts(&self) -> Result<()> {
        self.session.interrupts.tick()
    }

    /// Fails with 25006 in a read-only transaction. `command` is as in "cannot execute INSERT".
    pub fn require_writable(&self, command: &str) -> Result<()> {
        self.require_present(command)?;
        if self.session.status.modes().read_only {
            return Err(error!(
                READ_ONLY_SQL_TRANSACTION,
                "cannot execute {command} in a read-only transaction"
            ));
        }
        Ok(())
    }

    /// Whether other statements share this one's transaction.
    pub(crate) fn in_transaction_block(&self) -> bool {
        self.session.status.in_block()
    }

    /// Fails with 25001 if other statements share this one's transaction, as a function's caller does.
    pub fn forbid_transaction_block(&self, command: &str) -> Result<()> {
        if self.in_transaction_block() {
            return Err(error!(ACTIVE_SQL_TRANSACTION, "{command} cannot run inside a transaction block"));
        } else if self.session.is_nested() {
            bail!(ACTIVE_SQL_TRANSACTION, "{command} cannot be executed from a function");
        }
        self.session.status.require_commit_at_once();
        Ok(())
    }

    /// Sends the client a NOTICE with the fields of `content`.
    pub fn notice(&self, content: Error) {
        self.session.report(Severity::Notice, content);
    }

    pub fn warning(&self, content: Error) {
        self.session.report(Severity::Warning, content);
    }

    /// Runs `body` in a READ COMMITTED transaction of its own, and commits it. It is not cancelled
    /// while committing.
    pub fn autonomous<T>(&self, body: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        let slot = self.engine().session(self.session.backend.process);
        let transaction = slot.begin(quorate_txn::Isolation::ReadCommitted);
        let output = body(&transaction)?;
        quorate_fiber::wait(transaction.commit()).map_err(engine_error)?;
        Ok(output)
    }
}

/// The error that a client sees for a failure of the transaction engine.
pub fn engine_error(error: quorate_txn::Error) -> Error {
    if let quorate_txn::Error::Pushdown(bytes) = &error
        && let Ok(original) = postcard::from_bytes(bytes)
    {
        return original;
    }
    let converted =
        Error::new(SqlState::parse(error.code()).unwrap_or(sqlstate::INTERNAL_ERROR), error.to_string());
    match error.detail() {
        Some(detail) => converted.with_detail(detail),
        None => converted,
    }
}
