//! Owners and grantees of a restored database or table are matched with the live roles by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use quorate_catalog::{Acl, Grant, Object, Oid, Role, oids};
use quorate_values::Result;

use super::Fitter;

impl Fitter<'_> {
    /// A missing role is made with no rights, since giving its functions to another would give them more.
    pub(super) fn match_roles(&mut self) -> Result<()> {
        let mut live_ids = BTreeMap::new();
        for object in &mut self.fitted.objects {
            live_ids.extend(role_ids(object).into_iter().map(|id| (*id, *id)));
        }
        let mut made = Vec::new();
        for (id, live_id) in live_ids.range_mut(oids::FIRST_USER..) {
            let Some(name) = self.source.role(*id).map(|role| &role.name) else { continue };
            *live_id = match self.live.role_named(name) {
                Some(live) => live.id,
                None => {
                    let id = (self.new_id)()?;
                    made.push(Role { id, name: name.clone(), inherit: true, ..Role::default() }.into());
                    self.fitted.notes.push(format!("role \"{name}\" was missing, and is made without login"));
                    id
                }
            };
        }
        self.fitted.objects.iter_mut().flat_map(role_ids).for_each(|id| *id = live_ids[&*id]);
        self.fitted.objects.append(&mut made);
        Ok(())
    }
}

/// Every place where an object names a role.
fn role_ids(object: &mut Object) -> Vec<&mut Oid> {
    fn granted(grants: &mut [Grant]) -> impl Iterator<Item = &mut Oid> {
        grants.iter_mut().flat_map(|grant| [&mut grant.grantee, &mut grant.grantor])
    }
    let mut ids = Vec::new();
    let (owner, acl): (&mut Oid, &mut Acl) = match object {
        Object::Role(_) | Object::Cast(_) => return ids,
        Object::Operator(operator) => return vec![&mut Arc::make_mut(operator).owner],
        Object::Statistics(statistics) => return vec![&mut Arc::make_mut(statistics).owner],
        Object::Extension(extension) => return vec![&mut Arc::make_mut(extension).owner],
        Object::Collation(collation) => return vec![&mut Arc::make_mut(collation).owner],
        Object::TextSearch(object) => return vec![&mut Arc::make_mut(object).owner],
        Object::Database(database) => {
            let database = Arc::make_mut(database);
            for defaults in &mut database.default_privileges {
                ids.extend(granted(&mut defaults.grants).chain([&mut defaults.role]));
            }
            ids.extend(database.plpgsql_acl.iter_mut().flat_map(|grants| granted(grants)));
            ids.extend(database.publications.iter_mut().map(|publication| &mut publication.owner));
            ids.extend(database.event_triggers.iter_mut().map(|trigger| &mut trigger.owner));
            (&mut database.owner, &mut database.acl)
        }
        Object::Schema(schema) => {
            let schema = Arc::make_mut(schema);
            (&mut schema.owner, &mut schema.acl)
        }
        Object::Relation(relation) => {
            let relation = Arc::make_mut(relation);
            let lists = relation.columns.iter_mut().flat_map(|column| &mut column.acl);
            ids.extend(lists.flat_map(|grants| granted(grants)));
            ids.extend(relation.row_security.policies.iter_mut().flat_map(|policy| &mut policy.roles));
            (&mut relation.owner, &mut relation.acl)
        }
        Object::Type(ty) => {
            let ty = Arc::make_mut(ty);
            (&mut ty.owner, &mut ty.acl)
        }
        Object::Function(function) => {
            let function = Arc::make_mut(function);
            (&mut function.owner, &mut function.acl)
        }
    };
    ids.extend(granted(acl.as_deref_mut().unwrap_or_default()).chain([owner]));
    ids
}
