//! The TOML file.

use floorcast_rig::{Gateway, Member, Namespace, Network};
use serde_json::json;

use crate::bed::{LOOPBACK, burst, relay, run};
use crate::{BINARY, Outcome, tests};

tests! {
    declared_calls_carry_voice_and_flags_override_the_file,
    a_wrong_value_is_reported_with_its_line_and_field,
    the_shipped_example_starts,
    check_and_run_name_what_was_meant,
    check_reads_a_windows_file_and_touches_nothing,
    check_and_run_follow_the_same_routing_rules [Kernel],
    the_log_can_be_json,
}

fn start_with(contents: impl AsRef<[u8]>, flags: &str) -> anyhow::Result<Gateway> {
    let (file, host) = (tempfile::NamedTempFile::new()?, Namespace::default());
    std::fs::write(&file, contents)?;
    Gateway::start(run(&host, flags).arg("--config").arg(file.path()), &host, None)
}

fn declared_calls_carry_voice_and_flags_override_the_file() -> Outcome {
    let host = Namespace::default();
    let socket = || host.bind((LOOPBACK, 0));
    let sockets = [("alice", socket()?, socket()?), ("bob", socket()?, socket()?)];
    let mut text = "\u{feff}media-address = '127.0.0.1'\r\nmax_calls = 5\r\nmax_legs = 6\r\n[calls.ops]\r\ngroup = 'sip:ops@test'\r\nfloor.t2_ms = 9000\r\n".to_owned();
    for (name, media, floor) in &sockets {
        let (media, floor) = (media.local_addr()?, floor.local_addr()?);
        text += &format!(
            "[calls.ops.legs.{name}]\r\nuser = 'sip:{name}@test'\r\nmedia = '{media}'\r\nfloor = '{floor}'\r\n"
        );
    }
    let as_notepad_saves_it: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let gateway = start_with(as_notepad_saves_it, "--max-legs 7")?;
    let status = gateway.get("/v1/status")?;
    assert_eq!(
        [&status["max_calls"], &status["max_legs"], &status["legs"]],
        [&json!(5), &json!(7), &json!(2)]
    );

    let [alice, bob] = sockets.map(|(name, media, floor)| {
        let path = format!("/v1/calls/ops/legs/{name}");
        let spec = gateway.get(&path).unwrap();
        let [gateway_media, gateway_floor] =
            ["media", "floor"].map(|end| spec[end].as_str().unwrap().parse().unwrap());
        Member { path, spec, media, floor, gateway_media, gateway_floor }
    });
    assert_eq!(alice.take_floor()?.duration(), Some(9));
    relay(&alice, [&bob], &burst(1, 0..5))
}

fn a_wrong_value_is_reported_with_its_line_and_field() -> Outcome {
    let leg = "[calls.a]\ngroup = 'sip:g'\n[calls.a.legs.b]\nuser = 'sip:u'\n";
    for (text, complaint) in [
        (
            "\ndataplane = 'fast'".into(),
            "line 2: dataplane: expected auto, xdp, tc, socket or dpdk",
        ),
        ("dataplane = 'dpdk'".into(), "the dpdk data plane cannot run"),
        ("ttl = 1\nmedia_adress = 1".into(), "line 2: media_adress: unknown field"),
        (
            "media_address = [\n'127.0.0.1',\n'0.0.0.0']".into(),
            "media_address[1]: expected one address",
        ),
        ("max-legs = 1\nmax_legs = 2".into(), "max_legs: the key is given twice"),
        ("media_ports = '5-9'".into(), "line 1: media_ports: expected FIRST-LAST"),
        ("ttl = 1\ndataplane = auto".into(), "line 2: `dataplane = auto`"),
        ("[[calls]]".into(), "line 1: calls: expected tables with names"),
        ("\n[calls.a]".into(), "line 2: calls.a: missing field `group`"),
        (
            "[calls.a]\ngroup = 'sip:g'\n[calls.a.floor]\nt2_ms = -1".into(),
            "line 4: calls.a.floor.t2_ms: invalid value",
        ),
        (
            format!("{leg}media = '127.0.0.1:9'\npriority = 300"),
            "line 6: calls.a.legs.b.priority: invalid value",
        ),
        (
            format!("{leg}media = '239.0.0.1:9'"),
            "line 5: calls.a.legs.b.media: a leg cannot be a multicast",
        ),
        (
            "\nmedia-address = '198.18.0.77'".into(),
            "line 2: media_address: the media address 198.18.0.77 is on no",
        ),
        ("api_token_file = 'absent'".into(), "line 1: api_token_file: cannot read"),
    ] {
        let error = start_with(&text as &String, "").unwrap_err().to_string();
        assert!(error.contains(complaint), "{text:?} gave {error}");
    }
    let output = Namespace::default()
        .command(BINARY)
        .args(["run", "--api-listen", "198.18.0.77:0"])
        .output()?;
    assert!(String::from_utf8(output.stderr)?.contains("needs a token"));
    Ok(())
}

/// In the example, a line that starts with `#` and no space is a setting at its default.
fn the_shipped_example_starts() -> Outcome {
    let shipped = include_str!("../../ops/floorcast.toml");
    assert_eq!(start_with(shipped, "")?.get("/v1/status")?["calls"], 0);
    let example = shipped.replace("\n## ", "\n");
    let is_setting = |line: &&str| line.starts_with(|c: char| c.is_ascii_lowercase() || c == '[');
    let spelt_out: Vec<&str> = example
        .lines()
        .map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line))
        .collect();
    let [as_shipped, spelt_out] = [example.clone(), spelt_out.join("\n")].map(|text| {
        let gateway = start_with(text, "").unwrap();
        let status = gateway.get("/v1/status").unwrap();
        let leg = gateway.get("/v1/calls/patrol/legs/alice").unwrap();
        [
            gateway.get("/v1/calls").unwrap(),
            leg["client"].clone(),
            status["max_calls"].clone(),
            status["max_legs"].clone(),
        ]
    });
    assert_eq!(as_shipped, spelt_out);
    Ok(())
}

/// The exit code, and all that was printed.
fn check(contents: impl AsRef<[u8]>, flags: &str) -> anyhow::Result<(Option<i32>, String)> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, contents)?;
    let mut command = Namespace::default().command(BINARY);
    let output = command.arg("check").arg(file.path()).args(flags.split_whitespace()).output()?;
    Ok((output.status.code(), String::from_utf8([output.stdout, output.stderr].concat())?))
}

fn check_and_run_name_what_was_meant() -> Outcome {
    let call = "[calls.a]\ngroup = 'sip:g'\n";
    let leg = format!("{call}[calls.a.legs.b]\nuser = 'sip:u'\n");
    for (text, advice) in [
        ("media_adress = 1".into(), "did you mean `media_address`?"),
        ("Max-Calls = 1".into(), "did you mean `max_calls`?"),
        ("sip_lisen = 1".into(), "did you mean `sip_listen`?"),
        ("cluster_ectd = 1".into(), "did you mean `cluster_etcd`?"),
        ("log_format = 'jsno'".into(), "did you mean `json`?"),
        ("colour = 1".into(), "`floorcast run --help` lists them"),
        ("[user.a]".into(), "did you mean `users`?"),
        (format!("{call}[calls.a.leg.b]"), "did you mean `legs`?"),
        (format!("{call}floor.t2 = 1"), "did you mean `t2_ms`?"),
        (format!("{call}ttl = 1"), "put it above the first [table]"),
        (format!("{leg}queuing = true"), "did you mean `queueing`?"),
        ("[users.a]\norganization = 'x'".into(), "did you mean `organisation`?"),
        ("[groups.a]\nmembers = [{usr = 'x'}]".into(), "did you mean `user`?"),
        ("[users.a]\nid = 'sip:a@x'\n[users.b]\nid = 'sip:a@x'".into(), "already names"),
        (format!("{leg}media = '239.0.0.1:9'"), "line 5: calls.a.legs.b.media: a leg cannot be"),
        (format!("max_calls = 1\n{call}[calls.b]\ngroup = 'sip:h'"), "max_calls"),
    ] {
        let (code, said) = check(&text as &String, "")?;
        assert!(code == Some(1) && said.contains(advice), "{text:?} gave {said}");
        let said = start_with(&text, "").unwrap_err().to_string();
        assert!(said.contains(advice), "{text:?} gave {said}");
    }
    Ok(())
}

fn check_reads_a_windows_file_and_touches_nothing() -> Outcome {
    let (dir, taken) = (tempfile::tempdir()?, std::net::TcpListener::bind((LOOPBACK, 0))?);
    let (state, address) = (dir.path().join("state"), taken.local_addr()?);
    let text = format!(
        "\u{feff}state_dir = {state:?}\r\napi_listen = '{address}'\r\n[users.a]\r\nid = 'sip:a@x'\r\n"
    );
    let (code, said) =
        check(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), "")?;
    assert!(code == Some(0) && said.contains("1 user(s)") && !state.exists(), "{said}");
    let elsewhere = "media_address = '198.18.0.77'";
    assert_eq!([check(elsewhere, "")?.0, check(elsewhere, "--other-host")?.0], [Some(1), Some(0)]);
    Ok(())
}

fn check_and_run_follow_the_same_routing_rules() -> Outcome {
    let (network, file) = (Network::new()?, tempfile::NamedTempFile::new()?);
    let host = &network.gateway;
    // Only from the media address does this client's address lead back to the gateway's host.
    host.run("ip rule add from 198.18.0.1 table 7; ip route add local 198.19.0.7 dev lo table 7")?;
    let call = "calls.a = {group = 'sip:g', legs.b = {user = 'sip:u', media = '198.19.0.7:9'}}";
    std::fs::write(&file, format!("media_address = '198.18.0.1'\ndataplane = 'socket'\n{call}"))?;
    let checked = host.command(BINARY).arg("check").arg(file.path()).output()?;
    let ran = Gateway::start(run(host, "--config").arg(file.path()), host, None);
    for said in [String::from_utf8(checked.stderr)?, ran.unwrap_err().to_string()] {
        assert!(said.contains("the gateway's own host"), "{said}");
    }
    Ok(())
}

fn the_log_can_be_json() -> Outcome {
    let file = tempfile::NamedTempFile::new()?;
    // The leg stops the start-up, after a few lines.
    let call = "calls.a = {group = 'sip:g', legs.b = {user = 'sip:u', media = '239.0.0.1:9'}}";
    std::fs::write(&file, format!("log_format = 'json'\nlog_level = 'error'\n{call}"))?;
    for (flags, first) in [("", "ERROR"), ("--log-level info", "INFO")] {
        let mut command = run(&Namespace::default(), flags);
        let log =
            command.arg("--config").arg(file.path()).env_remove("FLOORCAST_LOG").output()?.stderr;
        let lines = str::from_utf8(&log)?.lines().map(serde_json::from_str::<serde_json::Value>);
        let lines = lines.collect::<Result<Vec<_>, _>>()?;
        assert!(lines[0]["level"] == first && lines[0]["timestamp"].is_string(), "{lines:?}");
        assert!(lines[lines.len() - 1]["message"].to_string().contains("cannot be a multicast"));
    }
    Ok(())
}
