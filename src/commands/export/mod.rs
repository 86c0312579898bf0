//! INSERT OVERWRITE DIRECTORY: a query's rows as one plain file, in place of those that the folder had.
//!
//! The old files go only once the new one is whole. It takes effect at once, whatever becomes of the transaction.

mod csv;

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::Schema;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType as Packing;
use datafusion::execution::SendableRecordBatchStream as Rows;
use datafusion::parquet::arrow::AsyncArrowWriter;
use datafusion::parquet::arrow::arrow_writer::ArrowWriterOptions;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use futures::{StreamExt, TryStreamExt};
use object_store::buffered::BufWriter;
use object_store::path::Path;
use tarn_catalog::Privilege;
use tarn_sql::ast::Export;
use tokio::io::AsyncWriteExt;
use uuid::Uuid;

use super::{Cx, Output};
use crate::delta::conform::conform;
use crate::delta::log::LOG_FOLDER;
use crate::delta::schema::{Field, Mapping};
use crate::error::{Error, Result};
use crate::functions;
use crate::plan::lineage::Source;
use crate::plan::{Binder, Frame, Reading, Relation};
use crate::storage::Location;
use crate::types::{self, same_name};
use crate::{bail, err};

const ROW_GROUP_BYTES: usize = 32 << 20;

enum Encoder {
    Parquet(Compression, Vec<Field>),
    Csv(csv::Dialect, Packing),
    Json(Packing),
}

pub async fn export(cx: &mut Cx, export: &Export) -> Result<Output> {
    let frame = &cx.frame;
    let mut given = Reading::default();
    given.options.extend(export.options.iter().map(|(name, value)| (name.to_lowercase(), value.clone())));
    // Text is always written so.
    given.options.retain(|name, value| {
        !(matches!(name.as_str(), "encoding" | "charset") && value.replace('-', "").eq_ignore_ascii_case("utf8"))
    });
    let path = match (export.path.clone(), given.options.remove("path")) {
        (Some(path), None) | (None, Some(path)) => path,
        _ => bail!(SyntaxError, "give the folder once: after DIRECTORY, or as the option path"),
    };
    let folder = frame.resolve_path(&path)?;
    let replaced = replaceable(frame, &folder, &path).await?;

    let mut binder = Binder::new(frame);
    let source = binder.query(&export.query)?;
    let named = source.columns.iter().map(|column| (column.name.as_str(), &column.value.expr));
    frame.env.trace.lineage.lock().note_written(&source.plan, named);
    frame.env.trace.lineage.lock().target = Some(Source::Path(path));
    let (encoder, source) = Encoder::new(&mut binder, &export.format, &mut given, source)?;
    if let Some(name) = given.options.keys().next() {
        return Err(Error::unsupported(format_args!("the option {name} for writing {} files", export.format)));
    }
    let name = format!("part-00000-{}.{}{}", Uuid::new_v4(), export.format, encoder.suffix());
    let lake = &frame.env.services.lake;
    let sink = BufWriter::new(Arc::clone(&lake.store), folder.path().clone().join(name)).with_max_concurrency(2);
    let mut count = 0;
    let rows = frame.env.runner.stream(&binder.finish(source.plan)?).await?;
    encoder.write(frame, rows, sink, &mut count).await?;
    lake.log(&folder).delete(replaced, || ()).await?;
    lake.release(&folder);
    Ok(Output::Done(format!("INSERT 0 {count}")))
}

/// The files that the export will delete. It never takes a table's, a volume's, or any that a link leads to.
async fn replaceable(frame: &Frame, folder: &Location, path: &str) -> Result<Vec<Path>> {
    frame.check_table_path(folder, Privilege::WriteFiles)?;
    let (catalog, services) = (&frame.env.catalog, &frame.env.services);
    let overlaps = || err!(InvalidObjectDefinition, "{path} overlaps a table or a volume, so it cannot be overwritten");
    let is_plain_table = |url| {
        catalog.table_holding(url).and_then(|table| table.as_table()).is_some_and(|table| table.plain_files.is_some())
    };
    let is_in_table = catalog.table_holding(folder.url()).is_some() && !is_plain_table(folder.url());
    let is_managed = services.storage_root.holds(folder) && catalog.volume_holding(folder.url()).is_none();
    if is_in_table
        || is_managed
        || folder.holds(&services.storage_root)
        || catalog.claims_under(folder.url()).next().is_some()
    {
        return Err(overlaps());
    }
    if frame.file_at(folder).await?.is_some() {
        bail!(WrongObjectType, "{path} is a file, not a folder");
    }
    let mut files: Vec<_> =
        services.lake.store.list(Some(folder.path())).map_ok(|file| file.location).try_collect().await?;
    let is_of_a_log = |file: &Path| file.parts().any(|name| name.as_ref() == LOG_FOLDER);
    if files.iter().chain([folder.path()]).any(is_of_a_log) || is_beneath_a_log(frame, folder).await {
        return Err(overlaps());
    }
    files.retain(|file| folder.really_holds(file));
    Ok(files)
}

/// Whether a folder is part of a Delta table that is not registered, such as one of its partitions.
async fn is_beneath_a_log(frame: &Frame, folder: &Location) -> bool {
    let holder = |place: &Location| frame.env.catalog.external_location_holding(place.url()).map(|it| it.id);
    for above in std::iter::successors(folder.path().parent(), Path::parent) {
        // Above its external location, a bucket would be asked with another credential.
        let is_in_reach =
            |place: Location| !folder.is_remote() || (place.is_remote() && holder(&place) == holder(folder));
        if !Location::of_object(&above).is_ok_and(is_in_reach) {
            break;
        }
        if let Some(Ok(_)) = frame.env.services.lake.store.list(Some(&above.join(LOG_FOLDER))).next().await {
            return true;
        }
    }
    false
}

impl Encoder {
    /// Also gives the rows in the form that the encoder takes.
    fn new(binder: &mut Binder, format: &str, given: &mut Reading, source: Relation) -> Result<(Self, Relation)> {
        let names: Vec<_> = source.columns.iter().map(|column| &column.name).collect();
        if let Some(at) = (0..names.len()).find(|at| names[..*at].iter().any(|earlier| same_name(earlier, names[*at])))
        {
            return Err(
                err!(DuplicateColumn, "more than one column is named \"{}\"", names[at]).hint("Give one an alias.")
            );
        }
        let compression = given.options.remove("compression").map(|name| name.to_lowercase());
        let unknown = |name| Error::unsupported(format_args!("the compression '{name}' for {format} files"));
        let packing = || match compression.as_deref() {
            None | Some("none" | "uncompressed") => Ok(Packing::UNCOMPRESSED),
            Some("gzip") => Ok(Packing::GZIP),
            Some("zstd") => Ok(Packing::ZSTD),
            Some(other) => Err(unknown(other)),
        };
        match format {
            "parquet" => {
                let codec = match compression.as_deref() {
                    None | Some("zstd") => Compression::ZSTD(Default::default()),
                    Some("snappy") => Compression::SNAPPY,
                    Some("gzip") => Compression::GZIP(Default::default()),
                    Some("none" | "uncompressed") => Compression::UNCOMPRESSED,
                    Some(other) => return Err(unknown(other)),
                };
                let field = |column: &crate::plan::Column| match &column.value.data_type {
                    untyped if untyped.is_null() => Field::new(&column.name, &types::STRING),
                    data_type => Field::new(&column.name, data_type),
                };
                Ok((Self::Parquet(codec, source.columns.iter().map(field).collect::<Result<_>>()?), source))
            }
            "csv" => {
                let dialect = csv::Dialect::new(given, &source)?;
                Ok((Self::Csv(dialect, packing()?), csv::as_text(binder, given, source)?))
            }
            "json" => {
                let record =
                    functions::named_struct(source.columns.into_iter().map(|it| (it.name, it.value)).collect())?;
                let micros = "yyyy-MM-dd'T'HH:mm:ss.SSSSSS";
                let mut options = Vec::new();
                for (name, default) in [
                    ("timestampFormat", format!("{micros}XXX")),
                    ("timestampNTZFormat", micros.to_owned()),
                    ("dateFormat", "yyyy-MM-dd".to_owned()),
                    ("ignoreNullFields", "true".to_owned()),
                ] {
                    let value = given.options.remove(&name.to_lowercase()).unwrap_or(default);
                    options.extend([functions::string(name), functions::string(&value)]);
                }
                let options = functions::scalar("map", options, binder.context())?;
                let line = functions::scalar("to_json", vec![record, options], binder.context())?;
                Ok((Self::Json(packing()?), binder.project(source.plan, vec![("line".to_owned(), line)])?))
            }
            other => Err(Error::unsupported(format_args!("writing {other} files")).hint("Use PARQUET, CSV or JSON.")),
        }
    }

    fn suffix(&self) -> &'static str {
        match self {
            Self::Csv(_, Packing::GZIP) | Self::Json(Packing::GZIP) => ".gz",
            Self::Csv(_, Packing::ZSTD) | Self::Json(Packing::ZSTD) => ".zst",
            _ => "",
        }
    }

    async fn write(self, frame: &Frame, rows: Rows, sink: BufWriter, count: &mut u64) -> Result<()> {
        let mut rows = rows.inspect_ok(|batch| {
            *count += batch.num_rows() as u64;
            (frame.env.runner.progress)("rows written", *count, 0);
        });
        let (mut dialect, packing) = match self {
            Self::Csv(dialect, packing) => (Some(dialect), packing),
            Self::Json(packing) => (None, packing),
            Self::Parquet(codec, columns) => {
                let fields = columns.iter().map(|column| column.stored(Mapping::None)).collect::<Result<Vec<_>>>()?;
                let schema = Arc::new(Schema::new(fields));
                let properties =
                    WriterProperties::builder().set_compression(codec).set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
                let options =
                    ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
                let mut file = AsyncArrowWriter::try_new_with_options(sink, Arc::clone(&schema), options)?;
                while let Some(batch) = rows.try_next().await? {
                    let stored = batch
                        .columns()
                        .iter()
                        .zip(schema.fields())
                        .map(|(values, field)| conform(values, field.data_type(), None));
                    file.write(&RecordBatch::try_new(Arc::clone(&schema), stored.collect::<Result<_>>()?)?).await?;
                }
                return Ok(file.close().await.map(drop)?);
            }
        };
        let mut file = packing.convert_async_writer(sink)?;
        let mut text = dialect.as_mut().map(csv::Dialect::start).unwrap_or_default();
        loop {
            file.write_all(text.as_bytes()).await?;
            text.clear();
            let Some(batch) = rows.next().await.transpose()? else { break };
            let columns = batch.columns().iter().map(|values| conform(values, &types::STRING, None));
            let columns: Vec<_> = columns.collect::<Result<_>>()?;
            let columns: Vec<_> = columns.iter().map(|values| values.as_string_view()).collect();
            match &mut dialect {
                Some(dialect) => dialect.write(&columns, batch.num_rows(), &mut text),
                None => text.extend(columns[0].iter().flatten().flat_map(|line| [line, "\n"])),
            }
        }
        dialect.and_then(|dialect| dialect.warning()).into_iter().for_each(|warning| frame.env.trace.inform(warning));
        Ok(file.shutdown().await?)
    }
}
