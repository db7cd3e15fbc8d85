//! Whose voice is forwarded, and to whom.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use floorcast_client::voice;
use floorcast_rig::{Network, rtp};
use floorcast_wire::floor::Kind;
use serde_json::json;

use crate::bed::{Bed, Plane, burst, relay, silent};
use crate::{Outcome, captures, tests};

tests! {
    on EVERY_PLANE {
        real_captures_reach_100_sockets_exactly_once_and_in_order [Captures],
        only_the_talker_is_heard_and_by_everyone_else,
        calls_are_kept_apart_even_for_one_client_address,
        other_traffic_passes_untouched,
        a_gate_shuts_by_itself_at_the_burst_limit,
        a_talkers_rate_is_policed_with_room_for_a_jitter_burst,
        two_talkers_reach_their_own_audiences,
    }
    on KERNEL_PLANES {
        voice_does_not_wake_the_daemon,
    }
}

fn real_captures_reach_100_sockets_exactly_once_and_in_order(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (talker, listeners) = (bed.join("talker")?, bed.crowd(100)?);
    talker.take_floor()?;
    let mut said = 0;
    for name in ["amr-wb-octet-aligned-ekiga.pcap", "g711u-cisco.pcap", "g711a-sipp.pcap"] {
        let packets: Vec<_> =
            voice::load(&captures().join(name), 0)?.into_iter().map(|(_, packet)| packet).collect();
        assert!(packets.len() > 200, "{name} has only {} packets", packets.len());
        bed.unaided(|| relay(&talker, &listeners, &packets))?;
        said += packets.len() as u64;
    }
    bed.counts("sent/voice", 100 * said)?;
    assert_eq!(bed.gateway.count(Some(plane), "sent/voice")?, 100 * said);
    silent(listeners.iter().chain([&talker]))
}

fn only_the_talker_is_heard_and_by_everyone_else(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob, crowd) = (bed.join("alice")?, bed.join("bob")?, bed.crowd(100)?);
    alice.say(&rtp(1, 0))?;
    bed.counts("dropped/not_talker", 1)?;

    alice.take_floor()?;
    bob.say(&rtp(2, 0))?;
    assert_eq!(bob.expect(Kind::Revoke)?.cause(), Some(3));
    bed.unaided(|| relay(&alice, crowd.iter().chain([&bob]), &burst(1, 1..40)))?;
    alice.release()?;
    alice.expect(Kind::Idle)?;

    crowd[0].take_floor()?;
    alice.say(&rtp(1, 40))?;
    relay(&crowd[0], crowd[1..].iter().chain([&alice, &bob]), &burst(3, 0..40))?;
    bed.counts("dropped/not_talker", 3)?;
    bed.counts("sent/voice", 79 * 101)?;
    silent(crowd.iter().chain([&alice, &bob]))
}

fn calls_are_kept_apart_even_for_one_client_address(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    // Enough calls that some share their first choice of ports with Alice's.
    let mut others = Vec::new();
    for call in (0..16).map(|index| format!("other{index}")) {
        bed.call(&call, json!({}))?;
        let again = bed.join_at(Network::CLIENT, &call, "alice", alice.spec.clone())?;
        assert_ne!(again.gateway_media, alice.gateway_media);
        alice.media.send_to(&rtp(9, 0), again.gateway_media)?;
        others.push(bed.join_at(Network::CLIENT, &call, "carol", json!({}))?);
    }
    relay(&alice, [&bob], &burst(1, 0..10))?;
    bed.counts("dropped/not_talker", 16)?;
    silent(others.iter().chain([&alice, &bob]))
}

fn other_traffic_passes_untouched(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let (host, port) = (&bed.network.gateway, alice.gateway_media.port());
    host.run("ip address add 198.18.0.9/16 dev gw0")?;
    for (ip, port) in
        [(Network::GATEWAY, 5060), (Network::GATEWAY, port + 3), ("198.18.0.9".parse()?, port)]
    {
        let (service, mut buffer) = (host.bind((ip, port))?, [0; 100]);
        alice.media.send_to(&rtp(1, 0), (ip, port))?;
        let (len, from) = service.recv_from(&mut buffer)?;
        assert_eq!((&buffer[..len], from), (&rtp(1, 0)[..], alice.media.local_addr()?));
    }
    let service = host.within(|| TcpListener::bind(alice.gateway_media))?;
    bed.network
        .clients
        .within(|| TcpStream::connect(alice.gateway_media))?
        .write_all(b"over TCP")?;
    let mut text = String::new();
    service.accept()?.0.read_to_string(&mut text)?;
    assert_eq!(text, "over TCP");
    silent([&bob])
}

fn a_gate_shuts_by_itself_at_the_burst_limit(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"floor": {"t2_ms": 700, "t3_ms": 300}}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    bed.unaided(|| {
        relay(&alice, [&bob], &burst(1, 0..1))?;
        sleep(Duration::from_millis(1000));
        alice.say(&rtp(1, 1))
    })?;
    bed.counts("dropped/not_talker", 1)?;
    assert_eq!(alice.expect(Kind::Revoke)?.cause(), Some(2));
    silent([&bob])
}

fn a_talkers_rate_is_policed_with_room_for_a_jitter_burst(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.gateway.put("/v1/calls/c", &json!({"group": "sip:defaults@test"}))?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    relay(&alice, [&bob], &burst(1, 0..300))?;

    bed.call("slow", json!({"max_packet_rate": 20}))?;
    let join = |name| bed.join_at(Network::CLIENT, "slow", name, json!({}));
    let (flooder, _listener) = (join("flooder")?, join("listener")?);
    flooder.take_floor()?;
    let started = Instant::now();
    burst(2, 0..200).iter().try_for_each(|packet| flooder.say(packet))?;
    let passed = floorcast_rig::eventually("all are counted", || {
        let passed = bed.gateway.count(None, "received/voice")? - 300;
        Ok((passed + bed.gateway.count(None, "dropped/voice_rate")? == 200).then_some(passed))
    })?;
    let allowed = 20 + (20.0 * started.elapsed().as_secs_f64()).ceil() as u64;
    assert!((20..=allowed).contains(&passed), "{passed} packets passed");
    Ok(())
}

fn two_talkers_reach_their_own_audiences(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    bed.call("c", json!({"floor": {"override": "dual"}}))?;
    let (first, chief) = (bed.join("first")?, bed.join_with("chief", json!({"priority": 9}))?);
    let hearing = |whom| bed.join_with(whom, json!({"hears": whom}));
    let (both, of_chief, of_first) =
        (hearing("both")?, hearing("overriding")?, hearing("overridden")?);
    first.take_floor()?;
    chief.take_floor()?;
    bed.unaided(|| {
        relay(&first, [&chief, &both, &of_first], &burst(1, 0..5))?;
        relay(&chief, [&first, &both, &of_chief], &burst(2, 0..5))
    })?;
    chief.release()?;
    chief.expect(Kind::Idle)?;
    relay(&first, [&chief, &both, &of_first, &of_chief], &burst(1, 5..10))?;
    silent([&first, &chief, &both, &of_first, &of_chief])
}

fn voice_does_not_wake_the_daemon(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let wakes = || -> anyhow::Result<u64> {
        let mut total = 0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", bed.gateway.pid()))? {
            let status = std::fs::read_to_string(thread?.path().join("status"))?;
            let switches =
                status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
            total += switches.unwrap().trim().parse::<u64>()?;
        }
        Ok(total)
    };
    let before = wakes()?;
    for packet in burst(1, 0..500) {
        relay(&alice, [&bob], &[packet])?;
        sleep(Duration::from_millis(1));
    }
    let woken = wakes()? - before;
    // The burst's first packet does, and so may the host's news of its own interfaces.
    assert!(woken < 25, "500 packets woke the daemon {woken} times");
    Ok(())
}
