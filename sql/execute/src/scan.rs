//! Scans of one table, and of the partitions of one.

use std::collections::VecDeque;

use quorate_plan::{PlanNode, Pruning, Scan, Step, matching_partitions};
use quorate_txn::Page;
use quorate_values::Result;

use super::counting::count_scans;
use super::reader::{self, Reader};
use super::span::{Span, point_key, spans};
use super::stream::operator;
use super::{Rows, Run, explain};

/// How many partitions are scanned at once.
const MAX_PARALLEL_SCANS: usize = 16;

pub(super) fn start<'p>(scan: &'p Scan, run: &mut Run) -> Result<Rows<'p>> {
    if scan.is_point() {
        return Ok(point(scan));
    }
    count_scans(scan, run, 1, 0);
    if let Some(nearest) = &scan.path.nearest {
        return super::nearest::start(scan, nearest, run);
    }
    let mut wanted = VecDeque::new();
    spans(&scan.path, run, |span| wanted.push_back((0, span)))?;
    let mut reader = Reader::new(scan, wanted, run)?;
    let mut rehearsed_rows = run.rehearses_conditions(&scan.filter).then_some(0);
    Ok(operator(move |run| {
        let cx = run.context();
        while reader.has_row(cx)? {
            cx.check_interrupts()?;
            if let Some(batch_rows) = &mut rehearsed_rows {
                reader.rehearse_filter(batch_rows, run, |_, _| {})?;
            }
            if reader.load(run)? {
                return Ok(true);
            }
        }
        Ok(false)
    }))
}

fn point(scan: &Scan) -> Rows<'_> {
    let mut is_read = false;
    operator(move |run| {
        if std::mem::replace(&mut is_read, true) {
            return Ok(false);
        }
        let cx = run.context();
        cx.check_interrupts()?;
        let Some(key) = point_key(&scan.path, run)? else { return Ok(false) };
        let row = match run.prefetched().map_or(Ok(None), |held| held.rows(scan, scan.space(), &[&key]))? {
            Some(mut rows) => rows.pop().flatten(),
            None => cx.wait(cx.statement().get_omitting(scan.space(), &key, scan.omit()))?,
        };
        count_scans(scan, run, 1, usize::from(row.is_some()));
        row.map_or(Ok(false), |row| reader::load(scan, &key, &row, run))
    })
}

/// The rows of each input that pruning leaves.
pub(super) fn append<'p>(
    inputs: &'p [PlanNode],
    pruning: Option<&Pruning>,
    run: &mut Run,
) -> Result<Rows<'p>> {
    let chosen: Vec<&PlanNode> = match pruning {
        Some(pruning) => matching_partitions(pruning, run)?.into_iter().map(|input| &inputs[input]).collect(),
        None => inputs.iter().collect(),
    };
    if let [only] = chosen[..] {
        return super::start(only, run);
    } else if is_parallel(chosen.iter().copied()) {
        return parallel(&chosen, run);
    }
    run.rehearse_scans(&chosen)?;
    let (mut waiting, mut current) = (chosen.into_iter(), None::<Rows>);
    Ok(operator(move |run| {
        loop {
            if let Some(rows) = &mut current
                && rows.next(run)?
            {
                return Ok(true);
            }
            let Some(input) = waiting.next() else { return Ok(false) };
            current = Some(super::start(input, run)?);
        }
    }))
}

/// Whether the inputs of an `Append` are partitions that each run a program, and so are scanned at once.
pub(super) fn is_parallel<'p>(mut inputs: impl Iterator<Item = &'p PlanNode>) -> bool {
    inputs.all(|input| matches!(&input.step, Step::Scan(scan) if scan.pushdown.is_some()))
}

fn parallel<'p>(inputs: &[&'p PlanNode], run: &mut Run) -> Result<Rows<'p>> {
    let (mut owners, mut scans) = (Vec::new(), Vec::new());
    for &node in inputs {
        let Step::Scan(scan) = &node.step else { continue };
        let program = reader::program(scan, run)?;
        explain::count(node, run, 1, 0);
        count_scans(scan, run, 1, 0);
        spans(&scan.path, run, |span| {
            if let Span::Range(range) = span {
                owners.push((node, &**scan));
                scans.push(reader::range_scan(scan, range, program.clone()));
            }
        })?;
    }
    let (mut pages, mut position) = (VecDeque::<(&PlanNode, &Scan, Page)>::new(), 0);
    Ok(operator(move |run| {
        let cx = run.context();
        loop {
            cx.check_interrupts()?;
            if let Some((node, scan, page)) = pages.front() {
                let Some((key, value)) = page.get(position) else {
                    pages.pop_front();
                    position = 0;
                    continue;
                };
                position += 1;
                if reader::load(scan, key, value, run)? {
                    explain::count(node, run, 0, 1);
                    return Ok(true);
                }
            } else if scans.is_empty() {
                return Ok(false);
            } else {
                let active = scans.len().min(MAX_PARALLEL_SCANS);
                let fetched = cx.wait(cx.statement().next_pages(&mut scans[..active]))?;
                pages.extend(
                    owners.iter().zip(fetched).filter_map(|(&(node, scan), page)| Some((node, scan, page?))),
                );
                let mut is_running = scans.iter().map(|scan| !scan.is_done());
                owners.retain(|_| is_running.next() == Some(true));
                scans.retain(|scan| !scan.is_done());
            }
        }
    }))
}
