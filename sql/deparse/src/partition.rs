//! Partition keys and bounds, and the condition that a bound puts on rows.

use quorate_bind::Binder;
use quorate_catalog::tree::{Expr, ExprKind, SourceId};
use quorate_catalog::{KeyPart, PartitionBound, PartitionStrategy, Partitioning, RangeEdge, Relation};
use quorate_values::registry::Comparison;
use quorate_values::{Result, Type, Value};

use super::{Deparser, dangling};

impl<'a> Deparser<'a> {
    pub fn partition_key(mut self, table: &Relation, partitioning: &'a Partitioning) -> Result<String> {
        self.push(match partitioning.strategy {
            PartitionStrategy::Range => "RANGE ",
            PartitionStrategy::List => "LIST ",
            PartitionStrategy::Hash => "HASH ",
        });
        self.enclosed(true, |this| {
            this.separated(", ", partitioning.declared_keys(), |this, key| {
                this.declared_key(table, quorate_context::indexing::btree(), key)
            })
        })?;
        Ok(self.out)
    }

    pub fn partition_bound(mut self, parent: &Relation, bound: &PartitionBound) -> Result<String> {
        let types: Vec<Type> =
            keys(parent)?.iter().map(|key| key.ty.base(self.names.catalog).unmodified()).collect();
        match bound {
            PartitionBound::Default => self.push("DEFAULT"),
            PartitionBound::Hash { modulus, remainder } => {
                self.push(&format!("FOR VALUES WITH (modulus {modulus}, remainder {remainder})"));
            }
            PartitionBound::List(values) => {
                self.push("FOR VALUES IN ");
                self.enclosed(true, |this| {
                    this.separated(", ", values, |this, value| this.literal(value, types[0]).map(drop))
                })?;
            }
            PartitionBound::Range { from, to } => {
                for (keyword, edges) in [("FOR VALUES FROM ", from), (" TO ", to)] {
                    self.push(keyword);
                    self.enclosed(true, |this| this.separated(", ", edges.iter().zip(&types), Self::edge))?;
                }
            }
        }
        Ok(self.out)
    }

    fn edge(&mut self, (edge, ty): (&RangeEdge, &Type)) -> Result<()> {
        match edge {
            RangeEdge::Min => self.push("MINVALUE"),
            RangeEdge::Max => self.push("MAXVALUE"),
            RangeEdge::Value(value) => _ = self.literal(value, *ty)?,
        }
        Ok(())
    }
}

/// What holds for every row of a partition, by its own bound and its ancestors'.
pub fn partition_condition(names: Binder, partition: &Relation) -> Result<Option<String>> {
    let (mut conditions, mut current) = (Vec::new(), partition);
    while let (Some(bound), Some(parent)) = (&current.bound, current.partition_of()) {
        current = names.catalog.relation(parent).ok_or_else(|| dangling("relation"))?;
        let (keys, print) =
            (keys(current)?, |expr: &Expr| Deparser::new(names, false).over(current).expression(expr));
        let own = match bound {
            PartitionBound::Hash { modulus, remainder } => {
                let keys = keys.iter().map(print).collect::<Result<Vec<_>>>()?.join(", ");
                vec![format!("satisfies_hash_partition('{parent}'::oid, {modulus}, {remainder}, {keys})")]
            }
            PartitionBound::Default => {
                let siblings = names.catalog.children(parent).filter_map(|sibling| sibling.bound.as_ref());
                let taken = siblings.filter(|bound| **bound != PartitionBound::Default);
                let taken: Vec<_> = taken.map(|bound| Expr::and(bound_conditions(&keys, bound))).collect();
                let untaken = (!taken.is_empty()).then(|| boolean(ExprKind::Not(Box::new(Expr::or(taken)))));
                untaken.iter().map(print).collect::<Result<_>>()?
            }
            _ => bound_conditions(&keys, bound).iter().map(print).collect::<Result<_>>()?,
        };
        conditions.splice(..0, own);
    }
    Ok(if conditions.len() > 1 { Some(format!("({})", conditions.join(" AND "))) } else { conditions.pop() })
}

fn keys(parent: &Relation) -> Result<Vec<Expr>> {
    let partitioning = parent.partitioning.as_ref().ok_or_else(|| dangling("partition key"))?;
    let keys = partitioning.keys.iter().map(|key| match key {
        KeyPart::Column(number) => Expr::column(SourceId::ROW, *number as usize - 1, key.ty(parent)),
        KeyPart::Expression { expression, .. } => expression.clone(),
    });
    Ok(keys.collect())
}

fn boolean(kind: ExprKind) -> Expr {
    Expr::new(kind, Type::BOOL)
}

fn is_null(key: &Expr, negated: bool) -> Expr {
    boolean(ExprKind::IsNull { operand: Box::new(key.clone()), negated })
}

fn bound_conditions(keys: &[Expr], bound: &PartitionBound) -> Vec<Expr> {
    let present = keys.iter().map(|key| is_null(key, true));
    match bound {
        PartitionBound::List(values) => {
            let listed = list_condition(&keys[0], values);
            match values.iter().any(Value::is_null) {
                true => vec![Expr::or([is_null(&keys[0], false)].into_iter().chain(listed).collect())],
                false => present.chain(listed).collect(),
            }
        }
        PartitionBound::Range { from, to } => {
            present.chain(edge_condition(keys, from, true)).chain(edge_condition(keys, to, false)).collect()
        }
        PartitionBound::Default | PartitionBound::Hash { .. } => Vec::new(),
    }
}

fn list_condition(key: &Expr, values: &[Value]) -> Option<Expr> {
    let values = values.iter().filter(|value| !value.is_null());
    let mut list: Vec<_> = values.map(|value| Expr::constant(value.clone(), key.ty)).collect();
    match list.len() {
        0 | 1 => Some(Expr::compare(Comparison::Equal, key.clone(), list.pop()?)),
        _ => Some(boolean(ExprKind::InList { operand: Box::new(key.clone()), list, negated: false })),
    }
}

fn edge_condition(keys: &[Expr], edges: &[RangeEdge], is_lower: bool) -> Option<Expr> {
    let finite = edges.iter().zip(keys).map_while(|(edge, key)| match edge {
        RangeEdge::Value(value) => Some((key.clone(), Expr::constant(value.clone(), key.ty))),
        RangeEdge::Min | RangeEdge::Max => None,
    });
    let (mut left, mut right): (Vec<_>, Vec<_>) = finite.unzip();
    let comparison = match (is_lower, edges.get(left.len()) == Some(&RangeEdge::Max)) {
        (true, false) => Comparison::GreaterOrEqual,
        (true, true) => Comparison::Greater,
        (false, false) => Comparison::Less,
        (false, true) => Comparison::LessOrEqual,
    };
    match left.len() {
        0 | 1 => Some(Expr::compare(comparison, left.pop()?, right.pop()?)),
        _ => Some(boolean(ExprKind::CompareRows { comparison, left, right })),
    }
}
