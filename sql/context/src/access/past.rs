//! Keeps a reader of the past from what has been hidden since by other means than a `REVOKE`.

use quorate_catalog::{Authority, Object, Oid, Privileges};
use quorate_values::Result;

use super::denied;
use crate::Context;

/// Fails if the object has been replaced since, perhaps in order to show less, and the reader is not its owner.
///
/// The reader is the session's own role: the owner of a view or a function on the way there does not count.
pub fn check_not_replaced(cx: &Context, id: Oid) -> Result<()> {
    let catalog = cx.catalog();
    let Some(object) =
        catalog.later_change(id).filter(|change| change.replaced).and_then(|_| catalog.object(id))
    else {
        return Ok(());
    };
    let reader = catalog.authority(cx.settings().outer_user(), cx.database());
    if object.owner().is_some_and(|owner| reader.acts_as(owner)) {
        return Ok(());
    }
    Err(denied(object).with_detail("It has been replaced since, and its earlier form is left to its owner."))
}

/// Fails if the object has since moved to a schema in which the user cannot name it.
pub fn check_new_schema(cx: &Context, user: &Authority, id: Oid) -> Result<()> {
    let schema: Option<&Object> = cx.catalog().later_change(id).and_then(|change| change.schema.as_ref());
    match schema {
        Some(schema) if !user.privileges(schema).contains(Privileges::USAGE) => Err(denied(schema)),
        _ => Ok(()),
    }
}
