//! Terms for values that cover an interval or a rectangle.
//!
//! Coordinates are mapped, in order, to 64-bit numbers. An extent has one term: its *level*, which says how large it
//! is to within a factor of 16, and then its lowest corner. Whatever overlaps a query has that corner within one size
//! of the query, so a search reads a few short ranges of each level. Corners of rectangles are in Z-order.

use std::ops::{Bound, RangeInclusive};

use super::Search;
use crate::encoding::key::{self, Order};
use crate::{Value, float_order};

const BITS_PER_LEVEL: u32 = 4;
const TOP_LEVEL: u32 = u64::BITS / BITS_PER_LEVEL;
/// A coordinate in the plane is counted in steps of 2^-20, as far as 64 bits reach.
const STEPS_PER_UNIT: f64 = (1 << 20) as f64;

/// The first and the last number covered along one axis.
pub type Span = (u64, u64);

/// Bounds a value. Values that overlap have extents that do, and likewise for containment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// It overlaps nothing, and lies within everything.
    Empty,
    Interval(Span),
    Rectangle([Span; 2]),
}

/// A value's place in its type's order, and whether the numbers beside that are no other value's.
fn place(value: &Value) -> (u64, bool) {
    let doubled = |number: i64| (number.saturating_mul(2), number.unsigned_abs() < 1 << 62);
    let (number, is_exact) = match value {
        Value::Int(number) => doubled(*number),
        Value::Date(date) => doubled(date.0.into()),
        Value::Time(time) => doubled(time.0),
        Value::Timestamp(timestamp) => doubled(timestamp.0),
        Value::Float(float) => (float_order(*float), false),
        Value::Numeric(numeric) => (float_order(numeric.to_f64()), false),
        _ => {
            let mut bytes = Vec::new();
            key::write(value, Order::ASCENDING, &mut bytes);
            let leading = std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0));
            return (u64::from_be_bytes(leading), false);
        }
    };
    (unsigned(number), is_exact)
}

fn unsigned(number: i64) -> u64 {
    number.cast_unsigned() ^ 1 << 63
}

fn interleave(x: u64, y: u64) -> u128 {
    let spread = |half: u64| (0..64).fold(0, |bits, at| bits | u128::from(half >> at & 1) << (2 * at));
    spread(x) << 1 | spread(y)
}

fn term(level: u32, corner: &[u8]) -> Vec<u8> {
    [&[level as u8], corner].concat()
}

impl Extent {
    /// The values between two bounds, which must not be the wrong way round.
    pub fn interval(low: Bound<&Value>, high: Bound<&Value>) -> Extent {
        let end = |bound: Bound<&Value>, unbounded, inwards| match bound.map(place) {
            Bound::Unbounded => unbounded,
            Bound::Excluded((number, true)) => number.wrapping_add_signed(inwards),
            Bound::Included((number, _)) | Bound::Excluded((number, _)) => number,
        };
        let (low, high) = (end(low, 0, 1), end(high, u64::MAX, -1));
        Extent::Interval((low.min(high), high.max(low)))
    }

    /// The rectangle between two values of x and two of y, in either order. It is a little larger, since the
    /// geometric operators allow for rounding. NaN stands for the whole axis.
    pub fn rectangle(x: [f64; 2], y: [f64; 2]) -> Extent {
        let span = |[a, b]: [f64; 2]| {
            let step = |coordinate: f64| unsigned((coordinate * STEPS_PER_UNIT).floor() as i64);
            if a.is_nan() || b.is_nan() { (0, u64::MAX) } else { (step(a.min(b)), step(a.max(b))) }
        };
        Extent::Rectangle([span(x), span(y)]).widened()
    }

    /// An extent that also overlaps those that are adjacent to this one.
    pub fn widened(self) -> Extent {
        let widen = |(low, high): Span| (low.saturating_sub(2), high.saturating_add(2));
        match self {
            Extent::Empty => self,
            Extent::Interval(span) => Extent::Interval(widen(span)),
            Extent::Rectangle(spans) => Extent::Rectangle(spans.map(widen)),
        }
    }

    pub fn spans(&self) -> &[Span] {
        match self {
            Extent::Empty => &[],
            Extent::Interval(span) => std::slice::from_ref(span),
            Extent::Rectangle(spans) => spans,
        }
    }

    fn level(self) -> u32 {
        let size = self.spans().iter().map(|(low, high)| high - low).max().unwrap_or(0);
        (u64::BITS - size.leading_zeros()).div_ceil(BITS_PER_LEVEL)
    }

    pub fn term(self) -> Vec<u8> {
        match self {
            Extent::Empty => Vec::new(),
            Extent::Interval((low, _)) => term(self.level(), &low.to_be_bytes()),
            Extent::Rectangle([(x, _), (y, _)]) => term(self.level(), &interleave(x, y).to_be_bytes()),
        }
    }

    /// Finds the values that overlap this extent. It also finds those that contain it or lie within it, if neither
    /// is empty.
    pub fn overlapping(self) -> Search {
        self.corners(0..=TOP_LEVEL, |(low, high), size| (low.saturating_sub(size), high))
    }

    /// Like [`overlapping`](Self::overlapping) if every value is a point, and so of the first level.
    pub fn overlapping_points(self) -> Search {
        self.corners(1..=1, |(low, high), size| (low.saturating_sub(size), high))
    }

    /// Finds the values that contain this extent.
    pub fn containing(self) -> Search {
        match self {
            Extent::Empty => Search::All,
            Extent::Rectangle(_) => self.overlapping(),
            _ => self.corners(self.level()..=TOP_LEVEL, |(low, high), size| (high.saturating_sub(size), low)),
        }
    }

    /// Finds the values that lie within this extent, the empty ones too.
    pub fn within(self) -> Search {
        let outer = self.widened();
        Search::or([Search::Term(Extent::Empty.term()), outer.corners(0..=outer.level(), |span, _| span)])
    }

    /// Searches each level for the corners in the spans that `reach` makes of this extent's, given the level's size.
    fn corners(self, levels: RangeInclusive<u32>, reach: impl Fn(Span, u64) -> Span) -> Search {
        let mut ranges = Vec::new();
        for level in levels {
            let size = u64::MAX.unbounded_shr(u64::BITS - level * BITS_PER_LEVEL);
            let mut add =
                |low: &[u8], high: &[u8]| ranges.push(Search::between(term(level, low), term(level, high)));
            match self {
                Extent::Empty => {}
                Extent::Interval(span) => {
                    let (low, high) = reach(span, size);
                    add(&low.to_be_bytes(), &high.to_be_bytes());
                }
                Extent::Rectangle(spans) => {
                    for (low, high) in z_ranges(spans.map(|span| reach(span, size))) {
                        add(&low.to_be_bytes(), &high.to_be_bytes());
                    }
                }
            }
        }
        Search::or(ranges)
    }
}

/// Covers a rectangle with at most four ranges of the Z-order, one for each aligned square that it touches.
fn z_ranges(spans: [Span; 2]) -> impl Iterator<Item = (u128, u128)> {
    let size = spans.iter().map(|(low, high)| high - low).max().unwrap_or(0);
    let within_square = u64::MAX.unbounded_shr(size.leading_zeros());
    let [across, up] = spans.map(|(low, high)| match low | within_square {
        edge if edge < high => vec![(low, edge), (edge + 1, high)],
        _ => vec![(low, high)],
    });
    let pieces = across.into_iter().flat_map(move |x| up.clone().into_iter().map(move |y| (x, y)));
    pieces.map(|(x, y)| (interleave(x.0, y.0), interleave(x.1, y.1)))
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    type SpanTest = fn(Span, Span) -> bool;

    fn span(rng: &mut Rng) -> Span {
        let scale = rng.u32(..64);
        let low = [0, 1 << 63, u64::MAX - 40][rng.usize(..3)].saturating_add(rng.u64(..) >> scale);
        (low, low.saturating_add(rng.u64(..) >> rng.u32(scale..64)))
    }

    #[test]
    fn searches_find_every_extent_that_they_must() {
        let mut rng = Rng::with_seed(1);
        let intervals: Vec<_> = (0..120).map(|_| Extent::Interval(span(&mut rng))).collect();
        let rectangles: Vec<_> =
            (0..120).map(|_| Extent::Rectangle([span(&mut rng), span(&mut rng)])).collect();
        let on_each_axis = |a: &Extent, b: &Extent, test: SpanTest| {
            a.spans().iter().zip(b.spans()).all(|(a, b)| test(*a, *b))
        };
        for extents in [intervals, rectangles] {
            for query in &extents {
                let cases: [(Search, SpanTest); 3] = [
                    (query.overlapping(), |a, b| a.0 <= b.1 && b.0 <= a.1),
                    (query.containing(), |a, b| a.0 <= b.0 && b.1 <= a.1),
                    (query.within(), |a, b| b.0 <= a.0 && a.1 <= b.1),
                ];
                for (search, test) in cases {
                    for stored in extents.iter().filter(|stored| on_each_axis(stored, query, test)) {
                        assert!(search.finds(&[stored.term()]), "{stored:?} for {query:?}");
                    }
                }
            }
        }
    }

    #[test]
    fn a_search_passes_over_what_lies_far_away() {
        let day = |number: i64| {
            let (start, end) = (Value::Int(number * 24), Value::Int(number * 24 + 24));
            Extent::interval(Bound::Included(&start), Bound::Excluded(&end))
        };
        let search = day(500).overlapping();
        assert!((0..1000).filter(|&number| search.finds(&[day(number).term()])).count() <= 16);
        let tile = |number: i32| {
            let (x, y) = (f64::from(number % 100), f64::from(number / 100));
            Extent::rectangle([x, x + 1.0], [y, y + 1.0])
        };
        let search = tile(5050).overlapping();
        assert!((0..10_000).filter(|&number| search.finds(&[tile(number).term()])).count() <= 1000);
    }
}
