//! What the gateway sends, as tshark reads it.

use floorcast_rig::{Member, Network, Tap, rtp};
use floorcast_wire::floor::{CancelPurpose, Field, Indicator, Kind, Message, TrackInfo};
use serde_json::json;

use crate::bed::{Bed, Plane, relay};
use crate::{Outcome, tests, tshark};

tests! {
    on EVERY_PLANE {
        headers_have_valid_checksums_our_ttl_and_the_calls_dscp [Tshark],
        request_queue_override_and_cancel_read_right [Tshark],
        dual_floor_and_several_talkers_read_right [Tshark],
    }
}

fn headers_have_valid_checksums_our_ttl_and_the_calls_dscp(plane: Plane) -> Outcome {
    let bed = Bed::on(Network::new()?, plane, "--ttl 17")?;
    bed.call("c", json!({"dscp": 34, "emergency_dscp": 56}))?;
    let talker =
        bed.join_with("talker", json!({"level": "emergency", "payload_types": {"speech": 96}}))?;
    let own_header = json!({"payload_types": {"speech": 97}, "continuous_stream": true});
    let four = bed.join("four")?;
    let six = bed.join_at(Network::CLIENT6, "c", "six", own_header)?;
    talker.take_floor()?;

    let tap = bed.tap()?;
    let say_odd_and_even = || {
        relay(&talker, [&four], &[rtp(1, 0), rtp(1, 1)[..72].to_vec()])?;
        six.hear().and(six.hear())
    };
    say_odd_and_even()?;
    talker.send(&Message::new(Kind::Request, 1).with(Field::Indicator(Indicator::EMERGENCY)))?;
    talker.expect(Kind::Granted)?;
    say_odd_and_even()?;

    let fields = [
        "ip.ttl",
        "ip.dsfield.dscp",
        "ip.checksum.status",
        "ipv6.hlim",
        "ipv6.tclass.dscp",
        "udp.checksum.status",
        "rtp.p_type",
    ];
    let mut lines = tshark::dissect(&tap, "rtp && eth.src == 02:00:00:00:00:01", &fields)?;
    lines.sort();
    let expected = ["17|34|1|||1|96", "17|56|1|||1|96", "|||17|34|1|97", "|||17|56|1|97"];
    assert_eq!(lines, expected.iter().flat_map(|line| [*line; 2]).collect::<Vec<_>>());
    Ok(())
}

/// tshark's fields, and this test's short names for them.
const FIELDS: [(&str, &str); 20] = [
    ("rtcp.app.subtype", "type"),
    ("rtcp.app_data.mcptt.duration", "duration"),
    ("rtcp.app_data.mcptt.priority", "priority"),
    ("rtcp.mcptt.granted_partys_id", "party"),
    ("rtcp.app_data.mcptt.perm_to_req_floor", "may_request"),
    ("rtcp.app_data.mcptt.msg_seq_num", "sequence"),
    ("rtcp.app_data.mcptt.rej_cause.floor_deny", "deny"),
    ("rtcp.app_data.mcptt.rej_cause.floor_revoke", "revoke"),
    ("rtcp.mcptt.rej_phrase", "phrase"),
    ("rtcp.app_data.mcptt.queue_pos_inf", "position"),
    ("rtcp.app_data.mcptt.queue_pri_lev", "at"),
    ("rtcp.app_data.mcptt.source", "source"),
    ("rtcp.app_data.mcptt.msg_type", "acks"),
    ("rtcp.app_data.mcptt.user_id", "user"),
    ("rtcp.app_data.mcptt.rtcp", "ssrc"),
    ("rtcp.app_data.mcptt.floor_participant_ref", "track"),
    ("rtcp.mcptt.fld_val", "other"),
    ("rtcp.app_data.mcptt.floor_ind", "indicator"),
    ("_ws.malformed", "MALFORMED"),
    ("_ws.expert.message", "COMPLAINT"),
];

/// Every floor message that was sent to each of `members`, in tshark's words.
fn transcripts<const N: usize>(
    bed: &Bed,
    tap: &Tap,
    members: [&Member; N],
) -> anyhow::Result<[Vec<String>; N]> {
    // This message takes the same lane as all before it, so it arrives last.
    let last = bed.join("last")?;
    last.expect(Kind::Idle)?;
    let fields: Vec<_> =
        ["udp.dstport"].into_iter().chain(FIELDS.map(|(field, _)| field)).collect();
    let filter = r#"rtcp.app.name == "MCPT" && ip.src == 198.18.0.1 && udp.checksum.status == 1"#;
    let lines = tshark::dissect(tap, filter, &fields)?;
    Ok(members.map(|member| {
        let port = format!("{}|", member.floor.local_addr().unwrap().port());
        let describe = |line: &str| {
            let named = FIELDS.iter().zip(line.split('|')).filter(|(_, value)| !value.is_empty());
            named.map(|((_, name), value)| format!("{name}={value}")).collect::<Vec<_>>().join(" ")
        };
        lines.iter().filter_map(|line| line.strip_prefix(&port)).map(describe).collect()
    }))
}

/// TS 23.179, 10.9.1.3.1, 10.9.1.3.2.1, 10.9.1.3.3 and 10.9.1.3.4.1.
fn request_queue_override_and_cancel_read_right(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call(
        "c",
        json!({"floor": {"t2_ms": 45_000, "t8_ms": 600_000, "t3_ms": 600_000, "t20_ms": 600_000}}),
    )?;
    let tap = bed.tap()?;
    let a = bed.join_with("a", json!({"priority": 3}))?;
    let b = bed.join_with("b", json!({"priority": 2, "queueing": true}))?;
    let chief = bed.join_with("chief", json!({"priority": 9, "dispatcher": true}))?;

    a.take_floor()?;
    // Wireshark 4.0 misreads a participant type that needs no padding.
    let track =
        TrackInfo { queueing: true, participant_type: "crew1".into(), references: vec![77] };
    b.send(&Message::new(Kind::Request, 2).with(Field::Priority(2)).with(Field::TrackInfo(track)))?;
    b.expect(Kind::QueuePositionInfo)?;
    chief.send(
        &Message::new(Kind::QueuedRequests, 3).with(Field::CancelPurpose(CancelPurpose::REQUEST)),
    )?;
    chief.expect(Kind::QueuedRequests)?;
    chief.press()?;
    a.expect(Kind::Revoke)?;
    a.send(&Message::new(Kind::Release, 1).wanting_ack(true))?;
    chief.expect(Kind::Granted)?;
    a.expect(Kind::Ack)?;
    a.press()?;
    a.expect(Kind::Deny)?;
    chief.release()?;
    chief.expect(Kind::Idle)?;

    let [to_a, to_b, to_chief] = transcripts(&bed, &tap, [&a, &b, &chief])?;
    // Wireshark 4.0 does not know fields 21 and 23, of message type 14, and shows their raw values.
    let taken = |user, sequence| {
        format!(
            "type=2 party=sip:{user}@test may_request=1 sequence={sequence} ssrc=1 indicator=32768"
        )
    };
    let idle = |sequence| format!("type=5 sequence={sequence} indicator=32768");
    assert_eq!(
        to_a,
        [
            &idle(1),
            "type=1 duration=45 priority=3 ssrc=1 indicator=32768",
            "type=6 revoke=4",
            "type=10 source=2 acks=4",
            &taken("chief", 5),
            "type=3 deny=1 phrase=Busy",
            &idle(6),
        ]
    );
    assert_eq!(
        to_b,
        [
            &idle(2),
            &taken("a", 4),
            "type=9 position=1 at=2 track=77 indicator=33792",
            "type=14 track=77 other=0002 COMPLAINT=Unknown field",
            "type=9 position=254 at=0 track=77 indicator=33792",
            &taken("chief", 5),
            &idle(6),
        ]
    );
    assert_eq!(
        to_chief,
        [
            &idle(3),
            &taken("a", 4),
            "type=14 other=0001,0000 COMPLAINT=Unknown field,Unknown field",
            "type=1 duration=45 priority=9 ssrc=1 indicator=32768",
            &idle(6),
        ]
    );
    Ok(())
}

/// TS 23.179, 10.9.1.3.2.2, and TS 24.380, 6.3.4.4.7a.
fn dual_floor_and_several_talkers_read_right(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (a, b, c) = (bed.join("a")?, bed.join_with("b", json!({"priority": 1}))?, bed.join("c")?);
    c.expect(Kind::Idle)?;
    let tap = bed.tap()?;
    for policy in [json!({"override": "dual"}), json!({"max_talkers": 2})] {
        bed.call("c", json!({"floor": policy}))?;
        a.take_floor()?;
        b.take_floor()?;
        b.release()?;
        b.expect(Kind::Taken)?;
        a.release()?;
        floorcast_rig::eventually("the floor is idle", || {
            Ok((bed.gateway.get("/v1/calls/c/floor")?["talkers"] == json!([])).then_some(()))
        })?;
    }
    let [to_c] = transcripts(&bed, &tap, [&c])?;
    assert_eq!(
        to_c,
        [
            "type=2 party=sip:a@test may_request=1 sequence=4 ssrc=1 indicator=32768",
            "type=2 party=sip:b@test may_request=1 sequence=5 ssrc=1 indicator=33280",
            "type=5 sequence=6 indicator=33280",
            "type=2 party=sip:a@test may_request=1 sequence=7 ssrc=1 indicator=32768",
            "type=5 sequence=8 indicator=32768",
            "type=2 party=sip:a@test may_request=1 sequence=9 user=sip:a@test ssrc=1,1 indicator=32896",
            "type=2 party=sip:b@test may_request=1 sequence=10 user=sip:a@test,sip:b@test ssrc=1,1,1 indicator=32896",
            "type=15 user=sip:b@test ssrc=1 indicator=32896",
            "type=5 sequence=12 indicator=32896",
        ]
    );
    Ok(())
}
