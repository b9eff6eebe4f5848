//! Finds the rows that a search of an inverted index admits, in the order of their keys.
//!
//! Each term's rows lie in that order, so their *posting lists* are merged a window at a time, and each window costs
//! one round trip. A list that has not been read as far as some row is taken to have it. The rarest terms therefore
//! set the pace: they reach furthest with one page. A commoner term is kept up with only while it rules out enough
//! rows to pay for its entries, and otherwise skips ahead. The rows of a range of terms are in no order, so such a list
//! says nothing until it has been read whole. If the lists cannot tell which rows to take, the table is read.

use std::cmp::Ordering;
use std::collections::VecDeque;

use quorate_context::{Context, layout};
use quorate_txn::{KeyRange, Page, Scan, Space};
use quorate_values::Result;
use quorate_values::index::{Search, Section};
use smallvec::SmallVec;

const FIRST_PAGE_ROWS: usize = 64;
/// About how many entries one round reads of all lists together, if there are many.
const ROUND_ROWS: usize = 1 << 17;
const MAX_PARALLEL_SCANS: usize = 128;
/// Further terms that must all be present are left to the test of the rows.
const MAX_REQUIRED_TERMS: usize = 32;
/// A search with more terms and ranges reads the table.
const MAX_LISTS: usize = 10_000;
/// How many entries can be read for the cost of fetching and testing one row.
const ENTRIES_PER_ROW: usize = 8;
/// The ranges of one search may hold this many times `work_mem`.
const RANGE_MEMORY_FACTOR: usize = 16;

type RowKey = SmallVec<[u8; 16]>;

/// How far along the rows a list, or a part of the search, is known.
#[derive(Clone, Copy, PartialEq)]
enum Reach<'a> {
    Nowhere,
    Through(&'a [u8]),
    End,
}

#[derive(Clone, Copy)]
struct Direction {
    reverse: bool,
}

impl Direction {
    fn of_keys(self, a: &[u8], b: &[u8]) -> Ordering {
        if self.reverse { b.cmp(a) } else { a.cmp(b) }
    }

    fn order(self, a: Reach, b: Reach) -> Ordering {
        match (a, b) {
            (Reach::Through(a), Reach::Through(b)) => self.of_keys(a, b),
            _ if a == b => Ordering::Equal,
            (Reach::Nowhere, _) | (_, Reach::End) => Ordering::Less,
            _ => Ordering::Greater,
        }
    }

    fn covers(self, reach: Reach, key: &[u8]) -> bool {
        self.order(Reach::Through(key), reach).is_le()
    }
}

struct PostingList {
    /// What its entries' keys start with, if it is one term's.
    term: Option<Vec<u8>>,
    /// `None` once a range has been given up.
    scan: Option<Scan>,
    page_rows: usize,
    /// The rows that have been read and not yet passed.
    rows: VecDeque<RowKey>,
    /// For a term, the last row that it is known through.
    last: Option<RowKey>,
}

impl PostingList {
    fn reach(&self) -> Reach<'_> {
        match &self.scan {
            Some(scan) if scan.is_done() => Reach::End,
            _ => self.last.as_deref().map_or(Reach::Nowhere, Reach::Through),
        }
    }

    fn is_unread_range(&self) -> bool {
        self.term.is_none() && self.scan.as_ref().is_some_and(|scan| !scan.is_done())
    }
}

enum Condition {
    /// A position in the lists.
    Listed(usize),
    AtLeast(usize, Vec<Condition>),
}

/// The lists of a search, and how they combine.
struct Postings {
    direction: Direction,
    lists: Vec<PostingList>,
}

impl Postings {
    /// Adds the lists of a search. Returns `None` if it admits any row.
    fn add(&mut self, search: &Search, section: &Section, space: Space) -> Option<Condition> {
        let (count, parts) = match search {
            Search::OfKey(position, search) => return self.add(search, &Section::of_key(*position), space),
            Search::AtLeast(count, parts) => (*count, parts),
            _ if self.lists.len() >= MAX_LISTS => return None,
            _ => {
                let (term, range) = (section.start_of(search), entry_range(section, search)?);
                let scan = Some(Scan::new(space, range).reverse(self.direction.reverse));
                let (rows, last) = Default::default();
                self.lists.push(PostingList { term, scan, page_rows: FIRST_PAGE_ROWS, rows, last });
                return Some(Condition::Listed(self.lists.len() - 1));
            }
        };
        let (first_list, mut kept) = (self.lists.len(), Vec::new());
        let (mut needed, wanted) = (count.min(MAX_REQUIRED_TERMS), parts.len().saturating_sub(count));
        for part in parts.iter().take(wanted + needed) {
            match self.add(part, section, space) {
                // Requirements are pooled, so that the rarest of them all leads.
                Some(Condition::AtLeast(all, inner)) if wanted == 0 && all == inner.len() => {
                    needed += all - 1;
                    kept.extend(inner);
                }
                Some(condition) => kept.push(condition),
                None if needed > 1 => needed -= 1,
                None => {
                    self.lists.truncate(first_list);
                    return None;
                }
            }
        }
        if kept.len() == 1 { kept.pop() } else { Some(Condition::AtLeast(needed, kept)) }
    }

    /// Of `n` parts of which `k` must match, any `n - k + 1` have all the candidates between them.
    fn reach(&self, condition: &Condition) -> Reach<'_> {
        match condition {
            Condition::Listed(list) => self.lists[*list].reach(),
            Condition::AtLeast(count, parts) => {
                let mut reaches: Vec<_> = parts.iter().map(|part| self.reach(part)).collect();
                reaches.sort_unstable_by(|a, b| self.direction.order(*a, *b));
                reaches.get(count - 1).copied().unwrap_or(Reach::End)
            }
        }
    }

    /// The rows up to `limit`, which is within the condition's reach, that may match. Each part that reaches less far,
    /// and has ruled out enough rows to be worth following, is added to `lagging` with its length.
    fn candidates<'a>(
        &'a self,
        condition: &Condition,
        limit: Reach<'a>,
        lagging: &mut Vec<(Reach<'a>, usize)>,
    ) -> Vec<&'a [u8]> {
        let direction = self.direction;
        let (count, parts) = match condition {
            Condition::AtLeast(count, parts) => (*count, parts),
            Condition::Listed(list) => {
                let rows = self.lists[*list].rows.iter().map(|row| &row[..]);
                return rows.take_while(|row| direction.covers(limit, row)).collect();
            }
        };
        let reaches = parts.iter().map(|part| (part, self.reach(part)));
        let (complete, partial): (Vec<_>, Vec<_>) =
            reaches.partition(|(_, reach)| direction.order(*reach, limit).is_ge());
        let mut all: Vec<_> =
            complete.iter().flat_map(|(part, _)| self.candidates(part, limit, lagging)).collect();
        all.sort_by(|a, b| direction.of_keys(a, b));
        let mut votes: Vec<_> = all.chunk_by(|a, b| a == b).map(|same| (same[0], same.len())).collect();
        for (done, (part, reach)) in partial.iter().enumerate() {
            votes.retain(|(_, votes)| votes + partial.len() - done >= count);
            let listed =
                if *reach == Reach::Nowhere { Vec::new() } else { self.candidates(part, *reach, lagging) };
            let mut missed = 0;
            for (row, votes) in &mut votes {
                let lacks = direction.covers(*reach, row)
                    && listed.binary_search_by(|other| direction.of_keys(other, row)).is_err();
                if lacks { missed += 1 } else { *votes += 1 }
            }
            if missed > 0 && missed * ENTRIES_PER_ROW >= listed.len() {
                lagging.push((*reach, listed.len().max(FIRST_PAGE_ROWS)));
            }
        }
        votes.into_iter().filter(|(_, votes)| *votes >= count).map(|(row, _)| row).collect()
    }
}

/// The entries of a search for one term, a prefix or a range.
pub(super) fn entry_range(section: &Section, search: &Search) -> Option<KeyRange> {
    let between = |(start, end): (Vec<u8>, Vec<u8>)| KeyRange { start: start.into(), end: Some(end.into()) };
    section
        .start_of(search)
        .map(|start| KeyRange::prefix(&start))
        .or_else(|| section.range_of(search).map(between))
}

pub(super) enum Found {
    /// Entries that name rows.
    Entries(Page),
    Rows(Page),
}

pub(super) struct Matcher {
    index: Space,
    table: Space,
    postings: Postings,
    /// `None` once the lists have ended, or cannot help.
    condition: Option<Condition>,
    /// The last row that has been decided.
    passed: Option<RowKey>,
    /// The rest of the table, if that must be read.
    rest: Option<Scan>,
    /// How many entries of unfinished ranges have been read, and the memory that all ranges hold.
    range_rows: usize,
    range_bytes: usize,
}

impl Matcher {
    pub fn new(search: &Search, index: Space, table: Space, reverse: bool) -> Matcher {
        let mut postings = Postings { direction: Direction { reverse }, lists: Vec::new() };
        let condition = postings.add(search, &Section::of_key(0), index);
        let rest = condition.is_none().then(|| Scan::new(table, KeyRange::all()).reverse(reverse));
        Matcher { index, table, postings, condition, passed: None, rest, range_rows: 0, range_bytes: 0 }
    }

    /// The next rows, which may be none before the end.
    pub fn next(&mut self, cx: &Context) -> Result<Option<Found>> {
        if let Some(rest) = &mut self.rest {
            return Ok(cx.wait(cx.statement().next_page(rest))?.map(Found::Rows));
        } else if self.condition.is_none() {
            return Ok(None);
        }
        let has_read = self.read(cx)?;
        let entries = self.take_window();
        if entries.is_none() && !has_read {
            let (mut rest, reverse) = (KeyRange::all(), self.postings.direction.reverse);
            self.passed.iter().for_each(|passed| rest.pass(passed, reverse));
            (self.rest, self.postings.lists) =
                (Some(Scan::new(self.table, rest).reverse(reverse)), Vec::new());
        }
        Ok(Some(Found::Entries(entries.unwrap_or_default())))
    }

    /// Reads a page of each list that has little left to tell. Returns whether there was any.
    fn read(&mut self, cx: &Context) -> Result<bool> {
        let Postings { direction, lists } = &mut self.postings;
        let most_rows = (ROUND_ROWS / lists.len().max(1)).max(FIRST_PAGE_ROWS);
        let mut wanting: Vec<&mut PostingList> = lists
            .iter_mut()
            .filter(|list| list.scan.is_some() && list.reach() != Reach::End)
            .filter(|list| list.term.is_none() || list.rows.len() < FIRST_PAGE_ROWS / 2)
            .collect();
        for wanting in wanting.chunks_mut(MAX_PARALLEL_SCANS) {
            let mut scans = Vec::with_capacity(wanting.len());
            for list in wanting.iter_mut() {
                if let (Some(term), Some(passed)) = (&list.term, &self.passed)
                    && !direction.covers(list.reach(), passed)
                {
                    let mut rest = KeyRange::prefix(term);
                    rest.pass(&[term, &passed[..]].concat(), direction.reverse);
                    list.scan = Some(Scan::new(self.index, rest).reverse(direction.reverse));
                    (list.last, list.page_rows) = (Some(passed.clone()), FIRST_PAGE_ROWS);
                }
                scans.extend(list.scan.take().map(|scan| scan.expecting(list.page_rows)));
                list.page_rows = (list.page_rows * 4).min(most_rows);
            }
            let pages = cx.wait(cx.statement().next_pages(&mut scans))?;
            for ((list, scan), page) in wanting.iter_mut().zip(scans).zip(pages) {
                let before = list.rows.len();
                for (_, entry) in page.iter().flat_map(Page::iter) {
                    list.rows.push_back(RowKey::from_slice(layout::split_entry(entry)?.0));
                }
                if list.term.is_some() {
                    list.last = list.rows.back().cloned().or(list.last.take());
                } else {
                    self.range_rows += list.rows.len() - before;
                    self.range_bytes += page.as_ref().map_or(0, Page::size);
                    if scan.is_done() {
                        put_in_order(&mut list.rows, *direction, self.passed.as_deref());
                    }
                }
                list.scan = Some(scan);
            }
            let settings = cx.settings();
            if self.range_bytes
                > (settings.work_mem * RANGE_MEMORY_FACTOR).min(settings.max_statement_memory / 4)
            {
                for list in wanting.iter_mut().filter(|list| list.is_unread_range()) {
                    (list.scan, list.rows) = (None, VecDeque::new());
                }
            }
        }
        Ok(!wanting.is_empty())
    }

    /// Decides as many rows as the lists allow, unless it is better to read more first.
    fn take_window(&mut self) -> Option<Page> {
        let (postings, condition) = (&self.postings, self.condition.as_ref()?);
        let (direction, passed) =
            (postings.direction, self.passed.as_deref().map_or(Reach::Nowhere, Reach::Through));
        let (mut limit, mut lagging) = (postings.reach(condition), Vec::new());
        if direction.order(limit, passed).is_le() {
            return None;
        }
        let mut rows = postings.candidates(condition, limit, &mut lagging);
        lagging.sort_unstable_by(|a, b| direction.order(b.0, a.0));
        for (reach, page_rows) in lagging {
            let certain = rows.partition_point(|row| direction.covers(reach, row));
            if (rows.len() - certain) * ENTRIES_PER_ROW > page_rows {
                rows.truncate(certain);
                limit = reach;
            }
        }
        if postings.lists.iter().any(PostingList::is_unread_range)
            && self.range_rows < rows.len() * ENTRIES_PER_ROW
        {
            return None;
        }
        let (mut entries, mut entry) = (Page::default(), Vec::new());
        for row in rows {
            entry.clear();
            layout::write_entry(row, [], &mut entry);
            entries.push(&[], &entry);
        }
        let Reach::Through(last) = limit else {
            self.condition = None;
            return Some(entries);
        };
        let last = RowKey::from_slice(last);
        for list in self.postings.lists.iter_mut().filter(|list| !list.is_unread_range()) {
            list.rows.drain(..list.rows.partition_point(|row| direction.of_keys(row, &last).is_le()));
        }
        (self.passed, self.range_rows) = (Some(last), 0);
        Some(entries)
    }
}

/// Makes a posting list of the rows of a range of terms.
fn put_in_order(rows: &mut VecDeque<RowKey>, direction: Direction, passed: Option<&[u8]>) {
    let mut sorted = Vec::from(std::mem::take(rows));
    sorted.retain(|row| passed.is_none_or(|passed| direction.of_keys(row, passed).is_gt()));
    sorted.sort_unstable_by(|a, b| direction.of_keys(a, b));
    sorted.dedup();
    *rows = sorted.into();
}
