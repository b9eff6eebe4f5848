//! What the two ends of a replication connection send each other as COPY data.

use crate::{Input, Output};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// What an output plugin wrote.
    Data { lsn: u64, time: i64, data: &'a [u8] },
    /// The sender has sent every commit before `lsn`.
    Keepalive { lsn: u64, time: i64, wants_reply: bool },
    /// How far the receiver has come. The sender may forget what lies before `flushed`.
    Status { written: u64, flushed: u64, applied: u64, time: i64, wants_reply: bool },
    /// A physical standby's oldest transactions, which mean nothing to logical replication.
    StandbyFeedback(&'a [u8]),
}

impl<'a> Frame<'a> {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut out = Output(out);
        match *self {
            Frame::Data { lsn, time, data } => out.bytes(b"w").u64(lsn).u64(lsn).time(time).bytes(data),
            Frame::Keepalive { lsn, time, wants_reply } => {
                out.bytes(b"k").u64(lsn).time(time).bytes([u8::from(wants_reply)])
            }
            Frame::Status { written, flushed, applied, time, wants_reply } => out
                .bytes(b"r")
                .u64(written)
                .u64(flushed)
                .u64(applied)
                .time(time)
                .bytes([u8::from(wants_reply)]),
            Frame::StandbyFeedback(body) => out.bytes(b"h").bytes(body),
        };
    }

    /// `None` if the frame is cut short, or of no known kind.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut input = Input(bytes);
        Some(match input.u8()? {
            b'w' => {
                let (lsn, _end, time) = (input.u64()?, input.u64()?, input.time()?);
                Frame::Data { lsn, time, data: input.0 }
            }
            b'k' => {
                Frame::Keepalive { lsn: input.u64()?, time: input.time()?, wants_reply: input.u8()? != 0 }
            }
            b'r' => {
                let (written, flushed, applied) = (input.u64()?, input.u64()?, input.u64()?);
                Frame::Status {
                    written,
                    flushed,
                    applied,
                    time: input.time()?,
                    wants_reply: input.u8()? != 0,
                }
            }
            b'h' => Frame::StandbyFeedback(input.0),
            _ => return None,
        })
    }
}
