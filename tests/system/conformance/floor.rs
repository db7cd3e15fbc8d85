//! Floor control through each data plane, and the part of it that the kernel does.

use std::time::Instant;

use floorcast_rig::{Member, eventually, rtp};
use floorcast_wire::floor::{Field, Kind, Message, TrackInfo};
use serde_json::json;

use crate::bed::{Bed, Plane, burst, relay};
use crate::{Outcome, tests};

tests! {
    on EVERY_PLANE {
        notices_reach_a_large_group_once_and_in_order,
        hopeless_requests_are_denied_without_the_arbiter,
        a_request_right_behind_a_release_is_granted,
        a_flood_of_requests_is_policed_before_the_arbiter,
        t1_runs_from_the_last_packet,
        the_tail_of_a_burst_is_delivered,
        flow_control_pauses_one_listener,
        what_real_stacks_send_is_understood,
    }
}

fn notices_reach_a_large_group_once_and_in_order(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let crowd = bed.crowd(300)?;
    for member in &crowd {
        member.expect(Kind::Idle)?;
    }
    let by_socket = bed.gateway.count(Some("socket"), "sent/floor")?;
    for talker in &crowd[..5] {
        talker.take_floor()?;
        talker.release()?;
        talker.expect(Kind::Idle)?;
    }
    for member in &crowd[5..] {
        let mut numbers = Vec::new();
        for kind in [Kind::Taken, Kind::Idle].repeat(5) {
            numbers.push(member.expect(kind)?.sequence().unwrap());
        }
        assert!(numbers.windows(2).all(|pair| pair[1] == pair[0] + 1), "{numbers:?}");
        assert!(Member::waiting(&member.floor)?.is_empty());
    }
    if plane != "socket" {
        assert_eq!(
            bed.gateway.count(Some("socket"), "sent/floor")?,
            by_socket,
            "the kernel made every copy"
        );
    }
    Ok(())
}

fn hopeless_requests_are_denied_without_the_arbiter(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = (
        bed.join_with("alice", json!({"priority": 5}))?,
        bed.join_with("bob", json!({"priority": 5}))?,
    );
    let listener = bed.join_with("listener", json!({"receive_only": true}))?;
    let (queuer, chief) = (
        bed.join_with("queuer", json!({"queueing": true}))?,
        bed.join_with("chief", json!({"priority": 6}))?,
    );
    alice.take_floor()?;
    let mut events = bed.gateway.with_api(|api| api.events("/v1/events"))?;

    let mut unaided = None;
    bed.unaided(|| {
        bob.press()?;
        unaided = Some(bob.expect(Kind::Deny)?);
        listener.press()?;
        assert_eq!(listener.expect(Kind::Deny)?.cause(), Some(5));
        Ok(())
    })?;
    bed.counts("detours/denied", 2)?;
    let denied = events.find(|event| event["event"] != "granted").unwrap();
    assert_eq!(
        (&denied["event"], &denied["leg"], &denied["cause"]),
        (&json!("denied"), &json!("bob"), &json!(1))
    );

    // The arbiter must echo Track Info. But for that, its answer is the same to the byte.
    let track = Field::TrackInfo(TrackInfo {
        queueing: false,
        participant_type: String::new(),
        references: vec![1],
    });
    bob.send(&Message::new(Kind::Request, 1).with(track.clone()))?;
    assert_eq!(Some(bob.expect(Kind::Deny)?), unaided.map(|deny| deny.with(track)));

    queuer.press()?;
    queuer.expect(Kind::QueuePositionInfo)?;
    chief.press()?;
    assert_eq!(alice.expect(Kind::Revoke)?.cause(), Some(4));
    bed.counts("detours/denied", 2)
}

fn a_request_right_behind_a_release_is_granted(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = (bed.join("alice")?, bed.join("bob")?);
    // On a busy host the two may be sent too far apart, and then the request is rightly denied.
    eventually("a request was granted", || {
        alice.take_floor()?;
        bed.gateway.while_stopped(|| alice.release().and_then(|()| bob.press()))?;
        Ok(bob.expect(Kind::Granted).ok().map(drop))
    })
}

fn a_flood_of_requests_is_policed_before_the_arbiter(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"max_floor_rate": 10}))?;
    let (alice, _bob) = bed.alice_talks_to_bob()?;
    let flooder = bed.join_with("flooder", json!({"queueing": true}))?;
    let started = Instant::now();
    (0..200).try_for_each(|_| flooder.press())?;
    let passed = eventually("all are counted", || {
        let passed = bed.gateway.count(Some(plane), "received/floor")? - 1;
        Ok((passed + bed.gateway.count(Some(plane), "dropped/floor_rate")? == 200)
            .then_some(passed))
    })?;
    assert!(
        (10..=10 + (10.0 * started.elapsed().as_secs_f64()).ceil() as u64).contains(&passed),
        "{passed} passed"
    );
    alice.take_floor().map(drop)
}

fn t1_runs_from_the_last_packet(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"floor": {"t1_ms": 1500}}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let mut last = Instant::now();
    for sequence in 0..20 {
        std::thread::sleep(std::time::Duration::from_millis(100));
        last = Instant::now();
        relay(&alice, [&bob], &burst(1, sequence..sequence + 1))?;
    }
    alice.expect(Kind::Idle)?;
    assert!(last.elapsed().as_millis() >= 1500);
    Ok(())
}

fn the_tail_of_a_burst_is_delivered(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"floor": {"tail_ms": 2000}}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    alice.release()?;
    alice.expect(Kind::Idle)?;
    relay(&alice, [&bob], &burst(1, 0..3))?;
    bob.take_floor()?;
    alice.say(&rtp(1, 3))?;
    bed.counts("dropped/not_talker", 1)
}

fn flow_control_pauses_one_listener(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let ((alice, bob), carol) = (bed.alice_talks_to_bob()?, bed.join("carol")?);
    let flow = |resume| {
        bob.send(
            &Message::new(Kind::MediaFlowControl, 1)
                .wanting_ack(true)
                .with(Field::MediaFlow(resume)),
        )?;
        bob.expect(Kind::Ack)?;
        bed.gateway.settle()
    };
    flow(false)?;
    relay(&alice, [&carol], &burst(1, 0..3))?;
    flow(true)?;
    relay(&alice, [&carol, &bob], &burst(1, 3..6))
}

fn what_real_stacks_send_is_understood(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, _bob) = (bed.join_with("alice", json!({"priority": 9}))?, bed.join("bob")?);
    // A receiver report; a padded request with an old priority field and an unknown one; a release.
    let datagram = hex::decode(concat!(
        "80c9000100000009",
        "a0cc0005000000094d435054660207006301aa0000000004",
        "94cc0002000000094d435054",
    ))?;
    alice.floor.send_to(&datagram, alice.gateway_floor)?;
    assert_eq!(alice.expect(Kind::Granted)?.priority(), Some(7));
    assert_eq!(alice.expect(Kind::Ack)?.message_type(), Some(4));
    Ok(())
}
