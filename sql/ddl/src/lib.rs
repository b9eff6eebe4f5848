//! Schema statements.
//!
//! A statement runs in three steps. It edits a [`Draft`] of the catalog in memory, which does all the
//! checking. It takes the locks that the draft implies, and drafts again if the catalog moved meanwhile
//! (`locking`). Then it writes the catalog's rows and builds, rewrites or validates stored rows
//! (`work`). All of that is part of the session's transaction.

mod absent;
mod access;
mod alter_column;
mod alter_object;
mod alter_table;
pub mod backup;
pub mod cluster;
mod collation;
mod column;
mod concurrent_index;
mod constraint;
mod database;
mod define;
mod describe;
mod domain;
mod draft;
mod drop;
mod event_trigger;
mod exclusion;
mod extension;
mod foreign_key;
mod function;
mod if_exists;
mod in_use;
mod index;
mod index_key;
mod index_method;
mod inheritance;
mod key_collations;
mod key_constraint;
mod large_object;
mod locking;
mod lookup;
mod maintenance;
mod messages;
mod naming;
mod options;
mod partition;
mod partitioned_index;
mod placement;
mod policy;
mod private;
mod publication;
mod range_type;
mod recursive_view;
mod reshape;
mod restore;
mod retype;
mod schema;
mod sequence;
mod storage_clauses;
mod subscription;
mod table;
mod template;
mod temporary;
mod trigger;
mod truncate;
mod typed_table;
mod types;
mod view;
mod wanted_locks;
mod work;

use quorate_context::Context;
use quorate_syntax::access::AccessCommand;
use quorate_syntax::ddl::{DatabaseChange, Ddl, ObjectKind, TableAction};
use quorate_values::{Error, Result};

use maintenance::is_on;

pub use concurrent_index::IndexBuild;
pub(crate) use draft::Draft;
pub(crate) use drop::Cascade;
pub use event_trigger::declare as declare_event_triggers;
pub use large_object::declare as declare_large_objects;
pub(crate) use locking::change_catalog;
pub(crate) use placement::lock_empty_tablespace;
pub use temporary::{before_commit, drop_temporary, has_temporary_garbage};
pub use view::create_table_as;

/// Runs a statement, and returns its command tag. CREATE TABLE AS goes to [`create_table_as`]
/// instead, and CREATE INDEX CONCURRENTLY to [`IndexBuild`].
pub fn run(cx: &Context, statement: &Ddl) -> Result<String> {
    let tag = tag(statement);
    maintenance::check_options(statement, &tag)?;
    match statement {
        Ddl::Vacuum { .. } => {}
        // It must be able to take back its own `default_transaction_read_only`.
        Ddl::Access(AccessCommand::AlterSystem(_)) => cx.require_present(&tag)?,
        _ => cx.require_writable(&tag)?,
    }
    if let Some(suffix) = stands_alone(statement) {
        cx.forbid_transaction_block(&format!("{tag}{suffix}"))?;
    }
    event_trigger::around(cx, statement, &tag, || carry_out(cx, statement))?;
    Ok(tag)
}

fn carry_out(cx: &Context, statement: &Ddl) -> Result<()> {
    match statement {
        Ddl::Truncate { tables, restart_identity, cascade } => {
            truncate::run(cx, tables, *restart_identity, *cascade)?
        }
        Ddl::Skipped { notice, .. } => cx.notice(notice.clone()),
        Ddl::Refresh { view, concurrently, with_data } => view::refresh(cx, view, *concurrently, *with_data)?,
        Ddl::DropAbsent { kind, names, if_exists } => absent::drop(cx, kind, names, *if_exists)?,
        Ddl::Vacuum { vacuum, options, tables } => {
            let analyze = !vacuum || is_on(options, "analyze") || is_on(options, "analyse");
            maintenance::vacuum(cx, tables, analyze)?
        }
        Ddl::LargeObject(statement) => large_object::run(cx, statement)?,
        Ddl::Subscription(command) => subscription::run(cx, command)?,
        Ddl::Drop(objects) if objects.kind == ObjectKind::Database => {
            change_catalog(cx, |draft| plan_statement(draft, statement))?;
            database::drop_slots(cx)?
        }
        Ddl::Access(command) => {
            change_catalog(cx, |draft| plan_statement(draft, statement))?;
            large_object::follow_roles(cx, command)?
        }
        _ if in_use::spares_running_plans(statement) => {
            locking::change_beside_queries(cx, |draft| plan_statement(draft, statement))?
        }
        _ => change_catalog(cx, |draft| plan_statement(draft, statement))?,
    }
    Ok(())
}

fn plan_statement(draft: &mut Draft, statement: &Ddl) -> Result<()> {
    match statement {
        Ddl::Access(command) => crate::access::plan(draft, command),
        Ddl::Trigger(command) => trigger::plan(draft, command),
        Ddl::Policy(statement) => policy::plan(draft, statement),
        Ddl::EventTrigger(command) => event_trigger::plan(draft, command),
        Ddl::Publication(command) => publication::plan(draft, command),
        Ddl::CreateTable(statement) => table::create_table(draft, statement),
        Ddl::CreateIndex(statement) => index::create_index(draft, statement).map(drop),
        Ddl::CreateView(statement) => view::create_view(draft, statement),
        Ddl::CreateExtension(statement) => extension::create_extension(draft, statement),
        Ddl::AlterExtension { name, change } => extension::alter_extension(draft, name, change),
        Ddl::CreateSequence { name, lifetime, if_not_exists, options } => {
            sequence::create_sequence(draft, name, *lifetime, *if_not_exists, options)
        }
        Ddl::CreateRange { name, options } => range_type::create_range(draft, name, options),
        Ddl::CreateEnum { name, labels } => types::create_enum(draft, name, labels),
        Ddl::CreateComposite { name, attributes } => types::create_composite(draft, name, attributes),
        Ddl::CreateDomain { name, definition } => domain::create_domain(draft, name, definition),
        Ddl::Define(statement) => define::plan(draft, statement),
        Ddl::CreateFunction(statement) => function::create_function(draft, statement),
        Ddl::CreateCollation { name, if_not_exists, source } => {
            collation::create_collation(draft, name, *if_not_exists, source)
        }
        Ddl::RefreshCollationVersion(object) => collation::refresh_version(draft, object),
        Ddl::CreateSchema { name, owner, if_not_exists, elements } => {
            schema::create_schema(draft, name.as_deref(), owner.as_ref(), *if_not_exists, elements)
        }
        Ddl::CreateDatabase { name, options } => database::create_database(draft, name, options),
        Ddl::AlterTable(statement) => alter_table::alter_table(draft, statement),
        Ddl::AlterSequence { name, if_exists, options } => {
            sequence::alter_sequence(draft, name, *if_exists, options)
        }
        Ddl::AlterEnum { name, change } => types::alter_enum(draft, name, change),
        Ddl::AlterDomain { name, change } => domain::alter_domain(draft, name, change),
        Ddl::AlterFunction { function, attributes } => function::alter_function(draft, function, attributes),
        Ddl::AlterDatabase { name, change } => database::alter_database(draft, name, change),
        Ddl::AlterObject { object, if_exists, change } => {
            alter_object::alter_object(draft, object, *if_exists, change)
        }
        Ddl::Drop(statement) if statement.kind == ObjectKind::Database => {
            database::drop_database(draft, statement)
        }
        Ddl::Drop(statement) => drop::drop_objects(draft, statement),
        Ddl::Comment { target, text } => {
            alter_object::comment(draft, target, text.clone().filter(|text| !text.is_empty()))
        }

        Ddl::Reindex { object, .. } => maintenance::reindex(draft, object),
        Ddl::Cluster { table, index, .. } => {
            table.as_ref().map_or(Ok(()), |table| maintenance::cluster(draft, table, index.as_deref()))
        }
        Ddl::CreateTableAs(_)
        | Ddl::LargeObject(_)
        | Ddl::Subscription(_)
        | Ddl::Skipped { .. }
        | Ddl::DropAbsent { .. }
        | Ddl::Refresh { .. }
        | Ddl::Truncate { .. }
        | Ddl::Vacuum { .. } => {
            Err(Error::unsupported(format_args!("{} within another statement", tag(statement))))
        }
    }
}

fn tag(statement: &Ddl) -> String {
    let of_kind = |verb: &str, kind: ObjectKind| format!("{verb} {}", kind.noun().to_uppercase());
    let tag = match statement {
        Ddl::AlterTable(statement) => return of_kind("ALTER", statement.kind),
        Ddl::AlterObject { object, .. } | Ddl::RefreshCollationVersion(object) => {
            return of_kind("ALTER", object.kind);
        }
        Ddl::Drop(statement) => return of_kind("DROP", statement.kind),
        Ddl::DropAbsent { kind, .. } => return format!("DROP {}", kind.to_uppercase()),
        Ddl::Access(command) => crate::access::tag(command),
        Ddl::Trigger(command) => trigger::tag(command),
        Ddl::Policy(statement) => statement.tag(),
        Ddl::LargeObject(statement) => statement.tag(),
        Ddl::EventTrigger(command) => event_trigger::tag(command),
        Ddl::Publication(command) => command.tag(),
        Ddl::Subscription(command) => command.tag(),
        Ddl::Skipped { tag, .. } => tag,
        Ddl::CreateTable(_) => "CREATE TABLE",
        Ddl::CreateTableAs(statement) => view::tag(statement),
        Ddl::CreateIndex(_) => "CREATE INDEX",
        Ddl::CreateView(_) => "CREATE VIEW",
        Ddl::CreateExtension(_) => "CREATE EXTENSION",
        Ddl::AlterExtension { .. } => "ALTER EXTENSION",
        Ddl::CreateSequence { .. } => "CREATE SEQUENCE",
        Ddl::CreateEnum { .. } | Ddl::CreateRange { .. } | Ddl::CreateComposite { .. } => "CREATE TYPE",
        Ddl::CreateDomain { .. } => "CREATE DOMAIN",
        Ddl::CreateFunction(statement) if statement.is_procedure => "CREATE PROCEDURE",
        Ddl::CreateFunction(_) => "CREATE FUNCTION",
        Ddl::Define(statement) => statement.tag(),
        Ddl::CreateCollation { .. } => "CREATE COLLATION",
        Ddl::CreateSchema { .. } => "CREATE SCHEMA",
        Ddl::CreateDatabase { .. } => "CREATE DATABASE",
        Ddl::AlterSequence { .. } => "ALTER SEQUENCE",
        Ddl::AlterEnum { .. } => "ALTER TYPE",
        Ddl::AlterDomain { .. } => "ALTER DOMAIN",
        Ddl::AlterFunction { function, .. } => return of_kind("ALTER", function.kind),
        Ddl::AlterDatabase { .. } => "ALTER DATABASE",
        Ddl::Comment { .. } => "COMMENT",
        Ddl::Truncate { .. } => "TRUNCATE TABLE",
        Ddl::Refresh { .. } => "REFRESH MATERIALIZED VIEW",
        Ddl::Vacuum { vacuum: true, .. } => "VACUUM",
        Ddl::Vacuum { .. } => "ANALYZE",
        Ddl::Reindex { .. } => "REINDEX",
        Ddl::Cluster { .. } => "CLUSTER",
    };
    tag.to_owned()
}

/// If PostgreSQL refuses the statement inside a transaction block, what its message adds to the tag.
fn stands_alone(statement: &Ddl) -> Option<&'static str> {
    match statement {
        Ddl::CreateDatabase { .. } | Ddl::Vacuum { vacuum: true, .. } | Ddl::Cluster { table: None, .. } => {
            Some("")
        }
        Ddl::Drop(statement) if statement.kind == ObjectKind::Database => Some(""),
        Ddl::Reindex { object, .. } if matches!(object.kind, ObjectKind::Schema | ObjectKind::Database) => {
            Some("")
        }
        Ddl::AlterDatabase { change: DatabaseChange::SetTablespace(_), .. } => Some(" SET TABLESPACE"),
        Ddl::Drop(statement) if statement.concurrently => Some(" CONCURRENTLY"),
        Ddl::Reindex { concurrently, options, .. } if *concurrently || is_on(options, "concurrently") => {
            Some(" CONCURRENTLY")
        }
        Ddl::AlterTable(statement) => match statement.actions[..] {
            [TableAction::DetachPartition { concurrently: true, .. }] => Some(" ... DETACH CONCURRENTLY"),
            _ => None,
        },
        _ => None,
    }
}
