//! `pg_describe_object`: what a row of `pg_depend` points at, in words.

use quorate_bind::Binder;
use quorate_catalog::{Object, Oid, PreinstalledExtension, RelationKind, TextSearchKind};
use quorate_context::{Context, indexing};
use quorate_values::{Call, Result, Type, Value};

use super::oid;
use crate::local_container;
use crate::pg_catalog::classes::{Class, defaulted_columns};
use crate::pg_catalog::types::casts;
use crate::pg_catalog::{class, default_id};

pub(super) fn describe_object(cx: &Context, call: &Call) -> Result<Value> {
    Ok(describe(cx, oid(call, 0)?, oid(call, 1)?, call.int(2)?).into())
}

fn describe(cx: &Context, class: Oid, id: Oid, column: i64) -> Option<String> {
    let (catalog, name) = (cx.catalog(), |ty| Binder::new(cx).object_name(ty, id));
    Some(match class {
        class::RELATION => relation(cx, id, column)?,
        class::TYPE => format!("type {}", name(Type::REGTYPE)?),
        class::FUNCTION => format!("function {}", name(Type::REGPROCEDURE)?),
        class::COLLATION => format!("collation {}", name(Type::REGCOLLATION)?),
        class::CONFIGURATION => format!("text search configuration {}", name(Type::REGCONFIG)?),
        class::DICTIONARY => format!("text search dictionary {}", name(Type::REGDICTIONARY)?),
        class::TEMPLATE => {
            let (schema, name, is_visible) =
                Binder::new(cx).text_search_name(TextSearchKind::Template, id)?;
            format!("text search template {}", Binder::new(cx).qualified(schema, &name, is_visible))
        }
        class::ACCESS_METHOD => {
            format!("access method {}", indexing::declared().methods().find(|method| method.oid == id)?.name)
        }
        class::SCHEMA => format!("schema {}", catalog.schema(id)?.name),
        class::ROLE => format!("role {}", catalog.role(id)?.name),
        class::DATABASE => format!("database {}", catalog.database(id)?.name),
        class::RULE => format!("rule _RETURN on {}", relation(cx, id, 0)?),
        class::EXTENSION => {
            let preinstalled =
                PreinstalledExtension::ALL.iter().find(|known| known.id == id).map(|known| known.name);
            format!("extension {}", preinstalled.or_else(|| Some(&catalog.extension(id)?.name))?)
        }
        class::OPERATOR => format!("operator {}", name(Type::REGOPERATOR)?),
        class::STATISTICS => {
            let (object, names) = (catalog.statistics(id)?, Binder::new(cx));
            let visible = crate::pg_catalog::extended_statistics::is_visible(names, object);
            format!("statistics object {}", names.qualified(object.schema, &object.name, visible))
        }
        class::CAST => {
            let (cast, names) = (casts(cx).find(|cast| cast.id == id)?, Binder::new(cx));
            format!("cast from {} to {}", names.type_text(cast.source), names.type_text(cast.target))
        }
        class::TRIGGER => {
            let (table, trigger) = catalog.trigger(id)?;
            format!("trigger {} on {}", trigger.name, relation(cx, table.id, 0)?)
        }
        class::POLICY => {
            let (table, policy) = catalog.policy(id)?;
            format!("policy {} on {}", policy.name, relation(cx, table.id, 0)?)
        }
        class::EVENT_TRIGGER => format!("event trigger {}", catalog.event_trigger(id)?.name),
        class::CONSTRAINT => match local_container(cx, id)? {
            Object::Relation(table) => {
                format!("constraint {} on {}", table.constraint(id)?.name, relation(cx, table.id, 0)?)
            }
            Object::Type(ty) => {
                format!("constraint {}", ty.domain()?.checks.iter().find(|check| check.id == id)?.name)
            }
            _ => return None,
        },
        class::DEFAULT => {
            let mut defaults = crate::with_parts(crate::relations(cx), defaulted_columns);
            let (table, column) =
                defaults.find(|(table, column)| default_id(table.id, column.number) == id)?;
            format!("default value for {}", relation(cx, table.id, column.number.into())?)
        }
        _ => return None,
    })
}

fn relation(cx: &Context, id: Oid, column: i64) -> Option<String> {
    let class = Class::find(cx, id)?;
    let noun = match class.kind() {
        'i' | 'I' => "index",
        'v' => RelationKind::View.noun(),
        _ => class.table.kind.noun(),
    };
    let whole = format!("{noun} {}", Binder::new(cx).object_name(Type::REGCLASS, id)?);
    if column == 0 {
        return Some(whole);
    }
    let column = class.table.live_columns().find(|each| i64::from(each.number) == column)?;
    Some(format!("column {} of {whole}", column.name))
}
