//! The flags that make a cluster: those of an endpoint, and `tarn worker`.

use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;

use super::{LimitFlags, LogFormat, password_from};
use crate::cluster::WorkersConfig;
use crate::session::{Config, SharedMetastore};

pub const DEFAULT_LEASE: Duration = Duration::from_secs(10);

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterFlags {
    /// A PostgreSQL database for a catalog that endpoints share, as postgres://USER:PASSWORD@HOST:PORT/DATABASE
    #[arg(long, env = "TARN_METASTORE", value_name = "URL", hide_env_values = true, requires = "storage_root")]
    metastore: Option<String>,
    /// How long this endpoint may be silent before the others take over its work [default: 10]
    #[arg(long, env = "TARN_LEASE", value_name = "SECONDS", requires = "metastore")]
    lease: Option<NonZeroU16>,
    /// Workers, between commas; a name stands for all its addresses [default: those that register in the metastore]
    #[arg(long, env = "TARN_WORKERS", value_name = "HOST:PORT", value_delimiter = ',', value_parser = host_and_port)]
    workers: Vec<String>,
    /// The size of a scan's files from which its statement goes to the workers; 0 sends all [default: 64MiB]
    #[arg(long, env = "TARN_DISTRIBUTE_ABOVE", value_name = "SIZE")]
    distribute_above: Option<ByteSize>,
}

impl ClusterFlags {
    pub fn added_to(&self, config: Config) -> Config {
        let lease = self.lease.map_or(DEFAULT_LEASE, |seconds| Duration::from_secs(seconds.get().into()));
        let workers = WorkersConfig {
            names: self.workers.clone(),
            secret: password_from("TARN_CLUSTER_SECRET"),
            least_bytes: self.distribute_above.map(|size| size.as_u64()),
        };
        Config { metastore: self.metastore.clone().map(|url| SharedMetastore { url, lease }), workers, ..config }
    }
}

#[derive(Args)]
pub struct Worker {
    /// Where endpoints and other workers connect; port 0 takes any free one
    #[arg(long, env = "TARN_WORKER_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7432")]
    pub listen: String,
    /// Where /healthz and /metrics are served, without TLS [default: nowhere]
    #[arg(long, env = "TARN_WORKER_HTTP_LISTEN", value_name = "HOST:PORT")]
    pub http_listen: Option<String>,
    /// The endpoints' PostgreSQL database, to register in
    #[arg(long, env = "TARN_METASTORE", value_name = "URL", hide_env_values = true)]
    pub metastore: Option<String>,
    /// The address to register [default: where it listens]
    #[arg(long, env = "TARN_ADVERTISE", value_name = "HOST:PORT", requires = "metastore", value_parser = host_and_port)]
    pub advertise: Option<String>,
    /// The folder for what queries spill [default: the system's temporary one]
    #[arg(long, env = "TARN_SPILL_DIR", value_name = "DIR")]
    pub spill_dir: Option<PathBuf>,
    /// How the log on standard error is written
    #[arg(long, env = "TARN_LOG_FORMAT", value_enum, default_value_t = LogFormat::Text)]
    pub log_format: LogFormat,
    /// How long running tasks get to end after SIGTERM
    #[arg(long, env = "TARN_DRAIN_TIMEOUT", value_name = "SECONDS", default_value_t = 20)]
    pub drain_timeout: u32,
    #[command(flatten)]
    pub limits: LimitFlags,
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let is_sound =
        |(host, port): (&str, &str)| !host.is_empty() && !host.contains('/') && port.parse::<NonZeroU16>().is_ok();
    text.trim().rsplit_once(':').is_some_and(is_sound).then(|| text.trim().to_owned()).ok_or("expected HOST:PORT")
}
