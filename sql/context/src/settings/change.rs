//! SET, RESET and SHOW: who may change what, and for how long.

use std::sync::Arc;

use quorate_catalog::{Catalog, Function, Oid, oids};
use quorate_syntax::session::SetValue;
use quorate_txn::Isolation;
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Error, Result, bail, error};

use super::{
    DEFINITIONS, Definition, IsolationLevel, Kind, Scope, SetFor, Settings, check_custom_name, spell_bool,
};
use crate::{Modes, SessionState};

const MAX_CUSTOM_SETTINGS: usize = 1000;

/// The values of a `SET`, joined as the setting expects them.
pub fn join_values(name: &str, values: &[SetValue]) -> Result<String> {
    let kind = Definition::named(name).map_or(Kind::Text, |definition| definition.kind);
    if values.len() > 1 && !matches!(kind, Kind::List | Kind::Identifiers) {
        bail!(INVALID_PARAMETER_VALUE, "SET {name} takes only one argument");
    }
    let spelled = values.iter().map(|value| match value {
        SetValue::Text(text) if matches!(kind, Kind::Identifiers) => quote_identifier(text),
        SetValue::Text(text) | SetValue::Number(text) => text.into(),
    });
    Ok(spelled.collect::<Vec<_>>().join(", "))
}

/// Checks a value that is to be stored as a default, and returns the setting's proper name.
pub fn validate(name: &str, value: &str) -> Result<String> {
    match Definition::named(name) {
        Some(definition) if definition.scope == Scope::System => Err(only_for_system(definition.name)),
        _ => validate_for_system(name, value),
    }
}

fn only_for_system(name: &str) -> Error {
    error!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be changed now")
        .with_hint("Use ALTER SYSTEM.")
}

/// Like [`validate`], for a default of the whole cluster.
pub fn validate_for_system(name: &str, value: &str) -> Result<String> {
    let definition = Definition::named(name);
    if definition.is_some_and(|definition| definition.scope == Scope::Nobody) {
        bail!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be changed");
    }
    Settings::new(0).assign(name, value)?;
    Ok(definition.map_or(name, |definition| definition.name).to_owned())
}

fn is_superuser(catalog: &Catalog, role: Oid) -> bool {
    catalog.role(role).is_some_and(|role| role.superuser)
}

/// Changes one setting on behalf of a session that logged in as `login`.
pub fn configure(
    settings: &mut Settings,
    catalog: &Catalog,
    login: Oid,
    name: &str,
    value: &str,
) -> Result<()> {
    match Definition::named(name).map(|definition| (definition.scope, definition.name)) {
        Some((Scope::Nobody, name)) => {
            bail!(CANT_CHANGE_RUNTIME_PARAM, "parameter \"{name}\" cannot be changed")
        }
        Some((Scope::System, name)) => Err(only_for_system(name)),
        Some((Scope::Superuser, name)) if !is_superuser(catalog, settings.current_user()) => {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set parameter \"{name}\"")
        }
        Some((Scope::Identity, name)) if settings.caller.is_some() => {
            bail!(INSUFFICIENT_PRIVILEGE, "cannot set parameter \"{name}\" within security-definer function")
        }
        Some((Scope::Identity, name)) => change_identity(settings, catalog, login, name, value),
        _ => settings.assign(name, value),
    }
}

fn change_identity(
    settings: &mut Settings,
    catalog: &Catalog,
    login: Oid,
    name: &str,
    value: &str,
) -> Result<()> {
    let find = || {
        let role = catalog.role_named(value).map(|role| role.id);
        role.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "role \"{value}\" does not exist"))
    };
    if name == "session_authorization" {
        let role = find()?;
        if role != login && !is_superuser(catalog, login) {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set session authorization");
        }
        (settings.session_user, settings.role) = (role, None);
        settings.assign("role", "none")?;
    } else if value == "none" {
        settings.role = None;
    } else {
        let (role, member) = (find()?, settings.session_user);
        if !is_superuser(catalog, member) && !catalog.is_member(member, role, oids::EVERY_DATABASE) {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to set role \"{value}\"");
        }
        settings.role = Some(role);
    }
    settings.assign("is_superuser", spell_bool(is_superuser(catalog, settings.current_user())))?;
    settings.assign(name, value)
}

impl Settings {
    /// Takes over who `other` runs as, and the limits on changing that.
    fn copy_identity(&mut self, other: &Settings) -> Result<()> {
        (self.session_user, self.role) = (other.session_user, other.role);
        (self.caller, self.confined_to) = (other.caller, other.confined_to);
        let identity = DEFINITIONS.iter().filter(|definition| definition.scope == Scope::Identity);
        let mut names = identity.map(|definition| definition.name).chain(["is_superuser"]);
        names.try_for_each(|name| self.assign(name, other.get(name).unwrap_or_default()))
    }
}

impl SessionState {
    /// A setting's present value.
    pub fn show(&self, name: &str) -> Option<String> {
        let (modes, layers) = (self.status.modes(), self.settings.borrow());
        let name = name.to_ascii_lowercase();
        let value = match name.as_str() {
            "transaction_isolation" => modes.isolation.name(),
            "transaction_read_only" => spell_bool(modes.read_only),
            "transaction_deferrable" => spell_bool(modes.deferrable),
            _ => layers.current.get(&name).or_else(|| layers.custom.contains(&name).then_some(""))?,
        };
        Some(value.to_owned())
    }

    /// Runs `body` with the settings of a function's `SET` clauses, and as its owner if it is `SECURITY DEFINER`.
    pub fn as_function<T>(&self, function: &Function, body: impl FnOnce() -> Result<T>) -> Result<T> {
        let (outer, catalog) = (self.settings(), self.catalog.borrow().catalog().clone());
        let mut settings =
            if function.security_definer { outer.owned_by(function.owner) } else { Settings::clone(&outer) };
        for (name, value) in &function.settings {
            configure(&mut settings, &catalog, self.backend.user, name, value)?;
            if Definition::named(name).is_none() {
                self.introduce(name)?;
            }
        }
        let (inner, lasting) = (Arc::new(settings), self.settings.borrow().lasting.clone());
        self.put_in_force(inner.clone());
        let outcome = body();
        let is_changed = outcome.is_ok() && !Arc::ptr_eq(&self.settings(), &inner);
        let left = is_changed.then(|| self.left_by(function, &outer, &lasting));
        self.put_in_force(outer);
        if let Some(left) = left {
            self.put_in_force(Arc::new(left?));
        }
        outcome
    }

    /// The settings after a function whose body has changed some, given the current and the lasting ones from before
    /// it. The changes stay, except for a `SET LOCAL` of what one of its own clauses names.
    fn left_by(&self, function: &Function, outer: &Settings, lasting: &Settings) -> Result<Settings> {
        let layers = self.settings.borrow();
        let mut left = Settings { caller: outer.caller, ..Settings::clone(&layers.current) };
        if function.security_definer {
            left.role = outer.role;
        }
        for (name, _) in &function.settings {
            let source = if layers.lasting.get(name) == lasting.get(name) { outer } else { &*layers.lasting };
            if Definition::named(name).is_some_and(|definition| definition.scope == Scope::Identity) {
                left.copy_identity(source)?;
            } else {
                left.assign(name, source.get(name).unwrap_or_default())?;
            }
        }
        Ok(left)
    }

    /// Runs `body` with a role that it cannot change. Its changes to other settings stay.
    pub(crate) fn as_role<T>(&self, role: Oid, body: impl FnOnce() -> Result<T>) -> Result<T> {
        let outer = self.settings();
        let inner = Arc::new(Settings { hides_rows: true, ..outer.owned_by(role) });
        self.put_in_force(inner.clone());
        let outcome = body();
        let left = self.settings();
        if outcome.is_ok() && !Arc::ptr_eq(&left, &inner) {
            let (role, caller, hides_rows) = (outer.role, outer.caller, outer.hides_rows);
            self.put_in_force(Arc::new(Settings { role, caller, hides_rows, ..Settings::clone(&left) }));
        } else {
            self.put_in_force(outer);
        }
        outcome
    }

    /// Runs `body` with these settings, and then undoes every change to the session's.
    pub(crate) fn confine<T>(&self, settings: Arc<Settings>, body: impl FnOnce() -> Result<T>) -> Result<T> {
        let (outer, modes) = (self.settings.borrow().savepoint(), self.status.modes());
        self.put_in_force(settings);
        let outcome = body();
        self.settings.borrow_mut().lasting = outer.lasting;
        self.put_in_force(outer.current);
        self.status.set_modes(modes);
        outcome
    }

    fn put_in_force(&self, settings: Arc<Settings>) {
        self.slot.set_lock_timeout(settings.lock_timeout);
        self.settings.borrow_mut().current = settings;
    }

    /// The value that RESET would give.
    pub fn initial_setting(&self, name: &str) -> String {
        self.settings.borrow().initial.get(name).unwrap_or_default().to_owned()
    }

    /// Sets a setting, or resets it if `value` is `None`.
    pub fn set(&self, name: &str, value: Option<&str>, duration: SetFor) -> Result<()> {
        let is_reset = value.is_none();
        let value = value.map_or_else(|| self.initial_setting(name), str::to_owned);
        match Definition::named(name) {
            Some(definition) if definition.scope == Scope::Transaction => {
                return self.set_mode(definition, &value, is_reset);
            }
            Some(_) => {}
            None => self.introduce(name)?,
        }
        let catalog = self.catalog.borrow().catalog().clone();
        let key = name.to_ascii_lowercase();
        let follows_system = is_reset && !self.settings.borrow().initial.changed.contains_key(&key);
        let change = |settings: &Settings| {
            let mut settings = settings.clone();
            configure(&mut settings, &catalog, self.backend.user, name, &value)?;
            if follows_system {
                settings.changed.remove(&key);
            }
            Result::<_>::Ok(Arc::new(settings))
        };
        let mut layers = self.settings.borrow_mut();
        let current = change(&layers.current)?;
        if let Some(time) = current.as_of.filter(|_| current.as_of != layers.current.as_of) {
            self.moment(time)?;
        }
        if duration == SetFor::Session {
            let has_local_changes = !Arc::ptr_eq(&layers.current, &layers.lasting);
            layers.lasting = if has_local_changes { change(&layers.lasting)? } else { current.clone() };
        }
        layers.current = current;
        Ok(())
    }

    fn introduce(&self, name: &str) -> Result<()> {
        check_custom_name(name)?;
        let (custom, name) = (&mut self.settings.borrow_mut().custom, name.to_ascii_lowercase());
        if custom.len() >= MAX_CUSTOM_SETTINGS && !custom.contains(&name) {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a session can have at most {MAX_CUSTOM_SETTINGS} custom settings");
        }
        custom.insert(name);
        Ok(())
    }

    /// Resets every setting but the session's identity.
    pub fn reset_all(&self) -> Result<()> {
        let mut layers = self.settings.borrow_mut();
        let reset = |old: &Settings| {
            let mut new = Settings::clone(&layers.initial);
            new.copy_identity(old)?;
            Result::<_>::Ok(Arc::new(new))
        };
        (layers.current, layers.lasting) = (reset(&layers.current)?, reset(&layers.lasting)?);
        Ok(())
    }

    fn set_mode(&self, definition: &Definition, value: &str, is_reset: bool) -> Result<()> {
        let parsed = definition.kind.parse(definition.name, value)?;
        let mut modes = self.status.modes();
        match definition.name {
            "transaction_isolation" => {
                modes.isolation = IsolationLevel::named(&parsed.text).unwrap_or_default()
            }
            "transaction_read_only" => modes.read_only = parsed.number != 0,
            _ => modes.deferrable = parsed.number != 0,
        }
        // PostgreSQL lets a reset through at any time. But a transaction that has read a snapshot without locks
        // cannot go on to write and still be serializable.
        let needs_locks = |modes: Modes| modes.engine_isolation() == Isolation::Serializable;
        let lacks_locks = needs_locks(modes) && self.transaction().isolation() != Isolation::Serializable;
        let is_late = self.status.has_queried() || self.status.in_subtransaction();
        if is_reset && is_late && !lacks_locks && !self.is_confined() {
            self.status.set_modes(modes);
            return Ok(());
        }
        self.change_modes(modes)
    }

    /// Gives up an isolation level that has been reset, unless a savepoint may still rely on it. Call it between
    /// statements, when no cursor is running.
    pub fn relax_isolation(&self) {
        if self.status.modes().engine_isolation() == Isolation::ReadCommitted
            && !self.status.in_subtransaction()
            && let Some(transaction) = &*self.transaction.borrow()
        {
            transaction.set_isolation(Isolation::ReadCommitted);
            self.catalog.borrow_mut().forget_snapshot();
        }
    }

    pub(crate) fn is_confined(&self) -> bool {
        self.settings.borrow().current.confined_to.is_some()
    }

    /// Changes the current transaction's characteristics, if it is not too late.
    pub fn change_modes(&self, new: Modes) -> Result<()> {
        let old = self.status.modes();
        let (late, nested) =
            (self.status.has_queried() || self.is_confined(), self.status.in_subtransaction());
        let changed = [
            (new.isolation != old.isolation, "SET TRANSACTION ISOLATION LEVEL"),
            (new.deferrable != old.deferrable, "SET TRANSACTION [NOT] DEFERRABLE"),
        ];
        for (_, command) in changed.into_iter().filter(|(changed, _)| *changed) {
            if late {
                bail!(ACTIVE_SQL_TRANSACTION, "{command} must be called before any query");
            } else if nested {
                bail!(ACTIVE_SQL_TRANSACTION, "{command} must not be called in a subtransaction");
            }
        }
        if old.read_only && !new.read_only {
            if nested {
                bail!(
                    ACTIVE_SQL_TRANSACTION,
                    "cannot set transaction read-write mode inside a read-only transaction"
                );
            } else if late {
                bail!(ACTIVE_SQL_TRANSACTION, "transaction read-write mode must be set before any query");
            }
        }
        self.status.set_modes(new);
        // READ ONLY inside a savepoint can be undone, so it must not weaken SERIALIZABLE's locking.
        if !late && !nested {
            self.transaction().set_isolation(new.engine_isolation());
        }
        Ok(())
    }
}
