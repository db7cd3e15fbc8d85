//! SIP calls and affiliations, through a kill and through a failover.

use anyhow::Result;
use floorcast_rig::sip::{Call, Phone, Wire, calling, id};
use floorcast_rig::{Gateway, Member, Namespace, Network, eventually};
use floorcast_wire::floor::Kind;
use nix::sys::signal::SIGKILL;
use serde_json::json;

use super::site::{Site, without_loss};
use crate::bed::{Plane, burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    on KERNEL_PLANES {
        a_sip_call_goes_on_after_a_kill_and_can_be_left,
    }
}

/// Alice talks and Bob listens in the group `fire`, to which Carol is affiliated.
pub struct Scene {
    pub alice: Member,
    pub bob: Member,
    phones: [Phone; 2],
    calls: [Call; 2],
}

impl Scene {
    pub fn provision(gateway: &Gateway, group: &str) -> Outcome {
        let names = ["alice", "bob", "carol"];
        let users = names.map(|name| json!({"id": id(name)}));
        let floor = json!({"t1_ms": 600_000, "t2_ms": 600_000, "c7": 1});
        let groups = [json!({"id": id(group), "members": names.map(id), "floor": floor})];
        gateway
            .send("POST", "/v1/import", json!({"users": users, "groups": groups}))?
            .ok()
            .map(drop)
    }

    pub fn begin(clients: &Namespace, server: &str, group: &str) -> Result<Self> {
        let phone = |user| Phone::new(Wire::udp(clients, Network::CLIENT, server.parse()?)?, user);
        let join = |user| {
            let (mut phone, mut media) =
                (phone(user)?, Member::unconnected(clients, Network::CLIENT, user)?);
            phone.call(&mut media, &calling(group)).map(|call| (phone, call, media))
        };
        let ((hers, her_call, alice), (his, his_call, bob)) = (join("alice")?, join("bob")?);
        alice.take_floor()?;
        // Its answer also waits for the grant to be stored.
        phone("carol")?.affiliate(&[group])?;
        Ok(Self { alice, bob, phones: [hers, his], calls: [her_call, his_call] })
    }

    /// Alice releases and hangs up, and the gateway then hangs up on Bob.
    pub fn end(self, gateway: &Gateway, group: &str) -> Outcome {
        let Self { alice, bob, phones: [mut hers, mut his], calls: [her_call, _] } = self;
        gateway.get(&format!("/v1/users/carol/affiliations/{group}"))?;
        alice.release()?;
        alice.expect(Kind::Idle)?;
        bob.take_floor()?;
        relay(&bob, [&alice], &burst(2, 0..5))?;
        hers.hang_up(her_call)?;
        burst(2, 5..10).iter().try_for_each(|packet| bob.say(packet))?;
        gateway.delete(&format!("/v1/calls/group:{group}"))?;
        his.expect("BYE")?;
        eventually("no dialog is left", || {
            Ok((gateway.get("/v1/status")?["sip"]["dialogs"] == 0).then_some(()))
        })?;
        silent([&alice])
    }
}

fn a_sip_call_goes_on_after_a_kill_and_can_be_left(plane: Plane) -> Outcome {
    let flags = "--sip-listen 198.18.0.1:5060 --sip-trust 198.18.0.2";
    let mut site = Site::with(plane, tempfile::tempdir()?, flags)?;
    Scene::provision(&site.gateway, "fire")?;
    let scene = Scene::begin(&site.network.clients, "198.18.0.1:5060", "fire")?;
    without_loss(&scene.alice, &[&scene.bob], || {
        site.stop(SIGKILL)?;
        site.start(plane, flags)
    })?;
    scene.end(&site.gateway, "fire")
}
