//! Each leg's session with the PCRF.

use std::time::Instant;

use anyhow::Context;
use floorcast_bmsc::{Pcrf, Presence};
use floorcast_diameter::Message;
use floorcast_diameter::dictionary::command;
use floorcast_rig::{Member, Namespace};
use nix::sys::signal::Signal;
use serde_json::json;

use super::site::{DIAMETER, FIVE_WAITS, shows, until};
use crate::bed::{LOOPBACK, burst, relay, start};
use crate::{Outcome, tests};

tests! {
    a_session_follows_its_leg_and_no_call_waits_for_it,
    a_killed_daemon_keeps_its_sessions,
    voice_and_floor_control_share_a_bearer,
    what_is_refused_or_never_set_up_is_asked_for_less_and_less_often,
}

/// `wanted` is in rising order. That of the sessions' ids, as text, depends on the clock.
pub fn await_priorities(pcrf: &Pcrf, wanted: &[u32]) -> Outcome {
    until(&format!("the sessions have the priorities {wanted:?}"), || {
        let mut priorities: Vec<_> = pcrf.sessions().iter().map(|own| own.priority).collect();
        priorities.sort_unstable();
        Ok(priorities == wanted)
    })
    .with_context(|| format!("{:?}", pcrf.sessions()))
}

fn a_session_follows_its_leg_and_no_call_waits_for_it() -> Outcome {
    let (host, pcrf) = (Namespace::default(), Pcrf::start((LOOPBACK, 0).into())?);
    let gateway = start(&host, &format!("{DIAMETER} --diameter-pcrf {}", pcrf.address()))?;
    let call = |level| {
        let floor = json!({"level": level, "t1_ms": 600_000});
        gateway.put("/v1/calls/c", &json!({"group": "sip:g@test", "floor": floor}))
    };
    let join = |name| Member::join(&gateway, &host, LOOPBACK, "c", name, json!({}));
    pcrf.refuse(true);
    call("normal")?;
    let (alice, bob) = (join("alice")?, join("bob")?);
    let rx = format!("{}/rx", alice.path);
    shows(&gateway, &rx, "/failure", "refused: Experimental-Result-Code 5063")?;
    alice.take_floor()?;
    relay(&alice, [&bob], &burst(1, 0..3))?;
    pcrf.refuse(false);
    await_priorities(&pcrf, &[0, 0])?;
    shows(&gateway, &rx, "/authorised", true)?;
    let alices = || pcrf.sessions().into_iter().find(|own| own.subscriber == "sip:alice@test");
    let (first, ports) =
        (alices().unwrap(), (alice.gateway_media.port(), alice.media.local_addr()?.port()));
    let downlink = format!("permit out 17 from 127.0.0.1 {} to 127.0.0.1 {}", ports.0, ports.1);
    assert_eq!((first.flows.len(), &first.flows[0]), (4, &downlink));

    for (level, priority) in [("imminent_peril", 8), ("normal", 0), ("emergency", 15)] {
        call(level)?;
        await_priorities(&pcrf, &[priority; 2])?;
    }
    pcrf.abort(&first.id);
    until("Alice has another session", || Ok(alices().is_some_and(|own| own.id != first.id)))?;
    pcrf.restart();
    await_priorities(&pcrf, &[15, 15])?;

    pcrf.set_presence(Presence::Closed);
    shows(&gateway, "/v1/status", "/mbms/pcrf/up", false)?;
    gateway.delete(&bob.path)?;
    gateway.delete(&join("passing")?.path)?;
    shows(&gateway, "/v1/status", "/mbms/rx_sessions", 2)?;
    pcrf.set_presence(Presence::Serving);
    await_priorities(&pcrf, &[15])?;
    gateway.delete("/v1/calls/c")?;
    await_priorities(&pcrf, &[])?;
    shows(&gateway, "/v1/status", "/mbms/rx_sessions", 0)
}

fn a_killed_daemon_keeps_its_sessions() -> Outcome {
    let (host, pcrf) = (Namespace::default(), Pcrf::start((LOOPBACK, 0).into())?);
    let dir = tempfile::tempdir()?;
    let (file, leg) = (dir.path().join("floorcast.toml"), "/v1/calls/c/legs/a");
    let text = "state_dir = 'state'\n[calls.c]\ngroup = 'sip:g@test'\n\
                [calls.c.legs.a]\nuser = 'sip:a@test'\nmedia = '127.0.0.1:9'";
    std::fs::write(&file, text)?;
    let flags =
        format!("{DIAMETER} --diameter-pcrf {} --config {}", pcrf.address(), file.display());
    let mut gateway = start(&host, &flags)?;
    await_priorities(&pcrf, &[0])?;
    let id = pcrf.sessions().remove(0).id;
    gateway.end(Signal::SIGKILL)?;

    let gateway = start(&host, &flags)?;
    gateway.put("/v1/calls/c", &json!({"group": "sip:g@test", "floor": {"level": "emergency"}}))?;
    await_priorities(&pcrf, &[15])?;
    assert_eq!(pcrf.sessions()[0].id, id);
    gateway.delete(leg)?;
    await_priorities(&pcrf, &[])
}

fn voice_and_floor_control_share_a_bearer() -> Outcome {
    let (host, pcrf) = (Namespace::default(), Pcrf::start((LOOPBACK, 0).into())?);
    let gateway = start(&host, &format!("{DIAMETER} --diameter-pcrf {}", pcrf.address()))?;
    gateway.put("/v1/calls/c", &json!({"group": "sip:g@test"}))?;
    let mut alice = Member::join(&gateway, &host, LOOPBACK, "c", "alice", json!({"floor": null}))?;
    let own = json!(alice.floor.local_addr()?);
    for (floor, wanted) in
        [(json!(null), (2, 52_000)), (own, (4, 56_000)), (json!("0.0.0.0:9"), (2, 52_000))]
    {
        alice.change(&gateway, json!({"floor": floor}))?;
        until(&format!("the one rule has {wanted:?} for its flows and bit rate"), || {
            let rules = pcrf.sessions().into_iter().flat_map(|own| pcrf.rules(&own.id));
            Ok(rules.map(|rule| (rule.flows.len(), rule.bit_rate)).eq([wanted]))
        })?;
    }
    Ok(())
}

fn what_is_refused_or_never_set_up_is_asked_for_less_and_less_often() -> Outcome {
    let (host, pcrf) = (Namespace::default(), Pcrf::start((LOOPBACK, 0).into())?);
    let gateway = start(&host, &format!("{DIAMETER} --diameter-pcrf {}", pcrf.address()))?;
    gateway.put("/v1/calls/c", &json!({"group": "sip:g@test"}))?;
    let join = |name| Member::join(&gateway, &host, LOOPBACK, "c", name, json!({}));
    let began = Instant::now();
    pcrf.refuse(true);
    let alice = join("alice")?;
    until("six requests have been answered", || {
        let messages = pcrf.transcript().into_iter().flat_map(|(_, own)| Message::decode(&own));
        Ok(messages.filter(|own| own.command == command::AA).count() >= 12)
    })?;
    assert!(began.elapsed() >= FIVE_WAITS, "{:?}", began.elapsed());
    gateway.delete(&alice.path)?;
    shows(&gateway, "/v1/status", "/mbms/rx_sessions", 0)?;

    const NOT_ALLOCATED: u32 = 9;
    let (began, mut failed) = (Instant::now(), Vec::new());
    pcrf.refuse(false);
    join("bob")?;
    until("six sessions have had no bearer", || {
        if let Some(new) = pcrf.sessions().into_iter().find(|own| !failed.contains(&own.id)) {
            pcrf.report(&new.id, NOT_ALLOCATED);
            failed.push(new.id);
        }
        Ok(failed.len() == 6)
    })?;
    assert!(began.elapsed() >= FIVE_WAITS, "{:?}", began.elapsed());
    Ok(())
}
