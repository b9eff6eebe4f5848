//! The commands that fire event triggers.

use quorate_catalog::DdlEvent;
use quorate_syntax::access::{AccessCommand, GrantTarget};
use quorate_syntax::ddl::{CommentTarget, Ddl, ObjectKind};
use quorate_values::{Result, bail};

/// What may follow `CREATE`, `ALTER` or `DROP` in PostgreSQL. A dump may name any of them in a filter.
#[rustfmt::skip]
const KINDS: &[&str] = &[
    "ACCESS METHOD", "AGGREGATE", "CAST", "COLLATION", "CONSTRAINT", "CONVERSION", "DOMAIN", "EXTENSION",
    "FOREIGN DATA WRAPPER", "FOREIGN TABLE", "FUNCTION", "INDEX", "LANGUAGE", "MATERIALIZED VIEW", "OPERATOR",
    "OPERATOR CLASS", "OPERATOR FAMILY", "POLICY", "PROCEDURE", "PUBLICATION", "ROUTINE", "RULE", "SCHEMA",
    "SEQUENCE", "SERVER", "STATISTICS", "SUBSCRIPTION", "TABLE", "TEXT SEARCH CONFIGURATION",
    "TEXT SEARCH DICTIONARY", "TEXT SEARCH PARSER", "TEXT SEARCH TEMPLATE", "TRANSFORM", "TRIGGER", "TYPE",
    "USER MAPPING", "VIEW",
];

#[rustfmt::skip]
const OTHER_TAGS: &[&str] = &[
    "ALTER DEFAULT PRIVILEGES", "ALTER LARGE OBJECT", "COMMENT", "CREATE TABLE AS", "DROP OWNED", "GRANT",
    "IMPORT FOREIGN SCHEMA", "REFRESH MATERIALIZED VIEW", "REVOKE", "SECURITY LABEL", "SELECT INTO",
];

const REWRITING_TAGS: &[&str] = &["ALTER MATERIALIZED VIEW", "ALTER TABLE", "ALTER TYPE"];

/// The kinds of object, and the other commands, that fire none.
const SILENT_KINDS: &[&str] = &["DATABASE", "EVENT TRIGGER", "ROLE", "SYSTEM", "TABLESPACE"];
#[rustfmt::skip]
const SILENT_TAGS: &[&str] = &[
    "ANALYZE", "CLUSTER", "COPY", "DELETE", "GRANT ROLE", "INSERT", "MERGE", "REASSIGN OWNED", "REINDEX",
    "REVOKE ROLE", "SELECT", "TRUNCATE TABLE", "UPDATE", "VACUUM",
];

fn is_among(tag: &str, kinds: &[&str], others: &[&str]) -> bool {
    let is_of_kind = |(verb, kind)| matches!(verb, "CREATE" | "ALTER" | "DROP") && kinds.contains(&kind);
    tag.split_once(' ').is_some_and(is_of_kind) || others.contains(&tag)
}

pub(super) fn fires(event: DdlEvent, tag: &str) -> bool {
    if event == DdlEvent::TableRewrite {
        REWRITING_TAGS.contains(&tag)
    } else {
        is_among(tag, KINDS, OTHER_TAGS)
    }
}

/// Whether a `COMMENT` or a `GRANT` is about something that fires none, which its tag does not tell.
pub(super) fn has_silent_object(statement: &Ddl) -> bool {
    match statement {
        Ddl::EventTrigger(_) => true,
        Ddl::Comment { target: CommentTarget::Object(object), .. } => {
            matches!(object.kind, ObjectKind::Database | ObjectKind::Role)
        }
        _ => granted_kind(statement) == Some(ObjectKind::Database),
    }
}

/// The kind of object that a statement about privileges names.
pub(super) fn granted_kind(statement: &Ddl) -> Option<ObjectKind> {
    match statement {
        Ddl::Access(AccessCommand::Privileges { target: GrantTarget::Objects(objects), .. }) => {
            objects.first().map(|it| it.kind)
        }
        Ddl::Access(AccessCommand::Privileges { target: GrantTarget::AllInSchemas(kind, _), .. }) => {
            Some(*kind)
        }
        Ddl::Access(AccessCommand::DefaultPrivileges(defaults)) => Some(defaults.kind),
        _ => None,
    }
}

/// A value of a filter on `TAG`, as it is stored.
pub(super) fn filter_value(event: DdlEvent, written: &str) -> Result<String> {
    let tag = written.to_ascii_uppercase();
    if fires(event, &tag) {
        Ok(tag)
    } else if event == DdlEvent::TableRewrite || is_among(&tag, SILENT_KINDS, SILENT_TAGS) {
        bail!(FEATURE_NOT_SUPPORTED, "event triggers are not supported for {written}")
    } else {
        bail!(SYNTAX_ERROR, "filter value \"{written}\" not recognized for filter variable \"tag\"")
    }
}
