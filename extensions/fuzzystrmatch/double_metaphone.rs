//! Lawrence Philips's Double Metaphone, which gives a name its likeliest sound and one that its origin may call for.

use super::Word;

const CODE_LENGTH: usize = 4;
const VOWELS: &str = "A|E|I|O|U|Y";

/// The usual sound of some letters, the other sound, and how many letters they are.
type Sound = (&'static str, &'static str, usize);

fn only(sound: &'static str, length: usize) -> Sound {
    (sound, sound, length)
}

struct Name {
    word: Word,
    length: usize,
    is_slavic_or_germanic: bool,
}

pub(super) fn encode(text: &str) -> (String, String) {
    let upper = text.to_ascii_uppercase();
    let is_slavic_or_germanic = upper.contains(['W', 'K']) || upper.contains("CZ");
    // Some spellings count only at the end of a word, which they show by ending in a space.
    let word = Word { letters: (upper + " ").into_bytes(), at: 0 };
    let mut name = Name { word, length: text.len(), is_slavic_or_germanic };
    name.word.at = name.starts("GN|KN|PN|WR|PS").into();
    let (mut usual, mut other) = (String::new(), String::new());
    while usual.len().min(other.len()) < CODE_LENGTH && name.word.at < name.length {
        let sound = name.sound();
        usual += sound.0;
        other += sound.1;
        name.word.at += sound.2;
    }
    usual.truncate(CODE_LENGTH);
    other.truncate(CODE_LENGTH);
    (usual, other)
}

impl Name {
    fn has(&self, offset: isize, spellings: &str) -> bool {
        self.word.has(offset, spellings)
    }

    fn starts(&self, spellings: &str) -> bool {
        self.has(-(self.word.at as isize), spellings)
    }

    /// How far it is to the last letter.
    fn to_last(&self) -> isize {
        self.length as isize - 1 - self.word.at as isize
    }

    fn is_germanic(&self) -> bool {
        self.starts("VAN |VON |SCH")
    }

    /// 2 if one of these follows the letter, and otherwise 1.
    fn with(&self, followers: &str) -> usize {
        1 + usize::from(self.has(1, followers))
    }

    fn sound(&self) -> Sound {
        let (is_first, is_last) = (self.word.at == 0, self.to_last() == 0);
        match self.word.byte(0) {
            _ if is_first && self.has(0, VOWELS) => only("A", 1),
            b'B' => only("P", self.with("B")),
            b'C' => self.c(),
            b'D' if self.has(1, "GI|GE|GY") => only("J", 3),
            b'D' if self.has(1, "G") => only("TK", 2),
            b'D' => only("T", self.with("T|D")),
            b'F' => only("F", self.with("F")),
            b'G' => self.g(),
            b'H' if (is_first || self.has(-1, VOWELS)) && self.has(1, VOWELS) => only("H", 2),
            b'J' => self.j(),
            b'K' => only("K", self.with("K")),
            b'L' if self.is_spanish_double_l() => ("L", "", 2),
            b'L' => only("L", self.with("L")),
            b'M' if self.has(-1, "UMB") && (self.to_last() == 1 || self.has(2, "ER")) => only("M", 2),
            b'M' => only("M", self.with("M")),
            b'N' => only("N", self.with("N")),
            b'P' if self.has(1, "H") => only("F", 2),
            b'P' => only("P", self.with("P|B")),
            b'Q' => only("K", self.with("Q")),
            b'R' if is_last
                && !self.is_slavic_or_germanic
                && self.has(-2, "IE")
                && !self.has(-4, "ME|MA") =>
            {
                ("", "R", 1)
            }
            b'R' => only("R", self.with("R")),
            b'S' => self.s(),
            b'T' if self.has(1, "ION|IA|CH") => only("X", 3),
            b'T' if self.has(1, "H|TH") => {
                (if self.has(2, "OM|AM") || self.is_germanic() { "T" } else { "0" }, "T", 2)
            }
            b'T' => only("T", self.with("T|D")),
            b'V' => only("F", self.with("V")),
            b'W' => self.w(),
            b'X' if is_first => only("S", 1),
            b'X' if is_last && self.has(-2, "AU|OU") => only("", 1),
            b'X' => only("KS", self.with("C|X")),
            b'Z' if self.has(1, "H") => only("J", 2),
            b'Z' if self.has(1, "ZO|ZI|ZA")
                || (self.is_slavic_or_germanic && !is_first && !self.has(-1, "T")) =>
            {
                ("S", "TS", self.with("Z"))
            }
            b'Z' => only("S", self.with("Z")),
            _ => only("", 1),
        }
    }

    fn is_spanish_double_l(&self) -> bool {
        let ends_in_a_or_o = self.has(self.to_last() - 1, "AS|OS") || self.has(self.to_last(), "A|O");
        (self.to_last() == 2 && self.has(-1, "ILLO|ILLA|ALLE")) || (ends_in_a_or_o && self.has(-1, "ALLE"))
    }

    fn c(&self) -> Sound {
        let at = self.word.at;
        let is_hard_ach = !self.has(2, "I") && (!self.has(2, "E") || self.has(-2, "BACHER|MACHER"));
        match () {
            () if at > 1 && !self.has(-2, VOWELS) && self.has(-1, "ACH") && is_hard_ach => only("K", 2),
            () if at == 0 && self.has(0, "CAESAR") => only("S", 2),
            () if self.has(0, "CHIA") => only("K", 2),
            () if self.has(0, "CH") => self.ch(),
            () if self.has(0, "CZ") && !self.has(-2, "WICZ") => ("S", "X", 2),
            () if self.has(1, "CIA") => only("X", 3),
            () if self.has(0, "CC") && !(at == 1 && self.starts("M")) => match () {
                () if !self.has(2, "I|E|H") || self.has(2, "HU") => only("K", 2),
                () if (at == 1 && self.starts("A")) || self.has(-1, "UCCEE|UCCES") => only("KS", 3),
                () => only("X", 3),
            },
            () if self.has(1, "K|G|Q") => only("K", 2),
            () if self.has(1, "IO|IE|IA") => ("S", "X", 2),
            () if self.has(1, "I|E|Y") => only("S", 2),
            () if self.has(1, " C| Q| G") => only("K", 3),
            () => only("K", if self.has(1, "CE|CI") { 1 } else { self.with("C") }),
        }
    }

    fn ch(&self) -> Sound {
        let is_first = self.word.at == 0;
        let is_greek = is_first && self.has(1, "HARAC|HARIS|HOR|HYM|HIA|HEM") && !self.starts("CHORE");
        let is_hard = self.has(-2, "ORCHES|ARCHIT|ORCHID")
            || self.has(2, "T|S")
            || ((is_first || self.has(-1, "A|O|U|E")) && self.has(2, "L|R|N|M|B|H|F|V|W| "));
        match () {
            () if !is_first && self.has(2, "AE") => ("K", "X", 2),
            () if is_greek || is_hard || self.is_germanic() || self.starts("MC") => only("K", 2),
            () if is_first => only("X", 2),
            () => ("X", "K", 2),
        }
    }

    fn g(&self) -> Sound {
        let is_slavic = self.is_slavic_or_germanic;
        let is_like_anger = self.starts("DANGER|RANGER|MANGER") || self.has(-1, "E|I|RGY|OGY");
        match () {
            () if self.has(1, "H") => self.gh(),
            () if self.has(1, "N") && self.word.at == 1 && self.starts(VOWELS) && !is_slavic => {
                ("KN", "N", 2)
            }
            () if self.has(1, "N") && !self.has(2, "EY") && !is_slavic => ("N", "KN", 2),
            () if self.has(1, "N") => only("KN", 2),
            () if self.has(1, "LI") && !is_slavic => ("KL", "L", 2),
            () if self.word.at == 0 && self.has(1, "Y|ES|EP|EB|EL|EY|IB|IL|IN|IE|EI|ER") => ("K", "J", 2),
            () if self.has(1, "ER|Y") && !is_like_anger => ("K", "J", 2),
            () if !self.has(1, "E|I|Y") && !self.has(-1, "AGGI|OGGI") => only("K", self.with("G")),
            () if self.is_germanic() || self.has(1, "ET") => only("K", 2),
            () if self.has(1, "IER ") => only("J", 2),
            () => ("J", "K", 2),
        }
    }

    fn gh(&self) -> Sound {
        let sound = match () {
            () if self.word.at == 0 && self.has(2, "I") => "J",
            () if !self.has(-1, VOWELS) => "K",
            () if self.has(-2, "B|H|D") || self.has(-3, "B|H|D") || self.has(-4, "B|H") => "",
            () if self.has(-1, "U") && self.has(-3, "C|G|L|R|T") => "F",
            () if self.has(-1, "I") => "",
            () => "K",
        };
        only(sound, 2)
    }

    fn j(&self) -> Sound {
        let (is_first, length) = (self.word.at == 0, self.with("J"));
        match () {
            () if self.starts("SAN ") || (is_first && self.has(0, "JOSE ")) => only("H", 1),
            () if self.has(0, "JOSE") => ("J", "H", 1),
            () if is_first => ("J", "A", length),
            () if self.has(-1, VOWELS) && !self.is_slavic_or_germanic && self.has(1, "A|O") => {
                ("J", "H", length)
            }
            () if self.to_last() == 0 => ("J", "", length),
            () if self.has(1, "L|T|K|S|N|M|B|Z") || self.has(-1, "S|K|L") => only("", length),
            () => only("J", length),
        }
    }

    fn s(&self) -> Sound {
        let is_first = self.word.at == 0;
        match () {
            () if self.has(-1, "ISL|YSL") => only("", 1),
            () if is_first && self.has(0, "SUGAR") => ("X", "S", 1),
            () if self.has(1, "HEIM|HOEK|HOLM|HOLZ") => only("S", 2),
            () if self.has(1, "H") => only("X", 2),
            () if self.has(1, "IO|IA") => ("S", if self.is_slavic_or_germanic { "S" } else { "X" }, 3),
            () if (is_first && self.has(1, "M|N|L|W")) || self.has(1, "Z") => ("S", "X", self.with("Z")),
            () if self.has(1, "CHER|CHEN") => ("X", "SK", 3),
            () if self.has(1, "CHOO|CHUY|CHED|CHEM") => only("SK", 3),
            () if self.has(1, "CH") => {
                ("X", if is_first && !self.has(3, VOWELS) && !self.has(3, "W") { "S" } else { "X" }, 3)
            }
            () if self.has(1, "CI|CE|CY") => only("S", 3),
            () if self.has(1, "C") => only("SK", 3),
            () if self.to_last() == 0 && self.has(-2, "AI|OI") => ("", "S", 1),
            () => only("S", self.with("S")),
        }
    }

    fn w(&self) -> Sound {
        let is_first = self.word.at == 0;
        let is_polish = self.has(-1, "EWSKI|EWSKY|OWSKI|OWSKY");
        match () {
            () if self.has(1, "R") => only("R", 2),
            () if is_first && self.has(1, "ICZ|ITZ") => ("ATS", "FFX", 4),
            () if is_first && self.has(1, VOWELS) => ("A", "F", 1),
            () if is_first && self.has(1, "H") => only("A", 1),
            () if (self.to_last() == 0 && self.has(-1, VOWELS)) || is_polish || self.starts("SCH") => {
                ("", "F", 1)
            }
            () if self.has(1, "ICZ|ITZ") => ("TS", "FX", 4),
            () => only("", 1),
        }
    }
}
