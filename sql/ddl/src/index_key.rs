//! The parts of an index key or a partition key: their expressions, collations and operator classes.

use quorate_bind::{Place, check_accepts, collation, operator_class};
use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::ExprKind;
use quorate_catalog::{Catalog, ColumnNumber, IndexKey, KeyOrdering, KeyPart, Relation};
use quorate_context::indexing;
use quorate_syntax::ast;
use quorate_syntax::ast::IndexElement;
use quorate_values::index::Method;
use quorate_values::{Category, Result, Type, bail, error};

use super::draft::Draft;

pub(super) fn index_key(
    draft: &Draft,
    table: &Relation,
    element: &IndexElement,
    method: &Method,
) -> Result<IndexKey> {
    let (part, KeyOrdering { collation, operator_class }) =
        key_part(draft, table, element, Place::IndexKey(table), method)?;
    let descending = element.descending == Some(true);
    let nulls_first = element.nulls_first.unwrap_or(descending);
    let mut key = IndexKey {
        part,
        descending,
        nulls_first,
        collation,
        operator_class,
        class_options: Vec::new(),
        extension: None,
    };
    if let Some(name) = element.operator_class.as_ref().filter(|_| !element.class_options.is_empty()) {
        let known = indexing::declared().class(method, &name.name).map_or(&[][..], |class| class.parameters);
        if known.is_empty() {
            bail!(INVALID_PARAMETER_VALUE, "operator class {} has no options", name.name);
        }
        super::options::set_parameters(&mut key.class_options, &element.class_options, known)?;
        key.operator_class = Some(name.name.clone());
    }
    settle_class(draft, table, method, &mut key).map(|()| key)
}

/// Checks a key's class against the type that the key now has, and records which extension it needs.
pub(super) fn settle_class(
    draft: &Draft,
    table: &Relation,
    method: &Method,
    key: &mut IndexKey,
) -> Result<()> {
    let (catalog, ty) = (draft.catalog(), key.part.ty(table));
    let recorded = key.operator_class.as_deref().and_then(|name| indexing::declared().class(method, name));
    match recorded {
        Some(class) => check_accepts(catalog, class, ty)?,
        None => operator_class(draft.binder(), method, None, ty).map(drop)?,
    }
    let class = recorded.or_else(|| indexing::declared().default_class(method, ty, catalog));
    let of_type = ty.base(catalog).extension().map(|extension| extension.oid);
    key.extension = class.and_then(|class| Some(class.extension?.oid)).filter(|id| Some(*id) != of_type);
    Ok(())
}

/// Binds one part of an index key or partition key, and gives what its definition must say of its order.
pub(super) fn key_part(
    draft: &Draft,
    table: &Relation,
    element: &IndexElement,
    place: Place,
    method: &Method,
) -> Result<(KeyPart, KeyOrdering)> {
    let mut expression = draft.binder().expression(&element.expr, place)?;
    let declared =
        element.collation.as_ref().map(|name| collation::named(draft.binder(), name, expression.ty));
    let mut collation = declared.transpose()?;
    while let ExprKind::Collate { operand, collation: inner } = &mut expression.kind {
        collation = collation.or(Some(*inner));
        expression = operand.take();
    }
    let class = operator_class(draft.binder(), method, element.operator_class.as_ref(), expression.ty)?;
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
    let operator_class = class.map(|class| class.name.to_string());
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
