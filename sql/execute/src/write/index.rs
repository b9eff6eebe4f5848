//! Computes the keys of a row: its entry in an index, and its partition key.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_catalog::collation::KeyCollations;
use quorate_catalog::tree::{Callee, Expr};
use quorate_catalog::{Catalog, Deferral, Index, KeyPart, Oid, Relation};
use quorate_context::layout::{Key, MAX_KEY_BYTES};
use quorate_context::{Context, indexing, layout};
use quorate_txn::Space;
use quorate_values::encoding::key::Order;
use quorate_values::index::{OperatorClass, Section, Term, Terms};
use quorate_values::{Error, Result, Type, Value};
use smallvec::SmallVec;

use super::exclusion::Exclusion;
use super::retraction::Retraction;
use super::violation;
use crate::RowExpressions;

pub(super) type KeyValues = SmallVec<[Value; 2]>;

enum Part {
    Column(usize),
    Expression(usize),
}

/// The columns and expressions of an index key or partition key.
pub(super) struct KeyParts {
    parts: Vec<Part>,
    expressions: RowExpressions,
}

impl KeyParts {
    pub fn new<'a>(catalog: &Catalog, declared: impl IntoIterator<Item = &'a KeyPart>) -> Result<Self> {
        let mut expressions = Vec::new();
        let prepare = |part: &'a KeyPart| match part {
            KeyPart::Column(number) => Part::Column(layout::position(*number)),
            KeyPart::Expression { expression, .. } => {
                expressions.push(expression);
                Part::Expression(expressions.len() - 1)
            }
        };
        let parts = declared.into_iter().map(prepare).collect();
        Ok(Self { parts, expressions: RowExpressions::compile(&expressions, catalog)? })
    }

    pub fn values(&self, cx: &Context, row: &[Value]) -> Result<KeyValues> {
        let mut values = KeyValues::new();
        for part in &self.parts {
            values.push(match *part {
                Part::Column(position) => row[position].clone(),
                Part::Expression(index) => self.expressions.evaluate(index, row, cx)?,
            });
        }
        Ok(values)
    }
}

/// What an index holds for one row.
#[derive(PartialEq)]
pub(super) struct Entry {
    pub key: Key,
    pub value: Bytes,
    /// The length of the start of `key` that no other row may share, if the row is subject to that.
    pub unique_prefix: Option<usize>,
}

impl Entry {
    /// Whether another row with the same values would have this very key.
    pub fn is_exclusive(&self) -> bool {
        self.unique_prefix == Some(self.key.len())
    }
}

/// What an index that [may mislead](SecondaryIndex::may_mislead) should hold for a stored row.
pub(super) enum Expected {
    Entry(Entry),
    /// The predicate leaves the row out now, but if it once did not, the entry has this key.
    Perhaps(Key),
    /// The entry can no longer be computed.
    Anywhere,
    Nothing,
}

/// Whether it rests on something that can be redefined: a user's function, or a text search configuration.
fn may_be_redefined(expr: &Expr) -> bool {
    expr.any(|part| matches!(part.callee(), Some(Callee::User(_))) || part.ty.is(Type::REGCONFIG))
}

/// `None` if a value is to blame for the failure.
fn unless_invalid<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if ["22", "23", "54000"].iter().any(|class| error.code.as_str().starts_with(class)) => {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

/// An index with a space of its own, prepared for writing.
pub(super) struct SecondaryIndex {
    pub id: Oid,
    pub space: Space,
    pub row_space: Space,
    /// The unique constraint that it enforces, if that is deferrable.
    pub deferrable_constraint: Option<Oid>,
    pub unique: bool,
    pub exclusion: Option<Exclusion>,
    /// The class of each key, if the index is inverted or sketched.
    classes: Option<Vec<&'static OperatorClass>>,
    is_incomplete: bool,
    /// Whether its keys, and whether its predicate, call a user's function.
    keys_may_vary: bool,
    predicate_may_vary: bool,
    nulls_not_distinct: bool,
    parts: KeyParts,
    orders: Vec<Order>,
    pub collations: KeyCollations,
    included: Vec<usize>,
    predicate: Option<RowExpressions>,
    /// All the columns that an entry depends on, unless there are expressions.
    plain_columns: Option<Vec<usize>>,
    name: String,
}

impl SecondaryIndex {
    pub fn new(catalog: &Catalog, table: &Relation, index: &Index) -> Result<Self> {
        let space = layout::index_space(table, index)
            .ok_or_else(|| Error::internal(format!("index \"{}\" has no storage", index.name)))?;
        let constraint = table
            .constraint_of_index(index.id)
            .filter(|_| index.unique && index.deferral != Deferral::NotDeferrable);
        let key_columns = index.key_columns().filter(|_| index.predicate.is_none());
        Ok(Self {
            id: index.id,
            space,
            row_space: layout::stored_space(table)?,
            deferrable_constraint: constraint.map(|constraint| constraint.id),
            unique: index.unique,
            exclusion: Exclusion::new(catalog, table, index)?,
            classes: indexing::inverted_classes(catalog, table, index)?,
            is_incomplete: index.incomplete,
            keys_may_vary: index.keys.iter().any(|key| matches!(&key.part, KeyPart::Expression { expression, .. } if may_be_redefined(expression))),
            predicate_may_vary: index.predicate.as_ref().is_some_and(may_be_redefined),
            nulls_not_distinct: index.nulls_not_distinct,
            parts: KeyParts::new(catalog, index.keys.iter().map(|key| &key.part))?,
            orders: index.keys.iter().map(layout::key_order).collect(),
            collations: index.collations.clone(),
            included: layout::positions(&index.include),
            predicate: index
                .predicate
                .as_ref()
                .map(|it| RowExpressions::compile(&[it], catalog))
                .transpose()?,
            plain_columns: key_columns.map(|keys| layout::positions(&[&keys[..], &index.include].concat())),
            name: index.name.clone(),
        })
    }

    pub fn is_inverted(&self) -> bool {
        self.classes.is_some()
    }

    /// Whether two versions of a row, under one key, certainly have the same entry.
    pub fn is_unaffected(&self, old: &[Value], new: &[Value]) -> bool {
        self.plain_columns
            .as_ref()
            .is_some_and(|columns| columns.iter().all(|&at| old[at].is_identical(&new[at])))
    }

    /// Whether a row's entry must be [retracted](super::retraction), and not just deleted.
    pub fn may_mislead(&self) -> bool {
        self.keys_may_vary || self.predicate_may_vary || (self.is_incomplete && self.unique)
    }

    pub fn expected_entry(&self, cx: &Context, row_key: &[u8], row: &[Value]) -> Result<Expected> {
        match unless_invalid(self.entry(cx, row_key, row))? {
            Some(Some(entry)) => return Ok(Expected::Entry(entry)),
            Some(None) if !self.predicate_may_vary => return Ok(Expected::Nothing),
            None if self.keys_may_vary => return Ok(Expected::Anywhere),
            _ => {}
        }
        let mut key = layout::new_key();
        let written = unless_invalid(self.write_covered_key(cx, row_key, row, &mut key))?;
        Ok(written.map_or(Expected::Nothing, |_| Expected::Perhaps(key)))
    }

    pub fn retraction(&self, row_key: &[u8], is_expected: bool) -> Retraction {
        Retraction {
            row_key: row_key.to_vec(),
            searches: is_expected && self.keys_may_vary && !self.is_incomplete,
        }
    }

    fn covers(&self, cx: &Context, row: &[Value]) -> Result<bool> {
        self.predicate
            .as_ref()
            .map_or(Ok(true), |predicate| Ok(predicate.evaluate(0, row, cx)?.as_bool() == Some(true)))
    }

    /// The row's values of the keys, if an exclusion constraint on them would apply to it.
    pub fn excluded_values(&self, cx: &Context, row: &[Value]) -> Result<Option<KeyValues>> {
        let values = self.covers(cx, row)?.then(|| self.parts.values(cx, row)).transpose()?;
        Ok(values.filter(|values| !values.iter().any(Value::is_null)))
    }

    /// What the entries with these values of the leading keys start with, unless the index is inverted.
    pub fn key_start(&self, values: &[Value]) -> Result<Key> {
        layout::encode_key(values.iter().zip(self.orders.iter().copied()), &self.collations)
    }

    /// The keys and values of a row's entries in an inverted or sketched index.
    pub fn term_entries(&self, cx: &Context, row_key: &[u8], row: &[Value]) -> Result<BTreeMap<Key, Bytes>> {
        if !self.covers(cx, row)? {
            return Ok(BTreeMap::new());
        }
        let values = self.parts.values(cx, row)?;
        if let Some(sketching) = self.classes.iter().flatten().find_map(|class| class.sketching) {
            let mut entry = Vec::new();
            layout::write_entry(row_key, [], &mut entry);
            if !values[0].is_null() {
                (sketching.sketch)(&values[0], &mut entry)?;
            }
            return Ok(BTreeMap::from([(row_key.to_vec(), entry.into())]));
        }
        let (collated, bare) = (self.collations.all_collated(&values)?, layout::encode_entry(row_key, []));
        let mut entries = Vec::new();
        for (position, (value, class)) in collated.iter().zip(self.classes.iter().flatten()).enumerate() {
            if !value.is_null() {
                let section = Section::of_key(position);
                let take = &mut |term: Term| entries.push((section.start(term), bare.clone()));
                class.add_terms(value, &mut Terms { position, env: cx, take })?;
            }
        }
        if let Some(exclusion) = self.exclusion.as_ref().filter(|_| !values.iter().any(Value::is_null)) {
            let full = layout::encode_entry(row_key, &values);
            entries.extend(
                exclusion.entry_starts(cx, &collated)?.into_iter().map(|start| (start, full.clone())),
            );
        }
        entries.iter_mut().for_each(|(key, _)| key.extend_from_slice(row_key));
        Ok(entries.into_iter().collect())
    }

    /// All of a row's entries.
    pub fn entries(&self, cx: &Context, row_key: &[u8], row: &[Value]) -> Result<SmallVec<[Entry; 1]>> {
        if !self.is_inverted() {
            return Ok(self.entry(cx, row_key, row)?.into_iter().collect());
        }
        let entry = |(key, value)| Entry { key, value, unique_prefix: None };
        Ok(self.term_entries(cx, row_key, row)?.into_iter().map(entry).collect())
    }

    /// A row's entry in an index that is not inverted.
    pub fn entry(&self, cx: &Context, row_key: &[u8], row: &[Value]) -> Result<Option<Entry>> {
        let mut key = layout::new_key();
        let Some((values, unique_prefix)) = self.write_key(cx, row_key, row, &mut key)? else {
            return Ok(None);
        };
        Ok(Some(Entry {
            key,
            value: layout::encode_entry(row_key, self.covered(&values, row)),
            unique_prefix,
        }))
    }

    /// Passes the key and value of each of a row's [entries](Self::entries) to `visit`. For many rows in turn, since
    /// it seldom allocates.
    #[inline]
    pub fn visit_entries(
        &self,
        cx: &Context,
        (row_key, row): (&[u8], &[Value]),
        buffer: &mut Vec<u8>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        if self.is_inverted() {
            return self
                .entries(cx, row_key, row)?
                .iter()
                .try_for_each(|entry| visit(&entry.key, &entry.value));
        }
        buffer.clear();
        let Some((values, _)) = self.write_key(cx, row_key, row, buffer)? else { return Ok(()) };
        let key_length = buffer.len();
        layout::write_entry(row_key, self.covered(&values, row), buffer);
        visit(&buffer[..key_length], &buffer[key_length..])
    }

    /// Whether an entry may depend on the column at this position.
    pub fn reads(&self, position: usize) -> bool {
        self.plain_columns.as_ref().is_none_or(|columns| columns.contains(&position))
    }

    fn covered<'a>(&self, values: &'a [Value], row: &'a [Value]) -> impl Iterator<Item = &'a Value> {
        values.iter().chain(self.included.iter().map(|&at| &row[at]))
    }

    /// Fills the empty `key`, if the row has an entry. Returns the indexed values and [`Entry::unique_prefix`].
    #[inline]
    fn write_key(
        &self,
        cx: &Context,
        row_key: &[u8],
        row: &[Value],
        key: &mut Key,
    ) -> Result<Option<(KeyValues, Option<usize>)>> {
        if !self.covers(cx, row)? {
            return Ok(None);
        }
        self.write_covered_key(cx, row_key, row, key).map(Some)
    }

    #[inline]
    fn write_covered_key(
        &self,
        cx: &Context,
        row_key: &[u8],
        row: &[Value],
        key: &mut Key,
    ) -> Result<(KeyValues, Option<usize>)> {
        let values = self.parts.values(cx, row)?;
        crate::spill::within_memory(|| {
            layout::write_key(values.iter().zip(self.orders.iter().copied()), &self.collations, key)
        })??;
        if key.len() > MAX_KEY_BYTES {
            return Err(violation::key_too_long(&self.name, key.len()));
        }
        let must_be_unique = self.unique && (self.nulls_not_distinct || !values.iter().any(Value::is_null));
        let unique_prefix = must_be_unique.then_some(key.len());
        if !must_be_unique || self.deferrable_constraint.is_some() {
            key.extend_from_slice(row_key);
        }
        Ok((values, unique_prefix))
    }
}
