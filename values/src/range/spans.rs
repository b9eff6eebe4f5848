//! Sets of values as lists of spans, and their algebra. A list is in order, and has a gap between any two spans.

use crate::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Side {
    Below,
    Above,
}

/// A place between values. Inclusive and exclusive bounds, lower and upper, all compare as cuts do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cut<'a> {
    Lowest,
    At(&'a Value, Side),
    Highest,
}

impl<'a> Cut<'a> {
    pub fn value(self) -> Option<&'a Value> {
        match self {
            Cut::At(value, _) => Some(value),
            Cut::Lowest | Cut::Highest => None,
        }
    }
}

/// The values between two cuts, of which `lower` is the lesser.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Span<'a> {
    pub lower: Cut<'a>,
    pub upper: Cut<'a>,
}

impl<'a> Span<'a> {
    pub fn point(value: &'a Value) -> Self {
        Span { lower: Cut::At(value, Side::Below), upper: Cut::At(value, Side::Above) }
    }

    fn between(lower: Cut<'a>, upper: Cut<'a>) -> Option<Self> {
        (lower < upper).then_some(Span { lower, upper })
    }
}

/// The least span that covers a list.
pub(super) fn hull<'a>(spans: &[Span<'a>]) -> Option<Span<'a>> {
    Some(Span { lower: spans.first()?.lower, upper: spans.last()?.upper })
}

/// The spans of `list` that overlap `span`.
fn touched<'l, 'a>(list: &'l [Span<'a>], span: &Span<'a>) -> &'l [Span<'a>] {
    let rest = &list[list.partition_point(|each| each.upper <= span.lower)..];
    &rest[..rest.partition_point(|each| each.lower < span.upper)]
}

pub(super) fn overlaps<'a>(a: &[Span<'a>], b: &[Span<'a>]) -> bool {
    b.iter().any(|span| !touched(a, span).is_empty())
}

pub(super) fn contains<'a>(a: &[Span<'a>], b: &[Span<'a>]) -> bool {
    b.iter().all(
        |span| matches!(touched(a, span), [only] if only.lower <= span.lower && span.upper <= only.upper),
    )
}

/// Makes a list of spans that may overlap and come in any order.
pub(super) fn union<'a>(spans: impl IntoIterator<Item = Span<'a>>) -> Vec<Span<'a>> {
    let mut spans: Vec<_> = spans.into_iter().collect();
    spans.sort();
    spans.dedup_by(|next, kept| {
        let joins = next.lower <= kept.upper;
        if joins {
            kept.upper = kept.upper.max(next.upper);
        }
        joins
    });
    spans
}

pub(super) fn intersection<'a>(a: &[Span<'a>], b: &[Span<'a>]) -> Vec<Span<'a>> {
    let pairs = a.iter().flat_map(|span| touched(b, span).iter().map(move |other| (span, other)));
    pairs.map(|(a, b)| Span { lower: a.lower.max(b.lower), upper: a.upper.min(b.upper) }).collect()
}

pub(super) fn difference<'a>(a: &[Span<'a>], b: &[Span<'a>]) -> Vec<Span<'a>> {
    let gap_starts = [Cut::Lowest].into_iter().chain(b.iter().map(|span| span.upper));
    let gap_ends = b.iter().map(|span| span.lower).chain([Cut::Highest]);
    let gaps: Vec<_> =
        gap_starts.zip(gap_ends).filter_map(|(lower, upper)| Span::between(lower, upper)).collect();
    intersection(a, &gaps)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_algebra_is_that_of_sets() {
        let values: Vec<Value> = (0..=6).map(Value::Int).collect();
        // Bit n stands for the values from n up to n + 1.
        let list = |bits: u32| {
            let cut = |at: usize| Cut::At(&values[at], Side::Below);
            union(
                (0..6)
                    .rev()
                    .filter(|at| bits >> at & 1 == 1)
                    .map(|at| Span { lower: cut(at), upper: cut(at + 1) }),
            )
        };
        for (a, b) in (0..64).flat_map(|a| (0..64).map(move |b| (a, b))) {
            let (left, right) = (list(a), list(b));
            assert_eq!(union(left.iter().chain(&right).copied()), list(a | b));
            assert_eq!(intersection(&left, &right), list(a & b));
            assert_eq!(difference(&left, &right), list(a & !b));
            assert_eq!(overlaps(&left, &right), a & b != 0);
            assert_eq!(contains(&left, &right), a & b == b);
        }
    }
}
