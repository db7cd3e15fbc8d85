//! A full disk, a damaged store, and backups.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use floorcast_rig::eventually;
use floorcast_wire::floor::Kind;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::{SIGKILL, SIGTERM};
use serde_json::json;

use super::site::{Site, without_loss};
use crate::bed::{burst, relay};
use crate::{Outcome, tests};

tests! {
    a_full_disk_refuses_changes_and_stops_no_call [Kernel],
    a_damaged_store_is_named_and_left_alone_and_a_backup_mends_it [Kernel],
}

pub struct Mounted(pub PathBuf);

impl Drop for Mounted {
    fn drop(&mut self) {
        _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}

fn a_full_disk_refuses_changes_and_stops_no_call() -> Outcome {
    let dir = tempfile::tempdir()?;
    mount(Some("tmpfs"), dir.path(), Some("tmpfs"), MsFlags::empty(), Some("size=4m"))?;
    let (ballast, disk) = (dir.path().join("ballast"), Mounted(dir.path().into()));
    let mut site = Site::with("xdp", dir, "")?;
    let _disk = disk;
    let (alice, bob) = site.alice_talks_to_bob()?;
    assert!(fs::write(&ballast, vec![1; 4 << 20]).is_err());

    let put = |site: &Site, index: usize| {
        let group = format!("sip:{}@test", "g".repeat(200));
        site.gateway.send("PUT", &format!("/v1/calls/{index}"), json!({"group": group}))
    };
    let mut answers = (0..5000).map(|index| (index, put(&site, index).unwrap()));
    let (stored, first) = answers.find(|(_, answer)| answer.status == 507).unwrap();
    // The write that fails first is this call's, or else that of Alice's grant.
    let unstored = usize::from(first.body["detail"].to_string().contains("is in effect"));
    let refusal = put(&site, 5000)?.body["detail"].to_string();
    assert!(refusal.contains("nothing was changed") && refusal.contains("No space"), "{refusal}");
    assert!(site.gateway.get("/v1/status")?["store"]["failure"].is_string());
    relay(&alice, [&bob], &burst(1, 0..5))?;
    site.gateway.send("POST", "/v1/calls/c/floor/revoke", json!({"immediate": true}))?.ok()?;
    alice.expect(Kind::Revoke)?;
    bob.take_floor()?;

    fs::remove_file(&ballast)?;
    eventually("changes are stored again", || Ok((put(&site, 5001)?.status < 300).then_some(())))?;
    site.stop(SIGKILL)?;
    site.floorcast("detach")?;
    site.start("xdp", "")?;
    assert_eq!(site.gateway.get("/v1/status")?["calls"], stored + unstored + 2);
    relay(&bob, [&alice], &burst(2, 0..5))?;
    site.stop(SIGKILL)
}

fn a_damaged_store_is_named_and_left_alone_and_a_backup_mends_it() -> Outcome {
    let mut site = Site::new("xdp")?;
    let (alice, bob) = site.alice_talks_to_bob()?;
    site.gateway.put("/v1/users/ann", &json!({"id": "sip:ann@test"}))?;
    let (store, backup) = (site.store(), site.dir.path().join("backup"));
    let [back_up, restore] =
        ["backup", "restore"].map(|verb| format!("{verb} {}", backup.display()));
    let complaint = |site: &Site, command| site.floorcast(command).unwrap_err().to_string();
    site.floorcast(&back_up)?;
    assert!(complaint(&site, &back_up).contains("exists already"));
    assert!(complaint(&site, &restore).contains("a daemon is running"));
    for file in [&store, &backup] {
        assert_eq!(fs::metadata(file)?.permissions().mode() & 0o777, 0o600);
    }

    without_loss(&alice, &[&bob], || {
        site.stop(SIGTERM)?;
        let sound = fs::read(&store)?;
        let mut flipped = sound.clone();
        for at in (0..sound.len()).filter(|&at| sound[at..].starts_with(b"sip:ann@test")) {
            flipped[at + 4] = b'A';
        }
        for damaged in [Vec::new(), sound[..sound.len() / 2].into(), vec![7; 9000], flipped] {
            fs::write(&store, &damaged)?;
            let refusal = site.start("xdp", "").unwrap_err().to_string();
            assert!(refusal.contains("state.redb is damaged"), "{refusal}");
            assert!(fs::read(&store)? == damaged);
        }
        assert!(complaint(&site, "restore /nonexistent").contains("cannot read"));
        assert!(complaint(&site, "restore /dev/zero").contains("not an ordinary file"));
        assert!(complaint(&site, "restore /bin/sh").contains("not what `floorcast backup` writes"));
        let (damaged, said) = (fs::read(&store)?, site.floorcast(&restore)?);
        assert!(fs::read(said.split_once("kept as ").unwrap().1.trim())? == damaged);
        site.start("xdp", "")
    })?;
    site.gateway.get("/v1/users/ann").map(drop)
}
