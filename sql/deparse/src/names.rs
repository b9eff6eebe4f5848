//! Names of functions and relations, qualified wherever the bare name could find something else.

use quorate_bind::{Binder, collation};
use quorate_catalog::collation::CollationId;
use quorate_catalog::{Function, Oid, ParameterMode, oids};
use quorate_context::functions::registry;
use quorate_values::{Result, Type};

use super::{Deparser, dangling};

pub(super) fn collate_clause(names: Binder, id: CollationId) -> Result<String> {
    Ok(format!(" COLLATE {}", collation::sql_name(names, id).ok_or_else(|| dangling("collation"))?))
}

/// What choosing among the functions of one name looks at.
struct Overload {
    schema: Oid,
    inputs: Vec<Type>,
    defaults: usize,
    variadic: bool,
}

impl Overload {
    fn builtin(function: &quorate_values::Function) -> Self {
        Self {
            schema: if function.name.starts_with("_pg_") {
                oids::INFORMATION_SCHEMA
            } else {
                oids::PG_CATALOG
            },
            inputs: function.arguments.clone(),
            defaults: function.defaults.len(),
            variadic: function.variadic,
        }
    }

    fn defined(function: &Function) -> Self {
        Self {
            schema: function.schema,
            inputs: function.input_types(),
            defaults: function.inputs().filter(|input| input.default.is_some()).count(),
            variadic: function.inputs().any(|input| input.mode == ParameterMode::Variadic),
        }
    }

    /// Whether this might be chosen for a call of `wanted`, whose arguments are all written out and cast.
    fn could_replace(&self, wanted: &Self, is_earlier: bool) -> bool {
        let counts = self.inputs.len() - self.defaults..=self.inputs.len();
        if wanted.inputs.iter().any(|ty| ty.is_polymorphic() || *ty == Type::ANY) {
            return wanted.variadic || self.variadic || counts.contains(&wanted.inputs.len());
        }
        is_earlier
            && (self.variadic
                || counts.contains(&wanted.inputs.len()) && self.inputs.starts_with(&wanted.inputs))
    }
}

impl Deparser<'_> {
    pub(super) fn builtin_function_name(&mut self, function: &quorate_values::Function) {
        self.function_name(&function.name, &Overload::builtin(function));
    }

    pub(super) fn defined_function_name(&mut self, function: &Function) {
        self.function_name(&function.name, &Overload::defined(function));
    }

    fn function_name(&mut self, name: &str, wanted: &Overload) {
        let path = self.names.search_path;
        let place = |schema| path.schemas.iter().position(|&id| id == schema && Some(id) != path.temporary);
        let defined = self.names.catalog.find_functions(&path.schemas, name).map(|it| Overload::defined(it));
        let mut others = registry().named(name).map(Overload::builtin).chain(defined);
        let visible = place(wanted.schema).is_some_and(|own| {
            !others.any(|other| {
                place(other.schema).is_some_and(|at| at != own && other.could_replace(wanted, at < own))
            })
        });
        self.push(&self.names.qualified(wanted.schema, name, visible));
    }

    /// A relation in `FROM`, where a `WITH` query of the same name would hide it.
    pub(super) fn source_relation_name(&mut self, id: Oid) -> Result<()> {
        let relation = self.relation(id)?;
        if self.ctes.values().all(|cte| cte.name != relation.name) {
            return self.relation_name(id);
        }
        self.push(&self.names.qualified(relation.schema, &relation.name, false));
        Ok(())
    }
}
