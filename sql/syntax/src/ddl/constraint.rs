//! Constraints of columns, tables and domains.

use quorate_catalog::{Deferral, ReferentialAction};
use quorate_values::{Result, bail};

use super::*;

/// The clauses that may follow a constraint, in any order.
#[derive(Default)]
pub(super) struct Attributes {
    deferrable: Option<bool>,
    deferred: Option<bool>,
    not_valid: bool,
    no_inherit: bool,
}

impl Attributes {
    pub(super) fn parse(p: &mut Parser, of_table: bool) -> Result<Self> {
        let mut found = Self::default();
        loop {
            let (slot, value) =
                if let Some(on) = p.eat_one_of(&[("deferrable", true), ("not deferrable", false)]) {
                    (&mut found.deferrable, on)
                } else if let Some(on) =
                    p.eat_one_of(&[("initially deferred", true), ("initially immediate", false)])
                {
                    (&mut found.deferred, on)
                } else if of_table && p.eat("not valid") {
                    found.not_valid = true;
                    continue;
                } else if p.eat("no inherit") {
                    found.no_inherit = true;
                    continue;
                } else {
                    break;
                };
            if slot.replace(value).is_some_and(|earlier| earlier != value || !of_table) {
                bail!(SYNTAX_ERROR, "conflicting constraint properties");
            }
        }
        if (found.deferrable, found.deferred) == (Some(false), Some(true)) {
            bail!(SYNTAX_ERROR, "constraint declared INITIALLY DEFERRED must be DEFERRABLE");
        }
        Ok(found)
    }

    pub(super) fn deferral(&self) -> Deferral {
        match (self.deferrable, self.deferred) {
            (_, Some(true)) => Deferral::InitiallyDeferred,
            (Some(true), _) => Deferral::InitiallyImmediate,
            _ => Deferral::NotDeferrable,
        }
    }

    fn define(self, name: Option<String>, body: ConstraintBody) -> Result<ConstraintDefinition> {
        let (deferral, Self { not_valid, no_inherit, .. }) = (self.deferral(), self);
        let key = |primary| if primary { "PRIMARY KEY" } else { "UNIQUE" };
        let (kind, clause) = match &body {
            ConstraintBody::Check(_) if deferral != Deferral::NotDeferrable => ("CHECK", "DEFERRABLE"),
            ConstraintBody::ForeignKey(_) if no_inherit => ("FOREIGN KEY", "NO INHERIT"),
            ConstraintBody::Key(KeyDefinition { primary, .. })
            | ConstraintBody::KeyOfIndex { primary, .. }
                if not_valid || no_inherit =>
            {
                (key(*primary), if not_valid { "NOT VALID" } else { "NO INHERIT" })
            }
            ConstraintBody::Exclusion(_) if not_valid || no_inherit => {
                ("EXCLUDE", if not_valid { "NOT VALID" } else { "NO INHERIT" })
            }
            _ => return Ok(ConstraintDefinition { name, body, deferral, not_valid, no_inherit }),
        };
        bail!(FEATURE_NOT_SUPPORTED, "{kind} constraints cannot be marked {clause}")
    }
}

pub(super) fn at_table_constraint(p: &Parser) -> bool {
    ["constraint", "check", "unique", "primary", "foreign", "exclude (", "exclude using"]
        .iter()
        .any(|words| p.at(words))
}

pub(super) fn table_constraint(p: &mut Parser) -> Result<ConstraintDefinition> {
    let name = p.after("constraint", Parser::identifier)?;
    let body = if p.eat("check") {
        ConstraintBody::Check(p.parenthesized(Parser::expr)?)
    } else if let Some(primary) = key_kind(p) {
        match p.after("using index", Parser::identifier)? {
            Some(index) => ConstraintBody::KeyOfIndex { primary, index },
            None => key(p, primary, None)?,
        }
    } else if p.eat("foreign key") {
        let columns = identifiers(p)?;
        p.expect("references")?;
        references(p, columns)?
    } else if p.eat("exclude") {
        exclusion(p)?
    } else {
        return Err(p.syntax_error());
    };
    Attributes::parse(p, true)?.define(name, body)
}

pub(super) fn column_constraint(
    p: &mut Parser,
    name: Option<String>,
    column: &str,
) -> Result<Option<ConstraintDefinition>> {
    let body = if p.eat("check") {
        ConstraintBody::Check(p.parenthesized(Parser::expr)?)
    } else if let Some(primary) = key_kind(p) {
        key(p, primary, Some(column))?
    } else if p.eat("references") {
        references(p, vec![column.to_owned()])?
    } else {
        return Ok(None);
    };
    let attributes = Attributes::parse(p, false)?;
    if matches!(body, ConstraintBody::Check(_)) && attributes.deferral() != Deferral::NotDeferrable {
        bail!(SYNTAX_ERROR, "misplaced DEFERRABLE clause");
    }
    attributes.define(name, body).map(Some)
}

/// True for PRIMARY KEY, false for UNIQUE.
fn key_kind(p: &mut Parser) -> Option<bool> {
    p.eat_one_of(&[("primary key", true), ("unique", false)])
}

fn key(p: &mut Parser, primary: bool, column: Option<&str>) -> Result<ConstraintBody> {
    let nulls_not_distinct = !primary && nulls_not_distinct(p);
    let (columns, include) = match column {
        Some(column) => (vec![column.to_owned()], Vec::new()),
        None => (identifiers(p)?, p.after("include", identifiers)?.unwrap_or_default()),
    };
    let options = p.after("with", options)?.unwrap_or_default();
    let tablespace = p.after("using index tablespace", Parser::identifier)?;
    Ok(ConstraintBody::Key(KeyDefinition {
        primary,
        columns,
        include,
        nulls_not_distinct,
        options,
        tablespace,
    }))
}

fn exclusion(p: &mut Parser) -> Result<ConstraintBody> {
    let method = p.after("using", Parser::identifier)?;
    let element = |p: &mut Parser| Ok((p.index_element()?, p.expect("with").and_then(|()| p.operator())?));
    let (keys, operators) = p.parenthesized(|p| p.list(element))?.into_iter().unzip();
    let index = IndexDefinition {
        unique: false,
        method,
        keys,
        include: p
            .after("include", |p| p.parenthesized(|p| p.list(Parser::index_element)))?
            .unwrap_or_default(),
        nulls_not_distinct: false,
        options: p.after("with", options)?.unwrap_or_default(),
        tablespace: p.after("using index tablespace", Parser::identifier)?,
        predicate: p.after("where", |p| p.parenthesized(Parser::expr))?,
    };
    Ok(ConstraintBody::Exclusion(Box::new(ExclusionDefinition { index, operators })))
}

pub(super) fn nulls_not_distinct(p: &mut Parser) -> bool {
    p.eat_one_of(&[("nulls not distinct", true), ("nulls distinct", false)]).unwrap_or(false)
}

fn references(p: &mut Parser, columns: Vec<String>) -> Result<ConstraintBody> {
    let (table, referenced_columns) = (p.name()?, p.optional_identifiers()?);
    if p.at("match partial") {
        return Err(p.unsupported("MATCH PARTIAL"));
    }
    let match_full = p.eat_one_of(&[("match full", true), ("match simple", false)]).unwrap_or(false);
    let (mut on_update, mut on_delete) = (None, None);
    loop {
        if on_update.is_none() && p.eat("on update") {
            on_update = Some(action(p)?);
        } else if on_delete.is_none() && p.eat("on delete") {
            on_delete = Some(action(p)?);
        } else {
            break;
        }
    }
    let (on_update, on_update_columns) = on_update.unwrap_or_default();
    let (on_delete, on_delete_columns) = on_delete.unwrap_or_default();
    if !on_update_columns.is_empty() {
        bail!(FEATURE_NOT_SUPPORTED, "a column list with SET NULL is only supported for ON DELETE actions");
    }
    Ok(ConstraintBody::ForeignKey(ForeignKeyDefinition {
        columns,
        table,
        referenced_columns,
        match_full,
        on_update,
        on_delete,
        on_delete_columns,
    }))
}

fn action(p: &mut Parser) -> Result<(ReferentialAction, Vec<String>)> {
    let action = p.eat_one_of(&[
        ("no action", ReferentialAction::NoAction),
        ("restrict", ReferentialAction::Restrict),
        ("cascade", ReferentialAction::Cascade),
        ("set null", ReferentialAction::SetNull),
        ("set default", ReferentialAction::SetDefault),
    ]);
    match action.ok_or_else(|| p.syntax_error())? {
        action @ (ReferentialAction::SetNull | ReferentialAction::SetDefault) => {
            Ok((action, p.optional_identifiers()?))
        }
        action => Ok((action, Vec::new())),
    }
}
