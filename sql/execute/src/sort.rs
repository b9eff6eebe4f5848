//! Sorting, of all rows or of only the first few.

use quorate_plan::Sort;
use quorate_values::Result;

use super::{Operator, Rows, Run, Sorted, Sorter, stream};

struct Sorting<'p> {
    sort: &'p Sort,
    rows: Sorted,
}

pub(super) fn start<'p>(sort: &'p Sort, mut input: Rows<'p>, run: &mut Run) -> Result<Rows<'p>> {
    let bounds = sort.limit.as_ref().map(|limit| stream::bounds(limit, run)).transpose()?;
    let limit = bounds.and_then(|(count, offset)| usize::try_from(count?.checked_add(offset)?).ok());
    let mut sorter = Sorter::within(run.budget(), limit);
    let (mut key, mut payload) = (Vec::new(), Vec::new());
    while input.next(run)? {
        key.clear();
        run.encode_sort_keys(&sort.keys, &mut key)?;
        if !sorter.rejects(&key) {
            run.pack(&[], &sort.carried, &mut payload)?;
            sorter.push(&key, &payload)?;
        }
    }
    Ok(Box::new(Sorting { sort, rows: sorter.into_sorted()? }))
}

impl Operator for Sorting<'_> {
    fn next(&mut self, run: &mut Run) -> Result<bool> {
        run.check_interrupts()?;
        let Some((_, payload)) = self.rows.next()? else { return Ok(false) };
        run.unpack(payload, &mut [], &self.sort.carried).map(|()| true)
    }
}
