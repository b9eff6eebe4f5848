//! The built-in types, under PostgreSQL's oids.

use super::{Category, Kind, Oid, Type, TypeInfo, registered};
use crate::Text;

const fn describe(oid: Oid, name: &'static str, category: Category, length: i16, array: Oid) -> TypeInfo {
    let kind = match (Type::new(oid), category) {
        (Type::INT2VECTOR, _) => Kind::Array { element: Type::INT2.oid },
        (Type::OIDVECTOR, _) => Kind::Array { element: Type::OID.oid },
        (_, Category::Pseudo | Category::Unknown) => Kind::Pseudo,
        _ => Kind::Base,
    };
    let preferred = matches!(
        Type::new(oid),
        Type::BOOL
            | Type::TEXT
            | Type::OID
            | Type::FLOAT8
            | Type::INET
            | Type::TIMESTAMPTZ
            | Type::INTERVAL
            | Type::VARBIT
    );
    TypeInfo { oid, name: Text::new_static(name), kind, category, preferred, length, array, form: None }
}

const fn describe_array(oid: Oid, name: &'static str, element: Oid) -> TypeInfo {
    TypeInfo {
        oid,
        name: Text::new_static(name),
        kind: Kind::Array { element },
        category: if element == Type::RECORD.oid { Category::Pseudo } else { Category::Array },
        preferred: false,
        length: -1,
        array: 0,
        form: None,
    }
}

macro_rules! types {
    ($($constant:ident $oid:literal $name:literal $category:ident $length:literal
        $([$array_constant:ident $array:literal])?;)*) => {
        impl Type {$(
            pub const $constant: Type = Type::new($oid);
            $(pub const $array_constant: Type = Type::new($array);)?
        )*}

        const OIDS: &[Oid] = &[$($oid, $($array,)?)*];

        pub(super) fn find(oid: Oid) -> Option<&'static TypeInfo> {
            match oid {
                $($oid => {
                    static INFO: TypeInfo = describe($oid, $name, Category::$category, $length, 0 $(+ $array)?);
                    Some(&INFO)
                }
                $($array => {
                    static INFO: TypeInfo = describe_array($array, concat!("_", $name), $oid);
                    Some(&INFO)
                })?)*
                _ => registered::find(oid),
            }
        }

        /// The built-in type with this `pg_type` name, such as `int4` or `_text`. It may be an extension's.
        pub fn builtin_named(name: &str) -> Option<Type> {
            let (element, is_array) = name.strip_prefix('_').map_or((name, false), |rest| (rest, true));
            let (oid, array) = match element {
                $($name => ($oid, 0 $(+ $array)?),)*
                _ => return registered::named(name),
            };
            if is_array { (array != 0).then_some(Type::new(array)) } else { Some(Type::new(oid)) }
        }
    };
}

types! {
    BOOL 16 "bool" Boolean 1 [BOOL_ARRAY 1000];
    BYTEA 17 "bytea" User -1 [BYTEA_ARRAY 1001];
    CHAR 18 "char" Internal 1 [CHAR_ARRAY 1002];
    NAME 19 "name" String 64 [NAME_ARRAY 1003];
    INT8 20 "int8" Numeric 8 [INT8_ARRAY 1016];
    INT2 21 "int2" Numeric 2 [INT2_ARRAY 1005];
    INT2VECTOR 22 "int2vector" Array -1 [INT2VECTOR_ARRAY 1006];
    INT4 23 "int4" Numeric 4 [INT4_ARRAY 1007];
    REGPROC 24 "regproc" Numeric 4 [REGPROC_ARRAY 1008];
    TEXT 25 "text" String -1 [TEXT_ARRAY 1009];
    OID 26 "oid" Numeric 4 [OID_ARRAY 1028];
    TID 27 "tid" User 6 [TID_ARRAY 1010];
    XID 28 "xid" User 4 [XID_ARRAY 1011];
    CID 29 "cid" User 4 [CID_ARRAY 1012];
    OIDVECTOR 30 "oidvector" Array -1 [OIDVECTOR_ARRAY 1013];
    JSON 114 "json" User -1 [JSON_ARRAY 199];
    PG_NODE_TREE 194 "pg_node_tree" Internal -1;
    CIDR 650 "cidr" Network -1 [CIDR_ARRAY 651];
    FLOAT4 700 "float4" Numeric 4 [FLOAT4_ARRAY 1021];
    FLOAT8 701 "float8" Numeric 8 [FLOAT8_ARRAY 1022];
    UNKNOWN 705 "unknown" Unknown -2;
    INET 869 "inet" Network -1 [INET_ARRAY 1041];
    ACLITEM 1033 "aclitem" User 12 [ACLITEM_ARRAY 1034];
    BPCHAR 1042 "bpchar" String -1 [BPCHAR_ARRAY 1014];
    VARCHAR 1043 "varchar" String -1 [VARCHAR_ARRAY 1015];
    DATE 1082 "date" DateTime 4 [DATE_ARRAY 1182];
    TIME 1083 "time" DateTime 8 [TIME_ARRAY 1183];
    TIMESTAMP 1114 "timestamp" DateTime 8 [TIMESTAMP_ARRAY 1115];
    TIMESTAMPTZ 1184 "timestamptz" DateTime 8 [TIMESTAMPTZ_ARRAY 1185];
    INTERVAL 1186 "interval" Timespan 16 [INTERVAL_ARRAY 1187];
    TIMETZ 1266 "timetz" DateTime 12 [TIMETZ_ARRAY 1270];
    BIT 1560 "bit" BitString -1 [BIT_ARRAY 1561];
    VARBIT 1562 "varbit" BitString -1 [VARBIT_ARRAY 1563];
    NUMERIC 1700 "numeric" Numeric -1 [NUMERIC_ARRAY 1231];
    REGPROCEDURE 2202 "regprocedure" Numeric 4 [REGPROCEDURE_ARRAY 2207];
    REGOPER 2203 "regoper" Numeric 4 [REGOPER_ARRAY 2208];
    REGOPERATOR 2204 "regoperator" Numeric 4 [REGOPERATOR_ARRAY 2209];
    REGCLASS 2205 "regclass" Numeric 4 [REGCLASS_ARRAY 2210];
    REGTYPE 2206 "regtype" Numeric 4 [REGTYPE_ARRAY 2211];
    RECORD 2249 "record" Pseudo -1 [RECORD_ARRAY 2287];
    CSTRING 2275 "cstring" Pseudo -2 [CSTRING_ARRAY 1263];
    ANY 2276 "any" Pseudo 4;
    ANYARRAY 2277 "anyarray" Pseudo -1;
    VOID 2278 "void" Pseudo 4;
    TRIGGER 2279 "trigger" Pseudo 4;
    INTERNAL 2281 "internal" Pseudo 8;
    ANYELEMENT 2283 "anyelement" Pseudo 4;
    ANYNONARRAY 2776 "anynonarray" Pseudo 4;
    ANYRANGE 3831 "anyrange" Pseudo -1;
    ANYMULTIRANGE 4537 "anymultirange" Pseudo -1;
    ANYCOMPATIBLEMULTIRANGE 4538 "anycompatiblemultirange" Pseudo -1;
    ANYCOMPATIBLERANGE 5080 "anycompatiblerange" Pseudo -1;
    UUID 2950 "uuid" User 16 [UUID_ARRAY 2951];
    ANYENUM 3500 "anyenum" Pseudo 4;
    REGCONFIG 3734 "regconfig" Numeric 4 [REGCONFIG_ARRAY 3735];
    EVENT_TRIGGER 3838 "event_trigger" Pseudo 4;
    REGDICTIONARY 3769 "regdictionary" Numeric 4 [REGDICTIONARY_ARRAY 3770];
    JSONB 3802 "jsonb" User -1 [JSONB_ARRAY 3807];
    JSONPATH 4072 "jsonpath" User -1 [JSONPATH_ARRAY 4073];
    REGNAMESPACE 4089 "regnamespace" Numeric 4 [REGNAMESPACE_ARRAY 4090];
    REGROLE 4096 "regrole" Numeric 4 [REGROLE_ARRAY 4097];
    REGCOLLATION 4191 "regcollation" Numeric 4 [REGCOLLATION_ARRAY 4192];
    ANYCOMPATIBLE 5077 "anycompatible" Pseudo 4;
    ANYCOMPATIBLEARRAY 5078 "anycompatiblearray" Pseudo -1;
    ANYCOMPATIBLENONARRAY 5079 "anycompatiblenonarray" Pseudo 4;
}

pub fn builtin_types() -> impl Iterator<Item = &'static TypeInfo> {
    OIDS.iter().filter_map(|&oid| find(oid)).chain(registered::infos())
}
