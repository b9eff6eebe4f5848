//! The SQL/JSON path language, apart from its `datetime()` method. A jsonpath value is its printed text.

mod evaluate;
mod leaves;
mod parse;
mod tree;

use std::sync::Arc;

use self::evaluate::{Items, evaluate, exists, soften};
pub(crate) use self::leaves::required_leaves;
use super::Jsonb;
use super::binary::{Kind, Node};
use crate::regex::{Options, Regex, Syntax};
use crate::registry::ScalarFn;
use crate::{Call, Registry, Result, Value, Volatility, bail};

/// Checks the input of type jsonpath, and returns it as it prints.
pub fn normalize_path(text: &str) -> Result<String> {
    let printed = parse::parse(text)?.to_string();
    // Printing adds parentheses, which can take a path past the limit on nesting each time that it is used.
    parse::parse(&printed)?;
    Ok(printed)
}

pub(super) fn declare(registry: &mut Registry) {
    let functions: [(_, _, ScalarFn); 4] = [
        ("exists", "bool", path_exists),
        ("match", "bool", path_match),
        ("query_array", "jsonb", |call| Ok(Jsonb::array(query(call)?.iter().map(Jsonb::root))?.into())),
        ("query_first", "jsonb", |call| Ok(query(call)?.into_iter().next().into())),
    ];
    let arguments = "target jsonb, path jsonpath, vars jsonb = {}, silent bool = false";
    for (suffix, volatility) in [("", Volatility::Immutable), ("_tz", Volatility::Stable)] {
        for (name, result, body) in functions {
            registry
                .function(&format!("jsonb_path_{name}{suffix}({arguments}) -> {result}"), body)
                .volatility = volatility;
        }
        let declaration = format!("jsonb_path_query{suffix}({arguments}) -> setof jsonb");
        registry
            .set_function(&declaration, |call| {
                Ok(Box::new(query(call)?.into_iter().map(|item| Ok(item.into()))))
            })
            .volatility = volatility;
    }
    registry.operator("jsonb @? jsonpath -> bool", path_exists);
    registry.operator("jsonb @@ jsonpath -> bool", path_match);
}

fn regex(pattern: &str, flags: &str) -> Result<Arc<Regex>> {
    let options = Options {
        syntax: if flags.contains('q') { Syntax::Literal } else { Syntax::Advanced },
        ignore_case: flags.contains('i'),
        newline_stops: !flags.contains('s'),
        newline_anchors: flags.contains('m'),
        expanded: false,
    };
    Regex::cached(pattern, options)
}

/// What a call's path found, how its evaluation ended, and whether it is strict.
fn run(call: &Call) -> Result<(Items, Result<()>, bool)> {
    let variables = call.args.get(2).and_then(Value::as_jsonb).map_or(Node::EMPTY_OBJECT, Jsonb::root);
    if variables.kind() != Kind::Object {
        bail!(INVALID_PARAMETER_VALUE, "\"vars\" argument is not an object");
    }
    let (path, mut items) = (parse::parse(call.text(1)?)?, Items::default());
    let outcome = evaluate(&path, call.jsonb(0)?, variables, call.env, &mut items);
    Ok((items, outcome, path.strict))
}

/// Hides a soft error if the call is silent, as the operators always are.
fn silenced<T>(call: &Call, outcome: Result<T>) -> Result<Option<T>> {
    if call.args.get(3) == Some(&Value::Bool(false)) { outcome.map(Some) } else { soften(outcome) }
}

fn query(call: &Call) -> Result<Vec<Jsonb>> {
    let (items, outcome, _) = run(call)?;
    silenced(call, outcome).map(|_| items.list)
}

fn path_exists(call: &Call) -> Result<Value> {
    let (items, outcome, strict) = run(call)?;
    silenced(call, exists(strict, &items, outcome)).map(Value::from)
}

fn path_match(call: &Call) -> Result<Value> {
    let verdict = |items: Vec<Jsonb>| match &items[..] {
        [only] if matches!(only.root().kind(), Kind::Boolean | Kind::Null) => {
            Ok(Value::from(only.root().as_bool()))
        }
        _ => bail!(SINGLETON_SQL_JSON_ITEM_REQUIRED, "single boolean result is expected"),
    };
    silenced(call, verdict(query(call)?)).map(Value::from)
}
