//! Reading plain files in place: `read_files(...)`, ``parquet.`path` ``, ``csv.`path` `` and ``text.`path` ``.

use std::collections::BTreeMap;

use datafusion::logical_expr::LogicalPlan;

use super::frame::Frame;
use crate::delta::{Scan, convert};
use crate::error::{Error, Result};

impl Frame {
    /// A plan over the files at `path`, with each column named by `rename`. Option names are in lower case.
    pub(super) async fn read_files(
        &self,
        path: &str,
        mut options: BTreeMap<String, String>,
        rename: impl FnMut(&str) -> String,
    ) -> Result<LogicalPlan> {
        let (root, files) = self.list_files(path).await?;
        let by_extension = || files.first().and_then(|file| file.location.extension()).unwrap_or_default().to_owned();
        let format = options.remove("format").unwrap_or_else(by_extension).to_lowercase();
        if format != "parquet" {
            return Err(Error::unsupported(format_args!("reading files of the format '{format}'")));
        }
        if let Some(option) = options.keys().next() {
            return Err(Error::unsupported(format_args!("the option {option} for Parquet files")));
        }
        let lake = &self.env.services.lake;
        let found = convert::discover(&lake.log(&root), files, None).await?;
        Scan::of_table(&found).recorded_in(&self.env.trace.reads).into_plan("files", rename)
    }
}
