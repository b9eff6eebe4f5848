//! Shrinks a script while it still shows its difference: first by whole steps, then within each.

use std::time::{Duration, Instant};

use crate::answer::Difference;
use crate::markup;
use crate::script::Script;

/// After this long the smallest script so far is reported.
const TIME_LIMIT: Duration = Duration::from_secs(40);

struct Reducer<F> {
    script: Script,
    difference: Difference,
    attempt: F,
    deadline: Instant,
}

pub fn reduce(
    script: Script,
    difference: Difference,
    attempt: impl FnMut(&Script) -> Option<Difference>,
) -> (Script, Difference) {
    let mut reducer = Reducer { script, difference, attempt, deadline: Instant::now() + TIME_LIMIT };
    reducer.drop_steps();
    while reducer.simplify_steps() && reducer.drop_steps() {}
    (reducer.script, reducer.difference)
}

impl<F: FnMut(&Script) -> Option<Difference>> Reducer<F> {
    /// Keeps the change if the difference stays.
    fn accepts(&mut self, change: impl FnOnce(&mut Script)) -> bool {
        if Instant::now() > self.deadline {
            return false;
        }
        let mut script = self.script.clone();
        change(&mut script);
        match (self.attempt)(&script) {
            Some(difference) if difference.kind == self.difference.kind => {
                (self.script, self.difference) = (script, difference);
                true
            }
            _ => false,
        }
    }

    /// Drops ever shorter runs of steps, from the end, since later steps need earlier ones.
    fn drop_steps(&mut self) -> bool {
        let before = self.script.steps.len();
        let mut length = before;
        while length > 1 {
            length = length.div_ceil(2);
            let mut end = self.script.steps.len();
            while end > 0 {
                let start = end.saturating_sub(length);
                self.accepts(|script| drop(script.steps.drain(start..end)));
                end = start;
            }
        }
        self.script.steps.len() < before
    }

    fn simplify_steps(&mut self) -> bool {
        let mut has_changed = false;
        for at in (0..self.script.steps.len()).rev() {
            if self.script.steps[at].is_prepared {
                has_changed |= self.accepts(|script| script.steps[at].is_prepared = false);
            }
            let mut part = 0;
            while let Some(choices) = markup::simplifications(&self.script.steps[at].sql, part) {
                if choices.into_iter().any(|sql| self.accepts(|script| script.steps[at].sql = sql)) {
                    has_changed = true;
                } else {
                    part += 1;
                }
            }
        }
        has_changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::markup::optional;
    use crate::script::Step;

    #[test]
    fn only_what_the_difference_needs_is_left() {
        let step = |n| Step::new(format!("s{n}{}{}", optional(" x"), optional(" y")));
        let script = Script { steps: (10..40).map(step).collect(), is_serializable: false };
        let attempt = |script: &Script| {
            let text = script.to_string();
            let kind = if text.contains("s13") { "wanted" } else { "another" };
            let differs = text.lines().any(|line| line.starts_with("s31") && line.contains('y'));
            differs.then(|| Difference { kind: kind.to_owned(), details: String::new() })
        };
        let difference = attempt(&script).unwrap();
        assert_eq!(reduce(script, difference, attempt).0.to_string(), "s13;\ns31 y;\n");
    }
}
