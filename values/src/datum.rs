//! The values of [registered types](crate::types::Types). Each is a Rust type that implements [`Datum`], and is
//! held in [`Value::Custom`].

use std::any::Any;
use std::cmp::Ordering;
use std::fmt::{self, Debug};
use std::hash::Hasher;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::encoding::hash::hash_bytes;
use crate::types::form_tagged;
use crate::{Environment, Error, Result, Type, Value};

/// How the values of a type are written, ordered and stored. One implementation may serve several types, so
/// input and output are told which is meant. Storage and order are not: a value must describe itself.
pub trait Datum: Any + Debug + Send + Sync + Sized {
    /// Stored with every value, to say which implementation reads it. By custom, the oid of its first type.
    const TAG: u32;
    /// Whether SQL may sort, group and index its values.
    const IS_ORDERED: bool = true;

    /// Reads the text form. The type's modifier is applied afterwards, by [`fit`](Self::fit).
    fn parse(text: &str, ty: Type, env: &dyn Environment) -> Result<Self>;

    /// Appends the text form, as UTF-8.
    fn print(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()>;

    /// Takes the binary form off the front of `bytes`. Any that are left make the input invalid.
    fn receive(bytes: &mut &[u8], ty: Type, env: &dyn Environment) -> Result<Self>;

    fn send(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()>;

    /// Appends the form that rows hold, which loses nothing and never changes.
    fn store(&self, out: &mut Vec<u8>);

    /// Reads all of what [`store`](Self::store) wrote. `None` if it is damaged.
    fn load(bytes: &[u8]) -> Option<Self>;

    /// Appends bytes that sort as the values do, and are equal exactly when the values are. They never change,
    /// and are never read back. One key may be a prefix of another, and then sorts first.
    fn key(&self, out: &mut Vec<u8>) {
        self.store(out);
    }

    /// Must agree with [`key`](Self::key). Override it to be quicker.
    fn compare(&self, other: &Self) -> Ordering {
        key_of(self).cmp(&key_of(other))
    }

    /// For tables in memory. Equal values must hash alike.
    fn hash(&self, state: &mut dyn Hasher) {
        state.write(&key_of(self));
    }

    /// Places rows in hash partitions, and so never changes. It should be PostgreSQL's, if that has one.
    fn partition_hash(&self, seed: u64) -> u64 {
        hash_bytes(&key_of(self), seed)
    }

    /// For a type of strings that ignores case, its text. It must sort as that does in lower case.
    fn caseless_text(&self) -> Option<&str> {
        None
    }

    /// Roughly the bytes that it holds beyond its own size and its [`parts`](Self::parts).
    fn heap_size(&self) -> usize {
        0
    }

    /// The values within it, which count towards the limits on size and nesting.
    fn parts(&self) -> &[Value] {
        &[]
    }

    /// Packs the numbers in parentheses after the type's name. `None` if it takes none.
    fn modifier(_arguments: &[i64]) -> Option<Result<i32>> {
        None
    }

    /// What follows the type's name, for a modifier that is not negative.
    fn modifier_text(_modifier: i32) -> Option<String> {
        None
    }

    /// Applies the modifier of `ty`. `None` if the value fits as it is.
    fn fit(&self, _ty: Type, _explicit: bool) -> Result<Option<Self>> {
        Ok(None)
    }
}

fn key_of(datum: &impl Datum) -> Vec<u8> {
    let mut key = Vec::new();
    datum.key(&mut key);
    key
}

/// What a [`Datum`] can do before there is a value.
pub struct Form {
    pub(crate) tag: u32,
    pub(crate) is_ordered: bool,
    pub(crate) parse: fn(&str, Type, &dyn Environment) -> Result<Value>,
    pub(crate) receive: fn(&mut &[u8], Type, &dyn Environment) -> Result<Value>,
    pub(crate) modifier: fn(&[i64]) -> Option<Result<i32>>,
    pub(crate) modifier_text: fn(i32) -> Option<String>,
    load: fn(&[u8]) -> Option<Custom>,
}

impl Form {
    pub const fn of<T: Datum>() -> &'static Form {
        const {
            &Form {
                tag: T::TAG,
                is_ordered: T::IS_ORDERED,
                parse: |text, ty, env| T::parse(text, ty, env).map(Value::custom),
                receive: |bytes, ty, env| T::receive(bytes, ty, env).map(Value::custom),
                modifier: T::modifier,
                modifier_text: T::modifier_text,
                load: |bytes| T::load(bytes).map(Custom::new),
            }
        }
    }
}

impl PartialEq for Form {
    fn eq(&self, other: &Form) -> bool {
        self.tag == other.tag
    }
}

impl Debug for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Form({})", self.tag)
    }
}

/// A [`Datum`] of any type.
#[derive(Clone, Debug)]
pub struct Custom(pub(crate) Arc<dyn AnyDatum>);

impl Custom {
    pub fn new(datum: impl Datum) -> Custom {
        Custom(Arc::new(datum))
    }

    pub fn get<T: Datum>(&self) -> Option<&T> {
        (&*self.0 as &dyn Any).downcast_ref()
    }

    /// A type that can print it, for those who do not know its own.
    pub fn likely_type(&self) -> Type {
        crate::types::type_tagged(self.0.tag()).unwrap_or(Type::UNKNOWN)
    }

    pub(crate) fn load(tag: u32, bytes: &[u8]) -> Option<Custom> {
        (form_tagged(tag)?.load)(bytes)
    }

    /// Its tag and its stored form.
    pub(crate) fn stored(&self) -> (u32, Vec<u8>) {
        let mut bytes = Vec::new();
        self.0.store(&mut bytes);
        (self.0.tag(), bytes)
    }
}

impl Serialize for Custom {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.stored().serialize(serializer)
    }
}

/// The tools read catalogs without installing the extensions, so an unknown tag is carried along.
impl<'de> Deserialize<'de> for Custom {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Custom, D::Error> {
        let (tag, bytes) = <(u32, Vec<u8>)>::deserialize(deserializer)?;
        match form_tagged(tag) {
            Some(form) => (form.load)(&bytes).ok_or_else(|| serde::de::Error::custom("a value is malformed")),
            None => Ok(Custom(Arc::new(Unknown { tag, bytes }))),
        }
    }
}

/// The part of [`Datum`] that a trait object can have.
pub(crate) trait AnyDatum: Any + Debug + Send + Sync {
    fn tag(&self) -> u32;
    fn print(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()>;
    fn send(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()>;
    fn store(&self, out: &mut Vec<u8>);
    fn key(&self, out: &mut Vec<u8>);
    fn compare(&self, other: &Custom) -> Ordering;
    fn hash(&self, state: &mut dyn Hasher);
    fn partition_hash(&self, seed: u64) -> u64;
    fn caseless_text(&self) -> Option<&str> {
        None
    }
    fn memory_size(&self) -> usize;
    fn parts(&self) -> &[Value];
    fn fit(&self, ty: Type, explicit: bool) -> Result<Option<Value>>;
}

impl<T: Datum> AnyDatum for T {
    fn tag(&self) -> u32 {
        T::TAG
    }

    fn print(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        Datum::print(self, ty, env, out)
    }

    fn send(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        Datum::send(self, ty, env, out)
    }

    fn store(&self, out: &mut Vec<u8>) {
        Datum::store(self, out);
    }

    fn key(&self, out: &mut Vec<u8>) {
        Datum::key(self, out);
    }

    fn compare(&self, other: &Custom) -> Ordering {
        other.get().map_or_else(|| T::TAG.cmp(&other.0.tag()), |other| Datum::compare(self, other))
    }

    fn hash(&self, state: &mut dyn Hasher) {
        Datum::hash(self, state);
    }

    fn partition_hash(&self, seed: u64) -> u64 {
        Datum::partition_hash(self, seed)
    }

    fn caseless_text(&self) -> Option<&str> {
        Datum::caseless_text(self)
    }

    fn memory_size(&self) -> usize {
        size_of::<T>() + self.heap_size()
    }

    fn parts(&self) -> &[Value] {
        Datum::parts(self)
    }

    fn fit(&self, ty: Type, explicit: bool) -> Result<Option<Value>> {
        Ok(Datum::fit(self, ty, explicit)?.map(Value::custom))
    }
}

/// A value of a type that this process has not registered. It can only be written back.
#[derive(Debug)]
struct Unknown {
    tag: u32,
    bytes: Vec<u8>,
}

impl AnyDatum for Unknown {
    fn tag(&self) -> u32 {
        self.tag
    }

    fn print(&self, _: Type, _: &dyn Environment, _: &mut Vec<u8>) -> Result<()> {
        Err(Error::unsupported(format_args!("the type with tag {}", self.tag)))
    }

    fn send(&self, ty: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        self.print(ty, env, out)
    }

    fn store(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.bytes);
    }

    fn key(&self, out: &mut Vec<u8>) {
        self.store(out);
    }

    fn compare(&self, other: &Custom) -> Ordering {
        (self.tag, self.bytes.clone()).cmp(&other.stored())
    }

    fn hash(&self, state: &mut dyn Hasher) {
        state.write(&self.bytes);
    }

    fn partition_hash(&self, seed: u64) -> u64 {
        hash_bytes(&self.bytes, seed)
    }

    fn memory_size(&self) -> usize {
        self.bytes.len()
    }

    fn parts(&self) -> &[Value] {
        &[]
    }

    fn fit(&self, _: Type, _: bool) -> Result<Option<Value>> {
        Ok(None)
    }
}
