//! The classes that order as their type does. Every ordered type has one for B-trees and one for hash indexes.

use super::Parameter;
use crate::types::{builtin_named, builtin_types};
use crate::{Kind, Oid, Registry, Standalone, Type, TypeInfo};

/// A B-tree class of a type with an oid below [`TYPE_OIDS`] has this oid plus the type's.
const FIRST_BTREE_CLASS: Oid = 10_000;
const TYPE_OIDS: Oid = 6000;

/// The classes that are no type's default, each with what its B-tree class adds to [`FIRST_BTREE_CLASS`].
const ALTERNATIVES: [(&str, Type, Oid); 5] = [
    ("text_pattern_ops", Type::TEXT, 0),
    ("varchar_pattern_ops", Type::TEXT, 1),
    ("bpchar_pattern_ops", Type::BPCHAR, 2),
    ("varchar_ops", Type::TEXT, Type::VARCHAR.oid),
    ("cidr_ops", Type::INET, Type::CIDR.oid),
];

/// The types that have BRIN's three kinds of class, those that lack `minmax_multi`, and those that lack `bloom` too.
#[rustfmt::skip]
const BRIN_TYPES: [&[&str]; 3] = [
    &[
        "date", "float4", "float8", "inet", "int2", "int4", "int8", "interval", "macaddr", "macaddr8", "numeric", "oid",
        "pg_lsn", "tid", "time", "timestamp", "timestamptz", "timetz", "uuid",
    ],
    &["bpchar", "bytea", "char", "name", "text"],
    &["bit", "varbit"],
];
const BRIN_KINDS: [(&str, &[Parameter]); 3] = [
    ("minmax_multi", &[Parameter::number("values_per_range", 8.0, 256.0)]),
    (
        "bloom",
        &[
            Parameter::number("false_positive_rate", 0.0001, 0.25),
            Parameter::number("n_distinct_per_range", -1.0, i32::MAX as f64),
        ],
    ),
    ("minmax", &[]),
];

fn declare_brin(registry: &mut Registry) {
    for (lacking, types) in BRIN_TYPES.into_iter().enumerate() {
        for &ty in types.iter().filter(|ty| builtin_named(ty).is_some()) {
            for &(kind, parameters) in &BRIN_KINDS[lacking..] {
                let class = registry.class("brin", &format!("{ty}_{kind}_ops"), ty);
                (class.is_default, class.parameters) = (kind == "minmax" && ty != "inet", parameters);
            }
        }
    }
}

fn has_own_class(info: &&TypeInfo) -> bool {
    match Type::new(info.oid) {
        Type::ANYARRAY | Type::ANYENUM | Type::ANYRANGE | Type::ANYMULTIRANGE | Type::RECORD => true,
        Type::VARCHAR | Type::CIDR => false,
        ty => info.kind == Kind::Base && ty.is_ordered(&Standalone) && !ty.is_object_name(),
    }
}

pub(super) fn declare(registry: &mut Registry) {
    declare_brin(registry);
    registry.class("spgist", "text_ops", "text").by_default();
    let mut add = |name: &str, input: Type, number: Oid, is_default: bool| {
        registry.indexing.add_class("hash", name, input).is_default = is_default;
        let class = registry.indexing.add_class("btree", name, input);
        class.is_default = is_default;
        if number < TYPE_OIDS {
            class.oid = FIRST_BTREE_CLASS + number;
        }
    };
    for info in builtin_types().filter(has_own_class) {
        add(&format!("{}_ops", info.name.trim_start_matches("any")), Type::new(info.oid), info.oid, true);
    }
    ALTERNATIVES.into_iter().for_each(|(name, input, number)| add(name, input, number, false));
}
