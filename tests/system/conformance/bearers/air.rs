//! The far end of a bearer: ordinary sockets on the clients' host.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result, bail, ensure};
use etherparse::{SlicedPacket, TransportSlice};
use floorcast_rig::Member;
use floorcast_wire::floor::{self, Kind};
use serde_json::{Value, json};

use crate::Outcome;
use crate::bed::Bed;

pub const MEDIA: u16 = 5000;
pub const FLOOR: u16 = 5002;
pub const CONTROL: u16 = 5004;
pub const BMSC_PORTS: std::ops::Range<u16> = 6000..6010;

/// A bearer of call `c`, and what receives it.
pub struct Air {
    pub path: String,
    pub spec: Value,
    pub group: IpAddr,
    /// The BM-SC's socket, or a member of the group on each of the three ports.
    sockets: Vec<UdpSocket>,
}

impl Air {
    /// Listens, puts the bearer, and waits until its next hop is known. Map is not repeated.
    pub fn open(bed: &Bed, name: &str, group: &str, bmsc: Option<SocketAddr>) -> Result<Self> {
        let (host, group) = (&bed.network.clients, group.parse()?);
        let join = |port| {
            let socket = host.bind((group, port))?;
            match group {
                IpAddr::V4(ip) => socket.join_multicast_v4(&ip, &Ipv4Addr::new(198, 18, 0, 2)),
                IpAddr::V6(ip) => socket.join_multicast_v6(&ip, 0),
            }?;
            Ok(socket)
        };
        let sockets = match bmsc {
            Some(bmsc) => vec![host.bind(bmsc)?],
            None => [MEDIA, FLOOR, CONTROL].map(join).into_iter().collect::<Result<_>>()?,
        };
        let spec = json!({
            "tmgi": "00000199f907", "multicast": group, "bmsc": bmsc,
            "media_port": MEDIA, "floor_port": FLOOR, "control_port": CONTROL,
            "t15_ms": 600_000, "t16_ms": 600_000,
        });
        let air = Self { path: format!("/v1/calls/c/bearers/{name}"), spec, group, sockets };
        bed.gateway.put(&air.path, &air.spec)?;
        bed.await_next_hop(&air.path).map(|()| air)
    }

    /// The next payload for a port of the group. A tunnel's packets for other ports are dropped.
    pub fn next(&self, port: u16) -> Result<Vec<u8>> {
        let mut buffer = [0; 2000];
        let mut receive = |socket: &UdpSocket| {
            let len = socket.recv(&mut buffer);
            let len = len.with_context(|| format!("{} has nothing for {port}", self.path))?;
            anyhow::Ok(buffer[..len].to_vec())
        };
        let [tunnel] = &self.sockets[..] else {
            return receive(&self.sockets[usize::from(port - MEDIA) / 2]);
        };
        loop {
            let packet = receive(tunnel)?;
            let inner = SlicedPacket::from_ip(&packet)?;
            let Some(TransportSlice::Udp(udp)) = inner.transport else { bail!("not UDP") };
            if udp.destination_port() == port {
                return Ok(udp.payload().to_vec());
            }
        }
    }

    /// The voice that has come by plain multicast and not been read.
    pub fn unheard(&self) -> Result<Vec<Vec<u8>>> {
        Member::waiting(&self.sockets[0])
    }

    pub fn hears(&self, packets: &[Vec<u8>]) -> Outcome {
        for said in packets {
            let heard = self.next(MEDIA)?;
            ensure!(heard == *said, "{}:\nheard {heard:02x?}\n said {said:02x?}", self.path);
        }
        Ok(())
    }

    /// Checks that the next floor message is of this kind, and asks for no acknowledgement.
    pub fn expect(&self, kind: Kind) -> Outcome {
        let message = floor::messages(&self.next(FLOOR)?).next().context("no floor message")??;
        ensure!(message.kind == kind && !message.ack_wanted, "{}: {message:?}", self.path);
        Ok(())
    }
}
