//! A file as lines of text, whatever its encoding and line ends.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::ImportOptions;

pub const MAX_ROW_BYTES: usize = 64 << 20;

/// How files that are not text begin.
const SIGNATURES: [(&[u8], &str); 3] = [
    (b"PK\x03\x04", "a spreadsheet or a zip archive: save or unpack it as CSV"),
    (b"\xD0\xCF\x11\xE0", "a spreadsheet: save it as CSV"),
    (b"\x1F\x8B", "compressed: unpack it with gunzip"),
];

pub struct Lines<'a> {
    file: BufReader<Box<dyn Read>>,
    /// The decoder, until the end of the file.
    decoder: Option<Decoder>,
    /// What follows `text` cannot be decoded.
    is_malformed: bool,
    text: String,
    consumed: usize,
    skipped: &'a [u64],
    /// The number of the line last returned.
    pub number: u64,
}

fn choose_encoding(start: &[u8], named: Option<&str>) -> Result<&'static Encoding> {
    if let Some((_, kind)) = SIGNATURES.iter().find(|(signature, _)| start.starts_with(signature)) {
        bail!("this is {kind}");
    }
    match (named, start) {
        (Some(name), _) => {
            let label = match name.to_ascii_lowercase().as_str() {
                "cp932" => "shift_jis".into(),
                "cp936" => "gbk".into(),
                "cp949" => "euc-kr".into(),
                label => label.replace("win1", "windows-1"),
            };
            Encoding::for_label(label.as_bytes()).with_context(|| format!("--encoding {name} is not known"))
        }
        (None, [1..=255, 0, _, 0, ..]) => Ok(UTF_16LE),
        (None, [0, 1..=255, 0, ..]) => Ok(UTF_16BE),
        // The decoder lets a byte-order mark overrule this.
        (None, _) => Ok(UTF_8),
    }
}

impl<'a> Lines<'a> {
    pub fn open(options: &'a ImportOptions) -> Result<Self> {
        let metadata = std::fs::metadata(&options.file)?;
        ensure!(metadata.is_file(), "this is not a regular file, and it must be read twice");
        let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")?;
        let progress =
            ProgressBar::new(metadata.len()).with_style(style).with_finish(ProgressFinish::AndClear);
        let source: Box<dyn Read> = Box::new(progress.wrap_read(File::open(&options.file)?));
        let mut file = BufReader::with_capacity(64 << 10, source);
        let decoder = Some(choose_encoding(file.fill_buf()?, options.encoding.as_deref())?.new_decoder());
        Ok(Self {
            file,
            decoder,
            is_malformed: false,
            text: String::new(),
            consumed: 0,
            skipped: &options.skip,
            number: 0,
        })
    }

    /// Decodes more of the file. Returns false at its end.
    fn fill(&mut self) -> Result<bool> {
        let Some(decoder) = &mut self.decoder else { return Ok(false) };
        let line = self.number + 1;
        ensure!(
            !self.is_malformed,
            "line {line} is not valid {}. Name the file's encoding, as in --encoding windows-1252",
            decoder.encoding().name()
        );
        self.text.drain(..std::mem::take(&mut self.consumed));
        ensure!(self.text.len() <= MAX_ROW_BYTES, "line {line} is longer than {} MB", MAX_ROW_BYTES >> 20);
        let bytes = self.file.fill_buf()?;
        let is_last = bytes.is_empty();
        self.text
            .reserve(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or_default());
        let (result, read) = decoder.decode_to_string_without_replacement(bytes, &mut self.text, is_last);
        self.file.consume(read);
        self.is_malformed = matches!(result, DecoderResult::Malformed(..));
        self.decoder.take_if(|_| is_last && !self.is_malformed);
        Ok(true)
    }

    /// The next line, with its line end.
    pub fn next(&mut self) -> Result<Option<&str>> {
        let mut searched = 0;
        loop {
            let rest = &self.text.as_bytes()[self.consumed..];
            let end = rest[searched..]
                .iter()
                .position(|byte| matches!(byte, b'\n' | b'\r'))
                .map(|at| searched + at);
            let length = match end.map(|end| (end, &rest[end..])) {
                Some((end, [b'\r', b'\n', ..])) => end + 2,
                Some((end, [b'\n', ..] | [_, _, ..])) => end + 1,
                _ => {
                    searched = end.unwrap_or(rest.len());
                    if self.fill()? {
                        continue;
                    }
                    self.text.len() - self.consumed
                }
            };
            if length == 0 {
                return Ok(None);
            }
            (self.number, self.consumed, searched) = (self.number + 1, self.consumed + length, 0);
            if !self.skipped.contains(&self.number) {
                return Ok(Some(&self.text[self.consumed - length..self.consumed]));
            }
        }
    }

    /// The next line that is not blank, nor a Markdown code fence.
    pub fn next_filled(&mut self) -> Result<Option<String>> {
        while let Some(line) = self.next()? {
            let is_fence =
                line.strip_prefix("```").is_some_and(|name| name.trim().chars().all(char::is_alphanumeric));
            if !line.trim().is_empty() && !is_fence {
                return Ok(Some(line.to_owned()));
            }
        }
        Ok(None)
    }
}
