//! Seeded properties of jsonb: it round-trips, its keys sort as it does, and its terms find it.

use std::hash::BuildHasher;

use fastrand::Rng;
use rustc_hash::FxBuildHasher;

use super::read::contains;
use super::{Jsonb, MAX_DEPTH, normalize_path, validate};
use crate::sqlstate;

fn document_text(rng: &mut Rng, depth: usize) -> String {
    const SCALARS: [&str; 10] =
        ["null", "true", "false", "1", "1.0", "-2e1", "10", r#""""#, r#""a""#, r#""\n\u00e9""#];
    let count = rng.usize(..3);
    match rng.usize(..if depth == 0 { 1 } else { 3 }) {
        0 => SCALARS[rng.usize(..SCALARS.len())].to_owned(),
        1 => format!("[{}]", (0..count).map(|_| document_text(rng, depth - 1)).collect::<Vec<_>>().join(",")),
        _ => {
            let member =
                |_| format!("\"{}\":{}", ["b", "aa", ""][rng.usize(..3)], document_text(rng, depth - 1));
            format!("{{{}}}", (0..count).map(member).collect::<Vec<_>>().join(" , "))
        }
    }
}

fn documents() -> Vec<Jsonb> {
    let mut rng = Rng::with_seed(1);
    (0..150).map(|_| Jsonb::parse(&document_text(&mut rng, 3)).unwrap()).collect()
}

#[test]
fn printing_loses_nothing() {
    let wide =
        Jsonb::parse(&format!("[{}0]", "\"long enough for three-byte offsets\",".repeat(2000))).unwrap();
    for document in documents().into_iter().chain([wide]) {
        for text in [format!("{document}"), format!("{document:#}")] {
            assert_eq!(Jsonb::parse(&text).unwrap().as_bytes(), document.as_bytes());
        }
    }
}

#[test]
fn keys_hashes_and_terms_agree_with_comparisons() {
    let describe = |document: Jsonb| {
        let (mut key, mut leaves) = (Vec::new(), Vec::new());
        document.write_key(&mut key);
        document.hash_leaves(1, &mut |leaf, _| leaves.push(leaf));
        (document, key, leaves)
    };
    let described: Vec<_> = documents().into_iter().map(describe).collect();
    for (a, a_key, a_leaves) in &described {
        for (b, b_key, b_leaves) in &described {
            assert_eq!(a_key.cmp(b_key), a.cmp(b), "{a} and {b}");
            assert!(a != b || FxBuildHasher.hash_one(a) == FxBuildHasher.hash_one(b), "{a} and {b}");
            assert!(
                !contains(a, b, &crate::Standalone).unwrap()
                    || b_leaves.iter().all(|leaf| a_leaves.contains(leaf)),
                "{a} @> {b}"
            );
        }
    }
}

#[test]
fn nesting_is_limited_however_a_document_is_made() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    let deepest = Jsonb::parse(&nested(MAX_DEPTH)).unwrap();
    assert_eq!(deepest.to_string(), nested(MAX_DEPTH));
    let errors = [
        validate(&nested(MAX_DEPTH + 1)).unwrap_err(),
        Jsonb::array([deepest.root()]).unwrap_err(),
        normalize_path(&"(".repeat(10_000)).unwrap_err(),
        normalize_path(&"1 + ".repeat(10_000)).unwrap_err(),
    ];
    assert!(errors.iter().all(|error| error.code == sqlstate::STATEMENT_TOO_COMPLEX));
}

#[test]
fn any_text_is_parsed_or_refused_and_paths_print_as_they_parse() {
    let pieces: Vec<_> = r#"$ @ . * [ ] ( ) { } ? " \ \u \x d83d a é 1 0 e - + , : == && ! last to true exists"#.split(' ').collect();
    let mut rng = Rng::with_seed(2);
    for _ in 0..20_000 {
        let text: String = (0..rng.usize(1..7)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        assert!(Jsonb::parse(&text).is_err() || validate(&text).is_ok(), "{text}");
        if let Ok(printed) = normalize_path(&text) {
            assert_eq!(normalize_path(&printed).as_ref(), Ok(&printed), "{text}");
        }
    }
}
