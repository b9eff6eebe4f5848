//! Holds many rows in bounded memory, by moving the rest to temporary files.

mod sorter;
mod store;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use quorate_context::Context;
use quorate_context::counts::TemporaryUse;
use quorate_memory::Exceeded;
use quorate_plan::{Slot, SortKey};
use quorate_storage::descriptors::are_exhausted;
use quorate_values::encoding::key::{self, Order};
use quorate_values::encoding::row::Reader;
use quorate_values::{Error, Result, Value, error};

pub use self::sorter::{Sorted, Sorter};
pub use self::store::RowStore;
use super::Run;

/// A hash table may take this many times `work_mem`, since it loses more than a sort does by spilling.
const HASH_MEMORY_FACTOR: usize = 2;
/// What cannot spill may take this many times `work_mem`, or the floor if that is more.
const UNSPILLABLE_FACTOR: usize = 16;
const UNSPILLABLE_FLOOR_BYTES: usize = 256 << 20;

/// The memory that one operator may take.
pub struct Budget {
    pub bytes: usize,
    /// Where the files that it writes beyond that are counted.
    counted: Option<Arc<TemporaryUse>>,
}

impl Budget {
    pub fn of_operator(cx: &Context) -> Budget {
        Budget::of_session(cx, cx.settings().work_mem)
    }

    fn of_session(cx: &Context, bytes: usize) -> Budget {
        Budget { bytes, counted: Some(cx.session().counts.borrow().temporary.clone()) }
    }

    fn uncounted(bytes: usize) -> Budget {
        Budget { bytes, counted: None }
    }

    pub fn hash_bytes(&self) -> usize {
        self.bytes.saturating_mul(HASH_MEMORY_FACTOR)
    }
}

/// An unnamed file, which goes when it is dropped or the process ends.
struct SpillFile {
    file: File,
    length: u64,
    counted: Option<Arc<TemporaryUse>>,
}

impl SpillFile {
    fn create(budget: &Budget) -> Result<SpillFile> {
        let file = quorate_context::files::temporary().map_err(failure)?;
        if let Some(counted) = &budget.counted {
            counted.files.fetch_add(1, Relaxed);
        }
        Ok(SpillFile { file, length: 0, counted: budget.counted.clone() })
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all_at(bytes, self.length).map_err(failure)?;
        self.length += bytes.len() as u64;
        if let Some(counted) = &self.counted {
            counted.bytes.fetch_add(bytes.len() as u64, Relaxed);
        }
        Ok(())
    }

    fn read(&self, offset: u64, into: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(into, offset).map_err(failure)
    }
}

fn failure(cause: std::io::Error) -> Error {
    match cause.kind() {
        std::io::ErrorKind::StorageFull => error!(DISK_FULL, "could not write to a temporary file: {cause}"),
        _ if are_exhausted(&cause) => {
            error!(INSUFFICIENT_RESOURCES, "could not create a temporary file: {cause}")
        }
        _ => error!(IO_ERROR, "could not use a temporary file: {cause}"),
    }
}

/// Runs an encoder, which unwinds if its output alone passes a memory limit, and makes an error of that. `encode`
/// must change nothing but its output.
#[inline]
pub(crate) fn within_memory<T>(encode: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(encode)).map_err(|payload| {
        (*payload.downcast::<Exceeded>().unwrap_or_else(|other| resume_unwind(other))).into()
    })
}

/// Replaces `out` by bytes that are equal exactly when the values are.
pub(super) fn encode_key(values: &[Value], out: &mut Vec<u8>) -> Result<()> {
    out.clear();
    within_memory(|| values.iter().for_each(|value| key::write(value, Order::ASCENDING, out)))
}

impl Run<'_> {
    /// Fails if something that cannot spill has grown beyond all reason.
    pub(super) fn check_unspillable(&self, bytes: usize, what: &str) -> Result<()> {
        if bytes > self.budget().bytes.saturating_mul(UNSPILLABLE_FACTOR).max(UNSPILLABLE_FLOOR_BYTES) {
            return Err(error!(OUT_OF_MEMORY, "out of memory for {what}").with_hint("Raise work_mem."));
        }
        Ok(())
    }

    /// Appends bytes that sort as the keys do.
    pub(super) fn encode_sort_keys(&mut self, keys: &[SortKey], out: &mut Vec<u8>) -> Result<()> {
        for SortKey { scalar, order } in keys {
            self.with_value(scalar, |value| within_memory(|| key::write(value, *order, out)))??;
        }
        Ok(())
    }

    /// Replaces `out` by the row encoding of `first` and then of the slots.
    pub(super) fn pack(&self, first: &[Value], slots: &[Slot], out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        let values = first.iter().chain(slots.iter().map(|&slot| self.get(slot)));
        within_memory(|| quorate_values::encoding::row::encode(values, out))
    }

    /// Undoes [`Run::pack`], given a `first` of the same length.
    pub(super) fn unpack(&mut self, packed: &[u8], first: &mut [Value], slots: &[Slot]) -> Result<()> {
        let mut reader = Reader::new(packed);
        for value in first {
            *value = reader.read()?.unwrap_or_default();
        }
        for &slot in slots {
            self.set(slot, reader.read()?.unwrap_or_default());
        }
        Ok(())
    }
}
