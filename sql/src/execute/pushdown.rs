//! Runs a plan's [`Fragment`] over one page of rows, at the node that stores them.

use bytes::Bytes;
use quorate_txn::{Page, Pushdown};
use quorate_values::encoding::row;
use quorate_values::{Error, Result, Standalone, Value};

use super::Run;
use super::aggregate::Groups;
use crate::plan::{Fragment, FragmentOutput};

struct Running {
    fragment: Fragment,
    run: Run<'static>,
    groups: Groups,
    key: Vec<Value>,
    encoded: Vec<u8>,
}

/// Serves [`Hooks::pushdown`](quorate_txn::Hooks::pushdown).
pub fn start_pushdown(program: &Bytes) -> Result<Box<dyn Pushdown>, Bytes> {
    let (fragment, inputs) = Fragment::decode(program).map_err(for_gateway)?;
    let mut run = Run::detached(&Standalone, fragment.slot_count);
    run.unpack(inputs, &mut [], &fragment.inputs).map_err(for_gateway)?;
    let width = if let FragmentOutput::Groups { keys, .. } = &fragment.output { keys.len() } else { 0 };
    Ok(Box::new(Running { fragment, run, groups: Groups::new(width), key: Vec::new(), encoded: Vec::new() }))
}

#[cold]
fn for_gateway(error: Error) -> Bytes {
    postcard::to_stdvec(&error).unwrap_or_default().into()
}

impl Running {
    #[inline]
    fn take(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<()> {
        let (fragment, run) = (&self.fragment, &mut self.run);
        fragment.tested.decode(value, &mut run.frame)?;
        if !run.all_hold(&fragment.filter)? {
            return Ok(());
        }
        match &fragment.output {
            FragmentOutput::Rows => out.push(key, value),
            FragmentOutput::Columns(columns) => {
                self.encoded.clear();
                columns.copy(value, &mut self.encoded)?;
                out.push(&[], &self.encoded);
            }
            FragmentOutput::Groups { keys, calls } => {
                let group = self.groups.group(run.values(keys, &mut self.key)?, calls)?;
                self.groups.add(group, calls, run)?;
            }
        }
        Ok(())
    }

    fn send_groups(&mut self, out: &mut Page) -> Result<()> {
        let FragmentOutput::Groups { calls, .. } = &self.fragment.output else { return Ok(()) };
        for group in 0..self.groups.keys.len() {
            self.encoded.clear();
            row::encode(self.groups.keys.key(group), &mut self.encoded);
            for state in self.groups.states(group, calls) {
                row::write(&state.partial()?, &mut self.encoded);
            }
            out.push(&[], &self.encoded);
        }
        Ok(())
    }
}

impl Pushdown for Running {
    fn row(&mut self, key: &[u8], value: &[u8], out: &mut Page) -> Result<(), Bytes> {
        self.take(key, value, out).map_err(for_gateway)
    }

    fn finish(&mut self, out: &mut Page) -> Result<(), Bytes> {
        self.send_groups(out).map_err(for_gateway)
    }
}
