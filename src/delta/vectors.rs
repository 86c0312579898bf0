//! Deletion vectors: the positions of the rows that a file no longer contributes.

use std::sync::Arc;

use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use delta_kernel::actions::deletion_vector_writer::{KernelDeletionVector, StreamingDeletionVectorWriter};
use object_store::ObjectStoreExt;
use object_store::path::Path;
use roaring::RoaringTreemap;
use uuid::Uuid;

use super::actions::DeletionVector;
use super::file::DataFile;
use super::log::TableLog;
use super::staged::NewFiles;
use crate::error::Result;
use crate::storage::{Location, file_url, object_path};
use crate::{bail, err};

fn descriptor(vector: &DeletionVector) -> Result<DeletionVectorDescriptor> {
    Ok(DeletionVectorDescriptor {
        storage_type: vector.storage_type.parse()?,
        path_or_inline_dv: vector.path_or_inline_dv.clone(),
        offset: vector.offset,
        size_in_bytes: vector.size_in_bytes,
        cardinality: vector.cardinality.cast_signed(),
    })
}

/// The object that holds a vector, or `None` for one that is inline in the log.
pub fn path_of(table: &Location, vector: &DeletionVector) -> Result<Option<Path>> {
    descriptor(vector)?.absolute_path(table.folder_url())?.as_ref().map(object_path).transpose()
}

/// The same vector, named so that it can be found from another table's log.
pub fn absolute(table: &Location, vector: &DeletionVector) -> Result<DeletionVector> {
    Ok(match descriptor(vector)?.absolute_path(table.folder_url())? {
        Some(url) => DeletionVector { storage_type: "p".to_owned(), path_or_inline_dv: url.into(), ..vector.clone() },
        None => vector.clone(),
    })
}

/// As [`read`], but only once for as long as the file is in a snapshot.
pub async fn of_file(log: &TableLog, file: &DataFile) -> Result<Arc<RoaringTreemap>> {
    file.deleted.get_or_try_init(|| async { read(log, file.vector()).await.map(Arc::new) }).await.cloned()
}

/// The deleted positions; none without a vector.
pub async fn read(log: &TableLog, vector: Option<&DeletionVector>) -> Result<RoaringTreemap> {
    let Some(vector) = vector else { return Ok(RoaringTreemap::new()) };
    let (mut descriptor, table) = (descriptor(vector)?, log.location.folder_url().clone());
    if let Some(path) = path_of(&log.location, vector)? {
        (descriptor.storage_type, descriptor.path_or_inline_dv) = ("p".parse()?, file_url(&path, false)?.into());
    }
    let deleted = log.kernel.run(move |engine| Ok(descriptor.read(engine.storage_handler(), &table)?)).await?;
    if deleted.len() != vector.cardinality {
        bail!(DataCorrupted, "a deletion vector of the table does not have the size that the log gives it");
    }
    Ok(deleted)
}

/// Writes several vectors as one object, and describes each.
pub async fn write(files: &NewFiles, deleted: &[RoaringTreemap]) -> Result<Vec<DeletionVector>> {
    if deleted.is_empty() {
        return Ok(Vec::new());
    }
    let id = Uuid::new_v4();
    let mut bytes = Vec::new();
    let mut writer = StreamingDeletionVectorWriter::new(&mut bytes);
    let mut vectors = Vec::new();
    for positions in deleted {
        let mut vector = KernelDeletionVector::new();
        vector.add_deleted_row_indexes(positions);
        let written = writer.write_deletion_vector(vector)?;
        vectors.push(DeletionVector {
            storage_type: "u".to_owned(),
            path_or_inline_dv: z85::encode(id.as_bytes()),
            offset: Some(written.offset),
            size_in_bytes: written.size_in_bytes,
            cardinality: positions.len(),
        });
    }
    writer.finalize()?;
    let path = path_of(&files.log.location, &vectors[0])?.ok_or_else(|| err!(Internal, "a new vector has no path"))?;
    files.add(path.clone());
    files.log.store.put(&path, bytes.into()).await?;
    Ok(vectors)
}
