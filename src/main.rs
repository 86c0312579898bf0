//! The `tarn` binary.

use std::process::ExitCode;

// Queries allocate and free large buffers on many threads, which the system allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    tarn::cli::main()
}
