//! Copies values into shared chunks, to spare an allocation for each and to know what they occupy.

use bytes::{Bytes, BytesMut};

const MIN_CHUNK_BYTES: usize = 1 << 10;
const MAX_CHUNK_BYTES: usize = 64 << 10;
/// Larger values are allocated alone, which bounds the waste at the end of a chunk.
const MAX_SHARED_BYTES: usize = MAX_CHUNK_BYTES / 16;

#[derive(Default)]
pub(in crate::store) struct Arena {
    chunk: BytesMut,
    allocated: usize,
}

impl Arena {
    pub fn copy(&mut self, value: &[u8]) -> Bytes {
        if value.len() > MAX_SHARED_BYTES {
            self.allocated += value.len();
            return Bytes::copy_from_slice(value);
        }
        if self.chunk.capacity() < value.len() {
            let size = self.allocated.clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES).max(value.len());
            self.chunk = BytesMut::with_capacity(size);
            self.allocated += size;
        }
        self.chunk.extend_from_slice(value);
        self.chunk.split().freeze()
    }

    pub fn allocated(&self) -> usize {
        self.allocated
    }
}
