//! Trunks whose floor messages are values, and floors that are restored with their trunks.

use floorcast_core::floor::{Floor, Output, Policy, Profile, Rank, Uplink};
use floorcast_core::plane::Order;
use floorcast_core::trunk::{Trunking, Upstream};
use floorcast_core::{LegId, Time};
use floorcast_wire::floor::{Field, Kind, Message, TrackInfo};
use serde_json::json;

use crate::net::Net;

/// Stands in for signalling between the two sites.
fn shuttle(net: &mut Net) {
    for _ in 0..3 {
        while let Some(up) = net.sites[1].poll_trunk_message() {
            assert_eq!(up.leg, None);
            net.sites[0].handle_trunk_message("c", Some("far"), &up.message, net.now).unwrap();
        }
        while let Some(down) = net.sites[0].poll_trunk_message() {
            assert_eq!(down.leg.unwrap().as_str(), "far");
            net.sites[1].handle_trunk_message("c", None, &down.message, net.now).unwrap();
        }
        net.wait(100);
    }
}

#[test]
fn an_adapter_carries_a_trunk_in_both_directions() {
    let mut net = Net::new(2, json!({}));
    let far = net.put_leg(0, "far", json!({"media": "0.0.0.0:0", "trunk": "adapter"})).unwrap();
    net.put_call(1, json!({"upstream": {"media": far["media"], "adapter": true}})).unwrap();
    let media = net.view(1)["trunk"]["media"].clone();
    net.put_leg(0, "far", json!({"media": media, "trunk": "adapter"})).unwrap();
    ["0a", "1b"].into_iter().for_each(|user| net.join(user, json!({"queueing": true})));
    shuttle(&mut net);
    net.forget();
    for (user, is_pressed) in [("0a", true), ("1b", true), ("0a", false)] {
        if is_pressed {
            net.press(user, 0)
        } else {
            net.release(user)
        }
        shuttle(&mut net);
    }
    assert_eq!(net.heard("1b"), "Taken sip:0a, QueuePositionInfo 1, Granted 30s");
    assert_eq!(net.speak("1b"), "0a");
    assert!(net.carried.is_empty());

    net.sites[0].set_trunk_state("c", Some("far"), false, net.now).unwrap();
    net.sites[1].set_trunk_state("c", None, false, net.now).unwrap();
    assert_eq!([net.listed(0, "talkers"), net.speak("1b")], ["", ""]);
    assert!(net.sites[0].set_trunk_state("c", Some("0a"), false, net.now).is_err());
}

/// The middle of a chain, whose legs are numbered from `first`: upstream, trunk and a user.
fn middle(first: u64) -> Floor {
    let mut floor = Floor::new(Policy::default(), 1, Time(1));
    let spec = Upstream::by_adapter("192.0.2.1:2".parse().unwrap());
    floor.handle_upstream(Some(Uplink { leg: LegId(first), spec, node: 5, rate: 200 }), Time(1));
    let user = Profile::new("sip:user".parse().unwrap());
    floor.rejoin(LegId(first + 1), Profile { trunk: Trunking::Adapter, ..user.clone() });
    floor.rejoin(LegId(first + 2), user);
    floor
}

fn outputs(floor: &mut Floor) -> Vec<Output> {
    std::iter::from_fn(|| floor.poll_output()).collect()
}

#[test]
fn a_restored_relay_knows_its_talker_and_its_requests() {
    let (mut floor, now) = (middle(10), Time(1));
    let track = TrackInfo { queueing: true, participant_type: String::new(), references: vec![7] };
    let request = Message::new(Kind::Request, 3).with(Field::UserId("sip:far".into()));
    floor.handle_message(LegId(11), &request.with(Field::TrackInfo(track)), now);
    floor.handle_request(LegId(12), Rank::default(), now);
    let grants = outputs(&mut floor).into_iter().filter_map(|output| match output {
        Output::Adapter(LegId(10), request) => Some(Message { kind: Kind::Granted, ..request }),
        _ => None,
    });
    let [far, near] = &grants.collect::<Vec<_>>()[..] else { panic!("two requests go up") };
    floor.handle_message(LegId(10), far, now);

    let stored = serde_json::to_string(&floor.snapshot()).unwrap();
    let snapshot: floorcast_core::floor::Snapshot = serde_json::from_str(&stored).unwrap();
    let moved = snapshot.translate(|leg| (leg.0 < 13).then(|| LegId(leg.0 + 10)), |time| time);
    let mut floor = middle(20);
    floor.restore(moved.clone(), now);
    assert_eq!(floor.snapshot(), moved);
    let done = outputs(&mut floor);
    assert!(done.iter().any(|own| matches!(own, Output::Order(Order::AmendGate(LegId(21), _)))));
    let is_silent = |own: &Output| matches!(own, Output::Order(order) if !matches!(order, Order::Send(..) | Order::Transmit(..)));
    assert!(done.iter().all(is_silent), "{done:?}");
    floor.handle_message(LegId(20), near, now);
    assert_eq!(floor.talkers().map(|talker| talker.leg).collect::<Vec<_>>(), [LegId(22)]);
}
