//! `ltree`: paths of labels in a tree, and the patterns and word queries that match them.

mod functions;
mod index;
mod label;
mod pattern;
mod words;

use std::fmt::Debug;

use quorate_values::encoding::binary;
use quorate_values::types::Types;
use quorate_values::{Datum, Environment, Extension, Registry, Result, Text, Type, bail};

use self::label::Input;
use self::pattern::Pattern;
use self::words::WordQuery;

pub static EXTENSION: Extension = Extension {
    oid: 14_120,
    name: "ltree",
    versions: &["1.1", "1.2"],
    comment: "data type for hierarchical tree-like structures",
    types,
    functions,
    ..Extension::DEFAULT
};

const MAX_LEVELS: usize = 65_535;
const BINARY_VERSION: u8 = 1;

/// One of the three types. Each is sent and stored as its text.
trait Written: Debug + Send + Sync + Sized + 'static {
    const TYPE: Type;
    const IS_ORDERED: bool = false;

    fn read(text: &str) -> Result<Self>;

    fn text(&self) -> &str;
}

#[derive(Debug)]
struct Held<T>(T);

impl<T: Written> Datum for Held<T> {
    const TAG: u32 = T::TYPE.oid;
    const IS_ORDERED: bool = T::IS_ORDERED;

    fn parse(text: &str, _: Type, _: &dyn Environment) -> Result<Self> {
        T::read(text).map(Held)
    }

    fn print(&self, _: Type, _: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        self.store(out);
        Ok(())
    }

    fn receive(bytes: &mut &[u8], ty: Type, env: &dyn Environment) -> Result<Self> {
        match binary::take_array(bytes)? {
            [BINARY_VERSION] => Self::parse(&env.client_encoding().decode(std::mem::take(bytes))?, ty, env),
            [other] => {
                bail!(INVALID_BINARY_REPRESENTATION, "unsupported {} version number {other}", ty.name(env))
            }
        }
    }

    fn send(&self, _: Type, env: &dyn Environment, out: &mut Vec<u8>) -> Result<()> {
        out.push(BINARY_VERSION);
        binary::write_text(self.0.text(), env, out)
    }

    /// Paths sort as their text does, since a dot is below every character of a label.
    fn store(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.0.text().as_bytes());
    }

    fn load(bytes: &[u8]) -> Option<Self> {
        T::read(str::from_utf8(bytes).ok()?).ok().map(Held)
    }

    fn compare(&self, other: &Self) -> std::cmp::Ordering {
        self.0.text().cmp(other.0.text())
    }

    fn heap_size(&self) -> usize {
        self.0.text().len()
    }
}

/// Labels between dots.
#[derive(Debug)]
struct Path(Text);

impl Path {
    fn labels(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.split_terminator('.')
    }

    /// Whether it is `other` or an ancestor of it.
    fn leads_to(&self, other: &Path) -> bool {
        other
            .0
            .strip_prefix(&*self.0)
            .is_some_and(|rest| self.0.is_empty() || rest.is_empty() || rest.starts_with('.'))
    }
}

impl Written for Path {
    const TYPE: Type = Type::new(14_121);
    const IS_ORDERED: bool = true;

    fn read(text: &str) -> Result<Path> {
        if !text.is_empty() {
            Input::new("ltree", text).levels(|input| input.label().map(drop))?;
        }
        Ok(Path(text.into()))
    }

    fn text(&self) -> &str {
        &self.0
    }
}

fn types(t: &mut Types) {
    t.add::<Held<Path>>(Path::TYPE, "ltree", 14_122, &["", "a", "a.b", "a0", "a_b.c", "Top.Science.é"]);
    t.add::<Held<Pattern>>(Pattern::TYPE, "lquery", 14_124, &["*", "a.*{1,}.b", "!a@|b*%{,2}.*{3}.c{,}"]);
    t.add::<Held<WordQuery>>(
        WordQuery::TYPE,
        "ltxtquery",
        14_126,
        &["a", "!a & (b@ | c*%)", "a | b | !(c & !!d)"],
    )
    .function_stem = "ltxtq_".into();
}

fn functions(r: &mut Registry) {
    functions::declare(r);
    index::declare(r);
}
