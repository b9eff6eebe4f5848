//! The shapes that the planner rewrites, over tables large enough for it to choose to, under a random set of indexes.

use super::Generator;
use super::template::Holes;
use crate::script::{Script, Step};

const ROUNDS: usize = 30;

const SCHEMA: [&str; 16] = [
    "CREATE TABLE e (a int, b int, PRIMARY KEY (a, b))",
    "INSERT INTO e SELECT n / 4, n % 4 * 3 FROM generate_series(1, 9000) n",
    "CREATE TABLE p (id int PRIMARY KEY, g int, u int UNIQUE, s text)",
    "CREATE TABLE c (g int, id int, p int, v int, s text, PRIMARY KEY (g, id))",
    "CREATE TABLE d (id int PRIMARY KEY, v int)",
    "INSERT INTO p SELECT n, NULLIF(n % 7, 3), NULLIF(50 - n, 45), 's' || n % 5 FROM generate_series(1, 40) n",
    "INSERT INTO c SELECT n % 3, n, NULLIF(n * 7 % 331, 20), NULLIF(n % 97, 5), 's' || n % 11 \
     FROM generate_series(1, 1200) n",
    "INSERT INTO d SELECT n, NULLIF(n % 4, 2) FROM generate_series(0, 60, 2) n",
    "CREATE VIEW totals AS SELECT p, count(*) n, sum(v) v FROM c GROUP BY p",
    "CREATE FUNCTION plus(int, int) RETURNS int LANGUAGE sql AS 'SELECT $1 + $2'",
    "CREATE FUNCTION given(int) RETURNS int LANGUAGE sql STRICT IMMUTABLE AS 'SELECT coalesce($1, 7)'",
    "CREATE FUNCTION sized(int) RETURNS int LANGUAGE sql IMMUTABLE \
     RETURN CASE $1 % 3 WHEN 0 THEN plus($1, $1) WHEN 1 THEN given($1) END",
    "CREATE FUNCTION children(int) RETURNS SETOF c LANGUAGE sql STABLE AS 'SELECT * FROM c WHERE p = $1'",
    "CREATE FUNCTION firsts(int) RETURNS TABLE (id int, v int) LANGUAGE sql STABLE \
     AS 'SELECT id, coalesce(v, $1) FROM children($1) ORDER BY id LIMIT 2'",
    "CREATE FUNCTION tagged(int) RETURNS TABLE (id int, v int) LANGUAGE sql STABLE \
     AS 'WITH w AS MATERIALIZED (SELECT id FROM d WHERE v = $1) SELECT id, 1 FROM w'",
    "ANALYZE p, c, d, e",
];

const INDEXES: [&str; 7] = [
    "c (p)",
    "c (p, v DESC)",
    "c (v)",
    "c (v DESC, p DESC)",
    "c (s, v NULLS FIRST)",
    "c (given(v))",
    "p (g)",
];

const HOLES: Holes = &[
    ("n", &["0", "1", "2", "3", "5", "12", "40"]),
    ("bound", &["$n", "$n", "$n", "700", "NULL"]),
    ("order", &["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"]),
    ("compare", &["<", "<=", ">", ">="]),
    ("key", &["p", "v", "s", "g", "g, v", "v, p", "s, v"]),
    ("limit", &["LIMIT $n", "LIMIT $n", "OFFSET $n LIMIT $n"]),
    ("tie", &["c.p = p.id", "c.p = p.id", "p.u = c.p", "c.v = p.g AND c.s = p.s", "c.p = plus(p.id, $n)"]),
    ("more", &["", "", " AND c.v > $n", " AND c.id > p.id * 20", " AND c.v IN (SELECT id FROM d)"]),
    ("from", &["c", "c", "c JOIN d ON d.id = c.v", "c LEFT JOIN d ON d.id = c.v", "(TABLE c OFFSET 0) c"]),
    ("rows", &["FROM $from WHERE $tie$more"]),
    (
        "value",
        &[
            "(SELECT count(*) $rows)",
            "(SELECT max(c.v) + count(*) $rows)",
            "(SELECT sum(c.v) $rows HAVING count(*) > 1)",
            "(SELECT c.v $rows ORDER BY c.id$order LIMIT 1)",
            "(SELECT d.v FROM d WHERE d.id = p.id)",
            "(SELECT max((SELECT d.v FROM d WHERE d.id = c.v)) $rows)",
            "cardinality(ARRAY(SELECT c.v $rows))",
            "CASE WHEN p.g > 0 THEN (SELECT min(c.v / p.g) $rows) END",
            "CASE WHEN (SELECT count(*) FROM c WHERE c.p = p.id AND c.g = 1) < 2 \
             THEN (SELECT c.v FROM c WHERE c.p = p.id AND c.g = 1) END",
            "sized(p.g)",
        ],
    ),
    (
        "test",
        &[
            "EXISTS (SELECT $rows)",
            "NOT EXISTS (SELECT $rows)",
            "EXISTS (SELECT $rows GROUP BY c.g HAVING count(*) > 1)",
            "p.u IN (SELECT c.v $rows)",
            "p.u NOT IN (SELECT c.v $rows)",
            "p.id $compare ALL (SELECT c.v $rows)",
            "$value $compare $n",
        ],
    ),
    (
        "lateral",
        &[
            "LATERAL (SELECT c.id, c.v $rows ORDER BY c.v$order, c.id LIMIT $n)",
            "LATERAL (SELECT c.id * 2 AS id, coalesce(c.v, p.g) AS v $rows)",
            "LATERAL (SELECT count(*) AS id, min(c.v) AS v $rows)",
            "children(p.id)",
            "firsts(p.u)",
            "tagged(p.g)",
        ],
    ),
    (
        "unread",
        &[
            "d ON d.id = p.id",
            "d ON d.v = p.g",
            "totals t ON t.p = p.id",
            "totals t ON t.n = p.g",
            "c ON c.id = p.id AND c.g = $n",
            "c ON c.g = p.g AND c.v = $n",
            "p q ON q.u = p.id OR q.u = p.g",
            "(SELECT DISTINCT ON (p) p, v FROM c ORDER BY p, id) f ON f.p = p.id",
        ],
    ),
    (
        "arm",
        &[
            "(p.g = $n AND c.v < $n)",
            "(p.s = 's1' AND c.g = 1 AND c.v > p.id)",
            "(c.v IS NULL AND p.id < $n)",
        ],
    ),
    ("join", &["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]),
    ("pair", &["(g, id)", "(g, id)", "(p, v)", "(v, p)", "(id, g)"]),
    ("ranking", &["row_number()", "rank()", "dense_rank()"]),
    ("window", &["row_number()", "rank()", "lag(id)", "lead(id)", "count(*)", "sum(v)"]),
    ("partition", &["", "PARTITION BY g "]),
    ("frame", &["", " ROWS 2 PRECEDING", " ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING"]),
];

const QUERIES: [&str; 22] = [
    "SELECT p.id, c.id FROM p JOIN c ON c.p = p.id WHERE c.v = (SELECT min(v) FROM c WHERE c.p = p.id)",
    "SELECT p.id, c.id, d.v FROM c $join d ON d.id = c.v JOIN p ON p.id = c.p WHERE p.g = $n",
    "SELECT p.id, c.id FROM c RIGHT JOIN p ON p.u = c.v AND p.id < $n",
    "SELECT id FROM p WHERE $test",
    "SELECT a, count(*), sum(b) FROM e WHERE b >= $n GROUP BY a HAVING a % 100 = $n",
    "SELECT id, $value, $value FROM p",
    "SELECT id, $test FROM p",
    "SELECT id FROM p WHERE g = $n OR $test",
    "SELECT g, sum($value) FROM p GROUP BY g",
    "SELECT id FROM p GROUP BY id HAVING $test",
    "SELECT p.id, e.v FROM p LEFT JOIN d e ON e.id = p.id AND $test",
    "SELECT p.id, l.id, l.v FROM p, $lateral l",
    "SELECT p.id, l.id, l.v FROM p LEFT JOIN $lateral l ON l.v > $n",
    "SELECT p.id FROM p LEFT JOIN $unread",
    "SELECT p.id, c.id FROM p $join c ON c.p = p.id WHERE $arm OR $arm",
    "SELECT p.id, c.id FROM p LEFT JOIN c ON c.p = p.id AND ($arm OR $arm)",
    "SELECT count(*), sum(id) FROM c WHERE $pair $compare ($bound, $bound)",
    "SELECT count(*), sum(id) FROM c WHERE g = 1 AND ($n, $bound) $compare $pair",
    "SELECT count(*), sum(id) FROM c WHERE $pair $compare (SELECT g, u FROM p WHERE id = $n)",
    "SELECT id FROM c WHERE $pair = (SELECT g, id FROM c WHERE v = $bound ORDER BY id LIMIT 1)",
    "SELECT n, v FROM (SELECT v, $ranking OVER (ORDER BY v$order) n FROM c) r WHERE n <= $bound",
    "SELECT id FROM c WHERE given(v) = $bound AND sized(p) > $n",
];

const ORDERED_QUERIES: [&str; 9] = [
    "SELECT id FROM c ORDER BY $key$order, id$order $limit",
    "SELECT id, $value FROM p ORDER BY g$order, id $limit",
    "SELECT g, id FROM c WHERE (g, id) $compare ($n, $bound) ORDER BY g$order, id$order $limit",
    "SELECT DISTINCT v FROM c ORDER BY 1$order $limit",
    "SELECT DISTINCT ON (v) v, id FROM c ORDER BY v$order, p, id $limit",
    "SELECT v, g, count(*), count(DISTINCT s) FROM c GROUP BY v, g ORDER BY v$order, 3, g $limit",
    "SELECT c.id, count(d.id) FROM c LEFT JOIN d ON d.id = c.v GROUP BY c.g, c.id ORDER BY c.g, c.id$order $limit",
    "SELECT id, $window OVER (ORDER BY v, id$frame) FROM c ORDER BY v, id $limit",
    "SELECT id, $window OVER ($partition ORDER BY id$frame) FROM c ORDER BY g, id $limit",
];

const WRITES: [&str; 6] = [
    "UPDATE p SET g = $value % 9 WHERE id > $n RETURNING id, g",
    "UPDATE c SET v = plus(v, 1) WHERE (g, id) = (SELECT g, id FROM c ORDER BY v, id LIMIT 1 FOR UPDATE)",
    "INSERT INTO d SELECT id, $value FROM p WHERE id < $n ON CONFLICT (id) DO UPDATE SET v = excluded.v",
    "INSERT INTO p SELECT id + 100, v, id + 30, 's1' FROM d WHERE id < $n \
     ON CONFLICT (u) DO UPDATE SET g = excluded.g RETURNING id, g",
    "INSERT INTO p SELECT id / 4 + 38, v, id + 200, 's2' FROM d ORDER BY d.id ON CONFLICT DO NOTHING RETURNING id, u",
    "SELECT id, v FROM c WHERE v > $n ORDER BY id $limit FOR UPDATE SKIP LOCKED",
];

pub fn rewrites(seed: u64) -> Script {
    let mut generator = Generator::new(seed);
    let mut steps = SCHEMA.map(Step::new).to_vec();
    for keys in INDEXES {
        steps.extend(generator.chance(40).then(|| Step::new(format!("CREATE INDEX ON {keys}"))));
    }
    steps.extend(generator.chance(25).then(|| Step::new("SET work_mem = '64kB'")));
    for _ in 0..ROUNDS {
        match generator.random.u8(..10) {
            0..5 => steps.push(Step::new(generator.expand(&QUERIES, HOLES))),
            5..8 => {
                steps.push(Step { is_ordered: true, ..Step::new(generator.expand(&ORDERED_QUERIES, HOLES)) })
            }
            8 => steps.push(Step::new(generator.expand(&WRITES, HOLES)).many_rows()),
            // The transaction's own writes must be merged into what its subqueries read.
            _ => {
                let write = generator.expand(&["DELETE FROM c WHERE id % 50 = $n"], HOLES);
                let query = generator.expand(&QUERIES, HOLES);
                steps.extend(["BEGIN", &write, &query, "ROLLBACK"].map(Step::new));
            }
        }
    }
    steps.extend(["TABLE p", "TABLE d"].map(Step::new));
    Script { steps, is_serializable: false }
}
