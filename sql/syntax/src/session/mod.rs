//! Statements that the session runs itself: transactions, settings, cursors, PREPARE, LOCK and COPY.

mod copy;
mod routine;
mod set;

use quorate_txn::TableMode;
use quorate_values::Result;

pub use copy::{Copy, CopyEndpoint, CopyOption, CopyRelation, OptionValue};
pub use set::{Assignment, IsolationLevel, SetFor, SetValue};

use super::Parser;
use super::ast::{Dml, Expr, Name, TypeName};

#[derive(Clone, Debug)]
pub enum Command {
    Begin {
        modes: Vec<Mode>,
        /// The statement says START TRANSACTION rather than BEGIN.
        is_start: bool,
    },
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    PrepareTransaction(String),
    /// `COMMIT PREPARED` or `ROLLBACK PREPARED`.
    FinishPrepared {
        name: String,
        commits: bool,
    },
    SetTransaction(Vec<Mode>),
    /// With the identifier of an exported snapshot.
    SetSnapshot(String),
    SetCharacteristics(Vec<Mode>, SetFor),
    /// `SET CONSTRAINTS`. In this and the other statements that take a name or `ALL`, `None` is `ALL`.
    SetConstraints {
        names: Option<Vec<Name>>,
        deferred: bool,
    },
    Set(Assignment, SetFor),
    Reset(Option<String>),
    Show(Option<String>),
    Discard(Discard),
    Prepare {
        name: String,
        types: Vec<TypeName>,
        body: Dml,
    },
    Execute {
        name: String,
        arguments: Vec<Expr>,
    },
    Deallocate(Option<String>),
    Declare {
        name: String,
        options: CursorOptions,
        query: Dml,
    },
    Fetch {
        cursor: String,
        direction: Direction,
        returns_rows: bool,
    },
    Close(Option<String>),
    Lock {
        tables: Vec<LockedTable>,
        mode: TableMode,
        nowait: bool,
    },
    Listen(String),
    Unlisten(Option<String>),
    Notify {
        channel: String,
        payload: String,
    },
    Copy(Box<Copy>),
    Checkpoint,
    /// `CALL p(...)`, as if it were `SELECT p(...)`.
    Call(Dml),
    Do {
        language: Option<String>,
        source: String,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Mode {
    Isolation(IsolationLevel),
    ReadOnly(bool),
    Deferrable(bool),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    All,
    Plans,
    Sequences,
    Temporary,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CursorOptions {
    pub binary: bool,
    pub scroll: Option<bool>,
    pub hold: bool,
}

/// Where FETCH or MOVE goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Moves through this many rows; backwards if negative.
    Through(i64),
    /// Moves to this row; counted from the end if negative.
    Absolute(i64),
    /// Moves to the row this far from the current one.
    Relative(i64),
}

impl Direction {
    pub const ALL: i64 = i64::MAX;
}

#[derive(Clone, Debug)]
pub struct LockedTable {
    pub name: Name,
    pub only: bool,
}

/// `None`, with nothing consumed, if the statement is of another kind.
pub(super) fn parse(p: &mut Parser) -> Result<Option<Command>> {
    let rest: fn(&mut Parser) -> Result<Command> = match p.word(0) {
        "begin" => |p| {
            skip_noise(p);
            Ok(Command::Begin { modes: modes(p)?, is_start: false })
        },
        "start" => |p| {
            p.expect("transaction")?;
            Ok(Command::Begin { modes: modes(p)?, is_start: true })
        },
        "commit" if p.at_offset(1, "prepared") => |p| finish_prepared(p, true),
        "rollback" if p.at_offset(1, "prepared") => |p| finish_prepared(p, false),
        "commit" | "end" => |p| Ok(Command::Commit { chain: chain(p) }),
        "abort" => |p| Ok(Command::Rollback { chain: chain(p) }),
        "rollback" => rollback,
        "savepoint" => |p| p.identifier().map(Command::Savepoint),
        "release" => |p| savepoint_name(p).map(Command::Release),
        "set" => set::set,
        "reset" => |p| set::name_or_all(p).map(Command::Reset),
        "show" => |p| set::name_or_all(p).map(Command::Show),
        "discard" => discard,
        "prepare" => prepare,
        "execute" => execute,
        "deallocate" => deallocate,
        "declare" => declare,
        "fetch" => |p| fetch(p, true),
        "move" => |p| fetch(p, false),
        "close" => |p| identifier_or(p, "all").map(Command::Close),
        "lock" => lock,
        "listen" => |p| p.identifier().map(Command::Listen),
        "unlisten" => |p| identifier_or(p, "*").map(Command::Unlisten),
        "notify" => |p| {
            let channel = p.identifier()?;
            Ok(Command::Notify { channel, payload: p.after(",", Parser::string)?.unwrap_or_default() })
        },
        "copy" => |p| copy::copy(p).map(|copy| Command::Copy(Box::new(copy))),
        "call" => routine::call,
        "do" => routine::block,
        "checkpoint" => |_| Ok(Command::Checkpoint),
        _ => return Ok(None),
    };
    p.advance_token();
    rest(p).map(Some)
}

fn identifier_or(p: &mut Parser, everything: &str) -> Result<Option<String>> {
    if p.eat(everything) { Ok(None) } else { p.identifier().map(Some) }
}

/// Consumes an optional keyword, unless it is the statement's last word and therefore a name.
fn skip_before_name(p: &mut Parser, keyword: &str) {
    if !matches!(p.written(1), "" | ";") {
        p.eat(keyword);
    }
}

fn skip_noise(p: &mut Parser) {
    if !p.eat("work") {
        p.eat("transaction");
    }
}

fn chain(p: &mut Parser) -> bool {
    skip_noise(p);
    p.eat_one_of(&[("and chain", true), ("and no chain", false)]).unwrap_or(false)
}

fn savepoint_name(p: &mut Parser) -> Result<String> {
    skip_before_name(p, "savepoint");
    p.identifier()
}

fn rollback(p: &mut Parser) -> Result<Command> {
    skip_noise(p);
    if p.eat("to") {
        savepoint_name(p).map(Command::RollbackTo)
    } else {
        Ok(Command::Rollback { chain: chain(p) })
    }
}

fn modes(p: &mut Parser) -> Result<Vec<Mode>> {
    const MODES: [(&str, Mode); 8] = [
        ("isolation level read uncommitted", Mode::Isolation(IsolationLevel::ReadUncommitted)),
        ("isolation level read committed", Mode::Isolation(IsolationLevel::ReadCommitted)),
        ("isolation level repeatable read", Mode::Isolation(IsolationLevel::RepeatableRead)),
        ("isolation level serializable", Mode::Isolation(IsolationLevel::Serializable)),
        ("read only", Mode::ReadOnly(true)),
        ("read write", Mode::ReadOnly(false)),
        ("deferrable", Mode::Deferrable(true)),
        ("not deferrable", Mode::Deferrable(false)),
    ];
    let mut modes = Vec::new();
    while !p.at_end() {
        if !modes.is_empty() {
            p.eat(",");
        }
        modes.push(p.eat_one_of(&MODES).ok_or_else(|| p.syntax_error())?);
    }
    Ok(modes)
}

fn discard(p: &mut Parser) -> Result<Command> {
    let targets = [
        ("all", Discard::All),
        ("plans", Discard::Plans),
        ("sequences", Discard::Sequences),
        ("temp", Discard::Temporary),
        ("temporary", Discard::Temporary),
    ];
    p.eat_one_of(&targets).map(Command::Discard).ok_or_else(|| p.syntax_error())
}

fn finish_prepared(p: &mut Parser, commits: bool) -> Result<Command> {
    p.expect("prepared")?;
    Ok(Command::FinishPrepared { name: p.string()?, commits })
}

fn prepare(p: &mut Parser) -> Result<Command> {
    let name = p.identifier()?;
    if name == "transaction" && p.at_string() {
        return p.string().map(Command::PrepareTransaction);
    }
    let types = if p.at("(") { p.parenthesized(|p| p.list(Parser::type_name))? } else { Vec::new() };
    p.expect("as")?;
    Ok(Command::Prepare { name, types, body: p.dml()? })
}

fn execute(p: &mut Parser) -> Result<Command> {
    let name = p.identifier()?;
    let arguments = if p.at("(") { p.parenthesized(|p| p.list(Parser::expr))? } else { Vec::new() };
    Ok(Command::Execute { name, arguments })
}

fn deallocate(p: &mut Parser) -> Result<Command> {
    skip_before_name(p, "prepare");
    identifier_or(p, "all").map(Command::Deallocate)
}

fn declare(p: &mut Parser) -> Result<Command> {
    let name = p.identifier()?;
    let mut options = CursorOptions::default();
    while !p.eat("cursor") {
        if let Some(scroll) = p.eat_one_of(&[("scroll", true), ("no scroll", false)]) {
            if options.scroll.replace(scroll) == Some(!scroll) {
                quorate_values::bail!(INVALID_CURSOR_DEFINITION, "cannot specify both SCROLL and NO SCROLL");
            }
        } else if p.eat("binary") {
            options.binary = true;
        } else if !p.eat("insensitive") && !p.eat("asensitive") {
            return Err(p.syntax_error());
        }
    }
    options.hold = p.eat_one_of(&[("with hold", true), ("without hold", false)]).unwrap_or(false);
    p.expect("for")?;
    Ok(Command::Declare { name, options, query: Dml::Query(p.query()?.into()) })
}

fn fetch(p: &mut Parser, returns_rows: bool) -> Result<Command> {
    let only_a_name_follows = matches!(p.written(1), "" | ";");
    let direction = if only_a_name_follows { Direction::Through(1) } else { direction(p)? };
    if !p.eat("from") {
        p.eat("in");
    }
    Ok(Command::Fetch { cursor: p.identifier()?, direction, returns_rows })
}

fn direction(p: &mut Parser) -> Result<Direction> {
    let fixed = [
        ("next", Direction::Through(1)),
        ("prior", Direction::Through(-1)),
        ("first", Direction::Absolute(1)),
        ("last", Direction::Absolute(-1)),
    ];
    if let Some(direction) = p.eat_one_of(&fixed) {
        return Ok(direction);
    } else if p.eat("absolute") {
        return p.integer().map(Direction::Absolute);
    } else if p.eat("relative") {
        return p.integer().map(Direction::Relative);
    }
    let sign = p.eat_one_of(&[("forward", 1), ("backward", -1)]).unwrap_or(1);
    let count = match p.at_number() {
        true => p.integer()?,
        false if p.eat("all") => Direction::ALL,
        false => 1,
    };
    Ok(Direction::Through(count.saturating_mul(sign)))
}

fn lock(p: &mut Parser) -> Result<Command> {
    const MODES: [(&str, TableMode); 8] = [
        ("access share mode", TableMode::AccessShare),
        ("row share mode", TableMode::RowShare),
        ("row exclusive mode", TableMode::RowExclusive),
        ("share update exclusive mode", TableMode::ShareUpdateExclusive),
        ("share mode", TableMode::Share),
        ("share row exclusive mode", TableMode::ShareRowExclusive),
        ("exclusive mode", TableMode::Exclusive),
        ("access exclusive mode", TableMode::AccessExclusive),
    ];
    p.eat("table");
    let tables = p.list(|p| {
        let (only, name) = (p.eat("only"), p.name()?);
        p.eat("*");
        Ok(LockedTable { name, only })
    })?;
    let mode = p.after("in", |p| p.eat_one_of(&MODES).ok_or_else(|| p.syntax_error()))?;
    Ok(Command::Lock { tables, mode: mode.unwrap_or(TableMode::AccessExclusive), nowait: p.eat("nowait") })
}
