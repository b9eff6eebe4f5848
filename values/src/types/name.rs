//! The names of types, as SQL spells them.

use super::{Kind, Type, TypeCatalog};

impl Type {
    /// The name that messages use: `character varying`, `integer[]`.
    pub fn name(self, types: &dyn TypeCatalog) -> String {
        self.unmodified().full_name(types)
    }

    /// The name with its modifier: `character varying(10)`. User types are neither quoted nor qualified.
    pub fn full_name(self, types: &dyn TypeCatalog) -> String {
        let Ok(info) = self.info(types) else { return "???".to_owned() };
        let (name, suffix) = match self.unmodified() {
            Type::BOOL => ("boolean", ""),
            Type::CHAR => ("\"char\"", ""),
            Type::ANY => ("\"any\"", ""),
            Type::INT2 => ("smallint", ""),
            Type::INT4 => ("integer", ""),
            Type::INT8 => ("bigint", ""),
            Type::FLOAT4 => ("real", ""),
            Type::FLOAT8 => ("double precision", ""),
            Type::BPCHAR => ("character", ""),
            Type::VARCHAR => ("character varying", ""),
            Type::VARBIT => ("bit varying", ""),
            Type::TIME => ("time", " without time zone"),
            Type::TIMETZ => ("time", " with time zone"),
            Type::TIMESTAMP => ("timestamp", " without time zone"),
            Type::TIMESTAMPTZ => ("timestamp", " with time zone"),
            Type::INT2VECTOR | Type::OIDVECTOR => (info.name.as_str(), ""),
            _ => match info.kind {
                Kind::Array { element } => return Type { oid: element, ..self }.full_name(types) + "[]",
                _ => (info.name.as_str(), ""),
            },
        };
        format!("{name}{}{suffix}", self.modifier_text().unwrap_or_default())
    }
}
