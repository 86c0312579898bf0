//! The statements that are about the session itself.

use tarn_catalog::CatalogError;
use tarn_sql::ast::{Name, Set, TransactionModes};
use tarn_sql::{Parsed, Statement};

use super::execute::Run;
use super::{Notice, Outcome, Session, TransactionStatus};
use crate::bail;
use crate::error::Result;
use crate::plan::{Settings, Temporary, setting};

impl Session {
    /// `None` for a statement that is a command's to run.
    pub(super) async fn control(&mut self, parsed: &Parsed, run: &Run) -> Result<Option<Outcome>> {
        let tag = parsed.statement.kind_name();
        match &parsed.statement {
            Statement::SetAuthorization(_) | Statement::DiscardAll if self.backend.is_confined() => {
                bail!(InsufficientPrivilege, "permission denied: this session cannot change whom it acts as")
            }
            Statement::Transaction(statement) => {
                return self
                    .control_transaction(statement, &run.interrupt)
                    .await
                    .map(|tag| Some(Outcome::Done(tag.to_owned())));
            }
            Statement::Set(_) if parsed.parameter_count > 0 => bail!(SyntaxError, "SET takes no parameters"),
            Statement::Set(set) => self.set_statement(set)?,
            Statement::Reset(key) => self.state.staged.settings.reset(key.as_deref(), &self.first_settings),
            Statement::SetAuthorization(user) => self.act_as(user.as_ref().map(Name::last))?,
            Statement::Prepare(prepare) => self.prepare(parsed, prepare).await?,
            Statement::Deallocate(name) => {
                let name = name.as_ref().map(|name| name.last().to_owned());
                let known = name.as_ref().is_none_or(|name| self.prepared.contains_key(&name.to_lowercase()));
                self.prepared.retain(|kept, _| name.as_ref().is_some_and(|name| *kept != name.to_lowercase()));
                return Ok(Some(Outcome::Deallocated { tag, name, known }));
            }
            Statement::CloseCursor(name) => self.close_cursor(name.as_ref())?,
            Statement::DiscardTemporary => {
                let temporary = &mut self.state.staged.temporary;
                (temporary.views, temporary.schemas, temporary.changes) = Default::default();
            }
            Statement::DiscardAll => {
                if self.status() != TransactionStatus::Idle {
                    bail!(ActiveSqlTransaction, "DISCARD ALL cannot run inside a transaction block");
                }
                (self.state.staged.settings, self.state.staged.temporary) =
                    (self.first_settings.clone(), Temporary::default());
                self.state.user = self.login;
                self.prepared.clear();
                self.cursors.clear();
                return Ok(Some(Outcome::Deallocated { tag, name: None, known: true }));
            }
            _ => return Ok(None),
        }
        Ok(Some(Outcome::Done(tag)))
    }

    pub(super) fn set_statement(&mut self, set: &Set) -> Result<()> {
        let key = set.key.to_lowercase();
        if key == setting::TRANSACTION_READ_ONLY {
            let mut checked = self.first_settings.clone();
            checked.set(&key, set.value.as_deref().unwrap_or("off"))?;
            return self.set_modes(&TransactionModes { read_only: Some(checked.is_on(&key)), ..Default::default() });
        }
        if Settings::is_tuning(&key) {
            self.notify(Notice::Info(format!("{} tunes Spark, and has no effect here", set.key)));
        }
        if !set.local {
            self.state.until_commit.retain(|(local, _)| *local != key);
        } else if self.status() == TransactionStatus::Idle {
            self.notify(Notice::Warning("SET LOCAL lasts only until the end of the transaction".to_owned()));
        }
        let settings = &mut self.state.staged.settings;
        self.state.until_commit.extend(set.local.then(|| (key.clone(), settings.clone())));
        match &set.value {
            Some(value) => settings.set(&key, value)?,
            None => settings.reset(Some(&key), &self.first_settings),
        }
        Ok(())
    }

    /// From now on the session writes nothing, and acts as `user` if one is given. No statement can undo either.
    pub fn confine(&mut self, user: Option<&str>) -> Result<()> {
        self.backend.confine();
        self.act_as(user)?;
        // The user's own defaults, such as a time zone, are part of what they see.
        let catalog = self.catalog()?;
        let defaults = catalog.principal(self.state.user)?.as_user().into_iter().flat_map(|user| &user.settings);
        defaults.filter(|_| user.is_some()).try_for_each(|(key, value)| self.set(key, value))
    }

    /// It is the login that must be an admin, so an admin who acts as one user can go on to another.
    fn act_as(&mut self, user: Option<&str>) -> Result<()> {
        let catalog = self.catalog()?;
        let login = self.identity_of(self.login, &catalog)?;
        self.state.user = match user.filter(|name| name.to_lowercase() != login.name) {
            None => self.login,
            Some(_) if !login.is_admin => return Err(CatalogError::NotAdmin.into()),
            Some(name) => match catalog.principal_named(name)? {
                found if found.is_enabled_user() => found.id,
                _ => bail!(InvalidParameterValue, "{name} is not an enabled user"),
            },
        };
        Ok(())
    }
}
