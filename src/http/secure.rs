//! A listener that hands axum connections whose TLS handshake is done.

use std::net::SocketAddr;
use std::time::Duration;

use axum::serve::Listener;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::server::TlsStream;

use crate::tls::Tls;

const HANDSHAKE_TIME_LIMIT: Duration = Duration::from_secs(10);

pub struct SecureListener {
    plain: TcpListener,
    tls: Tls,
    /// Side by side, so that a client that stalls holds up no other.
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl SecureListener {
    pub fn new(plain: TcpListener, tls: Tls) -> Self {
        Self { plain, tls, handshakes: JoinSet::new() }
    }
}

impl Listener for SecureListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, Self::Addr) {
        loop {
            tokio::select! {
                (stream, peer) = Listener::accept(&mut self.plain) => {
                    let handshake = tokio::time::timeout(HANDSHAKE_TIME_LIMIT, self.tls.acceptor.accept(stream));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, peer)) });
                }
                Some(finished) = self.handshakes.join_next() => {
                    if let Ok(Some(connection)) = finished {
                        return connection;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<Self::Addr> {
        self.plain.local_addr()
    }
}
