//! `ts_rewrite`: replaces parts of a query, whatever the order of the operands of `&` and `|`.

use std::cmp::{Ordering, Reverse};

use super::query::{Kind, Node, Operator, Query, Term, check_depth, check_size, checksum};
use crate::{Environment, Error, Result, Value};

/// More operands than this are joined from the left, since only such a chain may be of any length.
const MAX_NESTED_OPERANDS: usize = 100;

/// A query in which `&` and `|` take any number of operands. The last that is written comes first.
#[derive(Clone)]
struct Tree {
    head: Head,
    operands: Vec<Tree>,
    /// It has just been put in, and is not searched.
    is_substitute: bool,
}

#[derive(Clone)]
enum Head {
    Term(Term),
    Not,
    Binary(Operator),
}

impl Tree {
    /// Unless it `flattens`, a short chain of one operator stays nested.
    fn of(node: &Node, flattens: bool, depth: usize) -> Result<Tree> {
        check_depth(depth)?;
        let (head, parts) = match &*node.kind {
            Kind::Term(term) => (Head::Term(term.clone()), Vec::new()),
            Kind::Not(operand) => (Head::Not, vec![operand]),
            Kind::Binary(left, operator, right) => {
                let flattens =
                    (flattens || node.size > MAX_NESTED_OPERANDS) && !matches!(operator, Operator::Phrase(_));
                let (mut pending, mut parts) = (vec![left, right], Vec::new());
                while let Some(part) = pending.pop() {
                    match &*part.kind {
                        Kind::Binary(left, inner, right) if flattens && inner == operator => {
                            pending.extend([left, right])
                        }
                        _ => parts.push(part),
                    }
                }
                (Head::Binary(*operator), parts)
            }
        };
        let operands = parts.into_iter().map(|part| Tree::of(part, flattens, depth + 1));
        Ok(Tree { head, operands: operands.collect::<Result<_>>()?, is_substitute: false })
    }

    fn normalized(node: &Node) -> Result<Tree> {
        let mut tree = Tree::of(node, true, 1)?;
        tree.sort();
        Ok(tree)
    }

    fn sort(&mut self) {
        self.operands.iter_mut().for_each(Tree::sort);
        if matches!(self.head, Head::Binary(Operator::And | Operator::Or)) {
            self.operands.sort_by(Tree::compare);
        }
    }

    fn rank(&self) -> u8 {
        match self.head {
            Head::Binary(Operator::Phrase(_)) => 0,
            Head::Binary(Operator::Or) => 1,
            Head::Binary(Operator::And) => 2,
            Head::Not => 3,
            Head::Term(_) => 4,
        }
    }

    /// The order of `tsquery` itself, which decides how the result is printed. Weights make no difference.
    fn compare(&self, other: &Tree) -> Ordering {
        let shape = |tree: &Tree| (tree.rank(), Reverse(tree.operands.len()));
        let by_operands = || {
            let mut orders = self.operands.iter().zip(&other.operands).map(|(a, b)| a.compare(b));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        };
        shape(self).cmp(&shape(other)).then_with(by_operands).then_with(|| match (&self.head, &other.head) {
            (Head::Binary(Operator::Phrase(a)), Head::Binary(Operator::Phrase(b))) => b.cmp(a),
            (Head::Term(a), Head::Term(b)) => {
                let sum = |term: &Term| checksum(&term.lexeme).cast_signed();
                sum(b).cmp(&sum(a)).then_with(|| a.lexeme.cmp(&b.lexeme))
            }
            _ => Ordering::Equal,
        })
    }

    /// Takes the target's operands out of its own, if it has them all and more.
    fn remove_operands_of(&mut self, target: &Tree) -> bool {
        if self.rank() != target.rank() || self.operands.len() <= target.operands.len() {
            return false;
        }
        let mut sought = target.operands.iter().peekable();
        let is_kept = |operand: &Tree| sought.next_if(|it| it.compare(operand).is_eq()).is_none();
        let mut kept = Vec::from_iter(self.operands.iter().map(is_kept)).into_iter();
        let has_all = sought.peek().is_none();
        if has_all {
            self.operands.retain(|_| kept.next() == Some(true));
        }
        has_all
    }

    fn node(self) -> Result<Node> {
        let mut operands = self.operands.into_iter().map(Tree::node).collect::<Result<Vec<_>>>()?;
        let operator = match self.head {
            Head::Term(term) => return Node::new(Kind::Term(term)),
            Head::Not => return Node::new(Kind::Not(operands.remove(0))),
            Head::Binary(operator) => operator,
        };
        // PostgreSQL writes the first two operands last, and the other way round.
        operands.swap(0, 1);
        operands.rotate_left(2);
        if operands.len() > MAX_NESTED_OPERANDS {
            let first = operands.remove(0);
            return operands
                .into_iter()
                .try_fold(first, |left, right| Node::new(Kind::Binary(left, operator, right)));
        }
        let last = operands.remove(operands.len() - 1);
        operands.into_iter().try_rfold(last, |right, left| Node::new(Kind::Binary(left, operator, right)))
    }
}

struct Rule<'a> {
    target: Tree,
    /// With its number of nodes. `None` removes the target.
    substitute: Option<(Tree, usize)>,
    added_nodes: usize,
    env: &'a dyn Environment,
}

impl Rule<'_> {
    fn substitute(&mut self) -> Result<Option<Tree>> {
        let Some((tree, size)) = &self.substitute else { return Ok(None) };
        self.added_nodes += size;
        check_size(self.added_nodes).map(|()| Some(Tree { is_substitute: true, ..tree.clone() }))
    }

    /// `None` if nothing is left.
    fn apply(&mut self, mut tree: Tree) -> Result<Option<Tree>> {
        self.env.check_interrupts()?;
        if tree.is_substitute {
            return Ok(Some(tree));
        } else if tree.compare(&self.target).is_eq() {
            return self.substitute();
        } else if tree.remove_operands_of(&self.target) {
            tree.operands.extend(self.substitute()?);
            tree.sort();
        }
        for operand in std::mem::take(&mut tree.operands) {
            tree.operands.extend(self.apply(operand)?);
        }
        Ok(match (&tree.head, tree.operands.len()) {
            (Head::Term(_), _) | (Head::Not, 1) | (Head::Binary(_), 2..) => Some(tree),
            _ => tree.operands.pop(),
        })
    }
}

fn root(query: &Value) -> Result<Option<&Node>> {
    Ok(query.as_custom::<Query>().ok_or_else(|| Error::internal("a value is not a tsquery"))?.0.as_ref())
}

pub fn rewrite(query: &Value, target: &Value, substitute: &Value, env: &dyn Environment) -> Result<Value> {
    let (Some(node), Some(target)) = (root(query)?, root(target)?) else { return Ok(query.clone()) };
    let substitute =
        root(substitute)?.map(|it| Tree::of(it, false, 1).map(|tree| (tree, it.size))).transpose()?;
    let mut rule = Rule { target: Tree::normalized(target)?, substitute, added_nodes: 0, env };
    Ok(Value::custom(Query(rule.apply(Tree::normalized(node)?)?.map(Tree::node).transpose()?)))
}

/// The query with its operands in order, as a list of rules leaves it.
pub fn normalized(query: &Value) -> Result<Value> {
    Ok(Value::custom(Query(root(query)?.map(|node| Tree::normalized(node)?.node()).transpose()?)))
}
