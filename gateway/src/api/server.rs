//! Accepting connections, within limits: they share the process's descriptors with the media ports.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use crate::config::Live;

/// How long a request's head, or its body, may take to arrive. Idle connections end after it too.
pub const PATIENCE: Duration = Duration::from_secs(30);
const HANDSHAKE: Duration = Duration::from_secs(10);
const MOST_CONNECTIONS: usize = 2048;
const REFUSAL: &[u8] =
    b"HTTP/1.1 429 Too Many Requests\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

/// Where a request came from. Every request has one among its extensions.
#[derive(Debug, Clone, Copy)]
pub struct Peer(pub SocketAddr);

pub async fn serve(listener: TcpListener, router: watch::Receiver<Router>, config: Live) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            // Out of descriptors, most likely; trying again at once would only spin.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let acceptor = config.borrow().api.tls.acceptor();
        let Ok(place) = places.clone().try_acquire_owned() else {
            if let (None, Ok(mut stream)) = (acceptor, stream.into_std()) {
                _ = std::io::Write::write(&mut stream, REFUSAL);
            }
            continue;
        };
        _ = stream.set_nodelay(true);
        let peer = Peer(SocketAddr::new(from.ip().to_canonical(), from.port()));
        let router = router.borrow().clone();
        tokio::spawn(async move {
            match acceptor {
                None => converse(stream, router, peer).await,
                Some(acceptor) => match timeout(HANDSHAKE, acceptor.accept(stream)).await {
                    Ok(Ok(stream)) => converse(stream, router, peer).await,
                    Ok(Err(why)) => tracing::debug!("no TLS with {from}: {why}"),
                    Err(_) => {}
                },
            }
            drop(place);
        });
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router, peer: Peer) {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: hyper::Request<_>| {
        request.extensions_mut().insert(peer);
        router.call(request)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE);
    _ = http.serve_connection(TokioIo::new(stream), service).await;
}
