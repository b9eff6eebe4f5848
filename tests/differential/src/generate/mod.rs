//! Turns a seed into a script whose every statement has one defined answer.
//!
//! Expressions keep to the rules in [`types`]. Whatever depends on an order, such as `LIMIT`, is given one
//! in which only rows that cannot be told apart tie. No write depends on the order in which it meets its
//! rows, except for which of them it blames. Clocks and random values are left out, and sequences have
//! scripts of their own.

mod expression;
mod extension_types;
mod from;
mod function;
mod interleaving;
mod joins;
mod large_values;
mod objects;
mod paths;
mod procedures;
mod query;
mod rewrites;
mod schema;
mod summary;
mod template;
mod temporary;
mod triggers;
mod tuning;
mod types;
mod write;

use fastrand::Rng;

use self::expression::Scope;
use self::function::Function;
pub use self::interleaving::{Isolation, interleaving};
pub use self::joins::joins;
pub use self::large_values::large_values;
pub use self::objects::{privileges, sequences};
pub use self::paths::paths;
pub use self::procedures::procedures;
pub use self::rewrites::rewrites;
use self::schema::Table;
pub use self::temporary::temporary;
pub use self::triggers::triggers;
use self::types::Type;
use crate::markup::optional;
use crate::script::{Script, Step};

/// How many statements or transactions follow a script's setup.
const ROUNDS: usize = 24;

struct Generator {
    random: Rng,
    /// The types that this script's tables use. With few, a column usually finds another to compare with.
    palette: Vec<Type>,
    tables: Vec<Table>,
    functions: Vec<Function>,
    /// The `WITH` queries that are in scope.
    with_queries: Vec<Table>,
    /// Numbers aliases, columns and literals.
    serial: usize,
}

/// A script in its parts, before a physical design is chosen.
struct Workload {
    /// The tables as they are created.
    tables: Vec<Table>,
    /// The tables' first rows, and the functions.
    loads: Vec<Step>,
    steps: Vec<Step>,
    inspection: Vec<Step>,
}

pub fn statements(seed: u64) -> Script {
    let Workload { tables, loads, steps, inspection } = Generator::new(seed).workload();
    let mut all = types::CREATE_TYPES.map(Step::new).to_vec();
    all.extend(tables.iter().map(|table| Step::new(table.create())));
    Script { steps: [all, loads, steps, inspection].concat(), is_serializable: false }
}

/// The script that [`statements`] makes of this seed, followed by its changes in any order.
pub fn changes(seed: u64) -> Script {
    let slot = "'differential'";
    // A script that is cut short leaves its slot behind.
    let drop = Step::new(format!(
        "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name = {slot}"
    ));
    let create = Step::new(format!(
        "SELECT slot_name FROM pg_create_logical_replication_slot({slot}, 'test_decoding')"
    ));
    let options = "'include-xids', 'off', 'skip-empty-xacts', 'on'";
    let read =
        Step::new(format!("SELECT data FROM pg_logical_slot_get_changes({slot}, NULL, NULL, {options})"));
    let steps = [vec![drop.clone(), create], statements(seed).steps, vec![read, drop]].concat();
    Script { steps, is_serializable: false }
}

/// The script that [`statements`] makes of this seed, under another physical design.
pub fn plans(seed: u64) -> Script {
    let mut generator = Generator::new(seed);
    let workload = generator.workload();
    Script { steps: generator.tune(workload), is_serializable: false }
}

impl Generator {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut palette = vec![types::INT, types::TEXT];
        palette.extend((0..3).map(|_| types::ALL[random.usize(2..types::ALL.len())]));
        Self {
            random,
            palette,
            tables: Vec::new(),
            functions: Vec::new(),
            with_queries: Vec::new(),
            serial: 0,
        }
    }

    fn workload(&mut self) -> Workload {
        self.invent_tables();
        let tables = self.tables.clone();
        let mut loads: Vec<_> = tables.iter().flat_map(|table| self.load(table)).collect();
        loads.extend((0..self.random.usize(..5)).map(|_| self.invent_function()));
        let mut steps = Vec::new();
        for _ in 0..ROUNDS {
            match self.random.u8(..20) {
                0..12 => steps.push(self.query_step()),
                12..17 => steps.push(self.write()),
                17 => steps.push(self.schema_change()),
                18 if self.chance(30) => self.view(&mut steps),
                _ => self.transaction(&mut steps),
            }
        }
        let inspection = self.tables.iter().map(|table| Step::new(format!("TABLE {}", table.name))).collect();
        Workload { tables, loads, steps, inspection }
    }

    fn transaction(&mut self, steps: &mut Vec<Step>) {
        let level = self.pick(&["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]);
        steps.push(Step::new(format!("BEGIN{}", optional(format!(" ISOLATION LEVEL {level}")))));
        // Later statements must know the schema, so it changes only where no error ends the transaction.
        let recovers = self.chance(80);
        let mut savepoints = vec![self.tables.clone()];
        if self.chance(20) {
            self.cursor(steps);
        }
        for _ in 0..self.random.usize(2..9) {
            let depth = savepoints.len() - 1;
            let step = match self.random.u8(..14) {
                0..3 => self.query_step(),
                3 | 4 => {
                    savepoints.push(self.tables.clone());
                    steps.push(Step::new(format!("SAVEPOINT p{}", depth + 1)));
                    continue;
                }
                5..8 if depth > 0 => {
                    let target = self.random.usize(1..=depth);
                    if self.chance(70) {
                        savepoints.truncate(target + 1);
                        self.tables = savepoints[target].clone();
                        steps.push(Step::new(format!("ROLLBACK TO p{target}")));
                    } else {
                        savepoints.truncate(target);
                        steps.push(Step::new(format!("RELEASE p{target}")));
                    }
                    continue;
                }
                8 | 9 if recovers => self.schema_change(),
                10 => {
                    let mode = self.pick(&["DEFERRED", "IMMEDIATE"]);
                    Step::new(format!("SET CONSTRAINTS ALL {mode}")).many_rows()
                }
                _ => self.write(),
            };
            if recovers {
                let recovery = Step { is_recovery: true, ..Step::new("ROLLBACK TO attempt") };
                steps.extend([Step::new("SAVEPOINT attempt"), step, recovery]);
            } else {
                steps.push(step);
            }
        }
        if self.chance(75) {
            steps.push(Step::new("COMMIT").many_rows());
        } else {
            self.tables = savepoints.swap_remove(0);
            steps.push(Step::new("ROLLBACK"));
        }
    }

    /// A cursor must not see what its transaction writes after declaring it.
    fn cursor(&mut self, steps: &mut Vec<Step>) {
        let (table, name) = (self.any_table().name, self.name("cursor"));
        let fetch = |count| Step { is_ordered: true, ..Step::new(format!("FETCH {count} FROM {name}")) };
        let declare = format!("DECLARE {name} CURSOR FOR SELECT id, g, u FROM {table} ORDER BY 1, 2, 3");
        let change = format!("DELETE FROM {table} WHERE id % 4 = {}", self.random.u8(..4));
        steps.extend([Step::new(declare), fetch("1"), Step::new(change).many_rows(), fetch("ALL")]);
        steps.push(Step::new(format!("CLOSE {name}")));
    }

    /// Reads and writes through an updatable view, which is then dropped so that its table can change again.
    fn view(&mut self, steps: &mut Vec<Step>) {
        let (table, name) = (self.any_table(), self.name("view"));
        let filter = self.filter(80, &Scope::of_row(table.columns.clone()), 1);
        let check = self.maybe(40, |_| " WITH CHECK OPTION".to_owned());
        steps.push(Step::new(format!("CREATE VIEW {name} AS SELECT * FROM {}{filter}{check}", table.name)));
        let tables = std::mem::replace(&mut self.tables, vec![Table { name: name.clone(), ..table }]);
        steps.extend([self.write(), self.query_step(), Step::new(format!("DROP VIEW {name}"))]);
        self.tables = tables;
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    /// With this chance, text that reduction may drop.
    fn maybe(&mut self, percent: u8, text: impl FnOnce(&mut Self) -> String) -> String {
        if self.chance(percent) { optional(text(self)) } else { String::new() }
    }

    fn next_serial(&mut self) -> usize {
        self.serial += 1;
        self.serial
    }

    fn name(&mut self, prefix: &str) -> String {
        format!("{prefix}{}", self.next_serial())
    }

    fn any_type(&mut self) -> Type {
        self.palette[self.random.usize(..self.palette.len())]
    }

    fn any_table(&mut self) -> Table {
        self.tables[self.random.usize(..self.tables.len())].clone()
    }
}

/// A list with commas, of which reduction may drop all but the first item.
fn shrinkable_list(items: impl IntoIterator<Item = String>) -> String {
    let mut items = items.into_iter();
    let first = items.next().unwrap_or_default();
    items.fold(first, |list, item| list + &optional(format!(", {item}")))
}

fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}
