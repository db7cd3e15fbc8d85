//! What real clients need of the floor: the forms that Release 13 reads, and the voice's SSRC.

use anyhow::{Context, Result, ensure};
use floorcast_rig::{Member, eventually, rtp};
use floorcast_wire::floor::{self, CancelPurpose, Field, Indicator, Kind, Message};
use serde_json::{Value, json};

use super::bearers::air::{self, Air};
use crate::bed::{Bed, Plane, relay};
use crate::protection::{Holder, key};
use crate::{Outcome, tests};

tests! {
    on EVERY_PLANE {
        a_denial_has_a_phrase_and_an_indicator_only_for_who_needs_and_reads_it,
        release_13_gets_its_own_form_of_each_notice,
        a_client_shows_that_it_is_of_release_13,
        no_floor_taken_comes_between_a_request_and_its_grant,
        floor_taken_names_the_ssrc_that_each_listener_gets,
        a_phones_ssrc_is_learnt_from_its_key_and_followed,
    }
    on HOST_PLANES {
        a_bearer_carries_what_its_oldest_listener_reads,
    }
}

fn old() -> Value {
    json!({"floor_profile": "release_13"})
}

fn act(bed: &Bed, action: &str, body: Value) -> Outcome {
    bed.gateway.send("POST", &format!("/v1/calls/c/floor/{action}"), body)?.ok().map(drop)
}

/// The one message of a datagram.
fn sole(datagram: &[u8]) -> Result<Message> {
    let mut messages = floor::messages(datagram).collect::<Result<Vec<_>, _>>()?;
    ensure!(messages.len() == 1, "{messages:?}");
    Ok(messages.remove(0))
}

fn next(member: &Member) -> Result<Message> {
    let mut buffer = [0; 2000];
    let len = member.floor.recv(&mut buffer).with_context(|| format!("{} waits", member.path))?;
    sole(&buffer[..len])
}

/// A message's type, the talker that it names, and the ids of its fields as they are on the wire.
fn outline(message: &Message) -> String {
    let datagram = message.encode();
    let ids: Vec<u8> =
        floorcast_wire::rtcp::fields(&datagram[12..]).flatten().map(|own| own.0).collect();
    let user = message.granted_party().or(message.user_id()).unwrap_or_default();
    format!("{:?}({user}) {ids:?}", message.kind)
}

fn ssrc_of(packet: &[u8]) -> Option<u32> {
    floorcast_wire::rtp::ssrc(packet)
}

fn a_denial_has_a_phrase_and_an_indicator_only_for_who_needs_and_reads_it(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, current) = bed.alice_talks_to_bob()?;
    let early = bed.join_with("early", old())?;
    let listener = bed.join_with("listener", json!({"receive_only": true}))?;
    let mut keyed = Holder::join(&bed, "keyed", &key(1), old())?;
    let reason = |cause, phrase: &str| Field::RejectCause(cause, phrase.into());
    for (level, indicator) in [("normal", None), ("emergency", Some(Indicator::EMERGENCY))] {
        bed.call("c", json!({"floor": {"level": level}}))?;
        let expected = [
            (&current, reason(1, "Busy"), indicator),
            (&listener, reason(5, "Mute"), indicator),
            (&early, reason(1, "Busy"), None),
        ];
        for (member, reason, indicator) in expected {
            let mut unaided = None;
            bed.unaided(|| {
                member.press()?;
                unaided = Some(member.expect(Kind::Deny)?);
                Ok(())
            })?;
            // A plane leaves a request among other RTCP to the arbiter.
            let compound = hex::decode("80c900010000000980cc0002000000094d435054")?;
            member.floor.send_to(&compound, member.gateway_floor)?;
            let deny = member.expect(Kind::Deny)?;
            let fields = [Some(reason), indicator.map(Field::Indicator)].into_iter().flatten();
            assert_eq!(deny.fields, fields.collect::<Vec<_>>());
            assert_eq!(Some(deny), unaided);
        }
    }
    bed.counts("detours/denied", 6)?;
    keyed.gets(&[Kind::Taken])?;
    keyed.tell(Kind::Request)?;
    assert_eq!(keyed.next()?.fields, [reason(1, "Busy")]);

    let revoke = |talker: &Member| {
        act(&bed, "revoke", json!({"immediate": true}))?;
        anyhow::Ok(talker.expect(Kind::Revoke)?.indicator())
    };
    assert_eq!(revoke(&alice)?, Some(Indicator::EMERGENCY));
    early.take_floor()?;
    assert_eq!(revoke(&early)?, None);
    bed.call("c", json!({"floor": {"max_talkers": 2}}))?;
    alice.take_floor()?;
    assert_eq!(revoke(&alice)?, None);
    Ok(())
}

/// Alice and Bob talk at once, and stop.
fn two_talk(alice: &Member, bob: &Member) -> Outcome {
    alice.take_floor()?;
    bob.take_floor()?;
    bob.release()?;
    alice.expect(Kind::ReleaseMultiTalker)?;
    alice.release()?;
    alice.expect(Kind::Idle).map(drop)
}

const OF_TWO_TALKERS: [&str; 4] = [
    "Taken(sip:alice@test) [4, 5, 8, 14, 13, 15, 16]",
    "Taken(sip:bob@test) [4, 5, 8, 14, 13, 15, 16]",
    "ReleaseMultiTalker(sip:bob@test) [6, 14, 13]",
    "Idle() [8, 13]",
];
const OF_TWO_TALKERS_IN_RELEASE_13: [&str; 4] = [
    "Taken(sip:alice@test) [4, 5, 8, 14, 13]",
    "Taken(sip:bob@test) [4, 5, 8, 14, 13]",
    "Taken(sip:alice@test) [4, 5, 8, 14, 13]",
    "Idle() [8, 13]",
];

fn gets(mut next: impl FnMut() -> Result<Message>, expected: &[&str]) -> Outcome {
    for line in expected {
        assert_eq!(outline(&next()?), *line);
    }
    Ok(())
}

fn release_13_gets_its_own_form_of_each_notice(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"floor": {"max_talkers": 2}}))?;
    let (alice, bob) = (bed.join("alice")?, bed.join("bob")?);
    let mut crowd = Vec::new();
    for index in 0..72 {
        let profile = ["release_13", "auto"][index % 2];
        let settings = json!({"floor_profile": profile, "continuous_stream": index % 4 < 2});
        crowd.push(bed.join_with(&format!("listener{index}"), settings)?);
        crowd[index].expect(Kind::Idle)?;
    }
    let mut keyed = Holder::join(&bed, "keyed", &key(1), json!({}))?;
    let mut old_keyed = Holder::join(&bed, "old_keyed", &key(2), old())?;
    let by_socket = bed.gateway.count(Some("socket"), "sent/floor")?;
    two_talk(&alice, &bob)?;
    for pair in crowd.chunks(2) {
        gets(|| next(&pair[0]), &OF_TWO_TALKERS_IN_RELEASE_13)?;
        gets(|| next(&pair[1]), &OF_TWO_TALKERS)?;
    }
    gets(|| keyed.next(), &OF_TWO_TALKERS)?;
    gets(|| old_keyed.next(), &OF_TWO_TALKERS_IN_RELEASE_13)?;
    if plane != "socket" {
        bed.gateway.settle()?;
        let since = bed.gateway.count(Some("socket"), "sent/floor")? - by_socket;
        assert_eq!(since, 8, "the sockets serve only the two with keys");
    }

    // What goes to one leg has the same form.
    alice.take_floor()?;
    bob.take_floor()?;
    let late = bed.join_with("late", json!({"floor_profile": "release_13", "queueing": true}))?;
    late.press()?;
    gets(|| next(&late), &[OF_TWO_TALKERS_IN_RELEASE_13[1], "QueuePositionInfo() [3, 13]"])?;
    act(&bed, "cancel", json!({}))?;
    late.send(
        &Message::new(Kind::QueuedRequests, 1).with(Field::CancelPurpose(CancelPurpose::REQUEST)),
    )?;
    late.send(&Message::new(Kind::Release, 1).wanting_ack(true))?;
    gets(|| next(&late), &["QueuePositionInfo() [3, 13]", "Ack() [10, 12]"])
}

fn a_bearer_carries_what_its_oldest_listener_reads(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"floor": {"max_talkers": 2}}))?;
    let (alice, bob) = (bed.join("alice")?, bed.join("bob")?);
    let early = bed.join_with("early", json!({"floor_profile": "release_13", "bearer": "b"}))?;
    let shared = Air::open(&bed, "b", "239.0.0.1", None)?;
    let other = Air::open(&bed, "other", "239.0.0.2", None)?;
    two_talk(&alice, &bob)?;
    gets(|| sole(&shared.next(air::FLOOR)?), &OF_TWO_TALKERS_IN_RELEASE_13)?;
    gets(|| sole(&other.next(air::FLOOR)?), &OF_TWO_TALKERS)?;
    bed.gateway.delete(&early.path)?;
    two_talk(&alice, &bob)?;
    gets(|| sole(&shared.next(air::FLOOR)?), &OF_TWO_TALKERS)
}

fn a_client_shows_that_it_is_of_release_13(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"floor": {"level": "emergency"}}))?;
    let _call = bed.alice_talks_to_bob()?;
    let ack_with_its_bit = "8acc0004000000094d4350540a0200000c021100";
    let request_with_old_ids = "80cc0003000000094d43505466020000";
    let plain_ack = "8acc0004000000094d4350540a0200000c020100";
    let cases = [
        ("auto", ack_with_its_bit, "release_13"),
        ("auto", request_with_old_ids, "release_13"),
        ("auto", plain_ack, "current"),
        ("current", ack_with_its_bit, "current"),
    ];
    for (index, (setting, datagram, profile)) in cases.into_iter().enumerate() {
        let mut member = bed.join_with(&format!("m{index}"), json!({"floor_profile": setting}))?;
        member.floor.send_to(&hex::decode(datagram)?, member.gateway_floor)?;
        if datagram == request_with_old_ids {
            assert_eq!(member.expect(Kind::Deny)?.indicator(), None);
        }
        member.send(&Message::new(Kind::QueuePositionRequest, 9))?;
        member.expect(Kind::QueuePositionInfo)?;
        member.change(&bed.gateway, json!({"dispatcher": true}))?;
        assert_eq!(bed.gateway.get(&member.path)?["floor_profile"], profile, "{datagram}");
        member.press()?;
        assert_eq!(member.expect(Kind::Deny)?.indicator().is_some(), profile == "current");
    }
    Ok(())
}

fn no_floor_taken_comes_between_a_request_and_its_grant(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let policy = json!({"max_talkers": 2, "t3_ms": 600_000, "t8_ms": 600_000, "t20_ms": 600_000});
    bed.call("c", json!({"floor": policy}))?;
    // Its floor address latches with its request, which would bring it the state of the floor.
    let natted = json!({"priority": 1, "latch": "port", "floor": "198.18.0.2:7002"});
    let (first, second) =
        (bed.join_with("first", json!({"priority": 1}))?, bed.join_with("second", natted)?);
    // These have the rows that are copied first.
    let crowd = bed.crowd(130)?;
    crowd[0].take_floor()?;
    crowd[1].take_floor()?;
    for (chief, talker) in [(&first, &crowd[0]), (&second, &crowd[1])] {
        chief.press()?;
        talker.expect(Kind::Revoke)?;
    }
    act(&bed, "revoke", json!({"immediate": true}))?;
    let before_grant = std::iter::repeat_with(|| next(&second).unwrap().kind);
    let before_grant: Vec<_> = before_grant.take_while(|&kind| kind != Kind::Granted).collect();
    assert_eq!(before_grant, [Kind::ReleaseMultiTalker; 2]);
    assert_eq!(next(&second)?.granted_party(), Some("sip:first@test"));

    // It misses none of the notices that follow.
    first.release()?;
    assert_eq!(next(&second)?.kind, Kind::ReleaseMultiTalker);
    second.release()?;
    assert_eq!(next(&second)?.kind, Kind::Idle);
    Ok(())
}

fn floor_taken_names_the_ssrc_that_each_listener_gets(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, plain) = (bed.join_with("alice", json!({"ssrc": 41}))?, bed.join("plain")?);
    let one_stream = || json!({"continuous_stream": true});
    let mut spliced =
        vec![bed.join_with("one", one_stream())?, bed.join_with("two", one_stream())?];
    let mut keyed = Holder::join(&bed, "keyed", &key(1), one_stream())?;
    act(&bed, "request", json!({"leg": "alice"}))?;
    assert_eq!(alice.expect(Kind::Granted)?.audio_ssrc(), Some(41));
    assert_eq!(plain.expect(Kind::Taken)?.audio_ssrc(), Some(41));
    spliced.push(bed.join_with("late", one_stream())?);
    relay(&alice, [&plain], &[rtp(41, 0)])?;
    for listener in &spliced {
        assert_eq!(listener.expect(Kind::Taken)?.audio_ssrc(), ssrc_of(&listener.hear()?));
    }
    assert_eq!(keyed.next()?.audio_ssrc(), ssrc_of(&keyed.hear()?));
    alice.release()?;
    assert_eq!(next(&plain)?.kind, Kind::Idle, "a voice that is as named needs no second notice");

    // A voice that is not as named is still forwarded as it is.
    alice.expect(Kind::Idle)?;
    alice.take_floor()?;
    relay(&alice, [&plain], &[rtp(42, 0)])?;
    assert_eq!([next(&plain)?.audio_ssrc(), next(&plain)?.audio_ssrc()], [Some(41), Some(42)]);
    assert_eq!(alice.take_floor()?.audio_ssrc(), Some(42));
    Ok(())
}

fn a_phones_ssrc_is_learnt_from_its_key_and_followed(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let keyed = json!({"floor": null, "talk_key": "*", "payload_types": {"dtmf": 101}});
    let (phone, bob) = (bed.join_with("phone", keyed)?, bed.join("bob")?);
    super::keys::press(10, 1000).iter().try_for_each(|part| phone.say(part))?;
    assert_eq!(bob.expect(Kind::Taken)?.audio_ssrc(), Some(1));
    relay(&phone, [&bob], &[rtp(1, 0)])?;
    let taken = eventually("Bob is told of the new SSRC", || {
        relay(&phone, [&bob], &[rtp(2, 1)])?;
        Ok(Member::waiting(&bob.floor)?.pop())
    })?;
    assert_eq!(sole(&taken)?.audio_ssrc(), Some(2));
    Ok(())
}
