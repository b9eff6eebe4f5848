//! A position in a result that is computed only as far as it is read.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use quorate_catalog::{Catalog, Relation};
use quorate_context::Context;
use quorate_execute::{self as execute, RowStore, write};
use quorate_fiber::Generator;
use quorate_syntax::session::{CursorOptions, Direction};
use quorate_txn::Bookmark;
use quorate_values::{Error, Oid, Result, Value, bail, error};

use super::client::Tag;
use super::prepared::{Columns, Planned};

/// What one cursor keeps in memory before it uses a temporary file.
const SPOOL_BYTES: usize = 1 << 20;

pub(super) fn new_spool(width: usize) -> RowStore {
    RowStore::with_memory(width, SPOOL_BYTES)
}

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
    spool: Option<RowStore>,
    can_scroll: bool,
    identities: Vec<(Oid, usize)>,
    /// The catalog under which its rows have those identities.
    catalog: Option<Arc<Catalog>>,
    /// When its rows had those identities.
    bookmark: Bookmark,
    produced: u64,
    /// The current row, counted from 1. It is 0 before the first, and `produced + 1` after the last.
    position: u64,
}

impl Cursor {
    /// Takes the query's locks and snapshot now, and its rows later.
    pub(super) fn running(outer: &Context, planned: Arc<Planned>, options: CursorOptions) -> Result<Self> {
        let columns = planned.columns.clone().ok_or_else(|| Error::internal("a cursor has no columns"))?;
        let cx = outer.step(outer.parameters().to_vec());
        planned.declare(&cx)?;
        cx.start()?;
        let (width, identities) = (planned.width, planned.identities.clone());
        let bookmark = cx.statement().bookmark(planned.plan.locks_rows());
        let catalog = (!identities.is_empty()).then(|| cx.view().catalog.clone());
        let row = Rc::new(RefCell::new(Vec::new()));
        let slot = row.clone();
        let generator = Generator::new(move |producer| {
            let custom = planned.plan.for_parameters(&cx);
            let mut rows = execute::Cursor::start(custom.as_deref().unwrap_or(&planned.plan), &cx)?;
            while let Some(row) = rows.next()? {
                row.clone_into(&mut slot.borrow_mut());
                cx.check_interrupts()?;
                producer.pause();
            }
            cx.finish()
        })?;
        let can_scroll = options.scroll == Some(true);
        let spool = (can_scroll || options.hold).then(|| new_spool(width));
        let (tag, source) = (Tag::counted("SELECT", 0), Some(Source { generator, row }));
        Ok(Self {
            columns,
            tag,
            source,
            spool,
            can_scroll,
            identities,
            catalog,
            bookmark,
            produced: 0,
            position: 0,
        })
    }

    /// The rows of a statement that has run to its end.
    pub(super) fn finished(columns: Columns, spool: RowStore, tag: Tag) -> Self {
        Self {
            columns,
            tag,
            source: None,
            produced: spool.len() as u64,
            spool: Some(spool),
            can_scroll: false,
            identities: Vec::new(),
            catalog: None,
            bookmark: Bookmark::default(),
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
                spool.push(source.row.borrow().iter().cloned())?;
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
        self.with_current(|row| visit(&row[..self.columns.len()]))?
            .map_or(Ok(false), |visited| visited.map(|()| true))
    }

    /// Reads the current row, with any columns that the client does not see, if there is one.
    fn with_current<T>(&self, read: impl FnOnce(&[Value]) -> T) -> Result<Option<T>> {
        match (&self.source, &self.spool) {
            _ if self.position == 0 || self.position > self.produced => Ok(None),
            (Some(source), _) if self.position == self.produced => Ok(Some(read(&source.row.borrow()))),
            (_, Some(spool)) => spool.read(self.position as usize - 1, read).map(Some),
            _ => Err(Error::internal("a cursor lost a row")),
        }
    }

    /// One part of the identity of the row of `table` that the cursor is on, as it is now. NULL if the row is gone.
    pub(super) fn row_part(&self, cx: &Context, name: &str, table: &Relation, part: usize) -> Result<Value> {
        let mut mentions = self.identities.iter().filter(|(id, _)| *id == table.id);
        let (Some((_, first)), None) = (mentions.next(), mentions.next()) else {
            let table = &table.name;
            bail!(
                INVALID_CURSOR_STATE,
                "cursor \"{name}\" is not a simply updatable scan of table \"{table}\""
            );
        };
        let is_rewritten =
            |old: &Arc<Relation>| cx.catalog().relation(old.id).is_some_and(|new| new.space != old.space);
        if self.catalog.iter().flat_map(|catalog| catalog.descendants(table.id)).any(is_rewritten) {
            bail!(
                OBJECT_IN_USE,
                "table \"{}\" has been rewritten since cursor \"{name}\" was declared",
                table.name
            );
        }
        let width = 1 + table.primary_key().map_or(1, |index| index.keys.len());
        let identity =
            self.with_current(|row| row.get(*first..first + width).map(<[Value]>::to_vec))?.flatten();
        let Some(mut identity) = identity else {
            bail!(INVALID_CURSOR_STATE, "cursor \"{name}\" is not positioned on a row");
        };
        let Some(column) = part.checked_sub(1) else { return Ok(identity.swap_remove(0)) };
        let key = write::current_key(cx, table, &identity, self.bookmark)?;
        Ok(key.and_then(|key| key.into_iter().nth(column)).unwrap_or_default())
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
