//! SIPp as the other cores. The first holds the trunk; the second is the home of user 101.

use anyhow::{Context, Result};
use floorcast_rig::sip::{Phone, Sipp, Wire, calling, id};
use floorcast_rig::{Member, Network, eventually};
use floorcast_sip::Message;
use floorcast_sip::body::Content;
use floorcast_wire::floor::Kind;
use serde_json::json;

use super::scenario::Scenario;
use crate::bed::{Bed, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    a_visited_cores_user_shares_the_floor_with_a_sip_client [Kernel, SipTools],
    a_member_is_refused_queued_granted_and_released_by_a_controlling_core [Kernel, SipTools],
    short_data_goes_both_ways_and_a_stranger_is_refused [Kernel, SipTools],
}

const CALL: &str = "pttcall;calltype=4;OnlineCallID=7";

fn start() -> Result<(Bed, Sipp, Sipp)> {
    let [far, home] = [10, 11].map(Network::on_link);
    let flags = format!(
        "--media-address 198.18.0.1 --max-legs 100 --sip-listen 198.18.0.1:5060 --sip-trust 198.18.0.2 \
         --btrunc-peer far={far}:5060 --btrunc-peer home={home}:5060 --btrunc-heartbeat-ms 600000"
    );
    let bed = Bed::on(Network::new()?, "xdp", &flags)?;
    let core = |ip, name| Sipp::new(&bed.network.clients, ip, bed.gateway.sip("udp")?, name);
    let (far, home) = (core(far, "900")?, core(home, "101")?);
    Ok((bed, far, home))
}

fn connect(core: &mut Sipp, message: &Message) -> Outcome {
    core.member.gateway_media = Content::of(message)?.sdp.context("there is no SDP")?.media.rtp;
    Ok(())
}

/// Waits until packets to every leg have their next hop.
fn resolved(bed: &Bed, call: &str) -> Outcome {
    eventually("the next hops are known", || {
        let views = [
            bed.gateway.get(&format!("/v1/calls/{call}"))?,
            bed.gateway.get(&format!("/v1/calls/{call}/legs"))?,
        ];
        Ok(views.iter().all(|view| !view.to_string().contains("resolving")).then_some(()))
    })
}

fn a_visited_cores_user_shares_the_floor_with_a_sip_client() -> Outcome {
    let (bed, mut far, mut home) = start()?;
    let Bed { gateway, network, .. } = &bed;
    let floor = json!({"t1_ms": 600_000, "t2_ms": 600_000, "t3_ms": 60_000, "c7": 1});
    let members = json!([{"user": id("alice"), "priority": 5}]);
    gateway.put("/v1/users/alice", &json!({"id": id("alice")}))?;
    gateway.put(
        "/v1/groups/patrol",
        &json!({"id": id("patrol"), "model": "chat", "members": members, "floor": floor}),
    )?;
    gateway.put("/v1/btrunc/users/301", &json!({"id": id("alice")}))?;
    gateway.put(
        "/v1/btrunc/groups/900",
        &json!({"call": "group:patrol", "cores": {"far": {"priority": 3}}}),
    )?;

    far.serve(
        &Scenario::default().answer("INVITE", "pttcall;calltype=4", 200, "").follow_status().text(),
        &[],
    )?;
    let mut phone =
        Phone::new(Wire::udp(&network.clients, Network::CLIENT, gateway.sip("udp")?)?, "alice")?;
    let mut alice = Member::unconnected(&network.clients, Network::CLIENT, "alice")?;
    let call = phone.call(&mut alice, &calling("patrol"))?;
    let invite = far.logged("pttcall")?;
    connect(&mut far, &invite)?;
    far.logged("Alerttype=0")?;
    resolved(&bed, "group:patrol")?;
    alice.take_floor()?;
    far.logged("Alerttype=1;UDN=301")?;
    relay(&alice, [&far.member], &burst(1, 0..20))?;

    let number = &gateway.get("/v1/btrunc/groups/900")?["trunks"][0]["online_call_id"];
    let request = format!("pttrequest;OnlineCallID={number}");
    let refused = Scenario::default().ask(
        "INVITE",
        &format!("{request};queueing=0"),
        486,
        "pttreject;cause=1",
    );
    home.run(&refused.text(), &[])?;
    home.finish()?;
    let user = Scenario::default()
        .ask("INVITE", &request, 200, "pttwaiting;position=1")
        .answer("INVITE", "pttaccept", 200, "")
        .pause()
        .ask("INVITE", "pttreleasefloor", 200, "")
        .ask("INVITE", &request, 200, "pttaccept")
        .answer("INVITE", "pttreleasefloor;cause=4", 200, "");
    home.run(&user.text(), &[])?;
    let waiting = home.logged("pttwaiting")?;
    alice.release()?;
    far.logged("Alerttype=1;UDN=101")?;
    relay(&far.member, [&alice], &burst(2, 0..20))?;

    home.logged("CSeq: 1 ACK")?;
    home.cue(&waiting)?;
    home.logged("CSeq: 3 INVITE")?;
    alice.take_floor()?;
    home.finish()?;
    far.member.say(&burst(2, 20..21)[0])?;
    relay(&alice, [&far.member], &burst(1, 20..40))?;
    silent([&alice])?;
    phone.hang_up(call)?;
    gateway.delete("/v1/btrunc/groups/900")?;
    far.finish()
}

fn a_member_is_refused_queued_granted_and_released_by_a_controlling_core() -> Outcome {
    let (bed, mut far, mut home) = start()?;
    bed.gateway.put("/v1/btrunc/users/101", &json!({"home": "home", "attached": true}))?;
    bed.gateway.put("/v1/btrunc/groups/900", &json!({"call": "c", "controller": "far"}))?;
    let member = bed.join_with("101", json!({"queueing": true}))?;
    let trunk = Scenario::default().ask("INVITE", CALL, 200, "").ask(
        "INFO",
        "pttinfo;Alerttype=1;UDN=301",
        200,
        "",
    );
    far.run(&trunk.pause().ask("BYE", "", 200, "").text(), &[])?;
    let accepted = far.logged("CSeq: 1 INVITE")?;
    connect(&mut far, &accepted)?;
    assert_eq!(member.expect(Kind::Taken)?.granted_party(), Some("tel:301"));
    resolved(&bed, "c")?;
    relay(&far.member, [&member], &burst(1, 0..20))?;

    home.serve(
        &Scenario::default().answer("INVITE", "pttrequest;OnlineCallID=7", 486, "").text(),
        &[],
    )?;
    member.press()?;
    assert_eq!(member.expect(Kind::Deny)?.cause(), Some(1));
    home.finish()?;

    let network = Scenario::default()
        .answer("INVITE", "pttrequest", 200, "pttwaiting")
        .ask("INVITE", "pttaccept", 200, "")
        .answer("INVITE", "pttreleasefloor", 200, "")
        .answer("INVITE", "pttrequest", 200, "")
        .ask("INVITE", "pttreleasefloor;cause=4", 200, "");
    home.serve(&network.text(), &[])?;
    member.press()?;
    member.expect(Kind::QueuePositionInfo)?;
    member.expect(Kind::Granted)?;
    relay(&member, [&far.member], &burst(2, 0..20))?;
    eventually("SIPp has the answer to its grant", || {
        Ok(home.logged("CSeq: 1 INVITE")?.status().eq(&200).then_some(()))
    })?;
    bed.gateway.send("POST", "/v1/btrunc/groups/900/release", json!({"leg": "101"}))?.ok()?;
    member.take_floor()?;
    assert_eq!(member.expect(Kind::Revoke)?.cause(), Some(4));
    home.finish()?;

    member.say(&burst(2, 20..21)[0])?;
    relay(&far.member, [&member], &burst(1, 20..40))?;
    silent([&far.member])?;
    far.cue(&accepted)?;
    far.finish()?;
    member.press()?;
    // Its last packet is told off, unless it came within the tail of its burst.
    assert_eq!(member.expect_past(&[Kind::Revoke], Kind::Deny)?.cause(), Some(6));
    Ok(())
}

fn short_data_goes_both_ways_and_a_stranger_is_refused() -> Outcome {
    let (Bed { gateway, network, .. }, _far, mut home) = start()?;
    gateway.put("/v1/btrunc/users/900", &json!({"attached": true}))?;
    gateway.put("/v1/btrunc/users/101", &json!({"home": "home"}))?;
    home.run(&Scenario::default().ask("MESSAGE", "pttmessage", 200, "").text(), &[])?;
    let received = eventually("it has come", || {
        Ok(gateway.get("/v1/btrunc/messages")?["messages"].get(0).cloned())
    })?;
    assert_eq!(
        [&received["sender"], &received["text"], &received["state"]],
        ["101", "fall in\r\n", "pending"]
    );
    let path = |message: &serde_json::Value| {
        format!("/v1/btrunc/messages/{}", message["name"].as_str().unwrap())
    };
    gateway.send("POST", &format!("{}/ack", path(&received)), "")?.ok()?;
    home.finish()?;

    home.serve(&Scenario::default().answer("MESSAGE", "pttmessage", 200, "").text(), &[])?;
    let content = json!({"sender": "900", "to": "101", "text": "coming"});
    let sent = gateway.send("POST", "/v1/btrunc/messages", content)?.ok()?;
    home.finish()?;
    eventually("it is delivered", || {
        Ok((gateway.get(&path(&sent))?["state"] == "delivered").then_some(()))
    })?;

    let mut stranger = Sipp::new(&network.clients, Network::CLIENT, gateway.sip("udp")?, "900")?;
    stranger.run(&Scenario::default().ask("INVITE", CALL, 403, "").text(), &[])?;
    stranger.finish()
}
