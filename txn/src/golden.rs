//! The bytes of log records, of the state that they leave, and of messages.

use crate::SpaceId;
use crate::protocol::Message;
use crate::record::{self, LastCommit, Record};
use crate::writes::{Write, WritesBuilder};

#[test]
fn golden_bytes() {
    quorate_golden::check("txn", |golden| {
        golden.positional("record", Record::encode, |bytes| record::decode(bytes).ok());
        golden.postcard::<LastCommit>("last commit");
        golden.postcard::<crate::xid::Counter>("xid counter");
        golden.postcard::<crate::xid::Status>("xid status");
        golden.postcard::<crate::parked::Parked>("parked");
        golden.postcard::<crate::parked::Part>("parked part");
        golden.postcard::<crate::stream::journal::Part>("journal part");
        golden.postcard::<crate::stream::slots::Slot>("slot");
        golden.postcard::<crate::reclaim::Reclaim>("reclaim");
        golden.positional::<Message<'static>, _>("message", Message::encode, Message::decode);

        let mut writes = WritesBuilder::default();
        writes.push(Write { space: SpaceId(300), key: b"kept", value: Some(b"row") });
        writes.push(Write { space: SpaceId(300), key: b"deleted", value: None });
        golden.same("writes", &postcard::to_stdvec(&writes.finish()).unwrap());
    });
}
