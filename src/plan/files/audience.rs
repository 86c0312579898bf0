//! What a reader says of its files may quote any row. A user who may not see all of them hears none of it.

use std::sync::Arc;

use crate::delta::Progress;
use crate::error::Error;
use crate::plan::env::Trace;

#[derive(Clone)]
pub struct Audience {
    pub trace: Arc<Trace>,
    pub sees_the_files: bool,
    pub progress: Option<Arc<Progress>>,
}

impl Audience {
    pub fn hear(&self, notices: Vec<String>) {
        notices.into_iter().filter(|_| self.sees_the_files).for_each(|notice| self.trace.inform(notice));
    }

    pub fn failure(&self, error: Error) -> Error {
        let is_about_the_statement = ["53", "57"].contains(&&error.condition.sqlstate()[..2]);
        if self.sees_the_files || is_about_the_statement {
            return error;
        }
        Error::new(error.condition, "a file behind this table or view cannot be read")
            .hint("Its owner is told which, and why.")
    }
}
