//! DROP, for the kinds of object that cannot be created here. Migrations run it with IF EXISTS.

use quorate_context::Context;
use quorate_syntax::ast::Name;
use quorate_values::{Error, Result, error, sqlstate};

pub(super) fn drop(cx: &Context, kind: &str, names: &[Name], if_exists: bool) -> Result<()> {
    for Name { name, .. } in names {
        if !if_exists {
            let code =
                if kind == "procedure" { sqlstate::UNDEFINED_FUNCTION } else { sqlstate::UNDEFINED_OBJECT };
            return Err(Error::new(code, format!("{kind} \"{name}\" does not exist")));
        }
        cx.notice(error!(SUCCESSFUL_COMPLETION, "{kind} \"{name}\" does not exist, skipping"));
    }
    Ok(())
}
