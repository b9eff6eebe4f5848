//! How messages describe objects.

use quorate_bind::AnyOperator;
use quorate_catalog::{Catalog, Dependent, Object, Oid};
use quorate_values::Type;
use quorate_values::encoding::text::quote_identifier;

use super::draft::Draft;
use super::lookup;

pub(super) fn type_list(catalog: &Catalog, types: &[Type]) -> String {
    types.iter().map(|ty| ty.name(catalog)).collect::<Vec<_>>().join(",")
}

/// A name as SQL would write it here: with its schema, unless that is on the search path.
fn qualified(draft: &Draft, schema: Option<Oid>, name: &str) -> String {
    match schema
        .filter(|id| !draft.search_path().schemas.contains(id))
        .and_then(|id| draft.catalog().schema(id))
    {
        Some(schema) => format!("{}.{}", quote_identifier(&schema.name), quote_identifier(name)),
        None => quote_identifier(name).into_owned(),
    }
}

pub(super) fn describe_object(draft: &Draft, object: &Object) -> String {
    let noun = lookup::kind_of(draft.catalog(), object.id()).map_or("object", |kind| kind.noun());
    let name = qualified(draft, object.schema(), object.name());
    match object {
        Object::Function(function) => {
            format!("{noun} {name}({})", type_list(draft.catalog(), &function.input_types()))
        }
        Object::Operator(operator) => {
            format!("{noun} {}", AnyOperator::User(operator).text(draft.binder(), true))
        }
        Object::Cast(cast) => {
            let [source, target] = [cast.source, cast.target].map(|ty| draft.binder().type_text(ty));
            format!("{noun} from {source} to {target}")
        }
        Object::Statistics(_) => format!("{noun} object {name}"),
        _ => format!("{noun} {name}"),
    }
}

pub(super) fn describe(draft: &Draft, dependent: Dependent) -> String {
    let Some(container) = draft.catalog().container(dependent.id()) else { return "an object".to_owned() };
    let whole = describe_object(draft, container);
    let part = container.names().into_iter().find(|(_, _, id)| *id == dependent.id());
    let part = part.map_or("", |(_, name, _)| name);
    let column =
        |number| draft.catalog().relation(container.id()).map_or("", |table| &table.column(number).name);
    match dependent {
        Dependent::Object(_) => whole,
        Dependent::Published(id) if let Some(it) = draft.catalog().subscription(id) => {
            format!("subscription {}", it.name)
        }
        Dependent::Published(id) => {
            let Some(publication) = draft.catalog().publication_of(id) else { return whole };
            let table = publication.tables.iter().find(|listed| listed.id == id);
            let of = table.map(|listed| {
                format!("publication of {} in ", describe(draft, Dependent::Object(listed.table)))
            });
            format!("{}publication {}", of.unwrap_or_default(), publication.name)
        }
        Dependent::Column(_, number) => format!("column {} of {whole}", column(number)),
        Dependent::Default(_, number) => {
            format!("default value for column {} of {whole}", column(number))
        }
        Dependent::Index(_) => format!("index {}", qualified(draft, container.schema(), part)),
        Dependent::Constraint(_) => format!("constraint {part} on {whole}"),
        Dependent::Policy(id) => {
            format!("policy {} on {whole}", draft.catalog().policy(id).map_or("", |(_, policy)| &policy.name))
        }
        Dependent::Trigger(id) => match draft.catalog().trigger(id) {
            Some((_, trigger)) => format!("trigger {} on {whole}", trigger.name),
            None => format!("event trigger {}", draft.catalog().event_trigger(id).map_or("", |it| &it.name)),
        },
    }
}
