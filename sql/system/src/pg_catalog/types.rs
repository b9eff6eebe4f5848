//! Types, and what orders and converts them.

use quorate_bind::Binder;
use quorate_catalog::collation::type_collation;
use quorate_catalog::{Acl, CastMethod, Catalog, Domain, EnumLabel, Oid, SearchPath, oids};
use quorate_context::Context;
use quorate_context::schema::computed::{ComputedRelation, Focus, computed};
use quorate_deparse::Deparser;
use quorate_values::range::RangeTypes;
use quorate_values::types::builtin_types;
use quorate_values::{
    CastContext, Category, Extension, Kind, Result, Type, TypeCatalog, TypeInfo, listed_cast,
};

use crate::functions::conversion_function;
use crate::tree_reference::TreeReference;
use crate::{acl, defined_types, relations, with_parts};

const FIRST_CAST: Oid = 10_500;

pub const RELATIONS: &[ComputedRelation] = computed! { in PG_CATALOG from Catalog |cx|
    pg_type = 1247 for ref row @ TypeRow { ref info, layout, domain, .. } in types(cx) => {
        oid: OID = info.oid,
        typname: NAME = info.name.clone(),
        typnamespace: OID = row.schema,
        typowner: OID = row.owner,
        typlen: INT2 = layout.length,
        typbyval: BOOL = layout.by_value,
        typtype: CHAR = match info.kind {
            Kind::Array { .. } if info.category == Category::Pseudo => 'p',
            Kind::Base | Kind::Array { .. } => 'b',
            Kind::Pseudo => 'p',
            Kind::Enum(_) => 'e',
            Kind::Domain { .. } => 'd',
            Kind::Composite(_) => 'c',
            Kind::Range(_) => 'r',
            Kind::Multirange(_) => 'm',
        },
        typcategory: CHAR = char::from(info.category as u8),
        typispreferred: BOOL = info.preferred,
        typisdefined: BOOL = true,
        typdelim: CHAR = Type::new(info.oid).element(cx.catalog()).unwrap_or(Type::new(info.oid)).delimiter(cx.catalog()),
        typrelid: OID = row.relation,
        typsubscript: REGPROC = 0,
        typelem: OID = match info.kind {
            Kind::Array { element } => element,
            _ if info.oid == Type::NAME.oid => Type::CHAR.oid,
            _ => 0,
        },
        typarray: OID = info.array,
        typinput: REGPROC = conversion_function(cx.catalog(), info, "in"),
        typoutput: REGPROC = conversion_function(cx.catalog(), info, "out"),
        typreceive: REGPROC = conversion_function(cx.catalog(), info, "recv"),
        typsend: REGPROC = conversion_function(cx.catalog(), info, "send"),
        typmodin: REGPROC = 0,
        typmodout: REGPROC = 0,
        typanalyze: REGPROC = 0,
        typalign: CHAR = layout.alignment,
        typstorage: CHAR = layout.storage,
        typnotnull: BOOL = domain.is_some_and(|domain| domain.not_null),
        typbasetype: OID = domain.map_or(0, |domain| domain.base.oid),
        typtypmod: INT4 = domain.map_or(-1, |domain| domain.base.modifier),
        typndims: INT4 = i32::from(domain.is_some() && info.category == Category::Array),
        typcollation: OID = type_collation(cx.catalog(), Type::new(info.oid)).map_or(0, |id| id.0),
        typdefaultbin: PG_NODE_TREE = domain.and_then(|domain| domain.default.as_ref())
            .map(|_| TreeReference::DomainDefault(info.oid)),
        typdefault: TEXT = domain.map(|domain| qualified_default(cx, domain)).transpose()?.flatten(),
        typacl: ACLITEM_ARRAY = acl::items(cx.catalog(), row.acl),
    }

    pg_enum = 3501
    for (ty, (label, place))
        in with_parts(defined_types(cx), |ty| ordered_labels(ty.labels().unwrap_or_default())) => {
        oid: OID = label.id,
        enumtypid: OID = ty.id,
        enumsortorder: FLOAT4 = f64::from(place),
        enumlabel: NAME = &label.name,
    }

    pg_cast = 2605 for Cast { id, source, target, context, function, method } in casts(cx) => {
        oid: OID = id,
        castsource: OID = source.oid,
        casttarget: OID = target.oid,
        castfunc: OID = function,
        castcontext: CHAR = match context {
            CastContext::Implicit => 'i',
            CastContext::Assignment => 'a',
            CastContext::Explicit => 'e',
        },
        castmethod: CHAR = method,
    }
};

struct TypeRow<'a> {
    info: TypeInfo,
    layout: Layout,
    schema: Oid,
    owner: Oid,
    acl: &'a Acl,
    /// Whose row type it is, or 0.
    relation: Oid,
    domain: Option<&'a Domain>,
}

fn types(cx: &Context) -> impl Iterator<Item = TypeRow<'_>> {
    let catalog = cx.catalog();
    let plain = move |info: TypeInfo, schema, owner| {
        let layout = Layout::of(catalog, Type::new(info.oid));
        TypeRow { info, layout, schema, owner, acl: &None, relation: 0, domain: None }
    };
    let known = move |id, schema, owner| Some(plain(catalog.user_type(id)?, schema, owner));
    let wanted = Focus::current(cx).and_then(|focus| focus.id);
    let builtin =
        builtin_types().filter(move |info| wanted.is_none_or(|id| id == info.oid)).filter_map(move |info| {
            let schema = catalog.builtin_type_schema(cx.database(), Type::new(info.oid))?;
            Some(plain(info.clone(), schema, oids::POSTGRES_ROLE))
        });
    let defined = defined_types(cx).flat_map(move |ty| {
        let element =
            known(ty.id, ty.schema, ty.owner).map(|row| TypeRow { acl: &ty.acl, domain: ty.domain(), ..row });
        [element, known(ty.array_type, ty.schema, ty.owner)]
    });
    let rows = relations(cx).flat_map(move |relation| {
        let acl =
            if relation.securable() == quorate_catalog::Securable::Type { &relation.acl } else { &None };
        let element = known(relation.row_type, relation.schema, relation.owner);
        [
            element.map(|row| TypeRow { acl, relation: relation.id, ..row }),
            known(relation.array_type, relation.schema, relation.owner),
        ]
    });
    builtin.chain(defined.chain(rows).flatten())
}

/// A domain's default, as it reads under any search path.
fn qualified_default(cx: &Context, domain: &Domain) -> Result<Option<String>> {
    let search_path = &SearchPath { schemas: vec![oids::PG_CATALOG], ..SearchPath::default() };
    let names = Binder { search_path, ..Binder::new(cx) };
    domain.default.as_ref().map(|default| Deparser::new(names, false).expression(default)).transpose()
}

/// How PostgreSQL would store a type. Quorate does not, but clients compare and decode by these.
#[derive(Clone, Copy)]
pub struct Layout {
    pub length: i16,
    pub by_value: bool,
    pub alignment: char,
    pub storage: char,
}

impl Layout {
    pub fn of(catalog: &Catalog, ty: Type) -> Self {
        let ty = ty.base(catalog).unmodified();
        let length = ty.info(catalog).map_or(-1, |info| info.length);
        let is_wide = |element| Self::of(catalog, element).alignment == 'd';
        let alignment = match length {
            _ if ty == Type::INTERVAL
                || ty == Type::TIMETZ
                || ty.category(catalog) == Category::Composite =>
            {
                'd'
            }
            -1 if ty.element(catalog).is_some_and(is_wide) => 'd',
            -1 if RangeTypes::of(ty, catalog).is_some_and(|types| is_wide(Type::new(types.subtype))) => 'd',
            _ if ty.category(catalog) == Category::Geometric => 'd',
            -1 | 4 | 12 => 'i',
            2 | 6 => 's',
            8 => 'd',
            _ => 'c',
        };
        let storage = match ty {
            Type::NUMERIC | Type::INET | Type::CIDR => 'm',
            Type::INT2VECTOR | Type::OIDVECTOR => 'p',
            _ if length == -1 => 'x',
            _ => 'p',
        };
        Self { length, by_value: matches!(length, 1 | 2 | 4 | 8), alignment, storage }
    }
}

pub struct Cast {
    pub id: Oid,
    pub source: Type,
    pub target: Type,
    context: CastContext,
    function: Oid,
    method: char,
}

impl Cast {
    pub fn extension(&self) -> Option<&'static Extension> {
        self.source.extension().or(self.target.extension()).filter(|_| self.id < oids::FIRST_USER)
    }
}

/// The casts that the database has, apart from those between arrays and those by way of text.
pub fn casts(cx: &Context) -> impl Iterator<Item = Cast> {
    let types = || builtin_types().map(|info| Type::new(info.oid));
    let listed = with_parts(types(), move |_| types())
        .filter_map(|(source, target)| Some((source, target, listed_cast(source, target)?)));
    let all = listed.zip(FIRST_CAST..).map(|((source, target, context), id)| Cast {
        id,
        source,
        target,
        context,
        function: 0,
        method: 'i',
    });
    let defined = quorate_catalog::Cast::all_of(cx.catalog(), cx.database()).map(|cast| Cast {
        id: cast.id,
        source: cast.source,
        target: cast.target,
        context: cast.context,
        function: super::callee_id(cast.function()),
        method: match cast.method {
            CastMethod::Function(_) => 'f',
            CastMethod::ViaText => 'i',
            CastMethod::Relabel => 'b',
        },
    });
    all.filter(|cast| cx.catalog().builtin_schema(cx.database(), cast.extension()).is_some()).chain(defined)
}

fn ordered_labels(labels: &[EnumLabel]) -> impl Iterator<Item = (&EnumLabel, f32)> {
    labels.iter().zip(quorate_values::types::sort_orders(labels.iter().map(|label| label.rank)))
}
