//! Every command, flag and variable. The comments on them are the `--help` text.

mod cluster;

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use clap::{ArgGroup, ArgMatches, Args, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
use url::Url;

pub use self::cluster::{ClusterFlags, DEFAULT_LEASE, Worker};
use super::config_file;
use crate::plan::engine::Limits;
use crate::session::{Config, JwtConfig, KeySource};

/// An open SQL warehouse: Databricks SQL over Delta Lake, on the Postgres wire.
#[derive(Parser)]
#[command(name = "tarn", version, after_help = VARIABLES)]
pub enum Command {
    /// Serve a warehouse to Postgres clients, browsers and HTTP clients
    #[command(after_help = VARIABLES)]
    Serve(Box<Serve>),
    /// Run parts of large queries for the endpoints of a cluster
    #[command(
        after_help = "TARN_CLUSTER_SECRET holds the secret that it shares with them, unless --metastore supplies one."
    )]
    Worker(Worker),
    /// Run SQL as admin without a server, or with --url on one
    #[command(after_help = "With neither -c nor -f, statements are read from standard input.")]
    Sql(Sql),
    /// List, copy and delete the files of a server's volumes
    #[command(after_help = "TARN_TOKEN holds a token from CREATE TOKEN, or a JWT.")]
    Fs(Fs),
    /// Run or check a pipeline as admin, without a server
    #[command(subcommand)]
    Pipeline(Pipeline),
    /// Run sqllogictest files, each on a warehouse that is then thrown away
    Test(Test),
    /// Copy the catalog to a file, also while it is being served
    Backup(CatalogFile),
    /// Replace the catalog of a warehouse that is not running by a backup
    Restore(CatalogFile),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Repair or move a warehouse that is not running
    #[command(subcommand)]
    Admin(Admin),
}

#[derive(Args)]
pub struct Fs {
    /// The server's HTTP address
    #[arg(long, env = "TARN_URL", global = true, default_value = "http://127.0.0.1:8080", value_parser = http_url)]
    pub url: Url,
    #[command(subcommand)]
    pub command: FsCommand,
}

#[derive(Subcommand)]
pub enum FsCommand {
    /// List a folder, such as /Volumes/catalog/schema/volume
    Ls {
        path: String,
        /// With sizes and times
        #[arg(short, long)]
        long: bool,
    },
    /// Copy to, from or between volumes; file:/Volumes/... is a local path
    Cp {
        source: String,
        target: String,
        /// Copy all that is in a folder
        #[arg(short, long)]
        recursive: bool,
        /// Replace the files that exist
        #[arg(long)]
        overwrite: bool,
    },
    /// Delete a file or an empty folder
    Rm {
        path: String,
        /// Delete a folder with all that is in it
        #[arg(short, long)]
        recursive: bool,
    },
}

#[derive(Args)]
pub struct CatalogFile {
    /// The backup
    pub file: PathBuf,
    /// The warehouse's folder
    #[arg(long, env = "TARN_DATA_DIR", value_name = "DIR", default_value = "./tarn-data")]
    pub data_dir: PathBuf,
}

#[derive(Subcommand)]
pub enum Admin {
    /// Give a user the password in TARN_ADMIN_PASSWORD, or else a generated one, and enable them
    ResetPassword {
        #[arg(default_value = "admin")]
        user: String,
        /// The warehouse's folder
        #[arg(long, env = "TARN_DATA_DIR", value_name = "DIR", default_value = "./tarn-data")]
        data_dir: PathBuf,
        /// The PostgreSQL database that holds the catalog, if the folder does not
        #[arg(long, env = "TARN_METASTORE", value_name = "URL", hide_env_values = true)]
        metastore: Option<String>,
    },
    /// Move the catalog, history and audit log to PostgreSQL, for several endpoints to share
    MoveMetastore {
        /// A database that has no catalog yet, as postgres://USER:PASSWORD@HOST:PORT/DATABASE
        #[arg(long, visible_alias = "metastore", env = "TARN_METASTORE", value_name = "URL", hide_env_values = true)]
        to: String,
        /// The warehouse's folder
        #[arg(long, env = "TARN_DATA_DIR", value_name = "DIR", default_value = "./tarn-data")]
        data_dir: PathBuf,
    },
}

/// Passwords have no flags, because other users of the machine can read a process's arguments.
const VARIABLES: &str = "\
Variables:
  TARN_ADMIN_PASSWORD  The password that admin gets on the first start [default: generated, and shown once]
  TARN_CLUSTER_SECRET  The secret by which endpoints and workers know each other [default: one from the metastore]
  TARN_DEMO_PASSWORD   The password that the demo's users get [default: generated, and shown once]
  TARN_SECRETS_KEY     The key of stored secrets, as 32 bytes in base64 [default: that in the data folder]
  TARN_TOKEN           The token that `tarn fs` and `tarn sql --url` log in with
  TARN_LOG             What to log, such as `debug` or `warn,tarn::wire=debug`";

#[derive(Args)]
pub struct Serve {
    /// A TOML file whose keys are these flags' names; flags and variables override it
    #[arg(long, env = "TARN_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The folder that holds the catalog and, by default, managed tables
    #[arg(long, env = "TARN_DATA_DIR", value_name = "DIR", default_value = "./tarn-data")]
    pub data_dir: PathBuf,
    /// Where Postgres clients connect; port 0 takes any free one
    #[arg(long, env = "TARN_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:5432")]
    pub listen: String,
    /// Where HTTP is served; port 0 takes any free one
    #[arg(long, env = "TARN_HTTP_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:8080")]
    pub http_listen: String,
    /// Where others reach HTTP, for sharing profiles and links [default: where it is served]
    #[arg(long, env = "TARN_PUBLIC_URL", value_name = "URL", value_parser = http_url)]
    pub public_url: Option<Url>,
    /// Load a small example shop, unless the catalog `shop` exists
    #[arg(long, env = "TARN_DEMO", value_parser = BoolishValueParser::new())]
    pub demo: bool,
    /// How many days to keep the audit log, query history, lineage and pipelines' events
    #[arg(long, env = "TARN_RECORD_RETENTION", value_name = "DAYS", default_value_t = 365)]
    pub record_retention: u32,
    /// How the log on standard error is written
    #[arg(long, env = "TARN_LOG_FORMAT", value_enum, default_value_t = LogFormat::Text)]
    pub log_format: LogFormat,
    /// How long open statements and transactions get to end after SIGTERM
    #[arg(long, env = "TARN_DRAIN_TIMEOUT", value_name = "SECONDS", default_value_t = 20)]
    pub drain_timeout: u32,
    /// How often the tables with PREDICTIVE OPTIMIZATION are looked at
    #[arg(long, env = "TARN_UPKEEP_INTERVAL", value_name = "SECONDS", default_value = "600")]
    pub upkeep_interval: std::num::NonZeroU32,
    #[command(flatten)]
    load: LoadFlags,
    #[command(flatten)]
    pub tls: TlsFlags,
    #[command(flatten)]
    pub jwt: JwtFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
    #[command(flatten)]
    pub engine: Engine,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    /// An object on each line
    Json,
}

#[derive(Args)]
#[command(next_help_heading = "Load")]
struct LoadFlags {
    /// How many sessions may be open [default: 500]
    #[arg(long, env = "TARN_MAX_CONNECTIONS", value_name = "COUNT")]
    max_connections: Option<NonZeroU16>,
    /// How many long statements may run at once [default: one for each core]
    #[arg(long, env = "TARN_MAX_RUNNING", value_name = "COUNT")]
    max_running: Option<NonZeroU16>,
    /// How many long statements may wait to run [default: 200]
    #[arg(long, env = "TARN_MAX_QUEUED", value_name = "COUNT")]
    max_queued: Option<u16>,
}

#[derive(Args)]
#[command(next_help_heading = "TLS")]
pub struct TlsFlags {
    /// A certificate chain in PEM [default: none on loopback, and a self-signed one elsewhere]
    #[arg(long, env = "TARN_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key in PEM
    #[arg(long, env = "TARN_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Take connections without TLS even when listening off loopback
    #[arg(long, env = "TARN_ALLOW_PLAINTEXT", value_parser = BoolishValueParser::new())]
    pub allow_plaintext: bool,
}

#[derive(Args)]
#[command(next_help_heading = "JWT logins", group(ArgGroup::new("jwt_keys").requires_all(["jwt_issuer", "jwt_audience"])))]
pub struct JwtFlags {
    /// The issuer's public key in PEM, or its key set in JSON
    #[arg(long, env = "TARN_JWT_KEY", value_name = "FILE", group = "jwt_keys")]
    jwt_key: Option<PathBuf>,
    /// Where the issuer publishes its key set
    #[arg(long, env = "TARN_JWKS_URL", value_name = "URL", group = "jwt_keys")]
    jwks_url: Option<Url>,
    /// The `iss` that a token must have
    #[arg(long, env = "TARN_JWT_ISSUER", value_name = "TEXT", requires = "jwt_keys")]
    jwt_issuer: Option<String>,
    /// The `aud` that a token must have
    #[arg(long, env = "TARN_JWT_AUDIENCE", value_name = "TEXT", requires = "jwt_keys")]
    jwt_audience: Option<String>,
    /// The claim that names the user
    #[arg(long, env = "TARN_JWT_USER_CLAIM", value_name = "CLAIM", default_value = "sub")]
    jwt_user_claim: String,
    /// The claim that lists groups to add for the session [default: none]
    #[arg(long, env = "TARN_JWT_GROUPS_CLAIM", value_name = "CLAIM", requires = "jwt_keys")]
    jwt_groups_claim: Option<String>,
}

impl Serve {
    pub fn config(&self) -> Config {
        Config {
            record_retention: Some(Duration::from_hours(24 * u64::from(self.record_retention))),
            jwt: self.jwt.config(),
            max_connections: self.load.max_connections.map(|count| count.get().into()),
            max_running: self.load.max_running.map(|count| count.get().into()),
            max_queued: self.load.max_queued.map(usize::from),
            ..self.cluster.added_to(self.engine.config(self.data_dir.clone()))
        }
    }
}

impl JwtFlags {
    fn config(&self) -> Option<JwtConfig> {
        Some(JwtConfig {
            keys: self.jwt_key.clone().map(KeySource::File).or(self.jwks_url.clone().map(KeySource::Url))?,
            issuer: self.jwt_issuer.clone()?,
            audience: self.jwt_audience.clone()?,
            user_claim: self.jwt_user_claim.clone(),
            groups_claim: self.jwt_groups_claim.clone(),
        })
    }
}

#[derive(Args)]
pub struct Sql {
    /// Statements to run; may be repeated, and mixed with -f
    #[arg(short = 'c', long = "command", value_name = "SQL", allow_hyphen_values = true)]
    commands: Vec<String>,
    /// A script to run, or - for standard input; may be repeated
    #[arg(short = 'f', long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The commands and the files, in the order in which they were given.
    #[arg(skip)]
    pub inputs: Vec<Input>,
    /// The warehouse's folder [default: a temporary one, deleted at the end]
    #[arg(long, env = "TARN_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// Run on the server at this HTTP address, as the user of the token in TARN_TOKEN
    #[arg(long, value_parser = http_url, conflicts_with_all = ["data_dir", "storage_root", "machine_identity", "LimitFlags", "ClusterFlags"])]
    pub url: Option<Url>,
    /// A value for ${KEY} in the statements; may be repeated
    #[arg(long = "var", value_name = "KEY=VALUE", value_parser = variable)]
    pub variables: Vec<(String, String)>,
    /// How to print rows
    #[arg(long, env = "TARN_FORMAT", value_enum, default_value_t = OutputFormat::Table)]
    pub format: OutputFormat,
    #[command(flatten)]
    pub cluster: ClusterFlags,
    #[command(flatten)]
    pub engine: Engine,
}

#[derive(Subcommand)]
pub enum Pipeline {
    /// Create or replace the pipeline, and refresh its tables
    Run {
        #[command(flatten)]
        pipeline: PipelineSource,
        /// Start every table afresh
        #[arg(long)]
        full: bool,
    },
    /// Check its statements and list its datasets in order, changing nothing
    Validate(PipelineSource),
}

#[derive(Args)]
pub struct PipelineSource {
    /// A file or a folder of SQL, or the name of a pipeline that the warehouse has
    pub source: String,
    /// The pipeline's name; its tables go in the same schema, which is created if need be [default: the file's name]
    #[arg(long, value_name = "[SCHEMA.]NAME")]
    pub name: Option<String>,
    /// A parameter, for ${KEY} in the statements; may be repeated
    #[arg(long = "var", value_name = "KEY=VALUE", value_parser = variable)]
    pub variables: Vec<(String, String)>,
    /// The warehouse's folder [default: a temporary one, deleted at the end]
    #[arg(long, env = "TARN_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    #[command(flatten)]
    pub engine: Engine,
}

#[derive(Args)]
pub struct Test {
    /// Files, or folders to search for .slt files
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,
    /// Also write the results to this file, as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// A value for ${KEY} in the statements; may be repeated
    #[arg(long = "var", value_name = "KEY=VALUE", value_parser = variable)]
    pub variables: Vec<(String, String)>,
    #[command(flatten)]
    pub engine: Engine,
}

#[derive(Args)]
#[command(next_help_heading = "Engine")]
pub struct LimitFlags {
    /// The memory that the process may use, such as 8GiB [default: 70% of the machine's or the container's]
    #[arg(long, env = "TARN_MEMORY_LIMIT", value_name = "SIZE")]
    memory_limit: Option<ByteSize>,
    /// The size of the cache of decoded columns; 0 turns it off [default: 2GiB]
    #[arg(long, env = "TARN_CACHE_SIZE", value_name = "SIZE")]
    cache_size: Option<ByteSize>,
    /// The disk space for what queries spill [default: 100GiB]
    #[arg(long, env = "TARN_SPILL_LIMIT", value_name = "SIZE")]
    spill_limit: Option<ByteSize>,
}

impl LimitFlags {
    pub fn limits(&self) -> Limits {
        let bytes = |size: Option<ByteSize>| size.map(|size| size.as_u64());
        Limits { memory: bytes(self.memory_limit), cache: bytes(self.cache_size), spill: bytes(self.spill_limit) }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Engine")]
pub struct Engine {
    #[command(flatten)]
    limits: LimitFlags,
    /// Where managed tables and volumes go: a folder, or an s3://, abfss:// or gs:// URL [default: inside the data folder]
    #[arg(long, env = "TARN_STORAGE_ROOT", value_name = "URL")]
    storage_root: Option<String>,
    /// Reach object stores as this machine, where the environment has no keys for them
    #[arg(long, env = "TARN_MACHINE_IDENTITY", value_parser = BoolishValueParser::new())]
    machine_identity: bool,
}

#[derive(Clone)]
pub enum Input {
    Command(String),
    File(PathBuf),
}

#[derive(Clone, Copy, ValueEnum)]
pub enum OutputFormat {
    /// Aligned columns, and a tag for each statement without rows
    Table,
    /// A header, then rows
    Csv,
    /// An array of objects for each result
    Json,
}

impl Command {
    /// Prints the help or a mistake and exits, if that is what the arguments call for.
    pub fn from_process() -> Self {
        let arguments = config_file::with_its_flags(&Self::command(), std::env::args_os().collect());
        let matches = Self::command().get_matches_from(arguments.unwrap_or_else(|error| error.exit()));
        let mut command = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        if let (Self::Sql(sql), Some((_, matches))) = (&mut command, matches.subcommand()) {
            sql.order_inputs(matches);
        }
        command
    }
}

impl Sql {
    fn order_inputs(&mut self, matches: &ArgMatches) {
        let places = |flag| matches.indices_of(flag).into_iter().flatten();
        let commands = places("commands").zip(self.commands.drain(..).map(Input::Command));
        let mut inputs: Vec<_> = commands.chain(places("files").zip(self.files.drain(..).map(Input::File))).collect();
        inputs.sort_by_key(|(place, _)| *place);
        self.inputs = inputs.into_iter().map(|(_, input)| input).collect();
    }
}

impl Engine {
    pub fn config(&self, data_dir: PathBuf) -> Config {
        Config {
            data_dir,
            storage_root: self.storage_root.clone(),
            machine_identity: self.machine_identity,
            limits: self.limits.limits(),
            secrets_key: password_from("TARN_SECRETS_KEY"),
            admin_password: password_from("TARN_ADMIN_PASSWORD"),
            ..Config::default()
        }
    }
}

pub fn password_from(variable: &str) -> Option<String> {
    std::env::var(variable).ok().filter(|password| !password.is_empty())
}

fn variable(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').filter(|(key, _)| !key.is_empty()).ok_or("expected KEY=VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

fn http_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.path() == "/");
    url.ok_or("expected http://HOST:PORT or https://HOST:PORT")
}
