//! Random presses, losses and cuts, after which the sites must agree on one talker.

use floorcast_wire::floor::{Kind, Message};
use rand::prelude::*;
use rand::rngs::SmallRng;
use serde_json::json;

use crate::net::Net;

const USERS: [&str; 8] = ["0a", "0b", "1c", "1d", "2e", "2f", "3g", "3h"];
const PARENTS: [usize; 3] = [0, 1, 0];

fn voices(net: &mut Net) -> Vec<(&'static str, String)> {
    let all = USERS.into_iter().map(|user| (user, net.speak(user)));
    all.filter(|(_, heard)| !heard.is_empty()).collect()
}

fn run(seed: u64) {
    let upstream = json!({
        "timeout_ms": 600,
        "local_fallback": seed & 1 == 0,
        "requests": if seed & 2 == 0 { "forward" } else { "filter" },
    });
    let policy = json!({"t3_ms": 200, "t2_ms": 600_000, "tail_ms": 0});
    let mut net = Net::tree(&PARENTS, policy, upstream, &USERS);
    net.rng = SmallRng::seed_from_u64(seed);
    for round in 0..4 {
        net.loss = if seed & 4 == 0 { 0.0 } else { 0.2 };
        for _ in 0..40 {
            let (user, site) = (*USERS.choose(&mut net.rng).unwrap(), net.rng.random_range(1..4));
            let (priority, parent) = (net.rng.random_range(0..3), PARENTS[site - 1]);
            match net.rng.random_range(0..12) {
                0..5 => net.post(user, net.request(user, priority).encode()),
                5..8 => net.post(user, Message::new(Kind::Release, 0).encode()),
                8 => net.cut(site, parent),
                9 => net.cuts.extend([[(site, parent), (parent, site)][usize::from(priority & 1)]]),
                10 => net.cuts.clear(),
                _ => _ = net.speak(user),
            }
            let pause = net.rng.random_range(0..200);
            net.wait(pause);
        }
        net.loss = 0.0;
        net.cuts.clear();
        net.wait(1500);
        if voices(&mut net).is_empty() {
            net.press(USERS[round * 2 + 1], 0);
        }
        let context = format!("seed {seed}, round {round}");
        let heard = voices(&mut net);
        let [(talker, listeners)] = &heard[..] else { panic!("{context}: {heard:?}") };
        let others: Vec<_> = USERS.into_iter().filter(|user| user != talker).collect();
        assert_eq!(*listeners, others.join(" "), "{context}");
        for site in 0..4 {
            assert_eq!(net.listed(site, "talkers"), format!("sip:{talker}"), "{context}, {site}");
        }
        for user in others {
            let messages = net.messages(user);
            let last = messages.iter().rfind(|own| matches!(own.kind, Kind::Taken | Kind::Idle));
            let is_right = |own: &Message| own.granted_party() == Some(&format!("sip:{talker}"));
            assert!(last.is_none_or(is_right), "{context}: {user} was last told {last:?}");
        }
    }
}

/// `FLOORCAST_TRUNK_SEEDS` asks for more.
#[test]
fn cutting_and_restoring_in_mid_burst_leaves_exactly_one_talker() {
    let seeds = std::env::var("FLOORCAST_TRUNK_SEEDS").map_or(32, |count| count.parse().unwrap());
    (0..seeds).for_each(run);
}
