//! A session's use of replication slots, with PostgreSQL's rules and errors.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use quorate_context::versions::require_v2;
use quorate_context::{Context, SessionState};
use quorate_txn::SharedSnapshot;
use quorate_txn::stream::Position;
use quorate_txn::stream::slots::{self, HeldSlot, MAX_SLOTS, Obstacle, Slot, SlotState};
use quorate_values::{Error, Result, bail, error};

const MAX_NAME_BYTES: usize = 63;
/// How long a reader that is leaving tries to store its position.
const PARTING_TIMEOUT: Duration = Duration::from_secs(3);

/// The session's temporary slots, while it is not using them.
#[derive(Default)]
struct Temporary(RefCell<Vec<HeldSlot>>);

/// A slot that the session is using. Dropping it gives the slot up, unless that is temporary.
pub struct Claim {
    session: Rc<SessionState>,
    /// `None` only while the claim is ending.
    held: Option<HeldSlot>,
}

pub fn two_phase() -> Error {
    Error::unsupported("decoding a transaction when it is prepared")
        .with_hint("Without two_phase, a prepared transaction is sent when it commits.")
}

fn require_replication(cx: &Context) -> Result<()> {
    if !cx.catalog().role(cx.user()).is_some_and(|role| role.superuser || role.replication) {
        bail!(INSUFFICIENT_PRIVILEGE, "must be superuser or replication role to use replication slots");
    }
    require_v2(cx, "replication slots")?;
    cx.require_present("a function of replication slots")?;
    // Nothing that is done to a slot can be undone, so the statement must not be run again.
    cx.start()
}

fn refusal(obstacle: Obstacle, name: &str) -> Error {
    match obstacle {
        Obstacle::Exists => error!(DUPLICATE_OBJECT, "replication slot \"{name}\" already exists"),
        Obstacle::Missing => error!(UNDEFINED_OBJECT, "replication slot \"{name}\" does not exist"),
        Obstacle::TooMany => error!(CONFIGURATION_LIMIT_EXCEEDED, "all replication slots are in use")
            .with_hint(format!("A cluster can have {MAX_SLOTS}. Drop one.")),
        Obstacle::InUse(process) => {
            error!(OBJECT_IN_USE, "replication slot \"{name}\" is active for PID {process}")
        }
        Obstacle::Invalidated => error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "cannot read from logical replication slot \"{name}\""
        )
        .with_detail(
            "This slot has been invalidated because it held back too much, was unused for too long, or is older than a salvage.",
        ),
        Obstacle::Lost => {
            error!(
                OBJECT_IN_USE,
                "replication slot \"{name}\" was taken from this session, whose node seemed dead"
            )
        }
    }
}

fn check_name(name: &str) -> Result<()> {
    if name.is_empty() {
        bail!(INVALID_NAME, "replication slot name \"\" is too short");
    } else if name.len() > MAX_NAME_BYTES {
        bail!(NAME_TOO_LONG, "replication slot name \"{name}\" is too long");
    } else if !name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_')) {
        return Err(error!(INVALID_NAME, "replication slot name \"{name}\" contains invalid character")
            .with_hint(
                "Replication slot names may only contain lower case letters, numbers, and the underscore.",
            ));
    }
    Ok(())
}

impl Claim {
    /// Makes a slot, and the snapshot that has just the commits before it.
    pub fn create(
        cx: &Context,
        name: &str,
        plugin: &str,
        is_temporary: bool,
    ) -> Result<(Self, SharedSnapshot)> {
        require_replication(cx)?;
        check_name(name)?;
        crate::decoder::plugin_named(plugin)?;
        if cx.transaction().has_writes() {
            bail!(
                ACTIVE_SQL_TRANSACTION,
                "cannot create logical replication slot in transaction that has performed writes"
            );
        }
        let slot = Slot::new(name, cx.session().backend.database, plugin, is_temporary);
        let created = cx.wait(slots::create(cx.engine(), slot, cx.process(), cx.transaction().id()))?;
        let (held, snapshot) = created.map_err(|obstacle| refusal(obstacle, name))?;
        Ok((Self { session: cx.session().clone(), held: Some(held) }, snapshot))
    }

    fn take(cx: &Context, name: &str, waits: bool) -> Result<Self> {
        require_replication(cx)?;
        let is_named = |held: &mut HeldSlot| held.slot().name == name;
        let mut held = cx.session().parts.get::<Temporary>().0.borrow_mut().extract_if(.., is_named).next();
        while held.is_none() {
            match cx.wait(slots::acquire(cx.engine(), name, cx.process()))? {
                Ok(acquired) => held = Some(acquired),
                Err(Obstacle::InUse(_)) if waits => {}
                Err(obstacle) => return Err(refusal(obstacle, name)),
            }
        }
        Ok(Self { session: cx.session().clone(), held })
    }

    /// Takes a slot in order to read it.
    pub fn acquire(cx: &Context, name: &str) -> Result<Self> {
        let claim = Self::take(cx, name, false)?;
        if claim.slot().database != cx.session().backend.database {
            bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "replication slot \"{name}\" was not created in this database"
            );
        } else if claim.slot().state == SlotState::Invalidated {
            return Err(refusal(Obstacle::Invalidated, name));
        }
        Ok(claim)
    }

    pub fn remove(cx: &Context, name: &str, waits: bool) -> Result<()> {
        Self::take(cx, name, waits)?.held.take().map_or(Ok(()), |held| cx.wait(held.remove()))
    }

    pub fn slot(&self) -> &Slot {
        self.held.as_ref().expect("a claim has its slot until it ends").slot()
    }

    /// Stores how far the reader has come, and fails if the slot is no longer its to read.
    pub fn confirm(&mut self, position: Position) -> Result<()> {
        let Some(held) = &mut self.held else { return Ok(()) };
        self.session.wait(held.confirm(position))?.map_err(|obstacle| refusal(obstacle, &held.slot().name))
    }

    /// Confirms a position and gives the slot up, even for a session that has been told to end. If that fails, the
    /// next reader is sent some commits again.
    pub fn leave(mut self, position: Position) {
        let part = async {
            if let Some(held) = self.held.as_mut().filter(|held| position > held.slot().confirmed) {
                _ = held.confirm(position).await;
            }
            if let Some(held) = self.held.take_if(|held| !held.slot().is_temporary) {
                _ = held.release().await;
            }
        };
        _ = quorate_fiber::wait(tokio::time::timeout(PARTING_TIMEOUT, part));
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(held) = self.held.take().filter(|held| held.slot().is_temporary) {
            self.session.parts.get::<Temporary>().0.borrow_mut().push(held);
        }
    }
}
