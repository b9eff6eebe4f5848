//! Creating, changing and dropping databases.

use std::time::Duration;

use quorate_catalog::{Database, Dependent, Oid, SettingDefault};
use quorate_context::settings::{join_values, validate};
use quorate_context::{Context, Signal};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{
    DatabaseChange, DatabaseOptions, DropObjects, ObjectKind, ObjectName, Options, RoleName, SettingChange,
};
use quorate_values::{Error, Result, bail, error};

use super::draft::{Draft, vanished};
use super::drop::{self, Cascade};
use super::options::boolean;
use super::{alter_object, if_exists, lookup, placement, template};

/// How long other sessions get to leave a database, and how often they are counted.
const EXIT_WAIT: Duration = Duration::from_secs(5);
const EXIT_POLL: Duration = Duration::from_millis(50);

fn database_named(draft: &Draft, name: &str) -> Result<Database> {
    let id = lookup::resolve(
        draft,
        &ObjectName { kind: ObjectKind::Database, name: Name::plain(name, 0), arguments: None },
    )?;
    draft.catalog().database(id).map(|database| Database::clone(database)).ok_or_else(|| vanished(id))
}

/// The options that do not say DEFAULT.
fn with_values(options: &DatabaseOptions) -> impl Iterator<Item = (&str, &str)> {
    options.iter().filter_map(|(option, value)| Some((option.as_str(), value.as_deref()?)))
}

pub(super) fn create_database(draft: &mut Draft, name: &str, options: &DatabaseOptions) -> Result<()> {
    if !draft.catalog().role(draft.cx().user()).is_some_and(|role| role.superuser || role.create_database) {
        bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create database");
    }
    let template =
        with_values(options).find(|(option, _)| *option == "template").map_or("template1", |(_, name)| name);
    let template = database_named(draft, template)?;
    let given = with_values(options).map(|(option, value)| (option.to_owned(), value.to_owned())).collect();
    let mut database = Database {
        id: draft.new_oid()?,
        name: name.to_owned(),
        owner: draft.cx().user(),
        tablespace: template.tablespace,
        allow_connections: true,
        locale: super::collation::database_locale(draft, &template, &given)?,
        ..Database::default()
    };
    for (option, value) in with_values(options) {
        match option {
            "owner" => database.owner = lookup::role_named(draft, &RoleName::Named(value.to_owned()))?,
            "tablespace" => database.tablespace = placement::tablespace_named(draft, value)?,
            "template" | "strategy" | "locale" | "lc_collate" | "lc_ctype" | "locale_provider"
            | "icu_locale" => {}
            "encoding" => check_encoding(value)?,
            _ => set_option(&mut database, option, value)?,
        }
    }
    alter_object::require_member_of(draft, database.owner)?;
    if !template.is_template {
        lookup::require_owner(draft, template.id)?;
    }
    draft.put(database.clone())?;
    template::copy_database(draft, &template, &database)
}

pub(super) fn alter_database(draft: &mut Draft, name: &str, change: &DatabaseChange) -> Result<()> {
    let mut database = database_named(draft, name)?;
    lookup::require_owner(draft, database.id)?;
    match change {
        DatabaseChange::Options(options) => {
            with_values(options).try_for_each(|(option, value)| set_option(&mut database, option, value))?;
            if !database.allow_connections && database.id == draft.cx().database() {
                bail!(INVALID_PARAMETER_VALUE, "cannot disallow connections for current database");
            }
        }
        DatabaseChange::Setting(change) => {
            let mut settings =
                database.settings.drain(..).map(|setting| (setting.name, setting.value)).collect();
            change_settings(draft, &mut settings, change)?;
            database.settings.extend(settings.into_iter().map(|(name, value)| SettingDefault {
                database: None,
                name,
                value,
            }));
        }
        DatabaseChange::SetTablespace(name) => {
            check_database_idle(draft.cx(), &database, "moved")?;
            let (from, to) = (database.tablespace, placement::tablespace_named(draft, name)?);
            let objects = draft
                .catalog()
                .schemas_of(database.id)
                .flat_map(|schema| draft.catalog().objects_in(schema.id));
            let relations = objects.filter_map(|object| draft.catalog().relation(object.id()));
            for id in relations
                .filter(|relation| relation.tablespace == from)
                .map(|relation| relation.id)
                .collect::<Vec<_>>()
            {
                placement::move_relation(draft, id, to)?;
            }
            database.tablespace = to;
        }
    }
    draft.put(database)
}

/// Applies a SET or RESET clause to stored settings.
pub(super) fn change_settings(draft: &Draft, settings: &mut Options, change: &SettingChange) -> Result<()> {
    let (name, value) = match change {
        SettingChange::ResetAll => {
            settings.clear();
            return Ok(());
        }
        SettingChange::Reset(name) => (name, None),
        SettingChange::Set { name, value } => (name, Some(join_values(name, value)?)),
        SettingChange::FromCurrent(name) => match draft.cx().settings().get(name) {
            None => bail!(UNDEFINED_OBJECT, "unrecognized configuration parameter \"{name}\""),
            current => (name, current.map(str::to_owned)),
        },
    };
    crate::access::check_stored_setting(draft, name)?;
    settings.retain(|(known, _)| !known.eq_ignore_ascii_case(name));
    if let Some(value) = value {
        settings.push((validate(name, &value)?, value));
    }
    Ok(())
}

pub(super) fn drop_database(draft: &mut Draft, statement: &DropObjects) -> Result<()> {
    for object in &statement.objects {
        let found = database_named(draft, &object.name.name);
        let Some(database) = if_exists::unless_missing(draft, statement.if_exists, found)? else { continue };
        lookup::require_owner(draft, database.id)?;
        if database.is_template {
            bail!(WRONG_OBJECT_TYPE, "cannot drop a template database");
        } else if database.id == draft.cx().database() {
            bail!(OBJECT_IN_USE, "cannot drop the currently open database");
        } else if !database.subscriptions.is_empty() {
            bail!(
                OBJECT_IN_USE,
                "database \"{}\" is being used by logical replication subscription",
                database.name
            );
        }
        if statement.force {
            terminate_sessions(draft, database.id)?;
        }
        check_database_idle(draft.cx(), &database, "dropped")?;
        drop::drop_all(draft, &[Dependent::Object(database.id)], Cascade::Silently)?;
        let roles = draft
            .catalog()
            .roles()
            .filter(|role| role.settings.iter().any(|setting| setting.database == Some(database.id)));
        for mut role in roles.map(|role| quorate_catalog::Role::clone(role)).collect::<Vec<_>>() {
            role.settings.retain(|setting| setting.database != Some(database.id));
            draft.put(role)?;
        }
    }
    Ok(())
}

/// Drops the replication slots of the databases that the statement has dropped.
pub(super) fn drop_slots(cx: &Context) -> Result<()> {
    let after = cx.nested(Vec::new())?;
    let mut dropped =
        cx.catalog().databases().filter(|database| after.catalog().database(database.id).is_none());
    dropped
        .try_for_each(|database| cx.wait(quorate_txn::stream::slots::drop_database(cx.engine(), database.id)))
}

fn sessions_in(cx: &Context, database: Oid) -> Result<Vec<quorate_context::Activity>> {
    let mut sessions = cx.wait_for(quorate_system::peers::activity(cx.node()))?;
    sessions.retain(|session| session.database == database);
    Ok(sessions)
}

fn terminate_sessions(draft: &Draft, database: Oid) -> Result<()> {
    let (sessions, user) = (sessions_in(draft.cx(), database)?, draft.authority());
    let may_signal = |other| {
        user.superuser || (user.acts_as(other) && !draft.catalog().authority(other, database).superuser)
    };
    if !sessions.iter().all(|session| may_signal(session.user)) {
        bail!(INSUFFICIENT_PRIVILEGE, "must be a member of the role whose process is being terminated");
    }
    sessions.iter().try_for_each(|session| {
        draft.cx().wait_for(quorate_system::peers::signal(
            draft.cx().node(),
            session.process,
            Signal::Terminate,
        ))
    })
}

/// Fails if a session of any node is still connected to the database after a short wait.
pub(super) fn check_database_idle(cx: &Context, database: &Database, participle: &str) -> Result<()> {
    if database.id == cx.database() {
        bail!(FEATURE_NOT_SUPPORTED, "current database cannot be {participle}");
    }
    let deadline = tokio::time::Instant::now() + EXIT_WAIT;
    loop {
        match sessions_in(cx, database.id)?.len() {
            0 => return Ok(()),
            count if tokio::time::Instant::now() >= deadline => {
                return Err(error!(
                    OBJECT_IN_USE,
                    "database \"{}\" is being accessed by other users", database.name
                )
                .with_detail(format!("Sessions using the database: {count}.")));
            }
            _ => cx.wait_for(tokio::time::sleep(EXIT_POLL))?,
        }
    }
}

/// Applies an option that both CREATE and ALTER DATABASE have.
fn set_option(database: &mut Database, option: &str, value: &str) -> Result<()> {
    match option {
        "is_template" => database.is_template = boolean(option, value)?,
        "allow_connections" => database.allow_connections = boolean(option, value)?,
        "connection_limit" if value == "-1" => database.connection_limit = None,
        "connection_limit" => {
            database.connection_limit = Some(
                value
                    .parse()
                    .map_err(|_| error!(INVALID_PARAMETER_VALUE, "invalid connection limit: {value}"))?,
            )
        }
        _ => bail!(SYNTAX_ERROR, "option \"{option}\" not recognized"),
    }
    Ok(())
}

fn check_encoding(name: &str) -> Result<()> {
    match name.to_lowercase().replace(['-', '_'], "").as_str() {
        "utf8" | "unicode" | "6" => Ok(()),
        _ => Err(Error::unsupported(format_args!("encoding \"{name}\""))
            .with_hint("Text is always stored as UTF-8.")),
    }
}
