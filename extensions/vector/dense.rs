//! `vector` and `halfvec`, whose elements have single and half precision. Both are computed with in single.

use half::f16;
use quorate_values::encoding::binary::{take, take_array};
use quorate_values::encoding::text::{self, trim_space};
use quorate_values::{Datum, Environment, Result, Standalone, Type, Value, bail, invalid_input};

use super::{HALFVEC, MAX_ELEMENTS, VECTOR};

#[derive(Debug)]
pub struct Dense<const HALF: bool>(pub Box<[f32]>);

pub type Vector = Dense<false>;
pub type HalfVector = Dense<true>;

impl<const HALF: bool> Dense<HALF> {
    pub const NAME: &'static str = if HALF { "halfvec" } else { "vector" };
    const ELEMENT_BYTES: usize = if HALF { 2 } else { 4 };

    /// The nearest number that an element can be, or an infinity.
    pub fn rounded(number: f32) -> f32 {
        if HALF { f16::from_f32(number).to_f32() } else { number }
    }

    pub fn check_dimensions(dimensions: usize) -> Result<usize> {
        super::check_dimensions(Self::NAME, dimensions as i64, MAX_ELEMENTS)
    }

    pub fn new(mut elements: Vec<f32>) -> Result<Self> {
        Self::check_dimensions(elements.len())?;
        for element in &mut elements {
            super::check_element(Self::NAME, *element)?;
            let rounded = Self::rounded(*element);
            if rounded.is_infinite() {
                let written = text::to_string(&Value::from(*element), Type::FLOAT4, &Standalone)?;
                return Err(super::out_of_range(Self::NAME, &written));
            }
            *element = rounded;
        }
        Ok(Dense(elements.into()))
    }

    pub fn value(elements: Vec<f32>) -> Result<Value> {
        Self::new(elements).map(Value::custom)
    }
}

impl<const HALF: bool> Datum for Dense<HALF> {
    const TAG: u32 = if HALF { HALFVEC.oid } else { VECTOR.oid };

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        let Some(rest) = trim_space(text).strip_prefix('[') else {
            return Err(invalid_input(Self::NAME, text).with_detail("Vector contents must start with \"[\"."));
        };
        let list = rest.strip_suffix(']').ok_or_else(|| invalid_input(Self::NAME, text))?;
        let written = list.split(',').filter(|_| !trim_space(list).is_empty()).take(MAX_ELEMENTS + 1);
        Self::new(written.map(|it| super::parse_element(Self::NAME, it, text)).collect::<Result<_>>()?)
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        for (position, &element) in self.0.iter().enumerate() {
            out.push(if position == 0 { b'[' } else { b',' });
            super::print_element(element, out)?;
        }
        out.push(b']');
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, _: &dyn Environment) -> Result<Self> {
        let dimensions = i16::from_be_bytes(take_array(bytes)?);
        let dimensions = super::check_dimensions(Self::NAME, dimensions.into(), MAX_ELEMENTS)?;
        let unused = i16::from_be_bytes(take_array(bytes)?);
        if unused != 0 {
            bail!(DATA_EXCEPTION, "expected unused to be 0, not {unused}");
        }
        let sent = take(bytes, dimensions * Self::ELEMENT_BYTES)?;
        Self::new(match HALF {
            true => sent.as_chunks().0.iter().map(|it| f16::from_be_bytes(*it).to_f32()).collect(),
            false => sent.as_chunks().0.iter().map(|it| f32::from_be_bytes(*it)).collect(),
        })
    }

    fn send(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.extend((self.0.len() as u16).to_be_bytes());
        out.extend([0, 0]);
        match HALF {
            true => out.extend(self.0.iter().flat_map(|&it| f16::from_f32(it).to_be_bytes())),
            false => out.extend(self.0.iter().flat_map(|it| it.to_be_bytes())),
        }
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        match HALF {
            true => out.extend(self.0.iter().flat_map(|&it| f16::from_f32(it).to_le_bytes())),
            false => out.extend(self.0.iter().flat_map(|it| it.to_le_bytes())),
        }
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        let is_whole = !bytes.is_empty() && bytes.len().is_multiple_of(Self::ELEMENT_BYTES);
        is_whole.then(|| {
            Dense(match HALF {
                true => bytes.as_chunks().0.iter().map(|it| f16::from_le_bytes(*it).to_f32()).collect(),
                false => bytes.as_chunks().0.iter().map(|it| f32::from_le_bytes(*it)).collect(),
            })
        })
    }

    fn key(&self, out: &mut Vec<u8>) {
        out.extend(self.0.iter().flat_map(|&element| super::element_key(element)));
    }

    fn heap_size(&self) -> usize {
        size_of_val(&*self.0)
    }

    fn modifier(arguments: &[i64]) -> Option<Result<i32>> {
        Some(super::modifier(Self::NAME, arguments, MAX_ELEMENTS))
    }

    fn modifier_text(modifier: i32) -> Option<String> {
        Some(format!("({modifier})"))
    }

    fn fit(&self, ty: Type, _: bool) -> Result<Option<Self>> {
        super::check_modifier(self.0.len(), ty).map(|()| None)
    }
}
