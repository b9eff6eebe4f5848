//! A dense vector's sketch: each element rounded to one of 256 evenly spaced steps, and how far that moved the vector.
//!
//! By the triangle inequality a distance is at least the rounded vector's, less that *error*. The operand is rounded
//! too, much more finely, so that the only work for each element is one product of integers. Each bound also allows for
//! the rounding in the [distance](super::distance) itself. For the cosine, both vectors first get length one.
//!
//! | Bytes | Hold |
//! |---|---|
//! | 4, 4 | The least element and the step |
//! | 4 | The error: infinite if nothing can be said, and NaN if the distance always is |
//! | 4, 8 | The sum of the codes, and the square of the rounded vector's length |
//! | 1 each | The codes: how many steps each element lies above the least |

use super::distance::{self, COSINE, L1, L2, Metric, NEGATIVE_PRODUCT};

const MAX_CODE: u16 = u8::MAX as u16;
const MAX_OPERAND_CODE: u16 = i16::MAX as u16;
/// This many products of codes fit in an `i32`.
const BLOCK: usize = 256;
/// Outside these lengths the squares in a distance can overflow or vanish.
const SAFE_LENGTHS: std::ops::RangeInclusive<f64> = 1e-12..=1e12;
/// Allows for rounding in double precision, as a share of the magnitudes involved.
const SLACK: f64 = 1e-10;

/// What is known of a rounded vector besides its codes.
struct Header {
    least: f64,
    step: f64,
    error: f64,
    code_sum: f64,
    square: f64,
}

impl Header {
    fn split(sketch: &[u8]) -> Option<(Header, &[u8])> {
        let (least, rest) = sketch.split_first_chunk()?;
        let (step, rest) = rest.split_first_chunk()?;
        let (error, rest) = rest.split_first_chunk()?;
        let (code_sum, rest) = rest.split_first_chunk()?;
        let (square, codes) = rest.split_first_chunk()?;
        let [least, step, error] = [least, step, error].map(|it| f64::from(f32::from_le_bytes(*it)));
        let (code_sum, square) = (u32::from_le_bytes(*code_sum).into(), f64::from_le_bytes(*square));
        Some((Header { least, step, error, code_sum, square }, codes))
    }
}

fn round(metric: Metric, elements: &[f32], max_code: u16) -> (Header, Vec<i16>) {
    let length = distance::norm(elements.iter().copied());
    let scale = if metric == COSINE && length > 0.0 { 1.0 / length } else { 1.0 };
    let scaled = || elements.iter().map(|&element| f64::from(element) * scale);
    let least = f64::from(scaled().fold(f64::MAX, f64::min) as f32);
    let step = f64::from(((scaled().fold(f64::MIN, f64::max) - least).max(0.0) / f64::from(max_code)) as f32);
    let (mut header, mut codes) =
        (Header { least, step, error: 0.0, code_sum: 0.0, square: 0.0 }, Vec::new());
    for element in scaled() {
        let code = (((element - least) / step + 0.5) as u16).min(max_code);
        let rounded = least + step * f64::from(code);
        let error = element - rounded;
        header.error += if metric == L1 { error.abs() } else { error * error };
        header.code_sum += f64::from(code);
        header.square += rounded * rounded;
        codes.push(code.cast_signed());
    }
    header.error = match metric {
        COSINE if length == 0.0 => f64::NAN,
        _ if length != 0.0 && !SAFE_LENGTHS.contains(&length) => f64::INFINITY,
        L1 => header.error,
        _ => header.error.sqrt(),
    };
    (header, codes)
}

pub fn write(metric: Metric, elements: &[f32], out: &mut Vec<u8>) {
    let (header, codes) = round(metric, elements, MAX_CODE);
    let error = if header.error.is_nan() { f32::NAN } else { (header.error as f32).next_up() };
    out.extend([header.least as f32, header.step as f32, error].iter().flat_map(|it| it.to_le_bytes()));
    out.extend((header.code_sum as u32).to_le_bytes());
    out.extend(header.square.to_le_bytes());
    out.extend(codes.iter().map(|&code| code as u8));
}

/// A vector from which distances are bounded.
pub struct Operand {
    metric: Metric,
    header: Header,
    codes: Vec<i16>,
}

impl Operand {
    pub fn new(metric: Metric, elements: &[f32]) -> Operand {
        let (header, codes) = round(metric, elements, MAX_OPERAND_CODE);
        Operand { metric, header, codes }
    }

    /// A vector of another length comes first, so that measuring it fails as it would without the index.
    pub fn bound(&self, sketch: &[u8]) -> f64 {
        let Some((other, codes)) = Header::split(sketch).filter(|(_, codes)| codes.len() == self.codes.len())
        else {
            return f64::NEG_INFINITY;
        };
        let (own, rounding) = (&self.header, distance::rounding_share(codes.len()));
        let error = own.error + other.error;
        if own.error.is_infinite() || other.error.is_infinite() {
            return f64::NEG_INFINITY;
        } else if error.is_nan() {
            return error;
        }
        let (own_length, length) = (own.square.sqrt(), other.square.sqrt());
        let euclidean = || {
            let square = (own.square + other.square) * (1.0 - SLACK) - 2.0 * self.product(&other, codes);
            (square.max(0.0).sqrt() - error).max(0.0)
        };
        match self.metric {
            L2 => euclidean() * (1.0 - rounding),
            COSINE => (euclidean().powi(2) / 2.0 - 3.0 * rounding).max(0.0),
            NEGATIVE_PRODUCT => {
                let (own_most, most) = (own_length + own.error, length + other.error);
                let allowed = own_most * other.error + own.error * length + rounding * own_most * most;
                -self.product(&other, codes) - allowed
            }
            _ => {
                let allowed = error + SLACK * (own_length + length);
                (self.taxicab(&other, codes) - allowed).max(0.0) * (1.0 - rounding)
            }
        }
    }

    /// The inner product of the two rounded vectors.
    fn product(&self, other: &Header, codes: &[u8]) -> f64 {
        let of_block = |(own, codes): (&[i16], &[u8])| {
            let products = own.iter().zip(codes).map(|(&a, &b)| i32::from(a).wrapping_mul(b.into()));
            i64::from(products.fold(0, i32::wrapping_add))
        };
        let of_codes: i64 = self.codes.chunks(BLOCK).zip(codes.chunks(BLOCK)).map(of_block).sum();
        let own = &self.header;
        own.least * (other.least * codes.len() as f64 + other.step * other.code_sum)
            + own.step * (other.least * own.code_sum + other.step * of_codes as f64)
    }

    fn taxicab(&self, other: &Header, codes: &[u8]) -> f64 {
        let (own, offset) = (&self.header, self.header.least - other.least);
        let gap =
            |(&a, &b): (&i16, &u8)| (offset + own.step * f64::from(a) - other.step * f64::from(b)).abs();
        self.codes.iter().zip(codes).map(gap).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bound(metric: Metric, operand: &[f32], stored: &[f32]) -> f64 {
        let mut sketch = Vec::new();
        write(metric, stored, &mut sketch);
        Operand::new(metric, operand).bound(&sketch)
    }

    #[test]
    fn a_bound_never_exceeds_its_distance() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let dimensions = [1, 2, 3, 17, 300][rng.usize(..5)];
            let vector = |rng: &mut fastrand::Rng| -> Vec<f32> {
                let scale = [0.0, 1e-30, 1e-11, 1.0, 1.0, 1.0, 1e9, 1e30][rng.usize(..8)];
                let (centre, is_whole) = ([0.0, -0.5, 1000.0][rng.usize(..3)], rng.bool());
                let mut element = || if is_whole { f32::from(rng.u8(..3)) } else { rng.f32() };
                (0..dimensions).map(|_| (element() + centre) * scale).collect()
            };
            let a = vector(&mut rng);
            let b = if rng.u8(..4) == 0 { a.clone() } else { vector(&mut rng) };
            for metric in [L2, NEGATIVE_PRODUCT, COSINE, L1] {
                let (bound, distance) = (bound(metric, &a, &b), distance::between(metric, &a, &b));
                assert!(
                    bound <= distance || distance.is_nan(),
                    "{metric}: {bound} > {distance}: {a:?} {b:?}"
                );
            }
        }
    }

    #[test]
    fn a_bound_is_close_to_its_distance() {
        let mut rng = fastrand::Rng::with_seed(2);
        let [a, b]: [Vec<f32>; 2] = [(); 2].map(|()| (0..1536).map(|_| rng.f32()).collect());
        for metric in [L2, NEGATIVE_PRODUCT, COSINE, L1] {
            let distance = distance::between(metric, &a, &b);
            assert!(distance - bound(metric, &a, &b) < 0.01 * distance.abs(), "{metric}");
        }
    }
}
