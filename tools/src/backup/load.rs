//! Restoring: checks the files, makes the missing tablespaces, and loads everything in one transaction.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use indicatif::HumanCount;
use quorate_backup::chunk::{self, Builder, Entry};
use quorate_backup::fit::Scope;
use quorate_backup::protocol::{Created, Destination, Request, Restoration};
use quorate_backup::{ChunkFile, Tablespace};
use quorate_txn::TablespaceId;
use quorate_values::encoding::text::quote_identifier;

use super::archive::Archive;
use super::connection::{Connection, sqlstate};
use super::picture::{Picture, read_runs};
use super::{progress, show_time};
use crate::client::Target;
use crate::signals::Stop;
use crate::terminal::printable;

/// Changes are gathered up to this much, so that a row that changed often is sent seldom.
const GATHERED_BYTES: usize = 32 << 20;
/// Roughly what a gathered change costs besides its key and value.
const CHANGE_OVERHEAD_BYTES: usize = 96;
/// A row may be larger than a message, so its chunk goes in pieces.
const PIECE_BYTES: usize = 8 << 20;
/// A lock site that moves ends the transaction, and those of a new cluster do move, to even out the load.
const MAX_ATTEMPTS: u32 = 5;

const CONFLICTS: [&str; 2] = ["40001", "40P01"];
const DUPLICATE_OBJECT: &str = "42710";
const IMPOSSIBLE_PLACEMENT: &str = "22023";
const OUTCOME_UNKNOWN: &str = "40003";

pub async fn run(archive: &Archive, target: Target, at: Option<&str>, scope: Scope) -> Result<()> {
    let mut connection = Connection::open(target).await?;
    let picture = Picture::find(archive, at).await?;
    let restoration = picture.survey(archive, scope).await?;
    let mut needed = Vec::new();
    for id in connection.send::<BTreeSet<u32>>(Request::Check(restoration.clone())).await? {
        let lost = || {
            format!("tablespace {id} was dropped before its last changes were archived; try an earlier --at")
        };
        needed.push(picture.tablespace(id).with_context(lost)?);
    }

    let (mut stop, mut made, mut attempts) = (Stop::listen()?, Vec::new(), 1);
    let error = loop {
        let loading = async {
            for tablespace in needed.iter().filter(|it| !TablespaceId(it.id).is_built_in()) {
                if create_tablespace(&connection, tablespace).await? {
                    made.push(tablespace.name.clone());
                }
            }
            load(archive, &connection, &picture, restoration.clone()).await
        };
        let error = match stop.unless_asked(loading).await {
            None => break anyhow!("interrupted"),
            Some(Err(error)) => error,
            Some(Ok((entries, notes))) => match connection.execute("COMMIT").await {
                Ok(()) => {
                    notes.iter().for_each(|note| println!("Note: {}.", printable(note)));
                    println!("Restored as of {}: {} entries.", show_time(picture.at), HumanCount(entries));
                    return Ok(());
                }
                Err(error) if sqlstate(&error).is_none_or(|code| code == OUTCOME_UNKNOWN) => {
                    bail!("the commit went unanswered, so all of the restore is there or none: {error:#}")
                }
                Err(error) => error,
            },
        };
        if attempts == MAX_ATTEMPTS || !sqlstate(&error).is_some_and(|code| CONFLICTS.contains(&code)) {
            break error;
        }
        eprintln!("quorate: starting again after: {error:#}");
        attempts += 1;
        if let Err(error) = connection.reopen().await {
            break error;
        }
    };
    drop_tablespaces(&mut connection, &made).await;
    Err(error.context("nothing was restored"))
}

/// Returns false if the cluster has a tablespace of this name already.
async fn create_tablespace(connection: &Connection, tablespace: &Tablespace) -> Result<bool> {
    let plain = format!("CREATE TABLESPACE {}", quote_identifier(&tablespace.name));
    let options = tablespace.options.iter().filter_map(|option| option.split_once('='));
    let options: Vec<_> = options
        .map(|(name, value)| format!("{} = '{}'", quote_identifier(name), value.replace('\'', "''")))
        .collect();
    let placed =
        if options.is_empty() { plain.clone() } else { format!("{plain} WITH ({})", options.join(", ")) };
    let Err(error) = connection.execute(&placed).await else { return Ok(true) };
    match sqlstate(&error) {
        Some(DUPLICATE_OBJECT) => Ok(false),
        Some(IMPOSSIBLE_PLACEMENT) => {
            let note =
                format!("tablespace \"{}\" gets the default placement, because {error}", tablespace.name);
            println!("Note: {}.", printable(&note));
            connection.execute(&plain).await.map(|()| true)
        }
        _ => Err(error),
    }
}

/// Tablespaces lie outside transactions, so a restore that fails takes back those that it made.
async fn drop_tablespaces(connection: &mut Connection, names: &[String]) {
    if names.is_empty() {
        return;
    }
    // A new connection, since the old one may be broken or amid a request. Closing that rolls it back.
    _ = connection.reopen().await;
    for name in names {
        if let Err(error) = connection.execute(&format!("DROP TABLESPACE {}", quote_identifier(name))).await {
            eprintln!("quorate: the empty tablespace \"{}\" remains: {error:#}", printable(name));
        }
    }
}

/// Does everything but commit. Returns the number of entries loaded, and the notes for the operator.
async fn load(
    archive: &Archive,
    connection: &Connection,
    picture: &Picture,
    restoration: Restoration,
) -> Result<(u64, Vec<String>)> {
    connection.execute("BEGIN").await?;
    let Created { destinations, notes } = connection.send(Request::Create(restoration)).await?;
    let destinations: BTreeMap<u64, Destination> = destinations.into_iter().collect();
    let is_wanted = |chunk: &ChunkFile| chunk.space.is_none_or(|space| destinations.contains_key(&space));
    let wanted = picture.runs().flat_map(|run| run.chunks).filter(|chunk| is_wanted(chunk));
    let progress = progress("Restoring", wanted.map(|chunk| chunk.entries).sum());
    let mut loader =
        Loader { connection, destinations: &destinations, gathered: BTreeMap::new(), bytes: 0, entries: 0 };
    read_runs(archive, picture.runs(), is_wanted, async |listed, file, replay| {
        match listed.space {
            Some(space) => loader.send(space, file, listed.entries).await?,
            None => {
                for entry in chunk::entries(&chunk::unpack(&file)?) {
                    let entry = entry?;
                    if destinations.contains_key(&entry.space) && replay.picks(&entry) {
                        loader.gather(entry);
                    }
                }
            }
        }
        if loader.bytes >= GATHERED_BYTES {
            loader.send_gathered().await?;
        }
        progress.inc(listed.entries);
        Ok(())
    })
    .await?;
    loader.send_gathered().await?;
    Ok((loader.entries, notes))
}

/// The last value of each key, or `None` if it was deleted.
type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

struct Loader<'a> {
    connection: &'a Connection,
    destinations: &'a BTreeMap<u64, Destination>,
    gathered: BTreeMap<u64, Changes>,
    bytes: usize,
    entries: u64,
}

impl Loader<'_> {
    async fn send(&mut self, space: u64, mut chunk: Bytes, entries: u64) -> Result<()> {
        while chunk.len() > PIECE_BYTES {
            self.connection.send::<()>(Request::Piece(chunk.split_to(PIECE_BYTES))).await?;
        }
        self.entries += entries;
        self.connection.send(Request::Load { destination: self.destinations[&space].clone(), chunk }).await
    }

    fn gather(&mut self, Entry { space, key, value, .. }: Entry<'_>) {
        let size = |value: Option<&[u8]>| CHANGE_OVERHEAD_BYTES + key.len() + value.map_or(0, <[u8]>::len);
        self.bytes += size(value);
        if let Some(replaced) =
            self.gathered.entry(space).or_default().insert(key.to_vec(), value.map(<[u8]>::to_vec))
        {
            self.bytes -= size(replaced.as_deref());
        }
    }

    async fn send_gathered(&mut self) -> Result<()> {
        self.bytes = 0;
        for (space, changes) in std::mem::take(&mut self.gathered) {
            let mut changes = changes.into_iter();
            loop {
                let mut chunk = Builder::default();
                while !chunk.is_full()
                    && let Some((key, value)) = changes.next()
                {
                    chunk.push(Entry { space, at: 0, key: &key, value: value.as_deref() });
                }
                let Some(packed) = chunk.finish() else { break };
                self.send(space, packed.file, packed.entries).await?;
            }
        }
        Ok(())
    }
}
