//! The list of one backup's files. Its body is JSON with named fields, so that a later release can add to it.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::chain::Extent;
use crate::chunk::Packed;
use crate::{Result, Timestamp, damaged, envelope};

/// A chunk is named by this much of its SHA-256.
const DIGEST_BYTES: usize = 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    /// Timestamps and space ids mean something only within one cluster.
    pub cluster: u64,
    pub extent: Extent,
    /// Above every hidden row id that the cluster had issued.
    pub row_id_bound: u64,
    pub tablespaces: Vec<Tablespace>,
    /// Changes to sequences' counters from just after the extent. A tablespace whose clock is behind may hold
    /// a row that is older, by its timestamp, than the reservation of its serial number.
    pub late_counters: Option<ChunkFile>,
    pub restore_points: Vec<RestorePoint>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tablespace {
    pub id: u32,
    pub name: String,
    /// The tablespace's placement, as `name=value`.
    pub options: Vec<String>,
    /// The chunks lack nothing that was committed above this. It is zero in a base, and for a new tablespace.
    pub after: Timestamp,
    /// The chunks, in the order in which they apply.
    pub chunks: Vec<ChunkFile>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChunkFile {
    pub digest: String,
    pub bytes: u64,
    pub entries: u64,
    /// A base's chunk holds rows of one space.
    pub space: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RestorePoint {
    pub name: String,
    pub at: Timestamp,
}

impl Manifest {
    pub fn encode(&self) -> Vec<u8> {
        envelope::seal(envelope::FORMAT, &serde_json::to_vec(self).expect("a manifest is plain data"))
    }

    pub fn decode(file: &[u8]) -> Result<Self> {
        let manifest: Self = serde_json::from_slice(envelope::open(file)?).map_err(damaged)?;
        // Digests become paths.
        let is_digest =
            |text: &str| text.len() == 2 * DIGEST_BYTES && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if !manifest.chunks().all(|chunk| is_digest(&chunk.digest)) {
            return Err(damaged("it names a chunk by something other than a digest"));
        }
        Ok(manifest)
    }

    pub fn chunks(&self) -> impl Iterator<Item = &ChunkFile> {
        self.tablespaces.iter().flat_map(|tablespace| &tablespace.chunks).chain(&self.late_counters)
    }

    pub fn tablespace(&self, id: u32) -> Option<&Tablespace> {
        self.tablespaces.iter().find(|tablespace| tablespace.id == id)
    }
}

impl ChunkFile {
    pub fn of(chunk: &Packed, space: Option<u64>) -> Self {
        Self { digest: digest(&chunk.file), bytes: chunk.file.len() as u64, entries: chunk.entries, space }
    }

    /// Fails unless `file` is the one that was listed.
    pub fn check(&self, file: &[u8]) -> Result<()> {
        if file.len() as u64 != self.bytes {
            return Err(damaged(format_args!("it has {} bytes instead of {}", file.len(), self.bytes)));
        }
        envelope::open(file)?;
        if digest(file) == self.digest { Ok(()) } else { Err(damaged("its digest does not match its name")) }
    }
}

fn digest(file: &[u8]) -> String {
    abbreviate(&Sha256::digest(file))
}

pub(crate) fn abbreviate(digest: &[u8]) -> String {
    digest[..DIGEST_BYTES].iter().map(|byte| format!("{byte:02x}")).collect()
}

impl RestorePoint {
    /// The space of `pg_global` in which each restore point is a key.
    pub const SPACE: u16 = 8;

    pub fn key(&self) -> Vec<u8> {
        [&self.at.to_be_bytes(), self.name.as_bytes()].concat()
    }

    pub fn from_key(key: &[u8]) -> Option<Self> {
        let (at, name) = key.split_first_chunk()?;
        Some(Self { name: str::from_utf8(name).ok()?.to_owned(), at: Timestamp::from_be_bytes(*at) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_cannot_name_a_file_outside_its_archive() {
        let chunk = ChunkFile::of(&Packed { file: "file".into(), entries: 1 }, None);
        let mut manifest = Manifest {
            cluster: u64::MAX,
            extent: Extent { through: 9, after: None },
            row_id_bound: 1,
            tablespaces: Vec::new(),
            late_counters: Some(chunk.clone()),
            restore_points: Vec::new(),
        };
        assert_eq!(Manifest::decode(&manifest.encode()).as_ref(), Ok(&manifest));
        manifest.late_counters = Some(ChunkFile { digest: format!("../{}", &chunk.digest[3..]), ..chunk });
        assert!(Manifest::decode(&manifest.encode()).is_err());
    }
}
