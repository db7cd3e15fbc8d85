//! `floorcast capture`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use floorcast_client::capture;
use floorcast_rig::{Program, eventually};
use floorcast_wire::floor::{self, Kind};

use crate::bed::{Bed, Plane, burst, relay};
use crate::{BINARY, Outcome, tests};

tests! {
    on EVERY_PLANE {
        a_capture_has_the_voice_and_floor_messages_of_one_call,
    }
}

fn a_capture_has_the_voice_and_floor_messages_of_one_call(plane: Plane) -> Outcome {
    let (bed, dir) = (Bed::new(plane)?, tempfile::tempdir()?);
    let (alice, bob) = (bed.join("alice")?, bed.join("bob")?);
    [&alice, &bob].iter().try_for_each(|member| member.expect(Kind::Idle).map(drop))?;
    bed.call("other", serde_json::json!({}))?;
    let join =
        |name| bed.join_at(floorcast_rig::Network::CLIENT, "other", name, serde_json::json!({}));
    let (stranger, hearer) = (join("stranger")?, join("hearer")?);
    assert_eq!(bed.gateway.send("GET", "/v1/calls/none/capture", "")?.status, 404);

    let (path, mut command) = (dir.path().join("c.pcap"), bed.network.gateway.command(BINARY));
    command.args(["capture", "--api", &bed.gateway.address.to_string(), "c"]).arg(&path);
    let mut program = Program::start(&mut command, &[])?;
    eventually("the capture has begun", || Ok(path.exists().then_some(())))?;
    stranger.take_floor()?;
    relay(&stranger, [&hearer], &burst(2, 0..5))?;
    alice.take_floor()?;
    let said = burst(1, 0..40);
    relay(&alice, [&bob], &said)?;
    // Without a capture, the data plane answers this itself.
    bob.press()?;
    bob.expect(Kind::Deny)?;
    let read = || Ok(capture::read(&fs::read(&path)?).ok().filter(|all| all.len() >= 45));
    eventually("the capture has all", read)?;
    bed.gateway.delete("/v1/calls/c")?;
    program.succeeds()?;

    let all = capture::read(&fs::read(&path)?)?;
    let (voice, others): (Vec<_>, Vec<_>) =
        all.iter().partition(|own| own.to == alice.gateway_media);
    assert!(voice.iter().all(|own| own.from == alice.media.local_addr().unwrap()));
    assert!(voice.iter().map(|own| &own.payload).eq(&said));
    let kind = |payload| floor::messages(payload).next().unwrap().unwrap().kind;
    let found: Vec<_> = others.iter().map(|own| (kind(&own.payload), own.to.ip())).collect();
    let (gateway, client) = (alice.gateway_floor.ip(), alice.floor.local_addr()?.ip());
    let expected = [
        (Kind::Request, gateway),
        (Kind::Granted, client),
        (Kind::Taken, [224, 0, 0, 1].into()),
        (Kind::Request, gateway),
        (Kind::Deny, client),
    ];
    assert_eq!(found, expected);
    assert_eq!(fs::metadata(&path)?.permissions().mode() & 0o777, 0o600);
    Ok(())
}
