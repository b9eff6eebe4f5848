//! Merges the journals of all tablespaces. A reader holds about one page of each.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures::future::try_join_all;

use super::Position;
use super::journal::{CommitKey, Part, number};
use super::protocol::{StreamAnswer, StreamRequest};
use crate::node::TxnNode;
use crate::protocol::unexpected;
use crate::record::decode;
use crate::xid::Xid;
use crate::{CatalogVersion, Change, ChangeCursor, Engine, Period, Result, Space, TablespaceId, Timestamp};

/// Reads one database's commits, in rounds. After an error, or if a call is dropped, it must not be used again.
pub struct Reader {
    engine: Engine,
    database: u32,
    /// Every commit before this has been returned.
    position: Position,
    /// The end of the current round.
    through: Timestamp,
    journals: Vec<Journal>,
    /// The timestamp of the last commit, and how many have had it.
    ties: (Timestamp, u64),
    /// The catalog's changes that have yet to be returned, oldest first.
    catalog_changes: VecDeque<Change>,
}

/// What is left of one tablespace's commits in a round.
struct Journal {
    tablespace: TablespaceId,
    commits: VecDeque<(CommitKey, Part)>,
    /// Where the commits that have not been fetched begin.
    rest: Option<CommitKey>,
    catalog: CatalogVersion,
}

impl Journal {
    async fn fetch(&mut self, node: &TxnNode, through: Timestamp) -> Result<()> {
        let Some(from) = self.rest.filter(|_| self.commits.is_empty()) else { return Ok(()) };
        let answer = node.ask_stream(self.tablespace, StreamRequest::Commits { from, through }).await?;
        let StreamAnswer::Rows { page, is_last, catalog } = answer else { return Err(unexpected(answer)) };
        for (key, part) in page.iter() {
            self.commits.push_back((CommitKey::decode(key), decode(part)?));
        }
        let last = self.commits.back().map(|(key, _)| *key).filter(|_| !is_last);
        (self.rest, self.catalog) = (last.map(|key| CommitKey { journal: key.journal + 1, ..key }), catalog);
        Ok(())
    }
}

impl Reader {
    /// Starts at a position that a slot has not passed. Needs version 2.
    pub fn new(engine: &Engine, database: u32, position: Position) -> Reader {
        Reader {
            engine: engine.clone(),
            database,
            position,
            through: position.floor(),
            journals: Vec::new(),
            ties: (0, 0),
            catalog_changes: VecDeque::new(),
        }
    }

    /// Every commit before this has been returned.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Begins a round, with every commit that has been acknowledged. The last round must have been read to its end.
    pub async fn catch_up(&mut self) -> Result<()> {
        let node = self.engine.0.clone();
        let (after, through) = (self.through, node.latest_change(&node.tablespaces(), false).await?);
        if through <= after {
            return Ok(());
        }
        self.through = through;
        self.journals.clear();
        self.add_journals(after).await?;
        let catalog = self.journals.iter().map(|journal| journal.catalog).max().unwrap_or_default();
        // A new tablespace has a clock of its own, but its first commit changes the catalog.
        if node.surveyed.load(Ordering::Acquire) < catalog.0 {
            node.refresh_tablespaces().await?;
            node.surveyed.fetch_max(catalog.0, Ordering::AcqRel);
        }
        self.add_journals(after).await?;
        if catalog.0 > after {
            self.fetch_catalog_changes(Period { after, through, with_earlier: false }).await?;
        }
        Ok(())
    }

    async fn add_journals(&mut self, after: Timestamp) -> Result<()> {
        for tablespace in self.engine.0.tablespaces() {
            if !self.journals.iter().any(|journal| journal.tablespace == tablespace) {
                let (commits, rest) = (VecDeque::new(), Some(CommitKey { at: after + 1, journal: 0 }));
                self.journals.push(Journal { tablespace, commits, rest, catalog: CatalogVersion(0) });
            }
        }
        self.fetch().await
    }

    async fn fetch(&mut self) -> Result<()> {
        let (node, through) = (&*self.engine.0, self.through);
        let wanting = self.journals.iter_mut().filter(|it| it.commits.is_empty() && it.rest.is_some());
        let fetches: Vec<_> = wanting.map(|journal| journal.fetch(node, through)).collect();
        try_join_all(fetches).await.map(drop)
    }

    async fn fetch_catalog_changes(&mut self, period: Period) -> Result<()> {
        let (mut next, mut all) = (Some(ChangeCursor::of_spaces([Space::CATALOG.id])), Vec::new());
        while let Some(cursor) = next {
            let changes;
            (changes, next) = self.engine.changes(TablespaceId::GLOBAL, period, cursor).await?;
            all.extend(changes);
        }
        all.sort_by_key(|change| change.at);
        self.catalog_changes.extend(all);
        Ok(())
    }

    /// The round's next commit.
    pub async fn next_commit(&mut self) -> Result<Option<Commit>> {
        loop {
            self.fetch().await?;
            let firsts = self.journals.iter().filter_map(|journal| journal.commits.front());
            let Some((key, xid, database, entry_bound)) =
                firsts.map(|(key, part)| (*key, part.xid, part.database, part.entry_bound)).min()
            else {
                self.position = self.position.max(Position::after(self.through));
                return Ok(None);
            };
            let mut parts = Vec::new();
            for journal in &mut self.journals {
                let part = journal.commits.pop_front_if(|(first, _)| *first == key);
                parts.extend(part.map(|(_, part)| PartReader::new(journal.tablespace, part)));
            }
            let earlier = if self.ties.0 == key.at { self.ties.1 } else { 0 };
            self.ties = (key.at, earlier + 1);
            let position = Position::of_commit(key.at, earlier)?;
            if database == self.database && position >= self.position {
                let node = self.engine.0.clone();
                let commit = Commit { xid, at: key.at, position, node, key, entry_bound, parts };
                self.position = commit.end();
                return Ok(Some(commit));
            }
        }
    }

    /// Takes the changes to the catalog's rows that came before a timestamp of this round, oldest first.
    pub fn catalog_changes_before(&mut self, at: Timestamp) -> Vec<Change> {
        let count = self.catalog_changes.partition_point(|change| change.at < at);
        self.catalog_changes.drain(..count).collect()
    }
}

/// A committed transaction, whose entries are fetched as they are read.
pub struct Commit {
    pub xid: Xid,
    pub at: Timestamp,
    pub position: Position,
    node: Arc<TxnNode>,
    key: CommitKey,
    entry_bound: u64,
    parts: Vec<PartReader>,
}

impl Commit {
    /// A reader that starts here begins with the next commit.
    pub fn end(&self) -> Position {
        Position(self.position.0 + 1)
    }

    /// The position of its first entry, or one before that. As in PostgreSQL, it may lie before earlier commits.
    pub fn start(&self) -> Position {
        Position(self.position.0 - self.entry_bound)
    }

    /// The next entry in the order in which they were recorded, with a position of its own.
    pub async fn next_entry(&mut self) -> Result<Option<(Position, Bytes)>> {
        for part in self.parts.iter_mut().filter(|part| part.entries.is_empty()) {
            part.fetch(&self.node, self.key).await?;
        }
        let start = self.start();
        let unread = self.parts.iter_mut().filter(|part| !part.entries.is_empty());
        let first = unread.min_by_key(|part| part.entries[0].0).and_then(|part| part.entries.pop_front());
        Ok(first.map(|(number, entry)| (Position(start.0 + number), entry)))
    }
}

/// What is left of a commit's entries in one tablespace.
struct PartReader {
    tablespace: TablespaceId,
    /// It is taken once the staged entries have been read.
    part: Option<Part>,
    entries: VecDeque<(u64, Bytes)>,
    /// A number above those fetched. An entry whose staging was cancelled may be both staged and in the part.
    next: u64,
}

impl PartReader {
    fn new(tablespace: TablespaceId, part: Part) -> Self {
        PartReader { tablespace, part: Some(part), entries: VecDeque::new(), next: 0 }
    }

    async fn fetch(&mut self, node: &TxnNode, commit: CommitKey) -> Result<()> {
        if let Some(part) = self.part.as_mut().filter(|part| part.has_staged) {
            let answer =
                node.ask_stream(self.tablespace, StreamRequest::Entries { commit, from: self.next }).await?;
            let StreamAnswer::Rows { page, is_last, .. } = answer else { return Err(unexpected(answer)) };
            part.has_staged = !is_last;
            page.iter().for_each(|(key, entry)| self.push(key, entry));
        }
        if let Some(part) = self.part.take_if(|part| !part.has_staged) {
            part.entries.iter().for_each(|write| self.push(write.key, write.value.unwrap_or_default()));
        }
        Ok(())
    }

    fn push(&mut self, key: &[u8], entry: &[u8]) {
        if number(key) >= self.next {
            self.next = number(key) + 1;
            self.entries.push_back((number(key), Bytes::copy_from_slice(entry)));
        }
    }
}
