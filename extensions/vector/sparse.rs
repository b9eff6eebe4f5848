//! `sparsevec`: a vector that holds only the elements that are not zero.

use quorate_values::encoding::binary::{take, take_array};
use quorate_values::encoding::text::trim_space;
use quorate_values::{Datum, Environment, Result, Type, Value, bail, invalid_input};

use super::{MAX_ELEMENTS, SPARSEVEC};

pub const NAME: &str = "sparsevec";
const MAX_DIMENSIONS: usize = 1_000_000_000;

#[derive(Clone, Debug)]
pub struct SparseVector {
    pub dimensions: usize,
    /// Positions count from zero, and ascend.
    pub elements: Vec<(u32, f32)>,
}

fn check_count(count: usize) -> Result<()> {
    if count > MAX_ELEMENTS {
        bail!(PROGRAM_LIMIT_EXCEEDED, "{NAME} cannot have more than {MAX_ELEMENTS} non-zero elements");
    }
    Ok(())
}

impl SparseVector {
    /// Leaves out the elements that are zero.
    pub fn new(dimensions: i64, given: impl IntoIterator<Item = (i64, f32)>) -> Result<SparseVector> {
        let dimensions = super::check_dimensions(NAME, dimensions, MAX_DIMENSIONS)?;
        let (mut elements, mut previous) = (Vec::new(), -1);
        for (position, element) in given {
            if !(0..dimensions as i64).contains(&position) {
                bail!(DATA_EXCEPTION, "{NAME} index out of bounds");
            } else if position < previous {
                bail!(DATA_EXCEPTION, "{NAME} indices must be in ascending order");
            } else if position == previous {
                bail!(DATA_EXCEPTION, "{NAME} indices must not contain duplicates");
            }
            super::check_element(NAME, element)?;
            elements.extend((element != 0.0).then_some((position as u32, element)));
            previous = position;
        }
        check_count(elements.len()).map(|()| SparseVector { dimensions, elements })
    }

    pub fn value(dense: &[f32]) -> Result<Value> {
        Self::new(dense.len() as i64, (0..).zip(dense.iter().copied())).map(Value::custom)
    }

    /// Both vectors without the dimensions in which both are zero, which leaves every distance as it is.
    pub fn aligned(&self, other: &SparseVector) -> (Vec<f32>, Vec<f32>) {
        let (mut a, mut b) = (self.elements.iter().peekable(), other.elements.iter().peekable());
        std::iter::from_fn(|| {
            let next = [a.peek().map(|it| it.0), b.peek().map(|it| it.0)].into_iter().flatten().min()?;
            let (a, b) = (a.next_if(|it| it.0 == next), b.next_if(|it| it.0 == next));
            Some((a.map_or(0.0, |it| it.1), b.map_or(0.0, |it| it.1)))
        })
        .unzip()
    }
}

impl Datum for SparseVector {
    const TAG: u32 = SPARSEVEC.oid;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        let invalid = || invalid_input(NAME, text);
        let integer = |written: &str| trim_space(written).parse::<i64>().map_err(|_| invalid());
        let (list, rest) =
            trim_space(text).strip_prefix('{').and_then(|rest| rest.split_once('}')).ok_or_else(invalid)?;
        let mut elements = Vec::new();
        for pair in list.split(',').filter(|_| !trim_space(list).is_empty()) {
            let (position, element) = pair.split_once(':').ok_or_else(invalid)?;
            elements.push((integer(position)?.saturating_sub(1), super::parse_element(NAME, element, text)?));
            check_count(elements.len())?;
        }
        elements.retain(|(_, element)| *element != 0.0);
        elements.sort_by_key(|(position, _)| *position);
        Self::new(integer(trim_space(rest).strip_prefix('/').ok_or_else(invalid)?)?, elements)
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.push(b'{');
        for (place, &(position, element)) in self.elements.iter().enumerate() {
            out.extend(format!("{}{}:", if place == 0 { "" } else { "," }, position + 1).bytes());
            super::print_element(element, out)?;
        }
        out.extend(format!("}}/{}", self.dimensions).bytes());
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        let mut integer = || take_array(bytes).map(i32::from_be_bytes);
        let (dimensions, count, unused) = (integer()?, integer()?, integer()?);
        let Ok(count) = usize::try_from(count) else {
            bail!(DATA_EXCEPTION, "{NAME} cannot have negative number of elements")
        };
        check_count(count)?;
        if unused != 0 {
            bail!(DATA_EXCEPTION, "expected unused to be 0, not {unused}");
        }
        let positions =
            take(bytes, 4 * count)?.as_chunks().0.iter().map(|it| i64::from(i32::from_be_bytes(*it)));
        let elements = take(bytes, 4 * count)?.as_chunks().0.iter().map(|it| f32::from_be_bytes(*it));
        let vector = Self::new(dimensions.into(), positions.zip(elements))?;
        if vector.elements.len() < count {
            bail!(DATA_EXCEPTION, "binary representation of {NAME} cannot contain zero values");
        }
        Ok(vector)
    }

    fn send(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.extend(
            [self.dimensions, self.elements.len(), 0].iter().flat_map(|&it| (it as u32).to_be_bytes()),
        );
        out.extend(self.elements.iter().flat_map(|(position, _)| position.to_be_bytes()));
        out.extend(self.elements.iter().flat_map(|(_, element)| element.to_be_bytes()));
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.extend((self.dimensions as u32).to_le_bytes());
        for (position, element) in &self.elements {
            out.extend(position.to_le_bytes());
            out.extend(element.to_le_bytes());
        }
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        let ([dimensions, words @ ..], []) = bytes.as_chunks::<4>() else { return None };
        let (pairs, []) = words.as_chunks::<2>() else { return None };
        let elements = pairs.iter().map(|[at, it]| (u32::from_le_bytes(*at), f32::from_le_bytes(*it)));
        let (dimensions, elements) = (u32::from_le_bytes(*dimensions), Vec::from_iter(elements));
        let is_whole = elements.iter().all(|(position, _)| *position < dimensions);
        is_whole.then_some(SparseVector { dimensions: dimensions as usize, elements })
    }

    /// Sorts as the dense vectors would: an earlier element outweighs a later one, in the direction of its sign.
    fn key(&self, out: &mut Vec<u8>) {
        for &(position, element) in &self.elements {
            let (sign, position) = if element < 0.0 { (0, position) } else { (1, !position) };
            out.push(sign);
            out.extend(position.to_be_bytes());
            out.extend(super::element_key(element));
        }
        // The end counts as the least of all elements, in the first dimension that the vector lacks.
        out.push(0);
        out.extend((self.dimensions as u32).to_be_bytes());
    }

    fn heap_size(&self) -> usize {
        size_of_val(&self.elements[..])
    }

    fn modifier(arguments: &[i64]) -> Option<Result<i32>> {
        Some(super::modifier(NAME, arguments, MAX_DIMENSIONS))
    }

    fn modifier_text(modifier: i32) -> Option<String> {
        Some(format!("({modifier})"))
    }

    fn fit(&self, ty: Type, _: bool) -> Result<Option<Self>> {
        super::check_modifier(self.dimensions, ty).map(|()| None)
    }
}
