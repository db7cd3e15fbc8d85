//! Linphone as an ordinary phone, at the built-in registrar.

use anyhow::Context;
use floorcast_client::wav;
use floorcast_core::exchange::{Format, Media};
use floorcast_rig::sip::{calling, id};
use floorcast_rig::{Network, Program};
use floorcast_wire::floor::Kind;
use serde_json::json;

use super::baresip::recording;
use super::site::Site;
use super::{type_in, with_keyboard};
use crate::{Outcome, tests};

tests! {
    it_registers_with_a_password_hears_and_talks_with_the_key [Kernel, Linphone],
}

const CONFIGURATION: &str = "
[sip]
default_proxy=0
[proxy_0]
reg_identity=sip:bob@test
reg_proxy=<sip:198.18.0.1:5060>
reg_route=<sip:198.18.0.1:5060;lr>
reg_sendregister=1
[auth_info_0]
username=bob
domain=test
passwd=bob's secret
";

/// Packet number `index` of a square wave in G.711, with a period of this many samples.
fn tone(period: usize, index: u16) -> Vec<u8> {
    let mut packet = vec![0x80, 0];
    packet.extend(index.to_be_bytes());
    packet.extend([u32::from(index) * 160, 7].into_iter().flat_map(u32::to_be_bytes));
    packet.extend((0..160).map(|at| if at % period < period / 2 { 0x98 } else { 0x18 }));
    packet
}

/// Whether 40 ms of the samples are that tone. Linphone does not keep them exactly.
fn has_tone(samples: &[i16], period: usize) -> bool {
    samples.chunks_exact(320).any(|part| {
        let changes = part.windows(2).filter(|pair| (pair[0] > 0) != (pair[1] > 0)).count();
        let loud = part.iter().filter(|sample| sample.unsigned_abs() > 2000).count();
        changes.abs_diff(640 / period) <= 1 && loud > 240
    })
}

fn it_registers_with_a_password_hears_and_talks_with_the_key() -> Outcome {
    const HERS: usize = 8;
    const HIS: usize = 20;
    let site = Site::on(&Network::new()?, "--sip-trust 198.18.128.1")?;
    site.set_password("bob")?;
    // Otherwise the call would take its first codec, Opus.
    let group = json!({
        "id": id("patrol"), "model": "chat", "members": [id("alice"), id("bob")],
        "phones": "talk", "codecs": ["PCMU"], "floor": {"t1_ms": 600_000, "c7": 1},
    });
    site.gateway.put("/v1/groups/patrol", &group)?;
    let microphone = recording(&(0..3000).map(|index| tone(HIS, index)).collect::<Vec<_>>())?;
    let files = [("linphonerc", CONFIGURATION.as_bytes()), ("microphone.wav", &microphone)];
    // It needs that folder for its databases.
    let home = tempfile::tempdir()?;
    std::fs::create_dir_all(home.path().join(".local/share/linphone"))?;
    let mut command = with_keyboard(&site.clients, "linphonec -c linphonerc -d 3 -l log");
    let mut bob = Program::start(command.env("HOME", home.path()), &files)?;
    bob.until("it has registered", |bob| {
        let log = std::fs::read(bob.file("log")).unwrap_or_default();
        Ok(String::from_utf8_lossy(&log).find("to [LinphoneRegistrationOk]"))
    })?;
    type_in(&bob, "soundcard use files\nplay microphone.wav\nrecord heard.wav")?;
    type_in(&bob, "call sip:patrol@test")?;
    bob.prints("Media streams established")?;

    let (mut alice, mut hers) = (site.phone("alice")?, site.media("alice")?);
    let offer = Media { formats: vec![Format::new(0, "PCMU", 8000)], ..hers.terms()? };
    let invite = alice.invitation(&offer, &calling("patrol"));
    let accepted = alice.demand(&invite)?;
    hers.connect(&accepted)?;
    alice.confirm(&accepted)?;
    site.await_legs("group:patrol", 2)?;
    hers.take_floor()?;
    // It plays by the clock, so she talks by the clock until it has heard her.
    let (began, mut said) = (std::time::Instant::now(), 0);
    bob.until("it has recorded her", |bob| {
        while u128::from(said) * 20 <= began.elapsed().as_millis() {
            hers.say(&tone(HERS, said))?;
            said += 1;
        }
        let file = std::fs::read(bob.file("heard.wav")).unwrap_or_default();
        let samples: Vec<_> = file.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect();
        Ok(has_tone(&samples, HERS).then_some(()))
    })?;
    hers.release()?;
    hers.expect(Kind::Idle)?;
    assert!(hers.unheard()?.is_empty(), "a phone's microphone is shut until its key is pressed");

    type_in(&bob, "*")?;
    let taken = hers.expect(Kind::Taken).with_context(|| bob.output())?;
    assert_eq!(taken.granted_party(), Some("sip:bob@test"));
    let heard = (0..25).map(|_| hers.hear()).collect::<Result<Vec<_>, _>>()?;
    assert!(has_tone(&wav::read(&recording(&heard)?)?, HIS));
    type_in(&bob, "*")?;
    hers.expect(Kind::Idle)?;
    type_in(&bob, "terminate")?;
    site.await_legs("group:patrol", 1)
}
