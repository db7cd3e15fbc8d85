//! Legs that move between calls, with voice over XDP.

use anyhow::Result;
use floorcast_rig::Member;
use floorcast_rig::sip::{id, to};
use floorcast_sip::body::Info;
use floorcast_wire::mcpc;
use serde_json::json;

use super::{Site, speak};
use crate::bed::silent;
use crate::{Outcome, tests};

tests! {
    a_pre_established_session_is_connected_hears_and_is_disconnected [Kernel],
    a_burst_goes_on_through_a_regrouping_and_its_teardown [Kernel],
}

/// Waits for a Connect or a Disconnect, and accepts it.
fn obey(member: &Member, wants_connect: bool) -> Result<mcpc::Call> {
    let mut buffer = [0; 1500];
    loop {
        let len = member.floor.recv(&mut buffer)?;
        let call = match mcpc::Message::find(&buffer[..len]) {
            Some(mcpc::Message::Connect(call)) if wants_connect => call,
            Some(mcpc::Message::Disconnect(call, _)) if !wants_connect => call,
            _ => continue,
        };
        let accepted = mcpc::Message::Acknowledge(mcpc::ACCEPTED).encode(1);
        member.floor.send_to(&accepted, member.gateway_floor)?;
        return Ok(call);
    }
}

fn a_pre_established_session_is_connected_hears_and_is_disconnected() -> Outcome {
    let site = Site::new("xdp", "")?;
    let (mut peer, mut alice, mut bob) =
        (site.peer()?, site.handset("alice")?, site.handset("bob")?);
    for user in ["alice", "bob"] {
        site.gateway.put(&format!("/v1/users/{user}/affiliations/group-team"), &json!({}))?;
    }
    let mut session = peer.call("bob", &Info::default(), &mut bob)?;
    site.await_call("sip:lobby", 1)?;

    for _ in 0..2 {
        let (mut dialog, invite) = peer.invitation("alice", &to("group-team"), &alice.offer()?);
        let invite = peer.send(invite)?;
        assert_eq!(obey(&bob, true)?.group.as_deref(), Some("sip:group-team@example.org"));
        let answer = peer.outcome(&invite)?;
        alice.aim(&answer)?;
        peer.acknowledge(&mut dialog, &answer)?;
        site.await_call("group:group-team", 2)?;
        alice.take_floor()?;
        site.gateway.while_stopped(|| speak(&alice, &[&bob], 0..16))?;
        peer.obtain(dialog.request("BYE"))?;
        obey(&bob, false)?;
        site.await_call("sip:lobby", 1)?;
        alice = site.handset("alice")?;
    }
    peer.obtain(session.request("BYE"))?;
    site.await_no_calls()
}

fn a_burst_goes_on_through_a_regrouping_and_its_teardown() -> Outcome {
    let site = Site::new("xdp", "")?;
    site.put_group("north", &["alice", "bob"], json!({}))?;
    site.put_group("south", &["carol"], json!({}))?;
    let mut peer = site.peer()?;
    let mut join = |user, group| {
        let mut handset = site.handset(user)?;
        peer.call(user, &to(group), &mut handset).map(|_| handset)
    };
    let (alice, bob, carol) =
        (join("alice", "north")?, join("bob", "north")?, join("carol", "south")?);
    site.await_call("group:north", 2)?;
    alice.take_floor()?;
    speak(&alice, &[&bob], 0..16)?;

    site.put_group("both", &[], json!({"regroups": [id("north"), id("south")]}))?;
    site.await_call("group:both", 3)?;
    speak(&alice, &[&bob, &carol], 16..32)?;

    site.gateway.delete("/v1/groups/both")?;
    site.await_call("group:north", 2)?;
    speak(&alice, &[&bob], 32..48)?;
    silent([&alice, &bob, &carol])
}
