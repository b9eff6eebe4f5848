//! The tables. All have the same columns, so that one history describes them all.

use super::connection::Fields;

/// Every transaction adds its number to one of these, so a snapshot says which transactions it has.
pub(super) const JOURNALS: usize = 3;
/// [`Table::Slot`] always has exactly the ids from 1 to this.
pub(super) const SLOTS: i64 = 12;
/// What [`Row::parse`] reads.
pub(super) const COLUMNS: &str = "id, stamp, previous, code, link, live";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Table {
    /// A table whose codes are unique.
    Parent,
    /// A table whose rows keep their parents from being deleted. The codes of its live rows are unique.
    Child,
    /// A table whose rows are deleted with their parents.
    Note,
    /// A table that is written many rows at a time, and truncated.
    Bulk,
    /// Is replaced by a copy of itself again and again.
    Slot,
}

impl Table {
    pub const ALL: [Self; 5] = [Self::Parent, Self::Child, Self::Note, Self::Bulk, Self::Slot];

    pub fn name(self) -> &'static str {
        ["parent", "child", "note", "bulk", "slot"][self as usize]
    }
}

/// One version of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Row {
    pub id: i64,
    /// Names the statement that wrote this version.
    pub stamp: i64,
    /// The stamp of the version that it replaced, or zero.
    pub previous: i64,
    pub code: i64,
    /// The parent's id, or zero.
    pub link: i64,
    pub live: bool,
}

impl Row {
    pub fn parse(fields: &Fields) -> Self {
        let [id, stamp, previous, code, link] = std::array::from_fn(|n| fields[n].parse().unwrap_or(-1));
        Self { id, stamp, previous, code, link, live: fields[5] == "t" }
    }

    /// The first rows of [`Table::Slot`].
    pub fn first_slots() -> impl Iterator<Item = Self> {
        (1..=SLOTS).map(|id| Self { id, stamp: 0, previous: 0, code: 0, link: 0, live: true })
    }
}

pub(super) fn create_table(name: &str, id: &str, key: &str, tablespace: &str) -> String {
    format!(
        "CREATE TABLE {name} (id {id} {key}, stamp bigint NOT NULL, previous bigint NOT NULL DEFAULT 0, \
         code int NOT NULL, link bigint NOT NULL DEFAULT 0, live bool NOT NULL DEFAULT true) TABLESPACE {tablespace}"
    )
}

/// One transaction that makes everything. Neighbouring tables go to different tablespaces.
pub(super) fn script(tablespaces: &[String]) -> String {
    let tablespace = |number: usize| &tablespaces[number % tablespaces.len()];
    let ids = ["bigserial", "bigint GENERATED ALWAYS AS IDENTITY", "bigserial", "bigserial", "bigint"];
    let tables = Table::ALL
        .map(|it| create_table(it.name(), ids[it as usize], "PRIMARY KEY", tablespace(it as usize)));
    let journals = (0..JOURNALS)
        .map(|n| format!("CREATE TABLE journal{n} (id int PRIMARY KEY) TABLESPACE {}", tablespace(n)));
    let rest = format!(
        "ALTER TABLE parent ADD CONSTRAINT parent_code UNIQUE (code);
         ALTER TABLE child ADD FOREIGN KEY (link) REFERENCES parent;
         CREATE UNIQUE INDEX child_code ON child (code) WHERE live;
         CREATE INDEX ON child (link);
         ALTER TABLE note ADD FOREIGN KEY (link) REFERENCES parent ON DELETE CASCADE;
         CREATE INDEX ON bulk (code);
         INSERT INTO slot (id, stamp, code) SELECT generate_series(1, {SLOTS}), 0, 0"
    );
    tables.into_iter().chain(journals).chain([rest]).collect::<Vec<_>>().join("; ")
}
