//! The batch path gives the row path's answers: the same rows in the same order, or the same error.

use fastrand::Rng;
use postgres::{Client, SimpleQueryMessage};

use crate::harness::{Node, cluster, lock_site, rows, sqlstate};

const ROW_PATH: &str = "SET quorate.batch_execution = off";

/// A type's columns, its everyday values, and the awkward ones that some tables have a few of.
struct Kind {
    columns: &'static [(&'static str, &'static str)],
    usual: &'static [&'static str],
    awkward: &'static [&'static str],
}

const INTEGER: Kind = Kind {
    columns: &[("h", "int2"), ("i", "int4"), ("l", "int8")],
    usual: &["1", "2", "3", "-1", "-7", "64", "100", "150"],
    awkward: &["0", "32767", "-32768"],
};
const FLOAT: Kind = Kind {
    columns: &[("f", "float8"), ("r", "float4")],
    usual: &["0.1", "0.7", "1", "-2.5", "1e10", "3.3"],
    awkward: &["0", "-0", "NaN", "Infinity", "-Infinity", "1e38", "1e-37"],
};
const NUMERIC: Kind = Kind {
    columns: &[("m", "numeric(24, 2)"), ("n", "numeric")],
    usual: &["1.00", "0.25", "-3.10", "2.00", "1234.56"],
    awkward: &["0", "1", "1.000", "NaN", "92233720368547758.07", "-999999999999999999999.99"],
};
const TEXT: Kind = Kind {
    columns: &[("s", "text"), ("v", "varchar(40)"), ("c", "char(30)")],
    usual: &["a", "ab", "b", "é", "longer than a view holds", "longer than a view can"],
    awkward: &["", "a ", "1"],
};
const DATE: Kind = Kind {
    columns: &[("d", "date")],
    usual: &["2000-01-01", "1999-12-31", "2024-02-29"],
    awkward: &["infinity"],
};
const TIMESTAMP: Kind = Kind {
    columns: &[("t", "timestamp")],
    usual: &["2000-01-01", "1970-01-01 01:02:03.5", "2024-02-29 12:00"],
    awkward: &["infinity", "-infinity"],
};
const BOOL: Kind = Kind { columns: &[("b", "bool")], usual: &["t", "f"], awkward: &["t"] };
const KINDS: [&Kind; 7] = [&INTEGER, &FLOAT, &NUMERIC, &TEXT, &DATE, &TIMESTAMP, &BOOL];

struct Generator {
    random: Rng,
    /// The aliases whose columns are in scope.
    tables: Vec<&'static str>,
}

impl Generator {
    fn new(seed: u64) -> Generator {
        Generator { random: Rng::with_seed(seed), tables: Vec::new() }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// Values by row number `g`: scattered or in runs, with or without nulls and awkward ones.
    fn filling(&mut self, kind: &Kind, ty: &str) -> String {
        let mut values: Vec<_> =
            (0..self.random.usize(1..40)).map(|_| format!("'{}'", self.pick(kind.usual))).collect();
        values.extend(self.random.bool().then(|| "NULL".to_owned()));
        let (run, step) = (self.pick(&[1, 1, 50, 1500]), self.random.u32(1..99));
        let usual =
            format!("(ARRAY[{}])[1 + g / {run} * {step} % 101 % {}]", values.join(", "), values.len());
        let (rarity, awkward) = (self.pick(&[7, 1300, 1_000_000]), kind.awkward);
        let awkward = format!("(ARRAY['{}'])[1 + g / {rarity} % {}]", awkward.join("', '"), awkward.len());
        format!("(CASE WHEN g % {rarity} = 0 THEN {awkward} ELSE {usual} END)::{ty}")
    }

    /// SQL that creates and fills a table. Its first rows are written before a column was dropped and another
    /// added.
    fn table(&mut self, name: &str, count: u32) -> String {
        let columns = || KINDS.iter().flat_map(|kind| kind.columns.iter().map(move |column| (*kind, column)));
        let declared: Vec<_> = columns().map(|(_, (name, ty))| format!("{name} {ty}")).collect();
        let filled: Vec<_> = columns().map(|(kind, (_, ty))| self.filling(kind, ty)).collect();
        let (declared, filled, half) = (declared.join(", "), filled.join(", "), count / 2);
        format!(
            "CREATE TABLE {name} (id int PRIMARY KEY, gone text, {declared});
             INSERT INTO {name} SELECT g, 'gone', {filled} FROM generate_series(1, {half}) g;
             ALTER TABLE {name} DROP gone, ADD added int8 DEFAULT 5;
             INSERT INTO {name} SELECT g, {filled}, 9223372036854775807 - g % 3 FROM generate_series({half} + 1, {count}) g;
             ANALYZE {name};"
        )
    }

    fn column(&mut self, kind: &Kind) -> String {
        let (table, (column, _)) = (self.random.usize(..self.tables.len()), self.pick(kind.columns));
        let is_integer = kind.columns == INTEGER.columns;
        let column = if is_integer { self.pick(&[column, column, column, "id", "added"]) } else { column };
        format!("{}.{column}", self.tables[table])
    }

    fn constant(&mut self, kind: &Kind) -> String {
        let values = if self.random.u8(..5) == 0 { kind.awkward } else { kind.usual };
        let constant = format!("'{}'::{}", self.pick(values), self.pick(kind.columns).1);
        match self.random.u8(..20) {
            0 => format!("NULL::{}", kind.columns[0].1),
            1 => format!("(SELECT {constant})"),
            _ => constant,
        }
    }

    fn operand(&mut self, kind: &Kind, depth: u8) -> String {
        if self.random.bool() { self.constant(kind) } else { self.value(kind, depth) }
    }

    fn value(&mut self, kind: &Kind, depth: u8) -> String {
        let Some(depth) = depth.checked_sub(1) else { return self.column(kind) };
        let (left, right, ty) = (self.value(kind, depth), self.operand(kind, depth), kind.columns[0].1);
        let is_number = ["int2", "float8", "numeric(24, 2)"].contains(&ty);
        match self.random.u8(..12) {
            0 => format!("CASE WHEN {} THEN {left} ELSE {right} END", self.condition(depth)),
            1 => format!("{}({left}, {right})", self.pick(&["coalesce", "coalesce", "nullif", "greatest"])),
            2 if is_number => format!("({})::{}", self.value(&INTEGER, depth), self.pick(kind.columns).1),
            3 if ty == "int2" => format!("({left} % {right})"),
            3..9 if is_number => format!("({left} {} {right})", self.pick(&["+", "-", "*", "*", "/"])),
            3 if ty == "text" => format!("({left} || {right})"),
            3 if ty == "date" => format!("({left} + 3)"),
            _ => self.column(kind),
        }
    }

    fn condition(&mut self, depth: u8) -> String {
        let kind = if self.random.u8(..3) == 0 { &INTEGER } else { self.pick(&KINDS) };
        let (value, not, deeper) =
            (self.value(kind, depth), self.pick(&["", "NOT "]), depth.saturating_sub(1));
        match self.random.u8(..if depth == 0 { 8 } else { 13 }) {
            0 => format!("({value} IS {not}NULL)"),
            1 => format!("({value} {not}IN ({}, {}))", self.constant(kind), self.constant(kind)),
            2 => format!("({} {not}LIKE 'a%')", self.column(&TEXT)),
            3 => format!("({not}{})", self.column(&BOOL)),
            4..8 => format!(
                "({value} {} {})",
                self.pick(&["=", "<>", "<", "<=", ">", ">="]),
                self.operand(kind, deeper)
            ),
            8 => format!("({} IS {not}{})", self.condition(deeper), self.pick(&["TRUE", "FALSE", "UNKNOWN"])),
            _ => format!(
                "({not}({} {} {}))",
                self.condition(deeper),
                self.pick(&["AND", "OR", "OR"]),
                self.condition(deeper)
            ),
        }
    }

    fn aggregate(&mut self) -> String {
        let (number, ordered) = (self.pick(&[&INTEGER, &INTEGER, &NUMERIC, &FLOAT]), self.pick(&KINDS[..6]));
        let call = match self.random.u8(..10) {
            0 => "count(*)".to_owned(),
            1 => format!("count({})", self.value(ordered, 1)),
            2..5 => format!("{}({})", self.pick(&["min", "max"]), self.value(ordered, 1)),
            5 => format!("bool_or({})", self.condition(1)),
            _ => format!("{}({})", self.pick(&["sum", "sum", "avg", "var_pop"]), self.value(number, 1)),
        };
        if self.random.u8(..5) == 0 { format!("{call} FILTER (WHERE {})", self.condition(1)) } else { call }
    }

    /// Brings a table into scope, and returns the join's kind and condition.
    fn join(&mut self, alias: &'static str) -> String {
        let kind = self.pick(&KINDS[..4]);
        let (outer, column) = (self.value(kind, 1), self.pick(kind.columns).0);
        let mut link = format!("{} % 70 = {alias}.id{}", self.column(&INTEGER), self.pick(&["", " / 3"]));
        match self.random.u8(..4) {
            0 => link = format!("{outer} = {alias}.{column} AND {alias}.id < {}", self.pick(&[1, 9, 9, 40])),
            1 => link += &format!(" AND {outer} = {alias}.{column}"),
            _ => {}
        }
        self.tables.push(alias);
        if self.random.u8(..4) == 0 {
            link += &format!(" AND {}", self.condition(0));
        }
        format!("{} JOIN small {alias} ON {link}", self.pick(&["INNER", "LEFT"]))
    }

    fn query(&mut self, table: &str) -> String {
        self.tables = vec!["x"];
        let mut filter = format!(
            "{} AND {}",
            self.pick(&["true", "true", "x.id > 10", "x.id % 3 > 0"]),
            self.condition(2)
        );
        let mut from = format!("{table} x");
        match self.random.u8(..10) {
            0 | 1 => return format!("SELECT x.id, {} FROM {from} WHERE {filter}", self.column(&NUMERIC)),
            2 | 3 => from += &format!(" {}", self.join("y")),
            4 => from += &format!(" {} {}", self.join("y"), self.join("z")),
            5 => {
                filter += &format!(
                    " AND {}EXISTS (SELECT FROM small y WHERE y.id / 2 = x.i)",
                    self.pick(&["", "NOT "])
                )
            }
            _ => {}
        }
        let mut keys = Vec::new();
        for _ in 0..self.random.u8(..3) {
            let (kind, depth) = (self.pick(&KINDS), self.random.u8(..2));
            keys.push(self.value(kind, depth));
        }
        let calls: Vec<_> = (0..self.random.u8(1..4)).map(|_| self.aggregate()).collect();
        let grouping = ["()", "1", "1, 2"][keys.len()];
        format!("SELECT {} FROM {from} WHERE {filter} GROUP BY {grouping}", [keys, calls].concat().join(", "))
    }
}

fn outcome(client: &mut Client, query: &str) -> Result<Vec<String>, String> {
    let text = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => {
            Some(format!("{:?}", (0..row.len()).map(|at| row.get(at)).collect::<Vec<_>>()))
        }
        _ => None,
    };
    let messages = client.simple_query(query).map_err(|error| {
        let error = error.as_db_error().unwrap_or_else(|| panic!("{query}: {error}"));
        assert!(error.code().code().starts_with("22") || error.code().code() == "0A000", "{query}: {error}");
        error.to_string()
    })?;
    Ok(messages.iter().filter_map(text).collect())
}

/// Counts the queries that gave rows in batches, that did so through a join, and that failed.
#[derive(Default, Debug)]
struct Coverage {
    batched: u64,
    joined: u64,
    failed: u64,
}

impl Coverage {
    fn compare(&mut self, batches: &mut Client, row_path: &mut Client, query: &str) {
        let (found, expected) = (outcome(batches, query), outcome(row_path, query));
        // The row path filters a whole page before it joins any row, so it may meet another error first.
        let is_join = query.contains("small");
        assert!(
            found == expected || (is_join && found.is_err() && expected.is_err()),
            "{query}\n{found:?}\n{expected:?}"
        );
        match found {
            Ok(found) if !found.is_empty() => {
                let plan = rows(batches, &format!("EXPLAIN {query}")).concat();
                self.batched += u64::from(plan.contains("Site Execution: batches"));
                self.joined += u64::from(plan.contains("Site Hash"));
            }
            Ok(_) => {}
            Err(_) => self.failed += 1,
        }
    }
}

fn both_paths(node: &Node) -> (Client, Client) {
    let (batches, mut row_path) = (node.connect(), node.connect());
    row_path.batch_execute(ROW_PATH).unwrap();
    (batches, row_path)
}

#[test]
fn both_paths_agree_on_random_tables_and_queries() {
    let node = Node::single();
    let (mut batches, mut row_path) = both_paths(&node);
    let tables = std::env::var("SEEDS").map_or(6, |seeds| seeds.parse().unwrap());
    let mut coverage = Coverage::default();
    for seed in 0..tables {
        let mut generator = Generator::new(seed);
        let script = format!("{}{}", generator.table("big", 2800), generator.table("small", 60));
        batches.batch_execute(&format!("DROP TABLE IF EXISTS big, small; {script}")).unwrap();
        for _ in 0..80 {
            coverage.compare(&mut batches, &mut row_path, &generator.query("big"));
        }
    }
    assert!(
        coverage.batched > 30 * tables && coverage.joined > 5 * tables && coverage.failed > tables,
        "{coverage:?}"
    );
    assert!(!rows(&mut row_path, "EXPLAIN SELECT sum(i) FROM big").concat().contains("Site Execution"));
}

/// The least cache puts most rows on disk and leaves the rest in memory, and makes for many parts.
#[test]
fn a_scan_on_all_cores_sees_each_row_once_and_in_order() {
    let mut node = Node::new("n0");
    node.flags = vec!["--cache-size".to_owned(), "16MB".to_owned()];
    let node = node.started();
    let (mut batches, mut row_path) = both_paths(&node);
    let mut generator = Generator::new(1);
    let script = format!("{}{}", generator.table("big", 40_000), generator.table("small", 60));
    batches.batch_execute(&script).unwrap();
    batches
        .batch_execute("DELETE FROM big WHERE id % 10 = 0; UPDATE big SET added = 1 WHERE id % 100 = 1")
        .unwrap();
    let ids: Vec<_> = (1..=40_000).filter(|id| id % 10 != 0).map(|id| id.to_string()).collect();
    assert!(rows(&mut batches, "SELECT id FROM big WHERE added > 0") == ids);
    assert_eq!(
        rows(&mut batches, "SELECT count(*), count(*) FILTER (WHERE added = 1) FROM big"),
        ["36000|400"]
    );
    let mut coverage = Coverage::default();
    for query in ["SELECT sum(id / 7.0::float8) FROM big", "SELECT sum(1 / (id - 39999)) FROM big"] {
        coverage.compare(&mut batches, &mut row_path, query);
    }
    for _ in 0..10 {
        coverage.compare(&mut batches, &mut row_path, &generator.query("big"));
    }
    assert!(coverage.batched > 3, "{coverage:?}");
}

#[test]
fn a_distant_scan_keeps_to_its_transaction() {
    let nodes = cluster();
    let gateway = &nodes[(lock_site(&nodes) + 1) % nodes.len()];
    let (mut client, mut other) = (gateway.connect(), gateway.connect());
    let script = "CREATE TABLE account (id int PRIMARY KEY, branch int, balance int);
                  CREATE TABLE branch (id int PRIMARY KEY, weight int);
                  INSERT INTO branch VALUES (0, 1), (1, 1), (2, 1), (3, 0)";
    client.batch_execute(script).unwrap();
    client.batch_execute("INSERT INTO account SELECT g, g % 4, 1 FROM generate_series(1, 36000) g").unwrap();
    client.batch_execute("ANALYZE account, branch").unwrap();
    let query = "SELECT sum(balance * weight) FROM account a JOIN branch b ON b.id = a.branch";
    assert!(rows(&mut client, &format!("EXPLAIN {query}")).concat().contains("Site Hash Join"));
    let mut total = 27_000;
    for (level, sees_later) in
        [("READ COMMITTED", Some(1)), ("REPEATABLE READ", Some(0)), ("SERIALIZABLE", None)]
    {
        client.batch_execute(&format!("BEGIN ISOLATION LEVEL {level}")).unwrap();
        assert_eq!(rows(&mut client, query), [total.to_string()], "{level}");
        let change = "UPDATE account SET balance = balance + 1 WHERE id = 35000";
        if sees_later.is_some() {
            other.batch_execute(change).unwrap();
        } else {
            assert_eq!(sqlstate(other.batch_execute(&format!("SET lock_timeout = 50; {change}"))), "55P03");
        }
        client
            .batch_execute(
                "UPDATE account SET balance = 101 WHERE id = 2000; DELETE FROM account WHERE id = 1",
            )
            .unwrap();
        assert_eq!(rows(&mut client, query), [(total + 99 + sees_later.unwrap_or(0)).to_string()], "{level}");
        client.batch_execute("ROLLBACK").unwrap();
        total += i32::from(sees_later.is_some());
    }

    // This would take minutes.
    let slow = "SELECT count(*) FROM account WHERE md5(repeat(id::text, CASE WHEN id > 2000 THEN 100000 ELSE 1 END)) < '0'";
    assert_eq!(sqlstate(client.batch_execute(&format!("SET statement_timeout = 300; {slow}"))), "57014");
    assert_eq!(rows(&mut other, "SELECT balance FROM account WHERE id = 35000"), ["3"]);
}
