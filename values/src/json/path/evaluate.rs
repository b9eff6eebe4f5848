//! Evaluates a jsonpath against a document.
//!
//! In lax mode arrays are unwrapped or wrapped to fit an accessor, and what is missing gives no items. A
//! *soft* error, one about the data, makes a predicate unknown; any other ends the query.

use std::cell::Cell;

use super::tree::{Accessor, Expression, LAST_LEVEL, Method, Path, Predicate};
use crate::encoding::text;
use crate::growth::{try_collect, try_push};
use crate::json::Jsonb;
use crate::json::binary::{Kind, MAX_BYTES, Node};
use crate::registry::Comparison;
use crate::{Environment, Error, Numeric, Result, Type, bail, error};

/// What an item costs besides its bytes, for the limit on a sequence's size.
const ITEM_OVERHEAD_BYTES: usize = 32;

pub(super) fn is_soft(error: &Error) -> bool {
    error.code.as_str().starts_with("22")
}

/// Turns a soft error into "unknown".
pub(super) fn soften<T>(outcome: Result<T>) -> Result<Option<T>> {
    outcome.map(Some).or_else(|error| if is_soft(&error) { Ok(None) } else { Err(error) })
}

#[derive(Default)]
pub(super) struct Items {
    pub list: Vec<Jsonb>,
    bytes: usize,
}

impl Items {
    fn push(&mut self, item: Jsonb) -> Result<()> {
        self.bytes += item.as_bytes().len() + ITEM_OVERHEAD_BYTES;
        if self.bytes > MAX_BYTES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a jsonpath sequence exceeds the maximum of {MAX_BYTES} bytes");
        }
        try_push(&mut self.list, item)
    }

    fn extend<'a>(&mut self, nodes: impl IntoIterator<Item = Node<'a>>) -> Result<()> {
        nodes.into_iter().try_for_each(|node| self.push(node.to_jsonb()))
    }
}

#[derive(Clone, Copy)]
struct Scope<'a> {
    root: &'a Jsonb,
    variables: Node<'a>,
    current: Node<'a>,
    /// The last index of the array being subscripted.
    last: i64,
    strict: bool,
    /// Whether an accessor that does not fit its item gives nothing instead of failing.
    forgiving: bool,
    /// Numbers the objects that `keyvalue()` has taken apart.
    objects: &'a Cell<i64>,
    env: &'a dyn Environment,
}

/// Adds the path's items to `out`, where those found before an error remain.
pub(super) fn evaluate(
    path: &Path,
    root: &Jsonb,
    variables: Node,
    env: &dyn Environment,
    out: &mut Items,
) -> Result<()> {
    let (strict, objects) = (path.strict, &Cell::new(0));
    Scope { root, variables, current: root.root(), last: 0, strict, forgiving: !strict, objects, env }
        .add_items(&path.expression, out)
}

impl Scope<'_> {
    fn items(&self, expression: &Expression) -> Result<Vec<Jsonb>> {
        let mut items = Items::default();
        self.add_items(expression, &mut items).map(|()| items.list)
    }

    /// The items, with arrays unwrapped in lax mode.
    fn operands(&self, expression: &Expression) -> Result<Vec<Jsonb>> {
        let items = self.items(expression)?;
        Ok(if self.strict {
            items
        } else {
            try_collect(items.iter().flat_map(|it| it.root().unwrapped()).map(|node| Ok(node.to_jsonb())))?
        })
    }

    fn add_items(&self, expression: &Expression, out: &mut Items) -> Result<()> {
        out.push(match expression {
            Expression::Root => self.root.clone(),
            Expression::Current => self.current.to_jsonb(),
            Expression::Last => Jsonb::number(&self.last.into()),
            Expression::Literal(value) => value.clone(),
            Expression::Variable(name) => match self.variables.field(name) {
                Some(value) => value.to_jsonb(),
                None => bail!(UNDEFINED_OBJECT, "could not find jsonpath variable \"{name}\""),
            },
            Expression::Predicate(predicate) => {
                self.test(predicate)?.map_or(Node::NULL.to_jsonb(), Jsonb::boolean)
            }
            Expression::Arithmetic(symbol, sides) => Jsonb::number(&self.calculate(*symbol, sides)?),
            Expression::Sign { negative, operand } => return self.add_signed(*negative, operand, out),
            Expression::Chain(base, accessors) => return self.add_accessed(base, accessors, out),
        })
    }

    fn calculate(&self, symbol: char, sides: &[Expression; 2]) -> Result<Numeric> {
        let number = |side: &str, operands: Vec<Jsonb>| {
            operands
                .first()
                .filter(|_| operands.len() == 1)
                .and_then(|only| only.root().as_number())
                .ok_or_else(|| {
                    error!(
                        SINGLETON_SQL_JSON_ITEM_REQUIRED,
                        "{side} operand of jsonpath operator {symbol} is not a single numeric value"
                    )
                })
        };
        let (left, right) = (self.operands(&sides[0])?, self.operands(&sides[1])?);
        let (left, right) = (number("left", left)?, number("right", right)?);
        match symbol {
            '+' => left.add(&right),
            '-' => left.sub(&right),
            '*' => left.mul(&right),
            '/' => left.div(&right),
            _ => left.rem(&right),
        }
    }

    fn add_signed(&self, negative: bool, operand: &Expression, out: &mut Items) -> Result<()> {
        self.operands(operand)?.iter().try_for_each(|item| match item.root().as_number() {
            Some(number) => out.push(Jsonb::number(&if negative { number.neg() } else { number })),
            None => {
                bail!(SQL_JSON_NUMBER_NOT_FOUND, "operand of unary jsonpath operator is not a numeric value")
            }
        })
    }

    fn add_accessed(&self, base: &Expression, accessors: &[Accessor], out: &mut Items) -> Result<()> {
        let (mut scope, mut items, mut failure) = (*self, self.items(base)?, Ok(()));
        // What preceded a soft error still goes through the later steps, as if items went one at a time.
        for accessor in accessors {
            let mut next = Items::default();
            match items.iter().try_for_each(|item| scope.access(accessor, item.root(), &mut next)) {
                Err(error) if !is_soft(&error) => return Err(error),
                outcome => failure = outcome.and(failure),
            }
            scope.forgiving |= matches!(accessor, Accessor::Descendants(..));
            items = next.list;
        }
        items.into_iter().try_for_each(|item| out.push(item)).and(failure)
    }

    fn misfit(&self, error: impl FnOnce() -> Error) -> Result<()> {
        if self.forgiving { Ok(()) } else { Err(error()) }
    }

    fn access(&self, accessor: &Accessor, item: Node, out: &mut Items) -> Result<()> {
        self.env.check_interrupts()?;
        let unwraps = match accessor {
            Accessor::Key(_) | Accessor::AnyKey | Accessor::Filter(_) => !self.strict,
            Accessor::Method(method) => !self.strict && !matches!(method, Method::Type | Method::Size),
            _ => false,
        };
        if unwraps {
            item.unwrapped().try_for_each(|item| self.apply(accessor, item, out))
        } else {
            self.apply(accessor, item, out)
        }
    }

    fn apply(&self, accessor: &Accessor, item: Node, out: &mut Items) -> Result<()> {
        match accessor {
            Accessor::Key(key) => match item.field(key) {
                Some(value) => out.extend([value]),
                None => self.misfit(|| {
                    error!(SQL_JSON_MEMBER_NOT_FOUND, "JSON object does not contain key \"{key}\"")
                }),
            },
            Accessor::AnyKey if item.kind() == Kind::Object => {
                out.extend(item.members().map(|(_, value)| value))
            }
            Accessor::AnyKey => self.misfit(|| {
                error!(
                    SQL_JSON_OBJECT_NOT_FOUND,
                    "jsonpath wildcard member accessor can only be applied to an object"
                )
            }),
            Accessor::AnyElement | Accessor::Subscripts(_) if self.strict && item.kind() != Kind::Array => {
                self.misfit(|| {
                    error!(
                        SQL_JSON_ARRAY_NOT_FOUND,
                        "jsonpath array accessor can only be applied to an array"
                    )
                })
            }
            Accessor::AnyElement => out.extend(item.unwrapped()),
            Accessor::Subscripts(subscripts) => self.add_subscripted(subscripts, item, out),
            Accessor::Descendants(first, last) => add_descendants(item, 0, (*first, *last), out),
            Accessor::Filter(predicate) => {
                let holds = Scope { current: item, ..*self }.test(predicate)? == Some(true);
                out.extend(holds.then_some(item))
            }
            Accessor::Method(method) => self.call(*method, item, out),
        }
    }

    fn add_subscripted(
        &self,
        subscripts: &[(Expression, Option<Expression>)],
        item: Node,
        out: &mut Items,
    ) -> Result<()> {
        let elements = try_collect(item.unwrapped().map(Ok))?;
        let scope = Scope { last: elements.len() as i64 - 1, ..*self };
        for (from, to) in subscripts {
            let from = scope.index(from)?;
            let to = to.as_ref().map_or(Ok(from), |to| scope.index(to))?;
            if from < 0 || from > to || to > scope.last {
                self.misfit(|| {
                    error!(INVALID_SQL_JSON_SUBSCRIPT, "jsonpath array subscript is out of bounds")
                })?;
            }
            out.extend((from.max(0)..=to.min(scope.last)).map(|index| elements[index as usize]))?;
        }
        Ok(())
    }

    fn index(&self, expression: &Expression) -> Result<i64> {
        let items = self.items(expression)?;
        let Some(number) =
            items.first().filter(|_| items.len() == 1).and_then(|only| only.root().as_number())
        else {
            bail!(INVALID_SQL_JSON_SUBSCRIPT, "jsonpath array subscript is not a single numeric value");
        };
        let index = number.trunc(0)?.to_i64().filter(|&index| i32::try_from(index).is_ok());
        index.ok_or_else(|| {
            error!(INVALID_SQL_JSON_SUBSCRIPT, "jsonpath array subscript is out of integer range")
        })
    }

    fn call(&self, method: Method, item: Node, out: &mut Items) -> Result<()> {
        let name = method.name();
        let not_numeric = || {
            error!(
                NON_NUMERIC_SQL_JSON_ITEM,
                "jsonpath item method .{name}() can only be applied to a numeric value"
            )
        };
        let number = || item.as_number().ok_or_else(not_numeric);
        out.push(Jsonb::number(&match method {
            Method::Type => return out.push(Jsonb::string(item.kind().name())),
            Method::KeyValue => return self.add_key_values(item, out),
            Method::Size if item.kind() == Kind::Array => Numeric::from(item.len() as i64),
            Method::Size if !self.strict => Numeric::from(1),
            Method::Size => {
                return self.misfit(|| {
                    error!(
                        SQL_JSON_ARRAY_NOT_FOUND,
                        "jsonpath item method .size() can only be applied to an array"
                    )
                });
            }
            Method::Abs => number()?.abs(),
            Method::Floor => number()?.floor()?,
            Method::Ceiling => number()?.ceil()?,
            Method::Double => {
                let float =
                    text::parse(item.scalar_text(), Type::FLOAT8, self.env).ok().and_then(|it| it.as_float());
                let float = float.filter(|float| float.is_finite()).ok_or_else(not_numeric)?;
                item.as_number().unwrap_or_else(|| Numeric::from_f64(float))
            }
        }))
    }

    fn add_key_values(&self, object: Node, out: &mut Items) -> Result<()> {
        if object.kind() != Kind::Object {
            bail!(
                SQL_JSON_OBJECT_NOT_FOUND,
                "jsonpath item method .keyvalue() can only be applied to an object"
            );
        }
        let id = Jsonb::number(&self.objects.replace(self.objects.get() + 1).into());
        object.members().try_for_each(|(key, value)| {
            out.push(Jsonb::object([
                ("id", id.root()),
                ("key", Jsonb::string(key).root()),
                ("value", value),
            ])?)
        })
    }

    fn test(&self, predicate: &Predicate) -> Result<Option<bool>> {
        match predicate {
            Predicate::Or(sides) => self.connect(true, sides),
            Predicate::And(sides) => self.connect(false, sides),
            Predicate::Not(operand) => Ok(self.test(operand)?.map(|holds| !holds)),
            Predicate::IsUnknown(operand) => Ok(Some(self.test(operand)?.is_none())),
            Predicate::Exists(operand) => {
                let mut items = Items::default();
                let outcome = self.add_items(operand, &mut items);
                soften(exists(self.strict, &items, outcome))
            }
            Predicate::Compare(comparison, left, right) => {
                self.test_pairs(left, Some(right), |left, right| Ok(compare(*comparison, left, right)))
            }
            Predicate::StartsWith(whole, start) => self.test_pairs(whole, Some(start), |whole, start| {
                Ok(whole.as_str().zip(start.as_str()).map(|(whole, start)| whole.starts_with(start)))
            }),
            Predicate::LikeRegex { operand, pattern, flags } => {
                let regex = super::regex(pattern, flags)?;
                self.test_pairs(operand, None, |item, _| {
                    item.as_str().map(|it| regex.is_match(it, self.env)).transpose()
                })
            }
        }
    }

    /// OR if `decisive` is true, and AND if it is false.
    fn connect(&self, decisive: bool, [left, right]: &[Predicate; 2]) -> Result<Option<bool>> {
        let left = self.test(left)?;
        if left == Some(decisive) {
            return Ok(left);
        }
        let right = self.test(right)?;
        Ok(if right == Some(!decisive) { left } else { right })
    }

    /// Whether any pair of items passes. An unknown pair outweighs a true one only in strict mode.
    fn test_pairs(
        &self,
        left: &Expression,
        right: Option<&Expression>,
        test: impl Fn(Node, Node) -> Result<Option<bool>>,
    ) -> Result<Option<bool>> {
        let Some(left) = soften(self.operands(left))? else { return Ok(None) };
        let right = right.map_or_else(|| Ok(vec![Node::NULL.to_jsonb()]), |right| self.operands(right));
        let Some(right) = soften(right)? else { return Ok(None) };
        let decisive = if self.strict { None } else { Some(true) };
        let mut verdict = Some(false);
        for (left, right) in left.iter().flat_map(|left| right.iter().map(move |right| (left, right))) {
            self.env.check_interrupts()?;
            match test(left.root(), right.root())? {
                outcome if outcome == decisive => return Ok(outcome),
                Some(false) => {}
                outcome => verdict = outcome,
            }
        }
        Ok(verdict)
    }
}

/// Whether a path found anything. In lax mode, an error after the first item does not count.
pub(super) fn exists(strict: bool, items: &Items, outcome: Result<()>) -> Result<bool> {
    match outcome {
        Err(error) if strict || items.list.is_empty() || !is_soft(&error) => Err(error),
        _ => Ok(!items.list.is_empty()),
    }
}

fn compare(comparison: Comparison, left: Node, right: Node) -> Option<bool> {
    if left.kind() == right.kind() {
        return left.kind().is_scalar().then(|| comparison.holds(left.cmp(&right)));
    }
    (left.kind() == Kind::Null || right.kind() == Kind::Null).then_some(comparison == Comparison::NotEqual)
}

fn add_descendants(item: Node, level: u32, (first, last): (u32, u32), out: &mut Items) -> Result<()> {
    let is_wanted_leaf = first == LAST_LEVEL && level > 0 && item.kind().is_scalar();
    out.extend((level >= first || is_wanted_leaf).then_some(item))?;
    let mut children = item.elements().chain(item.members().map(|(_, value)| value)).filter(|_| level < last);
    children.try_for_each(|child| add_descendants(child, level + 1, (first, last), out))
}
