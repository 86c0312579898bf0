//! The files of one snapshot, ready to be scanned.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use iceberg::spec::{DataContentType, ManifestEntry, ManifestFile, ManifestList, ManifestStatus};
use serde_json::{Value, json};

use super::deletes::{Deletes, Equality};
use super::manifest::{self, Entry};
use super::{Appended, IcebergTable, Icebergs, damaged, index, read, schema};
use crate::delta::{Lake, Runner, Scan};
use crate::error::Result;
use crate::storage::Location;

const READ_AT_ONCE: usize = 16;

pub struct Contents {
    /// With equality deletes, it goes on with any key that the table has dropped, and then the columns of their marks.
    pub scan: Scan,
    pub equalities: Vec<Equality>,
    /// The rows of `t.files`.
    pub(super) listed: Vec<Value>,
    outside: Vec<Location>,
}

pub struct Reader<'a> {
    pub icebergs: &'a Icebergs,
    pub lake: &'a Lake,
    pub runner: &'a Runner,
    /// Hears of the files outside the table's folder before any of them is read.
    pub check: &'a (dyn Fn(&[Location]) -> Result<()> + Sync),
}

impl IcebergTable {
    pub(super) fn manifests(&self, list: &[u8]) -> Result<Vec<ManifestFile>> {
        // A list of format 1 lacks fields, and stays in a table that has since been upgraded.
        let parsed = ManifestList::parse_with_version(list, self.state.metadata.format_version());
        let manifests: Vec<_> =
            parsed.map_err(|error| damaged("a manifest list", error))?.consume_entries().into_iter().collect();
        let stated = self.snapshot.as_ref().and_then(|it| it.summary().additional_properties.get("total-data-files"));
        match manifests.is_empty() && stated.is_some_and(|count| count != "0") {
            true => Err(damaged("a manifest list", "it is cut short")),
            false => Ok(manifests),
        }
    }
}

impl Reader<'_> {
    /// With what the reader's own transaction has `appended`.
    pub async fn contents(&self, table: &IcebergTable, appended: Option<Appended>) -> Result<Arc<Contents>> {
        if let Some(appended) = appended {
            let entry = |file| ManifestEntry::builder().status(ManifestStatus::Added).data_file(file).build();
            let spec = table.state.metadata.default_partition_spec();
            let own =
                appended.files()?.into_iter().map(|file| Entry::uncommitted(&table.home, entry(file).into(), spec));
            return self.load(table, own.collect::<Result<_>>()?).await;
        }
        let list = table.snapshot.as_ref().map(|snapshot| snapshot.manifest_list().to_owned());
        let key = (table.home.root.clone(), list.unwrap_or_default(), table.definition.metadata.schema_string.clone());
        let contents = self.icebergs.contents.get_or_insert_async(&key, self.load(table, Vec::new())).await?;
        (self.check)(&contents.outside).map(|()| contents)
    }

    async fn load(&self, table: &IcebergTable, own: Vec<Entry>) -> Result<Arc<Contents>> {
        let mut outside = Vec::new();
        let mut entries = self.entries(table, &mut outside).await?;
        entries.sort_by_key(|entry| entry.sequence);
        entries.extend(own);
        self.admit(table, entries.iter().map(|entry| &entry.location), &mut outside)?;

        let of_kind = |kind| entries.iter().filter(|entry| entry.file().content_type() == kind).collect::<Vec<_>>();
        let (root, metadata, data) = (&table.home.root, &table.state.metadata, of_kind(DataContentType::Data));
        let deletes = Deletes { table, lake: self.lake, log: self.lake.log(root), runner: self.runner, data: &data };
        let mut fields = table.schema.as_struct().fields().to_vec();
        let (equalities, marks) = deletes.by_equality(&of_kind(DataContentType::EqualityDeletes), &mut fields)?;
        let index = index::of(root, &schema::definition(metadata, &fields)?, &fields, &data)?;
        let rows = deletes.by_position(&of_kind(DataContentType::PositionDeletes)).await?;
        let scan = marks.into_iter().fold(Scan::of_index(&deletes.log, Arc::new(index), rows), Scan::with_constant);
        Ok(Arc::new(Contents { scan, equalities, listed: entries.iter().map(listing).collect(), outside }))
    }

    async fn entries(&self, table: &IcebergTable, outside: &mut Vec<Location>) -> Result<Vec<Entry>> {
        let Some(snapshot) = &table.snapshot else { return Ok(Vec::new()) };
        let list = table.home.file(snapshot.manifest_list())?;
        self.admit(table, [&list], outside)?;
        let manifests = table.manifests(&read(self.lake, &list).await?)?;
        let files: Vec<_> =
            manifests.iter().map(|listed| table.home.file(&listed.manifest_path)).collect::<Result<_>>()?;
        self.admit(table, &files, outside)?;
        let reads: Vec<_> =
            manifests.iter().zip(&files).rev().map(|(listed, file)| self.manifest(table, listed, file)).collect();
        futures::stream::iter(reads).buffered(READ_AT_ONCE).try_concat().await
    }

    async fn manifest(&self, table: &IcebergTable, listed: &ManifestFile, file: &Location) -> Result<Vec<Entry>> {
        manifest::entries(&table.home, &table.state.metadata, listed, &read(self.lake, file).await?)
    }

    fn admit<'a>(
        &self,
        table: &IcebergTable,
        files: impl IntoIterator<Item = &'a Location>,
        outside: &mut Vec<Location>,
    ) -> Result<()> {
        let known = outside.len();
        outside.extend(files.into_iter().filter(|file| !table.home.root.holds(file)).cloned());
        (self.check)(&outside[known..])
    }
}

fn listing(entry: &Entry) -> Value {
    let file = entry.file();
    let (content, format) = (file.content_type() as i32, file.file_format().to_string().to_uppercase());
    json!([content, file.file_path(), format, entry.spec.spec_id(), file.record_count(), file.file_size_in_bytes()])
}
