//! Relations in `FROM`. A table with partitions or heirs becomes a list of scans that fill the same slots.

use std::sync::Arc;

use quorate_catalog::tree::{self, RowLock, SourceId};
use quorate_catalog::{KeyPart, Oid, Relation, RelationKind};
use quorate_fiber as fiber;
use quorate_txn::TableMode;
use quorate_values::{Error, Result, Text, Type, error};

use crate::*;

/// What the scans of one mention of a table have in common.
struct Mention<'a> {
    root: &'a Relation,
    alias: Text,
    slots: Vec<Slot>,
    system: SystemSlots,
    mode: TableMode,
}

impl Planner<'_> {
    pub(super) fn relation_source(
        &mut self,
        source: &tree::Source,
        id: Oid,
        only: bool,
        lock: Option<RowLock>,
    ) -> Result<PlanNode> {
        let relation = self.relation(id)?;
        let alias = Text::new(source.alias.as_ref().unwrap_or(&relation.name));
        if relation.view.as_ref().is_some_and(|view| !view.populated)
            && relation.kind == RelationKind::MaterializedView
        {
            let error = error!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "materialized view \"{}\" has not been populated", relation.name
            );
            return Err(error.with_hint("Use the REFRESH MATERIALIZED VIEW command."));
        }
        match (relation.kind, lock) {
            (RelationKind::View | RelationKind::CompositeType, _) => {
                Err(Error::internal(format!("\"{}\" cannot be scanned", relation.name)))
            }
            (RelationKind::Computed | RelationKind::Sequence, _) => {
                Ok(self.computed(source, relation, &alias))
            }
            (_, None) => {
                let (node, system) = self.table(source.id, relation, alias, only, TableMode::AccessShare)?;
                self.sampled(source, node, system)
            }
            (_, Some(lock)) => {
                let (node, system) = self.table(source.id, relation, alias, only, TableMode::RowShare)?;
                self.scope.locked.push((TargetRows::of(&node, system)?, lock));
                self.locks_rows = true;
                self.sampled(source, node, system)
            }
        }
    }

    fn sampled(&mut self, source: &tree::Source, scans: PlanNode, system: SystemSlots) -> Result<PlanNode> {
        let Some((sample, key)) = source.sample.as_ref().zip(system.key) else { return Ok(scans) };
        let seed = match &sample.seed {
            Some(seed) => self.scalar(seed)?,
            None => {
                let random = Builtin::resolve("random()", Vec::new(), Type::FLOAT8)?;
                Scalar::Apply(Operation::Call(Arc::new(random)), Vec::new())
            }
        };
        Ok(scans.under(Step::Sample(Box::new(Sample { percent: self.scalar(&sample.percent)?, seed, key }))))
    }

    fn computed(&mut self, source: &tree::Source, relation: &Arc<Relation>, alias: &Text) -> PlanNode {
        if relation.kind == RelationKind::Sequence {
            self.uses_table(relation, TableMode::AccessShare);
        }
        let slots = self.column_slots(alias, &source.columns);
        self.bind(source.id, slots.clone());
        let columns = slots.into_iter().enumerate().collect();
        let node = PlanNode::new(
            Step::Computed(Computed { relation: relation.clone(), columns, lookup: None }),
            Vec::new(),
        );
        if !self.survey.table_oids.contains(&source.id) {
            return node;
        }
        node.project(vec![(self.table_slot(source.id), Scalar::Constant(relation.id.into()))])
    }

    fn check_not_rewritten(&self, table: &Relation) -> Result<()> {
        if self.catalog.is_late(table.space) {
            let name = &table.name;
            return Err(error!(
                SERIALIZATION_FAILURE,
                "could not serialize access due to concurrent rewrite of \"{name}\""
            ));
        }
        Ok(())
    }

    /// Scans of all the rows of a table. Unless `mode` is for reading only, they can tell each row's key.
    pub fn table(
        &mut self,
        source: SourceId,
        root: &Arc<Relation>,
        alias: Text,
        only: bool,
        mode: TableMode,
    ) -> Result<(PlanNode, SystemSlots)> {
        self.uses_table(root, mode);
        let mut members = self.catalog.descendants(root.id);
        let path = self.context.map(|cx| cx.search_path());
        members.retain(|table| table.id == root.id || !path.is_some_and(|path| path.is_foreign(table)));
        members.iter().try_for_each(|table| self.check_not_rewritten(table))?;
        let slots = if mode == TableMode::RowExclusive {
            self.relation_slots(source, root)
        } else {
            let slots: Vec<Slot> =
                root.columns.iter().map(|column| self.new_column(&alias, &column.name)).collect();
            self.bind(source, slots.clone());
            slots
        };
        let is_target = mode != TableMode::AccessShare;
        self.add_system_slots(source);
        let system = SystemSlots {
            identity: self.identity(source),
            table: (is_target || self.survey.table_oids.contains(&source)).then(|| self.table_slot(source)),
            key: (is_target || self.survey.sampled.contains(&source)).then(|| self.new_column(&alias, "key")),
            row: (mode == TableMode::RowExclusive).then(|| self.new_column(&alias, "row")),
        };
        let mention = Mention { root, alias, slots, system, mode };
        let mut scans = Vec::new();
        let mut pruning = None;
        match &root.partitioning {
            Some(_) if only => {}
            Some(_) => pruning = Some(Box::new(self.partitions(&mention, root, &mut scans)?)),
            None if only => return Ok((self.scan(&mention, root), system)),
            None => scans.extend(members.into_iter().map(|table| self.scan(&mention, table))),
        }
        if root.partitioning.is_none() && scans.len() == 1 {
            return Ok((scans.remove(0), system));
        }
        let slots = mention.slots.into_iter().chain(system.slots());
        Ok((PlanNode::new(Step::Append { slots: slots.collect(), pruning }, scans), system))
    }

    /// The slots of a descendant's columns, which match the root's by name.
    fn member_slots(&mut self, mention: &Mention, member: &Relation) -> Vec<Slot> {
        if member.id == mention.root.id {
            return mention.slots.clone();
        }
        let slot = |column: &quorate_catalog::Column| match mention.root.column_named(&column.name) {
            Some(inherited) if !column.dropped => mention.slots[inherited.position()],
            _ => self.new_column(&mention.alias, &column.name),
        };
        member.columns.iter().map(slot).collect()
    }

    fn scan(&mut self, mention: &Mention, table: &Arc<Relation>) -> PlanNode {
        let slots = self.member_slots(mention, table);
        let scan = Scan {
            table: table.clone(),
            alias: mention.alias.clone(),
            mode: mention.mode,
            columns: Columns::of_table(table, &slots),
            slots,
            system: mention.system,
            path: Path::default(),
            filter: Vec::new(),
            expected: None,
            key_filters: Vec::new(),
            pushdown: None,
        };
        PlanNode::new(Step::Scan(Box::new(scan)), Vec::new())
    }

    /// Adds a scan of each leaf under `table`, in the order of their bounds.
    fn partitions(
        &mut self,
        mention: &Mention,
        table: &Relation,
        scans: &mut Vec<PlanNode>,
    ) -> Result<Pruning> {
        fiber::check_stack()?;
        let partitioning =
            table.partitioning.as_ref().ok_or_else(|| Error::internal("the table has no partitions"))?;
        let slots = self.member_slots(mention, table);
        // If the bounds cannot be trusted, the keys are slots that no condition restricts.
        let (collations, is_outdated) =
            (partitioning.collations.renewed(), partitioning.collations.is_outdated());
        let keys = partitioning.keys.iter().enumerate().map(|(at, part)| match is_outdated {
            true => Ok(Scalar::Slot(self.new_slot(""))),
            false => Ok(collated(self.key_scalar(part, &slots)?, collations.of_key(at))),
        });
        let keys = keys.collect::<Result<_>>()?;
        let children =
            self.catalog.children(table.id).filter_map(|child| Some((child.bound.as_ref()?, child)));
        let children = children.map(|(bound, child)| Ok((bound.collated(&collations)?, child)));
        let mut children = children.collect::<Result<Vec<_>>>()?;
        children.sort_by(|(a, _), (b, _)| pruning::bound_order(a, b));
        let mut partitions = Vec::new();
        for (bound, child) in children {
            let partition = if child.partitioning.is_some() {
                Partition::Partitioned(self.partitions(mention, child, scans)?)
            } else {
                scans.push(self.scan(mention, child));
                Partition::Input(scans.len() - 1)
            };
            partitions.push((bound, partition));
        }
        Ok(Pruning { keys, restrictions: Vec::new(), partitions, portable_hash: partitioning.portable_hash })
    }

    /// A part of an index key or a partition key, for a table whose columns are in `slots`.
    pub(crate) fn key_scalar(&mut self, part: &KeyPart, slots: &[Slot]) -> Result<Scalar> {
        match part {
            KeyPart::Column(number) => Ok(Scalar::Slot(slots[*number as usize - 1])),
            KeyPart::Expression { expression, .. } => self.row_scalar(expression, slots),
        }
    }
}
