//! Recordings and the call log.

use std::fs;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use floorcast_client::{capture, voice};
use floorcast_rig::sip::{Phone, Wire, calling, id};
use floorcast_rig::{Gateway, Member, Namespace, Network, eventually, link};
use floorcast_wire::floor::{Kind, Message};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::signal::{SIGKILL, SIGTERM};
use nix::sys::stat::Mode;
use serde_json::{Value, json};

use crate::bed::{Bed, LOOPBACK, burst, relay, start};
use crate::{Outcome, captures, tests};

tests! {
    real_amr_wb_is_recorded_as_ffmpeg_decodes_it [Kernel, Captures, AmrWb, Ffmpeg],
    bursts_are_listed_logged_and_kept_across_restarts,
    the_oldest_go_by_size_and_by_age,
    a_group_is_recorded_when_the_directory_says_so,
    talkers_who_share_a_trunk_are_recorded_apart,
    a_stalled_disk_does_not_touch_the_call,
    a_full_disk_does_not_touch_the_call [Kernel],
}

fn fetch(gateway: &Gateway, path: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    gateway.with_api(|api| anyhow::Ok(api.stream("GET", path, "")?.read_to_end(&mut bytes)?))?;
    Ok(bytes)
}

fn path_of(recording: &Value) -> String {
    format!("/v1/recordings/{}", recording["id"].as_str().unwrap())
}

fn await_recordings(gateway: &Gateway, count: usize) -> Result<Vec<Value>> {
    eventually(&format!("there are {count} recordings"), || {
        let all = gateway.get("/v1/recordings")?["recordings"].as_array().cloned();
        Ok(all.filter(|all| all.len() == count))
    })
}

fn samples(bytes: &[u8]) -> Vec<f64> {
    bytes.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair).into()).collect()
}

fn local(dir: &Path, flags: &str) -> Result<Gateway> {
    start(
        &Namespace::default(),
        &format!("--dataplane socket --state-dir {} {flags}", dir.display()),
    )
}

/// A call with a talker and a listener.
fn call(gateway: &Gateway, name: &str, record: bool) -> Result<[Member; 2]> {
    let floor = json!({"t1_ms": 600_000, "t2_ms": 600_000, "tail_ms": 0, "c7": 1});
    let call = json!({"group": "sip:../g@test", "record": record, "floor": floor, "max_packet_rate": 100_000});
    gateway.put(&format!("/v1/calls/{name}"), &call)?;
    let join = |leg| Member::join(gateway, &Namespace::default(), LOOPBACK, name, leg, json!({}));
    let members = [join("alice")?, join("bob")?];
    members[0].expect(Kind::Idle).map(|_| members)
}

fn talk([talker, listener]: &[Member; 2], packets: &[Vec<u8>]) -> Outcome {
    talker.take_floor()?;
    relay(talker, [listener], packets)?;
    talker.release()?;
    talker.expect(Kind::Idle).map(drop)
}

/// µ-law, which is known by its payload type.
fn pcmu(count: u16, len: usize) -> Vec<Vec<u8>> {
    let packet = |sequence: u32| {
        let header = [0x8000_0000 | sequence, sequence * len as u32, 7].map(u32::to_be_bytes);
        [header.as_flattened(), &vec![0x80; len]].concat()
    };
    (0..count.into()).map(packet).collect()
}

fn real_amr_wb_is_recorded_as_ffmpeg_decodes_it() -> Outcome {
    let dir = tempfile::tempdir()?;
    let bed =
        Bed::on(Network::new()?, "xdp", &format!("--recording-dir {}", dir.path().display()))?;
    let codec = json!({"name": "AMR-WB", "parameters": "octet-align=1", "payload_type": 123});
    let call =
        json!({"group": "sip:g@test", "record": true, "codec": codec, "max_packet_rate": 100_000});
    bed.gateway.put("/v1/calls/c", &call)?;
    let said = voice::load(&captures().join("amr-wb-octet-aligned-ekiga.pcap"), 0)?;
    let said: Vec<_> = said.into_iter().map(|(_, packet)| packet).collect();
    let (alice, bob) = bed.alice_talks_to_bob()?;
    relay(&alice, [&bob], &said)?;
    alice.release()?;
    let recording = path_of(&await_recordings(&bed.gateway, 1)?[0]);
    assert_eq!(bed.gateway.count(Some("socket"), "sent/voice")?, 0);

    let decode = |options: &str, bytes: Vec<u8>| {
        let path = dir.path().join("input");
        fs::write(&path, bytes)?;
        let mut ffmpeg = Command::new("ffmpeg");
        ffmpeg.args(["-nostdin", "-v", "error"]).args(options.split(' ')).arg("-i").arg(path);
        anyhow::Ok(samples(&ffmpeg.args(["-f", "s16le", "-ar", "16000", "-"]).output()?.stdout))
    };
    let ours = decode("-f wav", fetch(&bed.gateway, &format!("{recording}/wav"))?)?;
    // After its header and a mode request, each packet has one frame as a file holds it.
    let frames = said.iter().flat_map(|packet| &packet[13..]);
    let theirs =
        decode("-f amr -c:a amrwb", b"#!AMR-WB\n".iter().chain(frames).copied().collect())?;
    assert_eq!((ours.len(), theirs.len()), (395 * 320, 395 * 320));
    let product = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let correlation =
        product(&ours, &theirs) / (product(&ours, &ours) * product(&theirs, &theirs)).sqrt();
    assert!(correlation > 0.985, "{correlation}");
    Ok(())
}

fn bursts_are_listed_logged_and_kept_across_restarts() -> Outcome {
    let dir = tempfile::tempdir()?;
    // No other test takes these while the daemon is away.
    let ports = "--media-ports 15200-15299";
    let mut gateway = local(dir.path(), ports)?;
    let (members, unrecorded) = (call(&gateway, "c", true)?, call(&gateway, "quiet", false)?);
    talk(&unrecorded, &burst(1, 0..5))?;
    talk(&members, &pcmu(30, 160))?;
    talk(&members, &burst(1, 0..5))?;
    gateway.delete("/v1/calls/quiet")?;
    let [opaque, first] = &await_recordings(&gateway, 2)?[..] else { unreachable!() };
    let expected = json!({
        "id": first["id"], "call": "c", "group": "sip:../g@test", "leg": "alice", "user": "sip:alice@test",
        "started_ms": first["started_ms"], "duration_ms": first["duration_ms"], "reason": "release", "wav": true,
    });
    assert_eq!((first, &gateway.get(&path_of(first))?), (&expected, &expected));
    let kept = capture::read(&fetch(&gateway, &format!("{}/pcap", path_of(first)))?)?;
    assert!(kept.iter().map(|own| &own.payload).eq(&pcmu(30, 160)));
    let wav = fetch(&gateway, &format!("{}/wav", path_of(first)))?;
    assert_eq!(samples(&wav[44..]), [32_124.0; 30 * 160]);
    for absent in [format!("{}/wav", path_of(opaque)), "/v1/recordings/..%2Fstate.redb/pcap".into()]
    {
        assert_eq!(gateway.send("GET", &absent, "")?.status, 404);
    }
    let page = gateway.get("/v1/recordings?call=c&limit=1")?;
    assert_eq!(page, json!({"recordings": [opaque], "next": opaque["id"]}));
    let page =
        gateway.get(&format!("/v1/recordings?limit=1&after={}", page["next"].as_str().unwrap()))?;
    assert_eq!(page, json!({"recordings": [first], "next": null}));
    assert_eq!(gateway.get("/v1/recordings?call=quiet")?["recordings"], json!([]));

    let log = dir.path().join("calls.jsonl");
    let lines: Vec<Value> = eventually("the log has all", || {
        let lines: Vec<_> = fs::read_to_string(&log)
            .unwrap_or_default()
            .lines()
            .flat_map(serde_json::from_str)
            .collect();
        Ok((lines.len() == 4).then_some(lines))
    })?;
    let line = |is_it: &dyn Fn(&Value) -> bool| lines.iter().find(|line| is_it(line)).unwrap();
    let of_first = line(&|own| own["recordings"] == json!([first["id"]]));
    assert!(["user", "duration_ms", "reason"].iter().all(|key| of_first[key] == first[key]));
    let of_call = line(&|own| own["type"] == "call");
    let summary = json!(["call", "reason", "joins", "bursts"].map(|key| &of_call[key]));
    assert_eq!(summary, json!(["quiet", "call_ended", 2, 1]));
    let files = fs::read_dir(dir.path().join("recordings"))?.map(|entry| entry.unwrap().path());
    for file in files.chain([log]) {
        assert_eq!(fs::metadata(&file)?.permissions().mode() & 0o777, 0o600, "{}", file.display());
    }

    gateway.end(SIGKILL)?;
    let mut gateway = local(dir.path(), ports)?;
    assert_eq!(await_recordings(&gateway, 2)?[1], *first);
    gateway.delete(&path_of(first))?;
    assert_eq!(gateway.send("DELETE", &path_of(first), "")?.status, 404);
    assert_eq!(fs::read_dir(dir.path().join("recordings"))?.count(), 2);

    // A burst that spans a clean restart is kept in two parts.
    let [alice, bob] = &members;
    alice.take_floor()?;
    relay(alice, [bob], &burst(2, 0..5))?;
    gateway.end(SIGTERM)?;
    let gateway = local(dir.path(), ports)?;
    gateway.get("/v1/calls/c")?;
    relay(alice, [bob], &burst(2, 5..10))?;
    alice.release()?;
    let all = await_recordings(&gateway, 3)?;
    assert_eq!([&all[1]["reason"], &all[0]["reason"]], ["stopped", "release"]);
    Ok(())
}

fn the_oldest_go_by_size_and_by_age() -> Outcome {
    let dir = tempfile::tempdir()?;
    let mut gateway = local(dir.path(), "--recording-max-mb 1")?;
    let members = call(&gateway, "c", true)?;
    // About 400 kB each, with its WAV.
    talk(&members, &pcmu(130, 1000))?;
    let oldest = await_recordings(&gateway, 1)?.remove(0);
    (0..2).try_for_each(|_| talk(&members, &pcmu(130, 1000)))?;
    eventually("the oldest has gone", || {
        Ok((gateway.send("GET", &path_of(&oldest), "")?.status == 404).then_some(()))
    })?;
    let mut kept = await_recordings(&gateway, 2)?;
    gateway.end(SIGTERM)?;

    let file = |name: &str| dir.path().join("recordings").join(name);
    kept[1]["started_ms"] = (kept[1]["started_ms"].as_u64().unwrap() - 31 * 86_400_000).into();
    fs::write(file(&format!("{}.json", kept[1]["id"].as_str().unwrap())), kept[1].to_string())?;
    let (orphan, stranger) = (file("1700000000000000.pcap"), file("1.wav"));
    [&orphan, &stranger].iter().try_for_each(|path| fs::write(path, "x"))?;
    let gateway = local(dir.path(), "")?;
    eventually("four files are left", || Ok((fs::read_dir(file(""))?.count() == 4).then_some(())))?;
    assert_eq!(await_recordings(&gateway, 1)?, kept[..1]);
    assert!(stranger.exists());
    Ok(())
}

fn a_group_is_recorded_when_the_directory_says_so() -> Outcome {
    let (dir, host) = (tempfile::tempdir()?, Namespace::default());
    let gateway = local(dir.path(), "--sip-listen 127.0.0.1:0")?;
    let mut group = json!({"id": id("g"), "model": "chat", "members": [id("a"), id("b")]});
    let users = ["a", "b"].map(|name| json!({"id": id(name)}));
    gateway.send("POST", "/v1/import", json!({"users": users, "groups": [group]}))?.ok()?;
    let mut members = ["a", "b"].map(|name| Member::unconnected(&host, LOOPBACK, name).unwrap());
    let mut phones = Vec::new();
    for member in &mut members {
        let mut phone = Phone::new(Wire::udp(&host, LOOPBACK, gateway.sip("udp")?)?, &member.path)?;
        phone.call(member, &calling("g"))?;
        phones.push(phone);
    }
    talk(&members, &burst(1, 0..5))?;
    group["record"] = true.into();
    gateway.put("/v1/groups/g", &group)?;
    members.reverse();
    talk(&members, &burst(1, 0..5))?;
    let recording = await_recordings(&gateway, 1)?.remove(0);
    assert_eq!([&recording["call"], &recording["user"]], ["group:g", "sip:b@test"]);
    Ok(())
}

fn talkers_who_share_a_trunk_are_recorded_apart() -> Outcome {
    let (dirs, host) = ([tempfile::tempdir()?, tempfile::tempdir()?], Namespace::default());
    let (server, edge) = (local(dirs[0].path(), "")?, local(dirs[1].path(), "")?);
    let floor = json!({"t1_ms": 600_000, "max_talkers": 4});
    let mut call =
        json!({"group": "sip:g@test", "record": true, "floor": floor, "max_packet_rate": 100_000});
    server.put("/v1/calls/c", &call)?;
    call["upstream"] = json!({"timeout_ms": 60_000});
    link((&edge, &server), "/v1/calls/c", "edge", call, LOOPBACK)?;
    let join = |site, name| Member::join(site, &host, LOOPBACK, "c", name, json!({}));
    let talkers = [join(&server, "a")?, join(&server, "b")?, join(&edge, "c")?, join(&edge, "d")?];
    let listeners = [join(&server, "near")?, join(&edge, "far")?];
    for (talker, ssrc) in talkers.iter().zip(1..) {
        talker.send(&Message::new(Kind::Request, ssrc))?;
        talker.expect(Kind::Granted)?;
    }
    eventually("the edge knows of all", || {
        Ok(edge.get("/v1/calls/c")?["talkers"].get(3).cloned())
    })?;
    for (talker, ssrc) in talkers.iter().zip(1..) {
        relay(talker, &listeners, &burst(ssrc, 0..5))?;
    }
    talkers.iter().try_for_each(Member::release)?;
    for site in [&server, &edge] {
        for recording in await_recordings(site, 4)? {
            let talker = talkers.iter().position(|own| own.spec["user"] == recording["user"]);
            let file = fetch(site, &format!("{}/pcap", path_of(&recording)))?;
            let packets: Vec<_> =
                capture::read(&file)?.into_iter().map(|own| own.payload).collect();
            assert_eq!(packets, burst(1 + talker.unwrap() as u32, 0..5), "{recording}");
        }
    }
    Ok(())
}

/// Whoever opens a FIFO that nobody else has open waits for ever.
fn a_stalled_disk_does_not_touch_the_call() -> Outcome {
    let dir = tempfile::tempdir()?;
    fs::create_dir(dir.path().join("recordings"))?;
    let stalls =
        ["calls.jsonl", "recordings/1700000000000000.json"].map(|own| dir.path().join(own));
    stalls.iter().try_for_each(|path| nix::unistd::mkfifo(path, Mode::S_IRWXU))?;
    let mut gateway = local(dir.path(), "")?;
    let members = call(&gateway, "c", true)?;
    (0..20).try_for_each(|_| talk(&members, &burst(1, 0..50)))?;
    await_recordings(&gateway, 0)?;
    // What waited is written when the disk comes back.
    fs::write(&stalls[1], "")?;
    await_recordings(&gateway, 20)?;
    gateway.end(SIGKILL).map(drop)
}

fn a_full_disk_does_not_touch_the_call() -> Outcome {
    let (dir, disk) = (tempfile::tempdir()?, tempfile::tempdir()?);
    mount(Some("tmpfs"), disk.path(), Some("tmpfs"), MsFlags::empty(), Some("size=4k"))?;
    let on_full_disk = || {
        assert!(fs::write(disk.path().join("ballast"), [1; 1 << 17]).is_err());
        let flags = format!("--recording-dir {0} --call-log {0}/log", disk.path().display());
        let gateway = local(dir.path(), &flags)?;
        let members = call(&gateway, "c", true)?;
        talk(&members, &burst(1, 0..50))?;
        eventually("both losses are counted", || {
            let metrics = gateway.get("/metrics")?.to_string();
            Ok((metrics.matches("disk_error").count() == 2).then_some(()))
        })?;
        talk(&members, &burst(1, 50..100))
    };
    let outcome = on_full_disk();
    umount2(disk.path(), MntFlags::MNT_DETACH)?;
    outcome
}
