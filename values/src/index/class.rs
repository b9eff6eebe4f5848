//! Operator classes: which values a method can index, and which operators it then answers.

use super::{Extent, Method, Parameter, Search, Sketching, Term, Terms};
use crate::encoding::hash::hash_bytes;
use crate::encoding::key::{self, Order};
use crate::{Category, Environment, Extension, Kind, Oid, Result, Text, Type, TypeCatalog, Value};

/// A class without a written oid gets one from here up, by a hash of its name and method.
const FIRST_DERIVED_OID: Oid = 3 << 29;
/// Types that take each other's classes, since one is read as the other without conversion.
const SHARING_CLASSES: [[Type; 2]; 2] = [[Type::INET, Type::CIDR], [Type::BIT, Type::VARBIT]];

/// Adds the terms of a value that is not null. Terms are stored, so a released class never changes them.
pub type TermsFn = fn(&Value, &mut Terms) -> Result<()>;
/// Gives a search that finds every value for which an operator is true with this operand.
pub type SearchFn = fn(&Operand) -> Result<Search>;
pub type ExtentFn = fn(&Value) -> Result<Extent>;
/// Gives a radius and a search that finds every value so near the operand. The radius grows with the number that it is
/// given, until the index is of no more help.
pub type RingFn = fn(&Operand, u32) -> Result<Option<(f64, Search)>>;

/// The side of an operator that is not the indexed one.
pub struct Operand<'a> {
    /// Never null.
    pub value: &'a Value,
    /// The position of the searched key in its index.
    pub position: usize,
    pub env: &'a dyn Environment,
}

/// The term of a value in an [ordered](OperatorClass::is_ordered) class.
pub fn ordered_term(value: &Value) -> Vec<u8> {
    let mut term = Vec::new();
    key::write(value, Order::ASCENDING, &mut term);
    term
}

/// Where the indexed value stands in an operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Left,
    Right,
}

#[derive(Debug)]
pub struct OperatorClass {
    pub oid: Oid,
    pub name: Text,
    pub method: &'static Method,
    /// The type that it indexes, which may be polymorphic.
    pub input: Type,
    pub is_default: bool,
    /// It exists only in the databases that have this extension.
    pub extension: Option<&'static Extension>,
    terms: Option<TermsFn>,
    pub extent: Option<ExtentFn>,
    /// Set in every class of a [sketched](super::Structure::Sketched) method.
    pub sketching: Option<Sketching>,
    /// The signature of each operator that it answers.
    pub operators: Vec<(&'static str, Side, SearchFn)>,
    /// The signature of each distance that it can order by, if it is inverted.
    pub distances: Vec<(String, Side, RingFn)>,
    pub parameters: &'static [Parameter],
}

impl OperatorClass {
    pub(super) fn new(method: &'static Method, name: &str, input: Type) -> OperatorClass {
        OperatorClass {
            oid: FIRST_DERIVED_OID + (hash_bytes(name.as_bytes(), method.oid.into()) as Oid >> 3),
            name: name.into(),
            method,
            input,
            is_default: false,
            extension: input.extension(),
            terms: None,
            extent: None,
            sketching: None,
            operators: Vec::new(),
            distances: Vec::new(),
            parameters: &[],
        }
    }

    /// Makes it the class of keys of its type that name none.
    pub fn by_default(&mut self) -> &mut Self {
        self.is_default = true;
        self
    }

    pub fn terms(&mut self, terms: TermsFn) -> &mut Self {
        self.terms = Some(terms);
        self
    }

    /// Bounds each value, which lets an exclusion constraint on `&&` lock only what a row covers. Without
    /// [`terms`](Self::terms), a value's one term is its extent's.
    pub fn extent(&mut self, extent: ExtentFn) -> &mut Self {
        self.extent = Some(extent);
        self
    }

    /// Whether it files a value under itself, and answers its type's comparisons.
    pub fn is_ordered(&self) -> bool {
        self.terms.is_none() && self.extent.is_none() && self.sketching.is_none()
    }

    pub fn add_terms(&self, value: &Value, terms: &mut Terms) -> Result<()> {
        match (self.terms, self.extent) {
            (Some(add_terms), _) => add_terms(value, terms)?,
            (None, Some(extent)) => terms.add(extent(value)?.term()),
            (None, None) => terms.add(ordered_term(value)),
        }
        Ok(())
    }

    /// Answers the operator with this signature, such as `@>(jsonb,jsonb)`, when the indexed value is on its left.
    pub fn left(&mut self, signature: &'static str, search: SearchFn) -> &mut Self {
        self.operators.push((signature, Side::Left, search));
        self
    }

    /// Like [`left`](Self::left), when the indexed value is on the right.
    pub fn right(&mut self, signature: &'static str, search: SearchFn) -> &mut Self {
        self.operators.push((signature, Side::Right, search));
        self
    }

    pub fn search(&self, signature: &str, side: Side) -> Option<SearchFn> {
        // The signature of an extension's operator ends in the extension's name.
        let signature = signature.split_inclusive(')').next()?;
        self.operators
            .iter()
            .find(|known| known.1 == side && known.0.starts_with(signature))
            .map(|known| known.2)
    }

    /// Orders by the operator with this signature, when the indexed value is on that side.
    pub fn distance(&mut self, signature: &str, side: Side, ring: RingFn) -> &mut Self {
        self.distances.push((signature.to_owned(), side, ring));
        self
    }

    pub fn rings(&self, signature: &str, side: Side) -> Option<RingFn> {
        let signature = signature.split_inclusive(')').next()?;
        self.distances.iter().find(|known| known.1 == side && known.0 == signature).map(|known| known.2)
    }

    /// Finds the values that equal the operand, since those have the same terms.
    pub fn search_equal(&self, operand: &Operand) -> Result<Search> {
        let mut terms = Vec::new();
        let take = &mut |term: Term| {
            terms.push(match term {
                Term::Bytes(term) => Search::term(term),
                Term::Hash(hash) => Search::Hash(hash),
            })
        };
        self.add_terms(operand.value, &mut Terms { position: operand.position, env: operand.env, take })?;
        Ok(Search::and(terms))
    }

    /// Whether it can index values of this type.
    pub fn accepts(&self, ty: Type, types: &dyn TypeCatalog) -> bool {
        let ty = ty.base(types).unmodified();
        match self.input {
            input if input == ty => true,
            Type::ANYARRAY => ty.element(types).is_some() && ty.is_ordered(types),
            Type::ANYENUM => ty.category(types) == Category::Enum,
            Type::ANYRANGE => ty.info(types).is_ok_and(|info| matches!(info.kind, Kind::Range(_))),
            Type::ANYMULTIRANGE => ty.info(types).is_ok_and(|info| matches!(info.kind, Kind::Multirange(_))),
            Type::RECORD => ty.category(types) == Category::Composite,
            Type::OID => ty == Type::INT4 || ty.is_object_name(),
            Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME => ty.category(types) == Category::String,
            input => SHARING_CLASSES.iter().any(|pair| pair.contains(&input) && pair.contains(&ty)),
        }
    }
}
