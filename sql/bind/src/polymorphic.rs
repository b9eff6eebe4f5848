//! What `anyelement`, `anycompatible` and their kin stand for in one call.

use quorate_catalog::Catalog;
use quorate_values::{CastContext, Category, Result, Type, bail};
use smallvec::SmallVec;

use super::{Binder, coerce};

/// The element types of the two families, where the arguments decide them.
#[derive(Clone, Copy, Default)]
pub(super) struct Instantiation {
    element: Option<Type>,
    /// Kept apart from `element` because `int2vector` is an array, though not the array of `int2`.
    array: Option<Type>,
    compatible: Option<Type>,
}

/// Solves for the polymorphic types, unless the arguments contradict one another.
pub(super) fn instantiate(catalog: &Catalog, actual: &[Type], declared: &[Type]) -> Option<Instantiation> {
    let mut solution = Instantiation::default();
    let mut compatible = SmallVec::<[Type; 4]>::new();
    let agree = |slot: &mut Option<Type>, ty: Type| (*slot.get_or_insert(ty) == ty).then_some(());
    for (&actual, &declared) in actual.iter().zip(declared).filter(|(actual, _)| **actual != Type::UNKNOWN) {
        let element = || actual.element(catalog).map(Type::unmodified);
        match declared {
            Type::ANYELEMENT | Type::ANYNONARRAY | Type::ANYENUM => {
                agree(&mut solution.element, actual.unmodified())?
            }
            // Some columns of `pg_catalog` have this very type.
            Type::ANYARRAY if actual == Type::ANYARRAY => agree(&mut solution.array, actual)?,
            Type::ANYARRAY => {
                agree(&mut solution.element, element()?)?;
                agree(&mut solution.array, actual.base(catalog).unmodified())?;
            }
            Type::ANYCOMPATIBLE | Type::ANYCOMPATIBLENONARRAY => compatible.push(actual.unmodified()),
            Type::ANYCOMPATIBLEARRAY => compatible.push(element()?),
            _ => {}
        }
    }
    if !compatible.is_empty() {
        let common = coerce::common_type(catalog, compatible.iter().copied()).ok()?;
        let reachable =
            compatible.iter().all(|&ty| coerce::can_cast(catalog, ty, common, CastContext::Implicit));
        solution.compatible = Some(reachable.then_some(common)?);
    }
    let is_array = |ty: Option<Type>| ty.is_some_and(|ty| ty.element(catalog).is_some());
    let is_enum = |ty: Type| ty.category(catalog) == Category::Enum && ty.base(catalog) == ty;
    let violated = declared.iter().any(|&declared| match declared {
        Type::ANYNONARRAY => is_array(solution.element),
        Type::ANYCOMPATIBLENONARRAY => is_array(solution.compatible),
        Type::ANYENUM => !solution.element.is_some_and(is_enum),
        _ => false,
    });
    (!violated).then_some(solution)
}

/// The type that a declared one stands for.
pub(super) fn concrete(binder: Binder, declared: Type, solution: Instantiation) -> Result<Type> {
    let element = || match solution.element {
        Some(element) => Ok(element),
        None => {
            bail!(DATATYPE_MISMATCH, "could not determine polymorphic type because input has type unknown")
        }
    };
    let compatible = solution.compatible.unwrap_or(Type::TEXT);
    match declared {
        Type::ANYELEMENT | Type::ANYNONARRAY | Type::ANYENUM => element(),
        Type::ANYARRAY => solution.array.map_or_else(|| binder.array_of(element()?), Ok),
        Type::ANYCOMPATIBLE | Type::ANYCOMPATIBLENONARRAY => Ok(compatible),
        Type::ANYCOMPATIBLEARRAY => binder.array_of(compatible),
        _ => Ok(declared),
    }
}
