//! Legs that need their own RTP headers.

use floorcast_rig::rtp;
use floorcast_wire::floor::Kind;
use serde_json::json;

use crate::bed::{Bed, Plane, burst, relay};
use crate::{Outcome, tests};

tests! {
    on EVERY_PLANE {
        a_continuous_stream_carries_one_talker_at_a_time,
        each_leg_gets_its_own_payload_type_numbers,
        a_continuous_stream_runs_on_across_talkers,
        rewriting_is_refused_with_end_to_end_srtp,
    }
}

fn each_leg_gets_its_own_payload_type_numbers(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let numbered = |name, speech, dtmf| {
        bed.join_with(name, json!({"payload_types": {"speech": speech, "dtmf": dtmf}}))
    };
    let (talker, swapped, plain) =
        (numbered("talker", 96, 101)?, numbered("swapped", 101, 96)?, bed.join("plain")?);
    talker.take_floor()?;
    let typed = |second_octet: u8| [&[0x80, second_octet], &rtp(1, 0)[2..]].concat();
    bed.unaided(|| {
        relay(&talker, [&plain], &[0x80 | 96, 96, 101, 13].map(typed))?;
        swapped.hears([0x80 | 101, 101, 96, 13].map(typed))
    })
}

fn a_continuous_stream_runs_on_across_talkers(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = (bed.join("alice")?, bed.join("bob")?);
    let phone = bed.join_with("phone", json!({"continuous_stream": true}))?;
    // Alice's packet 12 is lost. The phone's own burst must leave no gap in what it hears.
    let turns = [
        (&alice, vec![10, 11, 13]),
        (&phone, vec![5, 6]),
        (&bob, vec![65_535, 0]),
        (&alice, vec![14]),
    ];
    for (ssrc, (talker, sequences)) in (1..).zip(&turns) {
        talker.take_floor()?;
        let other = if std::ptr::eq(*talker, &bob) { &alice } else { &bob };
        other.unheard()?;
        relay(
            talker,
            [other],
            &sequences.iter().map(|&sequence| rtp(ssrc, sequence)).collect::<Vec<_>>(),
        )?;
        talker.release()?;
        talker.expect(Kind::Idle)?;
    }

    let heard = (0..6).map(|_| phone.hear()).collect::<anyhow::Result<Vec<_>>>()?;
    let word = |packet: &[u8], index: usize| {
        u32::from_be_bytes(packet[4 * index..][..4].try_into().unwrap())
    };
    let steps = |index| {
        heard.windows(2).map(move |pair| word(&pair[1], index).wrapping_sub(word(&pair[0], index)))
    };
    assert_eq!(steps(0).map(|step| step as u16).collect::<Vec<_>>(), [1, 2, 1, 1, 1]);
    assert!(steps(2).all(|step| step == 0), "one SSRC");
    let ticks: Vec<_> = steps(1).collect();
    assert_eq!(ticks[..2], [320, 640]);
    assert!([ticks[2], ticks[4]].iter().all(|gap| (320..20 * 16_000).contains(gap)), "{ticks:?}");
    assert_eq!(heard.iter().map(|packet| packet[1] >> 7).collect::<Vec<_>>(), [1, 0, 0, 1, 0, 1]);
    assert_eq!(heard[5][12..], rtp(4, 14)[12..]);
    Ok(())
}

fn rewriting_is_refused_with_end_to_end_srtp(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let phone = bed.join_with("phone", json!({"continuous_stream": true}))?;
    assert!(
        bed.call("c", json!({"end_to_end_srtp": true}))
            .unwrap_err()
            .to_string()
            .contains("leg `phone`")
    );
    bed.gateway.delete(&phone.path)?;
    bed.call("c", json!({"end_to_end_srtp": true}))?;
    for (field, value) in
        [("continuous_stream", json!(true)), ("payload_types", json!({"speech": 97}))]
    {
        assert!(
            bed.join_with("phone", json!({field: value})).unwrap_err().to_string().contains(field)
        );
    }
    let (alice, bob) = bed.alice_talks_to_bob()?;
    relay(&alice, [&bob], &burst(1, 0..5))
}

fn a_continuous_stream_carries_one_talker_at_a_time(plane: Plane) -> Outcome {
    for (policy, second_is_heard) in
        [(json!({"max_talkers": 2}), false), (json!({"override": "dual"}), true)]
    {
        let bed = Bed::new(plane)?;
        bed.call("c", json!({"floor": policy}))?;
        let (first, second) =
            (bed.join("first")?, bed.join_with("second", json!({"priority": 1}))?);
        let phone = bed.join_with("phone", json!({"continuous_stream": true}))?;
        first.take_floor()?;
        second.take_floor()?;
        for sequence in 0..3 {
            relay(&first, [&second], &[rtp(1, sequence)])?;
            relay(&second, [&first], &[rtp(2, 100 + sequence)])?;
        }
        let expected: &[u16] = if second_is_heard { &[0, 100, 101, 102] } else { &[0, 1, 2] };
        for &sequence in expected {
            assert_eq!(phone.hear()?[12..], rtp(0, sequence)[12..]);
        }
        bed.counts("dropped/overlap", 6 - expected.len() as u64)?;
    }
    Ok(())
}
