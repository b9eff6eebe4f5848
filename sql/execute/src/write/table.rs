//! One table that stores rows, prepared for writing: what a row must satisfy, and what a change entails.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_catalog::{Catalog, Constraint, ConstraintKind, KeyPart, Oid, Operation, Relation};
use quorate_context::counts::count;
use quorate_context::large_values::{self, Omit, Replaced};
use quorate_context::layout::{Key, MAX_KEY_BYTES};
use quorate_context::{Context, layout};
use quorate_txn::Space;
use quorate_values::encoding::key::Order;
use quorate_values::{Error, Result, Value};

use super::batch::Batch;
use super::capture::{self, Capture};
use super::checks::{Check, ForeignKeys};
use super::claims::Change;
use super::index::{Entry, Expected, KeyValues, SecondaryIndex};
use super::violation;
use crate::RowExpressions;
use crate::spill::within_memory;

/// A row of a table, under its key.
#[derive(Clone, Copy)]
pub(super) struct Version<'a> {
    pub table: &'a Table,
    pub key: &'a [u8],
    pub row: &'a [Value],
    /// The row as its lock found it, if it is stored already.
    pub stored: Option<&'a [u8]>,
}

pub(super) struct Table {
    pub relation: Arc<Relation>,
    pub space: Space,
    pub indexes: Vec<SecondaryIndex>,
    pub foreign_keys: ForeignKeys,
    pub capture: Capture,
    /// The columns of the clustering index; none if rows have hidden ids.
    key_columns: Vec<usize>,
    /// The [referable](layout::referable_columns) columns.
    unique_columns: Vec<usize>,
    not_null_columns: Vec<usize>,
    generated_columns: Vec<usize>,
    /// As in PostgreSQL, a constant that fails in these or in the checks is an error only once a row needs them.
    generators: Result<RowExpressions>,
    /// Check constraints in order of name, as PostgreSQL tests them.
    check_ids: Vec<Oid>,
    checks: Result<RowExpressions>,
}

impl Table {
    pub fn new(catalog: &Catalog, relation: &Arc<Relation>) -> Result<Self> {
        let mut checks: Vec<_> = relation.checks().collect();
        checks.sort_by_key(|(constraint, _)| &constraint.name);
        let (check_ids, checks): (_, Vec<_>) =
            checks.into_iter().map(|(check, test)| (check.id, test)).unzip();
        let (generated_columns, generators): (_, Vec<_>) = relation
            .live_columns()
            .filter_map(|column| Some((column.position(), column.generated()?)))
            .unzip();
        let key_columns =
            relation.clustering_index().and_then(|index| index.key_columns()).unwrap_or_default();
        let indexes = relation.secondary_indexes().map(|index| SecondaryIndex::new(catalog, relation, index));
        Ok(Self {
            relation: relation.clone(),
            space: layout::stored_space(relation)?,
            indexes: indexes.collect::<Result<_>>()?,
            foreign_keys: ForeignKeys::new(catalog, relation)?,
            capture: Capture::new(catalog, relation),
            key_columns: layout::positions(&key_columns),
            unique_columns: layout::referable_columns(relation).collect(),
            not_null_columns: relation
                .live_columns()
                .filter(|it| it.not_null)
                .map(|it| it.position())
                .collect(),
            generated_columns,
            generators: postpone_data_error(RowExpressions::for_table(&generators, relation.id, catalog))?,
            check_ids,
            checks: postpone_data_error(RowExpressions::for_table(&checks, relation.id, catalog))?,
        })
    }

    pub fn generate(&self, cx: &Context, row: &mut [Value]) -> Result<()> {
        for (index, &position) in self.generated_columns.iter().enumerate() {
            row[position] = self.generators.as_ref().map_err(Error::clone)?.evaluate(index, row, cx)?;
        }
        Ok(())
    }

    /// Tests a row's NOT NULL and check constraints.
    pub fn check(&self, cx: &Context, row: &[Value]) -> Result<()> {
        if let Some(&position) = self.not_null_columns.iter().find(|&&position| row[position].is_null()) {
            return Err(violation::null_value(cx, &self.relation, position, row));
        }
        for (index, &id) in self.check_ids.iter().enumerate() {
            if self.checks.as_ref().map_err(Error::clone)?.evaluate(index, row, cx)?.as_bool() == Some(false)
            {
                return Err(violation::failed_check(cx, &self.relation, id, row));
            }
        }
        Ok(())
    }

    /// Those of the `unread` large values that are not needed to delete a row, or to assign to some of its columns.
    pub fn omit(&self, unread: Omit, assigned: &[usize]) -> Omit {
        let relation = &self.relation;
        if self.capture.is_on() {
            return Omit::NONE;
        }
        // A row that moves takes new copies of them along.
        if self.key_columns.iter().any(|at| assigned.contains(at) || self.generated_columns.contains(at)) {
            return Omit::NONE;
        }
        let mut expressions: Vec<_> = relation.checks().map(|(_, test)| test).collect();
        expressions.extend(relation.live_columns().filter_map(|column| column.generated()));
        let mut read = Vec::new();
        for index in &relation.indexes {
            read.extend(&index.include);
            expressions.extend(&index.predicate);
            for key in &index.keys {
                match &key.part {
                    KeyPart::Column(number) => read.push(*number),
                    KeyPart::Expression { expression, .. } => expressions.push(expression),
                }
            }
        }
        for constraint in &relation.constraints {
            if let ConstraintKind::ForeignKey(key) = &constraint.kind {
                read.extend(&key.columns);
            }
        }
        read.extend(expressions.into_iter().flat_map(|expression| expression.row_columns()));
        unread.except(read.into_iter().map(layout::position).chain(self.generated_columns.iter().copied()))
    }

    pub fn is_clustered(&self) -> bool {
        !self.key_columns.is_empty()
    }

    /// Whether its rows have hidden ids, and no index entry, foreign key or entry in the change stream.
    pub fn is_bare(&self) -> bool {
        let refers = |constraint: &Constraint| matches!(constraint.kind, ConstraintKind::ForeignKey(_));
        self.relation.indexes.is_empty()
            && !self.relation.constraints.iter().any(refers)
            && !self.capture.is_on()
    }

    /// The row's primary key, or else a new hidden id.
    pub fn new_key(&self, cx: &Context, row: &[Value]) -> Result<Key> {
        let Some(index) = self.relation.clustering_index() else {
            return Ok(layout::hidden_key(cx.engine().unique_id().wrapping_add(self.relation.row_id_offset)));
        };
        let parts = self.key_columns.iter().map(|&at| (&row[at], Order::ASCENDING));
        let key = within_memory(|| layout::encode_key(parts, &index.collations))??;
        if key.len() > MAX_KEY_BYTES {
            return Err(violation::key_too_long(&index.name, key.len()));
        }
        Ok(key)
    }

    /// Stores a row that is [complete](super::target::Leaf::complete), and returns its key.
    pub fn insert(&self, cx: &Context, batch: &mut Batch, row: &[Value]) -> Result<Key> {
        let key = self.new_key(cx, row)?;
        let new = Version { table: self, key: &key, row, stored: None };
        self.add(cx, batch, new, None)?;
        count(cx, self.relation.id, |counts| counts.inserted += 1);
        capture::record(cx, batch, self, None, Some(row))?;
        ForeignKeys::note_change(cx, None, Some(new))?;
        Ok(key)
    }

    /// Deletes a row that is locked in the strongest mode.
    pub fn delete(&self, cx: &Context, batch: &mut Batch, old: Version) -> Result<()> {
        self.capture.admit(Operation::Delete)?;
        self.remove(cx, batch, old)?;
        count(cx, self.relation.id, |counts| counts.deleted += 1);
        capture::record(cx, batch, self, Some(old.row), None)?;
        ForeignKeys::note_change(cx, Some(old), None)
    }

    /// Replaces a locked row, of this table or of another partition, by one that is complete. Returns its key, if new.
    pub fn update(
        &self,
        cx: &Context,
        batch: &mut Batch,
        old: Version,
        row: &[Value],
    ) -> Result<Option<Key>> {
        old.table.capture.admit(Operation::Update)?;
        let stays_in_table = old.table.space == self.space;
        let keeps = |columns: &[usize]| {
            stays_in_table && columns.iter().all(|&at| old.row[at].is_identical(&row[at]))
        };
        if !keeps(&self.unique_columns) {
            batch.strengthen_lock(old.table.space, old.key);
        }
        let new_key = if keeps(&self.key_columns) { None } else { Some(self.new_key(cx, row)?) };
        let new = Version { table: self, key: new_key.as_deref().unwrap_or(old.key), row, stored: None };
        if stays_in_table && new.key == old.key {
            let affected = || self.indexes.iter().filter(|index| !index.is_unaffected(old.row, row));
            if affected().any(|index| index.unique) {
                batch.begin_update(self.space, old.key);
            }
            let replaced = old.stored.map(|stored| Replaced { stored, values: old.row });
            batch.put(cx, self.space, old.key, encode(cx, row, replaced)?);
            for index in affected() {
                reindex(cx, batch, index, Some(old), Some(new))?;
            }
        } else {
            large_values::forbid_unread(row)?;
            batch.begin_update(old.table.space, old.key);
            old.table.remove(cx, batch, old)?;
            self.add(cx, batch, new, Some(old))?;
        }
        if stays_in_table {
            count(cx, self.relation.id, |counts| counts.updated += 1);
            capture::record(cx, batch, self, Some(old.row), Some(row))?;
        } else {
            count(cx, old.table.relation.id, |counts| counts.deleted += 1);
            count(cx, self.relation.id, |counts| counts.inserted += 1);
            capture::record(cx, batch, old.table, Some(old.row), None)?;
            capture::record(cx, batch, self, None, Some(row))?;
        }
        batch.end_update(cx, || ForeignKeys::note_change(cx, Some(old), Some(new)))?;
        Ok(new_key)
    }

    fn add(&self, cx: &Context, batch: &mut Batch, new: Version, old: Option<Version>) -> Result<()> {
        let row = encode(cx, new.row, None)?;
        let origin = old.map(|old| Box::new((old.table.space, old.key.to_vec())));
        if self.is_clustered() {
            batch.claim(cx, self.space, new.key, Change::Insert(row, origin));
        } else if origin.is_some() {
            batch.add(cx, self.space, new.key, Change::Insert(row, origin));
        } else {
            batch.put(cx, self.space, new.key, row);
        }
        self.indexes.iter().try_for_each(|index| reindex(cx, batch, index, None, Some(new)))
    }

    fn remove(&self, cx: &Context, batch: &mut Batch, old: Version) -> Result<()> {
        batch.delete(cx, self.space, old.key);
        self.indexes.iter().try_for_each(|index| reindex(cx, batch, index, Some(old), None))
    }
}

fn encode(cx: &Context, row: &[Value], replaced: Option<Replaced>) -> Result<bytes::Bytes> {
    let stamp = layout::stamp(cx)?;
    within_memory(|| large_values::encode(cx, stamp, row, replaced))?
}

/// Passes on any error but a data exception, which would be the same at every attempt.
fn postpone_data_error<T>(outcome: Result<T>) -> Result<Result<T>> {
    match outcome {
        Err(error) if !error.code.as_str().starts_with("22") => Err(error),
        outcome => Ok(outcome),
    }
}

/// Replaces the entries of one version of a row by those of another under the same key.
fn reindex(
    cx: &Context,
    batch: &mut Batch,
    index: &SecondaryIndex,
    old: Option<Version>,
    new: Option<Version>,
) -> Result<()> {
    if let Some((exclusion, new)) = index.exclusion.as_ref().zip(new)
        && let Some(values) = index.excluded_values(cx, new.row)?
    {
        let before = old.filter(|_| !index.may_mislead()).map(|old| index.excluded_values(cx, old.row));
        let is_same = |before: KeyValues| before.iter().zip(&values).all(|(a, b)| a.is_identical(b));
        if !before.transpose()?.flatten().is_some_and(is_same) {
            super::checks::pending(cx).add(
                Check::Exclusion,
                exclusion.constraint,
                [&Value::from(new.key)],
            )?;
        }
    }
    if !index.is_inverted() {
        let entry = |version: Option<Version>| version.map_or(Ok(None), |it| index.entry(cx, it.key, it.row));
        return match old {
            Some(old) if index.may_mislead() => retract_entry(cx, batch, index, old, entry(new)?),
            _ => replace_entry(cx, batch, index, entry(old)?, entry(new)?),
        };
    }
    let entries = |version: Option<Version>| {
        version.map_or(Ok(BTreeMap::new()), |it| index.term_entries(cx, it.key, it.row))
    };
    let (old, new) = (entries(old)?, entries(new)?);
    old.keys().filter(|key| !new.contains_key(*key)).for_each(|key| batch.delete(cx, index.space, key));
    for (key, value) in new.into_iter().filter(|(key, value)| old.get(key) != Some(value)) {
        batch.put(cx, index.space, &key, value);
    }
    Ok(())
}

/// Like [`replace_entry`], for an index that [may not have](super::retraction) the entry that `old` calls for.
fn retract_entry(
    cx: &Context,
    batch: &mut Batch,
    index: &SecondaryIndex,
    old: Version,
    new: Option<Entry>,
) -> Result<()> {
    match index.expected_entry(cx, old.key, old.row)? {
        Expected::Entry(entry) if new.as_ref() == Some(&entry) => return Ok(()),
        Expected::Entry(entry) => batch.retract(cx, index.space, &entry.key, index.retraction(old.key, true)),
        Expected::Perhaps(key) => batch.retract(cx, index.space, &key, index.retraction(old.key, false)),
        Expected::Anywhere => batch.retract(cx, index.space, old.key, index.retraction(old.key, true)),
        Expected::Nothing => {}
    }
    replace_entry(cx, batch, index, None, new)
}

fn replace_entry(
    cx: &Context,
    batch: &mut Batch,
    index: &SecondaryIndex,
    old: Option<Entry>,
    new: Option<Entry>,
) -> Result<()> {
    if old == new {
        return Ok(());
    }
    let keeps_key = old.as_ref().map(|entry| &entry.key) == new.as_ref().map(|entry| &entry.key);
    if let Some(old) = old.filter(|_| !keeps_key) {
        batch.delete(cx, index.space, &old.key);
    }
    let Some(new) = new else { return Ok(()) };
    if new.is_exclusive() && !keeps_key {
        batch.claim(cx, index.space, &new.key, Change::Enter(new.value, index.row_space));
        return Ok(());
    }
    batch.put(cx, index.space, &new.key, new.value);
    match (index.deferrable_constraint, new.unique_prefix) {
        (Some(constraint), Some(length)) if !keeps_key => crate::write::checks::pending(cx).add(
            Check::Unique,
            constraint,
            [&Value::from(&new.key[..length])],
        ),
        _ => Ok(()),
    }
}
