//! Short transactions of two or three sessions on a few rows, shuffled together.

use super::Generator;
use super::template::Holes;
use crate::markup::optional;
use crate::script::{Script, Step};

#[derive(Clone, Copy, PartialEq)]
pub enum Isolation {
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

const HOLES: Holes = &[
    // An id that exists, or nearly does.
    ("key", &["1", "1", "1", "1", "1", "2", "2", "2", "3", "4"]),
    ("fresh", &["4", "5", "6"]),
    ("value", &["1", "2", "3", "4"]),
    ("test", &["v $comparison 1", "v $comparison 2", "v $comparison 3"]),
    ("comparison", &["<", "=", ">=", "<>"]),
    ("not", &["", "NOT "]),
    // Conditions on the account `a`, which after a wait are tested against their earlier match or afresh.
    (
        "subquery",
        &[
            "$notEXISTS (SELECT FROM entry WHERE n $comparison a.v)",
            "$notEXISTS (SELECT FROM entry WHERE n $comparison a.v OFFSET 0)",
            "$notEXISTS (SELECT FROM entry WHERE n $comparison a.v GROUP BY owner HAVING count(*) > 1)",
            "a.v $notIN (SELECT n FROM entry WHERE owner = a.id)",
            "a.v $notIN (SELECT n FROM entry WHERE id <= $value)",
            "a.v $comparison ANY (SELECT n FROM entry WHERE owner <> a.id)",
            "a.v $comparison (SELECT max(n) FROM entry WHERE owner = a.id)",
        ],
    ),
    ("lock", &["FOR UPDATE", "FOR NO KEY UPDATE", "FOR SHARE", "FOR KEY SHARE"]),
    ("table", &["account", "entry"]),
    ("mode", &["ROW SHARE", "SHARE UPDATE EXCLUSIVE", "SHARE", "SHARE", "SHARE ROW EXCLUSIVE", "EXCLUSIVE"]),
];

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
    "UPDATE account a SET v = v + 1 WHERE id = $key AND $subquery RETURNING *",
    "UPDATE account a SET v = v + $value WHERE id = $key AND $subquery",
    "SELECT * FROM account a WHERE $subquery ORDER BY id $lock",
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
    "UPDATE account a SET v = v + 1 WHERE $subquery RETURNING *",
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
    "LOCK TABLE $table IN $mode MODE",
    "LOCK TABLE $table IN $mode MODE",
];

const FIRST_ROWS: [&str; 2] = [
    "INSERT INTO account VALUES (1, 1, 1), (2, 2, 2), (3, 3, 3)",
    "INSERT INTO entry VALUES (1, 1, 1), (2, 1, 2), (3, 2, 3)",
];
const INSPECTION: [&str; 2] = ["TABLE account", "TABLE entry"];
const DUELS: usize = 8;

impl Isolation {
    fn begin(self) -> &'static str {
        match self {
            Self::ReadCommitted => "BEGIN ISOLATION LEVEL READ COMMITTED",
            Self::RepeatableRead => "BEGIN ISOLATION LEVEL REPEATABLE READ",
            Self::Serializable => "BEGIN ISOLATION LEVEL SERIALIZABLE",
        }
    }
}

pub fn interleaving(seed: u64, isolation: Isolation) -> Script {
    let mut generator = Generator::new(seed);
    let mut steps: Vec<_> = generator.contended_tables(isolation).into_iter().map(Step::new).collect();
    steps.extend(FIRST_ROWS.map(Step::new));
    steps.extend(generator.shuffled_programs(isolation));
    steps.extend(INSPECTION.map(Step::new));
    // A serial order is sought among all of a script's transactions, so they must be few.
    for _ in 0..if isolation == Isolation::Serializable { 0 } else { DUELS } {
        steps.extend(
            ["DELETE FROM entry", "DELETE FROM account"].into_iter().chain(FIRST_ROWS).map(Step::new),
        );
        steps.extend(generator.duel(isolation));
        steps.extend(INSPECTION.map(Step::new));
    }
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
        statements
    }

    fn shuffled_programs(&mut self, isolation: Isolation) -> Vec<Step> {
        let count = self.random.usize(2..=3);
        let mut programs: Vec<_> = (1..=count).map(|session| self.program(session, isolation)).collect();
        let mut steps = Vec::new();
        while !programs.is_empty() {
            let at = self.random.usize(..programs.len());
            match programs[at].next() {
                Some(step) => steps.push(step),
                None => drop(programs.remove(at)),
            }
        }
        steps
    }

    /// One session changes the first row, and another comes to it before and after that commits. Shuffled programs
    /// seldom bring a given pair of statements together like this.
    fn duel(&mut self, isolation: Isolation) -> Vec<Step> {
        let holes = [&[("key", &["1", "1", "1", "1", "1", "1", "1", "2", "4"][..])], HOLES].concat();
        let write = |this: &mut Self, session| {
            let step = match this.chance(20) {
                true => this.instantiate(MANY_WRITES, &holes).many_rows(),
                false => this.instantiate(SINGLE_WRITES, &holes),
            };
            Step { session, ..step }
        };
        let step = |session, sql: &str| Step { session, ..Step::new(sql) };
        let mut steps = vec![step(1, isolation.begin()), step(2, isolation.begin())];
        steps.extend((0..self.random.usize(1..=2)).map(|_| write(self, 1)));
        let read = Step { session: 2, ..self.instantiate(READS, &holes) };
        // A wait that ends in an error would leave nothing to do after the commit.
        let waits = self.chance(if isolation == Isolation::ReadCommitted { 90 } else { 40 });
        steps.push(if waits { write(self, 2) } else { read.clone() });
        steps.extend([step(1, "COMMIT"), write(self, 2), read, step(2, "COMMIT")]);
        steps
    }

    fn program(&mut self, session: usize, isolation: Isolation) -> std::vec::IntoIter<Step> {
        let mut steps = Vec::new();
        for _ in 0..2 {
            if isolation != Isolation::Serializable && self.chance(15) {
                steps.push(self.contending_step(isolation));
                continue;
            }
            if self.chance(10) {
                steps.push(Step::new(format!("{} READ ONLY", isolation.begin())));
                steps.extend((0..3).map(|_| self.instantiate(READS, HOLES)));
                steps.push(Step::new("COMMIT"));
                continue;
            }
            steps.push(Step::new(isolation.begin()));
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
            0..4 => self.instantiate(READS, HOLES),
            4..8 => self.instantiate(MANY_WRITES, HOLES).many_rows(),
            8 | 9 if isolation != Isolation::Serializable => self.instantiate(LOCK_PROBES, HOLES),
            _ => self.instantiate(SINGLE_WRITES, HOLES),
        }
    }

    fn instantiate(&mut self, templates: &[&str], holes: Holes) -> Step {
        let sql = self.expand(templates, holes);
        // Without its unique constraint, several rows may have one `u`.
        Step { has_many_rows: sql.starts_with("UPDATE") && sql.contains("WHERE u ="), ..Step::new(sql) }
    }
}
