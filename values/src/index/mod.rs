//! Index methods and operator classes.
//!
//! Every index lies in an ordered key-value store, in one of three [structures](Structure). An *ordered* index has one
//! entry for each row, under the row's values. An *inverted* index has one for each *term* of the row: a byte string
//! that the key's [`OperatorClass`] derives from the value. To answer an operator, the class turns the other operand
//! into a [`Search`] for terms. Rows that are found are always tested again, so a search may find too many, and
//! must never find too few. A *sketched* index has a [sketch](Sketching) of each row, and orders rows by a distance.

mod class;
pub(crate) mod documents;
mod extent;
mod method;
mod network;
mod ordered;
mod search;
mod sketch;
mod terms;

pub use class::{ExtentFn, Operand, OperatorClass, RingFn, SearchFn, Side, TermsFn, ordered_term};
pub use extent::{Extent, Span};
pub use method::{Allowed, Method, Parameter, Structure};
pub use search::{Cut, Search};
pub use sketch::{Bound, Sketching};
pub use terms::{Section, Term, Terms};

use crate::{Registry, Type, TypeCatalog};

/// The declared methods and classes.
#[derive(Default)]
pub struct Indexing {
    methods: Vec<&'static Method>,
    classes: Vec<OperatorClass>,
}

impl Indexing {
    pub(crate) fn add_method(&mut self, method: &'static Method) {
        assert!(self.method(method.name).is_none(), "access method {} is declared twice", method.name);
        self.methods.push(method);
    }

    pub(crate) fn add_class(&mut self, method: &str, name: &str, input: Type) -> &mut OperatorClass {
        let method = self.method(method).unwrap_or_else(|| panic!("{name} names an unknown access method"));
        let class = OperatorClass::new(method, name, input);
        assert!(self.classes.iter().all(|other| other.oid != class.oid), "{name} is declared twice");
        self.classes.push(class);
        self.classes.last_mut().expect("a class was just added")
    }

    pub fn methods(&self) -> impl Iterator<Item = &'static Method> {
        self.methods.iter().copied()
    }

    pub fn method(&self, name: &str) -> Option<&'static Method> {
        self.methods().find(|method| method.name == name)
    }

    /// All classes, also those of extensions that are not installed.
    pub fn classes(&self) -> &[OperatorClass] {
        &self.classes
    }

    pub fn class(&self, method: &Method, name: &str) -> Option<&OperatorClass> {
        self.classes.iter().find(|class| class.method.oid == method.oid && class.name == name)
    }

    /// The class of a key that names none: the type's own, or else one of a type that it can be read as.
    pub fn default_class(
        &self,
        method: &Method,
        ty: Type,
        types: &dyn TypeCatalog,
    ) -> Option<&OperatorClass> {
        let ty = ty.base(types);
        let defaults = || self.classes.iter().filter(|it| it.is_default && it.method.oid == method.oid);
        let fitting = || defaults().filter(|class| class.accepts(ty, types));
        defaults()
            .find(|class| class.input.is(ty))
            .or_else(|| fitting().find(|class| class.input.is_preferred()))
            .or_else(|| fitting().next())
    }

    /// The class of a stored key, which records a name only if that is not the default.
    pub fn class_of_key(
        &self,
        method: &Method,
        recorded: Option<&str>,
        ty: Type,
        types: &dyn TypeCatalog,
    ) -> Option<&OperatorClass> {
        recorded.and_then(|name| self.class(method, name)).or_else(|| self.default_class(method, ty, types))
    }
}

pub(crate) fn declare(registry: &mut Registry) {
    method::BUILTIN.iter().for_each(|method| registry.method(method));
    ordered::declare(registry);
    documents::declare(registry);
    network::declare(registry);
}
