//! What `anyelement`, `anycompatible` and their kin stand for in one call.

use quorate_catalog::Catalog;
use quorate_values::range::RangeTypes;
use quorate_values::{CastContext, Category, Kind, Result, Type, error};
use smallvec::SmallVec;

use super::{Binder, coerce};

/// The element types of the two families, where the arguments decide them.
#[derive(Clone, Copy, Default)]
pub(super) struct Instantiation {
    element: Option<Type>,
    /// Kept apart from `element` because `int2vector` is an array, though not the array of `int2`.
    array: Option<Type>,
    range: Option<RangeTypes>,
    compatible: Option<Type>,
    compatible_range: Option<RangeTypes>,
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
            Type::ANYRANGE | Type::ANYMULTIRANGE => {
                let subtype =
                    agree_on_range(catalog, &mut solution.range, actual, declared == Type::ANYRANGE)?;
                agree(&mut solution.element, subtype)?;
            }
            Type::ANYCOMPATIBLERANGE | Type::ANYCOMPATIBLEMULTIRANGE => {
                let is_range = declared == Type::ANYCOMPATIBLERANGE;
                compatible.push(agree_on_range(catalog, &mut solution.compatible_range, actual, is_range)?);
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
        // A range cannot be cast to one of another subtype.
        let fits_range = solution.compatible_range.is_none_or(|types| types.subtype == common.oid);
        solution.compatible = Some((reachable && fits_range).then_some(common)?);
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

/// Notes the types of a range or multirange argument, and gives its subtype, unless it contradicts what is known.
fn agree_on_range(
    catalog: &Catalog,
    known: &mut Option<RangeTypes>,
    actual: Type,
    is_range: bool,
) -> Option<Type> {
    match (&actual.base(catalog).info(catalog).ok()?.kind, is_range) {
        (&Kind::Range(types), true) | (&Kind::Multirange(types), false) => {
            (*known.get_or_insert(types) == types).then_some(Type::new(types.subtype))
        }
        _ => None,
    }
}

/// The type that a declared one stands for.
pub(super) fn concrete(binder: Binder, declared: Type, solution: Instantiation) -> Result<Type> {
    let unknown =
        || error!(DATATYPE_MISMATCH, "could not determine polymorphic type because input has type unknown");
    let element = || solution.element.ok_or_else(unknown);
    let compatible = solution.compatible.unwrap_or(Type::TEXT);
    match declared {
        Type::ANYELEMENT | Type::ANYNONARRAY | Type::ANYENUM => element(),
        Type::ANYARRAY => solution.array.map_or_else(|| binder.array_of(element()?), Ok),
        Type::ANYCOMPATIBLE | Type::ANYCOMPATIBLENONARRAY => Ok(compatible),
        Type::ANYCOMPATIBLEARRAY => binder.array_of(compatible),
        Type::ANYRANGE => Ok(Type::new(solution.range.ok_or_else(unknown)?.range)),
        Type::ANYMULTIRANGE => Ok(Type::new(solution.range.ok_or_else(unknown)?.multirange)),
        Type::ANYCOMPATIBLERANGE => Ok(Type::new(solution.compatible_range.ok_or_else(unknown)?.range)),
        Type::ANYCOMPATIBLEMULTIRANGE => {
            Ok(Type::new(solution.compatible_range.ok_or_else(unknown)?.multirange))
        }
        _ => Ok(declared),
    }
}
