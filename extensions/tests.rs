//! Properties that every extension must have. Particular answers are checked by the SQL scripts.

use std::collections::BTreeSet;

use quorate_values::encoding::key::{self, Order};
use quorate_values::encoding::{hash, row, text};
use quorate_values::extension::EXTENSION_OIDS;
use quorate_values::types::{RegisteredType, registered_types};
use quorate_values::{Standalone, Type};

fn types() -> impl Iterator<Item = &'static RegisteredType> {
    super::install();
    registered_types().filter(|ty| EXTENSION_OIDS.contains(&ty.info.oid))
}

#[test]
fn extensions_have_oids_of_their_own() {
    let mut taken = BTreeSet::new();
    for oid in super::ALL.iter().flat_map(|extension| extension.oids()) {
        assert!(EXTENSION_OIDS.contains(&oid) && taken.insert(oid), "{oid}");
    }
    assert!(types().all(|ty| taken.contains(&ty.info.oid) && taken.contains(&ty.info.array)));
}

#[test]
fn types_of_extensions_keep_the_laws() {
    types().for_each(RegisteredType::assert_laws);
}

#[test]
fn golden_bytes() {
    quorate_golden::check("extensions", |golden| {
        for ty in types() {
            let form = |what| format!("{what} of type {}", ty.info.name);
            let stored = golden.recorded(&form("row"), || {
                let parse = |sample: &&str| text::parse(sample, Type::new(ty.info.oid), &Standalone).unwrap();
                let mut stored = Vec::new();
                row::encode(&ty.samples.iter().map(parse).collect::<Vec<_>>(), &mut stored);
                stored
            });
            let (mut rows, mut keys, mut hashes) = (Vec::new(), Vec::new(), Vec::new());
            for value in &row::decode(&stored).unwrap() {
                row::write(value, &mut rows);
                key::write(value, Order::ASCENDING, &mut keys);
                hashes.extend(hash::partition_hash([value], true).to_be_bytes());
            }
            assert_eq!(rows, stored);
            golden.same(&form("keys"), &keys);
            golden.same(&form("hashes"), &hashes);
        }
    });
}
