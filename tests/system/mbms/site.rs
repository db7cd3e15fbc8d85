//! A gateway with a BM-SC that multicasts to the clients' host.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};
use floorcast_bmsc::{Bmsc, Settings};
use floorcast_rig::{Gateway, Member, Network, eventually, rtp};
use floorcast_wire::mcmc;
use serde_json::{Value, json};

use crate::Outcome;
use crate::bed::{Bed, Plane, silent};

pub const BEARER: &str = "/v1/mbms/bearers/north";
pub const DIAMETER: &str = "--diameter-host gateway.core.example --diameter-retry-ms 30";
/// The least that five waits take if they double from that. A slow machine only makes them longer.
pub const FIVE_WAITS: Duration = Duration::from_millis(900);
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 0, 1);

pub struct Site {
    pub bed: Bed,
    pub bmsc: Bmsc,
    pub flags: String,
}

/// Waits until a field of a resource has a value.
pub fn shows(gateway: &Gateway, path: &str, field: &str, wanted: impl Into<Value>) -> Outcome {
    let wanted = wanted.into();
    until(&format!("{path} has {wanted} for {field}"), || {
        Ok(gateway.send("GET", path, "")?.ok().is_ok_and(|own| own.pointer(field) == Some(&wanted)))
    })
    .with_context(|| format!("{:?}", gateway.get(path)))
}

pub fn until(what: &str, mut check: impl FnMut() -> Result<bool>) -> Outcome {
    eventually(what, || Ok(check()?.then_some(())))
}

pub fn client(name: &str) -> String {
    format!("/v1/mbms/clients/sip:{name}@test")
}

impl Site {
    pub fn new(plane: Plane, flags: &str) -> Result<Self> {
        Self::on(Network::new()?, plane, flags)
    }

    pub fn on(network: Network, plane: Plane, flags: &str) -> Result<Self> {
        let (listen, interface) = ((Network::CLIENT, 0).into(), Some("cl0".into()));
        let settings = Settings { listen, interface, ..Settings::default() };
        let bmsc = network.clients.within(|| Bmsc::start(settings))?;
        let flags = format!("{DIAMETER} --diameter-bmsc {} {flags}", bmsc.address());
        Ok(Self { bed: Bed::on(network, plane, &flags)?, bmsc, flags })
    }

    /// Puts the bearer `north`, for area 7.
    pub fn declare(&self, settings: Value) -> Outcome {
        let mut plan = json!({"areas": [7], "multicast": GROUP, "overlap_ms": 0});
        plan.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
        self.bed.gateway.put(BEARER, &plan).map(drop)
    }

    pub fn shows(&self, path: &str, field: &str, wanted: impl Into<Value>) -> Outcome {
        shows(&self.bed.gateway, path, field, wanted)
    }

    pub fn locate(&self, name: &str, area: u16) -> Outcome {
        self.bed.gateway.put(&(client(name) + "/location"), &json!({"area": area})).map(drop)
    }

    pub fn listen(&self, name: &str) -> Outcome {
        self.shows(BEARER, "/state", "on_air")?;
        self.bed.gateway.put(&(client(name) + "/listening/north"), &json!({})).map(drop)
    }

    /// Does as a client does: reads a Map Group To Bearer, and joins the port that it names.
    pub fn tune_in(&self, report: impl FnOnce() -> Outcome) -> Result<UdpSocket> {
        let (control, mut buffer) = (self.join(40_000)?, [0; 1500]);
        report()?;
        let len = control.recv(&mut buffer).context("no Map Group To Bearer")?;
        let Some(mcmc::Message::Map { subchannel, .. }) = mcmc::Message::find(&buffer[..len])
        else {
            anyhow::bail!("not a Map: {:02x?}", &buffer[..len]);
        };
        self.join(subchannel.media.1)
    }

    /// Checks that a packet comes to `listener` by the bearer, and only so.
    pub fn broadcasts(&self, talker: &Member, listener: &Member, air: &UdpSocket) -> Outcome {
        self.shows(&listener.path, "/delivery", "bearer")?;
        listener.unheard()?;
        talker.say(&rtp(9, 9))?;
        until("the packet is broadcast", || {
            Ok(Member::waiting(air)?.iter().any(|heard| heard[2..] == rtp(9, 9)[2..]))
        })?;
        silent([listener])
    }

    fn join(&self, port: u16) -> Result<UdpSocket> {
        let socket = self.bed.network.clients.bind((GROUP, port))?;
        socket.join_multicast_v4(&GROUP, &Ipv4Addr::new(198, 18, 0, 2))?;
        Ok(socket)
    }
}

/// Talks until `is_over`, and five packets longer. Checks that those five come to `listener` one
/// way or the other, and if `is_whole`, that all do.
pub fn talk_through(
    (talker, listener, air): (&Member, &Member, &UdpSocket),
    is_whole: bool,
    mut is_over: impl FnMut(u16) -> Result<bool>,
) -> Outcome {
    let (mut missing, mut next, mut left) = (BTreeSet::new(), 0, 5);
    until("the burst is over and has been heard", || {
        if left > 0 {
            let is_ending = left < 5 || is_over(next)?;
            talker.say(&rtp(1, next))?;
            missing.extend((is_whole || is_ending).then_some(next));
            (left, next) = (left - u8::from(is_ending), next + 1);
        }
        for packet in listener.unheard()?.into_iter().chain(Member::waiting(air)?) {
            missing.remove(&u16::from_be_bytes([packet[2], packet[3]]));
        }
        Ok(left == 0 && missing.is_empty())
    })
    .with_context(|| format!("missing: {missing:?}"))
}
