//! Triggers and procedures: one session defines and fires them, in and out of transactions.
//!
//! What the triggers log is read in a sorted order, except after a statement that writes one row.

use super::objects::script;
use super::template::Holes;
use crate::script::Script;

const SETUP: &[&str] = &[
    "CREATE TABLE log (n serial, line text)",
    "CREATE TABLE parent (id int PRIMARY KEY, v int CHECK (v < 40), g int GENERATED ALWAYS AS (v + 1) STORED)",
    "CREATE TABLE child (id int PRIMARY KEY, v int REFERENCES parent ON DELETE $action ON UPDATE $action $deferral)",
    "CREATE TABLE parted (id int PRIMARY KEY, v int) PARTITION BY RANGE (id)",
    "CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (4)",
    "CREATE TABLE high PARTITION OF parted DEFAULT",
    "INSERT INTO parent VALUES (1, 1), (2, 2), (3, 3), (4, 4)",
    "INSERT INTO child VALUES (1, 1), (2, 2), (3, 3)",
    "INSERT INTO parted VALUES (1, 1), (2, 2), (5, 5)",
    "CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO log (line) \
     VALUES (concat(TG_NAME, TG_TABLE_NAME, TG_WHEN, TG_OP, TG_LEVEL, OLD, NEW)); RETURN coalesce(NEW, OLD); END'",
    "CREATE FUNCTION tell_rows() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO log (line) \
     SELECT concat(TG_NAME, TG_OP, array_agg(r::text ORDER BY r::text)) FROM changed r; RETURN NULL; END'",
    "CREATE FUNCTION halve() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.v := (NEW.v + 1) / 2; RETURN NEW; END'",
    "CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'",
    "CREATE PROCEDURE put(key int, INOUT outcome text) LANGUAGE plpgsql AS 'BEGIN \
     INSERT INTO parent VALUES (key, key); outcome := ''inserted''; EXCEPTION WHEN unique_violation THEN \
     UPDATE parent SET v = v + 7 WHERE id = key; outcome := ''updated''; END'",
    "$define",
    "$define",
    "$define",
    "$define",
];

const STATEMENTS: &[&str] = &[
    "$inspect; $one; $inspect ORDER BY n",
    "$inspect; $one; $inspect ORDER BY n",
    "$inspect; $one; $inspect ORDER BY n",
    "$many; $inspect",
    "$define",
    "$define",
    "$switch",
    "TABLE $table",
];

const HOLES: Holes = &[
    (
        "define",
        &[
            "CREATE OR REPLACE TRIGGER $name $timing $events ON $table FOR EACH ROW EXECUTE FUNCTION tell()",
            "CREATE OR REPLACE TRIGGER $name $timing $events ON $table FOR EACH ROW EXECUTE FUNCTION tell()",
            "CREATE OR REPLACE TRIGGER $whole $timing $events ON $table EXECUTE FUNCTION tell()",
            "CREATE OR REPLACE TRIGGER $name $timing UPDATE ON $table FOR EACH ROW WHEN ($when) EXECUTE FUNCTION tell()",
            "CREATE OR REPLACE TRIGGER $name BEFORE INSERT OR UPDATE ON $plain FOR EACH ROW EXECUTE FUNCTION halve()",
            "CREATE OR REPLACE TRIGGER $name BEFORE UPDATE ON $plain FOR EACH ROW WHEN ($when) EXECUTE FUNCTION skip()",
            "CREATE OR REPLACE TRIGGER $whole AFTER $transition TABLE changed EXECUTE FUNCTION tell_rows()",
            "DROP TRIGGER IF EXISTS later ON child; \
             CREATE CONSTRAINT TRIGGER later AFTER $events ON child $deferral FOR EACH ROW EXECUTE FUNCTION tell()",
        ],
    ),
    (
        "one",
        &[
            "INSERT INTO $table VALUES ($key, $key) RETURNING *",
            "INSERT INTO $table VALUES ($key, $key) ON CONFLICT (id) DO UPDATE SET v = excluded.v RETURNING *",
            "UPDATE $table SET v = $key WHERE id = $key RETURNING *",
            "UPDATE $moved SET id = $key WHERE id = $key RETURNING *",
            "DELETE FROM $moved WHERE id = $key RETURNING *",
            "MERGE INTO child USING (VALUES ($key)) s (k) ON id = k WHEN MATCHED AND v > 2 THEN DELETE \
             WHEN MATCHED THEN UPDATE SET v = k WHEN NOT MATCHED THEN INSERT VALUES (k, k)",
            "CALL put($key, NULL)",
        ],
    ),
    (
        "many",
        &[
            "UPDATE $table SET v = v % 3 + 1 WHERE id > $key",
            "UPDATE parent SET id = $key WHERE id = $key",
            "DELETE FROM $table WHERE id % 3 = $key",
            "INSERT INTO $table SELECT n, n FROM generate_series(1, $key) n ON CONFLICT DO NOTHING",
            "SET CONSTRAINTS ALL IMMEDIATE",
            "TRUNCATE $moved",
        ],
    ),
    (
        "switch",
        &[
            "ALTER TABLE $table DISABLE TRIGGER USER",
            "ALTER TABLE $table ENABLE TRIGGER ALL",
            "DROP TRIGGER IF EXISTS $name ON $table",
        ],
    ),
    ("inspect", &["WITH gone AS (DELETE FROM log RETURNING *) SELECT line FROM gone"]),
    ("table", &["$plain", "$plain", "parted"]),
    ("plain", &["parent", "child"]),
    ("moved", &["child", "parted"]),
    ("name", &["\"A\"", "b", "c"]),
    ("timing", &["BEFORE", "AFTER"]),
    // If a statement trigger replaces a row trigger, PostgreSQL leaves the copies of that on the partitions.
    ("whole", &["x", "y"]),
    (
        "events",
        &["INSERT", "UPDATE OF v", "DELETE", "INSERT OR UPDATE OR DELETE", "INSERT OR UPDATE OR DELETE"],
    ),
    (
        "transition",
        &[
            "INSERT ON $table REFERENCING NEW",
            "UPDATE ON $table REFERENCING $age",
            "DELETE ON $table REFERENCING OLD",
        ],
    ),
    ("age", &["OLD", "NEW"]),
    ("when", &["OLD.id = NEW.id AND OLD.v < NEW.v", "OLD.id = NEW.id AND NEW.v = $key"]),
    ("action", &["CASCADE", "CASCADE", "SET NULL", "NO ACTION"]),
    ("deferral", &["NOT DEFERRABLE", "INITIALLY DEFERRED"]),
    ("key", &["1", "2", "3", "4", "5", "6"]),
];

pub fn triggers(seed: u64) -> Script {
    let mut script = script(seed, SETUP, STATEMENTS, HOLES);
    script.steps.iter_mut().for_each(|step| step.is_ordered = step.sql.ends_with("ORDER BY n"));
    script
}
