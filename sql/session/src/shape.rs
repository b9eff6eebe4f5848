//! Plans for clients that do not prepare their statements.
//!
//! A statement's *shape* is its text with parameters in place of its integers and strings. The second
//! time a session sends a shape, it is prepared; from then on only the literals are read. A shape is
//! used only where a parameter means what the literal does and leads to as good a plan. In any
//! doubt, and for every error before execution, the statement takes the ordinary path.

use std::ops::Range;
use std::sync::Arc;

use quorate_bind::Binder;
use quorate_context::Context;
use quorate_plan::LiteralExpressions;
use quorate_syntax::scan::{Kind, Lexeme, Quoting, Scanner, is_word_byte};
use quorate_values::{Oid, Result, Type, Value};
use rustc_hash::FxHashMap;

use super::Session;
use super::client::Formats;
use super::prepared::Prepared;
use super::transaction::Block;

const MAX_SHAPES: usize = 256;
const MAX_SHAPE_BYTES: usize = 2048;
/// Unless it names only keys, a statement with more literals has lists, which are tested faster as constants.
const MAX_ESTIMATED_LITERALS: usize = 12;
/// After these words a literal may be a column's position, or be read by a type's modifier.
const SENSITIVE_WORDS: [&str; 5] = ["order", "group", "distinct", "interval", "conflict"];

enum Shape {
    SeenOnce,
    Unsuitable,
    Ready(Ready),
}

#[derive(Clone)]
struct Ready {
    prepared: Arc<Prepared>,
    /// With literals, an error in one of these is raised even if no row is read.
    constants: Option<Arc<LiteralExpressions>>,
}

#[derive(Default)]
pub(super) struct Shapes {
    known: FxHashMap<String, Shape>,
    scan: Scan,
}

/// The last statement, taken apart. Kept only to reuse its memory.
#[derive(Default)]
struct Scan {
    /// The shape, a NUL, and what tells its parameters' types.
    key: String,
    literals: Vec<(Range<usize>, Type)>,
}

impl Scan {
    /// Gives up on comments, parameters and escapes, and where a parameter would run into a word.
    fn read(&mut self, text: &str) -> Option<()> {
        let is_word_at = |at: usize| text.as_bytes().get(at).is_some_and(|&byte| is_word_byte(byte));
        let mut is_sensitive = false;
        self.literals.clear();
        for Lexeme { kind, bytes } in Scanner::new(text) {
            let Range { start, end } = bytes;
            match kind {
                Kind::Word => {
                    let word = &text.as_bytes()[bytes];
                    if word.contains(&b'$') {
                        return None;
                    }
                    is_sensitive |=
                        SENSITIVE_WORDS.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(word));
                }
                Kind::QuotedName => {}
                Kind::Symbol if !matches!(text.as_bytes()[start], b'$' | b'\\' | b'&') => {}
                Kind::Number if !is_word_at(end) => {
                    if text[start..end].parse::<i32>().is_ok() {
                        self.literals.push((bytes, Type::INT4));
                    }
                }
                Kind::String(Quoting::Plain) => {
                    let contents = start + 1..end - 1;
                    let touches_word = is_word_at(end) || start.checked_sub(1).is_some_and(is_word_at);
                    if touches_word || text.as_bytes()[contents.clone()].contains(&b'\'') {
                        return None;
                    }
                    self.literals.push((contents, Type::UNKNOWN));
                }
                _ => return None,
            }
        }
        if is_sensitive {
            self.literals.clear();
        }
        self.write_key(text);
        Some(())
    }

    fn write_key(&mut self, text: &str) {
        self.key.clear();
        let mut copied = 0;
        for (index, (literal, ty)) in self.literals.iter().enumerate() {
            let quote = usize::from(*ty == Type::UNKNOWN);
            self.key.push_str(&text[copied..literal.start - quote]);
            self.key.push('$');
            self.key.push_str(itoa::Buffer::new().format(index + 1));
            copied = literal.end + quote;
        }
        self.key.push_str(&text[copied..]);
        self.key.push('\0');
        self.key.extend(self.literals.iter().map(|(_, ty)| if *ty == Type::INT4 { 'i' } else { 's' }));
    }
}

impl Shapes {
    fn remember(&mut self, shape: Shape) {
        if self.known.len() >= MAX_SHAPES {
            self.known.clear();
        }
        self.known.insert(self.scan.key.clone(), shape);
    }
}

impl Session {
    fn may_use_shapes(&self, text: &str) -> bool {
        text.len() <= MAX_SHAPE_BYTES && self.block != Block::Failed && {
            let settings = &*self.state.borrow_settings();
            !settings.quel && settings.as_of.is_none()
        }
    }

    /// The statement that was prepared for the last scanned key, unless its plan has gone stale.
    #[inline]
    fn ready_shape(&self) -> Option<Ready> {
        let Some(Shape::Ready(ready)) = self.shapes.known.get(&self.shapes.scan.key) else { return None };
        let prepared = &ready.prepared;
        let is_fresh =
            || self.state.has_current_catalog() && prepared.plan_for(&self.state.last_known_view()).is_some();
        ((prepared.body().is_none() && !prepared.is_call()) || is_fresh()).then(|| ready.clone())
    }

    /// The prepared statement and parameters that mean the same as `text`, if there are such.
    #[inline]
    pub(super) fn recognise(&mut self, text: &str) -> Result<Option<(Arc<Prepared>, Vec<Value>)>> {
        if !self.may_use_shapes(text) || self.shapes.scan.read(text).is_none() {
            return Ok(None);
        }
        self.enter_transaction()?;
        let Some(Ready { prepared, constants }) = self.ready_shape().or_else(|| self.learn_shape()) else {
            return Ok(None);
        };
        if !self.encoding().is_utf8() && !text.is_ascii() {
            return Ok(None);
        }
        let literals =
            self.shapes.scan.literals.iter().map(|(literal, _)| Some(text[literal.clone()].as_bytes()));
        let parameters = self.read_parameters(prepared.parameters(), literals, &Formats::TEXT);
        let is_sound = |parameters: &Vec<Value>| {
            constants.as_ref().is_none_or(|constants| {
                !constants.any_fails(
                    parameters,
                    &Context::new(&self.state, self.state.last_known_view(), Vec::new()),
                )
            })
        };
        Ok(parameters.ok().filter(is_sound).map(|parameters| (prepared, parameters)))
    }

    fn learn_shape(&mut self) -> Option<Ready> {
        match self.shapes.known.get(&self.shapes.scan.key) {
            None => self.shapes.remember(Shape::SeenOnce),
            Some(Shape::Unsuitable) => {}
            // The ordinary path knows how to wait for the catalog, and when not to.
            Some(_) if !self.state.has_current_catalog() => {}
            Some(_) => {
                let ready = self.prepare_shape();
                self.shapes.remember(ready.clone().map_or(Shape::Unsuitable, Shape::Ready));
                return ready;
            }
        }
        None
    }

    fn prepare_shape(&mut self) -> Option<Ready> {
        let Scan { key, literals } = &self.shapes.scan;
        let text = key.split_once('\0')?.0.to_owned();
        let types: Vec<Oid> = literals.iter().map(|(_, ty)| ty.oid).collect();
        let mut prepared = self.prepare(&text, &types).ok()?;
        // The client is told the columns anew each time, so they may change.
        prepared.columns = None;
        let is_suitable = match prepared.plan_for(&self.state.last_known_view()) {
            Some(planned) => {
                let is_general = types.len() <= MAX_ESTIMATED_LITERALS && planned.plan.suits_parameters();
                planned.is_repeatable && (types.is_empty() || planned.plan.is_point() || is_general)
            }
            None => {
                types.is_empty() && matches!(prepared.statement, Some(quorate_syntax::Statement::Session(_)))
            }
        };
        // An interval's literal is read by its column's fields, which a parameter's type does not have.
        let has_interval = prepared.parameters().iter().any(|ty| ty.is(Type::INTERVAL));
        if !is_suitable || has_interval {
            return None;
        }
        let mut constants = None;
        if let Some(body) = prepared.body().filter(|_| !types.is_empty()) {
            let cx = Context::new(&self.state, self.state.last_known_view(), Vec::new());
            let bound = Binder::new(&cx).statement(body, Some(prepared.parameters())).ok()?;
            constants = LiteralExpressions::of(&bound.statement, cx.catalog(), quorate_execute::evaluate)
                .ok()?
                .map(Arc::new);
        }
        Some(Ready { prepared: Arc::new(prepared), constants })
    }

    /// Prepares the protocol's unnamed statement, which drivers send again and again.
    #[inline]
    pub(super) fn prepare_unnamed(&mut self, text: &str, types: &[Oid]) -> Result<Arc<Prepared>> {
        if !self.may_use_shapes(text) {
            return self.prepare(text, types).map(Arc::new);
        }
        let key = &mut self.shapes.scan.key;
        key.clear();
        key.push_str(text);
        key.push_str("\0p");
        types.iter().for_each(|&oid| key.extend([" ", itoa::Buffer::new().format(oid)]));
        if let Some(Ready { prepared, .. }) = self.ready_shape() {
            return self.enter_transaction().map(|()| prepared);
        }
        let prepared = Arc::new(self.prepare(text, types)?);
        let is_reusable = match prepared.plan_for(&self.state.last_known_view()) {
            Some(planned) => planned.is_repeatable,
            None => prepared.parameters().is_empty(),
        };
        if is_reusable {
            self.shapes.remember(Shape::Ready(Ready { prepared: prepared.clone(), constants: None }));
        }
        Ok(prepared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(text: &str) -> Option<String> {
        let mut scan = Scan::default();
        scan.read(text).map(|()| scan.key.replace('\0', " / "))
    }

    #[test]
    fn only_plain_integers_and_strings_become_parameters() {
        assert_eq!(shape("SET a1 = a1 + -12, b = 'x 1'").unwrap(), "SET a1 = a1 + -$1, b = $2 / is");
        assert_eq!(shape("1.5, .5, 2147483648, \"7\", t.c2").unwrap(), "1.5, .5, 2147483648, \"7\", t.c2 / ");
        assert_eq!(shape("SELECT 5 ORDER BY 1").unwrap(), "SELECT 5 ORDER BY 1 / ");
        assert_eq!(shape("1e-5, 1e5, 1., 2").unwrap(), "1e-5, 1e5, 1., $1 / i");
    }

    #[test]
    fn anything_unusual_takes_the_ordinary_path() {
        for text in
            ["1 -- 2", "/* 1 */", "$1", "$$1$$", "E'1'", "'it''s'", "U&'1'", "1a", "date'1'", "'open", "'a'b"]
        {
            assert_eq!(shape(text), None, "{text}");
        }
    }
}
