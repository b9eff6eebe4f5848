//! What changes how a statement is run but not what it means: indexes, partitions, settings and cached plans.

use std::collections::HashMap;

use super::expression::{Column, Scope};
use super::schema::Table;
use super::types::{self, INT, INTS, JSON, MOOD, TEXT};
use super::{Generator, Workload, extension_types, shrinkable_list};
use crate::markup::{self, optional};
use crate::script::Step;

const SWITCHES: [&str; 8] = [
    "enable_hashjoin",
    "enable_seqscan",
    "enable_seqscan",
    "enable_indexscan",
    "enable_indexonlyscan",
    "enable_nestloop",
    "enable_partition_pruning",
    // PostgreSQL accepts any name with a dot.
    "quorate.batch_execution",
];

impl Generator {
    pub(super) fn tune(&mut self, workload: Workload) -> Vec<Step> {
        let Workload { tables, loads, steps, inspection } = workload;
        let mut tuned = types::CREATE_TYPES.map(Step::new).to_vec();
        let (mut later, mut probes) = (Vec::new(), Vec::new());
        for table in &tables {
            tuned.extend(self.create_partitioned(table, "").into_iter().map(Step::new));
            for _ in 0..self.random.usize(1..5) {
                let (create, tested) = self.index(table);
                let index = Step::new(create);
                probes.extend((0..3).map(|_| self.probe(table, &tested)));
                if self.chance(50) { tuned.push(index) } else { later.push(index) }
            }
            later.extend(self.chance(50).then(|| Step::new(format!("ANALYZE {}", table.name))));
        }
        tuned.extend(loads.into_iter().chain(later));
        for setting in ["enable_seqscan = off", "work_mem = '64kB'"] {
            tuned.extend(self.chance(60).then(|| Step::new(format!("SET {setting}"))));
        }
        tuned.extend(probes.iter().cloned());
        // Without hash joins, a join of large tables can take quadratic time.
        let switches = &SWITCHES[usize::from(tables.iter().any(Table::is_large))..];
        let mut earlier: Vec<Step> = Vec::new();
        for mut step in steps {
            if !is_plannable(&step) {
                tuned.push(step);
                continue;
            }
            if self.chance(25) {
                tuned.push(Step::new(format!(
                    "SET {} = {}",
                    self.pick(switches),
                    self.pick(&["DEFAULT", "off"])
                )));
            }
            step.is_prepared = self.chance(40);
            tuned.push(step.clone());
            if self.chance(40) {
                tuned.extend((0..2).map(|_| self.with_other_literals(&step)));
            }
            // A plan from before must notice what has changed since. PostgreSQL refuses to run a prepared
            // statement whose result has changed its type, so these go as text.
            if let Some(old) = self.random.choice(&earlier).filter(|_| self.chance(15)) {
                tuned.push(Step { is_prepared: false, ..old.clone() });
            }
            earlier.extend(step.sql.starts_with("SELECT").then_some(step));
        }
        // Again, for the indexes must have followed the writes.
        tuned.extend(probes.into_iter().step_by(3).chain(inspection));
        tuned
    }

    pub(super) fn with_other_literals(&mut self, step: &Step) -> Step {
        let mut chosen = HashMap::new();
        let sql = markup::map_literals(&step.sql, |number, name, _| {
            let value = chosen.entry(number).or_insert_with(|| self.constant(types::named(name)));
            markup::literal(number, name, value)
        });
        Step { sql, ..step.clone() }
    }

    /// Creates the table, in partitions if its unique keys allow. Every row has a partition to go to.
    /// The partitions that store rows get `constraints` of their own.
    pub(super) fn create_partitioned(&mut self, table: &Table, constraints: &str) -> Vec<String> {
        let candidates = match table.key {
            _ if table.has_unique => &[][..],
            [] => &["id", "u"],
            key => key,
        };
        let Some(column) = self.random.choice(candidates).filter(|_| self.chance(65)) else {
            return vec![table.create()];
        };
        let name = &table.name;
        let (method, bounds) = self.partitioning();
        let mut statements =
            vec![format!("{}{}", table.create(), optional(format!(" PARTITION BY {method} ({column})")))];
        for (n, bound) in bounds.iter().enumerate() {
            let part = format!("{name}_{n}");
            let create = format!("CREATE TABLE {part} PARTITION OF {name}");
            if self.chance(25) {
                let (method, bounds) = self.partitioning();
                statements
                    .push(format!("{create} {bound} PARTITION BY {method} ({})", self.pick(candidates)));
                let create =
                    |(n, bound)| format!("CREATE TABLE {part}_{n} PARTITION OF {part}{constraints} {bound}");
                statements.extend(bounds.iter().enumerate().map(create));
            } else {
                statements.push(format!("{create}{constraints} {bound}"));
            }
        }
        statements
    }

    pub(super) fn partitioning(&mut self) -> (&'static str, Vec<String>) {
        let (low, high) = (self.random.u8(2..5), self.pick(&[5, 8, 40]));
        let (method, bounds) = match self.random.u8(..3) {
            0 => ("RANGE", [format!("FROM ({low}) TO ({high})"), format!("FROM (MINVALUE) TO ({low})")]),
            1 => ("LIST", [format!("IN (1, {low}, {high})"), "IN (NULL, 0, 6, 7)".to_owned()]),
            _ => ("HASH", [0, 1].map(|remainder| format!("WITH (MODULUS 2, REMAINDER {remainder})"))),
        };
        let default = (method != "HASH").then(|| "DEFAULT".to_owned());
        (method, bounds.iter().map(|bound| format!("FOR VALUES {bound}")).chain(default).collect())
    }

    /// An index that is not unique, and what a query would test in order to use it.
    pub(super) fn index(&mut self, table: &Table) -> (String, Vec<Column>) {
        let first = self.pick(&table.columns);
        self.index_on(table, "", first, 40)
    }

    /// Likewise, with this name and first column. It is partial with the given chance.
    pub(super) fn index_on(
        &mut self,
        table: &Table,
        name: &str,
        first: Column,
        partial: u8,
    ) -> (String, Vec<Column>) {
        let create = format!("CREATE INDEX {name} ON {}", table.name);
        let column = if self.chance(65) { first.clone() } else { self.pick(&table.columns) };
        let Column { sql: first, ty } = first;
        if (ty == INTS || ty == JSON) && self.chance(60) {
            return (format!("{create} USING gin ({first})"), vec![Column::new(first, ty)]);
        }
        if let Some((_, methods)) = extension_types::searches(ty).filter(|_| self.chance(60)) {
            return (
                format!("{create} USING {} ({first})", self.pick(methods)),
                vec![Column::new(first, ty)],
            );
        }
        let first = match self.random.u8(..4) {
            0 if ty == INT => format!("({first} % 3)"),
            0 if ty == TEXT => format!("lower({first})"),
            _ => first,
        };
        let leading = Column::new(&first, ty);
        let more: Vec<_> = (0..self.pick(&[0, 0, 1, 2])).map(|_| self.pick(&table.columns).sql).collect();
        let keys =
            shrinkable_list([first].into_iter().chain(more).map(|key| key + &optional(self.direction())));
        let include = self.maybe(30, |this| format!(" INCLUDE ({})", this.pick(&table.columns).sql));
        let mut create = format!("{create} ({keys}){include}");
        let mut tested = vec![leading];
        // Reading an enum's label or an amount of money is not immutable.
        if ![MOOD, extension_types::MONEY].contains(&column.ty) && self.chance(partial) {
            let predicate = match self.chance(35) {
                true => format!("{} IS NOT NULL", column.sql),
                false => self.comparison(&Scope::of_row(vec![column.clone()]), 0),
            };
            create += &optional(format!(" WHERE {predicate}"));
            tested.extend([column.clone(), column]);
        }
        (create, tested)
    }

    /// A query that the index may serve, with conditions that may come close to implying its predicate.
    pub(super) fn probe(&mut self, table: &Table, tested: &[Column]) -> Step {
        let scope = Scope::of_row(tested.to_vec());
        let first = self.comparison(&scope, 0);
        let more = self.maybe(50, |this| {
            format!(" {} ({})", this.pick(&["AND", "AND", "OR"]), this.comparison(&scope, 0))
        });
        let outputs = self.pick(&["id", "*", &tested[0].sql]);
        Step::new(format!("SELECT {outputs} FROM {} WHERE ({first}){more}", table.name))
    }
}

fn is_plannable(step: &Step) -> bool {
    let sql = step.statement().sql;
    ["SELECT", "(", "WITH", "INSERT", "UPDATE", "DELETE", "MERGE"].iter().any(|start| sql.starts_with(start))
}
