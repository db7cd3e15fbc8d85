//! A scripted client: two ordinary UDP sockets, and a leg.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Context, ensure};
use floorcast_wire::floor::{self, Field, Kind, Message};
use serde_json::{Value, json};

use crate::{Gateway, Namespace};

/// An RTP packet the size of an AMR-WB frame at 23.85 kbit/s, whose bytes depend on its number.
pub fn rtp(ssrc: u32, sequence: u16) -> Vec<u8> {
    let header = [0x8060_0000 | u32::from(sequence), 320 * u32::from(sequence), ssrc];
    let payload = (0..61_u16).map(|index| (index ^ sequence) as u8);
    header.into_iter().flat_map(u32::to_be_bytes).chain(payload).collect()
}

/// A member of a call.
#[derive(Debug)]
pub struct Member {
    /// The leg's path in the API.
    pub path: String,
    /// The body that made the leg.
    pub spec: Value,
    /// Its voice socket.
    pub media: UdpSocket,
    /// Its floor control socket.
    pub floor: UdpSocket,
    /// The gateway's end of the first.
    pub gateway_media: SocketAddr,
    /// The gateway's end of the second.
    pub gateway_floor: SocketAddr,
}

impl Member {
    /// That of its floor messages. Voice under another brings the listeners a second Floor Taken.
    pub const SSRC: u32 = 1;

    /// Binds two sockets on `ip` and joins as `sip:NAME@test`. `settings` add to, or replace, the
    /// fields of the leg.
    pub fn join(
        gateway: &Gateway,
        host: &Namespace,
        ip: IpAddr,
        call: &str,
        name: &str,
        settings: Value,
    ) -> anyhow::Result<Self> {
        let (media, floor) = (host.bind((ip, 0))?, host.bind((ip, 0))?);
        let spec = json!({"user": format!("sip:{name}@test"), "media": media.local_addr()?, "floor": floor.local_addr()?});
        let unknown = SocketAddr::new(ip, 0);
        let path = format!("/v1/calls/{call}/legs/{name}");
        let mut member =
            Self { path, spec, media, floor, gateway_media: unknown, gateway_floor: unknown };
        member.change(gateway, settings)?;
        Ok(member)
    }

    /// Puts the leg again, with these fields changed.
    pub fn change(&mut self, gateway: &Gateway, settings: Value) -> anyhow::Result<()> {
        for (field, value) in settings.as_object().into_iter().flatten() {
            self.spec[field] = value.clone();
        }
        let leg = gateway.put(&self.path, &self.spec)?;
        self.gateway_media = serde_json::from_value(leg["media"].clone())?;
        self.gateway_floor = serde_json::from_value(leg["floor"].clone())?;
        Ok(())
    }

    /// Sends a floor message.
    pub fn send(&self, message: &Message) -> anyhow::Result<()> {
        self.floor.send_to(&message.encode(), self.gateway_floor)?;
        Ok(())
    }

    /// Sends a Floor Request for the leg's highest priority.
    pub fn press(&self) -> anyhow::Result<()> {
        self.send(&Message::new(Kind::Request, Self::SSRC).with(Field::Priority(u8::MAX)))
    }

    /// Sends a Floor Release.
    pub fn release(&self) -> anyhow::Result<()> {
        self.send(&Message::new(Kind::Release, Self::SSRC))
    }

    /// Presses, and waits for the grant.
    pub fn take_floor(&self) -> anyhow::Result<Message> {
        self.press()?;
        self.expect(Kind::Granted)
    }

    /// Waits for a message of this kind. Only Floor Idle and Floor Taken may come before it.
    pub fn expect(&self, kind: Kind) -> anyhow::Result<Message> {
        self.expect_past(&[], kind)
    }

    /// The same for a talker behind a trunk. A request that is unanswered at a heartbeat is
    /// repeated there, and so granted again.
    pub fn expect_past_grants(&self, kind: Kind) -> anyhow::Result<Message> {
        self.expect_past(&[Kind::Granted], kind)
    }

    /// Waits for a message of this kind, before which those of `skipped` may come as well.
    pub fn expect_past(&self, skipped: &[Kind], kind: Kind) -> anyhow::Result<Message> {
        loop {
            let datagram = receive(&self.floor, self.gateway_floor)
                .with_context(|| format!("{} got no {}", self.path, kind.name()))?;
            let message = floor::messages(&datagram).next().context("not a floor message")??;
            if message.kind == kind {
                return Ok(message);
            }
            ensure!(
                matches!(message.kind, Kind::Idle | Kind::Taken) || skipped.contains(&message.kind),
                "{} expected {} and got {message:?}",
                self.path,
                kind.name()
            );
        }
    }

    /// Sends a datagram to the media port.
    pub fn say(&self, packet: &[u8]) -> anyhow::Result<()> {
        self.media.send_to(packet, self.gateway_media)?;
        Ok(())
    }

    /// Waits for the next voice packet.
    pub fn hear(&self) -> anyhow::Result<Vec<u8>> {
        receive(&self.media, self.gateway_media)
            .with_context(|| format!("{} heard nothing", self.path))
    }

    /// Checks that the next voice packets are these.
    pub fn hears<P: AsRef<[u8]>>(
        &self,
        packets: impl IntoIterator<Item = P>,
    ) -> anyhow::Result<()> {
        for (index, packet) in packets.into_iter().enumerate() {
            let (heard, said) = (self.hear()?, packet.as_ref());
            ensure!(
                heard == said,
                "{}, packet {index}:\nheard {heard:02x?}\n said {said:02x?}",
                self.path
            );
        }
        Ok(())
    }

    /// The voice that has arrived and not been read.
    pub fn unheard(&self) -> anyhow::Result<Vec<Vec<u8>>> {
        Self::waiting(&self.media)
    }

    /// The datagrams that wait in a socket.
    pub fn waiting(socket: &UdpSocket) -> anyhow::Result<Vec<Vec<u8>>> {
        let (mut buffer, mut datagrams) = ([0; LARGEST], Vec::new());
        socket.set_nonblocking(true)?;
        let end = loop {
            match socket.recv(&mut buffer) {
                Ok(len) => datagrams.push(buffer[..len].to_vec()),
                Err(error) => break error,
            }
        };
        socket.set_nonblocking(false)?;
        ensure!(end.kind() == ErrorKind::WouldBlock, end);
        Ok(datagrams)
    }
}

const LARGEST: usize = 9000;

fn receive(socket: &UdpSocket, gateway: SocketAddr) -> anyhow::Result<Vec<u8>> {
    let mut buffer = [0; LARGEST];
    let (len, from) = socket.recv_from(&mut buffer)?;
    ensure!(from == gateway, "a datagram came from {from}, not from {gateway}");
    Ok(buffer[..len].to_vec())
}
