//! The constraints of tables and domains.

use quorate_catalog::{
    ColumnNumber, Constraint, ConstraintKind, Deferral, ForeignKey, Oid, ReferentialAction, Relation,
};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Context, functions, indexing};

use crate::tree_reference::TreeReference;
use crate::{defined_types, relations, unless_empty, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_constraint = 2606 for row @ Row { constraint, key, .. } in rows(cx) => {
        oid: OID = row.id,
        conname: NAME = row.name,
        connamespace: OID = row.schema,
        contype: CHAR = row.kind(),
        condeferrable: BOOL = constraint.is_some_and(|own| own.deferral != Deferral::NotDeferrable),
        condeferred: BOOL = constraint.is_some_and(|own| own.deferral == Deferral::InitiallyDeferred),
        convalidated: BOOL = row.validated,
        conrelid: OID = row.table.map_or(0, |table| table.id),
        contypid: OID = row.domain,
        conindid: OID =
            constraint.and_then(Constraint::index).or(key.map(|key| key.referenced_index)).unwrap_or(0),
        conparentid: OID = constraint.and_then(|own| own.parent).unwrap_or(0),
        confrelid: OID = key.map_or(0, |key| key.referenced_table),
        confupdtype: CHAR = key.map_or(' ', |key| action_letter(key.on_update)),
        confdeltype: CHAR = key.map_or(' ', |key| action_letter(key.on_delete)),
        confmatchtype: CHAR = key.map_or(' ', |key| if key.match_full { 'f' } else { 's' }),
        conislocal: BOOL = constraint.is_none_or(|own| own.local),
        coninhcount: INT4 = constraint.map_or(0, |own| i32::from(own.inherited)),
        connoinherit: BOOL = row.is_uninheritable(),
        conkey: INT2_ARRAY =
            row.table.zip(constraint).and_then(|(table, own)| unless_empty(columns(table, own))),
        confkey: INT2_ARRAY = key.map(|key| key.referenced_columns.clone()),
        conpfeqop: OID_ARRAY,
        conppeqop: OID_ARRAY,
        conffeqop: OID_ARRAY,
        confdelsetcols: INT2_ARRAY = key.and_then(|key| unless_empty(key.on_delete_columns.clone())),
        conexclop: OID_ARRAY = row.table.zip(constraint).and_then(|(table, own)| exclusion_operators(cx, table, own)),
        conbin: PG_NODE_TREE = (row.kind() == 'c').then_some(TreeReference::Check(row.id)),
    }
};

#[derive(Clone, Copy, Default)]
struct Row<'a> {
    id: Oid,
    name: &'a str,
    schema: Oid,
    validated: bool,
    /// 0 for a table's constraint, which has the other fields instead.
    domain: Oid,
    table: Option<&'a Relation>,
    constraint: Option<&'a Constraint>,
    key: Option<&'a ForeignKey>,
}

impl Row<'_> {
    fn kind(self) -> char {
        match self.constraint.map(|constraint| &constraint.kind) {
            None | Some(ConstraintKind::Check(_)) => 'c',
            Some(ConstraintKind::PrimaryKey { .. }) => 'p',
            Some(ConstraintKind::Unique { .. }) => 'u',
            Some(ConstraintKind::ForeignKey(_)) => 'f',
            Some(ConstraintKind::Trigger) => 't',
            Some(ConstraintKind::Exclusion { .. }) => 'x',
        }
    }

    fn is_uninheritable(self) -> bool {
        self.table.zip(self.constraint).is_some_and(|(table, constraint)| match self.kind() {
            'c' => constraint.no_inherit,
            'f' if table.partitioning.is_some() => false,
            _ => constraint.parent.is_none(),
        })
    }
}

fn rows(cx: &Context) -> impl Iterator<Item = Row<'_>> {
    let of_tables = with_parts(relations(cx), |table| &table.constraints).map(|(table, constraint)| Row {
        id: constraint.id,
        name: &constraint.name,
        schema: table.schema,
        validated: constraint.validated,
        domain: 0,
        table: Some(table),
        constraint: Some(constraint),
        key: if let ConstraintKind::ForeignKey(key) = &constraint.kind { Some(key) } else { None },
    });
    let checks =
        with_parts(defined_types(cx), |ty| ty.domain().into_iter().flat_map(|domain| &domain.checks));
    of_tables.chain(checks.map(|(ty, check)| Row {
        id: check.id,
        name: &check.name,
        schema: ty.schema,
        validated: check.validated,
        domain: ty.id,
        ..Row::default()
    }))
}

/// The table's own columns that a constraint is about.
pub fn columns(table: &Relation, constraint: &Constraint) -> Vec<ColumnNumber> {
    match &constraint.kind {
        ConstraintKind::Check(condition) => condition.row_columns(),
        ConstraintKind::ForeignKey(key) => key.columns.clone(),
        ConstraintKind::Trigger => Vec::new(),
        ConstraintKind::Exclusion { index } => table
            .index(*index)
            .iter()
            .flat_map(|it| &it.keys)
            .map(|key| key.part.column().unwrap_or(0))
            .collect(),
        ConstraintKind::PrimaryKey { index } | ConstraintKind::Unique { index } => {
            table.index(*index).and_then(|index| index.key_columns()).unwrap_or_default()
        }
    }
}

fn exclusion_operators(cx: &Context, table: &Relation, constraint: &Constraint) -> Option<Vec<Oid>> {
    let index = table.index(constraint.index()?)?;
    unless_empty(index.keys.iter().zip(&index.exclusion).map(|(key, symbol)| {
        let input = indexing::key_class(cx.catalog(), table, index, key).map(|class| class.input);
        let mut known = functions::registry().named(symbol);
        let operator = known.find(|operator| operator.arguments.iter().map(|ty| Some(*ty)).eq([input; 2]));
        operator.and_then(|operator| functions::function_oid(&operator.signature)).unwrap_or(0)
    }))
}

fn action_letter(action: ReferentialAction) -> char {
    match action {
        ReferentialAction::NoAction => 'a',
        ReferentialAction::Restrict => 'r',
        ReferentialAction::Cascade => 'c',
        ReferentialAction::SetNull => 'n',
        ReferentialAction::SetDefault => 'd',
    }
}
