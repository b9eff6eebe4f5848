//! Scans of computed relations. A lookup by a key computes only that object's rows. A whole relation is computed once in
//! a statement, and is shared by a node's sessions for as long as their catalog stands.

use std::sync::{Arc, OnceLock, Weak};

use quorate_catalog::{Catalog, Oid, RelationKind};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, Inputs};
use quorate_latch::Mutex;
use quorate_plan::Computed;
use quorate_plan::statistics::Statistics;
use quorate_values::{Error, Result, Value};
use rustc_hash::FxHashMap;

use crate::stream::operator;
use crate::{Rows, Run, sequence};

/// After this many lookups in one statement, the whole relation is computed.
const MAX_LOOKUPS: usize = 256;

/// What one statement has computed of a relation.
#[derive(Default)]
pub(crate) struct Progress {
    whole: Option<Arc<ComputedRows>>,
    lookups: usize,
}

pub(crate) fn start<'p>(step: &'p Computed, run: &mut Run) -> Result<Rows<'p>> {
    let show = move |row: &[Value], run: &mut Run| {
        step.columns.iter().for_each(|&(position, slot)| run.set(slot, row[position].clone()));
        run.check_interrupts().map(|()| true)
    };
    let Some(lookup) = &step.lookup else {
        let (whole, mut next) = (whole(step, run)?, 0..);
        return Ok(operator(move |run| {
            next.next().and_then(|at| whole.rows.get(at)).map_or(Ok(false), |row| show(row, run))
        }));
    };
    let mut values = match run.evaluate(&lookup.value)? {
        list if lookup.is_list => list.as_array().map_or(Vec::new(), |list| list.elements().to_vec()),
        value => vec![value],
    };
    values.retain(|value| !value.is_null());
    values.sort();
    values.dedup();
    let (cx, progress) = (run.context(), run.shared().computed.entry(step.relation.id).or_default());
    progress.lookups += values.len();
    let is_lone = progress.whole.is_none() && progress.lookups <= MAX_LOOKUPS;
    if let Some(relation) = ComputedRelation::find(step.relation.id).filter(|_| is_lone)
        && let Some(key) = relation.key(lookup.column)
        && ComputedRows::cached(relation, cx)?.is_none()
    {
        let mut found = Vec::new();
        for value in &values {
            found.extend(
                relation.rows_with(cx, key, value)?.into_iter().filter(|row| row[lookup.column] == *value),
            );
        }
        let mut found = found.into_iter();
        return Ok(operator(move |run| found.next().map_or(Ok(false), |row| show(&row, run))));
    }
    let whole = whole(step, run)?;
    let positions: Vec<usize> =
        values.iter().flat_map(|value| whole.positions(lookup.column, value)).copied().collect();
    let mut positions = positions.into_iter();
    Ok(operator(move |run| positions.next().map_or(Ok(false), |at| show(&whole.rows[at], run))))
}

fn whole(step: &Computed, run: &mut Run) -> Result<Arc<ComputedRows>> {
    let (cx, relation) = (run.context(), &step.relation);
    if let Some(known) = run.shared().computed.get(&relation.id).and_then(|progress| progress.whole.clone()) {
        return Ok(known);
    }
    let rows = if relation.kind == RelationKind::Sequence {
        cx.start()?;
        let position = sequence::position(cx, relation)?;
        let row = vec![position.last_value.into(), Value::Int(0), position.is_called.into()];
        ComputedRows::new(vec![row], relation.columns.len())
    } else {
        let missing = || Error::internal(format!("{} has no rows", relation.name));
        ComputedRows::of(ComputedRelation::find(relation.id).ok_or_else(missing)?, cx)?
    };
    run.shared().computed.entry(relation.id).or_default().whole = Some(rows.clone());
    Ok(rows)
}

struct ComputedRows {
    rows: Vec<Vec<Value>>,
    /// Where each value occurs in each column. An index is built on first use.
    indexes: Vec<OnceLock<FxHashMap<Value, Vec<usize>>>>,
}

impl ComputedRows {
    fn new(rows: Vec<Vec<Value>>, width: usize) -> Arc<Self> {
        Arc::new(Self { rows, indexes: (0..width).map(|_| OnceLock::new()).collect() })
    }

    /// The places of the rows that have this value in a column.
    fn positions(&self, column: usize, value: &Value) -> &[usize] {
        let index = self.indexes[column].get_or_init(|| {
            let mut index = FxHashMap::<Value, Vec<usize>>::default();
            for (position, row) in self.rows.iter().enumerate().filter(|(_, row)| !row[column].is_null()) {
                index.entry(row[column].clone()).or_default().push(position);
            }
            index
        });
        index.get(value).map_or(&[], Vec::as_slice)
    }
}

/// Holds the latest rows of each relation in each database.
#[derive(Default)]
struct ComputedCache(Mutex<FxHashMap<(Oid, Oid), Cached>>);

struct Cached {
    catalog: Weak<Catalog>,
    /// The generation of the statistics, which `pg_class` shows.
    generation: u64,
    rows: Arc<ComputedRows>,
}

impl ComputedRows {
    fn generation(relation: &ComputedRelation, cx: &Context) -> Result<u64> {
        if relation.name == "pg_class" { Statistics::of_node(cx).generation(cx) } else { Ok(0) }
    }

    fn cached(relation: &ComputedRelation, cx: &Context) -> Result<Option<Arc<ComputedRows>>> {
        let (catalog, generation) = (Arc::downgrade(&cx.view().catalog), Self::generation(relation, cx)?);
        let cache = cx.node().parts.get::<ComputedCache>().0.lock();
        let cached = cache.get(&(cx.database(), relation.id));
        Ok(cached
            .filter(|it| it.catalog.ptr_eq(&catalog) && it.generation == generation)
            .map(|it| it.rows.clone()))
    }

    fn of(relation: &ComputedRelation, cx: &Context) -> Result<Arc<ComputedRows>> {
        if relation.inputs != Inputs::Catalog {
            return Self::compute(relation, cx);
        } else if let Some(rows) = Self::cached(relation, cx)? {
            return Ok(rows);
        }
        let (cache, key) = (&cx.node().parts.get::<ComputedCache>().0, (cx.database(), relation.id));
        let (catalog, generation) = (Arc::downgrade(&cx.view().catalog), Self::generation(relation, cx)?);
        let rows = Self::compute(relation, cx)?;
        let mut cache = cache.lock();
        cache.retain(|_, cached| cached.catalog.strong_count() > 0);
        cache.insert(key, Cached { catalog, generation, rows: rows.clone() });
        Ok(rows)
    }

    fn compute(relation: &ComputedRelation, cx: &Context) -> Result<Arc<ComputedRows>> {
        Ok(ComputedRows::new((relation.rows)(cx)?, relation.columns.len()))
    }
}
