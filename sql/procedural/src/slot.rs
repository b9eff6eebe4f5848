//! The value of a variable while its function runs.

use quorate_catalog::collation::CollationId;
use quorate_context::Context;
use quorate_values::{Error, Type, Value, error};

/// A value with its type, which for a record variable is that of the row that it was last given.
#[derive(Clone)]
pub struct Slot {
    pub value: Value,
    pub ty: Type,
}

/// Why a field cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Absence {
    Unassigned,
    NoSuchField,
}

impl Absence {
    pub fn error(self, record: &str, field: &str) -> Error {
        match self {
            Self::Unassigned => {
                error!(OBJECT_NOT_IN_PREREQUISITE_STATE, "record \"{record}\" is not assigned yet")
                    .with_detail("The tuple structure of a not-yet-assigned record is indeterminate.")
            }
            Self::NoSuchField => error!(UNDEFINED_COLUMN, "record \"{record}\" has no field \"{field}\""),
        }
    }
}

impl Slot {
    pub fn new(value: impl Into<Value>, ty: Type) -> Self {
        Self { value: value.into(), ty }
    }

    pub fn null(ty: Type) -> Self {
        Self { value: Value::Null, ty }
    }

    /// A field's value and type, and the collation that it had in a query's result.
    #[inline]
    pub fn field(&self, name: &str, cx: &Context) -> Result<(Value, Type, Option<CollationId>), Absence> {
        let declared;
        let (shape, values) = match self.value.as_record() {
            Some(record) => (&record.shape, &record.values[..]),
            None => {
                declared = self.ty.row_type(cx).ok_or(Absence::Unassigned)?;
                (&declared, &[][..])
            }
        };
        let place = shape.fields.iter().position(|field| field.name == name).ok_or(Absence::NoSuchField)?;
        let ty = shape.fields[place].ty;
        Ok((
            values.get(place).cloned().unwrap_or_default(),
            if ty == Type::UNKNOWN { Type::TEXT } else { ty },
            shape.fields[place].collation.map(CollationId),
        ))
    }
}
