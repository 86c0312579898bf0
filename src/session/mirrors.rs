//! Bringing a mirror in step with its provider or source before a statement that may look into it.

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
use crate::plan::Services;

/// A provider that takes longer to list its tables is asked only once in a while.
const SLOW: Duration = Duration::from_secs(1);
const REST: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(10);
const PATIENCE_WITH_SOURCES: Duration = Duration::from_secs(2);
const TIME_LIMIT: Duration = Duration::from_secs(600);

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
        // A pipeline's text is in its files.
        let reads_files = matches!(parsed.statement, Statement::CreatePipeline(_) | Statement::ValidatePipeline(_));
        let is_meant = |mirror: &Object| {
            (reads_files
                || mirror.name == self.state.staged.settings.catalog
                || has_word(&parsed.text.to_lowercase(), &mirror.name))
                && self.identity_of(self.state.user, &catalog).is_ok_and(|user| catalog.access(&user).can_see(mirror))
        };
        let catalogs = catalog.children(Id::METASTORE, Namespace::Catalog);
        catalogs.filter(|it| it.mirror.is_some() && looks_inside && is_meant(it)).cloned().collect()
    }
}

impl Warehouse {
    /// A survey that outlasts the statement's patience goes on without it.
    async fn follow(&self, mirror: &Arc<Object>) -> Result<()> {
        let began = Instant::now();
        if self.surveys.0.lock().get(&mirror.id).is_some_and(|next| began < *next) {
            return Ok(());
        }
        let following = tokio::time::timeout(TIME_LIMIT, bring_in_step(Arc::clone(&self.services), Arc::clone(mirror)));
        let patience = if mirror.is_foreign_catalog() { PATIENCE_WITH_SOURCES } else { PATIENCE };
        let followed = tokio::time::timeout(patience, tokio::spawn(following)).await;
        if followed.is_err() || (began.elapsed() > SLOW && !mirror.is_foreign_catalog()) {
            self.surveys.0.lock().insert(mirror.id, Instant::now() + REST);
        }
        let slow = |_| err!(IoError, "its provider is slow; REFRESH FOREIGN CATALOG waits for it");
        followed.map_err(slow)??.map_err(slow)?
    }
}

async fn bring_in_step(services: Arc<Services>, mirror: Arc<Object>) -> Result<()> {
    let surveyed = survey(&services, &services.metastore.snapshot(), &mirror, false).await?;
    if surveyed.changes(&services, &services.metastore.snapshot())?.is_empty() {
        return Ok(());
    }
    let writer = services.metastore.lock().await?;
    Ok(writer.commit(&surveyed.changes(&services, &services.metastore.snapshot())?, None).await.map(drop)?)
}

fn has_word(text: &str, word: &str) -> bool {
    let is_letter = |c: char| c.is_alphanumeric() || c == '_';
    text.match_indices(word)
        .any(|(at, _)| !text[..at].ends_with(is_letter) && !text[at + word.len()..].starts_with(is_letter))
}
