//! Ranges, and the types of the extensions and of special fields. They keep to the rules in [`types`](super::types).

use super::types::{Definition, Type};

pub const RANGE: Type = &Definition {
    name: "range",
    sql: "int4range",
    columns: &["int4range"],
    fit: "#",
    values: &["empty", "[1,2)", "[1,5)", "[2,5)", "[5,8)", "[3,)", "(,3)", "(,)", "[-3,1)", "[40,99)"],
    has_min_and_max: false,
    operations: &[
        "$range * $range",
        "range_merge($range, $range)",
        "range_merge($ranges)",
        "int4range(($int % 4)::int, 5)",
        "int4range(-4, ($int % 4)::int, '(]')",
    ],
};

pub const RANGES: Type = &Definition {
    name: "ranges",
    sql: "int4multirange",
    columns: &["int4multirange"],
    fit: "#",
    values: &["{}", "{[1,2)}", "{[1,2),[3,5)}", "{[1,5)}", "{(,0),[7,)}", "{(,)}"],
    has_min_and_max: false,
    operations: &["$ranges + $ranges", "$ranges - $ranges", "$ranges * $ranges", "multirange($range)"],
};

/// It sorts, but its `<` and the like have other names.
pub const HSTORE: Type = &Definition {
    name: "hstore",
    sql: "hstore",
    columns: &["hstore"],
    fit: "slice(#, ARRAY['a', 'b', 'ab'])",
    values: &["", "a=>1", "a=>2", "a=>NULL", "a=>1, b=>2", "b=>a", "ab=>é"],
    has_min_and_max: false,
    operations: &["$hstore || $hstore", "$hstore - $text::text", "$hstore - $hstore", "hstore('a', $text)"],
};

pub const MONEY: Type = &Definition {
    name: "money",
    sql: "money",
    columns: &["money"],
    fit: "((#)::numeric % 1000)::money",
    values: &["0", "1", "1.50", "2.50", "0.01", "-0.50", "999.99"],
    has_min_and_max: true,
    operations: &[
        "$money + $money",
        "$money - $money",
        "$money * ($int % 5)::int",
        "$money / 3",
        "$numeric::money",
    ],
};

pub const INET: Type = &Definition {
    name: "inet",
    sql: "inet",
    columns: &["inet"],
    fit: "#",
    values: &[
        "10.0.0.1",
        "10.0.0.1/24",
        "10.0.0.0/24",
        "10.0.0.0/8",
        "10.1.2.3",
        "0.0.0.0/0",
        "::1",
        "fe80::/10",
    ],
    has_min_and_max: true,
    operations: &["network($inet)::inet", "broadcast($inet)", "set_masklen($inet, 8)"],
};

pub const MAC: Type = &Definition {
    name: "mac",
    sql: "macaddr",
    columns: &["macaddr"],
    fit: "#",
    values: &["00:00:00:00:00:00", "08:00:2b:01:02:03", "08:00:2b:ff:00:01", "ff:ff:ff:00:00:01"],
    has_min_and_max: false,
    operations: &["$mac & $mac", "$mac | $mac", "~ $mac", "trunc($mac)"],
};

pub const LTREE: Type = &Definition {
    name: "ltree",
    sql: "ltree",
    columns: &["ltree"],
    fit: "NULLIF(CASE WHEN nlevel(#) < 6 THEN # END, 'z')",
    values: &["", "a", "a.b", "a.b.c", "a.bb", "b", "A.a"],
    has_min_and_max: false,
    operations: &["$ltree || $ltree", "lca($ltree, $ltree)"],
};

pub const WORDS: Type = &Definition {
    name: "words",
    sql: "tsvector",
    columns: &["tsvector"],
    fit: "strip(#)",
    values: &["", "a", "a b", "ab", "b zebra", "a ab b"],
    has_min_and_max: false,
    operations: &["$words || $words", "strip(to_tsvector('simple', $text))", "ts_delete($words, 'a')"],
};

/// The tests that a type's inverted indexes may answer, without their left operands, and those indexes' methods.
pub fn searches(ty: Type) -> Option<(&'static [&'static str], &'static [&'static str])> {
    Some(match ty.name {
        "range" => {
            (&["&& $range", "@> $range", "<@ $range", "-|- $range", "<< $range", "@> 3"], &["gist", "spgist"])
        }
        // PostgreSQL's index loses multiranges with a gap under `<@`, since it compares their hulls.
        "ranges" => (&["&& $range", "@> $range", "&& $ranges"], &["gist"]),
        "hstore" => {
            (&["@> $hstore", "? $text", "?| ARRAY['a', 'ab']", "= $hstore", "#<# $hstore"], &["gin", "gist"])
        }
        "inet" => (&["<<= $inet", ">> $inet", "&& $inet"], &["spgist"]),
        "ltree" => (&["<@ $ltree", "@> $ltree", "~ 'a.*'::lquery", "~ '*.b*.*'::lquery"], &["gist"]),
        "words" => {
            (&["@@ 'a & !b'::tsquery", "@@ 'a:* | zebra'::tsquery", "@@ '!a'::tsquery"], &["gin", "gist"])
        }
        _ => return None,
    })
}
