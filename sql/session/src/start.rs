//! Puts the layers together into a node that can run SQL.

use std::sync::Arc;

use quorate_bind::Binder;
use quorate_catalog::tree::ConflictTarget;
use quorate_catalog::{Catalog, Oid, Relation};
use quorate_context::builtins::Builtins;
use quorate_context::functions::Functions;
use quorate_context::{Context, Resolver, SqlNode, builtins};
use quorate_replication::Cluster;
use quorate_system::monitor::Monitor;
use quorate_system::peers::NodeHooks;
use quorate_txn::{Engine, Hooks};
use quorate_values::{Result, Type, Value};

/// Starts a node's SQL layer. Call it on the cluster's runtime.
pub fn start_node(cluster: Arc<Cluster>, engine: Engine, max_connections: usize) -> Arc<SqlNode> {
    start_node_lending(cluster, engine, max_connections, |hooks| hooks)
}

/// Lends the engine what `wrap` makes of the node's hooks. The simulator uses it to keep scans on its one thread.
pub fn start_node_lending(
    cluster: Arc<Cluster>,
    engine: Engine,
    max_connections: usize,
    wrap: impl FnOnce(Arc<dyn Hooks>) -> Arc<dyn Hooks>,
) -> Arc<SqlNode> {
    builtins::install(all_builtins);
    let node = SqlNode::new(cluster, engine, max_connections, &Layers);
    quorate_execute::runner::install_runner(&node, &super::runner::Nested);
    quorate_execute::language::install_language(&node, &super::runner::INTERPRETER);
    Monitor::start(&node);
    node.cluster.runtime().spawn(node.schema.clone().collect_private_schemas());
    node.engine.set_hooks(wrap(Arc::new(NodeHooks(node.clone()))));
    node
}

pub(crate) fn all_builtins() -> Builtins {
    quorate_extensions::install();
    let mut functions = Functions::default();
    quorate_system::monitor::declare(&mut functions);
    quorate_ddl::backup::declare(&mut functions);
    quorate_ddl::cluster::declare(&mut functions);
    quorate_execute::declare_as_of(&mut functions);
    quorate_execute::text_search::declare(&mut functions);
    quorate_execute::write::declare_triggers(&mut functions);
    quorate_ddl::declare_event_triggers(&mut functions);
    quorate_ddl::declare_large_objects(&mut functions);
    quorate_execute::sequence::functions::declare(&mut functions);
    super::functions::declare(&mut functions);
    quorate_context::functions::declare_spread_call(&mut functions);
    super::xid::declare(&mut functions);
    quorate_system::declare(&mut functions);
    quorate_stream::declare(&mut functions);
    Builtins {
        functions,
        relations: [quorate_system::RELATIONS, &[super::views::RELATIONS, quorate_stream::RELATIONS]]
            .concat(),
    }
}

struct Layers;

impl Resolver for Layers {
    fn object_oid(&self, cx: &Context, ty: Type, name: &str) -> Result<Oid> {
        Binder::new(cx).object_oid(ty, name)
    }

    fn object_name(&self, cx: &Context, ty: Type, oid: Oid) -> Option<String> {
        Binder::new(cx).object_name(ty, oid)
    }

    fn check_domain(&self, cx: &Context, domain: Type, value: &Value) -> Result<()> {
        quorate_execute::check_domain(cx, domain, value)
    }

    fn named_indexes(
        &self,
        catalog: &Catalog,
        table: &Relation,
        candidates: &[Oid],
        target: &ConflictTarget,
    ) -> Result<Vec<Oid>> {
        quorate_plan::Planner::new(catalog, None, quorate_execute::evaluate)
            .named_indexes(table, candidates, target)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use quorate_context::functions::{builtin_functions, pinned_oids};

    /// `GOLDEN_RECORD=1` appends the lines that are missing.
    #[test]
    fn every_function_has_one_oid_of_its_own() {
        builtins::install(all_builtins);
        let (oids, signatures): (Vec<_>, BTreeSet<_>) = pinned_oids().unzip();
        assert!(oids.is_sorted_by(|a, b| a < b) && oids.last() < Some(&quorate_catalog::oids::FIRST_USER));
        assert_eq!(signatures.len(), oids.len());
        let unlisted = builtin_functions().filter(|(_, function)| !signatures.contains(&*function.signature));
        let lines: String =
            unlisted.map(|(oid, function)| format!("{oid} {}\n", function.signature)).collect();
        if std::env::var_os("GOLDEN_RECORD").is_some() {
            let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../context/src/function_oids.txt");
            std::fs::write(path, std::fs::read_to_string(path).unwrap() + &lines).unwrap();
        } else {
            assert!(lines.is_empty(), "GOLDEN_RECORD=1 adds these to function_oids.txt:\n{lines}");
        }
    }
}
