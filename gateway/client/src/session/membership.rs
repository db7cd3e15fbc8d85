//! The client's sockets, and the leg that it makes for them through the API.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Context;
use floorcast_core::protection::FloorKey;
use serde_json::{Value, json};

use crate::{Api, Options};

/// One of the leg's two sockets, and the gateway's end of it.
pub struct Channel {
    pub socket: UdpSocket,
    /// None until there is a call.
    pub gateway: Option<SocketAddr>,
}

impl Channel {
    pub fn send(&self, datagram: &[u8]) -> anyhow::Result<()> {
        let Some(gateway) = self.gateway else { return Ok(()) };
        self.socket
            .send_to(datagram, gateway)
            .map(drop)
            .with_context(|| format!("cannot send to {gateway}"))
    }
}

pub struct Channels {
    pub media: Channel,
    pub floor: Channel,
}

impl Channels {
    pub fn bind(ip: IpAddr) -> anyhow::Result<Self> {
        let bind = || {
            let socket =
                UdpSocket::bind((ip, 0)).with_context(|| format!("cannot receive on {ip}"))?;
            anyhow::Ok(Channel { socket, gateway: None })
        };
        Ok(Self { media: bind()?, floor: bind()? })
    }

    pub fn aim(&mut self, media: SocketAddr, floor: SocketAddr) {
        (self.media.gateway, self.floor.gateway) = (Some(media), Some(floor));
    }
}

/// Dropping it removes the leg.
pub struct Membership {
    pub user: String,
    media: SocketAddr,
    api: Api,
    path: String,
}

impl Membership {
    pub fn join(options: &Options, key: Option<&FloorKey>) -> anyhow::Result<(Self, Channels)> {
        let api = options.access.connect()?;
        let status = api.get("/v1/status")?;
        let ip = options.bind.map_or_else(|| own_address(&status, api.is_on_loopback()), Ok)?;
        let mut channels = Channels::bind(ip)?;
        let media = channels.media.socket.local_addr()?;

        let call = format!("/v1/calls/{}", escape(&options.call));
        if api.send("GET", &call, "")?.status == 404 {
            api.put(
                &call,
                &json!({"group": format!("sip:{}@floorcast.invalid", escape(&options.call))}),
            )?;
        }
        let user = if options.user.contains(':') {
            options.user.clone()
        } else {
            let name = escape(&options.user);
            let known = api.send("GET", &format!("/v1/users/{name}"), "")?.body;
            known["id"].as_str().map_or(format!("sip:{name}@floorcast.invalid"), str::to_owned)
        };
        let path = format!("{call}/legs/{}", escape(&options.user));
        let leg = api.put(
            &path,
            &json!({
                "user": user,
                "media": media,
                "floor": channels.floor.socket.local_addr()?,
                "floor_key": key,
                "priority": options.priority,
                "level": if options.emergency { "emergency" } else { "normal" },
                "queueing": options.queueing,
            }),
        )?;
        let [at_media, at_floor] =
            ["media", "floor"].map(|field| serde_json::from_value(leg[field].clone()));
        channels.aim(at_media?, at_floor?);
        Ok((Self { user, media, api, path }, channels))
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        // A second client of the same user takes the leg over, and then it is not ours to remove.
        let own = json!(self.media);
        if self.api.get(&self.path).is_ok_and(|leg| leg["client"]["media"] == own) {
            _ = self.api.send("DELETE", &self.path, "");
        }
    }
}

/// The address that this host would send from, to the first media address that it has a route to.
/// Loopback is the best for a client on the gateway's host, and the last resort for any other.
fn own_address(status: &Value, is_local: bool) -> anyhow::Result<IpAddr> {
    let entries = status["media_addresses"].as_array().into_iter().flatten();
    let mut served: Vec<IpAddr> =
        entries.filter_map(|own| own["address"].as_str()?.parse().ok()).collect();
    served.sort_by_key(|address| address.is_loopback() != is_local);
    let found = served.into_iter().find_map(address_toward);
    found.context("there is no route to any of the gateway's media addresses")
}

pub fn address_toward(peer: IpAddr) -> Option<IpAddr> {
    let any: IpAddr =
        if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    // Connecting a UDP socket sends nothing.
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((peer, 9)).and_then(|()| socket.local_addr()).ok().map(|own| own.ip())
}

/// Percent-encodes all but RFC 3986's unreserved characters.
fn escape(text: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    text.bytes()
        .map(|byte| if plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") })
        .collect()
}
