//! The objects that a new cluster starts with.

use quorate_catalog::{Database, Grant, Object, Oid, Privileges, Role, Schema, oids};
use quorate_txn::{Access, Isolation, LockRequest, Result, Space};

use super::cache::corrupt;
use super::{SchemaCache, object_key};

impl SchemaCache {
    /// Loads the catalog, creating it first if the cluster is new. Nodes may race, and a failed call
    /// may be repeated: the first commit wins. `verifier` becomes that of `postgres` if it has none.
    pub async fn bootstrap(&self, verifier: Option<String>) -> Result<()> {
        let lacks_password = |role: &Role| role.verifier.is_none() && verifier.is_some();
        if self.fetch().await?.catalog.role(oids::POSTGRES_ROLE).is_some_and(|role| !lacks_password(role)) {
            return Ok(());
        }
        let session = self.engine.session(0);
        let transaction = session.begin(Isolation::ReadCommitted);
        let statement = transaction.statement(Access::default());
        let first_role = object_key(oids::POSTGRES_ROLE);
        let stored = statement.lock(Space::CATALOG, &first_role, LockRequest::CLAIM).await?.row;
        let objects = match stored.map(|row| Object::decode(&row)).transpose().map_err(corrupt)? {
            None => initial_objects(verifier),
            Some(Object::Role(role)) if lacks_password(&role) => {
                vec![Role { verifier, ..Role::clone(&role) }.into()]
            }
            Some(_) => Vec::new(),
        };
        for object in objects {
            statement.put(Space::CATALOG, &object_key(object.id()), object.encode().map_err(corrupt)?.into());
        }
        statement.finish().await?;
        transaction.commit().await?;
        self.fetch().await.map(drop)
    }
}

fn initial_objects(verifier: Option<String>) -> Vec<Object> {
    let postgres = Role {
        id: oids::POSTGRES_ROLE,
        name: "postgres".to_owned(),
        superuser: true,
        inherit: true,
        create_role: true,
        create_database: true,
        login: true,
        replication: true,
        bypass_row_security: true,
        verifier,
        ..Role::default()
    };
    let databases = [
        (oids::TEMPLATE1_DATABASE, "template1", oids::TEMPLATE1_PUBLIC),
        (oids::TEMPLATE0_DATABASE, "template0", oids::TEMPLATE0_PUBLIC),
        (oids::POSTGRES_DATABASE, "postgres", oids::POSTGRES_PUBLIC),
    ];
    let mut objects = vec![postgres.into()];
    for (id, name, public) in databases {
        let database = Database {
            id,
            name: name.to_owned(),
            owner: oids::POSTGRES_ROLE,
            tablespace: oids::DEFAULT_TABLESPACE,
            is_template: id != oids::POSTGRES_DATABASE,
            allow_connections: id != oids::TEMPLATE0_DATABASE,
            ..Database::default()
        };
        objects.extend([database.into(), public_schema(public, id).into()]);
    }
    objects
}

/// A database's schema `public`, in which only the database's owner may create objects.
fn public_schema(id: Oid, database: Oid) -> Schema {
    let comment = Some("standard public schema".to_owned());
    Schema { comment, ..usable_schema(id, database, "public", oids::DATABASE_OWNER_ROLE) }
}

/// A schema whose objects everyone may look up.
pub(super) fn usable_schema(id: Oid, database: Oid, name: &str, owner: Oid) -> Schema {
    let grant =
        |grantee, privileges| Grant { grantee, grantor: owner, privileges, grantable: Privileges::NONE };
    let grants = vec![
        grant(owner, Privileges::USAGE | Privileges::CREATE),
        grant(oids::PUBLIC_ROLE, Privileges::USAGE),
    ];
    Schema { id, database, name: name.to_owned(), owner, acl: Some(grants), ..Schema::default() }
}
