//! `floorcast client`, on loopback.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use floorcast_client::{capture, voice, wav};
use floorcast_rig::{Gateway, Namespace};

use crate::bed::start;
use crate::{BINARY, Outcome, tests};

tests! {
    one_client_talks_from_a_file_another_saves_it_and_a_third_is_denied,
    a_missing_gateway_or_file_is_named,
}

fn client(gateway: &Gateway, user: &str) -> Command {
    let mut command = Namespace::default().command(BINARY);
    command.args([
        "client",
        "--call",
        "night shift",
        "--user",
        user,
        "--api",
        &gateway.address.to_string(),
    ]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn one_client_talks_from_a_file_another_saves_it_and_a_third_is_denied() -> Outcome {
    let (gateway, dir) = (start(&Namespace::default(), "")?, tempfile::tempdir()?);
    let [said, heard, captured] =
        ["said.wav", "heard.wav", "heard.pcap"].map(|name| dir.path().join(name));
    let mut file = wav::Writer::create(&said)?;
    voice::tune(1).iter().try_for_each(|(_, packet)| file.packet(packet).map(drop))?;
    file.finish()?;

    let mut bob = client(&gateway, "bob")
        .args(["--leave-after", "60", "--save"])
        .arg(&heard)
        .arg("--save")
        .arg(&captured)
        .spawn()?;
    let mut shown = BufReader::new(bob.stdout.take().unwrap()).lines().map_while(Result::ok);
    let mut bob_sees =
        |text: &str| assert!(shown.any(|line| line.ends_with(text)), "bob never saw {text}");
    bob_sees("the floor is free");
    let alice = client(&gateway, "sip:alice@test")
        .args(["--press-after", "0", "--talk"])
        .arg(&said)
        .spawn()?;
    bob_sees("talking: sip:alice@test");
    bob.stdin.as_mut().unwrap().write_all(b"\n")?;
    bob_sees("denied: another client has the floor");
    bob_sees("the floor is free");
    assert!(alice.wait_with_output()?.status.success());
    bob.stdin.as_mut().unwrap().write_all(b"q\n")?;
    bob_sees("left: sent 0 packets, heard 100");
    assert!(bob.wait()?.success());

    assert_eq!(std::fs::read(heard)?, std::fs::read(said)?);
    assert_eq!(voice::load(&captured, 0)?.len(), 100);
    assert!(capture::read(&std::fs::read(captured)?)?.len() > 100, "floor messages are kept too");
    assert_eq!(gateway.get("/v1/status")?["legs"], 0);

    let alone = client(&gateway, "carol").args(["--press-after", "0"]).output()?;
    assert!(
        !alone.status.success()
            && String::from_utf8(alone.stdout)?.contains("denied: only one participant")
    );
    Ok(())
}

fn a_missing_gateway_or_file_is_named() -> Outcome {
    let mut gateway = start(&Namespace::default(), "")?;
    let complaint = |gateway: &Gateway, arguments: &[&str]| {
        anyhow::Ok(String::from_utf8(client(gateway, "a").args(arguments).output()?.stderr)?)
    };
    assert!(
        complaint(&gateway, &["--talk", "absent.wav"])?.contains("cannot talk from absent.wav")
    );
    assert!(complaint(&gateway, &["--save", "heard.mp3"])?.contains("must end in .wav or .pcap"));
    assert!(gateway.end(nix::sys::signal::SIGTERM)?.success());
    assert!(complaint(&gateway, &[])?.contains("is `floorcast run` running"));
    Ok(())
}
