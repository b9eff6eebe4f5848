//! Prints jsonb as PostgreSQL does, on one line or indented.

use std::fmt::{self, Display, Formatter, Write};

use super::binary::{Jsonb, Kind, Node};

/// Prints as a JSON string.
pub struct Quoted<'a>(pub &'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        let mut rest = self.0;
        while let Some(at) = rest.bytes().position(|byte| matches!(byte, 0..0x20 | b'"' | b'\\')) {
            f.write_str(&rest[..at])?;
            match rest.as_bytes()[at] {
                0x08 => f.write_str("\\b"),
                0x0c => f.write_str("\\f"),
                b'\n' => f.write_str("\\n"),
                b'\r' => f.write_str("\\r"),
                b'\t' => f.write_str("\\t"),
                byte @ (b'"' | b'\\') => write!(f, "\\{}", char::from(byte)),
                byte => write!(f, "\\u{byte:04x}"),
            }?;
            rest = &rest[at + 1..];
        }
        f.write_str(rest)?;
        f.write_char('"')
    }
}

/// `level` is the depth of indentation, or `None` to print on one line.
fn print(node: Node, level: Option<usize>, f: &mut Formatter<'_>) -> fmt::Result {
    let (open, close) = match node.kind() {
        Kind::Array => ('[', ']'),
        Kind::Object => ('{', '}'),
        Kind::String => return Quoted(node.scalar_text()).fmt(f),
        _ => return f.write_str(node.scalar_text()),
    };
    let inner = level.map(|level| level + 1);
    let new_line = |level: usize, f: &mut Formatter<'_>| write!(f, "\n{:1$}", "", 4 * level);
    f.write_char(open)?;
    let elements = node.elements().map(|element| (None, element));
    for (index, (key, child)) in
        elements.chain(node.members().map(|(key, value)| (Some(key), value))).enumerate()
    {
        if index > 0 {
            f.write_str(if level.is_some() { "," } else { ", " })?;
        }
        inner.map_or(Ok(()), |inner| new_line(inner, f))?;
        key.map_or(Ok(()), |key| write!(f, "{}: ", Quoted(key)))?;
        print(child, inner, f)?;
    }
    level.map_or(Ok(()), |level| new_line(level, f))?;
    f.write_char(close)
}

/// The alternate form, `{:#}`, is that of `jsonb_pretty`.
impl Display for Node<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        print(*self, f.alternate().then_some(0), f)
    }
}

impl Display for Jsonb {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.root().fmt(f)
    }
}

impl fmt::Debug for Jsonb {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.root().fmt(f)
    }
}
