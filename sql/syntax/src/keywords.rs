//! PostgreSQL 15's classes of keywords, which say where a word may be a name without quotes.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reservation {
    /// The word may be any name.
    None,
    /// May name a column or table, but no function or type.
    ColumnName,
    /// May name a function or type, but no column or table.
    FunctionName,
    /// The word may only follow `AS` or a dot.
    Reserved,
}

#[rustfmt::skip]
pub fn reservation(word: &str) -> Reservation {
    match word {
        "all" | "analyse" | "analyze" | "and" | "any" | "array" | "as" | "asc" | "asymmetric" | "both" | "case"
        | "cast" | "check" | "collate" | "column" | "constraint" | "create" | "current_catalog"
        | "current_date" | "current_role" | "current_time" | "current_timestamp" | "current_user" | "default"
        | "deferrable" | "desc" | "distinct" | "do" | "else" | "end" | "except" | "false" | "fetch" | "for"
        | "foreign" | "from" | "grant" | "group" | "having" | "in" | "initially" | "intersect" | "into"
        | "lateral" | "leading" | "limit" | "localtime" | "localtimestamp" | "not" | "null" | "offset" | "on"
        | "only" | "or" | "order" | "placing" | "primary" | "references" | "returning" | "select"
        | "session_user" | "some" | "symmetric" | "table" | "then" | "to" | "trailing" | "true" | "union"
        | "unique" | "user" | "using" | "variadic" | "when" | "where" | "window" | "with"
            => Reservation::Reserved,
        "authorization" | "binary" | "collation" | "concurrently" | "cross" | "current_schema" | "freeze"
        | "full" | "ilike" | "inner" | "is" | "isnull" | "join" | "left" | "like" | "natural" | "notnull"
        | "outer" | "overlaps" | "right" | "similar" | "tablesample" | "verbose"
            => Reservation::FunctionName,
        "between" | "bigint" | "bit" | "boolean" | "char" | "character" | "coalesce" | "dec" | "decimal"
        | "exists" | "extract" | "float" | "greatest" | "grouping" | "inout" | "int" | "integer" | "interval"
        | "least" | "national" | "nchar" | "none" | "normalize" | "nullif" | "numeric" | "out" | "overlay"
        | "position" | "precision" | "real" | "row" | "setof" | "smallint" | "substring" | "time"
        | "timestamp" | "treat" | "trim" | "values" | "varchar" | "xmlattributes" | "xmlconcat" | "xmlelement"
        | "xmlexists" | "xmlforest" | "xmlnamespaces" | "xmlparse" | "xmlpi" | "xmlroot" | "xmlserialize"
        | "xmltable"
            => Reservation::ColumnName,
        _ => Reservation::None,
    }
}

/// Whether the word can name a result column only after `AS`.
#[rustfmt::skip]
pub fn needs_as(word: &str) -> bool {
    matches!(
        word,
        "array" | "as" | "char" | "character" | "create" | "day" | "except" | "fetch" | "filter" | "for" | "from"
        | "grant" | "group" | "having" | "hour" | "intersect" | "into" | "isnull" | "limit" | "minute" | "month"
        | "notnull" | "offset" | "on" | "order" | "over" | "overlaps" | "precision" | "returning" | "second"
        | "to" | "union" | "varying" | "where" | "window" | "with" | "within" | "without" | "year"
    )
}
