//! The fields of one line of text or CSV, in both directions.

use std::ops::Range;

use quorate_values::encoding::text::utf8;
use quorate_values::{Result, bail};

use super::options::{Format, Options};

/// The control characters that text format writes as a backslash and a letter.
const CONTROLS: [(u8, u8); 6] =
    [(8, b'b'), (12, b'f'), (b'\n', b'n'), (b'\r', b'r'), (b'\t', b't'), (11, b'v')];

/// A line, split and unescaped. Kept from line to line to reuse its memory.
#[derive(Default)]
pub(super) struct Fields {
    text: String,
    /// Where each field's text is, or `None` for NULL.
    ranges: Vec<Option<Range<usize>>>,
    scratch: Vec<u8>,
}

impl Fields {
    pub(super) fn len(&self) -> usize {
        self.ranges.len()
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Option<&str> {
        self.ranges[index].clone().map(|range| &self.text[range])
    }

    pub(super) fn split(&mut self, line: &str, options: &Options) -> Result<()> {
        self.text.clear();
        self.ranges.clear();
        let mut rest = Some(line);
        while let Some(field) = rest {
            let start = self.text.len();
            let length = match options.format {
                Format::Csv => self.read_csv(field, options)?,
                _ => self.read_text(field, options.delimiter)?,
            };
            let forced = |flags: &[bool]| flags.get(self.ranges.len()) == Some(&true);
            let is_null = match field[..length] == options.null {
                true => !forced(&options.force_not_null),
                false => forced(&options.force_null) && self.text[start..] == options.null,
            };
            self.ranges.push((!is_null).then_some(start..self.text.len()));
            rest = field.get(length + 1..);
        }
        Ok(())
    }

    /// Appends the first field of `line`, and returns its length as written.
    fn read_text(&mut self, line: &str, delimiter: u8) -> Result<usize> {
        let bytes = line.as_bytes();
        let mut at = bytes.iter().position(|&byte| byte == delimiter || byte == b'\\').unwrap_or(bytes.len());
        self.text.push_str(&line[..at]);
        if bytes.get(at) != Some(&b'\\') {
            return Ok(at);
        }
        self.scratch.clear();
        while let Some(&byte) = bytes.get(at).filter(|&&byte| byte != delimiter) {
            let (unescaped, length) =
                if byte == b'\\' { unescape(&bytes[at + 1..]) } else { (Some(byte), 0) };
            self.scratch.extend(unescaped);
            at += 1 + length;
        }
        self.text.push_str(utf8(&self.scratch)?);
        Ok(at)
    }

    fn read_csv(&mut self, line: &str, options: &Options) -> Result<usize> {
        let (bytes, Options { delimiter, quote, escape, .. }) = (line.as_bytes(), options);
        let (mut at, mut is_quoted) = (0, false);
        loop {
            let other = if is_quoted { escape } else { delimiter };
            let end = bytes[at..]
                .iter()
                .position(|byte| byte == quote || byte == other)
                .map_or(bytes.len(), |n| at + n);
            self.text.push_str(&line[at..end]);
            at = end + 1;
            match (bytes.get(end), bytes.get(at)) {
                (None, _) if is_quoted => bail!(BAD_COPY_FILE_FORMAT, "unterminated CSV quoted field"),
                (Some(byte), Some(next))
                    if is_quoted && byte == escape && (next == quote || next == escape) =>
                {
                    self.text.push(*next as char);
                    at += 1;
                }
                (Some(byte), _) if byte == quote => is_quoted = !is_quoted,
                (Some(byte), _) if is_quoted => self.text.push(*byte as char),
                _ => return Ok(end),
            }
        }
    }
}

/// The byte that an escape stands for, and how many bytes follow its backslash.
fn unescape(escape: &[u8]) -> (Option<u8>, usize) {
    let number = |digits: &[u8], radix: u32, most: usize| {
        let digits = digits.iter().take(most).map_while(|&digit| char::from(digit).to_digit(radix));
        digits.fold((0u32, 0), |(value, count), digit| (value * radix + digit, count + 1))
    };
    match escape {
        [] => (None, 0),
        [b'0'..=b'7', ..] => {
            let (value, count) = number(escape, 8, 3);
            (Some(value as u8), count)
        }
        [b'x', digit, ..] if digit.is_ascii_hexdigit() => {
            let (value, count) = number(&escape[1..], 16, 2);
            (Some(value as u8), count + 1)
        }
        [letter, ..] => {
            (Some(CONTROLS.iter().find(|known| known.1 == *letter).map_or(*letter, |known| known.0)), 1)
        }
    }
}

/// Appends one value that is not NULL. `is_alone` if it is the only one on its line.
pub(super) fn write(text: &[u8], options: &Options, force_quote: bool, is_alone: bool, out: &mut Vec<u8>) {
    let Options { delimiter, quote, escape, .. } = *options;
    if options.format == Format::Text {
        for &byte in text {
            match (byte < b' ').then(|| CONTROLS.iter().find(|known| known.0 == byte)).flatten() {
                Some(&(_, letter)) => out.extend([b'\\', letter]),
                None if byte == b'\\' || byte == delimiter => out.extend([b'\\', byte]),
                None => out.push(byte),
            }
        }
        return;
    }
    let is_special = |&byte: &u8| byte == delimiter || byte == quote || byte == b'\n' || byte == b'\r';
    if !(force_quote
        || text == options.null.as_bytes()
        || is_alone && text == b"\\."
        || text.iter().any(is_special))
    {
        return out.extend_from_slice(text);
    }
    out.push(quote);
    for &byte in text {
        out.extend((byte == quote || byte == escape).then_some(escape));
        out.push(byte);
    }
    out.push(quote);
}

#[cfg(test)]
mod tests {
    use super::super::input::Input;
    use super::*;
    use quorate_syntax::session::{CopyOption, OptionValue};

    fn options(given: &[(&str, &str)]) -> Options {
        let option = |&(name, value): &(&str, &str)| CopyOption {
            name: name.into(),
            value: OptionValue::Text(value.into()),
            position: 1,
        };
        Options::new(&given.iter().map(option).collect::<Vec<_>>(), true, Default::default(), &[], &[])
            .unwrap()
    }

    fn read(data: &[u8], piece: usize, options: &Options) -> Result<Vec<Vec<Option<String>>>> {
        let mut pieces = data.chunks(piece);
        let mut source =
            |into: &mut Vec<u8>| Ok(pieces.next().inspect(|piece| into.extend(*piece)).is_some());
        let (mut input, mut fields, mut rows) = (Input::new(&mut source), Fields::default(), Vec::new());
        while let Some(line) = input.line(options)? {
            fields.split(utf8(line)?, options)?;
            rows.push((0..fields.len()).map(|index| fields.get(index).map(str::to_owned)).collect());
        }
        Ok(rows)
    }

    fn all_options() -> [Options; 4] {
        let backslash_csv = options(&[("format", "csv"), ("escape", "\\"), ("quote", "'"), ("null", "N")]);
        [options(&[]), options(&[("delimiter", ",")]), options(&[("format", "csv")]), backslash_csv]
    }

    fn awkward_text(random: &mut fastrand::Rng, longest: usize) -> String {
        let characters: Vec<char> = "\\\\\"',\t\n\r.Nx1é".chars().collect();
        (0..random.usize(..=longest)).map(|_| characters[random.usize(..characters.len())]).collect()
    }

    #[test]
    fn what_is_written_is_read_back_however_the_stream_is_cut() {
        let mut random = fastrand::Rng::with_seed(7);
        for options in all_options().iter().cycle().take(4000) {
            let (width, line_end) = (random.usize(1..4), ["\n", "\r\n", "\r"][random.usize(..3)]);
            let mut value = || (random.u8(..5) > 0).then(|| awkward_text(&mut random, 4));
            let rows: Vec<Vec<_>> = (0..3).map(|_| (0..width).map(|_| value()).collect()).collect();
            let mut data = Vec::new();
            for row in &rows {
                for (index, value) in row.iter().enumerate() {
                    data.extend((index > 0).then_some(options.delimiter));
                    match value {
                        Some(text) => write(text.as_bytes(), options, false, width == 1, &mut data),
                        None => data.extend(options.null.bytes()),
                    }
                }
                data.extend(line_end.bytes());
            }
            assert_eq!(read(&data, random.usize(1..9), options).unwrap(), rows, "{data:?}");
        }
    }

    #[test]
    fn any_input_reads_the_same_whole_and_byte_by_byte() {
        let mut random = fastrand::Rng::with_seed(8);
        for options in all_options().iter().cycle().take(4000) {
            let data = awkward_text(&mut random, 12);
            assert_eq!(read(data.as_bytes(), 1, options), read(data.as_bytes(), 99, options), "{data:?}");
        }
    }

    #[test]
    fn text_format_has_numeric_escapes_and_an_end_marker() {
        let rows = read(b"\\101\\x42\\q\t\\N\n\\.\nignored\n", 3, &options(&[])).unwrap();
        assert_eq!(rows, [[Some("ABq".to_owned()), None]]);
        assert!(read(b"\\377\n", 9, &options(&[])).is_err());
        assert!(read(b"a\nb\r\n", 9, &options(&[])).is_err());
    }
}
