//! Creating, changing and dropping databases.

use std::time::Duration;

use quorate_catalog::{Database, Dependent, Oid, SettingDefault};
use quorate_context::Signal;
use quorate_context::settings::{join_values, validate};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{
    DatabaseChange, DropObjects, ObjectKind, ObjectName, Options, RoleName, SettingChange,
};
use quorate_values::{Error, Result, bail, error};

use super::draft::{Draft, vanished};
use super::drop::Cascade;
use super::options::boolean;

/// How long other sessions get to leave a database, and how often they are counted.
const EXIT_WAIT: Duration = Duration::from_secs(5);
const EXIT_POLL: Duration = Duration::from_millis(50);

impl Draft<'_> {
    fn database_named(&self, name: &str) -> Result<Database> {
        let id = self.resolve(&ObjectName {
            kind: ObjectKind::Database,
            name: Name::plain(name, 0),
            arguments: None,
        })?;
        self.catalog.database(id).map(|database| Database::clone(database)).ok_or_else(|| vanished(id))
    }

    pub(super) fn create_database(&mut self, name: &str, options: &Options) -> Result<()> {
        if !self.catalog.role(self.cx.user()).is_some_and(|role| role.superuser || role.create_database) {
            bail!(INSUFFICIENT_PRIVILEGE, "permission denied to create database");
        }
        let template =
            options.iter().find(|(option, _)| option == "template").map_or("template1", |(_, name)| name);
        let template = self.database_named(template)?;
        let mut database = Database {
            id: self.new_oid()?,
            name: name.to_owned(),
            owner: self.cx.user(),
            tablespace: template.tablespace,
            allow_connections: true,
            ..Database::default()
        };
        for (option, value) in options {
            match option.as_str() {
                "owner" => database.owner = self.role(&RoleName::Named(value.clone()))?,
                "tablespace" => database.tablespace = self.tablespace(value)?,
                "template" | "strategy" => {}
                "encoding" | "locale" | "lc_collate" | "lc_ctype" | "locale_provider" | "icu_locale" => {
                    check_text_option(option, value)?
                }
                _ => set_option(&mut database, option, value)?,
            }
        }
        self.require_member_of(database.owner)?;
        if !template.is_template {
            self.require_owner(template.id)?;
        }
        self.put(database.clone())?;
        self.copy_database(&template, &database)
    }

    pub(super) fn alter_database(&mut self, name: &str, change: &DatabaseChange) -> Result<()> {
        let mut database = self.database_named(name)?;
        self.require_owner(database.id)?;
        match change {
            DatabaseChange::Options(options) => {
                options.iter().try_for_each(|(option, value)| set_option(&mut database, option, value))?;
                if !database.allow_connections && database.id == self.cx.database() {
                    bail!(INVALID_PARAMETER_VALUE, "cannot disallow connections for current database");
                }
            }
            DatabaseChange::Setting(change) => {
                let mut settings =
                    database.settings.drain(..).map(|setting| (setting.name, setting.value)).collect();
                self.change_settings(&mut settings, change)?;
                database.settings.extend(settings.into_iter().map(|(name, value)| SettingDefault {
                    database: None,
                    name,
                    value,
                }));
            }
            DatabaseChange::SetTablespace(name) => {
                self.check_database_idle(&database, "moved")?;
                let (from, to) = (database.tablespace, self.tablespace(name)?);
                let objects = self
                    .catalog
                    .schemas_of(database.id)
                    .flat_map(|schema| self.catalog.objects_in(schema.id));
                let relations = objects.filter_map(|object| self.catalog.relation(object.id()));
                for id in relations
                    .filter(|relation| relation.tablespace == from)
                    .map(|relation| relation.id)
                    .collect::<Vec<_>>()
                {
                    self.move_relation(id, to)?;
                }
                database.tablespace = to;
            }
        }
        self.put(database)
    }

    /// Applies a SET or RESET clause to stored settings.
    pub fn change_settings(&self, settings: &mut Options, change: &SettingChange) -> Result<()> {
        let (name, value) = match change {
            SettingChange::ResetAll => {
                settings.clear();
                return Ok(());
            }
            SettingChange::Reset(name) => (name, None),
            SettingChange::Set { name, value } => (name, Some(join_values(name, value)?)),
            SettingChange::FromCurrent(name) => match self.cx.settings().get(name) {
                None => bail!(UNDEFINED_OBJECT, "unrecognized configuration parameter \"{name}\""),
                current => (name, current.map(str::to_owned)),
            },
        };
        crate::access::check_stored_setting(self, name)?;
        settings.retain(|(known, _)| !known.eq_ignore_ascii_case(name));
        if let Some(value) = value {
            settings.push((validate(name, &value)?, value));
        }
        Ok(())
    }

    pub(super) fn drop_database(&mut self, statement: &DropObjects) -> Result<()> {
        for object in &statement.objects {
            let found = self.database_named(&object.name.name);
            let Some(database) = self.unless_missing(statement.if_exists, found)? else { continue };
            self.require_owner(database.id)?;
            if database.is_template {
                bail!(WRONG_OBJECT_TYPE, "cannot drop a template database");
            } else if database.id == self.cx.database() {
                bail!(OBJECT_IN_USE, "cannot drop the currently open database");
            }
            if statement.force {
                self.terminate_sessions(database.id)?;
            }
            self.check_database_idle(&database, "dropped")?;
            self.drop_all(&[Dependent::Object(database.id)], Cascade::Silently)?;
            let roles = self
                .catalog
                .roles()
                .filter(|role| role.settings.iter().any(|setting| setting.database == Some(database.id)));
            for mut role in roles.map(|role| quorate_catalog::Role::clone(role)).collect::<Vec<_>>() {
                role.settings.retain(|setting| setting.database != Some(database.id));
                self.put(role)?;
            }
        }
        Ok(())
    }

    fn sessions_in(&self, database: Oid) -> Result<Vec<quorate_context::Activity>> {
        let mut sessions = self.cx.wait_for(quorate_system::peers::activity(self.cx.node()))?;
        sessions.retain(|session| session.database == database);
        Ok(sessions)
    }

    fn terminate_sessions(&self, database: Oid) -> Result<()> {
        let (sessions, user) = (self.sessions_in(database)?, self.authority());
        let may_signal = |other| {
            user.superuser || (user.acts_as(other) && !self.catalog.authority(other, database).superuser)
        };
        if !sessions.iter().all(|session| may_signal(session.user)) {
            bail!(INSUFFICIENT_PRIVILEGE, "must be a member of the role whose process is being terminated");
        }
        sessions.iter().try_for_each(|session| {
            self.cx.wait_for(quorate_system::peers::signal(
                self.cx.node(),
                session.process,
                Signal::Terminate,
            ))
        })
    }

    /// Fails if a session of any node is still connected to the database after a short wait.
    pub(super) fn check_database_idle(&self, database: &Database, participle: &str) -> Result<()> {
        if database.id == self.cx.database() {
            bail!(FEATURE_NOT_SUPPORTED, "current database cannot be {participle}");
        }
        let deadline = tokio::time::Instant::now() + EXIT_WAIT;
        loop {
            match self.sessions_in(database.id)?.len() {
                0 => return Ok(()),
                count if tokio::time::Instant::now() >= deadline => {
                    return Err(error!(
                        OBJECT_IN_USE,
                        "database \"{}\" is being accessed by other users", database.name
                    )
                    .with_detail(format!("Sessions using the database: {count}.")));
                }
                _ => self.cx.wait_for(tokio::time::sleep(EXIT_POLL))?,
            }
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

/// Accepts only the encoding and the locales that describe how text works here.
fn check_text_option(option: &str, value: &str) -> Result<()> {
    let plain = value.to_lowercase().replace(['-', '_'], "");
    match (option, plain.as_str()) {
        ("encoding", "utf8" | "unicode" | "6") | ("locale_provider", "libc") => Ok(()),
        ("locale" | "lc_collate" | "lc_ctype", "c" | "posix" | "c.utf8") => Ok(()),
        _ => Err(Error::unsupported(format_args!("{option} \"{value}\""))
            .with_hint("Text is always UTF-8, ordered by code point (C.UTF-8).")),
    }
}
