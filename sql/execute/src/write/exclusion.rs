//! Exclusion constraints: no two rows may have keys for which all the constraint's operators are true.
//!
//! A writer first locks the [`Region`] that its row covers: the group of its equal keys, and the extents of those that
//! must not overlap. Rows that conflict have regions that overlap, so their writers take turns, and others do not
//! wait. Only then does it search the index, as it is by now, so of two that commit the second sees the first. A rival
//! that is found counts once nobody is writing it.

use bytes::Bytes;
use quorate_catalog::{Catalog, Index, Oid, Relation};
use quorate_context::layout::Key;
use quorate_context::{Context, indexing, layout};
use quorate_txn::{Isolation, KeyRange, LockRequest, Locked, Region, RowMode, Scan, TableMode};
use quorate_values::encoding::hash::hash_bytes;
use quorate_values::encoding::row;
use quorate_values::index::{
    Extent, Operand, OperatorClass, Search, SearchFn, Section, Term, Terms, ordered_term,
};
use quorate_values::{Body, Call, Error, Result, Type, Value};
use rustc_hash::FxHashSet;

use super::batch::{BATCH_ROWS, LOOK};
use super::index::{KeyValues, SecondaryIndex};
use super::lock::{concurrent_update, keeps_snapshot};
use super::rebuild::scan_table;
use super::violation;
use crate::matcher::entry_range;

const MAX_PARALLEL_SCANS: usize = 256;
/// The rows of one group that are checked together share this many locks.
const MAX_REGIONS_PER_GROUP: usize = 256;

enum Test {
    Equal,
    NotEqual,
    Operator(Operator),
}

struct Operator {
    body: fn(&Call) -> Result<Value>,
    ty: Type,
    class: &'static OperatorClass,
    search: SearchFn,
    /// Whether it can be true of values that only touch.
    is_adjacency: bool,
}

pub(super) struct Exclusion {
    pub constraint: Oid,
    /// One for each key.
    tests: Vec<Test>,
}

impl Exclusion {
    pub fn new(catalog: &Catalog, table: &Relation, index: &Index) -> Result<Option<Exclusion>> {
        let Some(constraint) = table.constraint_of_index(index.id).filter(|_| index.excludes()) else {
            return Ok(None);
        };
        let test = |(key, symbol): (_, &String)| match symbol.as_str() {
            "=" => Some(Test::Equal),
            "<>" => Some(Test::NotEqual),
            _ => {
                let class = indexing::key_class(catalog, table, index, key)?;
                let (function, search) = indexing::operator_of(class, symbol)?;
                let Body::Scalar(body) = function.body else { return None };
                let ty = key.part.ty(table).base(catalog);
                Some(Test::Operator(Operator { body, ty, class, search, is_adjacency: symbol == "-|-" }))
            }
        };
        let tests = index.keys.iter().zip(&index.exclusion).map(test).collect::<Option<_>>();
        let tests = tests.ok_or_else(|| Error::internal(format!("\"{}\" lacks an operator", index.name)))?;
        Ok(Some(Exclusion { constraint: constraint.id, tests }))
    }

    fn operators<'a>(
        &'a self,
        values: &'a [Value],
    ) -> impl Iterator<Item = (usize, &'a Operator, &'a Value)> {
        self.tests.iter().zip(values).enumerate().filter_map(|(position, (test, value))| match test {
            Test::Operator(operator) => Some((position, operator, value)),
            _ => None,
        })
    }

    fn group(&self, collated: &[Value]) -> u64 {
        let equal = self.tests.iter().zip(collated).filter(|(test, _)| matches!(test, Test::Equal));
        equal.fold(0, |hash, (_, value)| hash_bytes(&ordered_term(value), hash))
    }

    /// What the keys of a row's entries in its group start with, in an inverted index: one for each term of the first
    /// key that has an operator of its own.
    pub fn entry_starts(&self, cx: &Context, collated: &[Value]) -> Result<Vec<Key>> {
        let (section, mut starts) = (Section::of_group(self.group(collated)), Vec::new());
        if let Some((position, operator, value)) = self.operators(collated).next() {
            let take = &mut |term: Term| starts.push(section.start(term));
            operator.class.add_terms(value, &mut Terms { position, env: cx, take })?;
        }
        if starts.is_empty() {
            starts.push(section.start(Term::Bytes(&[])));
        }
        Ok(starts)
    }

    /// `None` if the row can conflict with no other.
    fn region(&self, collated: &[Value]) -> Result<Option<Region>> {
        let mut region = Region { group: self.group(collated), spans: Default::default() };
        for (_, operator, value) in self.operators(collated) {
            match operator.class.extent.map(|extent| extent(value)).transpose()? {
                Some(Extent::Empty) => return Ok(None),
                Some(extent) if operator.is_adjacency => {
                    region.spans.extend_from_slice(extent.widened().spans())
                }
                Some(extent) => region.spans.extend_from_slice(extent.spans()),
                None => {}
            }
        }
        Ok(Some(region))
    }

    /// Both rows' keys are collated, and none is null.
    fn conflict(&self, cx: &Context, ours: &[Value], theirs: &[Value]) -> Result<bool> {
        for (test, (a, b)) in self.tests.iter().zip(ours.iter().zip(theirs)) {
            let holds = match test {
                Test::Equal => a == b,
                Test::NotEqual => a != b,
                Test::Operator(Operator { body, ty, .. }) => {
                    let call =
                        Call { args: &[b.clone(), a.clone()], types: &[*ty; 2], result: Type::BOOL, env: cx };
                    body(&call)?.as_bool() == Some(true)
                }
            };
            if !holds {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Adds ranges that hold an entry of each value that a search finds. Returns false if there are none such.
fn add_ranges(section: &Section, search: &Search, ranges: &mut Vec<KeyRange>) -> bool {
    match search {
        Search::AtLeast(count, parts) => parts
            .iter()
            .take((parts.len() + 1).saturating_sub(*count))
            .all(|it| add_ranges(section, it, ranges)),
        _ => entry_range(section, search).map(|range| ranges.push(range)).is_some(),
    }
}

/// Joins neighbours, so that a bulk load holds few locks in each group.
fn coarsened(mut regions: Vec<Region>) -> Vec<Region> {
    regions.sort_unstable();
    regions.dedup();
    let hull = |neighbours: &[Region]| {
        let mut hull = neighbours[0].clone();
        for region in neighbours {
            hull.spans.iter_mut().zip(&region.spans).for_each(|(a, b)| *a = (a.0.min(b.0), a.1.max(b.1)));
        }
        hull
    };
    let groups = regions.chunk_by(|a, b| a.group == b.group);
    groups.flat_map(|group| group.chunks(group.len().div_ceil(MAX_REGIONS_PER_GROUP)).map(hull)).collect()
}

/// A row that the constraint applies to.
struct Subject {
    /// Empty if it is not stored yet.
    key: Key,
    values: KeyValues,
}

/// A stored row that conflicts with a subject.
struct Rival {
    row: Subject,
    locked: Locked,
}

/// An exclusion constraint's index, ready to be searched.
pub(super) struct Enforcer<'a> {
    cx: &'a Context,
    table: &'a Relation,
    index: &'a SecondaryIndex,
    exclusion: &'a Exclusion,
}

impl<'a> Enforcer<'a> {
    pub fn new(cx: &'a Context, table: &'a Relation, index: &'a SecondaryIndex) -> Option<Self> {
        Some(Enforcer { cx, table, index, exclusion: index.exclusion.as_ref()? })
    }

    fn subject(&self, key: &[u8], row: &[Value]) -> Result<Option<Subject>> {
        Ok(self.index.excluded_values(self.cx, row)?.map(|values| Subject { key: key.to_vec(), values }))
    }

    fn lock(&self, subjects: &[Subject]) -> Result<()> {
        let mut regions = Vec::new();
        for subject in subjects {
            regions.extend(self.exclusion.region(&self.index.collations.all_collated(&subject.values)?)?);
        }
        let statement = self.cx.statement();
        coarsened(regions)
            .chunks(BATCH_ROWS)
            .try_for_each(|some| self.cx.wait(statement.lock_regions(self.index.space, some)))
    }

    fn conflict(&self, ours: &[Value], theirs: &[Value]) -> Result<bool> {
        let (collations, theirs) = (&self.index.collations, &theirs[..ours.len().min(theirs.len())]);
        Ok(!theirs.iter().any(Value::is_null)
            && self.exclusion.conflict(
                self.cx,
                &collations.all_collated(ours)?,
                &collations.all_collated(theirs)?,
            )?)
    }

    /// Where the entries of the rows that may conflict with these values lie.
    fn ranges(&self, values: &[Value]) -> Result<Vec<KeyRange>> {
        if !self.index.is_inverted() {
            let equal = self.exclusion.tests.iter().take_while(|test| matches!(test, Test::Equal)).count();
            return Ok(vec![KeyRange::prefix(&self.index.key_start(&values[..equal])?)]);
        }
        let section = Section::of_group(self.exclusion.group(&self.index.collations.all_collated(values)?));
        let mut ranges = Vec::new();
        if let Some((position, operator, value)) = self.exclusion.operators(values).next()
            && add_ranges(
                &section,
                &(operator.search)(&Operand { value, position, env: self.cx })?,
                &mut ranges,
            )
        {
            return Ok(ranges);
        }
        Ok(Vec::from_iter(entry_range(&section, &Search::prefix([]))))
    }

    /// The first entry, apart from the `passed` ones, that conflicts with a subject.
    fn search<'s>(
        &self,
        subjects: &'s [Subject],
        passed: &FxHashSet<Bytes>,
    ) -> Result<Option<(&'s Subject, Bytes)>> {
        let reader = self.cx.step(Vec::new());
        let statement = reader.declare_fresh(&[layout::table_lock(self.table, TableMode::AccessShare)]);
        let (mut waiting, mut owners, mut scans) = (subjects.iter(), Vec::new(), Vec::new());
        loop {
            while scans.len() < MAX_PARALLEL_SCANS
                && let Some(subject) = waiting.next()
            {
                let ranges = self.ranges(&subject.values)?.into_iter();
                scans.extend(ranges.map(|range| Scan::new(self.index.space, range).latest()));
                owners.resize(scans.len(), subject);
            }
            if scans.is_empty() {
                return Ok(None);
            }
            for (subject, page) in owners.iter().zip(reader.wait(statement.next_pages(&mut scans))?) {
                for (_, entry) in page.iter().flat_map(|page| page.iter()) {
                    self.cx.check_interrupts()?;
                    let (row_key, values) = layout::split_entry(entry)?;
                    if row_key != subject.key
                        && !passed.contains(entry)
                        && self.conflict(&subject.values, &row::decode(values)?)?
                    {
                        return Ok(Some((*subject, Bytes::copy_from_slice(entry))));
                    }
                }
            }
            let mut is_running = scans.iter().map(|scan| !scan.is_done());
            owners.retain(|_| is_running.next() == Some(true));
            scans.retain(|scan| !scan.is_done());
        }
    }

    /// A row that conflicts with a subject, and that no other transaction is writing.
    fn rival<'s>(&self, subjects: &'s [Subject]) -> Result<Option<(&'s Subject, Rival)>> {
        let (cx, mut passed) = (self.cx, FxHashSet::default());
        // The search takes no lock, so under SERIALIZABLE the row that decides the outcome must.
        let is_serializable = cx.transaction().isolation() == Isolation::Serializable;
        let request = if is_serializable { LockRequest { mode: RowMode::Share, ..LOOK } } else { LOOK };
        while let Some((subject, entry)) = self.search(subjects, &passed)? {
            let key = layout::split_entry(&entry)?.0;
            let locked = cx.wait(cx.statement().lock(layout::stored_space(self.table)?, key, request))?;
            if let Some(stored) = &locked.row
                && let Some(row) = self.subject(key, &layout::decode_row(self.table, stored)?)?
                && self.conflict(&subject.values, &row.values)?
            {
                return Ok(Some((subject, Rival { row, locked })));
            }
            passed.insert(entry);
        }
        Ok(None)
    }

    /// Fails if one of the rows that the transaction has written under these keys conflicts with another.
    pub fn check(&self, mut keys: &[&[u8]]) -> Result<()> {
        let (reader, space) = (self.cx.step(Vec::new()), layout::stored_space(self.table)?);
        let statement = reader.declare_fresh(&[layout::table_lock(self.table, TableMode::AccessShare)]);
        let mut subjects = Vec::new();
        while !keys.is_empty() {
            let rows = reader.wait(statement.get_some(space, &keys[..keys.len().min(BATCH_ROWS)]))?;
            for (key, stored) in keys.iter().zip(&rows).filter_map(|(key, row)| Some((key, row.as_ref()?))) {
                subjects.extend(self.subject(key, &layout::decode_row(self.table, stored)?)?);
            }
            keys = &keys[rows.len()..];
        }
        self.lock(&subjects)?;
        self.rival(&subjects)?.map_or(Ok(()), |(subject, rival)| {
            Err(violation::excluded(self.cx, self.table, self.index.id, &subject.values, &rival.row.values))
        })
    }

    /// Whether a row may be inserted. If so, no conflicting one can commit before this transaction ends.
    pub fn admits(&self, row: &[Value]) -> Result<bool> {
        let (cx, subjects) = (self.cx, Vec::from_iter(self.subject(&[], row)?));
        // A row that is turned away should keep no lock.
        let mut found = self.rival(&subjects)?;
        if found.is_none() {
            self.lock(&subjects)?;
            found = self.rival(&subjects)?;
        }
        let Some((_, Rival { row, locked })) = found else { return Ok(true) };
        if keeps_snapshot(cx)
            && !locked.written_by_statement
            && cx.wait(cx.statement().get(layout::stored_space(self.table)?, &row.key))? != locked.row
        {
            return Err(concurrent_update());
        }
        Ok(false)
    }

    /// Fails if any two rows conflict. The index has just been built, and writers are kept out.
    pub fn validate(&self) -> Result<()> {
        let mut subjects = Vec::new();
        let test = |subjects: &mut Vec<Subject>| {
            if let Some((subject, entry)) = self.search(subjects, &FxHashSet::default())? {
                let theirs = row::decode(layout::split_entry(&entry)?.1)?;
                return Err(violation::excluded_in_new_index(
                    self.cx,
                    self.table,
                    self.index.id,
                    &subject.values,
                    &theirs,
                ));
            }
            subjects.clear();
            Ok(())
        };
        scan_table(self.cx, self.table, |key, row| {
            subjects.extend(self.subject(key, &row)?);
            if subjects.len() < BATCH_ROWS { Ok(()) } else { test(&mut subjects) }
        })?;
        test(&mut subjects)
    }
}

/// Runs the checks that writes have queued for a constraint.
pub(super) fn check_written(cx: &Context, constraint: Oid, row_keys: &[Value]) -> Result<()> {
    let Some((table, constraint)) = cx.catalog().constraint(constraint) else { return Ok(()) };
    let Some(index) = constraint.index().and_then(|index| table.index(index)) else { return Ok(()) };
    let index = SecondaryIndex::new(cx.catalog(), table, index)?;
    let keys: Vec<&[u8]> = row_keys.iter().filter_map(Value::as_bytes).collect();
    Enforcer::new(cx, table, &index).map_or(Ok(()), |enforcer| enforcer.check(&keys))
}
