//! An `AFTER` trigger's firing, as it waits for the end of a statement or of the transaction.

use quorate_catalog::Operation;
use quorate_values::encoding::row;
use quorate_values::{Error, Result, Value};

use super::call::Occasion;
use super::transition::GroupVersion;
use crate::spill::within_memory;

pub(super) struct Event {
    pub operation: Operation,
    /// The group whose transition tables the trigger sees. It means nothing in an event that is deferred.
    pub group: GroupVersion,
    /// The old row and then the new, as far as the operation has them.
    rows: Vec<Value>,
    keys: Vec<Value>,
}

impl Event {
    pub fn encode(occasion: Occasion, group: GroupVersion) -> Result<Vec<u8>> {
        let header =
            [occasion.operation as usize, group.number, group.ends].map(|field| Value::Int(field as i64));
        let keys = occasion.keys.map(|key| key.map_or(Value::Null, Value::from));
        let rows = [occasion.old, occasion.new].into_iter().flatten().flatten();
        let mut bytes = Vec::new();
        within_memory(|| row::encode(header.iter().chain(&keys).chain(rows), &mut bytes))?;
        Ok(bytes)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let mut values = row::decode(bytes)?;
        let [Value::Int(operation), Value::Int(number), Value::Int(ends), _, _, ..] = values[..] else {
            return Err(Error::internal("a trigger event has no header"));
        };
        let group = GroupVersion { number: number as usize, ends: ends as usize };
        let (rows, keys) = (values.split_off(5), values.split_off(3));
        Ok(Self { operation: Operation::ALL[operation as usize], group, rows, keys })
    }

    pub fn keys(&self) -> [Option<&[u8]>; 2] {
        [0, 1].map(|place| self.keys[place].as_bytes())
    }

    /// The old and the new row of a row's event.
    pub fn rows(&self) -> (Option<&[Value]>, Option<&[Value]>) {
        match self.operation {
            Operation::Insert => (None, Some(&self.rows)),
            Operation::Delete | Operation::Truncate => (Some(&self.rows), None),
            Operation::Update => {
                let (old, new) = self.rows.split_at(self.rows.len() / 2);
                (Some(old), Some(new))
            }
        }
    }
}
