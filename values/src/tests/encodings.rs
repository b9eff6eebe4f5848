use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::generate::{Session, TYPES, nullable, value};
use super::{CASES, seeded};
use crate::datetime::{DateStyle, IntervalStyle, TimeZone};
use crate::encoding::key::{self, Order};
use crate::encoding::{binary, row, text};
use crate::{Standalone, Type, Value};

const ORDERS: [Order; 4] = [
    Order { descending: false, nulls_first: false },
    Order { descending: false, nulls_first: true },
    Order { descending: true, nulls_first: false },
    Order { descending: true, nulls_first: true },
];

fn key_of(value: &Value, order: Order) -> Vec<u8> {
    let mut out = Vec::new();
    key::write(value, order, &mut out);
    out
}

fn each_value(mut check: impl FnMut(Type, Value)) {
    let mut rng = seeded();
    for ty in TYPES {
        (0..CASES).for_each(|_| check(ty, value(&mut rng, ty)));
    }
}

#[test]
fn keys_and_hashes_agree_with_the_order_of_values() {
    let mut rng = seeded();
    for (ty, order) in TYPES.into_iter().flat_map(|ty| ORDERS.map(|order| (ty, order))) {
        for _ in 0..CASES {
            let (a, b) = (nullable(&mut rng, ty), nullable(&mut rng, ty));
            let is_reversed = if a.is_null() || b.is_null() { order.nulls_first } else { order.descending };
            let (key_a, key_b) = (key_of(&a, order), key_of(&b, order));
            assert_eq!(
                key_a.cmp(&key_b),
                if is_reversed { b.cmp(&a) } else { a.cmp(&b) },
                "{a:?} {b:?} {order:?}"
            );
            assert_eq!(key_a.starts_with(&key_b), a == b, "{a:?} {b:?}");
            assert_ne!(key_a[0], key::AFTER_ALL);
            assert!(a != b || FxBuildHasher.hash_one(&a) == FxBuildHasher.hash_one(&b), "{a:?} {b:?}");
        }
    }
}

#[test]
fn registered_types_keep_the_laws() {
    crate::types::registered_types().for_each(|ty| ty.assert_laws());
}

#[test]
fn keys_can_be_read_and_skipped() {
    each_value(|ty, value| {
        for order in ORDERS {
            let key = [key_of(&value, order), vec![7]].concat();
            let mut rest = &key[..];
            key::skip(&mut rest, order).unwrap();
            assert_eq!(rest, [7]);
            if ty != Type::JSONB {
                let read = key::read(&mut &key[..], order).unwrap();
                assert_eq!(read, value);
                assert!(read.is_identical(&value) || !key::is_lossless(ty, &Session::default()));
            }
        }
    });
}

#[test]
fn rows_round_trip() {
    each_value(|_, value| {
        let mut stored = Vec::new();
        row::encode([&value, &Value::Null, &value], &mut stored);
        let mut reader = row::Reader::new(&stored);
        assert_eq!(reader.skip().unwrap().len(), stored.len() / 2);
        assert_eq!(reader.read().unwrap(), Some(Value::Null));
        assert!(reader.read().unwrap().unwrap().is_identical(&value), "{value:?}");
        assert_eq!(reader.read().unwrap(), None);
        for rest in [&stored[..], &stored[stored.len() / 2 + 1..]] {
            assert_eq!(row::Reader::new(rest).read_integer(), value.as_int());
        }
    });
}

#[test]
fn text_and_binary_round_trip() {
    let session =
        Session { zone: Some(TimeZone::parse("Australia/Lord_Howe").unwrap()), ..Session::default() };
    each_value(|ty, value| {
        let printed = text::to_string(&value, ty, &session).unwrap();
        assert!(text::parse(&printed, ty, &session).unwrap().is_identical(&value), "{printed}");
        let mut sent = Vec::new();
        binary::write(&value, ty, &session, &mut sent).unwrap();
        assert!(binary::parse(&sent, ty, &session).unwrap().is_identical(&value), "{printed}");
    });
}

#[test]
fn dates_and_intervals_round_trip_in_every_style() {
    let mut rng = seeded();
    for (dates, intervals) in
        [("SQL, DMY", "sql_standard"), ("Postgres, MDY", "postgres_verbose"), ("German", "iso_8601")]
    {
        let date_style = DateStyle::default().updated(dates).unwrap();
        let session =
            Session { zone: None, date_style, interval_style: IntervalStyle::parse(intervals).unwrap() };
        for ty in [Type::DATE, Type::TIMESTAMPTZ, Type::INTERVAL].repeat(CASES) {
            let value = value(&mut rng, ty);
            let printed = text::to_string(&value, ty, &session).unwrap();
            assert!(text::parse(&printed, ty, &session).unwrap().is_identical(&value), "{printed}");
        }
    }
}

/// Whatever is accepted must be a value that can be used.
#[test]
fn damaged_input_is_refused_or_read_soundly() {
    let (mut rng, session) = (seeded(), Session::default());
    each_value(|ty, value| {
        let (mut printed, mut sent) = (text::to_string(&value, ty, &session).unwrap(), Vec::new());
        let at = printed.floor_char_boundary(rng.usize(..=printed.len()));
        printed.insert_str(
            at,
            rng.choice(["é", "99999999999", "-", "\"", "\\", ".", ":", "{", "e9", " "]).unwrap(),
        );
        binary::write(&value, ty, &session, &mut sent).unwrap();
        let at = rng.usize(..=sent.len());
        sent.splice(at..sent.len().min(at + 1), [rng.u8(..)]);
        for accepted in
            [text::parse(&printed, ty, &session), binary::parse(&sent, ty, &session)].into_iter().flatten()
        {
            let mut stored = Vec::new();
            row::write(&accepted, &mut stored);
            assert_eq!(row::decode(&stored).unwrap(), std::slice::from_ref(&accepted));
            text::to_string(&accepted, ty, &session).unwrap();
        }
    });
}

/// These bytes are on users' disks. A change here needs a new format version.
#[test]
fn stored_forms_do_not_change() {
    const ROW: &str =
        "09d4fe1103021efb826162130202611008000000000000f83f190340420f1a04414008ff20054142414100";
    const KEY: &str = "15fed431027ffffef2ccff3261620033610030203ff8000000000000\
        391b0f42403a191d1d141dd75fff401901fe00190119021901";
    let samples = [
        (Type::INT8, "-300"),
        (Type::NUMERIC, "-12.50"),
        (Type::TEXT, "ab"),
        (Type::BPCHAR, "a  "),
        (Type::FLOAT8, "1.5"),
        (Type::TIMESTAMP, "2000-01-01 00:00:01"),
        (Type::INTERVAL, "1 mon -1 us"),
        (Type::INT4_ARRAY, "{1,NULL}"),
    ];
    let values = samples.map(|(ty, printed)| text::parse(printed, ty, &Standalone).unwrap());
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let mut stored = Vec::new();
    row::encode(&values, &mut stored);
    let keys: Vec<u8> = values.iter().flat_map(|value| key_of(value, Order::ASCENDING)).collect();
    assert_eq!((hex(&stored).as_str(), hex(&keys).as_str()), (ROW, KEY));
}
