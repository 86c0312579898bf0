//! Where bytes live. A [`Location`] comes in and an object store's answer goes out.
//!
//! Nothing here knows of tables or users. A write that has returned is durable.

mod answers;
mod bucket;
pub mod cache;
pub mod credential;
mod local;
mod location;
pub mod parquet;
mod remote;
mod router;

use std::sync::Arc;

use object_store::ObjectStore;

pub use bucket::{Cloud, SHARED_SCHEME, is_remote, spelt};
pub use local::{DurableFiles, TEMPORARY_PREFIX};
pub use location::{Location, Move, file_url, object_path};
pub use router::{Credentials, Router};

pub type Store = Arc<dyn ObjectStore>;

/// The store of this machine's file system.
pub fn local_store() -> Store {
    Arc::new(DurableFiles::default())
}
