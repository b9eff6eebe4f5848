//! `tsquery`: a tree of terms and operators, and its forms.

use std::sync::Arc;

use super::document::WEIGHTS;
use super::literal::{print_lexeme, receive_lexeme, send_lexeme};
use crate::encoding::binary::take_array;
use crate::{Datum, Environment, Result, Standalone, Text, Type, bail, error};

/// Bounds every recursion over a query. A [chain](Node::chain) counts as one level, and is never recursed along.
pub(super) const MAX_DEPTH: usize = 1000;
const MAX_NODES: usize = 1 << 20;
pub(super) const MAX_DISTANCE: usize = 1 << 14;

/// The codes of the binary form.
const TERM: u8 = 1;
const OPERATOR: u8 = 2;
const NOT: u8 = 1;

#[derive(Clone, Debug)]
pub(super) struct Term {
    pub lexeme: Text,
    /// A bit for each weight that matches. With none, all do.
    pub weights: u8,
    pub is_prefix: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operator {
    And,
    Or,
    /// The right operand starts this many positions after the left one ends.
    Phrase(usize),
}

#[derive(Debug)]
pub(super) enum Kind {
    Term(Term),
    Not(Node),
    Binary(Node, Operator, Node),
}

#[derive(Clone, Debug)]
pub(super) struct Node {
    pub kind: Arc<Kind>,
    depth: usize,
    /// How many nodes it has, itself included.
    pub size: usize,
}

/// An empty query matches nothing.
#[derive(Clone, Debug)]
pub(super) struct Query(pub Option<Node>);

impl Term {
    pub fn finds(&self, lexeme: &str) -> bool {
        if self.is_prefix { lexeme.starts_with(self.lexeme.as_str()) } else { self.lexeme == lexeme }
    }

    pub fn accepts(&self, weight: u16) -> bool {
        self.weights == 0 || self.weights >> weight & 1 == 1
    }
}

impl Operator {
    pub fn phrase(distance: i64) -> Result<Operator> {
        usize::try_from(distance).ok().filter(|distance| *distance <= MAX_DISTANCE).map(Operator::Phrase).ok_or_else(|| {
            error!(
                INVALID_PARAMETER_VALUE,
                "distance in phrase operator must be an integer value between zero and {MAX_DISTANCE} inclusive"
            )
        })
    }

    /// `!` binds more tightly than any of these.
    pub fn precedence(self) -> u8 {
        match self {
            Operator::Or => 1,
            Operator::And => 2,
            Operator::Phrase(_) => 3,
        }
    }

    fn code(self) -> u8 {
        match self {
            Operator::And => 2,
            Operator::Or => 3,
            Operator::Phrase(_) => 4,
        }
    }
}

pub(super) fn check_depth(depth: usize) -> Result<()> {
    if depth > MAX_DEPTH {
        bail!(STATEMENT_TOO_COMPLEX, "tsquery is nested more than {MAX_DEPTH} deep");
    }
    Ok(())
}

pub(super) fn check_size(size: usize) -> Result<()> {
    if size > MAX_NODES {
        bail!(PROGRAM_LIMIT_EXCEEDED, "tsquery has more than {MAX_NODES} nodes");
    }
    Ok(())
}

/// Frees a chain from its end, without recursion.
impl Drop for Node {
    fn drop(&mut self) {
        while let Some(Kind::Binary(left, ..)) = Arc::get_mut(&mut self.kind) {
            let rest = left.kind.clone();
            self.kind = rest;
        }
    }
}

impl Node {
    pub fn new(kind: Kind) -> Result<Node> {
        let (depth, size) = match &kind {
            Kind::Term(_) => (1, 1),
            Kind::Not(operand) => (operand.depth + 1, operand.size + 1),
            Kind::Binary(left, operator, right) => {
                let goes_on =
                    matches!(&*left.kind, Kind::Binary(_, inner, _) if inner.code() == operator.code());
                ((left.depth + usize::from(!goes_on)).max(right.depth + 1), left.size + right.size + 1)
            }
        };
        check_size(size)?;
        check_depth(depth).map(|()| Node { kind: Arc::new(kind), depth, size })
    }

    /// Reads it as operands that are joined from the left by one kind of operator: the first, and each other with the
    /// operator before it.
    pub fn chain(&self) -> (&Node, Vec<(Operator, &Node)>) {
        let (mut first, mut rest) = (self, Vec::<(Operator, &Node)>::new());
        while let Kind::Binary(left, operator, right) = &*first.kind
            && rest.last().is_none_or(|(outer, _)| outer.code() == operator.code())
        {
            rest.push((*operator, right));
            first = left;
        }
        rest.reverse();
        (first, rest)
    }

    /// Its nodes in the order of the binary form: each operator, then its right operand, then its left.
    fn nodes(&self) -> impl Iterator<Item = &Kind> {
        let mut pending = vec![self];
        std::iter::from_fn(move || {
            let kind = &*pending.pop()?.kind;
            match kind {
                Kind::Term(_) => {}
                Kind::Not(operand) => pending.push(operand),
                Kind::Binary(left, _, right) => pending.extend([left, right]),
            }
            Some(kind)
        })
    }

    /// Prints it, in parentheses if its operator binds less tightly than `least`.
    pub fn print(&self, least: u8, out: &mut Vec<u8>) {
        match &*self.kind {
            Kind::Term(term) => print_term(term, out),
            Kind::Not(operand) => {
                out.push(b'!');
                operand.print(u8::MAX, out);
            }
            Kind::Binary(_, operator, _) => {
                let (own, (first, rest)) = (operator.precedence(), self.chain());
                out.extend(if own < least { "( " } else { "" }.bytes());
                first.print(own, out);
                for (operator, right) in rest {
                    print_operator(operator, out);
                    right.print(own + u8::from(matches!(operator, Operator::Phrase(_))), out);
                }
                out.extend(if own < least { " )" } else { "" }.bytes());
            }
        }
    }
}

fn print_term(term: &Term, out: &mut Vec<u8>) {
    print_lexeme(&term.lexeme, out);
    out.extend((term.is_prefix || term.weights != 0).then_some(b':'));
    out.extend(term.is_prefix.then_some(b'*'));
    out.extend(
        (0..4).rev().filter(|weight| term.weights >> weight & 1 == 1).map(|weight| WEIGHTS[weight] as u8),
    );
}

fn print_operator(operator: Operator, out: &mut Vec<u8>) {
    match operator {
        Operator::And => out.extend(b" & "),
        Operator::Or => out.extend(b" | "),
        Operator::Phrase(1) => out.extend(b" <-> "),
        Operator::Phrase(distance) => out.extend(format!(" <{distance}> ").bytes()),
    }
}

impl Query {
    pub fn terms(&self) -> impl Iterator<Item = &Term> {
        self.0
            .iter()
            .flat_map(Node::nodes)
            .filter_map(|kind| if let Kind::Term(term) = kind { Some(term) } else { None })
    }

    /// Joins two queries. An empty one is left out.
    pub fn join(&self, operator: Operator, other: &Query) -> Result<Query> {
        Ok(Query(match (self.0.clone(), other.0.clone()) {
            (Some(left), Some(right)) => Some(Node::new(Kind::Binary(left, operator, right))?),
            (left, right) => left.or(right),
        }))
    }
}

fn receive_node(bytes: &mut &[u8], depth: usize, env: &dyn Environment) -> Result<Node> {
    check_depth(depth)?;
    let (mut rights, mut size) = (Vec::new(), 0);
    let first = loop {
        let operator = match take_array(bytes)? {
            [TERM, weights @ 0..16] => break receive_term(bytes, weights, env)?,
            [OPERATOR, NOT] => break Node::new(Kind::Not(receive_node(bytes, depth + 1, env)?))?,
            [OPERATOR, 2] => Operator::And,
            [OPERATOR, 3] => Operator::Or,
            [OPERATOR, 4] => Operator::phrase(i16::from_be_bytes(take_array(bytes)?).into())?,
            _ => bail!(INVALID_BINARY_REPRESENTATION, "invalid tsquery: unrecognized node"),
        };
        let right = receive_node(bytes, depth + 1, env)?;
        size += right.size + 1;
        check_size(size)?;
        rights.push((operator, right));
    };
    rights
        .into_iter()
        .try_rfold(first, |left, (operator, right)| Node::new(Kind::Binary(left, operator, right)))
}

fn receive_term(bytes: &mut &[u8], weights: u8, env: &dyn Environment) -> Result<Node> {
    let is_prefix = take_array(bytes)? != [0];
    Node::new(Kind::Term(Term { lexeme: receive_lexeme(bytes, env)?, weights, is_prefix }))
}

/// The checksum by which PostgreSQL orders terms: CRC-32's table, shifted the other way.
pub(super) fn checksum(lexeme: &str) -> u32 {
    let entry = |index: u32| (0..8).fold(index, |bits, _| bits >> 1 ^ ((bits & 1) * 0xEDB8_8320));
    !lexeme.bytes().fold(!0, |sum: u32, byte| entry(sum >> 24 ^ u32::from(byte)) ^ sum << 8)
}

/// Greater codes, distances and checksums sort first. Weights and prefixes make no difference.
fn write_key(node: &Node, out: &mut Vec<u8>) {
    match &*node.kind {
        Kind::Term(Term { lexeme, .. }) => {
            out.push(u8::MAX);
            out.extend((!checksum(lexeme) ^ 1 << 31).to_be_bytes());
            out.extend(lexeme.bytes().chain([0]));
        }
        Kind::Not(operand) => {
            out.push(!NOT);
            write_key(operand, out);
        }
        Kind::Binary(..) => {
            let (first, rest) = node.chain();
            for (operator, right) in rest.iter().rev() {
                out.push(!operator.code());
                write_key(right, out);
            }
            write_key(first, out);
            for (operator, _) in rest {
                if let Operator::Phrase(distance) = operator {
                    out.extend((!distance as u16).to_be_bytes());
                }
            }
        }
    }
}

impl Datum for Query {
    const TAG: u32 = super::TSQUERY.oid;

    fn parse(text: &str, _: Type, env: &dyn Environment) -> Result<Self> {
        super::query_syntax::standard(text, None, env)
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        crate::value::check_length(self.heap_size())?;
        self.0.iter().for_each(|root| root.print(0, out));
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, env: &dyn Environment) -> Result<Self> {
        let size = u32::from_be_bytes(take_array(bytes)?) as usize;
        let root = (size > 0).then(|| receive_node(bytes, 1, env)).transpose()?;
        if root.as_ref().is_some_and(|root| root.size != size) {
            bail!(INVALID_BINARY_REPRESENTATION, "invalid size of tsquery");
        }
        Ok(Query(root))
    }

    fn send(&self, _: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.extend(self.0.as_ref().map_or(0, |root| root.size as u32).to_be_bytes());
        for kind in self.0.iter().flat_map(Node::nodes) {
            match kind {
                Kind::Term(term) => {
                    out.extend([TERM, term.weights, term.is_prefix.into()]);
                    send_lexeme(&term.lexeme, env, out)?;
                }
                Kind::Not(_) => out.extend([OPERATOR, NOT]),
                Kind::Binary(_, operator, _) => {
                    out.extend([OPERATOR, operator.code()]);
                    if let Operator::Phrase(distance) = operator {
                        out.extend((*distance as u16).to_be_bytes());
                    }
                }
            }
        }
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        // Sending fails only for a character that the client's encoding lacks.
        let _ = self.send(super::TSQUERY, &Standalone, out);
    }

    fn load(mut bytes: &[u8]) -> Option<Self> {
        Self::receive(&mut bytes, super::TSQUERY, &Standalone).ok()
    }

    fn key(&self, out: &mut Vec<u8>) {
        if let Some(root) = &self.0 {
            let length: usize = self.terms().map(|term| term.lexeme.len()).sum();
            let sizes = [root.size, length + self.terms().count()];
            out.extend(sizes.into_iter().flat_map(|size| (size as u32).to_be_bytes()));
            write_key(root, out);
        }
    }

    fn heap_size(&self) -> usize {
        self.terms().map(|term| 2 * size_of::<Kind>() + term.lexeme.len()).sum()
    }
}
