//! The rows of computed relations, shared by a node's sessions for as long as their catalog stands.

use std::sync::{Arc, OnceLock, Weak};

use quorate_catalog::{Catalog, Oid};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, Inputs};
use quorate_latch::Mutex;
use quorate_plan::statistics::Statistics;
use quorate_values::{Result, Value};
use rustc_hash::FxHashMap;

pub struct ComputedRows {
    rows: Vec<Vec<Value>>,
    /// Where each value occurs in each column. An index is built on first use.
    indexes: Vec<OnceLock<FxHashMap<Value, Vec<usize>>>>,
}

impl ComputedRows {
    pub fn new(rows: Vec<Vec<Value>>, width: usize) -> Arc<Self> {
        Arc::new(Self { rows, indexes: (0..width).map(|_| OnceLock::new()).collect() })
    }

    pub fn all(&self) -> &[Vec<Value>] {
        &self.rows
    }

    /// The places in [`all`](Self::all) of the rows that have this value in a column.
    pub fn positions(&self, column: usize, value: &Value) -> &[usize] {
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
    pub fn of(relation: &ComputedRelation, cx: &Context) -> Result<Arc<ComputedRows>> {
        if relation.inputs != Inputs::Catalog {
            return Self::compute(relation, cx);
        }
        let (cache, key) = (&cx.node().parts.get::<ComputedCache>().0, (cx.database(), relation.id));
        let catalog = Arc::downgrade(&cx.view().catalog);
        let generation =
            if relation.name == "pg_class" { Statistics::of_node(cx).generation(cx)? } else { 0 };
        let is_current =
            |cached: &&Cached| cached.catalog.ptr_eq(&catalog) && cached.generation == generation;
        if let Some(cached) = cache.lock().get(&key).filter(is_current) {
            return Ok(cached.rows.clone());
        }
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
