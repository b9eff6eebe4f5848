//! Schemas, tables, views, columns, sequences and domains.

use std::collections::BTreeSet;

use quorate_bind::Binder;
use quorate_catalog::collation::{CollationId, NamedCollation, collation_with_id};
use quorate_catalog::{
    CheckOption, Column, ColumnDefault, Domain, Operation, Relation, RelationKind, Sequence, UserType,
    has_instead_trigger,
};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, computed};
use quorate_deparse::{Deparser, expression_text};
use quorate_values::Result;

use super::{DataType, database, known_columns, known_relations, knows_whole, owns, yes_or_no};
use crate::functions::is_updatable;
use crate::pg_catalog::classes::Class;
use crate::pg_catalog::collations::{collations, libc_locale};
use crate::pg_catalog::views::view_definition;
use crate::{defined_types, name_of, schemas, with_parts};

pub const RELATIONS: &[ComputedRelation] = computed! { in INFORMATION_SCHEMA from Statement |cx|
    information_schema_catalog_name = 13001 for name in [database(cx)] => { catalog_name: NAME = name }

    character_sets = 13002 for name in [database(cx)] => {
        character_set_catalog: NAME, character_set_schema: NAME, character_set_name: NAME = "UTF8",
        character_repertoire: NAME = "UCS", form_of_use: NAME = "UTF8", default_collate_catalog: NAME = name,
        default_collate_schema: NAME = "pg_catalog",
        default_collate_name: NAME = cx.catalog().database(cx.database()).map(|own| libc_locale(own)),
    }

    collations = 13090 for collation in collations(cx) => {
        collation_catalog: NAME = database(cx), collation_schema: NAME = name_of(cx, collation.schema),
        collation_name: NAME = &collation.name, pad_attribute: VARCHAR = "NO PAD",
    }

    collation_character_set_applicability = 13091 for collation in collations(cx) => {
        collation_catalog: NAME = database(cx), collation_schema: NAME = name_of(cx, collation.schema),
        collation_name: NAME = &collation.name, character_set_catalog: NAME, character_set_schema: NAME,
        character_set_name: NAME = "UTF8",
    }

    schemata = 13003 for schema in schemas(cx).filter(|schema| knows_whole(cx, schema.id)) => {
        catalog_name: NAME = database(cx),
        schema_name: NAME = &schema.name,
        schema_owner: NAME = name_of(cx, schema.owner),
        default_character_set_catalog: NAME, default_character_set_schema: NAME,
        default_character_set_name: NAME,
        sql_path: VARCHAR,
    }

    tables = 13004 for table in known_relations(cx, "rpv") => {
        table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, table.schema),
        table_name: NAME = &table.name,
        table_type: VARCHAR = match (Class { table, index: None }).kind() {
            _ if table.is_temporary() => "LOCAL TEMPORARY",
            'v' => "VIEW",
            _ => "BASE TABLE",
        },
        self_referencing_column_name: NAME, reference_generation: VARCHAR,
        user_defined_type_catalog: NAME, user_defined_type_schema: NAME, user_defined_type_name: NAME,
        is_insertable_into: VARCHAR = yes_or_no(is_updatable(cx, table, None)),
        is_typed: VARCHAR = "NO",
        commit_action: VARCHAR,
    }

    columns = 13005 for Attribute { table, column, ty, domain, identity } in attributes(cx) => {
        table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, table.schema),
        table_name: NAME = &table.name,
        column_name: NAME = &column.name,
        ordinal_position: INT4 = column.number,
        column_default: VARCHAR = match &column.default {
            Some(ColumnDefault::Expression(value)) => Some(expression_text(Binder::new(cx), value, table)?),
            _ => None,
        },
        is_nullable: VARCHAR =
            yes_or_no(!column.not_null && !domain.is_some_and(|(_, domain)| domain.not_null)),
        data_type: VARCHAR = ty.name(),
        character_maximum_length: INT4 = ty.length(),
        character_octet_length: INT4 = ty.octets(),
        numeric_precision: INT4 = ty.precision(),
        numeric_precision_radix: INT4 = ty.radix(),
        numeric_scale: INT4 = ty.scale(),
        datetime_precision: INT4 = ty.datetime_precision(),
        interval_type: VARCHAR = ty.interval_type(),
        interval_precision: INT4,
        character_set_catalog: NAME, character_set_schema: NAME, character_set_name: NAME,
        collation_catalog: NAME = column.collation.as_ref().and(database(cx)),
        collation_schema: NAME = declared(cx, column.collation).and_then(|it| name_of(cx, it.schema)),
        collation_name: NAME = declared(cx, column.collation).map(|it| &it.name),
        domain_catalog: NAME = domain.and(database(cx)),
        domain_schema: NAME = domain.and_then(|(named, _)| name_of(cx, named.schema)),
        domain_name: NAME = domain.map(|(named, _)| &named.name),
        udt_catalog: NAME = database(cx),
        udt_schema: NAME = ty.udt_schema(),
        udt_name: NAME = ty.udt_name(),
        scope_catalog: NAME, scope_schema: NAME, scope_name: NAME, maximum_cardinality: INT4,
        dtd_identifier: NAME = column.number.to_string(),
        is_self_referencing: VARCHAR = "NO",
        is_identity: VARCHAR = yes_or_no(identity.is_some()),
        identity_generation: VARCHAR =
            column.identity().map(|own| if own.always { "ALWAYS" } else { "BY DEFAULT" }),
        identity_start: VARCHAR = identity.map(|sequence| sequence.start.to_string()),
        identity_increment: VARCHAR = identity.map(|sequence| sequence.increment.to_string()),
        identity_maximum: VARCHAR = identity.map(|sequence| sequence.max.to_string()),
        identity_minimum: VARCHAR = identity.map(|sequence| sequence.min.to_string()),
        identity_cycle: VARCHAR = yes_or_no(identity.is_some_and(|sequence| sequence.cycle)),
        is_generated: VARCHAR = if column.generated().is_some() { "ALWAYS" } else { "NEVER" },
        generation_expression: VARCHAR = column.generated()
            .map(|value| expression_text(Binder::new(cx), value, table)).transpose()?,
        is_updatable: VARCHAR = yes_or_no(is_updatable(cx, table, Some(column.position()))),
    }

    column_udt_usage = 13006 for Attribute { table, column, ty, .. } in attributes(cx) => {
        udt_catalog: NAME = database(cx), udt_schema: NAME = ty.udt_schema(), udt_name: NAME = ty.udt_name(),
        table_catalog: NAME = database(cx), table_schema: NAME = name_of(cx, table.schema),
        table_name: NAME = &table.name, column_name: NAME = &column.name,
    }

    column_domain_usage = 13007
    for (Attribute { table, column, .. }, (domain, _)) in with_parts(attributes(cx), |each| each.domain) => {
        domain_catalog: NAME = database(cx), domain_schema: NAME = name_of(cx, domain.schema),
        domain_name: NAME = &domain.name, table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, table.schema), table_name: NAME = &table.name,
        column_name: NAME = &column.name,
    }

    views = 13008 for view in known_relations(cx, "v") => {
        table_catalog: NAME = database(cx),
        table_schema: NAME = name_of(cx, view.schema),
        table_name: NAME = &view.name,
        view_definition: VARCHAR = view_definition(cx, view)?.filter(|_| owns(cx, view.id)),
        check_option: VARCHAR = match view.view.as_ref().and_then(|view| view.check_option) {
            None => "NONE",
            Some(CheckOption::Local) => "LOCAL",
            Some(CheckOption::Cascaded) => "CASCADED",
        },
        is_updatable: VARCHAR = yes_or_no(is_updatable(cx, view, None)),
        is_insertable_into: VARCHAR = yes_or_no(is_updatable(cx, view, None)),
        is_trigger_updatable: VARCHAR = yes_or_no(has_instead_trigger(view, Operation::Update)),
        is_trigger_deletable: VARCHAR = yes_or_no(has_instead_trigger(view, Operation::Delete)),
        is_trigger_insertable_into: VARCHAR = yes_or_no(has_instead_trigger(view, Operation::Insert)),
    }

    view_table_usage = 13009
    for (view, table) in with_parts(known_relations(cx, "v"), |view| tables_read(cx, view)) => {
        view_catalog: NAME = database(cx), view_schema: NAME = name_of(cx, view.schema),
        view_name: NAME = &view.name,
        table_catalog: NAME = database(cx), table_schema: NAME = name_of(cx, table.schema),
        table_name: NAME = &table.name,
    }

    sequences = 13010
    for (relation, sequence) in with_parts(known_relations(cx, "S"), |each| free_sequence(cx, each)) => {
        sequence_catalog: NAME = database(cx),
        sequence_schema: NAME = name_of(cx, relation.schema),
        sequence_name: NAME = &relation.name,
        data_type: VARCHAR = sequence.ty.name(cx),
        numeric_precision: INT4 = DataType::beneath(cx, sequence.ty).precision(),
        numeric_precision_radix: INT4 = 2,
        numeric_scale: INT4 = 0,
        start_value: VARCHAR = sequence.start.to_string(),
        minimum_value: VARCHAR = sequence.min.to_string(),
        maximum_value: VARCHAR = sequence.max.to_string(),
        increment: VARCHAR = sequence.increment.to_string(),
        cycle_option: VARCHAR = yes_or_no(sequence.cycle),
    }

    domains = 13011 for (named, domain, ty) in domains(cx) => {
        domain_catalog: NAME = database(cx),
        domain_schema: NAME = name_of(cx, named.schema),
        domain_name: NAME = &named.name,
        data_type: VARCHAR = ty.name(),
        character_maximum_length: INT4 = ty.length(),
        character_octet_length: INT4 = ty.octets(),
        character_set_catalog: NAME, character_set_schema: NAME, character_set_name: NAME,
        collation_catalog: NAME = domain.collation.as_ref().and(database(cx)),
        collation_schema: NAME = declared(cx, domain.collation).and_then(|it| name_of(cx, it.schema)),
        collation_name: NAME = declared(cx, domain.collation).map(|it| &it.name),
        numeric_precision: INT4 = ty.precision(),
        numeric_precision_radix: INT4 = ty.radix(),
        numeric_scale: INT4 = ty.scale(),
        datetime_precision: INT4 = ty.datetime_precision(),
        interval_type: VARCHAR = ty.interval_type(),
        interval_precision: INT4,
        domain_default: VARCHAR = domain_default(cx, domain)?,
        udt_catalog: NAME = database(cx),
        udt_schema: NAME = ty.udt_schema(),
        udt_name: NAME = ty.udt_name(),
        scope_catalog: NAME, scope_schema: NAME, scope_name: NAME, maximum_cardinality: INT4,
        dtd_identifier: NAME = "1",
    }
};

#[derive(Clone, Copy)]
struct Attribute<'a> {
    table: &'a Relation,
    column: &'a Column,
    ty: DataType<'a>,
    domain: Option<(&'a UserType, &'a Domain)>,
    identity: Option<&'a Sequence>,
}

fn attributes(cx: &Context) -> impl Iterator<Item = Attribute<'_>> {
    with_parts(known_relations(cx, "rpv"), |table| known_columns(cx, table)).map(|(table, column)| {
        Attribute {
            table,
            column,
            ty: DataType::beneath(cx, column.ty),
            domain: cx
                .catalog()
                .defined_type(column.ty.oid)
                .and_then(|named| Some((&**named, named.domain()?))),
            identity: column
                .identity()
                .and_then(|identity| cx.catalog().relation(identity.sequence)?.sequence.as_ref()),
        }
    })
}

pub(super) fn domains(cx: &Context) -> impl Iterator<Item = (&UserType, &Domain, DataType<'_>)> {
    let known = defined_types(cx).filter(|named| knows_whole(cx, named.id));
    with_parts(known, UserType::domain)
        .map(move |(named, domain)| (named, domain, DataType { cx, ty: domain.base }))
}

fn domain_default(cx: &Context, domain: &Domain) -> Result<Option<String>> {
    domain
        .default
        .as_ref()
        .map(|default| Deparser::new(Binder::new(cx), false).expression(default))
        .transpose()
}

/// The sequence, unless it belongs to an identity column.
fn free_sequence<'a>(cx: &Context, relation: &'a Relation) -> Option<&'a Sequence> {
    let identity = |(table, column)| cx.catalog().relation(table)?.column(column).identity();
    let sequence = relation.sequence.as_ref()?;
    sequence
        .owned_by
        .and_then(identity)
        .is_none_or(|identity| identity.sequence != relation.id)
        .then_some(sequence)
}

fn tables_read<'a>(cx: &'a Context, view: &Relation) -> Vec<&'a Relation> {
    let mut ids = BTreeSet::new();
    view.view.iter().for_each(|view| view.query.references(&mut |address| _ = ids.insert(address.id)));
    let read = ids.into_iter().filter(|id| owns(cx, *id)).filter_map(|id| cx.catalog().relation(id));
    read.filter(|table| table.is_table() || table.kind == RelationKind::View).map(|table| &**table).collect()
}

fn declared(cx: &Context, collation: Option<CollationId>) -> Option<&NamedCollation> {
    Some(collation_with_id(cx.catalog(), collation?)?)
}
