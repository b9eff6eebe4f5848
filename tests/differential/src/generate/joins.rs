//! Trees of many joins of every kind, over tables of such different sizes that the planner reorders them.

use super::Generator;
use crate::script::{Script, Step};

const ROUNDS: usize = 30;
const SIZES: [usize; 6] = [3, 12, 40, 90, 200, 400];
/// Enough for some to be ordered greedily.
const MAX_TABLES: usize = 12;
const COLUMNS: [&str; 4] = ["id", "id", "a", "b"];
const KINDS: [&str; 8] =
    ["JOIN", "JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];

pub fn joins(seed: u64) -> Script {
    let (mut generator, mut steps) = (Generator::new(seed), Vec::new());
    for (table, rows) in SIZES.into_iter().enumerate() {
        // A column has few equal values, so that no chain of joins multiplies its rows much.
        let [a, b] = [(); 2].map(|()| generator.pick(&SIZES).max(rows / 2));
        steps.push(Step::new(format!("CREATE TABLE t{table} (id int PRIMARY KEY, a int, b int, c int)")));
        steps.push(Step::new(format!(
            "INSERT INTO t{table} SELECT n, NULLIF(n * 7 % {a}, 2), NULLIF(n * 11 % {b}, 1), n % 3 \
             FROM generate_series(1, {rows}) n"
        )));
        steps.extend(generator.chance(70).then(|| Step::new(format!("CREATE INDEX ON t{table} (a)"))));
        steps.extend(generator.chance(70).then(|| Step::new(format!("ANALYZE t{table}"))));
    }
    steps.extend((0..ROUNDS).map(|_| query(&mut generator)));
    Script { steps, is_serializable: false }
}

fn query(generator: &mut Generator) -> Step {
    let aliases: Vec<_> =
        (0..generator.random.usize(3..=MAX_TABLES)).map(|number| format!("x{number}")).collect();
    let mut rows = format!("FROM {} WHERE true", tree(generator, &aliases));
    for _ in 0..generator.random.usize(..3) {
        rows += &format!(" AND {}", condition(generator, &aliases));
    }
    if generator.chance(25) {
        return Step { is_ordered: true, ..Step::new(format!("SELECT x0.id {rows} ORDER BY 1 LIMIT 5")) };
    }
    let sums: Vec<_> = aliases.iter().map(|alias| format!("sum({alias}.id)")).collect();
    Step::new(format!("SELECT count(*), {} {rows}", sums.join(", ")))
}

fn tree(generator: &mut Generator, aliases: &[String]) -> String {
    if let [alias] = aliases {
        return format!("t{} {alias}", generator.random.usize(..SIZES.len()));
    }
    let cut = if generator.chance(80) { aliases.len() - 1 } else { generator.random.usize(1..aliases.len()) };
    let (left, right) = aliases.split_at(cut);
    let (referring, referred) = if generator.chance(60) { (left, right) } else { (right, left) };
    let (key, target) = (column(generator, referring), generator.pick(referred));
    let mut on = if generator.chance(5) {
        format!("coalesce({key}, 1) = {target}.id")
    } else {
        format!("{key} = {target}.id")
    };
    if generator.chance(20) {
        on += &format!(" AND {}", test(generator, aliases));
    } else if generator.chance(15) {
        on += &format!(" AND {}.c = {}.c", generator.pick(left), generator.pick(right));
    }
    format!("({} {} {} ON {on})", tree(generator, left), generator.pick(&KINDS), tree(generator, right))
}

fn condition(generator: &mut Generator, aliases: &[String]) -> String {
    let (inner, outer) = (["s".to_owned()], column(generator, aliases));
    let (table, key) = (tree(generator, &inner), column(generator, &inner));
    let tested = if generator.chance(70) { &inner[..] } else { aliases };
    let more = test(generator, tested);
    match generator.random.u8(..6) {
        0 => format!("{outer} IN (SELECT {key} FROM {table} WHERE {more})"),
        1 => format!("({outer}, {}.c) IN (SELECT {key}, s.c FROM {table})", generator.pick(aliases)),
        2 => format!("EXISTS (SELECT FROM {table} WHERE {key} = {outer} AND {more})"),
        3 => format!("NOT EXISTS (SELECT FROM {table} WHERE {key} = {outer} AND {more})"),
        _ => test(generator, aliases),
    }
}

fn column(generator: &mut Generator, aliases: &[String]) -> String {
    format!("{}.{}", generator.pick(aliases), generator.pick(&COLUMNS))
}

/// A condition on one table. Some are true of the nulls that an outer join adds.
fn test(generator: &mut Generator, aliases: &[String]) -> String {
    let (alias, number) = (generator.pick(aliases), generator.random.u8(..12));
    match generator.random.u8(..7) {
        0 => format!("{alias}.c = {}", number % 3),
        1 => format!("{alias}.id = {number}"),
        2 => format!("{alias}.a = {number}"),
        3 => format!("{alias}.id < {}", number * 5),
        4 => format!("{alias}.a IS NULL"),
        5 => format!("coalesce({alias}.b, 0) < {number}"),
        _ => format!("({alias}.id IS NULL OR {alias}.c = 1)"),
    }
}
