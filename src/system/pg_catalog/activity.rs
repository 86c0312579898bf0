//! What changes without the catalog changing: sessions, settings, and the sizes of tables.

use std::sync::Arc;

use serde_json::{Value, json};
use tarn_catalog::{Id, Namespace, SelectableColumns, Timestamp};

use super::relation::{Kind, Relation};
use super::{Oid, PgCatalog};
use crate::delta::block_on;
use crate::delta::file::total_size;
use crate::delta::snapshot::Snapshot;
use crate::storage::Location;
use crate::system::column_keys;
use crate::system::sessions::{Backend, Declaration, State};

pub fn sessions(pg: &PgCatalog) -> Vec<Value> {
    let catalog = &pg.viewer.catalog;
    let micros = |time: Option<Timestamp>| time.map(|time| time.0);
    let row = |backend: &Arc<Backend>| {
        let it = backend.activity.lock().clone();
        let state = match it.state {
            State::Active => "active",
            State::Idle => "idle",
            State::IdleInTransaction => "idle in transaction",
            State::IdleInFailedTransaction => "idle in transaction (aborted)",
        };
        json!({
            "datid": catalog.child(Id::METASTORE, Namespace::Catalog, &it.catalog).map(|database| database.id),
            "datname": it.catalog, "pid": backend.key.process_id, "usesysid": backend.login,
            "usename": catalog.principal(backend.login).ok().map(|user| &user.name), "application_name": it.application,
            "client_addr": backend.peer.map(|peer| peer.ip().to_string()),
            "client_port": backend.peer.map(|peer| peer.port()), "backend_start": backend.started.0,
            "xact_start": micros(it.transaction_start), "query_start": micros(it.query_start),
            "state_change": micros(it.state_change), "state": state, "query": it.query,
            "backend_type": "client backend",
        })
    };
    pg.session.sessions.known_to(&pg.viewer.user).iter().map(row).collect()
}

pub fn cursors(pg: &PgCatalog) -> Vec<Value> {
    let row = |it: &Arc<Declaration>| {
        json!({
            "name": it.name, "statement": it.statement, "is_holdable": it.hold, "is_binary": false,
            "is_scrollable": false, "creation_time": it.time.0,
        })
    };
    pg.session.backend.activity.lock().cursors.iter().map(row).collect()
}

pub fn settings(pg: &PgCatalog) -> Vec<Value> {
    let rows = pg.session.settings.all().into_iter().filter_map(|it| {
        let default = it.default?;
        let kind = match default.as_str() {
            "on" | "off" | "true" | "false" => "bool",
            number if number.parse::<i64>().is_ok() => "integer",
            _ => "string",
        };
        let is_fixed = !default.is_empty() && pg.session.settings.check(&it.name, &default).is_err();
        Some(json!({
            "name": it.name, "setting": it.value, "unit": it.name.ends_with("_timeout").then_some("ms"),
            "context": if is_fixed { "internal" } else { "user" }, "vartype": kind,
            "source": if it.value == default { "default" } else { "session" }, "boot_val": default,
            "reset_val": default, "pending_restart": false,
        }))
    });
    rows.collect()
}

/// Tarn counts no scans or changes by table, so those columns are NULL.
pub fn table_statistics(pg: &PgCatalog) -> Vec<Value> {
    let row = |(table, _): (&Relation, _)| {
        let rows =
            pg.contents(table).and_then(|it| it.files().iter().map(|file| file.live_rows()).sum::<Option<u64>>());
        json!({"relid": table.oid, "schemaname": table.schema, "relname": table.name, "n_live_tup": rows})
    };
    pg.image().stored().filter(|(relation, _)| relation.kind == Kind::Table).map(row).collect()
}

impl PgCatalog {
    /// A table's files, for those who manage it or from whom nothing in it is hidden.
    fn contents(&self, table: &Relation) -> Option<Arc<Snapshot>> {
        let (image, object) = (self.image(), table.object.as_ref()?);
        let stored = object.as_table()?;
        let latest = block_on(self.viewer.lake.log(&Location::from_stored(&stored.location).ok()?).existing()).ok()?;
        let is_open = image.access().selectable_columns(object).is_ok_and(|columns| columns == SelectableColumns::All)
            && stored.dropped_guarded_columns.is_empty()
            && !image.catalog.is_protected(object, &column_keys(&latest.definition));
        (is_open || image.manages(object)).then_some(latest)
    }

    pub(super) fn relation_size(&self, oid: Oid) -> Option<i64> {
        let relation = self.image().relations.get(&oid)?;
        if relation.object.is_none() || relation.kind != Kind::Table {
            return Some(0);
        }
        total_size(self.contents(relation)?.files()).try_into().ok()
    }

    /// Of the tables whose sizes the user may know.
    pub(super) fn database_size(&self, name: &str) -> i64 {
        let image = block_on(self.session.images.get(&self.viewer, name));
        let sizes = image.stored().filter_map(|(table, _)| self.contents(table)).map(|it| total_size(it.files()));
        sizes.sum::<u64>().try_into().unwrap_or(i64::MAX)
    }

    /// False if the user knows of no such session.
    pub(super) fn signal(&self, process_id: i64, send: fn(&Backend)) -> bool {
        let known = self.session.sessions.known_to(&self.viewer.user);
        known.iter().find(|backend| i64::from(backend.key.process_id) == process_id).map(|it| send(it)).is_some()
    }
}

/// As `pg_size_pretty`: the largest unit that leaves at least ten of it.
pub fn pretty_size(bytes: i64) -> String {
    let (mut halves, mut unit) = (i128::from(bytes) * 2, "bytes");
    for larger in ["kB", "MB", "GB", "TB", "PB"] {
        if halves.abs() < 20 * 1024 - 1 {
            break;
        }
        (halves, unit) = (halves / 1024, larger);
    }
    format!("{} {unit}", (halves + halves.signum()) / 2)
}
