//! Runs the code that is stored with an object as that object's owner.
//!
//! A table's checks, defaults and index expressions call whatever functions its owner chose. A statement that only
//! happens to reach them, such as a foreign key's action, a rebuild or the scrub, must not lend them its own
//! privileges, nor let them leave a setting behind. All such work goes through [`Context::as_owner`].

use quorate_catalog::{Oid, Relation};
use quorate_values::{Result, bail};

use super::Context;

impl Context {
    /// Runs `body` as the table's owner, in the table's database and with this statement's catalog. It cannot change
    /// its role, and its other changes to settings are undone.
    pub fn as_owner<T>(&self, table: &Relation, body: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
        self.as_owner_in(table.schema, table.owner, body)
    }

    /// Like [`as_owner`](Self::as_owner), for any object of a schema.
    pub fn as_owner_in<T>(
        &self,
        schema: Oid,
        owner: Oid,
        body: impl FnOnce(&Context) -> Result<T>,
    ) -> Result<T> {
        let database = self.catalog().schema(schema).map_or(self.database(), |schema| schema.database);
        let settings = self.session.settings().confined(owner, database);
        self.session.confine(settings.into(), || body(&self.with_current_settings()))
    }

    /// Runs `body` as the table's owner, with the freedom of a `SECURITY DEFINER` function. This is for a write that
    /// fires the table's triggers: they may need that freedom, and those that fire afterwards have it anyway.
    pub fn as_definer<T>(&self, table: &Relation, body: impl FnOnce(&Context) -> Result<T>) -> Result<T> {
        self.session.as_role(table.owner, || body(&self.with_current_settings()))
    }

    /// Goes back to this context's user from inside [`as_owner`](Self::as_owner), for an expression that the user
    /// wrote.
    pub fn resume<T>(&self, body: impl FnOnce() -> Result<T>) -> Result<T> {
        self.session.confine(self.view.settings.clone(), body)
    }

    /// Fails inside [`as_owner`](Self::as_owner). `action` would leave something in the session for its user to
    /// stumble on, or take something away.
    pub fn forbid_as_owner(&self, action: &str) -> Result<()> {
        if self.session.is_confined() {
            bail!(INSUFFICIENT_PRIVILEGE, "cannot {action} within security-restricted operation");
        }
        Ok(())
    }

    /// Like [`step`](Self::step), with the settings now in force.
    pub fn with_current_settings(&self) -> Context {
        let view = self.view.with_settings(self.session.settings(), self.session.backend.database);
        Context::new(&self.session, view.into(), Vec::new())
    }
}
