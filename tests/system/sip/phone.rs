//! baresip, an ordinary SIP phone, through Kamailio.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use floorcast_client::{voice, wav};
use floorcast_rig::sip::to;
use floorcast_rig::{Network, eventually};
use floorcast_wire::floor::Kind;

use super::kamailio::{CORE, paired};
use super::{Program, Site};
use crate::{Outcome, tests};

tests! {
    a_phone_dials_a_group_hears_the_talker_and_talks_with_its_key [Kernel, SipTools],
}

const CONSOLE: &str = "127.0.0.1:5555";

/// Its microphone plays a minute of the tune, and it writes what it decodes into `dir`.
fn dial(site: &Site, dir: &Path) -> Result<Program> {
    let mut microphone = wav::Writer::create(&dir.join("microphone.wav"))?;
    for ssrc in 0..30 {
        voice::tune(ssrc).iter().try_for_each(|(_, packet)| microphone.packet(packet).map(drop))?;
    }
    microphone.finish()?;
    let modules = ["g711", "aufile", "aubridge", "sndfile", "cons"];
    let config = format!(
        "module_path /usr/lib/baresip/modules\nnet_interface cl0\nsip_listen 198.18.0.2:5080\n\
         audio_source aufile,microphone.wav\naudio_player aubridge,nil\naudio_alert aubridge,nil\n\
         cons_listen {CONSOLE}\nsnd_path .\n{}module_app account.so\nmodule_app menu.so\n",
        modules.map(|name| format!("module {name}.so\n")).concat()
    );
    std::fs::write(dir.join("config"), config)?;
    let account =
        format!("<sip:dave@example.org>;auth_pass=dave-secret;outbound=\"sip:{CORE}\";regint=0\n");
    std::fs::write(dir.join("accounts"), account)?;
    let mut command = site.network.clients.command("baresip");
    command.current_dir(dir).args(["-f", ".", "-e", "/dial sip:group-chat@example.org"]);
    Program::start(&mut command)
}

fn a_phone_dials_a_group_hears_the_talker_and_talks_with_its_key() -> Outcome {
    let ((site, _core), dir) = (paired()?, tempfile::tempdir()?);
    let phone = dial(&site, dir.path())?;
    converse(&site, dir.path()).with_context(|| phone.log())
}

fn converse(site: &Site, dir: &Path) -> Outcome {
    let (mut peer, mut alice) = (site.peer()?, site.handset("alice")?);
    peer.call("alice", &to("group-chat"), &mut alice)?;
    site.await_call("group:group-chat", 2)?;
    let recording = eventually("the phone has its answer", || {
        let mut files = std::fs::read_dir(dir)?.flatten().map(|entry| entry.path());
        Ok(files.find(|path| path.to_string_lossy().ends_with("-dec.wav")))
    })?;

    // The sound of ten packets in a row must be in the recording, sample for sample.
    let (tune, said) = (voice::tune(7), dir.join("said.wav"));
    let mut file = wav::Writer::create(&said)?;
    tune[10..20].iter().try_for_each(|(_, packet)| file.packet(packet).map(drop))?;
    file.finish()?;
    let said = std::fs::read(said)?;
    let sound = &said[said.len() - 10 * 160 * 2..];
    assert!(sound.iter().any(|&byte| byte != sound[0]), "the tune is silent");
    alice.take_floor()?;
    for (_, packet) in &tune[..40] {
        alice.say(packet)?;
        std::thread::sleep(Duration::from_millis(20));
    }
    eventually("the phone has played the tune", || {
        Ok(std::fs::read(&recording)?.windows(sound.len()).any(|own| own == sound).then_some(()))
    })?;
    alice.release()?;
    alice.expect(Kind::Idle)?;

    let keypad = site.network.clients.bind((Network::CLIENT, 0))?;
    keypad.send_to(b"*", CONSOLE)?;
    assert_eq!(alice.expect(Kind::Taken)?.granted_party(), Some("sip:dave@example.org"));
    for _ in 0..5 {
        let packet = alice.hear()?;
        assert_eq!((packet[1] & 0x7f, packet.len()), (wav::PCMU, 172));
    }
    Ok(())
}
