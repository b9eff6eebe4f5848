//! What the stream asks of lock sites. It needs version 2. Variants and fields are a peer format: only append to them.

use serde::{Deserialize, Serialize};

use super::journal::CommitKey;
use crate::{CatalogVersion, Page, Timestamp, TxnId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum StreamRequest {
    /// Asks for a timestamp that covers every acknowledged change or, with `to_clock`, for the clock.
    Latest {
        to_clock: bool,
    },
    Close(Timestamp),
    /// Closes `through`, and asks for the first commits up to there.
    Commits {
        from: CommitKey,
        through: Timestamp,
    },
    /// Asks for the first entries that a commit staged, from a number on.
    Entries {
        commit: CommitKey,
        from: u64,
    },
    /// Turns back the statements that were planned before `fence`, and asks which transactions may have written.
    Writers {
        fence: CatalogVersion,
        only_parked: bool,
    },
    /// Asks which of these transactions still hold locks.
    Running(Vec<TxnId>),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum StreamAnswer {
    Latest(Timestamp),
    Closed,
    Rows {
        page: Page,
        is_last: bool,
        /// The last catalog change in which the tablespace took part.
        catalog: CatalogVersion,
    },
    Transactions(Vec<TxnId>),
}
