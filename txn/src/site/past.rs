//! A lock site's part in [reading the past](crate::past).

use bytes::Bytes;
use quorate_storage::Read;

use super::Site;
use crate::protocol::{Answer, Reply};
use crate::{Space, Timestamp};

impl Site {
    /// Makes sure that no view commits at or below `at` any more. The log that it names holds all that did, and a
    /// ceiling above it, so no lease is needed.
    pub(super) async fn close_for_copies(&self, at: Timestamp) -> Reply {
        if self.node.options.faults.skip_closing {
            return Ok(Answer::Closed { index: 0, catalog: self.state.lock().catalog.version });
        }
        self.state.lock().clock.observe(at, &self.leadership)?;
        self.await_prepared(at).await?;
        let (index, catalog) = {
            let state = self.state.lock();
            (self.leadership.end_index(), state.catalog.version)
        };
        self.leadership.durable(index).await?;
        Ok(Answer::Closed { index, catalog })
    }

    pub(super) async fn last_catalog_rows(&self, keys: &[Bytes]) -> Reply {
        let get = |key: &Bytes, read| self.store().get(Space::CATALOG.id, key, read);
        let last_row = |key| match get(key, Read::NEWEST)? {
            found if found.value.is_some() || found.timestamp == 0 => Ok(found.value),
            deletion => get(key, Read::at(deletion.timestamp - 1)).map(|found| found.value),
        };
        let rows: quorate_storage::Result<_> = keys.iter().map(last_row).collect();
        let rows = rows.map_err(|error| self.read_failed(error))?;
        self.vouch().await?;
        Ok(Answer::Rows(rows))
    }
}
