//! Statements with holes, for suites whose schema is fixed.

use super::Generator;

/// Each hole's name, and the texts that may fill it. Those may have holes of their own.
pub type Holes<'a> = &'a [(&'static str, &'static [&'static str])];

impl Generator {
    /// Picks a template, and fills each `$name` in it.
    pub(super) fn expand(&mut self, templates: &[&str], holes: Holes) -> String {
        let mut pieces = self.pick(templates).split('$');
        let mut sql = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let (name, rest) = piece.split_at(piece.bytes().take_while(u8::is_ascii_lowercase).count());
            let hole = holes.iter().find(|hole| hole.0 == name);
            let (_, choices) = hole.unwrap_or_else(|| panic!("there is no hole {name}"));
            sql += &self.expand(choices, holes);
            sql += rest;
        }
        sql
    }
}
