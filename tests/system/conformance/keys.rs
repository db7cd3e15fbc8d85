//! Legs that talk with a DTMF key.

use floorcast_rig::rtp;
use floorcast_wire::floor::Kind;
use serde_json::json;

use crate::bed::{Bed, Plane, relay, silent};
use crate::{Outcome, tests};

tests! {
    on EVERY_PLANE {
        a_talk_key_takes_the_floor_and_gives_it_up,
    }
}

/// One press as RFC 4733, 2.5.1 has it sent: a start, an update, and the end three times.
pub fn press(event: u8, timestamp: u32) -> [Vec<u8>; 5] {
    [(0x80, 0, 1), (0, 0, 2), (0, 0x80, 3), (0, 0x80, 3), (0, 0x80, 3)].map(
        |(marker, end, length)| {
            let header = [[0x80, marker | 101, 0, length], timestamp.to_be_bytes(), [0, 0, 0, 1]];
            [header.as_flattened(), &[event, end | 10, length, 0]].concat()
        },
    )
}

fn a_talk_key_takes_the_floor_and_gives_it_up(plane: Plane) -> Outcome {
    const STAR: u8 = 10;
    let bed = Bed::new(plane)?;
    let keyed = json!({"floor": null, "talk_key": "*", "payload_types": {"dtmf": 101}});
    let (phone, bob) = (bed.join_with("phone", keyed)?, bed.join("bob")?);
    let dial = |event, timestamp: u32| {
        let mut packets = press(event, timestamp);
        // As some phones do.
        packets[4][4..8].copy_from_slice(&(timestamp + 160).to_be_bytes());
        packets.iter().try_for_each(|part| phone.say(part))
    };
    bob.expect(Kind::Idle)?;

    dial(STAR, 1000)?;
    bob.expect(Kind::Taken)?;
    dial(5, 2000)?;
    bed.counts("received/dtmf", 10)?;
    assert_eq!(bed.gateway.get("/v1/calls/c/floor")?["talkers"][0]["leg"], "phone");
    relay(&phone, [&bob], &[rtp(1, 0)])?;

    dial(STAR, 3000)?;
    bob.expect(Kind::Idle)?;
    bed.counts("received/dtmf", 15)?;
    assert_eq!(bed.gateway.get("/v1/calls/c/floor")?["talkers"], json!([]));
    // Any repeat that had counted would have been told to Bob, with a sequence number of its own.
    bob.take_floor()?;
    bob.release()?;
    assert_eq!(bob.expect(Kind::Idle)?.sequence(), Some(6));
    silent([&bob])
}
