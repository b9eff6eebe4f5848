//! `RAISE`, `ASSERT` and `GET DIAGNOSTICS`.

use quorate_values::{Error, Result, Type, bail, check_length, error, sqlstate};

use super::assign::assign;
use super::{Frame, evaluate};
use crate::conditions;
use crate::convert::text_of;
use crate::program::{Diagnostic, Raise, Target};
use crate::query::Query;
use crate::slot::Slot;

fn text(f: &mut Frame, query: &Query) -> Result<Option<String>> {
    let value = evaluate::value(f, query)?;
    text_of(&*f.cx()?, &value)
}

/// The optional field of an error that an item stands for.
fn field(error: &mut Error, item: Diagnostic) -> Option<&mut Option<String>> {
    Some(match item {
        Diagnostic::Detail => &mut error.detail,
        Diagnostic::Hint => &mut error.hint,
        Diagnostic::Column => &mut error.column,
        Diagnostic::Constraint => &mut error.constraint,
        Diagnostic::DataType => &mut error.data_type,
        Diagnostic::Table => &mut error.table,
        Diagnostic::Schema => &mut error.schema,
        _ => return None,
    })
}

pub(super) fn raise(f: &mut Frame, raise: &Raise) -> Result<()> {
    if raise.condition.is_none() && raise.format.is_none() && raise.options.is_empty() {
        f.has_placed = f.caught.is_some();
        return Err(f.caught.clone().unwrap_or_else(|| {
            error!(
                STACKED_DIAGNOSTICS_ACCESSED_WITHOUT_ACTIVE_HANDLER,
                "RAISE without parameters cannot be used outside an exception handler"
            )
        }));
    }
    let mut error = compose(f, raise)?;
    error.is_raised = true;
    let Some(level) = raise.level else { return Err(error) };
    let session = f.caller.session();
    if session.would_report(level) {
        session.report(level, error.with_context(f.entered.describe(0).join("\n")));
    }
    Ok(())
}

fn compose(f: &mut Frame, raise: &Raise) -> Result<Error> {
    let (mut error, mut condition, mut message) = (Error::internal(""), raise.condition.clone(), None);
    if let Some([first, rest @ ..]) = raise.format.as_deref() {
        let message = message.insert(first.clone());
        for (argument, after) in raise.arguments.iter().zip(rest) {
            message.extend([text(f, argument)?.as_deref().unwrap_or("<NULL>"), after]);
            check_length(message.len())?;
        }
    }
    for (option, value) in &raise.options {
        let Some(value) = text(f, value)? else {
            bail!(NULL_VALUE_NOT_ALLOWED, "RAISE statement option cannot be null")
        };
        let is_repeated = match (option, field(&mut error, *option)) {
            (_, Some(field)) => field.replace(value).is_some(),
            (Diagnostic::Message, _) => message.replace(value).is_some(),
            _ => {
                let code = conditions::code(&value).map_or_else(|| conditions::named(&value), Ok)?;
                condition.replace((value, code)).is_some()
            }
        };
        if let Some((name, _)) = conditions::OPTIONS.iter().find(|(_, known)| is_repeated && known == option)
        {
            bail!(SYNTAX_ERROR, "RAISE option already specified: {}", name.to_uppercase());
        }
    }
    let chosen =
        condition.as_ref().map(|(_, code)| *code).filter(|code| *code != sqlstate::SUCCESSFUL_COMPLETION);
    error.code = chosen.unwrap_or(match raise.level {
        None => sqlstate::RAISE_EXCEPTION,
        Some(quorate_context::Severity::Warning) => sqlstate::WARNING,
        Some(_) => sqlstate::SUCCESSFUL_COMPLETION,
    });
    error.message = message.or(condition.map(|(name, _)| name)).unwrap_or_else(|| error.code.to_string());
    Ok(error)
}

pub(super) fn assert(f: &mut Frame, condition: &Query, message: Option<&Query>) -> Result<()> {
    if !f.cx()?.settings().checks_asserts || evaluate::holds(f, condition)? {
        return Ok(());
    }
    let message = message.map(|message| text(f, message)).transpose()?.flatten();
    Err(Error::new(sqlstate::ASSERT_FAILURE, message.as_deref().unwrap_or("assertion failed")))
}

pub(super) fn diagnostics(f: &mut Frame, is_stacked: bool, items: &[(Target, Diagnostic)]) -> Result<()> {
    let mut caught = f.caught.clone().filter(|_| is_stacked);
    if is_stacked && caught.is_none() {
        bail!(
            STACKED_DIAGNOSTICS_ACCESSED_WITHOUT_ACTIVE_HANDLER,
            "GET STACKED DIAGNOSTICS cannot be used outside an exception handler"
        );
    }
    for (target, item) in items {
        let text = match (item, &mut caught) {
            (Diagnostic::RowCount, _) => {
                assign(f, target, Slot::new(f.row_count as i64, Type::INT8))?;
                continue;
            }
            (Diagnostic::Stack, _) | (_, None) => f.entered.describe(0).join("\n"),
            (Diagnostic::Code, Some(error)) => error.code.to_string(),
            (Diagnostic::Message, Some(error)) => error.message.clone(),
            // The error has got no further than this call, so its context lacks the callers.
            (Diagnostic::Context, Some(error)) => {
                Vec::from_iter(error.context.clone().into_iter().chain(f.entered.describe(1))).join("\n")
            }
            (_, Some(error)) => field(error, *item).and_then(|field| field.clone()).unwrap_or_default(),
        };
        assign(f, target, Slot::new(text, Type::TEXT))?;
    }
    Ok(())
}
