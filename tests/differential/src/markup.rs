//! Marks in generated SQL, which say how it may be simplified and which of its literals may be parameters.
//!
//! Only the generator knows which changes leave a statement with one defined answer: a `WHERE` may go, but
//! not the `ORDER BY` under a `LIMIT`.
//!
//! | Mark | Meaning |
//! |---|---|
//! | `⟦sort:full¦simpler⟧` | `full` may give way to `simpler`, or to a part inside it of the same sort |
//! | `⟪number:type:literal⟫` | A literal. Copies of one expression have the same numbers, and change together. |

use std::ops::Range;

use crate::script::Statement;

pub fn reducible(sort: &str, full: &str, simpler: &str) -> String {
    format!("⟦{sort}:{full}¦{simpler}⟧")
}

pub fn optional(text: impl AsRef<str>) -> String {
    reducible("", text.as_ref(), "")
}

/// Marks a literal, which is an integer, `'text'` or `'text'::type`, with no quote in its text.
pub fn literal(number: usize, type_name: &str, sql: &str) -> String {
    format!("⟪{number}:{type_name}:{sql}⟫")
}

struct Part<'a> {
    whole: Range<usize>,
    sort: &'a str,
    full: Range<usize>,
    simpler: Range<usize>,
}

/// The reducible parts that are in effect, each before those inside it.
fn parts(marked: &str) -> Vec<Part<'_>> {
    let (mut parts, mut open) = (Vec::<Part>::new(), Vec::new());
    for (at, mark) in marked.char_indices() {
        let after = at + mark.len_utf8();
        match mark {
            '⟦' => {
                let sort = marked[after..].split(':').next().unwrap_or_default();
                let start = after + sort.len() + 1;
                open.push(parts.len());
                parts.push(Part { whole: at..at, sort, full: start..start, simpler: at..at });
            }
            '¦' | '⟧' => {
                let Some(&index) = open.last() else { continue };
                let part = &mut parts[index];
                if mark == '¦' {
                    (part.full.end, part.simpler.start) = (at, after);
                } else {
                    (part.simpler.end, part.whole.end) = (at, after);
                    let simpler = part.simpler.start;
                    parts.truncate(parts.partition_point(|inner| inner.whole.start < simpler));
                    open.pop();
                }
            }
            _ => {}
        }
    }
    parts
}

/// The ways to simplify the part with this index, or `None` if there are not so many parts.
pub fn simplifications(marked: &str, index: usize) -> Option<Vec<String>> {
    let parts = parts(marked);
    let part = parts.get(index)?;
    let inside = parts[index + 1..].iter().take_while(|inner| inner.whole.end < part.whole.end);
    let alike = inside.filter(|inner| !part.sort.is_empty() && inner.sort == part.sort);
    let replacements = std::iter::once(&part.simpler).chain(alike.map(|inner| &inner.whole).take(3));
    // Copies change together, as an expression in `GROUP BY` and in the select list must.
    let whole = &marked[part.whole.clone()];
    Some(replacements.map(|range| marked.replace(whole, &marked[range.clone()])).collect())
}

/// Replaces each marked literal with what `replace` makes of its number, type and SQL.
pub fn map_literals(marked: &str, mut replace: impl FnMut(usize, &str, &str) -> String) -> String {
    let mut pieces = marked.split(['⟪', '⟫']);
    let mut text = pieces.next().unwrap_or_default().to_owned();
    while let (Some(mark), Some(rest)) = (pieces.next(), pieces.next()) {
        text += &match mark.splitn(3, ':').collect::<Vec<_>>()[..] {
            [number, type_name, sql] => replace(number.parse().unwrap_or_default(), type_name, sql),
            _ => mark.to_owned(),
        };
        text += rest;
    }
    text
}

/// The statement in its full form.
pub fn render(marked: &str, is_prepared: bool) -> Statement {
    let mut omitted: Vec<_> = parts(marked)
        .iter()
        .flat_map(|part| [part.whole.start..part.full.start, part.full.end..part.whole.end])
        .collect();
    omitted.sort_by_key(|range| range.start);
    let (mut text, mut at) = (String::new(), 0);
    for range in omitted {
        text += &marked[at..range.start.max(at)];
        at = range.end.max(at);
    }
    text += &marked[at..];

    let (mut numbers, mut values) = (Vec::new(), Vec::new());
    let sql = map_literals(&text, |number, _, sql| {
        if !is_prepared {
            return sql.to_owned();
        }
        let quoted = sql.strip_prefix('\'').and_then(|rest| rest.split_once('\''));
        let (value, cast) = quoted.unwrap_or((sql.trim_matches(['(', ')']), "::int"));
        let index = numbers.iter().position(|known| *known == number).unwrap_or_else(|| {
            numbers.push(number);
            values.push(value.to_owned());
            numbers.len() - 1
        });
        format!("${}{cast}", index + 1)
    });
    Statement { sql, parameters: is_prepared.then_some(values) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_gives_way_to_its_simpler_form_or_to_one_inside_it() {
        let inner = reducible("int", "a * 2", &reducible("int", "b", "0"));
        let marked = format!("SELECT {}{}", reducible("int", &format!("{inner} + 1"), "c"), optional(", d"));
        let plain = |index| -> Option<Vec<_>> {
            Some(simplifications(&marked, index)?.iter().map(|text| render(text, false).sql).collect())
        };
        assert_eq!(render(&marked, false).sql, "SELECT a * 2 + 1, d");
        assert_eq!(plain(0).unwrap(), ["SELECT c, d", "SELECT a * 2, d"]);
        assert_eq!(plain(1).unwrap(), ["SELECT b + 1, d"]);
        assert_eq!(plain(2).unwrap(), ["SELECT a * 2 + 1"]);
        assert_eq!(plain(3), None);
    }

    #[test]
    fn copies_of_a_literal_are_one_parameter() {
        let (number, text) = (literal(7, "int", "(-3)"), literal(2, "text", "'a:b'::text"));
        let statement = render(&format!("SELECT {number}, {text}, {number}"), true);
        assert_eq!(statement.sql, "SELECT $1::int, $2::text, $1::int");
        assert_eq!(statement.parameters.unwrap(), ["-3", "a:b"]);
    }
}
