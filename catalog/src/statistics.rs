//! What `CREATE STATISTICS` records. The figures are part of the table's summary, which the planner keeps.

use serde::{Deserialize, Serialize};

use crate::tree::Expr;
use crate::{ColumnNumber, Oid};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ExtendedStatistics {
    pub id: Oid,
    pub schema: Oid,
    pub name: String,
    pub owner: Oid,
    pub table: Oid,
    /// In ascending order.
    pub columns: Vec<ColumnNumber>,
    pub expressions: Vec<Expr>,
    /// In ascending order. The statistics of a lone expression have none.
    pub kinds: Vec<StatisticsKind>,
    /// -1 stands for the default.
    pub target: i32,
    pub comment: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum StatisticsKind {
    Distinct,
    Dependencies,
    CommonValues,
}

impl StatisticsKind {
    pub const ALL: [Self; 3] = [Self::Distinct, Self::Dependencies, Self::CommonValues];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Distinct => "ndistinct",
            Self::Dependencies => "dependencies",
            Self::CommonValues => "mcv",
        }
    }
}
