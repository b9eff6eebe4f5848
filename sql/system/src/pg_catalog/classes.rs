//! Relations and indexes, with their columns.

use std::borrow::Cow;

use quorate_catalog::collation::{CollationId, column_collation};
use quorate_catalog::{
    CheckOption, Column, ColumnDefault, Index, KeyPart, Oid, PartitionBound, PartitionStrategy, Persistence,
    Relation, RelationKind, ReplicaIdentity, oids,
};
use quorate_context::layout::FREEZE_HORIZON;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Context, indexing};
use quorate_plan::statistics::Statistics;
use quorate_values::Result;

use super::access_methods::{HEAP_METHOD, operator_class};
use super::types::Layout;
use super::{assignments, default_id, vector};
use crate::tree_reference::TreeReference;
use crate::{acl, relations, with_parts};

/// PostgreSQL's catalog tables have lower ids than this, and its views higher.
const FIRST_SYSTEM_VIEW: Oid = 10_000;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_class = 1259 for class @ Class { table, index } in classes(cx) => {
        oid: OID = class.id(),
        relname: NAME = index.map_or(&table.name, |index| &index.name),
        relnamespace: OID = table.schema,
        reltype: OID = class.whole().map_or(0, |relation| relation.row_type),
        reloftype: OID = 0,
        relowner: OID = table.owner,
        relam: OID = class.access_method(),
        relfilenode: OID = if table.space.is_some() { class.id() } else { 0 },
        reltablespace: OID = own_tablespace(cx, table).unwrap_or(0),
        relpages: INT4 = 0,
        reltuples: FLOAT4 = Statistics::of_node(cx).known_rows(table).map_or(-1.0, |rows| rows.round() as f32),
        relallvisible: INT4 = 0,
        reltoastrelid: OID = 0,
        relhasindex: BOOL = index.is_none() && !table.indexes.is_empty(),
        relisshared: BOOL = false,
        relpersistence: CHAR = match table.persistence {
            Persistence::Permanent => 'p',
            Persistence::Unlogged => 'u',
            Persistence::Temporary(_) => 't',
        },
        relkind: CHAR = class.kind(),
        relnatts: INT2 = index.map_or(table.columns.len(), |index| index.keys.len() + index.include.len()),
        relchecks: INT2 = class.whole().map_or(0, |table| table.checks().count()),
        relhasrules: BOOL = index.is_none() && table.view.is_some(),
        relhastriggers: BOOL = index.is_none() && has_triggers(cx, table),
        relhassubclass: BOOL =
            cx.catalog().children(table.id).any(|child| index.is_none() || child.bound.is_some()),
        relrowsecurity: BOOL = index.is_none() && table.row_security.enabled,
        relforcerowsecurity: BOOL = index.is_none() && table.row_security.forced,
        relispopulated: BOOL = class.kind() != 'm' || table.view.as_ref().is_some_and(|view| view.populated),
        relreplident: CHAR = class.replica_identity(),
        relispartition: BOOL = index.map_or(table.bound.is_some(), |index| index.parent.is_some()),
        relrewrite: OID = 0,
        relfrozenxid: XID = if matches!(class.kind(), 'r' | 'm') { FREEZE_HORIZON } else { 0 },
        relminmxid: XID = if matches!(class.kind(), 'r' | 'm') { FREEZE_HORIZON } else { 0 },
        relacl: ACLITEM_ARRAY = class.whole().filter(|relation| is_stored(relation))
            .and_then(|relation| acl::items(cx.catalog(), &relation.acl)),
        reloptions: TEXT_ARRAY = index.map_or_else(|| options(table), |index| assignments(&index.options)),
        relpartbound: PG_NODE_TREE = class.whole().and_then(|table| table.bound.as_ref())
            .map(|_| TreeReference::PartitionBound(table.id)),
    }

    pg_attribute = 1249 for (class, column, layout) in attributes(cx) => {
        attrelid: OID = class.id(),
        attname: NAME = match column.dropped {
            true => format!("........pg.dropped.{}........", column.number),
            false => column.name.clone(),
        },
        atttypid: OID = if column.dropped { 0 } else { column.ty.oid },
        attstattarget: INT4 = if column.dropped { 0 } else { -1 },
        attlen: INT2 = layout.length,
        attnum: INT2 = column.number,
        attndims: INT4 = i32::from(column.ty.element(cx.catalog()).is_some()),
        attcacheoff: INT4 = -1,
        atttypmod: INT4 = column.ty.modifier,
        attbyval: BOOL = layout.by_value,
        attalign: CHAR = layout.alignment,
        attstorage: CHAR = layout.storage,
        attcompression: CHAR = '\0',
        attnotnull: BOOL = column.not_null,
        atthasdef: BOOL = has_default(&column),
        atthasmissing: BOOL = !column.missing.is_null(),
        attidentity: CHAR =
            column.identity().map_or('\0', |identity| if identity.always { 'a' } else { 'd' }),
        attgenerated: CHAR = if column.generated().is_some() { 's' } else { '\0' },
        attisdropped: BOOL = column.dropped,
        attislocal: BOOL = column.local,
        attinhcount: INT4 = i32::from(column.inherited),
        attcollation: OID = column_collation(cx.catalog(), &column).map_or(0, |id| id.0),
        attacl: ACLITEM_ARRAY = acl::items(cx.catalog(), &column.acl),
        attoptions: TEXT_ARRAY,
        attfdwoptions: TEXT_ARRAY,
        attmissingval: TEXT_ARRAY = missing_value(&column, cx).ok().flatten().map(|text| vec![text]),
    }

    pg_attrdef = 2604 for (table, column) in with_parts(relations(cx), defaulted_columns) => {
        oid: OID = default_id(table.id, column.number),
        adrelid: OID = table.id,
        adnum: INT2 = column.number,
        adbin: PG_NODE_TREE = TreeReference::ColumnDefault(table.id, column.number),
    }

    pg_index = 2610 for (table, index) in with_parts(relations(cx), |table| &table.indexes) => {
        indexrelid: OID = index.id,
        indrelid: OID = table.id,
        indnatts: INT2 = index.keys.len() + index.include.len(),
        indnkeyatts: INT2 = index.keys.len(),
        indisunique: BOOL = index.unique,
        indnullsnotdistinct: BOOL = index.nulls_not_distinct,
        indisprimary: BOOL = index.primary,
        indisexclusion: BOOL = index.excludes(),
        indimmediate: BOOL = index.deferral == quorate_catalog::Deferral::NotDeferrable,
        indisclustered: BOOL = index.cluster_on,
        indisvalid: BOOL = !index.incomplete,
        indcheckxmin: BOOL = false,
        indisready: BOOL = true,
        indislive: BOOL = true,
        indisreplident: BOOL = table.replica_identity == ReplicaIdentity::Index(index.id),
        indkey: INT2VECTOR = vector(index.keys.iter().map(|key| key.part.column().unwrap_or(0))
            .chain(index.include.iter().copied())),
        indcollation: OIDVECTOR = vector(index.keys.iter()
            .map(|key| key_collation(cx, table, &key.part, key.collation))),
        indclass: OIDVECTOR = vector(index.keys.iter()
            .map(|key| indexing::key_class(cx.catalog(), table, index, key).map_or(0, |class| class.oid))),
        indoption: INT2VECTOR = vector(index.keys.iter()
            .map(|key| i16::from(key.descending) | i16::from(key.nulls_first) << 1)),
        indexprs: PG_NODE_TREE = index.key_columns().is_none().then_some(TreeReference::IndexKeys(index.id)),
        indpred: PG_NODE_TREE = index.predicate.as_ref().map(|_| TreeReference::IndexPredicate(index.id)),
    }

    pg_inherits = 2611
    for (class, (parent, number)) in with_parts(classes(cx), |class| class.parents().iter().zip(1..)) => {
        inhrelid: OID = class.id(),
        inhparent: OID = *parent,
        inhseqno: INT4 = number,
        inhdetachpending: BOOL = false,
    }

    pg_partitioned_table = 3350 for (table, by) in with_parts(relations(cx), |table| &table.partitioning) => {
        partrelid: OID = table.id,
        partstrat: CHAR = match by.strategy {
            PartitionStrategy::Range => 'r',
            PartitionStrategy::List => 'l',
            PartitionStrategy::Hash => 'h',
        },
        partnatts: INT2 = by.keys.len(),
        partdefid: OID = cx.catalog().children(table.id)
            .find(|child| child.bound == Some(PartitionBound::Default)).map_or(0, |child| child.id),
        partattrs: INT2VECTOR = vector(by.keys.iter().map(|key| key.column().unwrap_or(0))),
        partclass: OIDVECTOR = vector(by.declared_keys()
            .map(|(key, _, class)| operator_class(cx.catalog(), indexing::btree(), key.ty(table), class))),
        partcollation: OIDVECTOR =
            vector(by.declared_keys().map(|(key, declared, _)| key_collation(cx, table, key, declared))),
        partexprs: PG_NODE_TREE = by.keys.iter().any(|key| key.column().is_none())
            .then_some(TreeReference::PartitionKeys(table.id)),
    }

    pg_sequence = 2224
    for (relation, sequence) in with_parts(relations(cx), |relation| &relation.sequence) => {
        seqrelid: OID = relation.id,
        seqtypid: OID = sequence.ty.oid,
        seqstart: INT8 = sequence.start,
        seqincrement: INT8 = sequence.increment,
        seqmax: INT8 = sequence.max,
        seqmin: INT8 = sequence.min,
        seqcache: INT8 = sequence.cache,
        seqcycle: BOOL = sequence.cycle,
    }

    // A view's rule has the view's id.
    pg_rewrite = 2618 for view in relations(cx).filter(|relation| relation.view.is_some()) => {
        oid: OID = view.id,
        rulename: NAME = "_RETURN",
        ev_class: OID = view.id,
        ev_type: CHAR = '1',
        ev_enabled: CHAR = 'O',
        is_instead: BOOL = true,
        ev_qual: PG_NODE_TREE = "<>",
        ev_action: PG_NODE_TREE = TreeReference::Body(view.id),
    }
};

/// A row of `pg_class`: a relation, or one of its indexes.
#[derive(Clone, Copy)]
pub struct Class<'a> {
    pub table: &'a Relation,
    pub index: Option<&'a Index>,
}

fn classes(cx: &Context) -> impl Iterator<Item = Class<'_>> {
    let rows = with_parts(relations(cx), |table| [None].into_iter().chain(table.indexes.iter().map(Some)));
    rows.map(|(table, index)| Class { table, index })
}

impl<'a> Class<'a> {
    pub fn find(cx: &'a Context, id: Oid) -> Option<Self> {
        let class = match cx.catalog().relation(id) {
            Some(table) => Self { table, index: None },
            None => cx.catalog().index(id).map(|(table, index)| Self { table, index: Some(index) })?,
        };
        crate::is_in_database(cx, class.table.schema).then_some(class)
    }

    pub fn id(self) -> Oid {
        self.index.map_or(self.table.id, |index| index.id)
    }

    /// The relation, unless this is an index.
    fn whole(self) -> Option<&'a Relation> {
        self.index.is_none().then_some(self.table)
    }

    pub fn parents(self) -> &'a [Oid] {
        self.index.map_or(&self.table.parents, |index| index.parent.as_slice())
    }

    /// The letter in `relkind`.
    pub fn kind(self) -> char {
        match (self.table.kind, self.index) {
            (RelationKind::PartitionedTable, Some(_)) => 'I',
            (_, Some(_)) => 'i',
            (RelationKind::Table, _) => 'r',
            (RelationKind::Computed, _) if self.table.id < FIRST_SYSTEM_VIEW => 'r',
            (RelationKind::View | RelationKind::Computed, _) => 'v',
            (RelationKind::PartitionedTable, _) => 'p',
            (RelationKind::MaterializedView, _) => 'm',
            (RelationKind::Sequence, _) => 'S',
            (RelationKind::CompositeType, _) => 'c',
        }
    }

    fn access_method(self) -> Oid {
        match self.index {
            Some(index) => indexing::method(index).oid,
            None if matches!(self.kind(), 'r' | 'm') => HEAP_METHOD,
            None => 0,
        }
    }

    fn replica_identity(self) -> char {
        let has_rows = matches!(self.kind(), 'r' | 'p' | 'm') && is_stored(self.table);
        if has_rows { self.table.replica_identity.letter() } else { 'n' }
    }

    fn columns(self, cx: &Context) -> Vec<Cow<'a, Column>> {
        let Some(index) = self.index else { return self.table.columns.iter().map(Cow::Borrowed).collect() };
        let keys = index.keys.iter().map(|key| key.part.ty(self.table));
        let types = keys.chain(index.include.iter().map(|number| self.table.column(*number).ty));
        let names = quorate_bind::index_column_names(cx.catalog(), self.table, index);
        let column = |((name, ty), number): (_, i16)| {
            let key = index.keys.get(number as usize - 1);
            let collation = key.map(|key| key_collation(cx, self.table, &key.part, key.collation));
            let collation = collation.filter(|id| *id != 0).map(CollationId);
            Cow::Owned(Column { collation, ..Column::new(number, name, ty) })
        };
        names.into_iter().zip(types).zip(1..).map(column).collect()
    }
}

fn attributes(cx: &Context) -> impl Iterator<Item = (Class<'_>, Cow<'_, Column>, Layout)> {
    with_parts(classes(cx), |class| class.columns(cx)).map(|(class, column)| {
        let layout = Layout::of(cx.catalog(), column.ty);
        (class, column, layout)
    })
}

fn is_stored(relation: &Relation) -> bool {
    relation.kind != RelationKind::Computed
}

/// The relation's tablespace, unless that is the database's or the relation holds no rows.
pub fn own_tablespace(cx: &Context, relation: &Relation) -> Option<Oid> {
    let usual =
        cx.catalog().database(cx.database()).map_or(oids::DEFAULT_TABLESPACE, |database| database.tablespace);
    let has_rows = relation.is_table() || relation.kind == RelationKind::MaterializedView;
    (has_rows && relation.tablespace != usual).then_some(relation.tablespace)
}

/// PostgreSQL also enforces foreign keys with triggers, and clients look for keys only where this holds.
pub fn has_triggers(cx: &Context, table: &Relation) -> bool {
    let is_referenced = |id| cx.catalog().foreign_keys_to(id).next().is_some();
    !table.triggers.is_empty()
        || table.foreign_keys().next().is_some()
        || is_referenced(table.id)
        || table.partition_of().is_some_and(is_referenced)
}

fn options(relation: &Relation) -> Option<Vec<String>> {
    let is_written = relation.options.iter().any(|(name, _)| name == "check_option");
    let check =
        relation.view.as_ref().and_then(|view| view.check_option).filter(|_| !is_written).map(|option| {
            let level = if option == CheckOption::Local { "local" } else { "cascaded" };
            ("check_option".to_owned(), level.to_owned())
        });
    assignments(relation.options.iter().chain(&check))
}

fn has_default(column: &Column) -> bool {
    matches!(column.default, Some(ColumnDefault::Expression(_) | ColumnDefault::Generated(_)))
}

pub fn defaulted_columns(table: &Relation) -> impl Iterator<Item = &Column> {
    table.live_columns().filter(|column| has_default(column))
}

fn missing_value(column: &Column, cx: &Context) -> Result<Option<String>> {
    let value = Some(&column.missing).filter(|value| !value.is_null() && !column.dropped);
    value.map(|value| quorate_values::encoding::text::to_string(value, column.ty, cx)).transpose()
}

fn key_collation(cx: &Context, table: &Relation, part: &KeyPart, declared: Option<CollationId>) -> Oid {
    declared.or_else(|| quorate_bind::collation::of_key(cx.catalog(), table, part)).map_or(0, |id| id.0)
}
