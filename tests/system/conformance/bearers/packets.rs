//! What is sent on a bearer.

use std::net::SocketAddr;

use floorcast_rig::{Network, rtp};
use floorcast_wire::floor::Kind;
use floorcast_wire::mcmc::{Message, Subchannel};
use serde_json::json;

use super::air::{Air, BMSC_PORTS, CONTROL, FLOOR, MEDIA};
use crate::bed::{Bed, Plane, relay};
use crate::{Outcome, tests, tshark};

tests! {
    on EVERY_PLANE {
        tunnels_and_multicast_of_both_ip_versions_carry_a_call [Tshark],
        calls_share_a_bearer_and_are_mapped_until_they_fall_silent,
    }
}

const GROUP: &str = "sip:group@test";

fn map(air: &Air) -> Option<Message> {
    let subchannel = Subchannel { address: air.group, media: (1, MEDIA), floor: Some((3, FLOOR)) };
    Some(Message::Map { group: GROUP.into(), tmgi: vec![0, 0, 1, 0x99, 0xf9, 7], subchannel })
}

fn unmap() -> Option<Message> {
    Some(Message::Unmap { group: GROUP.into() })
}

fn tunnels_and_multicast_of_both_ip_versions_carry_a_call(plane: Plane) -> Outcome {
    let bed = Bed::on(Network::new()?, plane, "--ttl 17")?;
    bed.call("c", json!({"floor": {"acknowledge": true, "t20_ms": 600_000}}))?;
    let (alice, bob) = (bed.join("alice")?, bed.join_at(Network::CLIENT6, "c", "bob", json!({}))?);
    let (four, six) = (Some(Network::CLIENT), Some(Network::CLIENT6));
    let courses = [
        ("239.129.2.3", None),
        ("ff3e::8000:1", None),
        ("239.0.0.4", four),
        ("ff3e::4", four),
        ("239.0.0.6", six),
        ("ff3e::6", six),
    ];
    let (tap, mut bearers) = (bed.tap()?, Vec::new());
    for ((group, host), port) in courses.into_iter().zip(BMSC_PORTS) {
        let air = Air::open(&bed, &format!("b{port}"), group, host.map(|ip| (ip, port).into()))?;
        assert_eq!(Message::find(&air.next(CONTROL)?), map(&air));
        bearers.push(air);
    }

    alice.take_floor()?;
    bearers.iter().try_for_each(|air| air.expect(Kind::Taken))?;
    let odd_and_even = [rtp(1, 0), rtp(1, 1)[..72].to_vec()];
    bed.unaided(|| {
        relay(&alice, [&bob], &odd_and_even)?;
        bearers.iter().try_for_each(|air| air.hears(&odd_and_even))
    })?;
    bed.counts("sent/voice", 14)?;
    assert_eq!(bed.gateway.count(Some(plane), "sent/voice")?, 14);
    alice.release()?;
    bearers.iter().try_for_each(|air| air.expect(Kind::Idle))?;
    bed.gateway.delete(&bearers[0].path)?;
    bed.gateway.delete("/v1/calls/c")?;
    for air in &bearers {
        assert_eq!(Message::find(&air.next(FLOOR)?), unmap());
    }

    let rules = ["udp.port==6000-6009,ip", "udp.port==5000,rtp", "udp.port==5002-5004,rtcp"];
    let fields = [
        "eth.dst",
        "ip.dst",
        "ipv6.dst",
        "ip.ttl",
        "ipv6.hlim",
        "ip.checksum.status",
        "udp.checksum.status",
        "rtp.seq",
        "rtcp.app.name",
        "rtcp.app.subtype",
        "_ws.malformed",
    ];
    let filter = "udp.dstport >= 5000 && udp.dstport <= 5004";
    let mut lines = tshark::dissect_as(&tap, &rules, filter, &fields)?;
    let headers = [
        "01:00:5e:01:02:03|239.129.2.3||17||1|1",
        "33:33:80:00:00:01||ff3e::8000:1||17||1",
        "02:00:00:00:00:02|198.18.0.2,239.0.0.4||17,17||1,1|1,1",
        "02:00:00:00:00:02|198.18.0.2|ff3e::4|17|17|1|1,1",
        "02:00:00:00:00:02|239.0.0.6|2001:db8::2|17|17|1|1,1",
        "02:00:00:00:00:02||2001:db8::2,ff3e::6||17,17||1,1",
    ];
    let payloads = ["|MCMC|0", "|MCPT|2", "0||", "1||", "|MCPT|5", "|MCMC|1"];
    let line = |headers| payloads.map(|payload| format!("{headers}|{payload}|"));
    let mut expected: Vec<_> = headers.into_iter().flat_map(line).collect();
    lines.sort();
    expected.sort();
    assert_eq!(lines, expected);

    // The host's sockets split what is too large for the link once it is in a tunnel.
    bed.call("c", json!({}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let (air, large) = (&bearers[3], [[rtp(1, 2), vec![7; 1399]].concat()]);
    bed.gateway.put(&air.path, &air.spec)?;
    relay(&alice, [&bob], &large)?;
    air.hears(&large)
}

fn calls_share_a_bearer_and_are_mapped_until_they_fall_silent(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let mut air = Air::open(&bed, "b", "239.0.0.1", Some(SocketAddr::new(Network::CLIENT, 6000)))?;

    bed.call("other", json!({"group": "sip:other@test"}))?;
    let beside = json!({
        "tmgi": air.spec["tmgi"], "multicast": air.group, "bmsc": air.spec["bmsc"],
        "media_port": 5010, "payload_types": {"speech": 99},
    });
    bed.gateway.put("/v1/calls/other/bearers/b", &beside)?;
    let numbered = json!({"payload_types": {"speech": 96}});
    let carol = bed.join_at(Network::CLIENT, "other", "carol", numbered)?;
    let _dave = bed.join_at(Network::CLIENT, "other", "dave", json!({}))?;
    carol.take_floor()?;
    assert_eq!(air.next(5010)?[..2], [0x82, 204], "Floor Taken shares the port of voice");
    carol.say(&rtp(1, 0))?;
    assert_eq!(air.next(5010)?, [&[0x80, 99], &rtp(1, 0)[2..]].concat());

    let (alice, _bob) = bed.alice_talks_to_bob()?;
    air.expect(Kind::Taken)?;
    (air.spec["t15_ms"], air.spec["t16_ms"], air.spec["t17_ms"]) =
        (50.into(), 20.into(), 10.into());
    bed.gateway.put(&air.path, &air.spec)?;
    // These outlast T15, which a talker keeps from ending.
    for _ in 0..6 {
        assert_eq!(Message::find(&air.next(CONTROL)?), map(&air));
    }
    alice.release()?;
    air.expect(Kind::Idle)?;
    for _ in 0..3 {
        assert_eq!(Message::find(&air.next(FLOOR)?), unmap());
    }
    assert_eq!(bed.gateway.get(&air.path)?["mapped"], false);
    alice.take_floor()?;
    assert_eq!(Message::find(&air.next(CONTROL)?), map(&air));
    air.expect(Kind::Taken)?;

    bed.call("c", json!({"group": "sip:renamed@test"}))?;
    assert_eq!(Message::find(&air.next(FLOOR)?), unmap());
    let next = Message::find(&air.next(CONTROL)?);
    assert!(matches!(next, Some(Message::Map { group, .. }) if group == "sip:renamed@test"));
    Ok(())
}
