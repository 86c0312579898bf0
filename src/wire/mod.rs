//! The Postgres protocol. Bytes come in from a socket; calls on a [`Session`](crate::session::Session) go out, and
//! their results go back as messages. Nothing here reads SQL, or touches the catalog, a plan or a file.
//!
//! A connection begins in `startup`, which has no session and can only make one from a proven login. `connection` then
//! answers messages until the client leaves: a Query itself, and Parse, Bind and Execute through `extended`. Either way
//! `client` watches the socket while the statement runs, `cursor` turns its batches into DataRows as fast as the client
//! takes them, and [`values`] gives each type its text and binary form.

mod batch;
mod client;
mod connection;
mod copy;
mod cursor;
mod extended;
mod fault;
mod frontend;
mod scram;
mod startup;
mod transport;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::connection::Connection;
use self::startup::Admission;
use self::transport::Transport;
use crate::session::Warehouse;
use crate::tls::Tls;
pub use crate::values;

/// How long connections get to end their statements and say goodbye once the server is stopping.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(5);
/// `accept` fails at once for as long as the process is out of descriptors, so trying again at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Connections beyond the limit on sessions: those that are logging in, being refused, or sending a cancel.
const MOST_STRANGERS: usize = 1000;

pub struct Security {
    /// Offered to clients that ask.
    pub tls: Option<Tls>,
    pub requires_tls: bool,
}

/// The two steps of stopping.
#[derive(Clone, Default)]
pub struct Stop {
    /// No more logins. Each connection ends once it has no statement or transaction open.
    pub draining: CancellationToken,
    /// Those that are left end now.
    pub ending: CancellationToken,
}

/// What all connections share.
struct Server {
    warehouse: Arc<Warehouse>,
    security: Security,
    stop: Stop,
}

/// Serves clients until it has been drained or ended.
pub async fn serve(listener: TcpListener, warehouse: Arc<Warehouse>, security: Security, stop: Stop) {
    let most = warehouse.max_connections() + MOST_STRANGERS;
    let server = Arc::new(Server { warehouse, security, stop });
    let (connections, Stop { draining, ending }) = (TaskTracker::new(), &server.stop);
    // It goes on while draining, for the requests to cancel what still runs.
    let accept = async {
        loop {
            match listener.accept().await {
                Ok((_, peer)) if connections.len() >= most => tracing::warn!(%peer, "too many connections"),
                Ok((stream, peer)) => drop(connections.spawn(converse(stream, peer, Arc::clone(&server)))),
                Err(error) => {
                    tracing::warn!(%error, "could not accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    };
    connections.close();
    tokio::select! {
        () = accept => {}
        () = async { draining.cancelled().await; connections.wait().await } => {}
        () = ending.cancelled() => {}
    }
    drop(listener);
    if tokio::time::timeout(SHUTDOWN_GRACE, connections.wait()).await.is_err() {
        tracing::warn!(connections = connections.len(), "stopping with connections still open");
    }
}

async fn converse(stream: TcpStream, peer: SocketAddr, server: Arc<Server>) {
    // Replies are gathered into whole writes already; Nagle's algorithm would only delay the last one.
    if let Err(error) = stream.set_nodelay(true) {
        tracing::debug!(%peer, %error, "could not set TCP_NODELAY");
    }
    let mut transport = Transport::new(stream);
    match startup::admit(&mut transport, peer, &server).await {
        Ok(Admission::LoggedIn(session)) => Connection::new(transport, *session, &server).run().await,
        Ok(Admission::CancelRequest(key)) => server.warehouse.cancel(key),
        Err(fault) => {
            if let Some(error) = fault.error() {
                tracing::info!(%peer, sqlstate = error.condition.sqlstate(), "refused a connection");
            }
            transport.close(&fault).await;
        }
    }
}
