//! What is asked for over HTTP and is no statement: a listing, a file, a recipient's query.
//!
//! An act gets the same [`Frame`] as a statement, so it meets the same checks, and it is audited.

use std::net::SocketAddr;
use std::sync::Arc;

use serde_json::Value;
use tarn_catalog::{Change, Id, Identity, Snapshot, Timestamp};
use tarn_sql::Syntax;
use tokio_util::sync::CancellationToken;

use super::record::{Event, Origin};
use super::{Caller, Warehouse};
use crate::delta::{Runner, Transaction};
use crate::error::{Error, Result};
use crate::plan::{Env, Frame, Parameters, Settings, Temporary};
use crate::system::sessions::{Backend, CancelKey};

/// What the audit log says of an act.
pub struct Act {
    pub service: &'static str,
    pub action: &'static str,
    pub parameters: Value,
}

impl Warehouse {
    pub async fn act<T, Work: Future<Output = Result<T>>>(
        &self,
        caller: &Caller,
        act: Act,
        work: impl FnOnce(Frame) -> Work,
    ) -> Result<T> {
        let outcome = work(self.frame_of(caller)?).await;
        let user = &caller.identity;
        self.audit(Some(user.id), &user.name, caller.peer, act, outcome.as_ref().err());
        outcome
    }

    /// For a look at the caller's own things, which is not worth a line of the audit log.
    pub fn frame_of(&self, caller: &Caller) -> Result<Frame> {
        let catalog = self.services.metastore.snapshot();
        let user = super::login::identity_with(&catalog, caller.identity.id, &caller.claimed_groups)?;
        Ok(self.frame_as(catalog, user, caller.peer))
    }

    /// Commits the change that `decide` finds right for the newest catalog.
    pub async fn amend<T>(
        &self,
        caller: &Caller,
        act: Act,
        decide: impl FnOnce(&Frame) -> Result<(Change, T)>,
    ) -> Result<T> {
        let writer = self.services.metastore.lock().await?;
        self.act(caller, act, |frame| async move {
            let (change, outcome) = decide(&frame)?;
            writer.commit(&[change], None).await?;
            Ok(outcome)
        })
        .await
    }

    pub(super) fn frame_as(&self, catalog: Snapshot, user: Identity, peer: Option<SocketAddr>) -> Frame {
        let engine = Arc::clone(&self.services.engine);
        let env = Env {
            services: Arc::clone(&self.services),
            catalog,
            backend: Arc::new(Backend::new(CancelKey::default(), user.id, peer)),
            user: Arc::new(user),
            settings: Settings::new(super::login::FIRST_CATALOG),
            temporary: Temporary::default(),
            transaction: Arc::new(Transaction::begin(&self.services.lake)),
            parameters: Parameters::Bound(Vec::new()),
            now_micros: Timestamp::now().0,
            cancelled: CancellationToken::new(),
            trace: Arc::default(),
            runner: Runner { engine, progress: Arc::new(|_, _, _| {}), ticket: Arc::default() },
        };
        Frame::new(Arc::new(env), Syntax::spark(), Arc::new([]))
    }

    pub(super) fn audit(
        &self,
        user: Option<Id>,
        name: &str,
        peer: Option<SocketAddr>,
        act: Act,
        failure: Option<&Error>,
    ) {
        let origin =
            Origin { records: self.services.records.clone(), session_id: None, peer, login_name: name.to_owned() };
        let Act { service, action, parameters } = act;
        origin.audit(&Event { user, user_name: name, application: "", service, action, parameters, failure });
    }
}
