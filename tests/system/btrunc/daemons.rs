//! Three daemons as the controlling, the home and the visited core.

use anyhow::Result;
use floorcast_rig::{Gateway, Member, Namespace, eventually};
use floorcast_wire::floor::Kind;
use nix::sys::signal::Signal;
use serde_json::json;
use tempfile::TempDir;

use crate::bed::{LOOPBACK, burst, relay, start};
use crate::{Outcome, tests};

tests! {
    a_burst_through_a_home_core_outlives_each_cores_death [Kernel],
}

const CORES: [&str; 3] = ["g=127.0.0.11:5060", "h=127.0.0.12:5060", "v=127.0.0.13:5060"];

fn core(host: &Namespace, state: &TempDir, index: usize) -> Result<Gateway> {
    let (name, address) = CORES[index].split_once('=').unwrap();
    let peers =
        CORES.iter().filter(|own| **own != CORES[index]).map(|own| format!(" --btrunc-peer {own}"));
    let (dir, ports) = (state.path().join(name), 20_000 + 1000 * index);
    let own = format!(
        "--dataplane socket --max-legs 50 --media-ports {ports}-{} --sip-listen {address}",
        ports + 999
    );
    start(host, &format!("{own} --state-dir {}{}", dir.display(), peers.collect::<String>()))
}

fn a_burst_through_a_home_core_outlives_each_cores_death() -> Outcome {
    let (host, state) = (Namespace::new()?, tempfile::tempdir()?);
    let mut cores = (0..3).map(|index| core(&host, &state, index)).collect::<Result<Vec<_>>>()?;
    let [g, h, v] = &cores[..] else { unreachable!() };
    let call = json!({"group": "tel:900", "floor": {"t1_ms": 600_000, "t2_ms": 600_000, "c7": 1}});
    [g, v].into_iter().try_for_each(|core| core.put("/v1/calls/c", &call).map(drop))?;
    for (core, user, group) in [
        (v, json!({"home": "h", "attached": true}), json!({"controller": "g", "call": "c"})),
        (h, json!({"visiting": "v"}), json!({"controller": "g"})),
        (g, json!({"home": "h", "visiting": "v"}), json!({"call": "c"})),
    ] {
        core.put("/v1/btrunc/users/101", &user)?;
        core.put("/v1/btrunc/groups/900", &group)?;
    }
    let near = Member::join(g, &host, LOOPBACK, "c", "301", json!({}))?;
    let far = Member::join(v, &host, LOOPBACK, "c", "101", json!({}))?;
    g.put("/v1/btrunc/groups/900/cores/v", &json!({"user": "101"}))?;
    eventually("the trunk is up", || {
        let trunk = &g.get("/v1/btrunc/groups/900")?["trunks"][0];
        Ok((trunk["state"] == "up" && trunk["through"] == "h").then_some(()))
    })?;
    far.take_floor()?;
    assert_eq!(near.expect(Kind::Taken)?.granted_party(), Some("tel:101"));

    for (index, daemon) in cores.iter_mut().enumerate() {
        // This is answered when all before it is stored.
        daemon.put("/v1/btrunc/users/1", &json!({}))?;
        daemon.end(Signal::SIGKILL)?;
        *daemon = core(&host, &state, index)?;
        relay(&far, [&near], &burst(1, 0..5))?;
    }
    far.release()?;
    near.expect(Kind::Idle)?;
    near.take_floor()?;
    relay(&near, [&far], &burst(2, 0..5))
}
