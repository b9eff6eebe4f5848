//! How alike two texts are: the share of their trigrams that both have.

use quorate_values::growth::try_push;
use quorate_values::{Environment, Result};

use super::trigram::{self, Placed};

fn share(common: usize, ours: usize, theirs: usize) -> f32 {
    if common == 0 { 0.0 } else { common as f32 / (ours + theirs - common) as f32 }
}

pub fn of_texts(a: &str, b: &str, env: &dyn Environment) -> Result<f32> {
    let (a, b) = (trigram::set_of(a, env)?, trigram::set_of(b, env)?);
    Ok(share(a.iter().filter(|trigram| b.binary_search(trigram).is_ok()).count(), a.len(), b.len()))
}

/// A stretch of a text's trigrams: where it starts, how many different ones it has, and how many of those are sought.
#[derive(Clone, Copy, Default)]
struct Stretch {
    start: usize,
    distinct: usize,
    common: usize,
}

/// The greatest similarity between `sought` and a stretch of `text`, of `whole_words` if asked.
///
/// As in PostgreSQL the search is greedy: at each possible end, the start moves up to the best place and never back.
pub fn within(sought: &str, text: &str, whole_words: bool, env: &dyn Environment) -> Result<f32> {
    let (sought, known) = (trigram::set_of(sought, env)?, trigram::set_of(text, env)?);
    let is_sought: Vec<bool> = known.iter().map(|trigram| sought.binary_search(trigram).is_ok()).collect();
    let mut sequence: Vec<(usize, Placed)> = Vec::new();
    trigram::for_each(text, env, |placed| {
        try_push(&mut sequence, (known.partition_point(|known| *known < placed.trigram), placed))
    })?;
    let first = if whole_words { Some(0) } else { sequence.iter().position(|(id, _)| is_sought[*id]) };
    let Some(first) = first else { return Ok(0.0) };
    let score = |stretch: Stretch| share(stretch.common, sought.len(), stretch.distinct);
    let (mut stretch, mut best) = (Stretch { start: first, ..Stretch::default() }, 0.0_f32);
    let mut last_seen = vec![None; known.len()];
    for (end, &(id, placed)) in sequence.iter().enumerate().skip(first) {
        if last_seen[id].replace(end).is_none_or(|seen| seen < stretch.start) {
            stretch.distinct += 1;
            stretch.common += usize::from(is_sought[id]);
        }
        if !(if whole_words { placed.is_last } else { is_sought[id] }) {
            continue;
        }
        env.check_interrupts()?;
        let mut shorter = stretch;
        for &(id, placed) in &sequence[stretch.start..=end] {
            if (placed.is_first || !whole_words) && score(shorter) > score(stretch) {
                stretch = shorter;
            }
            if last_seen[id] == Some(shorter.start) {
                shorter.distinct -= 1;
                shorter.common -= usize::from(is_sought[id]);
            }
            shorter.start += 1;
        }
        best = best.max(score(stretch));
    }
    Ok(best)
}
