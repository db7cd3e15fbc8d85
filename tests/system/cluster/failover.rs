//! A node fails, or is cut off, or loses etcd.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use floorcast_client::capture::Datagram;
use floorcast_rig::sip::{Phone, Wire, calling, speech};
use floorcast_rig::{Member, Network, Tap, eventually, rtp};
use floorcast_wire::floor::{self, Kind};
use nix::sys::signal::{SIGKILL, SIGTERM};
use serde_json::json;

use super::lan::{Lan, PLAIN_ETCD};
use crate::bed::{burst, relay};
use crate::protection::{Holder, key};
use crate::survival::dialogs::Scene;
use crate::{BINARY, Outcome, tests};

tests! {
    a_standby_takes_the_address_the_calls_and_the_floor_of_a_dead_host [Kernel, Etcd],
    an_ipv6_post_moves_too_and_a_daemon_that_is_alone_restarts_in_place [Kernel, Etcd],
    a_node_that_is_cut_off_stops_granting_before_its_successor_starts [Kernel, Etcd],
    without_etcd_calls_go_on_and_their_changes_reach_it_later [Kernel, Etcd],
    a_post_with_no_heir_waits_for_the_operator [Kernel, Etcd],
    what_etcd_missed_or_lost_comes_from_the_holders_disk [Kernel, Etcd],
    sip_is_redirected_to_a_groups_post_and_its_dialogs_move_with_that [Kernel, Etcd],
}

const POSTS: [&str; 2] = ["198.18.0.10", "198.18.0.11"];

/// Nodes 0 and 1 hold the posts, and node 2 stands by.
fn three_nodes() -> anyhow::Result<Lan> {
    let mut lan = Lan::new(&POSTS)?;
    (0..3).try_for_each(|_| lan.add_node())?;
    Ok(lan)
}

fn unplug(lan: &mut Lan, index: usize) -> Outcome {
    lan.nodes[index].gateway.end(SIGKILL)?;
    lan.nodes[index].host.run("ip link set gw0 down").map(drop)
}

/// Talks until a node has forwarded voice, and it is heard. Prints the longest silence.
fn until_heard_through(lan: &Lan, index: usize, talker: &Member, listener: &Member) -> Outcome {
    let (mut sequence, mut heard, mut gap) = (0, Instant::now(), Duration::ZERO);
    eventually("the voice is back", || {
        sequence += 1;
        // A host that has no address for a moment may refuse it.
        _ = talker.say(&rtp(1, sequence));
        std::thread::sleep(Duration::from_millis(5));
        if listener.unheard()?.is_empty() {
            return Ok(None);
        }
        (gap, heard) = (gap.max(heard.elapsed()), Instant::now());
        Ok(lan.nodes[index].gateway.count(None, "sent/voice").ok().filter(|&sent| sent > 0))
    })?;
    println!("voice was away for {gap:?}");
    Ok(())
}

fn a_standby_takes_the_address_the_calls_and_the_floor_of_a_dead_host() -> Outcome {
    let mut lan = three_nodes()?;
    let (call, other) = (lan.call_at(0)?, lan.call_at(1)?);
    let (alice, bob) = (
        lan.join(0, &call, "alice", json!({}))?,
        lan.join(0, &call, "bob", json!({"queueing": true}))?,
    );
    alice.expect(Kind::Idle)?;
    alice.take_floor()?;
    bob.press()?;
    bob.expect(Kind::QueuePositionInfo)?;
    let late = lan.join(0, &call, "late", json!({}))?;
    let keyed = lan.join(0, &call, "keyed", json!({"floor_key": key(1)}))?;
    let mut keyed = Holder::new(keyed, &key(1), &key(1));
    let request = keyed.ask(Kind::Request, Kind::Deny)?;
    lan.join(0, &call, "stored", json!({}))?;

    unplug(&mut lan, 0)?;
    until_heard_through(&lan, 2, &alice, &bob)?;
    alice.release()?;
    bob.expect(Kind::Granted)?;
    keyed.transmit(&request)?;
    keyed.ask(Kind::Request, Kind::Deny)?;
    assert_eq!(lan.nodes[2].gateway.get("/v1/status")?["protection"]["rejected"]["replay"], 1);
    assert!(keyed.indices_rise());
    late.unheard()?;
    relay(&bob, [&alice, &late], &burst(2, 0..5))?;
    lan.nodes[1].gateway.get(&format!("/v1/calls/{other}"))?;

    lan.nodes[0].host.run("ip link set gw0 up")?;
    lan.nodes[0].gateway = lan.launch(&lan.nodes[0].host, 0)?;
    lan.await_place(0)?;
    assert_eq!(lan.send(0, "GET", "/readyz", json!({}))?.status, 503);
    let left = lan.nodes[0].host.run("ip address")?;
    assert!(!left.contains("xdp") && !left.contains(POSTS[0]), "{left}");
    Ok(())
}

fn an_ipv6_post_moves_too_and_a_daemon_that_is_alone_restarts_in_place() -> Outcome {
    let mut lan = Lan::new(&["2001:db8::10"])?;
    lan.add_node()?;
    let call = lan.call_at(0)?;
    let [alice, bob] = ["alice", "bob"].map(|name| {
        lan.join_from(&lan.hub, Network::CLIENT6, (0, &call), name, json!({})).unwrap()
    });
    alice.expect(Kind::Idle)?;
    alice.take_floor()?;
    lan.nodes[0].gateway.end(SIGTERM)?;
    relay(&alice, [&bob], &burst(1, 0..5))?;
    lan.nodes[0].gateway = lan.launch(&lan.nodes[0].host, 0)?;
    lan.await_place(0)?;
    assert_eq!(lan.nodes[0].gateway.get("/v1/cluster")?["tenure"]["epoch"], 1);
    assert!(lan.nodes[0].gateway.log().contains("an earlier daemon's programs are forwarding"));

    // This time the host stays up, and its programs with it.
    lan.add_node()?;
    lan.nodes[0].gateway.end(SIGKILL)?;
    until_heard_through(&lan, 1, &alice, &bob)
}

/// When each Floor Granted left a node, as its port of the bridge saw.
fn grants(tap: &Tap, node: u8) -> Vec<Duration> {
    let sent = tap.frames().into_iter().filter(|(_, frame)| frame[6..12] == [2, 0, 0, 0, 1, node]);
    let datagrams = sent.filter_map(|(time, frame)| Datagram::of_ethernet(time, &frame));
    let is_grant = |own: &Datagram| {
        floor::messages(&own.payload).flatten().any(|own| own.kind == Kind::Granted)
    };
    datagrams.filter(is_grant).map(|own| own.time).collect()
}

fn a_node_that_is_cut_off_stops_granting_before_its_successor_starts() -> Outcome {
    let lan = three_nodes()?;
    let (call, contested) = (lan.call_at(0)?, lan.call_at(0)?);
    // The successor may inherit a talker whose release it never gets.
    let brief =
        json!({"group": "sip:group@test", "max_floor_rate": 10_000, "floor": {"t1_ms": 200}});
    lan.nodes[0].gateway.put(&format!("/v1/calls/{contested}"), &brief)?;
    let [alice, bob] = ["alice", "bob"].map(|name| lan.join(0, &call, name, json!({})).unwrap());
    alice.expect(Kind::Idle)?;
    alice.take_floor()?;
    // One contender follows the address. The other goes on sending to the host that had it.
    let stubborn = lan.host(9)?;
    stubborn.run(&format!("ip neighbour add {} lladdr 2:0:0:0:1:1 dev gw0", POSTS[0]))?;
    let contenders = [
        lan.join(0, &contested, "follower", json!({}))?,
        lan.join_from(
            &stubborn,
            Ipv4Addr::new(198, 18, 1, 9).into(),
            (0, &contested),
            "stubborn",
            json!({}),
        )?,
    ];
    let (old, new) = (Tap::open(&lan.hub, "port1")?, Tap::open(&lan.hub, "port3")?);
    let (mut before, mut after, is_over) = (Vec::new(), Vec::new(), AtomicBool::new(false));

    std::thread::scope(|scope| {
        scope.spawn(|| {
            for contender in contenders
                .iter()
                .cycle()
                .take(20_000)
                .take_while(|_| !is_over.load(Ordering::SeqCst))
            {
                _ = contender.press().and_then(|()| contender.release());
                std::thread::sleep(Duration::from_millis(3));
            }
        });
        let mut cut = || {
            let have_ten = |tap, node, seen: &mut Vec<_>| {
                seen.extend(grants(tap, node));
                Ok((seen.len() >= 10).then_some(()))
            };
            eventually("the holder grants", || have_ten(&old, 1, &mut before))?;
            lan.nodes[0].host.run(
                "nft add table inet cut; nft add chain inet cut out '{ type filter hook output priority 0; }'
                 nft add rule inet cut out tcp dport 2379 drop; nft add rule inet cut out udp dport 7381 drop",
            )?;
            until_heard_through(&lan, 2, &alice, &bob)?;
            eventually("the successor grants", || have_ten(&new, 3, &mut after))
        };
        let outcome = cut();
        is_over.store(true, Ordering::SeqCst);
        outcome
    })?;
    before.extend(grants(&old, 1));
    let (last, first) = (before.iter().max().unwrap(), after.iter().min().unwrap());
    assert!(last < first, "the old node granted {:?} after the new one", *last - *first);
    println!("nobody granted for {:?}", *first - *last);

    lan.nodes[0].host.run("nft delete table inet cut")?;
    eventually("it knows", || {
        Ok(lan.nodes[0].gateway.log().contains("standing by\n").then_some(()))
    })?;
    lan.await_place(0)
}

fn without_etcd_calls_go_on_and_their_changes_reach_it_later() -> Outcome {
    let mut lan = three_nodes()?;
    lan.stop_etcd();
    // Longer than the lease lasts.
    std::thread::sleep(Duration::from_secs(2));
    let call = lan.call_at(0)?;
    let [alice, bob] = ["alice", "bob"].map(|name| lan.join(0, &call, name, json!({})).unwrap());
    alice.expect(Kind::Idle)?;
    alice.take_floor()?;
    relay(&alice, [&bob], &burst(1, 0..5))?;
    let put_user = |lan: &Lan| lan.send(0, "PUT", "/v1/users/ann", json!({"id": "sip:ann@test"}));
    let refusal = put_user(&lan)?;
    assert!(refusal.status == 503 && refusal.body.to_string().contains("etcd"), "{refusal:?}");

    lan.start_etcd(PLAIN_ETCD, "")?;
    eventually("etcd is in use again", || Ok((put_user(&lan)?.status == 201).then_some(())))?;
    assert_eq!(lan.nodes[0].gateway.get("/v1/cluster")?["tenure"]["epoch"], 1);
    unplug(&mut lan, 0)?;
    until_heard_through(&lan, 2, &alice, &bob)
}

fn a_post_with_no_heir_waits_for_the_operator() -> Outcome {
    let mut lan = Lan::new(&POSTS[..1])?;
    lan.add_node()?;
    let call = lan.call_at(0)?;
    let evict = format!("{BINARY} evict {} {}", POSTS[0], lan.settings(0));
    assert!(lan.hub.run(&evict).unwrap_err().to_string().contains("held by a running node"));

    unplug(&mut lan, 0)?;
    lan.nodes[0].host = lan.host(2)?;
    lan.nodes[0].gateway = lan.launch(&lan.nodes[0].host, 1)?;
    assert!(lan.hub.run(&evict)?.contains("was 198.18.1.1:7381's"));
    assert!(lan.nodes[0].gateway.log().contains("standing by"));
    lan.await_place(0)?;
    lan.nodes[0].gateway.get(&format!("/v1/calls/{call}")).map(drop)
}

fn sip_is_redirected_to_a_groups_post_and_its_dialogs_move_with_that() -> Outcome {
    let mut lan = Lan::new(&POSTS)?;
    lan.flags += " --sip-listen 0.0.0.0:5060 --sip-trust 198.18.0.2";
    (0..3).try_for_each(|_| lan.add_node())?;
    let first = &lan.nodes[0].gateway;
    let is_elsewhere = |group: &String| {
        let path = format!("/v1/calls/group:{group}");
        first.with_api(|api| api.send_here("GET", &path, "")).unwrap().status == 307
    };
    let group = (0..64).map(|number| format!("g{number}")).find(is_elsewhere).unwrap();
    Scene::provision(first, &group)?;
    eventually("its post knows it", || {
        Ok(lan.nodes[1].gateway.get(&format!("/v1/groups/{group}")).ok())
    })?;

    let mut phone = Phone::new(Wire::udp(&lan.hub, Network::CLIENT, first.sip("udp")?)?, "alice")?;
    let offer = speech((Network::CLIENT, 4000).into(), (Network::CLIENT, 4002).into());
    let invite = phone.invitation(&offer, &calling(&group));
    assert_eq!(phone.ask(&invite)?.header("Contact"), Some("<sip:mcptt@198.18.0.11:5060>"));

    let scene = Scene::begin(&lan.hub, "198.18.0.11:5060", &group)?;
    unplug(&mut lan, 1)?;
    until_heard_through(&lan, 2, &scene.alice, &scene.bob)?;
    scene.end(&lan.nodes[2].gateway, &group)
}

fn what_etcd_missed_or_lost_comes_from_the_holders_disk() -> Outcome {
    const AFFILIATION: &str = "/v1/users/bob/affiliations/fire";
    let mut lan = Lan::new(&POSTS[..1])?;
    lan.add_node()?;
    Scene::provision(&lan.nodes[0].gateway, "fire")?;
    let members: Vec<_> = (0..7000).map(|number| format!("sip:{number:0200}@test")).collect();
    // It is more than one request of etcd's holds.
    let huge = json!({"id": "sip:huge@test", "members": members});
    lan.nodes[0].gateway.put("/v1/groups/huge", &huge)?;
    let aliases = json!({"id": "sip:many@test", "aliases": members});
    let refusal = lan.send(0, "PUT", "/v1/groups/many", aliases)?;
    assert_eq!(refusal.body["limit"], "group_bytes_in_a_cluster");
    lan.stop_etcd();
    lan.nodes[0].gateway.put(AFFILIATION, &json!({}))?;
    for is_data_lost in [false, true] {
        lan.nodes[0].gateway.end(SIGKILL)?;
        lan.stop_etcd();
        if is_data_lost {
            std::fs::remove_dir_all(lan.dir.path().join("etcd"))?;
        }
        lan.start_etcd(PLAIN_ETCD, "")?;
        lan.nodes[0].gateway = lan.launch(&lan.nodes[0].host, 0)?;
        lan.await_place(0)?;
        lan.nodes[0].gateway.get(AFFILIATION)?;
        assert_eq!(lan.nodes[0].gateway.get("/v1/groups")?["groups"][1]["member_count"], 7000);
    }
    Ok(())
}
