//! Transaction ids of 64 bits, and snapshots of them: `xid8`, `pg_snapshot` and `txid_snapshot`.

use crate::encoding::binary::take_array;
use crate::registry::Rows;
use crate::types::Types;
use crate::{Call, CastContext, Datum, Environment, Registry, Result, Type, Value, error, invalid_input, ok};

const XID8: Type = Type::new(5069);
const PG_SNAPSHOT: Type = Type::new(5038);
const TXID_SNAPSHOT: Type = Type::new(2970);

#[derive(Clone, Copy, Debug)]
pub struct Xid8(pub u64);

/// It includes the ends of the transactions below `xmax` that are not `running`. Those rise, from `xmin` on.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub xmin: u64,
    pub xmax: u64,
    pub running: Vec<u64>,
}

pub(crate) fn types(types: &mut Types) {
    let xid8 =
        types.add::<Xid8>(XID8, "xid8", 271, &["0", "42", "0x2a", "4294967296", "18446744073709551615"]);
    (xid8.info.length, xid8.function_stem) = (8, "xid8".into());
    let samples = &["12:13:", "12:20:13,15,15,18", "1:9223372036854775807:3"];
    types.add::<Snapshot>(PG_SNAPSHOT, "pg_snapshot", 5039, samples);
    types.add::<Snapshot>(TXID_SNAPSHOT, "txid_snapshot", 2949, samples);
    types.cast(XID8, Type::XID, CastContext::Explicit, low_half);
}

pub(crate) fn functions(r: &mut Registry) {
    r.comparisons("xid8", "xid8");
    r.extremes("xid8");
    r.function("xid(xid8) -> xid", low_half);
    for (prefix, id, snapshot) in [("pg", "xid8", "pg_snapshot"), ("txid", "int8", "txid_snapshot")] {
        r.function(&format!("{snapshot}_xmin({snapshot}) -> {id}"), |call| {
            Ok(id_value(call.custom::<Snapshot>(0)?.xmin, call.result))
        });
        r.function(&format!("{snapshot}_xmax({snapshot}) -> {id}"), |call| {
            Ok(id_value(call.custom::<Snapshot>(0)?.xmax, call.result))
        });
        r.set_function(&format!("{snapshot}_xip({snapshot}) -> setof {id}"), running);
        r.function(&format!("{prefix}_visible_in_snapshot({id}, {snapshot}) -> bool"), |call| {
            let (id, snapshot) = (id_argument(call, 0)?, call.custom::<Snapshot>(1)?);
            ok(id < snapshot.xmax && snapshot.running.binary_search(&id).is_err())
        });
    }
}

/// An id as an `xid8` or an `int8`, whichever `ty` is.
pub fn id_value(id: u64, ty: Type) -> Value {
    if ty.is(XID8) { Value::custom(Xid8(id)) } else { Value::Int(id as i64) }
}

/// An argument that is an `xid8` or an `int8`.
pub fn id_argument(call: &Call, index: usize) -> Result<u64> {
    match call.optional_int(index) {
        Some(id) => Ok(id as u64),
        None => call.custom::<Xid8>(index).map(|id| id.0),
    }
}

fn low_half(call: &Call) -> Result<Value> {
    Ok(Value::Int((call.custom::<Xid8>(0)?.0 as u32).into()))
}

fn running(call: &Call) -> Result<Rows> {
    let (running, ty) = (call.custom::<Snapshot>(0)?.running.clone(), call.result);
    Ok(Box::new(running.into_iter().map(move |id| Ok(id_value(id, ty)))))
}

impl Datum for Xid8 {
    const TAG: u32 = XID8.oid;

    /// Takes a number as C writes it, and wraps a negative one.
    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        let signed = text.trim_ascii();
        let digits = signed.strip_prefix('-').unwrap_or(signed);
        let id = match digits.strip_prefix("0x").or_else(|| digits.strip_prefix("0X")) {
            Some(hex) => u64::from_str_radix(hex, 16),
            None => u64::from_str_radix(digits, if digits.starts_with('0') { 8 } else { 10 }),
        };
        let id = id.map_err(|_| invalid_input("xid8", text))?;
        Ok(Xid8(if signed.starts_with('-') { id.wrapping_neg() } else { id }))
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.extend(self.0.to_string().bytes());
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        take_array(bytes).map(u64::from_be_bytes).map(Xid8)
    }

    fn send(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        self.store(out);
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.extend(self.0.to_be_bytes());
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        Some(Xid8(u64::from_be_bytes(bytes.try_into().ok()?)))
    }

    fn compare(&self, other: &Self) -> std::cmp::Ordering {
        self.0.cmp(&other.0)
    }

    fn partition_hash(&self, seed: u64) -> u64 {
        crate::encoding::hash::hash_integer(self.0 as i64, seed)
    }
}

impl Snapshot {
    fn checked(xmin: u64, xmax: u64, mut running: Vec<u64>) -> Option<Self> {
        running.dedup();
        let has_bounds = xmin as u32 != 0 && xmax as u32 != 0 && xmin <= xmax;
        let is_valid =
            has_bounds && running.is_sorted() && running.iter().all(|id| (xmin..xmax).contains(id));
        is_valid.then_some(Snapshot { xmin, xmax, running })
    }

    fn from_text(text: &str) -> Option<Self> {
        let id = |text: &str| text.trim_ascii_start().parse().ok();
        let (xmin, rest) = text.split_once(':')?;
        let (xmax, running) = rest.split_once(':')?;
        Self::checked(id(xmin)?, id(xmax)?, running.split_terminator(',').map(id).collect::<Option<_>>()?)
    }

    fn from_bytes(bytes: &mut &[u8]) -> Option<Self> {
        let count = u32::from_be_bytes(take_array(bytes).ok()?);
        let mut id = || take_array(bytes).ok().map(u64::from_be_bytes);
        let (xmin, xmax) = (id()?, id()?);
        Self::checked(xmin, xmax, (0..count).map(|_| id()).collect::<Option<_>>()?)
    }
}

impl Datum for Snapshot {
    const TAG: u32 = PG_SNAPSHOT.oid;
    const IS_ORDERED: bool = false;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        Self::from_text(text).ok_or_else(|| invalid_input("pg_snapshot", text))
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        let running: Vec<_> = self.running.iter().map(u64::to_string).collect();
        out.extend(format!("{}:{}:{}", self.xmin, self.xmax, running.join(",")).bytes());
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        Self::from_bytes(bytes)
            .ok_or_else(|| error!(INVALID_BINARY_REPRESENTATION, "invalid external pg_snapshot data"))
    }

    fn send(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        self.store(out);
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.extend((self.running.len() as u32).to_be_bytes());
        out.extend([self.xmin, self.xmax].iter().chain(&self.running).flat_map(|id| id.to_be_bytes()));
    }

    fn load(mut bytes: &[u8]) -> Option<Self> {
        Self::from_bytes(&mut bytes).filter(|_| bytes.is_empty())
    }

    fn heap_size(&self) -> usize {
        size_of_val(&self.running[..])
    }
}
