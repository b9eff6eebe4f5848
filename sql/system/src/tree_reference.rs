//! The values of `pg_node_tree` columns. Each says where in the catalog its tree is, so listing a
//! catalog relation costs no deparsing and `pg_get_expr` never reads a tree that a client made.

use quorate_bind::Binder;
use quorate_catalog::{ColumnDefault, ColumnNumber, ConstraintKind, Object, Oid};
use quorate_context::Context;
use quorate_context::schema::computed::Cell;
use quorate_deparse::Deparser;
use quorate_values::{Result, Value};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum TreeReference {
    ColumnDefault(Oid, ColumnNumber),
    DomainDefault(Oid),
    ParameterDefaults(Oid),
    /// A check constraint of a table or a domain.
    Check(Oid),
    IndexKeys(Oid),
    IndexPredicate(Oid),
    PartitionKeys(Oid),
    PartitionBound(Oid),
    StatisticsExpressions(Oid),
    PolicyUsing(Oid),
    PolicyCheck(Oid),
    /// That of a publication's entry for a table.
    RowFilter(Oid),
    /// The body of a view or a function, which is not an expression.
    Body(Oid),
}

impl Cell for TreeReference {
    fn cell(self) -> Value {
        serde_json::to_string(&self).ok().into()
    }
}

impl TreeReference {
    /// Reads a reference, if it points into the current database.
    pub fn parse(cx: &Context, text: &str) -> Option<Self> {
        use TreeReference::*;
        let reference = serde_json::from_str(text).ok()?;
        let (ColumnDefault(id, _)
        | DomainDefault(id)
        | ParameterDefaults(id)
        | Check(id)
        | IndexKeys(id)
        | IndexPredicate(id)
        | PartitionKeys(id)
        | PartitionBound(id)
        | StatisticsExpressions(id)
        | PolicyUsing(id)
        | PolicyCheck(id)
        | RowFilter(id)
        | Body(id)) = reference;
        if matches!(reference, RowFilter(_)) && cx.catalog().container(id)?.id() != cx.database() {
            return None;
        }
        super::local_container(cx, id).map(|_| reference)
    }

    /// The tree as SQL, or `None` if it is gone.
    pub fn deparse(self, names: Binder, pretty: bool) -> Option<Result<String>> {
        let (catalog, deparser) = (names.catalog, Deparser::new(names, pretty));
        Some(match self {
            Self::ColumnDefault(table, number) => {
                let table = catalog.relation(table)?;
                match table.columns.iter().find(|column| column.number == number)?.default.as_ref()? {
                    ColumnDefault::Expression(value) | ColumnDefault::Generated(value) => {
                        deparser.over(table).expression(value)
                    }
                    ColumnDefault::Identity(_) => return None,
                }
            }
            Self::DomainDefault(id) => {
                deparser.expression(catalog.defined_type(id)?.domain()?.default.as_ref()?)
            }
            Self::ParameterDefaults(id) => {
                let defaults = catalog.function(id)?.inputs().filter_map(|input| input.default.as_ref());
                let texts = defaults.map(|default| Deparser::new(names, pretty).expression(default));
                texts.collect::<Result<Vec<_>>>().map(|texts| texts.join(", "))
            }
            Self::Check(id) => match catalog.container(id)? {
                Object::Type(ty) => {
                    deparser.expression(&ty.domain()?.checks.iter().find(|check| check.id == id)?.condition)
                }
                _ => {
                    let (table, constraint) = catalog.constraint(id)?;
                    let ConstraintKind::Check(condition) = &constraint.kind else { return None };
                    deparser.over(table).expression(condition)
                }
            },
            Self::IndexKeys(id) => {
                let (table, index) = catalog.index(id)?;
                deparser.over(table).key_expressions(index.keys.iter().map(|key| &key.part))
            }
            Self::IndexPredicate(id) => {
                let (table, index) = catalog.index(id)?;
                deparser.over(table).expression(index.predicate.as_ref()?)
            }
            Self::PartitionKeys(id) => {
                let table = catalog.relation(id)?;
                deparser.over(table).key_expressions(table.partitioning.as_ref()?.keys.iter())
            }
            Self::PartitionBound(id) => {
                let partition = catalog.relation(id)?;
                deparser
                    .partition_bound(catalog.relation(partition.partition_of()?)?, partition.bound.as_ref()?)
            }
            Self::StatisticsExpressions(id) => {
                let object = catalog.statistics(id)?;
                quorate_deparse::statistics::expressions(names, object, catalog.relation(object.table)?)
                    .map(|texts| texts.join(", "))
            }
            Self::PolicyUsing(id) => {
                let (table, policy) = catalog.policy(id)?;
                deparser.over(table).expression(policy.using.as_ref()?)
            }
            Self::PolicyCheck(id) => {
                let (table, policy) = catalog.policy(id)?;
                deparser.over(table).expression(policy.check.as_ref()?)
            }
            Self::RowFilter(id) => {
                let listed = catalog.publication_of(id)?.tables.iter().find(|listed| listed.id == id)?;
                deparser.over(catalog.relation(listed.table)?).expression(listed.filter.as_ref()?)
            }
            Self::Body(_) => return None,
        })
    }
}
