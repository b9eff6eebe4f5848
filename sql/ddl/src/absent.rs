//! DROP, for the kinds of object that cannot be created here. Migrations run it with IF EXISTS.

use quorate_context::Context;
use quorate_syntax::ast::Name;
use quorate_values::{Result, bail, error};

pub(super) fn drop(cx: &Context, kind: &str, names: &[Name], if_exists: bool) -> Result<()> {
    for Name { name, .. } in names {
        if !if_exists {
            bail!(UNDEFINED_OBJECT, "{kind} \"{name}\" does not exist");
        }
        cx.notice(error!(SUCCESSFUL_COMPLETION, "{kind} \"{name}\" does not exist, skipping"));
    }
    Ok(())
}
