//! Lawrence Philips's Metaphone, in the variant that PostgreSQL has.

use quorate_values::{Result, bail};

use super::{MAX_LENGTH, Word};

const VOWELS: &str = "A|E|I|O|U";
const SOFTENERS: &str = "E|I|Y";

pub(super) fn encode(text: &str, limit: i64) -> Result<String> {
    if text.is_empty() {
        return Ok(String::new());
    } else if text.len() > MAX_LENGTH {
        bail!(INVALID_PARAMETER_VALUE, "argument exceeds the maximum length of {MAX_LENGTH} bytes");
    } else if limit > MAX_LENGTH as i64 {
        bail!(INVALID_PARAMETER_VALUE, "output exceeds the maximum length of {MAX_LENGTH} bytes");
    } else if limit <= 0 {
        bail!(ZERO_LENGTH_CHARACTER_STRING, "output cannot be empty string");
    }
    let letters = text.as_bytes().to_ascii_uppercase();
    let at = letters.iter().position(u8::is_ascii_alphabetic).unwrap_or(letters.len());
    let (mut word, mut code) = (Word { letters, at }, String::new());
    if let Some((sound, length)) = opening(&word) {
        code.push(sound.into());
        word.at += length;
    }
    while word.byte(0) != 0 {
        let (sound, length) =
            if word.byte(0) == word.byte(-1) && word.byte(0) != b'C' { ("", 1) } else { sound(&word) };
        code += sound;
        word.at += length;
    }
    code.truncate(limit as usize);
    Ok(code)
}

/// The sound and the length of a spelling that is special at the start of a word.
fn opening(w: &Word) -> Option<(u8, usize)> {
    Some(match w.byte(0) {
        _ if w.has(0, "AE|GN|KN|PN|WH|WR") => (w.byte(1), 2),
        b'W' if w.has(1, VOWELS) => (b'W', 2),
        b'X' => (b'S', 1),
        vowel if w.has(0, VOWELS) => (vowel, 1),
        _ => return None,
    })
}

/// What the next letters sound like, and how many of them that takes.
fn sound(w: &Word) -> (&'static str, usize) {
    match w.byte(0) {
        b'B' if !w.has(-1, "M") => ("B", 1),
        b'C' if w.has(1, "IA") => ("X", 2),
        b'C' if w.has(1, SOFTENERS) => (if w.has(-1, "S") { "" } else { "S" }, 2),
        b'C' if w.has(1, "H") => (if w.has(2, "R") || w.has(-1, "S") { "K" } else { "X" }, 2),
        b'D' if w.has(1, "G") && w.has(2, SOFTENERS) => ("J", 2),
        b'G' if w.has(1, "H") => {
            if w.has(-3, "B|D|H") || w.has(-4, "H") {
                ("", 1)
            } else {
                ("F", 2)
            }
        }
        b'G' if w.has(1, "NED") || (w.has(1, "N") && !w.byte(2).is_ascii_alphabetic()) => ("", 1),
        b'G' if w.has(1, SOFTENERS) => ("J", 1),
        b'H' if w.has(1, VOWELS) && !w.has(-1, "C|G|P|S|T") => ("H", 1),
        b'K' if w.has(-1, "C") => ("", 1),
        b'C' | b'G' | b'K' | b'Q' => ("K", 1),
        b'P' if !w.has(1, "H") => ("P", 1),
        b'F' | b'P' | b'V' => ("F", 1),
        b'S' | b'T' if w.has(1, "IO|IA") => ("X", 1),
        b'S' if w.has(1, "H") => ("X", 2),
        b'S' if w.has(1, "CHW") => ("X", 3),
        b'S' | b'Z' => ("S", 1),
        b'T' if w.has(1, "H") => ("0", 2),
        b'D' | b'T' => ("T", 1),
        b'W' if w.has(1, VOWELS) => ("W", 1),
        b'Y' if w.has(1, VOWELS) => ("Y", 1),
        b'X' => ("KS", 1),
        b'J' => ("J", 1),
        b'L' => ("L", 1),
        b'M' => ("M", 1),
        b'N' => ("N", 1),
        b'R' => ("R", 1),
        _ => ("", 1),
    }
}
