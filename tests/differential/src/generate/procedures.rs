//! PL/pgSQL: blocks that write, loop, catch errors and end transactions.

use super::objects::script;
use super::template::Holes;
use crate::script::Script;

// A semicolon and a space would end the step, so a body's statements are separated by tabs.
const SETUP: &[&str] = &[
    "CREATE TABLE stock (id int PRIMARY KEY, n int NOT NULL CHECK (n < 40))",
    "INSERT INTO stock SELECT g, g % 5 FROM generate_series(1, 40) g",
    "CREATE FUNCTION total() RETURNS int LANGUAGE plpgsql $volatility AS 'BEGIN RETURN (SELECT sum(n) FROM stock);END'",
    "CREATE FUNCTION attempt(x int) RETURNS int LANGUAGE plpgsql AS '$declare BEGIN $guarded;\tRETURN x;END'",
    "CREATE PROCEDURE work(INOUT x int) LANGUAGE plpgsql AS '$declare BEGIN $outer;\t$outer;\t$outer;END'",
];

const STATEMENTS: &[&str] = &[
    "CALL work($key)",
    "SELECT attempt($key)",
    "SELECT total()",
    "DO '$declare x int := $key;\tBEGIN $outer;\t$outer;\tINSERT INTO stock VALUES (100 + x % 50, x % 7);END'",
    "DO '$declare x int := $key;\tBEGIN CALL work(x);\t$outer;END'",
    "CREATE OR REPLACE FUNCTION attempt(x int) RETURNS int LANGUAGE plpgsql AS \
     '$declare BEGIN $guarded;\t$compound;\tRETURN x;END'",
    "CREATE OR REPLACE PROCEDURE work(INOUT x int) LANGUAGE plpgsql AS '$declare BEGIN $outer;\t$outer;END'",
    "SELECT * FROM stock",
];

const HOLES: Holes = &[
    ("declare", &["DECLARE r record;\ta int[] := ARRAY[0];\t"]),
    (
        "outer",
        &[
            "$compound",
            "$guarded",
            "$guarded",
            "$end",
            "x := attempt(x)",
            "FOR $range LOOP $simple;\t$end;END LOOP",
        ],
    ),
    (
        "guarded",
        &[
            "BEGIN $compound;\t$compound;\tEXCEPTION WHEN $condition THEN $simple;END",
            "FOR $range LOOP BEGIN $simple;\t$simple;\tEXCEPTION WHEN $condition THEN x := x + 1;END;END LOOP",
            "BEGIN $simple;\tBEGIN $compound;\tEXCEPTION WHEN $condition THEN RAISE;END;\t\
             EXCEPTION WHEN OTHERS THEN x := ascii(right(SQLSTATE, 1));END",
        ],
    ),
    (
        "compound",
        &[
            "$simple",
            "IF $test THEN $simple;\tELSIF $test THEN $simple;END IF",
            "CASE x % 3 WHEN 0 THEN $simple;\tWHEN 1 THEN $simple;END CASE",
            "FOR $range LOOP CONTINUE WHEN $test;\t$simple;\tEXIT WHEN $test;END LOOP",
            "FOREACH x IN ARRAY a LOOP $simple;END LOOP",
        ],
    ),
    (
        "simple",
        &[
            "x := coalesce($value, 1) % 50",
            "a := a || x",
            "INSERT INTO stock VALUES ($value, $key)",
            "UPDATE stock SET n = n + $key WHERE id = $near",
            "UPDATE stock SET n = (n + 1) % 9 WHERE id % 3 = x % 3",
            "DELETE FROM stock WHERE id = $near",
            "SELECT n INTO STRICT x FROM stock WHERE id = $near",
            "PERFORM FROM stock WHERE id = $near FOR UPDATE",
            "GET DIAGNOSTICS x = ROW_COUNT",
            "EXECUTE format(''UPDATE stock SET n = %s WHERE id = %s'', $key, x)",
            "x := 12 / (x % 4)",
            "ASSERT $test",
        ],
    ),
    (
        "range",
        &[
            "i IN 1..$key",
            "i IN REVERSE 5..1 BY 2",
            "r IN SELECT * FROM stock WHERE n = $key ORDER BY id LIMIT 4",
        ],
    ),
    ("value", &["$near", "$near", "total() % 50"]),
    ("near", &["x", "x + $key", "$key", "cardinality(a)"]),
    ("test", &["FOUND", "x % 2 = 0", "x > $key", "EXISTS (SELECT FROM stock WHERE id = x)"]),
    ("condition", &["OTHERS", "OTHERS", "integrity_constraint_violation", "data_exception OR no_data_found"]),
    ("end", &["COMMIT", "COMMIT", "ROLLBACK", "COMMIT AND CHAIN"]),
    ("key", &["1", "2", "3", "4", "7"]),
    ("volatility", &["STABLE", "VOLATILE"]),
];

pub fn procedures(seed: u64) -> Script {
    script(seed, SETUP, STATEMENTS, HOLES)
}
