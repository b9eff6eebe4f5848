use fastrand::Rng;

use super::generate::{MOOD, PAIR, Session, all_types, nullable, value};
use super::{CASES, seeded};
use crate::encoding::text;
use crate::types::builtin_named;
use crate::{Body, Call, Conversion, Function, Registry, Result, Type, Value, cast_context, sqlstate};

/// Arguments that size their result, where a random one would exhaust the test's time.
const SIZED_BY_AN_ARGUMENT: [&str; 7] =
    ["repeat", "lpad", "rpad", "array_fill", "factorial", "round", "trunc"];

/// A type that the generator knows, for a declared one.
fn concrete(ty: Type) -> Option<Type> {
    match ty {
        Type::ANY | Type::ANYELEMENT | Type::ANYNONARRAY | Type::ANYCOMPATIBLE => Some(Type::INT4),
        Type::ANYARRAY | Type::ANYCOMPATIBLEARRAY => Some(Type::INT4_ARRAY),
        Type::ANYRANGE => builtin_named("int4range"),
        Type::ANYMULTIRANGE => builtin_named("int4multirange"),
        Type::ANYENUM => Some(MOOD),
        Type::RECORD => Some(PAIR),
        _ => (all_types().any(|known| known == ty) || ty == Type::BIT).then_some(ty),
    }
}

fn argument_types(function: &Function) -> Option<Vec<Type>> {
    function.arguments.iter().map(|&ty| concrete(ty)).collect()
}

fn arguments(rng: &mut Rng, function: &Function, types: &[Type]) -> Vec<Value> {
    types.iter().map(|&ty| if function.strict { value(rng, ty) } else { nullable(rng, ty) }).collect()
}

/// A result must be a value of its type, and an error must be the caller's fault.
fn check(outcome: Result<Value>, ty: Type, what: &dyn std::fmt::Debug) {
    match outcome {
        Ok(Value::Null) => {}
        Ok(result) => {
            let printed = text::to_string(&result, ty, &Session::default()).unwrap();
            let read = text::parse(&printed, ty, &Session::default());
            // The text of `a & (b & c)` has no parentheses, so it is read as another tree.
            assert!(
                read == Ok(result) || ty == crate::text_search::TSQUERY && read.is_ok(),
                "{what:?}: {read:?}"
            );
        }
        Err(error) => assert_ne!(error.code, sqlstate::INTERNAL_ERROR, "{what:?}"),
    }
}

#[test]
fn functions_return_their_declared_types_or_refuse_their_arguments() {
    let (mut rng, registry, env) = (seeded(), Registry::builtin(), &Session::default());
    for function in
        registry.all().iter().filter(|function| !SIZED_BY_AN_ARGUMENT.contains(&function.name.as_str()))
    {
        let (Some(types), Some(result), Body::Scalar(body)) =
            (argument_types(function), concrete(function.result), function.body)
        else {
            continue;
        };
        // As in PostgreSQL, `circle` takes a negative radius, which cannot be read back.
        if function.name.contains("json")
            || function.name == "enum_range"
            || function.signature == "circle(point,float8)"
        {
            continue;
        }
        for _ in 0..CASES / 5 {
            let args = arguments(&mut rng, function, &types);
            check(
                body(&Call { args: &args, types: &types, result, env }),
                result,
                &(&function.signature, &args),
            );
        }
    }
}

#[test]
fn casts_return_their_target_types_or_refuse_the_value() {
    let (mut rng, env) = (seeded(), &Session::default());
    for (from, to) in all_types().flat_map(|from| all_types().map(move |to| (from, to))) {
        if cast_context(from, to, env).is_some() {
            let conversion = Conversion::new(from, to, true, env).unwrap();
            for source in (0..CASES / 5).map(|_| value(&mut rng, from)) {
                let outcome = conversion.apply(source.clone(), env);
                assert!(
                    !conversion.is_identity()
                        || outcome.as_ref().is_ok_and(|same| same.is_identical(&source))
                );
                check(outcome, to, &(from, to, &source));
            }
        }
    }
}

#[test]
fn aggregates_computed_in_parts_equal_the_whole() {
    let (mut rng, registry, env) = (seeded(), Registry::builtin(), &Session::default());
    for function in registry.all() {
        let (Body::Aggregate(aggregate), Some(types)) = (function.body, argument_types(function)) else {
            continue;
        };
        if !aggregate.combinable {
            continue;
        }
        let call = Call { args: &[], types: &types, result: function.result, env };
        let (mut whole, mut parts) = ((aggregate.start)(), [(); 3].map(|()| (aggregate.start)()));
        for _ in 0..12 {
            let args = arguments(&mut rng, function, &types);
            let tame = |value: Value| match value {
                Value::Float(_) => Value::Float(rng.i32(-9..9).into()),
                Value::Bits(bits) => bits.resized(5).into(),
                Value::Interval(interval) => crate::datetime::Interval::from_micros(interval.micros).into(),
                Value::Custom(_) if function.name == "sum" => {
                    text::parse(&rng.i32(-9..9).to_string(), types[0], env).unwrap()
                }
                other => other,
            };
            let args: Vec<Value> = args.into_iter().map(tame).collect();
            whole.add(&Call { args: &args, ..call }).unwrap();
            parts[rng.usize(..2)].add(&Call { args: &args, ..call }).unwrap();
        }
        let mut combined = (aggregate.start)();
        parts.iter().for_each(|part| combined.combine(&part.partial().unwrap()).unwrap());
        match (whole.finish(&call).unwrap(), combined.finish(&call).unwrap()) {
            (Value::Float(a), Value::Float(b)) => assert!((a - b).abs() < 1e-9, "{}", function.signature),
            (a, b) => assert_eq!(a, b, "{}", function.signature),
        }
    }
}
