//! A data plane that stops working in mid-call: nothing is lost, and the status says what took over.

use anyhow::{Context, Result};
use floorcast_rig::{Member, Network, Tap, eventually, rtp};
use floorcast_wire::floor::Kind;
use serde_json::json;

use crate::bed::{Bed, Plane, add_second_link, burst, frame, relay, silent};
use crate::monitoring::shows;
use crate::{Outcome, tests};

tests! {
    on XDP {
        what_the_driver_stops_taking_goes_by_tc_until_it_takes_it_again,
        voice_that_passes_xdp_by_is_carried_by_tc,
        every_cpu_is_probed_at_the_start,
    }
    on KERNEL_PLANES {
        voice_that_arrives_by_the_sockets_is_reported,
        a_talker_on_the_gateways_own_host_raises_no_alarm,
        the_sockets_take_over_from_a_deleted_pump,
    }
}

/// Waits for the status to name a plane in place of the chosen one, and returns the reason.
fn falls_back(bed: &Bed, plane: &str) -> Result<String> {
    let status = eventually(&format!("the status names {plane}"), || {
        Ok(Some(bed.gateway.get("/v1/status")?).filter(|status| status["dataplane"] == plane))
    })?;
    assert_eq!(status["degraded"], true);
    let reason = status["reason"].as_str().context("no reason")?;
    shows(&bed.gateway, &["dataplane_degraded 1", "dataplane_fallbacks_total 1"])?;
    let line = format!("data plane {plane}: {reason}");
    eventually("the log says so too", || Ok(bed.gateway.log().find(&line).map(drop)))?;
    Ok(reason.into())
}

/// Talks until the status names `plane` again.
fn recovers(bed: &Bed, plane: &str, talker: &Member, listeners: &[Member]) -> Outcome {
    eventually(&format!("the status names {plane} again"), || {
        relay(talker, listeners, &burst(2, 0..2))?;
        let status = bed.gateway.get("/v1/status")?;
        Ok((status["dataplane"] == plane && status["degraded"] == false).then_some(()))
    })?;
    silent(listeners)
}

fn talker_and_crowd(bed: &Bed, count: usize) -> Result<(Member, Vec<Member>)> {
    let (talker, listeners) = (bed.join("talker")?, bed.crowd(count)?);
    talker.take_floor()?;
    listeners.iter().try_for_each(|listener| listener.expect(Kind::Taken).map(drop))?;
    Ok((talker, listeners))
}

/// Without GRO on its peer, a veth answers XDP with `ENXIO`. From Linux 6.3 it is left out of the
/// broadcast, as a copy is that finds no memory.
fn what_the_driver_stops_taking_goes_by_tc_until_it_takes_it_again(plane: Plane) -> Outcome {
    for choice in ["auto", plane] {
        let bed = Bed::new(choice)?;
        let (talker, listeners) = talker_and_crowd(&bed, 70)?;
        relay(&talker, &listeners, &burst(1, 0..5))?;
        bed.network.clients.run("ethtool -K cl0 gro off")?;
        // One at a time, since without GRO the clients' host keeps no order between CPUs.
        bed.gateway.while_stopped(|| {
            burst(1, 5..25).chunks(1).try_for_each(|packet| relay(&talker, &listeners, packet))
        })?;
        let reason = falls_back(&bed, "tc")?;
        assert!(reason.starts_with("xdp is failing") && reason.contains("gro on"), "{reason}");
        bed.counts("sent/voice", 25 * 70)?;
        assert_eq!(bed.gateway.count(Some("tc"), "sent/voice")?, 20 * 70);
        assert_eq!(bed.gateway.count(None, "dropped/refused")?, 0);
        talker.release()?;
        talker.expect(Kind::Idle)?;
        talker.take_floor()?;

        bed.network.clients.run("ethtool -K cl0 gro on")?;
        recovers(&bed, plane, &talker, &listeners)?;
    }
    Ok(())
}

/// XDP does not read an 802.1ad tag, and the stack takes it off before TC looks.
fn voice_that_passes_xdp_by_is_carried_by_tc(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let ((talker, listeners), tap) = (talker_and_crowd(&bed, 2)?, bed.tap()?);
    bed.unaided(|| {
        (0..10).try_for_each(|sequence| {
            let packet = rtp(1, sequence);
            let plain = frame(talker.media.local_addr()?, talker.gateway_media, &packet)?;
            tap.inject(&[&plain[..12], &[0x88, 0xa8, 0, 0], &plain[12..]].concat())?;
            listeners.iter().try_for_each(|listener| listener.hears([&packet]))
        })
    })?;
    assert!(falls_back(&bed, "tc")?.contains("arrives on gw0 without meeting the XDP program"));
    assert_eq!(bed.gateway.count(Some("tc"), "received/voice")?, 10);
    recovers(&bed, plane, &talker, &listeners)
}

fn voice_that_arrives_by_the_sockets_is_reported(plane: Plane) -> Outcome {
    let network = Network::new()?;
    add_second_link(&network)?;
    network
        .gateway
        .run("for link in all gw1; do echo 0 > /proc/sys/net/ipv4/conf/$link/rp_filter; done")?;
    let bed = Bed::on(network, plane, "")?;
    let (talker, listeners) = talker_and_crowd(&bed, 2)?;
    bed.network.clients.run("ip route add 198.18.0.1 via 192.0.2.1")?;
    for packet in burst(1, 0..10).chunks(1) {
        relay(&talker, &listeners, packet)?;
    }
    // Nothing but the voice has woken the daemon.
    eventually("it is logged", || Ok(bed.gateway.log().find("data plane socket").map(drop)))?;
    assert!(falls_back(&bed, "socket")?.contains("voice for gw0 arrives by the sockets"));
    bed.network.clients.run("ip route del 198.18.0.1")?;
    recovers(&bed, plane, &talker, &listeners)
}

fn a_talker_on_the_gateways_own_host_raises_no_alarm(plane: Plane) -> Outcome {
    let bed = Bed::on(Network::new()?, plane, "--allow-destination 198.18.0.0/15")?;
    let talker = Member::join(
        &bed.gateway,
        &bed.network.gateway,
        Network::GATEWAY,
        "c",
        "local",
        json!({}),
    )?;
    let listeners = bed.crowd(2)?;
    talker.take_floor()?;
    for packet in burst(1, 0..12).chunks(1) {
        relay(&talker, &listeners, packet)?;
    }
    assert_eq!(bed.gateway.get("/v1/status")?["degraded"], false);
    Ok(())
}

fn the_sockets_take_over_from_a_deleted_pump(plane: Plane) -> Outcome {
    let bed = Bed::new(plane)?;
    let (talker, listeners) = talker_and_crowd(&bed, 2)?;
    bed.network.gateway.run("ip link del floorcast0a")?;
    assert!(falls_back(&bed, "socket")?.contains("floorcast0a was deleted"));
    assert_eq!(bed.gateway.get(&talker.path)?["path"], "socket");
    relay(&talker, &listeners, &burst(1, 0..10))?;
    talker.release()?;
    listeners.iter().try_for_each(|listener| listener.expect(Kind::Idle).map(drop))
}

fn every_cpu_is_probed_at_the_start(plane: Plane) -> Outcome {
    let network = Network::new()?;
    let tap = Tap::open(&network.clients, "cl0")?;
    let _bed = Bed::on(network, plane, "")?;
    let (cpus, mut probes) = (std::thread::available_parallelism()?.get(), 0);
    eventually("each CPU's probe has arrived", || {
        probes += tap.frames().iter().filter(|(_, own)| own.ends_with(b"transmit probe")).count();
        Ok((probes >= cpus).then_some(()))
    })
}
