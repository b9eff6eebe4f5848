//! JSON Lines: one object a line, whose keys name the columns. Numbers keep every digit.

use anyhow::{Result, anyhow, bail, ensure};
use serde::de::IgnoredAny;

use super::lines::Lines;
use super::{Cell, ImportOptions, Mark, Row, Rows};

const MAX_KEYS: usize = 1600;

pub struct JsonLines<'a> {
    options: &'a ImportOptions,
    lines: Lines<'a>,
    names: Vec<String>,
}

/// The text of each element of a valid array, or of each key and value of a valid object.
pub fn parts(container: &str) -> impl Iterator<Item = &str> {
    let mut rest = container;
    std::iter::from_fn(move || {
        // Each part follows one bracket, comma or colon.
        let text = rest.trim_start().get(1..)?.trim_start();
        let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
        values.next()?.ok()?;
        let part;
        (part, rest) = text.split_at(values.byte_offset());
        Some(part)
    })
}

impl<'a> JsonLines<'a> {
    pub fn open(options: &'a ImportOptions) -> Result<Self> {
        Ok(Self { options, lines: Lines::open(options)?, names: Vec::new() })
    }

    fn cell(&self, value: &str) -> serde_json::Result<Option<Cell>> {
        Ok(match value.as_bytes()[0] {
            b'n' => None,
            b'"' => self.options.cell(serde_json::from_str(value)?, Mark::JsonString),
            b'-' | b'0'..=b'9' => self.options.cell(value.to_owned(), Mark::JsonNumber),
            _ => self.options.cell(value.to_owned(), Mark::JsonOther),
        })
    }
}

impl Rows for JsonLines<'_> {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn implies_decimal_point(&self) -> bool {
        true
    }

    fn next(&mut self) -> Result<Option<Row>> {
        let Some(text) = self.lines.next_filled()? else { return Ok(None) };
        let (line, text) = (self.lines.number, text.trim());
        if text.starts_with('[') {
            bail!(
                "line {line} begins a JSON array, but each line must be one object. `jq -c '.[]'` converts it"
            );
        } else if text.starts_with("//") || text.starts_with('#') {
            bail!("line {line} is a comment, which JSON does not allow. Leave it out with --skip {line}");
        }
        let invalid = |error: serde_json::Error| {
            let reason = error.to_string();
            let reason = reason.split(" at line ").next().unwrap_or_default();
            anyhow!("line {line} is not one JSON object: {reason} at character {}", error.column())
        };
        let object = text.trim_end_matches(',');
        serde_json::from_str::<IgnoredAny>(object).map_err(invalid)?;
        ensure!(object.starts_with('{'), "line {line} is not a JSON object");
        let (mut parts, mut cells) = (parts(object), Vec::new());
        while let (Some(key), Some(value)) = (parts.next(), parts.next()) {
            let key: String = serde_json::from_str(key).map_err(invalid)?;
            let index = self.names.iter().position(|name| *name == key).unwrap_or(self.names.len());
            if index == self.names.len() {
                ensure!(index < MAX_KEYS, "by line {line} there are more keys than a table can have columns");
                self.names.push(key);
            }
            cells.resize_with(cells.len().max(index + 1), || None);
            ensure!(cells[index].is_none(), "line {line} has the key {:?} twice", self.names[index]);
            cells[index] = self.cell(value).map_err(invalid)?;
        }
        Ok(Some(Row { line, cells }))
    }
}
