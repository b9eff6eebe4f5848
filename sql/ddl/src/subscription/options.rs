//! The options of a subscription's statements.

use quorate_catalog::Subscription;
use quorate_context::settings::parse_bool;
use quorate_syntax::ddl::Options;
use quorate_values::encoding::text::MAX_NAME_BYTES;
use quorate_values::{Error, Lsn, Result, bail, error};

/// Those that ALTER SUBSCRIPTION ... SET can change.
pub const LASTING: &[&str] = &["slot_name", "synchronous_commit", "binary", "streaming", "disable_on_error"];
pub const AT_CREATION: &[&str] = &["connect", "enabled", "create_slot", "copy_data", "two_phase"];

pub struct Given<'a>(&'a Options);

impl<'a> Given<'a> {
    pub fn new(options: &'a Options, known: &[&str]) -> Result<Self> {
        for (place, (name, _)) in options.iter().enumerate() {
            if !known.contains(&name.as_str()) {
                bail!(SYNTAX_ERROR, "unrecognized subscription parameter: \"{name}\"");
            } else if options[..place].iter().any(|(earlier, _)| earlier == name) {
                bail!(SYNTAX_ERROR, "conflicting or redundant options");
            }
        }
        Ok(Self(options))
    }

    fn text(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        let Some(value) = self.text(name) else { return Ok(default) };
        parse_bool(value).ok_or_else(|| error!(SYNTAX_ERROR, "{name} requires a Boolean value"))
    }

    /// The transaction to skip, if any.
    pub fn lsn(&self) -> Result<Option<u64>> {
        let Some(text) = self.text("lsn").filter(|text| *text != "none") else { return Ok(None) };
        match Lsn::from_text(text) {
            Some(Lsn(0)) => bail!(INVALID_PARAMETER_VALUE, "invalid WAL location (LSN): {text}"),
            Some(Lsn(position)) => Ok(Some(position)),
            None => bail!(INVALID_TEXT_REPRESENTATION, "invalid input syntax for type pg_lsn: \"{text}\""),
        }
    }

    pub fn set(&self, subscription: &mut Subscription) -> Result<()> {
        if self.flag("two_phase", false)? {
            return Err(Error::unsupported("two_phase in a subscription")
                .with_hint("Without it, a prepared transaction is applied when it commits."));
        }
        subscription.binary = self.flag("binary", subscription.binary)?;
        subscription.disable_on_error = self.flag("disable_on_error", subscription.disable_on_error)?;
        // The dumps of later versions say "parallel".
        subscription.streaming =
            self.text("streaming") == Some("parallel") || self.flag("streaming", subscription.streaming)?;
        if let Some(level) = self.text("synchronous_commit") {
            if parse_bool(level).is_none() && !["local", "remote_write", "remote_apply"].contains(&level) {
                bail!(
                    INVALID_PARAMETER_VALUE,
                    "invalid value for parameter \"synchronous_commit\": \"{level}\""
                );
            }
            level.clone_into(&mut subscription.synchronous_commit);
        }
        match self.text("slot_name") {
            None => {}
            Some("none") => subscription.slot = None,
            Some(name) => subscription.slot = Some(slot_name(name)?),
        }
        Ok(())
    }
}

fn slot_name(name: &str) -> Result<String> {
    if name.is_empty() {
        bail!(INVALID_NAME, "replication slot name \"\" is too short");
    } else if name.len() > MAX_NAME_BYTES {
        bail!(NAME_TOO_LONG, "replication slot name \"{name}\" is too long");
    } else if !name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_')) {
        bail!(INVALID_NAME, "replication slot name \"{name}\" contains invalid character");
    }
    Ok(name.to_owned())
}
