//! The TOML file.

use floorcast_rig::{Gateway, Member, Namespace};
use serde_json::json;

use crate::bed::{LOOPBACK, burst, relay, run};
use crate::{BINARY, Outcome, tests};

tests! {
    declared_calls_carry_voice_and_flags_override_the_file,
    a_wrong_value_is_reported_with_its_line_and_field,
    the_shipped_example_starts,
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
    let example = include_str!("../../ops/floorcast.toml");
    let is_setting = |line: &&str| line.starts_with(|c: char| c.is_ascii_lowercase() || c == '[');
    let spelt_out: Vec<&str> = example
        .lines()
        .map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line))
        .collect();
    let [as_shipped, spelt_out] = [example.to_owned(), spelt_out.join("\n")].map(|text| {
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
