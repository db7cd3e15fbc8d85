//! The client's leg: made on joining, and removed when dropped.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Context;
use serde_json::{Value, json};

use crate::{Api, Options};

/// One of the leg's two sockets, and the gateway's end of it.
pub struct Channel {
    pub socket: UdpSocket,
    pub gateway: SocketAddr,
}

impl Channel {
    pub fn send(&self, datagram: &[u8]) -> anyhow::Result<()> {
        self.socket
            .send_to(datagram, self.gateway)
            .map(drop)
            .with_context(|| format!("cannot send to {}", self.gateway))
    }
}

pub struct Membership {
    pub user: String,
    pub media: Channel,
    pub floor: Channel,
    api: Api,
    path: String,
}

impl Membership {
    pub fn join(options: &Options) -> anyhow::Result<Self> {
        let api = Api::with_token_file(&options.api, options.token_file.as_deref())?;
        let status = api.get("/v1/status")?;
        let ip = options.bind.map_or_else(|| own_address(&status), Ok)?;
        let bind = || UdpSocket::bind((ip, 0)).with_context(|| format!("cannot receive on {ip}"));
        let (media, floor) = (bind()?, bind()?);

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
            format!("sip:{}@floorcast.invalid", escape(&options.user))
        };
        let path = format!("{call}/legs/{}", escape(&options.user));
        let leg = api.put(
            &path,
            &json!({
                "user": user,
                "media": media.local_addr()?,
                "floor": floor.local_addr()?,
                "priority": options.priority,
                "level": if options.emergency { "emergency" } else { "normal" },
                "queueing": options.queueing,
            }),
        )?;
        let channel = |socket, field: &str| {
            anyhow::Ok(Channel { socket, gateway: serde_json::from_value(leg[field].clone())? })
        };
        Ok(Self {
            user,
            media: channel(media, "media")?,
            floor: channel(floor, "floor")?,
            api,
            path,
        })
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        // A second client of the same user takes the leg over, and then it is not ours to remove.
        let own = json!(self.media.socket.local_addr().ok());
        if self.api.get(&self.path).is_ok_and(|leg| leg["client"]["media"] == own) {
            _ = self.api.send("DELETE", &self.path, "");
        }
    }
}

/// The address that this host would send from, to the first media address that it has a route to.
fn own_address(status: &Value) -> anyhow::Result<IpAddr> {
    let toward = |entry: &Value| {
        let gateway: IpAddr = entry["address"].as_str()?.parse().ok()?;
        let any: IpAddr = if gateway.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        // Connecting a UDP socket sends nothing.
        let socket = UdpSocket::bind((any, 0)).ok()?;
        socket.connect((gateway, 9)).and_then(|()| socket.local_addr()).ok()
    };
    let found = status["media_addresses"].as_array().into_iter().flatten().find_map(toward);
    Ok(found.context("there is no route to any of the gateway's media addresses")?.ip())
}

/// Percent-encodes all but RFC 3986's unreserved characters.
fn escape(text: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    text.bytes()
        .map(|byte| if plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") })
        .collect()
}
