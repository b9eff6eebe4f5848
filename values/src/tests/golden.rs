//! The bytes of values in rows and keys, and the hashes that place them in partitions and inverted indexes.

use super::generate::{Session, all_types, value};
use super::seeded;
use crate::encoding::key::{self, Order};
use crate::encoding::{hash, row, text};
use crate::index::documents::for_each_hash;
use crate::{Error, Value};

#[test]
fn golden_bytes() {
    quorate_golden::check("values", |golden| {
        golden.postcard::<Value>("value");
        golden.postcard::<Error>("error");
        let mut stamps = Vec::new();
        for command in [0, 1, 256] {
            row::write_stamp(Some(row::Stamp { xid: 7, command }), &mut stamps);
        }
        golden.same("stamps", &stamps);
        for ty in all_types() {
            let form = |what| format!("{what} of type {}", ty.oid);
            let stored = golden.recorded(&form("row"), || {
                let mut rng = seeded();
                encoded(&(0..6).map(|_| value(&mut rng, ty)).chain([Value::Null]).collect::<Vec<_>>())
            });
            let values = row::decode(&stored).unwrap();
            assert_eq!(encoded(&values), stored);
            let (mut texts, mut keys, mut hashes) = (Vec::new(), Vec::new(), Vec::new());
            for value in &values {
                key::write(value, Order::default(), &mut keys);
                key::write(value, Order { descending: true, nulls_first: true }, &mut keys);
                hashes.push(hash::partition_hash([value], false).cast_signed());
                if !value.is_null() {
                    for_each_hash(value, 1, |hash| hashes.push(hash.cast_signed()));
                    text::write(value, ty, &Session::default(), &mut texts).unwrap();
                    texts.push(b'\n');
                }
            }
            golden.same(&form("texts"), &texts);
            golden.same(&form("keys"), &keys);
            golden.same(&form("hashes"), &hashes.into_iter().flat_map(i64::to_be_bytes).collect::<Vec<_>>());
        }
    });
}

fn encoded(values: &[Value]) -> Vec<u8> {
    let mut out = Vec::new();
    row::encode(values, &mut out);
    out
}
