//! COPY's options, checked as PostgreSQL checks them.

use quorate_context::settings::parse_bool;
use quorate_syntax::session::{CopyOption, OptionValue};
use quorate_values::encoding::charset::Charset;
use quorate_values::{Result, bail, error};

use super::formats::Container;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Text,
    Csv,
    Binary,
    Columnar(Container),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Header {
    Absent,
    Present,
    /// The header is present, and must name the columns.
    Match,
}

#[derive(Clone, Debug)]
pub(super) struct Options {
    pub format: Format,
    pub delimiter: u8,
    pub null: String,
    pub header: Header,
    pub quote: u8,
    pub escape: u8,
    pub encoding: Charset,
    /// Whether each copied column is always quoted. The next two fields also have a flag for each column.
    pub force_quote: Vec<bool>,
    pub force_not_null: Vec<bool>,
    pub force_null: Vec<bool>,
}

const NAMES: [&str; 11] = [
    "format",
    "freeze",
    "delimiter",
    "null",
    "header",
    "quote",
    "escape",
    "force_quote",
    "force_not_null",
    "force_null",
    "encoding",
];

struct Given<'a>(&'a [CopyOption]);

impl Given<'_> {
    fn check_names(&self) -> Result<()> {
        for (index, option) in self.0.iter().enumerate() {
            let error = if !NAMES.contains(&option.name.as_str()) {
                error!(SYNTAX_ERROR, "option \"{}\" not recognized", option.name)
            } else if self.0[..index].iter().any(|earlier| earlier.name == option.name) {
                error!(SYNTAX_ERROR, "conflicting or redundant options")
            } else {
                continue;
            };
            return Err(error.with_position(option.position));
        }
        Ok(())
    }

    fn value(&self, name: &str) -> Option<&OptionValue> {
        self.0.iter().find(|option| option.name == name).map(|option| &option.value)
    }

    fn text(&self, name: &str) -> Result<Option<&str>> {
        match self.value(name) {
            None => Ok(None),
            Some(OptionValue::Text(text)) => Ok(Some(text)),
            Some(_) => bail!(SYNTAX_ERROR, "{name} requires a parameter"),
        }
    }

    fn flag(&self, name: &str) -> Result<bool> {
        match self.value(name) {
            None => Some(false),
            Some(OptionValue::Absent) => Some(true),
            Some(OptionValue::Text(text)) => parse_bool(text),
            Some(_) => None,
        }
        .ok_or_else(|| error!(SYNTAX_ERROR, "{name} requires a Boolean value"))
    }

    fn byte(&self, name: &str, default: u8) -> Result<u8> {
        match self.text(name)?.map(str::as_bytes) {
            None => Ok(default),
            Some(&[byte]) => Ok(byte),
            Some(_) => bail!(FEATURE_NOT_SUPPORTED, "COPY {name} must be a single one-byte character"),
        }
    }

    fn format(&self) -> Result<Format> {
        Ok(match self.text("format")?.unwrap_or("text") {
            "text" => Format::Text,
            "csv" => Format::Csv,
            "binary" => Format::Binary,
            "parquet" => Format::Columnar(Container::Parquet),
            "arrow" => Format::Columnar(Container::Arrow),
            name => bail!(INVALID_PARAMETER_VALUE, "COPY format \"{name}\" not recognized"),
        })
    }

    fn header(&self, is_load: bool) -> Result<Header> {
        match self.value("header") {
            Some(OptionValue::Text(text)) if text.eq_ignore_ascii_case("match") && is_load => {
                Ok(Header::Match)
            }
            Some(OptionValue::Text(text)) if text.eq_ignore_ascii_case("match") => {
                bail!(FEATURE_NOT_SUPPORTED, "cannot use \"{text}\" with HEADER in COPY TO")
            }
            _ => Ok(if self.flag("header")? { Header::Present } else { Header::Absent }),
        }
    }

    fn column_flags(&self, name: &str, columns: &[&str], all_columns: &[&str]) -> Result<Vec<bool>> {
        let listed = match self.value(name) {
            None => &[][..],
            Some(OptionValue::Columns(listed)) => listed,
            Some(OptionValue::AllColumns) if name == "force_quote" => return Ok(vec![true; columns.len()]),
            Some(_) => {
                bail!(INVALID_PARAMETER_VALUE, "argument to option \"{name}\" must be a list of column names")
            }
        };
        match listed.iter().find(|column| !columns.contains(&column.as_str())) {
            Some(column) if all_columns.contains(&column.as_str()) => {
                bail!(
                    INVALID_COLUMN_REFERENCE,
                    "{} column \"{column}\" not referenced by COPY",
                    name.to_uppercase()
                )
            }
            Some(column) => bail!(UNDEFINED_COLUMN, "column \"{column}\" does not exist"),
            None => Ok(columns.iter().map(|column| listed.iter().any(|name| name == column)).collect()),
        }
    }

    /// Refuses options that do not go with the format or the direction.
    fn check_applicable(&self, format: Format, is_load: bool) -> Result<()> {
        for name in self.0.iter().map(|option| option.name.as_str()) {
            let spelled = name.replace('_', " ");
            match name {
                "delimiter" | "null" | "header" | "encoding" if matches!(format, Format::Columnar(_)) => {
                    bail!(
                        FEATURE_NOT_SUPPORTED,
                        "cannot specify {} with Parquet or Arrow",
                        name.to_uppercase()
                    )
                }
                "delimiter" | "null" if format == Format::Binary => {
                    bail!(SYNTAX_ERROR, "cannot specify {} in BINARY mode", name.to_uppercase())
                }
                "header" if format == Format::Binary && self.header(is_load)? != Header::Absent => {
                    bail!(FEATURE_NOT_SUPPORTED, "cannot specify HEADER in BINARY mode")
                }
                "quote" | "escape" | "force_quote" | "force_not_null" | "force_null"
                    if format != Format::Csv =>
                {
                    bail!(FEATURE_NOT_SUPPORTED, "COPY {spelled} available only in CSV mode")
                }
                "force_quote" if is_load => {
                    bail!(FEATURE_NOT_SUPPORTED, "COPY {spelled} only available using COPY TO")
                }
                "force_not_null" | "force_null" if !is_load => {
                    bail!(FEATURE_NOT_SUPPORTED, "COPY {spelled} only available using COPY FROM")
                }
                "freeze" => drop(self.flag(name)?),
                _ => {}
            }
        }
        Ok(())
    }
}

impl Options {
    /// Checks a COPY's options. `columns` are those being copied, of the relation's `all_columns`.
    pub(super) fn new(
        options: &[CopyOption],
        is_load: bool,
        client_encoding: Charset,
        columns: &[&str],
        all_columns: &[&str],
    ) -> Result<Self> {
        let given = Given(options);
        given.check_names()?;
        let format = given.format()?;
        given.check_applicable(format, is_load)?;
        let (is_csv, quote) = (format == Format::Csv, given.byte("quote", b'"')?);
        let encoding = match given.text("encoding")? {
            Some(name) => Charset::named(name)?.ok_or_else(|| {
                error!(
                    INVALID_PARAMETER_VALUE,
                    "argument to option \"encoding\" must be a valid encoding name"
                )
            })?,
            None => client_encoding,
        };
        let options = Self {
            format,
            delimiter: given.byte("delimiter", if is_csv { b',' } else { b'\t' })?,
            null: given.text("null")?.unwrap_or(if is_csv { "" } else { "\\N" }).to_owned(),
            header: given.header(is_load)?,
            quote,
            escape: given.byte("escape", quote)?,
            encoding,
            force_quote: given.column_flags("force_quote", columns, all_columns)?,
            force_not_null: given.column_flags("force_not_null", columns, all_columns)?,
            force_null: given.column_flags("force_null", columns, all_columns)?,
        };
        options.check_unambiguous().map(|()| options)
    }

    pub(super) fn wire_format(&self) -> crate::Format {
        match self.format {
            Format::Text | Format::Csv => crate::Format::Text,
            Format::Binary | Format::Columnar(_) => crate::Format::Binary,
        }
    }

    fn check_unambiguous(&self) -> Result<()> {
        let (delimiter, is_csv) = (self.delimiter, self.format == Format::Csv);
        if matches!(delimiter, b'\n' | b'\r') {
            bail!(INVALID_PARAMETER_VALUE, "COPY delimiter cannot be newline or carriage return");
        } else if self.null.contains(['\n', '\r']) {
            bail!(INVALID_PARAMETER_VALUE, "COPY null representation cannot use newline or carriage return");
        } else if !is_csv && matches!(delimiter, b'\\' | b'.' | b'a'..=b'z' | b'0'..=b'9') {
            bail!(INVALID_PARAMETER_VALUE, "COPY delimiter cannot be \"{}\"", delimiter as char);
        } else if is_csv && delimiter == self.quote {
            bail!(INVALID_PARAMETER_VALUE, "COPY delimiter and quote must be different");
        } else if self.null.as_bytes().contains(&delimiter) {
            bail!(FEATURE_NOT_SUPPORTED, "COPY delimiter must not appear in the NULL specification");
        } else if is_csv && self.null.as_bytes().contains(&self.quote) {
            bail!(FEATURE_NOT_SUPPORTED, "CSV quote character must not appear in the NULL specification");
        }
        Ok(())
    }
}
