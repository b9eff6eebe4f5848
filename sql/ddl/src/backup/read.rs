//! Packing rows and changes into chunks. Each request pins what it reads until the session's next one.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_backup::Tablespace;
use quorate_backup::chunk::{Builder, Entry, Packed};
use quorate_backup::protocol::{self, Batch, Moment};
use quorate_catalog::{Catalog, RelationKind};
use quorate_context::Context;
use quorate_context::schema::row_space;
use quorate_system::{describe_placement, last_backup};
use quorate_txn::{ChangeCursor, KeyRange, Period, Pin, Space, SpaceId, TablespaceId, Timestamp};
use quorate_values::{Result, bail, error};

use super::unreadable;

/// A request for changes makes no more calls than this, so that a long scan that finds little still answers.
const MAX_CALLS: usize = 256;

/// Keeps the versions of `since` and later from being collected.
fn begin_read(cx: &Context, tablespace: TablespaceId, since: Timestamp) -> Result<()> {
    if !cx.cluster().config().tablespaces.contains_key(&tablespace) {
        bail!(UNDEFINED_OBJECT, "tablespace {tablespace} was dropped during the backup");
    }
    cx.session().parts.get::<super::SessionBackup>().pin.get_or_init(|| Pin::new(cx.engine())).move_to(since);
    Ok(())
}

/// If the record of the last backup were archived, every backup would give a follower more to do.
fn is_archived(tablespace: TablespaceId, id: SpaceId) -> bool {
    (Space { tablespace, id }) != last_backup::SPACE
}

pub(super) fn close(cx: &Context, follow: bool) -> Result<Moment> {
    let mut moment = cx.wait(cx.engine().close_moment(follow))?;
    let mut catalog = cx.wait(cx.node().schema.current())?.catalog;
    let is_covered = |space: Space| moment.tablespaces.contains(&space.tablespace);
    // Asking Raft every time would cost it a write for each of a follower's rounds.
    if !catalog.relations().filter_map(|relation| row_space(relation)).all(is_covered) {
        cx.wait_for(cx.cluster().refresh())?.map_err(|cause| error!(CANNOT_CONNECT_NOW, "{cause}"))?;
        moment = cx.wait(cx.engine().close_moment(follow))?;
        catalog = cx.wait(cx.node().schema.current())?.catalog;
    }
    let config = cx.cluster().config();
    let describe = |id: &TablespaceId| {
        let tablespace = config.tablespaces.get(id)?;
        let (name, options) = (tablespace.name.clone(), describe_placement(&tablespace.placement));
        Some(Tablespace { id: id.0, name, options, after: 0, chunks: Vec::new() })
    };
    Ok(Moment {
        cluster: cx.cluster().cluster_id(),
        at: moment.at,
        row_id_bound: moment.unique_id_bound,
        tablespaces: moment.tablespaces.iter().filter_map(describe).collect(),
        late_counters: late_counters(cx, &catalog, moment.at)?,
    })
}

/// Every value in a row of the closed moment was reserved before now, but perhaps with a later timestamp.
fn late_counters(cx: &Context, catalog: &Catalog, after: Timestamp) -> Result<Option<Packed>> {
    let mut counters: BTreeMap<TablespaceId, Vec<SpaceId>> = BTreeMap::new();
    let sequences = catalog.relations().filter(|relation| relation.kind == RelationKind::Sequence);
    for space in sequences.filter_map(|sequence| row_space(sequence)) {
        counters.entry(space.tablespace).or_default().push(space.id);
    }
    if counters.is_empty() {
        return Ok(None);
    }
    let period = Period { after, through: cx.wait(cx.engine().close_moment(false))?.at, with_earlier: false };
    let mut chunk = Builder::default();
    for (tablespace, spaces) in counters {
        let mut next = Some(ChangeCursor::of_spaces(spaces));
        while let Some(cursor) = next {
            next = add_changes(cx, &mut chunk, tablespace, period, cursor)?;
        }
    }
    Ok(chunk.finish())
}

pub(super) fn spaces(cx: &Context, tablespace: TablespaceId, at: Timestamp) -> Result<Vec<(u64, u64)>> {
    begin_read(cx, tablespace, at)?;
    let spaces = cx.wait(cx.engine().spaces(tablespace, at))?;
    let spaces = spaces.into_iter().filter(|(space, _)| is_archived(tablespace, *space));
    Ok(spaces.map(|(space, size)| (space.0, size.rows)).collect())
}

/// The cursor is the lowest key that is left.
pub(super) fn rows(cx: &Context, space: Space, at: Timestamp, cursor: Option<Bytes>) -> Result<Batch> {
    begin_read(cx, space.tablespace, at)?;
    let (mut chunk, mut rest) =
        (Builder::default(), Some(KeyRange { start: cursor.unwrap_or_default(), end: None }));
    while let Some(range) = rest {
        let page;
        (page, rest) = cx.wait(cx.engine().rows_at(space, at, range))?;
        for (key, value) in page.iter() {
            cx.check_interrupts()?;
            chunk.push(Entry { space: space.id.0, at: 0, key, value: Some(value) });
            if chunk.ends_with(key, value) {
                return Ok(Batch { chunk: chunk.finish(), cursor: Some([key, &[0]].concat().into()) });
            }
        }
    }
    Ok(Batch { chunk: chunk.finish(), cursor: None })
}

pub(super) fn changes(
    cx: &Context,
    tablespace: TablespaceId,
    period: Period,
    cursor: Option<Bytes>,
) -> Result<Batch> {
    begin_read(cx, tablespace, period.after)?;
    let first =
        cursor.map_or(Ok(ChangeCursor::all()), |cursor| protocol::decode(&cursor)).map_err(unreadable)?;
    let (mut chunk, mut next) = (Builder::default(), Some(first));
    for _ in 0..MAX_CALLS {
        let Some(cursor) = next.take_if(|_| !chunk.is_full()) else { break };
        next = add_changes(cx, &mut chunk, tablespace, period, cursor)?;
    }
    Ok(Batch { chunk: chunk.finish(), cursor: next.map(|cursor| protocol::encode(&cursor).into()) })
}

fn add_changes(
    cx: &Context,
    chunk: &mut Builder,
    tablespace: TablespaceId,
    period: Period,
    cursor: ChangeCursor,
) -> Result<Option<ChangeCursor>> {
    let (changes, next) = cx.wait(cx.engine().changes(tablespace, period, cursor))?;
    for change in changes.iter().filter(|change| is_archived(tablespace, change.space)) {
        chunk.push(Entry {
            space: change.space.0,
            at: change.at,
            key: &change.key,
            value: change.value.as_deref(),
        });
    }
    // A scan at this node never waits, so this is where it shares the thread.
    cx.wait_for(tokio::task::yield_now())?;
    Ok(next)
}
