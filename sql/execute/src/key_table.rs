//! A hash set of rows of values, which numbers them in the order in which they were added.

use std::hash::BuildHasher;

use quorate_values::Value;
use rustc_hash::FxBuildHasher;

const EMPTY: u32 = u32::MAX;
const MIN_BUCKETS: usize = 16;

/// Keys are equal as they are for `GROUP BY`, so a null equals a null.
pub(super) struct KeyTable {
    width: usize,
    len: usize,
    values: Vec<Value>,
    /// A key's number and its hash, at or after the hash's place. At most half are in use.
    buckets: Vec<(u32, u32)>,
    bytes: usize,
}

impl KeyTable {
    pub fn new(width: usize) -> KeyTable {
        KeyTable { width, len: 0, values: Vec::new(), buckets: vec![(EMPTY, 0); MIN_BUCKETS], bytes: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.bytes + size_of_val(&self.buckets[..])
    }

    #[inline]
    pub fn key(&self, number: usize) -> &[Value] {
        &self.values[number * self.width..][..self.width]
    }

    #[inline]
    pub fn find(&self, key: &[Value]) -> Option<usize> {
        self.search(key, hash(key)).ok()
    }

    /// The key's number, and whether it is new.
    #[inline]
    pub fn insert(&mut self, key: &[Value]) -> (usize, bool) {
        let hash = hash(key);
        match self.search(key, hash) {
            Ok(number) => (number, false),
            Err(bucket) => (self.add(key, hash, bucket), true),
        }
    }

    /// The key's number, or else the bucket in which it belongs.
    #[inline(always)]
    fn search(&self, key: &[Value], hash: u32) -> Result<usize, usize> {
        let mask = self.buckets.len() - 1;
        let mut bucket = hash as usize & mask;
        loop {
            match self.buckets[bucket] {
                (EMPTY, _) => return Err(bucket),
                (number, theirs) if theirs == hash && equal(self.key(number as usize), key) => {
                    return Ok(number as usize);
                }
                _ => bucket = (bucket + 1) & mask,
            }
        }
    }

    #[inline(never)]
    fn add(&mut self, key: &[Value], hash: u32, bucket: usize) -> usize {
        self.buckets[bucket] = (self.len as u32, hash);
        self.values.extend_from_slice(key);
        self.bytes += key.iter().map(Value::memory_size).sum::<usize>();
        self.len += 1;
        if self.len * 2 > self.buckets.len() {
            self.grow();
        }
        self.len - 1
    }

    fn grow(&mut self) {
        let mut buckets = vec![(EMPTY, 0); self.buckets.len() * 2];
        let mask = buckets.len() - 1;
        for &(number, hash) in self.buckets.iter().filter(|(number, _)| *number != EMPTY) {
            let mut bucket = hash as usize & mask;
            while buckets[bucket].0 != EMPTY {
                bucket = (bucket + 1) & mask;
            }
            buckets[bucket] = (number, hash);
        }
        self.buckets = buckets;
    }
}

#[inline(always)]
fn equal(ours: &[Value], theirs: &[Value]) -> bool {
    match (ours, theirs) {
        ([Value::Int(ours)], [Value::Int(theirs)]) => ours == theirs,
        _ => ours == theirs,
    }
}

#[inline(always)]
fn hash(key: &[Value]) -> u32 {
    let mixed = match key {
        [Value::Int(integer)] => *integer as u64,
        _ => FxBuildHasher.hash_one(key),
    };
    // Linear probing needs every bit of the key to reach the low bits of the hash.
    let product = u128::from(mixed) * 0x9E37_79B9_7F4A_7C15;
    ((product >> 64) as u64 ^ product as u64 >> 32) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_keep_their_numbers_as_the_table_grows() {
        let key =
            |n: i64| [Value::Int(n << 40), if n % 3 == 0 { Value::Null } else { Value::text(n.to_string()) }];
        let mut table = KeyTable::new(2);
        for n in 0..1000 {
            assert_eq!(table.insert(&key(n)), (n as usize, true));
        }
        for n in 0..1000 {
            assert_eq!(table.insert(&key(n)), (n as usize, false));
            assert_eq!(table.key(n as usize), key(n));
        }
        assert_eq!(table.find(&key(1000)), None);
    }
}
