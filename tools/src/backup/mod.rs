//! `quorate backup` and `quorate restore`: moving chunks between a cluster and an archive.
//!
//! Both hold only a few chunks in memory at a time. The files are those of [`quorate_backup`].

mod archive;
mod connection;
mod inspect;
mod load;
mod outage;
mod picture;
mod prune;
mod take;

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use quorate_backup::Timestamp;
use quorate_backup::fit::Scope;
use quorate_values::encoding::text::{MAX_NAME_BYTES, split_identifiers};
use quorate_values::{Standalone, Type, Value, datetime, encoding};

use self::archive::{Archive, ArchiveOptions};
use crate::client::Target;

#[derive(Args)]
#[command(after_help = "\
Examples:
  quorate backup backups              # everything the first time, and then what has changed
  quorate backup backups --follow     # keep archiving commits, until stopped
  quorate backup backups --verify
  quorate backup backups --prune 30d  # delete what the last 30 days do not need
  quorate backup s3://bucket/prefix --url 'host=db1,db2,db3'

With QUORATE_BACKUP_PASSPHRASE set, a new archive is encrypted.")]
pub struct BackupOptions {
    #[command(flatten)]
    archive: ArchiveOptions,

    /// A libpq connection string. With several hosts, the backup outlives the one that it uses
    #[arg(long)]
    url: Option<String>,

    /// Take a new base that shares no file with the last one
    #[arg(long)]
    full: bool,

    /// Keep archiving commits until SIGINT or SIGTERM
    #[arg(long)]
    follow: bool,

    /// The pause between two rounds of --follow
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = parse_interval, requires = "follow")]
    interval: Duration,

    /// Only check every file of the archive. Needs no cluster
    #[arg(long, conflicts_with_all = ["full", "follow", "list"])]
    verify: bool,

    /// Only show the moments and restore points that can be restored. Needs no cluster
    #[arg(long, conflicts_with_all = ["full", "follow"])]
    list: bool,

    /// Only delete what is not needed to restore this last period, such as 30d or '12 hours'. Needs no cluster
    #[arg(long, value_name = "AGE", value_parser = parse_age, conflicts_with_all = ["full", "follow", "verify", "list"])]
    prune: Option<Timestamp>,
}

#[derive(Args)]
#[command(after_help = "\
Examples:
  quorate restore backups             # everything, into an empty cluster
  quorate restore backups --at '2025-03-01 14:05:00+00'
  quorate restore backups --at before_upgrade --database shop --as shop_before
  quorate restore backups --table orders --as orders_before --url dbname=shop")]
#[command(group = clap::ArgGroup::new("part").multiple(true))]
pub struct RestoreOptions {
    #[command(flatten)]
    archive: ArchiveOptions,

    /// A libpq connection string
    #[arg(long)]
    url: Option<String>,

    /// A time with its zone, one such as '5 min ago', or the name of a restore point [default: the last moment archived]
    #[arg(long, value_name = "TIME|NAME")]
    at: Option<String>,

    /// Restore only this database. With --table, the database in which the backup has the table
    #[arg(long, value_name = "NAME", group = "part")]
    database: Option<String>,

    /// Restore only this table, into the database that --url names
    #[arg(long, value_name = "[SCHEMA.]NAME", group = "part")]
    table: Option<String>,

    /// Another name for the restored database or table
    #[arg(long = "as", value_name = "NAME", requires = "part")]
    new_name: Option<String>,
}

pub async fn back_up(options: &BackupOptions) -> Result<()> {
    if let Some(horizon) = options.prune {
        return prune::run(&Archive::open(&options.archive).await?, horizon).await;
    } else if options.verify || options.list {
        let archive = Archive::open(&options.archive).await?;
        return if options.verify { inspect::verify(&archive).await } else { inspect::list(&archive).await };
    }
    let target = Target::new(options.url.as_deref())?;
    take::run(Archive::create(&options.archive, options.follow).await?, target, options).await
}

pub async fn restore(options: &RestoreOptions) -> Result<()> {
    let (archive, scope) = (Archive::open(&options.archive).await?, options.scope()?);
    let target = Target::new(options.url.as_deref())?;
    load::run(&archive, target, options.at.as_deref(), scope).await
}

impl RestoreOptions {
    /// Databases are named as in a connection string, and tables as in SQL.
    fn scope(&self) -> Result<Scope> {
        let (database, new_name) = (self.database.clone(), self.new_name.clone());
        let Some(table) = &self.table else {
            let new_name = new_name.map(checked_name).transpose()?;
            return Ok(database.map_or(Scope::Cluster, |name| Scope::Database { name, new_name }));
        };
        let (schema, name) = match split_identifiers(table, '.').as_deref() {
            Some([name]) => ("public".to_owned(), name.clone()),
            Some([schema, name]) => (schema.clone(), name.clone()),
            _ => bail!("--table takes NAME or SCHEMA.NAME, quoted as in SQL"),
        };
        let new_name = match new_name.map(|name| split_identifiers(&name, '.').unwrap_or_default()).as_deref()
        {
            None => None,
            Some([name]) => Some(checked_name(name.clone())?),
            Some(_) => bail!("--as takes a name without a schema, quoted as in SQL"),
        };
        Ok(Scope::Table { database, schema, name, new_name })
    }
}

fn checked_name(name: String) -> Result<String> {
    let limit = MAX_NAME_BYTES;
    if !(1..=limit).contains(&name.len()) {
        bail!("--as takes a name of 1 to {limit} bytes");
    }
    Ok(name)
}

fn parse_interval(seconds: &str) -> Result<Duration, String> {
    let seconds = seconds.parse::<f64>().ok().filter(|seconds| (0.01..=60.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give a number from 0.01 to 60".to_owned())
}

/// The moment that is this long ago. A month is 30 days, and a bare number is refused, since it would be seconds.
fn parse_age(age: &str) -> Result<Timestamp, String> {
    let span = match encoding::text::parse(age, Type::INTERVAL, &Standalone) {
        Ok(Value::Interval(age_given)) if age.contains(char::is_alphabetic) && age_given.span() >= 0 => {
            age_given.span()
        }
        _ => return Err("give a length of time with its unit, such as 30d or '12 hours'".to_owned()),
    };
    let now = datetime::Timestamp::now().0 - datetime::Timestamp::UNIX_EPOCH.0;
    Ok((i128::from(now) - span).try_into().unwrap_or(0))
}

/// A moment as `--at` takes it.
fn show_time(at: Timestamp) -> String {
    let time = Value::Timestamp(datetime::Timestamp::from_unix_micros(at.try_into().unwrap_or(i64::MAX)));
    encoding::text::to_string(&time, Type::TIMESTAMPTZ, &Standalone).unwrap_or_else(|_| at.to_string())
}

/// A bar on a terminal, and nothing elsewhere.
fn progress(task: &'static str, entries: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len} entries, {eta} left");
    let bar = ProgressBar::new(entries).with_style(style.expect("the template is well formed"));
    bar.with_message(task).with_finish(ProgressFinish::AndClear)
}
