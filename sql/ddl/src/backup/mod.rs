//! A node's part in `quorate backup` and `quorate restore`, and restore points.
//!
//! The commands keep the files, and send their [requests](quorate_backup::protocol) through one SQL function.
//! So they need no port or secret of their own, and a node never touches an archive.

mod read;
mod restore;

use std::cell::{OnceCell, RefCell};

use quorate_backup::RestorePoint;
use quorate_backup::protocol::{self, Request, encode};
use quorate_context::Context;
use quorate_context::functions::Functions;
use quorate_syntax::MAX_IDENTIFIER_BYTES;
use quorate_txn::{Access, Period, Pin, Space, SpaceId, TablespaceId};
use quorate_values::datetime::Timestamp;
use quorate_values::{Call, Error, Result, Value, bail, error};

/// What a session keeps between the requests of a backup or a restore.
#[derive(Default)]
pub(crate) struct SessionBackup {
    /// Keeps the versions that are being read.
    pin: OnceCell<Pin>,
    /// The beginning of the next chunk to be loaded.
    pieces: RefCell<Vec<u8>>,
    /// The live role of the same name for each of the backup's, which the rows of large objects need.
    roles: RefCell<std::collections::BTreeMap<quorate_catalog::Oid, quorate_catalog::Oid>>,
}

pub fn declare(functions: &mut Functions) {
    functions.host("quorate_archive(bytea) -> bytea", serve);
    functions.host("pg_create_restore_point(text) -> timestamptz", create_restore_point);
}

fn unreadable(cause: quorate_backup::Error) -> Error {
    error!(INVALID_BINARY_REPRESENTATION, "cannot read the request: {cause}")
}

fn serve(cx: &Context, call: &Call) -> Result<Value> {
    cx.require_superuser("back up or restore")?;
    let protocol::Call { cluster, request } = protocol::decode(call.bytes(0)?).map_err(unreadable)?;
    if cluster.is_some_and(|cluster| cluster != cx.cluster().cluster_id()) {
        return Err(error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "the archive holds backups of another cluster")
            .with_hint(
                "Give each cluster a folder of its own. A restored or salvaged cluster is a new one.",
            ));
    }
    let answer = match request {
        Request::Close { follow } => encode(&read::close(cx, follow)?),
        Request::Spaces { tablespace, at } => encode(&read::spaces(cx, TablespaceId(tablespace), at)?),
        Request::Rows { tablespace, space, at, cursor } => {
            let space = Space { tablespace: TablespaceId(tablespace), id: SpaceId(space) };
            encode(&read::rows(cx, space, at, cursor)?)
        }
        Request::Changes { tablespace, after, through, is_new, cursor } => {
            let period = Period { after, through, with_earlier: is_new };
            encode(&read::changes(cx, TablespaceId(tablespace), period, cursor)?)
        }
        Request::Check(restoration) => encode(&restore::check(cx, &restoration)?),
        Request::Create(restoration) => encode(&restore::create(cx, &restoration)?),
        Request::Load { destination, chunk } => encode(&restore::load(cx, &destination, &chunk)?),
        Request::Finished { through } => encode(&quorate_system::last_backup::record(cx, through)?),
        Request::Piece(piece) => encode(&restore::add_piece(cx, &piece)?),
    };
    Ok(Value::Bytea(answer.into()))
}

/// Names a moment after every commit acknowledged so far, and before every commit that has yet to begin.
fn create_restore_point(cx: &Context, call: &Call) -> Result<Value> {
    cx.require_superuser("create a restore point")?;
    let name = call.text(0)?.to_owned();
    if name.len() > MAX_IDENTIFIER_BYTES {
        bail!(
            INVALID_PARAMETER_VALUE,
            "value too long for restore point (maximum {MAX_IDENTIFIER_BYTES} characters)"
        );
    }
    let point = RestorePoint { name, at: cx.wait(cx.engine().close_moment(false))?.at };
    cx.autonomous(|transaction| {
        // A deletion reaches the archive like any change, and leaves no row behind.
        let statement = transaction.statement(Access::default());
        statement.delete(Space::global(RestorePoint::SPACE), &point.key());
        cx.wait(statement.finish())
    })?;
    Ok(Value::Timestamp(Timestamp::from_unix_micros(point.at as i64)))
}
