//! SIP call control, on XDP and with a state directory.
//!
//! All the users share one socket and never repeat a message, so one that is lost is a failure.

mod joins;
mod prearranged;
mod residue;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use floorcast_core::exchange::Media;
use floorcast_rig::sip::{Peer, media};
use floorcast_rig::{Gateway, Network, PATIENCE};
use floorcast_sip::Message;
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::stage;

const SERVER: SocketAddr = SocketAddr::new(Network::GATEWAY, 5060);

pub fn run() -> Result<()> {
    joins::run()?;
    prearranged::run()?;
    residue::run()
}

struct Site {
    gateway: Gateway,
    network: Network,
    peer: Peer,
    _state: TempDir,
}

impl Site {
    /// The users must be named as [`user`] does. They are registered.
    fn new(users: Vec<Value>, groups: Vec<Value>) -> Result<Self> {
        // Beside the program, since the temporary directory may be in memory.
        let state = TempDir::new_in(std::env::current_exe()?.with_file_name(""))?;
        let (network, dir) = (Network::new()?, state.path().to_string_lossy());
        let flags = format!(
            "--dataplane xdp --media-address 198.18.0.1 --sip-listen {SERVER} --sip-trust 198.18.0.2"
        );
        let flags: Vec<&str> = flags.split(' ').chain(["--state-dir", &dir]).collect();
        let gateway = stage::run(&network.gateway, &flags)?;
        let count = users.len();
        gateway.send("POST", "/v1/import", json!({"users": users, "groups": groups}))?.ok()?;
        let peer = Peer::new(&network.clients, Network::CLIENT, SERVER)?;
        setsockopt(&peer.socket, sockopt::RcvBufForce, &(32 << 20))?;
        let mut site = Self { gateway, network, peer, _state: state };
        let register = |peer: &mut Peer, index| {
            let request = peer.approach(&user(index), &user(index)).request("REGISTER");
            peer.send(request).map(drop)
        };
        site.drive(count, 1500, register, |_, response| {
            ensure!(response.status() == 200, "{response:?}");
            Ok(true)
        })?;
        Ok(site)
    }

    /// Begins `count` things at `rate` a second, and hands over each message that comes, until
    /// `handle` has said of as many that they end one. Returns how long that took.
    fn drive(
        &mut self,
        count: usize,
        rate: u32,
        mut begin: impl FnMut(&mut Peer, usize) -> Result<()>,
        mut handle: impl FnMut(&mut Peer, Message) -> Result<bool>,
    ) -> Result<Duration> {
        self.peer.socket.set_read_timeout(Some(Duration::from_millis(1)))?;
        let (started, mut begun, mut ended) = (Instant::now(), 0, 0);
        let due = |index: usize| Duration::from_secs(index as u64) / rate;
        while ended < count {
            ensure!(started.elapsed() < due(count) + PATIENCE, "{} never ended", count - ended);
            while begun < count && due(begun) <= started.elapsed() {
                begin(&mut self.peer, begun)?;
                begun += 1;
            }
            let is_quiet = |error: &std::io::Error| error.kind() == ErrorKind::WouldBlock;
            match self.peer.receive() {
                Ok(message) => ended += usize::from(handle(&mut self.peer, message)?),
                Err(error) if error.downcast_ref().is_some_and(is_quiet) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(started.elapsed())
    }
}

fn user(index: usize) -> String {
    format!("user{index}")
}

/// A session at an address of its own, where nobody listens.
fn unheard(index: usize) -> Media {
    let ip = Network::routed(1 + index as u16);
    media((ip, 5004).into(), (ip, 5006).into())
}

fn call_id(message: &Message) -> String {
    message.header("Call-ID").unwrap_or_default().into()
}

fn milliseconds(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}
