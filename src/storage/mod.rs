//! Where bytes live. A [`Location`] comes in and an object store's answer goes out.
//!
//! Nothing here knows of tables or users. A write that has returned is durable.

pub mod cache;
mod local;
mod location;
pub mod parquet;

use std::sync::Arc;

use object_store::ObjectStore;

pub use local::{DurableFiles, TEMPORARY_PREFIX};
pub use location::{Location, Move, object_path};

pub type Store = Arc<dyn ObjectStore>;

/// The store of this machine's file system.
pub fn local_store() -> Store {
    Arc::new(DurableFiles::default())
}
