//! The table that a file goes into, and which of the file's columns goes where.

use anyhow::{Result, bail, ensure};
use quorate_columnar::find_column;
use quorate_values::encoding::text::{MAX_NAME_BYTES, quote_identifier, split_identifiers};
use quorate_values::{Standalone, Type};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::column::{Column, Profile};
use super::spelling::{DateOrder, DecimalMark};
use super::{ImportOptions, Rows};
use crate::client::explain;

pub struct Table {
    /// The table's name, quoted for SQL.
    pub name: String,
    /// The names and types of its columns, if it exists.
    existing: Option<Vec<(String, String)>>,
}

/// A heading as a name that needs no quotes: `Unit Price` becomes `unit_price`.
fn plain_name(heading: &str) -> String {
    use unicode_normalization::UnicodeNormalization;
    let lower = heading.nfc().collect::<String>().to_lowercase();
    let words: Vec<_> = lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let name = words.join("_");
    name[..name.floor_char_boundary(MAX_NAME_BYTES)].to_owned()
}

/// What all the evidence says, if it agrees.
fn consensus<T: PartialEq>(mut evidence: impl Iterator<Item = T>) -> Option<T> {
    evidence.next().filter(|first| evidence.all(|other| other == *first))
}

impl Table {
    pub async fn find(client: &Client, options: &ImportOptions) -> Result<Self> {
        let stem = plain_name(&options.file.file_stem().unwrap_or_default().to_string_lossy());
        let parts = split_identifiers(options.table.as_ref().unwrap_or(&stem), '.');
        let Some(parts) = parts.filter(|parts| (1..=2).contains(&parts.len())) else {
            bail!("name the table with --table, in double quotes if it has spaces");
        };
        let name = parts.iter().map(|part| quote_identifier(part)).collect::<Vec<_>>().join(".");
        let existing = match client.prepare(&format!("SELECT * FROM {name}")).await {
            Ok(all) => {
                Some(all.columns().iter().map(|it| (it.name().into(), it.type_().name().into())).collect())
            }
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => None,
            Err(error) => return Err(explain(error)),
        };
        Ok(Self { name, existing })
    }

    pub fn exists(&self) -> bool {
        self.existing.is_some()
    }

    /// Runs `copy` in one transaction with creating the table, if it is missing, from names and types.
    pub async fn fill(
        &self,
        client: &Client,
        columns: &[(String, String)],
        copy: impl Future<Output = Result<u64>>,
    ) -> Result<u64> {
        let columns: Vec<_> =
            columns.iter().map(|(name, ty)| format!("{} {ty}", quote_identifier(name))).collect();
        let definition =
            (!self.exists()).then(|| format!("CREATE TABLE {} ({})", self.name, columns.join(", ")));
        client.batch_execute("BEGIN").await.map_err(explain)?;
        client.batch_execute(definition.as_deref().unwrap_or_default()).await.map_err(explain)?;
        let count = copy.await?;
        client.batch_execute("COMMIT").await.map_err(explain)?;
        definition.inspect(|definition| println!("{definition}"));
        Ok(count)
    }

    /// The names and types of the columns to load from a file that has a schema. `types` are those for a new table.
    pub fn typed_columns(
        &self,
        headings: &[String],
        types: &[Option<Type>],
        options: &ImportOptions,
    ) -> Result<Vec<(String, String)>> {
        let (mut columns, mut unknown) = (Vec::new(), Vec::new());
        for (place, heading) in headings.iter().enumerate() {
            let is_its_name = |name: &String| find_column(headings, name) == Some(place);
            if let Some(existing) = &self.existing {
                match existing.iter().find(|column| is_its_name(&column.0)) {
                    Some(column) => columns.push(column.clone()),
                    None => unknown.push(format!("{heading:?}")),
                }
                continue;
            }
            let name = Some(plain_name(heading)).filter(|name| !name.is_empty() && is_its_name(name));
            let name = name.unwrap_or_else(|| heading.clone());
            let is_text = options.text.iter().any(|text| plain_name(text) == name);
            let ty = types[place].filter(|_| !is_text).unwrap_or(Type::TEXT);
            columns.push((name, ty.full_name(&Standalone)));
        }
        let loaded: Vec<_> = columns.iter().map(|column| column.0.as_str()).collect();
        self.check_unknown(&loaded, &unknown.join(", "))?;
        Ok(columns)
    }

    /// Settles the name, type and reading of each column that is to be loaded.
    pub fn columns(
        &self,
        rows: &dyn Rows,
        profiles: &[Profile],
        options: &ImportOptions,
    ) -> Result<Vec<Column>> {
        let (mut columns, mut unknown) = (Vec::<Column>::new(), Vec::new());
        let file_mark = consensus(profiles.iter().filter_map(Profile::decimal_mark));
        let file_order = consensus(profiles.iter().filter_map(Profile::date_order));
        for (source, (heading, profile)) in rows.names().iter().zip(profiles).enumerate() {
            if heading.is_empty() && profile.values == 0 && options.header != Some(0) {
                continue;
            }
            let has_only_points =
                profile.numbers.ambiguous.as_ref().is_some_and(|(_, text)| !text.contains(','));
            let implied = (rows.implies_decimal_point() && has_only_points).then_some(DecimalMark::Point);
            let mark = options.decimal.or(profile.decimal_mark()).or(file_mark).or(implied);
            let order = options.dates.or(profile.date_order()).or(file_order);
            let (chosen_mark, chosen_order) =
                (mark.unwrap_or(DecimalMark::Point), order.unwrap_or(DateOrder::Dmy));
            let Some((name, ty)) = self.destination(source, heading, profile, chosen_mark, options)? else {
                unknown.push(if heading.is_empty() {
                    format!("number {}", source + 1)
                } else {
                    format!("{heading:?}")
                });
                continue;
            };
            ensure!(
                columns.iter().all(|column| column.name != name),
                "two columns are named {name}. If the names are on another line, give it with --header"
            );
            let column = Column { name, ty, source, mark: chosen_mark, order: chosen_order };
            check_settled(&column, profile, mark.is_some(), order.is_some())?;
            columns.push(column);
        }
        let loaded: Vec<_> = columns.iter().map(|column| column.name.as_str()).collect();
        self.check_unknown(&loaded, &unknown.join(", "))?;
        Ok(columns)
    }

    /// The name and type of the table's column for the file's column at `source`.
    fn destination(
        &self,
        source: usize,
        heading: &str,
        profile: &Profile,
        mark: DecimalMark,
        options: &ImportOptions,
    ) -> Result<Option<(String, String)>> {
        let name = Some(plain_name(heading))
            .filter(|name| !name.is_empty())
            .unwrap_or(format!("column{}", source + 1));
        Ok(match &self.existing {
            Some(existing) if options.header == Some(0) => existing.get(source).cloned(),
            Some(existing) => {
                let exact = existing.iter().find(|column| column.0 == heading);
                exact.or_else(|| existing.iter().find(|column| plain_name(&column.0) == name)).cloned()
            }
            None if options.text.iter().any(|text| plain_name(text) == name) => {
                Some((name, "text".to_owned()))
            }
            None => Some((name.clone(), profile.infer(&name, mark)?.to_owned())),
        })
    }

    /// A column that the table lacks may be a misspelling of one that the file lacks.
    fn check_unknown(&self, loaded: &[&str], unknown: &str) -> Result<()> {
        let names = self.existing.iter().flatten().map(|(name, _)| name.as_str());
        let missing = names.filter(|name| !loaded.contains(name)).collect::<Vec<_>>().join(", ");
        match (unknown, missing.as_str()) {
            ("", "") => {}
            ("", _) => eprintln!("Note: the file has no column {missing}, so the table's default applies."),
            (_, "") => eprintln!("Note: {} has no column {unknown}, which was left out.", self.name),
            _ => bail!(
                "{} has no column {unknown}, and the file has no column {missing}. Make the names agree",
                self.name
            ),
        }
        ensure!(!loaded.is_empty(), "the file has no columns");
        Ok(())
    }
}

fn check_settled(column: &Column, profile: &Profile, knows_mark: bool, knows_order: bool) -> Result<()> {
    let name = &column.name;
    if let (true, Some((line, text))) = (column.holds_numbers() && !knows_mark, &profile.numbers.ambiguous) {
        bail!(
            "line {line}, column {name}: {text} may have decimals or thousands. Use --decimal point or --decimal comma"
        );
    }
    if let (true, Some((line, text))) = (column.holds_dates() && !knows_order, &profile.dates.ambiguous) {
        bail!(
            "line {line}, column {name}: {text} may have the day or the month first. Use --dates dmy or --dates mdy"
        );
    }
    Ok(())
}
