//! Providers, and the catalogs that mirror them or a foreign source.
//!
//! A mirror's schemas and tables are ordinary entries of the catalog, so they take grants, tags, filters and masks.
//! [`survey`] asks the provider what it offers, and [`Survey::changes`] brings the entries in step.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::StreamExt;
use tarn_catalog::{
    Change, Id, Kind, Mirror, Mirrored, Namespace, Object, Privilege, Provider, Snapshot, Table, Timestamp,
};
use tarn_sql::ast::{CreateMirror, CreateProvider, MirrorOf, Name, ObjectKind, SharingServer};
use uuid::Uuid;

use crate::commands::credentials::{confidential, put};
use crate::commands::names::{already_exists, securable};
use crate::commands::{Cx, foreign};
use crate::delta::sharing::Remote;
use crate::error::{Error, Result};
use crate::plan::Services;
use crate::storage::{Location, SHARED_SCHEME};
use crate::{bail, err};

pub(in crate::commands) const NO_COLUMNS: &str = r#"{"type":"struct","fields":[]}"#;
pub(in crate::commands) const ASKED_AT_ONCE: usize = 8;

/// Tables by the schema and the name that each has here.
pub(in crate::commands) type Offered = BTreeMap<String, BTreeMap<String, Mirrored>>;

/// The server is to connect to a host of the user's choosing, so this is for admins.
fn stored_server(cx: &Cx, server: &SharingServer) -> Result<Provider> {
    cx.frame.access().require_admin()?;
    let provider = Provider { endpoint: server.endpoint.clone(), token: confidential(cx, &server.token)? };
    cx.env().services.provider(&cx.catalog, &provider).map(|_| provider)
}

pub(in crate::commands) fn create_provider(cx: &mut Cx, create: &CreateProvider) -> Result<()> {
    let object = cx.new_object(Id::METASTORE, create.name.last(), Kind::Provider(stored_server(cx, &create.server)?));
    let existing = cx.catalog.child(Id::METASTORE, Namespace::Provider, create.name.last()).cloned();
    put(cx, create.mode, existing.as_deref(), Object { comment: create.comment.clone(), ..object })
}

pub(in crate::commands) async fn create(cx: &mut Cx, create: &CreateMirror) -> Result<()> {
    cx.frame.access().require(Privilege::CreateCatalog, cx.catalog.object(Id::METASTORE)?)?;
    let mirror = match &create.of {
        MirrorOf::Server(server) => Mirror::AllShares(stored_server(cx, server)?),
        MirrorOf::Connection { connection, options } => foreign::mirror(cx, connection, options)?,
        MirrorOf::Share { provider, share } => {
            let provider = securable(&cx.frame, ObjectKind::Provider, provider)?;
            cx.frame.access().require_manage(&provider)?;
            Mirror::OneShare { provider: provider.id, share: share.clone() }
        }
    };
    if let Some(existing) = cx.catalog.child(Id::METASTORE, Namespace::Catalog, create.name.last()) {
        return already_exists(cx, create.if_not_exists, existing);
    }
    let object = cx.new_object(Id::METASTORE, create.name.last(), Kind::Catalog);
    let object = Object { comment: create.comment.clone(), mirror: Some(Box::new(mirror)), ..object };
    cx.change(Change::Create(Box::new(object.clone())))?;
    follow(cx, &object).await
}

pub(in crate::commands) async fn refresh(cx: &mut Cx, name: &Name) -> Result<()> {
    let mirror = securable(&cx.frame, ObjectKind::Catalog, name)?;
    cx.frame.access().require(Privilege::UseCatalog, &mirror)?;
    follow(cx, &mirror).await
}

async fn follow(cx: &mut Cx, mirror: &Object) -> Result<()> {
    let services = Arc::clone(&cx.env().services);
    for change in survey(&services, &cx.catalog, mirror, true).await?.changes(&services, &cx.catalog)? {
        cx.catalog = cx.catalog.apply(&change)?;
        cx.staged.changes.push(change);
    }
    Ok(())
}

pub(in crate::commands) fn read_only(catalog: &Object) -> Error {
    Error::unsupported(format_args!("making, renaming or dropping anything in the foreign catalog {}", catalog.name))
}

/// Refuses to put anything but a policy into a mirror, or to rename what is in one.
pub(in crate::commands) fn check_change(catalog: &Snapshot, change: &Change) -> Result<()> {
    let places = match change {
        Change::Create(object) if object.as_policy().is_none() => [object.parent, None],
        Change::Rename { id, parent, .. } => [Some(*parent), catalog.object(*id)?.parent],
        _ => return Ok(()),
    };
    match places.into_iter().flatten().find_map(|place| catalog.mirror_holding(catalog.object(place).ok()?)) {
        Some(mirror) if mirror.is_foreign_catalog() => Err(read_only(mirror)),
        Some(mirror) => bail!(
            WrongObjectType,
            "catalog {} follows its provider, so nothing in it can be made or renamed",
            mirror.name
        ),
        None => Ok(()),
    }
}

/// What a provider or a source offers.
pub struct Survey {
    mirror: Id,
    schemas: Offered,
}

/// Asks for the columns of new tables, and with `is_thorough` of all.
pub async fn survey(services: &Services, catalog: &Snapshot, mirror: &Object, is_thorough: bool) -> Result<Survey> {
    if mirror.is_foreign_catalog() {
        return Ok(Survey {
            mirror: mirror.id,
            schemas: foreign::offered(services, catalog, mirror, is_thorough).await?,
        });
    }
    let Some((stored, only)) = catalog.provider_of(mirror) else {
        bail!(WrongObjectType, "catalog {} is not a provider's", mirror.name);
    };
    let provider = services.provider(catalog, stored)?;
    let mut shares = provider.shares().await?;
    if let Some(only) = only {
        shares.retain(|share| share.to_lowercase() == only.to_lowercase());
        if shares.is_empty() && is_thorough {
            return Err(err!(UndefinedObject, "the provider offers no share {only}")
                .hint("SHOW SHARES IN PROVIDER lists them."));
        }
    }
    let (mut schemas, mut placed) = (BTreeMap::<_, BTreeMap<_, _>>::new(), Vec::new());
    for share in &shares {
        schemas.extend(only.is_none().then(|| (share.to_lowercase(), BTreeMap::new())));
        let tables = provider.tables(share).await?;
        placed.extend(local_names(catalog, mirror, only.is_some(), &tables).into_iter().zip(tables));
    }
    let mut asked = Vec::new();
    for (local, name) in placed {
        let known = catalog.find(Namespace::Relation, &[&mirror.name, &local.0, &local.1]).and_then(|it| it.mirrored());
        let unknown = || Mirrored {
            name: name.clone(),
            schema: NO_COLUMNS.to_owned(),
            partition_columns: Vec::new(),
            origin: None,
        };
        let table = known.filter(|known| known.name == name).cloned().unwrap_or_else(unknown);
        let (lake, location) = (Arc::clone(&services.lake), Location::from_stored(&new_location())?);
        let remote = Arc::new(Remote { lake, provider: provider.clone(), name, location });
        let is_settled = !is_thorough && table.schema != NO_COLUMNS;
        asked.push(async move { (local, if is_settled { table } else { with_columns(table, remote).await }) });
    }
    let mut answers = futures::stream::iter(asked).buffer_unordered(ASKED_AT_ONCE);
    while let Some(((schema, name), table)) = answers.next().await {
        schemas.entry(schema).or_default().insert(name, table);
    }
    Ok(Survey { mirror: mirror.id, schemas })
}

/// A table that the provider will not describe is listed all the same, and a query on it says what is wrong.
async fn with_columns(table: Mirrored, remote: Arc<Remote>) -> Mirrored {
    let Ok(found) = remote.describe().await else { return table };
    let metadata = found.definition().metadata.clone();
    Mirrored { schema: metadata.schema_string, partition_columns: metadata.partition_columns, ..table }
}

/// Where a share is a schema, two of its tables may have one name. A table keeps the name that it has here, and a
/// newcomer whose name is in doubt is called `schema.table`.
fn local_names(
    catalog: &Snapshot,
    mirror: &Object,
    keeps_schemas: bool,
    tables: &[[String; 3]],
) -> Vec<(String, String)> {
    let mut counts = BTreeMap::<_, usize>::new();
    tables.iter().for_each(|[.., table]| *counts.entry(table.to_lowercase()).or_default() += 1);
    let local = |name: &[String; 3]| {
        let [share, schema, table] = name.clone().map(|part| part.to_lowercase());
        if keeps_schemas {
            return (schema, table);
        }
        let (long, known) = (format!("{schema}.{table}"), |local: &String| {
            catalog.find(Namespace::Relation, &[&mirror.name, &share, local])
        });
        let is_short = match known(&table).and_then(|known| known.mirrored()) {
            _ if known(&long).is_some() => false,
            Some(known) => known.name == *name,
            None => counts.get(&table) == Some(&1),
        };
        (share.clone(), if is_short { table } else { long })
    };
    tables.iter().map(local).collect()
}

pub(in crate::commands) fn new_location() -> String {
    format!("{SHARED_SCHEME}://{}", Uuid::new_v4())
}

impl Survey {
    /// A change that the catalog would refuse, as for a name that it cannot hold, is left out.
    pub fn changes(&self, services: &Services, before: &Snapshot) -> Result<Vec<Change>> {
        let (mut catalog, mut changes) = (before.clone(), Vec::new());
        let mut attempt = |change: Change| {
            if let Ok(after) = catalog.apply(&change) {
                catalog = after;
                changes.push(change);
            }
        };
        let owner = before.identity(before.object(self.mirror)?.owner)?;
        let create = |parent, name: &str, kind| Object::new(services.metastore.new_id(), parent, name, &owner, kind);
        for (name, tables) in &self.schemas {
            let schema =
                before.child(self.mirror, Namespace::Schema, name).map(|schema| schema.id).unwrap_or_else(|| {
                    let schema = create(self.mirror, name, Kind::Schema);
                    attempt(Change::Create(Box::new(schema.clone())));
                    schema.id
                });
            for (name, offered) in tables {
                let mirrored = Box::new(offered.clone());
                match before.child(schema, Namespace::Relation, name) {
                    Some(known) if known.mirrored() == Some(offered) => {}
                    Some(known) => attempt(Change::SetMirrored { table: known.id, mirrored }),
                    None => {
                        let table = Table { mirrored: Some(mirrored), ..Table::new(new_location(), false) };
                        attempt(Change::Create(Box::new(create(schema, name, Kind::Table(table)))));
                    }
                }
            }
        }
        for schema in before.children(self.mirror, Namespace::Schema) {
            let offered = self.schemas.get(&schema.name);
            let is_gone = |table: &&Arc<Object>| offered.is_none_or(|offered| !offered.contains_key(&table.name));
            let gone = before
                .children(schema.id, Namespace::Relation)
                .filter(is_gone)
                .chain(offered.is_none().then_some(schema));
            for object in gone.filter(|object| !is_governed(before, object)) {
                attempt(Change::Drop { id: object.id, cascade: false, at: Timestamp::now() });
            }
        }
        Ok(changes)
    }
}

/// Such an entry outlives its offer: were it offered again, it must not come back without its masks or denials.
fn is_governed(catalog: &Snapshot, object: &Object) -> bool {
    !object.grants.is_empty()
        || !object.tags.is_empty()
        || catalog.children(object.id, Namespace::Policy).next().is_some()
        || object.as_table().is_some_and(|table| table.row_filter.is_some() || !table.columns.is_empty())
}
