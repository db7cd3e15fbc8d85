//! The BM-SC, as a test controls and inspects it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use floorcast_diameter::Tmgi;
use floorcast_diameter::dictionary::avp;
use floorcast_diameter::mb2::{BearerId, Qos, Request};

use crate::ledger::{Ledger, Running};
use crate::server::{Presence, Sender, Server};
use crate::tunnel::{Packets, Radio, Tunnel};

/// How a BM-SC starts. The default is on loopback, and multicasts nothing.
#[derive(Debug, Clone)]
pub struct Settings {
    /// For MB2-C. Tunnels end at the same IP address, so it cannot be a wildcard.
    pub listen: SocketAddr,
    /// Where to multicast, from that interface's own address. Without it, packets are only counted.
    pub interface: Option<String>,
    /// UDP ports of tunnels that need no MB2-C, and survive a restart. 0 takes any.
    pub fixed_tunnels: Vec<u16>,
    /// How long a TMGI lasts. MB2-C tells it in whole seconds.
    pub tmgi_lifetime: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 0).into(),
            interface: None,
            fixed_tunnels: Vec::new(),
            tmgi_lifetime: Duration::from_hours(1),
        }
    }
}

/// A bearer that is running.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Bearer {
    /// Its name.
    pub id: BearerId,
    /// Its service areas.
    pub areas: Vec<u16>,
    /// What was asked for it.
    pub qos: Qos,
    /// Its MB2-U port.
    pub tunnel: SocketAddr,
    /// What has arrived there.
    pub packets: Packets,
}

/// A BM-SC for one gateway, named `bmsc.core.example`.
pub struct Bmsc {
    server: Server<Ledger>,
    fixed: Vec<Tunnel>,
}

impl Bmsc {
    /// Starts it in the calling thread's network namespace.
    pub fn start(settings: Settings) -> io::Result<Self> {
        let Settings { listen, interface, fixed_tunnels, tmgi_lifetime } = settings;
        let on_air = Arc::new(AtomicBool::new(true));
        let radio = Radio { address: listen.ip(), interface, on_air };
        let fixed = fixed_tunnels.iter().map(|&port| radio.open(port)).collect::<Result<_, _>>()?;
        Ok(Self { server: Server::start(listen, Ledger::new(radio, tmgi_lifetime))?, fixed })
    }

    /// Where it answers MB2-C.
    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    /// Has it refuse every request but heartbeats, or stop doing so.
    pub fn refuse(&self, refusing: bool) {
        self.server.lock().service.refusing = refusing;
    }

    /// Has it vanish or come back. While it is away, its tunnels drop everything uncounted.
    pub fn set_presence(&self, presence: Presence) {
        let mut state = self.server.lock();
        state.presence = presence;
        state.service.radio.on_air.store(presence == Presence::Serving, Ordering::Relaxed);
    }

    /// Forgets all TMGIs and bearers, drops its connections, and counts the restart.
    pub fn restart(&self) {
        let mut state = self.server.lock();
        state.drop_connections();
        state.incarnation += 1;
        let ledger = &mut state.service;
        ledger.restart_counter += 1;
        ledger.tmgis.clear();
        ledger.bearers.clear();
        ledger.news.clear();
    }

    /// Ends a bearer and notifies the gateway. Returns whether it was running.
    pub fn terminate(&self, bearer: BearerId) -> bool {
        let ledger = &mut self.server.lock().service;
        let was_running = ledger.bearers.remove(&bearer).is_some();
        let members = bearer.avps().into_iter().chain([avp::MBMS_BEARER_EVENT.u32(1)]);
        ledger.news.extend(was_running.then(|| avp::MBMS_BEARER_EVENT_NOTIFICATION.group(members)));
        was_running
    }

    /// Sets the lifetime of TMGIs that are allocated or refreshed from now on.
    pub fn set_tmgi_lifetime(&self, lifetime: Duration) {
        self.server.lock().service.lifetime = lifetime;
    }

    /// The bearers that are running, in the order of their names.
    pub fn bearers(&self) -> Vec<Bearer> {
        let view = |(&id, Running { areas, qos, tunnel }): (_, &Running)| Bearer {
            id,
            areas: areas.clone(),
            qos: *qos,
            tunnel: tunnel.address,
            packets: tunnel.packets(),
        };
        self.server.lock().service.bearers.iter().map(view).collect()
    }

    /// The fixed tunnels, in the order of the settings, and what has arrived at each.
    pub fn fixed_tunnels(&self) -> Vec<(SocketAddr, Packets)> {
        self.fixed.iter().map(|tunnel| (tunnel.address, tunnel.packets())).collect()
    }

    /// The TMGIs that are allocated, oldest first.
    pub fn tmgis(&self) -> Vec<Tmgi> {
        self.server.lock().service.tmgis.keys().copied().collect()
    }

    /// The requests that it has read, refused or not, across restarts.
    pub fn requests(&self) -> Vec<Request> {
        self.server.lock().service.requests.clone()
    }

    /// The Diameter messages that it has read and written, as they were on the wire.
    pub fn transcript(&self) -> Vec<(Sender, Vec<u8>)> {
        self.server.lock().transcript.clone()
    }
}
