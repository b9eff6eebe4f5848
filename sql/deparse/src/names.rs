//! Names of functions and relations, qualified wherever the bare name could find something else.

use quorate_bind::{AnyOperator, Binder, collation};
use quorate_catalog::collation::CollationId;
use quorate_catalog::tree::Expr;
use quorate_catalog::{Function, Oid, Operator, ParameterMode, oids};
use quorate_context::functions::registry;
use quorate_values::encoding::text::quote_identifier;
use quorate_values::{Extension, Result, Type};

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
    fn builtin(function: &quorate_values::Function, schema: Oid) -> Self {
        Self {
            schema,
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
        let schema = self.names.builtin_schema(function).unwrap_or(oids::PG_CATALOG);
        self.function_name(&function.name, &Overload::builtin(function, schema));
    }

    /// A built-in operator's symbol, with its schema unless the search path reaches that before a user's operator.
    pub(super) fn operator_name(&self, symbol: &str, extension: Option<&Extension>) -> String {
        let Binder { catalog, database, search_path, .. } = self.names;
        let is_hidden = |id: &Oid| match search_path.schemas.iter().position(|each| each == id) {
            Some(place) => Operator::named(catalog, &search_path.schemas[..place], symbol).next().is_some(),
            None => extension.is_some(),
        };
        let hidden = catalog.builtin_schema(database, extension).filter(is_hidden);
        match hidden.and_then(|id| catalog.schema(id)) {
            Some(schema) => format!("OPERATOR({}.{symbol})", quote_identifier(&schema.name)),
            None => symbol.to_owned(),
        }
    }

    /// The operator that compares `left` with another value. Arrays of any type use those of `pg_catalog`.
    pub(super) fn comparison_name(&self, symbol: &str, left: &Expr) -> String {
        let ty = left.ty.base(self.names.catalog);
        // The built-in comparisons of users' types are polymorphic, so an operator on the very type is preferred.
        let mut rivals = Operator::named(self.names.catalog, &self.names.search_path.schemas, symbol);
        if left.ty.builtin().is_none()
            && ty.extension().is_none()
            && rivals.any(|it| it.operands[0].is(left.ty))
        {
            return format!("OPERATOR(pg_catalog.{symbol})");
        }
        self.operator_name(symbol, ty.extension().filter(|_| ty.element(self.names.catalog).is_none()))
    }

    /// One operator compares all the fields of two rows, so it can be qualified only if they agree on it.
    pub(super) fn row_comparison_name<'e>(
        &self,
        symbol: &str,
        left: impl Iterator<Item = &'e Expr>,
    ) -> String {
        let names: Vec<_> = left.map(|field| self.comparison_name(symbol, field)).collect();
        let shared = names.first().filter(|first| names.iter().all(|name| name == *first));
        shared.map_or(symbol, String::as_str).to_owned()
    }

    pub(super) fn user_operator_name(&self, id: Oid) -> Result<String> {
        let operator = AnyOperator::with_id(self.names, id).ok_or_else(|| dangling("operator"))?;
        let visible = operator.is_visible(self.names);
        let name = operator.qualified(self.names, visible);
        Ok(if visible { name } else { format!("OPERATOR({name})") })
    }

    pub(super) fn signature_name(&self, operator: &str) -> String {
        self.operator_name(super::calls::builtin_name(operator), Extension::declaring(operator))
    }

    pub(super) fn defined_function_name(&mut self, function: &Function) {
        self.function_name(&function.name, &Overload::defined(function));
    }

    fn function_name(&mut self, name: &str, wanted: &Overload) {
        let path = self.names.search_path;
        let place = |schema| path.schemas.iter().position(|&id| id == schema && Some(id) != path.temporary);
        let defined = self.names.catalog.find_functions(&path.schemas, name).map(|it| Overload::defined(it));
        let builtin = |function| Some(Overload::builtin(function, self.names.builtin_schema(function)?));
        let mut others = registry().named(name).filter_map(builtin).chain(defined);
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
