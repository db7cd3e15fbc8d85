//! SIP peers: Kamailio, SIPp, and a scripted phone. Users and groups are `sip:NAME@test`.

mod kamailio;
mod phone;
mod sipp;
mod wire;

use std::net::{IpAddr, SocketAddr};

use anyhow::Context;
use floorcast_core::Id;
use floorcast_core::exchange::{Flags, Format, Media, Payload};
use floorcast_sip::Message;
use floorcast_sip::body::{Content, Info, Layout};
pub use kamailio::Kamailio;
pub use phone::{Call, Phone};
pub use sipp::Sipp;
pub use wire::Wire;

use crate::{Member, Namespace};

/// The ID of a user or a group.
pub fn id(name: &str) -> Id {
    format!("sip:{name}@test").parse().expect("a test's names are plain")
}

/// What a caller says of an ordinary call to a user or a group.
pub fn calling(name: &str) -> Info {
    Info { request_uri: Some(id(name)), ..Info::default() }
}

/// The same for an emergency call.
pub fn emergency(name: &str) -> Info {
    Info { flags: Flags { emergency: Some(true), ..Flags::default() }, ..calling(name) }
}

/// AMR-WB under the payload type of [`rtp`](crate::rtp), with floor control.
pub fn speech(rtp: SocketAddr, floor: SocketAddr) -> Media {
    Media { floor: Some(floor), ..Media::new(rtp, vec![Format::new(96, "AMR-WB", 16_000)]) }
}

/// An offer or an answer.
pub fn sdp(media: &Media) -> Payload {
    Layout::of(media).write(media, 1, 1)
}

impl Member {
    /// Two sockets, for a leg that SIP is yet to make.
    pub fn unconnected(host: &Namespace, ip: IpAddr, name: &str) -> anyhow::Result<Self> {
        let unknown = SocketAddr::new(ip, 0);
        Ok(Self {
            path: name.into(),
            spec: serde_json::Value::Null,
            media: host.bind((ip, 0))?,
            floor: host.bind((ip, 0))?,
            gateway_media: unknown,
            gateway_floor: unknown,
        })
    }

    /// Its side of a session.
    pub fn terms(&self) -> anyhow::Result<Media> {
        Ok(speech(self.media.local_addr()?, self.floor.local_addr()?))
    }

    /// Takes the gateway's side from its offer or answer.
    pub fn connect(&mut self, message: &Message) -> anyhow::Result<()> {
        let media = Content::of(message)?.sdp.context("there is no SDP")?.media;
        self.gateway_media = media.rtp;
        self.gateway_floor = media.floor.context("there is no floor control")?;
        Ok(())
    }
}
