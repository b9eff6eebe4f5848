//! The distances between vectors of equal length, summed in single precision as pgvector sums them.

/// How many partial sums are kept, so that the compiler can use vector instructions.
const LANES: usize = 8;

/// A distance is one of these, so that it can be a constant parameter.
pub type Metric = u8;
pub const L2: Metric = 0;
pub const NEGATIVE_PRODUCT: Metric = 1;
pub const COSINE: Metric = 2;
pub const L1: Metric = 3;

/// For each metric, its operator and its part of a class's name.
pub const NAMES: [(&str, &str); 4] = [("<->", "l2"), ("<#>", "ip"), ("<=>", "cosine"), ("<+>", "l1")];

#[inline]
fn sum(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut lanes = [0.0f32; LANES];
    for (a, b) in a.iter().zip(b) {
        for ((lane, &a), &b) in lanes.iter_mut().zip(a).zip(b) {
            *lane += term(a, b);
        }
    }
    let rest = a_rest.iter().zip(b_rest).map(|(&a, &b)| term(a, b));
    lanes.into_iter().chain(rest).fold(0.0f32, |sum, term| sum + term).into()
}

/// The most by which a sum over this many dimensions is off, as a share of the sum of its terms' magnitudes.
pub fn rounding_share(dimensions: usize) -> f64 {
    (dimensions / LANES + 3 * LANES) as f64 * f64::from(f32::EPSILON)
}

pub fn product(a: &[f32], b: &[f32]) -> f64 {
    sum(a, b, |a, b| a * b)
}

pub fn squared(a: &[f32], b: &[f32]) -> f64 {
    sum(a, b, |a, b| (a - b) * (a - b))
}

pub fn between(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    match metric {
        L2 => squared(a, b).sqrt(),
        NEGATIVE_PRODUCT => -product(a, b),
        COSINE => 1.0 - (product(a, b) / (product(a, a) * product(b, b)).sqrt()).clamp(-1.0, 1.0),
        _ => sum(a, b, |a, b| (a - b).abs()),
    }
}

pub fn norm(elements: impl IntoIterator<Item = f32>) -> f64 {
    elements.into_iter().fold(0.0, |sum, element| sum + f64::from(element) * f64::from(element)).sqrt()
}

fn count(a: &[u8], b: &[u8], combine: impl Fn(u8, u8) -> u8) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| u64::from(combine(a, b).count_ones())).sum::<u64>() as f64
}

/// Jaccard's distance between two strings of bits, or else Hamming's.
pub fn between_bits(jaccard: bool, a: &[u8], b: &[u8]) -> f64 {
    if !jaccard {
        return count(a, b, |a, b| a ^ b);
    }
    let shared = count(a, b, |a, b| a & b);
    if shared == 0.0 { 1.0 } else { 1.0 - shared / count(a, b, |a, b| a | b) }
}
