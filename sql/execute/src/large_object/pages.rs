//! The bytes of a large object, in pages as `pg_largeobject` shows them.
//!
//! An object ends with its last page. Before that, what a short or missing page lacks reads as zeros.

use quorate_catalog::Oid;
use quorate_values::{Array, MAX_VALUE_BYTES, Result, Value, check_length};

use super::Store;

const PAGE_BYTES: i64 = 2048;
pub const MAX_OBJECT_BYTES: i64 = i32::MAX as i64 * PAGE_BYTES;
/// How many pages one statement writes.
const PAGES_PER_WRITE: usize = 512;

/// Where a row of `pageno` and `data` starts in its object, and its bytes.
fn located(row: &[Value]) -> (i64, &[u8]) {
    (row[0].as_int().unwrap_or_default() * PAGE_BYTES, row[1].as_bytes().unwrap_or_default())
}

/// Offsets are at most [`MAX_OBJECT_BYTES`]. An object that is changed must be [locked](Store::lock).
impl Store<'_> {
    pub fn size(&self, id: Oid) -> Result<i64> {
        let text =
            "SELECT pageno, data FROM pg_large_objects.pages WHERE loid = $1 ORDER BY pageno DESC LIMIT 1";
        let last = self.run(text, vec![id.into()])?;
        Ok(last.as_deref().map(located).map_or(0, |(start, data)| start + data.len() as i64))
    }

    /// The bytes from `offset`: `length` of them, unless the object ends first.
    pub fn read(&self, id: Oid, offset: i64, length: i64) -> Result<Vec<u8>> {
        let (end, mut bytes) = (offset.saturating_add(length).min(MAX_OBJECT_BYTES), Vec::new());
        if end <= offset {
            return Ok(bytes);
        }
        let text = "SELECT pageno, data FROM pg_large_objects.pages \
            WHERE loid = $1 AND pageno BETWEEN $2 AND $3 ORDER BY pageno";
        let parameters = vec![id.into(), (offset / PAGE_BYTES).into(), ((end - 1) / PAGE_BYTES).into()];
        self.for_each_row(text, parameters, |row| {
            let (start, data) = located(row);
            let (from, to) = (start.max(offset), end.min(start + data.len() as i64));
            if from < to {
                pad(&mut bytes, to - offset)?;
                bytes[(from - offset) as usize..]
                    .copy_from_slice(&data[(from - start) as usize..(to - start) as usize]);
            }
            Ok(())
        })?;
        if offset + (bytes.len() as i64) < end {
            pad(&mut bytes, end.min(self.size(id)?) - offset)?;
        }
        Ok(bytes)
    }

    pub fn write(&self, id: Oid, offset: i64, mut bytes: &[u8]) -> Result<()> {
        let (mut first, mut lead) = (offset / PAGE_BYTES, (offset % PAGE_BYTES) as usize);
        while !bytes.is_empty() {
            let mut pages: Vec<Value> = Vec::new();
            while !bytes.is_empty() && pages.len() < PAGES_PER_WRITE {
                let (piece, rest) = bytes.split_at(bytes.len().min(PAGE_BYTES as usize - lead));
                let is_whole = piece.len() == PAGE_BYTES as usize;
                let mut page = if is_whole { Vec::new() } else { self.page(id, first + pages.len() as i64)? };
                page.resize(page.len().max(lead + piece.len()), 0);
                page[lead..lead + piece.len()].copy_from_slice(piece);
                pages.push(page.into());
                (bytes, lead) = (rest, 0);
            }
            let count = pages.len() as i64;
            self.put_pages(id, first, pages)?;
            first += count;
        }
        Ok(())
    }

    /// Cuts the object, or lengthens it with zeros.
    pub fn truncate(&self, id: Oid, length: i64) -> Result<()> {
        let last = length / PAGE_BYTES;
        let mut page = self.page(id, last)?;
        page.resize((length % PAGE_BYTES) as usize, 0);
        self.run(
            "DELETE FROM pg_large_objects.pages WHERE loid = $1 AND pageno > $2",
            vec![id.into(), last.into()],
        )?;
        self.put_pages(id, last, vec![page.into()])
    }

    fn page(&self, id: Oid, number: i64) -> Result<Vec<u8>> {
        let text = "SELECT pageno, data FROM pg_large_objects.pages WHERE loid = $1 AND pageno = $2";
        let row = self.run(text, vec![id.into(), number.into()])?;
        Ok(row.map(|row| located(&row).1.to_vec()).unwrap_or_default())
    }

    fn put_pages(&self, id: Oid, first: i64, pages: Vec<Value>) -> Result<()> {
        let text = "INSERT INTO pg_large_objects.pages \
            SELECT $1::oid, $2::int8 + place - 1, page FROM unnest($3::bytea[]) WITH ORDINALITY AS given (page, place) \
            ON CONFLICT (loid, pageno) DO UPDATE SET data = excluded.data";
        self.run(text, vec![id.into(), first.into(), Array::from_iter(pages).into()]).map(drop)
    }
}

/// Lengthens a result with zeros, if it is shorter and a value may be that long.
fn pad(bytes: &mut Vec<u8>, length: i64) -> Result<()> {
    if let Some(length) = usize::try_from(length).ok().filter(|length| *length > bytes.len()) {
        if length > bytes.capacity().min(MAX_VALUE_BYTES) {
            check_length(length)?;
        }
        bytes.resize(length, 0);
    }
    Ok(())
}
