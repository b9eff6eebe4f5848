//! Short transactions of two or three sessions on a few rows, shuffled together.

use super::Generator;
use crate::markup::optional;
use crate::script::{Script, Step};

#[derive(Clone, Copy, PartialEq)]
pub enum Isolation {
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

// In a statement, `$key` is an id that exists or nearly does, `$value` is near the values of `v`, `$test` is
// a condition on `v`, and `$lock` is a locking clause.

const READS: &[&str] = &[
    "SELECT * FROM account",
    "SELECT * FROM account WHERE id = $key",
    "SELECT * FROM account WHERE u = $key",
    "SELECT id FROM account WHERE $test",
    "SELECT count(*), sum(v) FROM account WHERE id >= $key",
    "SELECT * FROM entry WHERE owner = $key",
    "SELECT a.id, a.v, e.id, e.n FROM account a LEFT JOIN entry e ON e.owner = a.id",
];

/// Statements that lock one row, or several in a defined order.
const SINGLE_WRITES: &[&str] = &[
    "UPDATE account SET v = v + $value WHERE id = $key RETURNING *",
    "UPDATE account SET v = v + 1 WHERE id = $key",
    "UPDATE account SET v = $value WHERE id = $key AND $test RETURNING *",
    "UPDATE account SET v = v + 1 WHERE u = $key RETURNING *",
    "UPDATE account SET u = $key WHERE id = $key RETURNING *",
    "UPDATE account SET v = (SELECT sum(v) % 50 FROM account) WHERE id = $key RETURNING *",
    "UPDATE account a SET v = v + 1 WHERE id = $key AND EXISTS (SELECT FROM entry WHERE n <= a.v) RETURNING *",
    "UPDATE account a SET v = a.v + e.n FROM entry e WHERE e.id = $key AND a.id = e.owner RETURNING a.*",
    "INSERT INTO account VALUES ($key, NULL, $value)",
    "INSERT INTO account VALUES ($fresh, $key, $value)",
    "INSERT INTO account VALUES ($key, NULL, $value) ON CONFLICT DO NOTHING RETURNING *",
    "INSERT INTO account AS a VALUES ($key, NULL, $value) ON CONFLICT (id) DO UPDATE SET v = a.v + excluded.v RETURNING *",
    "INSERT INTO account AS a VALUES ($key, NULL, 0) ON CONFLICT (id) DO UPDATE SET v = 0 WHERE a.$test RETURNING *",
    "MERGE INTO account a USING (VALUES ($key)) s (k) ON id = k WHEN MATCHED AND $test THEN UPDATE SET v = v + 1 \
     WHEN NOT MATCHED THEN INSERT VALUES (k, NULL, $value)",
    "INSERT INTO account AS a VALUES ($key, NULL, 0) ON CONFLICT (id) DO UPDATE SET v = (SELECT max(v) FROM account) \
     RETURNING *",
    "WITH changed AS (UPDATE account SET v = v + 1 WHERE id = $key RETURNING v) \
     SELECT v, (SELECT sum(v) FROM account) FROM changed",
    "INSERT INTO entry VALUES ($fresh, $key, $value)",
    "INSERT INTO entry SELECT $fresh, NULL, count(*) FROM account WHERE $test RETURNING *",
    "UPDATE entry SET owner = $key WHERE id = $key RETURNING *",
    "UPDATE entry SET n = n + 1 WHERE id = $key RETURNING *",
    "DELETE FROM entry WHERE id = $key RETURNING *",
    "SELECT * FROM account WHERE id = $key $lock",
    "SELECT * FROM account WHERE id = $key $lock NOWAIT",
    "SELECT v, (SELECT sum(v) FROM account b WHERE b.id >= a.id) FROM account a WHERE id = $key $lock",
    "SELECT * FROM account WHERE $test ORDER BY id $lock",
    "SELECT * FROM account WHERE $test ORDER BY id LIMIT 1 $lock",
    "SELECT a.*, e.n FROM account a JOIN entry e ON e.owner = a.id WHERE e.id = $key $lock OF a",
];

/// Statements that lock rows in no defined order, if only through a foreign key's action.
const MANY_WRITES: &[&str] = &[
    "UPDATE account SET v = v + 1 WHERE $test RETURNING *",
    "UPDATE account SET v = v * 2 % 50 WHERE id <= $key",
    "UPDATE account SET v = v + 1 WHERE id IN (SELECT owner FROM entry) AND $test RETURNING *",
    "UPDATE account SET id = $fresh WHERE id = $key RETURNING *",
    "DELETE FROM account WHERE id = $key RETURNING *",
    "DELETE FROM account WHERE id = $key AND $test",
    "DELETE FROM entry WHERE owner = $key RETURNING *",
    "INSERT INTO account AS a VALUES (1, NULL, 1), ($key + 1, NULL, 1) ON CONFLICT (id) DO UPDATE SET v = a.v + 1",
];

/// Statements whose answers show the other sessions' locks, and so fit no serial order.
const LOCK_PROBES: &[&str] = &[
    "SELECT * FROM account ORDER BY id LIMIT 2 $lock SKIP LOCKED",
    "SELECT pg_try_advisory_xact_lock($key % 2)",
    "SELECT pg_advisory_xact_lock($key % 2)",
    "LOCK TABLE account IN SHARE MODE",
    "LOCK TABLE entry IN EXCLUSIVE MODE",
];

pub fn interleaving(seed: u64, isolation: Isolation) -> Script {
    let mut generator = Generator::new(seed);
    let mut steps: Vec<_> = generator.contended_tables(isolation).into_iter().map(Step::new).collect();
    let count = generator.random.usize(2..=3);
    let mut programs: Vec<_> = (1..=count).map(|session| generator.program(session, isolation)).collect();
    while !programs.is_empty() {
        let at = generator.random.usize(..programs.len());
        match programs[at].next() {
            Some(step) => steps.push(step),
            None => drop(programs.remove(at)),
        }
    }
    steps.extend(["TABLE account", "TABLE entry"].map(Step::new));
    Script { steps, is_serializable: isolation == Isolation::Serializable }
}

impl Generator {
    fn contended_tables(&mut self, isolation: Isolation) -> Vec<String> {
        let mut statements = Vec::new();
        let unique = self.maybe(50, |_| ", UNIQUE (u)".to_owned());
        let create = format!("CREATE TABLE account (id int PRIMARY KEY, u int, v int{unique})");
        let is_partitioned = unique.is_empty() && self.chance(40);
        if is_partitioned {
            let (method, bounds) = self.partitioning();
            statements.push(format!("{create}{}", optional(format!(" PARTITION BY {method} (id)"))));
            let create = |(n, bound)| format!("CREATE TABLE account_{n} PARTITION OF account {bound}");
            statements.extend(bounds.iter().enumerate().map(create));
        } else {
            statements.push(create);
        }
        let action = self.pick(&["CASCADE", "CASCADE", "SET NULL", "NO ACTION"]);
        // PostgreSQL looks for a parent in the transaction's snapshot only if its table has no partitions.
        let percent = if is_partitioned && isolation == Isolation::RepeatableRead { 0 } else { 70 };
        let reference =
            self.maybe(percent, |_| format!(" REFERENCES account ON DELETE {action} ON UPDATE {action}"));
        statements.push(format!("CREATE TABLE entry (id int PRIMARY KEY, owner int{reference}, n int)"));
        for index in ["account (v)", "entry (owner)"] {
            statements.extend(self.chance(40).then(|| format!("CREATE INDEX ON {index}")));
        }
        statements.push("INSERT INTO account VALUES (1, 1, 1), (2, 2, 2), (3, 3, 3)".to_owned());
        statements.push("INSERT INTO entry VALUES (1, 1, 1), (2, 1, 2), (3, 2, 3)".to_owned());
        statements
    }

    fn program(&mut self, session: usize, isolation: Isolation) -> std::vec::IntoIter<Step> {
        let level = match isolation {
            Isolation::ReadCommitted => "READ COMMITTED",
            Isolation::RepeatableRead => "REPEATABLE READ",
            Isolation::Serializable => "SERIALIZABLE",
        };
        let mut steps = Vec::new();
        for _ in 0..2 {
            if isolation != Isolation::Serializable && self.chance(15) {
                steps.push(self.contending_step(isolation));
                continue;
            }
            if self.chance(10) {
                steps.push(Step::new(format!("BEGIN ISOLATION LEVEL {level} READ ONLY")));
                steps.extend((0..3).map(|_| self.instantiate(READS)));
                steps.push(Step::new("COMMIT"));
                continue;
            }
            steps.push(Step::new(format!("BEGIN ISOLATION LEVEL {level}")));
            for _ in 0..self.random.usize(2..=5) {
                let step = self.contending_step(isolation);
                if self.chance(30) {
                    let undo = Step { is_recovery: self.chance(70), ..Step::new("ROLLBACK TO attempt") };
                    steps.extend([Step::new("SAVEPOINT attempt"), step, undo]);
                } else {
                    steps.push(step);
                }
            }
            steps.push(Step::new(if self.chance(85) { "COMMIT" } else { "ROLLBACK" }));
        }
        steps.iter_mut().for_each(|step| step.session = session);
        steps.into_iter()
    }

    fn contending_step(&mut self, isolation: Isolation) -> Step {
        match self.random.u8(..20) {
            0..4 => self.instantiate(READS),
            4..8 => self.instantiate(MANY_WRITES).many_rows(),
            8 | 9 if isolation != Isolation::Serializable => self.instantiate(LOCK_PROBES),
            _ => self.instantiate(SINGLE_WRITES),
        }
    }

    fn instantiate(&mut self, templates: &[&str]) -> Step {
        let mut pieces = self.pick(templates).split('$');
        let mut sql = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let (name, rest) = piece.split_at(piece.bytes().take_while(u8::is_ascii_lowercase).count());
            sql += &match name {
                "key" => self.pick(&[1, 1, 1, 1, 1, 2, 2, 2, 3, 4]).to_string(),
                "fresh" => self.random.u8(4..7).to_string(),
                "value" => self.random.u8(1..5).to_string(),
                "test" => format!("v {} {}", self.pick(&["<", "=", ">=", "<>"]), self.random.u8(1..4)),
                "lock" => format!("FOR {}", self.pick(&["UPDATE", "NO KEY UPDATE", "SHARE", "KEY SHARE"])),
                _ => panic!("there is no hole {name}"),
            };
            sql += rest;
        }
        // Without its unique constraint, several rows may have one `u`.
        Step { has_many_rows: sql.starts_with("UPDATE") && sql.contains("WHERE u ="), ..Step::new(sql) }
    }
}
