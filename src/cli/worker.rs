//! `tarn worker`: runs the tasks that endpoints send, until it is asked to stop.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tarn_catalog::Registry;
use tokio::time::{sleep, timeout};

use super::arguments::{self, password_from};
use super::failure::Failure;
use super::serve::{listen, reachable, say};
use super::signals::{Request, Signals};
use crate::cluster::{Secret, Worker};
use crate::error::Result;
use crate::{err, http};

const OFFER_INTERVAL: Duration = Duration::from_secs(2);
const OFFER_LASTS: Duration = Duration::from_secs(30);

pub async fn run(arguments: arguments::Worker) -> Result<(), Failure> {
    let (listener, mut signals) = (listen(&arguments.listen, "--listen").await?, Signals::catch()?);
    let monitor = match &arguments.http_listen {
        Some(address) => Some(listen(address, "--http-listen").await?),
        None => None,
    };
    let offer = match &arguments.metastore {
        Some(url) => Some((
            Registry::connect(url).await.map_err(crate::error::Error::from)?,
            advertised(&arguments, listener.local_addr()?).await?,
        )),
        None => None,
    };
    let secret = tokio::select! {
        secret = secret(offer.as_ref().map(|(registry, _)| registry)) => secret?,
        _ = signals.next() => return Ok(()),
    };
    let folder = arguments.spill_dir.clone().unwrap_or_else(std::env::temp_dir);
    let spill = tempfile::Builder::new().prefix("tarn-spill-").tempdir_in(&folder);
    let spill = spill.map_err(|error| err!(IoError, "cannot use the folder {} to spill: {error}", folder.display()))?;
    let mut text = format!("Tarn {} is working on {}", env!("CARGO_PKG_VERSION"), reachable(&listener)?);
    let worker = Arc::new(Worker::start(listener, &secret, arguments.limits.limits(), spill.path())?);
    if let Some(monitor) = monitor {
        text += &format!("\nHealth check: http://{}/healthz", reachable(&monitor)?);
        tokio::spawn(http::monitor(monitor, Arc::clone(&worker)));
    }
    say(&text);

    let request = tokio::select! {
        request = signals.next() => request,
        never = keep_offering(offer.as_ref()) => match never {},
    };
    if let Some((registry, address)) = &offer {
        // If that fails, the offer runs out.
        registry.withdraw(address).await.ok();
    }
    if request == Request::Drain {
        tokio::select! {
            _ = timeout(Duration::from_secs(arguments.drain_timeout.into()), worker.drain()) => {}
            _ = signals.next() => {}
        }
    }
    Ok(())
}

async fn secret(registry: Option<&Registry>) -> Result<Secret> {
    if let Some(text) = password_from("TARN_CLUSTER_SECRET") {
        return Secret::of_text(&text);
    }
    let (registry, mut has_waited) = (registry.ok_or_else(Secret::missing)?, false);
    loop {
        if let Some(key) = registry.key_for(Secret::PURPOSE).await? {
            return Ok(Secret(key));
        }
        if !std::mem::replace(&mut has_waited, true) {
            tracing::info!("waiting for an endpoint to create the catalog");
        }
        sleep(OFFER_INTERVAL / 4).await;
    }
}

/// A worker that listens on every address is reached at the one that its machine's name has.
async fn advertised(arguments: &arguments::Worker, own: SocketAddr) -> Result<String> {
    if let Some(given) = arguments.advertise.clone().or((!own.ip().is_unspecified()).then(|| own.to_string())) {
        return Ok(given);
    }
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let mut addresses = tokio::net::lookup_host((name.trim(), own.port())).await.into_iter().flatten();
    let found = addresses.find(|address| !address.ip().is_loopback() && address.is_ipv4() == own.is_ipv4());
    found.map(|address| address.to_string()).ok_or_else(|| {
        err!(ConfigFileError, "cannot tell where endpoints reach this worker").hint("Give --advertise HOST:PORT.")
    })
}

async fn keep_offering(offer: Option<&(Registry, String)>) -> std::convert::Infallible {
    let Some((registry, address)) = offer else { return std::future::pending().await };
    loop {
        if let Err(error) = registry.offer(address, OFFER_LASTS).await {
            tracing::warn!(%error, "could not register in the metastore, and will try again");
        }
        sleep(OFFER_INTERVAL).await;
    }
}
