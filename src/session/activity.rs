//! What passes between a session and `pg_catalog`: its row in `pg_stat_activity`, and what `set_config` asks of it.

use std::sync::Arc;

use tarn_sql::ast::Set;

use super::{Session, TransactionStatus};
use crate::error::Result;
use crate::plan::setting;
use crate::system::sessions::{Assignment, State};

/// In bytes, as PostgreSQL's `track_activity_query_size`.
const LONGEST_QUERY: usize = 1024;

impl Session {
    pub(super) fn report_statement(&self, text: &str) {
        let mut activity = self.backend.activity.lock();
        text[..text.floor_char_boundary(LONGEST_QUERY)].clone_into(&mut activity.query);
        activity.cursors = self.cursors.values().map(|cursor| Arc::clone(&cursor.declaration)).collect();
        activity.enter(State::Active);
    }

    /// For when the session is about to wait for its client.
    pub(super) fn report_activity(&self) {
        let (settings, mut activity) = (&self.state.staged.settings, self.backend.activity.lock());
        activity.catalog.clone_from(&settings.catalog);
        settings.get(setting::APPLICATION_NAME).unwrap_or_default().clone_into(&mut activity.application);
        activity.enter(match self.status() {
            TransactionStatus::Idle => State::Idle,
            TransactionStatus::InTransaction => State::IdleInTransaction,
            TransactionStatus::Failed => State::IdleInFailedTransaction,
        });
    }

    /// Does what the last statement's calls of `set_config` asked for.
    pub(super) fn make_assignments(&mut self) -> Result<()> {
        let assignments = std::mem::take(&mut *self.backend.assignments.lock());
        for Assignment { key, value, is_local } in assignments {
            if !is_local || self.status() == TransactionStatus::InTransaction {
                self.set_statement(&Set { key, value: Some(value), local: is_local })?;
            }
        }
        Ok(())
    }
}
