//! Password hashes in the forms of Unix's `crypt`: bcrypt, MD5, and traditional and extended DES.

use base64::Engine;
use base64::alphabet::{BCRYPT, CRYPT};
use base64::engine::GeneralPurpose;
use base64::engine::general_purpose::NO_PAD;
use blowfish::Blowfish;
use quorate_values::{Environment, Error, Result, bail, error};

use super::des::Des;
use super::hash::Hash;
use super::{failure, fitted, random};

const BCRYPT_BASE64: GeneralPurpose =
    GeneralPurpose::new(&BCRYPT, NO_PAD.with_decode_allow_trailing_bits(true));
const CRYPT_BASE64: GeneralPurpose = GeneralPurpose::new(&CRYPT, NO_PAD);

/// The salt says which algorithm to use, and may be a whole hash.
pub(super) fn crypt(password: &[u8], salt: &str, env: &dyn Environment) -> Result<String> {
    match salt.as_bytes() {
        [b'$', b'2', b'a' | b'x', b'$', ..] => bcrypt(password, salt, env),
        [b'$', b'2', b'$', ..] => Err(failure("crypt(3) returned NULL")),
        [b'$', b'1', b'$', ..] => md5(password, &salt[3..], env),
        [b'_', ..] => des(password, salt.get(..9).ok_or_else(invalid_salt)?, env),
        _ => des(password, salt.get(..2).ok_or_else(invalid_salt)?, env),
    }
}

pub(super) fn new_salt(algorithm: &str, rounds: Option<i64>) -> Result<String> {
    let random_text = |length| random(length).map(|bytes| CRYPT_BASE64.encode(bytes));
    Ok(match (algorithm.to_ascii_lowercase().as_str(), rounds) {
        ("des", None | Some(25)) => random_text(3)?[..2].to_owned(),
        ("md5", None | Some(1000)) => format!("$1${}", random_text(6)?),
        ("xdes", None | Some(1..0x100_0000)) if rounds.is_none_or(|rounds| rounds % 2 == 1) => {
            format!("_{}{}", digits_of(rounds.unwrap_or(725) as u32, 4), random_text(3)?)
        }
        ("bf", None | Some(4..=31)) => {
            format!("$2a${:02}${}", rounds.unwrap_or(6), BCRYPT_BASE64.encode(random(16)?))
        }
        ("des" | "md5" | "xdes" | "bf", _) => {
            bail!(INVALID_PARAMETER_VALUE, "gen_salt: Incorrect number of rounds")
        }
        _ => bail!(INVALID_PARAMETER_VALUE, "gen_salt: Unknown salt algorithm"),
    })
}

fn invalid_salt() -> Error {
    error!(INVALID_PARAMETER_VALUE, "invalid salt")
}

/// A number in base 64, lowest digit first.
fn digits_of(number: u32, count: u32) -> String {
    (0..count)
        .map(|place| char::from(CRYPT.as_str().as_bytes()[(number >> (6 * place) & 63) as usize]))
        .collect()
}

/// The reverse of [`digits_of`]. Any other character counts as 0.
fn number_of(digits: &[u8]) -> u32 {
    let value = |digit: &u8| CRYPT.as_str().bytes().position(|known| known == *digit).unwrap_or(0) as u32;
    digits.iter().rfold(0, |number, digit| number << 6 | value(digit))
}

fn bcrypt(password: &[u8], setting: &str, env: &dyn Environment) -> Result<String> {
    let cost = match setting.as_bytes()[4..] {
        [tens @ b'0'..=b'3', ones @ b'0'..=b'9', b'$', ..] => (tens - b'0') * 10 + ones - b'0',
        _ => 0,
    };
    let salt = setting.get(7..29).and_then(|salt| BCRYPT_BASE64.decode(salt).ok());
    let salt = salt.filter(|_| (4..=31).contains(&cost)).ok_or_else(invalid_salt)?;
    // `$2x$` marks the hashes of an old implementation, which let a byte's sign spread over those before it.
    let widened = |byte: u8| if setting.starts_with("$2x") { byte as i8 as u32 } else { byte.into() };
    let repeated: Vec<u8> = password.iter().copied().chain([0]).cycle().take(72).collect();
    let words =
        repeated.chunks(4).map(|word| word.iter().fold(0, |word: u32, &byte| word << 8 | widened(byte)));
    let key: Vec<u8> = words.flat_map(u32::to_be_bytes).collect();
    let mut state = Blowfish::bc_init_state();
    state.salted_expand_key(&salt, &key);
    for _ in 0..1_u32 << cost {
        env.check_interrupts()?;
        state.bc_expand_key(&key);
        state.bc_expand_key(&salt);
    }
    let words: Vec<u32> =
        b"OrpheanBeholderScryDoubt".as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
    let blocks =
        words.as_chunks().0.iter().flat_map(|&block| (0..64).fold(block, |block, _| state.bc_encrypt(block)));
    let hash: Vec<u8> = blocks.flat_map(u32::to_be_bytes).take(23).collect();
    Ok(format!("{}{}{}", &setting[..7], BCRYPT_BASE64.encode(salt), BCRYPT_BASE64.encode(hash)))
}

/// Poul-Henning Kamp's scheme.
fn md5(password: &[u8], setting: &str, env: &dyn Environment) -> Result<String> {
    let written = setting.split('$').next().unwrap_or_default();
    let written = &written[..written.floor_char_boundary(8)];
    let (salt, length) = (written.as_bytes(), password.len());
    let filler: Vec<u8> =
        Hash::Md5.of(&[password, salt, password]).into_iter().cycle().take(length).collect();
    let bits = (0..usize::BITS - length.leading_zeros())
        .map(|bit| if length >> bit & 1 == 1 { 0 } else { password[0] });
    let mut hash = Hash::Md5.of(&[password, b"$1$", salt, &filler, &bits.collect::<Vec<_>>()]);
    for round in 0..1000 {
        env.check_interrupts()?;
        let (first, last) = if round % 2 == 1 { (password, &hash[..]) } else { (&hash[..], password) };
        let unless_every = |period: u32, part| if round % period == 0 { &[][..] } else { part };
        hash = Hash::Md5.of(&[first, unless_every(3, salt), unless_every(7, password), last]);
    }
    let groups = [[0, 6, 12], [1, 7, 13], [2, 8, 14], [3, 9, 15], [4, 10, 5]];
    let groups =
        groups.map(|group| digits_of(group.iter().fold(0, |bits, &at| bits << 8 | u32::from(hash[at])), 4));
    Ok(format!("$1${written}${}{}", groups.concat(), digits_of(hash[11].into(), 2)))
}

/// The traditional form reads only eight bytes of the password. The extended one folds in the rest.
fn des(password: &[u8], setting: &str, env: &dyn Environment) -> Result<String> {
    let bits =
        |bytes: &[u8]| fitted(bytes, 8).into_iter().fold(0, |key, byte| key << 8 | u64::from(byte << 1));
    let mut key = bits(password);
    let (rounds, salt) = match setting.as_bytes() {
        [b'_', rest @ ..] => {
            for chunk in password.chunks(8).skip(1) {
                env.check_interrupts()?;
                key = Des::new(key).encrypt(key, 0) ^ bits(chunk);
            }
            (number_of(&rest[..4]), number_of(&rest[4..]))
        }
        salt => (25, number_of(salt)),
    };
    if rounds == 0 {
        return Err(failure("crypt(3) returned NULL"));
    }
    let des = Des::new(key);
    let block =
        (0..rounds).try_fold(0, |block, _| env.check_interrupts().map(|()| des.encrypt(block, salt)))?;
    Ok(setting.to_owned() + &CRYPT_BASE64.encode(block.to_be_bytes()))
}
