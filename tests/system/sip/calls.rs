//! Calls that move or open legs in the kernel in ways of their own.

use anyhow::Result;
use floorcast_core::exchange::Media;
use floorcast_rig::sip::{Phone, Wire, calling, id, sdp};
use floorcast_rig::{Member, Network, eventually};
use floorcast_sip::body::{Content, Info};
use floorcast_wire::floor::Kind;
use floorcast_wire::mcpc;
use serde_json::json;

use super::site::{Site, converse};
use crate::bed::{burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    groups_merge_and_split_while_a_member_talks [Kernel],
    a_pre_established_session_is_connected_and_disconnected [Kernel],
    two_phones_talk_at_once_without_floor_control [Kernel],
    only_the_caller_talks_in_a_broadcast [Kernel],
    a_call_joins_both_ip_versions [Kernel],
}

fn site() -> Result<Site> {
    Site::on(&Network::new()?, "--sip-trust 198.18.128.1")
}

fn join(site: &Site, user: &str, info: &Info) -> Result<(Phone, Member)> {
    let (mut phone, mut media) = (site.phone(user)?, site.media(user)?);
    phone.call(&mut media, info).map(|_| (phone, media))
}

fn groups_merge_and_split_while_a_member_talks() -> Outcome {
    let site = site()?;
    site.gateway.put("/v1/groups/rail", &json!({"id": id("rail"), "members": [id("dave")]}))?;
    let (_alice, hers) = join(&site, "alice", &calling("patrol"))?;
    let (_bob, his) = join(&site, "bob", &calling("patrol"))?;
    let (mut dave, other) = join(&site, "dave", &calling("rail"))?;
    site.await_legs("group:patrol", 2)?;
    hers.take_floor()?;
    relay(&hers, [&his], &burst(1, 0..10))?;

    let floor = json!({"t1_ms": 600_000, "t2_ms": 600_000});
    let both = json!({"id": id("both"), "regroups": [id("patrol"), id("rail")], "floor": floor});
    site.gateway.put("/v1/groups/both", &both)?;
    assert_eq!(Content::of(&dave.expect("MESSAGE")?)?.regroup.unwrap().group, id("both"));
    site.await_legs("group:both", 3)?;
    relay(&hers, [&his, &other], &burst(1, 10..20))?;

    site.gateway.delete("/v1/groups/both")?;
    site.await_legs("group:patrol", 2)?;
    site.await_legs("group:rail", 1)?;
    relay(&hers, [&his], &burst(1, 20..30))?;
    silent([&other])
}

/// Waits for a Connect or a Disconnect that `is_wanted`, and accepts it.
fn obey(member: &Member, is_wanted: fn(&mcpc::Message) -> bool) -> Outcome {
    eventually("an MCPC command has come", || {
        let datagrams = Member::waiting(&member.floor)?;
        Ok(datagrams.iter().filter_map(|own| mcpc::Message::find(own)).find(is_wanted))
    })?;
    let acknowledgement = mcpc::Message::Acknowledge(mcpc::ACCEPTED).encode(1);
    Ok(member.floor.send_to(&acknowledgement, member.gateway_floor).map(drop)?)
}

fn a_pre_established_session_is_connected_and_disconnected() -> Outcome {
    let site = site()?;
    let (mut bob, his) = join(&site, "bob", &Info::default())?;
    bob.affiliate(&["fire"])?;
    let (mut alice, mut hers) = (site.phone("alice")?, site.media("alice")?);
    alice.affiliate(&["fire"])?;
    let invite = alice.invitation(&hers.terms()?, &calling("fire"));
    alice.wire.send(&invite)?;
    obey(&his, |command| matches!(command, mcpc::Message::Connect(_)))?;
    let accepted = alice.final_response(&invite)?;
    hers.connect(&accepted)?;
    let call = alice.confirm(&accepted)?;
    site.await_legs("group:fire", 2)?;
    hers.take_floor()?;
    relay(&hers, [&his], &burst(1, 0..10))?;
    alice.hang_up(call)?;
    obey(&his, |command| matches!(command, mcpc::Message::Disconnect(..)))?;
    site.await_legs("sip:lobby", 1)
}

fn two_phones_talk_at_once_without_floor_control() -> Outcome {
    let site = site()?;
    let (mut alice, mut bob) = (site.phone("alice")?, site.phone("bob")?);
    let (mut hers, mut his) = (site.media("alice")?, site.media("bob")?);
    let plain = |member: &Member| member.terms().map(|terms| Media { floor: None, ..terms });
    bob.register()?;
    let invite = alice.request("INVITE", "bob").containing([sdp(&plain(&hers)?)]);
    alice.wire.send(&invite)?;
    let offer = bob.expect("INVITE")?;
    assert_eq!(offer.header("Content-Type"), Some("application/sdp"));
    bob.accept(&offer, &plain(&his)?)?;
    let answer = alice.final_response(&invite)?;
    alice.confirm(&answer)?;
    for (member, message) in [(&mut hers, answer), (&mut his, offer)] {
        member.gateway_media = Content::of(&message)?.sdp.unwrap().media.rtp;
    }
    let calls = site.gateway.get("/v1/calls")?;
    site.await_legs(calls["calls"][0]["name"].as_str().unwrap(), 2)?;
    for first in [0, 10] {
        relay(&hers, [&his], &burst(1, first..first + 10))?;
        relay(&his, [&hers], &burst(2, first..first + 10))?;
    }
    Ok(())
}

fn only_the_caller_talks_in_a_broadcast() -> Outcome {
    let site = site()?;
    let (_bob, his) = join(&site, "bob", &calling("patrol"))?;
    let (_alice, hers) = join(&site, "alice", &Info { broadcast: true, ..calling("patrol") })?;
    site.await_legs("group:patrol", 2)?;
    his.press()?;
    his.expect(Kind::Deny)?;
    converse(&hers, &[&his])
}

fn a_call_joins_both_ip_versions() -> Outcome {
    let flags = "--media-address 2001:db8::1 --sip-listen [2001:db8::1]:5060 \
                 --sip-trust 198.18.128.1 --sip-trust 2001:db8::2";
    let site = Site::on(&Network::new()?, flags)?;
    let (mut alice, hers) = join(&site, "alice", &calling("patrol"))?;
    let wire = Wire::udp(&site.clients, Network::CLIENT6, (Network::GATEWAY6, 5060).into())?;
    let mut bob = Phone::new(wire, "bob")?;
    let mut his = Member::unconnected(&site.clients, Network::CLIENT6, "bob")?;
    let call = bob.call(&mut his, &calling("patrol"))?;
    site.await_legs("group:patrol", 2)?;
    converse(&hers, &[&his])?;
    bob.hang_up(call)?;

    // The first offer cannot know the callee's version, so a second follows the answer.
    let invite = alice.invitation(&hers.terms()?, &calling("bob"));
    alice.wire.send(&invite)?;
    bob.answer(&mut his)?;
    assert!(Content::of(&bob.expect("INVITE")?)?.sdp.unwrap().media.rtp.is_ipv6());
    Ok(())
}
