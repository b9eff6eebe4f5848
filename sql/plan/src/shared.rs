//! Lets the sessions of a thread run one copy of a plan. A pool's connections all prepare the same statements,
//! and a copy each would push the others out of the processor's caches.
//!
//! Each session still binds its statement and checks its privileges. Only plans that rest on no estimate are
//! shared, since those follow from the bound statement and the view alone.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use quorate_catalog::tree::{Action, Insert, Node, Statement};
use quorate_context::{CatalogView, Context};
use quorate_values::Result;
use rustc_hash::FxHashMap;

use super::Plan;

const MAX_PLANS: usize = 512;
const MAX_KEY_BYTES: usize = 2048;

/// A plan that the sessions of one thread share. It keeps neither the plan nor an old catalog alive.
struct Shared {
    view: Weak<CatalogView>,
    plan: Weak<Plan>,
}

thread_local! {
    /// The plans, by the statement's encoding, which tells apart equal values such as 1.0 and 1.00.
    static PLANS: RefCell<FxHashMap<Box<[u8]>, Shared>> = RefCell::default();
}

impl Shared {
    fn plan_for(&self, view: &CatalogView) -> Option<Arc<Plan>> {
        self.plan
            .upgrade()
            .filter(|_| self.view.upgrade().is_some_and(|made_with| made_with.plans_like(view)))
    }
}

/// Whether the statement has parts that its encoding leaves out: barriers, policies or an open `ON CONFLICT` target.
fn has_unencoded_parts(statement: &Statement) -> bool {
    let mut found = false;
    Node::from(statement).walk(&mut |node| {
        found |= match node {
            Node::Source(source) => !source.barriers.is_empty(),
            Node::Modify(modify) => {
                !modify.target.barriers.is_empty()
                    || !modify.policy_checks.is_empty()
                    || matches!(&modify.action, Action::Insert(Insert { on_conflict: Some(clause), .. })
                        if clause.open_target.is_some())
            }
            Node::Expr(_) | Node::Query(_) => false,
        }
    });
    found
}

/// Like [`plan`](super::plan), for a statement that will be run many times.
pub fn shared_plan(statement: &Statement, cx: &Context, evaluator: super::Evaluator) -> Result<Arc<Plan>> {
    let mut buffer = [0; MAX_KEY_BYTES];
    let key = postcard::to_slice(statement, &mut buffer).ok();
    let key = key.filter(|_| cx.past().is_none() && !has_unencoded_parts(statement));
    let Some(key) = key.as_deref() else { return super::plan(statement, cx, evaluator).map(Arc::new) };
    if let Some(plan) = PLANS.with_borrow(|plans| plans.get(key)?.plan_for(cx.view())) {
        return Ok(plan);
    }
    let plan = Arc::new(super::plan(statement, cx, evaluator)?);
    if plan.is_point() {
        PLANS.with_borrow_mut(|plans| {
            if plans.len() >= MAX_PLANS {
                plans.clear();
            }
            plans.insert(key.into(), Shared { view: Arc::downgrade(cx.view()), plan: Arc::downgrade(&plan) });
        });
    }
    Ok(plan)
}
