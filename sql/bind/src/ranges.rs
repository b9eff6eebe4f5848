//! The constructors of a user's range and multirange types, which are called by the type's name.

use quorate_catalog::tree::{Call, CallStyle, Callee, Expr, ExprKind};
use quorate_syntax::ast;
use quorate_values::range::CONSTRUCTOR;
use quorate_values::{CastContext, Kind, Result, Type};

use super::binding::Binding;
use super::coerce;

/// Binds the call as a constructor's, if it names such a type and its arguments fit.
pub(super) fn construct(
    binding: &mut Binding,
    written: &ast::Call,
    arguments: &mut [Expr],
) -> Result<Option<Expr>> {
    let catalog = binding.catalog();
    let Some(ty) = binding.binder().find_type(&written.name)? else { return Ok(None) };
    let declared = match (&ty.info(catalog)?.kind, arguments.len(), written.variadic) {
        (Kind::Range(types), count @ (2 | 3), false) => {
            [Type::new(types.subtype), Type::new(types.subtype), Type::TEXT][..count].to_vec()
        }
        (Kind::Multirange(types), count, false) => vec![Type::new(types.range); count],
        (Kind::Multirange(types), 1, true) => vec![binding.binder().array_of(Type::new(types.range))?],
        _ => return Ok(None),
    };
    let fits =
        |(argument, &to): (&Expr, &Type)| coerce::can_cast(catalog, argument.ty, to, CastContext::Implicit);
    if !arguments.iter().zip(&declared).all(fits) {
        return Ok(None);
    }
    let arguments = arguments
        .iter_mut()
        .zip(declared)
        .map(|(argument, to)| coerce::implicit(binding, argument.take(), to));
    let arguments = arguments.collect::<Result<_>>()?;
    let call = Call::new(Callee::Builtin(CONSTRUCTOR.into()), arguments, CallStyle::Function);
    Ok(Some(Expr::new(ExprKind::Call(Box::new(call)), ty)))
}
