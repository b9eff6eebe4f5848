//! A session's prepared statements and portals, which its functions and views can reach too.

use std::cell::RefCell;
use std::sync::Arc;

use quorate_context::SessionState;
use quorate_values::{Result, bail, error};
use rustc_hash::FxHashMap;

use super::portal::Portals;
use super::prepared::Prepared;

const MAX_PREPARED_STATEMENTS: usize = 100_000;

pub(crate) trait SessionParts {
    fn portals(&self) -> &RefCell<Portals>;

    fn prepared(&self) -> &RefCell<FxHashMap<String, Arc<Prepared>>>;

    #[inline]
    fn find_prepared(&self, name: &str) -> Result<Arc<Prepared>> {
        let found = self.prepared().borrow().get(name).cloned();
        found
            .ok_or_else(|| error!(INVALID_SQL_STATEMENT_NAME, "prepared statement \"{name}\" does not exist"))
    }

    fn keep_prepared(&self, name: &str, prepared: Prepared) -> Result<()> {
        let mut statements = self.prepared().borrow_mut();
        if statements.contains_key(name) {
            bail!(DUPLICATE_PREPARED_STATEMENT, "prepared statement \"{name}\" already exists");
        } else if statements.len() >= MAX_PREPARED_STATEMENTS {
            bail!(
                PROGRAM_LIMIT_EXCEEDED,
                "a session can have at most {MAX_PREPARED_STATEMENTS} prepared statements"
            );
        }
        statements.insert(name.to_owned(), Arc::new(prepared));
        Ok(())
    }
}

impl SessionParts for SessionState {
    #[inline]
    fn portals(&self) -> &RefCell<Portals> {
        self.thread_parts.get()
    }

    #[inline]
    fn prepared(&self) -> &RefCell<FxHashMap<String, Arc<Prepared>>> {
        self.parts.get()
    }
}
