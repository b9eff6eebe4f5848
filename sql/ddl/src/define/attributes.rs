//! Reads the `name = value` list of CREATE AGGREGATE and CREATE OPERATOR.

use quorate_syntax::ast::{Name, TypeName};
use quorate_syntax::ddl::{Attribute, AttributeValue};
use quorate_values::{Result, Type, bail, error};

use crate::Draft;

/// A lookup takes an attribute's synonyms, separated by spaces. The last that is written counts.
#[derive(Clone, Copy)]
pub(super) struct Attributes<'a>(pub &'a [Attribute]);

impl<'a> Attributes<'a> {
    /// Warns of the attributes that are not among the `known`.
    pub fn read(draft: &mut Draft, noun: &str, written: &'a [Attribute], known: &str) -> Self {
        for Attribute { name, .. } in written.iter().filter(|each| !is_among(each, known)) {
            draft.messages_mut().warn(error!(SYNTAX_ERROR, "{noun} attribute \"{name}\" not recognized"));
        }
        Self(written)
    }

    pub fn find(self, names: &str) -> Option<&'a Attribute> {
        self.0.iter().rfind(|each| is_among(each, names))
    }

    pub fn has(self, names: &str) -> bool {
        self.find(names).is_some()
    }

    fn value(self, names: &str) -> Result<Option<&'a AttributeValue>> {
        match self.find(names) {
            Some(Attribute { name, value: None }) => bail!(SYNTAX_ERROR, "{name} requires a parameter"),
            found => Ok(found.and_then(|attribute| attribute.value.as_ref())),
        }
    }

    pub fn name(self, names: &str) -> Result<Option<Name>> {
        Ok(self.value(names)?.map(|value| match value {
            AttributeValue::Type(ty) => ty.name.clone(),
            AttributeValue::Operator(name) => name.clone(),
            AttributeValue::Text(text) => Name::plain(text, 0),
        }))
    }

    pub fn text(self, names: &str) -> Result<Option<String>> {
        Ok(self.name(names)?.map(|name| name.name))
    }

    pub fn ty(self, draft: &Draft, names: &str) -> Result<Option<Type>> {
        let written = match (self.value(names)?, self.name(names)?) {
            (Some(AttributeValue::Type(ty)), _) => ty.clone(),
            (_, Some(name)) => TypeName { name, ..TypeName::builtin("", 0) },
            _ => return Ok(None),
        };
        draft.binder().type_name(&written).map(|ty| Some(ty.unmodified()))
    }

    pub fn flag(self, name: &str) -> Result<bool> {
        let Some(Attribute { value: Some(_), .. }) = self.find(name) else { return Ok(self.has(name)) };
        match self.text(name)?.unwrap_or_default().to_lowercase().as_str() {
            "true" | "on" | "1" => Ok(true),
            "false" | "off" | "0" => Ok(false),
            _ => bail!(SYNTAX_ERROR, "{name} requires a Boolean value"),
        }
    }

    pub fn integer(self, name: &str) -> Result<Option<i32>> {
        let number = self.text(name)?.map(|text| text.parse()).transpose();
        number.map_err(|_| error!(SYNTAX_ERROR, "{name} requires an integer value"))
    }

    /// The value beside the word that the attribute has, or the first if it is absent.
    pub fn choice<T: Copy>(self, name: &str, choices: [(&str, T); 3]) -> Result<T> {
        let Some(word) = self.text(name)? else { return Ok(choices[0].1) };
        let found = choices.iter().find(|(known, _)| *known == word).map(|(_, value)| *value);
        let [a, b, c] = choices.map(|(word, _)| word.to_uppercase());
        found.ok_or_else(|| error!(SYNTAX_ERROR, "parameter \"{name}\" must be {a}, {b}, or {c}"))
    }
}

pub(super) fn is_among(attribute: &Attribute, names: &str) -> bool {
    names.split(' ').any(|name| name == attribute.name)
}
