//! The `tarn` binary.

use std::process::ExitCode;

use tarn::load::allocator::Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

fn main() -> ExitCode {
    tarn::cli::main()
}
