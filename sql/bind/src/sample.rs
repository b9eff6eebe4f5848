//! `TABLESAMPLE`.

use quorate_catalog::tree::{Sample, SampleMethod, Source, SourceKind};
use quorate_catalog::{RelationKind, oids};
use quorate_syntax::ast;
use quorate_values::{Result, Type};

use super::binding::Binding;
use super::clause::Clause;
use super::{bail_at, coerce, expr};

pub(super) fn bind_sample(binding: &mut Binding, source: &mut Source, written: &ast::Sample) -> Result<()> {
    let ast::Sample { method: name, arguments, seed } = written;
    let is_table = |id| {
        let relation = binding.catalog().relation(id);
        relation
            .is_some_and(|relation| relation.is_table() || relation.kind == RelationKind::MaterializedView)
    };
    if !matches!(source.kind, SourceKind::Relation { id, .. } if is_table(id)) {
        bail_at!(
            name.position,
            FEATURE_NOT_SUPPORTED,
            "TABLESAMPLE clause can only be applied to tables and materialized views"
        );
    }
    let method = match (binding.binder().schemas(name)?.contains(&oids::PG_CATALOG), name.name.as_str()) {
        (true, "bernoulli") => SampleMethod::Bernoulli,
        (true, "system") => SampleMethod::System,
        _ => bail_at!(name.position, UNDEFINED_OBJECT, "tablesample method {name} does not exist"),
    };
    let [percent] = &arguments[..] else {
        let count = arguments.len();
        bail_at!(
            name.position,
            INVALID_TABLESAMPLE_ARGUMENT,
            "tablesample method {name} requires 1 argument, not {count}"
        )
    };
    let mut argument = |clause, written, ty| {
        let bound = binding.in_clause(Clause::SAMPLE, |binding| expr::bind_expr(binding, written))?;
        coerce::argument_of(binding, clause, bound, ty)
    };
    let percent = argument("TABLESAMPLE", percent, Type::FLOAT4)?;
    let seed = seed.as_ref().map(|seed| argument("REPEATABLE", seed, Type::FLOAT8)).transpose()?;
    source.sample = Some(Box::new(Sample { method, percent, seed }));
    Ok(())
}
