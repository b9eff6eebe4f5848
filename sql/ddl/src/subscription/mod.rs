//! The statements that create, change and drop subscriptions.
//!
//! Each locks the subscription's progress before it changes the catalog, which orders it among the applier's commits.
//! A slot is made or dropped last, since that cannot be undone.

mod options;
mod publisher;

use quorate_catalog::{ConnectionString, Database, Oid, Subscription};
use quorate_context::subscriptions::{Progress, Worker, dialer};
use quorate_context::versions::require_v2;
use quorate_context::{Context, Signal};
use quorate_syntax::ddl::{Options, PublicationEdit, SubscriptionChange, SubscriptionCommand};
use quorate_system::peers;
use quorate_values::{Result, bail, error};

use crate::draft::{Draft, vanished};
use crate::{change_catalog, lookup};
use options::{AT_CREATION, Given, LASTING};

/// Each has a thread and a session on one node.
const MAX_SUBSCRIPTIONS: usize = 100;

pub fn run(cx: &Context, command: &SubscriptionCommand) -> Result<()> {
    match command {
        SubscriptionCommand::Create { name, connection, publications, options } => {
            create(cx, name, connection, publications, options)
        }
        SubscriptionCommand::Alter { name, change } => alter(cx, own_subscription(cx, name)?, change),
        SubscriptionCommand::Drop { name, if_exists: true } if named(cx, name).is_none() => {
            cx.notice(error!(SUCCESSFUL_COMPLETION, "subscription \"{name}\" does not exist, skipping"));
            Ok(())
        }
        SubscriptionCommand::Drop { name, .. } => remove(cx, own_subscription(cx, name)?),
    }
}

fn named<'a>(cx: &'a Context, name: &str) -> Option<&'a Subscription> {
    cx.catalog().subscriptions(cx.database()).iter().find(|subscription| subscription.name == name)
}

fn own_subscription<'a>(cx: &'a Context, name: &str) -> Result<&'a Subscription> {
    match named(cx, name) {
        Some(found) if quorate_context::access::authority(cx).acts_as(found.owner) => Ok(found),
        Some(_) => bail!(INSUFFICIENT_PRIVILEGE, "must be owner of subscription {name}"),
        None => bail!(UNDEFINED_OBJECT, "subscription \"{name}\" does not exist"),
    }
}

fn connection_string(cx: &Context, text: &str) -> Result<ConnectionString> {
    cx.require_superuser("choose the publisher of a subscription")?;
    let connection = ConnectionString(text.to_owned());
    dialer(cx).map(|dialer| dialer.describe(&connection)).transpose()?;
    Ok(connection)
}

fn create(
    cx: &Context,
    name: &str,
    connection: &str,
    publications: &[String],
    options: &Options,
) -> Result<()> {
    require_v2(cx, "subscriptions")?;
    let given = Given::new(options, &[LASTING, AT_CREATION].concat())?;
    let connects = given.flag("connect", true)?;
    let (creates_slot, copies) = (given.flag("create_slot", connects)?, given.flag("copy_data", connects)?);
    let mut subscription = Subscription {
        name: name.to_owned(),
        owner: cx.user(),
        enabled: given.flag("enabled", connects)?,
        slot: Some(name.to_owned()),
        synchronous_commit: "off".to_owned(),
        ..Subscription::default()
    };
    given.set(&mut subscription)?;
    let flags = [("enabled", subscription.enabled), ("create_slot", creates_slot), ("copy_data", copies)];
    match flags.into_iter().find(|(_, is_on)| *is_on).map(|(flag, _)| flag) {
        Some(flag) if !connects => {
            bail!(SYNTAX_ERROR, "connect = false and {flag} = true are mutually exclusive options")
        }
        Some(flag @ ("enabled" | "create_slot")) if subscription.slot.is_none() => {
            bail!(SYNTAX_ERROR, "subscription with slot_name = NONE must also set {flag} = false")
        }
        _ => {}
    }
    if creates_slot {
        cx.forbid_transaction_block("CREATE SUBSCRIPTION ... WITH (create_slot = true)")?;
    }
    cx.require_superuser("create subscriptions")?;
    if named(cx, name).is_some() {
        bail!(DUPLICATE_OBJECT, "subscription \"{name}\" already exists");
    }
    subscription.connection = connection_string(cx, connection)?;
    edit_publications(&mut subscription, PublicationEdit::Set, publications)?;
    if connects {
        subscription.tables = publisher::tables(cx, &subscription)?;
    } else {
        cx.warning(error!(
            WARNING,
            "tables were not subscribed, you will have to run ALTER SUBSCRIPTION ... REFRESH PUBLICATION to subscribe the tables"
        ));
    }
    let id = change_catalog(cx, |draft| {
        if draft.catalog().databases().map(|it| it.subscriptions.len()).sum::<usize>() >= MAX_SUBSCRIPTIONS {
            bail!(
                CONFIGURATION_LIMIT_EXCEEDED,
                "a cluster can have at most {MAX_SUBSCRIPTIONS} subscriptions"
            );
        }
        let id = draft.new_oid()?;
        replace(draft, id, Some(Subscription { id, ..subscription.clone() })).map(|()| id)
    })?;
    let uncopied = if copies { subscription.tables.clone() } else { Vec::new() };
    with_progress(cx, id, |writer, _| Progress { uncopied, ..Progress::default() }.store(writer, id))?;
    match subscription.slot.as_deref().filter(|_| creates_slot) {
        Some(slot) => publisher::create_slot(cx, &subscription, slot),
        None => Ok(()),
    }
}

/// Locks a subscription's progress, and has `write` change it as a statement of its own.
fn with_progress(cx: &Context, id: Oid, write: impl FnOnce(&Context, Progress) -> Result<()>) -> Result<()> {
    let writer = cx.nested(Vec::new())?;
    write(&writer, Progress::lock(&writer, id)?.unwrap_or_default())?;
    writer.finish()
}

fn require_unchanged(subscription: &Subscription, progress: &Progress) -> Result<()> {
    if progress.revision != subscription.revision {
        let name = &subscription.name;
        bail!(SERIALIZATION_FAILURE, "subscription \"{name}\" was changed by another transaction");
    }
    Ok(())
}

fn alter(cx: &Context, old: &Subscription, change: &SubscriptionChange) -> Result<()> {
    let mut new = Subscription { revision: old.revision + 1, ..old.clone() };
    let (mut copies, mut skip) = (false, None);
    match change {
        SubscriptionChange::Connection(text) => new.connection = connection_string(cx, text)?,
        SubscriptionChange::Publications { edit, names, options } => {
            let given = Given::new(options, &["refresh", "copy_data"])?;
            edit_publications(&mut new, *edit, names)?;
            if given.flag("refresh", true)? {
                copies = given.flag("copy_data", true)?;
                refresh(cx, &mut new)?;
            }
        }
        SubscriptionChange::Refresh(options) => {
            copies = Given::new(options, &["copy_data"])?.flag("copy_data", true)?;
            refresh(cx, &mut new)?;
        }
        SubscriptionChange::Enable(enabled) => new.enabled = *enabled,
        SubscriptionChange::Options(options) => Given::new(options, LASTING)?.set(&mut new)?,
        SubscriptionChange::Skip(options) => {
            skip = Some(Given::new(options, &["lsn"])?.lsn()?);
            cx.require_superuser("skip transaction")?;
        }
        SubscriptionChange::Rename(name) => new.name.clone_from(name),
        SubscriptionChange::Owner(role) => {
            let draft = Draft::new(cx);
            give(&draft, &mut new, lookup::role_named(&draft, role)?)?;
        }
        SubscriptionChange::Comment(text) => new.comment.clone_from(text),
    }
    if new.enabled && new.slot.is_none() {
        if old.enabled {
            bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot set slot_name = NONE for enabled subscription");
        }
        bail!(OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot enable subscription that does not have a slot name");
    }
    with_progress(cx, old.id, |writer, mut progress| {
        require_unchanged(old, &progress)?;
        if skip.flatten().is_some_and(|lsn| lsn < progress.position) {
            bail!(INVALID_PARAMETER_VALUE, "the transaction to skip lies before what has been applied");
        }
        let has = |subscription: &Subscription, table: &Oid| subscription.tables.binary_search(table).is_ok();
        progress.uncopied.retain(|table| has(&new, table));
        progress.ahead.retain(|(table, _)| has(&new, table));
        progress.uncopied.extend(new.tables.iter().filter(|table| copies && !has(old, table)));
        (progress.revision, progress.skip) = (new.revision, skip.unwrap_or(progress.skip));
        progress.store(writer, old.id)
    })?;
    change_catalog(cx, |draft| replace(draft, old.id, Some(new.clone())))
}

fn refresh(cx: &Context, subscription: &mut Subscription) -> Result<()> {
    if !subscription.enabled {
        bail!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "ALTER SUBSCRIPTION ... REFRESH is not allowed for disabled subscriptions"
        );
    }
    cx.forbid_transaction_block("ALTER SUBSCRIPTION with refresh")?;
    subscription.tables = publisher::tables(cx, subscription)?;
    Ok(())
}

fn edit_publications(subscription: &mut Subscription, edit: PublicationEdit, names: &[String]) -> Result<()> {
    let (all, owner) = (&mut subscription.publications, &subscription.name);
    if edit == PublicationEdit::Set {
        all.clear();
    }
    for (place, name) in names.iter().enumerate() {
        if names[..place].contains(name) {
            bail!(DUPLICATE_OBJECT, "publication name \"{name}\" used more than once");
        }
        match (edit == PublicationEdit::Drop, all.contains(name)) {
            (true, true) => all.retain(|other| other != name),
            (true, false) => {
                bail!(INVALID_OBJECT_DEFINITION, "publication \"{name}\" is not in subscription \"{owner}\"")
            }
            (false, true) => {
                bail!(DUPLICATE_OBJECT, "publication \"{name}\" is already in subscription \"{owner}\"")
            }
            (false, false) => all.push(name.clone()),
        }
    }
    if all.is_empty() {
        bail!(INVALID_OBJECT_DEFINITION, "cannot drop all the publications from a subscription");
    }
    Ok(())
}

fn give(draft: &Draft, subscription: &mut Subscription, owner: Oid) -> Result<()> {
    let is_allowed =
        draft.cx().is_superuser() && draft.catalog().role(owner).is_some_and(|role| role.superuser);
    if owner != subscription.owner && !is_allowed {
        let name = &subscription.name;
        return Err(error!(
            INSUFFICIENT_PRIVILEGE,
            "permission denied to change owner of subscription \"{name}\""
        )
        .with_hint("The owner of a subscription must be a superuser."));
    }
    subscription.owner = owner;
    Ok(())
}

fn remove(cx: &Context, subscription: &Subscription) -> Result<()> {
    let id = subscription.id;
    if subscription.slot.is_some() {
        cx.forbid_transaction_block("DROP SUBSCRIPTION")?;
    }
    with_progress(cx, id, |writer, progress| {
        require_unchanged(subscription, &progress).map(|()| Progress::remove(writer, id))
    })?;
    change_catalog(cx, |draft| replace(draft, id, None))?;
    // That frees the slot. A new applier waits for the lock on the progress before it connects.
    for session in cx.wait_for(peers::activity(cx.node()))? {
        if Worker::of(&session).is_some_and(|worker| worker.subscription == id) {
            cx.wait_for(peers::signal(cx.node(), session.process, Signal::Terminate))?;
        }
    }
    subscription.slot.as_deref().map_or(Ok(()), |slot| publisher::drop_slot(cx, subscription, slot))
}

/// Puts a subscription in the place of the one with this id, if there is one.
fn replace(draft: &mut Draft, id: Oid, new: Option<Subscription>) -> Result<()> {
    let own = draft.cx().database();
    let mut database = Database::clone(draft.catalog().database(own).ok_or_else(|| vanished(own))?);
    database.subscriptions.retain(|other| other.id != id);
    if let Some(new) = new {
        if database.subscriptions.iter().any(|other| other.name == new.name) {
            bail!(DUPLICATE_OBJECT, "subscription \"{}\" already exists", new.name);
        }
        database.subscriptions.push(new);
    }
    database.subscriptions.sort_by(|a, b| a.name.cmp(&b.name));
    draft.put(database)
}

/// The revision stays, so the old owner's applier may commit until the node notices the change.
pub fn reassign_owned(draft: &mut Draft, role: Oid, heir: Oid) -> Result<()> {
    let all = draft.catalog().subscriptions(draft.cx().database()).to_vec();
    for mut subscription in all.into_iter().filter(|subscription| subscription.owner == role) {
        give(draft, &mut subscription, heir)?;
        replace(draft, subscription.id, Some(subscription))?;
    }
    Ok(())
}
