//! What `CREATE OPERATOR` records.

use std::sync::Arc;

use quorate_values::Type;
use serde::{Deserialize, Serialize};

use crate::tree::Callee;
use crate::{Catalog, Namespace, Oid};

/// Another way to write a call. The planner treats it as that call, and draws on none of its other properties.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Operator {
    pub id: Oid,
    pub schema: Oid,
    pub name: String,
    pub owner: Oid,
    /// One for a prefix operator, and otherwise two.
    pub operands: Vec<Type>,
    /// The function and its result. A *shell*, which another operator has named before its definition, has none.
    pub function: Option<(Callee, Type)>,
    /// Neither this nor the negator is a dependency, so either may name an operator that has been dropped.
    pub commutator: Option<Oid>,
    pub negator: Option<Oid>,
    pub restrict_estimator: Option<Callee>,
    pub join_estimator: Option<Callee>,
    pub hashes: bool,
    pub merges: bool,
    pub comment: Option<String>,
}

impl Operator {
    /// Every operator of this name in the schemas, earlier schemas first.
    pub fn named<'a>(
        catalog: &'a Catalog,
        schemas: &[Oid],
        name: &str,
    ) -> impl Iterator<Item = &'a Arc<Self>> {
        let ids =
            schemas.iter().flat_map(move |schema| catalog.ids_named(Namespace::Operators(*schema), name));
        ids.filter_map(|id| catalog.operator(*id))
    }

    /// The types of its operands and result.
    pub fn types(&self) -> impl Iterator<Item = Type> {
        self.operands.iter().copied().chain(self.function.as_ref().map(|(_, result)| *result))
    }

    pub(crate) fn ids_mut(&mut self) -> Vec<&mut Oid> {
        let mut ids = vec![&mut self.id, &mut self.schema];
        ids.extend(self.operands.iter_mut().map(|ty| &mut ty.oid));
        ids.extend(self.commutator.iter_mut().chain(&mut self.negator));
        if let Some((callee, result)) = &mut self.function {
            ids.extend(callee.user_mut().into_iter().chain([&mut result.oid]));
        }
        ids
    }
}
