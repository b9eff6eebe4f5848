//! The log's records, and what each does to a store.
//!
//! Applying a record depends on nothing but the store, so every copy reaches the same state. What a
//! new lock site must know lives in the store's state map, and so survives log trimming and
//! travels in snapshots. Variants and fields are a stored format: only append to them.

use bytes::Bytes;
use quorate_replication::{RunId, ViewId};
use quorate_storage::{BatchId, Changes, Error, Outcome, Position, Result, Store};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::ids::SlotId;
use crate::locks::Resource;
use crate::writes::Writes;
use crate::{CatalogVersion, LockMode, ProcessId, SpaceId, TablespaceId, Timestamp, TxnId};

/// The first byte of every record and state value.
const FORMAT: u8 = 1;

const CEILING: &[u8] = b"c";
const CATALOG_VERSION: &[u8] = b"v";
const TRIMMED_BELOW: &[u8] = b"j";
const PREPARED: u8 = b'p';
const DECISION: u8 = b'd';
const LAST_COMMIT: u8 = b'l';
const LESSEE: u8 = b's';
const EVICTED: u8 = b'e';
const SERVING: &[u8] = b"g";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Record {
    /// No timestamp above this has been issued or accepted.
    Ceiling(Timestamp),
    Commit {
        txn: TxnId,
        at: Timestamp,
        batches: Vec<BatchId>,
        effects: Effects,
    },
    Stage {
        batch: BatchId,
        writes: Writes,
    },
    Discard(Vec<BatchId>),
    Prepare(Prepared),
    /// Ends a prepared transaction. In the decider's log, an abort is the decision.
    Resolve {
        txn: TxnId,
        outcome: Outcome,
    },
    /// Commits a transaction that is prepared here, on behalf of all its participants.
    Decide(Decision),
    /// Every participant has durably applied these decisions.
    Forget(Vec<TxnId>),
    /// This run of a gateway is over, and will ask about no commit.
    ForgetRun(RunId),
    Horizon(Timestamp),
    /// Sessions of this run may hold advisory locks under a lease, until it is forgotten. Needs version 2.
    Lessee(RunId),
    /// Drops the spaces that hold the journal of the commits before `below`. Needs version 2.
    Trim {
        spaces: Vec<SpaceId>,
        below: Timestamp,
        at: Timestamp,
    },
    /// A view is about to grant locks. Needs version 2.
    Serving(Serving),
    /// This transaction, like the earlier ones of its slot, may not reclaim its locks. Needs version 2.
    Evicted(TxnId),
}

/// What a transaction does to one tablespace, besides the batches it has staged.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Effects {
    pub writes: Writes,
    pub dropped: Vec<SpaceId>,
    /// The transaction writes the catalog, here or elsewhere.
    pub changes_catalog: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Prepared {
    pub txn: TxnId,
    pub process: ProcessId,
    /// The commit timestamp will be at least this.
    pub at: Timestamp,
    pub decider: TablespaceId,
    pub locks: Vec<(Resource, LockMode)>,
    pub batches: Vec<BatchId>,
    pub effects: Effects,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Decision {
    pub txn: TxnId,
    pub at: Timestamp,
    /// The prepared participants other than the decider.
    pub others: Vec<TablespaceId>,
}

/// The last view that has granted locks.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Serving {
    pub view: ViewId,
    /// The only transactions that have kept locks from earlier views.
    pub heirs: Vec<TxnId>,
}

/// A slot's last commit, which answers "did it commit?" after a view change.
#[derive(Serialize, Deserialize)]
pub(crate) struct LastCommit {
    txn: TxnId,
    at: Timestamp,
}

impl Record {
    pub fn encode(&self) -> Bytes {
        let writes = match self {
            Record::Commit { effects, .. } | Record::Prepare(Prepared { effects, .. }) => {
                effects.writes.size()
            }
            Record::Stage { writes, .. } => writes.size(),
            _ => 0,
        };
        encode(self, writes).into()
    }
}

pub(crate) fn apply(store: &Store, position: Position, payload: &[u8]) -> Result<()> {
    let record: Record = decode(payload)?;
    let resolved: Option<Prepared> = match &record {
        Record::Resolve { txn, .. } | Record::Decide(Decision { txn, .. }) => {
            let prepared = state(store, &txn_key(PREPARED, *txn))?;
            Some(prepared.ok_or_else(|| Error::Corrupt(format!("transaction {txn} is not prepared")))?)
        }
        _ => None,
    };
    store.apply(position, |changes| {
        match &record {
            Record::Ceiling(ceiling) => set_state(changes, CEILING, ceiling),
            Record::Commit { txn, at, batches, effects } => {
                install(store, changes, *at, batches, effects)?;
                note_commit(changes, *txn, *at);
            }
            Record::Stage { batch, writes } => {
                writes.iter().for_each(|write| changes.stage(*batch, write.space, write.key, write.value));
            }
            Record::Discard(batches) => discard(changes, batches),
            Record::Prepare(prepared) => set_state(changes, &txn_key(PREPARED, prepared.txn), prepared),
            Record::Resolve { outcome, .. } => resolve(store, changes, resolved, *outcome)?,
            Record::Decide(decision) => {
                resolve(store, changes, resolved, Outcome::Committed(decision.at))?;
                note_commit(changes, decision.txn, decision.at);
                set_state(changes, &txn_key(DECISION, decision.txn), decision);
            }
            Record::Forget(txns) => {
                txns.iter().for_each(|txn| changes.set_state(&txn_key(DECISION, *txn), None));
            }
            Record::ForgetRun(run) => {
                for kind in [LAST_COMMIT, LESSEE, EVICTED] {
                    let states = store.state_range(&run_key(kind, *run));
                    states.iter().for_each(|(key, _)| changes.set_state(key, None));
                }
            }
            Record::Trim { spaces, below, at } => {
                set_state(changes, TRIMMED_BELOW, below);
                spaces.iter().for_each(|space| changes.drop_space(*space, *at));
            }
            Record::Horizon(horizon) => changes.set_horizon(*horizon),
            Record::Lessee(run) => set_state(changes, &run_key(LESSEE, *run), run),
            Record::Serving(serving) => set_state(changes, SERVING, serving),
            Record::Evicted(txn) => {
                if !is_evicted(store, *txn)? {
                    set_state(changes, &slot_key(EVICTED, txn.slot), txn);
                }
            }
        }
        Ok(())
    })
}

fn install(
    store: &Store,
    changes: &mut Changes<'_>,
    at: Timestamp,
    batches: &[BatchId],
    effects: &Effects,
) -> Result<()> {
    batches.iter().for_each(|batch| changes.resolve(*batch, Outcome::Committed(at)));
    effects.writes.iter().for_each(|write| crate::stream::journal::install(changes, at, write));
    effects.dropped.iter().for_each(|space| changes.drop_space(*space, at));
    if effects.changes_catalog {
        set_state(changes, CATALOG_VERSION, &catalog_version(store)?.max(CatalogVersion(at)));
    }
    Ok(())
}

fn resolve(
    store: &Store,
    changes: &mut Changes<'_>,
    prepared: Option<Prepared>,
    outcome: Outcome,
) -> Result<()> {
    let Some(Prepared { txn, batches, effects, .. }) = prepared else { return Ok(()) };
    changes.set_state(&txn_key(PREPARED, txn), None);
    match outcome {
        Outcome::Committed(at) => install(store, changes, at, &batches, &effects)?,
        Outcome::Aborted => discard(changes, &batches),
    }
    Ok(())
}

fn discard(changes: &mut Changes<'_>, batches: &[BatchId]) {
    batches.iter().for_each(|batch| changes.resolve(*batch, Outcome::Aborted));
}

fn note_commit(changes: &mut Changes<'_>, txn: TxnId, at: Timestamp) {
    set_state(changes, &slot_key(LAST_COMMIT, txn.slot), &LastCommit { txn, at });
}

pub(crate) fn ceiling(store: &Store) -> Result<Timestamp> {
    Ok(state(store, CEILING)?.unwrap_or_default())
}

/// The journal has every commit from this timestamp on.
pub(crate) fn trimmed_below(store: &Store) -> Result<Timestamp> {
    Ok(state(store, TRIMMED_BELOW)?.unwrap_or_default())
}

/// The last catalog change in which this tablespace took part.
pub(crate) fn catalog_version(store: &Store) -> Result<CatalogVersion> {
    Ok(state(store, CATALOG_VERSION)?.unwrap_or_default())
}

pub(crate) fn all_prepared(store: &Store) -> Result<Vec<Prepared>> {
    states(store, PREPARED)
}

pub(crate) fn all_decisions(store: &Store) -> Result<Vec<Decision>> {
    states(store, DECISION)
}

/// The runs whose last commits or evictions are remembered.
pub(crate) fn remembered_runs(store: &Store) -> Result<Vec<RunId>> {
    let committed = states::<LastCommit>(store, LAST_COMMIT)?.into_iter().map(|last| last.txn);
    Ok(committed.chain(states::<TxnId>(store, EVICTED)?).map(|txn| txn.run()).collect())
}

pub(crate) fn last_serving(store: &Store) -> Result<Option<Serving>> {
    state(store, SERVING)
}

pub(crate) fn is_evicted(store: &Store, txn: TxnId) -> Result<bool> {
    Ok(state::<TxnId>(store, &slot_key(EVICTED, txn.slot))?.is_some_and(|last| last.sequence >= txn.sequence))
}

pub(crate) fn lease_holders(store: &Store) -> Result<Vec<RunId>> {
    states(store, LESSEE)
}

/// When `txn` was committed by this log. It is known for as long as anyone can need to ask.
pub(crate) fn committed_at(store: &Store, txn: TxnId) -> Result<Option<Timestamp>> {
    if let Some(decision) = state::<Decision>(store, &txn_key(DECISION, txn))? {
        return Ok(Some(decision.at));
    }
    let last = state::<LastCommit>(store, &slot_key(LAST_COMMIT, txn.slot))?;
    Ok(last.filter(|last| last.txn == txn).map(|last| last.at))
}

const RUN_KEY_BYTES: usize = 5;
const SLOT_KEY_BYTES: usize = 9;

fn slot_key(kind: u8, slot: SlotId) -> [u8; SLOT_KEY_BYTES] {
    let mut key = [kind; SLOT_KEY_BYTES];
    key[1..RUN_KEY_BYTES].copy_from_slice(&slot.run.0.to_be_bytes());
    key[RUN_KEY_BYTES..].copy_from_slice(&slot.number.to_be_bytes());
    key
}

fn run_key(kind: u8, run: RunId) -> Vec<u8> {
    slot_key(kind, SlotId { run, number: 0 })[..RUN_KEY_BYTES].to_vec()
}

fn txn_key(kind: u8, txn: TxnId) -> Vec<u8> {
    [&slot_key(kind, txn.slot)[..], &txn.sequence.to_be_bytes()].concat()
}

fn state<T: DeserializeOwned>(store: &Store, key: &[u8]) -> Result<Option<T>> {
    store.state(key).map(|value| decode(&value)).transpose()
}

fn states<T: DeserializeOwned>(store: &Store, kind: u8) -> Result<Vec<T>> {
    store.state_range(&[kind]).iter().map(|(_, value)| decode(value)).collect()
}

fn set_state(changes: &mut Changes<'_>, key: &[u8], value: &impl Serialize) {
    changes.set_state(key, Some(&encode(value, 0)));
}

pub(crate) fn encode(value: &impl Serialize, bulk_bytes: usize) -> Vec<u8> {
    const USUAL_BYTES: usize = 48;
    let mut bytes = Vec::with_capacity(USUAL_BYTES + bulk_bytes);
    bytes.push(FORMAT);
    postcard::to_io(value, bytes).expect("records are plain data, and a vector takes any write")
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match bytes.split_first() {
        Some((&FORMAT, body)) => {
            postcard::from_bytes(body).map_err(|error| Error::Corrupt(format!("transaction record: {error}")))
        }
        Some((&found, _)) if found > FORMAT => Err(Error::NewerFormat {
            what: "a transaction record".into(),
            found: found.into(),
            supported: FORMAT.into(),
        }),
        _ => Err(Error::Corrupt("a transaction record has no format".into())),
    }
}
