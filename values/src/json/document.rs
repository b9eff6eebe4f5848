//! One view of json and jsonb, so that a function which only reads is written once for both.

use std::borrow::Cow;

use super::binary::{Kind, Node, position};
use super::parse;
use crate::growth::try_collect;
use crate::{Call, Result, Value};

#[derive(Clone, Copy)]
pub(super) enum Document<'a> {
    /// Valid JSON, with no space around it.
    Json(&'a str),
    Jsonb(Node<'a>),
}

impl<'a> Document<'a> {
    pub fn argument(call: &Call<'a>, index: usize) -> Result<Self> {
        match call.args.get(index) {
            Some(Value::Jsonb(jsonb)) => Ok(Document::Jsonb(jsonb.root())),
            _ => Ok(Document::Json(call.text(index)?.trim_ascii())),
        }
    }

    pub fn kind(self) -> Kind {
        match self {
            Document::Json(text) => parse::kind(text),
            Document::Jsonb(node) => node.kind(),
        }
    }

    /// An array's elements; none for anything else.
    pub fn elements(self) -> Result<Vec<Document<'a>>> {
        Ok(match self {
            _ if self.kind() != Kind::Array => Vec::new(),
            Document::Json(text) => {
                try_collect(parse::elements(text)?.into_iter().map(Document::Json).map(Ok))?
            }
            Document::Jsonb(node) => try_collect(node.elements().map(Document::Jsonb).map(Ok))?,
        })
    }

    /// An object's members; none for anything else.
    pub fn members(self) -> Result<Vec<(Cow<'a, str>, Document<'a>)>> {
        Ok(match self {
            _ if self.kind() != Kind::Object => Vec::new(),
            Document::Json(text) => try_collect(
                parse::members(text)?.into_iter().map(|(key, value)| Ok((key, Document::Json(value)))),
            )?,
            Document::Jsonb(node) => {
                try_collect(node.members().map(|(key, value)| Ok((key.into(), Document::Jsonb(value)))))?
            }
        })
    }

    pub fn field(self, key: &str) -> Result<Option<Document<'a>>> {
        Ok(match self {
            Document::Json(_) => {
                self.members()?.into_iter().rfind(|(name, _)| name == key).map(|found| found.1)
            }
            Document::Jsonb(node) => node.field(key).map(Document::Jsonb),
        })
    }

    /// A negative index counts from the end.
    pub fn element(self, index: i64) -> Result<Option<Document<'a>>> {
        Ok(match self {
            Document::Json(_) => {
                let elements = self.elements()?;
                position(index, elements.len()).map(|index| elements[index])
            }
            Document::Jsonb(node) => node.element(index).map(Document::Jsonb),
        })
    }

    /// Follows keys, and indexes into arrays. A NULL step finds nothing.
    pub fn follow(mut self, path: &[Value]) -> Result<Option<Document<'a>>> {
        for step in path {
            let next = match (step_text(step), self.kind()) {
                (Some(step), Kind::Object) => self.field(&step)?,
                (Some(step), Kind::Array) => {
                    step_index(&step).map_or(Ok(None), |index| self.element(index))?
                }
                _ => None,
            };
            let Some(next) = next else { return Ok(None) };
            self = next;
        }
        Ok(Some(self))
    }

    /// What `->>` gives: nothing for null, a string's contents, or else the JSON text.
    pub fn text(self) -> Result<Option<Cow<'a, str>>> {
        Ok(match (self, self.kind()) {
            (Document::Jsonb(node), _) => node.text(),
            (_, Kind::Null) => None,
            (Document::Json(text), Kind::String) => Some(parse::unescape(text)?),
            (Document::Json(text), _) => Some(text.into()),
        })
    }

    pub fn json_text(self) -> Cow<'a, str> {
        match self {
            Document::Json(text) => text.into(),
            Document::Jsonb(node) => node.to_string().into(),
        }
    }

    /// A value of the type that this came from.
    pub fn to_value(self) -> Value {
        match self {
            Document::Json(text) => Value::text(text),
            Document::Jsonb(node) => node.to_jsonb().into(),
        }
    }
}

/// A step of a path, which is text or an integer subscript.
pub(super) fn step_text(step: &Value) -> Option<Cow<'_, str>> {
    step.as_str().map(Cow::from).or_else(|| Some(step.as_int()?.to_string().into()))
}

pub(super) fn step_index(step: &str) -> Option<i64> {
    step.trim_ascii_start().parse::<i32>().ok().map(i64::from)
}
