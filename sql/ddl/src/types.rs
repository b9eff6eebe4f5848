//! Enums and composite types.

use std::sync::Arc;

use quorate_catalog::{
    Catalog, ColumnNumber, Dependent, EnumLabel, Object, Oid, Relation, RelationKind, TypeKind, UserType,
};
use quorate_syntax::MAX_IDENTIFIER_BYTES;
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{ColumnDefinition, EnumChange, Lifetime, ObjectKind, ObjectName, Side};
use quorate_values::types::rank_between;
use quorate_values::{Result, bail, error};

use super::draft::{Draft, vanished};
use super::if_exists::skipping;
use super::{column, lookup, table};

pub(super) fn new_type(draft: &mut Draft, name: &Name, kind: TypeKind) -> Result<UserType> {
    let (schema, array_type, id) =
        (lookup::creation_schema(draft, name)?, draft.new_oid()?, draft.new_oid()?);
    Ok(UserType {
        id,
        array_type,
        schema,
        name: name.name.clone(),
        owner: draft.cx().user(),
        acl: None,
        kind,
        comment: None,
    })
}

/// A copy of an enum or domain, to change and put back.
pub(super) fn defined_type(catalog: &Catalog, id: Oid) -> Result<UserType> {
    catalog.defined_type(id).map(|ty| UserType::clone(ty)).ok_or_else(|| vanished(id))
}

pub(super) fn create_composite(
    draft: &mut Draft,
    name: &Name,
    attributes: &[ColumnDefinition],
) -> Result<()> {
    let mut relation = table::new_relation(draft, name, Lifetime::Permanent, RelationKind::CompositeType)?;
    if draft.catalog().find_type(&[relation.schema], &relation.name).is_some() {
        bail!(DUPLICATE_OBJECT, "type \"{}\" already exists", relation.name);
    }
    for attribute in attributes {
        table::append_column(draft.catalog(), &mut relation, column::bare_column(draft, attribute)?)?;
    }
    draft.put(relation)
}

pub(super) fn create_enum(draft: &mut Draft, name: &Name, names: &[String]) -> Result<()> {
    let mut labels = Vec::new();
    for name in names {
        if labels.iter().any(|label: &EnumLabel| label.name == *name) {
            bail!(UNIQUE_VIOLATION, "enum label \"{name}\" is given more than once");
        }
        let end = labels.len();
        insert_label(draft, &mut labels, end, name)?;
    }
    let ty = new_type(draft, name, TypeKind::Enum(labels))?;
    draft.put(ty)
}

fn insert_label(draft: &Draft, labels: &mut Vec<EnumLabel>, place: usize, name: &str) -> Result<()> {
    check_label(name)?;
    let rank = rank_between(
        labels[..place].last().map(|label| label.rank),
        labels.get(place).map(|label| label.rank),
    )?;
    labels.insert(place, EnumLabel { id: draft.new_oid()?, name: name.to_owned(), rank });
    Ok(())
}

pub(super) fn alter_enum(draft: &mut Draft, name: &Name, change: &EnumChange) -> Result<()> {
    let id =
        lookup::resolve(draft, &ObjectName { kind: ObjectKind::Type, name: name.clone(), arguments: None })?;
    lookup::require_owner(draft, id)?;
    let Some(mut labels) = draft.catalog().defined_type(id).and_then(|ty| ty.labels()).map(<[_]>::to_vec)
    else {
        bail!(WRONG_OBJECT_TYPE, "{name} is not an enum")
    };
    let find = |labels: &[EnumLabel], name: &str| {
        let place = labels.iter().position(|label| label.name == name);
        place.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "\"{name}\" is not an existing enum label"))
    };
    let taken = |name: &str| error!(DUPLICATE_OBJECT, "enum label \"{name}\" already exists");
    match change {
        EnumChange::Add { label, if_not_exists: true, .. } if find(&labels, label).is_ok() => {
            draft.messages_mut().report(skipping(taken(label)));
            return Ok(());
        }
        EnumChange::Add { label, .. } if find(&labels, label).is_ok() => return Err(taken(label)),
        EnumChange::Add { label, place, .. } => {
            let place = match place {
                Some((side, neighbour)) => find(&labels, neighbour)? + usize::from(*side == Side::After),
                None => labels.len(),
            };
            insert_label(draft, &mut labels, place, label)?;
        }
        EnumChange::Rename { from, to } => {
            check_label(to)?;
            let place = find(&labels, from)?;
            if find(&labels, to).is_ok() {
                return Err(taken(to));
            }
            labels[place].name = to.clone();
        }
    }
    draft.put(UserType { kind: TypeKind::Enum(labels), ..defined_type(draft.catalog(), id)? })
}

/// The stored columns that can hold values of a type, directly or inside other values.
pub(super) fn columns_holding(catalog: &Catalog, ty: Oid) -> Vec<(Arc<Relation>, ColumnNumber)> {
    let (mut columns, mut types, mut next) = (Vec::new(), vec![ty], 0);
    while let Some(held) = types.get(next).and_then(|id| catalog.named_type(*id)) {
        for dependency in
            [held.id(), held.array_type()].into_iter().flat_map(|id| catalog.dependencies_on(id))
        {
            let holder = match (dependency.dependent, catalog.object(dependency.dependent.id())) {
                (Dependent::Column(_, number), Some(Object::Relation(table)))
                    if table.column(number).ty.oid == dependency.on.id =>
                {
                    columns.extend(table.space.map(|_| (table.clone(), number)));
                    table.row_type
                }
                (Dependent::Object(_), Some(Object::Type(domain))) => domain.id,
                _ => continue,
            };
            if !types.contains(&holder) {
                types.push(holder);
            }
        }
        next += 1;
    }
    columns
}

fn check_label(name: &str) -> Result<()> {
    if name.len() > MAX_IDENTIFIER_BYTES {
        return Err(error!(INVALID_NAME, "invalid enum label \"{name}\"")
            .with_detail(format!("Labels must be {MAX_IDENTIFIER_BYTES} bytes or less.")));
    }
    Ok(())
}
