//! What a reader's publications, taken together, show of one table.

use std::sync::Arc;

use quorate_catalog::tree::Expr;
use quorate_catalog::{Catalog, Column, Coverage, NamedType, Oid, Operation, Publication, Relation, oids};
use quorate_context::Context;
use quorate_execute::RowExpressions;
use quorate_pgoutput::Message;
use quorate_values::{Result, Type, Value, bail};

use super::encoded;

/// A reader knows the types with lower ids without being told.
const FIRST_DESCRIBED_TYPE: Oid = 10_000;

pub(super) struct Published {
    pub shown_as: Arc<Relation>,
    /// The position in the table's own rows, and the type, of each column that is shown.
    pub columns: Vec<(usize, Type)>,
    /// The messages that must precede the first change.
    pub description: Vec<Vec<u8>>,
    /// Each operation that is published, with the condition on its rows.
    operations: Vec<(Operation, Option<RowExpressions>)>,
}

impl Published {
    pub fn new(cx: &Context, table: &Arc<Relation>, names: &[String]) -> Result<Option<Self>> {
        let covering = publications(cx, names)?.into_iter();
        let all: Vec<_> = covering.filter_map(|it| Some((it, it.coverage(cx.catalog(), table)?))).collect();
        let Some((_, top)) = all.iter().max_by_key(|(_, coverage)| coverage.height) else { return Ok(None) };
        let (shown_as, height) = (top.shown_as, top.height);
        let topmost = || all.iter().filter(|(_, coverage)| coverage.height == height);
        let shown = shown_columns(top);
        if topmost().any(|(_, coverage)| shown_columns(coverage) != shown) {
            let name = &shown_as.name;
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot use different column lists for table \"{name}\" in different publications"
            );
        }
        let own_position = |column: &Column| table.column_named(&column.name).map_or(0, Column::position);
        let mut operations = Vec::new();
        for operation in [Operation::Insert, Operation::Update, Operation::Delete, Operation::Truncate] {
            if !all.iter().any(|(publication, _)| publication.operations.contains(&operation)) {
                continue;
            }
            let publishing = topmost().filter(|(publication, _)| publication.operations.contains(&operation));
            // One publication without a filter lets every row through.
            let filters: Option<Vec<_>> =
                publishing.map(|(_, coverage)| coverage.listing?.filter.clone()).collect();
            let filter = filters.filter(|filters| !filters.is_empty()).map(|filters| {
                let mut filter = Expr::or(filters);
                filter.move_row_columns(|position| own_position(&shown_as.columns[position]));
                RowExpressions::compile(&[&filter], cx.catalog())
            });
            operations.push((operation, filter.transpose()?));
        }
        Ok(Some(Self {
            shown_as: shown_as.clone(),
            columns: shown.iter().map(|column| (own_position(column), column.ty)).collect(),
            description: describe(cx, shown_as, &shown)?,
            operations,
        }))
    }

    pub fn has(&self, operation: Operation) -> bool {
        self.operations.iter().any(|(own, _)| *own == operation)
    }

    /// The row, if the operation is published for such a one.
    pub fn admitted<'r>(
        &self,
        cx: &Context,
        operation: Operation,
        row: Option<&'r [Value]>,
    ) -> Result<Option<&'r [Value]>> {
        match (self.operations.iter().find(|(own, _)| *own == operation), row) {
            (Some((_, None)), row) => Ok(row),
            (Some((_, Some(filter))), Some(row)) => {
                Ok((filter.evaluate(0, row, cx)?.as_bool() == Some(true)).then_some(row))
            }
            _ => Ok(None),
        }
    }
}

/// The publications as they were at the change. One that was made later had nothing to publish yet.
fn publications<'a>(cx: &'a Context, names: &[String]) -> Result<Vec<&'a Publication>> {
    fn named<'a>(catalog: &'a Catalog, database: Oid, name: &str) -> Option<&'a Publication> {
        catalog.publications(database).iter().find(|publication| publication.name == name)
    }
    let mut found = Vec::new();
    for name in names {
        match named(cx.catalog(), cx.database(), name) {
            Some(publication) => found.push(publication),
            None if named(&cx.session().catalog_view()?.catalog, cx.database(), name).is_some() => {}
            None => bail!(UNDEFINED_OBJECT, "publication \"{name}\" does not exist"),
        }
    }
    Ok(found)
}

fn shown_columns<'a>(coverage: &Coverage<'a>) -> Vec<&'a Column> {
    let listed = coverage.listing.and_then(|listing| listing.columns.as_ref());
    let stored = coverage.shown_as.live_columns().filter(|column| column.generated().is_none());
    stored.filter(|column| listed.is_none_or(|listed| listed.contains(&column.number))).collect()
}

fn describe(cx: &Context, table: &Relation, shown: &[&Column]) -> Result<Vec<Vec<u8>>> {
    let (catalog, encoding, mut messages) = (cx.catalog(), cx.settings().client_encoding, Vec::new());
    let schema_name = |id: Option<Oid>| {
        let schema = id.filter(|id| *id != oids::PG_CATALOG).and_then(|id| catalog.schema(id));
        encoding.encode(schema.map_or("", |schema| &schema.name))
    };
    for ty in shown.iter().map(|column| column.ty).filter(|ty| ty.oid >= FIRST_DESCRIBED_TYPE) {
        let base = ty.base(catalog);
        let schema = match catalog.named_type(base.oid) {
            Some(NamedType::User(defined)) => Some(defined.schema),
            Some(NamedType::Row(relation)) => Some(relation.schema),
            None => catalog.builtin_type_schema(cx.database(), base),
        };
        let (schema, info) = (schema_name(schema)?, base.info(catalog)?);
        messages.push(encoded(&Message::Type {
            id: ty.oid,
            schema: &schema,
            name: &encoding.encode(&info.name)?,
        }));
    }
    let key = table.identity_columns().unwrap_or_default();
    let names = shown.iter().map(|column| encoding.encode(&column.name)).collect::<Result<Vec<_>>>()?;
    let columns = shown.iter().zip(&names).map(|(column, name)| quorate_pgoutput::Column {
        is_key: key.contains(&column.number),
        name,
        ty: column.ty.oid,
        modifier: column.ty.modifier,
    });
    messages.push(encoded(&Message::Relation {
        id: table.id,
        schema: &schema_name(Some(table.schema))?,
        name: &encoding.encode(&table.name)?,
        identity: table.replica_identity.letter() as u8,
        columns: columns.collect(),
    }));
    Ok(messages)
}
