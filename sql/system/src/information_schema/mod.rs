//! The views of `information_schema`. Each lists only what the current user owns or has a privilege on.
//!
//! Columns have the base types of the standard's domains, which is also all that a client is told of them.

pub(super) mod constraints;
pub(super) mod privileges;
pub(super) mod routines;
pub(super) mod tables;
pub(super) mod triggers;

use quorate_catalog::{Column, Oid, Relation};
use quorate_context::{Context, access};
use quorate_values::{Category, Type};

use super::name_of;
use super::pg_catalog::views::of_kinds;

/// PostgreSQL's limit on the size of a string.
const MAX_STRING_BYTES: usize = 1 << 30;

fn database(cx: &Context) -> Option<&str> {
    name_of(cx, cx.database())
}

fn yes_or_no(truth: bool) -> &'static str {
    if truth { "YES" } else { "NO" }
}

/// The relations of these kinds that the user may know of.
fn known_relations<'a>(cx: &'a Context, kinds: &'a str) -> impl Iterator<Item = &'a Relation> {
    of_kinds(cx, kinds).filter(move |relation| {
        let is_foreign = relation.is_temporary() && cx.search_path().temporary != Some(relation.schema);
        !is_foreign && (knows_whole(cx, relation.id) || known_columns(cx, relation).next().is_some())
    })
}

fn known_columns<'a>(cx: &Context, relation: &'a Relation) -> impl Iterator<Item = &'a Column> + use<'a> {
    let (authority, knows_all) = (access::authority(cx), knows_whole(cx, relation.id));
    relation.live_columns().filter(move |column| knows_all || !authority.column_privileges(column).is_empty())
}

fn knows_whole(cx: &Context, id: Oid) -> bool {
    owns(cx, id) || !access::privileges(cx, id).is_empty()
}

fn owns(cx: &Context, id: Oid) -> bool {
    let owner = cx.catalog().object(id).and_then(|object| object.owner());
    owner.is_some_and(|owner| access::authority(cx).acts_as(owner))
}

/// A type, as the standard describes it.
#[derive(Clone, Copy)]
struct DataType<'a> {
    cx: &'a Context,
    ty: Type,
}

impl<'a> DataType<'a> {
    /// A domain is described by the type directly beneath it.
    fn beneath(cx: &'a Context, ty: Type) -> Self {
        let domain = cx.catalog().defined_type(ty.oid).and_then(|defined| defined.domain());
        Self { cx, ty: domain.map_or(ty, |domain| domain.base) }
    }

    fn name(self) -> String {
        match self.ty.builtin() {
            _ if self.ty.category(self.cx) == Category::Array => "ARRAY".to_owned(),
            Some(_) if self.ty.extension().is_none() => self.ty.name(self.cx),
            _ => "USER-DEFINED".to_owned(),
        }
    }

    fn udt_schema(self) -> Option<&'a str> {
        let schema = self.cx.catalog().container(self.ty.oid).filter(|_| self.ty.builtin().is_none());
        let builtin = || self.cx.catalog().builtin_type_schema(self.cx.database(), self.ty);
        name_of(self.cx, schema.and_then(|object| object.schema()).or_else(builtin)?)
    }

    fn udt_name(self) -> Option<quorate_values::Text> {
        self.ty.info(self.cx).ok().map(|info| info.name.clone())
    }

    fn length(self) -> Option<usize> {
        self.ty.declared_length().filter(|_| self.ty.element(self.cx).is_none())
    }

    fn octets(self) -> Option<usize> {
        let is_string = matches!(self.ty.unmodified(), Type::TEXT | Type::VARCHAR | Type::BPCHAR);
        is_string.then(|| self.length().map_or(MAX_STRING_BYTES, |length| length * char::MAX.len_utf8()))
    }

    fn precision(self) -> Option<i32> {
        match self.ty.unmodified() {
            Type::INT2 => Some(16),
            Type::INT4 => Some(32),
            Type::INT8 => Some(64),
            Type::FLOAT4 => Some(f32::MANTISSA_DIGITS as i32),
            Type::FLOAT8 => Some(f64::MANTISSA_DIGITS as i32),
            Type::NUMERIC => self.ty.precision_and_scale().map(|(precision, _)| precision),
            _ => None,
        }
    }

    fn radix(self) -> Option<i32> {
        if self.ty.is(Type::NUMERIC) { Some(10) } else { self.precision().map(|_| 2) }
    }

    fn scale(self) -> Option<i32> {
        match self.ty.unmodified() {
            Type::INT2 | Type::INT4 | Type::INT8 => Some(0),
            Type::NUMERIC => self.ty.precision_and_scale().map(|(_, scale)| scale),
            _ => None,
        }
    }

    fn datetime_precision(self) -> Option<u32> {
        match self.ty.category(self.cx) {
            _ if self.ty.is(Type::DATE) => Some(0),
            Category::DateTime | Category::Timespan => Some(self.ty.second_precision().unwrap_or(6)),
            _ => None,
        }
    }

    fn interval_type(self) -> Option<String> {
        let name = self.ty.is(Type::INTERVAL).then(|| self.ty.full_name(self.cx))?;
        name.strip_prefix("interval ").map(str::to_uppercase)
    }
}
