//! The types of generated expressions, with their values and operations.
//!
//! Two rules leave each expression with one answer, whatever the plan:
//!
//! - No operation fails, since which rows reach it is the planner's choice. Operands are cut down so that
//!   nothing overflows, and no divisor is zero.
//! - Equal values print alike, since any of them may stand for a group or come first in a tie. So a numeric
//!   has two decimals, an interval has no days, and a float is never -0. Floats are small binary fractions,
//!   whose sums are exact in any order.
//!
//! In an operation, `$name` stands for an expression of that type.

use super::extension_types::{HSTORE, INET, LTREE, MAC, MONEY, RANGE, RANGES, WORDS};

pub type Type = &'static Definition;

pub struct Definition {
    pub name: &'static str,
    /// The type of its literals.
    pub sql: &'static str,
    /// The types of its columns, narrowest first.
    pub columns: &'static [&'static str],
    /// Makes any value, written `#`, fit any of those columns.
    pub fit: &'static str,
    pub values: &'static [&'static str],
    pub has_min_and_max: bool,
    pub operations: &'static [&'static str],
}

impl PartialEq for Definition {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

pub static ALL: [Type; 25] = [
    INT, TEXT, BOOL, NUMERIC, FLOAT, DATE, TIMESTAMP, INSTANT, INTERVAL, INTS, JSON, MOOD, UUID, BYTES, CHAR,
    PAIR, CITEXT, RANGE, RANGES, HSTORE, MONEY, INET, MAC, LTREE, WORDS,
];

pub fn named(name: &str) -> Type {
    ALL.iter().find(|ty| ty.name == name).unwrap_or_else(|| panic!("there is no type {name}"))
}

/// The types, and the operators, casts and aggregates that users define.
pub const CREATE_TYPES: [&str; 17] = [
    "CREATE EXTENSION citext",
    "CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad', 'Wild')",
    "CREATE TYPE pair AS (x int, y int)",
    "CREATE EXTENSION hstore",
    "CREATE EXTENSION ltree",
    "CREATE FUNCTION distance(a int8, b int8) RETURNS int8 IMMUTABLE RETURN abs(a - b)",
    "CREATE FUNCTION rhymes(a text, b text) RETURNS bool IMMUTABLE STRICT LANGUAGE plpgsql \
     AS 'BEGIN RETURN right(a, 1) = right(b, 1);END'",
    "CREATE FUNCTION weight(p pair) RETURNS int IMMUTABLE RETURN coalesce(p.x, 1) * 2",
    "CREATE FUNCTION lesser(a anyelement, b anyelement) RETURNS anyelement IMMUTABLE STRICT LANGUAGE sql \
     AS 'SELECT least(a, b)'",
    "CREATE FUNCTION tally(state int8[], n int8) RETURNS int8[] IMMUTABLE \
     RETURN ARRAY[state[1] + 1, state[2] + coalesce(n % 7, 1)]",
    "CREATE FUNCTION score(state int8[]) RETURNS int8 IMMUTABLE RETURN (state[1] + 3 * state[2]) % 1000",
    "CREATE OPERATOR <+> (function = distance, leftarg = int8, rightarg = int8, commutator = <+>)",
    "CREATE OPERATOR ~=~ (function = rhymes, leftarg = text, rightarg = text)",
    "CREATE CAST (pair AS int) WITH FUNCTION weight(pair)",
    "CREATE CAST (int AS ltree) WITH INOUT",
    "CREATE AGGREGATE lowest(anyelement) (sfunc = lesser, stype = anyelement)",
    "CREATE AGGREGATE scored(int8) (sfunc = tally, stype = int8[], initcond = '{0,0}', finalfunc = score)",
];

pub const INT: Type = &Definition {
    name: "int",
    sql: "int",
    columns: &["int2", "int4", "int8"],
    fit: "(#) % 100",
    values: &["0", "1", "1", "2", "2", "3", "3", "4", "5", "6", "7", "8", "10", "13", "40", "99", "-1", "-3"],
    has_min_and_max: true,
    operations: &[
        "$int + $int",
        "$int - $int",
        "($int % 20) * ($int % 20)",
        "$int / NULLIF($int, 0)",
        "$int % NULLIF($int, 0)",
        "$int % 3",
        "$int / 2",
        "0 - $int",
        "abs($int)",
        "$int & $int",
        "$int::int8",
        "$bool::int",
        "($numeric % 1000)::int",
        "length($text)",
        "strpos($text, $text)",
        "$date - $date",
        "extract(month FROM $date)::int",
        "extract(hour FROM $timestamp)::int",
        "cardinality($ints)",
        "($ints)[$int % 4]",
        "array_position($ints, $int::int)",
        "num_nulls($int, $text)",
        "octet_length($bytes)",
        "($pair).y",
        "$int <+> $int",
        "$pair::int",
        "lower($range)",
        "nlevel($ltree)",
        "nlevel(abs($int % 100)::int::ltree)",
        "masklen($inet)",
        "length($words)",
        "CASE $int WHEN $int THEN $int WHEN 2 THEN $int END",
    ],
};

pub const TEXT: Type = &Definition {
    name: "text",
    sql: "text",
    columns: &["varchar(8)", "varchar", "text"],
    fit: "left(#, 8)",
    values: &["", "a", "a", "A", "ab", "abc", "ab ", "b", "ba", "B%", "a_c", "é", "éa", "zebra", "10", "9"],
    has_min_and_max: true,
    operations: &[
        "$text || $text",
        "$text || $int",
        "concat($text, $int, $bool)",
        "concat_ws('-', $text, $text)",
        "lower($text)",
        "upper($text)",
        "reverse($text)",
        "btrim($text)",
        "left($text, ($int % 4)::int)",
        "substr($text, ($int % 4)::int, 2)",
        "replace($text, 'a', $text)",
        "split_part($text, 'b', 1)",
        "lpad($text, 4, '*')",
        "$text::varchar(2)",
        "$int::text",
        "$numeric::text",
        "$date::text",
        "$mood::text",
        "$char::text",
        "$json ->> 'a'",
        "jsonb_typeof($json)",
        "array_to_string($ints, ',', '?')",
        "encode($bytes, 'hex')",
        "concat_ws('-', VARIADIC $ints)",
        "$hstore -> 'a'",
        "$range::text",
        "$money::text",
        "host($inet)",
    ],
};

pub const BOOL: Type = &Definition {
    name: "bool",
    sql: "bool",
    columns: &["bool"],
    fit: "#",
    values: &["true", "true", "false"],
    has_min_and_max: false,
    operations: &[
        "$bool AND $bool",
        "$bool AND $bool",
        "$bool AND $bool",
        "$bool OR $bool",
        "$bool OR $bool",
        "$bool OR $bool",
        "$bool OR $bool AND $bool",
        "NOT $bool",
        "NOT $bool",
        "$bool IS TRUE",
        "$bool IS NOT FALSE",
        "$bool IS UNKNOWN",
        "$int = $int",
        "$int < $numeric",
        "$int >= $float",
        "$date <= $timestamp",
        "$timestamp > $instant",
        "($int, $text) < ($int, $text)",
        "($int, $int) >= ($int, $int)",
        "($int, $int) IN (($int, $int), (1, 2))",
        "($int, $text) IS NOT NULL",
        "($int, $text) IS DISTINCT FROM ($int, $text)",
        "$int BETWEEN SYMMETRIC $int AND $int",
        "$int = ANY ($ints)",
        "$int <> ALL ($ints)",
        "$text LIKE $text || '%'",
        "($text) COLLATE \"und-x-icu\" < $text",
        "($int, ($text) COLLATE \"und-x-icu\") >= ($int, $text)",
        "$text NOT ILIKE '%A%'",
        "$citext = upper($citext)::citext",
        "$citext < $text::citext",
        "$citext LIKE 'A%'",
        "$text ~ '^[ab]+$'",
        "$ints @> $ints",
        "$ints && $ints",
        "$json @> $json",
        "$json ? $text",
        "$text ~=~ $text",
        "$text ~=~ ANY (ARRAY[$text::text, 'b'])",
        "$range @> ($int % 100)::int",
        "$range &< $range",
        "$ranges @> $range",
        "$hstore ? $text",
        "$inet <<= $inet",
        "$ltree <@ $ltree",
        "$words @@ plainto_tsquery('simple', $text)",
    ],
};

pub const NUMERIC: Type = &Definition {
    name: "numeric",
    sql: "numeric",
    columns: &["numeric(8, 2)", "numeric(24, 2)"],
    fit: "(#) % 1000",
    values: &["0.00", "1.00", "1.50", "2.00", "2.50", "3.00", "0.01", "-0.50", "-1.00", "7.25", "999.99"],
    has_min_and_max: true,
    operations: &[
        "$numeric + $numeric",
        "$numeric - $int",
        "$numeric * ($int % 10)",
        "round(($numeric % 100) * ($numeric % 100), 2)",
        "round($numeric / NULLIF($int, 0), 2)",
        "0 - $numeric",
        "abs($numeric)",
        "floor($numeric) + 0.00",
        "$int::numeric(24, 2)",
    ],
};

pub const FLOAT: Type = &Definition {
    name: "float",
    sql: "float8",
    columns: &["float8"],
    fit: "#",
    values: &["0", "1", "1", "2", "0.5", "0.25", "-1.5", "3", "-7", "100.75", "NaN", "Infinity", "-Infinity"],
    has_min_and_max: true,
    operations: &[
        "$float + $float",
        "$float - $int",
        "$float * 2",
        "abs($float)",
        "floor($float)",
        "$int::float8",
        "($int % 100)::float4::float8 / 4",
    ],
};

pub const DATE: Type = &Definition {
    name: "date",
    sql: "date",
    columns: &["date"],
    fit: "#",
    values: &[
        "2023-12-31",
        "2024-01-01",
        "2024-01-31",
        "2024-02-29",
        "2024-03-01",
        "2024-03-02",
        "2022-06-15",
    ],
    has_min_and_max: true,
    operations: &[
        "$date + ($int % 40)::int",
        "$date - 1",
        "$timestamp::date",
        "($date + interval '1 month')::date",
    ],
};

pub const TIMESTAMP: Type = &Definition {
    name: "timestamp",
    sql: "timestamp",
    columns: &["timestamp"],
    fit: "#",
    values: &["2024-01-01", "2024-01-01 00:00:00.5", "2024-02-29 23:59:59", "2024-03-01", "2023-07-04 12:30"],
    has_min_and_max: true,
    operations: &[
        "$timestamp + $interval",
        "$date + $interval",
        "$date::timestamp",
        "date_trunc('month', $timestamp)",
        "$instant AT TIME ZONE 'Asia/Tokyo'",
    ],
};

pub const INSTANT: Type = &Definition {
    name: "instant",
    sql: "timestamptz",
    columns: &["timestamptz"],
    fit: "#",
    values: &["2024-01-01 00:00+00", "2024-01-01 02:00+02", "2024-02-29 20:00-05", "2023-03-26 01:30+00"],
    has_min_and_max: true,
    operations: &["$instant - $interval", "$timestamp::timestamptz", "$timestamp AT TIME ZONE 'Europe/Oslo'"],
};

pub const INTERVAL: Type = &Definition {
    name: "interval",
    sql: "interval",
    columns: &["interval"],
    fit: "#",
    values: &["0 seconds", "1 hour", "60 minutes", "90 minutes", "-2 hours", "24 hours", "0.5 seconds"],
    has_min_and_max: true,
    operations: &[
        "$interval + $interval",
        "$interval * ($int % 5)",
        "make_interval(mins => ($int % 100)::int)",
    ],
};

pub const INTS: Type = &Definition {
    name: "ints",
    sql: "int[]",
    columns: &["int[]"],
    fit: "(#)[1:4]",
    values: &["{}", "{1}", "{1,2}", "{2,1}", "{1,2,3}", "{3,NULL}", "{NULL}", "{5,5,7}"],
    has_min_and_max: true,
    operations: &[
        "ARRAY[$int::int, $int::int]",
        "$ints || $ints",
        "array_append($ints, $int::int)",
        "array_remove($ints, $int::int)",
        "($ints)[2:3]",
    ],
};

pub const JSON: Type = &Definition {
    name: "json",
    sql: "jsonb",
    columns: &["jsonb"],
    fit: "NULLIF(CASE WHEN length((#)::text) < 100 THEN # END, '0')",
    values: &["{}", "[1]", "null", "1", r#""a""#, r#"{"a": 1}"#, r#"{"a": "b", "b": [1, 2]}"#, r#"["a", 1]"#],
    has_min_and_max: false,
    operations: &[
        "$json -> 'b'",
        "$json || $json",
        "to_jsonb($int)",
        "to_jsonb($text)",
        "jsonb_build_object('a', $int, 'b', $text)",
    ],
};

pub const MOOD: Type = &Definition {
    name: "mood",
    sql: "mood",
    columns: &["mood"],
    fit: "#",
    values: &["sad", "calm", "glad", "Wild"],
    has_min_and_max: true,
    operations: &["$mood::text::mood"],
};

/// Its values are in lower case, so that equal ones print alike. Comparisons supply the other case.
pub const CITEXT: Type = &Definition {
    name: "citext",
    sql: "citext",
    columns: &["citext"],
    fit: "#",
    values: &["", "a", "a", "ab", "ab ", "b", "a_c", "é", "zebra"],
    has_min_and_max: true,
    operations: &["lower($text)::citext"],
};

pub const UUID: Type = &Definition {
    name: "uuid",
    sql: "uuid",
    columns: &["uuid"],
    fit: "#",
    values: &[
        "00000000-0000-0000-0000-000000000000",
        "00000000-0000-0000-0000-0000000000ff",
        "7fffffff-0000-4000-8000-000000000001",
        "ffffffff-ffff-ffff-ffff-ffffffffffff",
    ],
    has_min_and_max: false,
    operations: &["md5($text)::uuid"],
};

pub const BYTES: Type = &Definition {
    name: "bytes",
    sql: "bytea",
    columns: &["bytea"],
    fit: "substr(#, 1, 8)",
    values: &["", "a", "ab", "b", "é"],
    has_min_and_max: false,
    operations: &[
        "$bytes || $bytes",
        r"$bytes || '\x00'::bytea",
        r"'\x00ff'::bytea",
        "convert_to($text, 'UTF8')",
    ],
};

pub const CHAR: Type = &Definition {
    name: "char",
    sql: "char(3)",
    columns: &["char(3)"],
    fit: "#",
    values: &["", "a", "a ", "ab", "abc", "B", "é"],
    has_min_and_max: true,
    operations: &["$text::char(3)"],
};

/// With one null field it is neither `IS NULL` nor `IS NOT NULL`, yet compares with others.
pub const PAIR: Type = &Definition {
    name: "pair",
    sql: "pair",
    columns: &["pair"],
    fit: "#",
    values: &["(1,2)", "(1,3)", "(2,1)", "(1,)", "(,2)", "(,)"],
    has_min_and_max: false,
    operations: &["ROW($int % 100, $int % 100)::pair"],
};

/// Operations whose results break the second rule, and so are only ever shown, never compared.
pub const SHOWN: &[&str] = &[
    "$numeric * $numeric",
    "$numeric / NULLIF($numeric, 0)",
    "$int / 7.0",
    "COALESCE($int, $numeric)",
    "CASE WHEN $bool THEN $int ELSE $float END",
    "$timestamp - $timestamp",
    "age($timestamp, $timestamp)",
    "extract(epoch FROM $interval)",
    "to_char($timestamp, 'YYYY Mon DD HH24:MI')",
    "ROW($int, $text, $numeric)",
    "ARRAY[$text, $text]",
    "json_build_array($numeric, $date, $ints)",
    "format('%s %L', $int, $text)",
];
