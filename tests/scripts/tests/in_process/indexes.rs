//! Seeded properties of indexes: a search finds the rows that a scan of the table finds.

use fastrand::Rng;
use quorate_context::{functions, indexing};
use quorate_scripts::{Answer, Connection, Server};
use quorate_values::index::{OperatorClass, Side};
use quorate_values::types::registered_type;
use quorate_values::{Standalone, Type};

use crate::node::Node;

const ROWS: usize = 40;
const OPERANDS: usize = 12;

fn joined(answer: Answer) -> Vec<String> {
    answer.rows.into_iter().map(|row| row.into_iter().flatten().collect()).collect()
}

/// Whether the run is for some scripts only, and should be quick.
fn is_left_out() -> bool {
    std::env::var_os("SLT").is_some()
}

struct Session(Box<dyn Connection>);

impl Session {
    fn rows(&mut self, sql: &str) -> Vec<String> {
        joined(self.0.run(sql).unwrap_or_else(|failure| panic!("{sql}: {failure}")))
    }

    fn compare(&mut self, query: &str) {
        let scan = format!("SET enable_indexscan = off; {query}");
        let scanned = match self.0.run(&scan) {
            // An operator may overflow on an extreme sample, and an index need not meet that row.
            Err(failure) if failure.sqlstate.as_deref() == Some("22003") => return,
            outcome => joined(outcome.unwrap_or_else(|failure| panic!("{scan}: {failure}"))),
        };
        let searched = self.rows(&format!("SET enable_indexscan = on; SET enable_seqscan = off; {query}"));
        assert_eq!(searched, scanned, "{query}");
    }

    fn uses_index(&mut self, query: &str) -> bool {
        self.rows(&format!("EXPLAIN {query}")).iter().any(|line| line.contains("using tested"))
    }
}

/// The name of a type, or of one that a polymorphic type admits.
fn concrete(ty: Type) -> String {
    let name = ty.builtin().expect("classes are declared for built-in types").name.as_str();
    match name {
        "anyarray" => "_int4",
        "anyelement" => "int4",
        "anyenum" => "mood",
        "anymultirange" => "int4multirange",
        "anyrange" => "int4range",
        "record" => "pair",
        _ => name,
    }
    .to_owned()
}

fn pick(rng: &mut Rng, choices: &[&str]) -> String {
    choices[rng.usize(..choices.len())].to_owned()
}

fn several(rng: &mut Rng, most: usize, separator: &str, mut item: impl FnMut(&mut Rng) -> String) -> String {
    Vec::from_iter((0..rng.usize(..=most)).map(|_| item(rng))).join(separator)
}

fn document(rng: &mut Rng, depth: usize) -> String {
    let member = |rng: &mut Rng| format!("\"{}\": {}", pick(rng, &["a", "b"]), document(rng, depth - 1));
    match rng.usize(..if depth == 0 { 1 } else { 4 }) {
        0 => pick(rng, &["1", "1.0", "2", "\"a\"", "null", "true"]),
        1 => format!("[{}]", several(rng, 2, ",", |rng| document(rng, depth - 1))),
        _ => format!("{{{}}}", several(rng, 2, ",", member)),
    }
}

/// A literal of the type. Values are drawn from few enough that operators are often true.
fn literal(rng: &mut Rng, ty: &str, operator: &str) -> String {
    let words = ["a", "b", "abc", "Abc", "cab", "éçà", "ÉÇà", " ", "-"];
    let pattern =
        |rng: &mut Rng, special: &[&str]| several(rng, 3, "", |rng| pick(rng, &[&words, special].concat()));
    let (small, other) = (rng.i32(1..10), rng.i32(0..10) << rng.u32(..12));
    let text = match ty {
        "text" if operator.starts_with("~~") => pattern(rng, &["%", "%", "%", "%", "_", "\\%"]),
        "text" if operator.starts_with('~') => pattern(
            rng,
            &["^", "$", ".", ".*", "(abc|cab)", "[ab]c", "b?", "(ca)+", "\\m", "\\y", "|", "(?=a)"],
        ),
        "text" | "bpchar" | "varchar" | "name" => pattern(rng, &[]),
        "char" | "bytea" => pick(rng, &["", "a", "b", "c"]),
        "_text" => format!("{{{}}}", several(rng, 2, ",", |rng| pick(rng, &["a", "b", "c", "NULL"]))),
        "_int4" => format!("{{{}}}", several(rng, 3, ",", |rng| pick(rng, &["1", "2", "3", "4", "NULL"]))),
        "jsonb" => document(rng, 2),
        "jsonpath" => {
            let (path, scalar) = (pick(rng, &["", ".a", ".b[*]", ".a.b", ".*", "[0].a"]), document(rng, 0));
            match rng.usize(..3) {
                0 => format!("${path} == {scalar}"),
                1 => format!("${path} ? (@ == {scalar} || @.a == 2)"),
                _ => format!("strict $ ? (@{path} == {scalar} && !($.b == 1))"),
            }
        }
        "int2" | "int4" | "int8" | "oid" | "xid" | "cid" => other.to_string(),
        "float4" | "float8" | "numeric" => pick(rng, &["-1.5", "0", "-0.0", "2", "2.00", "1e9", "NaN"]),
        "bool" => rng.bool().to_string(),
        "bit" | "varbit" => rng.u8(..2).to_string(),
        "date" | "timestamp" | "timestamptz" => format!("2020-01-0{small}"),
        "time" | "timetz" | "interval" => format!("0{small}:00"),
        "uuid" => format!("{small:032}"),
        "tid" | "pair" => format!("({small},{})", rng.u8(1..3)),
        "mood" => pick(rng, &["sad", "calm", "glad"]),
        "cidr" => pick(rng, &["10/8", "10.1/16", "::/0", "0/0"]),
        "inet" => {
            format!("{}/{}", pick(rng, &["10.1.2.3", "10.1.9.0", "11.0.0.0", "a01::1"]), rng.u8(..5) * 8)
        }
        "int4range" => format!("[{},{})", other, other + rng.i32(0..5) * rng.i32(0..900)),
        "vector" | "halfvec" => format!("[{},{},{}]", rng.i8(-1..2), small / 4, other % 7),
        "sparsevec" => format!("{{{small}:{},10:{}}}/10", rng.i8(-1..2), other % 3),
        "point" => format!("({small},{other})"),
        "box" => format!("({small},{other}),({},{})", rng.i32(-9..30), rng.i32(-9..900)),
        _ => {
            let registered = quorate_values::types::builtin_named(ty).and_then(|ty| registered_type(ty.oid));
            let samples = registered.unwrap_or_else(|| panic!("no values are known of type {ty}")).samples;
            let sample = pick(rng, samples);
            if ty.starts_with('_') {
                format!("{{\"{}\"}}", sample.replace('\\', "\\\\").replace('"', "\\\""))
            } else {
                sample
            }
        }
    };
    format!("'{}'::\"{ty}\"", text.replace('\'', "''"))
}

/// Each operator that a class answers: its symbol, the side of the key, and the type of the other.
fn operators(class: &OperatorClass) -> Vec<(String, Side, String)> {
    let declared = class.operators.iter().map(|(signature, side, _)| {
        let symbol = signature.split_once('(').expect("a signature has arguments").0;
        let operator = functions::registry().named(symbol).find(|it| it.signature.starts_with(signature));
        let operator = operator.unwrap_or_else(|| panic!("{} names the unknown {signature}", class.name));
        (symbol.to_owned(), *side, concrete(operator.arguments[usize::from(*side == Side::Left)]))
    });
    let comparisons: &[&str] = if class.sketching.is_some() {
        &[]
    } else if class.is_ordered() {
        &["=", "<", ">="]
    } else {
        &["="]
    };
    let has_order = class.input.is_polymorphic() || class.input.is_ordered(&Standalone);
    // An extension's type may have an order but no `<`, as `hstore` does.
    let exists = |symbol: &str| {
        let mut operators = functions::registry().named(symbol);
        class.input.extension().is_none() || operators.any(|it| it.arguments == [class.input; 2])
    };
    let comparisons = comparisons.iter().filter(|symbol| has_order && exists(symbol));
    declared
        .chain(comparisons.map(|symbol| ((*symbol).to_owned(), Side::Left, concrete(class.input))))
        .collect()
}

/// Like [`operators`], for the distances that a class orders by.
fn distances(class: &OperatorClass) -> Vec<(String, Side, String)> {
    let of_rings = class.distances.iter().map(|(signature, side, _)| {
        let parts = Vec::from_iter(signature.split(['(', ',', ')']));
        (parts[0].to_owned(), *side, parts[1 + usize::from(*side == Side::Left)].to_owned())
    });
    of_rings
        .chain(class.sketching.map(|it| (it.operator.to_owned(), Side::Left, concrete(class.input))))
        .collect()
}

#[test]
fn every_class_finds_what_a_scan_finds() {
    if is_left_out() {
        return;
    }
    let node = Node::start();
    let (mut session, mut rng) = (Session(node.connect(None).unwrap()), Rng::with_seed(1));
    session.rows("CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad'); CREATE TYPE pair AS (a int, b int)");
    // These have no literal that is worth making up, or no comparison but equality.
    let is_internal = |class: &&OperatorClass| {
        matches!(class.input, Type::ACLITEM | Type::PG_NODE_TREE | Type::XID | Type::CID)
            || concrete(class.input) == "refcursor"
    };
    for class in indexing::declared().classes().iter().filter(|class| !is_internal(class)) {
        let (ty, method, name) = (concrete(class.input), class.method, &class.name);
        if let Some(extension) = class.extension {
            session.rows(&format!("CREATE EXTENSION IF NOT EXISTS \"{}\"", extension.name));
        }
        let rows = |rng: &mut Rng| {
            Vec::from_iter((0..ROWS / 2).map(|_| format!("({})", literal(rng, &ty, "")))).join(",")
        };
        // With a second key, even a short value of an ordered class is filed as a term.
        let second =
            if method.can_multi_column && rng.bool() { format!(", k {name}") } else { String::new() };
        session.rows(&format!(
            "CREATE TEMP TABLE t (id serial, k \"{ty}\"); INSERT INTO t (k) VALUES (NULL), {};
             CREATE INDEX tested ON t USING {} (k {name}{second}); INSERT INTO t (k) VALUES {};
             UPDATE t SET k = {} WHERE id % 9 = 0; DELETE FROM t WHERE id % 11 = 0",
            rows(&mut rng),
            method.name,
            rows(&mut rng),
            literal(&mut rng, &ty, ""),
        ));
        for (symbol, side, operand_type) in operators(class) {
            for round in 0..if class.is_ordered() { 1 } else { OPERANDS } {
                // A subquery keeps the planner from seeing that the index cannot help.
                let operand = format!("(SELECT {})", literal(&mut rng, &operand_type, &symbol));
                let (left, right) = if side == Side::Left { ("k", &*operand) } else { (&*operand, "k") };
                let query = format!("SELECT id + 0 FROM t WHERE {left} {symbol} {right} ORDER BY 1");
                session.compare(&query);
                assert!(
                    round > 0 || session.uses_index(&query),
                    "{name} of {} is not used for {symbol}",
                    method.name
                );
            }
        }
        for (symbol, side, operand_type) in distances(class) {
            for round in 0..OPERANDS / 3 {
                let operand = if round == 1 {
                    format!("NULL::\"{operand_type}\"")
                } else {
                    literal(&mut rng, &operand_type, "")
                };
                let operand = format!("(SELECT {operand})");
                let (left, right) = if side == Side::Left { ("k", &*operand) } else { (&*operand, "k") };
                let limit = rng.usize(1..2 * ROWS);
                let query = format!(
                    "SELECT id FROM t WHERE id <> 3 ORDER BY {left} {symbol} {right}, id DESC LIMIT {limit}"
                );
                session.compare(&query);
                assert!(session.uses_index(&query), "{name} of {} is not used for {symbol}", method.name);
            }
        }
        session.rows("DROP TABLE t");
    }
}

fn condition(rng: &mut Rng, depth: usize) -> String {
    let tags =
        |rng: &mut Rng| several(rng, 4, ",", |rng| pick(rng, &["2", "3", "5", "7", "50", "701", "-1", "-2"]));
    match rng.usize(..if depth == 0 { 4 } else { 7 }) {
        0 => format!("tags @> '{{{}}}'", tags(rng)),
        1 => format!("tags && '{{{}}}'", tags(rng)),
        2 => format!("n < {}", 1 << rng.u32(..13)),
        3 => format!("word % '{}'", rng.u32(..4000)),
        4 => format!("({} OR {})", condition(rng, depth - 1), condition(rng, depth - 1)),
        _ => format!("({} AND {})", condition(rng, depth - 1), condition(rng, depth - 1)),
    }
}

#[test]
fn long_posting_lists_are_merged_in_either_direction() {
    if is_left_out() {
        return;
    }
    let node = Node::start();
    let (mut session, mut rng) = (Session(node.connect(None).unwrap()), Rng::with_seed(2));
    // Tags are of every density, and the negative ones lie at the ends of the table.
    session.rows(
        "CREATE EXTENSION btree_gin; CREATE EXTENSION pg_trgm;
         CREATE TABLE t (id int PRIMARY KEY, tags int[], n int, word text);
         INSERT INTO t SELECT g, ARRAY(SELECT d FROM unnest('{2,3,5,7,50,701}'::int[]) d WHERE g % d = 0)
           || CASE WHEN g < 300 THEN -1 WHEN g > 2500 THEN -2 END, g * 7919 % 3000, g FROM generate_series(1, 3000) g;
         CREATE INDEX tested ON t USING gin (tags, n, word gin_trgm_ops)",
    );
    let mut used = 0;
    for round in 0..80 {
        if round == 60 {
            session.rows("BEGIN; UPDATE t SET tags = tags || 701, n = 1 WHERE id % 97 = 0; DELETE FROM t WHERE id % 89 = 0");
        }
        let order = pick(&mut rng, &["id", "id DESC", "id DESC LIMIT 70", "n, id"]);
        let query = format!("SELECT id FROM t WHERE {} ORDER BY {order}", condition(&mut rng, 2));
        session.compare(&query);
        used += usize::from(session.uses_index(&query));
    }
    assert!(used > 40, "{used}");
    // The rows of this range do not fit in memory, so the search goes on in the table.
    session.rows("INSERT INTO t SELECT g, NULL, 5000 FROM generate_series(3001, 70000) g; SET work_mem = 64");
    let query = "SELECT count(*), sum(id) FROM t WHERE n > (SELECT 10) AND n < (SELECT 9000)";
    session.compare(query);
    assert!(session.uses_index(query));
}

#[test]
fn the_nearest_rows_are_those_of_a_sort_however_far_the_search_must_go() {
    if is_left_out() {
        return;
    }
    let node = Node::start();
    let (mut session, mut rng) = (Session(node.connect(None).unwrap()), Rng::with_seed(3));
    // The rows are wide, so that few fit in `work_mem`, and each vector occurs many times.
    session.rows(
        "CREATE EXTENSION vector; SELECT setseed(0); SET work_mem = 64;
         CREATE TABLE t (id int PRIMARY KEY, v vector(3), p point, pad text DEFAULT repeat('x', 300));
         CREATE INDEX tested_v ON t USING hnsw (v vector_l2_ops); CREATE INDEX tested_p ON t USING gist (p);
         INSERT INTO t SELECT g, ARRAY[g % 3, g % 2, (g > 700)::int * random()], point(g % 40, random() * g)
           FROM generate_series(1, 1500) g",
    );
    for round in 0..16 {
        if round == 8 {
            session.rows(
                "BEGIN; UPDATE t SET v = NULL, p = NULL WHERE id % 97 = 0; DELETE FROM t WHERE id % 89 = 0",
            );
        }
        let (x, y) = (rng.f32() * 3.0, rng.f32());
        let distance =
            if round % 2 == 0 { format!("v <-> '[{x},{y},0]'") } else { format!("p <-> '({x},{y})'") };
        let (sparsity, limit) = ([1, 7, 300][rng.usize(..3)], [1, 10, 2000][rng.usize(..3)]);
        let rest = format!("FROM t WHERE (id + 0) % {sparsity} = 0 ORDER BY {distance}");
        let queries = [
            format!("SELECT id {rest}, id LIMIT {limit}"),
            format!("SELECT {distance} {rest} LIMIT {limit}"),
        ];
        for query in queries {
            session.compare(&query);
            assert!(session.uses_index(&query), "{query}");
        }
    }
}
