//! From a claim to be someone to a session. Every claim is proven in [`Warehouse::prove`].

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::json;
use tarn_catalog::{Change, Id, Identity, Namespace, Principal, ScramVerifier, Snapshot, Timestamp, Token};
use tokio::sync::mpsc;
use uuid::Uuid;

use super::record::{Event, Origin};
use super::transaction::State;
use super::{Session, Warehouse};
use crate::commands::Staged;
use crate::error::{Condition, Error, Result};
use crate::plan::{Settings, setting};
use crate::{bail, err, system};

pub(super) const FIRST_CATALOG: &str = "main";
/// Sessions beyond the limit, so that an admin can still get in to end others.
const ADMINS_RESERVE: usize = 3;
const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(3);
const FAILURES_LAST: Duration = Duration::from_secs(600);
const MOST_REMEMBERED: usize = 10_000;

pub struct Login {
    pub user: String,
    pub proof: Proof,
    /// The starting catalog; `main` if none is given.
    pub database: Option<String>,
    pub parameters: Vec<(String, String)>,
    pub peer: Option<SocketAddr>,
}

/// Somebody whose proof held a moment ago. Over HTTP it comes with each request.
#[derive(Clone)]
pub struct Caller {
    pub identity: Identity,
    /// The groups that their JWT named.
    pub(super) claimed_groups: Vec<Id>,
    pub(super) peer: Option<SocketAddr>,
}

#[derive(Clone)]
pub enum Proof {
    /// This process has opened the data folder, so it could do anything in any case.
    OwnProcess,
    /// A SCRAM exchange succeeded against this verifier.
    Password(ScramVerifier),
    /// A SCRAM exchange failed.
    WrongPassword,
    /// A personal access token or a JWT, which says who the user is.
    Token(String),
}

/// Recent failures by address and login name, so that slowing one guesser slows nobody else.
#[derive(Default)]
pub(super) struct Failures(Mutex<HashMap<Guesser, (u32, Instant)>>);

type Guesser = (Option<IpAddr>, String);

impl Failures {
    /// Notes an attempt, and gives how long to hold its answer. A right guess waits as long as a wrong one, or the
    /// lack of a quick answer would be the answer.
    fn note(&self, login: &Login, failed: bool) -> Duration {
        let mut failures = self.0.lock();
        let key = (login.peer.map(|peer| peer.ip()), login.user.to_lowercase());
        let earlier =
            failures.remove(&key).filter(|(_, last)| last.elapsed() < FAILURES_LAST).map_or(0, |(count, _)| count);
        if failed {
            if failures.len() >= MOST_REMEMBERED {
                failures.retain(|_, (count, last)| *count > 1 && last.elapsed() < LONGEST_DELAY * 2);
            }
            failures.insert(key, (earlier + 1, Instant::now()));
        }
        // Many users share the name `token`, and a token cannot be guessed.
        match failed || (earlier > 0 && !matches!(login.proof, Proof::Token(_))) {
            true => (FIRST_DELAY * (1 << earlier.min(8))).min(LONGEST_DELAY),
            false => Duration::ZERO,
        }
    }
}

impl Warehouse {
    /// For a name that cannot log in, one that looks real and accepts no password.
    pub async fn verifier(&self, user: &str) -> Result<ScramVerifier> {
        self.refresh().await.map(|()| self.services.metastore.verifier(user).0)
    }

    /// An unknown user, a wrong password and a bad token all get the same refusal.
    pub async fn open_session(self: &Arc<Self>, login: Login) -> Result<Session> {
        self.refresh().await?;
        let proven = self.prove(&login).await;
        tokio::time::sleep(self.failures.note(&login, proven.is_err())).await;
        let user = proven.as_ref().ok().map(|caller| caller.identity.id);
        let opened = proven.and_then(|caller| self.session_of(&caller, login.database.as_deref(), &login.parameters));
        self.audit_login(&login, user, opened.as_ref());
        opened.map_err(|error| refusal(&login, error))
    }

    /// For a proof that is shown again and again. Only a failure is audited, and held up.
    pub async fn recognize(&self, login: &Login) -> Result<Caller> {
        self.refresh().await?;
        let proven = self.prove(login).await;
        if let Err(error) = &proven {
            tokio::time::sleep(self.failures.note(login, true)).await;
            self.audit_login(login, None, Err(error));
        }
        proven.map_err(|error| refusal(login, error))
    }

    fn audit_login(&self, login: &Login, proven: Option<Id>, opened: Result<&Session, &Error>) {
        let catalog = self.services.metastore.snapshot();
        let user = proven.map_or(catalog.principal_named(&login.user), |id| catalog.principal(id)).ok();
        let origin = Origin {
            records: self.services.records.clone(),
            session_id: opened.ok().and_then(|session| session.origin.session_id.clone()),
            peer: login.peer,
            // A name that is nobody's may be a password typed in the wrong place.
            login_name: user.map_or("(unknown)", |user| &user.name).to_owned(),
        };
        let application = login.parameters.iter().rfind(|(name, _)| name == setting::APPLICATION_NAME);
        origin.audit(&Event {
            user: user.map(|user| user.id),
            user_name: &origin.login_name,
            application: application.map_or("", |(_, name)| name),
            service: "accounts",
            action: if matches!(login.proof, Proof::Token(_)) { "tokenLogin" } else { "login" },
            parameters: json!({"database": login.database}),
            failure: opened.err(),
        });
    }

    pub fn session_of(
        self: &Arc<Self>,
        caller: &Caller,
        database: Option<&str>,
        parameters: &[(String, String)],
    ) -> Result<Session> {
        let most = self.max_connections + if caller.identity.is_admin { ADMINS_RESERVE } else { 0 };
        self.session_among(most, caller, database, parameters)
    }

    /// Refused if there are `most` sessions already.
    pub(super) fn session_among(
        self: &Arc<Self>,
        most: usize,
        caller: &Caller,
        database: Option<&str>,
        parameters: &[(String, String)],
    ) -> Result<Session> {
        let (catalog, user) = (self.services.metastore.snapshot(), caller.identity.id);
        let settings =
            first_settings(&catalog, catalog.principal(user)?, database.unwrap_or(FIRST_CATALOG), parameters)?;
        let backend = self.services.sessions.register(user, caller.peer, most).ok_or_else(|| {
            err!(TooManyConnections, "sorry, too many clients already").hint("--max-connections sets the limit.")
        })?;
        let origin = Origin {
            records: self.services.records.clone(),
            session_id: Some(Uuid::new_v4().to_string()),
            peer: caller.peer,
            login_name: caller.identity.name.clone(),
        };
        let (notices, unclaimed) = mpsc::unbounded_channel();
        let staged = Staged::new(settings.clone());
        let session = Session {
            warehouse: Arc::clone(self),
            login: user,
            claimed_groups: caller.claimed_groups.clone(),
            origin: Arc::new(origin),
            state: State { staged, user, until_commit: Vec::new() },
            first_settings: settings,
            transaction: None,
            prepared: HashMap::new(),
            cursors: HashMap::new(),
            input: None,
            job: None,
            nesting: 0,
            receipt: Mutex::default(),
            backend,
            notices,
            unclaimed_notices: Some(unclaimed),
        };
        session.report_activity();
        Ok(session)
    }

    /// The error's wording is for the audit log.
    async fn prove(&self, login: &Login) -> Result<Caller> {
        let catalog = self.services.metastore.snapshot();
        let enabled = |name: &str| catalog.principal_named(name).ok().filter(|user| user.is_enabled_user());
        let mut groups = Vec::new();
        let user = match (&login.proof, &self.jwt) {
            (Proof::OwnProcess, _) => enabled(&login.user),
            // The password, or the very user, may have changed since the exchange began.
            (Proof::Password(proven), _) => enabled(&login.user)
                .filter(|user| user.as_user().is_some_and(|user| user.password.as_ref() == Some(proven))),
            (Proof::Token(token), _) if token.starts_with(Token::PREFIX) => {
                catalog.authenticate_token(token, Timestamp::now())
            }
            (Proof::Token(token), Some(jwt)) => {
                let claims = jwt
                    .verify(token)
                    .await
                    .map_err(|error| Error { condition: Condition::InvalidPassword, ..error })?;
                let known = claims.groups.iter().filter_map(|name| catalog.principal_named(name).ok());
                groups.extend(known.filter(|found| found.as_user().is_none()).map(|group| group.id));
                enabled(&claims.user)
            }
            (Proof::WrongPassword | Proof::Token(_), _) => None,
        };
        let user = user.ok_or_else(|| err!(InvalidPassword, "the password or token is not that of an enabled user"))?;
        Ok(Caller { identity: identity_with(&catalog, user.id, &groups)?, claimed_groups: groups, peer: login.peer })
    }

    /// Gives a user a new password, and enables them. It is for whoever holds the data folder.
    pub async fn reset_password(&self, name: &str, password: &str) -> Result<()> {
        let writer = self.services.metastore.lock().await?;
        let user = self.services.metastore.snapshot().principal_named(name)?.id;
        if password.is_empty() {
            bail!(InvalidParameterValue, "a password cannot be empty");
        }
        let changes = [
            Change::SetPassword { user, password: Some(ScramVerifier::new(password)) },
            Change::SetDisabled { user, disabled: false },
        ];
        writer.commit(&changes, None).await?;
        let origin = Origin {
            records: self.services.records.clone(),
            session_id: None,
            peer: None,
            login_name: name.to_lowercase(),
        };
        origin.audit(&Event {
            user: Some(user),
            user_name: name,
            application: "tarn admin",
            service: "accounts",
            action: "resetPassword",
            parameters: json!({}),
            failure: None,
        });
        Ok(())
    }
}

fn refusal(login: &Login, error: Error) -> Error {
    match error.condition {
        Condition::InvalidPassword => {
            err!(InvalidPassword, "password authentication failed for user \"{}\"", login.user)
        }
        _ => error,
    }
}

pub(super) fn identity_with(catalog: &Snapshot, user: Id, claimed_groups: &[Id]) -> Result<Identity> {
    let mut identity = catalog.identity(user)?;
    for group in claimed_groups.iter().filter_map(|group| catalog.identity(*group).ok()) {
        identity.groups.extend(group.groups.into_iter().chain([(group.id, group.name)]));
    }
    identity.is_admin |= identity.groups.contains_key(&Id::ADMINS);
    Ok(identity)
}

fn first_settings(
    catalog: &Snapshot,
    user: &Principal,
    database: &str,
    parameters: &[(String, String)],
) -> Result<Settings> {
    if database != system::CATALOG && catalog.find(Namespace::Catalog, &[database]).is_none() {
        return Err(err!(InvalidCatalogName, "database \"{database}\" does not exist")
            .hint("The database is a catalog, such as main."));
    }
    let mut settings = Settings::new(database);
    let defaults = user.as_user().into_iter().flat_map(|user| &user.settings);
    defaults
        .chain(parameters.iter().map(|(key, value)| (key, value)))
        .try_for_each(|(key, value)| settings.set(key, value))?;
    Ok(settings)
}
