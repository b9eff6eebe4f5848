//! Moving figures, the distances and relations between them, and the operator classes that answer those.

use super::functions::{area, length};
use super::plane::{self, Circle, EPSILON, Point, Rectangle, crossing, is_at_most, is_less, is_near};
use super::{Figure, Shape, figure, made, measured};
use crate::error::division_by_zero;
use crate::index::{Extent, Operand, RingFn, Search, Side};
use crate::registry::ScalarFn;
use crate::{Call, Environment, Error, Registry, Result, Value, ok};

const MOVES: [(&str, ScalarFn); 4] = [
    ("+", |c| transform(c, Point::plus, |radius, _| radius)),
    ("-", |c| transform(c, Point::minus, |radius, _| radius)),
    ("*", |c| transform(c, Point::times, |radius, scale| radius * scale)),
    ("/", |c| match figure(c, 1)?.first() {
        Point { x: 0.0, y: 0.0 } => Err(division_by_zero()),
        _ => transform(c, Point::over, |radius, scale| radius / scale),
    }),
];

/// Where one figure's bounds lie against another's. Points have the first four.
const POSITIONS: [(&str, ScalarFn); 8] = [
    ("<<", |c| position(c, true, |a, b| (a.high.x, b.low.x))),
    (">>", |c| position(c, true, |a, b| (b.high.x, a.low.x))),
    ("<<|", |c| position(c, true, |a, b| (a.high.y, b.low.y))),
    ("|>>", |c| position(c, true, |a, b| (b.high.y, a.low.y))),
    ("&<", |c| position(c, false, |a, b| (a.high.x, b.high.x))),
    ("&>", |c| position(c, false, |a, b| (b.low.x, a.low.x))),
    ("&<|", |c| position(c, false, |a, b| (a.high.y, b.high.y))),
    ("|&>", |c| position(c, false, |a, b| (b.low.y, a.low.y))),
];

/// Boxes and circles compare by area, segments by length, and paths by their numbers of points.
const SIZES: [(&str, ScalarFn); 5] = [
    ("<", |c| compare_sizes(c, is_less)),
    ("<=", |c| compare_sizes(c, is_at_most)),
    (">", |c| compare_sizes(c, |a, b| is_less(b, a))),
    (">=", |c| compare_sizes(c, |a, b| is_at_most(b, a))),
    ("=", |c| compare_sizes(c, is_near)),
];

const AREAS: [&str; 3] = ["box", "circle", "polygon"];

pub(super) fn declare(r: &mut Registry) {
    for (symbol, body) in MOVES {
        for ty in ["point", "box", "path", "circle"] {
            r.operator(&format!("{ty} {symbol} point -> {ty}"), body);
        }
    }
    r.operator("path + path -> path", |c| match (figure(c, 0)?, figure(c, 1)?) {
        (a, b) if [a.shape, b.shape].contains(&Shape::ClosedPath) => Ok(Value::Null),
        (a, b) => made(c, Figure::of(Shape::OpenPath, a.points().chain(b.points()))),
    });
    r.operator("box # box -> box", |c| match (figure(c, 0)?.bounds(), figure(c, 1)?.bounds()) {
        (a, b) if a.overlaps(b) => {
            made(c, Rectangle { low: a.nearest_to(b.low), high: a.nearest_to(b.high) })
        }
        _ => Ok(Value::Null),
    });
    r.operator("lseg # lseg -> point", |c| match (ends(figure(c, 0)?), ends(figure(c, 1)?)) {
        (a, b) if let Some(fraction) = crossing(a, b) => made(c, a[0].towards(a[1], fraction)),
        _ => Ok(Value::Null),
    });
    r.operator("point ## lseg -> point", |c| made(c, figure(c, 0)?.first().nearest_on(ends(figure(c, 1)?))));
    r.operator("point ## box -> point", |c| {
        made(c, figure(c, 1)?.bounds().nearest_to(figure(c, 0)?.first()))
    });
    for ty in ["point", "lseg", "path", "box", "polygon", "circle"] {
        r.operator(&format!("{ty} <-> {ty} -> float8"), distance);
    }
    let from_points = ["lseg", "path", "box", "polygon", "line", "circle"].map(|ty| ("point", ty));
    for (a, b) in from_points.into_iter().chain([("circle", "polygon")]) {
        r.operator(&format!("{a} <-> {b} -> float8"), distance);
        r.operator(&format!("{b} <-> {a} -> float8"), distance);
    }
    declare_tests(r);
    declare_classes(r);
}

fn declare_tests(r: &mut Registry) {
    let mut test = |left: &str, symbol: &str, right: &str, body: ScalarFn| {
        r.operator(&format!("{left} {symbol} {right} -> bool"), body);
    };
    let same: ScalarFn = |c| ok(is_same(figure(c, 0)?, figure(c, 1)?));
    let has: ScalarFn = |c| contains(figure(c, 0)?, figure(c, 1)?, c.env).map(Value::from);
    let is_in: ScalarFn = |c| contains(figure(c, 1)?, figure(c, 0)?, c.env).map(Value::from);
    let meets: ScalarFn = |c| overlaps(figure(c, 0)?, figure(c, 1)?, c.env).map(Value::from);
    for ty in AREAS {
        for (symbol, body) in
            POSITIONS.into_iter().chain([("~=", same), ("@>", has), ("<@", is_in), ("&&", meets)])
        {
            test(ty, symbol, ty, body);
        }
    }
    let older = [("<^", POSITIONS[2].1), (">^", POSITIONS[3].1), ("~=", same)];
    POSITIONS[..4].iter().chain(&older).for_each(|(symbol, body)| test("point", symbol, "point", *body));
    test("box", "<^", "box", |c| position(c, false, |a, b| (a.high.y, b.low.y)));
    test("box", ">^", "box", |c| position(c, false, |a, b| (b.high.y, a.low.y)));
    ["box", "circle", "polygon", "path"].into_iter().for_each(|ty| test(ty, "@>", "point", has));
    ["box", "circle", "polygon", "path", "lseg", "line"]
        .into_iter()
        .for_each(|ty| test("point", "<@", ty, is_in));
    ["box", "lseg", "path"].into_iter().for_each(|ty| test(ty, "?#", ty, meets));
    for ty in ["box", "circle", "lseg", "path"] {
        for (symbol, body) in SIZES {
            test(ty, symbol, ty, if (ty, symbol) == ("lseg", "=") { same } else { body });
        }
    }
    test("line", "=", "line", same);
    test("circle", "<>", "circle", |c| compare_sizes(c, |a, b| !is_near(a, b)));
    ["point", "lseg"]
        .into_iter()
        .for_each(|ty| test(ty, "<>", ty, |c| ok(!is_same(figure(c, 0)?, figure(c, 1)?))));
}

/// The operators that hold only of figures whose bounds meet.
const INDEXED: [&str; 19] = [
    "~=(point,point)",
    "<@(point,box)",
    "<@(point,circle)",
    "<@(point,polygon)",
    "@>(box,point)",
    "@>(circle,point)",
    "@>(polygon,point)",
    "~=(box,box)",
    "&&(box,box)",
    "@>(box,box)",
    "<@(box,box)",
    "~=(circle,circle)",
    "&&(circle,circle)",
    "@>(circle,circle)",
    "<@(circle,circle)",
    "~=(polygon,polygon)",
    "&&(polygon,polygon)",
    "@>(polygon,polygon)",
    "<@(polygon,polygon)",
];

fn declare_classes(r: &mut Registry) {
    for (method, name, ty) in [
        ("gist", "point_ops", "point"),
        ("gist", "box_ops", "box"),
        ("gist", "poly_ops", "polygon"),
        ("gist", "circle_ops", "circle"),
        ("spgist", "quad_point_ops", "point"),
        ("spgist", "kd_point_ops", "point"),
        ("spgist", "box_ops", "box"),
        ("spgist", "poly_ops", "polygon"),
        ("brin", "box_inclusion_ops", "box"),
    ] {
        let class = r.class(method, name, ty).extent(extent);
        class.is_default = name != "kd_point_ops";
        let ring: RingFn = if ty == "point" { ring::<true> } else { ring::<false> };
        class.distance(&format!("<->({ty},point)"), Side::Left, ring);
        class.distance(&format!("<->(point,{ty})"), Side::Right, ring);
        for signature in INDEXED {
            if signature.contains(&format!("({ty},")) {
                class.left(signature, nearby);
            }
            if signature.ends_with(&format!(",{ty})")) {
                class.right(signature, nearby);
            }
        }
    }
}

fn extent(value: &Value) -> Result<Extent> {
    let figure = value.as_custom::<Figure>().ok_or_else(|| Error::internal("a value is not a figure"))?;
    let Rectangle { low, high } = figure.bounds();
    Ok(Extent::rectangle([low.x, high.x], [low.y, high.y]))
}

fn nearby(operand: &Operand) -> Result<Search> {
    Ok(extent(operand.value)?.overlapping())
}

/// The powers of two by which the rings around a point reach out, from the first to the last.
const RING_POWERS: std::ops::Range<i32> = -14..43;

fn ring<const AMONG_POINTS: bool>(operand: &Operand, step: u32) -> Result<Option<(f64, Search)>> {
    let point =
        operand.value.as_custom::<Figure>().ok_or_else(|| Error::internal("a value is not a point"))?;
    let Point { x, y } = point.first();
    Ok(RING_POWERS.clone().nth(step as usize).map(|power| {
        let reach = 2f64.powi(power);
        let square = Extent::rectangle([x - reach, x + reach], [y - reach, y + reach]);
        // The radius is a little short of the square, since distances allow for rounding.
        (0.95 * reach, if AMONG_POINTS { square.overlapping_points() } else { square.overlapping() })
    }))
}

fn ends(segment: &Figure) -> [Point; 2] {
    [segment.first(), segment.last()]
}

/// Combines each point of a figure with the second argument, and a circle's radius with that point's magnitude.
fn transform(call: &Call, moved: fn(Point, Point) -> Point, scaled: fn(f64, f64) -> f64) -> Result<Value> {
    let (figure, by) = (figure(call, 0)?, figure(call, 1)?.first());
    let points = Figure::of(figure.shape, figure.points().map(|point| moved(point, by)));
    match figure.shape {
        Shape::Box => made(call, points.bounds()),
        Shape::Circle => {
            let radius = scaled(figure.circle().radius, plane::hypotenuse(by.x, by.y));
            made(call, Circle { center: points.first(), radius })
        }
        _ => made(call, points),
    }
}

/// Whether one edge precedes another. Only polygons compare exactly.
fn position(call: &Call, is_strict: bool, edges: fn(Rectangle, Rectangle) -> (f64, f64)) -> Result<Value> {
    let (left, right) = (figure(call, 0)?, figure(call, 1)?);
    let (a, b) = edges(left.bounds(), right.bounds());
    let error = if left.shape == Shape::Polygon { 0.0 } else { EPSILON };
    ok(if is_strict { a + error < b } else { a <= b + error })
}

fn compare_sizes(call: &Call, holds: fn(f64, f64) -> bool) -> Result<Value> {
    let size = |figure: &Figure| match figure.shape {
        Shape::Segment => length(figure),
        Shape::OpenPath | Shape::ClosedPath => figure.points().len() as f64,
        _ => area(figure).unwrap_or(f64::NAN),
    };
    ok(holds(size(figure(call, 0)?), size(figure(call, 1)?)))
}

fn is_same(a: &Figure, b: &Figure) -> bool {
    let count = a.points().len();
    let matches = |points: &mut dyn Iterator<Item = Point>| a.points().zip(points).all(|(a, b)| a.is_near(b));
    match a.shape {
        _ if a.numbers.len() != b.numbers.len() => false,
        Shape::Line => {
            let pairs = || a.numbers.iter().zip(&b.numbers);
            let ratio = pairs().find(|(_, b)| !is_near(**b, 0.0)).map_or(1.0, |(a, b)| a / b);
            pairs().all(|(a, b)| is_near(*a, ratio * b))
        }
        // A polygon may start at any of its corners, and go either way round.
        Shape::Polygon => (0..count).any(|start| {
            matches(&mut b.points().skip(start).chain(b.points()))
                || matches(&mut b.points().rev().skip(start).chain(b.points().rev()))
        }),
        Shape::Circle => {
            let radii = [a, b].map(|circle| circle.circle().radius);
            a.first().is_near(b.first())
                && (is_near(radii[0], radii[1]) || radii.iter().all(|it| it.is_nan()))
        }
        _ => matches(&mut b.points()),
    }
}

fn line_at(line: &Figure, point: Point) -> f64 {
    line.first().dot(point) + line.numbers[2]
}

fn has_point(figure: &Figure, point: Point) -> bool {
    match figure.shape {
        Shape::Point => figure.first().is_near(point),
        Shape::Box => figure.bounds().has(point),
        Shape::Circle => figure.first().distance(point) <= figure.circle().radius,
        Shape::Line => is_near(line_at(figure, point), 0.0),
        Shape::Segment | Shape::OpenPath => figure.sides().any(|side| point.lies_on(side)),
        Shape::ClosedPath | Shape::Polygon => point.lies_within(figure.sides()),
    }
}

fn contains(outer: &Figure, inner: &Figure, env: &dyn Environment) -> Result<bool> {
    match inner.shape {
        Shape::Point => return Ok(has_point(outer, inner.first())),
        Shape::Circle => {
            let slack = outer.circle().radius - inner.circle().radius;
            return Ok(is_at_most(outer.first().distance(inner.first()), slack));
        }
        _ if !outer.bounds().contains(inner.bounds()) => return Ok(false),
        Shape::Box => return Ok(true),
        _ => {}
    }
    // A side can leave the outer polygon only where it crosses one of that polygon's sides.
    for side in inner.sides() {
        let mut stops: Vec<f64> =
            outer.sides().filter_map(|other| crossing(side, other)).chain([0.0, 1.0]).collect();
        stops.sort_by(f64::total_cmp);
        for fraction in stops.windows(2).map(|pair| pair[0].midpoint(pair[1])).chain([0.0]) {
            env.check_interrupts()?;
            if !has_point(outer, side[0].towards(side[1], fraction)) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

fn overlaps(a: &Figure, b: &Figure, env: &dyn Environment) -> Result<bool> {
    Ok(match a.shape {
        Shape::Circle => is_at_most(a.first().distance(b.first()), a.circle().radius + b.circle().radius),
        _ if !a.bounds().overlaps(b.bounds()) => false,
        Shape::Box => true,
        Shape::Polygon if has_point(a, b.first()) || has_point(b, a.first()) => true,
        _ => {
            least_between_sides(a, b, env, |a, b| if crossing(a, b).is_some() { 0.0 } else { 1.0 })?
                == Some(0.0)
        }
    })
}

fn least_between_sides(
    a: &Figure,
    b: &Figure,
    env: &dyn Environment,
    measure: fn([Point; 2], [Point; 2]) -> f64,
) -> Result<Option<f64>> {
    let mut least = None;
    for side in a.sides() {
        env.check_interrupts()?;
        least = b.sides().map(|other| measure(side, other)).chain(least).reduce(f64::min);
    }
    Ok(least)
}

fn distance_to_point(figure: &Figure, point: Point) -> f64 {
    match figure.shape {
        _ if point.x.is_nan() || point.y.is_nan() => point.distance(figure.first()),
        Shape::Point => figure.first().distance(point),
        Shape::Circle => not_negative(figure.first().distance(point) - figure.circle().radius),
        Shape::Line => line_at(figure, point).abs() / plane::hypotenuse(figure.numbers[0], figure.numbers[1]),
        Shape::Box | Shape::Polygon if has_point(figure, point) => 0.0,
        Shape::Box => point.distance(figure.bounds().nearest_to(point)),
        _ => {
            figure.sides().map(|side| point.distance(point.nearest_on(side))).reduce(f64::min).unwrap_or(0.0)
        }
    }
}

fn not_negative(distance: f64) -> f64 {
    if distance < 0.0 { 0.0 } else { distance }
}

fn distance(call: &Call) -> Result<Value> {
    let (a, b) = (figure(call, 0)?, figure(call, 1)?);
    let beyond_circle =
        |circle: Circle, other| not_negative(distance_to_point(other, circle.center) - circle.radius);
    let distance = match (a.shape, b.shape) {
        (_, Shape::Point) => distance_to_point(a, b.first()),
        (Shape::Point, _) => distance_to_point(b, a.first()),
        (Shape::Box, _) => a.bounds().center().distance(b.bounds().center()),
        (Shape::Circle, Shape::Circle) => {
            not_negative(a.first().distance(b.first()) - (a.circle().radius + b.circle().radius))
        }
        (Shape::Circle, _) => beyond_circle(a.circle(), b),
        (_, Shape::Circle) => beyond_circle(b.circle(), a),
        (Shape::Polygon, _) if overlaps(a, b, call.env)? => 0.0,
        _ => return least_between_sides(a, b, call.env, plane::segment_distance).map(Value::from),
    };
    measured(call, distance)
}
