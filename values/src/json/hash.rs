//! PostgreSQL's hash of a document, by which hash partitions place it.

use super::binary::{Jsonb, Kind, Node};
use crate::Value;
use crate::encoding::hash::{hash_bytes, hash_value};

/// What the start of a container adds to a hash.
const ARRAY_MARK: u64 = 0x4000_0000_4000_0000;
const OBJECT_MARK: u64 = 0x2000_0000_2000_0000;

impl Jsonb {
    /// `seed` must not be zero, for which PostgreSQL hashes booleans another way.
    pub(crate) fn portable_hash(&self, seed: u64) -> u64 {
        let root = self.root();
        match root.kind() {
            // A lone scalar counts as an array of one.
            kind if kind.is_scalar() => add(ARRAY_MARK, root, seed),
            _ if root.len() == 0 => seed,
            _ => add(0, root, seed),
        }
    }
}

fn add(sum: u64, node: Node, seed: u64) -> u64 {
    let scalar = match node.kind() {
        Kind::Array => return node.elements().fold(sum ^ ARRAY_MARK, |sum, element| add(sum, element, seed)),
        Kind::Object => {
            return node.members().fold(sum ^ OBJECT_MARK, |sum, (key, value)| {
                add(add_scalar(sum, hash_bytes(key.as_bytes(), seed)), value, seed)
            });
        }
        Kind::Null => seed.wrapping_add(1),
        Kind::String => hash_bytes(node.scalar_text().as_bytes(), seed),
        Kind::Number => hash_value(&node.as_number().into(), seed),
        Kind::Boolean => hash_value(&Value::from(node.as_bool()), seed),
    };
    add_scalar(sum, scalar)
}

/// Each half of the sum is rotated by itself.
fn add_scalar(sum: u64, hash: u64) -> u64 {
    let [high, low] = [(sum >> 32) as u32, sum as u32].map(|half| u64::from(half.rotate_left(1)));
    (high << 32 | low) ^ hash
}
