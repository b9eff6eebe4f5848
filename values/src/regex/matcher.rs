//! Runs a compiled pattern over a text.

use std::cell::Cell;
use std::ops::{ControlFlow, Range};

use rustc_hash::FxHashSet;
use smallvec::{SmallVec, smallvec};

use super::compile::{Instruction, Piece, Structure};
use super::parse::Assertion;
use super::set::{is_word, to_lower};
use super::{Captures, Regex};
use crate::{Environment, Result};

const STEPS_PER_INTERRUPT_CHECK: usize = 1 << 14;

/// An instruction waiting for the next character, and where its match began.
type Threads = SmallVec<[(usize, usize); 16]>;

/// A function that is told each match's start and end. It answers with the start before which matches are still
/// wanted.
type Observer<'a> = &'a mut dyn FnMut(usize, usize) -> ControlFlow<(), usize>;

pub(super) struct Matcher<'a> {
    regex: &'a Regex,
    text: &'a str,
    env: &'a dyn Environment,
    steps: Cell<usize>,
}

impl<'a> Matcher<'a> {
    pub fn new(regex: &'a Regex, text: &'a str, env: &'a dyn Environment) -> Matcher<'a> {
        Matcher { regex, text, env, steps: Cell::new(0) }
    }

    pub fn matches_anywhere(&self) -> Result<bool> {
        self.run(&self.regex.root.code, 0..self.text.len(), false, &mut |_, _| ControlFlow::Break(()))
    }

    pub fn find(&self, mut from: usize) -> Result<Option<Captures>> {
        let root = &self.regex.root;
        let mut captures = vec![None; self.regex.groups + 1];
        while let Some(found) = self.best_match(from)? {
            // Back references may rule out what the automaton found.
            let mut ends = match self.regex.has_back_references {
                true => self.ends(root, found.start..self.text.len())?,
                false => vec![found.end],
            };
            while let Some(end) = ends.pop() {
                if self.dissect(root, found.start..end, &mut captures)? {
                    captures[0] = Some(found.start..end);
                    return Ok(Some(captures));
                }
            }
            let Some(skipped) = self.text[found.start..].chars().next() else { break };
            from = found.start + skipped.len_utf8();
        }
        Ok(None)
    }

    fn best_match(&self, from: usize) -> Result<Option<Range<usize>>> {
        let (root, mut best) = (&self.regex.root, None);
        self.run(&root.code, from..self.text.len(), false, &mut |start, end| {
            best = Some(start..end);
            ControlFlow::Continue(start + usize::from(root.shortest != Some(true)))
        })?;
        Ok(best)
    }

    /// Where matches of a piece from the start of `span` can end, with the one it prefers last.
    fn ends(&self, piece: &Piece, span: Range<usize>) -> Result<Vec<usize>> {
        quorate_memory::check()?;
        let mut ends = Vec::new();
        self.run(&piece.code, span, true, &mut |_, end| {
            ends.push(end);
            ControlFlow::Continue(usize::MAX)
        })?;
        if piece.shortest == Some(true) {
            ends.reverse();
        }
        Ok(ends)
    }

    /// Whether `code` has a match that ends at the end of `span`.
    fn reaches(&self, code: &Range<usize>, span: Range<usize>, anchored: bool) -> Result<bool> {
        let goal = span.end;
        self.run(code, span, anchored, &mut |_, end| {
            if end == goal { ControlFlow::Break(()) } else { ControlFlow::Continue(usize::MAX) }
        })
    }

    /// Advances all threads together, earliest start first. Tells whether the observer stopped it.
    fn run(
        &self,
        code: &Range<usize>,
        span: Range<usize>,
        anchored: bool,
        observe: Observer,
    ) -> Result<bool> {
        let program = &self.regex.program[..code.end];
        let anchored =
            anchored || matches!(program.get(code.start), Some(Instruction::Assert(Assertion::TextStart)));
        let mut wanted_before = if anchored { span.start + 1 } else { usize::MAX };
        let mut visited_at: SmallVec<[usize; 64]> = smallvec![usize::MAX; code.len() + 1];
        let (mut pending, mut waiting, mut position) = (Threads::new(), Threads::new(), span.start);
        loop {
            if let (true, false, Some(Instruction::Char(first))) =
                (pending.is_empty(), anchored, program.get(code.start))
            {
                position =
                    self.text[position..span.end].find(*first).map_or(span.end, |offset| position + offset);
            }
            pending.push((code.start, position));
            pending.reverse();
            while let Some((at, start)) = pending.pop() {
                if start >= wanted_before
                    || std::mem::replace(&mut visited_at[at - code.start], position) == position
                {
                    continue;
                }
                match program.get(at) {
                    None => match observe(start, position) {
                        ControlFlow::Break(()) => return Ok(true),
                        ControlFlow::Continue(before) => wanted_before = wanted_before.min(before),
                    },
                    Some(Instruction::Char(_) | Instruction::Set(_)) => waiting.push((at, start)),
                    Some(Instruction::Fork(other)) => pending.extend([(*other, start), (at + 1, start)]),
                    Some(Instruction::Jump(target)) => pending.push((*target, start)),
                    Some(Instruction::Assert(assertion)) => {
                        pending.extend(self.holds(*assertion, position).then_some((at + 1, start)))
                    }
                    Some(&Instruction::Look { behind, negated, end }) => {
                        pending.extend(
                            (self.looks(behind, &(at + 1..end), position)? != negated)
                                .then_some((end, start)),
                        );
                    }
                }
            }
            self.count_steps(waiting.len() + 1)?;
            let Some(character) = self.text[position..span.end].chars().next() else { return Ok(false) };
            position += character.len_utf8();
            let accepts = |&(at, _): &(usize, usize)| match &program[at] {
                Instruction::Set(set) => set.contains(character),
                other => matches!(other, Instruction::Char(wanted) if *wanted == character),
            };
            pending.extend(waiting.drain(..).filter(accepts).map(|(at, start)| (at + 1, start)));
            if pending.is_empty() && position >= wanted_before {
                return Ok(false);
            }
        }
    }

    fn count_steps(&self, steps: usize) -> Result<()> {
        let total = self.steps.get() + steps;
        self.steps.set(total % STEPS_PER_INTERRUPT_CHECK);
        if total >= STEPS_PER_INTERRUPT_CHECK { self.env.check_interrupts() } else { Ok(()) }
    }

    fn looks(&self, behind: bool, code: &Range<usize>, position: usize) -> Result<bool> {
        if !behind {
            return self.run(code, position..self.text.len(), true, &mut |_, _| ControlFlow::Break(()));
        }
        // Without a loop, a match has at most one character, of up to four bytes, for each instruction.
        let loops = code
            .clone()
            .any(|at| matches!(self.regex.program[at], Instruction::Jump(target) if target <= at));
        let earliest =
            if loops { 0 } else { self.text.floor_char_boundary(position.saturating_sub(code.len() * 4)) };
        self.reaches(code, earliest..position, false)
    }

    fn holds(&self, assertion: Assertion, position: usize) -> bool {
        let (before, after) =
            (self.text[..position].chars().next_back(), self.text[position..].chars().next());
        let words = (before.is_some_and(is_word), after.is_some_and(is_word));
        match assertion {
            Assertion::TextStart => before.is_none(),
            Assertion::TextEnd => after.is_none(),
            Assertion::LineStart => matches!(before, None | Some('\n')),
            Assertion::LineEnd => matches!(after, None | Some('\n')),
            Assertion::WordStart => words == (false, true),
            Assertion::WordEnd => words == (true, false),
            Assertion::WordBoundary => words.0 != words.1,
            Assertion::NotWordBoundary => words.0 == words.1,
        }
    }

    /// Finds the captures within a span that the automaton matched to `piece`. Fails only on a back reference.
    fn dissect(&self, piece: &Piece, span: Range<usize>, captures: &mut Captures) -> Result<bool> {
        captures[piece.groups.clone()].fill(None);
        match &piece.structure {
            Structure::Plain => Ok(true),
            Structure::Group(group, inner) => {
                captures[*group] = Some(span.clone());
                self.dissect(inner, span, captures)
            }
            Structure::BackReference(group) => Ok(captures[*group].clone().is_some_and(|captured| {
                let (a, b) = (&self.text[captured], &self.text[span]);
                a == b || self.regex.ignore_case && a.chars().map(to_lower).eq(b.chars().map(to_lower))
            })),
            Structure::Choice(parts) => {
                for part in parts {
                    if self.reaches(&part.code, span.clone(), true)?
                        && self.dissect(part, span.clone(), captures)?
                    {
                        return Ok(true);
                    }
                    captures[part.groups.clone()].fill(None);
                }
                Ok(false)
            }
            Structure::Sequence(parts) => self.dissect_sequence(parts, piece.code.end, span, captures),
            &Structure::Iteration { ref body, min, max } => {
                self.dissect_iteration(body, min as usize, max, span, captures)
            }
        }
    }

    /// Each part in turn takes the end it prefers, among those from which the rest can match.
    fn dissect_sequence(
        &self,
        parts: &[Piece],
        code_end: usize,
        span: Range<usize>,
        captures: &mut Captures,
    ) -> Result<bool> {
        let candidates = |index: usize, start| {
            if index + 1 == parts.len() {
                Ok(vec![span.end])
            } else {
                self.ends(&parts[index], start..span.end)
            }
        };
        let mut trail = vec![(span.start, candidates(0, span.start)?)];
        while let Some(index) = trail.len().checked_sub(1) {
            let (part, start) = (&parts[index], trail[index].0);
            let Some(end) = trail[index].1.pop() else {
                trail.pop();
                continue;
            };
            if self.reaches(&(part.code.end..code_end), end..span.end, true)?
                && self.dissect(part, start..end, captures)?
            {
                if index + 1 == parts.len() {
                    return Ok(true);
                }
                trail.push((end, candidates(index + 1, end)?));
            }
        }
        Ok(false)
    }

    /// Repetitions are not empty, unless that is the only way to make up the minimum.
    fn dissect_iteration(
        &self,
        body: &Piece,
        min: usize,
        max: Option<u32>,
        span: Range<usize>,
        captures: &mut Captures,
    ) -> Result<bool> {
        if matches!(body.structure, Structure::BackReference(group) if captures[group].is_none()) {
            return Ok(false);
        }
        if span.is_empty() && min == 0 && body.shortest == Some(true) {
            return Ok(true);
        }
        let mut trail = vec![(span.start, self.ends(body, span.clone())?)];
        let mut tried = FxHashSet::default();
        while let Some(index) = trail.len().checked_sub(1) {
            let (count, start) = (index + 1, trail[index].0);
            let Some(end) = trail[index].1.pop() else {
                trail.pop();
                continue;
            };
            if end == start && count >= min && end < span.end || !self.dissect(body, start..end, captures)? {
                continue;
            }
            if end == span.end && count >= min {
                return Ok(true);
            }
            if max.is_none_or(|max| count < max as usize)
                && tried.insert((end, if max.is_some() { count } else { count.min(min) }))
            {
                trail.push((end, self.ends(body, end..span.end)?));
            }
        }
        captures[body.groups.clone()].fill(None);
        Ok(span.is_empty() && min == 0)
    }
}
