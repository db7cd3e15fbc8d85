//! Sizes, rates and room, and what calls leave behind.

use anyhow::Context;
use floorcast_rig::sip::{Phone, Wire, calling, emergency};
use floorcast_rig::{Network, eventually};

use super::site::{Site, warning};
use crate::{Outcome, tests};

tests! {
    what_is_too_large_or_malformed_is_refused_with_the_reason,
    too_many_requests_get_503_while_an_emergency_and_a_bye_pass,
    the_last_legs_are_kept_for_emergencies,
    calls_leave_no_port_or_map_entry_behind [Kernel],
}

fn what_is_too_large_or_malformed_is_refused_with_the_reason() -> Outcome {
    let site = Site::local("")?;
    let mut alice = site.phone("alice")?;
    let nested =
        |depth| format!("<mcpttinfo>{}{}</mcpttinfo>", "<a>".repeat(depth), "</a>".repeat(depth));
    let entity = "<!DOCTYPE mcpttinfo [<!ENTITY e \"chat\">]><mcpttinfo>&e;</mcpttinfo>".to_owned();
    for (xml, why) in [(nested(17), "16 elements deep"), (nested(8000), "XML"), (entity, "DTD")] {
        let kind = "application/vnd.3gpp.mcptt-info+xml";
        let mut invite = alice.request("INVITE", "patrol").with("Content-Type", kind);
        invite.body = xml.into();
        let refusal = alice.ask(&invite)?;
        assert!(refusal.status() == 400 && warning(&refusal).contains(why), "{refusal:?}");
    }

    let crowded = (0..300).fold(alice.request("OPTIONS", "mcptt"), |own, n| own.with("X-Note", n));
    let refusal = alice.ask(&crowded)?;
    assert!(refusal.status() == 513 && warning(&refusal).contains("256 headers"), "{refusal:?}");

    alice.wire.send_bytes(b"not SIP\r\n\r\n")?;
    let options = alice.request("OPTIONS", "mcptt");
    alice.demand(&options)?;

    let mut bob = Phone::new(Wire::tcp(&site.clients, site.ip, site.gateway.sip("tcp")?)?, "bob")?;
    let mut large = bob.request("MESSAGE", "alice").with("Content-Type", "text/plain");
    large.body = vec![b'a'; 70_000];
    assert_eq!(bob.ask(&large)?.status(), 513);
    site.gateway.await_rest()
}

fn too_many_requests_get_503_while_an_emergency_and_a_bye_pass() -> Outcome {
    let site = Site::local("--sip-max-rate 1")?;
    let (mut alice, mut bob) = (site.phone("alice")?, site.phone("bob")?);
    let mut call = alice.call(&mut site.media("alice")?, &calling("patrol"))?;
    let offer = site.media("bob")?.terms()?;
    let ordinary: Vec<_> = (0..10).map(|_| bob.invitation(&offer, &calling("fire"))).collect();
    let urgent = bob.invitation(&offer, &emergency("patrol"));
    let bye = alice.request_in(&mut call, "BYE");
    // They all wait in its socket, so no allowance comes back between them.
    site.gateway.while_stopped(|| {
        ordinary.iter().chain([&urgent]).try_for_each(|invite| bob.wire.send(invite))?;
        alice.wire.send(&bye)
    })?;
    let refusal = bob.final_response(&ordinary[9])?;
    assert_eq!((refusal.status(), refusal.number("Retry-After")), (503, Some(1)));
    assert_eq!(bob.final_response(&urgent)?.status(), 200);
    assert_eq!(alice.final_response(&bye)?.status(), 200);
    Ok(())
}

fn the_last_legs_are_kept_for_emergencies() -> Outcome {
    let site = Site::local("--max-legs 20")?;
    let (mut alice, offer) = (site.phone("alice")?, site.media("alice")?.terms()?);
    site.gateway.put("/v1/calls/other", &serde_json::json!({"group": "sip:other@test"}))?;
    for index in 0..19 {
        let leg = serde_json::json!({"user": "sip:any@test", "media": "0.0.0.0:0"});
        site.gateway.put(&format!("/v1/calls/other/legs/{index}"), &leg)?;
    }
    for (info, status) in [(calling("patrol"), 503), (emergency("patrol"), 200)] {
        let invite = alice.invitation(&offer, &info);
        assert_eq!(alice.ask(&invite)?.status(), status);
    }
    Ok(())
}

/// The benchmark makes 10,000, and also watches memory.
fn calls_leave_no_port_or_map_entry_behind() -> Outcome {
    let site = Site::on(&Network::new()?, "--sip-trust 198.18.128.1")?;
    let held = || anyhow::Ok((site.gateway.ports()?, site.gateway.senders()?));
    let (mut phone, before) = (site.phone("alice")?, held()?);
    for round in 0..100 {
        let join = |user: &str| {
            phone.user = user.into();
            phone.call(&mut site.media(user)?, &calling("patrol"))
        };
        let calls = ["alice", "bob"].map(join);
        assert!(round > 0 || held()?.1 > before.1);
        calls.into_iter().try_for_each(|call| phone.hang_up(call?))?;
    }
    site.gateway.await_rest()?;
    let outcome = eventually("all is given back", || Ok((held()? == before).then_some(())));
    outcome.with_context(|| format!("{before:?} became {:?}", held()))
}
