//! What a recipient may have. A recipient is no user and runs no SQL: it is handed the files of a table, which is
//! opened with the rights of the share's owner.
//!
//! A file's link holds no right of its own. Each use of it is judged again by the newest catalog.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use object_store::path::Path;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tarn_catalog::{Id, Namespace, Object, SharedTable, Snapshot, Timestamp};

use super::{Act, Warehouse};
use crate::delta::change_feed::Bound;
use crate::delta::optimize::with_hidden_data;
use crate::delta::sharing::offer::{Capabilities, Offer};
use crate::error::{Condition, Error, Result};
use crate::plan::{Authorized, Frame};
use crate::storage::Store;
use crate::{bail, err};

const SERVICE: &str = "deltaSharing";
const LINK: &str = "shared file";
/// Spark's client takes no notice of an expiry that is less than a quarter of an hour away.
const LINKS_LAST: Duration = Duration::from_hours(1);

/// A recipient whose token was good a moment ago.
#[derive(Clone)]
pub struct Guest {
    warehouse: Arc<Warehouse>,
    catalog: Snapshot,
    recipient: Arc<Object>,
    /// When its token was made, which tells it from the recipient's others.
    token: Timestamp,
    peer: Option<SocketAddr>,
}

pub enum Wanted {
    /// The latest version, or the first since a time.
    Version(Option<i64>),
    Metadata(Option<Bound>),
    Files(Option<Bound>),
    Changes {
        start: Bound,
        end: Option<Bound>,
        as_feed: bool,
    },
}

pub struct Served {
    pub offer: Offer,
    ticket: Ticket,
    warehouse: Arc<Warehouse>,
}

/// With the key of the file.
#[derive(Serialize, Deserialize)]
struct Link(Ticket, String);

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Ticket {
    #[serde(rename = "r")]
    recipient: Id,
    #[serde(rename = "k")]
    token: Timestamp,
    #[serde(rename = "s")]
    share: Id,
    #[serde(rename = "t")]
    table: Id,
    /// Whether the table was shared with its history.
    #[serde(rename = "h")]
    with_history: bool,
    #[serde(rename = "e")]
    expires: Timestamp,
}

impl Warehouse {
    pub async fn welcome(self: &Arc<Self>, token: &str, peer: Option<SocketAddr>) -> Result<Guest> {
        self.refresh().await?;
        let catalog = self.services.metastore.snapshot();
        let Some((recipient, token)) = catalog.authenticate_recipient(token, Timestamp::now()) else {
            let error = err!(InvalidPassword, "the bearer token is not valid, or has expired");
            self.audit(
                None,
                "(unknown)",
                peer,
                Act { service: SERVICE, action: "login", parameters: json!({}) },
                Some(&error),
            );
            return Err(error);
        };
        let (recipient, token) = (Arc::clone(recipient), token.created_at);
        Ok(Guest { warehouse: Arc::clone(self), catalog, recipient, token, peer })
    }

    /// The file behind a link that [`Served::into_lines`] made.
    pub async fn shared_file(self: &Arc<Self>, link: &str, peer: Option<SocketAddr>) -> Result<(Store, Path)> {
        let refusal = || err!(InsufficientPrivilege, "the link is not valid, or has expired");
        self.refresh().await?;
        let (catalog, now) = (self.services.metastore.snapshot(), Timestamp::now());
        let Link(ticket, key) = self.signed(LINK, link).ok_or_else(refusal)?;
        let recipient = Arc::clone(catalog.object(ticket.recipient).map_err(|_| refusal())?);
        let mut tokens = recipient.as_recipient().into_iter().flat_map(|recipient| &recipient.tokens);
        if now >= ticket.expires || !tokens.any(|token| token.created_at == ticket.token && token.is_live(now)) {
            return Err(refusal());
        }
        let guest = Guest { warehouse: Arc::clone(self), catalog, recipient, token: ticket.token, peer };
        let share = guest.shares().find(|share| share.id == ticket.share).ok_or_else(refusal)?;
        let entry = share.as_share().and_then(|share| share.tables.get(&ticket.table));
        entry.filter(|entry| entry.with_history || !ticket.with_history).ok_or_else(refusal)?;
        guest.open(share, guest.catalog.object(ticket.table).map_err(|_| refusal())?).await?;
        Ok((Arc::clone(&self.services.lake.store), Path::parse(key).map_err(|_| refusal())?))
    }
}

impl Guest {
    pub fn shares(&self) -> impl Iterator<Item = &Arc<Object>> {
        let is_granted =
            |share: &&Arc<Object>| share.as_share().is_some_and(|it| it.recipients.contains(&self.recipient.id));
        self.catalog.children(Id::METASTORE, Namespace::Share).filter(is_granted)
    }

    /// One that is not granted is as one that does not exist.
    pub fn share(&self, name: &str) -> Result<&Arc<Object>> {
        let found = self.shares().find(|share| share.name == name.to_lowercase());
        found.ok_or_else(|| err!(UndefinedObject, "share {name} does not exist"))
    }

    pub fn tables<'a>(&'a self, share: &'a Object) -> Vec<(&'a SharedTable, &'a Arc<Object>)> {
        self.catalog.shared_tables(share)
    }

    pub fn audited<T>(&self, action: &'static str, parameters: Value, outcome: Result<T>) -> Result<T> {
        let name = format!("recipient {}", self.recipient.name);
        self.warehouse.audit(
            None,
            &name,
            self.peer,
            Act { service: SERVICE, action, parameters },
            outcome.as_ref().err(),
        );
        outcome
    }

    pub async fn ask(&self, name: &[String; 3], wanted: Wanted, client: Capabilities) -> Result<Served> {
        let action = match wanted {
            Wanted::Version(_) => "deltaSharingGetTableVersion",
            Wanted::Metadata(_) => "deltaSharingGetTableMetadata",
            Wanted::Files(_) => "deltaSharingQueryTable",
            Wanted::Changes { .. } => "deltaSharingQueryTableChanges",
        };
        let outcome = self.answer(name, wanted, client).await.map_err(for_outsiders);
        self.audited(action, json!({"share": name[0], "schema": name[1], "name": name[2]}), outcome)
    }

    async fn answer(
        &self,
        [share, schema, name]: &[String; 3],
        wanted: Wanted,
        client: Capabilities,
    ) -> Result<Served> {
        let share = self.share(share)?;
        let is_it = |entry: &SharedTable| entry.schema == schema.to_lowercase() && entry.name == name.to_lowercase();
        let found = self.tables(share).into_iter().find(|(entry, _)| is_it(entry));
        let (entry, object) = found.ok_or_else(|| err!(UndefinedTable, "table {schema}.{name} does not exist"))?;
        let is_present = matches!(wanted, Wanted::Version(None) | Wanted::Metadata(None) | Wanted::Files(None));
        if !entry.with_history && !is_present {
            bail!(InsufficientPrivilege, "the table is shared without its history");
        }
        let (frame, opened) = self.open(share, object).await?;
        let table = match wanted {
            Wanted::Metadata(Some(at)) | Wanted::Files(Some(at)) => match at {
                Bound::Version(version) => opened.table.at_version(version).await?,
                Bound::Millis(millis) => opened.table.at_time(millis).await?,
            },
            _ => opened.table.clone(),
        };
        if !entry.with_history
            && matches!(wanted, Wanted::Files(_))
            && !with_hidden_data(&table, table.snapshot.files().to_vec()).await?.is_empty()
        {
            let error = err!(
                InsufficientPrivilege,
                "the table is shared without its history, but its files hold deleted rows or dropped columns"
            );
            return Err(error.hint("Its provider can run REORG TABLE ... APPLY (PURGE)."));
        }
        let offer = match wanted {
            Wanted::Version(None) => Offer::of_version(table.snapshot.version),
            Wanted::Version(Some(millis)) => Offer::of_version(table.timeline().await?.at_or_after(millis)?),
            Wanted::Metadata(_) => Offer::of_metadata(&table, client)?,
            Wanted::Files(at) => Offer::of_files(&table, at.is_some(), client).await?,
            Wanted::Changes { start, end, as_feed } => Offer::of_changes(&table, start, end, as_feed, client).await?,
        };
        if !is_present {
            // A policy may match a column that only an old version has.
            offer.definition.iter().try_for_each(|definition| frame.check_shareable(object, definition))?;
            frame.check_files(&opened, &table.location().strays(offer.objects())?).map_err(|_| withheld())?;
        }
        let expires = Timestamp(Timestamp::now().0 + LINKS_LAST.as_micros() as i64);
        let (recipient, token, with_history) = (self.recipient.id, self.token, entry.with_history);
        let ticket = Ticket { recipient, token, share: share.id, table: object.id, with_history, expires };
        Ok(Served { offer, ticket, warehouse: Arc::clone(&self.warehouse) })
    }

    /// The snapshot of the catalog is taken after that of the table: a policy is never older than the rows that it covers.
    async fn open(&self, share: &Object, table: &Arc<Object>) -> Result<(Frame, Authorized)> {
        let frame_now = || {
            let catalog = self.warehouse.services.metastore.snapshot();
            let owner = catalog.identity(share.owner)?;
            Ok::<_, Error>(self.warehouse.frame_as(catalog, owner, self.peer))
        };
        let opened = async {
            let opened = frame_now()?.open_to_share(table).await?;
            let frame = frame_now()?;
            frame.check_shareable(frame.env.catalog.object(table.id)?, opened.table.definition())?;
            Ok((frame, opened))
        };
        opened.await.map_err(|error: Error| match error.condition {
            Condition::InsufficientPrivilege => withheld(),
            _ => unreadable(&error),
        })
    }
}

impl Served {
    /// `url` makes a link of its signed part.
    pub fn into_lines(self, url: impl Fn(String) -> String) -> impl Iterator<Item = Result<Value>> {
        let Self { offer, ticket, warehouse } = self;
        offer.into_lines(ticket.expires.0 / 1000, move |key| {
            warehouse.sign(LINK, &Link(ticket, key.to_string())).map(&url)
        })
    }
}

fn withheld() -> Error {
    err!(
        InsufficientPrivilege,
        "the table cannot be shared: it has a row filter or a mask, or the share's owner may not read it"
    )
}

fn for_outsiders(error: Error) -> Error {
    let is_a_fault = ["58", "XX"].contains(&&error.condition.sqlstate()[..2]);
    if is_a_fault { unreadable(&error) } else { error }
}

/// A fault of storage names paths, which are no business of a recipient's.
fn unreadable(error: &Error) -> Error {
    tracing::warn!(%error, "could not serve a shared table");
    err!(DataCorrupted, "the table cannot be read; its provider's log says why")
}
