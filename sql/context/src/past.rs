//! Chooses the moment at which a session's queries read, under `quorate.as_of` and `quorate.max_staleness`.
//!
//! A statement in the past has a catalog of the past, which the statements nested in it inherit. It never writes:
//! under `as_of` that is an error, and a stale read starts again in the present.

use std::sync::Arc;
use std::time::Duration;

use quorate_catalog::Catalog;
use quorate_txn::{Isolation, Past};
use quorate_values::datetime::Timestamp;
use quorate_values::{Error, Result, error};

use super::{CatalogView, Context, SessionState, Setback, engine_error};
use crate::schema::with_privileges_of;

/// The session's latest view of the past, and the catalog whose privileges it has.
pub(super) struct PastView {
    view: Arc<CatalogView>,
    privileges: Arc<Catalog>,
}

pub fn write_in_past(command: &str) -> Error {
    error!(READ_ONLY_SQL_TRANSACTION, "cannot execute {command} while quorate.as_of is set")
        .with_hint("Use RESET quorate.as_of. To copy old rows, read FROM a table AS OF SYSTEM TIME.")
}

impl SessionState {
    /// Whether a query might read anything but the present.
    #[inline]
    pub fn may_read_past(&self) -> bool {
        let settings = &self.settings.borrow().current;
        settings.as_of.is_some() || settings.max_staleness.is_some()
    }

    /// The catalog for a statement that is expected only to read.
    pub fn reading_view(&self) -> Result<Arc<CatalogView>> {
        self.past_view()?.map_or_else(|| self.catalog_view(), Ok)
    }

    /// The catalog by which parameters are read and a cursor's rows are written. It is stale only where the present
    /// one may be out of reach, since they may belong to a write.
    pub fn value_view(&self) -> Result<Arc<CatalogView>> {
        let is_cut_off = || !self.node.cluster.is_available(quorate_txn::TablespaceId::GLOBAL);
        if self.may_read_past() && (self.settings().as_of.is_some() || is_cut_off()) {
            return self.reading_view();
        }
        self.catalog_view()
    }

    /// The view that the settings call for, unless that is the present.
    pub fn past_view(&self) -> Result<Option<Arc<CatalogView>>> {
        let settings = self.settings();
        match (settings.as_of, settings.max_staleness) {
            (Some(time), _) => self.view_as_of(time).map(Some),
            (None, Some(bound)) => self.stale_view(bound),
            (None, None) => Ok(None),
        }
    }

    pub fn moment(&self, time: Timestamp) -> Result<Past> {
        self.node.engine.past(time.0.saturating_sub(Timestamp::UNIX_EPOCH.0)).map_err(engine_error)
    }

    fn view_as_of(&self, time: Timestamp) -> Result<Arc<CatalogView>> {
        let (past, now) = (self.moment(time)?, self.catalog_view()?.catalog.clone());
        let temporary = self.catalog.borrow().reserved_temporary_schema();
        // Private objects change without a new version of the catalog.
        if temporary.is_some() {
            self.past_view.borrow_mut().take_if(|last| last.view.past.as_ref() != Some(&past));
        }
        self.view_in(past, &now, |past| {
            let mut then = self.wait(self.node.schema.as_it_was(past))?;
            if let Some(schema) = temporary {
                for object in self.wait(self.node.schema.private_objects_in(past, schema))? {
                    Arc::make_mut(&mut then).put(object);
                }
            }
            let dropped = self.wait(self.node.schema.dropped_since(&then, &now))?;
            Ok(Arc::new(with_privileges_of(&then, &now, &dropped)))
        })
    }

    fn stale_view(&self, bound: Duration) -> Result<Option<Arc<CatalogView>>> {
        // A transaction must see its own writes, and a session its temporary tables.
        let is_free = self.status.modes().engine_isolation() == Isolation::ReadCommitted
            && self.transaction().is_blank()
            && self.catalog.borrow().temporary_schema().is_none();
        let Some(past) = self.node.engine.recent_past(bound).filter(|_| is_free) else { return Ok(None) };
        // The rows may be old, but the privileges only on a node that is cut off.
        self.try_confirm_catalog()?;
        let known = self.node.schema.last_known();
        let view = self.view_in(past, &known.catalog, |past| {
            let then = self.wait(self.node.schema.as_it_was(past))?;
            let is_outdated = known.version > past.catalog_version();
            Ok(if is_outdated { Arc::new(with_privileges_of(&then, &known.catalog, &[])) } else { then })
        })?;
        let login = self.unconfirmed_login.borrow();
        let is_confirmed =
            login.as_ref().is_none_or(|role| view.catalog.role(role.id).is_some_and(|it| **it == *role));
        Ok(is_confirmed.then_some(view))
    }

    /// Reuses as much of the last view as is still right, and with it the session's plans.
    fn view_in(
        &self,
        past: Past,
        privileges: &Arc<Catalog>,
        load: impl FnOnce(&Past) -> Result<Arc<Catalog>>,
    ) -> Result<Arc<CatalogView>> {
        let last = self.past_view.borrow().as_ref().and_then(|last| {
            let earlier = last.view.past.as_ref()?;
            let is_same = Arc::ptr_eq(&last.privileges, privileges)
                && (earlier.catalog_version(), earlier.is_local())
                    == (past.catalog_version(), past.is_local());
            is_same.then(|| last.view.clone())
        });
        let catalog = match last {
            Some(view)
                if view.past.as_ref() == Some(&past) && Arc::ptr_eq(&view.settings, &self.settings()) =>
            {
                return Ok(view);
            }
            Some(view) => view.catalog.clone(),
            None => load(&past)?,
        };
        let view = self.view_of(catalog, past);
        self.past_view.replace(Some(PastView { view: view.clone(), privileges: privileges.clone() }));
        Ok(view)
    }

    /// With the settings now in force.
    pub(super) fn view_of(&self, catalog: Arc<Catalog>, past: Past) -> Arc<CatalogView> {
        let (settings, database) = (self.settings(), self.backend.database);
        let temporary = self.catalog.borrow().temporary_schema().filter(|id| catalog.schema(*id).is_some());
        let search_path = CatalogView::path(&catalog, &settings, database, temporary);
        Arc::new(CatalogView {
            catalog: catalog.with_casts_of(database),
            version: past.catalog_version(),
            search_path,
            settings,
            past: Some(past),
        })
    }
}

impl Context {
    /// The moment at which the statement reads, unless that is the present.
    #[inline]
    pub fn past(&self) -> Option<&Past> {
        self.view.past.as_ref()
    }

    /// A context for a statement inside this one that reads at `time`.
    pub fn as_of(&self, time: Timestamp) -> Result<Context> {
        quorate_fiber::check_stack()?;
        Ok(Context::new(&self.session, self.session.view_as_of(time)?, Vec::new()))
    }

    /// Fails under `quorate.as_of`, and makes a stale read start again in the present.
    #[inline]
    pub fn require_present(&self, command: &str) -> Result<()> {
        if self.past().is_none() && self.settings().as_of.is_none() {
            return Ok(());
        }
        self.leave_stale_read(command)?;
        Err(write_in_past(command))
    }

    /// Makes a stale read start again in the present.
    pub fn leave_stale_read(&self, command: &str) -> Result<()> {
        if !self.past().is_some_and(Past::is_local) {
            return Ok(());
        }
        self.session.setback.set(Some(Setback::NeedsPresent));
        Err(error!(
            READ_ONLY_SQL_TRANSACTION,
            "cannot execute {command} in a stale read that has returned rows"
        )
        .with_hint("Use RESET quorate.max_staleness."))
    }
}
