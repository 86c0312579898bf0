//! Reading plain files in place: `read_files(...)`, ``parquet.`path` ``, ``csv.`path` `` and ``text.`path` ``.
//!
//! The files come from [`Frame::list_files`], which has applied the path rules to each.

mod csv;
mod text;

use std::collections::BTreeMap;

use datafusion::logical_expr::LogicalPlan;

use super::frame::Frame;
use crate::delta::{Scan, convert};
use crate::err;
use crate::error::{Error, Result};

/// A reader's options, by lower-case name. Each is taken out as it is used, so that any that is left can be refused.
pub struct Options(pub BTreeMap<String, String>);

impl Options {
    /// For ``format.`path` ``, which in Spark reads a CSV file as unnamed strings.
    pub fn of_format(format: String) -> Self {
        let raw_csv = [("header", "false"), ("infercolumntypes", "false")].into_iter().filter(|_| format == "csv");
        let mut options: BTreeMap<_, _> = raw_csv.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        options.insert("format".to_owned(), format);
        Self(options)
    }

    fn take(&mut self, names: &[&str]) -> Option<String> {
        names.iter().filter_map(|name| self.0.remove(*name)).last()
    }

    fn flag(&mut self, names: &[&str], default: bool) -> Result<bool> {
        self.take(names).map_or(Ok(default), |value| {
            value
                .to_lowercase()
                .parse()
                .map_err(|_| err!(InvalidParameterValue, "the option {} must be true or false", names[0]))
        })
    }

    fn finish(self, format: &str) -> Result<()> {
        self.0
            .keys()
            .next()
            .map_or(Ok(()), |name| Err(Error::unsupported(format_args!("the option {name} for {format} files"))))
    }
}

impl Frame {
    /// A plan over the files at `path`, with each column named by `rename`.
    pub(super) async fn read_files(
        &self,
        path: &str,
        mut options: Options,
        rename: impl FnMut(&str) -> String,
    ) -> Result<LogicalPlan> {
        let (root, files) = self.list_files(path).await?;
        let by_extension = || files.first().and_then(|file| file.location.extension()).unwrap_or_default().to_owned();
        let format = options.take(&["format"]).unwrap_or_else(by_extension).to_lowercase();
        let lake = &self.env.services.lake;
        match format.as_str() {
            "parquet" => {
                options.finish(&format)?;
                let found = convert::discover(&lake.log(&root), files, None).await?;
                Scan::of_table(&found).recorded_in(&self.env.trace.reads).into_plan("files", rename)
            }
            "csv" | "tsv" => csv::rows(text::Files::new(&lake.store, files, &mut options)?, options, &format)
                .await?
                .into_plan("files", rename),
            "text" | "txt" => {
                let files = text::Files::new(&lake.store, files, &mut options)?;
                options.finish(&format)?;
                text::lines(files)?.into_plan("files", rename)
            }
            _ => Err(Error::unsupported(format_args!("reading files of the format '{format}'"))
                .hint("Give format => 'csv', 'parquet' or 'text'.")),
        }
    }
}
