//! Tables that start from files that exist: CLONE and CONVERT TO DELTA.

use datafusion::arrow::array::RecordBatch;
use tarn_catalog::{Change, Privilege};
use tarn_sql::ast::{CloneTable, ConvertToDelta};

use super::create_table::Site;
use super::{Cx, columns};
use crate::delta::draft::Draft;
use crate::delta::{clone, convert};
use crate::error::{Error, Result};
use crate::plan::lineage::Source;
use crate::plan::{Binder, Listing, Located, Need};
use crate::system::rows;
use crate::{bail, err};

pub const COLUMNS: &str = "source_table_size BIGINT, source_num_of_files BIGINT, num_removed_files BIGINT,
    num_copied_files BIGINT, removed_files_size BIGINT, copied_files_size BIGINT";

const METRICS: [&str; 6] =
    ["sourceTableSize", "sourceNumOfFiles", "numRemovedFiles", "numCopiedFiles", "removedFilesSize", "copiedFilesSize"];

pub async fn clone(cx: &mut Cx, statement: &CloneTable) -> Result<RecordBatch> {
    let opened = cx.frame.table(&statement.source, Need::Read).await?;
    opened.require_full_control("cloning")?;
    if let Some(object) = &opened.object {
        cx.frame.access().require(Privilege::Select, object)?;
    }
    let opened = Binder::new(&cx.frame).as_of(opened, statement.as_of.as_ref())?;
    let (source, source_name) = (&opened.table, opened.display_name(&cx.frame));
    if statement.shallow && cx.staged.temporary.tables.iter().any(|table| table.location == *source.location()) {
        return Err(Error::unsupported("a shallow clone of a temporary table").hint("Use DEEP CLONE."));
    }
    if statement.shallow && !source.snapshot.outside_objects()?.is_empty() {
        return Err(Error::unsupported("a shallow clone of a shallow clone").hint("Use DEEP CLONE."));
    }
    let Some(site) = Site::choose(cx, &statement.name, statement.mode, statement.location.as_deref()).await? else {
        return rows::of(COLUMNS, []);
    };
    if site.location == *source.location() {
        return Err(err!(InvalidObjectDefinition, "a table cannot be cloned onto itself").hint("Use RESTORE."));
    }
    let earlier_source = site.object.as_ref().and_then(|object| object.as_table()?.clone_source.as_deref());
    if statement.shallow && earlier_source.is_some_and(|earlier| earlier != source.location().url()) {
        // Its old versions would need files that their table's VACUUM no longer spares.
        return Err(
            Error::unsupported("replacing a shallow clone by a shallow clone of another table").hint("Drop it first.")
        );
    }
    let mut draft = Draft::like(source.definition(), site.replaced()?);
    draft.adopt_files(source.definition());
    statement.properties.iter().try_for_each(|(name, value)| draft.set_property(name, value))?;
    let mut write = site.start(cx, draft.finish()?, "CLONE")?;
    clone::take_files(&mut write, source, !statement.shallow, &cx.env().runner).await?;
    write.parameters.extend([
        ("source", source_name.clone()),
        ("sourceVersion", source.snapshot.version.to_string()),
        ("isShallow", statement.shallow.to_string()),
    ]);
    if let Some(object) = &site.object {
        cx.change(Change::SetComment { id: object.id, comment: write.definition().metadata.description.clone() })?;
        if statement.shallow {
            cx.change(Change::SetCloneSource { table: object.id, location: Some(source.location().url().to_owned()) })?;
        }
    }
    cx.env().trace.lineage.lock().sources.insert(if opened.object.is_some() {
        Source::Table(source_name)
    } else {
        Source::Path(source_name)
    });
    let result = rows::of(COLUMNS, [METRICS.iter().map(|name| write.metrics[name]).collect()]);
    cx.stage(write)?;
    result
}

pub async fn convert(cx: &mut Cx, statement: &ConvertToDelta) -> Result<()> {
    let already = || format!("{} is already a Delta table", statement.table);
    let path = match cx.frame.locate(&statement.table.parts)? {
        Located::Files { format, path } if format == "parquet" => path,
        Located::Files { format, .. } => {
            return Err(Error::unsupported(format_args!("converting {format} files to Delta")));
        }
        _ => return cx.frame.table(&statement.table, Need::Modify).await.map(|_| cx.inform(already())),
    };
    let location = cx.frame.resolve_path(&path)?;
    cx.frame.check_table_path(&location, Privilege::WriteFiles)?;
    if cx.env().transaction.open(&location).await?.is_some() {
        cx.inform(already());
        return Ok(());
    }
    let Listing { root, files, .. } = cx.frame.list_files(&path).await?.require_some(&path)?;
    if root != location
        || files.iter().any(|file| file.location == *root.path())
        || cx.catalog.table_holding(root.url()).is_some()
    {
        bail!(InvalidParameterValue, "CONVERT TO DELTA takes a whole folder that is in no table");
    }
    let partitioning =
        statement.partitioned_by.iter().map(|column| columns::field(&cx.frame, column)).collect::<Result<_>>()?;
    let found = convert::discover(&cx.env().services.lake.log(&root), files, Some(partitioning)).await?;
    cx.stage(convert::convert(&found, statement.collect_statistics, &cx.env().runner).await?)
}
