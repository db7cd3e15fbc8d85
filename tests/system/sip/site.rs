//! A gateway that serves SIP, with a few users and groups.
//!
//! Alice, Bob and Carol are in the chat group `patrol` and the pre-arranged group `fire`. Dave is in
//! neither. Each user's password is `NAME's secret`, once [`Site::set_password`] has set it.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use floorcast_rig::sip::{Phone, Wire, id};
use floorcast_rig::{Gateway, Member, Namespace, Network, eventually};
use floorcast_sip::Message;
use serde_json::json;

use crate::Outcome;
use crate::bed::{LOOPBACK, burst, relay, silent, start};

pub struct Site {
    pub gateway: Gateway,
    /// The gateway's host.
    pub host: Namespace,
    pub clients: Namespace,
    /// Where phones are.
    pub ip: IpAddr,
}

impl Site {
    /// On loopback, with sockets.
    pub fn local(flags: &str) -> Result<Self> {
        let host = Namespace::default();
        let gateway =
            start(&host, &format!("--dataplane socket --sip-listen 127.0.0.1:0 {flags}"))?;
        Self::within(&host, gateway)
    }

    /// With a gateway that runs on the loopback of `host`.
    pub fn within(host: &Namespace, gateway: Gateway) -> Result<Self> {
        Self { gateway, host: host.clone(), clients: host.clone(), ip: LOOPBACK }.provisioned()
    }

    /// On a network, with XDP.
    pub fn on(network: &Network, flags: &str) -> Result<Self> {
        let own = "--dataplane xdp --media-address 198.18.0.1 --sip-listen 198.18.0.1:5060";
        let gateway = start(&network.gateway, &format!("{own} --max-legs 1000 {flags}"))?;
        let (host, clients) = (network.gateway.clone(), network.clients.clone());
        Self { gateway, host, clients, ip: Network::on_link(1) }.provisioned()
    }

    fn provisioned(self) -> Result<Self> {
        let users = ["alice", "bob", "carol", "dave"].map(|name| json!({"id": id(name)}));
        let group = |name, model| {
            json!({
                "id": id(name), "model": model, "members": (["alice", "bob", "carol"].map(id)),
                "phones": "talk", "floor": {"t1_ms": 600_000, "t2_ms": 600_000, "c7": 1},
            })
        };
        let groups = [group("patrol", "chat"), group("fire", "prearranged")];
        self.gateway.send("POST", "/v1/import", json!({"users": users, "groups": groups}))?.ok()?;
        Ok(self)
    }

    pub fn set_password(&self, user: &str) -> Result<String> {
        let password = format!("{user}'s secret");
        let profile = json!({"id": id(user), "password": password});
        self.gateway.put(&format!("/v1/users/{user}"), &profile).map(|_| password)
    }

    /// A phone that speaks UDP straight to the gateway.
    pub fn phone(&self, user: &str) -> Result<Phone> {
        Phone::new(Wire::udp(&self.clients, self.ip, self.gateway.sip("udp")?)?, user)
    }

    pub fn media(&self, user: &str) -> Result<Member> {
        Member::unconnected(&self.clients, self.ip, user)
    }

    /// Waits until a call has this many legs, each with its next hop known.
    pub fn await_legs(&self, call: &str, count: usize) -> Outcome {
        eventually(&format!("{call} has {count} legs"), || {
            let answer = self.gateway.send("GET", &format!("/v1/calls/{call}/legs"), "")?.body;
            let legs = answer["legs"].as_array().into_iter().flatten();
            Ok((legs.filter(|leg| leg["path"] != "resolving").count() == count).then_some(()))
        })
    }
}

/// Takes the floor, is heard by each listener, and releases.
pub fn converse(talker: &Member, listeners: &[&Member]) -> Outcome {
    talker.take_floor()?;
    relay(talker, listeners.iter().copied(), &burst(7, 0..20))?;
    silent([talker])?;
    talker.release()?;
    listeners.iter().try_for_each(|listener| await_turn(listener))
}

/// Waits for the end of a burst that is known to have begun.
fn await_turn(listener: &Member) -> Outcome {
    use floorcast_wire::floor::Kind;
    listener.expect(Kind::Taken)?;
    listener.expect(Kind::Idle).map(drop)
}

/// The text of a response's Warning.
pub fn warning(response: &Message) -> &str {
    response.header("Warning").and_then(|own| own.split('"').nth(1)).unwrap_or_default()
}

/// Stands for a node of a cluster that has none of the calls: it sends INVITEs to `owner`, and
/// accepts all else. It ends when nothing has come for a while.
pub fn redirect(socket: UdpSocket, owner: SocketAddr) {
    let serve = move || -> Outcome {
        let mut buffer = [0; 4096];
        loop {
            let (len, from) = socket.recv_from(&mut buffer)?;
            let request = Message::parse(&buffer[..len]).context("not SIP")?;
            let response = match request.method() {
                "ACK" => continue,
                "INVITE" => {
                    request.response(302).with("Contact", format_args!("<sip:mcptt@{owner}>"))
                }
                _ => request.response(200),
            };
            socket.send_to(&response.tagged("node").encode().context("no method")?, from)?;
        }
    };
    std::thread::spawn(serve);
}
