//! The table of settings.

use std::sync::LazyLock;
use std::time::Duration;

use quorate_values::datetime::{IntervalStyle, TimeZone};
use quorate_values::encoding::charset::Charset;
use quorate_values::encoding::text::split_identifiers;
use quorate_values::extension::SettingKind;
use quorate_values::{ByteaOutput, Error, Extension, Result};

use rustc_hash::FxHashMap;

use super::value::{Kind, Parsed, invalid};
use super::{ExtraChecks, IsolationLevel, Settings};
use crate::Severity;
use crate::log::{LEVELS, STATEMENT_CLASSES};

pub const SERVER_VERSION: &str = concat!("15.14 (Quorate ", env!("CARGO_PKG_VERSION"), ")");
const MAX_APPLICATION_NAME_BYTES: usize = 63;

/// Who may change a setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Anyone,
    Superuser,
    /// A superuser, with ALTER SYSTEM.
    System,
    Nobody,
    /// Anyone, for the current transaction, within the rules of SET TRANSACTION.
    Transaction,
    /// Whoever may become that role.
    Identity,
}

/// Stores a value in its parsed field, and may respell it.
type Store = fn(&mut Settings, &mut Parsed) -> Result<()>;

pub struct Definition {
    pub name: &'static str,
    pub default: &'static str,
    pub kind: Kind,
    pub scope: Scope,
    /// The client is told of every change.
    pub reported: bool,
    pub(super) affects_plans: bool,
    /// If not empty, the other values that PostgreSQL accepts are refused as unsupported.
    supported: &'static [&'static str],
    takes_only_default: bool,
    store: Store,
}

pub(super) const fn setting(name: &'static str, default: &'static str, kind: Kind) -> Definition {
    let (scope, store): (_, Store) = (Scope::Anyone, |_, _| Ok(()));
    Definition {
        name,
        default,
        kind,
        scope,
        reported: false,
        affects_plans: false,
        supported: &[],
        takes_only_default: false,
        store,
    }
}

const fn fact(name: &'static str, value: &'static str) -> Definition {
    setting(name, value, Kind::Text).scope(Scope::Nobody)
}

const fn planner_switch(name: &'static str, default: &'static str) -> Definition {
    setting(name, default, Kind::Bool).affecting_plans()
}

const fn locale(name: &'static str) -> Definition {
    setting(name, "C.UTF-8", Kind::Text).only(&["", "C", "POSIX", "C.UTF-8", "C.utf8"])
}

impl Definition {
    pub(super) const fn scope(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    const fn reported(self) -> Self {
        Self { reported: true, ..self }
    }

    const fn affecting_plans(self) -> Self {
        Self { affects_plans: true, ..self }
    }

    pub(super) const fn only_default(self) -> Self {
        Self { takes_only_default: true, ..self }
    }

    pub(super) const fn only(self, supported: &'static [&'static str]) -> Self {
        Self { supported, ..self }
    }

    const fn stored(self, store: Store) -> Self {
        Self { store, ..self }
    }

    /// Those of every extension too, whether or not a database has it.
    pub fn all() -> impl Iterator<Item = &'static Definition> {
        static OF_EXTENSIONS: LazyLock<Vec<Definition>> = LazyLock::new(|| {
            let declared = Extension::all().iter().flat_map(|extension| extension.settings);
            let kind = |kind| match kind {
                SettingKind::Integer(min, max) => Kind::Integer { min, max },
                SettingKind::Real(min, max) => Kind::Real { min, max },
                SettingKind::Choice(words) => Kind::Choice(words),
            };
            declared.map(|it| setting(it.name, it.default, kind(it.kind))).collect()
        });
        DEFINITIONS.iter().chain(super::inert::INERT).chain(OF_EXTENSIONS.iter())
    }

    pub fn named(name: &str) -> Option<&'static Definition> {
        static BY_NAME: LazyLock<FxHashMap<String, &'static Definition>> = LazyLock::new(|| {
            let mut by_name = FxHashMap::default();
            Definition::all().for_each(|definition| {
                _ = by_name.entry(definition.name.to_ascii_lowercase()).or_insert(definition)
            });
            by_name
        });
        BY_NAME.get(name).or_else(|| BY_NAME.get(&name.to_ascii_lowercase())).copied()
    }

    /// Checks `value`, updates the parsed field if there is one, and returns its canonical spelling.
    pub(super) fn apply(&self, settings: &mut Settings, value: &str) -> Result<String> {
        let mut parsed = self.kind.parse(self.name, value)?;
        if !self.supported.is_empty() && !self.supported.contains(&parsed.text.as_str())
            || self.takes_only_default && parsed.text != self.default
        {
            return Err(Error::unsupported(format_args!("setting {} to \"{value}\"", self.name)));
        }
        (self.store)(settings, &mut parsed)?;
        Ok(parsed.text)
    }
}

fn put<T>(field: &mut T, value: T) -> Result<()> {
    *field = value;
    Ok(())
}

fn timeout(value: &Parsed) -> Option<Duration> {
    (value.number > 0).then(|| Duration::from_millis(value.number as u64))
}

/// A time that -1 turns off.
fn threshold(value: &Parsed) -> Option<Duration> {
    u64::try_from(value.number).ok().map(Duration::from_millis)
}

fn place(choices: &[&str], value: &Parsed) -> u8 {
    choices.iter().position(|choice| *choice == value.text).unwrap_or_default() as u8
}

const fn logging(name: &'static str, default: &'static str, kind: Kind) -> Definition {
    setting(name, default, kind).scope(Scope::Superuser)
}

fn store_application_name(_: &mut Settings, value: &mut Parsed) -> Result<()> {
    let printable = |byte: u8| if (b' '..=b'~').contains(&byte) { byte as char } else { '?' };
    value.text = value.text.bytes().take(MAX_APPLICATION_NAME_BYTES).map(printable).collect();
    Ok(())
}

fn store_client_encoding(settings: &mut Settings, value: &mut Parsed) -> Result<()> {
    let named = Charset::named(&value.text)?;
    settings.client_encoding = named.ok_or_else(|| invalid("client_encoding", &value.text))?;
    put(&mut value.text, settings.client_encoding.name().to_owned())
}

fn store_client_min_messages(settings: &mut Settings, value: &mut Parsed) -> Result<()> {
    settings.client_min_messages = match value.text.as_str() {
        "error" => Severity::Error,
        "warning" => Severity::Warning,
        "notice" => Severity::Notice,
        "log" => Severity::Log,
        _ => Severity::Debug,
    };
    Ok(())
}

fn store_date_style(settings: &mut Settings, value: &mut Parsed) -> Result<()> {
    settings.date_style = settings.date_style.updated(&value.text)?;
    put(&mut value.text, settings.date_style.to_string())
}

fn store_time_zone(settings: &mut Settings, value: &mut Parsed) -> Result<()> {
    settings.time_zone = TimeZone::parse(&value.text)?;
    put(&mut value.text, settings.time_zone.name().to_owned())
}

fn store_restricted_kinds(settings: &mut Settings, value: &mut Parsed) -> Result<()> {
    let kinds = split_identifiers(&value.text, ',')
        .filter(|kinds| kinds.iter().all(|kind| kind == "view" || kind == "foreign-table"));
    let kinds = kinds.ok_or_else(|| invalid("restrict_nonsystem_relation_kind", &value.text))?;
    put(&mut settings.restricts_views, kinds.iter().any(|kind| kind == "view"))
}

fn store_search_path(settings: &mut Settings, value: &mut Parsed) -> Result<()> {
    let malformed = || invalid("search_path", &value.text).with_detail("List syntax is invalid.");
    put(&mut settings.search_path, split_identifiers(&value.text, ',').ok_or_else(malformed)?)
}

const COUNT: Kind = Kind::Integer { min: 0, max: i32::MAX as i64 };
const COST: Kind = Kind::Real { min: 0.0, max: f64::MAX };
const TIME: Kind = Kind::Time { min: 0 };
const ISOLATION: Kind = Kind::Choice(&IsolationLevel::NAMES);
const MESSAGE_LEVEL: Kind =
    Kind::Choice(&["debug5", "debug4", "debug3", "debug2", "debug1", "log", "notice", "warning", "error"]);

pub static DEFINITIONS: &[Definition] = &[
    // Identity and facts.
    setting("role", "none", Kind::Text).scope(Scope::Identity),
    setting("session_authorization", "", Kind::Text).scope(Scope::Identity).reported(),
    fact("is_superuser", "off").reported(),
    fact("server_version", SERVER_VERSION).reported(),
    fact("server_version_num", "150014"),
    fact("server_encoding", "UTF8").reported(),
    fact("integer_datetimes", "on").reported(),
    fact("in_hot_standby", "off").reported(),
    fact("lc_collate", "C.UTF-8"),
    fact("lc_ctype", "C.UTF-8"),
    fact("block_size", "8192"),
    fact("data_checksums", "on"),
    fact("fsync", "on"),
    fact("max_connections", "0"),
    fact("max_function_args", "100"),
    fact("max_identifier_length", "63"),
    fact("max_index_keys", "32"),
    fact("max_prepared_transactions", "1000"),
    fact("max_replication_slots", "100"),
    fact("max_slot_wal_keep_size", "0"),
    fact("max_wal_senders", "100"),
    fact("wal_level", "logical"),
    fact("ssl", "on"),
    // How values and messages are read and written.
    setting("application_name", "", Kind::Text).reported().stored(store_application_name),
    setting("client_encoding", "UTF8", Kind::Text).reported().stored(store_client_encoding),
    setting("client_min_messages", "notice", MESSAGE_LEVEL).stored(store_client_min_messages),
    setting("DateStyle", "ISO, MDY", Kind::List).reported().affecting_plans().stored(store_date_style),
    setting(
        "IntervalStyle",
        "postgres",
        Kind::Choice(&["postgres", "postgres_verbose", "sql_standard", "iso_8601"]),
    )
    .reported()
    .affecting_plans()
    .stored(|all, value| put(&mut all.interval_style, IntervalStyle::parse(&value.text).unwrap_or_default())),
    setting("TimeZone", "UTC", Kind::Text).reported().affecting_plans().stored(store_time_zone),
    setting("timezone_abbreviations", "Default", Kind::Text).only(&["Default"]),
    setting("extra_float_digits", "1", Kind::Integer { min: -15, max: 3 })
        .affecting_plans()
        .stored(|all, value| put(&mut all.extra_float_digits, value.number as i32)),
    setting("bytea_output", "hex", Kind::Choice(&["escape", "hex"])).affecting_plans().stored(
        |all, value| {
            put(
                &mut all.bytea_output,
                if value.text == "hex" { ByteaOutput::Hex } else { ByteaOutput::Escape },
            )
        },
    ),
    setting("lc_messages", "C.UTF-8", Kind::Text).scope(Scope::Superuser),
    locale("lc_monetary"),
    locale("lc_numeric"),
    locale("lc_time"),
    // What statements mean.
    setting("search_path", "\"$user\", public", Kind::Identifiers).stored(store_search_path),
    setting("quorate.language", "sql", Kind::Choice(&["sql", "quel"]))
        .affecting_plans()
        .stored(|all, value| put(&mut all.quel, value.text == "quel")),
    setting("default_tablespace", "", Kind::Text),
    setting("default_table_access_method", "heap", Kind::Text).only(&["heap"]),
    setting("default_with_oids", "off", Kind::Bool).only(&["off"]),
    setting("restrict_nonsystem_relation_kind", "", Kind::List)
        .affecting_plans()
        .stored(store_restricted_kinds),
    setting("check_function_bodies", "on", Kind::Bool),
    setting("plpgsql.check_asserts", "on", Kind::Bool)
        .stored(|s, v| put(&mut s.checks_asserts, v.number != 0)),
    setting("plpgsql.extra_errors", "none", Kind::List)
        .stored(|s, v| put(&mut s.extra_errors, ExtraChecks::parse("plpgsql.extra_errors", &v.text)?)),
    setting("plpgsql.extra_warnings", "none", Kind::List)
        .stored(|s, v| put(&mut s.extra_warnings, ExtraChecks::parse("plpgsql.extra_warnings", &v.text)?)),
    setting("plpgsql.print_strict_params", "off", Kind::Bool),
    setting("plpgsql.variable_conflict", "error", Kind::Choice(&["error", "use_variable", "use_column"]))
        .scope(Scope::Superuser),
    setting("standard_conforming_strings", "on", Kind::Bool).reported().only(&["on"]),
    setting("array_nulls", "on", Kind::Bool).only(&["on"]),
    setting("transform_null_equals", "off", Kind::Bool).only(&["off"]),
    setting("quote_all_identifiers", "off", Kind::Bool).only(&["off"]),
    setting("password_encryption", "scram-sha-256", Kind::Choice(&["md5", "scram-sha-256"]))
        .only(&["scram-sha-256"]),
    setting("session_replication_role", "origin", Kind::Choice(&["origin", "replica", "local"]))
        .scope(Scope::Superuser)
        .stored(|all, value| put(&mut all.is_replica, value.text == "replica")),
    // Transactions.
    setting("transaction_isolation", "read committed", ISOLATION).scope(Scope::Transaction),
    setting("transaction_read_only", "off", Kind::Bool).scope(Scope::Transaction),
    setting("transaction_deferrable", "off", Kind::Bool).scope(Scope::Transaction),
    setting("default_transaction_isolation", "read committed", ISOLATION).stored(|all, value| {
        put(&mut all.default_modes.isolation, IsolationLevel::named(&value.text).unwrap_or_default())
    }),
    setting("default_transaction_read_only", "off", Kind::Bool)
        .reported()
        .stored(|all, value| put(&mut all.default_modes.read_only, value.number != 0)),
    setting("default_transaction_deferrable", "off", Kind::Bool)
        .stored(|all, value| put(&mut all.default_modes.deferrable, value.number != 0)),
    setting("quorate.as_of", "", Kind::Text).stored(super::moment::store_as_of),
    setting("quorate.max_staleness", "0", TIME)
        .stored(|all, value| put(&mut all.max_staleness, timeout(value))),
    // Limits.
    setting("statement_timeout", "0", TIME)
        .stored(|all, value| put(&mut all.statement_timeout, timeout(value))),
    setting("lock_timeout", "0", TIME).stored(|all, value| put(&mut all.lock_timeout, timeout(value))),
    setting("idle_in_transaction_session_timeout", "0", TIME)
        .stored(|all, value| put(&mut all.idle_in_transaction_timeout, timeout(value))),
    setting("idle_session_timeout", "0", TIME)
        .stored(|all, value| put(&mut all.idle_session_timeout, timeout(value))),
    setting("wal_sender_timeout", "1min", TIME)
        .stored(|all, value| put(&mut all.wal_sender_timeout, timeout(value))),
    setting("work_mem", "16MB", Kind::Memory { min: 64 })
        .stored(|all, value| put(&mut all.work_mem, value.number as usize * 1024)),
    setting("maintenance_work_mem", "64MB", Kind::Memory { min: 1024 })
        .stored(|all, value| put(&mut all.maintenance_work_mem, value.number as usize * 1024)),
    setting("quorate.max_statement_memory", "2GB", Kind::Memory { min: 4096 })
        .scope(Scope::Superuser)
        .stored(|all, value| put(&mut all.max_statement_memory, value.number as usize * 1024)),
    // The log.
    logging("log_min_messages", "warning", Kind::Choice(&LEVELS))
        .stored(|s, v| put(&mut s.log.message_level, place(&LEVELS, v))),
    logging("log_min_error_statement", "error", Kind::Choice(&LEVELS))
        .stored(|s, v| put(&mut s.log.statement_level, place(&LEVELS, v))),
    logging("log_error_verbosity", "default", Kind::Choice(&["terse", "default", "verbose"])),
    logging("log_statement", "none", Kind::Choice(&STATEMENT_CLASSES))
        .stored(|s, v| put(&mut s.log.statements, place(&STATEMENT_CLASSES, v))),
    logging("log_duration", "off", Kind::Bool).stored(|s, v| put(&mut s.log.durations, v.number != 0)),
    logging("log_min_duration_statement", "-1", Kind::Time { min: -1 })
        .stored(|s, v| put(&mut s.log.slow, threshold(v))),
    logging("log_min_duration_sample", "-1", Kind::Time { min: -1 })
        .stored(|s, v| put(&mut s.log.sampled, threshold(v))),
    logging("log_statement_sample_rate", "1", Kind::Real { min: 0.0, max: 1.0 }),
    logging("log_lock_waits", "off", Kind::Bool).stored(|s, v| put(&mut s.log.lock_waits, v.number != 0)),
    logging("deadlock_timeout", "1s", Kind::Time { min: 1 })
        .stored(|s, v| put(&mut s.deadlock_timeout, timeout(v).unwrap_or_default())),
    logging("log_connections", "off", Kind::Bool).scope(Scope::System),
    logging("log_disconnections", "off", Kind::Bool).scope(Scope::System),
    // Advice to the planner.
    planner_switch("enable_bitmapscan", "on"),
    planner_switch("enable_gathermerge", "on"),
    planner_switch("enable_hashagg", "on"),
    planner_switch("enable_hashjoin", "on"),
    planner_switch("enable_incremental_sort", "on"),
    planner_switch("enable_indexonlyscan", "on"),
    planner_switch("enable_indexscan", "on"),
    planner_switch("enable_material", "on"),
    planner_switch("enable_memoize", "on"),
    planner_switch("enable_mergejoin", "on"),
    planner_switch("enable_nestloop", "on"),
    planner_switch("enable_parallel_append", "on"),
    planner_switch("enable_parallel_hash", "on"),
    planner_switch("enable_partition_pruning", "on"),
    planner_switch("enable_partitionwise_aggregate", "off"),
    planner_switch("enable_partitionwise_join", "off"),
    planner_switch("enable_seqscan", "on"),
    planner_switch("enable_sort", "on"),
    planner_switch("enable_tidscan", "on"),
    planner_switch("quorate.batch_execution", "on"),
    // Hints about PostgreSQL's machinery, and switches of features that cannot be used here. None can
    // change an answer. Commits are durable whatever `synchronous_commit` says.
    setting(
        "synchronous_commit",
        "on",
        Kind::Choice(&["local", "remote_write", "remote_apply", "on", "off"]),
    ),
    setting("allow_in_place_tablespaces", "off", Kind::Bool).scope(Scope::Superuser),
    setting("backslash_quote", "safe_encoding", Kind::Choice(&["safe_encoding", "on", "off"])),
    setting("constraint_exclusion", "partition", Kind::Choice(&["partition", "on", "off"])),
    setting("cpu_index_tuple_cost", "0.005", COST),
    setting("cpu_operator_cost", "0.0025", COST),
    setting("cpu_tuple_cost", "0.01", COST),
    setting("cursor_tuple_fraction", "0.1", Kind::Real { min: 0.0, max: 1.0 }),
    setting("default_statistics_target", "100", Kind::Integer { min: 1, max: 10_000 }),
    setting("default_text_search_config", "pg_catalog.english", Kind::Text),
    setting("default_toast_compression", "pglz", Kind::Choice(&["pglz", "lz4"])),
    setting("effective_cache_size", "4GB", Kind::Memory { min: 8 }),
    setting("effective_io_concurrency", "1", COUNT),
    setting("escape_string_warning", "on", Kind::Bool),
    setting("force_parallel_mode", "off", Kind::Choice(&["off", "on", "regress"])),
    setting("from_collapse_limit", "8", COUNT),
    setting("geqo", "on", Kind::Bool),
    setting("geqo_threshold", "12", COUNT),
    setting("hash_mem_multiplier", "2", Kind::Real { min: 1.0, max: 1000.0 }),
    setting("jit", "off", Kind::Bool),
    setting("jit_above_cost", "100000", Kind::Real { min: -1.0, max: f64::MAX }),
    setting("join_collapse_limit", "8", COUNT),
    setting("max_parallel_maintenance_workers", "2", COUNT),
    setting("max_parallel_workers", "8", COUNT),
    setting("max_parallel_workers_per_gather", "2", COUNT),
    setting("min_parallel_index_scan_size", "512kB", Kind::Memory { min: 0 }),
    setting("min_parallel_table_scan_size", "8MB", Kind::Memory { min: 0 }),
    setting("parallel_leader_participation", "on", Kind::Bool),
    setting("parallel_setup_cost", "1000", COST),
    setting("parallel_tuple_cost", "0.1", COST),
    setting("plan_cache_mode", "auto", Kind::Choice(&["auto", "force_generic_plan", "force_custom_plan"])),
    setting("random_page_cost", "4", COST),
    setting("lo_compat_privileges", "off", Kind::Bool).scope(Scope::Superuser),
    setting("row_security", "on", Kind::Bool).affecting_plans(),
    setting("seq_page_cost", "1", COST),
    setting("synchronize_seqscans", "on", Kind::Bool),
    setting("temp_buffers", "8MB", Kind::Memory { min: 800 }),
    setting("temp_tablespaces", "", Kind::Identifiers),
    setting("xmlbinary", "base64", Kind::Choice(&["base64", "hex"])),
    setting("xmloption", "content", Kind::Choice(&["content", "document"])),
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_is_defined_once_and_takes_its_default_as_it_is_spelled() {
        let mut settings = Settings::new(0);
        for definition in Definition::all() {
            assert!(
                std::ptr::eq(Definition::named(definition.name).unwrap(), definition),
                "{}",
                definition.name
            );
            assert_eq!(
                definition.apply(&mut settings, definition.default).unwrap(),
                definition.default,
                "{}",
                definition.name
            );
        }
    }
}
