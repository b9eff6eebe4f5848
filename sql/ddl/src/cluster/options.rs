//! A tablespace's options, between their SQL spelling and a [`Placement`].

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use quorate_context::Context;
use quorate_replication::{Copies, Placement, WriteQuorum};
use quorate_values::{Error, Result, Type, Value, bail, encoding, error};

const MICROS_PER_DAY: i128 = 86_400_000_000;

pub(super) enum Setting {
    Copies(Copies),
    Votes(BTreeMap<String, u32>),
    WriteQuorum(WriteQuorum),
    MinCopies(Option<u32>),
    LockSite(Option<String>),
    ReplaceAfter(Duration),
}

fn unrecognized(option: &str) -> Error {
    error!(INVALID_PARAMETER_VALUE, "unrecognized parameter \"{option}\"")
        .with_hint("The options are copies, votes, write_quorum, min_copies, lock_site and replace_after.")
}

fn parse_copies(value: &str) -> Option<Copies> {
    if let Ok(count) = value.parse::<i64>() {
        return Some(Copies::Count(count.try_into().ok()?));
    }
    let mut names = BTreeSet::new();
    let distinct =
        value.split(',').map(str::trim).all(|name| !name.is_empty() && names.insert(name.to_owned()));
    distinct.then_some(Copies::Named(names))
}

fn parse_votes(value: &str) -> Option<BTreeMap<String, u32>> {
    let mut votes = BTreeMap::new();
    for entry in value.split(',') {
        let (name, weight) = entry.split_once('=')?;
        votes.insert(name.trim().to_owned(), weight.trim().parse().ok()?).is_none().then_some(())?;
    }
    Some(votes)
}

fn parse_write_quorum(value: &str) -> Option<WriteQuorum> {
    match value.to_ascii_lowercase().as_str() {
        "majority" => Some(WriteQuorum::Majority),
        "all" => Some(WriteQuorum::All),
        number => number.parse().ok().map(WriteQuorum::Votes),
    }
}

fn parse_duration(cx: &Context, value: &str) -> Option<Duration> {
    let Value::Interval(interval) = encoding::text::parse(value, Type::INTERVAL, cx).ok()? else {
        return None;
    };
    let days = i128::from(interval.months) * 30 + i128::from(interval.days);
    Some(Duration::from_micros((days * MICROS_PER_DAY + i128::from(interval.micros)).try_into().ok()?))
}

impl Setting {
    /// The settings in the order to apply them: new copies forget old options, but not new ones.
    pub fn parse_all(cx: &Context, options: &[(String, String)]) -> Result<Vec<Self>> {
        let (mut settings, mut seen) = (Vec::new(), BTreeSet::new());
        for (option, value) in options {
            settings.push(Self::parse(cx, option, value.trim())?);
            if !seen.insert(option) {
                bail!(INVALID_PARAMETER_VALUE, "parameter \"{option}\" specified more than once");
            }
        }
        settings.sort_by_key(|setting| !matches!(setting, Self::Copies(_)));
        Ok(settings)
    }

    fn parse(cx: &Context, option: &str, value: &str) -> Result<Self> {
        let (setting, expected) = match option {
            "copies" => {
                (parse_copies(value).map(Self::Copies), "a number, or distinct node names such as 'a,b,c'")
            }
            "votes" => (parse_votes(value).map(Self::Votes), "one weight for each node, such as 'a=2,b=1'"),
            "write_quorum" => {
                (parse_write_quorum(value).map(Self::WriteQuorum), "'majority', 'all' or a number of votes")
            }
            "min_copies" => (value.parse().ok().map(|count| Self::MinCopies(Some(count))), "a number"),
            "lock_site" => (Some(Self::LockSite(Some(value.to_owned()))), "a node name"),
            "replace_after" => {
                (parse_duration(cx, value).map(Self::ReplaceAfter), "an interval such as '5 min'")
            }
            _ => return Err(unrecognized(option)),
        };
        setting.ok_or_else(|| {
            error!(INVALID_PARAMETER_VALUE, "invalid value for parameter \"{option}\": \"{value}\"")
                .with_hint(format!("Give {expected}."))
        })
    }

    pub fn default_of(option: &str, defaults: &Placement) -> Result<Self> {
        Ok(match option {
            "copies" => Self::Copies(defaults.copies.clone()),
            "votes" => Self::Votes(defaults.votes.clone()),
            "write_quorum" => Self::WriteQuorum(defaults.write_quorum),
            "min_copies" => Self::MinCopies(defaults.min_copies),
            "lock_site" => Self::LockSite(defaults.lock_site.clone()),
            "replace_after" => Self::ReplaceAfter(defaults.replace_after),
            _ => return Err(unrecognized(option)),
        })
    }

    pub fn apply(&self, placement: &mut Placement) {
        match self {
            Self::Copies(copies) => placement.set_copies(copies.clone()),
            Self::Votes(votes) => placement.votes = votes.clone(),
            Self::WriteQuorum(quorum) => placement.write_quorum = *quorum,
            Self::MinCopies(count) => placement.min_copies = *count,
            Self::LockSite(name) => placement.lock_site = name.clone(),
            Self::ReplaceAfter(duration) => placement.replace_after = *duration,
        }
    }
}
