//! Splits text into trigrams: the runs of three characters of each word, in lower case and padded with spaces.

use quorate_values::regex::to_lower;
use quorate_values::{Environment, Result};

const CHARACTERS_PER_INTERRUPT_CHECK: usize = 1 << 16;

/// Three ASCII characters, or else three bytes of a checksum. Indexes store them.
pub type Trigram = [u8; 3];

/// A trigram of a text, and where it stands in its word.
#[derive(Clone, Copy)]
pub struct Placed {
    pub trigram: Trigram,
    pub is_first: bool,
    pub is_last: bool,
}

/// PostgreSQL's old CRC-32, which reads the reflected table from the wrong end.
fn checksum(bytes: impl Iterator<Item = u8>) -> u32 {
    let entry = |index: u32| (0..8).fold(index, |bits, _| bits >> 1 ^ (0xEDB8_8320 * (bits & 1)));
    !bytes.fold(u32::MAX, |sum, byte| entry(sum >> 24 ^ u32::from(byte)) ^ sum << 8)
}

fn pack(characters: [char; 3]) -> Trigram {
    if characters.iter().all(char::is_ascii) {
        return characters.map(|character| character as u8);
    }
    let [a, b, c, _] = checksum(String::from_iter(characters).bytes()).to_le_bytes();
    [a, b, c]
}

/// Takes the characters of a text, or of a part of one, and gives the trigrams that they settle.
pub struct Splitter {
    /// The last two characters, with a space for the padding and `None` for what is not known.
    window: [Option<char>; 2],
}

impl Splitter {
    pub const AT_START: Splitter = Splitter { window: [Some(' '); 2] };
    /// For a part that anything may precede.
    pub const WITHIN: Splitter = Splitter { window: [None; 2] };

    pub fn push(&mut self, character: char) -> Option<Placed> {
        let is_last = !character.is_alphanumeric();
        let next = if is_last { ' ' } else { to_lower(character) };
        let [first, second] = self.window;
        self.window = if is_last { Self::AT_START.window } else { [second, Some(next)] };
        let (first, second) = first.zip(second).filter(|(_, second)| !is_last || *second != ' ')?;
        Some(Placed { trigram: pack([first, second, next]), is_first: second == ' ', is_last })
    }
}

pub fn for_each(
    text: &str,
    env: &dyn Environment,
    mut visit: impl FnMut(Placed) -> Result<()>,
) -> Result<()> {
    let mut splitter = Splitter::AT_START;
    for (count, character) in text.chars().chain([' ']).enumerate() {
        if (count + 1) % CHARACTERS_PER_INTERRUPT_CHECK == 0 {
            env.check_interrupts()?;
        }
        splitter.push(character).map_or(Ok(()), &mut visit)?;
    }
    Ok(())
}

/// The different trigrams of a text, sorted.
pub fn set_of(text: &str, env: &dyn Environment) -> Result<Vec<Trigram>> {
    let mut all = Vec::new();
    for_each(text, env, |placed| quorate_values::growth::try_push(&mut all, placed.trigram))?;
    all.sort_unstable();
    all.dedup();
    Ok(all)
}
