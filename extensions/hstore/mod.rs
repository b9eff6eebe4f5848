//! `hstore`: a set of text keys, each with a text value or null.

mod conversions;
mod functions;
mod parse;

use quorate_values::encoding::hash::hash_bytes;
use quorate_values::encoding::{binary, row};
use quorate_values::growth::try_push;
use quorate_values::index::{Search, Terms};
use quorate_values::types::{Subscripting, Types};
use quorate_values::{
    CastContext, Datum, Environment, Extension, Registry, Result, Text, Type, Value, bail, check_length,
};

pub static EXTENSION: Extension = Extension {
    oid: 14_020,
    name: "hstore",
    versions: &["1.4", "1.5", "1.6", "1.7", "1.8"],
    comment: "data type for storing sets of (key, value) pairs",
    types,
    functions,
    ..Extension::DEFAULT
};

const HSTORE: Type = Type::new(14_021);

type Pair = (Text, Option<Text>);

/// Pairs with distinct keys, in [`key_order`].
#[derive(Clone, Debug, Default)]
struct Hstore(Vec<Pair>);

/// PostgreSQL lists shorter keys first.
fn key_order(key: &str) -> (usize, &str) {
    (key.len(), key)
}

impl Hstore {
    /// Of pairs with the same key, the first is kept.
    fn new(mut pairs: Vec<Pair>) -> Result<Hstore> {
        pairs.sort_by(|a, b| key_order(&a.0).cmp(&key_order(&b.0)));
        pairs.dedup_by(|later, first| later.0 == first.0);
        let hstore = Hstore(pairs);
        check_length(hstore.heap_size()).map(|()| hstore)
    }

    fn get(&self, key: &str) -> Option<&Option<Text>> {
        let place = self.0.binary_search_by(|pair| key_order(&pair.0).cmp(&key_order(key))).ok()?;
        Some(&self.0[place].1)
    }

    fn has(&self, (key, value): &Pair) -> bool {
        self.get(key) == Some(value)
    }

    /// Each key and then its value.
    fn items(&self) -> impl Iterator<Item = Option<&Text>> {
        self.0.iter().flat_map(|(key, value)| [Some(key), value.as_ref()])
    }

    /// Where each item ends if all are joined, and whether it is null.
    fn ends(&self) -> impl Iterator<Item = (u32, bool)> {
        self.items().scan(0, |end, item| {
            *end += item.map_or(0, |text| text.len() as u32);
            Some((*end, item.is_none()))
        })
    }

    fn joined(&self) -> impl Iterator<Item = u8> {
        self.items().flatten().flat_map(|text| text.bytes())
    }
}

impl Datum for Hstore {
    const TAG: u32 = HSTORE.oid;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        Hstore::new(parse::pairs(text)?)
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        for (index, item) in self.items().enumerate() {
            out.extend_from_slice(if index % 2 == 1 { b"=>" } else { &b", "[..index.min(2)] });
            let Some(text) = item else {
                out.extend_from_slice(b"NULL");
                continue;
            };
            out.push(b'"');
            for byte in text.bytes() {
                out.extend(matches!(byte, b'"' | b'\\').then_some(b'\\').into_iter().chain([byte]));
            }
            out.push(b'"');
        }
        Ok(())
    }

    fn receive(bytes: &mut &[u8], _: Type, env: &dyn Environment) -> Result<Self> {
        let count = u32::from_be_bytes(binary::take_array(bytes)?);
        let mut item = || -> Result<Option<Text>> {
            let Ok(length) = usize::try_from(i32::from_be_bytes(binary::take_array(bytes)?)) else {
                return Ok(None);
            };
            Ok(Some(Text::new(env.client_encoding().decode(binary::take(bytes, length)?)?)))
        };
        let mut pairs = Vec::new();
        for _ in 0..count {
            try_push(&mut pairs, (required_key(item()?)?, item()?))?;
        }
        Hstore::new(pairs)
    }

    fn send(&self, _: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.extend((self.0.len() as u32).to_be_bytes());
        for item in self.items() {
            let bytes = item.map(|text| env.client_encoding().encode(text)).transpose()?;
            out.extend(bytes.as_ref().map_or(-1, |bytes| bytes.len() as i32).to_be_bytes());
            out.extend_from_slice(&bytes.unwrap_or_default());
        }
        Ok(())
    }

    fn store(&self, out: &mut Vec<u8>) {
        self.items().for_each(|item| row::write(&item.cloned().into(), out));
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        let (mut reader, mut pairs) = (row::Reader::new(bytes), Vec::new());
        let text = |bytes| str::from_utf8(bytes).ok().map(Text::new);
        while !reader.is_empty() {
            let key = text(reader.read_text()?)?;
            pairs.push((key, if reader.read_null() { None } else { Some(text(reader.read_text()?)?) }));
        }
        Some(Hstore(pairs))
    }

    /// PostgreSQL's order: by the joined text, then by the number of pairs, then by where the items end.
    fn key(&self, out: &mut Vec<u8>) {
        out.extend(self.joined().chain([0]).chain((self.0.len() as u32).to_be_bytes()));
        out.extend(self.ends().flat_map(|(end, is_null)| (end << 1 | u32::from(is_null)).to_be_bytes()));
    }

    /// PostgreSQL hashes its stored form: a flagged count, a flagged end for each item, and the text.
    fn partition_hash(&self, seed: u64) -> u64 {
        const FIRST: u32 = 1 << 31;
        let ends = self.ends().enumerate();
        let ends =
            ends.map(|(at, (end, is_null))| end | u32::from(is_null) << 30 | if at == 0 { FIRST } else { 0 });
        let words = [self.0.len() as u32 | FIRST].into_iter().chain(ends);
        hash_bytes(&words.flat_map(u32::to_le_bytes).chain(self.joined()).collect::<Vec<_>>(), seed)
    }

    fn heap_size(&self) -> usize {
        size_of_val(&self.0[..]) + self.items().flatten().map(|text| text.len()).sum::<usize>()
    }
}

fn required_key(key: Option<Text>) -> Result<Text> {
    match key {
        Some(key) => Ok(key),
        None => bail!(NULL_VALUE_NOT_ALLOWED, "null value not allowed for hstore key"),
    }
}

fn types(t: &mut Types) {
    let samples =
        &["", "a=>1", "a=>NULL", r#"a=>"""#, r#"""=>a"#, "ab=>c, b=>NULL", r#""é \"" => "NULL", a\ b=>\\"#];
    t.add::<Hstore>(HSTORE, "hstore", 14_022, samples).subscripting = Some(Subscripting {
        get: "fetchval(hstore,text)@hstore",
        set: "hstore_assign(hstore,text,text)@hstore",
    });
    t.cast(Type::TEXT_ARRAY, HSTORE, CastContext::Explicit, conversions::from_array);
    for ty in [Type::JSON, Type::JSONB] {
        t.cast(HSTORE, ty, CastContext::Explicit, |c| conversions::to_json(c, false));
    }
}

fn functions(r: &mut Registry) {
    functions::declare(r);
    conversions::declare(r);
    r.class("btree", "btree_hstore_ops", "hstore");
    r.class("hash", "hash_hstore_ops", "hstore");
    for (method, name) in [("gin", "gin_hstore_ops"), ("gist", "gist_hstore_ops")] {
        let class = r.class(method, name, "hstore").by_default().terms(add_terms);
        class.left("@>(hstore,hstore)", |operand| Ok(contains(operand.value)));
        class.right("<@(hstore,hstore)", |operand| Ok(contains(operand.value)));
        class
            .left("?(hstore,text)", |operand| Ok(Search::and(has_keys(std::slice::from_ref(operand.value)))));
        class.left("?|(hstore,_text)", |operand| Ok(Search::or(has_keys(elements(operand.value)))));
        class.left("?&(hstore,_text)", |operand| Ok(Search::and(has_keys(elements(operand.value)))));
        if method == "gist" {
            class.parameters = crate::SIGNATURE_LENGTH;
        }
    }
}

/// A key by itself is a term too.
fn pair_term((key, value): &Pair) -> Vec<u8> {
    let marker: &[u8] = if value.is_some() { b"\0=" } else { b"\0" };
    [key.as_bytes(), marker, value.as_deref().unwrap_or_default().as_bytes()].concat()
}

fn pairs_of(value: &Value) -> &[Pair] {
    value.as_custom::<Hstore>().map_or(&[], |hstore| &hstore.0)
}

fn elements(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], |array| array.elements())
}

fn add_terms(value: &Value, terms: &mut Terms) -> Result<()> {
    for pair in pairs_of(value) {
        terms.add(pair.0.as_bytes());
        terms.add(pair_term(pair));
    }
    Ok(())
}

fn contains(operand: &Value) -> Search {
    Search::and(pairs_of(operand).iter().map(|pair| Search::term(pair_term(pair))))
}

fn has_keys(keys: &[Value]) -> impl Iterator<Item = Search> {
    keys.iter().filter_map(Value::as_str).map(Search::term)
}
