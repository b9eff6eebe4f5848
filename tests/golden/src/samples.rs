//! Makes samples of a type that between them show every variant and every field that it can hold.
//!
//! A sample is deserialized from nothing. A *route* is the positions of the variants and fields that lead to one
//! variant. Options and lists are filled along the route, in the variant at its end, and in a struct that is met for
//! the first time. Elsewhere they are empty, which keeps samples small and ends recursion.

use std::any::type_name;
use std::collections::{BTreeSet, VecDeque};

use serde::de::value::StrDeserializer;
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess,
    Visitor,
};
use serde_json::{Error, Result};

#[derive(Default)]
pub struct Sampler {
    /// JSON for the structs, by name, that refuse arbitrary contents.
    pub examples: Vec<(&'static str, &'static str)>,
    seen: BTreeSet<&'static str>,
    pending: VecDeque<(String, Vec<usize>)>,
}

impl Sampler {
    /// Each sample is labelled with the variant that it shows. Enums that an earlier call met are not shown again.
    pub fn samples<T: DeserializeOwned>(&mut self) -> Vec<(String, T)> {
        self.pending.push_back(("-".into(), Vec::new()));
        let mut samples = Vec::new();
        while let Some((label, route)) = self.pending.pop_front() {
            let mut walk =
                Walk { sampler: self, route, path: Vec::new(), enums: Vec::new(), is_full: true, count: 0 };
            let sample = T::deserialize(&mut walk);
            samples.push((
                label.clone(),
                sample.unwrap_or_else(|error| panic!("no sample of {label}: {error}")),
            ));
        }
        samples
    }
}

struct Walk<'a> {
    sampler: &'a mut Sampler,
    route: Vec<usize>,
    path: Vec<usize>,
    /// The enums that enclose the value being made.
    enums: Vec<&'static str>,
    is_full: bool,
    /// Makes neighbouring values differ, so that two fields cannot change places unnoticed.
    count: u8,
}

impl<'a> Walk<'a> {
    fn next_number(&mut self) -> u8 {
        self.count = self.count % 100 + 1;
        self.count
    }

    fn next_on_route(&self) -> Option<usize> {
        self.route.strip_prefix(&self.path[..])?.first().copied()
    }

    fn optional_length(&self) -> usize {
        usize::from(self.is_full || self.next_on_route().is_some())
    }

    fn child<T>(&mut self, position: usize, make: impl FnOnce(&mut Self) -> T) -> T {
        self.path.push(position);
        let made = make(self);
        self.path.pop();
        made
    }

    fn filled<T>(&mut self, is_full: bool, make: impl FnOnce(&mut Self) -> T) -> T {
        let before = std::mem::replace(&mut self.is_full, is_full);
        let made = make(self);
        self.is_full = before;
        made
    }

    fn is_new<T>(&mut self) -> bool {
        self.sampler.seen.insert(type_name::<T>())
    }

    fn children(&mut self, count: usize) -> Children<'_, 'a> {
        Children { walk: self, positions: 0..count }
    }
}

/// Numbers are above 127 or negative, where postcard tells a byte from a varint and signed from unsigned.
macro_rules! numbers {
    ($($method:ident => $visit:ident($make:expr)),* $(,)?) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            let make: fn(u8) -> _ = $make;
            visitor.$visit(make(self.next_number()))
        }
    )*};
}

impl<'de> Deserializer<'de> for &mut Walk<'_> {
    type Error = Error;

    numbers! {
        deserialize_bool => visit_bool(|n| n % 2 == 1),
        deserialize_u8 => visit_u8(|n| n + 128),
        deserialize_u16 => visit_u16(|n| u16::from(n) + 200),
        deserialize_u32 => visit_u32(|n| u32::from(n) + 300),
        deserialize_u64 => visit_u64(|n| u64::from(n) + 400),
        deserialize_u128 => visit_u128(|n| u128::from(n) + 500),
        deserialize_i8 => visit_i8(|n| -n.cast_signed()),
        deserialize_i16 => visit_i16(|n| -i16::from(n)),
        deserialize_i32 => visit_i32(|n| -i32::from(n)),
        deserialize_i64 => visit_i64(|n| -i64::from(n)),
        deserialize_i128 => visit_i128(|n| -i128::from(n)),
        deserialize_f32 => visit_f32(|n| f32::from(n) + 0.5),
        deserialize_f64 => visit_f64(|n| f64::from(n) + 0.5),
        deserialize_char => visit_char(|n| char::from(b'a' + n % 26)),
        deserialize_str => visit_string(|n| n.to_string()),
        deserialize_string => visit_string(|n| n.to_string()),
        deserialize_bytes => visit_byte_buf(|n| vec![n]),
        deserialize_byte_buf => visit_byte_buf(|n| vec![n]),
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value> {
        Err(de::Error::custom(format_args!("{} does not say what it expects", type_name::<V::Value>())))
    }

    fn is_human_readable(&self) -> bool {
        false
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.optional_length() == 0 { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let length = self.optional_length();
        visitor.visit_seq(self.children(length))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let length = self.optional_length();
        visitor.visit_map(self.children(2 * length))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        visitor.visit_seq(self.children(length))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value> {
        let is_new = self.is_new::<V::Value>();
        self.filled(is_new, |walk| visitor.visit_newtype_struct(walk))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value> {
        if let Some((_, json)) = self.sampler.examples.iter().find(|(named, _)| *named == name) {
            return serde_json::Deserializer::from_str(json).deserialize_any(visitor);
        }
        let is_new = self.is_new::<V::Value>();
        self.filled(is_new, |walk| walk.deserialize_tuple(length, visitor))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_tuple_struct(name, fields.len(), visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        if self.is_new::<V::Value>() {
            for (position, variant) in variants.iter().enumerate() {
                let route = [&self.path[..], &[position]].concat();
                self.sampler.pending.push_back((format!("{name}::{variant}"), route));
            }
        }
        // An enum inside itself takes the next variant, so that one that does not recurse is reached.
        let depth = self.enums.iter().filter(|outer| **outer == type_name::<V::Value>()).count();
        let position = self.next_on_route().unwrap_or(depth % variants.len());
        self.enums.push(type_name::<V::Value>());
        let made = self.child(position, |walk| {
            let is_shown = walk.path == walk.route;
            walk.filled(is_shown, |walk| visitor.visit_enum(Variant { walk, name: variants[position] }))
        });
        self.enums.pop();
        made
    }
}

struct Children<'w, 'a> {
    walk: &'w mut Walk<'a>,
    positions: std::ops::Range<usize>,
}

impl<'de> SeqAccess<'de> for Children<'_, '_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>> {
        self.positions
            .next()
            .map(|position| self.walk.child(position, |walk| seed.deserialize(walk)))
            .transpose()
    }
}

impl<'de> MapAccess<'de> for Children<'_, '_> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value> {
        Ok(self.next_element_seed(seed)?.expect("a value follows each key"))
    }
}

struct Variant<'w, 'a> {
    walk: &'w mut Walk<'a>,
    name: &'static str,
}

impl<'de> EnumAccess<'de> for Variant<'_, '_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<V: DeserializeSeed<'de>>(self, seed: V) -> Result<(V::Value, Self)> {
        Ok((seed.deserialize(StrDeserializer::<Error>::new(self.name))?, self))
    }
}

impl<'de> VariantAccess<'de> for Variant<'_, '_> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        Ok(())
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value> {
        seed.deserialize(self.walk)
    }

    fn tuple_variant<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value> {
        self.walk.deserialize_tuple(length, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.walk.deserialize_tuple(fields.len(), visitor)
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, Deserialize, PartialEq)]
    enum Tree {
        Pair(Box<Tree>, u8),
        Leaf,
        Forest(Vec<Option<Colour>>),
    }

    #[derive(Debug, Deserialize, PartialEq)]
    enum Colour {
        Red,
        Green,
    }

    #[test]
    fn every_variant_is_shown_even_behind_recursion_and_lists() {
        let samples = Sampler::default().samples::<Tree>();
        let labels: Vec<_> = samples.iter().map(|(label, _)| label.as_str()).collect();
        assert_eq!(labels, ["-", "Tree::Pair", "Tree::Leaf", "Tree::Forest", "Colour::Red", "Colour::Green"]);
        assert_eq!(samples[1].1, Tree::Pair(Box::new(Tree::Leaf), 129));
        assert_eq!(samples[5].1, Tree::Forest(vec![Some(Colour::Green)]));
    }
}
