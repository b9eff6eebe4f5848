//! The text, binary and row forms of the geometric types.

use smallvec::SmallVec;

use super::plane::{Circle, Point, Rectangle, is_near};
use super::{BOX, CIRCLE, Figure, LINE, LSEG, PATH, POINT, POLYGON, Shape};
use crate::encoding::binary::take_array;
use crate::encoding::scalars::{parse_float, write_float};
use crate::encoding::text::is_space;
use crate::growth::try_push;
use crate::sqlstate::{INVALID_BINARY_REPRESENTATION, INVALID_TEXT_REPRESENTATION};
use crate::{Datum, Environment, Error, Result, SqlState, Standalone, Type, float_order, invalid_input};

/// In the order of their discriminants.
const SHAPES: [Shape; 8] = [
    Shape::Point,
    Shape::Segment,
    Shape::OpenPath,
    Shape::ClosedPath,
    Shape::Box,
    Shape::Polygon,
    Shape::Line,
    Shape::Circle,
];

/// What is left of a literal.
struct Literal<'a> {
    whole: &'a str,
    rest: &'a str,
    ty: Type,
}

impl Literal<'_> {
    fn invalid(&self) -> Error {
        invalid_input(&self.ty.name(&Standalone), self.whole)
    }

    fn eat(&mut self, wanted: char) -> bool {
        self.rest = self.rest.trim_start_matches(is_space);
        self.rest.strip_prefix(wanted).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, wanted: char) -> Result<()> {
        if self.eat(wanted) { Ok(()) } else { Err(self.invalid()) }
    }

    fn number(&mut self) -> Result<f64> {
        let rest = self.rest.trim_start_matches(is_space);
        let is_end = |c: char| !c.is_ascii_alphanumeric() && !matches!(c, '+' | '-' | '.');
        let word;
        (word, self.rest) = rest.split_at(rest.find(is_end).unwrap_or(rest.len()));
        parse_float(word, Type::FLOAT8)
            .map_err(|error| if error.code == INVALID_TEXT_REPRESENTATION { self.invalid() } else { error })
    }

    fn point(&mut self) -> Result<Point> {
        let is_enclosed = self.eat('(');
        let x = self.number()?;
        self.expect(',')?;
        let y = self.number()?;
        if is_enclosed {
            self.expect(')')?;
        }
        Ok(Point { x, y })
    }

    /// Takes an opening parenthesis that belongs to the whole figure and not to its first point.
    fn eat_outer_parenthesis(&mut self) -> bool {
        let inside = self.rest.trim_start_matches(is_space).strip_prefix('(');
        let is_outer =
            |inside: &str| inside.trim_start_matches(is_space).starts_with('(') || !inside.contains('(');
        inside.is_some_and(is_outer) && self.eat('(')
    }

    /// A list of points, and whether it is in square brackets.
    fn points(&mut self) -> Result<(Vec<Point>, bool)> {
        let is_open = !matches!(self.ty, BOX | POLYGON) && self.eat('[');
        let is_enclosed = is_open || self.eat_outer_parenthesis();
        let mut points = Vec::new();
        while !matches!(self.rest.trim_start_matches(is_space).chars().next(), None | Some(')' | ']')) {
            try_push(&mut points, self.point()?)?;
            self.eat(',');
        }
        if is_enclosed && !self.eat(')') && !(is_open && self.eat(']')) || points.is_empty() {
            return Err(self.invalid());
        }
        Ok((points, is_open))
    }

    fn two_points(&mut self) -> Result<[Point; 2]> {
        self.points()?.0.try_into().map_err(|_| self.invalid())
    }

    fn line(&mut self) -> Result<Figure> {
        if !self.eat('{') {
            let [a, b] = self.two_points()?;
            return Figure::line(a, b).ok_or_else(|| {
                Error::new(
                    INVALID_TEXT_REPRESENTATION,
                    "invalid line specification: must be two distinct points",
                )
            });
        }
        let mut numbers = SmallVec::new();
        for after in [',', ',', '}'] {
            numbers.push(self.number()?);
            self.expect(after)?;
        }
        checked(Figure { shape: Shape::Line, numbers }, INVALID_TEXT_REPRESENTATION)
    }

    fn circle(&mut self) -> Result<Figure> {
        let is_doubled = self.rest.split('(').nth(1).is_some_and(|between| between.chars().all(is_space));
        let is_enclosed = self.eat('<') || is_doubled && self.eat('(');
        let center = self.point()?;
        self.eat(',');
        let radius = self.number()?;
        if radius < 0.0 || is_enclosed && !self.eat('>') && !self.eat(')') {
            return Err(self.invalid());
        }
        Ok(Circle { center, radius }.into())
    }
}

fn checked(figure: Figure, code: SqlState) -> Result<Figure> {
    match (figure.shape, &figure.numbers[..]) {
        (Shape::Line, &[a, b, _]) if is_near(a, 0.0) && is_near(b, 0.0) => {
            Err(Error::new(code, "invalid line specification: A and B cannot both be zero"))
        }
        (Shape::Circle, &[_, _, radius]) if radius < 0.0 => {
            Err(Error::new(code, "invalid radius in \"circle\" value"))
        }
        (_, []) => Err(Error::new(code, "invalid number of points in a path or polygon")),
        (Shape::Box, _) => Ok(figure.bounds().into()),
        _ => Ok(figure),
    }
}

impl Datum for Figure {
    const TAG: u32 = POINT.oid;
    const IS_ORDERED: bool = false;

    fn parse(text: &str, ty: Type, _: &dyn Environment) -> Result<Self> {
        let mut literal = Literal { whole: text, rest: text, ty: ty.unmodified() };
        let figure = match literal.ty {
            POINT => literal.point()?.into(),
            LSEG => Figure::of(Shape::Segment, literal.two_points()?),
            BOX => literal.two_points().map(|[a, b]| Rectangle::around(a, [b]))?.into(),
            PATH => {
                let (points, is_open) = literal.points()?;
                Figure::of(if is_open { Shape::OpenPath } else { Shape::ClosedPath }, points)
            }
            POLYGON => Figure::of(Shape::Polygon, literal.points()?.0),
            LINE => literal.line()?,
            _ => literal.circle()?,
        };
        if literal.rest.chars().all(is_space) { Ok(figure) } else { Err(literal.invalid()) }
    }

    fn print(&self, _: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        let (open, close) = match self.shape {
            Shape::Point | Shape::Box => ("", ""),
            Shape::Segment | Shape::OpenPath => ("[", "]"),
            Shape::ClosedPath | Shape::Polygon => ("(", ")"),
            Shape::Line => ("{", "}"),
            Shape::Circle => ("<", ">"),
        };
        out.extend(open.as_bytes());
        for (index, group) in self.numbers.chunks(if self.shape == Shape::Line { 1 } else { 2 }).enumerate() {
            out.extend((index > 0).then_some(b','));
            let is_point = group.len() == 2;
            out.extend(is_point.then_some(b'('));
            for (index, number) in group.iter().enumerate() {
                out.extend((index > 0).then_some(b','));
                write_float(*number, false, env.extra_float_digits(), out);
            }
            out.extend(is_point.then_some(b')'));
        }
        out.extend(close.as_bytes());
        Ok(())
    }

    fn receive(bytes: &mut &[u8], ty: Type, _: &dyn Environment) -> Result<Self> {
        let shape = match ty.unmodified() {
            POINT => Shape::Point,
            LSEG => Shape::Segment,
            BOX => Shape::Box,
            PATH if take_array(bytes)? == [0] => Shape::OpenPath,
            PATH => Shape::ClosedPath,
            POLYGON => Shape::Polygon,
            CIRCLE => Shape::Circle,
            _ => Shape::Line,
        };
        let count = match shape.fixed_length() {
            Some(count) => count,
            None => 2 * u32::from_be_bytes(take_array(bytes)?) as usize,
        };
        let numbers = (0..count).map(|_| take_array(bytes).map(f64::from_be_bytes)).collect::<Result<_>>()?;
        checked(Figure { shape, numbers }, INVALID_BINARY_REPRESENTATION)
    }

    fn send(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        if matches!(self.shape, Shape::OpenPath | Shape::ClosedPath) {
            out.push(u8::from(self.shape == Shape::ClosedPath));
        }
        if self.shape.fixed_length().is_none() {
            out.extend((self.points().len() as u32).to_be_bytes());
        }
        out.extend(self.numbers.iter().flat_map(|number| number.to_be_bytes()));
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.push(self.shape as u8);
        out.extend(self.numbers.iter().flat_map(|number| number.to_le_bytes()));
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        let (&shape, bytes) = bytes.split_first()?;
        let (shape, (numbers, rest)) = (*SHAPES.get(usize::from(shape))?, bytes.as_chunks());
        let count = shape.fixed_length().unwrap_or(numbers.len().max(1).next_multiple_of(2));
        let is_whole = rest.is_empty() && numbers.len() == count;
        is_whole.then(|| Figure { shape, numbers: numbers.iter().copied().map(f64::from_le_bytes).collect() })
    }

    fn key(&self, out: &mut Vec<u8>) {
        out.push(self.shape as u8);
        out.extend(self.numbers.iter().flat_map(|&number| float_order(number).to_be_bytes()));
    }

    fn heap_size(&self) -> usize {
        size_of_val(&self.numbers[..])
    }
}

impl Shape {
    /// How many numbers it has, if that is always the same.
    fn fixed_length(self) -> Option<usize> {
        match self {
            Shape::Point => Some(2),
            Shape::Line | Shape::Circle => Some(3),
            Shape::Segment | Shape::Box => Some(4),
            Shape::OpenPath | Shape::ClosedPath | Shape::Polygon => None,
        }
    }
}
