//! Making, converting and measuring figures.

use std::f64::consts::{PI, SQRT_2};

use super::plane::{Circle, Point, Rectangle, is_near};
use super::{BOX, CIRCLE, Figure, LSEG, PATH, POINT, POLYGON, Shape, figure, made, measured};
use crate::registry::ScalarFn;
use crate::value::check_length;
use crate::{Call, Registry, Result, Standalone, Type, Value, bail, error, ok};

/// Each is also a function with the name of its target.
pub(super) const CASTS: [(Type, Type, ScalarFn); 14] = [
    (POINT, BOX, bounding_box),
    (POLYGON, BOX, bounding_box),
    (CIRCLE, BOX, |c| figure(c, 0).map(Figure::circle).and_then(|it| made(c, it.square(it.radius / SQRT_2)))),
    (LSEG, POINT, center),
    (BOX, POINT, center),
    (POLYGON, POINT, center),
    (CIRCLE, POINT, center),
    (BOX, LSEG, |c| reshaped(c, Shape::Segment)),
    (POLYGON, PATH, |c| reshaped(c, Shape::ClosedPath)),
    (PATH, POLYGON, |c| match figure(c, 0)?.shape {
        Shape::OpenPath => bail!(INVALID_PARAMETER_VALUE, "open path cannot be converted to polygon"),
        _ => reshaped(c, Shape::Polygon),
    }),
    (BOX, POLYGON, |c| made(c, Figure::of(Shape::Polygon, figure(c, 0)?.bounds().corners()))),
    (CIRCLE, POLYGON, |c| inscribed(c, 12, figure(c, 0)?.circle())),
    (BOX, CIRCLE, circumscribed),
    (POLYGON, CIRCLE, circumscribed),
];

pub(super) fn declare(r: &mut Registry) {
    for (from, to, body) in CASTS {
        let (from, to) = (from.name(&Standalone), to.name(&Standalone));
        r.function(&format!("{to}({from}) -> {to}"), body);
    }
    r.function("point(float8, float8) -> point", |c| made(c, Point { x: c.float(0)?, y: c.float(1)? }));
    r.function("lseg(point, point) -> lseg", |c| made(c, Figure::of(Shape::Segment, two_points(c)?)));
    r.function("box(point, point) -> box", bounding_box);
    r.function("bound_box(box, box) -> box", bounding_box);
    r.function("circle(point, float8) -> circle", |c| {
        made(c, Circle { center: figure(c, 0)?.first(), radius: c.float(1)? })
    });
    r.function("polygon(int4, circle) -> polygon", |c| inscribed(c, c.int(0)?, figure(c, 1)?.circle()));
    r.function("line(point, point) -> line", |c| {
        let [a, b] = two_points(c)?;
        let same =
            || error!(INVALID_PARAMETER_VALUE, "invalid line specification: must be two distinct points");
        made(c, Figure::line(a, b).ok_or_else(same)?)
    });
    r.function("diagonal(box) -> lseg", |c| reshaped(c, Shape::Segment));
    r.function("pclose(path) -> path", |c| reshaped(c, Shape::ClosedPath));
    r.function("popen(path) -> path", |c| reshaped(c, Shape::OpenPath));
    r.function("isclosed(path) -> bool", |c| ok(figure(c, 0)?.shape == Shape::ClosedPath));
    r.function("isopen(path) -> bool", |c| ok(figure(c, 0)?.shape == Shape::OpenPath));
    r.function("width(box) -> float8", |c| measured(c, figure(c, 0)?.bounds().size().x));
    r.function("height(box) -> float8", |c| measured(c, figure(c, 0)?.bounds().size().y));
    r.function("radius(circle) -> float8", |c| ok(figure(c, 0)?.circle().radius));
    r.function("diameter(circle) -> float8", |c| measured(c, figure(c, 0)?.circle().radius * 2.0));
    r.function("slope(point, point) -> float8", |c| two_points(c).map(|[a, b]| a.slope(b).into()));
    for ty in ["box", "circle", "path"] {
        r.function(&format!("area({ty}) -> float8"), |c| {
            area(figure(c, 0)?).map_or(Ok(Value::Null), |it| measured(c, it))
        });
    }
    for ty in ["box", "circle"] {
        r.function(&format!("center({ty}) -> point"), center);
    }
    for ty in ["box", "circle", "lseg", "polygon"] {
        r.operator(&format!("@@ {ty} -> point"), center);
    }
    for ty in ["lseg", "path"] {
        let body: ScalarFn = |c| measured(c, length(figure(c, 0)?));
        r.function(&format!("length({ty}) -> float8"), body);
        r.operator(&format!("@-@ {ty} -> float8"), body);
    }
    for ty in ["path", "polygon"] {
        let body: ScalarFn = |c| ok(figure(c, 0)?.points().len() as i64);
        r.function(&format!("npoints({ty}) -> int4"), body);
        r.operator(&format!("# {ty} -> int4"), body);
    }
    let levels: [(&str, &str, ScalarFn); 2] = [
        ("ishorizontal", "?-", |c| is_level(c, |point| point.y)),
        ("isvertical", "?|", |c| is_level(c, |point| point.x)),
    ];
    for (name, symbol, body) in levels {
        r.function(&format!("{name}(point, point) -> bool"), body);
        r.operator(&format!("point {symbol} point -> bool"), body);
        r.function(&format!("{name}(lseg) -> bool"), body);
        r.operator(&format!("{symbol} lseg -> bool"), body);
    }
}

/// The first point of the first argument, and the last of the last.
fn two_points(call: &Call) -> Result<[Point; 2]> {
    Ok([figure(call, 0)?.first(), figure(call, call.args.len() - 1)?.last()])
}

fn is_level(call: &Call, coordinate: fn(Point) -> f64) -> Result<Value> {
    two_points(call).map(|[a, b]| is_near(coordinate(a), coordinate(b)).into())
}

fn reshaped(call: &Call, shape: Shape) -> Result<Value> {
    made(call, Figure { shape, numbers: figure(call, 0)?.numbers.clone() })
}

fn bounding_box(call: &Call) -> Result<Value> {
    let (first, last) = (figure(call, 0)?, figure(call, call.args.len() - 1)?);
    made(call, Rectangle::around(first.first(), first.points().chain(last.points())))
}

/// The mean of a figure's points.
fn center_of(figure: &Figure) -> Point {
    let (sum, count) =
        (figure.points().skip(1).fold(figure.first(), Point::plus), figure.points().len() as f64);
    Point { x: sum.x / count, y: sum.y / count }
}

fn center(call: &Call) -> Result<Value> {
    made(call, center_of(figure(call, 0)?))
}

/// The circle about a figure's centre, at the mean distance of its points.
fn circumscribed(call: &Call) -> Result<Value> {
    let figure = figure(call, 0)?;
    let center = center_of(figure);
    let count = if figure.shape == Shape::Box { 1 } else { figure.points().len() };
    let radius = figure.points().take(count).map(|point| point.distance(center)).sum::<f64>() / count as f64;
    made(call, Circle { center, radius })
}

fn inscribed(call: &Call, corners: i64, Circle { center, radius }: Circle) -> Result<Value> {
    if is_near(radius, 0.0) {
        bail!(FEATURE_NOT_SUPPORTED, "cannot convert circle with radius zero to polygon");
    }
    if corners < 2 {
        bail!(INVALID_PARAMETER_VALUE, "must request at least 2 points");
    }
    check_length(corners as usize * size_of::<Point>())?;
    let angles = (0..corners).map(|corner| 2.0 * PI / corners as f64 * corner as f64);
    let points =
        angles.map(|angle| Point { x: center.x - radius * angle.cos(), y: center.y + radius * angle.sin() });
    made(call, Figure::of(Shape::Polygon, points))
}

pub(super) fn area(figure: &Figure) -> Option<f64> {
    match figure.shape {
        Shape::Box => Some(figure.bounds().size().x * figure.bounds().size().y),
        Shape::Circle => Some(figure.circle().radius * figure.circle().radius * PI),
        Shape::ClosedPath => Some(figure.sides().map(|[a, b]| a.cross(b)).sum::<f64>().abs() / 2.0),
        _ => None,
    }
}

pub(super) fn length(figure: &Figure) -> f64 {
    figure.sides().fold(0.0, |sum, [a, b]| sum + a.distance(b))
}
