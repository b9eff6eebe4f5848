//! Types, identified as in PostgreSQL by an oid and a modifier.

mod builtin;
mod enums;
mod laws;
mod modifier;
mod name;
mod refcursor;
mod registered;

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use builtin::{builtin_named, builtin_types};
pub use enums::{EnumLabel, rank_between, sort_orders};
pub use modifier::IntervalField;
pub use refcursor::Refcursor;
pub(crate) use registered::{
    FAMILIES, form_tagged, install_extensions, installed_extensions, registered_cast, type_tagged,
};
pub use registered::{
    RegisteredCast, RegisteredType, Subscripting, Types, registered_type, registered_types,
};

use crate::range::RangeTypes;
use crate::{Extension, Form, Result, RowType, Text, error};

pub type Oid = u32;

/// The type of a column or expression. Compare `oid`s, or use [`Type::is`], to ignore the modifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Type {
    pub oid: Oid,
    /// PostgreSQL's typmod, or -1. An array's modifier applies to its elements.
    pub modifier: i32,
}

/// Groups types for implicit conversion. The discriminant is `pg_type.typcategory`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Category {
    Array = b'A',
    Boolean = b'B',
    Composite = b'C',
    DateTime = b'D',
    Enum = b'E',
    Geometric = b'G',
    Network = b'I',
    Numeric = b'N',
    Pseudo = b'P',
    Range = b'R',
    String = b'S',
    Timespan = b'T',
    User = b'U',
    BitString = b'V',
    Unknown = b'X',
    Internal = b'Z',
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Base,
    Pseudo,
    /// An array type. This includes `int2vector` and `oidvector`, which are not their element's
    /// [`TypeInfo::array`].
    Array {
        element: Oid,
    },
    /// Labels in order of rank.
    Enum(Arc<[EnumLabel]>),
    Domain {
        base: Type,
    },
    Composite(Arc<RowType>),
    Range(RangeTypes),
    Multirange(RangeTypes),
}

/// What is known about a type: the heart of its `pg_type` row. Cheap to clone.
#[derive(Clone, Debug, PartialEq)]
pub struct TypeInfo {
    pub oid: Oid,
    pub name: Text,
    pub kind: Kind,
    /// A domain has its base type's category.
    pub category: Category,
    pub preferred: bool,
    /// `pg_type.typlen`: -1 when the length varies.
    pub length: i16,
    /// The type of arrays of this type, or 0.
    pub array: Oid,
    /// Set if its values are [`Value::Custom`](crate::Value::Custom).
    pub form: Option<&'static Form>,
}

/// Describes the types that users define, and their array types.
pub trait TypeCatalog {
    fn user_type(&self, oid: Oid) -> Option<TypeInfo>;

    /// A text search configuration or dictionary that a user has defined.
    fn text_search(&self, _oid: Oid) -> Option<&crate::text_search::Definition> {
        None
    }
}

impl Type {
    pub const fn new(oid: Oid) -> Type {
        Type { oid, modifier: -1 }
    }

    pub const fn with_modifier(self, modifier: i32) -> Type {
        Type { oid: self.oid, modifier }
    }

    pub const fn unmodified(self) -> Type {
        Type::new(self.oid)
    }

    /// Whether the two are the same type, whatever their modifiers.
    pub const fn is(self, other: Type) -> bool {
        self.oid == other.oid
    }

    pub fn builtin(self) -> Option<&'static TypeInfo> {
        builtin::find(self.oid)
    }

    /// The extension that declares it, or its elements.
    pub fn extension(self) -> Option<&'static Extension> {
        Extension::owning(self.oid)
    }

    /// Set for a registered type that takes a subscript.
    pub fn subscripting(self) -> Option<Subscripting> {
        registered_type(self.oid).filter(|found| found.info.oid == self.oid)?.subscripting
    }

    pub(crate) fn form(self, types: &dyn TypeCatalog) -> Option<&'static Form> {
        self.info(types).ok()?.form
    }

    pub fn info(self, types: &dyn TypeCatalog) -> Result<Cow<'static, TypeInfo>> {
        match self.builtin() {
            Some(info) => Ok(Cow::Borrowed(info)),
            None => types
                .user_type(self.oid)
                .map(Cow::Owned)
                .ok_or_else(|| error!(UNDEFINED_OBJECT, "type with OID {} does not exist", self.oid)),
        }
    }

    /// The type beneath any domains.
    pub fn base(self, types: &dyn TypeCatalog) -> Type {
        match self.info(types).as_deref() {
            Ok(TypeInfo { kind: Kind::Domain { base }, .. }) => base.base(types),
            _ => self,
        }
    }

    /// The element type, if this is an array or a domain over one.
    pub fn element(self, types: &dyn TypeCatalog) -> Option<Type> {
        match self.info(types).ok()?.kind {
            Kind::Array { element } => Some(Type { oid: element, modifier: self.modifier }),
            Kind::Domain { base } => base.element(types),
            _ => None,
        }
    }

    /// What separates values of this type in an array's text.
    pub fn delimiter(self, types: &dyn TypeCatalog) -> char {
        if self.base(types).is(crate::geometry::BOX) { ';' } else { ',' }
    }

    /// The type of arrays of this type, if there is one.
    pub fn array(self, types: &dyn TypeCatalog) -> Option<Type> {
        let oid = self.info(types).ok()?.array;
        (oid != 0).then_some(Type { oid, modifier: self.modifier })
    }

    /// The fields, if this is a composite type or a domain over one.
    pub fn row_type(self, types: &dyn TypeCatalog) -> Option<Arc<RowType>> {
        match &self.base(types).info(types).ok()?.kind {
            Kind::Composite(shape) => Some(shape.clone()),
            _ => None,
        }
    }

    pub fn enum_labels(self, types: &dyn TypeCatalog) -> Result<Arc<[EnumLabel]>> {
        match &self.base(types).info(types)?.kind {
            Kind::Enum(labels) => Ok(labels.clone()),
            _ => Err(error!(WRONG_OBJECT_TYPE, "{} is not an enum", self.name(types))),
        }
    }

    pub fn category(self, types: &dyn TypeCatalog) -> Category {
        self.info(types).map_or(Category::Unknown, |info| info.category)
    }

    pub fn is_preferred(self) -> bool {
        self.builtin().is_some_and(|info| info.preferred)
    }

    /// Whether this is `anyelement` or one of its kin. `"any"` is not.
    pub fn is_polymorphic(self) -> bool {
        self.builtin().is_some_and(|info| info.name.starts_with("any") && !self.is(Type::ANY))
    }

    /// Whether this is `anyrange`, `anymultirange` or an `anycompatible` form of them.
    pub fn is_any_range(self) -> bool {
        self.is_polymorphic() && self.builtin().is_some_and(|info| info.name.ends_with("range"))
    }

    /// Whether this is one of the `reg*` aliases of `oid`.
    pub fn is_object_name(self) -> bool {
        self.builtin().is_some_and(|info| info.name.starts_with("reg"))
    }

    /// Whether SQL may sort and group values of this type.
    pub fn is_ordered(self, types: &dyn TypeCatalog) -> bool {
        match self.info(types).as_deref().map(|info| &info.kind) {
            Ok(Kind::Array { element }) => Type::new(*element).is_ordered(types),
            Ok(Kind::Domain { base }) => base.is_ordered(types),
            Ok(Kind::Composite(row)) => row.fields.iter().all(|field| field.ty.is_ordered(types)),
            _ if let Some(form) = self.form(types) => form.is_ordered,
            _ => !matches!(self.unmodified(), Type::JSON | Type::JSONPATH | Type::VOID),
        }
    }

    /// Whether COLLATE applies to this type.
    pub fn is_collatable(self, types: &dyn TypeCatalog) -> bool {
        self.element(types).unwrap_or(self).category(types) == Category::String
    }
}
