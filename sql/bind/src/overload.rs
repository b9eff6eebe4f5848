//! Choosing among the functions or operators of one name, by the rules of chapter 10 of PostgreSQL's manual.

use quorate_catalog::Catalog;
use quorate_catalog::tree::Expr;
use quorate_values::{CastContext, Category, Result, Type};
use smallvec::SmallVec;

use super::binding::Binding;
use super::coerce;
use super::polymorphic::{self, Instantiation};

pub(super) type Types = SmallVec<[Type; 4]>;

pub(super) enum Choice {
    /// An index into the candidates.
    One(usize),
    None,
    Ambiguous,
}

/// Chooses among candidates, each given by as many declared types as there are arguments, when none
/// matches exactly.
pub(super) fn choose(catalog: &Catalog, actual: &[Type], candidates: &[&[Type]]) -> Choice {
    let mut left: Vec<_> = candidates
        .iter()
        .copied()
        .enumerate()
        .filter(|(_, declared)| accepts(catalog, actual, declared))
        .collect();
    if left.is_empty() {
        return Choice::None;
    }
    let bases: Types = actual.iter().map(|ty| ty.base(catalog).unmodified()).collect();
    let count = |declared: &[Type], test: &dyn Fn(Type, Type) -> bool| {
        bases.iter().zip(declared).filter(|&(&a, &d)| a != Type::UNKNOWN && test(a, d)).count()
    };
    keep_best(&mut left, |declared| count(declared, &|a, d| a == d));
    let preferred = |a: Type, d: Type| d.is_preferred() && d.category(catalog) == a.category(catalog);
    keep_best(&mut left, |declared| count(declared, &|a, d| a == d || preferred(a, d)));
    if left.len() > 1 && bases.contains(&Type::UNKNOWN) {
        guess_categories(catalog, &bases, &mut left);
        assume_alike(catalog, &bases, &mut left);
    }
    match left[..] {
        [(index, _)] => Choice::One(index),
        _ => Choice::Ambiguous,
    }
}

fn accepts(catalog: &Catalog, actual: &[Type], declared: &[Type]) -> bool {
    let mut polymorphic = false;
    let castable = actual.iter().zip(declared).all(|(&from, &to)| {
        polymorphic |= to.is_polymorphic();
        to == Type::ANY || to.is_polymorphic() || coerce::can_cast(catalog, from, to, CastContext::Implicit)
    });
    castable && (!polymorphic || polymorphic::instantiate(catalog, actual, declared).is_some())
}

/// At each untyped argument, prefers strings, or else the category on which all candidates agree, and
/// within it the preferred type.
fn guess_categories(catalog: &Catalog, actual: &[Type], left: &mut Vec<(usize, &[Type])>) {
    let mut wanted = Vec::new();
    for position in (0..actual.len()).filter(|&position| actual[position] == Type::UNKNOWN) {
        let types = || left.iter().map(|(_, declared)| declared[position]);
        let has = |category| types().any(|ty| ty.category(catalog) == category);
        let first = left[0].1[position].category(catalog);
        let category = if has(Category::String) {
            Category::String
        } else if types().all(|ty| ty.category(catalog) == first) {
            first
        } else {
            return;
        };
        let preferred = types().any(|ty| ty.is_preferred() && ty.category(catalog) == category);
        wanted.push((position, category, preferred));
    }
    keep_best(left, |declared| {
        wanted.iter().all(|&(position, category, preferred)| {
            let ty = declared[position];
            ty.category(catalog) == category && (!preferred || ty.is_preferred())
        })
    });
}

/// If the typed arguments all have one type, supposes that the untyped ones have it too.
fn assume_alike(catalog: &Catalog, actual: &[Type], left: &mut Vec<(usize, &[Type])>) {
    let mut known = actual.iter().filter(|&&ty| ty != Type::UNKNOWN);
    if let Some(first) = known.next().filter(|&first| left.len() > 1 && known.all(|ty| ty == first)) {
        let assumed = Types::from_elem(*first, actual.len());
        left.retain(|(_, declared)| accepts(catalog, &assumed, declared));
    }
}

/// Casts arguments to the types that the chosen candidate declares.
pub(super) fn pass_arguments(
    binding: &mut Binding,
    arguments: &mut [Expr],
    declared: &[Type],
) -> Result<Instantiation> {
    let mut solution = Instantiation::default();
    if declared.iter().any(|ty| ty.is_polymorphic()) {
        let actual: Types = arguments.iter().map(|argument| argument.ty).collect();
        solution = polymorphic::instantiate(binding.catalog(), &actual, declared).unwrap_or_default();
    }
    for (argument, &declared) in arguments.iter_mut().zip(declared) {
        if declared != Type::ANY && !argument.ty.is(declared) {
            let ty = polymorphic::concrete(binding.binder(), declared, solution)?;
            *argument = coerce::implicit(binding, argument.take(), ty)?;
        }
    }
    Ok(solution)
}

fn keep_best<Score: Ord>(candidates: &mut Vec<(usize, &[Type])>, score: impl Fn(&[Type]) -> Score) {
    if let Some(best) = candidates.iter().map(|(_, declared)| score(declared)).max() {
        candidates.retain(|(_, declared)| score(declared) == best);
    }
}
