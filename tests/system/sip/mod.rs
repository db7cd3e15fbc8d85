//! The SIP application server, over real sockets.

mod calls;
mod client;
mod directory;
mod kamailio;
mod pairing;
mod phone;
mod sipp;
mod streams;
mod transactions;

use std::net::{IpAddr, SocketAddr};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use floorcast_rig::sip::{Peer, id};
use floorcast_rig::{Gateway, Member, Network, eventually};
use serde_json::{Value, json};

use crate::bed::{relay, start};
use crate::{Outcome, Suite};

const USERS: [&str; 4] = ["alice", "bob", "carol", "dave"];
const SERVER: SocketAddr = SocketAddr::new(Network::GATEWAY, 5060);

pub fn register(suite: &mut Suite) {
    let modules = [
        calls::register,
        client::register,
        directory::register,
        pairing::register,
        phone::register,
        streams::register,
        transactions::register,
    ];
    modules.iter().for_each(|register| register(suite));
}

/// A gateway that trusts [`Network::CLIENT`], with [`USERS`] in the chat group `group-chat` and the
/// pre-arranged group `group-team`.
struct Site {
    gateway: Gateway,
    network: Network,
}

impl Site {
    fn new(plane: &str, flags: &str) -> Result<Self> {
        let network = Network::new()?;
        let flags = format!(
            "--dataplane {plane} --media-address 198.18.0.1 --max-calls 100 --max-legs 100
             --sip-listen {SERVER} --sip-trust 198.18.0.2 {flags}"
        );
        let site = Self { gateway: start(&network.gateway, &flags)?, network };
        USERS.iter().try_for_each(|user| site.put_user(user, json!({})))?;
        site.put_group("group-chat", &USERS, json!({"phones": "talk"}))?;
        site.put_group("group-team", &USERS, json!({"model": "prearranged"}))?;
        Ok(site)
    }

    fn put_user(&self, name: &str, mut settings: Value) -> Outcome {
        settings["id"] = json!(id(name));
        self.gateway.put(&format!("/v1/users/{name}"), &settings).map(drop)
    }

    /// Its talkers may pause as long as a test does, and Floor Idle is not repeated.
    fn put_group(&self, name: &str, members: &[&str], mut settings: Value) -> Outcome {
        settings["id"] = json!(id(name));
        settings["members"] = members.iter().map(|user| json!(id(user))).collect();
        settings["floor"] = json!({"t1_ms": 600_000, "t2_ms": 600_000, "c7": 1});
        self.gateway.put(&format!("/v1/groups/{name}"), &settings).map(drop)
    }

    fn peer(&self) -> Result<Peer> {
        self.peer_at(Network::CLIENT)
    }

    fn peer_at(&self, ip: IpAddr) -> Result<Peer> {
        Peer::new(&self.network.clients, ip, SERVER)
    }

    fn handset(&self, user: &str) -> Result<Member> {
        Member::unjoined(&self.network.clients, Network::CLIENT, user)
    }

    /// Waits until a call whose name starts so has `count` legs that can be reached. Returns its
    /// path in the API, and the legs.
    fn await_call(&self, name: &str, count: usize) -> Result<(String, Vec<Value>)> {
        eventually(&format!("{name} has {count} legs"), || {
            let calls = self.gateway.get("/v1/calls")?;
            let names = calls["calls"].as_array().context("no calls")?.iter();
            let found = names.filter_map(|own| own["name"].as_str()).find(|n| n.starts_with(name));
            let Some(path) = found.map(|name| format!("/v1/calls/{name}")) else { return Ok(None) };
            let legs = self.gateway.get(&format!("{path}/legs"))?;
            let legs = legs["legs"].as_array().context("no legs")?.clone();
            let is_ready = legs.len() == count && legs.iter().all(|leg| leg["path"] != "resolving");
            Ok(is_ready.then_some((path, legs)))
        })
    }

    fn await_no_calls(&self) -> Outcome {
        eventually("every call, leg and dialog is gone", || {
            let status = self.gateway.get("/v1/status")?;
            let held = ["/calls", "/legs", "/sip/sessions", "/sip/dialogs"];
            Ok(held.iter().all(|own| status.pointer(own) == Some(&json!(0))).then_some(()))
        })
    }
}

/// Checks that each listener hears these packets of G.711, once and in order.
fn speak(talker: &Member, listeners: &[&Member], packets: std::ops::Range<usize>) -> Outcome {
    let tune = floorcast_client::voice::tune(7);
    let packets: Vec<_> = tune[packets].iter().map(|(_, packet)| packet.clone()).collect();
    relay(talker, listeners.iter().copied(), &packets)
}

/// Another project's program, killed when this is dropped.
struct Program {
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Program {
    fn start(command: &mut Command) -> Result<Self> {
        let log = tempfile::NamedTempFile::new()?;
        let output = log.as_file().try_clone()?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        Ok(Self { child: command.spawn().with_context(|| format!("cannot run {command:?}"))?, log })
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap_or_default()).into_owned()
    }

    fn succeeds(mut self) -> Outcome {
        let status = eventually("the program has ended", || Ok(self.child.try_wait()?));
        anyhow::ensure!(status.is_ok_and(|status| status.success()), "it failed: {}", self.log());
        Ok(())
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
