//! The moment that the newest finished backup reaches. It is one row of `pg_global`, which backups leave out.

use quorate_context::{Context, versions};
use quorate_replication::ClusterVersion;
use quorate_txn::{Access, Engine, Isolation, LockRequest, Space};
use quorate_values::Result;
use quorate_values::datetime::Timestamp;

pub const SPACE: Space = Space::global(31);
const KEY: &[u8] = b"t";

fn decode(row: &[u8]) -> Option<u64> {
    row.try_into().ok().map(u64::from_be_bytes)
}

/// Notes that an archive now holds everything up to `through`, in microseconds since 1970.
pub fn record(cx: &Context, through: u64) -> Result<()> {
    if !versions::has_v2(cx) {
        return Ok(());
    }
    cx.autonomous(|transaction| {
        let statement = transaction.statement(Access::default());
        let before = cx.wait(statement.lock(SPACE, KEY, LockRequest::CLAIM))?.row;
        if before.and_then(|row| decode(&row)) < Some(through) {
            statement.put(SPACE, KEY, through.to_be_bytes().to_vec().into());
        }
        cx.wait(statement.finish())
    })
}

pub async fn read(engine: &Engine) -> quorate_txn::Result<Option<Timestamp>> {
    if engine.cluster().version() < ClusterVersion::V2 {
        return Ok(None);
    }
    let session = engine.session(0);
    let transaction = session.begin(Isolation::ReadCommitted);
    let row = transaction.statement(Access::default()).get(SPACE, KEY).await?;
    transaction.commit().await?;
    Ok(row.and_then(|row| decode(&row)).map(|micros| Timestamp::from_unix_micros(micros as i64)))
}
