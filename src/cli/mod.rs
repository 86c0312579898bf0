//! The command line. Arguments, `TARN_*` variables and script files come in; results go to standard output, and
//! everything else to standard error. SQL runs only through a `session`, as it does for any client.
//!
//! `serve` starts the other front ends. `sql`, `pipeline` and `demo` hand their text to the one runner in `script`.
//! `fs` and `sql --url` are clients of a running server.

mod admin;
mod arguments;
mod config_file;
mod demo;
mod failure;
mod fs;
mod notices;
mod output;
mod pipeline;
mod remote;
mod remote_sql;
mod script;
mod serve;
mod signals;
mod sql;
mod test;
mod worker;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::CommandFactory;
use tracing_subscriber::EnvFilter;

use self::arguments::{Command, LogFormat};
use self::failure::Failure;
pub use self::test::same_rows_in_any_order;

/// Parsing and planning recurse as deeply as a statement nests.
const THREAD_STACK_SIZE: usize = 16 << 20;

pub fn main() -> ExitCode {
    let command = Command::from_process();
    start_logging(&command);
    // Some libraries ask for the default, and the build has two to choose from.
    tokio_rustls::rustls::crypto::aws_lc_rs::default_provider().install_default().ok();
    run(command).map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run(command: Command) -> Result<(), Failure> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(THREAD_STACK_SIZE).build()?;
    // Spawned, because the main thread's stack is only as large as the system makes it.
    let task = match command {
        Command::Serve(arguments) => runtime.spawn(serve::run(*arguments)),
        Command::Worker(arguments) => runtime.spawn(worker::run(arguments)),
        Command::Pipeline(command) => runtime.spawn(pipeline::run(command)),
        Command::Fs(arguments) => runtime.spawn(fs::run(arguments)),
        Command::Test(arguments) => runtime.spawn(test::run(arguments)),
        Command::Admin(command) => runtime.spawn(admin::run(command)),
        Command::Backup(arguments) => runtime.spawn(admin::back_up(arguments)),
        Command::Restore(arguments) => runtime.spawn(admin::restore(arguments)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "tarn", &mut script);
            return Ok(std::io::stdout().write_all(&script)?);
        }
        Command::Sql(arguments) => {
            let scripts = sql::read_scripts(&arguments)?;
            match arguments.url.clone() {
                Some(url) => runtime.spawn(remote_sql::run(url, arguments, scripts)),
                None => runtime.spawn(sql::run(arguments, scripts)),
            }
        }
    };
    let outcome = runtime.block_on(task);
    // The warehouse is closed by now, so nothing that is still running is worth waiting for.
    runtime.shutdown_background();
    outcome.map_err(crate::error::Error::from)?
}

fn start_logging(command: &Command) {
    let (default, format) = match command {
        Command::Serve(serve) => ("warn,tarn=info", serve.log_format),
        Command::Worker(worker) => ("warn,tarn=info", worker.log_format),
        _ => ("error,tarn=warn", LogFormat::Text),
    };
    let log = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_env("TARN_LOG").unwrap_or_else(|_| EnvFilter::new(default)))
        .with_writer(std::io::stderr);
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
}
