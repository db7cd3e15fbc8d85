//! One call on several gateways.

use std::collections::BTreeMap;
use std::net::IpAddr;

use anyhow::{Result, ensure};
use floorcast_client::capture::Datagram;
use floorcast_rig::{Backbone, Member, Namespace, Tap, eventually, link};
use floorcast_wire::floor::{self, Kind};
use serde_json::{Value, json};

use crate::bed::{self, Bed, Plane, burst, relay, silent};
use crate::{Outcome, tests};

const XDP: Plane = "xdp";
const CALL: &str = "/v1/calls/c";

pub fn register(suite: &mut crate::Suite) {
    let kernel = &[crate::Need::Kernel];
    let name = |test| format!("trunks::{test}");
    suite.add(&name("three_sites_of_100_share_one_floor_on_xdp"), kernel, three_sites_of_100);
    suite.add(&name("a_cut_in_mid_burst_leaves_one_talker"), kernel, a_cut_in_mid_burst);
    suite.add(&name("only_peers_are_trunks_and_errors_name_the_field"), &[], only_peers);
    suite.add(&name("a_burst_goes_on_through_a_restart_of_either_end"), kernel, restarts);
    planes::register(suite);
}

/// Site 0 arbitrates.
struct Country {
    backbone: Backbone,
    sites: Vec<Bed>,
}

impl Country {
    /// Each further site hangs from the one that `parents` gives it.
    fn new(plane: Plane, parents: &[usize], upstream: Value) -> Result<Self> {
        let (backbone, mut sites, mut ips) = (Backbone::new()?, Vec::new(), Vec::<IpAddr>::new());
        for index in 0..=parents.len() {
            let (network, ip) = backbone.add_site(index as u8)?;
            let flags = format!("--media-address 198.18.0.1 --media-address {ip} --max-legs 1000");
            // One DPDK gateway at a time, since each polls a core.
            let plane = if plane == "dpdk" && index > 0 { "socket" } else { plane };
            sites.push(Bed::on(network, plane, &flags)?);
            ips.push(ip);
        }
        for (site, &parent) in (1..).zip(parents) {
            let call = json!({"group": "sip:group@test", "max_packet_rate": 1_000_000, "upstream": upstream});
            let ends = (&sites[site].gateway, &sites[parent].gateway);
            link(ends, CALL, &format!("site{site}"), call, ips[parent])?;
        }
        Ok(Self { backbone, sites })
    }

    fn shows(&self, site: usize, pointer: &str, value: impl Into<Value>) -> Outcome {
        let value = value.into();
        eventually(&format!("{pointer} of site {site} is {value}"), || {
            let view = self.sites[site].gateway.get(CALL)?;
            Ok((*view.pointer(pointer).unwrap_or(&Value::Null) == value).then_some(()))
        })
    }

    /// Waits until every site has this talker and no other, or none.
    fn agrees_on(&self, user: Value) -> Outcome {
        (0..self.sites.len()).try_for_each(|site| {
            self.shows(site, "/talkers/0/user", user.clone())?;
            self.shows(site, "/talkers/1", Value::Null)
        })
    }
}

/// Whether a member's request was granted or denied.
fn is_granted(member: &Member) -> Result<bool> {
    eventually("a request is answered", || {
        let datagrams = Member::waiting(&member.floor)?;
        let mut messages =
            datagrams.iter().flat_map(|datagram| floor::messages(datagram)).flatten();
        let answer = messages.find(|message| matches!(message.kind, Kind::Granted | Kind::Deny));
        Ok(answer.map(|answer| answer.kind == Kind::Granted))
    })
}

fn three_sites_of_100() -> Outcome {
    let country = Country::new(XDP, &[0, 0], json!({"timeout_ms": 12_000}))?;
    let mut members = Vec::new();
    for (site, bed) in country.sites.iter().enumerate() {
        for index in 0..101 {
            members.push(bed.join(&format!("user{site}-{index}"))?);
        }
    }
    let tap = |site| Tap::open(&country.backbone.router, &format!("site{site}"));
    let (taps, mut said) = ([tap(1)?, tap(2)?], Vec::new());
    // Ten of each site press at once; then the sites that had no chance have their turn.
    for (round, sites) in [&[2, 1, 0][..], &[1, 2], &[2], &[1], &[0]].into_iter().enumerate() {
        let rivals = (0..10).flat_map(|index| sites.iter().map(move |site| 101 * site + index));
        let rivals: Vec<&Member> = rivals.map(|index| &members[index + 10 * round]).collect();
        rivals.iter().try_for_each(|rival| rival.press())?;
        let answers = rivals.iter().map(|rival| is_granted(rival)).collect::<Result<Vec<_>>>()?;
        let mut winners = rivals.iter().zip(answers).filter(|(_, is_granted)| *is_granted);
        let (Some((talker, _)), None) = (winners.next(), winners.next()) else {
            anyhow::bail!("round {round} did not have exactly one winner");
        };
        country.agrees_on(talker.spec["user"].clone())?;
        let packets = burst(round as u32, 0..32);
        relay(talker, members.iter().filter(|member| member.path != talker.path), &packets)?;
        said.extend(packets);
        talker.release()?;
        country.agrees_on(Value::Null)?;
    }
    silent(&members)?;
    for tap in taps {
        let mut copies = BTreeMap::<Vec<u8>, usize>::new();
        for (time, frame) in tap.frames() {
            let payload = Datagram::of_ethernet(time, &frame).map(|datagram| datagram.payload);
            *copies.entry(payload.unwrap_or_default()).or_default() += 1;
        }
        ensure!(said.iter().all(|own| copies.get(own) == Some(&1)), "not one copy on each trunk");
    }
    for bed in &country.sites {
        let by_socket = bed.gateway.count(Some("socket"), "sent/voice")?;
        ensure!(by_socket == 0, "XDP did not carry it all: {}", bed.status());
    }
    Ok(())
}

fn a_cut_in_mid_burst() -> Outcome {
    let country = Country::new(XDP, &[0], json!({"timeout_ms": 1500, "local_fallback": true}))?;
    let (centre, edge) = (&country.sites[0], &country.sites[1]);
    edge.gateway.get(CALL).and_then(|view| {
        let floor = json!({"t1_ms": 600_000});
        let call = json!({"group": view["group"], "upstream": view["upstream"], "floor": floor});
        edge.gateway.put(CALL, &call)
    })?;
    let (alice, bob) = (centre.join("alice")?, centre.join("bob")?);
    let (carol, dave) = (edge.join("carol")?, edge.join("dave")?);
    carol.take_floor()?;
    relay(&carol, [&alice, &bob, &dave], &burst(1, 0..8))?;

    country.backbone.set_cut(1, true)?;
    carol.expect_past_grants(Kind::Revoke)?;
    country.shows(1, "/trunk/state", "local")?;
    country.shows(0, "/trunk_legs/0/state", "down")?;
    alice.take_floor()?;
    dave.take_floor()?;
    relay(&alice, [&bob], &burst(2, 0..8))?;
    relay(&dave, [&carol], &burst(3, 0..8))?;

    country.backbone.set_cut(1, false)?;
    dave.expect(Kind::Revoke)?;
    country.agrees_on(alice.spec["user"].clone())?;
    burst(3, 8..16).iter().try_for_each(|packet| dave.say(packet))?;
    relay(&alice, [&bob, &carol, &dave], &burst(2, 8..16))?;
    silent([&alice, &bob, &carol, &dave])
}

fn only_peers() -> Outcome {
    let host = Namespace::default();
    let gateway = bed::start(&host, "--dataplane socket --trunk-peer 127.0.0.2/32")?;
    let (peer, stranger) = (host.bind("127.0.0.2:0")?, host.bind("127.0.0.3:0")?);
    let (peer, stranger) = (peer.local_addr()?, stranger.local_addr()?);
    for (upstream, field) in [
        (json!({"media": stranger, "floor": stranger}), "upstream.media"),
        (json!({"media": peer}), "upstream.floor"),
        (json!({"media": peer, "floor": "127.0.0.2:0"}), "upstream.floor"),
        (json!({"media": peer, "adapter": true}), "upstream.adapter"),
    ] {
        let reply =
            gateway.send("PUT", CALL, json!({"group": "sip:g@test", "upstream": upstream}))?;
        let error = reply.ok().err().map(|error| error.to_string()).unwrap_or_default();
        ensure!(error.contains(field), "{upstream} got `{error}`");
        ensure!(gateway.get(CALL).is_err(), "a refused call was made");
    }
    let call = json!({"group": "sip:g@test", "upstream": {"media": peer, "floor": peer}});
    ensure!(gateway.put(CALL, &call)?["trunk"]["state"] == "connecting");
    Ok(())
}

fn restarts() -> Outcome {
    let (host, dirs) = (Namespace::new()?, [tempfile::tempdir()?, tempfile::tempdir()?]);
    let start = |site: usize| {
        let dir = dirs[site].path().display();
        bed::start(&host, &format!("--dataplane socket --state-dir {dir}"))
    };
    let mut ends = [start(0)?, start(1)?];
    // An earlier call that is gone leaves the next on other ports than it would be given anew.
    let mut call = json!({"group": "sip:g@test", "floor": {"t1_ms": 600_000, "t2_ms": 600_000}});
    ends[1].put("/v1/calls/earlier", &call)?;
    ends[0].put(CALL, &call)?;
    call["upstream"] = json!({"timeout_ms": 60_000});
    link((&ends[1], &ends[0]), CALL, "edge", call, bed::LOOPBACK)?;
    ends[1].delete("/v1/calls/earlier")?;
    let join =
        |site: usize, name| Member::join(&ends[site], &host, bed::LOOPBACK, "c", name, json!({}));
    let (alice, bob) = (join(0, "alice")?, join(1, "bob")?);
    bob.take_floor()?;
    for site in [1, 0] {
        ends[site].end(nix::sys::signal::Signal::SIGTERM)?;
        ends[site] = start(site)?;
        relay(&bob, [&alice], &burst(site as u32, 0..8))?;
    }
    alice.press()?;
    alice.expect(Kind::Deny)?;
    bob.release()?;
    eventually("the floor is idle", || {
        Ok((ends[0].get(CALL)?["talkers"] == json!([])).then_some(()))
    })?;
    alice.take_floor()?;
    relay(&alice, [&bob], &burst(2, 0..8))
}

mod planes {
    use super::*;

    tests! {
        on EVERY_PLANE {
            a_chain_of_three_carries_voice_both_ways,
        }
    }

    fn a_chain_of_three_carries_voice_both_ways(plane: Plane) -> Outcome {
        let country = Country::new(plane, &[0, 1], json!({"timeout_ms": 12_000}))?;
        let join = |(bed, name): (&Bed, &str)| bed.join(name);
        let members = country.sites.iter().zip(["alice", "bob", "carol"]).map(join);
        let members = members.collect::<Result<Vec<_>>>()?;
        for (ssrc, talker) in (0..).zip(&members) {
            talker.take_floor()?;
            country.agrees_on(talker.spec["user"].clone())?;
            let others = members.iter().filter(|member| member.path != talker.path);
            relay(talker, others, &burst(ssrc, 0..32))?;
            talker.release()?;
            country.agrees_on(Value::Null)?;
        }
        silent(&members)
    }
}
