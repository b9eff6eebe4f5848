//! Points, rectangles, circles and segments in the plane.

use crate::float_order;

pub(super) const EPSILON: f64 = 1e-6;

pub(super) fn is_near(a: f64, b: f64) -> bool {
    a == b || (a - b).abs() <= EPSILON
}

/// Whether `a` is less than `b` by more than the allowed error.
pub(super) fn is_less(a: f64, b: f64) -> bool {
    a + EPSILON < b
}

/// Whether `a` is less than `b`, or near it.
pub(super) fn is_at_most(a: f64, b: f64) -> bool {
    a <= b + EPSILON
}

/// Scales before squaring, as PostgreSQL does. The C library's `hypot` differs from that in the last digit.
pub(super) fn hypotenuse(a: f64, b: f64) -> f64 {
    let (long, short) = if a.abs() < b.abs() { (b.abs(), a.abs()) } else { (a.abs(), b.abs()) };
    if a.is_infinite() || b.is_infinite() {
        f64::INFINITY
    } else if short == 0.0 {
        long
    } else {
        long * (1.0 + (short / long) * (short / long)).sqrt()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Point {
    pub x: f64,
    pub y: f64,
}

impl Point {
    pub fn is_near(self, other: Point) -> bool {
        let pairs = [(self.x, other.x), (self.y, other.y)];
        match pairs.iter().any(|(a, b)| a.is_nan() || b.is_nan()) {
            true => pairs.iter().all(|&(a, b)| float_order(a) == float_order(b)),
            false => pairs.iter().all(|&(a, b)| is_near(a, b)),
        }
    }

    pub fn distance(self, other: Point) -> f64 {
        hypotenuse(self.x - other.x, self.y - other.y)
    }

    pub fn slope(self, other: Point) -> f64 {
        match (is_near(self.x, other.x), is_near(self.y, other.y)) {
            (true, _) => f64::INFINITY,
            (_, true) => 0.0,
            _ => (self.y - other.y) / (self.x - other.x),
        }
    }

    pub fn plus(self, other: Point) -> Point {
        Point { x: self.x + other.x, y: self.y + other.y }
    }

    pub fn minus(self, other: Point) -> Point {
        Point { x: self.x - other.x, y: self.y - other.y }
    }

    /// Multiplies as complex numbers, which turns and scales.
    pub fn times(self, other: Point) -> Point {
        Point { x: self.x * other.x - self.y * other.y, y: self.x * other.y + self.y * other.x }
    }

    pub fn over(self, other: Point) -> Point {
        let norm = other.dot(other);
        Point { x: self.dot(other) / norm, y: other.cross(self) / norm }
    }

    pub fn dot(self, other: Point) -> f64 {
        self.x * other.x + self.y * other.y
    }

    pub fn cross(self, other: Point) -> f64 {
        self.x * other.y - self.y * other.x
    }

    /// The point that lies this fraction of the way to another.
    pub fn towards(self, other: Point, fraction: f64) -> Point {
        Point { x: self.x + (other.x - self.x) * fraction, y: self.y + (other.y - self.y) * fraction }
    }

    pub fn midpoint(self, other: Point) -> Point {
        Point { x: (self.x + other.x) / 2.0, y: (self.y + other.y) / 2.0 }
    }

    pub fn nearest_on(self, [start, end]: [Point; 2]) -> Point {
        let direction = end.minus(start);
        match self.minus(start).dot(direction) / direction.dot(direction) {
            1.0.. => end,
            fraction @ 0.0.. => start.towards(end, fraction),
            _ => start,
        }
    }

    pub fn lies_on(self, [start, end]: [Point; 2]) -> bool {
        is_near(self.distance(start) + self.distance(end), start.distance(end))
    }

    /// Whether it lies on the sides of a polygon, or they wind around it.
    pub fn lies_within(self, sides: impl Iterator<Item = [Point; 2]>) -> bool {
        let mut winding = 0;
        for [start, end] in sides {
            if self.distance(self.nearest_on([start, end])) <= EPSILON {
                return true;
            }
            let turn = end.minus(start).cross(self.minus(start));
            winding += i64::from(start.y <= self.y && end.y > self.y && turn > 0.0);
            winding -= i64::from(start.y > self.y && end.y <= self.y && turn < 0.0);
        }
        winding != 0
    }
}

/// How far along the first segment the second crosses it. `None` if they are parallel or do not meet.
pub(super) fn crossing([start, end]: [Point; 2], other: [Point; 2]) -> Option<f64> {
    let across = other[1].minus(other[0]);
    let fraction = other[0].minus(start).cross(across) / end.minus(start).cross(across);
    let point = start.towards(end, fraction);
    let is_on = |segment| point.distance(point.nearest_on(segment)) <= EPSILON;
    (fraction.is_finite() && is_on([start, end]) && is_on(other)).then_some(fraction)
}

pub(super) fn segment_distance(a: [Point; 2], b: [Point; 2]) -> f64 {
    let ends = [(a[0], b), (a[1], b), (b[0], a), (b[1], a)];
    let nearest = ends.map(|(end, other)| end.distance(end.nearest_on(other))).into_iter().reduce(f64::min);
    if crossing(a, b).is_some() { 0.0 } else { nearest.unwrap_or(f64::NAN) }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Rectangle {
    pub low: Point,
    pub high: Point,
}

impl Rectangle {
    /// The least that holds the points. NaN counts as greater than any number.
    pub fn around(first: Point, others: impl IntoIterator<Item = Point>) -> Rectangle {
        let least = |a: f64, b: f64| if float_order(b) < float_order(a) { b } else { a };
        let greatest = |a: f64, b: f64| if float_order(b) > float_order(a) { b } else { a };
        others.into_iter().fold(Rectangle { low: first, high: first }, |Rectangle { low, high }, point| {
            Rectangle {
                low: Point { x: least(low.x, point.x), y: least(low.y, point.y) },
                high: Point { x: greatest(high.x, point.x), y: greatest(high.y, point.y) },
            }
        })
    }

    pub fn size(self) -> Point {
        self.high.minus(self.low)
    }

    pub fn center(self) -> Point {
        self.high.midpoint(self.low)
    }

    pub fn corners(self) -> [Point; 4] {
        let Rectangle { low, high } = self;
        [low, Point { x: low.x, y: high.y }, high, Point { x: high.x, y: low.y }]
    }

    pub fn has(self, Point { x, y }: Point) -> bool {
        (self.low.x..=self.high.x).contains(&x) && (self.low.y..=self.high.y).contains(&y)
    }

    pub fn nearest_to(self, point: Point) -> Point {
        Point { x: point.x.max(self.low.x).min(self.high.x), y: point.y.max(self.low.y).min(self.high.y) }
    }

    pub fn overlaps(self, other: Rectangle) -> bool {
        precedes(self.low, other.high) && precedes(other.low, self.high)
    }

    pub fn contains(self, other: Rectangle) -> bool {
        precedes(self.low, other.low) && precedes(other.high, self.high)
    }
}

fn precedes(a: Point, b: Point) -> bool {
    is_at_most(a.x, b.x) && is_at_most(a.y, b.y)
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Circle {
    pub center: Point,
    pub radius: f64,
}

impl Circle {
    pub fn bounds(self) -> Rectangle {
        self.square(self.radius)
    }

    /// The square about its centre whose sides are this far from it.
    pub fn square(self, reach: f64) -> Rectangle {
        let corner = Point { x: reach, y: reach };
        Rectangle { low: self.center.minus(corner), high: self.center.plus(corner) }
    }
}
