//! A real PostgreSQL on a free loopback port and a temporary folder.

use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// Stopped when dropped.
pub struct Postgres {
    programs: PathBuf,
    folder: TempDir,
    pub url: String,
}

impl Postgres {
    /// `None` if it is not installed, unless `TARN_REQUIRE_POSTGRES` is set.
    pub fn start() -> Option<Self> {
        let Some(programs) = programs() else {
            assert!(std::env::var_os("TARN_REQUIRE_POSTGRES").is_none(), "PostgreSQL is not installed");
            eprintln!("skipped, since PostgreSQL is not installed");
            return None;
        };
        let folder = TempDir::new().unwrap();
        if folder.path().metadata().unwrap().uid() == 0 {
            chown(folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let server = Self { programs, folder, url: format!("postgres://tarn@127.0.0.1:{port}/postgres") };
        let options = format!("-h 127.0.0.1 -p {port} -k '' -F");
        for (program, arguments) in [
            ("initdb", ["--username=tarn", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"]),
            ("pg_ctl", ["start", "--wait", "--log=log", "-o", &options]),
        ] {
            let output = server.command(program).args(arguments).output().unwrap();
            assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
        }
        Some(server)
    }

    fn command(&self, program: &str) -> Command {
        let (mut command, owner) = (Command::new(self.programs.join(program)), self.folder.path().metadata().unwrap());
        command.current_dir(self.folder.path()).env("PGDATA", "data").uid(owner.uid()).gid(owner.gid());
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.command("pg_ctl").args(["stop", "--mode=immediate"]).output();
    }
}

fn programs() -> Option<PathBuf> {
    let debians = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
    let on_path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders = debians.map(|version| version.path().join("bin")).chain(std::env::split_paths(&on_path));
    folders.find(|folder| folder.join("initdb").exists() && folder.join("pg_ctl").exists())
}
