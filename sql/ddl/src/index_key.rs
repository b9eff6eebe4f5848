//! The parts of an index key or a partition key: their expressions, collations and operator classes.

use quorate_bind::{Place, collation};
use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::ExprKind;
use quorate_catalog::{Catalog, ColumnNumber, IndexKey, IndexMethod, KeyOrdering, KeyPart, Relation};
use quorate_syntax::ast;
use quorate_syntax::ast::{IndexElement, Name};
use quorate_values::{Category, Result, Type, bail, error};

use super::draft::Draft;
use super::index_method::check_gin_key;

/// Beside those for patterns, the operator classes that are no type's default, and so appear in definitions.
const OTHER_NAMED_CLASSES: [&str; 3] = ["cidr_ops", "jsonb_path_ops", "varchar_ops"];
/// Types that take each other's operator classes, since one is read as the other without conversion.
const SHARING_CLASSES: [&[Type]; 2] = [&[Type::INET, Type::CIDR], &[Type::BIT, Type::VARBIT]];

pub(super) fn index_key(
    draft: &Draft,
    table: &Relation,
    element: &IndexElement,
    method: IndexMethod,
) -> Result<IndexKey> {
    let (part, KeyOrdering { collation, operator_class }) =
        key_part(draft, table, element, Place::IndexKey(table), method)?;
    let descending = element.descending == Some(true);
    let nulls_first = element.nulls_first.unwrap_or(descending);
    Ok(IndexKey { part, descending, nulls_first, collation, operator_class })
}

/// Binds one part of an index key or partition key, and gives what its definition must say of its order.
pub(super) fn key_part(
    draft: &Draft,
    table: &Relation,
    element: &IndexElement,
    place: Place,
    method: IndexMethod,
) -> Result<(KeyPart, KeyOrdering)> {
    let mut expression = draft.binder().expression(&element.expr, place)?;
    let declared =
        element.collation.as_ref().map(|name| collation::named(draft.binder(), name, expression.ty));
    let mut collation = declared.transpose()?;
    while let ExprKind::Collate { operand, collation: inner } = &mut expression.kind {
        collation = collation.or(Some(*inner));
        expression = operand.take();
    }
    let class = element.operator_class.as_ref();
    if method == IndexMethod::Gin {
        check_gin_key(draft.catalog(), expression.ty, class)?;
    } else {
        check_ordered(draft.catalog(), expression.ty)?;
        class.map_or(Ok(()), |class| check_operator_class(draft.catalog(), class, expression.ty))?;
    }
    if expression.ty.category(draft.catalog()) == Category::Pseudo {
        bail!(
            INVALID_TABLE_DEFINITION,
            "a key cannot have pseudo-type {}",
            expression.ty.name(draft.catalog())
        );
    }
    let part = match expression.as_column() {
        Some(column) => KeyPart::Column(column.position as ColumnNumber + 1),
        None => KeyPart::Expression { ty: expression.ty, expression },
    };
    let collation = collation.filter(|&id| {
        id != CollationId::DEFAULT || collation::of_key(draft.catalog(), table, &part) != Some(id)
    });
    let operator_class = class
        .map(|class| class.name.clone())
        .filter(|class| class.contains("_pattern_") || OTHER_NAMED_CLASSES.contains(&class.as_str()));
    Ok((part, KeyOrdering { collation, operator_class }))
}

pub(super) fn check_ordered(catalog: &Catalog, ty: Type) -> Result<()> {
    if !ty.is_ordered(catalog) {
        bail!(
            UNDEFINED_OBJECT,
            "data type {} has no default operator class for access method \"btree\"",
            ty.name(catalog)
        );
    }
    Ok(())
}

/// Accepts the built-in classes, which all order as the type does.
fn check_operator_class(catalog: &Catalog, class: &Name, ty: Type) -> Result<()> {
    let stem = class.name.strip_suffix("_pattern_ops").or(class.name.strip_suffix("_ops"));
    if matches!(stem, Some("array" | "enum" | "record")) {
        return Ok(());
    }
    let Some(class_type) = stem.and_then(quorate_values::types::builtin_named) else {
        bail!(UNDEFINED_OBJECT, "operator class \"{class}\" does not exist for access method \"btree\"")
    };
    let base = ty.base(catalog);
    let are_both_text = base.is_collatable(catalog) && class_type.is_collatable(catalog);
    let is_alike = |types: &[Type]| types.contains(&base.unmodified()) && types.contains(&class_type);
    let is_oid = class_type == Type::OID && (base.is(Type::INT4) || base.is_object_name());
    if !base.is(class_type) && !are_both_text && !is_oid && !SHARING_CLASSES.into_iter().any(is_alike) {
        bail!(DATATYPE_MISMATCH, "operator class \"{class}\" does not accept data type {}", ty.name(catalog));
    }
    Ok(())
}

pub(super) fn included_column(table: &Relation, element: &IndexElement) -> Result<ColumnNumber> {
    let ast::ExprKind::Column(path) = &element.expr.kind else {
        bail!(FEATURE_NOT_SUPPORTED, "expressions are not supported in included columns")
    };
    let IndexElement { collation: None, operator_class: None, descending: None, nulls_first: None, .. } =
        element
    else {
        bail!(
            INVALID_OBJECT_DEFINITION,
            "including column does not support a collation, operator class or ordering"
        )
    };
    let name = path.join(".");
    table
        .column_named(&name)
        .map(|column| column.number)
        .ok_or_else(|| error!(UNDEFINED_COLUMN, "column \"{name}\" does not exist"))
}
