//! CREATE INDEX CONCURRENTLY, which is several transactions and so is the session's to run.

use quorate_ddl::IndexBuild;
use quorate_syntax::ddl::CreateIndex;
use quorate_values::Result;

use super::Session;
use super::client::Tag;

impl Session {
    /// Commits after each step of the build, and drops the index if one fails.
    pub(super) fn create_index_concurrently(&mut self, statement: &CreateIndex) -> Result<Tag> {
        let mut remaining = self.runner().run_quietly(|cx| IndexBuild::start(cx, statement))?;
        while let Some(build) = remaining {
            self.leave_implicit()?;
            remaining = self.in_new_transaction(|cx| build.clone().step(cx)).inspect_err(|_| {
                self.roll_back();
                if let Err(error) =
                    self.in_new_transaction(|cx| build.abandon(cx)).and_then(|()| self.leave_implicit())
                {
                    tracing::warn!("could not drop an index whose build failed: {error}");
                }
            })?;
        }
        self.state.status.require_commit_at_once();
        Ok("CREATE INDEX".into())
    }

    fn in_new_transaction<T>(
        &mut self,
        work: impl FnMut(&quorate_context::Context) -> Result<T>,
    ) -> Result<T> {
        self.enter_transaction()?;
        self.runner().run_quietly(work)
    }
}
