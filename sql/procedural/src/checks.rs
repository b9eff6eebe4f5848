//! The checks that `plpgsql.extra_warnings` and `plpgsql.extra_errors` turn on.

use quorate_context::Context;
use quorate_context::settings::ExtraCheck;
use quorate_values::{Error, Result};

#[inline]
pub fn is_on(cx: &Context, check: ExtraCheck) -> bool {
    cx.settings().extra_errors.has(check) || cx.settings().extra_warnings.has(check)
}

/// Fails or warns of something that a check has found, if it is on.
pub fn report(cx: &Context, check: ExtraCheck, finding: impl FnOnce() -> Error) -> Result<()> {
    if cx.settings().extra_errors.has(check) {
        return Err(finding());
    } else if cx.settings().extra_warnings.has(check) {
        cx.warning(finding());
    }
    Ok(())
}
