//! One daemon ends in mid-burst, and another begins.

use std::fs;

use floorcast_rig::{Member, Network, eventually, rtp};
use floorcast_wire::floor::Kind;
use nix::sys::signal::{SIGKILL, SIGTERM};
use serde_json::json;

use super::site::{Site, without_loss};
use crate::bed::{Plane, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    on KERNEL_PLANES {
        neither_a_kill_nor_an_upgrade_loses_a_packet_or_the_queue,
        a_release_sent_while_the_daemon_is_away_is_served,
        the_kernel_is_believed_where_the_store_is_behind,
        a_failed_upgrade_leaves_the_old_programs_forwarding,
        without_a_daemon_the_burst_ends_at_its_limit_and_detach_removes_everything,
    }
    on HOST_PLANES {
        with_nothing_left_in_the_kernel_the_store_brings_back_ports_latches_bearers_and_floor,
        old_sources_and_keep_alives_are_remembered,
    }
    on TC {
        the_data_plane_can_be_changed_in_mid_burst,
        maps_of_another_layout_are_replaced_unread,
        without_a_place_for_pins_the_gateway_runs_and_says_so,
    }
}

/// Alice talks, Bob listens, and Carol waits in the queue.
fn in_mid_burst(site: &Site) -> anyhow::Result<(Member, Member, Member)> {
    let carol = site.join_with("carol", json!({"queueing": true, "continuous_stream": true}))?;
    let (alice, bob) = site.alice_talks_to_bob()?;
    carol.press()?;
    carol.expect(Kind::QueuePositionInfo)?;
    site.flush()?;
    Ok((alice, bob, carol))
}

fn the_floor_passes(alice: &Member, bob: &Member, carol: &Member) -> Outcome {
    alice.release()?;
    carol.expect(Kind::Granted)?;
    relay(carol, [alice, bob], &burst(2, 0..5))
}

fn neither_a_kill_nor_an_upgrade_loses_a_packet_or_the_queue(plane: Plane) -> Outcome {
    let mut site = Site::new(plane)?;
    let (alice, bob, carol) = in_mid_burst(&site)?;
    without_loss(&alice, &[&bob, &carol], || {
        site.restart(SIGKILL)?;
        site.restart(SIGTERM)
    })?;
    assert!(site.gateway.count(Some(plane), "sent/voice")? > 0, "the new programs have the voice");
    the_floor_passes(&alice, &bob, &carol)?;
    eventually("the earlier programs are gone", || {
        let pairs = site.network.gateway.run("ip -brief link | grep -c ^floorcast")?;
        Ok((pairs == "2\n" && !site.inherited().unwrap().exists()).then_some(()))
    })
}

fn a_release_sent_while_the_daemon_is_away_is_served(plane: Plane) -> Outcome {
    let mut site = Site::new(plane)?;
    let (alice, _bob, carol) = in_mid_burst(&site)?;
    site.stop(SIGKILL)?;
    alice.release()?;
    site.start(plane, "")?;
    carol.expect(Kind::Granted).map(drop)
}

fn the_kernel_is_believed_where_the_store_is_behind(plane: Plane) -> Outcome {
    let mut site = Site::new(plane)?;
    let (alice, bob) = site.alice_talks_to_bob()?;
    site.flush()?;
    let backup = site.dir.path().join("while-alice-talked");
    site.floorcast(&format!("backup {}", backup.display()))?;
    alice.release()?;
    alice.expect(Kind::Idle)?;
    bob.take_floor()?;
    without_loss(&bob, &[&alice], || {
        site.stop(SIGKILL)?;
        site.floorcast(&format!("restore {}", backup.display()))?;
        site.start(plane, "")
    })?;
    let talkers = &site.gateway.get("/v1/calls/c/floor")?["talkers"];
    assert_eq!((talkers.as_array().unwrap().len(), &talkers[0]["leg"]), (1, &json!("bob")));
    Ok(())
}

fn a_failed_upgrade_leaves_the_old_programs_forwarding(plane: Plane) -> Outcome {
    let mut site = Site::new(plane)?;
    let (alice, bob, carol) = in_mid_burst(&site)?;
    let config = site.dir.path().join("bad.toml");
    let leg = "[calls.d.legs.x]\nuser = 'sip:x@test'\nmedia = '224.0.0.1:4000'";
    fs::write(&config, format!("[calls.d]\ngroup = 'sip:d@test'\n{leg}"))?;
    without_loss(&alice, &[&bob, &carol], || {
        site.stop(SIGTERM)?;
        for (flags, complaint) in [
            ("--max-legs 2".into(), "the stored calls do not fit: the limit `max_legs`"),
            (format!("--config {}", config.display()), "cannot be a multicast address"),
        ] {
            let refusal = site.start(plane, &flags).unwrap_err().to_string();
            assert!(refusal.contains(complaint), "{refusal}");
        }
        site.start(plane, "")
    })?;
    assert_eq!(site.gateway.get("/v1/status")?["calls"], 1);
    the_floor_passes(&alice, &bob, &carol)
}

fn without_a_daemon_the_burst_ends_at_its_limit_and_detach_removes_everything(
    plane: Plane,
) -> Outcome {
    let mut site = Site::new(plane)?;
    site.call("c", json!({"floor": {"t2_ms": 1000, "t3_ms": 0}}))?;
    let (alice, bob) = site.alice_talks_to_bob()?;
    site.restart(SIGKILL)?;
    let shelf = site.inherited().unwrap().parent().unwrap().to_owned();
    site.stop(SIGKILL)?;
    relay(&alice, [&bob], &burst(1, 0..1))?;
    std::thread::sleep(std::time::Duration::from_millis(1100));
    (1..20).try_for_each(|sequence| alice.say(&rtp(1, sequence)))?;

    assert!(site.floorcast("detach")?.starts_with("removed what 1 "));
    silent([&bob])?;
    let left = "ip link | grep -c 'floorcast\\|xdp' || true; tc filter show dev gw0 ingress";
    assert_eq!((site.network.gateway.run(left)?.as_str(), shelf.exists()), ("0\n", false));

    site.start(plane, "")?;
    site.gateway.delete("/v1/calls/c")?;
    site.stop(SIGTERM)?;
    assert_eq!((site.network.gateway.run(left)?.as_str(), shelf.exists()), ("0\n", false));
    Ok(())
}

fn with_nothing_left_in_the_kernel_the_store_brings_back_ports_latches_bearers_and_floor(
    plane: Plane,
) -> Outcome {
    let mut site = Site::new(plane)?;
    let gone = site.join_with("gone", json!({"latch": "any"}))?;
    let dave = site.join_with("dave", json!({"latch": "port", "media": "198.18.0.2:9"}))?;
    let (alice, bob, carol) = in_mid_burst(&site)?;
    site.gateway.delete(&gone.path)?;
    dave.say(&rtp(4, 0))?;
    let latched = json!(dave.media.local_addr()?);
    eventually("it has latched", || {
        Ok((site.gateway.get(&dave.path)?["sends_media_to"] == latched).then_some(()))
    })?;
    let bearer = json!({"tmgi": "00000100f110", "multicast": "239.1.1.1", "media_port": 5000});
    site.gateway.put("/v1/calls/c/bearers/b", &bearer)?;
    let views = |site: &Site| {
        ["legs", "bearers"].map(|own| site.gateway.get(&format!("/v1/calls/c/{own}")).unwrap())
    };
    let before = views(&site);
    relay(&alice, [&bob, &dave], &burst(1, 100..101))?;
    let earlier = carol.hear()?;

    site.stop(SIGKILL)?;
    site.floorcast("detach")?;
    site.start(plane, "")?;
    assert_eq!(views(&site), before);
    relay(&alice, [&bob, &dave], &burst(1, 0..5))?;
    assert_ne!(carol.hear()?[8..12], earlier[8..12], "a stream that begins again has a new SSRC");
    the_floor_passes(&alice, &bob, &carol)
}

fn old_sources_and_keep_alives_are_remembered(plane: Plane) -> Outcome {
    let mut site = Site::new(plane)?;
    let (alice, _bob) = site.alice_talks_to_bob()?;
    let mut dave = site.join_with("dave", json!({"latch": "any", "media": "198.18.128.9:9"}))?;
    let is_found_by = |site: &Site, dave: &Member, packet: &[u8]| {
        let real = json!(dave.media.local_addr()?);
        eventually("it is found", || {
            dave.say(packet)?;
            Ok((site.gateway.get(&dave.path)?["sends_media_to"] == real).then_some(()))
        })
    };
    is_found_by(&site, &dave, &rtp(4, 0))?;
    let new = site.network.clients.bind((Network::CLIENT, 0))?;
    let old = std::mem::replace(&mut dave.media, new);
    dave.change(&site.gateway, json!({"media": "198.18.128.9:11"}))?;

    site.restart(SIGKILL)?;
    eventually("the old source is turned away", || {
        old.send_to(&rtp(4, 1), dave.gateway_media)?;
        Ok((site.gateway.count(None, "dropped/unknown_source")? > 0).then_some(()))
    })?;
    is_found_by(&site, &dave, &rtp(4, 0)[..12])?;
    site.flush()?;

    site.restart(SIGKILL)?;
    relay(&alice, [&dave], &burst(1, 0..5))
}

fn the_data_plane_can_be_changed_in_mid_burst(plane: Plane) -> Outcome {
    let mut site = Site::new(plane)?;
    let (alice, bob, carol) = in_mid_burst(&site)?;
    // Attaching XDP resets a link, so only the way back is without loss.
    site.stop(SIGTERM)?;
    site.start("xdp", "")?;
    without_loss(&alice, &[&bob, &carol], || {
        site.stop(SIGTERM)?;
        site.start("tc", "")
    })?;
    site.stop(SIGTERM)?;
    site.start("socket", "")?;
    the_floor_passes(&alice, &bob, &carol)?;
    site.counts("sent/voice", 10)
}

fn maps_of_another_layout_are_replaced_unread(plane: Plane) -> Outcome {
    let mut site = Site::new(plane)?;
    let (alice, bob, carol) = in_mid_burst(&site)?;
    site.restart(SIGKILL)?;
    let shelf = site.inherited().unwrap().parent().unwrap().to_owned();
    without_loss(&alice, &[&bob], || {
        site.stop(SIGTERM)?;
        for generation in fs::read_dir(&shelf)?.collect::<Result<Vec<_>, _>>()? {
            let name = generation.file_name().to_string_lossy().replace("-v", "-v9");
            fs::rename(generation.path(), shelf.join(name))?;
        }
        site.start(plane, "")
    })?;
    assert!(site.gateway.log().contains("its maps have layout v9"), "{}", site.gateway.log());
    the_floor_passes(&alice, &bob, &carol)
}

fn without_a_place_for_pins_the_gateway_runs_and_says_so(plane: Plane) -> Outcome {
    let dir = tempfile::tempdir()?;
    let flags = format!("--pin-dir {}/pins", dir.path().display());
    let site = Site::with(plane, dir, &flags)?;
    assert_eq!(site.gateway.get("/v1/status")?["pinned"], false);
    assert!(site.gateway.log().contains("not on a BPF file system"));
    let (alice, bob) = site.alice_talks_to_bob()?;
    relay(&alice, [&bob], &burst(1, 0..5))
}
