//! What an inverted index needs to know of a document.

use super::binary::{Jsonb, Node};
use crate::Value;
use crate::encoding::hash::{hash_bytes, hash_value};

impl Jsonb {
    /// The strings for which `?` is true.
    pub(crate) fn top_level_keys(&self) -> impl Iterator<Item = &str> {
        self.root().members().map(|(key, _)| key).chain(self.root().unwrapped().filter_map(Node::as_str))
    }

    /// Hashes each scalar with the keys on the way to it, and gives its length. Arrays leave no trace,
    /// so a document has every hash of any that it contains.
    pub(crate) fn hash_leaves(&self, seed: u64, visit: &mut dyn FnMut(u64, usize)) {
        hash_leaves(self.root(), seed, visit);
    }
}

fn hash_leaves(node: Node, path: u64, visit: &mut dyn FnMut(u64, usize)) {
    node.elements().for_each(|element| hash_leaves(element, path, visit));
    node.members().for_each(|(key, value)| hash_leaves(value, hash_bytes(key.as_bytes(), path), visit));
    if let Some(number) = node.as_number() {
        visit(hash_value(&Value::Numeric(number), path), node.scalar_text().len());
    } else if node.kind().is_scalar() {
        visit(hash_bytes(node.scalar_text().as_bytes(), path), node.as_str().map_or(0, str::len));
    }
}
