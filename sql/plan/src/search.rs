//! What conditions ask of an inverted index, and the search that this comes to once their operands are known.

use quorate_values::index::{Cut, Operand, OperatorClass, Search, SearchFn, ordered_term};
use quorate_values::{Environment, Result, Value};

use super::{AFTER_NULL, BEFORE_NULL, Edge, Evaluate, Interval, Restriction, Scalar, intervals};

/// Its scalars read nothing of the indexed table, so they can be evaluated before the scan.
#[derive(Clone)]
pub enum KeySearch {
    /// The key at `position` is tested against the operand or, if `any`, against each of its elements.
    Operator {
        position: usize,
        test: KeyTest,
        operand: Scalar,
        any: bool,
    },
    /// What is known of a key whose class is ordered.
    Restricted(usize, Vec<Restriction>),
    And(Vec<KeySearch>),
    Or(Vec<KeySearch>),
}

#[derive(Clone, Copy)]
pub enum KeyTest {
    Declared(SearchFn),
    Equal(&'static OperatorClass),
}

impl KeyTest {
    pub fn search(self, position: usize, value: &Value, env: &dyn Environment) -> Result<Search> {
        let operand = Operand { value, position, env };
        match self {
            _ if value.is_null() => Ok(Search::NOTHING),
            KeyTest::Declared(search) => search(&operand),
            KeyTest::Equal(class) => class.search_equal(&operand),
        }
    }
}

impl KeySearch {
    pub fn resolve(&self, run: &mut impl Evaluate, env: &dyn Environment) -> Result<Search> {
        quorate_fiber::check_stack()?;
        let mut all =
            |parts: &[KeySearch]| parts.iter().map(|it| it.resolve(run, env)).collect::<Result<Vec<_>>>();
        Ok(match self {
            KeySearch::And(parts) => Search::and(all(parts)?),
            KeySearch::Or(parts) => Search::or(all(parts)?),
            KeySearch::Restricted(position, known) => {
                Search::or(intervals(known, run)?.iter().map(within)).of_key(*position)
            }
            KeySearch::Operator { position, test, operand, any } => {
                let operand = run.evaluate(operand)?;
                let values = match operand.as_array() {
                    Some(array) if *any => array.elements(),
                    _ => std::slice::from_ref(&operand),
                };
                let search = |value| env.check_interrupts().and_then(|()| test.search(*position, value, env));
                Search::or(values.iter().map(search).collect::<Result<Vec<_>>>()?).of_key(*position)
            }
        })
    }
}

/// Null has no term.
fn within(interval: &Interval) -> Search {
    let cut = |edge: &Edge| match edge {
        None => Cut::Before(Vec::new()),
        _ if *edge >= BEFORE_NULL => Cut::End,
        Some((value, false)) => Cut::Before(ordered_term(value)),
        Some((value, true)) => Cut::After(ordered_term(value)),
    };
    match interval.point() {
        _ if interval.high == AFTER_NULL => Search::All,
        Some(value) => Search::Term(ordered_term(value)),
        None => Search::Range(cut(&interval.low), cut(&interval.high)),
    }
}
