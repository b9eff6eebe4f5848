//! The trees of partitioned tables and of their indexes.

use quorate_context::Context;
use quorate_values::{Array, Call, Result, Value};

use super::{Declarations, oid, table};
use crate::pg_catalog::classes::Class;

pub(super) const FUNCTIONS: Declarations = &[
    ("pg_partition_ancestors(partitionid regclass) -> setof (relid regclass)", |cx, call| {
        Ok(ancestors(cx, call)?.into_iter().map(Class::id).collect::<Array>().into())
    }),
    ("pg_partition_root(regclass) -> regclass", |cx, call| {
        Ok(ancestors(cx, call)?.pop().map(Class::id).into())
    }),
    (
        "pg_partition_tree(rootrelid regclass) -> setof \
         (relid regclass, parentrelid regclass, isleaf bool, level int4)",
        tree,
    ),
];

fn is_partitioned(class: Class) -> bool {
    class.table.partitioning.is_some()
}

fn parent<'a>(cx: &'a Context, class: Class) -> Option<Class<'a>> {
    class.table.bound.as_ref().and_then(|_| Class::find(cx, *class.parents().first()?))
}

/// The argument, unless it is in no partition tree.
fn member<'a>(cx: &'a Context, call: &Call) -> Result<Option<Class<'a>>> {
    Ok(Class::find(cx, oid(call, 0)?).filter(|class| is_partitioned(*class) || parent(cx, *class).is_some()))
}

fn ancestors<'a>(cx: &'a Context, call: &Call) -> Result<Vec<Class<'a>>> {
    Ok(std::iter::successors(member(cx, call)?, |class| parent(cx, *class)).collect())
}

fn tree(cx: &Context, call: &Call) -> Result<Value> {
    let mut found: Vec<(Class, i32)> = member(cx, call)?.into_iter().map(|root| (root, 0)).collect();
    let mut next = 0;
    while let Some(&(class, level)) = found.get(next) {
        for table in cx.catalog().children(class.table.id) {
            let index = table.indexes.iter().find(|index| index.parent == Some(class.id()));
            if index.is_some() == class.index.is_some() {
                found.push((Class { table, index }, level + 1));
            }
        }
        next += 1;
    }
    let rows = found.into_iter().map(|(class, level)| {
        [
            class.id().into(),
            parent(cx, class).map(Class::id).into(),
            (!is_partitioned(class)).into(),
            level.into(),
        ]
    });
    Ok(table("pg_partition_tree", rows))
}
