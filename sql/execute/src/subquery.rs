//! Subqueries in expressions. A result is remembered for as long as the outer values that it depends on recur.

use quorate_plan::{HashKeys, Scalar, Slot, Subplan, SubplanKind};
use quorate_values::{Array, Result, Value, bail};
use rustc_hash::FxHashMap;

use super::evaluate::{Truth, any_is};
use super::key_table::KeyTable;
use super::{EVERY_ROW, RowStore, Run, start_for};

/// The memory that a remembered result takes besides its key and value.
pub(super) const ENTRY_BYTES: usize = 48;

pub(super) enum Cache {
    /// The results, by the row encoding of the outer values, with the memory taken.
    Results(FxHashMap<Vec<u8>, Value>, usize),
    Hashed(HashedRows),
    /// The rows of an uncorrelated `ANY`.
    Rows(RowStore),
}

/// The compared values of an uncorrelated `IN`.
pub(super) struct HashedRows {
    complete: KeyTable,
    with_nulls: KeyTable,
}

impl HashedRows {
    fn contains(&self, key: &[Value]) -> Truth {
        let has_null = key.iter().any(Value::is_null);
        if !has_null && self.complete.find(key).is_some() {
            return Some(true);
        }
        let might_equal =
            |row: &[Value]| row.iter().zip(key).all(|(a, b)| a.is_null() || b.is_null() || a == b);
        let might_hold = |rows: &KeyTable| (0..rows.len()).any(|row| might_equal(rows.key(row)));
        let is_unknown = might_hold(&self.with_nulls) || (has_null && might_hold(&self.complete));
        (!is_unknown).then_some(false)
    }
}

impl Run<'_> {
    pub(super) fn subquery(&mut self, subplan: &Subplan) -> Result<Value> {
        match &subplan.kind {
            SubplanKind::Any { test, columns, hashed } if subplan.free.is_empty() => {
                self.any_stored(subplan, test, columns, hashed.as_ref()).map(Value::from)
            }
            _ if let Some(inputs) = &subplan.inputs => self.remembered(subplan, inputs),
            _ => self.run_subquery(subplan),
        }
    }

    fn remembered(&mut self, subplan: &Subplan, inputs: &[Slot]) -> Result<Value> {
        let mut key = Vec::new();
        self.pack(&[], inputs, &mut key)?;
        if let Some(Cache::Results(results, _)) = self.shared().subqueries.get(&subplan.id)
            && let Some(result) = results.get(&key)
        {
            return Ok(result.clone());
        }
        let (result, budget) = (self.run_subquery(subplan)?, self.budget().bytes);
        let cache =
            self.shared().subqueries.entry(subplan.id).or_insert(Cache::Results(FxHashMap::default(), 0));
        if let Cache::Results(results, bytes) = cache {
            if *bytes > budget {
                results.clear();
                *bytes = 0;
            }
            *bytes += ENTRY_BYTES + key.len() + result.memory_size();
            results.insert(key, result.clone());
        }
        Ok(result)
    }

    fn run_subquery(&mut self, subplan: &Subplan) -> Result<Value> {
        let demand = if matches!(subplan.kind, SubplanKind::Array { .. }) { EVERY_ROW } else { 0 };
        let mut rows = start_for(demand, &subplan.node, self)?;
        match &subplan.kind {
            SubplanKind::Exists => rows.next(self).map(Value::from),
            SubplanKind::Scalar(output) => {
                if !rows.next(self)? {
                    return Ok(Value::Null);
                }
                let value = self.evaluate(output)?;
                if rows.next(self)? {
                    bail!(
                        CARDINALITY_VIOLATION,
                        "more than one row returned by a subquery used as an expression"
                    );
                }
                Ok(value)
            }
            SubplanKind::Array { element, stacks } => {
                let (mut elements, mut bytes) = (Vec::new(), 0);
                while rows.next(self)? {
                    let value = self.evaluate(element)?;
                    bytes += value.memory_size();
                    self.check_unspillable(bytes, "an ARRAY subquery")?;
                    elements.push(value);
                }
                if *stacks { stack(&elements) } else { Ok(Array::from(elements).into()) }
            }
            SubplanKind::Any { test, .. } => {
                let truths = std::iter::from_fn(|| match rows.next(self) {
                    Ok(has_row) => has_row.then(|| self.test(test)),
                    Err(error) => Some(Err(error)),
                });
                any_is(true, truths).map(Value::from)
            }
        }
    }

    fn any_stored(
        &mut self,
        subplan: &Subplan,
        test: &Scalar,
        columns: &[Slot],
        keys: Option<&HashKeys>,
    ) -> Result<Truth> {
        let cache = match (self.shared().subqueries.remove(&subplan.id), keys) {
            (Some(cache), _) => cache,
            (None, Some(keys)) => Cache::Hashed(self.hash_rows(subplan, keys)?),
            (None, None) => {
                let (mut rows, mut stored) =
                    (start_for(EVERY_ROW, &subplan.node, self)?, RowStore::new(columns.len(), self.budget()));
                while rows.next(self)? {
                    stored.push(self.saved(columns))?;
                }
                Cache::Rows(stored)
            }
        };
        let truth = match (&cache, keys) {
            (Cache::Hashed(rows), Some(keys)) => {
                self.values(&keys.outer, &mut Vec::new()).map(|key| rows.contains(key))
            }
            (Cache::Rows(rows), _) => {
                let test_row = |position| {
                    self.check_interrupts()?;
                    rows.read(position, |row| self.restore(columns, row))?;
                    self.test(test)
                };
                any_is(true, (0..rows.len()).map(test_row))
            }
            _ => Ok(None),
        };
        // The statement goes on after a rehearsal's error.
        self.shared().subqueries.insert(subplan.id, cache);
        truth
    }

    fn hash_rows(&mut self, subplan: &Subplan, keys: &HashKeys) -> Result<HashedRows> {
        let width = keys.inner.len();
        let mut hashed = HashedRows { complete: KeyTable::new(width), with_nulls: KeyTable::new(width) };
        let (mut rows, mut key) = (start_for(EVERY_ROW, &subplan.node, self)?, Vec::new());
        while rows.next(self)? {
            self.evaluate_all(&keys.inner, &mut key)?;
            let table =
                if key.iter().any(Value::is_null) { &mut hashed.with_nulls } else { &mut hashed.complete };
            table.insert(&key);
            self.check_unspillable(table.bytes(), "the distinct rows of an IN subquery")?;
        }
        Ok(hashed)
    }
}

/// Stacks a subquery's arrays into one. Unlike `ARRAY[...]`, `ARRAY(...)` takes no null or empty array.
fn stack(arrays: &[Value]) -> Result<Value> {
    for array in arrays {
        match array.as_array() {
            None => bail!(NULL_VALUE_NOT_ALLOWED, "cannot accumulate null arrays"),
            Some(array) if array.elements().is_empty() => {
                bail!(ARRAY_SUBSCRIPT_ERROR, "cannot accumulate empty arrays")
            }
            Some(_) => {}
        }
    }
    Ok(Array::stack(arrays)?.into())
}
