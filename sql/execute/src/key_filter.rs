//! A Bloom filter of a join's integer keys, with one bit for each. It travels to lock sites as a `bytea`, so how a key
//! chooses its bit never changes.

use quorate_values::Value;

/// About one in so many other keys then passes.
const BITS_PER_KEY: usize = 16;
const MIN_BITS: usize = 1 << 13;
/// The filter is sent again for each page.
const MAX_BITS: usize = 1 << 22;

/// The byte and the bit of a key, in a filter of `length` bytes.
#[inline(always)]
fn place(key: i64, length: usize) -> (usize, u8) {
    let hash = (key as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let bit = ((u128::from(hash) * (8 * length as u128)) >> 64) as usize;
    (bit / 8, 1 << (bit % 8))
}

/// The filter of the keys, or null if they are too many for one to rule much out, or are not integers.
pub(super) fn of<'k>(keys: impl ExactSizeIterator<Item = &'k Value>) -> Value {
    if keys.len() > MAX_BITS / 2 {
        return Value::Null;
    }
    let mut filter = vec![0u8; (keys.len() * BITS_PER_KEY).clamp(MIN_BITS, MAX_BITS) / 8];
    for key in keys.filter(|key| !key.is_null()) {
        let Value::Int(key) = key else { return Value::Null };
        let (byte, bit) = place(*key, filter.len());
        filter[byte] |= bit;
    }
    filter.into()
}

#[inline(always)]
pub(super) fn admits(filter: &[u8], key: i64) -> bool {
    let (byte, bit) = place(key, filter.len());
    filter.get(byte).is_none_or(|bits| bits & bit != 0)
}

/// Whether a row with this key may find a match. A null filter admits any.
pub(super) fn may_match(key: &Value, filter: &Value) -> bool {
    match (key, filter.as_bytes()) {
        (Value::Int(key), Some(filter)) => admits(filter, *key),
        _ => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_admits_all_its_keys_and_few_others() {
        for stride in [1, 32, 1 << 40] {
            let key = |n: i64| Value::Int(n * stride);
            let keys: Vec<_> = (-1000..1000).map(key).collect();
            let filter = of(keys.iter());
            assert!(keys.iter().all(|key| may_match(key, &filter)));
            let admitted = (1000..21_000).filter(|n| may_match(&key(*n), &filter)).count();
            assert!(admitted < 2000, "{admitted} with a stride of {stride}");
        }
    }

    #[test]
    fn keys_keep_their_bits() {
        assert_eq!([1, -1].map(|key| place(key, 1024)), [(632, 64), (391, 2)]);
    }
}
