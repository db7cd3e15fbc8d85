//! `floorcast client`, on the gateway's host.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use floorcast_client::{capture, voice, wav};
use floorcast_rig::{Gateway, Namespace, Network};

use crate::bed::start;
use crate::{BINARY, Outcome, tests};

tests! {
    one_client_talks_from_a_file_another_saves_it_and_a_third_is_denied,
    a_missing_gateway_or_file_is_named,
    the_call_of_the_readme_is_made_on_a_network_and_drained [Kernel],
}

fn client(gateway: &Gateway, user: &str) -> Command {
    client_on(&Namespace::default(), gateway, user)
}

fn client_on(host: &Namespace, gateway: &Gateway, user: &str) -> Command {
    let mut command = host.command(BINARY);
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
    let mut token = tempfile::NamedTempFile::new()?;
    token.write_all(b"# The API's\n0123456789abcdef\n")?;
    let path = token.path().to_str().unwrap();
    assert!(complaint(&gateway, &["--token-file", path])?.contains("line 1 is a comment"));
    token.as_file().set_len(1 << 33)?;
    for flag in ["--talk", "--token-file", "--floor-key"] {
        assert!(complaint(&gateway, &[flag, path])?.contains("it has 8589934592 bytes"), "{flag}");
    }
    assert!(complaint(&gateway, &["--save", "heard.mp3"])?.contains("must end in .wav or .pcap"));
    assert!(gateway.end(nix::sys::signal::SIGTERM)?.success());
    assert!(complaint(&gateway, &[])?.contains("is `floorcast run` running"));
    Ok(())
}

fn the_call_of_the_readme_is_made_on_a_network_and_drained() -> Outcome {
    let hint = "--media-address IP --allow-destination SUBNET";
    assert!(include_str!("../../README.md").contains(hint));
    let hint = hint.replace("IP", "198.18.0.1").replace("SUBNET", "198.18.0.0/16");
    let file = tempfile::NamedTempFile::new()?;
    let mut sound = wav::Writer::create(file.path())?;
    voice::tune(1)[..5].iter().try_for_each(|(_, packet)| sound.packet(packet).map(drop))?;
    sound.finish()?;
    for flags in [&hint, "--media-address 198.18.0.1 --media-address 127.0.0.1"] {
        let network = Network::new()?;
        let host = &network.gateway;
        let gateway = start(host, &format!("--max-legs 1000 {flags}"))?;
        let mut bob = client_on(host, &gateway, "bob").args(["--leave-after", "60"]).spawn()?;
        let mut shown = BufReader::new(bob.stdout.take().unwrap()).lines().map_while(Result::ok);
        assert!(shown.any(|line| line.ends_with("the floor is free")), "{flags}");
        let mut alice = client_on(host, &gateway, "alice");
        let alice = alice.args(["--press-after", "0", "--talk"]).arg(file.path()).output()?;
        assert!(alice.status.success(), "{alice:?}");

        let drain = |seconds| {
            let mut command = host.command(BINARY);
            command.args(["drain", "--wait", "--timeout", seconds, "--api"]);
            anyhow::Ok(command.arg(gateway.address.to_string()).output()?.status.code())
        };
        assert_eq!(drain("0")?, Some(8), "Bob is still in the call");
        bob.stdin.as_mut().unwrap().write_all(b"q\n")?;
        assert!(shown.any(|line| line.ends_with("heard 5")) && bob.wait()?.success(), "{flags}");
        assert_eq!(drain("0")?, Some(0));
    }
    Ok(())
}
