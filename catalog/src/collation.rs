//! Which collation a key has when it declares none. All collations order alike here, so this matters only to
//! definitions, which must mean the same where they do not.

use quorate_values::Type;

use crate::tree::{ColumnRef, Expr, ExprKind, Node, SourceId};
use crate::{Catalog, Column, KeyPart, Relation};

const DEFAULT: &str = "default";

impl KeyPart {
    /// The name of the collation that its column or expression has; `default` for a type that has none.
    pub fn collation(&self, table: &Relation, catalog: &Catalog) -> String {
        match self {
            Self::Column(number) => of_column(table.column(*number), catalog),
            Self::Expression { expression, .. } => of_expression(expression, table, catalog).name,
        }
    }
}

struct Derived {
    name: String,
    is_explicit: bool,
}

/// A `COLLATE` clause prevails over a column's collation, and that over the default.
fn of_expression(expr: &Expr, table: &Relation, catalog: &Catalog) -> Derived {
    let implicit = |name| Derived { name, is_explicit: false };
    match &expr.kind {
        _ if !expr.ty.is_collatable(catalog) => implicit(DEFAULT.to_owned()),
        ExprKind::Collate { collation, .. } => Derived { name: collation.to_string(), is_explicit: true },
        ExprKind::Column(ColumnRef { source: SourceId::ROW, position }) => {
            implicit(of_column(&table.columns[*position], catalog))
        }
        _ => {
            let mut strongest = implicit(of_type(expr.ty, catalog));
            Node::Expr(expr).for_each_child(&mut |child| {
                let Node::Expr(child) = child else { return };
                let found = of_expression(child, table, catalog);
                if !strongest.is_explicit && (found.is_explicit || strongest.name == DEFAULT) {
                    strongest = found;
                }
            });
            strongest
        }
    }
}

fn of_column(column: &Column, catalog: &Catalog) -> String {
    column.collation.clone().unwrap_or_else(|| of_type(column.ty, catalog))
}

fn of_type(mut ty: Type, catalog: &Catalog) -> String {
    while let Some(domain) = catalog.defined_type(ty.oid).and_then(|defined| defined.domain()) {
        if let Some(name) = &domain.collation {
            return name.clone();
        }
        ty = domain.base;
    }
    (if ty.is(Type::NAME) || ty.is(Type::NAME_ARRAY) { "C" } else { DEFAULT }).to_owned()
}
