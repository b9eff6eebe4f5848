//! The [version of the cluster](ClusterVersion) from which every node knows a built-in type, function or view.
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

/// The ids of the computed relations, each with its number of columns.
#[rustfmt::skip]
const V1_RELATIONS: [(Oid, usize); 125] = [
    (826, 5), (1213, 5), (1214, 7), (1247, 32), (1249, 26), (1255, 30), (1259, 33), (1260, 12), (1261, 4),
    (1262, 16), (1417, 8), (1418, 4), (2224, 8), (2328, 7), (2396, 3), (2600, 22), (2601, 4), (2602, 9), (2603, 6),
    (2604, 4), (2605, 6), (2606, 26), (2607, 8), (2608, 7), (2609, 4), (2610, 21), (2611, 4), (2612, 9), (2613, 3),
    (2615, 4), (2616, 9), (2617, 15), (2618, 8), (2620, 19), (2753, 5), (2964, 3), (2995, 3), (3079, 8), (3118, 3),
    (3256, 8), (3350, 8), (3381, 9), (3394, 5), (3456, 11), (3466, 7), (3501, 4), (3541, 7), (3576, 5), (3592, 4),
    (3596, 5), (3600, 6), (3601, 8), (3602, 5), (3603, 4), (3764, 5), (6100, 14), (6104, 9), (6106, 5), (6237, 3),
    (6243, 3), (12000, 13), (12005, 9), (12010, 3), (12014, 9), (12018, 8), (12023, 4), (12028, 4), (12033, 8),
    (12038, 7), (12043, 5), (12048, 11), (12068, 5), (12073, 17), (12077, 6), (12081, 4), (12090, 5), (12095, 7),
    (12099, 8), (12104, 17), (12126, 4), (12146, 4), (12222, 23), (12249, 8), (12266, 3), (12327, 6), (12900, 43),
    (12901, 2), (13001, 1), (13002, 8), (13003, 7), (13004, 12), (13005, 44), (13006, 7), (13007, 7), (13008, 10),
    (13009, 6), (13010, 12), (13011, 27), (13012, 17), (13020, 11), (13021, 9), (13022, 9), (13023, 7), (13024, 6),
    (13025, 4), (13026, 8), (13030, 8), (13031, 8), (13032, 10), (13033, 1), (13034, 3), (13035, 8), (13036, 8),
    (13037, 10), (13040, 58), (13041, 32), (15001, 10), (15002, 9), (15003, 7), (15004, 3), (15010, 10), (15011, 5),
    (15030, 5), (15040, 5), (15041, 3),
];

fn version_of(used: BuiltinUse) -> ClusterVersion {
    let is_old = match used {
        BuiltinUse::Type(ty) => {
            ty.oid >= oids::FIRST_USER || V1_TYPES.contains(&ty.element(&Standalone).unwrap_or(ty).oid)
        }
        BuiltinUse::SystemColumn(_) => false,
        BuiltinUse::Relation { id, width } => {
            id >= oids::FIRST_USER || V1_RELATIONS.iter().any(|(known, most)| *known == id && width <= *most)
        }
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
                    BuiltinUse::Relation { id, .. } => {
                        format!("system view {}", cx.catalog().relation(id).map_or("", |view| &view.name))
                    }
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
