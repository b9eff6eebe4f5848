//! Publications, and the functions by which a subscriber learns what to copy.

use quorate_catalog::{ColumnNumber, Coverage, Oid, Operation, Publication, Relation};
use quorate_context::Context;
use quorate_context::functions::HostFn;
use quorate_context::schema::computed::{Cell, ComputedRelation, computed};
use quorate_values::{Call, Result, Value, error};

use super::vector;
use crate::tree_reference::TreeReference;
use crate::{name_of, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_publication = 6104 for publication in publications(cx) => {
        oid: OID = publication.id,
        pubname: NAME = &publication.name,
        pubowner: OID = publication.owner,
        puballtables: BOOL = publication.all_tables,
        pubinsert: BOOL = publication.operations.contains(&Operation::Insert),
        pubupdate: BOOL = publication.operations.contains(&Operation::Update),
        pubdelete: BOOL = publication.operations.contains(&Operation::Delete),
        pubtruncate: BOOL = publication.operations.contains(&Operation::Truncate),
        pubviaroot: BOOL = publication.via_root,
    }

    pg_publication_rel = 6106 for (publication, listed) in with_parts(publications(cx), |it| &it.tables) => {
        oid: OID = listed.id,
        prpubid: OID = publication.id,
        prrelid: OID = listed.table,
        prqual: PG_NODE_TREE = listed.filter.as_ref().map(|_| TreeReference::RowFilter(listed.id)),
        prattrs: INT2VECTOR = listed.columns.as_ref().map(|columns| vector(columns.iter().copied())),
    }

    pg_publication_namespace = 6237 for (publication, listed) in with_parts(publications(cx), |it| &it.schemas) => {
        oid: OID = listed.id, pnpubid: OID = publication.id, pnnspid: OID = listed.schema,
    }

    pg_publication_tables = 12068 for (publication, covered) in with_parts(publications(cx), |it| tables(cx, it)) => {
        pubname: NAME = &publication.name,
        schemaname: NAME = name_of(cx, covered.shown_as.schema),
        tablename: NAME = &covered.shown_as.name,
        attnames: NAME_ARRAY = column_names(covered.shown_as, columns(covered)),
        rowfilter: TEXT = filter(covered).and_then(|it| it.deparse(quorate_bind::Binder::new(cx), false)).transpose()?,
    }
};

pub const FUNCTIONS: &[(&str, HostFn)] = &[
    (
        "pg_get_publication_tables(pubname text) -> setof (relid oid, attrs int2vector, qual pg_node_tree)",
        list_tables,
    ),
    ("pg_get_replica_identity_index(regclass) -> regclass", |cx, call| {
        let table = cx.catalog().relation(call.int(0)? as Oid);
        Ok(table.and_then(|table| table.identity_index()).map(|index| index.id).into())
    }),
];

pub fn publications(cx: &Context) -> impl Iterator<Item = &Publication> {
    cx.catalog().publications(cx.database()).iter()
}

/// The tables under whose names the publication shows changes.
fn tables<'a>(cx: &'a Context, publication: &'a Publication) -> impl Iterator<Item = Coverage<'a>> {
    let own = cx.catalog().relations().filter(|table| crate::is_in_database(cx, table.schema));
    own.filter_map(|table| publication.coverage(cx.catalog(), table)).filter(|covered| covered.height == 0)
}

fn columns(covered: Coverage<'_>) -> Option<&[ColumnNumber]> {
    covered.listing?.columns.as_deref()
}

fn filter(covered: Coverage) -> Option<TreeReference> {
    covered.listing.filter(|listed| listed.filter.is_some()).map(|listed| TreeReference::RowFilter(listed.id))
}

fn column_names<'a>(table: &'a Relation, listed: Option<&[ColumnNumber]>) -> Vec<&'a String> {
    let shown =
        table.live_columns().filter(|column| listed.is_none_or(|listed| listed.contains(&column.number)));
    shown.map(|column| &column.name).collect()
}

fn list_tables(cx: &Context, call: &Call) -> Result<Value> {
    let name = call.text(0)?;
    let publication = publications(cx).find(|publication| publication.name == name);
    let publication =
        publication.ok_or_else(|| error!(UNDEFINED_OBJECT, "publication \"{name}\" does not exist"))?;
    let rows = tables(cx, publication).map(|covered| {
        let numbers = columns(covered).map(|numbers| vector(numbers.iter().copied()));
        [covered.shown_as.id.into(), numbers.into(), filter(covered).cell()]
    });
    Ok(crate::table("pg_get_publication_tables", rows))
}
