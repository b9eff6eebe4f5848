//! `ts_stat`: how often each lexeme occurs in some documents.

use std::collections::BTreeMap;

use super::document::{Document, weight_of};
use crate::{Text, Value};

pub struct Census {
    /// If there are any, only the places with these weights count.
    weights: Vec<u16>,
    /// The documents and the places that each lexeme has.
    pub counts: BTreeMap<Text, (i32, i32)>,
}

impl Census {
    pub fn new(weights: &str) -> Census {
        let weights = (0..4).filter(|weight| weights.chars().any(|it| weight_of(it) == Some(*weight)));
        Census { weights: weights.collect(), counts: BTreeMap::new() }
    }

    /// Takes a `tsvector`, which may be null.
    pub fn add(&mut self, document: &Value) {
        for entry in document.as_custom::<Document>().into_iter().flat_map(|document| &document.entries) {
            let found = match self.weights.is_empty() {
                true => entry.places.len().max(1),
                false => entry.places.iter().filter(|place| self.weights.contains(&place.weight())).count(),
            };
            if found > 0 {
                let (documents, places) = self.counts.entry(entry.lexeme.clone()).or_default();
                (*documents, *places) = (documents.saturating_add(1), places.saturating_add(found as i32));
            }
        }
    }
}
