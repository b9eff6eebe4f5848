//! Golden bytes: what has once been stored or sent must be read, and written again, exactly as it was.
//!
//! Each file under `recorded/` has a line for every variant of some forms: the form's name, the variant, and its
//! bytes. A positional form also has its meaning as JSON, which shows if two fields or variants change places.
//! `GOLDEN_RECORD=1` appends the lines that are missing. It never changes one.

mod samples;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use self::samples::Sampler;

/// Checks the forms of one file. `declare` must name every form that the file has.
pub fn check(file: &str, declare: impl FnOnce(&mut Golden)) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("recorded").join(file).with_extension("tsv");
    let text = fs::read_to_string(&path).unwrap_or_default();
    let unchecked = text.lines().map(|line| line.split('\t').map(String::from).collect()).collect();
    let mut golden = Golden { unchecked, missing: Vec::new(), sampler: Sampler::default() };
    declare(&mut golden);
    golden.finish(path, text);
}

/// The form, the label, the bytes, and perhaps their meaning.
type Line = Vec<String>;

pub struct Golden {
    unchecked: Vec<Line>,
    missing: Vec<Line>,
    sampler: Sampler,
}

impl Golden {
    /// Gives the JSON of a struct that refuses arbitrary contents.
    pub fn example(&mut self, name: &'static str, json: &'static str) {
        self.sampler.examples.push((name, json));
    }

    /// A form that is plain postcard.
    pub fn postcard<T: Serialize + DeserializeOwned>(&mut self, form: &str) {
        self.positional(
            form,
            |value: &T| postcard::to_stdvec(value).unwrap(),
            |bytes| postcard::from_bytes(bytes).ok(),
        );
    }

    /// A form whose fields and variants are known by their order.
    pub fn positional<T: Serialize + DeserializeOwned, B: AsRef<[u8]>>(
        &mut self,
        form: &str,
        encode: impl Fn(&T) -> B,
        decode: impl Fn(&[u8]) -> Option<T>,
    ) {
        let write = |value: &T| vec![to_hex(encode(value).as_ref()), to_json(value)];
        self.sampled(form, write, |hex| decode(&from_hex(hex)));
    }

    /// A form in JSON, of which a reader may pass over fields that it does not know.
    pub fn json<T: Serialize + DeserializeOwned>(&mut self, form: &str) {
        self.sampled(form, |value: &T| vec![to_json(value)], |json| serde_json::from_str(json).ok());
    }

    /// A form in JSON that is read and written back, so a field that is not known must be refused.
    pub fn strict_json<T: Serialize + DeserializeOwned>(&mut self, form: &str) {
        for line in self.unchecked.iter().filter(|line| line[0] == form) {
            for extended in with_unknown_field(&parse(&line[2])) {
                assert!(T::deserialize(&extended).is_err(), "{form} drops the unknown field of {extended}");
            }
        }
        self.json::<T>(form);
    }

    /// Bytes that must always be written so.
    pub fn same(&mut self, form: &str, bytes: &[u8]) {
        assert_eq!(to_hex(bytes), to_hex(&self.recorded(form, || bytes.to_vec())), "{form} has changed");
    }

    /// What `write` gave when the form was recorded, for the caller to read.
    pub fn recorded(&mut self, form: &str, write: impl FnOnce() -> Vec<u8>) -> Vec<u8> {
        match self.take(form).first() {
            Some(line) => from_hex(&line[2]),
            None => {
                let bytes = write();
                self.missing.push(vec![form.into(), "-".into(), to_hex(&bytes)]);
                bytes
            }
        }
    }

    fn take(&mut self, form: &str) -> Vec<Line> {
        self.unchecked.extract_if(.., |line| line[0] == form).collect()
    }

    fn sampled<T: DeserializeOwned>(
        &mut self,
        form: &str,
        write: impl Fn(&T) -> Vec<String>,
        read: impl Fn(&str) -> Option<T>,
    ) {
        let mut lines = self.take(form);
        let mut fields = BTreeSet::new();
        for line in &lines {
            let value = read(&line[2]).unwrap_or_else(|| panic!("{form} can no longer be read: {line:?}"));
            assert_eq!(write(&value), line[2..], "{form} has changed, in {}", line[1]);
            fields.extend(field_names(&parse(&line[line.len() - 1])));
        }
        for (label, sample) in self.sampler.samples::<T>() {
            let written = write(&sample);
            let has_known_fields = fields.is_superset(&field_names(&parse(&written[written.len() - 1])));
            // Each line answers for one sample, since the instances of a generic enum share labels.
            let is_recorded = lines.extract_if(.., |line| line[1] == label).next().is_some();
            if !(is_recorded && has_known_fields) {
                self.missing.push([vec![form.into(), label], written].concat());
            }
        }
    }

    fn finish(self, path: PathBuf, mut text: String) {
        assert!(self.unchecked.is_empty(), "nothing reads {:?} any more", self.unchecked[0]);
        if std::env::var_os("GOLDEN_RECORD").is_some() {
            text.extend(self.missing.iter().map(|line| line.join("\t") + "\n"));
            return fs::write(path, text).expect("the file can be written");
        }
        let missing: Vec<_> = self.missing.iter().map(|line| &line[..2]).collect();
        assert!(
            missing.is_empty(),
            "{missing:?} are new. Use them only under a new cluster version, and record them with GOLDEN_RECORD=1"
        );
    }
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("the form has no map with compound keys")
}

fn parse(json: &str) -> Value {
    serde_json::from_str(json).expect("the column is JSON")
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn from_hex(hex: &str) -> Vec<u8> {
    (0..hex.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).expect("a hex digit"))
        .collect()
}

/// Samples fill maps with keys of digits, which are left out.
fn field_names(value: &Value) -> BTreeSet<String> {
    match value {
        Value::Array(items) => items.iter().flat_map(field_names).collect(),
        Value::Object(fields) => {
            let own = fields.keys().filter(|key| key.parse::<i64>().is_err()).cloned();
            own.chain(fields.values().flat_map(field_names)).collect()
        }
        _ => BTreeSet::new(),
    }
}

/// A copy of `value` for each object in it, with one more field in that object.
fn with_unknown_field(value: &Value) -> Vec<Value> {
    fn edited<I: serde_json::value::Index>(value: &Value, place: I, new: Value) -> Value {
        let mut copy = value.clone();
        copy[place] = new;
        copy
    }
    let mut copies = Vec::new();
    match value {
        Value::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                copies.extend(with_unknown_field(item).into_iter().map(|new| edited(value, index, new)));
            }
        }
        Value::Object(fields) => {
            // No map takes this for one of its values.
            copies.push(edited(value, "unknown", serde_json::json!([0.5, {}])));
            for (key, field) in fields {
                copies.extend(with_unknown_field(field).into_iter().map(|new| edited(value, key, new)));
            }
        }
        _ => {}
    }
    copies
}
