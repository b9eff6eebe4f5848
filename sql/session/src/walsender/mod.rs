//! The commands of a replication connection, which takes SQL too.

mod sender;

use std::cell::RefCell;
use std::rc::Rc;

use quorate_context::settings::{IsolationLevel, parse_bool};
use quorate_context::versions::require_v2;
use quorate_context::{Context, SessionState};
use quorate_stream::slots::{Claim, two_phase};
use quorate_stream::snapshots::{self, Export};
use quorate_syntax::replication::{Options, ReplicationCommand};
use quorate_txn::stream::Position;
use quorate_values::{Result, Type, Value, bail};

use crate::client::{Client, Column, Formats, Tag};
use crate::output::Output;

/// A cluster never branches from its own history: a restore makes a new one.
const TIMELINE: i64 = 1;

/// The snapshot of the slot that the last command made.
#[derive(Default)]
struct SlotSnapshot(RefCell<Option<Export>>);

#[derive(Clone, Copy, PartialEq)]
enum SnapshotUse {
    Export,
    Adopt,
    Nothing,
}

/// Ends the export of a slot's snapshot, which lasts until the connection's next message.
pub(crate) fn withdraw_snapshot(state: &SessionState) {
    state.parts.get::<SlotSnapshot>().0.take();
}

pub(crate) fn run(
    state: &Rc<SessionState>,
    command: &ReplicationCommand,
    client: &mut dyn Client,
) -> Result<Tag> {
    state.interrupts.disarm();
    let cx = &Context::new(state, state.catalog_view()?, Vec::new());
    require_v2(cx, "replication connections")?;
    let tag = match command {
        ReplicationCommand::IdentifySystem => identify_system(cx, client).map(|()| "IDENTIFY_SYSTEM"),
        ReplicationCommand::CreateSlot { name, is_temporary, plugin, options } => {
            create_slot(cx, (name, plugin), *is_temporary, options, client)
                .map(|()| "CREATE_REPLICATION_SLOT")
        }
        ReplicationCommand::DropSlot { name, waits } => {
            Claim::remove(cx, name, *waits).map(|()| "DROP_REPLICATION_SLOT")
        }
        ReplicationCommand::Start { slot, position, options } => {
            sender::stream(cx, slot, Position(*position), options, client).map(|()| "START_REPLICATION")
        }
    };
    tag.map(Tag::from)
}

fn send_row(cx: &Context, client: &mut dyn Client, fields: [(&str, Value); 4]) -> Result<()> {
    let columns = fields.each_ref().map(|(name, value)| match value {
        Value::Int(_) => Column { ty: Type::INT4, length: 4, ..Column::text(name) },
        _ => Column::text(name),
    });
    let mut output = Output { describes: true, ..Output::new(client, &Formats::TEXT) };
    output.begin(&columns);
    output.row(cx, &columns, &fields.map(|(_, value)| value))
}

fn identify_system(cx: &Context, client: &mut dyn Client) -> Result<()> {
    let database = cx.catalog().database(cx.database()).map(|database| database.name.as_str());
    // Some clients read the id as a signed number.
    let fields = [
        ("systemid", (cx.cluster().cluster_id() >> 1).to_string().into()),
        ("timeline", TIMELINE.into()),
        ("xlogpos", cx.wait(cx.engine().stream_position())?.to_string().into()),
        ("dbname", database.into()),
    ];
    send_row(cx, client, fields)
}

fn create_slot(
    cx: &Context,
    (name, plugin): (&str, &str),
    is_temporary: bool,
    options: &Options,
    client: &mut dyn Client,
) -> Result<()> {
    let wanted = snapshot_use(options)?;
    check_transaction(cx, wanted)?;
    let (claim, snapshot) = Claim::create(cx, name, plugin, is_temporary)?;
    let position = claim.slot().confirmed;
    claim.leave(position);
    let export = (wanted == SnapshotUse::Export).then(|| Export::new(cx.session(), snapshot.clone()));
    if wanted == SnapshotUse::Adopt {
        snapshots::adopt(cx, snapshot)?;
    }
    let fields = [
        ("slot_name", name.into()),
        ("consistent_point", position.to_string().into()),
        ("snapshot_name", export.as_ref().map(Export::identifier).into()),
        ("output_plugin", plugin.into()),
    ];
    cx.session().parts.get::<SlotSnapshot>().0.replace(export);
    send_row(cx, client, fields)
}

fn snapshot_use(options: &Options) -> Result<SnapshotUse> {
    let mut wanted = None;
    for (name, value) in options {
        let previous = match (name.as_str(), value.as_deref()) {
            ("snapshot", Some("export")) => wanted.replace(SnapshotUse::Export),
            ("snapshot", Some("use")) => wanted.replace(SnapshotUse::Adopt),
            ("snapshot", Some("nothing")) => wanted.replace(SnapshotUse::Nothing),
            ("two_phase", Some(value)) if parse_bool(value) == Some(false) => None,
            ("two_phase", _) => return Err(two_phase()),
            ("snapshot", value) => {
                let value = value.unwrap_or_default();
                bail!(
                    INVALID_PARAMETER_VALUE,
                    "unrecognized value for CREATE_REPLICATION_SLOT option \"snapshot\": \"{value}\""
                )
            }
            _ => bail!(SYNTAX_ERROR, "unrecognized option: {name}"),
        };
        if previous.is_some() {
            bail!(SYNTAX_ERROR, "conflicting or redundant options");
        }
    }
    Ok(wanted.unwrap_or(SnapshotUse::Export))
}

fn check_transaction(cx: &Context, wanted: SnapshotUse) -> Result<()> {
    let status = &cx.session().status;
    let (option, rule) = match wanted {
        SnapshotUse::Export if status.in_block() => ("export", "must not be called inside a transaction"),
        SnapshotUse::Export | SnapshotUse::Nothing => return Ok(()),
        SnapshotUse::Adopt if !status.in_block() => ("use", "must be called inside a transaction"),
        SnapshotUse::Adopt if status.modes().isolation != IsolationLevel::RepeatableRead => {
            ("use", "must be called in REPEATABLE READ isolation mode transaction")
        }
        SnapshotUse::Adopt if status.has_queried() => ("use", "must be called before any query"),
        SnapshotUse::Adopt if status.in_subtransaction() => ("use", "must not be called in a subtransaction"),
        SnapshotUse::Adopt => return Ok(()),
    };
    bail!(INVALID_TRANSACTION_STATE, "CREATE_REPLICATION_SLOT ... (SNAPSHOT '{option}') {rule}")
}
