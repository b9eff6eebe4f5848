//! Row-level security: gives each mention of a table the conditions of its policies.
//!
//! Those that hide rows become the mention's innermost barrier, and those that refuse a write become its checks.
//! Which policies count follows from the catalog, the current user and `row_security`, for all of which a plan is kept.
//! Inside a view they are those of the view's owner, whose privileges then apply to their subqueries too.

use quorate_catalog::tree::{
    Action, Callee, CheckedRow, Expr, ExprKind, Modify, Node, NodeMut, PolicyCheck, Source, SourceId,
    SourceKind,
};
use quorate_catalog::{Authority, Oid, Policy, PolicyCommand, Privileges, Relation};
use quorate_context::access::check_row_security_is_on;
use quorate_syntax::ast;
use quorate_values::{Error, Result, bail, error};

use super::binding::Binding;
use super::clause::Clause;
use super::visibility::ScopeItem;
use super::{Binder, collation, expand, expr};

/// Binds `USING` or `WITH CHECK` to be stored. Like a view, it is expanded and marked with each statement.
pub fn policy_condition(binder: Binder, written: &ast::Expr, table: &Relation) -> Result<Expr> {
    let condition = Binding::new(binder).in_new_level(|binding| {
        binding.level().clause = Clause::POLICY;
        binding.level().items.push(ScopeItem::of_relation(SourceId::ROW, table, None));
        expr::boolean(binding, "POLICY", written)
    })?;
    collation::mark_expression(binder, &mut condition.clone(), Some(table))?;
    Ok(condition)
}

/// Adds the policies to a tree whose views are expanded and whose needs are listed. `open` holds the tables in
/// whose policies it lies.
pub(super) fn apply(binding: &mut Binding, mut node: NodeMut, open: &mut Vec<Oid>) -> Result<()> {
    quorate_fiber::check_stack()?;
    let mut outcome = Ok(());
    node.reborrow().for_each_child(&mut |child| {
        if outcome.is_ok() {
            outcome = apply(binding, child, open);
        }
    });
    outcome?;
    match node {
        NodeMut::Source(source) => secure_read(binding, source, open),
        NodeMut::Modify(modify) => secure_write(binding, modify, open),
        NodeMut::Expr(_) | NodeMut::Query(_) => Ok(()),
    }
}

fn secure_read(binding: &mut Binding, source: &mut Source, open: &mut Vec<Oid>) -> Result<()> {
    let SourceKind::Relation { id, lock, .. } = source.kind else { return Ok(()) };
    let Some(mut mention) = Mention::of(binding, source.id, id, open)? else { return Ok(()) };
    let commands = lock.map(|_| PolicyCommand::Update).into_iter().chain([PolicyCommand::Select]);
    source.barriers.insert(0, mention.filter(commands)?);
    Ok(())
}

fn secure_write(binding: &mut Binding, modify: &mut Modify, open: &mut Vec<Oid>) -> Result<()> {
    use CheckedRow::*;
    use PolicyCommand::*;
    let named = binding.sources().get(modify.target.id).named_as.unwrap_or(modify.target.id);
    let is_read = |need: &(Privileges, Option<usize>)| need.0 == Privileges::SELECT;
    // A write that reads the rows may reach, and leave, only rows that can be selected.
    let select = binding.use_of(named).is_some_and(|used| used.needs.iter().any(is_read)).then_some(Select);
    let Some(mut mention) = Mention::of(binding, modify.target.id, modify.target.table, open)? else {
        return Ok(());
    };
    let (filtered, checked): (Vec<_>, Vec<(CheckedRow, Option<PolicyCommand>)>) = match &modify.action {
        Action::Insert(insert) => {
            let mut checked = vec![(Inserted, Some(Insert)), (Inserted, select)];
            if insert.on_conflict.as_ref().is_some_and(|clause| clause.update.is_some()) {
                checked.extend([(ToUpdate, Some(Update)), (ToUpdate, select)]);
                checked.extend([(Updated, Some(Update)), (Updated, select)]);
            }
            (Vec::new(), checked)
        }
        Action::Update { .. } => {
            (vec![Some(Update), select], vec![(Updated, Some(Update)), (Updated, select)])
        }
        Action::Delete { .. } => (vec![Some(Delete), select], Vec::new()),
        Action::Merge(_) => {
            let mut checked = vec![(ToUpdate, Some(Update)), (ToDelete, Some(Delete))];
            checked.extend([(Updated, Some(Update)), (Updated, select), (Inserted, Some(Insert))]);
            (vec![select], checked)
        }
    };
    if !filtered.is_empty() {
        modify.target.barriers.insert(0, mention.filter(filtered.into_iter().flatten())?);
    }
    for (row, command) in checked.into_iter().filter_map(|(row, command)| Some((row, command?))) {
        for (policy, condition) in mention.requirements(command, row.is_new() && command != Select)? {
            let condition = mention.adopt(condition)?;
            modify.policy_checks.push(PolicyCheck { row, policy: policy.map(str::to_owned), condition });
        }
    }
    Ok(())
}

/// One mention of a table whose policies apply.
struct Mention<'b, 'a> {
    binding: &'b mut Binding<'a>,
    open: &'b mut Vec<Oid>,
    source: SourceId,
    table: &'a Relation,
    /// The owner of the view that it lies in, if that is whose policies count.
    owner: Option<Oid>,
    authority: Authority,
}

impl<'b, 'a> Mention<'b, 'a> {
    fn of(
        binding: &'b mut Binding<'a>,
        source: SourceId,
        table: Oid,
        open: &'b mut Vec<Oid>,
    ) -> Result<Option<Self>> {
        let binder = binding.binder();
        let table: &'a Relation = binder.relation_with_id(table)?;
        let owner =
            binding.use_of(source).ok_or_else(|| Error::internal("a table's use is not listed"))?.owner;
        let role = owner.unwrap_or(binder.user);
        if !binder.catalog.row_security_applies(table, role, binder.database) {
            return Ok(None);
        }
        check_row_security_is_on(binder.context, table)?;
        let authority = binder.catalog.authority(role, binder.database);
        Ok(Some(Self { binding, open, source, table, owner, authority }))
    }

    /// The condition under which all of the commands may see a row.
    fn filter(&mut self, commands: impl Iterator<Item = PolicyCommand>) -> Result<Expr> {
        let mut conditions: Vec<Expr> = Vec::new();
        for command in commands {
            let mut required = self.requirements(command, false)?;
            // As in PostgreSQL, the restrictive policies are tested first.
            required.rotate_left(1);
            for (_, condition) in required {
                if !conditions.contains(&condition) {
                    conditions.push(condition);
                }
            }
        }
        let adopted = conditions.into_iter().map(|condition| self.adopt(condition));
        adopted.collect::<Result<_>>().map(Expr::and)
    }

    /// What a row must pass for a command: the alternatives of the permissive policies, and then each restrictive one
    /// with its name. `WITH CHECK` takes the place of `USING` if the row `is_new`.
    fn requirements(&self, command: PolicyCommand, is_new: bool) -> Result<Vec<(Option<&'a str>, Expr)>> {
        let (mut alternatives, mut required) = (Vec::new(), Vec::new());
        let table: &'a Relation = self.table;
        for policy in table.row_security.policies.iter().filter(|it| it.governs(command, &self.authority)) {
            let Some(condition) = policy.check.as_ref().filter(|_| is_new).or(policy.using.as_ref()) else {
                continue;
            };
            self.check_usable(policy, condition)?;
            match policy.permissive {
                true => alternatives.insert(0, condition.clone()),
                false => required.push((Some(policy.name.as_str()), condition.clone())),
            }
        }
        if alternatives.is_empty() {
            required.clear();
        }
        required.insert(0, (None, Expr::or(alternatives)));
        Ok(required)
    }

    fn check_usable(&self, policy: &Policy, condition: &Expr) -> Result<()> {
        let (cx, name) = (self.binding.binder().context, &self.table.name);
        let is_subquery = |expr: &Expr| matches!(expr.kind, ExprKind::Subquery(_));
        if self.open.contains(&self.table.id) && policy.conditions().any(|it| it.any(is_subquery)) {
            bail!(INVALID_OBJECT_DEFINITION, "infinite recursion detected in policy for relation \"{name}\"");
        }
        // A past catalog has today's policies. One that consults other tables would find rights there that have since
        // been taken away.
        let is_foreign_to_past = |expr: &Expr| match expr.as_column() {
            Some(read) => self.table.columns.get(read.position).is_none_or(|column| column.ty != expr.ty),
            None => is_subquery(expr) || expr.callee().and_then(Callee::user).is_some(),
        };
        if cx.past().is_some() && condition.any(is_foreign_to_past) {
            cx.leave_stale_read("a query under this policy")?;
            return Err(error!(INSUFFICIENT_PRIVILEGE, "permission denied for the past of table {name}")
                .with_detail(format!(
                    "Policy \"{}\" has a subquery, calls a user's function or names a column that has changed.",
                    policy.name
                )));
        }
        Ok(())
    }

    /// Makes a stored condition part of the statement. Reading the table's own row there needs no privilege.
    fn adopt(&mut self, mut condition: Expr) -> Result<Expr> {
        self.binding.binder().environment.check_interrupts()?;
        self.binding.sources_mut().adopt_over_row(NodeMut::Expr(&mut condition))?;
        expand::expand(self.binding, NodeMut::Expr(&mut condition), self.owner, &mut Vec::new())?;
        expand::record_reads(self.binding, Node::Expr(&condition));
        let mut condition = condition.over(self.source);
        self.open.push(self.table.id);
        apply(self.binding, NodeMut::Expr(&mut condition), self.open)?;
        self.open.pop();
        Ok(condition)
    }
}
