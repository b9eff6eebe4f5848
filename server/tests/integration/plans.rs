//! A query gives the same rows whatever its plan: with and without indexes, partitions, spilling and sharing.

use fastrand::Rng;
use postgres::Client;

use crate::harness::{Node, rows, sqlstate};

const SEEDS: std::ops::Range<u64> = 0..150;
const COLUMNS: &str = "id int NOT NULL, a int, b int, s text, n numeric";

/// Each schema has the same tables `big` and `small`, laid out differently.
fn load(client: &mut Client) {
    let mut script = String::from("CREATE SCHEMA plain; CREATE SCHEMA indexed; CREATE SCHEMA split;");
    for (table, count) in [("big", 1200), ("small", 60)] {
        script += &format!(
            "CREATE TABLE plain.{table} ({COLUMNS});
             INSERT INTO plain.{table} SELECT g, nullif(g * 37 % 53, 7) - 3, nullif(g * 11 % 9, 4),
                 nullif('k' || g * 13 % 40, 'k5'), nullif(g * 7 % 31, 0) / 2.0 FROM generate_series(1, {count}) g;

             CREATE TABLE indexed.{table} ({COLUMNS}, PRIMARY KEY (id));
             CREATE INDEX ON indexed.{table} (a DESC, b);
             CREATE INDEX ON indexed.{table} (b NULLS FIRST, s) INCLUDE (n);
             CREATE INDEX ON indexed.{table} (s) WHERE a > 10;
             CREATE INDEX ON indexed.{table} ((a + b));
             CREATE UNIQUE INDEX ON indexed.{table} (n, id);

             CREATE TABLE split.{table} ({COLUMNS}) PARTITION BY RANGE (a);
             CREATE TABLE split.{table}_low PARTITION OF split.{table} FOR VALUES FROM (MINVALUE) TO (10)
                 PARTITION BY LIST (b);
             CREATE TABLE split.{table}_odd PARTITION OF split.{table}_low FOR VALUES IN (1, 3, NULL);
             CREATE TABLE split.{table}_even PARTITION OF split.{table}_low DEFAULT;
             CREATE TABLE split.{table}_high PARTITION OF split.{table} FOR VALUES FROM (10) TO (30)
                 PARTITION BY HASH (id);
             CREATE TABLE split.{table}_0 PARTITION OF split.{table}_high FOR VALUES WITH (MODULUS 2, REMAINDER 0);
             CREATE TABLE split.{table}_1 PARTITION OF split.{table}_high FOR VALUES WITH (MODULUS 2, REMAINDER 1);
             CREATE TABLE split.{table}_rest PARTITION OF split.{table} DEFAULT;
             CREATE INDEX ON split.{table} (id);

             INSERT INTO indexed.{table} SELECT * FROM plain.{table};
             INSERT INTO split.{table} SELECT * FROM plain.{table};"
        );
    }
    client.batch_execute(&script).unwrap();
}

struct Generator(Rng);

impl Generator {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.0.usize(..choices.len())]
    }

    fn column(&mut self, table: &str) -> String {
        format!("{table}.{}", self.pick(&["id", "a", "a", "b", "n"]))
    }

    fn number(&mut self) -> String {
        let number = self.0.i32(-5..55);
        match self.0.u8(..12) {
            0 => "NULL::int".to_owned(),
            1 => format!("{number}.5"),
            2 => format!("({number})::int8"),
            3 => format!("(SELECT {number})"),
            _ => (number % self.0.i32(1..60)).to_string(),
        }
    }

    fn condition(&mut self, table: &str, depth: u8) -> String {
        let (column, number) = (self.column(table), self.number());
        let comparison = self.pick(&["=", "=", "<", "<=", ">", ">=", "<>"]);
        match self.0.u8(..if depth == 0 { 10 } else { 17 }) {
            0 => format!("{column} IS {}NULL", self.pick(&["", "NOT "])),
            1 => format!("{column} IN ({number}, {}, {})", self.number(), self.number()),
            2 => format!("{column} BETWEEN {number} AND {}", self.number()),
            3 => format!("{table}.s LIKE 'k{}%'", self.0.u8(..5)),
            4 => format!("{table}.a + {table}.b {comparison} {number}"),
            5 => format!("({table}.a, {table}.b) {comparison} ({number}, {})", self.number()),
            6 => format!("{number} {comparison} {column}"),
            7..10 => format!("{column} {comparison} {number}"),
            10 => format!("NOT ({})", self.condition(table, depth - 1)),
            11 | 12 => {
                format!("({} OR {})", self.condition(table, depth - 1), self.condition(table, depth - 1))
            }
            _ => format!("{} AND {}", self.condition(table, depth - 1), self.condition(table, depth - 1)),
        }
    }

    fn order(&mut self) -> String {
        let orders = [
            "x.a DESC, x.b, x.id",
            "x.a, x.b DESC, x.id DESC",
            "x.b NULLS FIRST, x.s, x.id",
            "x.id DESC",
            "x.n, x.id",
        ];
        self.pick(&orders).to_owned()
    }

    /// A query whose rows come in only one order.
    fn query(&mut self) -> String {
        let (outer, inner) = (self.condition("x", 2), self.condition("y", 1));
        let link = format!("{} = {}", self.column("x"), self.column("y"));
        let join = self.pick(&["INNER", "LEFT", "RIGHT", "FULL"]);
        let not = self.pick(&["", "NOT "]);
        match self.0.u8(..10) {
            0 => format!("SELECT * FROM big x WHERE {outer} ORDER BY {}", self.order()),
            1 => format!(
                "SELECT x.id, x.b FROM big x WHERE {outer} ORDER BY {} LIMIT 7 OFFSET 2",
                self.order()
            ),
            2 => format!("SELECT min(a), max({}) FROM big x WHERE {outer}", self.column("x")),
            3 => format!("SELECT b, count(*), sum(n), max(s) FROM big x WHERE {outer} GROUP BY b ORDER BY b"),
            4 => format!(
                "SELECT id, s, count(DISTINCT a) FROM big x WHERE {outer} GROUP BY ROLLUP (id, s) ORDER BY 1, 2, 3"
            ),
            5 => format!(
                "SELECT count(*), sum(x.id), sum(y.id) FROM small x {join} JOIN big y ON {link} AND {inner} WHERE {outer}"
            ),
            6 => format!(
                "SELECT count(*), sum(x.n), max(y.s) FROM big x {join} JOIN big y ON x.id = y.id + 3 AND {inner}"
            ),
            7 => format!(
                "SELECT id FROM small x WHERE {not}EXISTS (SELECT FROM big y WHERE {link} AND {inner}) ORDER BY id"
            ),
            8 => format!(
                "SELECT id FROM big x WHERE id {not}IN (SELECT {} FROM small y WHERE {inner}) ORDER BY id",
                self.column("y")
            ),
            _ => format!(
                "SELECT x.id, y.id FROM big x LEFT JOIN small y ON {link} WHERE {outer} ORDER BY {}, y.id LIMIT 9",
                self.order()
            ),
        }
    }
}

#[test]
fn every_plan_gives_the_same_rows() {
    let node = Node::single();
    let session = |settings: &str| {
        let mut client = node.connect();
        client.batch_execute(settings).unwrap();
        client
    };
    let mut plain = session("SET search_path = plain");
    load(&mut plain);
    let mut others = [
        "SET search_path = indexed",
        "SET search_path = indexed; SET enable_seqscan = off; SET enable_hashjoin = off",
        "SET search_path = plain; SET work_mem = '64kB'",
        "SET search_path = split",
    ]
    .map(|settings| (settings, session(settings)));
    let mut with_rows = 0;
    for seed in SEEDS {
        let query = Generator(Rng::with_seed(seed)).query();
        let expected = rows(&mut plain, &query);
        with_rows += u64::from(!expected.is_empty());
        for (settings, client) in &mut others {
            assert_eq!(rows(client, &query), expected, "seed {seed}: {settings}; {query}");
        }
    }
    assert!(with_rows > SEEDS.end / 2, "too few queries returned any rows");
}

#[test]
fn sessions_that_prepare_the_same_statement_keep_their_own_names_values_and_privileges() {
    let node = Node::single_with("--threads=1");
    let setup = "CREATE TABLE t (id int PRIMARY KEY, n numeric); INSERT INTO t VALUES (1, 1);
        CREATE SCHEMA other; CREATE TABLE other.t (LIKE t INCLUDING ALL); INSERT INTO other.t VALUES (1, 2);
        CREATE ROLE stranger";
    node.connect().batch_execute(setup).unwrap();
    let prepare = |before: &str, factor: &str| {
        let mut client = node.connect();
        client.batch_execute(before).unwrap();
        client.batch_execute(&format!("PREPARE p AS SELECT n * {factor} FROM t WHERE id = $1")).unwrap();
        client
    };
    let temporary = "CREATE TEMP TABLE t (LIKE t INCLUDING ALL); INSERT INTO t VALUES (1, 3)";
    let mut sessions = [
        (prepare(temporary, "1.0"), "3.0"),
        (prepare("", "1.0"), "1.0"),
        (prepare("", "1.0"), "1.0"),
        (prepare("", "1.00"), "1.00"),
        (prepare("SET search_path = other", "1.0"), "2.0"),
    ];
    for (client, expected) in &mut sessions {
        assert_eq!(rows(client, "EXECUTE p(1)"), [*expected]);
    }
    assert_eq!(sqlstate(prepare("SET ROLE stranger", "1.0").batch_execute("EXECUTE p(1)")), "42501");
}

#[test]
fn a_plan_that_another_session_still_holds_is_not_used_once_its_table_has_changed() {
    let node = Node::single_with("--threads=1");
    let (mut idle, mut busy) = (node.connect(), node.connect());
    let prepare = "PREPARE p AS INSERT INTO t VALUES ($1)";
    idle.batch_execute("CREATE TABLE t (n int)").unwrap();
    idle.batch_execute(prepare).unwrap();
    busy.batch_execute(prepare).unwrap();
    busy.batch_execute("ALTER TABLE t ADD CHECK (n > 0)").unwrap();
    for client in [&mut busy, &mut idle] {
        assert_eq!(sqlstate(client.batch_execute("EXECUTE p(0)")), "23514");
    }
}
