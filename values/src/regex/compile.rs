//! Turns a pattern's tree into an automaton.
//!
//! Every part of the pattern occupies a contiguous range of instructions and leaves through the range's
//! end, so any part, or any tail of a sequence, can be run on its own.

use std::ops::Range;
use std::sync::Arc;

use super::parse::{Assertion, Node, Pattern};
use super::set::Set;
use super::{Regex, too_complex};
use crate::Result;

const MAX_INSTRUCTIONS: usize = 100_000;

pub(super) enum Instruction {
    Char(char),
    Set(Arc<Set>),
    Assert(Assertion),
    /// Tests the instructions from the next up to `end`, and goes on there.
    Look {
        behind: bool,
        negated: bool,
        end: usize,
    },
    /// Goes on at both the next instruction and this one.
    Fork(usize),
    Jump(usize),
}

/// A part of the pattern, as far as dissection must look into it.
pub(super) struct Piece {
    pub code: Range<usize>,
    /// Whether it prefers the shortest match or the longest, if it has a preference.
    pub shortest: Option<bool>,
    /// The groups within it.
    pub groups: Range<usize>,
    pub structure: Structure,
}

pub(super) enum Structure {
    /// A part of a pattern that has neither groups nor back references.
    Plain,
    Group(usize, Box<Piece>),
    BackReference(usize),
    Sequence(Vec<Piece>),
    Choice(Vec<Piece>),
    Iteration {
        body: Box<Piece>,
        min: u32,
        max: Option<u32>,
    },
}

pub(super) fn compile(pattern: Pattern) -> Result<Regex> {
    let mut compiler = Compiler::default();
    let root = compiler.node(&pattern.root)?;
    Ok(Regex {
        program: compiler.program,
        root,
        groups: pattern.groups,
        has_back_references: compiler.back_references > 0,
        ignore_case: pattern.options.ignore_case,
    })
}

#[derive(Default)]
struct Compiler {
    program: Vec<Instruction>,
    back_references: usize,
    /// Nodes compiled, since repeating an empty one takes time but no instructions.
    steps: usize,
}

impl Piece {
    fn is_plain(&self) -> bool {
        matches!(self.structure, Structure::Plain)
    }

    fn plain(code: Range<usize>, shortest: Option<bool>) -> Piece {
        Piece { code, shortest, groups: 0..0, structure: Structure::Plain }
    }

    fn of(
        code: Range<usize>,
        shortest: Option<bool>,
        parts: Vec<Piece>,
        structure: fn(Vec<Piece>) -> Structure,
    ) -> Piece {
        let groups = parts.iter().map(|part| part.groups.clone()).filter(|groups| !groups.is_empty());
        let groups = groups.reduce(|first, last| first.start..last.end).unwrap_or(0..0);
        if parts.iter().all(Piece::is_plain) {
            Piece::plain(code, shortest)
        } else {
            Piece { code, shortest, groups, structure: structure(parts) }
        }
    }
}

impl Compiler {
    fn here(&self) -> usize {
        self.program.len()
    }

    /// Leaves room for an instruction whose target is not yet known.
    fn reserve(&mut self) -> usize {
        self.program.push(Instruction::Jump(0));
        self.here() - 1
    }

    fn single(&mut self, instruction: Instruction) -> Piece {
        self.program.push(instruction);
        Piece::plain(self.here() - 1..self.here(), None)
    }

    fn node(&mut self, node: &Node) -> Result<Piece> {
        let start = self.here();
        self.steps += 1;
        if start.max(self.steps / 4) > MAX_INSTRUCTIONS {
            return Err(too_complex());
        }
        Ok(match node {
            Node::Char(character) => self.single(Instruction::Char(*character)),
            Node::Set(set) => self.single(Instruction::Set(set.clone())),
            Node::Assert(assertion) => self.single(Instruction::Assert(*assertion)),
            &Node::Look { behind, negated, ref node } => {
                self.reserve();
                self.node(node)?;
                self.program[start] = Instruction::Look { behind, negated, end: self.here() };
                Piece::plain(start..self.here(), None)
            }
            // The automaton lets it match anything, and dissection checks it.
            Node::BackReference(group) => {
                self.back_references += 1;
                self.copies(&Node::Set(Arc::new(Set { negated: true, ..Set::default() })), 0, None)?;
                Piece {
                    structure: Structure::BackReference(*group),
                    ..Piece::plain(start..self.here(), None)
                }
            }
            Node::Group(group, node) => {
                let inner = self.node(node)?;
                let (code, shortest, groups) =
                    (inner.code.clone(), inner.shortest, *group..inner.groups.end.max(group + 1));
                Piece { code, shortest, groups, structure: Structure::Group(*group, Box::new(inner)) }
            }
            Node::Sequence(nodes) => self.sequence(nodes)?,
            Node::Choice(nodes) => self.choice(nodes)?,
            &Node::Repeat { ref node, min, max, shortest } => self.repeat(node, min, max, shortest)?,
        })
    }

    fn sequence(&mut self, nodes: &[Node]) -> Result<Piece> {
        let (start, mut parts) = (self.here(), Vec::<Piece>::new());
        for node in nodes {
            let part = self.node(node)?;
            // Plain neighbours that agree in their preference are matched as one.
            match parts.last_mut() {
                Some(last)
                    if last.is_plain()
                        && part.is_plain()
                        && last.shortest.zip(part.shortest).is_none_or(|(a, b)| a == b) =>
                {
                    (last.code.end, last.shortest) = (part.code.end, last.shortest.or(part.shortest));
                }
                _ => parts.push(part),
            }
        }
        Ok(Piece::of(
            start..self.here(),
            parts.iter().find_map(|part| part.shortest),
            parts,
            Structure::Sequence,
        ))
    }

    fn choice(&mut self, nodes: &[Node]) -> Result<Piece> {
        let (start, mut parts, mut exits) = (self.here(), Vec::new(), Vec::new());
        for (index, node) in nodes.iter().enumerate() {
            let fork = (index + 1 < nodes.len()).then(|| self.reserve());
            parts.push(self.node(node)?);
            if let Some(fork) = fork {
                exits.push(self.reserve());
                self.program[fork] = Instruction::Fork(self.here());
            }
        }
        exits.into_iter().for_each(|exit| self.program[exit] = Instruction::Jump(self.here()));
        Ok(Piece::of(start..self.here(), Some(false), parts, Structure::Choice))
    }

    fn repeat(&mut self, node: &Node, min: u32, max: Option<u32>, shortest: Option<bool>) -> Result<Piece> {
        let (start, back_references) = (self.here(), self.back_references);
        if min == 0 {
            let body = self.copies(node, 0, max)?;
            return Ok(self.iteration(start, body, min, max, shortest));
        }
        self.copies(node, min - 1, max.map(|max| max - 1))?;
        let (middle, last) = (self.here(), self.node(node)?);
        if self.back_references > back_references {
            return Ok(self.iteration(start, Some(last), min, max, shortest));
        }
        // Only the last repetition's captures are kept, so the others need no dissecting.
        let shortest = shortest.or(last.shortest);
        Ok(Piece::of(
            start..self.here(),
            shortest,
            vec![Piece::plain(start..middle, shortest), last],
            Structure::Sequence,
        ))
    }

    fn iteration(
        &self,
        start: usize,
        body: Option<Piece>,
        min: u32,
        max: Option<u32>,
        shortest: Option<bool>,
    ) -> Piece {
        let plain =
            Piece::plain(start..self.here(), shortest.or(body.as_ref().and_then(|body| body.shortest)));
        match body.filter(|body| !body.is_plain()) {
            Some(body) => Piece {
                groups: body.groups.clone(),
                structure: Structure::Iteration { body: Box::new(body), min, max },
                ..plain
            },
            None => plain,
        }
    }

    /// Emits from `min` to `max` repetitions, and returns one of them.
    fn copies(&mut self, node: &Node, min: u32, max: Option<u32>) -> Result<Option<Piece>> {
        let (mut copy, mut forks) = (None, Vec::new());
        for index in 0..max.unwrap_or(min + 1) {
            forks.extend((index >= min).then(|| self.reserve()));
            copy = Some(self.node(node)?);
        }
        if max.is_none() {
            self.program.push(Instruction::Jump(forks[0]));
        }
        forks.into_iter().for_each(|fork| self.program[fork] = Instruction::Fork(self.here()));
        Ok(copy)
    }
}
