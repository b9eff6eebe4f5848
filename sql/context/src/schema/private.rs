//! Temporary objects that only their own session's catalog has.
//!
//! A temporary schema is *private* from cluster version 2 on. Its objects are stored in [`PRIVATE_SPACE`], where a
//! commit makes no new version of the catalog, and their session keeps them in memory. The stored rows are for others:
//! DDL that must know what depends on a shared object, and the collector that follows a lost session.
//!
//! A schema is *published*, by moving its rows to the catalog, once a shared object depends on one of its objects or
//! another session changes one. Its session learns of that as of any other change. Whoever changes a private schema locks
//! the schema's key in the catalog's space: its own session shared, and anyone else exclusively.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use quorate_catalog::{Catalog, Object, Oid, Schema, TemporaryOwner, oids};
use quorate_replication::{ClusterVersion, RunId};
use quorate_txn::{
    Access, Isolation, KeyRange, LockRequest, Past, ProcessId, Result, Scan, Space, Statement,
};

use super::cache::corrupt;
use super::{OBJECT_KEY, SchemaCache, object_key, space};

pub const PRIVATE_SPACE: Space = Space::global(20);
/// Begins the key of an empty row, which marks an object that depends on more than roles and its database.
const ATTACHMENT_KEY: u8 = b'a';
const COLLECTION_RETRY: Duration = Duration::from_secs(10);

/// The objects of private schemas, by schema.
pub type PrivateSchemas = BTreeMap<Oid, Vec<Object>>;

/// Which private schemas of other sessions a statement must see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    #[default]
    None,
    /// Those with an object that depends on a shared one, other than a role or a database.
    Attached,
    All,
}

/// A row's key is a letter, the schema's id and the object's id.
pub fn key(letter: u8, ids: &[Oid]) -> Vec<u8> {
    [letter].into_iter().chain(ids.iter().flat_map(|id| id.to_be_bytes())).collect()
}

/// The temporary schema that an object is, or is in.
pub fn temporary_schema_of(catalog: &Catalog, object: &Object) -> Option<Oid> {
    let schema = catalog.schema(object.schema().unwrap_or(object.id()))?;
    schema.temporary.is_some().then_some(schema.id)
}

/// Stores an object of a private schema, as `catalog` has it or lacks it.
pub fn write(statement: &Statement, catalog: &Catalog, schema: Oid, id: Oid) -> quorate_values::Result<()> {
    let Some(object) = catalog.object(id) else {
        delete(statement, schema, id);
        return Ok(());
    };
    let database = catalog.database_of(object).unwrap_or_default();
    let is_shared = |target: Oid| match catalog.container(target) {
        _ if catalog.extension_providing(database, target).is_some() => true,
        None | Some(Object::Role(_) | Object::Database(_)) => false,
        Some(other) => other.id() >= oids::FIRST_USER && temporary_schema_of(catalog, other) != Some(schema),
    };
    statement.put(PRIVATE_SPACE, &key(OBJECT_KEY, &[schema, id]), object.encode()?.into());
    match object.referenced_ids().into_iter().any(is_shared) {
        true => statement.put(PRIVATE_SPACE, &key(ATTACHMENT_KEY, &[schema, id]), Bytes::new()),
        false => statement.delete(PRIVATE_SPACE, &key(ATTACHMENT_KEY, &[schema, id])),
    }
    Ok(())
}

pub fn delete(statement: &Statement, schema: Oid, id: Oid) {
    for letter in [OBJECT_KEY, ATTACHMENT_KEY] {
        statement.delete(PRIVATE_SPACE, &key(letter, &[schema, id]));
    }
}

/// Visits the rows whose keys begin with `prefix`, each with its schema.
async fn scan(
    statement: &Statement,
    prefix: &[u8],
    mut visit: impl FnMut(Oid, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut rows = Scan::new(PRIVATE_SPACE, KeyRange::prefix(prefix));
    while let Some(page) = statement.next_page(&mut rows).await? {
        for (key, row) in page.iter() {
            if let [_, a, b, c, d, ..] = key[..] {
                visit(Oid::from_be_bytes([a, b, c, d]), row)?;
            }
        }
    }
    Ok(())
}

/// The objects of one private schema, or of all.
async fn read(statement: &Statement, schema: Option<Oid>) -> Result<PrivateSchemas> {
    let mut found = PrivateSchemas::new();
    let keep = |schema: Oid, row: &[u8]| {
        found.entry(schema).or_default().push(Object::decode(row).map_err(corrupt)?);
        Ok(())
    };
    scan(statement, &key(OBJECT_KEY, schema.as_slice()), keep).await?;
    Ok(found)
}

/// A schema's objects, once no transaction that changes it is open or in doubt.
async fn lock_and_read(transaction: &quorate_txn::Transaction, schema: Oid) -> Result<Vec<Object>> {
    let locker = transaction.statement(Access::default());
    locker.lock(Space::CATALOG, &object_key(schema), LockRequest::CLAIM).await?;
    locker.finish().await?;
    let reader = transaction.statement(Access::default());
    Ok(read(&reader, Some(schema)).await?.remove(&schema).unwrap_or_default())
}

impl SchemaCache {
    /// The committed private schemas that `sight` takes in, of every session of the cluster.
    pub async fn private_schemas(&self, process: ProcessId, sight: Sight) -> Result<PrivateSchemas> {
        let session = self.engine.session(process);
        let transaction = session.begin(Isolation::ReadCommitted);
        let statement = transaction.statement(Access::default());
        let mut found = PrivateSchemas::new();
        if sight == Sight::All {
            found = read(&statement, None).await?;
        } else {
            let mut attached = BTreeSet::new();
            let note = |schema: Oid, _: &[u8]| {
                attached.insert(schema);
                Ok(())
            };
            scan(&statement, &[ATTACHMENT_KEY], note).await?;
            for schema in attached {
                found.extend(read(&statement, Some(schema)).await?);
            }
        }
        transaction.commit().await.map(|()| found)
    }

    /// A private schema's objects as they were.
    pub(crate) async fn private_objects_in(&self, past: &Past, schema: Oid) -> Result<Vec<Object>> {
        let session = self.engine.session(0);
        let transaction = session.begin(Isolation::ReadCommitted);
        let statement = transaction.statement_in(past, &[]);
        let objects = read(&statement, Some(schema)).await?.remove(&schema).unwrap_or_default();
        transaction.commit().await.map(|()| objects)
    }

    /// What a commit whose outcome was unknown has left in a private schema. The cache then has its other changes too.
    pub(crate) async fn settled_private_objects(
        &self,
        process: ProcessId,
        schema: Oid,
    ) -> Result<Vec<Object>> {
        let session = self.engine.session(process);
        let transaction = session.begin(Isolation::ReadCommitted);
        let objects = lock_and_read(&transaction, schema).await?;
        transaction.commit().await?;
        self.fetch().await.map(|_| objects)
    }

    /// Whether the schema is temporary, and its session is certainly gone.
    pub fn is_abandoned(&self, schema: &Schema) -> bool {
        let Some(TemporaryOwner { run }) = schema.temporary else { return false };
        let cluster = self.engine.cluster();
        match cluster.run() == RunId(run) {
            true => !self.is_temporary_schema_in_use(schema.id),
            false => cluster.config().has_ended(RunId(run)),
        }
    }

    /// Drops the private schemas of lost sessions, whenever a node's run has ended or a session here has left one.
    pub async fn collect_private_schemas(self: Arc<Self>) {
        let cluster = self.engine.cluster().clone();
        let (mut changes, mut collected) = (cluster.watch_config(), (0, 0));
        loop {
            let config = cluster.config();
            let ended_runs = (config.last_run.0 as usize).saturating_sub(config.active_members().count());
            let losses = (ended_runs, self.abandoned_count.load(Ordering::Acquire));
            if losses != collected && cluster.version() >= ClusterVersion::V2 {
                match self.drop_abandoned().await {
                    Ok(()) => collected = losses,
                    Err(_) => tokio::time::sleep(COLLECTION_RETRY).await,
                }
                continue;
            }
            tokio::select! {
                biased;
                () = self.abandonment.notified() => {}
                changed = changes.changed() => {
                    if changed.is_err() {
                        return;
                    }
                }
            }
        }
    }

    /// One schema's failure, as when its tablespace has no quorum, does not keep the others.
    async fn drop_abandoned(&self) -> Result<()> {
        let is_abandoned = |object: &Object| matches!(object, Object::Schema(it) if self.is_abandoned(it));
        let mut outcome = Ok(());
        for (schema, objects) in self.private_schemas(0, Sight::All).await? {
            if objects.iter().any(is_abandoned) {
                outcome = outcome.and(self.drop_private_schema(schema).await);
            }
        }
        outcome
    }

    /// Nothing outside a private schema depends on it, so its rows and spaces are all there is to drop.
    async fn drop_private_schema(&self, schema: Oid) -> Result<()> {
        let session = self.engine.session(0);
        let transaction = session.begin(Isolation::ReadCommitted);
        let objects = lock_and_read(&transaction, schema).await?;
        let statement = transaction.statement(Access::default());
        for object in &objects {
            delete(&statement, schema, object.id());
            if let Object::Relation(relation) = object {
                relation.spaces().for_each(|id| transaction.drop_space(space(relation, id)));
            }
        }
        statement.finish().await?;
        transaction.commit().await
    }
}
