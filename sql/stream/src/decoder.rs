//! Passes a slot's changes through its output plugin.

use quorate_context::Context;
use quorate_context::settings::parse_bool;
use quorate_txn::stream::slots::Slot;
use quorate_txn::stream::{Commit, Position};
use quorate_values::datetime::Timestamp;
use quorate_values::{Result, bail, error};

use crate::changes::{Change, Changes};
use crate::pgoutput::PgOutput;
use crate::test_decoding::TestDecoding;

/// A plugin's options: names, each with its value if it was given one.
pub(crate) type Options = [(String, Option<String>)];

/// Where a plugin's output goes.
pub trait Sink {
    fn emit(&mut self, position: Position, xid: u32, data: &[u8]) -> Result<()>;

    /// Called before each change, shown or not. Returns false to give up in the middle of the transaction.
    fn goes_on(&mut self) -> Result<bool> {
        Ok(true)
    }
}

pub(crate) trait Plugin {
    fn is_textual(&self) -> bool;

    /// Whether a transaction is shown even if none of its changes is.
    fn shows_empty(&self) -> bool;

    fn begin(&self, transaction: &Transaction) -> Vec<u8>;

    fn commit(&self, cx: &Context, transaction: &Transaction) -> Result<Vec<u8>>;

    /// Appends any number of messages.
    fn change(
        &mut self,
        cx: &Context,
        position: Position,
        change: Change,
        out: &mut Vec<Vec<u8>>,
    ) -> Result<()>;
}

/// What plugins show of a commit.
pub(crate) struct Transaction {
    pub xid: u32,
    pub time: Timestamp,
    pub position: Position,
    pub end: Position,
}

type Open = fn(&Options) -> Result<Box<dyn Plugin>>;

pub(crate) fn plugin_named(name: &str) -> Result<Open> {
    match name {
        "pgoutput" => Ok(|options| Ok(Box::new(PgOutput::new(options)?))),
        "test_decoding" => Ok(|options| Ok(Box::new(TestDecoding::new(options)?))),
        _ => Err(error!(UNDEFINED_FILE, "output plugin \"{name}\" does not exist")
            .with_hint("The plugins are pgoutput and test_decoding.")),
    }
}

/// A Boolean option, which is on if it is given without a value.
pub(crate) fn flag(name: &str, value: Option<&str>) -> Result<bool> {
    let Some(value) = value else { return Ok(true) };
    parse_bool(value).ok_or_else(|| {
        error!(INVALID_PARAMETER_VALUE, "could not parse value \"{value}\" for parameter \"{name}\"")
    })
}

/// After an error, or once its sink has given up, it must not be used again.
pub struct Decoder {
    changes: Changes,
    plugin: Box<dyn Plugin>,
}

impl Decoder {
    /// Starts where the slot is, or at `start` if that is later.
    pub fn open(cx: &Context, slot: &Slot, start: Position, options: &Options) -> Result<Self> {
        let plugin = plugin_named(&slot.plugin)?(options)?;
        if start > slot.confirmed
            && let end = cx.wait(cx.engine().stream_position())?
            && start > end
        {
            bail!(
                INVALID_PARAMETER_VALUE,
                "requested starting point {start} is ahead of the end of the stream, {end}"
            );
        }
        Ok(Self { changes: Changes::open(cx, start.max(slot.confirmed))?, plugin })
    }

    pub fn is_textual(&self) -> bool {
        self.plugin.is_textual()
    }

    /// Begins a round, with every commit that has been acknowledged.
    pub fn catch_up(&mut self) -> Result<()> {
        self.changes.catch_up()
    }

    /// Every commit before this has been returned.
    pub fn position(&self) -> Position {
        self.changes.position()
    }

    /// The round's next commit, for [`Self::decode`].
    pub fn next_commit(&mut self) -> Result<Option<Commit>> {
        self.changes.next_commit()
    }

    /// Returns false if the sink has given up.
    pub fn decode(&mut self, mut commit: Commit, sink: &mut dyn Sink) -> Result<bool> {
        let (xid, time) = (commit.xid as u32, Timestamp::from_unix_micros(commit.at as i64));
        let transaction = Transaction { xid, time, position: commit.position, end: commit.end() };
        let (mut has_begun, mut messages) = (false, Vec::new());
        while let Some((position, change)) = self.changes.next_change(&mut commit)? {
            if !sink.goes_on()? {
                return Ok(false);
            }
            // It has no commit to confirm, so confirming its own position must be enough.
            let stands_alone = matches!(change, Change::Message { is_transactional: false, .. });
            let (position, xid) = if stands_alone { (transaction.end, 0) } else { (position, xid) };
            self.plugin.change(self.changes.context(), position, change, &mut messages)?;
            if !has_begun && !stands_alone && (!messages.is_empty() || self.plugin.shows_empty()) {
                sink.emit(position, xid, &self.plugin.begin(&transaction))?;
                has_begun = true;
            }
            messages.drain(..).try_for_each(|message| sink.emit(position, xid, &message))?;
        }
        if has_begun {
            sink.emit(transaction.end, xid, &self.plugin.commit(self.changes.context(), &transaction)?)?;
        }
        Ok(true)
    }
}
