//! `pg_stats`: the planner's summaries of columns, for those who may read the columns themselves.

use quorate_catalog::{Column, Privileges, Relation};
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_context::{Context, access};
use quorate_plan::statistics::{Distribution, Statistics};
use quorate_values::encoding::text;
use quorate_values::{Result, Value};

use super::views::of_kinds;
use crate::name_of;

/// PostgreSQL's lists of values are of type `anyarray`. These are arrays of text, which print alike.
pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Statement |cx|
    pg_stats = 12053 for row in rows(cx)? => {
        schemaname: NAME = name_of(cx, row.table.schema),
        tablename: NAME = &row.table.name,
        attname: NAME = &row.column.name,
        inherited: BOOL = false,
        null_frac: FLOAT4 = row.null_share,
        avg_width: INT4 = row.width,
        n_distinct: FLOAT4 = row.distinct,
        most_common_vals: TEXT_ARRAY = crate::unless_empty(row.common.iter().map(|(value, _)| value)),
        most_common_freqs: FLOAT4_ARRAY = crate::unless_empty(row.common.iter().map(|(_, share)| *share)),
        histogram_bounds: TEXT_ARRAY = crate::unless_empty(&row.bounds),
        correlation: FLOAT4,
        most_common_elems: TEXT_ARRAY, most_common_elem_freqs: FLOAT4_ARRAY, elem_count_histogram: FLOAT4_ARRAY,
    }
};

struct Row<'a> {
    table: &'a Relation,
    column: &'a Column,
    null_share: f32,
    width: i32,
    /// Negative for a share of the rows.
    distinct: f32,
    /// The commonest first.
    common: Vec<(String, f32)>,
    bounds: Vec<String>,
}

impl<'a> Row<'a> {
    fn new(cx: &Context, table: &'a Relation, column: &'a Column, known: &Distribution) -> Result<Self> {
        let print = |value: &Value| text::to_string(value, column.ty, cx);
        let common = known.common.iter().map(|(value, share)| Ok((print(value)?, *share as f32)));
        let mut common = common.collect::<Result<Vec<_>>>()?;
        common.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        let length = column.ty.base(cx.catalog()).info(cx.catalog())?.length;
        Ok(Row {
            table,
            column,
            null_share: known.null_share as f32,
            width: if length > 0 { length.into() } else { known.width.round() as i32 },
            distinct: known.distinct_share().map_or(known.distinct.round(), |share| -share) as f32,
            common,
            bounds: known.bounds.iter().map(print).collect::<Result<_>>()?,
        })
    }
}

fn rows(cx: &Context) -> Result<Vec<Row<'_>>> {
    let (statistics, authority, mut rows) = (Statistics::of_node(cx), access::authority(cx), Vec::new());
    statistics.catch_up(cx)?;
    for table in
        of_kinds(cx, "rm").filter(|table| table.space.is_some() && !cx.search_path().is_foreign(table))
    {
        let whole = access::privileges(cx, table.id);
        let is_readable =
            |column: &&Column| (whole | authority.column_privileges(column)).contains(Privileges::SELECT);
        if access::row_security_applies(cx, table) || !table.live_columns().any(|column| is_readable(&column))
        {
            continue;
        }
        let Some(summary) = statistics.shown(cx, table, quorate_execute::evaluate)? else { continue };
        for column in table.live_columns().filter(is_readable) {
            if let Some(known) = summary.column(table, column.position()) {
                rows.push(Row::new(cx, table, column, known)?);
            }
        }
    }
    Ok(rows)
}
