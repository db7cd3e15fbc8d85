//! Accepting connections, within limits: they share the process's descriptors with the media ports.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};

/// How long a request's head, or its body, may take to arrive. Idle connections end after it too.
pub const PATIENCE: Duration = Duration::from_secs(30);
const MOST_CONNECTIONS: usize = 2048;
const REFUSAL: &[u8] =
    b"HTTP/1.1 429 Too Many Requests\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

pub async fn serve(listener: TcpListener, router: watch::Receiver<Router>) {
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely; trying again at once would only spin.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            _ = stream
                .into_std()
                .and_then(|mut stream| std::io::Write::write(&mut stream, REFUSAL));
            continue;
        };
        _ = stream.set_nodelay(true);
        let service = TowerToHyperService::new(router.borrow().clone());
        tokio::spawn(async move {
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(PATIENCE);
            _ = http.serve_connection(TokioIo::new(stream), service).await;
            drop(place);
        });
    }
}
