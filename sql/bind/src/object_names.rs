//! The text form of `regclass` and the other `reg*` types.

use quorate_catalog::TextSearchKind::{self, Configuration, Dictionary};
use quorate_catalog::collation::CollationId;
use quorate_catalog::{NamedType, Oid};
use quorate_context::functions::{builtin_function, builtin_functions};
use quorate_syntax::ast::Name;
use quorate_syntax::{MAX_IDENTIFIER_BYTES, Parser, parse_with};
use quorate_values::encoding::text::quote_identifier;
use quorate_values::sqlstate::INVALID_NAME;
use quorate_values::text_search::MISSING_LANGUAGES;
use quorate_values::types::builtin_named;
use quorate_values::{Error, Kind, Result, Type, bail, error};

use super::operator_names::{AnyOperator, operator_oid};
use super::{Binder, collation};

impl Binder<'_> {
    /// The oid that `text` stands for as a value of a `reg*` type.
    pub fn object_oid(self, ty: Type, text: &str) -> Result<Oid> {
        let found = match ty {
            Type::REGCLASS => dotted_name(text).and_then(|name| {
                let found = self.catalog.find_relation(self.schemas(&name)?, &name.name);
                found.ok_or_else(|| error!(UNDEFINED_TABLE, "relation \"{name}\" does not exist"))
            }),
            Type::REGTYPE => {
                parse_with(text, Parser::type_name).and_then(|name| self.type_name(&name)).map(|ty| ty.oid)
            }
            Type::REGNAMESPACE => simple_name(text).and_then(|name| {
                let found = self.catalog.schema_named(self.database, &name).map(|schema| schema.id);
                found.ok_or_else(|| error!(INVALID_SCHEMA_NAME, "schema \"{name}\" does not exist"))
            }),
            Type::REGROLE => simple_name(text).and_then(|name| {
                let found = self.catalog.role_named(&name).map(|role| role.id);
                found.ok_or_else(|| error!(UNDEFINED_OBJECT, "role \"{name}\" does not exist"))
            }),
            Type::REGCOLLATION => {
                dotted_name(text).and_then(|name| collation::named(self, &name, Type::TEXT)).map(|id| id.0)
            }
            Type::REGPROC | Type::REGPROCEDURE => self.function_oid(text, ty == Type::REGPROCEDURE),
            Type::REGOPER | Type::REGOPERATOR => operator_oid(self, text, ty == Type::REGOPERATOR),
            Type::REGCONFIG => dotted_name(text).and_then(|name| self.text_search(Configuration, &name)),
            Type::REGDICTIONARY => dotted_name(text).and_then(|name| self.text_search(Dictionary, &name)),
            _ => Err(Error::unsupported(format_args!("looking up a {}", ty.name(self.catalog)))),
        };
        // A position would be one in `text`, not in the statement.
        found.map_err(|mut error| {
            error.position = None;
            error
        })
    }

    /// The id of a text search configuration, dictionary or template.
    pub fn text_search(self, kind: TextSearchKind, name: &Name) -> Result<Oid> {
        let (schemas, noun) = (self.schemas(name)?, kind.noun());
        let is_missing = match kind {
            TextSearchKind::Template => ["synonym", "ispell", "thesaurus"].contains(&name.name.as_str()),
            Dictionary => name.name.strip_suffix("_stem").is_some_and(|it| MISSING_LANGUAGES.contains(&it)),
            Configuration => MISSING_LANGUAGES.contains(&name.name.as_str()),
        };
        match kind.find(self.catalog, self.database, schemas, &name.name) {
            Some(id) => Ok(id),
            None if is_missing && schemas.contains(&quorate_catalog::oids::PG_CATALOG) => {
                Err(Error::unsupported(format_args!("{noun} \"{}\"", name.name)))
            }
            None => bail!(UNDEFINED_OBJECT, "{noun} \"{name}\" does not exist"),
        }
    }

    /// Its schema and name, and whether the search path finds it.
    pub fn text_search_name(self, kind: TextSearchKind, id: Oid) -> Option<(Oid, String, bool)> {
        let (schema, name) = kind.name_of(self.catalog, self.database, id)?;
        let is_visible = kind.find(self.catalog, self.database, &self.search_path.schemas, &name) == Some(id);
        Some((schema, name, is_visible))
    }

    fn function_oid(self, text: &str, with_arguments: bool) -> Result<Oid> {
        let (name, arguments) = match text.find('(') {
            Some(open) if with_arguments => {
                let types = |p: &mut Parser| if p.at(")") { Ok(vec![]) } else { p.list(Parser::type_name) };
                let names = parse_with(&text[open..], |p| p.parenthesized(types))?;
                let types = names.iter().map(|name| self.type_name(name).map(Type::unmodified));
                (dotted_name(&text[..open])?, Some(types.collect::<Result<Vec<_>>>()?))
            }
            None if with_arguments => bail!(INVALID_TEXT_REPRESENTATION, "expected a left parenthesis"),
            _ => (dotted_name(text)?, None),
        };
        let overloads = self.overloads(&self.function_schemas(&name)?, &name.name);
        let mut matching =
            overloads.iter().filter(|(_, types)| arguments.as_ref().is_none_or(|given| given == types));
        match (matching.next(), matching.next()) {
            (None, _) => bail!(UNDEFINED_FUNCTION, "function \"{text}\" does not exist"),
            (Some(_), Some(_)) if !with_arguments => {
                bail!(AMBIGUOUS_FUNCTION, "more than one function named \"{text}\"")
            }
            (Some(&(id, _)), _) => Ok(id),
        }
    }

    /// The oid and argument types of each function of this name.
    fn overloads(self, schemas: &[Oid], name: &str) -> Vec<(Oid, Vec<Type>)> {
        let builtin = builtin_functions()
            .filter(|(_, function)| {
                function.name == name && self.builtin_schema(function).is_some_and(|id| schemas.contains(&id))
            })
            .map(|(id, function)| (id, function.arguments.clone()));
        let defined = self.catalog.find_functions(schemas, name);
        builtin
            .chain(defined.map(|function| (function.id, function.inputs().map(|input| input.ty).collect())))
            .collect()
    }

    /// How an oid prints as a value of a `reg*` type: qualified only if the search path would not find it.
    pub fn object_name(self, ty: Type, id: Oid) -> Option<String> {
        match ty {
            Type::REGCLASS => {
                let (schema, name) = match self.catalog.relation(id) {
                    Some(relation) => (relation.schema, &relation.name),
                    None => self.catalog.index(id).map(|(table, index)| (table.schema, &index.name))?,
                };
                Some(self.qualified(
                    schema,
                    name,
                    self.catalog.find_relation(&self.search_path.schemas, name) == Some(id),
                ))
            }
            Type::REGTYPE => Type::new(id).info(self.catalog).is_ok().then(|| self.type_text(Type::new(id))),
            Type::REGNAMESPACE => Some(quote_identifier(&self.catalog.schema(id)?.name).into()),
            Type::REGCONFIG | Type::REGDICTIONARY => {
                let kind = if ty == Type::REGCONFIG { Configuration } else { Dictionary };
                let (schema, name, is_visible) = self.text_search_name(kind, id)?;
                Some(self.qualified(schema, &name, is_visible))
            }
            Type::REGROLE => Some(quote_identifier(&self.catalog.role(id)?.name).into()),
            Type::REGCOLLATION => collation::sql_name(self, CollationId(id)),
            Type::REGPROC | Type::REGPROCEDURE => self.function_text(id, ty == Type::REGPROCEDURE),
            Type::REGOPER | Type::REGOPERATOR => {
                Some(AnyOperator::with_id(self, id)?.text(self, ty == Type::REGOPERATOR))
            }
            _ => None,
        }
    }

    fn function_text(self, id: Oid, with_arguments: bool) -> Option<String> {
        let (schema, name, arguments) = match self.catalog.function(id) {
            Some(function) => {
                (function.schema, &function.name[..], function.inputs().map(|input| input.ty).collect())
            }
            None => {
                let function = builtin_function(id)?;
                (self.builtin_schema(function)?, &function.name[..], function.arguments.clone())
            }
        };
        let mut searched = self.search_path.schemas.to_vec();
        searched.retain(|schema| Some(*schema) != self.search_path.temporary);
        let visible = self.overloads(&searched, name);
        if !with_arguments {
            return Some(self.qualified(schema, name, matches!(visible[..], [(only, _)] if only == id)));
        }
        let found =
            visible.iter().find(|(_, types)| *types == arguments).is_some_and(|&(first, _)| first == id);
        let types: Vec<_> = arguments.into_iter().map(|ty| self.type_text(ty)).collect();
        Some(format!("{}({})", self.qualified(schema, name, found), types.join(",")))
    }

    /// A type as SQL, with its modifier if it has one.
    pub fn type_text(self, ty: Type) -> String {
        let Some(named) = self.catalog.named_type(ty.oid) else {
            let text = if ty.modifier < 0 { ty.name(self.catalog) } else { ty.full_name(self.catalog) };
            let schema =
                self.catalog.builtin_type_schema(self.database, ty).and_then(|id| self.catalog.schema(id));
            return match schema.filter(|_| self.is_hidden_builtin(&text)) {
                Some(schema) => format!("{}.{text}", quote_identifier(&schema.name)),
                None => text,
            };
        };
        let (schema, name) = match named {
            NamedType::User(defined) => (defined.schema, &defined.name),
            NamedType::Row(relation) => (relation.schema, &relation.name),
        };
        let found = self.find_type(&Name::plain(name, 0)).ok().flatten();
        let array = ty.info(self.catalog).is_ok_and(|info| matches!(info.kind, Kind::Array { .. }));
        self.qualified(schema, name, found == Some(Type::new(named.id()))) + if array { "[]" } else { "" }
    }

    /// Whether the search path does not find a built-in type by its name. Keywords are not looked up.
    fn is_hidden_builtin(self, text: &str) -> bool {
        let name = text.split(['(', '[']).next().unwrap_or(text);
        let is_hidden =
            |builtin| self.find_type(&Name::plain(name, 0)).is_ok_and(|found| found != Some(builtin));
        quote_identifier(name) == name && builtin_named(name).is_some_and(is_hidden)
    }

    /// A quoted name, with its schema unless it is `visible`.
    pub fn qualified(self, schema: Oid, name: &str, visible: bool) -> String {
        match self.catalog.schema(schema).filter(|_| !visible) {
            Some(schema) => format!("{}.{}", quote_identifier(&schema.name), quote_identifier(name)),
            None => quote_identifier(name).into(),
        }
    }
}

fn simple_name(text: &str) -> Result<String> {
    Some(dotted_name(text)?)
        .filter(|name| name.schema.is_none())
        .map(|name| name.name)
        .ok_or_else(invalid_name)
}

fn invalid_name() -> Error {
    Error::new(INVALID_NAME, "invalid name syntax")
}

/// Splits a name at its dots. Unlike in a statement, a part may be a keyword or hold any symbols.
pub fn dotted_name(text: &str) -> Result<Name> {
    let (mut parts, mut rest) = (Vec::new(), text.trim());
    loop {
        let mut part = String::new();
        if !rest.starts_with('"') {
            let end = rest.find(|c: char| c == '.' || c.is_ascii_whitespace()).unwrap_or(rest.len());
            (part, rest) = (rest[..end].to_ascii_lowercase(), &rest[end..]);
        }
        while let Some(quoted) = rest.strip_prefix('"') {
            let (inside, after) = quoted.split_once('"').ok_or_else(invalid_name)?;
            part.extend([inside, if after.starts_with('"') { "\"" } else { "" }]);
            rest = after;
        }
        if part.is_empty() {
            return Err(invalid_name());
        }
        part.truncate(part.floor_char_boundary(MAX_IDENTIFIER_BYTES));
        parts.push(part);
        if rest.is_empty() || parts.len() > 3 {
            break;
        }
        rest = rest.trim_start().strip_prefix('.').ok_or_else(invalid_name)?.trim_start();
    }
    if parts.len() > 3 {
        bail!(SYNTAX_ERROR, "improper relation name (too many dotted names): {text}");
    }
    Ok(Name {
        name: parts.pop().unwrap_or_default(),
        schema: parts.pop(),
        database: parts.pop(),
        position: 0,
    })
}
