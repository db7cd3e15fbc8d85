//! `floorcast decode`.

use std::collections::BTreeSet;
use std::process::Command;

use floorcast_wire::beat::Beat;

use crate::{BINARY, Outcome, captures, tests};

tests! {
    every_vector_decodes_as_stated [Captures],
    a_message_is_printed_field_by_field,
    a_trunks_heartbeat_is_printed,
    bad_input_is_an_error_that_says_why,
}

fn decode(hex: &str) -> Result<String, String> {
    let output = Command::new(BINARY).args(["decode", hex]).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

/// Turns one clause of a vector's stated meaning into what `decode` must print for it.
fn printed_for(clause: &str) -> Vec<String> {
    let words: Vec<&str> = clause.split(' ').collect();
    let lower = clause.to_lowercase();
    let value = lower.rsplit(' ').next().unwrap();
    vec![match words[..] {
        ["no", ..] => return Vec::new(),
        ["Floor", kind, "with", "only", "audio", "SSRC", ssrc, ..] => {
            return vec![format!("Floor {kind}\n"), format!("audio SSRC: {ssrc}\n")];
        }
        ["Floor", kind, "with", "unknown", "field", id, ..] => {
            return vec![format!("Floor {kind}\n"), format!("field {id}: {value}\n")];
        }
        ["Bearer", "Announcement", ..] => "Bearer Announcement\n  TMGI".into(),
        ["Floor" | "Map" | "Connect,", ..] => format!("{clause}\n"),
        ["sequence", hex] if hex.starts_with("0x") => {
            format!("sequence: {}\n", u16::from_str_radix(&hex[2..], 16).unwrap())
        }
        ["audio", "SSRC", decimal] if !decimal.starts_with("0x") => {
            format!("audio SSRC: {:#010x}\n", decimal.parse::<u32>().unwrap())
        }
        ["party", _] => format!("granted party: {value}\n"),
        ["permission", _] => format!("permission to request: {value}\n"),
        ["location", "type", _] => format!("location: type {value}\n"),
        ["identity", _] => format!("session: {value} "),
        ["prearranged"] => "(prearranged)".into(),
        ["media", "streams", "1,2"] => "audio line 1, control line 2\n".into(),
        ["alternative", "TMGI", _] => format!("TMGI: {value}\n"),
        [_] | [_, "line" | "port", _] => clause.into(),
        ["indicator" | "source" | "cause" | "duration" | "message", ..] => {
            format!("{}: {value} ", words[..words.len() - 1].join(" "))
        }
        _ => format!("{}: {value}\n", words[..words.len() - 1].join(" ")),
    }]
}

fn every_vector_decodes_as_stated() -> Outcome {
    let table = std::fs::read_to_string(captures().join("mcptt-vectors.tsv"))?;
    let mut protocols = BTreeSet::new();
    for row in table.lines().skip(1) {
        let [name, _, hex, meaning] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let printed = decode(hex).unwrap();
        let expected: Vec<String> = meaning.split("; ").flat_map(printed_for).collect();
        for part in &expected {
            assert!(printed.contains(part), "{name}: no {part:?} in\n{printed}");
        }
        if printed.starts_with("MCPT") {
            assert_eq!(
                printed.lines().count(),
                expected.len() + 1,
                "{name} has more than is stated:\n{printed}"
            );
        }
        protocols.insert(printed[..4].to_owned());
    }
    assert_eq!(protocols.into_iter().collect::<Vec<_>>(), ["MCMC", "MCPC", "MCPT"]);
    Ok(())
}

fn a_message_is_printed_field_by_field() -> Outcome {
    let expected = "MCPT Floor Revoke\n  sender SSRC: 0x0000002a\n  cause: 4 (pre-empted)\n  indicator: 0x1200 (emergency, dual floor)\n";
    for hex in [
        "86cc00040000002a4d435054020200040d021200",
        "0x86CC0004 0000002A 4d:43:50:54 02020004\n0d021200",
    ] {
        assert_eq!(decode(hex).unwrap(), expected);
    }
    Ok(())
}

fn a_trunks_heartbeat_is_printed() -> Outcome {
    let printed = |beat: Beat| {
        decode(&beat.encode(42).iter().map(|own| format!("{own:02x}")).collect::<String>())
    };
    let probe = Beat { timeout_ms: 3000, talking: vec![1], waiting: vec![2, 3], ..Beat::default() };
    let expected = "FCTK Heartbeat\n  sender SSRC: 0x0000002a\n  timeout: 3000 ms\n  other talkers: 0x00000000\n  talking: 0x00000001\n  waiting: 0x00000002 0x00000003\n";
    assert_eq!(printed(probe).unwrap(), expected);
    let answer = Beat { is_answer: true, others: 7, path: vec![9], ..Beat::default() };
    let expected = "FCTK Heartbeat Answer\n  sender SSRC: 0x0000002a\n  other talkers: 0x00000007\n  path: 0x00000009\n";
    assert_eq!(printed(answer).unwrap(), expected);
    assert!(decode("85cc00020000002a4643544b").unwrap().contains("not a sound heartbeat"));
    Ok(())
}

fn bad_input_is_an_error_that_says_why() -> Outcome {
    for (hex, why) in [
        ("xyz", "not hexadecimal"),
        ("", "truncated"),
        ("80cc0009", "needs 40 octets"),
        ("00000001", "version 0"),
    ] {
        assert!(decode(hex).unwrap_err().contains(why), "{hex}");
    }
    Ok(())
}
