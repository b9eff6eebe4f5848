//! The functions, operators and operator classes of text search.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::dictionary::Dictionary;
use super::document::{Document, Entry, Place, WEIGHTS, weight_of};
use super::headline::{Options, headline};
use super::literal::checked_lexeme;
use super::matching::{matches, search};
use super::parser::{TOKEN_KINDS, tokens};
use super::query::{Kind, Node, Operator, Query};
use super::{Configuration, json, query_syntax, rank, rewrite};
use crate::index::{Operand, Search};
use crate::registry::{Rows, ScalarFn};
use crate::{
    Array, Call, Environment, Oid, Record, Registry, Result, RowType, Text, Type, Value, bail, error, ok,
    rows,
};

/// The functions whose first argument is a `regconfig`, by their names and their other arguments. The SQL layer
/// declares each again without that argument, for the session's configuration.
pub const CONFIGURED: [(&str, &str, ScalarFn); 15] = [
    ("to_tsvector", "text) -> tsvector", |c| to_document(c, 1).map(Value::custom)),
    ("to_tsvector", "json) -> tsvector", |c| json::document(&configuration(c)?, c)),
    ("to_tsvector", "jsonb) -> tsvector", |c| json::document(&configuration(c)?, c)),
    ("json_to_tsvector", "json, jsonb) -> tsvector", |c| json::document(&configuration(c)?, c)),
    ("jsonb_to_tsvector", "jsonb, jsonb) -> tsvector", |c| json::document(&configuration(c)?, c)),
    ("to_tsquery", "text) -> tsquery", |c| {
        query_syntax::standard(c.text(1)?, Some(&configuration(c)?), c.env).map(Value::custom)
    }),
    ("plainto_tsquery", "text) -> tsquery", |c| {
        query_syntax::plain(c.text(1)?, &configuration(c)?, false, c.env).map(Value::custom)
    }),
    ("phraseto_tsquery", "text) -> tsquery", |c| {
        query_syntax::plain(c.text(1)?, &configuration(c)?, true, c.env).map(Value::custom)
    }),
    ("websearch_to_tsquery", "text) -> tsquery", |c| {
        query_syntax::web(c.text(1)?, &configuration(c)?, c.env).map(Value::custom)
    }),
    ("ts_headline", "text, tsquery) -> text", excerpt),
    ("ts_headline", "text, tsquery, text) -> text", excerpt),
    ("ts_headline", "json, tsquery) -> json", excerpt),
    ("ts_headline", "json, tsquery, text) -> json", excerpt),
    ("ts_headline", "jsonb, tsquery) -> jsonb", excerpt),
    ("ts_headline", "jsonb, tsquery, text) -> jsonb", excerpt),
];

/// `text @@ tsquery` and `text @@ text`, given a configuration in front of their operands.
pub fn configured_match(call: &Call) -> Result<Value> {
    let query = match call.args[2].as_str() {
        Some(text) => &query_syntax::plain(text, &configuration(call)?, false, call.env)?,
        None => call.custom(2)?,
    };
    ok(matches(query, &to_document(call, 1)?))
}

pub(super) fn declare(r: &mut Registry) {
    for (name, rest, body) in CONFIGURED {
        r.function(&format!("{name}(regconfig, {rest}"), body);
    }
    for weights in ["", "float4[], "] {
        for normalization in ["", ", int4"] {
            let rest = format!("({weights}tsvector, tsquery{normalization}) -> float4");
            r.function(&format!("ts_rank{rest}"), rank::rank);
            r.function(&format!("ts_rank_cd{rest}"), rank::cover_density);
        }
    }
    let (forwards, backwards): (ScalarFn, ScalarFn) =
        (|c| ok(matches(c.custom(1)?, document(c)?)), |c| ok(matches(query(c)?, c.custom::<Document>(1)?)));
    for symbol in ["@@", "@@@"] {
        r.operator(&format!("tsvector {symbol} tsquery -> bool"), forwards);
        r.operator(&format!("tsquery {symbol} tsvector -> bool"), backwards);
    }
    r.function("ts_match_vq(tsvector, tsquery) -> bool", forwards);
    r.function("ts_match_qv(tsquery, tsvector) -> bool", backwards);
    declare_for_documents(r);
    declare_for_queries(r);
    declare_for_inspection(r);
    declare_classes(r);
}

fn declare_for_documents(r: &mut Registry) {
    r.comparisons("tsvector", "tsvector_");
    r.operator("tsvector || tsvector -> tsvector", concatenate);
    r.function("tsvector_concat(tsvector, tsvector) -> tsvector", concatenate);
    r.function("length(tsvector) -> int4", |c| ok(document(c)?.entries.len() as i64));
    r.function("strip(tsvector) -> tsvector", |c| {
        edit(c, |entry| {
            entry.places.clear();
            true
        })
    });
    r.function("setweight(tsvector, char) -> tsvector", set_weight);
    r.function("setweight(tsvector, char, text[]) -> tsvector", set_weight);
    for lexemes in ["text", "text[]"] {
        r.function(&format!("ts_delete(tsvector, {lexemes}) -> tsvector"), |c| {
            let deleted = lexeme_set(&c.args[1]);
            edit(c, |entry| !deleted.contains(entry.lexeme.as_str()))
        });
    }
    r.function("ts_filter(tsvector, char[]) -> tsvector", |c| {
        let weights = c.array(1)?.elements().iter().map(weight_argument).collect::<Result<Vec<_>>>()?;
        edit(c, |entry| {
            entry.places.retain(|place| weights.contains(&place.weight()));
            !entry.places.is_empty()
        })
    });
    r.function("tsvector_to_array(tsvector) -> text[]", |c| {
        ok(Array::from_iter(document(c)?.entries.iter().map(|entry| Value::from(entry.lexeme.clone()))))
    });
    r.function("array_to_tsvector(text[]) -> tsvector", |c| {
        let entries = c.array(0)?.elements().iter().map(|word| match word.as_str() {
            Some(word) => Ok(Entry { lexeme: checked_lexeme(word)?, places: Default::default() }),
            None => bail!(NULL_VALUE_NOT_ALLOWED, "lexeme array may not contain nulls"),
        });
        Document::new(entries.collect::<Result<_>>()?).map(Value::custom)
    });
    r.set_function("unnest(tsvector) -> setof (lexeme text, positions int2[], weights text[])", |c| {
        let rows = document(c)?.entries.iter().map(|Entry { lexeme, places }| {
            let list = |part: fn(&Place) -> Value| {
                (!places.is_empty()).then(|| Array::from_iter(places.iter().map(part))).into()
            };
            let weight = |place: &Place| WEIGHTS[usize::from(place.weight())].to_string().into();
            vec![lexeme.clone().into(), list(|place| Value::Int(place.position() as i64)), list(weight)]
        });
        records([Type::TEXT, Type::INT2_ARRAY, Type::TEXT_ARRAY], rows)
    });
}

fn declare_for_queries(r: &mut Registry) {
    r.comparisons("tsquery", "tsquery_");
    let binary: [(&str, &str, &str, ScalarFn); 5] = [
        ("&&", "tsquery_and", "tsquery", |c| join(c, Operator::And)),
        ("||", "tsquery_or", "tsquery", |c| join(c, Operator::Or)),
        ("<->", "tsquery_phrase", "tsquery", |c| join(c, Operator::Phrase(1))),
        ("@>", "tsq_mcontains", "bool", |c| ok(names_all(query(c)?, c.custom(1)?))),
        ("<@", "tsq_mcontained", "bool", |c| ok(names_all(c.custom(1)?, query(c)?))),
    ];
    for (symbol, name, result, body) in binary {
        r.operator(&format!("tsquery {symbol} tsquery -> {result}"), body);
        r.function(&format!("{name}(tsquery, tsquery) -> {result}"), body);
    }
    r.function("tsquery_phrase(tsquery, tsquery, int4) -> tsquery", |c| {
        join(c, Operator::phrase(c.int(2)?)?)
    });
    r.function("ts_rewrite(tsquery, tsquery, tsquery) -> tsquery", |c| {
        rewrite(&c.args[0], &c.args[1], &c.args[2], c.env)
    });
    let negate: ScalarFn =
        |c| Ok(Value::custom(Query(query(c)?.0.clone().map(Kind::Not).map(Node::new).transpose()?)));
    r.operator("!! tsquery -> tsquery", negate);
    r.function("tsquery_not(tsquery) -> tsquery", negate);
    r.function("numnode(tsquery) -> int4", |c| ok(query(c)?.0.as_ref().map_or(0, |root| root.size as i64)));
    r.function("querytree(tsquery) -> text", |c| match query(c)?.0.as_ref().map(indexable).transpose()? {
        Some(Query(None)) => ok("T"),
        part => crate::encoding::text::to_string(&part.map(Value::custom).into(), super::TSQUERY, c.env)
            .map(Value::from),
    });
}

fn declare_for_inspection(r: &mut Registry) {
    r.function("ts_lexize(regdictionary, text) -> text[]", |c| {
        ok(Dictionary::with_oid(c.int(0)? as Oid, c.env)?.read(c.text(1)?)?.lexemes().map(lexeme_array))
    });
    for parser in ["oid", "text"] {
        r.set_function(
            &format!("ts_token_type({parser}) -> setof (tokid int4, alias text, description text)"),
            |c| {
                check_parser(&c.args[0])?;
                let kinds = TOKEN_KINDS
                    .iter()
                    .map(|&(kind, alias, about)| vec![(kind as i64).into(), alias.into(), about.into()]);
                records([Type::INT4, Type::TEXT, Type::TEXT], kinds)
            },
        );
        r.set_function(&format!("ts_parse({parser}, text) -> setof (tokid int4, token text)"), |c| {
            check_parser(&c.args[0])?;
            records(
                [Type::INT4, Type::TEXT],
                tokens(c.text(1)?).map(|(kind, text)| vec![(kind as i64).into(), text.into()]),
            )
        });
    }
    r.set_function(&format!("ts_debug(regconfig, text) -> setof ({DEBUG_COLUMNS})"), debug_rows).stable();
}

fn declare_classes(r: &mut Registry) {
    let by_query = |operand: &Operand| {
        Ok(operand
            .value
            .as_custom::<Query>()
            .and_then(|query| query.0.as_ref())
            .map_or(Search::NOTHING, search))
    };
    for method in ["gin", "gist"] {
        let class = r.class(method, "tsvector_ops", "tsvector").by_default().terms(|value, terms| {
            let entries = value.as_custom::<Document>().into_iter().flat_map(|document| &document.entries);
            entries.for_each(|entry| terms.add(entry.lexeme.as_bytes()));
            Ok(())
        });
        class.left("@@(tsvector,tsquery)", by_query).right("@@(tsquery,tsvector)", by_query);
        class.left("@@@(tsvector,tsquery)", by_query).right("@@@(tsquery,tsvector)", by_query);
        if method == "gist" {
            class.parameters = const { &[crate::index::Parameter::number("siglen", 1.0, 2024.0)] };
        }
    }
    let containing = |operand: &Operand| {
        let terms = operand.value.as_custom::<Query>().into_iter().flat_map(Query::terms);
        Ok(Search::and(terms.map(|term| Search::term(term.lexeme.as_bytes()))))
    };
    let class = r.class("gist", "tsquery_ops", "tsquery").by_default().terms(|value, terms| {
        value
            .as_custom::<Query>()
            .into_iter()
            .flat_map(Query::terms)
            .for_each(|term| terms.add(term.lexeme.as_bytes()));
        Ok(())
    });
    class.left("@>(tsquery,tsquery)", containing).right("<@(tsquery,tsquery)", containing);
}

fn configuration(call: &Call) -> Result<Configuration> {
    Configuration::with_oid(call.int(0)? as Oid, call.env)
}

fn lexeme_array(lexemes: Vec<Text>) -> Array {
    lexemes.into_iter().map(Value::from).collect()
}

/// The `tsvector` of texts that follow each other.
pub fn document_of(configuration: &Configuration, texts: &[&str], env: &dyn Environment) -> Result<Value> {
    Document::of_text(configuration.lexemes(texts, env)?).map(Value::custom)
}

fn document<'a>(call: &Call<'a>) -> Result<&'a Document> {
    call.custom(0)
}

fn query<'a>(call: &Call<'a>) -> Result<&'a Query> {
    call.custom(0)
}

fn to_document(call: &Call, index: usize) -> Result<Document> {
    Document::of_text(configuration(call)?.lexemes(&[call.text(index)?], call.env)?)
}

fn records<const N: usize>(types: [Type; N], values: impl Iterator<Item = Vec<Value>>) -> Result<Rows> {
    let shape = Arc::new(RowType::anonymous(types));
    rows(crate::growth::try_collect(values.map(|values| ok(Record { shape: shape.clone(), values })))?)
}

fn excerpt(call: &Call) -> Result<Value> {
    let (configuration, query) = (configuration(call)?, call.custom(2)?);
    let options = Options::parse(call.optional_text(3).unwrap_or_default())?;
    let of = |text: &str| headline(&configuration, text, query, &options, call.env);
    if call.result == Type::TEXT {
        of(call.text(1)?).map(Value::from)
    } else {
        json::replace_strings(call, &of)
    }
}

/// Changes each entry of the first argument, and drops those for which `keep` is false.
fn edit(call: &Call, keep: impl FnMut(&mut Entry) -> bool) -> Result<Value> {
    let mut document = document(call)?.clone();
    document.entries.retain_mut(keep);
    Ok(Value::custom(document))
}

/// The second document's positions follow the first's.
fn concatenate(call: &Call) -> Result<Value> {
    let mut entries = document(call)?.entries.clone();
    let last =
        entries.iter().flat_map(|entry| &entry.places).map(|place| place.position()).max().unwrap_or(0);
    entries.extend(call.custom::<Document>(1)?.entries.iter().map(|Entry { lexeme, places }| Entry {
        lexeme: lexeme.clone(),
        places: places.iter().map(|place| Place::new(place.position() + last, place.weight())).collect(),
    }));
    Document::new(entries).map(Value::custom)
}

fn lexeme_set(lexemes: &Value) -> BTreeSet<&str> {
    lexemes
        .as_array()
        .map_or(std::slice::from_ref(lexemes), Array::elements)
        .iter()
        .filter_map(Value::as_str)
        .collect()
}

fn weight_argument(letter: &Value) -> Result<u16> {
    let Value::Char(letter) = *letter else {
        bail!(NULL_VALUE_NOT_ALLOWED, "weight array may not contain nulls")
    };
    weight_of(letter.into())
        .ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "unrecognized weight: {:?}", char::from(letter)))
}

fn set_weight(call: &Call) -> Result<Value> {
    let (weight, chosen) = (weight_argument(&call.args[1])?, call.args.get(2).map(lexeme_set));
    edit(call, |entry| {
        if chosen.as_ref().is_none_or(|chosen| chosen.contains(entry.lexeme.as_str())) {
            entry.places.iter_mut().for_each(|place| *place = Place::new(place.position(), weight));
        }
        true
    })
}

fn join(call: &Call, operator: Operator) -> Result<Value> {
    query(call)?.join(operator, call.custom(1)?).map(Value::custom)
}

fn names_all(outer: &Query, inner: &Query) -> bool {
    let named: BTreeSet<_> = outer.terms().map(|term| &term.lexeme).collect();
    inner.terms().all(|term| named.contains(&term.lexeme))
}

/// The part of a query that an index can answer. It is empty if any document may match.
fn indexable(node: &Node) -> Result<Query> {
    match &*node.kind {
        Kind::Term(_) => Ok(Query(Some(node.clone()))),
        Kind::Not(_) => Ok(Query(None)),
        Kind::Binary(..) => {
            let (first, rest) = node.chain();
            rest.into_iter().try_fold(indexable(first)?, |left, (operator, right)| {
                match (left, indexable(right)?) {
                    (Query(None), _) | (_, Query(None)) if operator == Operator::Or => Ok(Query(None)),
                    (left, right) => left.join(operator, &right),
                }
            })
        }
    }
}

fn check_parser(parser: &Value) -> Result<()> {
    let is_named = matches!(parser.as_str(), Some("default" | "pg_catalog.default"));
    if !is_named && parser.as_int() != Some(super::parser::OID.into()) {
        bail!(UNDEFINED_OBJECT, "text search parser does not exist; the only one is \"default\"");
    }
    Ok(())
}

pub const DEBUG_COLUMNS: &str = "alias text, description text, token text, dictionaries regdictionary[], dictionary regdictionary, lexemes text[]";

/// The rows of `ts_debug`: each token, and what became of it.
pub fn debug_rows(call: &Call) -> Result<Rows> {
    let configuration = configuration(call)?;
    let mut rows = Vec::new();
    for (kind, text) in tokens(call.text(1)?) {
        let ((_, alias, description), mut first) = (TOKEN_KINDS[kind as usize - 1], None);
        for (id, dictionary) in configuration.dictionaries(kind) {
            if first.is_none() {
                first = dictionary.read(text)?.lexemes().map(|lexemes| (id, lexeme_array(lexemes)));
            }
        }
        let all = Array::from_iter(configuration.dictionaries(kind).map(|(id, _)| Value::from(id)));
        let (id, lexemes) = first.unzip();
        let row = vec![alias.into(), description.into(), text.into(), all.into(), id.into(), lexemes.into()];
        crate::growth::try_push(&mut rows, row)?;
    }
    records(
        [
            Type::TEXT,
            Type::TEXT,
            Type::TEXT,
            Type::REGDICTIONARY_ARRAY,
            Type::REGDICTIONARY,
            Type::TEXT_ARRAY,
        ],
        rows.into_iter(),
    )
}
