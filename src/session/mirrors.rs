//! Bringing a mirror in step with its provider before a statement that may look into it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tarn_catalog::{Id, Namespace, Object};
use tarn_sql::{Parsed, Statement};

use super::execute::Run;
use super::{Session, Warehouse};
use crate::commands::sharing::mirrors::survey;
use crate::err;
use crate::error::Result;

/// A provider that takes longer to list its tables is asked only once in a while.
const SLOW: Duration = Duration::from_secs(1);
const REST: Duration = Duration::from_secs(60);
const TIME_LIMIT: Duration = Duration::from_secs(10);

/// When each slow provider is next to be asked.
#[derive(Default)]
pub(super) struct Surveys(Mutex<HashMap<Id, Instant>>);

impl Session {
    pub(super) async fn follow_providers(&self, parsed: &Parsed, run: &Run) -> Result<()> {
        for mirror in &self.mirrors_meant_by(parsed) {
            tokio::select! {
                // What was last known stands, and a read of a table says for itself what is wrong.
                followed = self.warehouse.follow(mirror) => followed.unwrap_or_else(|error| {
                    run.trace.inform(format!("catalog {} may be out of date: {error}", mirror.name));
                }),
                reason = run.interrupt.fired() => return Err(reason),
            }
        }
        Ok(())
    }

    /// Names are resolved in a snapshot, so this comes first, when all that is known is the statement's text. A word
    /// that only looks like a mirror's name costs a listing, and nothing else.
    fn mirrors_meant_by(&self, parsed: &Parsed) -> Vec<Arc<Object>> {
        let catalog = self.warehouse.services.metastore.snapshot();
        let looks_inside = !matches!(
            parsed.statement,
            Statement::Transaction(_)
                | Statement::Set(_)
                | Statement::Reset(_)
                | Statement::Drop(_)
                | Statement::RefreshMirror(_)
        );
        let is_meant = |mirror: &Object| {
            (mirror.name == self.state.staged.settings.catalog || has_word(&parsed.text.to_lowercase(), &mirror.name))
                && self.identity_of(self.state.user, &catalog).is_ok_and(|user| catalog.access(&user).can_see(mirror))
        };
        let catalogs = catalog.children(Id::METASTORE, Namespace::Catalog);
        catalogs.filter(|it| it.mirror.is_some() && looks_inside && is_meant(it)).cloned().collect()
    }
}

impl Warehouse {
    async fn follow(&self, mirror: &Object) -> Result<()> {
        let (services, began) = (&self.services, Instant::now());
        if self.surveys.0.lock().get(&mirror.id).is_some_and(|next| began < *next) {
            return Ok(());
        }
        let surveyed =
            tokio::time::timeout(TIME_LIMIT, survey(services, &services.metastore.snapshot(), mirror, false)).await;
        if began.elapsed() > SLOW {
            self.surveys.0.lock().insert(mirror.id, Instant::now() + REST);
        }
        let surveyed =
            surveyed.map_err(|_| err!(IoError, "its provider is slow; REFRESH FOREIGN CATALOG waits for it"))??;
        let writer = services.metastore.lock().await?;
        let changes = surveyed.changes(services, &services.metastore.snapshot())?;
        if !changes.is_empty() {
            writer.commit(&changes, None).await?;
        }
        Ok(())
    }
}

fn has_word(text: &str, word: &str) -> bool {
    let is_letter = |c: char| c.is_alphanumeric() || c == '_';
    text.match_indices(word)
        .any(|(at, _)| !text[..at].ends_with(is_letter) && !text[at + word.len()..].starts_with(is_letter))
}
