//! Sessions that no client has: those of schedules, jobs and upkeep. Each is that of an object's owner, who may be a group.

use std::sync::Arc;

use tarn_catalog::Object;
use tarn_sql::Syntax;

use super::{Caller, Outcome, Session, Warehouse};
use crate::bail;
use crate::error::Result;
use crate::plan::{Frame, setting};

impl Warehouse {
    /// In the schema that the object is in. It does not count against the limit on connections.
    pub(super) fn session_beside(self: &Arc<Self>, object: &Object, application: &str) -> Result<Session> {
        let catalog = self.services.metastore.snapshot();
        let name = catalog.full_name(object);
        let [database, schema, _] = name.parts() else { bail!(UndefinedObject, "{} has been dropped", object.name) };
        if catalog.principal(object.owner)?.is_disabled() {
            bail!(InsufficientPrivilege, "the owner of {name} is disabled");
        }
        let caller = Caller { identity: catalog.identity(object.owner)?, claimed_groups: Vec::new(), peer: None };
        let parameters = [(setting::APPLICATION_NAME.to_owned(), application.to_owned())];
        let mut session = self.session_among(usize::MAX, &caller, Some(database), &parameters)?;
        session.enter(schema);
        drop(session.take_notices());
        Ok(session)
    }
}

impl Session {
    /// Runs a statement that Tarn has written, and commits it.
    pub(super) async fn run_own(&mut self, text: &str) -> Result<()> {
        for statement in tarn_sql::parse(text, &Syntax::spark())? {
            if let Outcome::Rows(mut rows) = self.execute_boxed(&Arc::new(statement), &[], true).await? {
                while rows.next().await?.is_some() {}
            }
        }
        Ok(())
    }

    /// For work that is no statement.
    pub(super) fn bare_frame(&self) -> Result<Frame> {
        let catalog = self.warehouse.services.metastore.snapshot();
        let user = self.identity(&catalog)?;
        Ok(self.warehouse.frame_as(catalog, user, None))
    }
}
