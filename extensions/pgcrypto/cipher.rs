//! The block ciphers, and `encrypt` and `decrypt`, which use them raw.

use aes::cipher::{BlockDecrypt, BlockEncrypt, KeyInit};
use quorate_values::{Call, Error, Registry, Result, Value, bail, check_length, ok};

use super::{failure, fitted, xor};

pub(super) trait Cipher {
    fn block_bytes(&self) -> usize;

    fn encrypt(&self, block: &mut [u8]);

    fn decrypt(&self, block: &mut [u8]);
}

impl<C: BlockEncrypt + BlockDecrypt> Cipher for C {
    fn block_bytes(&self) -> usize {
        C::block_size()
    }

    fn encrypt(&self, block: &mut [u8]) {
        self.encrypt_block(block.into());
    }

    fn decrypt(&self, block: &mut [u8]) {
        self.decrypt_block(block.into());
    }
}

fn keyed<C: Cipher + KeyInit + 'static>(key: &[u8]) -> Result<Box<dyn Cipher>> {
    Ok(Box::new(C::new_from_slice(key).map_err(|_| Error::internal("a key has the wrong length"))?))
}

/// The key is filled with zeros up to the next size that AES has.
pub(super) fn aes(key: &[u8]) -> Result<Box<dyn Cipher>> {
    match key.len() {
        ..=16 => keyed::<aes::Aes128>(&fitted(key, 16)),
        17..=24 => keyed::<aes::Aes192>(&fitted(key, 24)),
        _ => keyed::<aes::Aes256>(&fitted(key, 32)),
    }
}

pub(super) fn blowfish(key: &[u8]) -> Result<Box<dyn Cipher>> {
    // Blowfish repeats its key, so repeating one that is too short for the library changes nothing.
    let key = fitted(key, key.len().clamp(1, 56));
    keyed::<blowfish::Blowfish>(&key.repeat(4_usize.div_ceil(key.len())))
}

pub(super) fn declare(r: &mut Registry) {
    for (suffix, iv) in [("", ""), ("_iv", "bytea, ")] {
        r.function(&format!("encrypt{suffix}(bytea, bytea, {iv}text) -> bytea"), encrypt);
        r.function(&format!("decrypt{suffix}(bytea, bytea, {iv}text) -> bytea"), decrypt);
    }
}

/// What the arguments after the data ask for.
struct Scheme {
    cipher: Box<dyn Cipher>,
    /// The block that the next is chained to. Empty in ECB mode.
    previous: Vec<u8>,
    is_padded: bool,
}

impl Scheme {
    /// The last argument is `algorithm[-mode][/pad:padding]`.
    fn of(call: &Call) -> Result<Scheme> {
        let (key, written) = (call.bytes(1)?, call.text(call.args.len() - 1)?);
        let lower = written.to_ascii_lowercase();
        let (name, padding) = lower.split_once('/').unwrap_or((&lower, "pad:pkcs"));
        let (cipher, is_chained) = match name.split_once('-').unwrap_or((name, "cbc")) {
            ("aes" | "rijndael", mode @ ("cbc" | "ecb")) => (aes(key)?, mode == "cbc"),
            ("bf" | "blowfish", mode @ ("cbc" | "ecb")) => (blowfish(key)?, mode == "cbc"),
            ("des" | "3des" | "des3" | "cast5", _) | ("bf" | "blowfish", "cfb") => {
                return Err(Error::unsupported(format_args!("cipher {name}")));
            }
            _ => bail!(INVALID_PARAMETER_VALUE, "Cannot use \"{written}\": No such cipher algorithm"),
        };
        if !matches!(padding, "pad:pkcs" | "pad:none") {
            bail!(INVALID_PARAMETER_VALUE, "Cannot use \"{written}\": Unknown option");
        }
        let iv = call.args[2].as_bytes().unwrap_or_default();
        let previous = fitted(iv, if is_chained { cipher.block_bytes() } else { 0 });
        Ok(Scheme { cipher, previous, is_padded: padding == "pad:pkcs" })
    }

    fn chain_to(&mut self, block: &[u8]) {
        let length = self.previous.len();
        self.previous.copy_from_slice(&block[..length]);
    }
}

fn encrypt(call: &Call) -> Result<Value> {
    let (mut scheme, plain) = (Scheme::of(call)?, call.bytes(0)?);
    let size = scheme.cipher.block_bytes();
    let padding = if scheme.is_padded { size - plain.len() % size } else { 0 };
    check_length(plain.len() + padding)?;
    let mut data = [plain, &vec![padding as u8; padding]].concat();
    if !data.len().is_multiple_of(size) {
        return Err(failure("encrypt error: Encryption failed"));
    }
    for block in data.chunks_mut(size) {
        call.env.check_interrupts()?;
        xor(block, &scheme.previous);
        scheme.cipher.encrypt(block);
        scheme.chain_to(block);
    }
    ok(data)
}

fn decrypt(call: &Call) -> Result<Value> {
    let (mut scheme, sealed) = (Scheme::of(call)?, call.bytes(0)?);
    let (size, mut data) = (scheme.cipher.block_bytes(), sealed.to_vec());
    let failed = || failure("decrypt error: Decryption failed");
    if !data.len().is_multiple_of(size) {
        return Err(failed());
    }
    for (block, sealed) in data.chunks_mut(size).zip(sealed.chunks(size)) {
        call.env.check_interrupts()?;
        scheme.cipher.decrypt(block);
        xor(block, &scheme.previous);
        scheme.chain_to(sealed);
    }
    if scheme.is_padded {
        let padding =
            data.last().copied().filter(|&count| (1..=size).contains(&count.into())).ok_or_else(failed)?;
        return ok(data.strip_suffix(&vec![padding; padding.into()][..]).ok_or_else(failed)?);
    }
    ok(data)
}
