//! `tarn serve`: opens the warehouse, says how to connect, and serves until it is asked to stop.

use std::io::{self, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tokio_util::task::TaskTracker;

use super::arguments::{Serve, TlsFlags};
use super::demo;
use super::failure::Failure;
use super::script::ADMIN;
use super::signals::{Request, Signals};
use crate::error::Result;
use crate::http::Site;
use crate::session::{Config, Warehouse};
use crate::tls::Tls;
use crate::wire::{Security, Stop};
use crate::{err, http, wire};

const BACKLOG: u32 = 1024;

pub async fn run(arguments: Serve) -> Result<(), Failure> {
    // The ports come first: a start that made the data folder and then failed would take admin's password with it.
    let postgres = listen(&arguments.listen, "--listen").await?;
    let http = listen(&arguments.http_listen, "--http-listen").await?;
    let signals = Signals::catch()?;
    let TlsFlags { tls_cert, tls_key, allow_plaintext } = &arguments.tls;
    let given =
        tls_cert.as_ref().zip(tls_key.as_ref()).map(|(certificate, key)| Tls::load(certificate, key)).transpose()?;
    let (wire_is_exposed, http_is_exposed) = (is_exposed(&postgres)?, is_exposed(&http)? && !allow_plaintext);
    let (address, scheme) = (reachable(&http)?, if given.is_some() || http_is_exposed { "https" } else { "http" });
    let (url, public_url) =
        (format!("{scheme}://{address}"), arguments.public_url.as_ref().map(|url| url.origin().ascii_serialization()));
    let config = Config { public_url: public_url.clone().or(Some(url.clone())), ..arguments.config() };
    let warehouse = Warehouse::open(config).await?;
    if let Some(password) = warehouse.generated_password() {
        say(&format!("Created a warehouse. The password of {ADMIN}, shown only this once, is {password}\n"));
    }

    let tls_if = |is_exposed: bool| match &given {
        None if is_exposed => Tls::generated(&Warehouse::private_folder(&arguments.data_dir)).map(Some),
        given => Ok(given.clone()),
    };
    let security = Security { tls: tls_if(wire_is_exposed)?, requires_tls: wire_is_exposed && !allow_plaintext };
    let http_tls = tls_if(http_is_exposed)?;
    let announced = announce(&warehouse, &arguments, &postgres, &url).await;
    if announced.is_ok() {
        let (stop, work) = (Stop::default(), TaskTracker::new());
        let site = Site {
            tls: http_tls,
            public_url,
            port: address.port(),
            draining: stop.draining.clone(),
            work: work.clone(),
        };
        let http = http::serve(http, site, Arc::clone(&warehouse));
        let drain_time = Duration::from_secs(arguments.drain_timeout.into());
        let meanwhile = async {
            let schedules =
                warehouse.follow_schedules(Duration::from_secs(arguments.upkeep_interval.get().into()), &stop.draining);
            tokio::join!(http, schedules, stop_on(signals, drain_time, &stop));
            std::future::pending().await
        };
        let drained = async {
            wire::serve(postgres, Arc::clone(&warehouse), security, stop.clone()).await;
            work.close();
            stop.ending.run_until_cancelled(work.wait()).await;
            stop.ending.run_until_cancelled(warehouse.idle()).await;
        };
        tokio::select! {
            () = drained => {}
            () = meanwhile => {}
        }
    }
    warehouse.close().await;
    announced
}

/// A second signal cuts the draining short.
async fn stop_on(mut signals: Signals, drain_time: Duration, stop: &Stop) {
    let drains = signals.next().await == Request::Drain;
    tracing::info!(drains, "stopping");
    stop.draining.cancel();
    if drains {
        tokio::time::timeout(drain_time, signals.next()).await.ok();
    }
    stop.ending.cancel();
}

pub async fn listen(address: &str, flag: &str) -> Result<TcpListener> {
    bind(address).await.map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => err!(ObjectInUse, "{address} is already in use; choose another port with {flag}")
            .hint(format!("{flag} 127.0.0.1:0 takes any free port.")),
        _ => err!(IoError, "could not listen on {address}, given by {flag}: {error}"),
    })
}

async fn bind(address: &str) -> io::Result<TcpListener> {
    let address = lookup_host(address).await?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // A restart need not wait for the last run's connections to expire. On Windows this would share a live port.
    socket.set_reuseaddr(cfg!(unix))?;
    // Connections inherit this, which in time ends those whose machine has gone without a word.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Loads the demo if it is wanted, and then says in one piece that all is ready.
async fn announce(
    warehouse: &Arc<Warehouse>,
    arguments: &Serve,
    postgres: &TcpListener,
    url: &str,
) -> Result<(), Failure> {
    let address = reachable(postgres)?;
    let mut text = format!(
        "Tarn {} is serving {}. Connect with:\n\n    {}\n\n",
        env!("CARGO_PKG_VERSION"),
        arguments.data_dir.display(),
        psql_line(address, ADMIN, warehouse.generated_password(), "main"),
    );
    if arguments.demo {
        text += &demo::load(warehouse).await?.guide(address);
    }
    say(&format!("{text}Console: {url}/\nHealth check: {url}/healthz"));
    Ok(())
}

/// Without a password in the line, psql asks for it.
pub fn psql_line(address: SocketAddr, user: &str, password: Option<&str>, catalog: &str) -> String {
    let password = password.map(|password| format!(":{}", utf8_percent_encode(password, NON_ALPHANUMERIC)));
    let url = format!("postgresql://{user}{}@{address}/{catalog}", password.unwrap_or_default());
    // A shell takes the brackets of an IPv6 address for a pattern.
    if address.is_ipv6() { format!("psql '{url}'") } else { format!("psql {url}") }
}

fn is_exposed(listener: &TcpListener) -> io::Result<bool> {
    Ok(!listener.local_addr()?.ip().is_loopback())
}

/// An address that a client on this machine can connect to.
pub fn reachable(listener: &TcpListener) -> io::Result<SocketAddr> {
    let mut address = listener.local_addr()?;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    Ok(address)
}

/// A server whose output nobody reads still serves.
pub fn say(text: &str) {
    let _ = writeln!(io::stdout(), "{text}");
}
