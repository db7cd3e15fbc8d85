//! A control room's evening: a few calls, a bearer, a trunk to a second gateway, and SIP users.

use std::time::Duration;

use anyhow::Result;
use floorcast_rig::sip::{Phone, Wire, calling, id};
use floorcast_rig::{Gateway, Member, Network, link, rtp};
use floorcast_sip::body::Info;
use serde_json::{Value, json};

use super::page::SCREENSHOTS;
use crate::Outcome;
use crate::bed::{Bed, start};

pub const FIREGROUND: &str = "fireground-2";
const GATEWAY: &str = "198.18.0.1";
const OTHER_CALLS: [(&str, &[&str]); 7] = [
    ("ems-dispatch", &["medic-4", "medic-9", "control-1"]),
    ("police-north", &["patrol-21", "patrol-26", "traffic-3", "control-2"]),
    ("harbour-ops", &["pilot-2", "launch-1"]),
    ("hospital-link", &["medic-11", "triage-1"]),
    ("police-south", &["patrol-40", "patrol-44", "dog-unit-2"]),
    ("rail-control", &["signal-box-8", "shunter-5"]),
    ("road-crews", &["gritter-6", "recovery-2"]),
];

pub struct Scene {
    pub bed: Bed,
    pub edge: Gateway,
    /// Engine 12, ladder 7, rescue 3 and battalion 1, on the fireground.
    pub crews: [Member; 4],
    /// The first member of each other call.
    pub others: Vec<Member>,
    _listeners: Vec<Member>,
}

impl Scene {
    pub fn new() -> Result<Self> {
        let sip = format!("--sip-listen {GATEWAY}:5060 --sip-trust {}", Network::on_link(1));
        let flags = format!("--media-address {GATEWAY} --max-legs 1000 {sip}");
        let bed = Bed::on(Network::new()?, "xdp", &flags)?;
        bed.gateway.delete("/v1/calls/c")?;
        let (mut others, mut listeners) = (Vec::new(), Vec::new());
        for (call, units) in OTHER_CALLS {
            bed.call(call, json!({"group": group(call)}))?;
            others.push(join(&bed, call, units[0])?);
            for unit in &units[1..] {
                listeners.push(join(&bed, call, unit)?);
            }
        }
        bed.call(FIREGROUND, json!({"group": group(FIREGROUND)}))?;
        let [a, b, c, d] = ["engine-12", "ladder-7", "rescue-3", "battalion-1"]
            .map(|unit| join(&bed, FIREGROUND, unit));
        let crews = [a?, b?, c?, d?];

        let path = format!("/v1/calls/{FIREGROUND}");
        let bearer = json!({"tmgi": "00000100f110", "multicast": "232.1.0.1", "media_port": 5000, "control_port": 5002, "bmsc": format!("{}:7000", Network::CLIENT)});
        bed.gateway.put(&format!("{path}/bearers/city-centre"), &bearer)?;
        let on_bearer = json!({"user": "sip:tanker-4@city.example", "bearer": "city-centre"});
        listeners.push(bed.join_at(Network::CLIENT, FIREGROUND, "tanker-4", on_bearer)?);
        let flags = format!("--dataplane socket --media-address {}", Network::CLIENT);
        let edge = start(&bed.network.clients, &flags)?;
        let call = json!({"group": group(FIREGROUND), "upstream": {"timeout_ms": 1500}});
        link((&edge, &bed.gateway), &path, "north-site", call, GATEWAY.parse()?)?;
        Ok(Self { bed, edge, crews, others, _listeners: listeners })
    }

    /// Marine 5 makes an emergency call over SIP, with an alert.
    pub fn raise_emergency(&self) -> Result<(Phone, Member)> {
        let (gateway, clients, ip) =
            (&self.bed.gateway, &self.bed.network.clients, Network::on_link(1));
        gateway.put("/v1/users/marine-5", &json!({"id": id("marine-5")}))?;
        let rescue =
            json!({"id": id("water-rescue"), "model": "chat", "members": [id("marine-5")]});
        gateway.put("/v1/groups/water-rescue", &rescue)?;
        let mut phone = Phone::new(Wire::udp(clients, ip, gateway.sip("udp")?)?, "marine-5")?;
        let mut member = Member::unconnected(clients, ip, "marine-5")?;
        let mut info: Info = calling("water-rescue");
        (info.flags.emergency, info.flags.alert) = (Some(true), Some(true));
        phone.call(&mut member, &info)?;
        Ok((phone, member))
    }
}

/// A leg to be talked to, since nobody gets the floor alone.
pub fn listener() -> Value {
    json!({"user": "sip:listener@test", "media": "127.0.0.1:4000"})
}

/// Makes a call in which `engine-12` has the floor.
pub fn start_talking(gateway: &Gateway, call: &str) -> Outcome {
    let path = format!("/v1/calls/{call}");
    gateway.put(
        &path,
        &json!({"group": group(call), "floor": {"t1_ms": 600_000, "t2_ms": 600_000}}),
    )?;
    gateway.put(
        &format!("{path}/legs/a"),
        &json!({"user": id("engine-12"), "media": "127.0.0.1:5000"}),
    )?;
    gateway.put(&format!("{path}/legs/b"), &listener())?;
    gateway.send("POST", &format!("{path}/floor/request"), json!({"leg": "a"}))?.ok().map(drop)
}

fn group(call: &str) -> Value {
    format!("sip:{call}@city.example").into()
}

fn join(bed: &Bed, call: &str, unit: &str) -> Result<Member> {
    let user = format!("sip:{unit}@city.example");
    bed.join_at(
        Network::CLIENT,
        call,
        unit,
        json!({"user": user, "queueing": true, "level": "emergency"}),
    )
}

/// They speak at the pace of a voice: for `seconds` if it is for a picture, or else for a moment.
pub fn speak(talkers: &[&Member], seconds: u16) -> Outcome {
    let packets = if std::env::var_os(SCREENSHOTS).is_some() { 50 * seconds } else { 3 };
    for sequence in 0..packets {
        talkers.iter().try_for_each(|talker| talker.say(&rtp(1, sequence)))?;
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
