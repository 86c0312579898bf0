//! A real `tarn serve` on loopback and a temporary folder, and short ways to query it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio_postgres::{Client, Config, NoTls, SimpleQueryMessage};

pub const PASSWORD: &str = "test-only";
/// Longer than anything takes, even in a debug build on a busy machine. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);
const ANY_PORTS: [&str; 4] = ["--listen", "127.0.0.1:0", "--http-listen", "127.0.0.1:0"];

/// The binary, with none of the developer's own `TARN_*` variables but the log level.
pub fn tarn() -> Command {
    let mut command = Command::new(std::env::var_os("TARN_BIN").unwrap_or(env!("CARGO_BIN_EXE_tarn").into()));
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("TARN_") && name != "TARN_LOG" {
            command.env_remove(name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// Killed when dropped. If the test is failing, its log is printed.
pub struct Server {
    command: Command,
    process: Child,
    folder: TempDir,
    pub address: SocketAddr,
    pub http_address: SocketAddr,
    /// What the latest start printed.
    pub banner: String,
}

impl Server {
    pub async fn start() -> Self {
        Self::start_with(&[], &[]).await
    }

    pub async fn start_with(flags: &[&str], variables: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        fs::create_dir(folder.path().join("files")).unwrap();
        let mut command = tarn();
        command.arg("serve").arg("--data-dir").arg(folder.path().join("data")).args(ANY_PORTS).args(flags);
        command.env("TARN_ADMIN_PASSWORD", PASSWORD).envs(variables.iter().copied());
        command.stderr(File::create(folder.path().join("log")).unwrap());
        let process = spawn(&mut command, &folder);
        let unknown = SocketAddr::from(([127, 0, 0, 1], 0));
        let mut server =
            Self { command, process, folder, address: unknown, http_address: unknown, banner: String::new() };
        server.await_banner().await;
        server
    }

    /// Starts again on the same folder and new ports, after a `kill` if it is still running.
    pub async fn restart(&mut self) {
        self.kill();
        self.process = spawn(&mut self.command, &self.folder);
        self.await_banner().await;
    }

    /// SIGKILL: as close to a crash as a test can come.
    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// Sends SIGTERM, and waits for the process to end.
    pub async fn stop(&mut self) -> ExitStatus {
        let signal = format!("kill -TERM {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &signal]).status().unwrap().success());
        eventually("the server to stop", || self.process.try_wait().unwrap()).await
    }

    async fn await_banner(&mut self) {
        self.banner = eventually("the server to start", || {
            assert_eq!(self.process.try_wait().unwrap(), None, "the server ended at its start");
            fs::read_to_string(self.folder.path().join("banner")).ok().filter(|text| text.ends_with("/healthz\n"))
        })
        .await;
        let address_after = |mark| self.banner.split_once(mark).unwrap().1.split('/').next().unwrap().parse().unwrap();
        (self.address, self.http_address) = (address_after("@"), address_after("http://"));
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    /// An empty folder outside the warehouse, for the test's own files.
    pub fn files_dir(&self) -> PathBuf {
        self.folder.path().join("files")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    pub fn config(&self, user: &str, password: &str) -> Config {
        let mut config = Config::new();
        config.hostaddr(self.address.ip()).port(self.address.port()).dbname("main").user(user).password(password);
        config
    }

    pub async fn admin(&self) -> Client {
        self.connect("admin", PASSWORD).await
    }

    pub async fn connect(&self, user: &str, password: &str) -> Client {
        connect(&self.config(user, password)).await.unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("the server's log:\n{}", self.log());
        }
    }
}

/// A `tarn worker`, killed when dropped.
pub struct Worker {
    process: Child,
    pub address: String,
}

impl Worker {
    pub const SECRET: (&str, &str) = ("TARN_CLUSTER_SECRET", "only-for-tests-and-long-enough-for-that");

    pub fn start() -> Self {
        let mut command = tarn();
        command.args(["worker", "--listen", "127.0.0.1:0"]).envs([Self::SECRET]).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let greeting = BufReader::new(process.stdout.take().unwrap()).lines().next();
        Self { process, address: greeting.unwrap().unwrap().rsplit(' ').next().unwrap().to_owned() }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn spawn(command: &mut Command, folder: &TempDir) -> Child {
    command.stdout(File::create(folder.path().join("banner")).unwrap()).spawn().unwrap()
}

/// Asks until there is an answer.
pub async fn eventually<T>(awaited: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {awaited}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub async fn connect(config: &Config) -> Result<Client, tokio_postgres::Error> {
    let (client, connection) = config.connect(NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

/// Runs statements that must succeed.
pub async fn run(client: &Client, sql: &str) {
    rows(client, sql).await;
}

/// Each row as its values with spaces between, as scripts write them.
pub async fn rows(client: &Client, sql: &str) -> Vec<String> {
    let messages = client.simple_query(sql).await.unwrap_or_else(|error| panic!("{sql}\nfailed: {error:?}"));
    cells(&messages).iter().map(|row| row.join(" ")).collect()
}

pub fn cells(messages: &[SimpleQueryMessage]) -> Vec<Vec<String>> {
    let shown = |value: Option<&str>| match value {
        None => "NULL".to_owned(),
        Some("") => "(empty)".to_owned(),
        Some(text) => text.to_owned(),
    };
    let rows = messages.iter().filter_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|column| shown(row.get(column))).collect()),
        _ => None,
    });
    rows.collect()
}

/// The SQLSTATE of statements that must fail.
pub async fn sqlstate(client: &Client, sql: &str) -> String {
    match client.simple_query(sql).await {
        Ok(_) => panic!("{sql}\nsucceeded"),
        Err(error) => sqlstate_of(&error),
    }
}

pub fn sqlstate_of(error: &tokio_postgres::Error) -> String {
    error.code().unwrap_or_else(|| panic!("not an error from the server: {error:?}")).code().to_owned()
}
