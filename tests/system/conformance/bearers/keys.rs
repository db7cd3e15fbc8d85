//! Bearers under SRTCP.

use std::net::SocketAddr;

use floorcast_rig::{Member, Network};
use floorcast_srtcp::Receiver;
use floorcast_wire::floor::{self, Kind};
use floorcast_wire::mcmc;
use serde_json::json;

use super::air::{Air, CONTROL, FLOOR};
use crate::bed::{Bed, Plane, burst};
use crate::protection::{Holder, key};
use crate::{Outcome, tests};

tests! {
    on HOST_PLANES {
        a_keyed_bearer_gets_one_protected_copy_and_only_it_serves_a_keyed_leg,
    }
}

fn a_keyed_bearer_gets_one_protected_copy_and_only_it_serves_a_keyed_leg(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let alice = bed.join("alice")?;
    let mut bob = Holder::join(&bed, "bob", &key(1), json!({"bearer": "b"}))?;
    for bmsc in [None, Some(SocketAddr::new(Network::CLIENT, 6000))] {
        let mut air = Air::open(&bed, "b", "239.0.0.1", bmsc)?;
        air.next(CONTROL)?;
        assert_eq!(bed.gateway.get(&bob.path)?["delivery"], "unicast");
        air.spec["floor_key"] = json!(key(2));
        let view = bed.gateway.put(&air.path, &air.spec)?;
        assert_eq!(view["floor_key"], json!({"mki": "20000002"}));
        assert_eq!(bed.gateway.get(&bob.path)?["delivery"], "bearer");

        let mut receiver = Receiver::new(&key(2), 1);
        let mut next = |port| anyhow::Ok(receiver.unprotect(&air.next(port)?)?);
        let kind = |datagram: Vec<u8>| floor::messages(&datagram).flatten().next().unwrap().kind;
        assert!(matches!(mcmc::Message::find(&next(CONTROL)?), Some(mcmc::Message::Map { .. })));
        alice.take_floor()?;
        assert_eq!(kind(next(FLOOR)?), Kind::Taken);
        burst(1, 0..4).iter().try_for_each(|packet| alice.say(packet))?;
        air.hears(&burst(1, 0..4))?;
        alice.release()?;
        assert_eq!(kind(next(FLOOR)?), Kind::Idle);
        assert!(Member::waiting(&bob.floor)?.is_empty());
        bed.gateway.delete(&air.path)?;
        assert!(matches!(mcmc::Message::find(&next(FLOOR)?), Some(mcmc::Message::Unmap { .. })));
    }
    alice.take_floor()?;
    bob.gets(&[Kind::Taken])
}
