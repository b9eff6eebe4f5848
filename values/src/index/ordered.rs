//! The classes of B-tree and hash indexes. Every ordered type has one, and all order as the type does.

use crate::types::builtin_types;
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

fn has_own_class(info: &&TypeInfo) -> bool {
    match Type::new(info.oid) {
        Type::ANYARRAY | Type::ANYENUM | Type::RECORD => true,
        Type::VARCHAR | Type::CIDR => false,
        ty => info.kind == Kind::Base && ty.is_ordered(&Standalone) && !ty.is_object_name(),
    }
}

pub(super) fn declare(registry: &mut Registry) {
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
