//! The statements about large objects.

use quorate_values::{Oid, Result, error};

use super::{RoleName, role_name};
use crate::Parser;
use crate::access::{GrantChange, PrivilegeItem};

#[derive(Clone, Debug)]
pub struct LargeObjectStatement {
    pub ids: Vec<Oid>,
    pub action: LargeObjectAction,
}

#[derive(Clone, Debug)]
pub enum LargeObjectAction {
    Owner(RoleName),
    Comment(Option<String>),
    Privileges { privileges: Option<Vec<PrivilegeItem>>, change: GrantChange },
}

impl LargeObjectStatement {
    pub fn tag(&self) -> &'static str {
        match &self.action {
            LargeObjectAction::Owner(_) => "ALTER LARGE OBJECT",
            LargeObjectAction::Comment(_) => "COMMENT",
            LargeObjectAction::Privileges { change, .. } if change.is_grant => "GRANT",
            LargeObjectAction::Privileges { .. } => "REVOKE",
        }
    }
}

/// Parses a statement about large objects. If the statement is of another kind, consumes nothing.
pub(super) fn parse(p: &mut Parser) -> Result<Option<LargeObjectStatement>> {
    let start = p.index();
    let (ids, action) = if p.eat("alter large object") {
        let id = id(p)?;
        p.expect("owner to")?;
        (vec![id], LargeObjectAction::Owner(role_name(p)?))
    } else if p.eat("comment on large object") {
        (vec![id(p)?], LargeObjectAction::Comment(super::trigger::comment(p)?))
    } else if let Some(is_grant) = p.eat_one_of(&[("grant", true), ("revoke", false)]) {
        let revokes_option = !is_grant && p.eat("grant option for");
        let Some(privileges) = crate::access::privileges(p).ok().filter(|_| p.eat("on large object")) else {
            p.rewind(start);
            return Ok(None);
        };
        let ids = p.list(id)?;
        let change = crate::access::grant_change(p, is_grant, revokes_option, "with grant option")?;
        (ids, LargeObjectAction::Privileges { privileges, change })
    } else {
        return Ok(None);
    };
    Ok(Some(LargeObjectStatement { ids, action }))
}

fn id(p: &mut Parser) -> Result<Oid> {
    let written = p.integer()?;
    Oid::try_from(written)
        .map_err(|_| error!(NUMERIC_VALUE_OUT_OF_RANGE, "value \"{written}\" is out of range for type oid"))
}
