//! The socket or the connection that a request is sent on.
//!
//! A large request for a UDP peer goes by TCP, since fragments are often dropped (RFC 3261, 18.1.1).
//! But a firewall may drop TCP, and a caller cannot wait to find that out. So TCP has a short head
//! start, and a request that is not answered on one transport is repeated on the other.

use std::cell::RefCell;
use std::collections::HashMap;
use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rsipstack::transport::SipConnection;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout, timeout_at};

use super::Shared;
use super::cache::Cache;
use super::locate::Target;
use super::stream::{LONGEST_SILENCE, Stream};
use crate::{Hop, Listener, Transport};

/// The largest request that is sent by UDP without trying TCP.
pub const LARGEST_DATAGRAM: usize = 1300;
/// How long a large request waits for a connection.
const HEAD_START: Duration = Duration::from_millis(50);
/// How long it is remembered that TCP failed.
const MEMORY: Duration = Duration::from_secs(3600);
/// How long a connection for large requests may be silent: longer than any transaction.
const IDLE: Duration = Duration::from_secs(300);
/// The most times that one request is begun: twice on each transport.
const MOST_CARRIERS: usize = 4;

#[derive(Clone)]
pub struct Carrier {
    pub target: Target,
    pub connection: SipConnection,
    /// `None` for UDP.
    pub stream: Option<Rc<Stream>>,
}

impl Carrier {
    pub fn over(target: Target, stream: Rc<Stream>) -> Self {
        Self { target, connection: stream.connection.clone(), stream: Some(stream) }
    }

    /// Waits until nothing more can come by it.
    pub async fn closed(&self) {
        match &self.stream {
            Some(stream) => stream.closed.cancelled().await,
            None => pending().await,
        }
    }
}

#[derive(Default)]
pub struct Fallback {
    /// The peers for which UDP is tried first.
    udp_first: RefCell<Cache<SocketAddr, (), 65_536>>,
    /// For each peer with a request that waits for a connection, what keeps later ones behind it.
    queues: RefCell<HashMap<SocketAddr, Rc<Mutex<()>>>>,
}

impl Fallback {
    /// Notes whether TCP has reached a peer.
    pub fn learn(&self, peer: SocketAddr, takes_tcp: bool) {
        let mut udp_first = self.udp_first.borrow_mut();
        if takes_tcp { udp_first.remove(&peer) } else { udp_first.insert(peer, (), MEMORY) }
    }
}

impl Shared {
    /// What a message to a target is first sent on.
    pub(super) async fn carrier(
        self: &Rc<Self>,
        hop: &Hop,
        target: Target,
        is_large: bool,
    ) -> io::Result<Carrier> {
        let Target { from, peer } = target;
        if from.transport != Transport::Udp {
            let stream = match self.connection_of(hop) {
                Some(stream) => stream,
                None => self.dial(target, hop.host().unwrap_or_default(), LONGEST_SILENCE).await?,
            };
            return Ok(Carrier::over(target, stream));
        }
        let Fallback { udp_first, queues } = &self.fallback;
        let queue = queues.borrow_mut().entry(peer).or_default().clone();
        let turn = queue.lock().await;
        let is_tcp_first = is_large && !hop.is_behind_nat() && !udp_first.borrow().contains(&peer);
        let by_tcp = if is_tcp_first { self.tcp_in_time(target).await } else { None };
        drop(turn);
        // One is the map's, and one is ours.
        if Rc::strong_count(&queue) == 2 {
            queues.borrow_mut().remove(&peer);
        }
        by_tcp.map_or_else(|| self.udp(target, is_large), Ok)
    }

    /// The connection that a hop names, while it is open.
    pub(super) fn connection_of(&self, hop: &Hop) -> Option<Rc<Stream>> {
        self.streams.get(hop.from.transport, hop.connection?)
    }

    /// Waits until a large request to a UDP target, unanswered on those that were `tried`, is to be
    /// repeated on the other transport. That may be never. An answer is due within `patience`.
    pub(super) async fn other_carrier(
        self: &Rc<Self>,
        hop: &Hop,
        target: Target,
        tried: &[Carrier],
        patience: Duration,
    ) -> io::Result<Carrier> {
        if let Some(last) = tried.last().filter(|last| last.stream.is_some()) {
            if timeout(patience, last.closed()).await.is_ok() {
                self.fallback.learn(target.peer, false);
            }
            return self.udp(target, true);
        }
        // A NAT may give that TCP port to another host, which must not get a user's invitation. At
        // a trusted address every host is believed anyway.
        if tried.len() + 2 > MOST_CARRIERS || (hop.is_behind_nat() && !self.trusts(target.peer)) {
            return pending().await;
        }
        let is_opening = |stream: Rc<Stream>| !stream.is_open();
        let is_late = self.streams.get(Transport::Tcp, target.peer).is_some_and(is_opening);
        if !is_late {
            sleep(patience).await;
        }
        let Some((tcp, stream)) = self.tcp(target).await else { return pending().await };
        let mut used = tried.iter().filter_map(|own| own.stream.as_ref());
        if used.any(|own| Rc::ptr_eq(own, &stream)) || !stream.opens().await {
            return pending().await;
        }
        if is_late {
            // The datagram left a head start after the SYN, and its answer is as far behind.
            self.fallback.learn(target.peer, true);
            sleep(patience / 4).await;
        }
        Ok(Carrier::over(tcp, stream))
    }

    async fn tcp_in_time(self: &Rc<Self>, target: Target) -> Option<Carrier> {
        let (tcp, stream) = self.tcp(target).await?;
        if timeout_at(stream.since + HEAD_START, stream.opens()).await == Ok(true) {
            return Some(Carrier::over(tcp, stream));
        }
        self.fallback.learn(target.peer, false);
        None
    }

    /// Whoever takes UDP on a port should take TCP there (18.2.1).
    async fn tcp(self: &Rc<Self>, udp: Target) -> Option<(Target, Rc<Stream>)> {
        let tcp = Target { from: Listener { transport: Transport::Tcp, ..udp.from }, ..udp };
        Some((tcp, self.dial(tcp, "", IDLE).await.ok()?))
    }

    fn udp(&self, target: Target, is_large: bool) -> io::Result<Carrier> {
        let connection = self.datagrams.borrow().get(&target.from).cloned();
        let connection = connection.ok_or(io::Error::other("that socket is no longer ours"))?;
        metrics::counter!("floorcast_sip_large_datagrams_total").increment(is_large.into());
        Ok(Carrier { target, connection, stream: None })
    }
}
