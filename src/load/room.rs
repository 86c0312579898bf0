//! The limit on what one function may make for one batch of rows. No pool counts that memory.

use std::sync::atomic::{AtomicUsize, Ordering};

use bytesize::ByteSize;

use crate::err;
use crate::error::Result;

/// Each core has a batch, and a function's result is copied at least once.
const PARTS_OF_MEMORY: u64 = 16;
/// Arrow's offsets and the protocol's lengths have 32 bits.
const LARGEST: usize = 1 << 30;

static ROOM: AtomicUsize = AtomicUsize::new(LARGEST);

pub fn size_for(memory_limit: u64) {
    ROOM.store(
        usize::try_from(memory_limit / PARTS_OF_MEMORY).map_or(LARGEST, |room| room.min(LARGEST)),
        Ordering::Relaxed,
    );
}

pub fn check(bytes: usize) -> Result<()> {
    let room = ROOM.load(Ordering::Relaxed);
    if bytes <= room {
        return Ok(());
    }
    let error =
        err!(ProgramLimitExceeded, "a function would make over {} for one batch of rows", ByteSize(room as u64));
    Err(error.hint("The limit is a sixteenth of --memory-limit, and 1 GiB at most."))
}
