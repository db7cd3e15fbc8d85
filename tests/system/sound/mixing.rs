//! Mixes and transcoding.

use std::collections::BTreeSet;

use anyhow::Result;
use floorcast_audio::amr::{Packing, Payload};
use floorcast_core::coding::Coding;
use floorcast_core::exchange::{Format, Media};
use floorcast_rig::sip::{Phone, Wire, calling, id};
use floorcast_rig::{Member, Namespace, Network, eventually};
use floorcast_sip::body::Content;
use floorcast_wire::floor::Kind;
use serde_json::{Value, json};

use super::tones::{HIGH, LOW, Voice, perform};
use crate::bed::{Bed, LOOPBACK, Plane, start};
use crate::sip::site::Site;
use crate::{Outcome, Suite, tests};

pub fn register(suite: &mut Suite) {
    on_planes::register(suite);
    once::register(suite);
}

mod on_planes {
    use super::*;

    tests! {
        on EVERY_PLANE {
            two_talkers_are_mixed_and_a_lone_one_is_not,
        }
    }
}

mod once {
    use super::*;

    tests! {
        both_packings_and_g711_meet_in_one_call [Kernel, AmrWb],
        a_dual_floor_is_mixed_as_each_leg_hears_it [Kernel],
        a_call_over_the_limit_is_not_mixed [Kernel],
        a_g711_phone_joins_an_amr_wb_group [AmrWb],
        each_client_is_sent_only_the_modes_that_it_has [Kernel, AmrWb],
        what_cannot_be_mixed_is_refused,
        a_mix_goes_on_after_a_kill,
    }
}

fn coding(name: &str, parameters: &str) -> Coding {
    Coding::named(name, parameters).unwrap()
}

fn mix(bed: &Bed, codec: Coding, floor: Value) -> Outcome {
    let mut call = json!({"group": "sip:g@test", "mixing": true, "codec": codec, "floor": floor});
    for (timer, ms) in [("t1_ms", 600_000), ("t2_ms", 600_000), ("t11_ms", 600_000), ("tail_ms", 0)]
    {
        call["floor"][timer] = ms.into();
    }
    bed.gateway.put("/v1/calls/c", &call).map(drop)
}

fn join(bed: &Bed, name: &str, codec: Coding, mut settings: Value) -> Result<Voice> {
    settings["continuous_stream"] = true.into();
    Voice::new(bed.join_with(name, settings)?, codec)
}

fn await_metric(bed: &Bed, line: &str) -> Outcome {
    eventually(line, || {
        let metrics = bed.gateway.get("/metrics")?;
        Ok(metrics.as_str().unwrap().lines().any(|own| own == line).then_some(()))
    })
}

/// Checks that a talker's payloads reach a listener as they are, with no help from the daemon.
fn is_direct(bed: &Bed, talker: &mut Voice, listener: &mut Voice) -> Outcome {
    bed.unaided(|| {
        // No mix has this tone.
        let packet = talker.hum(2100);
        talker.member.say(&packet)?;
        while listener.heard.last().is_none_or(|last| last[12..] != packet[12..]) {
            listener.heard.push(listener.member.hear()?);
        }
        Ok(())
    })
}

fn two_talkers_are_mixed_and_a_lone_one_is_not(plane: Plane) -> Outcome {
    let (bed, codec) = (Bed::new(plane)?, coding("PCMU", ""));
    mix(&bed, codec, json!({"max_talkers": 2}))?;
    let [mut alice, mut bob, mut carol, mut dave] =
        ["alice", "bob", "carol", "dave"].map(|name| join(&bed, name, codec, json!({})).unwrap());
    let plain = bed.join("plain")?;
    alice.member.take_floor()?;
    is_direct(&bed, &mut alice, &mut carol)?;

    bob.member.take_floor()?;
    perform(&mut [
        (&mut alice, Some(LOW), &[HIGH]),
        (&mut bob, Some(HIGH), &[LOW]),
        (&mut carol, None, &[LOW, HIGH]),
        (&mut dave, None, &[LOW, HIGH]),
    ])?;
    // One for each talker, and one for both listeners.
    await_metric(&bed, "floorcast_mixes 3")?;
    assert_eq!(bed.gateway.count(Some("socket"), "sent/voice")? == 0, plane != "socket");
    let mut sources: Vec<_> = plain.unheard()?.iter().map(|own| own[8..12].to_vec()).collect();
    sources.retain(|own| [LOW, HIGH].iter().all(|tone| *own != tone.to_be_bytes()));
    assert_eq!(sources, [2100_u32.to_be_bytes()], "a plain leg gets only the talkers' own streams");

    bob.member.release()?;
    await_metric(&bed, "floorcast_mixes 0")?;
    carol.heard.extend(carol.member.unheard()?);
    is_direct(&bed, &mut alice, &mut carol)?;
    [alice, bob, carol, dave].iter().try_for_each(Voice::check_continuity)
}

fn both_packings_and_g711_meet_in_one_call() -> Outcome {
    let (bed, common) = (Bed::new("xdp")?, coding("AMR-WB", ""));
    mix(&bed, common, json!({"max_talkers": 2}))?;
    let aligned = Coding { payload_type: 123, ..coding("AMR-WB", "octet-align=1") };
    let mut native = join(&bed, "native", common, json!({}))?;
    let mut other = join(&bed, "other", aligned, json!({"codec": aligned}))?;
    let mut alaw = join(&bed, "alaw", coding("PCMA", ""), json!({"codec": {"name": "PCMA"}}))?;
    let mut idle = join(&bed, "idle", common, json!({}))?;
    let mut plain = Voice::new(bed.join("plain")?, common)?;
    alaw.member.take_floor()?;
    perform(&mut [
        (&mut alaw, Some(LOW), &[]),
        (&mut plain, None, &[LOW]),
        (&mut idle, None, &[LOW]),
        (&mut native, None, &[LOW]),
        (&mut other, None, &[LOW]),
    ])?;
    native.member.take_floor()?;
    perform(&mut [
        (&mut alaw, Some(LOW), &[HIGH]),
        (&mut native, Some(HIGH), &[LOW]),
        (&mut idle, None, &[LOW, HIGH]),
        (&mut other, None, &[LOW, HIGH]),
    ])?;
    [native, other, alaw, idle].iter().try_for_each(Voice::check_continuity)
}

fn a_dual_floor_is_mixed_as_each_leg_hears_it() -> Outcome {
    let (bed, codec) = (Bed::new("tc")?, coding("PCMA", ""));
    mix(&bed, codec, json!({"override": "dual", "hears": "both"}))?;
    let mut alice = join(&bed, "alice", codec, json!({}))?;
    let mut chief = join(&bed, "chief", codec, json!({"priority": 9}))?;
    let [mut both, mut new, mut old] = ["both", "overriding", "overridden"]
        .map(|hears| join(&bed, hears, codec, json!({"hears": hears})).unwrap());
    alice.member.take_floor()?;
    chief.member.take_floor()?;
    perform(&mut [
        (&mut alice, Some(LOW), &[HIGH]),
        (&mut chief, Some(HIGH), &[LOW]),
        (&mut both, None, &[LOW, HIGH]),
        (&mut new, None, &[HIGH]),
        (&mut old, None, &[LOW]),
    ])
}

fn a_call_over_the_limit_is_not_mixed() -> Outcome {
    let (bed, codec) = (Bed::on(Network::new()?, "socket", "--max-mixes 1")?, coding("PCMU", ""));
    mix(&bed, codec, json!({"max_talkers": 2}))?;
    let (alice, mut bob) = (bed.join("alice")?, join(&bed, "bob", codec, json!({}))?);
    let (mut alice, mut carol) =
        (Voice::new(alice, codec)?, join(&bed, "carol", codec, json!({}))?);
    alice.member.take_floor()?;
    bob.member.take_floor()?;
    is_direct(&bed, &mut alice, &mut carol)?;
    await_metric(&bed, r#"floorcast_mixer_dropped_total{reason="max_mixes"} 1"#)?;

    // Without his own mix, the call fits.
    bob.member.change(&bed.gateway, json!({"continuous_stream": false}))?;
    await_metric(&bed, "floorcast_mixes 1")
}

fn a_g711_phone_joins_an_amr_wb_group() -> Outcome {
    let host = Namespace::default();
    let gateway = start(&host, "--dataplane socket --sip-listen 127.0.0.1:0")?;
    let group = json!({
        "id": id("patrol"), "model": "chat", "members": [id("desk"), id("radio")], "phones": "talk",
        "codecs": ["AMR-WB"], "mixing": true,
        "floor": {"t1_ms": 600_000, "t2_ms": 600_000, "max_talkers": 2},
    });
    let users = ["desk", "radio"].map(|name| json!({"id": id(name)}));
    gateway.send("POST", "/v1/import", json!({"users": users, "groups": [group]}))?.ok()?;
    let phone = |user| Phone::new(Wire::udp(&host, LOOPBACK, gateway.sip("udp")?)?, user);

    // The phone is first, and still the call is in the group's codec.
    let (mut desk, mut line) = (phone("desk")?, Member::unconnected(&host, LOOPBACK, "desk")?);
    let offer = Media::new(line.media.local_addr()?, vec![Format::new(0, "PCMU", 8000)]);
    let invite = desk.invitation(&offer, &calling("patrol"));
    let accepted = desk.demand(&invite)?;
    desk.confirm(&accepted)?;
    let answer = Content::of(&accepted)?.sdp.unwrap().media;
    assert_eq!(answer.formats, offer.formats);
    line.gateway_media = answer.rtp;
    let mut air = Member::unconnected(&host, LOOPBACK, "radio")?;
    let mut radio = phone("radio")?;
    radio.call(&mut air, &calling("patrol"))?;
    let mut line = Voice::new(line, coding("PCMU", ""))?;
    let mut air = Voice::new(air, coding("AMR-WB", ""))?;

    air.member.take_floor()?;
    perform(&mut [(&mut air, Some(LOW), &[]), (&mut line, None, &[LOW])])?;
    let legs = gateway.get("/v1/calls/group:patrol/legs")?;
    let leg = json!({"leg": legs["legs"][0]["name"]});
    gateway.send("POST", "/v1/calls/group:patrol/floor/request", leg)?.ok()?;
    perform(&mut [(&mut air, Some(LOW), &[HIGH]), (&mut line, Some(HIGH), &[LOW])])?;
    line.check_continuity()
}

fn a_mix_goes_on_after_a_kill() -> Outcome {
    let (host, dir) = (Namespace::default(), tempfile::tempdir()?);
    // No other test takes these ports while the daemon is away.
    let flags = format!(
        "--dataplane socket --media-ports 15100-15199 --state-dir {}",
        dir.path().display()
    );
    let (mut gateway, common) = (start(&host, &flags)?, coding("PCMU", ""));
    let floor = json!({"max_talkers": 2, "t1_ms": 600_000, "t2_ms": 600_000});
    let call = json!({"group": "sip:g@test", "mixing": true, "codec": common, "floor": floor});
    gateway.put("/v1/calls/c", &call)?;
    let join = |name, codec: Coding| {
        let settings = json!({"continuous_stream": true, "codec": codec});
        Voice::new(Member::join(&gateway, &host, LOOPBACK, "c", name, settings)?, codec)
    };
    let (mut alice, mut bob) = (join("alice", common)?, join("bob", coding("PCMA", ""))?);
    alice.member.take_floor()?;
    bob.member.take_floor()?;
    // Its answer shows that the grants are stored too.
    let mut carol = join("carol", common)?;
    gateway.end(nix::sys::signal::SIGKILL)?;
    Member::waiting(&carol.member.floor)?;
    let _gateway = start(&host, &flags)?;
    let named = carol.member.expect(Kind::Taken)?.audio_ssrc().unwrap();
    perform(&mut [
        (&mut alice, Some(LOW), &[HIGH]),
        (&mut bob, Some(HIGH), &[LOW]),
        (&mut carol, None, &[LOW, HIGH]),
    ])?;
    assert_eq!(carol.heard.last().unwrap()[8..12], named.to_be_bytes());
    Ok(())
}

fn each_client_is_sent_only_the_modes_that_it_has() -> Outcome {
    let site = Site::on(&Network::new()?, "--sip-trust 198.18.128.1")?;
    let patrol = json!({
        "id": id("patrol"), "members": (["alice", "bob", "carol", "dave"].map(id)), "phones": "talk",
        "floor": {"t1_ms": 600_000, "t2_ms": 600_000},
    });
    site.gateway.put("/v1/groups/patrol", &patrol)?;
    let join = |user, modes: &str, is_phone: bool| -> Result<(Phone, Voice)> {
        let (mut phone, mut member) = (site.phone(user)?, site.media(user)?);
        let mut offer = member.terms()?;
        offer.formats[0].parameters = modes.into();
        offer.floor.take_if(|_| is_phone);
        let invite = phone.invitation(&offer, &calling("patrol"));
        let accepted = phone.demand(&invite)?;
        let answer = Content::of(&accepted)?.sdp.unwrap().media;
        (member.gateway_media, member.gateway_floor) =
            (answer.rtp, answer.floor.unwrap_or(answer.rtp));
        phone.confirm(&accepted)?;
        Ok((phone, Voice::new(member, coding("AMR-WB", modes))?))
    };
    let (_alice, mut alice) = join("alice", "", false)?;
    let (_bob, mut bob) = join("bob", "mode-set=0,1,2", false)?;
    let (_carol, mut carol) = join("carol", "mode-set=0,1,4", false)?;
    let (_dave, mut dave) = join("dave", "", true)?;
    site.await_legs("group:patrol", 4)?;
    let modes = |voice: &mut Voice| -> BTreeSet<u8> {
        let unpack =
            |packet: Vec<u8>| Payload::unpack(&packet[12..], Packing::BandwidthEfficient).unwrap();
        voice
            .heard
            .drain(..)
            .flat_map(|packet| unpack(packet).frames)
            .map(|own| own.frame_type())
            .collect()
    };

    alice.member.take_floor()?;
    perform(&mut [
        (&mut alice, Some(LOW), &[]),
        (&mut bob, None, &[LOW]),
        (&mut carol, None, &[LOW]),
        (&mut dave, None, &[LOW]),
    ])?;
    assert_eq!([&mut bob, &mut carol, &mut dave].map(modes), [1, 1, 8].map(|mode| [mode].into()));

    // All of his modes are the call's, so his own packets do for those who have those.
    alice.member.release()?;
    bob.member.expect(Kind::Taken)?;
    bob.member.expect(Kind::Idle)?;
    bob.member.take_floor()?;
    let packet = bob.hum(HIGH);
    bob.member.say(&packet)?;
    alice.member.hears([packet])
}

fn what_cannot_be_mixed_is_refused() -> Outcome {
    let gateway = start(&Namespace::default(), "--dataplane socket")?;
    let refused = |path: &str, mut body: Value, more: Value| {
        body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        let reply = gateway.send("PUT", path, body).unwrap();
        assert_eq!(reply.status, 422, "{path}: {}", reply.body);
        reply.body["field"].as_str().unwrap().to_owned()
    };
    let mixed = json!({"group": "sip:g@test", "mixing": true, "codec": {"name": "PCMU"}});
    let call = |more| refused("/v1/calls/c", mixed.clone(), more);
    assert_eq!(call(json!({"end_to_end_srtp": true})), "mixing");
    assert_eq!(call(json!({"codec": null})), "mixing");
    assert_eq!(call(json!({"codec": {"name": "opus"}})), "codec");
    assert_eq!(call(json!({"codec": {"name": "AMR-WB", "parameters": "crc=1"}})), "codec");
    let group = json!({"id": id("g"), "mixing": true});
    assert_eq!(refused("/v1/groups/g", group, json!({"end_to_end_srtp": true})), "mixing");

    let leg = json!({"user": "sip:a@test", "media": "127.0.0.1:9", "codec": {"name": "PCMA"}, "continuous_stream": true});
    gateway.put("/v1/calls/secret", &json!({"group": "sip:g@test", "end_to_end_srtp": true}))?;
    assert_eq!(refused("/v1/calls/secret/legs/a", leg.clone(), json!({})), "codec");
    gateway.put("/v1/calls/c", &mixed)?;
    assert_eq!(
        refused("/v1/calls/c/legs/a", leg.clone(), json!({"continuous_stream": false})),
        "codec"
    );
    gateway.put("/v1/calls/c/legs/a", &leg)?;
    assert_eq!(call(json!({"mixing": false})), "mixing");
    Ok(())
}
