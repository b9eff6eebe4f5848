//! What a statement may do through the functions that it calls, at any depth.
//!
//! A stable function reads its caller's snapshot, so that snapshot must cover the function's tablespaces from the
//! start. And any function may call one that writes, which a write must know before it gathers rows in batches.
//! Bodies are bound to find out, but not planned. One that cannot be bound reaches nothing, since it cannot be run.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::tree::{Callee, ExprKind, Invocation, Node, indirect_calls};
use quorate_catalog::{Catalog, ColumnDefault, KeyPart, NamedType, Oid, Relation, SearchPath};
use quorate_context::{CatalogView, Context};
use quorate_fiber as fiber;
use quorate_txn::TablespaceId;
use quorate_values::{Result, Type, Volatility};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Routine;

const MAX_CACHED_BODIES: usize = 256;
/// The built-in functions that read `pg_global` in their statement's snapshot.
const SNAPSHOT_READERS: [&str; 2] = ["pg_current_snapshot()", "txid_current_snapshot()"];

/// What the bodies of functions use, by id and argument types, with the view that they were bound with.
type KnownUses = FxHashMap<(Oid, Vec<Type>), (Arc<CatalogView>, Rc<Uses>)>;

#[derive(Default)]
pub struct Reach {
    /// The tablespaces that functions may read in the statement's snapshot.
    pub tablespaces: Vec<TablespaceId>,
    /// Whether a function may write. Only looked into for a statement that writes too.
    pub writes: bool,
}

impl Reach {
    pub(super) fn of_statement(cx: &Context, statement: Node) -> Result<Self> {
        let mut uses = Uses::default();
        uses.add_tree(cx.catalog(), statement);
        Self::of(cx, &uses)
    }

    /// The reach of writing rows to a table without a plan.
    pub fn of_table(cx: &Context, table: &Relation) -> Result<Self> {
        let mut uses = Uses { writes: true, ..Uses::default() };
        uses.add_target(cx.catalog(), table.id);
        for column in table.live_columns() {
            uses.add_type(cx.catalog(), column.ty);
            if let Some(ColumnDefault::Expression(default)) = &column.default {
                uses.add_tree(cx.catalog(), Node::Expr(default));
            }
        }
        Self::of(cx, &uses)
    }

    fn of(cx: &Context, uses: &Uses) -> Result<Self> {
        let mut search =
            Search { reach: Self::default(), seeks_writes: uses.writes, seen: FxHashSet::default() };
        search.reach.tablespaces.extend(&uses.tablespaces);
        search.follow(cx, uses, true)?;
        search.reach.tablespaces.sort();
        search.reach.tablespaces.dedup();
        Ok(search.reach)
    }
}

struct Search {
    reach: Reach,
    seeks_writes: bool,
    /// The calls already followed. The same function may mean other tables to another user or under another search
    /// path.
    seen: FxHashSet<(Oid, Vec<Type>, Oid, SearchPath, bool)>,
}

impl Search {
    /// There is no telling what a PL/pgSQL function will run. A stable one may read any table in its caller's snapshot.
    fn add_unknown(&mut self, cx: &Context, routine: &Routine, in_snapshot: bool) {
        self.reach.writes = true;
        if in_snapshot && routine.function.volatility == Volatility::Stable {
            let config = cx.cluster().config();
            self.reach
                .tablespaces
                .extend(config.tablespaces.keys().filter(|id| **id != TablespaceId::GLOBAL));
        }
    }

    fn follow(&mut self, cx: &Context, caller: &Uses, in_snapshot: bool) -> Result<()> {
        for routine in &caller.calls {
            fiber::check_stack()?;
            let key = (
                routine.function.id,
                routine.types.clone(),
                cx.user(),
                cx.search_path().clone(),
                in_snapshot,
            );
            if !(in_snapshot || self.seeks_writes) || !self.seen.insert(key) {
                continue;
            }
            if routine.function.is_procedural() {
                self.add_unknown(cx, routine, in_snapshot);
                continue;
            }
            let outcome = routine.enter(cx, |cx| {
                let uses = Uses::of_body(cx, routine)?;
                self.reach.writes |= uses.writes;
                // A volatile function that uses no table may be a formula, which takes no snapshot of its own.
                let in_snapshot = in_snapshot
                    && (routine.function.volatility != Volatility::Volatile || uses.tablespaces.is_empty());
                if in_snapshot {
                    self.reach.tablespaces.extend(&uses.tablespaces);
                }
                self.follow(cx, &uses, in_snapshot)
            });
            // An error in the body is raised if the function is ever called.
            let is_in_body =
                |code: &str| ["0A", "22", "23", "3F", "42"].iter().any(|class| code.starts_with(class));
            outcome.or_else(|error| if is_in_body(error.code.as_str()) { Ok(()) } else { Err(error) })?;
        }
        Ok(())
    }
}

/// What a statement or a function's body does itself.
#[derive(Default)]
pub(crate) struct Uses {
    tablespaces: Vec<TablespaceId>,
    writes: bool,
    calls: Vec<Routine>,
    /// The types whose checks have been added.
    types: FxHashSet<Oid>,
}

impl Uses {
    fn of_body(cx: &Context, routine: &Routine) -> Result<Rc<Self>> {
        let (key, cache) = (
            (routine.function.id, routine.types.clone()),
            cx.session().thread_parts.get::<RefCell<KnownUses>>(),
        );
        if let Some((view, uses)) = cache.borrow().get(&key)
            && view.plans_like(cx.view())
        {
            return Ok(uses.clone());
        }
        if !routine.function.security_definer {
            quorate_context::access::require_execute(cx, routine.function.id)?;
        }
        let (catalog, mut uses) = (cx.catalog(), Self::default());
        for statement in Binder::new(cx).function_body(&routine.function, &routine.types, routine.result)? {
            // There is no telling what any other statement will run, but it takes its own snapshot.
            let Some(bound) = statement.bound() else {
                uses.writes = true;
                continue;
            };
            uses.add_tree(catalog, Node::from(&bound.statement));
            let tables = bound.relations.iter().flat_map(|used| catalog.descendants(used.relation));
            let stored = tables.filter(|table| table.space.is_some() || table.partitioning.is_some());
            uses.tablespaces.extend(stored.map(|table| TablespaceId(table.tablespace)));
        }
        let (uses, known) = (Rc::new(uses), &mut cache.borrow_mut());
        if known.len() >= MAX_CACHED_BODIES {
            known.clear();
        }
        known.insert(key, (cx.view().clone(), uses.clone()));
        Ok(uses)
    }

    fn add_tree(&mut self, catalog: &Catalog, tree: Node) {
        tree.walk(&mut |node| {
            for Invocation { callee, types, result } in indirect_calls(catalog, node) {
                let function = callee.user().and_then(|id| catalog.function(id)).cloned();
                self.calls.extend(function.map(|function| Routine::new(function, types, result)));
            }
        });
        tree.walk(&mut |node| match node {
            Node::Modify(modify) => {
                self.writes = true;
                self.add_target(catalog, modify.target.table);
            }
            Node::Expr(expr) => match &expr.kind {
                ExprKind::Cast { .. } => self.add_type(catalog, expr.ty),
                ExprKind::Call(call) if matches!(&call.callee, Callee::Builtin(it) if SNAPSHOT_READERS.contains(&it.as_str())) => {
self.tablespaces.push(TablespaceId::GLOBAL);
}
ExprKind::Call(call) => match call.callee {
                    Callee::User(id) => self.calls.extend(catalog.function(id).map(|function| Routine {
                        function: function.clone(),
                        types: call.arguments.iter().map(|argument| argument.ty).collect(),
                        result: expr.ty,
                        formula: None,
                        collation: None,
                    })),
                    // It may make a value of a domain, as `json_populate_record` does.
                    Callee::Builtin(_) => self.add_type(catalog, expr.ty),
                },
                _ => {}
            },
            _ => {}
        });
    }

    /// Adds the expressions that are computed for each row written to a table.
    fn add_target(&mut self, catalog: &Catalog, table: Oid) {
        for member in catalog.descendants(table) {
            let keys = member.indexes.iter().flat_map(|index| &index.keys).map(|key| &key.part);
            let keys = keys.chain(member.partitioning.iter().flat_map(|partitioning| &partitioning.keys));
            let computed = keys.filter_map(|part| match part {
                KeyPart::Expression { expression, .. } => Some::<&quorate_catalog::tree::Expr>(expression),
                KeyPart::Column(_) => None,
            });
            computed
                .chain(member.indexes.iter().filter_map(|index| index.predicate.as_ref()))
                .chain(member.checks().map(|(_, condition)| condition))
                .chain(member.live_columns().filter_map(|column| column.generated()))
                .for_each(|expr| self.add_tree(catalog, Node::Expr(expr)));
        }
    }

    /// Adds the checks of the domains that a value of the type is made of.
    fn add_type(&mut self, catalog: &Catalog, ty: Type) {
        if ty.builtin().is_some() {
            return;
        }
        let mut pending = vec![ty];
        while let Some(ty) = pending.pop() {
            if ty.builtin().is_some() || !self.types.insert(ty.oid) {
                continue;
            }
            match catalog.named_type(ty.oid) {
                Some(NamedType::Row(relation)) => {
                    pending.extend(relation.live_columns().map(|column| column.ty))
                }
                Some(NamedType::User(defined)) => {
                    let Some(domain) = defined.domain() else { continue };
                    pending.push(domain.base);
                    // Too deep a nest of domains fails when it is checked, too.
                    for check in domain.checks.iter().filter(|_| fiber::check_stack().is_ok()) {
                        self.add_tree(catalog, Node::Expr(&check.condition));
                    }
                }
                None => {}
            }
            pending.extend(ty.element(catalog));
        }
    }
}
