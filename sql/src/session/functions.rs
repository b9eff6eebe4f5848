//! Functions that read or change the session.

use quorate_values::Value;

use crate::functions::Functions;

pub(crate) fn declare(functions: &mut Functions) {
    functions.host("pg_backend_pid() -> int4", |cx, _| Ok(Value::Int(cx.process().into()))).stable();
}
