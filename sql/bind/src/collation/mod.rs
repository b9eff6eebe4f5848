//! Which collation each comparison, sort and key has, by PostgreSQL's rules.
//!
//! One pass over a finished tree decides them all. Where the answer is not code-point order, it sets
//! [`Expr::collation`] or [`Query::collations`], and the planner has those values collated before they are compared.
//! An expression that is stored alone keeps its marks. A view has none, and is marked with the statement that reads it.

mod derived;
mod resolver;
mod usage;
mod walk;

use quorate_catalog::collation::{CollationId, collation_with_id, find_collation, type_collation};
use quorate_catalog::tree::{Callee, Expr, ExprKind, Node, Query, SourceId, Statement};
use quorate_catalog::{Catalog, IndexKey, KeyPart, Oid, Relation};
use quorate_context::versions::require_v2;
use quorate_syntax::ast::Name;
use quorate_values::collation::Collation;
use quorate_values::{Result, Type, bail, error};

use self::derived::Derived;
use self::resolver::{CHOOSE, Resolver};
use self::usage::Usage;
pub use self::usage::compares_arguments;
use self::walk::{COLLATION_FOR, Walk};
use crate::{Binder, at};

/// The collation that a `COLLATE` clause names, for a value of type `ty`.
pub fn named(names: Binder, name: &Name, ty: Type) -> Result<CollationId> {
    if ty != Type::UNKNOWN {
        check_collatable(names.catalog, ty).map_err(at(name.position))?;
    }
    let Some(collation) = find_collation(names.catalog, names.schemas(name)?, &name.name) else {
        let missing = error!(UNDEFINED_OBJECT, "collation \"{name}\" for encoding \"UTF8\" does not exist");
        let hint = "Not every locale has a predefined collation. CREATE COLLATION makes one.";
        return Err(at(name.position)(if is_locale(&name.name) { missing.with_hint(hint) } else { missing }));
    };
    if collation.locale.as_ref().is_some_and(|locale| !locale.orders_by_code_point()) {
        require_v2(names.context, format_args!("collation \"{name}\""))?;
    }
    Ok(CollationId(collation.id))
}

/// The collation's name as SQL, with its schema if the search path would not find it.
pub fn sql_name(names: Binder, id: CollationId) -> Option<String> {
    let collation = collation_with_id(names.catalog, id)?;
    let found = find_collation(names.catalog, &names.search_path.schemas, &collation.name);
    Some(names.qualified(collation.schema, &collation.name, found.is_some_and(|found| found.id == id.0)))
}

/// Whether a collation is named as those for languages are: `en_US`, `de-x-icu`.
fn is_locale(name: &str) -> bool {
    name.ends_with("-x-icu") || matches!(name.as_bytes(), [_, _, b'_', b'A'..=b'Z', b'A'..=b'Z', ..])
}

fn check_collatable(catalog: &Catalog, ty: Type) -> Result<()> {
    if !ty.is_collatable(catalog) {
        bail!(DATATYPE_MISMATCH, "collations are not supported by type {}", ty.name(catalog));
    }
    Ok(())
}

fn walk_in(names: Binder<'_>) -> Walk<'_> {
    Walk::new(Resolver { catalog: names.catalog, database: names.database }, Some(names))
}

/// Whether all the text that a tree can meet is in code-point order, so that there is nothing to mark.
fn is_plain(names: Binder, tree: Node) -> bool {
    let mut names_collation = |expr: &Expr| match &expr.kind {
        ExprKind::Call(call) => {
            matches!(&call.callee, Callee::Builtin(signature) if signature == COLLATION_FOR)
        }
        ExprKind::Parameter(index) => of_parameter(names, *index).is_some(),
        kind => matches!(kind, ExprKind::Collate { .. }),
    };
    !names.catalog.declares_collations() && !tree.any_expr(&mut names_collation)
}

/// The collation of a function's parameter or variable, unless it has its type's.
fn of_parameter(names: Binder, index: usize) -> Option<CollationId> {
    names.variables.map_or(names.collation, |variables| variables.collation(index))
}

/// Gives the collations of the result's columns, where those may be other than the database's.
pub(crate) fn mark_statement(names: Binder, statement: &mut Statement) -> Result<Vec<Option<CollationId>>> {
    if is_plain(names, Node::from(&*statement)) {
        return Ok(Vec::new());
    }
    let columns = walk_in(names).statement(statement)?;
    Ok(columns.iter().map(|derived| derived.id().filter(|id| *id != CollationId::DEFAULT)).collect())
}

/// Marks an expression outside any query. [`SourceId::ROW`] is a row of `table`, or else has its type's collation.
pub(crate) fn mark_expression(names: Binder, expr: &mut Expr, table: Option<&Relation>) -> Result<()> {
    if is_plain(names, Node::Expr(expr)) {
        return Ok(());
    }
    let mut walk = walk_in(names);
    if let Some(table) = table {
        walk.define_row(SourceId::ROW, table);
        walk.define_row(SourceId::OLD_ROW, table);
    }
    walk.expr(expr).map(drop)
}

/// For each column of a query's result, the collation that a column made from it must declare.
pub fn of_outputs(names: Binder, query: &Query) -> Result<Vec<Option<CollationId>>> {
    let derived = walk_in(names).query(&mut query.clone(), None)?;
    let declared = |(derived, column): (Derived, &quorate_catalog::tree::OutputColumn)| match derived {
        Derived::Indeterminate(..) => {
            let (name, ty) = (&column.name, column.ty.name(names.catalog));
            Err(error!(
                INDETERMINATE_COLLATION,
                "no collation was derived for column \"{name}\" with collatable type {ty}"
            )
            .with_hint(CHOOSE))
        }
        _ => Ok(derived.id().filter(|id| Some(*id) != type_collation(names.catalog, column.ty))),
    };
    derived.into_iter().zip(&query.columns).map(declared).collect()
}

fn derive_key(resolver: Resolver, table: &Relation, part: &KeyPart) -> Result<Derived> {
    match part {
        KeyPart::Column(number) => Ok(Derived::of_column(resolver.catalog, table.column(*number))),
        KeyPart::Expression { expression, .. } => {
            let mut walk = Walk::new(resolver, None);
            walk.define_row(SourceId::ROW, table);
            walk.expr(&mut expression.clone())
        }
    }
}

fn resolver_of<'a>(catalog: &'a Catalog, table: &Relation) -> Resolver<'a> {
    let database: Oid = catalog.schema(table.schema).map_or(0, |schema| schema.database);
    Resolver { catalog, database }
}

/// The collation that a key of an index or of a partitioned table has unless it declares one.
pub fn of_key(catalog: &Catalog, table: &Relation, part: &KeyPart) -> Option<CollationId> {
    derive_key(resolver_of(catalog, table), table, part).ok()?.id()
}

/// What the values of a key must be collated by to be put in order. A class `for_patterns` changes case in one way
/// everywhere.
pub fn order_of_key(
    catalog: &Catalog,
    table: &Relation,
    part: &KeyPart,
    declared: Option<CollationId>,
    for_patterns: bool,
) -> Result<Option<Collation>> {
    let resolver = resolver_of(catalog, table);
    let derived =
        declared.map_or_else(|| derive_key(resolver, table, part), |id| Ok(Derived::Explicit(id)))?;
    let ty = match part {
        _ if for_patterns => Type::TEXT,
        KeyPart::Column(number) => table.column(*number).ty,
        KeyPart::Expression { expression, .. } => expression.ty,
    };
    resolver.for_operands(&derived, ty, Usage::Order)
}

/// Whether an index key has the collation that an `ON CONFLICT` names. One that declares none, and is in code-point
/// order, answers to any name for that order.
pub(crate) fn fits_key(names: Binder, name: &Name, table: &Relation, key: &IndexKey) -> bool {
    let Ok(wanted) = named(names, name, Type::TEXT) else { return false };
    let own = key.collation.or_else(|| of_key(names.catalog, table, &key.part));
    let is_plain = |id| resolver_of(names.catalog, table).order(id).is_none();
    own == Some(wanted) || (key.collation.is_none() && is_plain(wanted) && own.is_some_and(is_plain))
}
