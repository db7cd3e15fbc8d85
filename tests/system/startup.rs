//! Choosing a data plane, sharing a host, and leaving it as it was.

use floorcast_rig::{Gateway, Namespace, Network};
use nix::sys::signal::{SIGKILL, SIGTERM};

use crate::bed::{Bed, KERNEL_PLANES, burst, relay, start};
use crate::{BINARY, Outcome, tests};

tests! {
    auto_takes_xdp_where_it_works_and_tc_where_it_does_not [Kernel],
    auto_takes_sockets_without_privileges_and_names_what_is_missing [Kernel],
    a_second_gateway_leaves_the_firsts_xdp_program_alone [Kernel],
    nothing_is_left_after_a_stop_or_after_a_kill_and_detach [Kernel],
    the_doctor_says_what_to_change [Kernel],
    the_default_capacity_fits_in_a_gibibyte [Kernel],
    a_state_directory_serves_one_daemon,
}

const SERVE: &str = "--media-address 198.18.0.1";

fn choice(gateway: &Gateway) -> anyhow::Result<String> {
    let status = gateway.get("/v1/status")?;
    let choice = format!(
        "{}: {}",
        status["dataplane"].as_str().unwrap(),
        status["reason"].as_str().unwrap()
    );
    assert!(gateway.log().contains(&choice), "the log says so too");
    Ok(choice)
}

fn carries_voice(bed: &Bed) -> Outcome {
    let (alice, bob) = bed.alice_talks_to_bob()?;
    relay(&alice, [&bob], &burst(1, 0..10))?;
    bed.counts("sent/voice", 10)
}

fn auto_takes_xdp_where_it_works_and_tc_where_it_does_not() -> Outcome {
    assert!(choice(&Bed::new("auto")?.gateway)?.starts_with("xdp: native XDP works"));

    let bridged = Network::new()?;
    bridged.gateway.run(
        "ip link add br0 type bridge; ip address flush dev gw0; ip link set gw0 master br0
         ip address add 198.18.0.1/16 dev br0; ip link set br0 up",
    )?;
    for (network, remedy) in [
        (Network::plain()?, "ethtool -K PEER gro on"),
        (bridged, "the driver of br0 has no native XDP"),
    ] {
        let refusal =
            start(&network.gateway, &format!("{SERVE} --dataplane xdp")).unwrap_err().to_string();
        assert!(
            refusal.contains("the xdp data plane cannot run") && refusal.contains(remedy),
            "{refusal}"
        );
        let bed = Bed::on(network, "auto", SERVE)?;
        let choice = choice(&bed.gateway)?;
        assert!(choice.starts_with("tc: ") && choice.contains(remedy), "{choice}");
        carries_voice(&bed)?;
        assert_eq!(bed.gateway.count(Some("tc"), "sent/voice")?, 10);
    }
    assert!(
        choice(&start(&Namespace::new()?, "")?)?
            .starts_with("socket: xdp and tc cannot run: lo is not Ethernet")
    );
    Ok(())
}

fn auto_takes_sockets_without_privileges_and_names_what_is_missing() -> Outcome {
    let network = Network::new()?;
    let with_only = |capabilities: &str, plane: &str| {
        let mut command = network.gateway.command("setpriv");
        command.arg(format!("--bounding-set=-all{capabilities}")).args([
            BINARY,
            "run",
            "--dataplane",
            plane,
        ]);
        Gateway::start(command.args(SERVE.split(' ')), &network.gateway, None)
    };
    let refusal = with_only(",+bpf,+net_raw", "tc").unwrap_err().to_string();
    assert!(
        refusal.contains("lacks CAP_PERFMON, CAP_NET_ADMIN;") && refusal.contains("setcap"),
        "{refusal}"
    );
    for (capabilities, plane) in [("", "socket"), (",+bpf,+perfmon,+net_admin,+net_raw", "xdp")] {
        let bed =
            Bed { plane, gateway: with_only(capabilities, "auto")?, network: network.clone() };
        assert!(choice(&bed.gateway)?.starts_with(plane));
        bed.call("c", serde_json::json!({}))?;
        carries_voice(&bed)?;
    }
    Ok(())
}

fn a_second_gateway_leaves_the_firsts_xdp_program_alone() -> Outcome {
    let network = Network::new()?;
    let beds = [
        Bed::on(network.clone(), "auto", "")?,
        Bed::on(network.clone(), "auto", "")?,
        Bed::on(network.clone(), "tc", "")?,
        Bed::on(network, "socket", "")?,
    ];
    assert!(
        choice(&beds[1].gateway)?
            .starts_with("tc: xdp cannot run: gw0 already has an XDP program (`xdp_ingress`, id ")
    );
    let calls = beds.iter().map(Bed::alice_talks_to_bob).collect::<anyhow::Result<Vec<_>>>()?;
    for ((bed, (alice, bob)), plane) in beds.iter().zip(&calls).zip(["xdp", "tc", "tc", "socket"]) {
        relay(alice, [bob], &burst(1, 0..10))?;
        bed.counts("sent/voice", 10)?;
        assert_eq!(bed.gateway.count(Some(plane), "sent/voice")?, 10);
    }
    Ok(())
}

fn nothing_is_left_after_a_stop_or_after_a_kill_and_detach() -> Outcome {
    let network = Network::new()?;
    let host = &network.gateway;
    let state = || {
        host.run("ip -brief link | cut -d' ' -f1; ip link show gw0 | grep -c xdp || true; tc filter show dev gw0 ingress")
    };
    let (clean, detach) = (state()?, format!("{BINARY} detach"));
    for plane in KERNEL_PLANES {
        let mut bed = Bed::on(network.clone(), plane, "")?;
        assert_eq!(host.run(&detach)?, "nothing was left behind\n");
        carries_voice(&bed)?;
        assert!(bed.gateway.end(SIGTERM)?.success());
        assert_eq!(state()?, clean);

        Bed::on(network.clone(), plane, "")?.gateway.end(SIGKILL)?;
        let mut successor = Bed::on(network.clone(), plane, "")?;
        carries_voice(&successor)?;
        successor.gateway.end(SIGKILL)?;
        assert!(host.run(&detach)?.starts_with("removed what 1 "));
        assert_eq!(state()?, clean);
    }
    Ok(())
}

fn the_doctor_says_what_to_change() -> Outcome {
    let network = Network::plain()?;
    let doctor = |flags: &str| {
        let output = network
            .gateway
            .command(BINARY)
            .arg("doctor")
            .args(format!("{SERVE} {flags}").split_whitespace())
            .output()?;
        anyhow::Ok((output.status.success(), String::from_utf8(output.stdout)?))
    };
    network.gateway.run("ip link set gw0 mtu 9000")?;
    let (passes, report) = doctor("")?;
    for line in [
        "ok     kernel: Linux",
        "ok     capabilities",
        "ok     gw0 rings",
        "accepts the programs",
        "there is no default route",
    ] {
        assert!(passes && report.contains(line), "{report}");
    }
    // A kernel whose drivers announce their features also has multi-buffer XDP on a veth.
    if report.contains("drivers do not say") {
        assert!(report.contains("advice gw0 MTU: at 9000"), "{report}");
    } else {
        assert!(report.contains("ok     gw0 MTU: 9000"), "{report}");
        let (passes, report) = doctor("--dataplane xdp")?;
        assert!(
            !passes && report.contains("FAULT  gw0 driver mode") && report.contains("gro on"),
            "{report}"
        );
    }

    network.gateway.run("ip link set gw0 mtu 1500; ip route add default via 198.18.0.2")?;
    network.clients.run("ethtool -K cl0 gro on")?;
    let (passes, report) = doctor("--dataplane xdp")?;
    assert!(
        passes
            && !report.contains("advice gw0")
            && report.contains("default route is via 198.18.0.2"),
        "{report}"
    );
    let disguised = network.gateway.run(&format!("setarch --uname-2.6 {BINARY} doctor {SERVE}"))?;
    assert!(
        disguised.contains("ok     kernel"),
        "the version number is not what counts: {disguised}"
    );
    network.clients.run("ip link set cl0 down")?;
    assert!(doctor("")?.1.contains("FAULT  gw0: no carrier"));
    Ok(())
}

/// Kernel maps are allocated in full at the start. `cargo xtask bench capacity` fills them.
fn the_default_capacity_fits_in_a_gibibyte() -> Outcome {
    let bed = Bed::new("xdp")?;
    let status = bed.gateway.get("/v1/status")?;
    assert_eq!(
        (status["max_calls"].as_u64(), status["max_legs"].as_u64()),
        (Some(10_000), Some(100_000))
    );
    let (kernel, _) = bed.gateway.memory()?;
    assert!((50 << 20..256 << 20).contains(&kernel), "the maps take {kernel} bytes");
    Ok(())
}

fn a_state_directory_serves_one_daemon() -> Outcome {
    let dir = tempfile::tempdir()?;
    let flags = format!("--state-dir {}/new", dir.path().display());
    let first = start(&Namespace::default(), &flags)?;
    assert!(
        start(&Namespace::default(), &flags)
            .unwrap_err()
            .to_string()
            .contains("a daemon is running")
    );
    drop(first);
    start(&Namespace::default(), &flags).map(drop)
}
