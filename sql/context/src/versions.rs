//! The [version of the cluster](ClusterVersion) from which every node knows a built-in type or function.
//!
//! Until then it works at the gateway, but no catalog object may name it, and so no row can hold its values; and
//! no part of a statement that names it is sent to another node. Whatever is not listed here is of the newest
//! version, so a new type or function needs no entry.

use quorate_catalog::tree::{BuiltinUse, Node, NodeMut};
use quorate_catalog::{Index, Object, Oid, oids};
use quorate_replication::ClusterVersion;
use quorate_values::{Result, Standalone, Type, bail};

use crate::Context;
use crate::functions::function_oid;

const NEWEST: ClusterVersion = ClusterVersion::V2;

/// Lower ones are PostgreSQL's own, for the functions that drivers call by oid.
const V1_FUNCTIONS: std::ops::RangeInclusive<Oid> = 6300..=7949;
/// Without their array types.
#[rustfmt::skip]
const V1_TYPES: [Oid; 59] = [
    16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 114, 194, 650, 700, 701, 705, 869, 1033, 1042, 1043,
    1082, 1083, 1114, 1184, 1186, 1266, 1560, 1562, 1700, 2202, 2203, 2204, 2205, 2206, 2249, 2275, 2276, 2277,
    2278, 2279, 2281, 2283, 2776, 2950, 3500, 3734, 3802, 4072, 4089, 4096, 4191, 5077, 5078, 5079,
];

fn version_of(used: BuiltinUse) -> ClusterVersion {
    let is_old = match used {
        BuiltinUse::Type(ty) => {
            ty.oid >= oids::FIRST_USER || V1_TYPES.contains(&ty.element(&Standalone).unwrap_or(ty).oid)
        }
        BuiltinUse::SystemColumn(_) => false,
        BuiltinUse::Function(signature) => {
            function_oid(signature).is_some_and(|oid| V1_FUNCTIONS.contains(&oid))
        }
    };
    if is_old { ClusterVersion::V1 } else { NEWEST }
}

/// The name of something that `visit` reports and that some node may not know.
fn first_unknown(cx: &Context, visit: impl FnOnce(&mut dyn FnMut(BuiltinUse))) -> Option<String> {
    let (version, mut unknown) = (cx.cluster().version(), None);
    if version < NEWEST {
        visit(&mut |used| {
            if unknown.is_none() && version_of(used) > version {
                unknown = Some(match used {
                    BuiltinUse::Type(ty) => format!("type {}", Type::name(ty, &Standalone)),
                    BuiltinUse::SystemColumn(column) => format!("system column {}", column.name()),
                    BuiltinUse::Function(signature) => format!("function {signature}"),
                });
            }
        });
    }
    unknown
}

/// Whether every node knows all the types and functions that a tree names.
pub fn is_known_to_all(cx: &Context, tree: Node) -> bool {
    first_unknown(cx, |report| tree.builtins(report)).is_none()
}

fn has_sample(object: &Object) -> bool {
    let mut found = false;
    object.clone().for_each_tree(&mut |root| {
        root.walk(&mut |node| found |= matches!(node, NodeMut::Source(source) if source.sample.is_some()))
    });
    found
}

/// Refuses an object that some node could not read or use.
pub fn check_storable(cx: &Context, object: &Object) -> Result<()> {
    if cx.cluster().version() < ClusterVersion::V2 && has_sample(object) {
        return require_v2(cx, "TABLESAMPLE in a definition");
    }
    if let Object::Relation(relation) = object {
        if !relation.row_security.is_unused() {
            require_v2(cx, "row-level security")?;
        } else if relation.view.as_ref().is_some_and(|view| view.security_barrier) {
            require_v2(cx, "security_barrier")?;
        }
    }
    let of_index = match object {
        Object::Relation(table) if cx.cluster().version() < NEWEST => {
            table.indexes.iter().find_map(Index::newer_feature)
        }
        _ => None,
    };
    match of_index.or_else(|| first_unknown(cx, |report| object.builtins(report))) {
        Some(unknown) => bail!(
            FEATURE_NOT_SUPPORTED,
            "{unknown} cannot be used in \"{}\" until every node has been upgraded",
            object.name()
        ),
        None => Ok(()),
    }
}

pub fn has_v2(cx: &Context) -> bool {
    cx.cluster().version() >= ClusterVersion::V2
}

/// Refuses what no node of the first version has.
pub fn require_v2(cx: &Context, what: impl std::fmt::Display) -> Result<()> {
    if cx.cluster().version() < ClusterVersion::V2 {
        bail!(FEATURE_NOT_SUPPORTED, "{what} cannot be used until every node has been upgraded");
    }
    Ok(())
}
