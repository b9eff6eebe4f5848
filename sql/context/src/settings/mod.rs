//! Run-time settings, and how transactions change them.
//!
//! A [`Settings`] is an immutable picture of every setting. SET makes a new one, so undoing it is a
//! matter of keeping the old pointer, and a statement that sets nothing pays nothing.

mod change;
mod extra_checks;
mod inert;
mod moment;
pub(crate) mod system;
mod table;
mod value;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use quorate_catalog::Oid;
use quorate_values::datetime::{DateStyle, IntervalStyle, TimeZone, Timestamp};
use quorate_values::encoding::charset::Charset;
use quorate_values::{ByteaOutput, Error, Result, bail, error};

pub use change::{configure, join_values, validate, validate_for_system};
pub use extra_checks::{ExtraCheck, ExtraChecks};
pub use moment::parse_moment;
pub use quorate_syntax::session::{IsolationLevel, SetFor};
pub use system::follow_system_settings;
pub use table::{DEFINITIONS, Definition, SERVER_VERSION, Scope};
pub use value::{Kind, parse_bool, spell_bool};

use crate::log::LogSettings;
use crate::{Modes, Severity};

/// Every setting's value. Those that statements consult are also kept parsed.
#[derive(Clone)]
pub struct Settings {
    /// What differs from the defaults, as SHOW prints it, by lower-case name.
    changed: BTreeMap<String, String>,
    system: system::SystemLayer,
    pub session_user: Oid,
    /// The role chosen by SET ROLE.
    pub role: Option<Oid>,
    /// While code runs as its owner, the role that was current outside all such code. The role is then fixed.
    caller: Option<Oid>,
    /// While a table's own code runs for a statement that only happens to reach it, the table's database.
    confined_to: Option<Oid>,
    /// Whether errors show only what the session's own role may see, although the code is not confined.
    hides_rows: bool,
    pub search_path: Vec<String>,
    pub time_zone: TimeZone,
    pub date_style: DateStyle,
    pub interval_style: IntervalStyle,
    pub extra_float_digits: i32,
    pub bytea_output: ByteaOutput,
    pub client_encoding: Charset,
    pub client_min_messages: Severity,
    pub statement_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
    pub idle_in_transaction_timeout: Option<Duration>,
    pub idle_session_timeout: Option<Duration>,
    pub wal_sender_timeout: Option<Duration>,
    /// Bytes that one sort or hash table may use before it spills.
    pub work_mem: usize,
    /// Bytes that an index build may use before it spills.
    pub maintenance_work_mem: usize,
    /// Bytes that one statement may hold in all.
    pub max_statement_memory: usize,
    /// Statements are QUEL.
    pub quel: bool,
    /// Only the triggers for a replica fire, and foreign keys are not enforced.
    pub is_replica: bool,
    /// The moment at which queries read.
    pub as_of: Option<Timestamp>,
    /// How far behind a query may be, if that lets this node answer it alone.
    pub max_staleness: Option<Duration>,
    pub default_modes: Modes,
    /// Whether PL/pgSQL runs its `ASSERT`s.
    pub checks_asserts: bool,
    pub extra_warnings: ExtraChecks,
    pub extra_errors: ExtraChecks,
    /// Users' views cannot be read or written.
    pub restricts_views: bool,
    pub(crate) log: LogSettings,
    /// How long a wait for a lock lasts before it is logged. Deadlocks are looked for at once.
    pub(crate) deadlock_timeout: Duration,
}

impl Settings {
    pub fn new(session_user: Oid) -> Self {
        let mut settings = Self {
            changed: BTreeMap::new(),
            system: Arc::default(),
            session_user,
            role: None,
            caller: None,
            confined_to: None,
            hides_rows: false,
            search_path: Vec::new(),
            time_zone: TimeZone::utc(),
            date_style: DateStyle::default(),
            interval_style: IntervalStyle::default(),
            extra_float_digits: 0,
            bytea_output: ByteaOutput::default(),
            client_encoding: Charset::default(),
            client_min_messages: Severity::Notice,
            statement_timeout: None,
            lock_timeout: None,
            idle_in_transaction_timeout: None,
            idle_session_timeout: None,
            wal_sender_timeout: None,
            work_mem: 0,
            maintenance_work_mem: 0,
            max_statement_memory: 0,
            quel: false,
            is_replica: false,
            as_of: None,
            max_staleness: None,
            default_modes: Modes::default(),
            checks_asserts: true,
            extra_warnings: ExtraChecks::default(),
            extra_errors: ExtraChecks::default(),
            restricts_views: false,
            log: LogSettings::default(),
            deadlock_timeout: Duration::ZERO,
        };
        for definition in DEFINITIONS {
            definition.apply(&mut settings, definition.default).expect("every default is a valid value");
        }
        settings
    }

    /// The role whose privileges apply.
    pub fn current_user(&self) -> Oid {
        self.role.unwrap_or(self.session_user)
    }

    /// The session's own role, even while code runs as its owner.
    pub(crate) fn outer_user(&self) -> Oid {
        self.caller.unwrap_or(self.current_user())
    }

    /// The role whose privileges decide what an error may show of a row.
    pub(crate) fn audience(&self) -> Oid {
        if self.confined_to.is_some() || self.hides_rows { self.outer_user() } else { self.current_user() }
    }

    /// The database in which names are looked up, given that of the session.
    #[inline]
    pub fn database(&self, own: Oid) -> Oid {
        self.confined_to.unwrap_or(own)
    }

    /// These settings with a role that cannot be changed.
    fn owned_by(&self, owner: Oid) -> Self {
        Self { role: Some(owner), caller: Some(self.outer_user()), ..self.clone() }
    }

    pub(crate) fn confined(&self, owner: Oid, database: Oid) -> Self {
        Self { confined_to: Some(database), ..self.owned_by(owner) }
    }

    /// A setting as SHOW prints it. Those of the current transaction come from `SessionState::show`.
    pub fn get(&self, name: &str) -> Option<&str> {
        let name = name.to_ascii_lowercase();
        let changed = self.changed.get(&name).or_else(|| self.system.get(&name)).map(String::as_str);
        changed.or_else(|| Definition::named(&name).map(|definition| definition.default))
    }

    /// Whether a Boolean setting is on.
    pub fn flag(&self, name: &str) -> bool {
        self.get(name) == Some("on")
    }

    /// Checks and stores a value, whoever asks.
    pub fn assign(&mut self, name: &str, value: &str) -> Result<()> {
        let value = match Definition::named(name) {
            Some(definition) => definition.apply(self, value)?,
            None => check_custom_name(name).map(|()| value.to_owned())?,
        };
        self.changed.insert(name.to_ascii_lowercase(), value);
        Ok(())
    }

    /// Whether a statement that was bound and planned under `other` means the same under these.
    pub fn plans_like(&self, other: &Settings) -> bool {
        fn relevant(settings: &Settings) -> impl Iterator<Item = (&String, &String)> {
            let affects_plans = |name: &str| Definition::named(name).is_some_and(|known| known.affects_plans);
            let of_system = settings.system.iter().filter(|(name, _)| !settings.changed.contains_key(*name));
            settings.changed.iter().chain(of_system).filter(move |(name, _)| affects_plans(name))
        }
        (self.caller, self.confined_to) == (other.caller, other.confined_to)
            && relevant(self).eq(relevant(other))
    }
}

pub fn unrecognized(name: &str) -> Error {
    error!(UNDEFINED_OBJECT, "unrecognized configuration parameter \"{name}\"")
}

/// Applications may invent settings, if their names have a dot.
fn check_custom_name(name: &str) -> Result<()> {
    if !name.contains('.') || name.to_ascii_lowercase().starts_with("quorate.") {
        return Err(unrecognized(name));
    }
    let is_identifier = |part: &str| {
        let is_letter = |c: char| c.is_ascii_alphabetic() || c == '_' || !c.is_ascii();
        part.starts_with(is_letter) && part.chars().all(|c| is_letter(c) || c.is_ascii_digit() || c == '$')
    };
    if !name.split('.').all(is_identifier) {
        bail!(INVALID_NAME, "invalid configuration parameter name \"{name}\"");
    }
    Ok(())
}

/// A session's settings at each point that it may come back to.
pub struct SettingLayers {
    pub current: Arc<Settings>,
    /// What will be in force if the transaction commits: `current` without SET LOCAL.
    lasting: Arc<Settings>,
    /// What will be in force if it rolls back.
    committed: Arc<Settings>,
    /// What RESET returns to.
    initial: Arc<Settings>,
    /// Once set, an invented setting exists for the rest of the session, if only as an empty string.
    custom: BTreeSet<String>,
    /// How many changes of the cluster's settings its node had seen when the session last looked.
    system_changes: Option<u64>,
}

#[derive(Clone)]
pub struct SettingsSavepoint {
    current: Arc<Settings>,
    lasting: Arc<Settings>,
}

impl SettingLayers {
    pub fn new(settings: Settings) -> Self {
        let initial = Arc::new(settings);
        let [current, lasting, committed] = [(); 3].map(|()| initial.clone());
        Self { current, lasting, committed, initial, custom: BTreeSet::new(), system_changes: None }
    }

    pub fn savepoint(&self) -> SettingsSavepoint {
        SettingsSavepoint { current: self.current.clone(), lasting: self.lasting.clone() }
    }

    pub fn rollback_to(&mut self, savepoint: &SettingsSavepoint) {
        self.current = savepoint.current.clone();
        self.lasting = savepoint.lasting.clone();
    }

    pub fn end_transaction(&mut self, committed: bool) {
        if committed {
            self.committed = self.lasting.clone();
        } else {
            self.lasting = self.committed.clone();
        }
        self.current = self.committed.clone();
    }
}
