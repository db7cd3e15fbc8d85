//! Large groups, many talkers at once, churn and full queues: nothing is lost or repeated.

use std::net::UdpSocket;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::ensure;
use floorcast_rig::{Member, Network, eventually, rtp};
use floorcast_wire::floor::Kind;
use serde_json::json;

use crate::bed::{Bed, Plane, add_second_link, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    on EVERY_PLANE {
        ten_thousand_listeners_lose_and_repeat_nothing,
        packets_of_64_talkers_in_one_poll_lose_and_repeat_nothing,
        joins_and_leaves_in_mid_burst_disturb_nobody,
        a_removed_listener_stops_at_once_and_ended_calls_leave_nothing,
    }
    on TC {
        a_queue_that_drops_its_oldest_is_counted_too,
        a_jammed_lane_spills_and_does_not_hold_up_a_grant,
    }
    on HOST_PLANES {
        what_the_driver_refuses_is_counted_and_not_claimed_as_sent,
        a_slow_link_is_waited_for,
    }
    on DPDK {
        a_port_that_takes_nothing_is_waited_for_and_then_counted,
    }
}

/// Held by a test that opens thousands of sockets, so that two do not exhaust the descriptors.
static MANY_SOCKETS: Mutex<()> = Mutex::new(());

/// Listeners with one socket each and no floor control.
fn audience(bed: &Bed, call: &str, count: u16) -> anyhow::Result<Vec<UdpSocket>> {
    let listener = |index| {
        let socket = bed.network.clients.bind((Network::routed(index), 0))?;
        let leg = json!({"user": "sip:listener@test", "media": socket.local_addr()?});
        bed.gateway.put(&format!("/v1/calls/{call}/legs/{index}"), &leg)?;
        Ok(socket)
    };
    (0..count).map(listener).collect()
}

/// A bed whose calls have such listeners from the file, which for thousands is much quicker.
fn crowded(
    plane: Plane,
    calls: &[String],
    each: u16,
) -> anyhow::Result<(Bed, Vec<Vec<UdpSocket>>)> {
    let (network, mut text, mut audiences) = (Network::new()?, String::new(), Vec::new());
    for call in calls {
        let bind = |index| network.clients.bind((Network::routed(index), 0));
        let listeners = (0..each).map(bind).collect::<anyhow::Result<Vec<_>>>()?;
        text += &format!(
            "[calls.{call}]
group = 'sip:group@test'
"
        );
        for (index, listener) in listeners.iter().enumerate() {
            let media = listener.local_addr()?;
            text += &format!(
                "legs.{index} = {{ user = 'sip:listener@test', media = '{media}' }}
"
            );
        }
        audiences.push(listeners);
    }
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, text)?;
    let bed = Bed::on(network, plane, &format!("--config {}", file.path().display()))?;
    Ok((bed, audiences))
}

#[derive(Debug, thiserror::Error)]
#[error("listener {0} lacks a packet")]
struct Loss(usize);

fn each_has_exactly(listeners: &[UdpSocket], packets: &[Vec<u8>]) -> Outcome {
    for (index, listener) in listeners.iter().enumerate() {
        let mut buffer = [0; 100];
        let next = || listener.recv(&mut buffer).ok().map(|len| buffer[..len].to_vec());
        let mut heard: Vec<_> = std::iter::from_fn(next).take(packets.len()).collect();
        heard.extend(Member::waiting(listener)?);
        let mut due = packets.iter();
        let is_in_turn = heard.iter().all(|own| due.any(|packet| packet == own));
        ensure!(is_in_turn, "listener {index} heard {heard:02x?}\nin place of {packets:02x?}");
        ensure!(heard.len() == packets.len(), Loss(index));
    }
    Ok(())
}

/// Runs a test that fills the driver's ring. XDP cannot make a refused copy again if the kernel
/// does not report it, so an attempt that loses a packet while copies went unconfirmed is repeated,
/// twice at most.
fn with_a_full_ring(
    plane: Plane,
    calls: &[String],
    each: u16,
    test: impl Fn(&Bed, &[Vec<UdpSocket>]) -> Outcome,
) -> Outcome {
    let (_alone, mut repeats) = (MANY_SOCKETS.lock(), 0..2);
    loop {
        let (bed, audiences) = crowded(plane, calls, each)?;
        let Err(error) = test(&bed, &audiences) else { return Ok(()) };
        let error = error.context(bed.status());
        let is_excused = error.is::<Loss>() && bed.gateway.count(None, "detours/unconfirmed")? > 0;
        if !is_excused || repeats.next().is_none() {
            return Err(error);
        }
        eprintln!("REPEATED, since the kernel left copies unconfirmed: {error:#}");
    }
}

fn ten_thousand_listeners_lose_and_repeat_nothing(plane: Plane) -> Outcome {
    with_a_full_ring(plane, &["c".into()], 10_000, |bed, audiences| {
        let talker = bed.join("talker")?;
        talker.take_floor()?;
        // Five at a time: on a busy host a longer backlog gets so old that a full ring is not waited for.
        bed.unaided(|| {
            burst(1, 0..20).chunks(5).try_for_each(|packets| {
                packets.iter().try_for_each(|packet| talker.say(packet))?;
                each_has_exactly(&audiences[0], packets)
            })
        })?;
        bed.counts("sent/voice", 200_000)
    })
}

fn packets_of_64_talkers_in_one_poll_lose_and_repeat_nothing(plane: Plane) -> Outcome {
    let names: Vec<_> = (0..64).map(|index| format!("call{index}")).collect();
    with_a_full_ring(plane, &names, 100, |bed, audiences| talk_at_once(bed, &names, audiences))
}

fn talk_at_once(bed: &Bed, names: &[String], audiences: &[Vec<UdpSocket>]) -> Outcome {
    let mut calls = Vec::new();
    for (call, listeners) in names.iter().zip(audiences) {
        bed.call(call, json!({}))?;
        let talker = bed.join_at(Network::CLIENT, call, "talker", json!({}))?;
        talker.take_floor()?;
        calls.push((talker, listeners));
    }
    // A shut token bucket holds the packets. Opened, it puts them all in the gateway's ring before
    // the kernel polls that, once another packet comes to shift them.
    let (clients, packets) = (&bed.network.clients, burst(1, 0..3));
    let shift = || {
        clients
            .bind("0.0.0.0:0")
            .and_then(|socket| Ok(socket.send_to(&[0; 200], (Network::GATEWAY, 9))?))
    };
    clients.run("ip neighbour replace 198.18.0.1 lladdr 2:0:0:0:0:1 dev cl0; tc qdisc add dev cl0 root tbf rate 8bit burst 250 limit 1m")?;
    shift()?;
    for packet in &packets {
        calls.iter().try_for_each(|(talker, _)| talker.say(packet))?;
    }
    assert_eq!(bed.gateway.count(None, "received/voice")?, 0);
    bed.unaided(|| {
        clients.run("tc qdisc change dev cl0 root tbf rate 10gbit burst 1m limit 1m")?;
        shift()?;
        calls.iter().try_for_each(|(_, listeners)| each_has_exactly(listeners, &packets))
    })?;
    bed.counts("sent/voice", 64 * 100 * 3)
}

fn joins_and_leaves_in_mid_burst_disturb_nobody(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let talker = bed.join("talker")?;
    let visitor = |index: u32| format!("/v1/calls/c/legs/visitor{}", index % 200);
    let arrive = |index: u32| {
        let leg = json!({"user": "sip:visitor@test", "media": format!("{}:9", Network::routed(index as u16))});
        bed.gateway.put(&visitor(index), &leg).map(drop)
    };
    // Steady listeners sit among the visitors, in rows that come and go around them.
    let mut steady = Vec::new();
    for index in 0..200 {
        arrive(index)?;
        if index % 50 == 0 {
            steady.push(bed.join(&format!("steady{index}"))?);
        }
    }
    talker.take_floor()?;

    let is_churning = AtomicBool::new(true);
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            let outcome =
                (1..6).map(|round| 200 * round..200 * round + 200).try_for_each(|mut visitors| {
                    visitors.clone().try_for_each(|index| bed.gateway.delete(&visitor(index)))?;
                    visitors.try_for_each(arrive)
                });
            is_churning.store(false, Ordering::Relaxed);
            outcome
        });
        let rounds = (0..u16::MAX / 4).take_while(|_| is_churning.load(Ordering::Relaxed));
        rounds
            .into_iter()
            .try_for_each(|round| relay(&talker, &steady, &burst(1, 4 * round..4 * round + 4)))?;
        churn.join().unwrap()
    })?;
    assert!(
        bed.gateway.count(None, "received/voice")? >= 40,
        "the burst did not overlap the churn"
    );
    silent(&steady)
}

fn a_removed_listener_stops_at_once_and_ended_calls_leave_nothing(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (alice, bob) = bed.alice_talks_to_bob()?;
    let carol = bed.join("carol")?;
    relay(&alice, [&bob, &carol], &burst(1, 0..3))?;
    bed.gateway.delete(&carol.path)?;
    relay(&alice, [&bob], &burst(1, 3..6))?;
    bed.counts("sent/voice", 9)?;
    silent([&carol])?;

    bed.gateway.delete("/v1/calls/c")?;
    let metrics = bed.gateway.get("/metrics")?;
    let records: Vec<_> = metrics
        .as_str()
        .unwrap()
        .lines()
        .filter(|line| line.starts_with("floorcast_records"))
        .collect();
    assert!(records.len() == 5 && records.iter().all(|line| line.ends_with(" 0")), "{records:?}");
    let successor = bed.network.gateway.bind(alice.gateway_media)?;
    alice.say(&rtp(1, 6))?;
    assert_eq!(successor.recv(&mut [0; 100])?, 73, "the port is free for others");
    Ok(())
}

/// XDP bypasses the queueing discipline; its retries are exercised by the large groups.
fn a_slow_link_is_waited_for(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (talker, listeners) = (bed.join("talker")?, audience(&bed, "c", 200)?);
    talker.take_floor()?;
    bed.network.gateway.run("tc qdisc add dev gw0 root tbf rate 10mbit burst 2000 limit 2000")?;
    let packets = burst(1, 0..10);
    packets.iter().try_for_each(|packet| talker.say(packet))?;
    each_has_exactly(&listeners, &packets)?;
    bed.counts("sent/voice", 2000)?;
    assert!(plane == "xdp" || bed.gateway.count(None, "detours/retried")? > 0);
    Ok(())
}

fn what_the_driver_refuses_is_counted_and_not_claimed_as_sent(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (talker, listeners) = (bed.join("talker")?, bed.crowd(70)?);
    talker.take_floor()?;
    listeners.iter().try_for_each(|listener| listener.expect(Kind::Taken).map(drop))?;
    let Network { gateway, clients } = &bed.network;
    clients.run(
        "ip neighbour replace 198.18.0.1 lladdr 2:0:0:0:0:1 dev cl0; ethtool -K cl0 gro off",
    )?;
    gateway.run("tc qdisc add dev gw0 root pfifo limit 0")?;
    burst(1, 0..5).iter().try_for_each(|packet| talker.say(packet))?;
    bed.counts("dropped/refused", 350)?;
    bed.counts("sent/voice", 0)?;

    gateway.run("tc qdisc del dev gw0 root")?;
    clients.run("ethtool -K cl0 gro on")?;
    relay(&talker, &listeners, &burst(1, 5..10))
}

fn a_queue_that_drops_its_oldest_is_counted_too(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (talker, _listeners) = (bed.join("talker")?, audience(&bed, "c", 100)?);
    talker.take_floor()?;
    bed.network.gateway.run(
        "tc qdisc add dev gw0 root handle 1: tbf rate 8bit burst 120 limit 1m
         tc qdisc add dev gw0 parent 1: pfifo_head_drop limit 10",
    )?;
    talker.say(&rtp(1, 0))?;
    let refused = eventually("all are counted", || {
        let [sent, refused] = ["sent/voice", "dropped/refused"]
            .map(|counter| bed.gateway.count(None, counter).unwrap());
        Ok((sent + refused == 100).then_some(refused))
    })?;
    assert!(refused >= 89, "only {refused} were counted as refused");
    Ok(())
}

/// The lanes are the same on XDP, but only a queueing discipline can jam one on purpose.
fn a_jammed_lane_spills_and_does_not_hold_up_a_grant(plane: Plane) -> Outcome {
    let network = Network::new()?;
    add_second_link(&network)?;
    let bed = Bed::on(network, plane, "--media-address 198.18.0.1 --media-address 192.0.2.1")?;
    let (talker, _listeners) =
        (bed.join_at("192.0.2.2".parse()?, "c", "talker", json!({}))?, audience(&bed, "c", 50)?);
    talker.expect(Kind::Idle)?;
    talker.take_floor()?;
    bed.network.gateway.run("tc qdisc add dev gw0 root tbf rate 1mbit burst 2000 limit 2000")?;
    let say = |count| burst(1, 0..count).iter().try_for_each(|packet| talker.say(packet));
    let by_socket = || bed.gateway.count(Some("socket"), "sent/floor");
    // A jam clears itself within seconds, which a busy host may let pass. A grant that takes the
    // lane comes when that is empty, so these rounds never fill it.
    eventually("a grant has gone around the lane", || {
        // The answer also shows that Floor Taken is ahead of the voice; no grant may overtake that.
        let before = by_socket()?;
        say(100)?;
        std::thread::sleep(Duration::from_millis(200));
        talker.take_floor()?;
        Ok((by_socket()? > before).then_some(()))
    })?;
    assert_eq!(bed.gateway.count(None, "detours/spilled")?, 0);

    say(1500)?;
    eventually("some have spilled", || {
        Ok((bed.gateway.count(None, "detours/spilled")? > 0).then_some(()))
    })?;
    assert_eq!(bed.gateway.count(None, "dropped/backlog")?, 0);
    Ok(())
}

fn a_port_that_takes_nothing_is_waited_for_and_then_counted(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (talker, listeners) = (bed.join("talker")?, bed.crowd(70)?);
    let host = &bed.network.gateway;
    let before = eventually("everyone has been told that the floor is idle", || {
        let sent = bed.gateway.count(None, "sent/floor")?;
        Ok((sent + bed.gateway.count(None, "detours/unresolved")? == 71).then_some(sent))
    })?;
    host.run("ip link set gw0-port down")?;
    bed.gateway.send("POST", "/v1/calls/c/floor/request", json!({"leg": "talker"}))?.ok()?;
    eventually("the port has been given up", || {
        Ok((bed.gateway.count(None, "dropped/refused")? > 0).then_some(()))
    })?;
    assert!(bed.gateway.count(None, "detours/retried")? > 0);
    bed.counts("sent/floor", before)?;

    host.run("ip link set gw0-port up")?;
    eventually("the port is back", || {
        talker.say(&rtp(1, 0))?;
        Ok((!listeners[0].unheard()?.is_empty()).then_some(()))
    })
}
