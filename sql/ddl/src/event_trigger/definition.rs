//! The statements that create, change and drop event triggers. They are kept with their database.

use quorate_catalog::tree::Callee;
use quorate_catalog::{Database, DdlEvent, EventTrigger, Firing, Oid};
use quorate_context::versions::require_v2;
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{EventTriggerChange, EventTriggerCommand};
use quorate_values::{Error, Result, Type, bail, error};

use super::tags;
use crate::draft::{Draft, vanished};
use crate::{if_exists, lookup, trigger};

pub fn plan(draft: &mut Draft, command: &EventTriggerCommand) -> Result<()> {
    let mut triggers = database(draft)?.event_triggers;
    match command {
        EventTriggerCommand::Create { name, event, filters, function } => {
            let trigger = define(draft, name, event, filters, function)?;
            check_name_is_free(&triggers, name)?;
            triggers.push(trigger);
        }
        EventTriggerCommand::Alter { name, change } => {
            let place = own_trigger(draft, &triggers, name)?;
            match change {
                EventTriggerChange::Rename(to) => {
                    check_name_is_free(&triggers, to)?;
                    triggers[place].name.clone_from(to);
                }
                EventTriggerChange::Owner(role) => {
                    give(draft, &mut triggers[place], lookup::role_named(draft, role)?)?
                }
                EventTriggerChange::Firing(firing) => triggers[place].firing = *firing,
                EventTriggerChange::Comment(text) => triggers[place].comment.clone_from(text),
            }
        }
        EventTriggerCommand::Drop { names, if_exists } => {
            for name in names {
                let found = own_trigger(draft, &triggers, name);
                if let Some(place) = if_exists::unless_missing(draft, *if_exists, found)? {
                    triggers.remove(place);
                }
            }
        }
    }
    replace_all(draft, triggers)
}

pub fn tag(command: &EventTriggerCommand) -> &'static str {
    match command {
        EventTriggerCommand::Create { .. } => "CREATE EVENT TRIGGER",
        EventTriggerCommand::Alter { change: EventTriggerChange::Comment(_), .. } => "COMMENT",
        EventTriggerCommand::Alter { .. } => "ALTER EVENT TRIGGER",
        EventTriggerCommand::Drop { .. } => "DROP EVENT TRIGGER",
    }
}

pub fn reassign_owned(draft: &mut Draft, role: Oid, heir: Oid) -> Result<()> {
    let mut triggers = database(draft)?.event_triggers;
    triggers
        .iter_mut()
        .filter(|trigger| trigger.owner == role)
        .try_for_each(|trigger| give(draft, trigger, heir))?;
    replace_all(draft, triggers)
}

pub fn drop_owned(draft: &mut Draft, role: Oid) -> Result<()> {
    let mut triggers = database(draft)?.event_triggers;
    triggers.retain(|trigger| trigger.owner != role);
    replace_all(draft, triggers)
}

fn database(draft: &Draft) -> Result<Database> {
    let id = draft.cx().database();
    draft.catalog().database(id).map(|database| Database::clone(database)).ok_or_else(|| vanished(id))
}

fn replace_all(draft: &mut Draft, mut event_triggers: Vec<EventTrigger>) -> Result<()> {
    let database = database(draft)?;
    event_triggers.sort_by(|a, b| a.name.cmp(&b.name));
    if database.event_triggers == event_triggers {
        Ok(())
    } else {
        draft.put(Database { event_triggers, ..database })
    }
}

fn define(
    draft: &Draft,
    name: &str,
    event: &str,
    filters: &[(String, Vec<String>)],
    function: &Name,
) -> Result<EventTrigger> {
    require_v2(draft.cx(), "event triggers")?;
    if !draft.cx().is_superuser() {
        return Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied to create event trigger \"{name}\"")
            .with_hint("Must be superuser to create an event trigger."));
    }
    let Some(event) = DdlEvent::ALL.into_iter().find(|known| known.name() == event) else {
        bail!(SYNTAX_ERROR, "unrecognized event name \"{event}\"");
    };
    let values = match filters {
        _ if let Some((other, _)) = filters.iter().find(|(variable, _)| variable != "tag") => {
            bail!(SYNTAX_ERROR, "unrecognized filter variable \"{other}\"")
        }
        [] => &[][..],
        [(_, values)] => values,
        _ => bail!(SYNTAX_ERROR, "filter variable \"tag\" specified more than once"),
    };
    let tags = values.iter().map(|value| tags::filter_value(event, value)).collect::<Result<_>>()?;
    let Callee::User(function) = trigger::trigger_function(draft, function, Type::EVENT_TRIGGER)? else {
        return Err(Error::internal("a built-in function returns event_trigger"));
    };
    let (id, owner) = (draft.new_oid()?, draft.cx().user());
    Ok(EventTrigger {
        id,
        name: name.to_owned(),
        owner,
        event,
        tags,
        function,
        firing: Firing::Origin,
        comment: None,
    })
}

fn check_name_is_free(triggers: &[EventTrigger], name: &str) -> Result<()> {
    if triggers.iter().any(|trigger| trigger.name == name) {
        bail!(DUPLICATE_OBJECT, "event trigger \"{name}\" already exists");
    }
    Ok(())
}

/// The place of a trigger that the user may change.
fn own_trigger(draft: &Draft, triggers: &[EventTrigger], name: &str) -> Result<usize> {
    match triggers.iter().position(|trigger| trigger.name == name) {
        Some(place) if draft.authority().acts_as(triggers[place].owner) => Ok(place),
        Some(_) => bail!(INSUFFICIENT_PRIVILEGE, "must be owner of event trigger {name}"),
        None => bail!(UNDEFINED_OBJECT, "event trigger \"{name}\" does not exist"),
    }
}

fn give(draft: &Draft, trigger: &mut EventTrigger, owner: Oid) -> Result<()> {
    if owner != trigger.owner && !draft.catalog().role(owner).is_some_and(|role| role.superuser) {
        return Err(error!(
            INSUFFICIENT_PRIVILEGE,
            "permission denied to change owner of event trigger \"{}\"", trigger.name
        )
        .with_hint("The owner of an event trigger must be a superuser."));
    }
    trigger.owner = owner;
    Ok(())
}
