//! `fuzzystrmatch`: edit distances, and codes for how English names sound.

mod double_metaphone;
mod metaphone;

use quorate_values::{Call, Extension, Registry, Result, Value, bail, error, ok};

pub static EXTENSION: Extension = Extension {
    oid: 14_100,
    name: "fuzzystrmatch",
    versions: &["1.1"],
    comment: "determine similarities and distance between strings",
    functions,
    ..Extension::DEFAULT
};

const MAX_LENGTH: usize = 255;

fn functions(r: &mut Registry) {
    for costs in ["", ", int4, int4, int4"] {
        r.function(&format!("levenshtein(text, text{costs}) -> int4"), |c| distance(c, None));
        r.function(&format!("levenshtein_less_equal(text, text{costs}, int4) -> int4"), |c| {
            distance(c, Some(c.int(c.args.len() - 1)?))
        });
    }
    for name in ["soundex", "text_soundex"] {
        r.function(&format!("{name}(text) -> text"), |c| {
            ok(soundex(c.text(0)?).map_or(String::new(), |code| code.map(char::from).iter().collect()))
        });
    }
    r.function("difference(text, text) -> int4", |c| {
        let [a, b] = [c.text(0)?, c.text(1)?].map(|name| soundex(name).unwrap_or_default());
        ok(a.iter().zip(b).filter(|&(&a, b)| a == b).count() as i64)
    });
    r.function("metaphone(text, int4) -> text", |c| ok(metaphone::encode(c.text(0)?, c.int(1)?)?));
    r.function("dmetaphone(text) -> text", |c| ok(double_metaphone::encode(c.text(0)?).0));
    r.function("dmetaphone_alt(text) -> text", |c| ok(double_metaphone::encode(c.text(0)?).1));
}

/// Levenshtein's distance. Any that is over a `limit` which is not negative is given as one more than that.
fn distance(call: &Call, limit: Option<i64>) -> Result<Value> {
    let (source, target) = (call.text(0)?, call.text(1)?);
    let [insert, delete, substitute] =
        if call.args.len() > 3 { [call.int(2)?, call.int(3)?, call.int(4)?] } else { [1; 3] };
    let (deleted, inserted) = (source.chars().count(), target.chars().count());
    let distance = if deleted == 0 || inserted == 0 {
        inserted as i64 * insert + deleted as i64 * delete
    } else if deleted.max(inserted) > MAX_LENGTH {
        bail!(
            INVALID_PARAMETER_VALUE,
            "levenshtein argument exceeds maximum length of {MAX_LENGTH} characters"
        );
    } else {
        // The cost of turning each prefix of the source into the part of the target that has been read.
        let mut costs: Vec<i64> = (0..=deleted as i64).map(|length| length * delete).collect();
        for wanted in target.chars() {
            let mut diagonal = costs[0];
            costs[0] += insert;
            for (at, found) in source.chars().enumerate() {
                let replaced = diagonal + if found == wanted { 0 } else { substitute };
                diagonal = costs[at + 1];
                costs[at + 1] = replaced.min(diagonal + insert).min(costs[at] + delete);
            }
        }
        limit.filter(|&limit| limit >= 0).map_or(costs[deleted], |limit| costs[deleted].min(limit + 1))
    };
    ok(i32::try_from(distance).map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "integer out of range"))?)
}

/// `None` if the name has no letter.
fn soundex(name: &str) -> Option<[u8; 4]> {
    const DIGITS: &[u8; 26] = b"01230120022455012623010202";
    let digit = |byte: u8| match byte.to_ascii_uppercase() {
        letter @ b'A'..=b'Z' => DIGITS[usize::from(letter - b'A')],
        other => other,
    };
    let name = &name.as_bytes()[name.bytes().position(|byte| byte.is_ascii_alphabetic())?..];
    let sounds =
        name.windows(2).filter(|pair| pair[1].is_ascii_alphabetic() && digit(pair[0]) != digit(pair[1]));
    let mut digits = sounds.map(|pair| digit(pair[1])).filter(|&digit| digit != b'0');
    let mut next = || digits.next().unwrap_or(b'0');
    Some([name[0].to_ascii_uppercase(), next(), next(), next()])
}

/// A word in upper case, and a place in it.
struct Word {
    letters: Vec<u8>,
    at: usize,
}

impl Word {
    /// The byte this far from the place, or 0.
    fn byte(&self, offset: isize) -> u8 {
        self.at.checked_add_signed(offset).and_then(|index| self.letters.get(index)).copied().unwrap_or(0)
    }

    /// Whether one of the spellings, which `|` separates, starts this far from the place.
    fn has(&self, offset: isize, spellings: &str) -> bool {
        let rest = self.at.checked_add_signed(offset).and_then(|index| self.letters.get(index..));
        rest.is_some_and(|rest| spellings.split('|').any(|spelling| rest.starts_with(spelling.as_bytes())))
    }
}
