//! The first line of every file: `quorate-backup CHECKSUM FORMAT`, each number as eight hexadecimal digits.
//!
//! The checksum is the CRC-32 of all that follows it. The line is the same in every format, so a release can
//! tell a newer file from a damaged one.

use crate::{Error, Result, damaged};

pub const FORMAT: u32 = 1;
/// A whole file of another format, [encrypted](crate::cipher).
pub const ENCRYPTED_FORMAT: u32 = 2;
pub const NEWEST_FORMAT: u32 = ENCRYPTED_FORMAT;

const MAGIC: &str = "quorate-backup ";

pub fn seal(format: u32, body: &[u8]) -> Vec<u8> {
    let rest_of_line = format!(" {format:08x}\n");
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(rest_of_line.as_bytes());
    checksum.update(body);
    [format!("{MAGIC}{:08x}{rest_of_line}", checksum.finalize()).as_bytes(), body].concat()
}

/// The body of a file that is whole, and in a format that this release reads.
pub fn open(file: &[u8]) -> Result<&[u8]> {
    match split(file)? {
        (ENCRYPTED_FORMAT, _) => Err(Error::Encrypted),
        (_, body) => Ok(body),
    }
}

pub(crate) fn open_encrypted(file: &[u8]) -> Result<&[u8]> {
    match split(file)? {
        (ENCRYPTED_FORMAT, body) => Ok(body),
        _ => Err(Error::NotEncrypted),
    }
}

fn split(file: &[u8]) -> Result<(u32, &[u8])> {
    let unmarked = || damaged("it does not begin as the files of a backup do");
    let (checksum, checked) =
        file.strip_prefix(MAGIC.as_bytes()).and_then(|rest| rest.split_at_checked(8)).ok_or_else(unmarked)?;
    if checksum != format!("{:08x}", crc32fast::hash(checked)).as_bytes() {
        return Err(damaged("its checksum does not match"));
    }
    let Some(([b' ', digits @ .., b'\n'], body)) = checked.split_first_chunk::<10>() else {
        return Err(unmarked());
    };
    match str::from_utf8(digits).ok().and_then(|digits| u32::from_str_radix(digits, 16).ok()) {
        Some(format @ 1..=NEWEST_FORMAT) => Ok((format, body)),
        Some(0) | None => Err(unmarked()),
        Some(newer) => Err(Error::NewerFormat(newer)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_and_every_truncation_is_damage() {
        let file = seal(FORMAT, b"some body");
        assert_eq!(open(&file), Ok(&b"some body"[..]));
        for bit in 0..file.len() * 8 {
            let mut flipped = file.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(open(&flipped), Err(Error::Damaged(_))), "bit {bit}");
            assert!(matches!(open(&file[..bit / 8]), Err(Error::Damaged(_))));
        }
    }

    #[test]
    fn a_newer_format_is_not_called_damage() {
        assert_eq!(open(&seal(NEWEST_FORMAT + 1, b"")), Err(Error::NewerFormat(NEWEST_FORMAT + 1)));
    }
}
