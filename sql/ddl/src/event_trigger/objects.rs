//! Objects and their parts, as PostgreSQL identifies them to an event trigger.

use quorate_catalog::{
    Address, Catalog, ColumnDefault, Dependent, Function, Object, Oid, Relation, RelationKind, UserType,
};
use quorate_system::{class, default_id};
use quorate_values::Type;
use quorate_values::encoding::text::quote_identifier;

use crate::lookup;

#[derive(Clone)]
pub(super) struct Identified {
    /// What it is, or what it is dropped with.
    pub dependent: Dependent,
    pub class: Oid,
    pub address: Address,
    pub kind: String,
    pub schema: Option<String>,
    /// Its name, if that and the schema tell it from all others of its kind.
    pub name: Option<String>,
    pub identity: String,
    pub names: Vec<String>,
    pub arguments: Vec<String>,
    pub comment: Option<String>,
}

impl Identified {
    pub fn is(&self, other: &Self) -> bool {
        (self.class, self.address) == (other.class, other.address)
    }

    /// Another object of the same schema.
    fn sibling(&self, class: Oid, id: Oid, kind: &str, name: &str) -> Self {
        let names: Vec<_> = self.schema.iter().cloned().chain([name.to_owned()]).collect();
        let identity = names.iter().map(|name| quote_identifier(name)).collect::<Vec<_>>().join(".");
        let (address, kind, name) = (Address::whole(id), kind.to_owned(), Some(name.to_owned()));
        Self { class, address, kind, name, identity, names, comment: None, ..self.clone() }
    }

    /// Something that is named within this object.
    fn part(
        &self,
        dependent: Dependent,
        class: Oid,
        kind: &str,
        name: &str,
        comment: &Option<String>,
    ) -> Self {
        Self {
            dependent,
            class,
            address: Address::whole(dependent.id()),
            kind: kind.to_owned(),
            name: None,
            identity: format!("{} on {}", quote_identifier(name), self.identity),
            names: [&self.names[..], &[name.to_owned()]].concat(),
            comment: comment.clone(),
            ..self.clone()
        }
    }

    /// A type of the same name as this object, and the type of arrays of it.
    fn types(&self, id: Oid, array: Oid) -> [Self; 2] {
        let name = self.name.as_deref().unwrap_or_default();
        [(id, name.to_owned(), ""), (array, format!("_{name}"), "[]")].map(|(id, name, suffix)| {
            let identity = format!("{}{suffix}", self.identity);
            Self { names: vec![identity.clone()], identity, ..self.sibling(class::TYPE, id, "type", &name) }
        })
    }
}

/// The object, and then its parts.
pub(super) fn identify(catalog: &Catalog, object: &Object) -> Vec<Identified> {
    let Some(kind) = lookup::kind_of(catalog, object.id()) else { return Vec::new() };
    let nameless = Identified {
        dependent: Dependent::Object(object.id()),
        class: 0,
        address: Address::whole(object.id()),
        kind: String::new(),
        schema: object.schema().and_then(|schema| schema_name(catalog, schema)),
        name: None,
        identity: String::new(),
        names: Vec::new(),
        arguments: Vec::new(),
        comment: None,
    };
    let whole = |class, comment: &Option<String>| Identified {
        comment: comment.clone(),
        ..nameless.sibling(class, object.id(), kind.noun(), object.name())
    };
    match object {
        Object::Role(_) => Vec::new(),
        Object::Database(database) => {
            let identify = |publication: &quorate_catalog::Publication| Identified {
                dependent: Dependent::Published(publication.id),
                comment: publication.comment.clone(),
                ..nameless.sibling(class::PUBLICATION, publication.id, "publication", &publication.name)
            };
            database.publications.iter().map(identify).collect()
        }
        Object::Extension(extension) => {
            let own = Identified { schema: None, ..nameless.clone() }.sibling(
                class::EXTENSION,
                object.id(),
                "extension",
                object.name(),
            );
            vec![Identified { comment: extension.comment.clone(), ..own }]
        }
        Object::Schema(schema) => vec![whole(class::SCHEMA, &schema.comment)],
        Object::Collation(collation) => vec![whole(class::COLLATION, &collation.comment)],
        Object::TextSearch(object) => vec![whole(object.class(), &object.comment)],
        Object::Relation(relation) => of_relation(relation, whole(class::RELATION, &relation.comment)),
        Object::Type(ty) => of_type(ty, &whole(class::TYPE, &ty.comment)),
        Object::Function(function) if function.is_aggregate() => {
            let own =
                Identified { kind: "aggregate".to_owned(), ..whole(class::FUNCTION, &function.comment) };
            vec![of_function(catalog, function, own)]
        }
        Object::Operator(operator) => {
            let own = whole(class::OPERATOR, &operator.comment);
            let arguments: Vec<_> = operator.operands.iter().map(|ty| qualified_type(catalog, *ty)).collect();
            let (schema, absent) =
                (own.schema.as_deref().unwrap_or_default(), if arguments.len() == 1 { "NONE," } else { "" });
            let identity =
                format!("{}.{}({absent}{})", quote_identifier(schema), operator.name, arguments.join(","));
            vec![Identified { identity, name: None, arguments, ..own }]
        }
        Object::Cast(cast) => {
            let [source, target] = [cast.source, cast.target].map(|ty| qualified_type(catalog, ty));
            let (identity, own) = (format!("({source} AS {target})"), whole(class::CAST, &cast.comment));
            vec![Identified { identity, name: None, names: vec![source], arguments: vec![target], ..own }]
        }
        Object::Statistics(object) => {
            vec![Identified {
                kind: "statistics object".to_owned(),
                ..whole(class::STATISTICS, &object.comment)
            }]
        }
        Object::Function(function) => {
            vec![of_function(catalog, function, whole(class::FUNCTION, &function.comment))]
        }
    }
}

fn schema_name(catalog: &Catalog, id: Oid) -> Option<String> {
    catalog
        .schema(id)
        .map(|schema| if schema.temporary.is_some() { "pg_temp".to_owned() } else { schema.name.clone() })
}

fn of_relation(relation: &Relation, mut whole: Identified) -> Vec<Identified> {
    let id = relation.id;
    let types = whole.types(relation.row_type, relation.array_type).into_iter();
    let mut found: Vec<_> = types.filter(|_| relation.kind != RelationKind::Sequence).collect();
    if relation.kind == RelationKind::CompositeType {
        (found[0].comment, whole.kind) = (whole.comment.take(), relation.kind.noun().to_owned());
    }
    found.insert(if relation.kind == RelationKind::CompositeType { 2 } else { 0 }, whole.clone());
    found.extend(
        relation.view.as_ref().map(|_| whole.part(whole.dependent, class::RULE, "rule", "_RETURN", &None)),
    );
    for column in relation.live_columns() {
        let (number, kind) = (column.number, format!("{} column", whole.kind));
        let own = Identified {
            address: Address::column(id, number),
            identity: format!("{}.{}", whole.identity, quote_identifier(&column.name)),
            ..whole.part(Dependent::Column(id, number), class::RELATION, &kind, &column.name, &column.comment)
        };
        let default =
            column.default.as_ref().filter(|default| !matches!(default, ColumnDefault::Identity(_)));
        let default = default.map(|_| Identified {
            address: Address::whole(default_id(id, number)),
            identity: format!("for {}", own.identity),
            ..whole.part(Dependent::Default(id, number), class::DEFAULT, "default value", &column.name, &None)
        });
        found.extend([own].into_iter().chain(default));
    }
    found.extend(relation.constraints.iter().map(|each| {
        whole.part(
            Dependent::Constraint(each.id),
            class::CONSTRAINT,
            "table constraint",
            &each.name,
            &each.comment,
        )
    }));
    found.extend(relation.indexes.iter().map(|index| Identified {
        dependent: Dependent::Index(index.id),
        comment: index.comment.clone(),
        ..whole.sibling(class::RELATION, index.id, "index", &index.name)
    }));
    found.extend(relation.triggers.iter().map(|each| {
        whole.part(Dependent::Trigger(each.id), class::TRIGGER, "trigger", &each.name, &each.comment)
    }));
    found.extend(relation.row_security.policies.iter().map(|each| {
        whole.part(Dependent::Policy(each.id), class::POLICY, "policy", &each.name, &each.comment)
    }));
    found
}

fn of_type(ty: &UserType, whole: &Identified) -> Vec<Identified> {
    let mut found = Vec::from(whole.types(ty.id, ty.array_type));
    found[0].comment.clone_from(&ty.comment);
    found.extend(ty.domain().into_iter().flat_map(|domain| &domain.checks).map(|check| Identified {
        names: vec![whole.identity.clone()],
        arguments: vec![check.name.clone()],
        ..whole.part(
            Dependent::Constraint(check.id),
            class::CONSTRAINT,
            "domain constraint",
            &check.name,
            &check.comment,
        )
    }));
    found
}

fn of_function(catalog: &Catalog, function: &Function, whole: Identified) -> Identified {
    let arguments: Vec<_> =
        function.input_types().into_iter().map(|ty| qualified_type(catalog, ty)).collect();
    Identified {
        identity: format!("{}({})", whole.identity, arguments.join(",")),
        name: None,
        arguments,
        ..whole
    }
}

/// A type's name with its schema, unless the grammar has keywords for it.
fn qualified_type(catalog: &Catalog, ty: Type) -> String {
    let base = ty.element(catalog).unwrap_or(ty);
    let has_keywords = matches!(base, Type::NUMERIC | Type::INTERVAL | Type::BIT)
        || base.builtin().is_some_and(|info| quote_identifier(&info.name) != base.name(catalog));
    let schema = catalog.container(base.oid).and_then(Object::schema).and_then(|id| schema_name(catalog, id));
    match has_keywords {
        true => ty.name(catalog),
        false => {
            format!("{}.{}", quote_identifier(schema.as_deref().unwrap_or("pg_catalog")), ty.name(catalog))
        }
    }
}
