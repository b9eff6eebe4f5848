//! The geometric types: `point`, `lseg`, `path`, `box`, `polygon`, `line` and `circle`.
//!
//! As in PostgreSQL, most comparisons allow an error of a millionth, and none of the types can be sorted.

mod forms;
mod functions;
mod operators;
mod plane;

use smallvec::SmallVec;

use self::plane::{Circle, Point, Rectangle};
use crate::types::Types;
use crate::{Call, CastContext, Category, Registry, Result, Type, Value, bail};

pub const POINT: Type = Type::new(600);
pub const LSEG: Type = Type::new(601);
pub const PATH: Type = Type::new(602);
pub const BOX: Type = Type::new(603);
pub const POLYGON: Type = Type::new(604);
pub const LINE: Type = Type::new(628);
pub const CIRCLE: Type = Type::new(718);

/// What a [`Figure`]'s numbers mean. The discriminant is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Shape {
    Point = 0,
    Segment = 1,
    OpenPath = 2,
    ClosedPath = 3,
    /// The upper right corner, then the lower left.
    Box = 4,
    Polygon = 5,
    /// A, B and C of Ax + By + C = 0.
    Line = 6,
    /// The centre, then the radius.
    Circle = 7,
}

/// A value of any of the types. Unless its shape says otherwise, its numbers are the x and y of its points.
#[derive(Clone, Debug)]
struct Figure {
    shape: Shape,
    numbers: SmallVec<[f64; 4]>,
}

pub(crate) fn types(table: &mut Types) {
    let mut add = |ty, name, array, length, samples| {
        let added = table.add::<Figure>(ty, name, array, samples);
        (added.info.category, added.info.length) = (Category::Geometric, length);
        if ty == POLYGON {
            added.function_stem = "poly_".into();
        }
    };
    add(POINT, "point", 1017, 16, &["(0,0)", "1.5,-2e10", "(Infinity,NaN)"]);
    add(LSEG, "lseg", 1018, 32, &["[(0,0),(1,1)]", "1,2,1,2"]);
    add(PATH, "path", 1019, -1, &["[(0,0),(1,1),(2,0)]", "((0,0),(1,1),(2,0))", "(1,2)"]);
    add(BOX, "box", 1020, 32, &["(0,0),(2,3)", "1,1,1,1", "(-Infinity,0),(0,Infinity)"]);
    add(POLYGON, "polygon", 1027, -1, &["((0,0),(4,0),(4,4),(2,1),(0,4))", "(1,2)"]);
    add(LINE, "line", 629, 24, &["{1,-1,0}", "[(0,1),(0,2)]"]);
    add(CIRCLE, "circle", 719, 24, &["<(0,0),1>", "1,2,0"]);
    for (from, to, body) in functions::CASTS {
        let is_assignment = matches!((from, to), (POINT, BOX) | (PATH | BOX, POLYGON) | (POLYGON, PATH));
        table.cast(
            from,
            to,
            if is_assignment { CastContext::Assignment } else { CastContext::Explicit },
            body,
        );
    }
}

pub(crate) fn functions(registry: &mut Registry) {
    functions::declare(registry);
    operators::declare(registry);
}

/// The type of `value[0]`, if values of this type are figures that can be subscripted.
pub fn part_type(ty: Type) -> Option<Type> {
    match ty {
        POINT | LINE => Some(Type::FLOAT8),
        BOX | LSEG => Some(POINT),
        _ => None,
    }
}

/// `value[index]`, counted from 0. `None` if the value is not a figure.
pub fn part(value: &Value, index: i64) -> Option<Value> {
    let (figure, index) = (value.as_custom::<Figure>()?, usize::try_from(index).unwrap_or(usize::MAX));
    Some(match figure.shape {
        Shape::Point | Shape::Line => figure.numbers.get(index).copied().into(),
        _ => figure.points().nth(index).map(|point| Value::custom(Figure::from(point))).into(),
    })
}

impl Figure {
    fn of(shape: Shape, points: impl IntoIterator<Item = Point>) -> Figure {
        Figure { shape, numbers: points.into_iter().flat_map(|point| [point.x, point.y]).collect() }
    }

    fn points(&self) -> impl ExactSizeIterator<Item = Point> + DoubleEndedIterator + Clone + '_ {
        self.numbers.chunks_exact(2).map(|pair| Point { x: pair[0], y: pair[1] })
    }

    /// Its first point, or a circle's centre.
    fn first(&self) -> Point {
        Point { x: self.numbers[0], y: self.numbers[1] }
    }

    fn last(&self) -> Point {
        self.points().next_back().unwrap_or(self.first())
    }

    /// The sides of a segment, a path or a polygon.
    fn sides(&self) -> impl Iterator<Item = [Point; 2]> + Clone + '_ {
        let closing =
            matches!(self.shape, Shape::ClosedPath | Shape::Polygon).then(|| [self.last(), self.first()]);
        closing.into_iter().chain(self.points().zip(self.points().skip(1)).map(|(a, b)| [a, b]))
    }

    fn circle(&self) -> Circle {
        Circle { center: self.first(), radius: self.numbers.get(2).copied().unwrap_or(0.0) }
    }

    fn bounds(&self) -> Rectangle {
        match self.shape {
            Shape::Circle => self.circle().bounds(),
            _ => Rectangle::around(self.first(), self.points()),
        }
    }

    /// The line through two points.
    fn line(a: Point, b: Point) -> Option<Figure> {
        let numbers = match a.slope(b) {
            _ if a.is_near(b) => return None,
            slope if slope.is_infinite() => [-1.0, 0.0, a.x],
            0.0 => [0.0, -1.0, a.y],
            slope => [slope, -1.0, a.y - slope * a.x + 0.0],
        };
        Some(Figure { shape: Shape::Line, numbers: SmallVec::from_slice(&numbers) })
    }
}

impl From<Point> for Figure {
    fn from(point: Point) -> Figure {
        Figure::of(Shape::Point, [point])
    }
}

impl From<Rectangle> for Figure {
    fn from(rectangle: Rectangle) -> Figure {
        Figure::of(Shape::Box, [rectangle.high, rectangle.low])
    }
}

impl From<Circle> for Figure {
    fn from(Circle { center, radius }: Circle) -> Figure {
        Figure { shape: Shape::Circle, numbers: SmallVec::from_slice(&[center.x, center.y, radius]) }
    }
}

fn figure<'a>(call: &Call<'a>, index: usize) -> Result<&'a Figure> {
    call.custom(index)
}

/// Refuses an infinite result of finite arguments.
fn check_overflow(call: &Call, results: &[f64]) -> Result<()> {
    let is_finite = |argument: &Value| match argument.as_custom::<Figure>() {
        Some(figure) => figure.numbers.iter().all(|number| number.is_finite()),
        None => argument.as_float().is_none_or(f64::is_finite),
    };
    if !results.iter().all(|number| number.is_finite()) && call.args.iter().all(is_finite) {
        bail!(NUMERIC_VALUE_OUT_OF_RANGE, "value out of range: overflow");
    }
    Ok(())
}

fn made(call: &Call, figure: impl Into<Figure>) -> Result<Value> {
    let figure = figure.into();
    check_overflow(call, &figure.numbers).map(|()| Value::custom(figure))
}

fn measured(call: &Call, number: f64) -> Result<Value> {
    check_overflow(call, &[number]).map(|()| Value::Float(number))
}
