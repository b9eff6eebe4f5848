//! Domains. A new constraint is tested against every stored value of the domain.

use quorate_bind::Place;
use quorate_catalog::tree::{Expr, ExprKind, SourceId};
use quorate_catalog::{Catalog, Domain, DomainCheck, Namespace, Oid, Relation, TypeKind, UserType};
use quorate_syntax::ast::Name;
use quorate_syntax::ddl::{
    ColumnDefinition, ColumnOption, ConstraintBody, ConstraintDefinition, DomainChange, ObjectKind,
    ObjectName,
};
use quorate_txn::TableMode;
use quorate_values::{Category, Error, Result, Type, bail, error};

use super::draft::{Draft, vanished};
use super::work::Validation;
use super::{column, if_exists, lookup, naming, temporary, types};

pub(super) fn check_named<'a>(
    domain: &'a mut Domain,
    domain_name: &str,
    name: &str,
) -> Result<&'a mut DomainCheck> {
    let check = domain.checks.iter_mut().find(|check| check.name == name);
    check.ok_or_else(|| {
        error!(UNDEFINED_OBJECT, "constraint \"{name}\" of domain \"{domain_name}\" does not exist")
    })
}

pub(super) fn create_domain(draft: &mut Draft, name: &Name, definition: &ColumnDefinition) -> Result<()> {
    let base = draft
        .binder()
        .type_name(definition.ty.as_ref().ok_or_else(|| Error::internal("a domain has no type"))?)?;
    if matches!(base.category(draft.catalog()), Category::Pseudo | Category::Unknown) {
        bail!(DATATYPE_MISMATCH, "\"{}\" is not a valid base type for a domain", base.name(draft.catalog()));
    }
    let beneath = draft.catalog().defined_type(base.oid).and_then(|ty| ty.domain());
    let default = beneath.and_then(|domain| domain.default.clone());
    let collation = column::collation_named(draft, definition.collation.as_ref(), base)?;
    let mut domain = Domain { base, not_null: false, default, checks: Vec::new(), collation };
    let (mut has_default, mut not_null) = (false, None);
    for option in &definition.options {
        match option {
            ColumnOption::Default(_) if has_default => {
                bail!(SYNTAX_ERROR, "multiple default expressions")
            }
            ColumnOption::Default(value) => {
                (has_default, domain.default) = (true, column::default_value(draft, &name.name, base, value)?)
            }
            ColumnOption::Null | ColumnOption::NotNull => {
                domain.not_null = matches!(option, ColumnOption::NotNull);
                if not_null.replace(domain.not_null) == Some(!domain.not_null) {
                    bail!(SYNTAX_ERROR, "conflicting NULL/NOT NULL constraints");
                }
            }
            _ => bail!(FEATURE_NOT_SUPPORTED, "specifying GENERATED not supported for domains"),
        }
    }
    let ty = types::new_type(draft, name, TypeKind::Domain(Box::new(domain)))?;
    let id = ty.id;
    draft.put(ty)?;
    definition
        .constraints
        .iter()
        .try_for_each(|constraint| change_domain(draft, id, &DomainChange::AddConstraint(constraint.clone())))
}

pub(super) fn alter_domain(draft: &mut Draft, name: &Name, change: &DomainChange) -> Result<()> {
    let id = lookup::resolve(
        draft,
        &ObjectName { kind: ObjectKind::Domain, name: name.clone(), arguments: None },
    )?;
    lookup::require_owner(draft, id)?;
    change_domain(draft, id, change)
}

fn change_domain(draft: &mut Draft, id: Oid, change: &DomainChange) -> Result<()> {
    let ty = types::defined_type(draft.catalog(), id)?;
    let mut domain = ty.domain().ok_or_else(|| vanished(id))?.clone();
    match change {
        DomainChange::SetDefault(None) => domain.default = None,
        DomainChange::SetDefault(Some(value)) => {
            domain.default = column::default_value(draft, &ty.name, domain.base, value)?
        }
        DomainChange::SetNotNull(not_null) => {
            if *not_null && !domain.not_null {
                let value = Box::new(Expr::column(SourceId::ROW, 0, domain.base));
                let is_present = ExprKind::IsDistinct {
                    left: value,
                    right: Box::new(Expr::null(domain.base)),
                    negated: false,
                };
                let error = error!(NOT_NULL_VIOLATION, "contains null values");
                validate_values(draft, &ty, &Expr::new(is_present, Type::BOOL), &error, false)?;
            }
            domain.not_null = *not_null;
        }
        DomainChange::AddConstraint(definition) => {
            let check = domain_check(draft, &ty, &domain, definition)?;
            if check.validated {
                validate_check(draft, &ty, &check, false)?;
            }
            domain.checks.push(check);
        }
        DomainChange::ValidateConstraint(name) => {
            let check = check_named(&mut domain, &ty.name, name)?;
            check.validated = true;
            validate_check(draft, &ty, check, true)?;
        }
        // Nothing can depend on a domain's constraint, so CASCADE makes no difference.
        DomainChange::DropConstraint { name, if_exists, cascade: _ } => {
            if_exists::unless_missing(draft, *if_exists, check_named(&mut domain, &ty.name, name))?;
            domain.checks.retain(|check| check.name != *name);
        }
        DomainChange::RenameConstraint { from, to } => {
            check_name_is_free(&ty, &domain, to)?;
            check_named(&mut domain, &ty.name, from)?.name = to.clone();
        }
    }
    draft.put(UserType { kind: TypeKind::Domain(Box::new(domain)), ..ty })
}

fn domain_check(
    draft: &Draft,
    ty: &UserType,
    domain: &Domain,
    definition: &ConstraintDefinition,
) -> Result<DomainCheck> {
    let ConstraintBody::Check(condition) = &definition.body else {
        bail!(SYNTAX_ERROR, "keys and foreign keys are not possible for domains")
    };
    if definition.no_inherit {
        bail!(INVALID_OBJECT_DEFINITION, "check constraints for domains cannot be marked NO INHERIT");
    }
    let name = definition.name.clone();
    let name = name.unwrap_or_else(|| {
        naming::choose_name(draft.catalog(), &[Namespace::Constraints(ty.schema)], &ty.name, &[], "check")
    });
    check_name_is_free(ty, domain, &name)?;
    let condition = draft.binder().expression(condition, Place::DomainCheck(domain.base))?;
    Ok(DomainCheck { id: draft.new_oid()?, name, condition, validated: !definition.not_valid, comment: None })
}

fn validate_check(draft: &mut Draft, ty: &UserType, check: &DomainCheck, was_stored: bool) -> Result<()> {
    validate_values(
        draft,
        ty,
        &check.condition,
        &error!(CHECK_VIOLATION, "contains values that violate the new constraint"),
        was_stored,
    )
}

/// Holds every column of the domain to a condition on VALUE. `failure` says what a column contains.
fn validate_values(
    draft: &mut Draft,
    ty: &UserType,
    condition: &Expr,
    failure: &Error,
    was_stored: bool,
) -> Result<()> {
    for (table, number) in types::columns_holding(draft.catalog(), ty.id) {
        let column = table.column(number);
        if !is_over_domain(draft.catalog(), column.ty, ty.id) {
            bail!(
                FEATURE_NOT_SUPPORTED,
                "cannot alter type \"{}\" because column \"{}.{}\" uses it",
                ty.name,
                table.name,
                column.name
            );
        }
        temporary::check_not_foreign_temporary(draft, &table, "access")?;
        let mut condition = condition.clone();
        condition.move_row_columns(|_| column.position());
        draft.locks_mut().table(&table, TableMode::Share);
        draft.work_mut().validate(
            table.id,
            Validation::Condition(
                condition,
                about_column(failure, &table, &column.name),
                was_stored.then_some(ty.id),
            ),
        );
    }
    Ok(())
}

/// Whether the type is the domain, or a domain over it.
fn is_over_domain(catalog: &Catalog, ty: Type, domain: Oid) -> bool {
    let base = |ty: &Type| Some(catalog.defined_type(ty.oid)?.domain()?.base);
    std::iter::successors(Some(ty), base).any(|ty| ty.oid == domain)
}

fn about_column(failure: &Error, table: &Relation, column: &str) -> Error {
    let message = format!("column \"{column}\" of table \"{}\" {}", table.name, failure.message);
    Error::new(failure.code, message).with_table(&table.name).with_column(column)
}

fn check_name_is_free(ty: &UserType, domain: &Domain, name: &str) -> Result<()> {
    if domain.checks.iter().any(|check| check.name == name) {
        bail!(DUPLICATE_OBJECT, "constraint \"{name}\" for domain \"{}\" already exists", ty.name);
    }
    Ok(())
}
