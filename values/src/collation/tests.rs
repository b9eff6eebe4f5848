use super::*;
use crate::encoding::hash::hash_bytes;
use crate::encoding::key::{self, Order};
use crate::encoding::row;

const LOCALES: [(Provider, &str); 8] = [
    (Provider::Libc, "en_US.UTF-8"),
    (Provider::Icu, "und"),
    (Provider::Icu, "und-u-ks-level1"),
    (Provider::Icu, "en-u-kn-ka-shifted-ks-identic"),
    (Provider::Icu, "de@collation=phonebook"),
    (Provider::Icu, "sv"),
    (Provider::Icu, "ja"),
    (Provider::Icu, "zh"),
];

fn collator(provider: Provider, name: &str, deterministic: bool) -> Collator {
    Collator::new(Locale::new(provider, name), deterministic)
}

/// If this fails after an upgrade of ICU4X, raise [`VERSION`] and record the file anew.
#[test]
fn golden_bytes() {
    let characters: String = ('\u{1}'..='\u{2FFFF}').collect();
    quorate_golden::check("collations", |golden| {
        for (place, (provider, name)) in LOCALES.into_iter().enumerate() {
            // Only the first reads every character, which takes a while.
            let some = characters.chars().step_by(if place == 0 { 1 } else { 23 });
            let text: String = some.chain("ch 10 Straße äö".chars()).collect();
            let hash = hash_bytes(&collator(provider, name, true).key(&text).unwrap(), 0);
            golden.same(&format!("sort keys of {name} in version {VERSION}"), &hash.to_be_bytes());
        }
        let document = crate::json::Jsonb::from_bytes(b"\x01a").unwrap();
        let key = document.collated_key(&collator(Provider::Icu, "en", true)).unwrap();
        golden.same(&format!("key of a document in version {VERSION}"), &key);
    });
}

#[test]
fn collated_values_compare_and_encode_as_the_locale_orders_their_text() {
    let alphabet: Vec<char> = "aAbäÄzo ß-_019$é\u{301}\u{1}かカ中😀".chars().collect();
    let mut rng = fastrand::Rng::with_seed(1);
    for ((provider, name), deterministic) in LOCALES.into_iter().flat_map(|it| [(it, true), (it, false)]) {
        let icu = Locale::new(provider, name).collator().unwrap();
        let collation = Collation::from(collator(provider, name, deterministic));
        for _ in 0..300 {
            let texts: [String; 2] = [(); 2]
                .map(|()| (0..rng.usize(..4)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect());
            let tie = if deterministic { texts[0].cmp(&texts[1]) } else { std::cmp::Ordering::Equal };
            let expected = icu.compare(&texts[0], &texts[1]).then(tie);
            let values = texts.each_ref().map(|text| collation.collated(&Value::text(text)).unwrap());
            let keys = values.each_ref().map(|value| {
                let mut out = Vec::new();
                key::write(value, Order::ASCENDING, &mut out);
                out
            });
            assert_eq!(
                (values[0].cmp(&values[1]), keys[0].cmp(&keys[1])),
                (expected, expected),
                "{name}: {texts:?}"
            );
            let mut stored = Vec::new();
            row::write(&values[0], &mut stored);
            let read = row::decode(&stored).unwrap().remove(0);
            assert_eq!((&read, uncollated(&read).unwrap()), (&values[0], Value::text(&texts[0])));
        }
    }
}

/// The order is that of glibc 2.36.
#[test]
fn a_libc_locale_passes_over_punctuation_as_glibc_does() {
    let sorted = "$5|1|10|1-1|11|-a|a|a1|aa|a b|ab|A b|Ab|a c|ac|e|E|é|f| z|_z|z";
    let collator = collator(Provider::Libc, "en_US.utf8", true);
    assert!(sorted.split('|').is_sorted_by_key(|text| collator.key(text).unwrap()));
}
