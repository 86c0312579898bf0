//! Following a folder that has moved.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Draft;
use crate::location::holds;
use crate::snapshot::Entry;
use crate::{DroppedTable, Kind, Object, Result};

impl Draft {
    pub(super) fn relocate(&mut self, from: &str, to: &str, except: &BTreeSet<String>) -> Result<()> {
        let moved = |object: &Arc<Object>| {
            let mut copy = Object::clone(object);
            let urls = match &mut copy.kind {
                Kind::Table(table) => table.clone_source.iter_mut().chain([&mut table.location]).collect(),
                Kind::Volume(volume) => vec![&mut volume.location],
                Kind::ExternalLocation { url, .. } => vec![url],
                _ => Vec::new(),
            };
            urls.into_iter()
                .filter(|url| holds(from, url) && !except.contains(*url))
                .for_each(|url| url.replace_range(..from.len(), to));
            (copy != **object).then(|| Arc::new(copy))
        };
        let dropped = self.snapshot.dropped_tables().filter_map(|dropped| {
            Some(Entry::Dropped(Arc::new(DroppedTable {
                table: moved(&dropped.table)?,
                ..DroppedTable::clone(dropped)
            })))
        });
        let entries: Vec<_> = self.snapshot.objects().filter_map(moved).map(Entry::Object).chain(dropped).collect();
        entries.into_iter().for_each(|entry| self.put(entry));
        Ok(())
    }
}
