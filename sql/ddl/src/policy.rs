//! The statements that create, change and drop the policies of row-level security.

use std::sync::Arc;

use quorate_catalog::{Dependent, Object, Oid, Policy, PolicyCommand, Relation, oids};
use quorate_syntax::ddl::{PolicyAction, PolicyClauses, PolicyStatement, RoleName};
use quorate_txn::TableMode;
use quorate_values::{Result, bail, error};

use super::draft::Draft;
use super::{drop, if_exists, lookup, temporary};

pub(super) fn plan(draft: &mut Draft, statement: &PolicyStatement) -> Result<()> {
    let (table, policy) = match &statement.action {
        PolicyAction::Create { permissive, command, clauses } => {
            check_clauses(*command, clauses)?;
            let table = own_table(draft, statement, TableMode::AccessExclusive)?;
            let mut policy = Policy {
                id: draft.new_oid()?,
                name: statement.name.clone(),
                permissive: *permissive,
                command: *command,
                roles: vec![oids::PUBLIC_ROLE],
                using: None,
                check: None,
                comment: None,
            };
            set_clauses(draft, &table, &mut policy, clauses)?;
            check_name_is_free(&table, &policy.name)?;
            (table, policy)
        }
        PolicyAction::Alter(clauses) => {
            let table = own_table(draft, statement, TableMode::AccessExclusive)?;
            let mut policy = existing(&table, &statement.name)?;
            set_clauses(draft, &table, &mut policy, clauses)?;
            check_clauses(policy.command, clauses)?;
            (table, policy)
        }
        PolicyAction::Rename(to) => {
            let table = own_table(draft, statement, TableMode::AccessExclusive)?;
            check_name_is_free(&table, to)?;
            let policy = Policy { name: to.clone(), ..existing(&table, &statement.name)? };
            (table, policy)
        }
        PolicyAction::Comment(text) => {
            let policy = Policy { comment: text.clone(), ..find(draft, statement)? };
            (own_table(draft, statement, TableMode::ShareUpdateExclusive)?, policy)
        }
        PolicyAction::Drop { if_exists } => {
            let found = find(draft, statement);
            let Some(policy) = if_exists::unless_missing(draft, *if_exists, found)? else { return Ok(()) };
            own_table(draft, statement, TableMode::AccessExclusive)?;
            return drop::drop_all(draft, &[Dependent::Policy(policy.id)], drop::Cascade::Restrict);
        }
    };
    draft.change_relation(table.id, |table| {
        let policies = &mut table.row_security.policies;
        policies.retain(|old| old.id != policy.id);
        policies.push(policy);
        policies.sort_by(|a, b| a.name.cmp(&b.name));
    })
}

fn own_table(draft: &mut Draft, statement: &PolicyStatement, mode: TableMode) -> Result<Arc<Relation>> {
    let table = lookup::own_table(draft, &statement.table)?;
    temporary::check_not_foreign_temporary(draft, &table, "alter")?;
    draft.locks_mut().table(&table, mode);
    Ok(table)
}

fn find(draft: &Draft, statement: &PolicyStatement) -> Result<Policy> {
    existing(&*lookup::relation_named(draft, &statement.table)?, &statement.name)
}

fn existing(table: &Relation, name: &str) -> Result<Policy> {
    let missing =
        || error!(UNDEFINED_OBJECT, "policy \"{name}\" for table \"{}\" does not exist", table.name);
    table.row_security.policy_named(name).cloned().ok_or_else(missing)
}

fn check_name_is_free(table: &Relation, name: &str) -> Result<()> {
    if table.row_security.policy_named(name).is_some() {
        bail!(DUPLICATE_OBJECT, "policy \"{name}\" for table \"{}\" already exists", table.name);
    }
    Ok(())
}

fn check_clauses(command: PolicyCommand, clauses: &PolicyClauses) -> Result<()> {
    match command {
        PolicyCommand::Select | PolicyCommand::Delete if clauses.check.is_some() => {
            bail!(SYNTAX_ERROR, "WITH CHECK cannot be applied to SELECT or DELETE")
        }
        PolicyCommand::Insert if clauses.using.is_some() => {
            bail!(SYNTAX_ERROR, "only WITH CHECK expression allowed for INSERT")
        }
        _ => Ok(()),
    }
}

fn set_clauses(
    draft: &mut Draft,
    table: &Relation,
    policy: &mut Policy,
    clauses: &PolicyClauses,
) -> Result<()> {
    if let Some(names) = &clauses.roles {
        policy.roles = roles(draft, names)?;
    }
    for (written, condition) in [(&clauses.using, &mut policy.using), (&clauses.check, &mut policy.check)] {
        if let Some(written) = written {
            *condition = Some(quorate_bind::policy_condition(draft.binder(), written, table)?);
        }
    }
    Ok(())
}

fn roles(draft: &mut Draft, names: &[RoleName]) -> Result<Vec<Oid>> {
    let mut roles = Vec::new();
    for name in names {
        if matches!(name, RoleName::Named(name) if name == "public") {
            if names.len() > 1 {
                let warning = error!(INVALID_PARAMETER_VALUE, "ignoring specified roles other than PUBLIC");
                draft.messages_mut().warn(warning);
            }
            return Ok(vec![oids::PUBLIC_ROLE]);
        }
        roles.push(lookup::role_named(draft, name)?);
    }
    Ok(roles)
}

/// Takes a role out of a table's policies, for `DROP OWNED`. Returns those that are for no other role, and must go.
pub(super) fn forget_role(draft: &mut Draft, object: &mut Object, role: Oid) -> Vec<Dependent> {
    let (Object::Relation(table), mut unneeded) = (object, Vec::new()) else { return Vec::new() };
    if table.row_security.policies.iter().any(|policy| policy.roles.contains(&role)) {
        draft.locks_mut().table(table, TableMode::AccessExclusive);
        for policy in &mut Arc::make_mut(table).row_security.policies {
            policy.roles.retain(|other| *other != role);
            unneeded.extend(policy.roles.is_empty().then_some(Dependent::Policy(policy.id)));
        }
    }
    unneeded
}
