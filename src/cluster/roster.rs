//! The workers that answer: those of a list, of names in DNS, and of the metastore's registry.

use std::collections::{BTreeSet, HashSet};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use datafusion_distributed::{ChannelResolver, GetWorkerInfoRequest};
use futures::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tarn_catalog::Registry;
use tokio::time::timeout;
use url::Url;

use super::link::Links;
use crate::error::Result;
use crate::load::metrics::METRICS;
use crate::{bail, err};

pub(super) const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(5);

/// What a worker says of itself.
#[derive(Serialize, Deserialize)]
pub(super) struct Introduction {
    version: String,
    /// The same at each of its addresses.
    process: u64,
    cores: usize,
}

impl Introduction {
    pub fn own(cores: usize) -> Self {
        Self { version: env!("CARGO_PKG_VERSION").to_owned(), process: rand::random(), cores }
    }
}

pub(super) struct Member {
    pub url: Url,
    pub cores: usize,
}

pub(super) struct Roster {
    names: Vec<String>,
    registry: Option<Registry>,
    pub links: Links,
    /// In the order of their addresses.
    members: Mutex<Arc<[Member]>>,
    is_doubted: AtomicBool,
    /// Held during a look. It has the addresses that did not answer the last one, which are logged only once.
    silent: tokio::sync::Mutex<HashSet<SocketAddr>>,
}

impl Roster {
    pub async fn start(names: Vec<String>, registry: Option<Registry>, links: Links) -> Arc<Self> {
        let (members, is_doubted, silent) = Default::default();
        let roster = Arc::new(Self { names, registry, links, members, is_doubted, silent });
        roster.look(true).await;
        tokio::spawn(keep_looking(Arc::downgrade(&roster)));
        roster
    }

    pub async fn members(&self) -> Arc<[Member]> {
        if self.is_doubted.load(Ordering::Acquire) {
            self.look(false).await;
        }
        Arc::clone(&self.members.lock())
    }

    /// After a worker was lost. The next plan waits for a look at who is left.
    pub fn doubt(&self) {
        self.is_doubted.store(true, Ordering::Release);
    }

    async fn look(&self, is_due: bool) {
        let mut silent = self.silent.lock().await;
        let was_doubted = self.is_doubted.load(Ordering::Acquire);
        if !is_due && !was_doubted {
            return;
        }
        let addresses = self.addresses().await;
        let answers = join_all(addresses.iter().map(|address| self.ask(*address))).await;
        let (mut members, mut processes, before) = (Vec::new(), HashSet::new(), std::mem::take(&mut *silent));
        for (address, answer) in addresses.into_iter().zip(answers) {
            match answer {
                Ok((member, process)) => members.extend(processes.insert(process).then_some(member)),
                Err(error) if silent.insert(address) && !before.contains(&address) => {
                    tracing::warn!(%address, %error, "a worker cannot be used");
                }
                Err(_) => {}
            }
        }
        METRICS.workers.set(members.len() as i64);
        *self.members.lock() = members.into();
        self.is_doubted.fetch_and(!was_doubted, Ordering::AcqRel);
    }

    async fn addresses(&self) -> BTreeSet<SocketAddr> {
        let mut names = self.names.clone();
        if let Some(registry) = &self.registry {
            names.extend(registry.addresses().await.unwrap_or_default());
        }
        let found = join_all(names.iter().map(|name| timeout(PATIENCE, tokio::net::lookup_host(name)))).await;
        found.into_iter().flatten().flatten().flatten().collect()
    }

    async fn ask(&self, address: SocketAddr) -> Result<(Member, u64)> {
        let url = Url::parse(&format!("https://{address}")).map_err(|error| err!(ConfigFileError, "{error}"))?;
        let asking =
            async { self.links.get_worker_client_for_url(&url).await?.get_worker_info(GetWorkerInfoRequest {}).await };
        let answer = timeout(PATIENCE, asking).await.map_err(|_| {
            self.links.forget(&url);
            err!(ConnectionFailure, "it does not answer")
        })??;
        match serde_json::from_str(&answer.version) {
            Ok(Introduction { version, process, cores }) if version == env!("CARGO_PKG_VERSION") => {
                Ok((Member { url, cores }, process))
            }
            _ => bail!(ConnectionFailure, "it has another version of Tarn"),
        }
    }
}

async fn keep_looking(roster: Weak<Roster>) {
    loop {
        tokio::time::sleep(LOOK_INTERVAL).await;
        let Some(roster) = roster.upgrade() else { return };
        roster.look(true).await;
    }
}
