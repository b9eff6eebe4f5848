//! Fuzz targets for the formats that are private to this crate. The `fuzz` crate runs them.

use std::sync::Arc;

use quorate_storage::{BatchId, Position, SimulatedDisk, Store, StoreOptions};

use crate::SpaceId;
use crate::protocol::Message;
use crate::record::{self, Record};
use crate::writes::{Write, WritesBuilder};

/// Applies records, each preceded by its length in one byte, and reads back the state that they leave.
pub fn records(mut input: &[u8]) {
    let store = Store::open(Arc::new(SimulatedDisk::new(0)), StoreOptions::default()).unwrap();
    for index in 1.. {
        let Some(payload) =
            input.split_off_first().and_then(|length| input.split_off(..usize::from(*length)))
        else {
            break;
        };
        if record::apply(&store, Position { view: 1, index }, payload).is_err() {
            break;
        }
    }
    record::all_prepared(&store).unwrap();
    record::all_decisions(&store).unwrap();
    record::remembered_runs(&store).unwrap();
}

pub fn record_seeds() -> Vec<Vec<u8>> {
    let mut writes = WritesBuilder::default();
    writes.push(Write { space: SpaceId(1), key: b"key", value: Some(b"row") });
    let staged = Record::Stage { batch: BatchId(1), writes: writes.finish() }.encode();
    let every_kind = (0..16).map(|kind| [&[40, staged[0], kind][..], &[1; 38]].concat());
    every_kind.chain([[&[staged.len() as u8], &staged[..]].concat()]).collect()
}

/// A message that can be read must be written back as one that reads the same.
pub fn message(input: &[u8]) {
    if let Some(message) = Message::decode(input) {
        let encoded = message.encode();
        assert_eq!(Message::decode(&encoded).map(|again| again.encode()), Some(encoded));
    }
}

pub fn message_seeds() -> Vec<Vec<u8>> {
    let format = Message::OldestSnapshot(0).encode()[0];
    (0..8).flat_map(|kind| [0, 1].map(|filling| [&[format, kind][..], &[filling; 60]].concat())).collect()
}
