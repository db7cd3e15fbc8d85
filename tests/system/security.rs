//! The API's guards: tokens, TLS, other sites, the rate, and the audit.

use std::fs;
use std::path::Path;
use std::process::Command;

use floorcast_client::Api;
use floorcast_rig::{Gateway, Namespace, eventually};
use nix::sys::signal::{SIGHUP, kill};
use serde_json::json;

use crate::api::raw;
use crate::bed::{run, start};
use crate::cluster::lan::{Lan, Node};
use crate::monitoring::feed;
use crate::{BINARY, Outcome, tests};

tests! {
    neither_a_reader_nor_another_site_can_use_any_route_that_changes,
    every_change_is_audited_without_its_secrets,
    a_caller_over_the_rate_is_refused_and_others_are_served,
    certificates_and_tokens_are_reloaded [Openssl],
    a_cluster_with_tls_redirects_to_https [Kernel, Etcd, Openssl],
}

const ADMINISTRATOR: &str = "the-administrators-token";
const READER: &str = "the-token-of-a-reader";

fn guarded(dir: &Path, flags: &str) -> anyhow::Result<Gateway> {
    fs::write(dir.join("admin"), ADMINISTRATOR)?;
    fs::write(dir.join("read"), READER)?;
    let (host, flags) = (
        Namespace::default(),
        format!("--api-token-file admin --api-read-token-file read {flags}"),
    );
    Gateway::start(run(&host, &flags).current_dir(dir), &host, Some(ADMINISTRATOR))
}

fn client(gateway: &Gateway, token: &str) -> Api {
    Api::new(&gateway.address.to_string(), Some(token.into()))
}

/// Writes `ca.pem`, and `api.pem` with `api.key` for these addresses.
fn certify(dir: &Path, addresses: &str) -> Outcome {
    let script = format!(
        "cd {}; make='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
         $make -subj /O=ca -keyout ca.key -out ca.pem
         $make -subj /O=api -keyout api.key -out api.pem -CA ca.pem -CAkey ca.key \
           -addext basicConstraints=CA:FALSE -addext subjectAltName={addresses}",
        dir.display()
    );
    feed(Command::new("sh").arg("-e"), &script)
}

fn neither_a_reader_nor_another_site_can_use_any_route_that_changes() -> Outcome {
    let dir = tempfile::tempdir()?;
    let (open, closed) = (start(&Namespace::default(), "")?, guarded(dir.path(), "")?);
    for gateway in [&open, &closed] {
        gateway.put("/v1/calls/sip:x", &json!({"group": "sip:x"}))?;
    }
    let state = || anyhow::Ok([open.get("/v1/status")?, closed.get("/v1/status")?]);
    let (before, document, mut tried) = (state()?, open.get("/openapi.json")?, 0);
    let reader = format!("Host: localhost\r\nAuthorization: Bearer {READER}");
    for (path, methods) in document["paths"].as_object().unwrap() {
        let path = path.split(['{', '}']).step_by(2).collect::<Vec<_>>().join("sip:x");
        for method in methods.as_object().unwrap().keys().filter(|method| *method != "get") {
            for (gateway, headers, status) in [
                (&open, "Host: rebound.example\r\nOrigin: http://rebound.example", "403"),
                (&open, "Host: 127.0.0.1.rebound.example", "403"),
                (&open, "Host: localhost\r\nOrigin: https://elsewhere.example", "403"),
                (&open, "Host: localhost:1\r\nOrigin: http://localhost:2", "403"),
                (&open, "Host: localhost\r\nOrigin: null", "403"),
                (&open, "Host: localhost\r\nSec-Fetch-Site: cross-site", "403"),
                (&closed, "Host: rebound.example\r\nOrigin: http://rebound.example", "401"),
                (&closed, &reader, "403"),
            ] {
                let answer = raw(gateway, &format!("{} {path}", method.to_uppercase()), headers)?;
                // So many strangers are also over their rate.
                assert!([status, "429"].contains(&&answer[9..12]), "{path} {headers}: {answer}");
                tried += usize::from(&answer[9..12] == status);
            }
        }
    }
    assert!(tried >= 150 && state()? == before, "{tried}");
    let preflight =
        raw(&closed, "OPTIONS /v1/drain", "Host: localhost\r\nOrigin: http://a.example")?;
    assert!(!preflight.contains("access-control") && preflight.contains("x-frame-options: DENY"));

    assert_eq!(client(&closed, READER).get("/v1/calls/sip:x")?["group"], "sip:x");
    for (request, needs_token) in [
        ("GET /", false),
        ("GET /console/app.js", false),
        ("PUT /console/x", true),
        ("GET /consoles", true),
    ] {
        let status = raw(&closed, request, "Host: localhost")?[9..12].to_owned();
        assert_eq!(["401", "429"].contains(&status.as_str()), needs_token, "{request}");
    }
    Ok(())
}

fn every_change_is_audited_without_its_secrets() -> Outcome {
    let dir = tempfile::tempdir()?;
    let gateway = guarded(dir.path(), "")?;
    gateway
        .put("/v1/users/ann?note=hidden", &json!({"id": "sip:ann@test", "password": "hidden"}))?;
    gateway.get("/v1/users/ann")?;
    client(&gateway, READER).send("DELETE", "/v1/users/ann", "")?;
    client(&gateway, "hidden-and-wrong").send("DELETE", "/v1/users/a%0Ab", "")?;
    let log = eventually("all is logged", || {
        Ok(Some(gateway.log()).filter(|log| log.contains("stranger")))
    })?;
    let lines: Vec<_> = log.lines().filter(|line| line.contains(" audit ")).collect();
    let expected = [
        ("administrator", r#"method="PUT" path="/v1/users/ann" status=201 outcome="done""#),
        ("reader", r#"method="DELETE" path="/v1/users/ann" status=403 outcome="refused""#),
        ("stranger", r#"method="DELETE" path="/v1/users/a%0Ab" status=401 outcome="refused""#),
    ];
    assert_eq!(lines.len(), expected.len(), "{log}");
    for (line, (who, what)) in lines.iter().zip(expected) {
        assert!(
            line.contains(&format!("who=\"{who}\" from=127.0.0.1:")) && line.ends_with(what),
            "{line}"
        );
    }
    assert!(["hidden", ADMINISTRATOR, READER].iter().all(|secret| !log.contains(secret)), "{log}");
    Ok(())
}

fn a_caller_over_the_rate_is_refused_and_others_are_served() -> Outcome {
    let dir = tempfile::tempdir()?;
    let gateway = guarded(dir.path(), "--api-max-rate 1")?;
    let headers = format!("Host: localhost\r\nAuthorization: Bearer {READER}");
    let refusal = eventually("the reader is refused", || {
        Ok(Some(raw(&gateway, "GET /v1/status", &headers)?).filter(|own| &own[9..12] == "429"))
    })?;
    assert!(refusal.contains("retry-after: 1") && refusal.contains("api_max_rate"), "{refusal}");
    gateway.get("/v1/status").map(drop)
}

fn certificates_and_tokens_are_reloaded() -> Outcome {
    let dir = tempfile::tempdir()?;
    let file = |name| dir.path().join(name);
    certify(dir.path(), "IP:127.0.0.1")?;
    let gateway = guarded(dir.path(), "--api-tls-cert api.pem --api-tls-key api.key")?;
    let exit_code = |ca: &str, token: &str| {
        let mut command = Namespace::default().command(BINARY);
        command.args(["status", "--ca-file", ca, "--token-file", token, "--api"]);
        let output =
            command.arg(format!("https://{}", gateway.address)).current_dir(&dir).output()?;
        anyhow::Ok(output.status.code().unwrap())
    };
    let reload = |answer: &str| {
        kill(gateway.pid(), SIGHUP)?;
        eventually(answer, || Ok(gateway.log().find(answer)))
    };
    assert_eq!([exit_code("ca.pem", "admin")?, exit_code("ca.pem", "read")?], [0, 0]);
    assert!(gateway.get("/readyz").is_err(), "plain HTTP is not served");

    fs::rename(file("ca.pem"), file("old-ca.pem"))?;
    fs::rename(file("read"), file("old-read"))?;
    fs::write(file("read"), "another-token-of-a-reader")?;
    fs::write(file("api.key"), "half written")?;
    reload("is not reloaded")?;
    assert_eq!(exit_code("old-ca.pem", "old-read")?, 0);
    certify(dir.path(), "IP:127.0.0.1")?;
    reload("is reloaded")?;
    assert_eq!([exit_code("ca.pem", "read")?, exit_code("ca.pem", "old-read")?], [0, 6]);
    assert_ne!(exit_code("old-ca.pem", "read")?, 0);

    for (flags, complaint) in [
        ("--api-tls-cert api.pem", "go together"),
        ("--api-tls-cert api.pem --api-tls-key ca.key", "cannot be used"),
        ("--api-read-token-file read", "needs an api_token_file"),
        ("--api-read-token-file read --api-token-file read", "another token"),
    ] {
        let host = Namespace::default();
        let error = Gateway::start(run(&host, flags).current_dir(&dir), &host, None).unwrap_err();
        assert!(error.to_string().contains(complaint), "{flags}: {error}");
    }
    Ok(())
}

fn a_cluster_with_tls_redirects_to_https() -> Outcome {
    let mut lan = Lan::new(&["198.18.0.10", "198.18.0.11"])?;
    let dir = lan.dir.path().display().to_string();
    certify(lan.dir.path(), "IP:198.18.0.10,IP:198.18.0.11")?;
    lan.flags += &format!(" --api-tls-cert {dir}/api.pem --api-tls-key {dir}/api.key");
    for index in 0..2 {
        let host = lan.host(index + 1)?;
        let gateway = lan.launch(&host, index)?;
        lan.nodes.push(Node { host, gateway });
    }
    // The second post sends a change of the directory to the first, and the client follows only
    // to https.
    let put = format!(
        "{BINARY} api PUT /v1/users/ann '{{\"id\": \"sip:ann@test\"}}' \
         --api https://198.18.0.11:7380 --ca-file {dir}/ca.pem --token-file {dir}/token"
    );
    let log = || lan.nodes.iter().map(|node| node.gateway.log()).collect::<String>();
    eventually("both serve", || Ok((log().matches("serving media").count() == 2).then_some(())))?;
    eventually("the user is made", || Ok(lan.hub.run(&put).ok()))?;
    eventually("it was redirected", || Ok(log().find("outcome=\"redirected\""))).map(drop)
}
