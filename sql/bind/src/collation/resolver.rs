//! Turns derived collations into the orders that they stand for, or into PostgreSQL's errors.

use quorate_catalog::collation::{CollationId, collation_with_id};
use quorate_catalog::{Catalog, Oid};
use quorate_syntax::ast::Position;
use quorate_values::collation::{Collation, Collator};
use quorate_values::{Error, Result, Standalone, Type, bail, error};

use super::derived::Derived;
use super::usage::Usage;
use crate::at;

pub(super) const CHOOSE: &str = "Use the COLLATE clause to set the collation explicitly.";

#[derive(Clone, Copy)]
pub(super) struct Resolver<'a> {
    pub catalog: &'a Catalog,
    pub database: Oid,
}

impl Resolver<'_> {
    pub fn order(self, id: CollationId) -> Option<Collation> {
        collation_with_id(self.catalog, id)?.order(self.catalog, self.database)
    }

    /// Collations that all order by code point may be mixed, as in the first release.
    pub fn tolerates(self, ids: [CollationId; 2]) -> bool {
        ids.iter().all(|id| self.order(*id).is_none())
    }

    fn mismatch(self, kind: &str, ids: [CollationId; 2], position: Position) -> Error {
        let [first, second] = ids.map(|id| collation_with_id(self.catalog, id).map_or("", |it| &it.name));
        let error = error!(
            COLLATION_MISMATCH,
            "collation mismatch between {kind} collations \"{first}\" and \"{second}\""
        );
        at(position)(error)
    }

    pub fn combine<'d>(
        self,
        all: impl IntoIterator<Item = &'d Derived>,
        position: Position,
    ) -> Result<Derived> {
        all.into_iter().try_fold(Derived::None, |sum, next| match sum.combined(next) {
            Ok(Derived::Indeterminate(first, second)) if self.tolerates([first, second]) => {
                Ok(Derived::Implicit(first))
            }
            Ok(sum) => Ok(sum),
            Err((first, second)) if self.tolerates([first, second]) => Ok(Derived::Explicit(first)),
            Err((first, second)) => Err(self.mismatch("explicit", [first, second], position)),
        })
    }

    /// The collation that operands of type `ty` must be given for this use, if any.
    pub fn for_operands(self, derived: &Derived, ty: Type, usage: Usage) -> Result<Option<Collation>> {
        let collation = self.for_text(derived, usage)?;
        // `citext` takes its lower case from the database, and only its order from the operands.
        if matches!(usage, Usage::Order | Usage::Equality)
            && self.is_caseless(ty)
            && let Some(default) = self.order(CollationId::DEFAULT)
            && let Some(case) = default.collator().filter(|it| it.has_own_case())
        {
            let order = self.for_text(derived, Usage::Order)?;
            return Ok(Some(Collation::caseless(case, order.as_ref().and_then(Collation::collator))));
        }
        Ok(collation)
    }

    fn is_caseless(self, ty: Type) -> bool {
        let base = ty.base(self.catalog);
        let innermost = base.element(self.catalog).unwrap_or(base).base(self.catalog);
        let is_plain =
            [Type::TEXT, Type::VARCHAR, Type::BPCHAR, Type::NAME].iter().any(|it| innermost.is(*it));
        !is_plain && innermost.is_collatable(self.catalog) && innermost.name(&Standalone) == "citext"
    }

    fn for_text(self, derived: &Derived, usage: Usage) -> Result<Option<Collation>> {
        let collation = match derived {
            Derived::None => None,
            Derived::Document => self.order(CollationId::DEFAULT),
            Derived::Implicit(id) | Derived::Explicit(id) => self.order(*id),
            Derived::Indeterminate(first, second) if self.tolerates([*first, *second]) => None,
            Derived::Indeterminate(..) => {
                let purpose = match usage {
                    Usage::Search(what) => what,
                    Usage::CaselessSearch => "ILIKE",
                    Usage::Case => "changing case",
                    Usage::Order | Usage::Equality => "string comparison",
                };
                let error = error!(
                    INDETERMINATE_COLLATION,
                    "could not determine which collation to use for {purpose}"
                );
                return Err(error.with_hint(CHOOSE));
            }
            Derived::Fields(fields) => {
                let fields = fields.iter().map(|field| self.for_text(field, usage));
                Collation::of_fields(fields.collect::<Result<_>>()?)
            }
        };
        match (usage, collation) {
            (Usage::Order, collation) => Ok(collation),
            (Usage::CaselessSearch, Some(collation)) if !collation.is_deterministic() => {
                bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations are not supported for ILIKE")
            }
            (Usage::Case | Usage::CaselessSearch, collation) => {
                Ok(collation.filter(|it| it.collator().is_some_and(Collator::has_own_case)))
            }
            (_, Some(collation)) if collation.is_deterministic() => Ok(None),
            (Usage::Search(what), Some(_)) => {
                bail!(FEATURE_NOT_SUPPORTED, "nondeterministic collations are not supported for {what}")
            }
            (_, collation) => Ok(collation),
        }
    }

    /// Like [`for_operands`](Self::for_operands), for a key of sorting or grouping.
    pub fn for_key(
        self,
        derived: &Derived,
        ty: Type,
        usage: Usage,
        position: Position,
    ) -> Result<Option<Collation>> {
        match derived {
            Derived::Indeterminate(first, second) if !self.tolerates([*first, *second]) => {
                Err(self.mismatch("implicit", [*first, *second], position).with_hint(CHOOSE))
            }
            _ => self.for_operands(derived, ty, usage),
        }
    }
}
