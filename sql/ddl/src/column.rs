//! Column definitions: types, defaults, serial, identity and generated columns.

use quorate_bind::Place;
use quorate_catalog::collation::{CollationId, type_collation};
use quorate_catalog::tree::{Call, CallStyle, Callee, Expr, ExprKind};
use quorate_catalog::{Catalog, Column, ColumnDefault, ColumnNumber, Oid, Relation, RelationKind};
use quorate_syntax::ast;
use quorate_syntax::ast::{Name, TypeName};
use quorate_syntax::ddl::{ColumnDefinition, ColumnOption};
use quorate_values::{Category, Error, Kind, Result, Type, bail, error};

use super::draft::{Draft, relation_in};
use super::lookup::column_of;
use super::sequence;

pub(super) fn is_system_column(name: &str) -> bool {
    matches!(name, "tableoid" | "ctid" | "xmin" | "xmax" | "cmin" | "cmax")
}

/// Fails unless a new column of the relation can have this name.
pub(super) fn check_column_name(relation: &Relation, name: &str) -> Result<()> {
    if is_system_column(name) && !matches!(relation.kind, RelationKind::View | RelationKind::CompositeType) {
        bail!(DUPLICATE_COLUMN, "column name \"{name}\" conflicts with a system column name");
    }
    if relation.column_named(name).is_some() {
        bail!(DUPLICATE_COLUMN, "column \"{name}\" of relation \"{}\" already exists", relation.name);
    }
    Ok(())
}

/// The number in `to` of the column that has the same name as a column of `from`, which it must have.
pub(super) fn column_moved(from: &Relation, to: &Relation, number: ColumnNumber) -> ColumnNumber {
    to.column_named(&from.column(number).name).map_or(number, |column| column.number)
}

/// An expression over the columns of `from`, as one over the like-named columns of `to`.
pub(super) fn expression_moved(from: &Relation, to: &Relation, expression: &Expr) -> Result<Expr> {
    if expression.any(|part| matches!(&part.kind, ExprKind::Row(row) if row.whole.is_some()))
        && from.id != to.id
    {
        bail!(FEATURE_NOT_SUPPORTED, "cannot convert whole-row table reference");
    }
    let mut moved = expression.clone();
    moved.move_row_columns(|position| column_moved(from, to, position as ColumnNumber + 1) as usize - 1);
    Ok(moved)
}

/// The integer type behind `serial` and its kin.
fn serial_type(name: &TypeName) -> Option<Type> {
    match name.name.name.as_str() {
        _ if name.name.schema.is_some() => None,
        "smallserial" | "serial2" => Some(Type::INT2),
        "serial" | "serial4" => Some(Type::INT4),
        "bigserial" | "serial8" => Some(Type::INT8),
        _ => None,
    }
}

/// What a column's options come to, once they are known not to conflict.
#[derive(Default)]
struct Declared<'a> {
    not_null: Option<bool>,
    value: Option<&'a ColumnOption>,
}

impl<'a> Declared<'a> {
    fn of(definition: &'a ColumnDefinition, is_serial: bool, table: &str) -> Result<Self> {
        let conflict = |what: &str| {
            error!(SYNTAX_ERROR, "{what} for column \"{}\" of table \"{table}\"", definition.name)
        };
        let mut declared = Self { not_null: is_serial.then_some(true), value: None };
        for option in &definition.options {
            let is_value = matches!(
                option,
                ColumnOption::Default(_) | ColumnOption::Generated(_) | ColumnOption::Identity(_)
            );
            if is_value && (declared.value.replace(option).is_some() || is_serial) {
                return Err(conflict("multiple default values specified"));
            }
            let not_null = match option {
                ColumnOption::Null => false,
                ColumnOption::NotNull | ColumnOption::Identity(_) => true,
                ColumnOption::Default(_) | ColumnOption::Generated(_) => continue,
                // Rows are compressed by the page, whatever a column asks for.
                ColumnOption::Compression(_) => continue,
            };
            if declared.not_null.replace(not_null) == Some(!not_null) {
                return Err(conflict("conflicting NULL/NOT NULL declarations"));
            }
        }
        Ok(declared)
    }
}

/// A column with only its name, type and collation.
pub(super) fn bare_column(draft: &Draft, definition: &ColumnDefinition) -> Result<Column> {
    let name = definition.ty.as_ref().ok_or_else(|| Error::internal("a new column has no type"))?;
    let ty = match serial_type(name) {
        Some(_) if name.array => bail!(FEATURE_NOT_SUPPORTED, "array of serial is not implemented"),
        Some(ty) => ty,
        None => draft.binder().type_name(name)?,
    };
    let collation = collation_named(draft, definition.collation.as_ref(), ty)?;
    Ok(Column { collation, ..Column::new(0, &definition.name, ty) })
}

/// Checks a COLLATE clause, and gives the collation to record.
pub(super) fn collation_named(draft: &Draft, name: Option<&Name>, ty: Type) -> Result<Option<CollationId>> {
    let Some(name) = name else { return Ok(None) };
    let id = quorate_bind::collation::named(draft.binder(), name, ty)?;
    Ok(Some(id).filter(|&id| id != CollationId::DEFAULT || type_collation(draft.catalog(), ty) != Some(id)))
}

/// Fails unless values of the type can be kept in a column of the relation.
pub(super) fn check_column_type(
    catalog: &Catalog,
    relation: &Relation,
    column: &str,
    ty: Type,
) -> Result<()> {
    quorate_fiber::check_stack()?;
    let info = ty.info(catalog)?;
    match &info.kind {
        _ if ty.oid == relation.row_type => {
            bail!(
                INVALID_TABLE_DEFINITION,
                "composite type {} cannot be made a member of itself",
                relation.name
            )
        }
        _ if matches!(info.category, Category::Pseudo | Category::Unknown) => {
            bail!(INVALID_TABLE_DEFINITION, "column \"{column}\" has pseudo-type {}", ty.name(catalog))
        }
        Kind::Array { element } => check_column_type(catalog, relation, column, Type::new(*element)),
        Kind::Domain { base } => check_column_type(catalog, relation, column, *base),
        Kind::Range(types) | Kind::Multirange(types) => {
            check_column_type(catalog, relation, column, Type::new(types.subtype))
        }
        Kind::Composite(row) => {
            row.fields.iter().try_for_each(|field| check_column_type(catalog, relation, column, field.ty))
        }
        _ => Ok(()),
    }
}

/// Gives a column that the table now has its nullability and its default, creating any sequence.
pub(super) fn apply_column_options(draft: &mut Draft, id: Oid, definition: &ColumnDefinition) -> Result<()> {
    let table = draft.relation(id)?;
    let column = column_of(&table, &definition.name)?;
    let is_serial = definition.ty.as_ref().and_then(serial_type).is_some();
    let declared = Declared::of(definition, is_serial, &table.name)?;
    if column.generated().is_some() && (is_serial || declared.value.is_some()) {
        bail!(
            INVALID_COLUMN_DEFINITION,
            "column \"{}\" inherits from generated column but specifies its own value",
            column.name
        );
    }
    if definition.ty.is_none()
        && matches!(declared.value, Some(ColumnOption::Identity(_) | ColumnOption::Generated(_)))
    {
        bail!(
            FEATURE_NOT_SUPPORTED,
            "identity and generated columns are not supported on partitions or typed tables"
        );
    }
    let default = match declared.value {
        Some(ColumnOption::Default(value)) => {
            default_value(draft, &column.name, column.ty, value)?.map(ColumnDefault::Expression)
        }
        Some(ColumnOption::Generated(value)) => {
            let expression = draft.binder().expression(value, Place::Generated(&table))?;
            // A constant in it that fails would fail every row.
            quorate_execute::RowExpressions::for_table(&[&expression], id, draft.catalog())?;
            Some(ColumnDefault::Generated(assign_default(draft, &column.name, column.ty, expression)?))
        }
        Some(ColumnOption::Identity(identity)) => {
            Some(ColumnDefault::Identity(sequence::create_identity(draft, &table, column.number, identity)?))
        }
        _ if is_serial => Some(ColumnDefault::Expression(serial_default(draft, &table, column)?)),
        _ if declared.not_null.is_none() => return Ok(()),
        _ => column.default.clone(),
    };
    draft.change_relation(id, |table| {
        let column = table.column_mut(column.number);
        column.not_null |= declared.not_null == Some(true);
        column.default = default;
    })
}

fn serial_default(draft: &mut Draft, table: &Relation, column: &Column) -> Result<Expr> {
    let sequence = sequence::create_owned_sequence(draft, table, column.number, &[])?;
    let arguments = vec![Expr::constant(sequence, Type::REGCLASS)];
    let callee = Callee::Builtin("nextval(regclass)".into());
    let call = Call::new(callee, arguments, CallStyle::Function);
    assign_default(draft, &column.name, column.ty, Expr::new(ExprKind::Call(Box::new(call)), Type::INT8))
}

/// Binds a DEFAULT clause. A plain NULL is no default, unless it overrides a domain's.
pub(super) fn default_value(
    draft: &Draft,
    column: &str,
    ty: Type,
    value: &ast::Expr,
) -> Result<Option<Expr>> {
    let expression = assign_default(draft, column, ty, draft.binder().expression(value, Place::Default)?)?;
    let is_null = expression.as_constant().is_some_and(|value| value.is_null());
    Ok((!is_null || !ty.base(draft.catalog()).is(ty)).then_some(expression))
}

pub(super) fn assign_default(draft: &Draft, column: &str, ty: Type, expression: Expr) -> Result<Expr> {
    let found = expression.ty;
    draft.binder().assign(expression, ty)?.ok_or_else(|| {
        let (wanted, found) = (ty.name(draft.catalog()), found.name(draft.catalog()));
        error!(
            DATATYPE_MISMATCH,
            "column \"{column}\" is of type {wanted} but default expression is of type {found}"
        )
        .with_hint("You will need to rewrite or cast the expression.")
    })
}

/// Fails if a generated column reads another, or is in the partition key.
pub(super) fn check_generated_columns(catalog: &Catalog, id: Oid) -> Result<()> {
    let table = relation_in(catalog, id)?;
    for (column, expression) in table.live_columns().filter_map(|column| Some((column, column.generated()?)))
    {
        let mut inputs = expression.row_columns().into_iter().map(|number| table.column(number));
        if let Some(input) = inputs.find(|input| input.generated().is_some()) {
            let name = &input.name;
            return Err(error!(
                INVALID_OBJECT_DEFINITION,
                "cannot use generated column \"{name}\" in column generation expression"
            )
            .with_detail("A generated column cannot reference another generated column."));
        }
        if super::partition::is_key_column(&table, column.number) {
            return Err(error!(INVALID_OBJECT_DEFINITION, "cannot use generated column in partition key")
                .with_detail(format!("Column \"{}\" is a generated column.", column.name)));
        }
    }
    Ok(())
}
