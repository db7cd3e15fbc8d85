//! The call goes on, whatever becomes of the BM-SC or of the daemon.

use std::time::{Duration, Instant};

use floorcast_bmsc::Presence;
use floorcast_diameter::mb2::Request;
use nix::sys::signal::Signal;
use serde_json::json;

use super::site::{BEARER, FIVE_WAITS, Site, client, talk_through, until};
use crate::bed::{Bed, Plane, burst, relay};
use crate::{Outcome, tests};

tests! {
    on TC {
        listeners_return_to_unicast_when_the_bmsc_refuses_restarts_or_ends_a_bearer,
        a_bmsc_that_vanishes_is_used_again_when_it_is_back,
        a_tmgi_is_refreshed_until_that_is_refused,
        a_refused_bearer_is_asked_for_less_and_less_often,
        a_killed_daemon_keeps_its_bearer_and_its_listeners,
        diameter_stays_in_the_vrf_that_is_named,
    }
}

fn starts(site: &Site) -> usize {
    site.bmsc.requests().iter().filter(|own| matches!(own, Request::Start { .. })).count()
}

/// tests/hosts has VRFs that exist.
fn diameter_stays_in_the_vrf_that_is_named(plane: Plane) -> Outcome {
    Site::new(plane, "--diameter-vrf default")?.shows("/v1/status", "/mbms/bmsc/up", true)?;
    let site = Site::new(plane, "--diameter-vrf absent")?;
    until("the log says why there is no link", || {
        Ok(site.bed.gateway.log().contains("in the VRF absent: No such device"))
    })
}

fn listeners_return_to_unicast_when_the_bmsc_refuses_restarts_or_ends_a_bearer(
    plane: Plane,
) -> Outcome {
    let site = Site::new(plane, "")?;
    let (gateway, bmsc) = (&site.bed.gateway, &site.bmsc);
    let (alice, bob) = site.bed.alice_talks_to_bob()?;
    bmsc.refuse(true);
    site.declare(json!({}))?;
    site.shows(BEARER, "/failure", "refused: TMGI-Allocation-Result 0x4, resources exceeded")?;
    relay(&alice, [&bob], &burst(1, 0..3))?;
    bmsc.refuse(false);

    let faults: [&dyn Fn() -> Outcome; 3] = [
        &|| {
            bmsc.restart();
            Ok(())
        },
        &|| {
            assert!(bmsc.terminate(bmsc.bearers()[0].id));
            Ok(())
        },
        &|| {
            bmsc.refuse(true);
            site.declare(json!({"areas": [7, 8]}))
        },
    ];
    for fault in faults {
        let air = site.tune_in(|| site.listen("bob"))?;
        site.broadcasts(&alice, &bob, &air)?;
        talk_through((&alice, &bob, &air), false, |sent| {
            (sent == 3).then(fault).transpose()?;
            Ok(gateway.get(&bob.path)?["delivery"] == "unicast")
        })?;
        // Bob has not said that he receives the next bearer.
        site.shows(&client("bob"), "/listening", json!([]))?;
        bmsc.refuse(false);
        site.shows(BEARER, "/state", "on_air")?;
        relay(&alice, [&bob], &burst(2, 0..3))?;
    }
    site.shows("/v1/status", "/mbms/bmsc/restarts", 1)
}

fn a_bmsc_that_vanishes_is_used_again_when_it_is_back(plane: Plane) -> Outcome {
    let site = Site::new(plane, "--diameter-heartbeat-ms 30 --diameter-timeout-ms 1000")?;
    let (alice, bob) = site.bed.alice_talks_to_bob()?;
    site.declare(json!({}))?;
    let mut air = site.tune_in(|| site.listen("bob"))?;
    for absence in [Presence::Closed, Presence::Silent] {
        site.broadcasts(&alice, &bob, &air)?;
        talk_through((&alice, &bob, &air), false, |sent| {
            (sent == 3).then(|| site.bmsc.set_presence(absence));
            Ok(sent > 3 && site.bed.gateway.get(&bob.path)?["delivery"] == "unicast")
        })?;
        site.shows(BEARER, "/state", "suspended")?;
        site.shows("/v1/status", "/mbms/bmsc/up", false)?;
        air = site.tune_in(|| {
            site.bmsc.set_presence(Presence::Serving);
            Ok(())
        })?;
    }
    assert_eq!(starts(&site), 1);
    site.broadcasts(&alice, &bob, &air)
}

fn a_tmgi_is_refreshed_until_that_is_refused(plane: Plane) -> Outcome {
    let site = Site::new(plane, "")?;
    let (alice, bob) = site.bed.alice_talks_to_bob()?;
    site.bmsc.set_tmgi_lifetime(Duration::from_secs(2));
    site.declare(json!({}))?;
    site.listen("bob")?;
    let refresh = Request::Refresh(site.bmsc.tmgis());
    until("the TMGI is refreshed", || Ok(site.bmsc.requests().contains(&refresh)))?;
    site.shows(&bob.path, "/delivery", "bearer")?;
    site.bmsc.refuse(true);
    site.shows(&bob.path, "/delivery", "unicast")?;
    relay(&alice, [&bob], &burst(1, 0..3))
}

fn a_refused_bearer_is_asked_for_less_and_less_often(plane: Plane) -> Outcome {
    let site = Site::new(plane, "")?;
    site.bmsc.refuse(true);
    let began = Instant::now();
    site.bed.gateway.put(BEARER, &json!({"areas": [7], "multicast": "239.1.0.1"}))?;
    let allocate = Request::Allocate { count: 1 };
    until("it has been asked for six times", || {
        Ok(site.bmsc.requests().iter().filter(|own| **own == allocate).count() >= 6)
    })?;
    assert!(began.elapsed() >= FIVE_WAITS, "{:?}", began.elapsed());
    Ok(())
}

fn a_killed_daemon_keeps_its_bearer_and_its_listeners(plane: Plane) -> Outcome {
    let state = tempfile::tempdir()?;
    let mut site = Site::new(plane, &format!("--state-dir {}", state.path().display()))?;
    let (mut alice, mut bob) = (site.bed.join("alice")?, site.bed.join("bob")?);
    site.declare(json!({}))?;
    site.locate("bob", 7)?;
    site.listen("bob")?;
    let before = site.bed.gateway.get(&client("bob"))?;
    let revive = |site: &mut Site| {
        site.bed = Bed::on(site.bed.network.clone(), plane, &site.flags)?;
        site.shows("/v1/status", "/mbms/bmsc/up", true)
    };

    site.bed.gateway.end(Signal::SIGKILL)?;
    revive(&mut site)?;
    assert_eq!(site.bed.gateway.get(&client("bob"))?, before);
    alice.change(&site.bed.gateway, json!({}))?;
    let air = site.tune_in(|| bob.change(&site.bed.gateway, json!({})))?;
    alice.take_floor()?;
    site.broadcasts(&alice, &bob, &air)?;
    assert_eq!((starts(&site), site.bmsc.tmgis().len()), (1, 1));

    // A restart of the BM-SC that no link was there to see.
    site.bed.gateway.end(Signal::SIGKILL)?;
    site.bmsc.restart();
    revive(&mut site)?;
    until("the bearer is started again", || Ok(starts(&site) == 2))?;
    site.shows(&client("bob"), "/listening", json!([]))
}
