//! Functions and operators that make a changed copy of a jsonb document.

use std::iter::repeat_n;

use rustc_hash::FxHashSet;

use super::binary::{Jsonb, Kind, MAX_BYTES, MAX_DEPTH, Node, position, too_deep};
use super::document::{step_index, step_text};
use crate::growth::try_collect;
use crate::registry::ScalarFn;
use crate::{Call, Registry, Result, Value, bail, error};

/// How many nulls an assignment past the end of an array may add.
const MAX_PADDING: usize = MAX_BYTES / 16;

pub(super) fn declare(registry: &mut Registry) {
    let operators: [(_, _, ScalarFn); 5] = [
        ("jsonb_concat(jsonb, jsonb)", "|| jsonb", concatenate),
        ("jsonb_delete(jsonb, text)", "- text", |call| delete_keys(call.jsonb(0)?.root(), &call.args[1..])),
        ("jsonb_delete(from_json jsonb, variadic path_elems text[])", "- text[]", |call| {
            delete_keys(call.jsonb(0)?.root(), call.array(1)?.elements())
        }),
        ("jsonb_delete(jsonb, int4)", "- int4", delete_index),
        ("jsonb_delete_path(jsonb, text[])", "#- text[]", |call| edit(call, Action::Delete, Node::NULL)),
    ];
    for (function, operation, body) in operators {
        registry.function(&format!("{function} -> jsonb"), body);
        registry.operator(&format!("jsonb {operation} -> jsonb"), body);
    }
    let arguments = "jsonb_in jsonb, path text[], replacement jsonb";
    registry.function(&format!("jsonb_set({arguments}, create_if_missing bool = true) -> jsonb"), |call| {
        set(call, call.jsonb(2)?.root())
    });
    registry.function(&format!("jsonb_insert({arguments}, insert_after bool = false) -> jsonb"), |call| {
        edit(call, Action::Insert { after: call.bool(3)? }, call.jsonb(2)?.root())
    });
    let options = "create_if_missing bool = true, null_value_treatment text = use_json_null";
    registry.function(&format!("jsonb_set_lax({arguments}, {options}) -> jsonb"), set_lax).accepts_null();
}

fn concatenate(call: &Call) -> Result<Value> {
    let (left, right) = (call.jsonb(0)?.root(), call.jsonb(1)?.root());
    let joined = if left.kind() == Kind::Object && right.kind() == Kind::Object {
        Jsonb::object(left.members().chain(right.members()))
    } else {
        Jsonb::array(left.unwrapped().chain(right.unwrapped()))
    };
    joined.map(Value::from)
}

fn delete_keys(node: Node, keys: &[Value]) -> Result<Value> {
    let deleted: FxHashSet<&str> = keys.iter().filter_map(Value::as_str).collect();
    let is_kept = |key: &str| !deleted.contains(key);
    let rest = match node.kind() {
        Kind::Object => Jsonb::object(node.members().filter(|(key, _)| is_kept(key))),
        Kind::Array => Jsonb::array(node.elements().filter(|element| element.as_str().is_none_or(is_kept))),
        _ => bail!(INVALID_PARAMETER_VALUE, "cannot delete from scalar"),
    };
    rest.map(Value::from)
}

fn delete_index(call: &Call) -> Result<Value> {
    let node = call.jsonb(0)?.root();
    match node.kind() {
        Kind::Array => {}
        Kind::Object => bail!(INVALID_PARAMETER_VALUE, "cannot delete from object using integer index"),
        _ => bail!(INVALID_PARAMETER_VALUE, "cannot delete from scalar"),
    }
    let path = &call.args[1..];
    Edit { action: Action::Delete, path, new: Node::NULL }.apply(node, 0).map(Value::from)
}

fn set(call: &Call, new: Node) -> Result<Value> {
    edit(call, if call.bool(3)? { Action::Set } else { Action::Replace }, new)
}

fn set_lax(call: &Call) -> Result<Value> {
    if [0, 1, 3].iter().any(|&index| call.args[index].is_null()) {
        return Ok(Value::Null);
    }
    match (call.args[2].as_jsonb(), call.args[4].as_str()) {
        (Some(new), Some(_)) => set(call, new.root()),
        (None, Some("use_json_null")) => set(call, Node::NULL),
        (None, Some("delete_key")) => edit(call, Action::Delete, Node::NULL),
        (None, Some("return_target")) => Ok(call.args[0].clone()),
        (None, Some("raise_exception")) => bail!(NULL_VALUE_NOT_ALLOWED, "JSON value must not be null"),
        _ => bail!(
            INVALID_PARAMETER_VALUE,
            "null_value_treatment must be \"delete_key\", \"return_target\", \"use_json_null\", or \"raise_exception\""
        ),
    }
}

/// Edits the first argument at the path in the second.
fn edit(call: &Call, action: Action, new: Node) -> Result<Value> {
    let (root, path) = (call.jsonb(0)?.root(), call.array(1)?);
    if path.dimensions().len() > 1 {
        bail!(ARRAY_SUBSCRIPT_ERROR, "wrong number of array subscripts");
    }
    if root.kind().is_scalar() {
        let verb = if action == Action::Delete { "delete" } else { "set" };
        bail!(INVALID_PARAMETER_VALUE, "cannot {verb} path in scalar");
    }
    if path.elements().is_empty() || (root.len() == 0 && !action.creates()) {
        return Ok(call.args[0].clone());
    }
    Edit { action, path: path.elements(), new }.apply(root, 0).map(Value::from)
}

/// `SET document[a][b] = new`. Missing containers on the way are created.
pub fn assign_subscript(document: &Value, subscripts: &[Value], new: &Value) -> Result<Value> {
    if subscripts.iter().any(Value::is_null) {
        bail!(NULL_VALUE_NOT_ALLOWED, "jsonb subscript in assignment must not be null");
    }
    if subscripts.len() > MAX_DEPTH {
        return Err(too_deep());
    }
    let root = match (document.as_jsonb(), subscripts.first()) {
        (Some(document), _) => document.root(),
        (None, Some(Value::Int(_))) => Node::EMPTY_ARRAY,
        (None, _) => Node::EMPTY_OBJECT,
    };
    let new = new.as_jsonb().map_or(Node::NULL, Jsonb::root);
    Edit { action: Action::Assign, path: subscripts, new }.apply(root, 0).map(Value::from)
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Delete,
    /// Changes only what exists.
    Replace,
    /// May also add the last step of the path.
    Set,
    Insert {
        after: bool,
    },
    /// May add any steps, and pads arrays with nulls.
    Assign,
}

impl Action {
    fn creates(self) -> bool {
        !matches!(self, Action::Delete | Action::Replace)
    }
}

struct Edit<'a> {
    action: Action,
    path: &'a [Value],
    new: Node<'a>,
}

impl Edit<'_> {
    /// The changed copy of `node`, which the first `level` steps of the path led to.
    fn apply(&self, node: Node, level: usize) -> Result<Jsonb> {
        let Some(step) = self.path.get(level) else { return Ok(self.new.to_jsonb()) };
        let Some(step) = step_text(step) else {
            bail!(NULL_VALUE_NOT_ALLOWED, "path element at position {} is null", level + 1)
        };
        match node.kind() {
            Kind::Object => self.apply_to_object(node, &step, level),
            Kind::Array => self.apply_to_array(node, &step, level),
            _ if self.action == Action::Assign => {
                Err(error!(INVALID_PARAMETER_VALUE, "cannot replace existing key")
                    .with_detail("The path assumes key is a composite object, but it is a scalar value."))
            }
            _ => Ok(node.to_jsonb()),
        }
    }

    /// What to add where the step at `level` found nothing.
    fn missing(&self, level: usize) -> Result<Option<Jsonb>> {
        Ok(match self.path.get(level + 1) {
            None => self.action.creates().then(|| self.new.to_jsonb()),
            Some(next) if self.action == Action::Assign => {
                let is_index = step_text(next).is_some_and(|next| step_index(&next).is_some());
                Some(self.apply(if is_index { Node::EMPTY_ARRAY } else { Node::EMPTY_OBJECT }, level + 1)?)
            }
            Some(_) => None,
        })
    }

    fn apply_to_object(&self, object: Node, key: &str, level: usize) -> Result<Jsonb> {
        let is_last = level + 1 == self.path.len();
        let value = match (object.field(key), self.action) {
            (None, _) => self.missing(level)?,
            (Some(_), Action::Delete) if is_last => None,
            (Some(_), Action::Insert { .. }) if is_last => {
                return Err(error!(INVALID_PARAMETER_VALUE, "cannot replace existing key")
                    .with_hint("Try using the function jsonb_set to replace key value."));
            }
            (Some(old), _) => Some(self.apply(old, level + 1)?),
        };
        let others = object.members().filter(|(name, _)| *name != key);
        Jsonb::object(others.chain(value.as_ref().map(|value| (key, value.root()))))
    }

    fn apply_to_array(&self, array: Node, step: &str, level: usize) -> Result<Jsonb> {
        let ordinal = level + 1;
        let Some(index) = step_index(step) else {
            bail!(
                INVALID_TEXT_REPRESENTATION,
                "path element at position {ordinal} is not an integer: \"{step}\""
            )
        };
        let mut elements = try_collect(array.elements().map(Ok))?;
        let Some(found) = position(index, elements.len()) else {
            let Some(added) = self.missing(level)? else { return Ok(array.to_jsonb()) };
            let padding = if self.action == Action::Assign { index - elements.len() as i64 } else { 0 };
            if !(0..=MAX_PADDING as i64).contains(&padding) {
                bail!(INVALID_PARAMETER_VALUE, "path element at position {ordinal} is out of range: {index}");
            }
            quorate_memory::admit(padding as usize * size_of::<Node>())?;
            elements.extend(repeat_n(Node::NULL, padding as usize));
            elements.insert(if index < 0 { 0 } else { elements.len() }, added.root());
            return Jsonb::array(elements);
        };
        let changed = self.apply(elements[found], ordinal)?;
        match self.action {
            Action::Delete if ordinal == self.path.len() => drop(elements.remove(found)),
            Action::Insert { after } if ordinal == self.path.len() => {
                elements.insert(found + usize::from(after), changed.root());
            }
            _ => elements[found] = changed.root(),
        }
        Jsonb::array(elements)
    }
}
