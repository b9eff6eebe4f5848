//! Finds the distinct keys of a batch, so that each becomes values and meets a hash table only once.

use std::hash::BuildHasher;

use arrow_array::Array;
use quorate_values::{Result, Value, float_order};
use rustc_hash::FxBuildHasher;

use super::vector::Vector;

const EMPTY: u32 = u32::MAX;
const MIXER: u64 = 0x9E37_79B9_7F4A_7C15;

/// Gives each row what `resolve` makes of its key. Keys are equal as for `GROUP BY`, and are resolved in the
/// order of their first rows.
pub(super) fn resolve(
    keys: &[Vector],
    len: usize,
    mut resolve: impl FnMut(&[Value]) -> Result<u32>,
) -> Result<Vec<u32>> {
    let mut key = Vec::with_capacity(keys.len());
    let resolve = |row| {
        key.clear();
        key.extend(keys.iter().map(|vector| vector.value(row).into_owned()));
        resolve(&key)
    };
    match keys {
        [Vector::Counts(_, array)] if array.null_count() == 0 => {
            let counts = &array.values()[..];
            resolve_each(len, |row| counts[row] as u64, |a, b| counts[a] == counts[b], resolve)
        }
        _ => resolve_each(
            len,
            |row| {
                keys.iter()
                    .fold(0, |all, vector| (all.wrapping_mul(MIXER)).rotate_left(26) ^ hash(vector, row))
            },
            |a, b| keys.iter().all(|vector| equal(vector, a, b)),
            resolve,
        ),
    }
}

#[inline(always)]
fn resolve_each(
    len: usize,
    hash: impl Fn(usize) -> u64,
    equal: impl Fn(usize, usize) -> bool,
    mut resolve: impl FnMut(usize) -> Result<u32>,
) -> Result<Vec<u32>> {
    // The first row of each key, at or after its hash's place. At most half are in use.
    let mut buckets = vec![EMPTY; (len.max(1) * 2).next_power_of_two()];
    let (mask, shift) = (buckets.len() - 1, u64::BITS - buckets.len().ilog2());
    let mut resolved = vec![0; len];
    for row in 0..len {
        if row > 0 && equal(row - 1, row) {
            resolved[row] = resolved[row - 1];
            continue;
        }
        let mut bucket = (hash(row).wrapping_mul(MIXER) >> shift) as usize;
        resolved[row] = loop {
            match buckets[bucket] {
                EMPTY => {
                    buckets[bucket] = row as u32;
                    break resolve(row)?;
                }
                first if equal(first as usize, row) => break resolved[first as usize],
                _ => bucket = (bucket + 1) & mask,
            }
        };
    }
    Ok(resolved)
}

#[inline]
fn hash(vector: &Vector, row: usize) -> u64 {
    match vector {
        Vector::Constant(_) => 0,
        _ if vector.is_null(row) => MIXER,
        Vector::Counts(_, array) => array.value(row) as u64,
        Vector::Floats(array) => FxBuildHasher.hash_one(float_order(array.value(row))),
        Vector::Bools(array) => array.value(row).into(),
        Vector::Texts(array) => FxBuildHasher.hash_one(array.value(row)),
        Vector::Values(values) => FxBuildHasher.hash_one(&values[row]),
    }
}

#[inline]
fn equal(vector: &Vector, a: usize, b: usize) -> bool {
    match vector {
        Vector::Constant(_) => true,
        Vector::Values(values) => values[a] == values[b],
        _ if vector.is_null(a) || vector.is_null(b) => vector.is_null(a) == vector.is_null(b),
        Vector::Counts(_, array) => array.value(a) == array.value(b),
        Vector::Floats(array) => float_order(array.value(a)) == float_order(array.value(b)),
        Vector::Bools(array) => array.value(a) == array.value(b),
        Vector::Texts(array) => array.value(a) == array.value(b),
    }
}
