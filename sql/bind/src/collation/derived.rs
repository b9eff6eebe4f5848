//! The collation that an expression has, and how those of its operands combine.

use std::rc::Rc;

use quorate_catalog::collation::{CollationId, column_collation, type_collation};
use quorate_catalog::{Catalog, Column, NamedType};
use quorate_values::Type;

#[derive(Clone, Default)]
pub(super) enum Derived {
    /// The value holds no text.
    #[default]
    None,
    /// That of a column or a type.
    Implicit(CollationId),
    /// That of a `COLLATE` clause.
    Explicit(CollationId),
    /// Two implicit ones have met. It is an error only if something needs the collation.
    Indeterminate(CollationId, CollationId),
    /// Those of a record's fields.
    Fields(Rc<[Derived]>),
    /// The strings in `jsonb` have the database's collation, and pass it to nothing.
    Document,
}

impl Derived {
    pub fn of_type(catalog: &Catalog, ty: Type) -> Self {
        if let Some(id) = type_collation(catalog, ty) {
            return Self::Implicit(id);
        } else if ty.builtin().is_some() {
            return if ty.is(Type::JSONB) || ty.is(Type::JSONB_ARRAY) { Self::Document } else { Self::None };
        }
        let base = ty.base(catalog);
        let innermost = base.element(catalog).unwrap_or(base).base(catalog);
        match catalog.named_type(innermost.oid) {
            _ if innermost.is(Type::JSONB) => Self::Document,
            Some(NamedType::Row(relation)) => {
                Self::Fields(relation.live_columns().map(|column| Self::of_column(catalog, column)).collect())
            }
            _ => Self::None,
        }
    }

    pub fn of_column(catalog: &Catalog, column: &Column) -> Self {
        match column_collation(catalog, column) {
            Some(id) => Self::Implicit(id),
            None if column.dropped => Self::None,
            None => Self::of_type(catalog, column.ty),
        }
    }

    /// What it becomes as a column of a subquery or a field of a record.
    pub fn weakened(self) -> Self {
        if let Self::Explicit(id) = self { Self::Implicit(id) } else { self }
    }

    pub fn id(&self) -> Option<CollationId> {
        if let Self::Implicit(id) | Self::Explicit(id) = self { Some(*id) } else { None }
    }

    /// An explicit collation prevails over an implicit one, and that over the default. Fails with two explicit ones.
    pub fn combined(self, other: &Self) -> Result<Self, (CollationId, CollationId)> {
        use Derived::{Document, Explicit, Fields, Implicit, Indeterminate};
        Ok(match (&self, other) {
            (Explicit(ours), Explicit(theirs)) if ours != theirs => return Err((*ours, *theirs)),
            (Fields(ours), Fields(theirs)) if ours.len() == theirs.len() => {
                let fields =
                    ours.iter().zip(theirs.iter()).map(|(ours, theirs)| ours.clone().combined(theirs));
                Fields(fields.collect::<Result<_, _>>()?)
            }
            (_, Self::None) | (Explicit(_), _) => self,
            (Implicit(_) | Indeterminate(..) | Fields(_), Document) => self,
            (Self::None | Fields(_) | Document, _) | (_, Explicit(_)) => other.clone(),
            (Indeterminate(..), _) | (_, Implicit(CollationId::DEFAULT) | Fields(_)) => self,
            (_, Indeterminate(..)) | (Implicit(CollationId::DEFAULT), _) => other.clone(),
            (Implicit(ours), Implicit(theirs)) if ours == theirs => self,
            (Implicit(ours), Implicit(theirs)) => Indeterminate(*ours, *theirs),
        })
    }
}
