//! Enums, domains and ranges. A composite type is a [`Relation`](crate::Relation).

use std::sync::Arc;

use quorate_values::range::{Multirange, Range, RangeTypes};
use quorate_values::{Category, Field, Form, Kind, RowType, Type, TypeInfo};
use serde::{Deserialize, Serialize};

use crate::collation::CollationId;
use crate::tree::{Callee, Expr};
use crate::{Acl, Object, Oid};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UserType {
    pub id: Oid,
    /// The type of arrays of it.
    pub array_type: Oid,
    pub schema: Oid,
    pub name: String,
    pub owner: Oid,
    pub acl: Acl,
    pub kind: TypeKind,
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum TypeKind {
    /// The labels, in order.
    Enum(Vec<EnumLabel>),
    Domain(Box<Domain>),
    Range(RangeDefinition),
    Multirange(RangeTypes),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RangeDefinition {
    pub types: RangeTypes,
    /// The declared collation, which orders by code point.
    pub collation: Option<CollationId>,
    /// The `subtype_diff` function. It is kept for dumps, since no index here needs one.
    pub difference: Option<Callee>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EnumLabel {
    pub id: Oid,
    pub name: String,
    /// Orders the labels and never changes, since it is what rows and keys store.
    pub rank: i64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Domain {
    /// The underlying type. It may be another domain, whose constraints apply too.
    pub base: Type,
    pub not_null: bool,
    pub default: Option<Expr>,
    pub checks: Vec<DomainCheck>,
    pub collation: Option<CollationId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DomainCheck {
    pub id: Oid,
    pub name: String,
    /// A condition on VALUE.
    pub condition: Expr,
    pub validated: bool,
    pub comment: Option<String>,
}

impl UserType {
    pub fn domain(&self) -> Option<&Domain> {
        match &self.kind {
            TypeKind::Domain(domain) => Some(domain),
            _ => None,
        }
    }

    pub fn labels(&self) -> Option<&[EnumLabel]> {
        match &self.kind {
            TypeKind::Enum(labels) => Some(labels),
            _ => None,
        }
    }

    pub fn range(&self) -> Option<&RangeDefinition> {
        match &self.kind {
            TypeKind::Range(range) => Some(range),
            _ => None,
        }
    }
}

impl Object {
    /// Describes the type that it defines and that type's array type. A domain's category and length
    /// are its base type's, which only the catalog can look up.
    pub(crate) fn type_infos(&self) -> Option<[TypeInfo; 2]> {
        let (oid, array, category, length, kind) = match self {
            Self::Relation(relation) if relation.row_type != 0 => {
                let fields = relation.live_columns().map(|column| Field::new(&column.name, column.ty));
                let kind = Kind::Composite(Arc::new(RowType { fields: fields.collect() }));
                (relation.row_type, relation.array_type, Category::Composite, -1, kind)
            }
            Self::Type(ty) => match &ty.kind {
                TypeKind::Enum(labels) => {
                    let labels = labels.iter().map(|label| quorate_values::EnumLabel {
                        label: (&label.name).into(),
                        rank: label.rank,
                    });
                    (ty.id, ty.array_type, Category::Enum, 4, Kind::Enum(labels.collect()))
                }
                TypeKind::Domain(domain) => {
                    (ty.id, ty.array_type, Category::Unknown, -1, Kind::Domain { base: domain.base })
                }
                TypeKind::Range(range) => {
                    (ty.id, ty.array_type, Category::Range, -1, Kind::Range(range.types))
                }
                TypeKind::Multirange(types) => {
                    (ty.id, ty.array_type, Category::Range, -1, Kind::Multirange(*types))
                }
            },
            _ => return None,
        };
        let form = match kind {
            Kind::Range(_) => Some(Form::of::<Range>()),
            Kind::Multirange(_) => Some(Form::of::<Multirange>()),
            _ => None,
        };
        let element =
            TypeInfo { oid, name: self.name().into(), kind, category, preferred: false, length, array, form };
        let array = TypeInfo {
            oid: array,
            name: format!("_{}", self.name()).into(),
            kind: Kind::Array { element: oid },
            category: Category::Array,
            preferred: false,
            length: -1,
            array: 0,
            form: None,
        };
        Some([element, array])
    }
}
