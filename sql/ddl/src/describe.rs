//! How messages describe objects.

use quorate_catalog::{Dependent, Object, Oid};
use quorate_values::Type;
use quorate_values::encoding::text::quote_identifier;

use super::draft::Draft;

impl Draft<'_> {
    pub(super) fn type_list(&self, types: &[Type]) -> String {
        types.iter().map(|ty| ty.name(&self.catalog)).collect::<Vec<_>>().join(",")
    }

    /// A name as SQL would write it here: with its schema, unless that is on the search path.
    fn qualified(&self, schema: Option<Oid>, name: &str) -> String {
        match schema
            .filter(|id| !self.search_path.schemas.contains(id))
            .and_then(|id| self.catalog.schema(id))
        {
            Some(schema) => format!("{}.{}", quote_identifier(&schema.name), quote_identifier(name)),
            None => quote_identifier(name).into_owned(),
        }
    }

    pub fn describe_object(&self, object: &Object) -> String {
        let noun = self.kind_of(object.id()).map_or("object", |kind| kind.noun());
        let name = self.qualified(object.schema(), object.name());
        match object {
            Object::Function(function) => {
                format!("{noun} {name}({})", self.type_list(&function.input_types()))
            }
            _ => format!("{noun} {name}"),
        }
    }

    pub fn describe(&self, dependent: Dependent) -> String {
        let Some(container) = self.catalog.container(dependent.id()) else { return "an object".to_owned() };
        let whole = self.describe_object(container);
        let part = container.names().into_iter().find(|(_, _, id)| *id == dependent.id());
        let part = part.map_or("", |(_, name, _)| name);
        let column =
            |number| self.catalog.relation(container.id()).map_or("", |table| &table.column(number).name);
        match dependent {
            Dependent::Object(_) => whole,
            Dependent::Column(_, number) => format!("column {} of {whole}", column(number)),
            Dependent::Default(_, number) => {
                format!("default value for column {} of {whole}", column(number))
            }
            Dependent::Index(_) => format!("index {}", self.qualified(container.schema(), part)),
            Dependent::Constraint(_) => format!("constraint {part} on {whole}"),
        }
    }
}
