//! The tables, subqueries and other sources of rows in a statement, and their ids.

use std::sync::Arc;

use quorate_catalog::Relation;
use quorate_catalog::tree::{ColumnRef, Expr, ExprKind, NodeMut, SourceId};
use quorate_values::{Result, RowType};
use rustc_hash::FxHashMap;

use super::limits::check_source_count;
use super::uses::UseId;

pub(super) struct Sources<'a> {
    /// Indexed by source id.
    infos: Vec<SourceInfo<'a>>,
    /// The fields of those columns of subqueries whose type is just `record`.
    record_shapes: FxHashMap<ColumnRef, Arc<RowType>>,
}

#[derive(Clone, Copy)]
pub(super) struct SourceInfo<'a> {
    /// The index of the level that it belongs to, or [`SourceInfo::FOREIGN`].
    pub level: usize,
    pub relation: Option<&'a Relation>,
    pub usage: Option<UseId>,
    /// For the target of a write, the source of the view or table that the statement named.
    pub named_as: Option<SourceId>,
}

impl SourceInfo<'_> {
    /// The level of a source that no name can reach, such as one inside a view.
    pub const FOREIGN: usize = usize::MAX;

    fn at(level: usize) -> Self {
        Self { level, relation: None, usage: None, named_as: None }
    }
}

impl<'a> Sources<'a> {
    /// Starts with `SourceId::ROW`.
    pub fn new() -> Self {
        Self { infos: vec![SourceInfo::at(0)], record_shapes: FxHashMap::default() }
    }

    pub fn add(&mut self, level: usize) -> Result<SourceId> {
        check_source_count(self.infos.len())?;
        Ok(self.push(SourceInfo::at(level)))
    }

    fn push(&mut self, info: SourceInfo<'a>) -> SourceId {
        self.infos.push(info);
        SourceId(self.infos.len() as u32 - 1)
    }

    pub fn get(&self, id: SourceId) -> SourceInfo<'a> {
        self.infos[id.0 as usize]
    }

    pub fn set_level(&mut self, id: SourceId, level: usize) {
        self.infos[id.0 as usize].level = level;
    }

    pub fn set_relation(&mut self, id: SourceId, relation: &'a Relation) {
        self.infos[id.0 as usize].relation = Some(relation);
    }

    pub fn set_usage(&mut self, id: SourceId, usage: UseId) {
        self.infos[id.0 as usize].usage = Some(usage);
    }

    pub fn set_named_as(&mut self, id: SourceId, named: SourceId) {
        self.infos[id.0 as usize].named_as = Some(named);
    }

    pub fn record_shape(&self, column: ColumnRef) -> Option<Arc<RowType>> {
        self.record_shapes.get(&column).cloned()
    }

    pub fn set_record_shape(&mut self, column: ColumnRef, shape: Arc<RowType>) {
        self.record_shapes.insert(column, shape);
    }

    /// Gives the sources of a stored tree ids in this statement.
    pub fn adopt(&mut self, node: NodeMut) -> Result<()> {
        self.renumber(node, |_, _| Some(SourceInfo::at(SourceInfo::FOREIGN)))
    }

    /// Like [`adopt`](Self::adopt), for an expression that is to go on reading [`SourceId::ROW`].
    pub fn adopt_over_row(&mut self, node: NodeMut) -> Result<()> {
        self.renumber(node, |_, id| (id != SourceId::ROW).then(|| SourceInfo::at(SourceInfo::FOREIGN)))
    }

    /// Gives new ids to those sources of a tree that lie within the level at `depth`.
    pub fn renumber_within(&mut self, node: NodeMut, depth: usize) -> Result<()> {
        self.renumber(node, |sources, id| Some(sources.get(id)).filter(|source| source.level > depth))
    }

    /// Replaces each id for which `describe` gives a description with a new one.
    fn renumber(
        &mut self,
        node: NodeMut,
        describe: impl Fn(&Self, SourceId) -> Option<SourceInfo<'a>>,
    ) -> Result<()> {
        let mut replacements = FxHashMap::default();
        node.walk_source_ids(&mut |id| {
            *id = *replacements
                .entry(*id)
                .or_insert_with(|| describe(self, *id).map_or(*id, |info| self.push(info)));
        });
        check_source_count(self.infos.len())
    }
}

/// The source that this very node reads, if any.
pub(super) fn source_read(expr: &Expr) -> Option<SourceId> {
    match expr.kind {
        ExprKind::Column(ColumnRef { source, .. })
        | ExprKind::TableOid(source)
        | ExprKind::System(source, _) => Some(source),
        _ => None,
    }
}
