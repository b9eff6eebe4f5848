//! A position in a result that is computed only as far as it is read.

use std::cell::RefCell;
use std::rc::Rc;

use quorate_values::{Error, Result, Value, error};

use super::client::Tag;
use super::prepared::{Columns, Planned};
use super::spool::Spool;
use crate::context::Context;
use crate::execute;
use crate::fiber::Generator;
use crate::parse::session::{CursorOptions, Direction};

/// A query that is paused between two rows.
struct Source {
    generator: Generator<Result<()>>,
    /// Where the generator leaves each row.
    row: Rc<RefCell<Vec<Value>>>,
}

pub(crate) struct Cursor {
    pub columns: Columns,
    pub tag: Tag,
    source: Option<Source>,
    /// Every row produced so far, if any may be needed later.
    spool: Option<Spool>,
    can_scroll: bool,
    produced: u64,
    /// The current row, counted from 1. It is 0 before the first, and `produced + 1` after the last.
    position: u64,
}

impl Cursor {
    /// Takes the query's locks and snapshot now, and its rows later.
    pub(super) fn running(outer: &Context, planned: Rc<Planned>, options: CursorOptions) -> Result<Self> {
        let columns = planned.columns.clone().ok_or_else(|| Error::internal("a cursor has no columns"))?;
        let cx = outer.step(outer.parameters().to_vec());
        planned.declare(&cx)?;
        cx.start()?;
        let row = Rc::new(RefCell::new(Vec::new()));
        let slot = row.clone();
        let generator = Generator::new(move |producer| {
            let mut rows = execute::Cursor::start(&planned.plan, &cx)?;
            while let Some(row) = rows.next()? {
                row.clone_into(&mut slot.borrow_mut());
                cx.check_interrupts()?;
                producer.pause();
            }
            cx.finish()
        })?;
        let can_scroll = options.scroll == Some(true);
        let spool = (can_scroll || options.hold).then(Spool::default);
        let (tag, source) = (Tag::counted("SELECT", 0), Some(Source { generator, row }));
        Ok(Self { columns, tag, source, spool, can_scroll, produced: 0, position: 0 })
    }

    /// The rows of a statement that has run to its end.
    pub(super) fn finished(columns: Columns, spool: Spool, tag: Tag) -> Self {
        Self {
            columns,
            tag,
            source: None,
            produced: spool.len(),
            spool: Some(spool),
            can_scroll: false,
            position: 0,
        }
    }

    pub(super) fn is_running(&self) -> bool {
        self.source.is_some()
    }

    pub(super) fn read_to_end(&mut self) -> Result<()> {
        self.produce(u64::MAX)
    }

    /// Runs the query until it has given `rows` rows, or ends.
    fn produce(&mut self, rows: u64) -> Result<()> {
        while self.produced < rows
            && let Some(source) = &mut self.source
        {
            if let Some(outcome) = source.generator.resume() {
                self.source = None;
                return outcome;
            }
            self.produced += 1;
            if let Some(spool) = &mut self.spool {
                spool.push(&source.row.borrow())?;
            }
        }
        Ok(())
    }

    /// Goes to a row and visits it. Returns false, stopping just outside the result, if there is none.
    fn go_to(&mut self, target: i128, visit: &mut dyn FnMut(&[Value]) -> Result<()>) -> Result<bool> {
        let target = target.clamp(0, u64::MAX.into()) as u64;
        if target < self.position || target == self.position && (1..=self.produced).contains(&target) {
            self.require_scroll()?;
        }
        self.produce(target)?;
        self.position = target.min(self.produced + 1);
        match (&self.source, &mut self.spool) {
            _ if target == 0 || target > self.produced => return Ok(false),
            (Some(source), _) if target == self.produced => visit(&source.row.borrow())?,
            (_, Some(spool)) => visit(&spool.get(target - 1, self.columns.len())?)?,
            _ => return Err(Error::internal("a cursor lost a row")),
        }
        Ok(true)
    }

    fn require_scroll(&self) -> Result<()> {
        if self.can_scroll {
            return Ok(());
        }
        Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cursor can only scan forward")
            .with_hint("Declare it with SCROLL option to enable backward scan."))
    }

    /// Moves as FETCH does, and returns how many rows were visited.
    pub(super) fn travel(
        &mut self,
        direction: Direction,
        visit: &mut dyn FnMut(&[Value]) -> Result<()>,
    ) -> Result<u64> {
        let target = match direction {
            Direction::Through(0) => self.position.into(),
            Direction::Through(count) => {
                let mut visited = 0;
                while visited < count.unsigned_abs()
                    && self.go_to(i128::from(self.position) + i128::from(count.signum()), visit)?
                {
                    visited += 1;
                }
                return Ok(visited);
            }
            Direction::Relative(distance) => i128::from(self.position) + i128::from(distance),
            Direction::Absolute(row @ 0..) => row.into(),
            Direction::Absolute(from_end) => {
                self.require_scroll()?;
                self.read_to_end()?;
                i128::from(self.produced) + 1 + i128::from(from_end)
            }
        };
        self.go_to(target, visit).map(u64::from)
    }
}
