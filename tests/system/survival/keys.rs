//! SRTCP through a kill, an old backup and a full disk.

use std::collections::BTreeSet;
use std::fs;

use floorcast_wire::floor::Kind;
use nix::mount::{MsFlags, mount};
use nix::sys::signal::SIGKILL;
use serde_json::json;

use super::site::Site;
use super::storage::Mounted;
use crate::protection::{Holder, counts, key};
use crate::{Outcome, tests};

tests! {
    no_nonce_is_used_twice_and_replays_stay_refused [Kernel],
}

/// The SSRC and the index of a packet with an MKI of four octets.
fn nonce(packet: &[u8]) -> (u32, u32) {
    let word = |at: usize| u32::from_be_bytes(packet[at..at + 4].try_into().unwrap());
    (word(4), word(packet.len() - 8))
}

fn no_nonce_is_used_twice_and_replays_stay_refused() -> Outcome {
    let dir = tempfile::tempdir()?;
    mount(Some("tmpfs"), dir.path(), Some("tmpfs"), MsFlags::empty(), Some("size=8m"))?;
    let (ballast, disk) = (dir.path().join("ballast"), Mounted(dir.path().into()));
    let backup = dir.path().join("backup");
    let mut site = Site::with("xdp", dir, "")?;
    let _disk = disk;
    let (mut alice, _bob) = (Holder::join(&site, "alice", &key(1), json!({}))?, site.join("bob")?);
    let converse = |alice: &mut Holder| {
        let request = alice.ask(Kind::Request, Kind::Granted)?;
        alice.ask(Kind::Release, Kind::Idle).map(|_| request)
    };
    site.floorcast(&format!("backup {}", backup.display()))?;
    let request = converse(&mut alice)?;
    site.flush()?;

    site.restart(SIGKILL)?;
    alice.transmit(&request)?;
    alice.transmit(&alice.received[0])?;
    counts(&site.gateway, "rejected/replay", 1)?;
    counts(&site.gateway, "rejected/own_ssrc", 1)?;
    converse(&mut alice)?;
    site.gateway.delete(&alice.path)?;
    alice.member.change(&site.gateway, json!({}))?;
    converse(&mut alice)?;
    assert!(alice.indices_rise());

    site.stop(SIGKILL)?;
    site.floorcast("detach")?;
    site.floorcast(&format!("restore {}", backup.display()))?;
    site.start("xdp", "")?;
    converse(&mut alice)?;

    assert!(fs::write(&ballast, vec![1; 8 << 20]).is_err());
    let call = json!({"group": format!("sip:{}@test", "g".repeat(200))});
    let put = |index| site.gateway.send("PUT", &format!("/v1/calls/{index}"), &call);
    assert!((0..5000).any(|index| put(index).unwrap().status == 507));
    converse(&mut alice)?;
    site.stop(SIGKILL)?;
    fs::remove_file(&ballast)?;
    site.start("xdp", "")?;
    alice.ask(Kind::Request, Kind::Granted)?;

    let nonces: BTreeSet<_> = alice.received.iter().map(|own| nonce(own)).collect();
    assert_eq!(nonces.len(), alice.received.len());
    site.stop(SIGKILL)
}
