//! Fires the event triggers of a statement, and keeps what their functions may ask about it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use quorate_catalog::{DdlEvent, Oid, RelationKind};
use quorate_context::Context;
use quorate_execute::language::{EventTriggerData, call_event_trigger};
use quorate_syntax::ddl::Ddl;
use quorate_values::Result;

use super::report::{self, Command, Dropped};
use super::tags;
use crate::draft::{Draft, vanished};

/// A schema statement that is running, in a database that has event triggers.
pub(super) struct Observed {
    statement: Ddl,
    tag: String,
    /// The event whose triggers are being called.
    pub event: Cell<Option<DdlEvent>>,
    pub commands: RefCell<Vec<Command>>,
    pub dropped: RefCell<Vec<Dropped>>,
    /// The table that is about to be rewritten, and PostgreSQL's bits for why.
    pub rewrite: Cell<(Oid, i32)>,
}

/// The innermost such statement of a session.
#[derive(Default)]
struct Innermost(RefCell<Option<Rc<Observed>>>);

pub(super) fn innermost(cx: &Context) -> Option<Rc<Observed>> {
    cx.session().thread_parts.find::<Innermost>()?.0.borrow().clone()
}

fn has_triggers(cx: &Context) -> bool {
    cx.catalog().database(cx.database()).is_some_and(|database| !database.event_triggers.is_empty())
}

/// Runs `body`, which carries out the statement, between its triggers.
pub fn around<T>(cx: &Context, statement: &Ddl, tag: &str, body: impl FnOnce() -> Result<T>) -> Result<T> {
    observe(cx, statement, tag, |observed| {
        observed.map_or(Ok(()), |observed| fire(cx, observed, DdlEvent::CommandStart))?;
        let output = body()?;
        if let Some(observed) = observed {
            if !observed.dropped.borrow().is_empty() {
                fire(cx, observed, DdlEvent::Drop)?;
            }
            fire(cx, observed, DdlEvent::CommandEnd)?;
        }
        Ok(output)
    })
}

fn observe<T>(
    cx: &Context,
    statement: &Ddl,
    tag: &str,
    body: impl FnOnce(Option<&Observed>) -> Result<T>,
) -> Result<T> {
    if !has_triggers(cx) && innermost(cx).is_none() {
        return body(None);
    }
    let is_observed = tags::fires(DdlEvent::CommandStart, tag) && !tags::has_silent_object(statement);
    let observed = is_observed.then(|| {
        let (event, commands, dropped, rewrite) = Default::default();
        Rc::new(Observed {
            statement: statement.clone(),
            tag: tag.to_owned(),
            event,
            commands,
            dropped,
            rewrite,
        })
    });
    let innermost = &cx.session().thread_parts.get::<Innermost>().0;
    let outer = innermost.replace(observed.clone());
    let outcome = body(observed.as_deref());
    innermost.replace(outer);
    outcome
}

fn fire(cx: &Context, observed: &Observed, event: DdlEvent) -> Result<()> {
    // The statement may have dropped a trigger, or replaced its function.
    let newest = cx.nested(Vec::new())?;
    let triggers = newest.catalog().database(cx.database()).into_iter().flat_map(|it| &it.event_triggers);
    for trigger in triggers.filter(|it| it.event == event && it.firing.applies(cx.settings().is_replica)) {
        if trigger.tags.is_empty() || trigger.tags.contains(&observed.tag) {
            let caller = cx.nested(Vec::new())?;
            let function =
                newest.catalog().function(trigger.function).ok_or_else(|| vanished(trigger.function))?;
            observed.event.set(Some(event));
            call_event_trigger(
                &caller,
                function,
                &EventTriggerData { event: event.name(), tag: &observed.tag },
            )?;
            observed.event.set(None);
            caller.finish()?;
        }
    }
    Ok(())
}

/// Notes what a draft is about to do, and fires the triggers of the tables that it rewrites.
pub fn before_work(draft: &Draft) -> Result<()> {
    let cx = draft.cx();
    // While its triggers run, a change that is not a statement of its own is not the observed statement's either.
    let Some(observed) = innermost(cx).filter(|observed| observed.event.get().is_none()) else {
        return Ok(());
    };
    observed.commands.borrow_mut().extend(report::commands(draft, &observed.statement, &observed.tag));
    observed.dropped.borrow_mut().extend(report::dropped(draft));
    if !tags::fires(DdlEvent::TableRewrite, &observed.tag) {
        return Ok(());
    }
    let changes = cx.session_catalog().savepoint();
    for table in draft.changed().iter().filter_map(|id| cx.catalog().relation(*id)) {
        if let Some(reason) =
            report::rewrite_reason(draft, table).filter(|_| table.kind != RelationKind::PartitionedTable)
        {
            observed.rewrite.set((table.id, reason));
            fire(cx, &observed, DdlEvent::TableRewrite)?;
        }
    }
    // The draft would overwrite what a trigger has changed.
    if cx.session_catalog().savepoint() != changes {
        return Err(crate::in_use::in_use(format_args!("the schema")));
    }
    Ok(())
}
