//! Putting the objects of a backup into the catalog, as they are. Their spaces start empty.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_backup::fit::Fitted;
use quorate_backup::protocol::Restoration;
use quorate_catalog::{Object, TablespaceId};
use quorate_context::schema::NEW_OBJECTS_KEY;
use quorate_context::schema::private::Sight;
use quorate_txn::RowMode;
use quorate_values::{Result, error};

use super::draft::Draft;
use super::placement;

/// Makes every transaction that creates an object wait, and then choose its ids anew.
pub(super) fn lock_out_new_objects(draft: &mut Draft) {
    draft.locks_mut().key(NEW_OBJECTS_KEY.to_vec(), RowMode::Update);
    draft.locks_mut().see(Sight::All);
}

pub(super) fn restore(draft: &mut Draft, fitted: &Fitted, restoration: &Restoration) -> Result<()> {
    fitted.removed.iter().for_each(|id| draft.remove(*id));
    let mut placed = BTreeMap::new();
    for mut object in fitted.objects.iter().cloned() {
        let tablespace = match &mut object {
            Object::Database(database) => Some(&mut Arc::make_mut(database).tablespace),
            Object::Relation(relation) => {
                let relation = Arc::make_mut(relation);
                relation.row_id_offset = relation.row_id_offset.wrapping_add(restoration.row_id_bound);
                Some(&mut relation.tablespace)
            }
            _ => None,
        };
        if let Some(id) = tablespace {
            *id = counterpart(draft, *id, restoration, &mut placed)?;
        }
        draft.put_verbatim(object)?;
    }
    Ok(())
}

/// The live tablespace with the name that this one has in the backup.
fn counterpart(
    draft: &mut Draft,
    id: TablespaceId,
    restoration: &Restoration,
    placed: &mut BTreeMap<TablespaceId, TablespaceId>,
) -> Result<TablespaceId> {
    if let Some(live) = placed.get(&id) {
        return Ok(*live);
    }
    let named = restoration.tablespaces.iter().find(|(known, _)| *known == id);
    let (_, name) = named.ok_or_else(|| error!(UNDEFINED_OBJECT, "the backup lacks tablespace {id}"))?;
    let live = placement::tablespace_named(draft, name)?;
    placed.insert(id, live);
    Ok(live)
}
