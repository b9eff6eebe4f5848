//! The tables and schemas that a publication names, with their column lists and row filters.

use std::sync::Arc;

use quorate_bind::Place;
use quorate_catalog::tree::{Callee, Expr};
use quorate_catalog::{
    Catalog, ColumnNumber, Oid, Publication, PublishedSchema, PublishedTable, Relation, oids,
};
use quorate_syntax::ast;
use quorate_syntax::ddl::{PublicationMember, TableName};
use quorate_txn::TableMode;
use quorate_values::{Result, Volatility, bail, error, sqlstate};

use crate::draft::{Draft, vanished};
use crate::lookup;

pub(super) fn has_schema(members: &[PublicationMember]) -> bool {
    members.iter().any(|member| matches!(member, PublicationMember::Schema(_)))
}

pub(super) fn add(
    draft: &mut Draft,
    publication: &mut Publication,
    members: &[PublicationMember],
) -> Result<()> {
    if has_schema(members) {
        draft.cx().require_superuser("add or set schemas")?;
    }
    forbid_all_tables(publication, members)?;
    let before = publication.clone();
    for member in members {
        match member {
            PublicationMember::Table { name, columns, filter } => {
                for table in tables(draft, name)? {
                    let listing = listing(draft, &table, columns, filter.as_deref())?;
                    add_table(publication, &table, listing, &before)?;
                }
            }
            PublicationMember::Schema(name) => {
                let (schema, name) = schema(draft, name.as_deref())?;
                match publication.schemas.iter().position(|listed| listed.schema == schema) {
                    Some(place) if place >= before.schemas.len() => {}
                    Some(_) => {
                        let publication = &publication.name;
                        bail!(
                            DUPLICATE_OBJECT,
                            "schema \"{name}\" is already member of publication \"{publication}\""
                        )
                    }
                    None => publication.schemas.push(PublishedSchema { id: draft.new_oid()?, schema }),
                }
            }
        }
    }
    Ok(())
}

/// A statement may name a table twice, if it limits it neither time.
fn add_table(
    publication: &mut Publication,
    table: &Relation,
    listing: PublishedTable,
    before: &Publication,
) -> Result<()> {
    let place = match publication.tables.binary_search_by_key(&table.id, |listed| listed.table) {
        Ok(place) => place,
        Err(place) => {
            publication.tables.insert(place, listing);
            return Ok(());
        }
    };
    let (name, both) = (&table.name, [&publication.tables[place], &listing]);
    if before.listing(table.id).is_some() {
        bail!(
            DUPLICATE_OBJECT,
            "relation \"{name}\" is already member of publication \"{}\"",
            publication.name
        );
    } else if both.iter().any(|it| it.filter.is_some()) {
        bail!(DUPLICATE_OBJECT, "conflicting or redundant WHERE clauses for table \"{name}\"");
    } else if both.iter().any(|it| it.columns.is_some()) {
        bail!(DUPLICATE_OBJECT, "conflicting or redundant column lists for table \"{name}\"");
    }
    Ok(())
}

pub(super) fn remove(
    draft: &mut Draft,
    publication: &mut Publication,
    members: &[PublicationMember],
) -> Result<()> {
    forbid_all_tables(publication, members)?;
    let before = publication.clone();
    for member in members {
        match member {
            PublicationMember::Table { columns, .. } if !columns.is_empty() => {
                bail!(SYNTAX_ERROR, "column list must not be specified in ALTER PUBLICATION ... DROP")
            }
            PublicationMember::Table { filter: Some(_), .. } => {
                bail!(SYNTAX_ERROR, "cannot use a WHERE clause when removing a table from a publication")
            }
            PublicationMember::Table { name, .. } => {
                for table in tables(draft, name)? {
                    if before.listing(table.id).is_none() {
                        bail!(UNDEFINED_OBJECT, "relation \"{}\" is not part of the publication", table.name);
                    }
                    publication.tables.retain(|listed| listed.table != table.id);
                }
            }
            PublicationMember::Schema(name) => {
                let (schema, name) = schema(draft, name.as_deref())?;
                if !before.schemas.iter().any(|listed| listed.schema == schema) {
                    bail!(UNDEFINED_OBJECT, "tables from schema \"{name}\" are not part of the publication");
                }
                publication.schemas.retain(|listed| listed.schema != schema);
            }
        }
    }
    Ok(())
}

fn forbid_all_tables(publication: &Publication, members: &[PublicationMember]) -> Result<()> {
    if publication.all_tables && !members.is_empty() {
        let name = &publication.name;
        return Err(error!(
            OBJECT_NOT_IN_PREREQUISITE_STATE,
            "publication \"{name}\" is defined as FOR ALL TABLES"
        )
        .with_detail("Tables and schemas cannot be added to or dropped from FOR ALL TABLES publications."));
    }
    Ok(())
}

/// Tests the rules that tie a publication's members to one another, and to its options.
pub(super) fn check(catalog: &Catalog, publication: &Publication) -> Result<()> {
    for listing in &publication.tables {
        let table = catalog.relation(listing.table).ok_or_else(|| vanished(listing.table))?;
        let (name, own) = (&table.name, &publication.name);
        let needs_root = table.partitioning.is_some() && !publication.via_root;
        let mut why = "The table is partitioned, and publish_via_partition_root is false.";
        let message = if listing.columns.is_some() && (needs_root || !publication.schemas.is_empty()) {
            why = if needs_root { why } else { "The publication has the tables of a schema." };
            let schema = catalog.schema(table.schema).map_or("", |schema| &schema.name);
            format!("cannot use column list for relation \"{schema}.{name}\" in publication \"{own}\"")
        } else if listing.filter.is_some() && needs_root {
            format!("cannot use publication WHERE clause for relation \"{name}\"")
        } else {
            continue;
        };
        return Err(error!(INVALID_PARAMETER_VALUE, "{message}").with_detail(why));
    }
    Ok(())
}

/// The table and its heirs. Partitions need no entries, since they go with their parent.
fn tables(draft: &mut Draft, TableName { name, only }: &TableName) -> Result<Vec<Arc<Relation>>> {
    let table = lookup::relation_named(draft, name)?;
    if *only || table.partitioning.is_some() {
        return Ok(vec![table]);
    }
    Ok(draft.catalog().descendants(table.id).into_iter().cloned().collect())
}

fn schema(draft: &Draft, name: Option<&str>) -> Result<(Oid, String)> {
    let current = draft.search_path().explicit.first().copied();
    let id = match name {
        Some(name) => lookup::schema_named(draft, name)?,
        None => current
            .ok_or_else(|| error!(INVALID_SCHEMA_NAME, "no schema has been selected for CURRENT_SCHEMA"))?,
    };
    let schema = draft.catalog().schema(id).ok_or_else(|| vanished(id))?;
    if schema.database == oids::EVERY_DATABASE || schema.temporary.is_some() {
        return Err(error!(INVALID_PARAMETER_VALUE, "cannot add schema \"{}\" to publication", schema.name)
            .with_detail("System schemas and temporary ones cannot be replicated."));
    }
    Ok((id, schema.name.clone()))
}

fn listing(
    draft: &mut Draft,
    table: &Relation,
    columns: &[String],
    filter: Option<&ast::Expr>,
) -> Result<PublishedTable> {
    if table.id >= oids::FIRST_USER {
        lookup::require_owner(draft, table.id)?;
    }
    if !draft.catalog().is_publishable(table) {
        return Err(error!(INVALID_PARAMETER_VALUE, "cannot add relation \"{}\" to publication", table.name)
            .with_detail(
                "Only tables can be replicated, and not if they are temporary, unlogged or the system's.",
            ));
    }
    draft.locks_mut().table(table, TableMode::ShareUpdateExclusive);
    let filter = filter.map(|written| row_filter(draft, table, written)).transpose()?;
    let columns = (!columns.is_empty()).then(|| column_list(table, columns)).transpose()?;
    Ok(PublishedTable { id: draft.new_oid()?, table: table.id, columns, filter })
}

fn column_list(table: &Relation, names: &[String]) -> Result<Vec<ColumnNumber>> {
    let mut numbers = Vec::new();
    for name in names {
        if table.column_named(name).is_none()
            && ["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"].contains(&&**name)
        {
            bail!(INVALID_COLUMN_REFERENCE, "cannot use system column \"{name}\" in publication column list");
        }
        let column = lookup::column_of(table, name)?;
        if column.generated().is_some() {
            bail!(
                INVALID_COLUMN_REFERENCE,
                "cannot use generated column \"{name}\" in publication column list"
            );
        } else if numbers.contains(&column.number) {
            bail!(DUPLICATE_OBJECT, "duplicate column \"{name}\" in publication column list");
        }
        numbers.push(column.number);
    }
    numbers.sort_unstable();
    Ok(numbers)
}

/// A filter runs long after the write, in a reader's session, so it may use nothing that a user can define.
fn row_filter(draft: &Draft, table: &Relation, written: &ast::Expr) -> Result<Expr> {
    let invalid =
        |why: &str| error!(FEATURE_NOT_SUPPORTED, "invalid publication WHERE expression").with_detail(why);
    let filter = match draft.binder().expression(written, Place::RowFilter(table)) {
        Err(error) if error.code == sqlstate::FEATURE_NOT_SUPPORTED => return Err(invalid(&error.message)),
        bound => bound?,
    };
    let mut is_defined = false;
    filter.references(&mut |on| is_defined |= on.id != table.id);
    let is_foreign =
        |part: &Expr| part.ty.oid >= oids::FIRST_USER || matches!(part.callee(), Some(Callee::User(_)));
    if is_defined || filter.any(is_foreign) || draft.binder().volatility(&filter) != Volatility::Immutable {
        return Err(invalid(
            "Only the table's own columns, constants, and built-in types, collations, operators and immutable functions are allowed.",
        ));
    }
    Ok(filter)
}
