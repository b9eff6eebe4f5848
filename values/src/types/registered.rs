//! The types that are declared in folders of their own, with their casts: Quorate's, and its extensions'.

use std::collections::BTreeMap;
use std::sync::{LazyLock, OnceLock};

use rustc_hash::FxHashMap;

use super::{Category, Kind, Oid, Type, TypeInfo};
use crate::collation::Collated;
use crate::registry::ScalarFn;
use crate::tid::LongTid;
use crate::{CastContext, Datum, Extension, Form, Registry, Text, Volatility};

/// What declares some types, and what declares their functions and operators.
type Family = (fn(&mut Types), fn(&mut Registry));

/// The registered types that every database has. They take PostgreSQL's oids.
pub(crate) const FAMILIES: &[Family] = &[
    (crate::lsn::types, crate::lsn::functions),
    (crate::macaddr::types, crate::macaddr::functions),
    (crate::money::types, crate::money::functions),
    (crate::geometry::types, crate::geometry::functions),
    (crate::range::types, crate::range::functions),
    (crate::text_search::types, crate::text_search::functions),
    (crate::xid::types, crate::xid::functions),
    (super::refcursor::types, |_| {}),
];

static CORE: LazyLock<Types> = LazyLock::new(|| Types::declared_by(FAMILIES.iter().map(|family| family.0)));
static EXTENSIONS: OnceLock<(Types, &[&Extension])> = OnceLock::new();

pub struct RegisteredType {
    /// Of category `User` and of varying length, unless its declarer says otherwise.
    pub info: TypeInfo,
    /// How the names of its `in`, `out`, `recv` and `send` functions start: by default, as in `hstore_in`.
    pub function_stem: Text,
    /// Values as text, for property tests and fuzzing. Include extremes, and equal values that differ.
    pub samples: &'static [&'static str],
    pub subscripting: Option<Subscripting>,
    array: TypeInfo,
}

/// The signatures of the functions behind a type's one subscript.
#[derive(Clone, Copy)]
pub struct Subscripting {
    /// Takes the value and the subscript, and gives the part.
    pub get: &'static str,
    /// Takes the new part too, and gives the new value.
    pub set: &'static str,
}

pub struct RegisteredCast {
    pub volatility: Volatility,
    pub(crate) context: CastContext,
    pub(crate) body: ScalarFn,
}

/// A table of types and casts. Declaring panics on a repeated oid, name or cast.
#[derive(Default)]
pub struct Types {
    types: Vec<RegisteredType>,
    /// Array types lead to their elements.
    by_oid: FxHashMap<Oid, usize>,
    by_name: FxHashMap<Text, Type>,
    /// The first type of each [`Datum::TAG`].
    by_tag: FxHashMap<u32, usize>,
    casts: BTreeMap<(Oid, Oid), RegisteredCast>,
}

impl Types {
    fn declared_by(declarers: impl Iterator<Item = fn(&mut Types)>) -> Types {
        let mut types = Types::default();
        declarers.for_each(|declare| declare(&mut types));
        types
    }

    /// Declares a type, and the type of its arrays.
    pub fn add<T: Datum>(
        &mut self,
        ty: Type,
        name: &str,
        array: Oid,
        samples: &'static [&'static str],
    ) -> &mut RegisteredType {
        let info = TypeInfo {
            oid: ty.oid,
            name: name.into(),
            kind: Kind::Base,
            category: Category::User,
            preferred: false,
            length: -1,
            array,
            form: Some(Form::of::<T>()),
        };
        let array = TypeInfo {
            oid: array,
            name: format!("_{name}").into(),
            kind: Kind::Array { element: ty.oid },
            category: Category::Array,
            array: 0,
            form: None,
            ..info.clone()
        };
        let index = self.types.len();
        for each in [&info, &array] {
            let is_new = self.by_oid.insert(each.oid, index).is_none()
                && self.by_name.insert(each.name.clone(), Type::new(each.oid)).is_none();
            assert!(is_new, "type {} or its oid is declared twice", each.name);
        }
        self.by_tag.entry(T::TAG).or_insert(index);
        self.types.push(RegisteredType {
            info,
            function_stem: format!("{name}_").into(),
            samples,
            subscripting: None,
            array,
        });
        &mut self.types[index]
    }

    /// Declares a cast, immutable unless the caller then says otherwise. Those by way of text need no declaring.
    pub fn cast(
        &mut self,
        from: Type,
        to: Type,
        context: CastContext,
        body: ScalarFn,
    ) -> &mut RegisteredCast {
        assert!(!self.casts.contains_key(&(from.oid, to.oid)), "a cast is declared twice");
        let cast = RegisteredCast { volatility: Volatility::Immutable, context, body };
        self.casts.entry((from.oid, to.oid)).or_insert(cast)
    }
}

fn tables() -> impl Iterator<Item = &'static Types> {
    [&*CORE].into_iter().chain(EXTENSIONS.get().map(|installed| &installed.0))
}

pub(crate) fn install_extensions(extensions: &'static [&'static Extension]) {
    EXTENSIONS.get_or_init(|| (Types::declared_by(extensions.iter().map(|each| each.types)), extensions));
}

pub(crate) fn installed_extensions() -> &'static [&'static Extension] {
    EXTENSIONS.get().map_or(&[], |installed| installed.1)
}

pub fn registered_types() -> impl Iterator<Item = &'static RegisteredType> {
    tables().flat_map(|table| &table.types)
}

/// The registered type with this oid, or whose arrays have it.
pub fn registered_type(oid: Oid) -> Option<&'static RegisteredType> {
    tables().find_map(|table| Some(&table.types[*table.by_oid.get(&oid)?]))
}

pub(super) fn infos() -> impl Iterator<Item = &'static TypeInfo> {
    registered_types().flat_map(|ty| [&ty.info, &ty.array])
}

pub(super) fn find(oid: Oid) -> Option<&'static TypeInfo> {
    // Users' types are asked about often, and are all above these.
    if oid >= crate::extension::EXTENSION_OIDS.end {
        return None;
    }
    registered_type(oid).map(|ty| if ty.info.oid == oid { &ty.info } else { &ty.array })
}

pub(super) fn named(name: &str) -> Option<Type> {
    tables().find_map(|table| table.by_name.get(name).copied())
}

fn tagged(tag: u32) -> Option<&'static TypeInfo> {
    tables().find_map(|table| Some(&table.types[*table.by_tag.get(&tag)?].info))
}

pub(crate) fn form_tagged(tag: u32) -> Option<&'static Form> {
    // Neither of the first two has an SQL type of its own.
    match tag {
        Collated::TAG => Some(Form::of::<Collated>()),
        LongTid::TAG => Some(Form::of::<LongTid>()),
        _ => tagged(tag)?.form,
    }
}

pub(crate) fn type_tagged(tag: u32) -> Option<Type> {
    tagged(tag).map(|info| Type::new(info.oid))
}

pub(crate) fn registered_cast(from: Type, to: Type) -> Option<&'static RegisteredCast> {
    tables().find_map(|table| table.casts.get(&(from.oid, to.oid)))
}
