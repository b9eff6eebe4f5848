//! Applying the casts that users have created. Each takes the place of the conversion by way of text that its types
//! may otherwise have.

use quorate_catalog::tree::{Call, CallStyle, Callee, Expr, ExprKind};
use quorate_catalog::{Cast, CastMethod, Catalog};
use quorate_context::functions::registry;
use quorate_values::{CastContext, Category, Error, Result, Type};

const VIA_TEXT: &str = "quorate_cast_via_text(any)";

fn between(catalog: &Catalog, from: Type, to: Type) -> Option<&Cast> {
    let database = catalog.casting_database()?;
    let (from, to) = (from.base(catalog), to.base(catalog));
    Cast::between(catalog, database, from, to).filter(|_| !from.is(to)).map(|cast| &**cast)
}

fn between_elements(catalog: &Catalog, from: Type, to: Type) -> Option<&Cast> {
    catalog.casting_database()?;
    between(catalog, from.element(catalog)?, to.element(catalog)?)
}

/// The least context of the user's cast between two types, or between their elements.
pub(super) fn context(catalog: &Catalog, from: Type, to: Type) -> Option<CastContext> {
    between(catalog, from, to).or_else(|| between_elements(catalog, from, to)).map(|cast| cast.context)
}

/// Whether the cast only allows, in more places, a conversion that is built in.
fn is_built_in(catalog: &Catalog, cast: &Cast) -> bool {
    cast.function().is_none()
        && [cast.source, cast.target].iter().any(|ty| ty.category(catalog) == Category::String)
}

/// Converts as far as a user's cast does, which may be short of the modifier and the domain of `to`.
pub(super) fn apply(catalog: &Catalog, mut operand: Expr, to: Type, explicit: bool) -> Result<Expr> {
    let Some(cast) = between(catalog, operand.ty, to) else {
        return match between_elements(catalog, operand.ty, to) {
            Some(cast) if !is_built_in(catalog, cast) => {
                Err(Error::unsupported("applying a user-defined cast to the elements of an array"))
            }
            _ => Ok(operand),
        };
    };
    let callee = match &cast.method {
        CastMethod::Function(callee) => callee.clone(),
        _ if is_built_in(catalog, cast) => return Ok(operand),
        CastMethod::ViaText | CastMethod::Relabel => Callee::Builtin(VIA_TEXT.into()),
    };
    let inputs = match &callee {
        Callee::Builtin(signature) => registry().get(signature).map(|function| function.arguments.clone()),
        Callee::User(id) => catalog.function(*id).map(|function| function.input_types()),
    };
    let (inputs, position) = (inputs.unwrap_or_default(), operand.position);
    if let Some(&input) = inputs.first()
        && input.category(catalog) != Category::Pseudo
        && !operand.ty.is(input)
    {
        operand = Expr::new(ExprKind::Cast { operand: Box::new(operand), explicit: false }, input);
    }
    let modifier = Expr::constant(i64::from(to.base(catalog).modifier), Type::INT4);
    let arguments = [operand, modifier, Expr::boolean(explicit)].into_iter().take(inputs.len()).collect();
    let call = Call::new(callee, arguments, CallStyle::Cast { explicit });
    // A function that is told the modifier is trusted to apply it.
    let ty = if inputs.len() > 1 { to.base(catalog) } else { cast.target };
    Ok(Expr { position, ..Expr::new(ExprKind::Call(Box::new(call)), ty) })
}
