//! What every [`Datum`](crate::Datum) must satisfy, checked on its type's samples and on damaged copies of them.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::{RegisteredType, Type};
use crate::encoding::key::{self, Order};
use crate::encoding::{binary, hash, row, text};
use crate::{Standalone, Value};

const DAMAGES_PER_SAMPLE: usize = 40;
const INSERTIONS: [&str; 12] = ["é", "99999999999", "-", "\"", "\\", ".", ":", ",", "(", "]", "A", " "];

impl RegisteredType {
    /// Panics unless each form reads back, and keys and hashes agree with the order. For tests.
    pub fn assert_laws(&self) {
        let ty = Type::new(self.info.oid);
        assert!(!self.samples.is_empty(), "{} has no samples", self.info.name);
        let mut rng = fastrand::Rng::with_seed(ty.oid.into());
        let mut values = Vec::new();
        for sample in self.samples {
            let value =
                text::parse(sample, ty, &Standalone).unwrap_or_else(|error| panic!("{sample}: {error}"));
            let sent = assert_round_trips(&value, ty);
            values.push(value);
            for _ in 0..DAMAGES_PER_SAMPLE {
                let (mut written, mut sent) = ((*sample).to_owned(), sent.clone());
                let at = written.floor_char_boundary(rng.usize(..=written.len()));
                written.insert_str(at, INSERTIONS[rng.usize(..INSERTIONS.len())]);
                let at = rng.usize(..=sent.len());
                sent.splice(at..sent.len().min(at + 1), [rng.u8(..)]);
                if let Ok(received) = binary::parse(&sent, ty, &Standalone) {
                    assert_is_stored(&received);
                }
                if let Ok(accepted) = text::parse(&written, ty, &Standalone) {
                    assert_round_trips(&accepted, ty);
                    values.push(accepted);
                }
            }
        }
        let keys: Vec<_> = values.iter().map(key_of).collect();
        let hashes = |value| (FxBuildHasher.hash_one(value), hash::partition_hash([value], true));
        for (a, key_a) in values.iter().zip(&keys) {
            for (b, key_b) in values.iter().zip(&keys) {
                assert_eq!(key_a.cmp(key_b), a.cmp(b), "{a:?} {b:?}");
                assert!(key_a != key_b || hashes(a) == hashes(b), "{a:?} {b:?}");
            }
        }
    }
}

fn key_of(value: &Value) -> Vec<u8> {
    let mut key = Vec::new();
    key::write(value, Order::ASCENDING, &mut key);
    key
}

fn assert_is_stored(value: &Value) {
    let mut stored = Vec::new();
    row::write(value, &mut stored);
    assert!(row::decode(&stored).is_ok_and(|row| row[0].is_identical(value)), "{value:?}");
}

/// Returns the binary form.
fn assert_round_trips(value: &Value, ty: Type) -> Vec<u8> {
    assert_is_stored(value);
    let printed = text::to_string(value, ty, &Standalone).expect("a value can be printed");
    assert!(text::parse(&printed, ty, &Standalone).is_ok_and(|read| read.is_identical(value)), "{printed}");
    let mut sent = Vec::new();
    binary::write(value, ty, &Standalone, &mut sent).expect("a value can be sent");
    assert!(binary::parse(&sent, ty, &Standalone).is_ok_and(|read| read.is_identical(value)), "{printed}");
    sent
}
