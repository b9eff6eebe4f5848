//! Temporary objects that come and go, in and out of transactions, and that shared ones depend on or are needed by.

use super::objects::script;
use super::template::Holes;
use crate::script::Script;

const SETUP: &[&str] = &[
    "CREATE TABLE base (id int, n int)",
    "INSERT INTO base VALUES (1, 1), (2, 2)",
    "CREATE DOMAIN amount AS int",
    "CREATE TEMP TABLE a $columns",
    "CREATE TEMP TABLE b $columns",
];

/// What is missing is made first, so that few statements fail for a name.
const STATEMENTS: &[&str] = &[
    "CREATE TEMP TABLE IF NOT EXISTS a $columns; $use; $use; SELECT id, n FROM a",
    "CREATE TEMP TABLE IF NOT EXISTS b $columns; SELECT id, n FROM b",
    "CREATE TEMP TABLE IF NOT EXISTS a $columns; $change; $use; SELECT count(*) FROM a",
    "CREATE TEMP TABLE IF NOT EXISTS b ON COMMIT $ending AS SELECT id, n FROM base",
    "DROP TABLE IF EXISTS $table $cascade",
    "$rare",
    "SELECT relname, relkind FROM pg_class WHERE relnamespace = pg_my_temp_schema()",
    "SELECT id, n FROM base",
    "SELECT count(*) FROM base",
];

const HOLES: Holes = &[
    (
        "columns",
        &[
            "(id int PRIMARY KEY, n int) ON COMMIT $emptying",
            "(id serial, n amount)",
            "(LIKE base)",
            "() INHERITS (base)",
        ],
    ),
    (
        "use",
        &[
            "INSERT INTO a (id, n) VALUES ($key, $key)",
            "INSERT INTO a (id, n) SELECT g, g FROM generate_series(10, 12) g ON CONFLICT DO NOTHING",
            "UPDATE a SET n = n + 1 WHERE id > $key",
            "DELETE FROM a WHERE id = $key",
            "SELECT id, n FROM a",
            "SELECT id, n FROM a",
        ],
    ),
    (
        "change",
        &[
            "TRUNCATE a",
            "TRUNCATE a RESTART IDENTITY",
            "CREATE INDEX IF NOT EXISTS a_n ON a (n)",
            "ALTER TABLE a ADD COLUMN IF NOT EXISTS note text DEFAULT 'x'",
            "ALTER TABLE a DROP COLUMN IF EXISTS note",
            "DROP VIEW IF EXISTS v CASCADE; CREATE TEMP VIEW v AS SELECT id FROM a UNION SELECT id FROM base; TABLE v",
            "DROP STATISTICS IF EXISTS shared; CREATE STATISTICS shared ON id, n FROM a",
        ],
    ),
    (
        "rare",
        &[
            "DISCARD TEMP",
            "TRUNCATE base",
            "DROP TABLE base $cascade; CREATE TABLE IF NOT EXISTS base AS SELECT 3 AS id, 3 AS n",
            "CREATE TEMP SEQUENCE IF NOT EXISTS s; SELECT nextval('s')",
            "DO 'BEGIN DROP TABLE IF EXISTS c;\tCREATE TEMP TABLE c AS SELECT 1 / ($key - 1) AS n;\t\
             EXCEPTION WHEN division_by_zero THEN NULL;END'",
        ],
    ),
    ("table", &["a", "b"]),
    ("emptying", &["PRESERVE ROWS", "PRESERVE ROWS", "DELETE ROWS"]),
    ("ending", &["$emptying", "DROP"]),
    ("cascade", &["CASCADE", "RESTRICT"]),
    ("key", &["1", "2", "3", "11"]),
];

pub fn temporary(seed: u64) -> Script {
    script(seed, SETUP, STATEMENTS, HOLES)
}
