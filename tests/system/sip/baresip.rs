//! baresip as an ordinary phone, at the built-in registrar.

use anyhow::{Context, Result};
use floorcast_client::{voice, wav};
use floorcast_core::exchange::{Format, Media};
use floorcast_rig::sip::calling;
use floorcast_rig::{Network, Program};
use floorcast_wire::floor::Kind;

use super::site::Site;
use crate::{Outcome, tests};

tests! {
    it_hears_the_talker_and_talks_with_the_key [Kernel, SipTools],
}

const KEYBOARD: &str = "127.0.0.1:5555";
const CONFIGURATION: &str = "
sip_listen 198.18.0.2:5080
net_interface cl0
audio_source aufile,microphone.wav
audio_player aubridge,nowhere
audio_alert aubridge,nowhere
jitter_buffer_delay 0-0
module_path /usr/lib/baresip/modules
module g711.so
module aufile.so
module aubridge.so
module sndfile.so
module cons.so
module_tmp account.so
module_app menu.so
cons_listen 127.0.0.1:5555
snd_path .
";

/// The WAV file of these G.711 packets.
pub fn recording<'a>(packets: impl IntoIterator<Item = &'a Vec<u8>>) -> Result<Vec<u8>> {
    let file = tempfile::NamedTempFile::new()?;
    let mut writer = wav::Writer::create(file.path())?;
    packets.into_iter().try_for_each(|packet| writer.packet(packet).map(drop))?;
    writer.finish()?;
    Ok(std::fs::read(file.path())?)
}

/// Whether a WAV file, which may be unfinished, has the sound of these packets in it.
fn has_sound(file: &[u8], packets: &[Vec<u8>]) -> Result<bool> {
    let samples = |bytes: &[u8]| -> Vec<i16> {
        bytes.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect()
    };
    let sound = wav::read(&recording(packets)?)?;
    // baresip decodes the two zeros of G.711 as 2 and -2.
    let is_same = |part: &[i16]| part.iter().zip(&sound).all(|(a, b)| a.abs_diff(*b) <= 2);
    Ok(sound.iter().any(|&sample| sample > 100) && samples(file).windows(sound.len()).any(is_same))
}

fn it_hears_the_talker_and_talks_with_the_key() -> Outcome {
    let site = Site::on(&Network::new()?, "--sip-trust 198.18.128.1")?;
    site.gateway
        .put("/v1/users/bob", &serde_json::json!({"id": "sip:bob@test", "password": "pw"}))?;
    let [her_tune, his_tune] = [1, 2]
        .map(|ssrc| voice::tune(ssrc).into_iter().map(|(_, packet)| packet).collect::<Vec<_>>());
    let microphone = recording(his_tune.iter().cycle().take(3000))?;
    let account = "<sip:bob@test>;auth_pass=pw;outbound=\"sip:198.18.0.1:5060\";regint=600\n";
    let files = [
        ("config", CONFIGURATION.as_bytes()),
        ("accounts", account.as_bytes()),
        ("microphone.wav", &microphone),
    ];
    let mut bob = Program::start(site.clients.command("baresip").args(["-f", "."]), &files)?;
    let keyboard = site.clients.bind("127.0.0.1:0")?;
    bob.prints("200 OK")?;
    keyboard.send_to(b"/dial sip:patrol@test\n", KEYBOARD)?;
    bob.prints("Call established")?;

    let (mut alice, mut hers) = (site.phone("alice")?, site.media("alice")?);
    let offer = Media { formats: vec![Format::new(0, "PCMU", 8000)], ..hers.terms()? };
    let invite = alice.invitation(&offer, &calling("patrol"));
    let accepted = alice.demand(&invite)?;
    hers.connect(&accepted)?;
    alice.confirm(&accepted)?;
    site.await_legs("group:patrol", 2)?;
    hers.take_floor()?;
    let heard = |bob: &Program| -> Result<Vec<u8>> {
        let mut paths = std::fs::read_dir(bob.file("."))?.flatten().map(|entry| entry.path());
        let dump = paths.find(|path| path.to_string_lossy().ends_with("-dec.wav"));
        Ok(dump.map(std::fs::read).transpose()?.unwrap_or_default())
    };
    for few in her_tune.chunks(20) {
        few.iter().try_for_each(|packet| hers.say(packet))?;
        bob.until("baresip has written them", |bob| {
            Ok(has_sound(&heard(bob)?, few)?.then_some(()))
        })?;
    }
    assert!(has_sound(&heard(&bob)?, &her_tune)?);
    hers.release()?;
    hers.expect(Kind::Idle)?;
    assert!(hers.unheard()?.is_empty(), "a phone's microphone is shut until its key is pressed");

    keyboard.send_to(b"/sndcode *\n", KEYBOARD)?;
    hers.expect(Kind::Taken).with_context(|| bob.output())?;
    for _ in 0..10 {
        assert!(has_sound(&microphone, &[hers.hear()?])?);
    }
    keyboard.send_to(b"/sndcode *\n", KEYBOARD)?;
    hers.expect(Kind::Idle)?;
    keyboard.send_to(b"/hangup\n", KEYBOARD)?;
    site.await_legs("group:patrol", 1)
}
