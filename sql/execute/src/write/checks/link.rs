//! A foreign key with its two tables, and how the values of one compare with those of the other.

use quorate_catalog::collation::KeyCollations;
use quorate_catalog::{Catalog, ColumnNumber, Constraint, ConstraintKind, ForeignKey, Index, Oid, Relation};
use quorate_context::Context;
use quorate_values::collation::Collation;
use quorate_values::{Category, Conversion, Error, Result, Type, Value, sqlstate};

use crate::write::violation::{about, show_columns};

#[derive(Clone, Copy)]
pub(super) struct Link<'a> {
    pub child: &'a Relation,
    pub parent: &'a Relation,
    pub constraint: &'a Constraint,
    pub key: &'a ForeignKey,
}

/// A table, then the partitioned tables above it.
pub(super) fn lineage<'a>(catalog: &'a Catalog, table: &'a Relation) -> impl Iterator<Item = &'a Relation> {
    std::iter::successors(Some(table), |table| {
        catalog.relation(table.partition_of()?).map(|parent| &**parent)
    })
}

/// The positions in `table` of columns of `owner`, which is the table itself or one of its ancestors.
pub(super) fn columns_in(table: &Relation, owner: &Relation, columns: &[ColumnNumber]) -> Result<Vec<usize>> {
    let position = |&number| table.column_named(&owner.column(number).name).map(|column| column.position());
    let positions: Option<_> = columns.iter().map(position).collect();
    positions
        .ok_or_else(|| Error::internal(format!("partition \"{}\" lacks a column of its parent", table.name)))
}

impl<'a> Link<'a> {
    pub fn new(catalog: &'a Catalog, child: &'a Relation, constraint: &'a Constraint) -> Option<Self> {
        let ConstraintKind::ForeignKey(key) = &constraint.kind else { return None };
        Some(Self { child, parent: catalog.relation(key.referenced_table)?, constraint, key })
    }

    pub fn find(catalog: &'a Catalog, constraint: Oid) -> Option<Self> {
        catalog.constraint(constraint).and_then(|(child, constraint)| Self::new(catalog, child, constraint))
    }

    /// The keys that protect the rows of `table`. That of a partitioned child stands for its copies.
    pub fn all_to(catalog: &'a Catalog, table: &'a Relation) -> impl Iterator<Item = Self> {
        let keys = lineage(catalog, table).flat_map(|parent| catalog.foreign_keys_to(parent.id));
        keys.filter(|(_, constraint, _)| constraint.parent.is_none())
            .filter_map(|(child, constraint, _)| Self::new(catalog, child, constraint))
    }

    pub fn width(&self) -> usize {
        self.key.columns.len()
    }

    /// The type of each column in the child and in the parent.
    pub fn types(&self) -> impl Iterator<Item = (Type, Type)> {
        let pairs = self.key.columns.iter().zip(&self.key.referenced_columns);
        pairs.map(|(&ours, &theirs)| (self.child.column(ours).ty, self.parent.column(theirs).ty))
    }

    /// For each column, the collation by which the parent's index takes other bytes for the same key.
    pub fn equalities(&self) -> KeyCollations {
        let index = self.parent.index(self.key.referenced_index);
        let equality = |&number| index.and_then(|index| column_equality(index, number)).cloned();
        KeyCollations::new(self.key.referenced_columns.iter().map(equality).collect())
    }

    fn error(&self, cx: &Context, action: &str, place: &str, detail: String) -> Error {
        let name = &self.constraint.name;
        let message = format!("{action} violates foreign key constraint \"{name}\"{place}");
        let error = Error::new(sqlstate::FOREIGN_KEY_VIOLATION, message);
        about(cx, self.child, error).with_constraint(name).with_detail(detail)
    }

    /// A row of the child has `values`, which match no parent.
    pub fn no_parent(&self, cx: &Context, values: &[Value]) -> Error {
        let detail = if values.iter().any(Value::is_null) {
            "MATCH FULL does not allow mixing of null and nonnull key values.".to_owned()
        } else {
            let key = show_columns(cx, self.child, &self.key.columns, values);
            format!("{key} is not present in table \"{}\".", self.parent.name)
        };
        self.error(cx, &format!("insert or update on table \"{}\"", self.child.name), "", detail)
    }

    /// `action` would take the key `values` from the parent while a child has it.
    pub fn still_referenced(&self, cx: &Context, action: &str, values: &[Value]) -> Error {
        let (child, key) =
            (&self.child.name, show_columns(cx, self.parent, &self.key.referenced_columns, values));
        let detail = format!("{key} is still referenced from table \"{child}\".");
        self.error(cx, action, &format!(" on table \"{child}\""), detail)
    }
}

/// The nondeterministic collation that an index has for a column.
pub(super) fn column_equality(index: &Index, column: ColumnNumber) -> Option<&Collation> {
    let position = index.keys.iter().position(|key| key.part.column() == Some(column))?;
    index.collations.of_key(position)?.for_equality()
}

struct Cast {
    forward: Conversion,
    /// Tells whether `forward` lost anything, as from a timestamp to a date.
    backward: Option<Conversion>,
}

/// Turns a child's values into the parent's that equal them.
#[derive(Default)]
pub(super) struct KeyCasts(Vec<Option<Cast>>);

/// Types of one family share a representation, so their values and keys compare as they are.
fn family(ty: Type) -> Type {
    match ty {
        Type::INT2 | Type::INT4 => Type::INT8,
        Type::FLOAT4 => Type::FLOAT8,
        Type::VARCHAR | Type::NAME => Type::TEXT,
        other => other,
    }
}

impl KeyCasts {
    pub fn new(cx: &Context, link: Link) -> Result<Self> {
        let cast = |(from, to): (Type, Type)| {
            let (from, to) = (from.base(cx).unmodified(), to.base(cx).unmodified());
            if family(from) == family(to) {
                return Ok(None);
            }
            let may_lose = from.category(cx) == Category::DateTime;
            let backward = may_lose.then(|| Conversion::new(to, from, false, cx)).transpose()?;
            Ok(Some(Cast { forward: Conversion::new(from, to, false, cx)?, backward }))
        };
        link.types().map(cast).collect::<Result<_>>().map(Self)
    }

    pub fn is_identity(&self) -> bool {
        self.0.iter().all(Option::is_none)
    }

    /// `None` if no key of the parent can equal these values.
    pub fn apply(&self, cx: &Context, mut values: Vec<Value>) -> Result<Option<Vec<Value>>> {
        for (value, cast) in values.iter_mut().zip(&self.0) {
            let Some(cast) = cast else { continue };
            let converted = cast.forward.apply(value.clone(), cx)?;
            if let Some(backward) = &cast.backward
                && backward.apply(converted.clone(), cx)? != *value
            {
                return Ok(None);
            }
            *value = converted;
        }
        Ok((!values.iter().any(Value::is_null)).then_some(values))
    }
}

pub(super) fn project(row: &[Value], columns: &[usize]) -> Vec<Value> {
    columns.iter().map(|&position| row[position].clone()).collect()
}
