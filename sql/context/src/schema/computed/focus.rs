//! Lets a lookup by a relation's name or id compute the rows of that relation alone.
//!
//! While a computed relation has a [`Focus`], it may leave out the rows of every other object. It may give more rows than
//! were asked for, since they are searched afterwards.

use std::cell::RefCell;
use std::rc::Rc;

use quorate_catalog::{Namespace, Oid};
use quorate_values::{Result, Value};

use super::ComputedRelation;
use crate::Context;

/// What a key column holds, in the rows of the object that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    /// The id of an object, or of one of its indexes, constraints or types.
    Id,
    /// The name of a relation or an index, in any schema.
    Name,
}

/// The key columns of each relation, by its name. A column that is zero for rows of other objects cannot be one.
fn key_columns(relation: &str) -> &'static [(&'static str, Key)] {
    use Key::{Id, Name};
    match relation {
        "pg_class" => &[("oid", Id), ("relname", Name)],
        "pg_attribute" => &[("attrelid", Id)],
        "pg_attrdef" => &[("adrelid", Id)],
        "pg_index" => &[("indexrelid", Id), ("indrelid", Id)],
        "pg_inherits" => &[("inhrelid", Id)],
        "pg_partitioned_table" => &[("partrelid", Id)],
        "pg_sequence" => &[("seqrelid", Id)],
        "pg_rewrite" => &[("ev_class", Id)],
        "pg_constraint" => &[("oid", Id), ("conrelid", Id)],
        "pg_trigger" => &[("tgrelid", Id)],
        "pg_type" => &[("oid", Id)],
        "pg_description" => &[("objoid", Id)],
        "pg_tables" | "pg_stats" => &[("tablename", Name)],
        "pg_indexes" => &[("tablename", Name), ("indexname", Name)],
        "pg_views" => &[("viewname", Name)],
        "pg_matviews" => &[("matviewname", Name)],
        "pg_sequences" => &[("sequencename", Name)],
        "pg_stat_all_tables" | "pg_stat_user_tables" | "pg_stat_all_indexes" | "pg_stat_user_indexes" => {
            &[("relid", Id), ("relname", Name)]
        }
        "tables" | "columns" | "views" | "table_constraints" | "key_column_usage" | "table_privileges"
        | "column_privileges" => &[("table_name", Name)],
        "triggers" => &[("event_object_table", Name)],
        _ => &[],
    }
}

pub struct Focus {
    /// The id that is looked for, if one is.
    pub id: Option<Oid>,
    /// The objects that are or contain what is looked for, in order of id. They may belong to other databases.
    pub objects: Vec<Oid>,
}

#[derive(Default)]
struct Current(RefCell<Option<Rc<Focus>>>);

impl Focus {
    /// The focus of the relation that is being computed.
    pub fn current(cx: &Context) -> Option<Rc<Focus>> {
        cx.parts().find::<Current>()?.0.borrow().clone()
    }

    fn new(cx: &Context, key: Key, value: &Value) -> Focus {
        let catalog = cx.catalog();
        let id = value.as_int().and_then(|id| Oid::try_from(id).ok()).filter(|_| key == Key::Id);
        let named = value.as_str().filter(|_| key == Key::Name).into_iter().flat_map(|name| {
            catalog
                .schemas()
                .filter_map(move |schema| catalog.id_named(Namespace::Relations(schema.id), name))
        });
        let mut objects: Vec<Oid> =
            named.chain(id).filter_map(|id| Some(catalog.container(id)?.id())).collect();
        objects.sort_unstable();
        Focus { id, objects }
    }
}

impl ComputedRelation {
    /// Whether it grows with the number of tables, and has a key column.
    pub fn has_keys(&self) -> bool {
        self.schema != quorate_catalog::oids::QUORATE_SCHEMA && !key_columns(self.name).is_empty()
    }

    pub fn key(&self, column: usize) -> Option<Key> {
        let found = key_columns(self.name).iter().find(|(name, _)| *name == self.columns[column].0);
        found.filter(|_| self.has_keys()).map(|(_, key)| *key)
    }

    /// All the rows that have this value in a key column, and perhaps others.
    pub fn rows_with(&self, cx: &Context, key: Key, value: &Value) -> Result<Vec<Vec<Value>>> {
        let current = &cx.parts().get::<Current>().0;
        let outer = current.replace(Some(Rc::new(Focus::new(cx, key, value))));
        let rows = (self.rows)(cx);
        current.replace(outer);
        rows
    }
}
