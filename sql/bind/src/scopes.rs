//! The queries that enclose the point being bound, and what has been collected for each.

use std::ops::{Index, IndexMut};

use quorate_catalog::tree::{Aggregate, Expr, SourceId, Window};
use quorate_values::Result;

use super::clause::Clause;
use super::cte::CteScope;
use super::visibility::{Reach, ScopeItem, ambiguous_column};
use super::windows::NamedWindow;

/// Indexed by depth.
#[derive(Default)]
pub(super) struct Scopes<'a> {
    /// The queries being bound, outermost first.
    levels: Vec<Level<'a>>,
    /// The enclosing constructs inside which a recursive query may not refer to itself.
    barriers: Vec<&'static str>,
}

/// One query or write, and what has been collected for it.
pub(super) struct Level<'a> {
    pub items: Vec<ScopeItem<'a>>,
    /// Whether a `LATERAL` item is being bound, so that those on its left can be seen.
    pub lateral: bool,
    pub ctes: CteScope,
    pub clause: Clause,
    /// Stands for `aggregates` until the grouping is complete.
    pub aggregates_id: Option<SourceId>,
    pub aggregates: Vec<Aggregate>,
    pub named_windows: Vec<NamedWindow>,
    pub windows: Vec<Window>,
    /// How many set-returning calls have been bound.
    pub set_calls: usize,
    /// Whether its `FROM` has a recursive query's reference to itself.
    pub reads_itself: bool,
}

impl<'a> Scopes<'a> {
    /// The index of the innermost level.
    pub fn depth(&self) -> usize {
        self.levels.len().saturating_sub(1)
    }

    /// Outermost first.
    pub fn levels(&self) -> &[Level<'a>] {
        &self.levels
    }

    pub fn innermost_mut(&mut self) -> &mut Level<'a> {
        self.levels.last_mut().expect("expressions are bound inside a level")
    }

    pub fn enter(&mut self) {
        self.levels.push(Level {
            items: Vec::new(),
            lateral: false,
            ctes: CteScope::default(),
            clause: Clause::FROM,
            aggregates_id: None,
            aggregates: Vec::new(),
            named_windows: Vec::new(),
            windows: Vec::new(),
            set_calls: 0,
            reads_itself: false,
        });
    }

    pub fn leave(&mut self) {
        self.levels.pop();
    }

    /// Takes out the levels within the one at `depth`, until they are given to [`Self::resume`].
    pub fn suspend_within(&mut self, depth: usize) -> Vec<Level<'a>> {
        self.levels.split_off(depth + 1)
    }

    pub fn resume(&mut self, inner: Vec<Level<'a>>) {
        self.levels.extend(inner);
    }

    /// Outermost first.
    pub fn barriers(&self) -> &[&'static str] {
        &self.barriers
    }

    /// Returns how many barriers there were before.
    pub fn raise_barrier(&mut self, barrier: Option<&'static str>) -> usize {
        let outer = self.barriers.len();
        self.barriers.extend(barrier);
        outer
    }

    pub fn lower_barriers(&mut self, kept: usize) {
        self.barriers.truncate(kept);
    }

    /// The `WITH` queries of a level, together with the barriers that stand between them and a reference.
    pub fn ctes_and_barriers(&mut self, depth: usize) -> (&mut CteScope, &[&'static str]) {
        (&mut self.levels[depth].ctes, &self.barriers)
    }
}

impl<'a> Index<usize> for Scopes<'a> {
    type Output = Level<'a>;

    fn index(&self, depth: usize) -> &Level<'a> {
        &self.levels[depth]
    }
}

impl<'a> IndexMut<usize> for Scopes<'a> {
    fn index_mut(&mut self, depth: usize) -> &mut Level<'a> {
        &mut self.levels[depth]
    }
}

impl<'a> Level<'a> {
    pub fn visible(&self) -> impl Iterator<Item = &ScopeItem<'a>> {
        self.items
            .iter()
            .filter(|item| item.reach == Reach::Always || (self.lateral && item.reach != Reach::Hidden))
    }

    /// The column of this level that an unqualified name stands for.
    pub fn column(&self, name: &str) -> Result<Option<Expr>> {
        let mut found = None;
        for item in self.visible().filter(|item| item.columns_visible) {
            if let Some(column) = item.column(name)? {
                item.check_reach()?;
                if found.replace(column).is_some() {
                    return Err(ambiguous_column(name));
                }
            }
        }
        Ok(found)
    }
}
