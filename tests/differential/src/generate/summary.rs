//! Aggregates, grouping and windows.

use super::expression::{Column, Scope};
use super::extension_types::{MONEY, RANGE, RANGES};
use super::from::Source;
use super::types::{BOOL, FLOAT, INT, INTERVAL, INTS, JSON, NUMERIC, TEXT, Type};
use super::{Generator, list};
use crate::markup::{optional, reducible};

/// Above this many rows, no window has a frame that takes quadratic time.
const MOST_ROWS_FOR_FRAMES: usize = 300;

impl Generator {
    /// An aggregate of this type. It reads no outer column, which could make it the outer query's.
    pub(super) fn aggregate(&mut self, ty: Type, columns: &[Column]) -> String {
        let scope = Scope::of_row(columns.to_vec());
        let (value, direction) = (self.expression(ty, &scope, 1), self.direction());
        let distinct = self.maybe(20, |_| "DISTINCT ".to_owned());
        let filter = self.maybe(20, |this| format!(" FILTER (WHERE {})", this.condition(&scope, 1)));
        let sql = match self.random.u8(..10) {
            0 | 1 if ty == TEXT => {
                let value = format!("({value})::text");
                format!("left(string_agg({distinct}{value}, ',' ORDER BY {value}{direction}){filter}, 40)")
            }
            0..5 if ty == INTS => {
                let value = format!("{}::int", self.expression(INT, &scope, 1));
                format!("(array_agg({distinct}{value} ORDER BY {value}{direction}){filter})[1:8]")
            }
            0..5 if ty == JSON => format!("(jsonb_agg({distinct}{value} ORDER BY {value}){filter} -> 1)"),
            9 => format!("percentile_disc(0.5) WITHIN GROUP (ORDER BY {value}{direction}){filter}"),
            _ => self.unordered_aggregate(ty, &scope, &distinct, &filter).unwrap_or_else(|| {
                format!("percentile_disc(0) WITHIN GROUP (ORDER BY {value}{direction}){filter}")
            }),
        };
        let simpler = if ty == INT {
            "count(*)".to_owned()
        } else {
            format!("mode() WITHIN GROUP (ORDER BY NULL::{})", ty.sql)
        };
        reducible("", &sql, &simpler)
    }

    /// An aggregate that can also be a window function, if the type has one. `suffix` follows the call.
    fn unordered_aggregate(
        &mut self,
        ty: Type,
        scope: &Scope,
        distinct: &str,
        suffix: &str,
    ) -> Option<String> {
        let value = self.expression(ty, scope, 1);
        let call = |function: &str| format!("{function}({distinct}{value}){suffix}");
        Some(match self.random.u8(..10) {
            0 | 1 if ty == INT => format!("count(*){suffix}"),
            2 if ty == INT => format!("count({distinct}{}){suffix}", self.pick(&scope.columns).sql),
            3..6 if ty == INT => format!("({} % 10007)::int8", call("sum")),
            6 if ty == INT => call(self.pick(&["bit_or", "bit_and"])),
            7 if ty == INT => call("scored"),
            8 => format!("lowest({distinct}({value})::{}){suffix}", if ty == INT { "int8" } else { ty.sql }),
            0..5 if ty == RANGES => call("range_agg"),
            0..5 if ty == RANGE => call("range_intersect_agg"),
            0..3 if ty == NUMERIC => format!("round({}, 2)", call("avg")),
            0..6 if [NUMERIC, FLOAT, INTERVAL, MONEY].contains(&ty) => call("sum"),
            _ if ty == BOOL => call(self.pick(&["bool_and", "bool_or"])),
            _ if ty.has_min_and_max => call(self.pick(&["min", "max"])),
            _ => return None,
        })
    }

    pub(super) fn grouped(&mut self, types: &[Type], source: &Source, from: &str) -> String {
        let mut keys = Vec::new();
        for _ in 0..self.pick(&[0, 1, 1, 1, 2, 2, 3]) {
            let mut key = self.pick(&source.columns);
            if key.ty == INT && self.chance(30) {
                key.sql = format!("({} % 3)", key.sql);
            }
            keys.push(key);
        }
        let names: Vec<_> = keys.iter().map(|key| key.sql.clone()).collect();
        let (all, mut columns) = (names.join(", "), [keys.clone(), keys].concat());
        let group = match &names[..] {
            [] => String::new(),
            [first, ..] if self.chance(35) => {
                let sets = match self.random.u8(..4) {
                    0 => format!("ROLLUP ({all})"),
                    1 => format!("CUBE ({all})"),
                    2 => format!("GROUPING SETS (({all}), ({first}), (), ({first}))"),
                    _ => format!("{}{first}, ROLLUP ({all})", self.pick(&["", "DISTINCT "])),
                };
                columns.push(Column::new(format!("GROUPING({all})"), INT));
                format!(" GROUP BY {}", reducible("", &sets, &all))
            }
            _ => format!(" GROUP BY {all}"),
        };
        let first = self.aggregate(types[0], &source.columns);
        for ty in types.iter().chain([&INT]) {
            columns.push(Column::new(self.aggregate(ty, &source.columns), ty));
        }
        let scope = Scope::of_row(columns);
        let having = self.maybe(25, |this| format!(" HAVING {}", this.condition(&scope, 1)));
        let outputs = types.iter().enumerate().map(|(n, ty)| match n {
            0 if names.is_empty() => format!("{first} AS x0"),
            _ => format!("{} AS x{n}", self.expression(ty, &scope, 1)),
        });
        format!("SELECT {}{from}{group}{having}", list(outputs))
    }

    /// The query sees only a few columns of its source, and one window is ordered by all of them.
    pub(super) fn windowed(&mut self, types: &[Type], source: &Source, from: &str, outer: &Scope) -> String {
        let mut visible: Vec<_> = (0..2).map(|_| self.pick(&source.columns)).collect();
        for ty in types.iter().chain([&INT]) {
            visible.extend(self.column(ty, &source.columns).map(|sql| Column::new(sql, ty)));
        }
        self.random.shuffle(&mut visible);
        let row = Scope::of_row(visible.clone());
        let has_frames = source.rows * outer.repeats <= MOST_ROWS_FOR_FRAMES;
        let outputs = list(types.iter().enumerate().map(|(n, ty)| {
            let plain = self.expression(ty, &row, 0);
            if n > 0 && self.chance(40) {
                return format!("{plain} AS x{n}");
            }
            format!("{} AS x{n}", reducible("", &self.window_function(ty, &row, has_frames), &plain))
        }));
        let (partition, order) = (self.partition_by(&row), visible.into_iter().map(|column| column.sql));
        let window = optional(format!(" WINDOW total AS ({partition}ORDER BY {})", self.sort_keys(order)));
        format!("SELECT {outputs}{from}{window}")
    }

    fn partition_by(&mut self, row: &Scope) -> String {
        self.maybe(60, |this| format!("PARTITION BY {} ", this.pick(&row.columns).sql))
    }

    fn window_function(&mut self, ty: Type, row: &Scope, has_frames: bool) -> String {
        let value = self.expression(ty, row, 1);
        let rows = if has_frames { self.frame("ROWS") } else { String::new() };
        // Rows that tie in this window may differ, so it serves only functions that treat ties alike.
        let key = self.column(INT, &row.columns).expect("every source has an integer");
        let partial = format!("{}ORDER BY {key}{}", self.partition_by(row), self.direction());
        let unit = self.pick(&["RANGE", "GROUPS"]);
        let peers = if has_frames { self.frame(unit) } else { String::new() };
        let window = match self.random.u8(..10) {
            0 if ty == INT => return format!("{} OVER total", self.pick(&["row_number()", "ntile(3)"])),
            1 if ty == INT => return format!("{}() OVER ({partial})", self.pick(&["rank", "dense_rank"])),
            0..3 => {
                let function = self.pick(&["lag", "lead"]);
                let rest = self.maybe(50, |this| format!(", {}, {}", this.random.u8(..3), this.literal(ty)));
                return format!("{function}({value}{rest}) OVER total");
            }
            3 => return format!("nth_value({value}, 2) OVER (total{rows})"),
            4 => return format!("{}({value}) OVER (total{rows})", self.pick(&["first_value", "last_value"])),
            5 | 6 => format!("total{rows}"),
            7 => self.partition_by(row),
            _ => partial + &peers,
        };
        let filter = self.maybe(15, |this| format!(" FILTER (WHERE {})", this.condition(row, 0)));
        let aggregate = self.unordered_aggregate(ty, row, "", &format!("{filter} OVER ({window})"));
        aggregate.unwrap_or_else(|| format!("lag({value}) OVER total"))
    }

    fn frame(&mut self, unit: &str) -> String {
        const BOUNDS: [&str; 7] = [
            "UNBOUNDED PRECEDING",
            "3 PRECEDING",
            "1 PRECEDING",
            "CURRENT ROW",
            "1 FOLLOWING",
            "2 FOLLOWING",
            "UNBOUNDED FOLLOWING",
        ];
        let start = self.random.usize(..BOUNDS.len() - 1);
        let end = self.random.usize(start.max(1)..BOUNDS.len());
        let exclude =
            self.maybe(30, |this| format!(" EXCLUDE {}", this.pick(&["CURRENT ROW", "GROUP", "TIES"])));
        self.maybe(80, |_| format!(" {unit} BETWEEN {} AND {}{exclude}", BOUNDS[start], BOUNDS[end]))
    }
}
