//! Admitting a client whose identity the server has established.

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;

use quorate_catalog::{Catalog, Database, Privileges, Role};
use quorate_context::settings::{Settings, configure};
use quorate_context::{Activity, Notice, SessionState, Severity, SqlNode};
use quorate_fiber as fiber;
use quorate_values::collation::Provider;
use quorate_values::{Result, bail, error};

use super::Session;

pub struct Login<'a> {
    /// The catalog that the client was authenticated against.
    pub catalog: &'a Catalog,
    pub is_catalog_current: bool,
    pub user: &'a str,
    pub database: &'a str,
    /// The settings that the client asked to start with.
    pub settings: &'a [(String, String)],
    pub client: SocketAddr,
    pub encrypted: bool,
}

/// Fails unless the role is allowed sessions in the database.
pub fn may_connect(catalog: &Catalog, role: &Role, database: &Database) -> Result<()> {
    let (user, name) = (&role.name, &database.name);
    if !role.login {
        bail!(INVALID_AUTHORIZATION_SPECIFICATION, "role \"{user}\" is not permitted to log in");
    } else if !database.allow_connections {
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "database \"{name}\" is not currently accepting connections");
    }
    let authority = catalog.authority(role.id, database.id);
    let privileges = catalog.object(database.id).map(|database| authority.privileges(database));
    if !privileges.is_some_and(|privileges| privileges.contains(Privileges::CONNECT)) {
        return Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied for database \"{name}\"")
            .with_detail("User does not have CONNECT privilege."));
    }
    Ok(())
}

impl<'a> Login<'a> {
    fn admit(&self, node: &SqlNode) -> Result<(&'a Role, &'a Database)> {
        let (user, name) = (self.user, self.database);
        let Some(role) = self.catalog.role_named(user) else {
            bail!(INVALID_AUTHORIZATION_SPECIFICATION, "role \"{user}\" does not exist");
        };
        let database = self.catalog.database_named(name);
        let database =
            database.ok_or_else(|| error!(INVALID_CATALOG_NAME, "database \"{name}\" does not exist"))?;
        may_connect(self.catalog, role, database)?;
        if !role.superuser && (role.connection_limit.is_some() || database.connection_limit.is_some()) {
            let sessions = fiber::wait(quorate_system::peers::activity(node));
            let is_full = |limit: Option<u32>, counts: &dyn Fn(&&Activity) -> bool| {
                limit.is_some_and(|limit| sessions.iter().filter(counts).count() >= limit as usize)
            };
            if is_full(role.connection_limit, &|session| session.user == role.id) {
                bail!(TOO_MANY_CONNECTIONS, "too many connections for role \"{user}\"");
            } else if is_full(database.connection_limit, &|session| session.database == database.id) {
                bail!(TOO_MANY_CONNECTIONS, "too many connections for database \"{name}\"");
            }
        }
        Ok((role, database))
    }

    /// The database's defaults, then the role's, then the client's own choices. A default that has
    /// become invalid only gives a warning.
    fn initial_settings(
        &self,
        node: &SqlNode,
        role: &Role,
        database: &Database,
    ) -> Result<(Settings, Vec<Notice>)> {
        let (mut settings, mut warnings) = (Settings::new(role.id), Vec::new());
        settings.take_system_settings(node, self.catalog);
        settings.assign("max_connections", &node.max_connections.to_string())?;
        settings.assign("max_slot_wal_keep_size", &format!("{}MB", node.engine.slot_keep_bytes() >> 20))?;
        if let Some(locale) = database.locale.as_ref().filter(|locale| locale.provider == Provider::Libc) {
            ["lc_collate", "lc_ctype"].iter().try_for_each(|name| settings.assign(name, &locale.name))?;
        }
        configure(&mut settings, self.catalog, role.id, "session_authorization", &role.name)?;
        let of_role = |scope| role.settings.iter().filter(move |default| default.database == scope);
        for default in database.settings.iter().chain(of_role(None)).chain(of_role(Some(database.id))) {
            if let Err(content) =
                configure(&mut settings, self.catalog, role.id, &default.name, &default.value)
            {
                warnings.push(Notice { severity: Severity::Warning, content });
            }
        }
        for (name, value) in self.settings {
            configure(&mut settings, self.catalog, role.id, name, value)?;
        }
        Ok((settings, warnings))
    }
}

impl Session {
    /// Must be called on the fiber that will run the session.
    pub fn open(node: &Arc<SqlNode>, login: &Login<'_>) -> Result<Session> {
        let (role, database) = login.admit(node)?;
        let (settings, warnings) = login.initial_settings(node, role, database)?;
        let activity = Activity {
            client: Some(login.client),
            encrypted: login.encrypted,
            ..Activity::new(database.id, role.id)
        };
        let task = fiber::wait(std::future::poll_fn(|task| Poll::Ready(task.waker().clone())));
        let state = SessionState::new(node.clone(), node.register(activity, task)?, settings);
        state.queue_notices(warnings);
        if !login.is_catalog_current {
            state.await_confirmation(role.clone());
        }
        quorate_context::log::connection(&state);
        Ok(Session::new(state))
    }

    /// Like [`Self::open`], for a connection that takes the commands of logical replication too.
    pub fn open_for_replication(node: &Arc<SqlNode>, login: &Login<'_>) -> Result<Session> {
        if login.catalog.role_named(login.user).is_some_and(|role| !role.superuser && !role.replication) {
            bail!(INSUFFICIENT_PRIVILEGE, "must be superuser or replication role to start walsender");
        }
        let mut session = Session::open(node, login)?;
        session.is_replication = true;
        Ok(session)
    }
}
