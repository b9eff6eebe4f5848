//! `EXPLAIN`.

use quorate_values::Result;

use super::{Parser, Statement};

#[derive(Clone, Debug)]
pub struct Explain {
    /// The options' names in lower case, with their values as written.
    pub options: Vec<(String, Option<String>)>,
    pub statement: Statement,
}

impl Parser<'_> {
    /// What follows the word `EXPLAIN`.
    pub(super) fn explain(&mut self) -> Result<Explain> {
        let mut options = vec![];
        if self.at("(") && !matches!(self.word(1), "" | "select" | "with" | "values" | "table") {
            options = self.parenthesized(|p| p.list(Self::explain_option))?;
        } else {
            options.extend((self.eat("analyze") || self.eat("analyse")).then(|| ("analyze".into(), None)));
            options.extend(self.eat("verbose").then(|| ("verbose".into(), None)));
        }
        if !self.at_dml() && !matches!(self.word(0), "create" | "declare" | "execute" | "refresh") {
            return Err(self.syntax_error());
        }
        Ok(Explain { options, statement: self.statement()? })
    }

    fn explain_option(&mut self) -> Result<(String, Option<String>)> {
        let name = if self.eat("analyse") { "analyze".into() } else { self.label()? };
        let value = if self.at(",") || self.at(")") {
            return Ok((name, None));
        } else if self.at_string() {
            self.string()?
        } else if self.at_number() {
            self.number()?
        } else {
            self.label()?
        };
        Ok((name, Some(value)))
    }
}
