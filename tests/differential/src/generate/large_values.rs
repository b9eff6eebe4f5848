//! Rows whose large values are kept, changed, moved and read, with and without what makes a write need them.

use super::objects::script;
use super::template::Holes;
use crate::script::Script;

const SETUP: &[&str] = &[
    "CREATE FUNCTION noise(seed int) RETURNS text IMMUTABLE LANGUAGE sql \
     AS 'SELECT string_agg(md5((seed * 1000 + i)::text), NULL) FROM generate_series(1, 70) i'",
    "CREATE TABLE page (id int PRIMARY KEY, n int NOT NULL, a text, b text)",
    "INSERT INTO page SELECT g, 0, noise(g), $text FROM generate_series(1, 4) g",
];

const STATEMENTS: &[&str] = &[
    "UPDATE page SET n = n + 1 WHERE $condition",
    "UPDATE page SET n = n + 1 WHERE $condition; SELECT id, n, md5($large) FROM page WHERE $condition",
    "UPDATE page SET $assignment WHERE $condition $returning",
    "UPDATE page SET id = $key + 2 WHERE id = $key $returning",
    "DELETE FROM page WHERE id = $key AND $condition $returning",
    "INSERT INTO page VALUES ($key, 0, $text, $text) ON CONFLICT (id) DO UPDATE SET $merged",
    "MERGE INTO page USING (VALUES ($key)) v (k) ON id = k WHEN MATCHED AND $condition THEN UPDATE SET $assignment \
     WHEN NOT MATCHED THEN INSERT VALUES (k, 0, $text, $text)",
    "SELECT id, n, md5($large) FROM page WHERE $condition",
    "SELECT id, md5(page::text) FROM page WHERE $condition FOR UPDATE",
    "$change",
];

const HOLES: Holes = &[
    ("text", &["noise($key)", "repeat('ab', 1000 * $key)", "'small'", "NULL"]),
    ("condition", &["id = $key", "id > $key", "true", "length($large) > 2100", "a = b", "n % 2 = 0"]),
    (
        "assignment",
        &["a = $text", "b = a", "a = b, b = a", "b = b || 'x'", "n = coalesce(length($large), 0)"],
    ),
    ("merged", &["n = page.n + 1", "a = excluded.a", "b = page.a"]),
    ("returning", &["RETURNING id", "RETURNING md5($large)"]),
    (
        "change",
        &[
            "CREATE INDEX IF NOT EXISTS digest ON page (md5(a)) WHERE b IS NOT NULL",
            "DROP INDEX IF EXISTS digest",
            "ALTER TABLE page DROP CONSTRAINT IF EXISTS sane, ADD CONSTRAINT sane CHECK (n < length(a) + 9000)",
            "ALTER TABLE page ADD COLUMN IF NOT EXISTS c text DEFAULT repeat('c', 3000)",
            "ALTER TABLE page DROP COLUMN IF EXISTS c",
            "ALTER TABLE page ALTER n TYPE bigint",
        ],
    ),
    ("large", &["a", "b"]),
    ("key", &["1", "2", "3", "4"]),
];

pub fn large_values(seed: u64) -> Script {
    script(seed, SETUP, STATEMENTS, HOLES)
}
