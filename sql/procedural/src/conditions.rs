//! The conditions that `RAISE` names and `EXCEPTION` catches.

use quorate_values::{Result, SqlState, error, sqlstate};

use crate::program::Diagnostic;

/// The options of `RAISE ... USING`.
pub const OPTIONS: [(&str, Diagnostic); 9] = [
    ("errcode", Diagnostic::Code),
    ("message", Diagnostic::Message),
    ("detail", Diagnostic::Detail),
    ("hint", Diagnostic::Hint),
    ("column", Diagnostic::Column),
    ("constraint", Diagnostic::Constraint),
    ("datatype", Diagnostic::DataType),
    ("table", Diagnostic::Table),
    ("schema", Diagnostic::Schema),
];

pub fn code(written: &str) -> Option<SqlState> {
    SqlState::parse(written)
        .filter(|_| written.bytes().all(|it| it.is_ascii_digit() || it.is_ascii_uppercase()))
}

pub fn named(name: &str) -> Result<SqlState> {
    // Success and warnings are no exceptions.
    let code = SqlState::named(name).filter(|code| code.as_str() >= "03");
    code.ok_or_else(|| error!(UNDEFINED_OBJECT, "unrecognized exception condition \"{name}\""))
}

/// Whether a handler's condition, which is `None` for `OTHERS`, covers an error's code.
pub fn catches(condition: Option<SqlState>, code: SqlState) -> bool {
    match condition {
        None => code != sqlstate::QUERY_CANCELED && code != sqlstate::ASSERT_FAILURE,
        Some(condition) => {
            let class = condition.as_str().strip_suffix("000");
            condition == code || class.is_some_and(|class| code.as_str().starts_with(class))
        }
    }
}
