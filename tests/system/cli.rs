//! The commands that drive a running gateway.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use floorcast_rig::{Gateway, Namespace, eventually};
use serde_json::{Value, json};

use crate::bed::{Bed, run, start};
use crate::{BINARY, Outcome, tests};

tests! {
    a_call_is_made_arbitrated_followed_and_drained,
    the_directory_is_changed_and_long_lists_are_followed,
    bearers_come_and_go [Kernel],
    managed_bearers_locations_and_b_trunc_users_are_driven,
    the_token_comes_from_the_environment,
    https_trusts_only_the_given_authority [Openssl],
}

struct Shell<'a>(&'a Gateway, Namespace);

fn floorcast(host: &Namespace, api: &str, words: &str) -> Command {
    let mut command = host.command(BINARY);
    command.env_clear().env("FLOORCAST_API", api).args(words.split(' '));
    command
}

impl Shell<'_> {
    fn command(&self, words: &str) -> Command {
        floorcast(&self.1, &self.0.address.to_string(), words)
    }

    /// What it prints, with single spaces between the columns.
    fn says(&self, words: &str) -> Result<String> {
        let output = self.command(words).output()?;
        ensure!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
        let text = String::from_utf8(output.stdout)?;
        Ok(text.split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" "))
    }

    fn json(&self, words: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.says(&format!("{words} --json"))?)?)
    }

    fn code(&self, words: &str) -> Result<i32> {
        self.command(words).output()?.status.code().context("it was killed")
    }
}

fn a_call_is_made_arbitrated_followed_and_drained() -> Outcome {
    let gateway = start(&Namespace::default(), "")?;
    let (shell, client) =
        (Shell(&gateway, Namespace::default()), Namespace::default().bind("127.0.0.1:0")?);
    assert!(shell.says("status")?.contains("dataplane socket\n"));
    shell.says("call create a?b sip:g@test floor.t1_ms=600000 floor.t2_ms=600000")?;
    assert_eq!(shell.json("call show a?b")?["floor"]["t2_ms"], 600_000);
    let other = Namespace::default().bind("127.0.0.1:0")?;
    for (leg, socket) in [("1", &client), ("bob", &other)] {
        let media = socket.local_addr()?;
        shell.says(&format!(
            "leg add a?b {leg} sip:{leg}@test {media} queueing=true floor-profile=release_13 ssrc=7"
        ))?;
    }
    assert!(shell.says("leg list a?b")?.contains("\nbob sip:bob@test 127.0.0.1:"));
    assert_eq!(shell.json("leg show a?b bob")?["client"]["queueing"], true);
    let first = shell.json("leg show a?b 1")?;
    assert!(first["floor_profile"] == "release_13" && first["client"]["ssrc"] == 7, "{first}");

    let mut follower = shell.command("events a?b --count 1").stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    assert!(lines.next().unwrap()?.starts_with("TIME"));
    shell.says("grant a?b 1")?;
    let event = lines.next().unwrap()?;
    assert!(
        event.contains("granted") && event.contains("leg=1") && follower.wait()?.success(),
        "{event}"
    );
    assert!(shell.says("grant a?b bob")?.contains("\nwaiting bob sip:bob@test normal 0 "));
    assert_eq!(
        shell.says("calls list")?,
        "NAME GROUP LEGS TALKING WAITING\na?b sip:g@test 2 1 bob\n"
    );
    assert_eq!(shell.json("cancel a?b bob")?["queue"], json!([]));
    shell.says("revoke a?b immediate=true")?;
    assert_eq!(shell.says("floor a?b")?, "the floor is idle\n");

    for (words, code) in [
        ("call create x sip:g@test dscp", 2),
        ("call create x sip:g@test dscp=1 dscp.x=1", 2),
        ("api get /v1/calls {}", 2),
        ("leg remove a?b bob", 0),
        ("leg show a?b bob", 4),
        ("cluster", 4),
        ("api GET /v1/absent", 4),
        ("call create a?b sip:other@test", 5),
        ("call create x sip:g@test dscp=64", 5),
        ("drain --wait --timeout 0", 8),
        ("call create x sip:g@test", 7),
        ("drain --undo", 0),
        (r#"api put /v1/calls/x {"group":"sip:x@test"}"#, 0),
        ("call create x sip:y@test --replace", 0),
        ("call end x", 0),
    ] {
        assert_eq!(shell.code(words)?, code, "{words}");
    }
    let drain = shell.command("drain --wait --json").stdout(Stdio::piped()).spawn()?;
    eventually("it drains", || Ok((gateway.get("/v1/drain")?["draining"] == true).then_some(())))?;
    shell.says("call end a?b")?;
    let drained: Value = serde_json::from_slice(&drain.wait_with_output()?.stdout)?;
    assert_eq!(drained, json!({"draining": true, "calls": 0}));
    Ok(())
}

fn the_directory_is_changed_and_long_lists_are_followed() -> Outcome {
    let gateway = start(&Namespace::default(), "")?;
    let shell = Shell(&gateway, Namespace::default());
    let many: String = (0..1100).map(|number| format!("u&{number},sip:u{number}@test\n")).collect();
    gateway.send("POST", "/v1/import", format!("name,id\n{many}"))?.ok()?;
    assert_eq!(shell.json("user list")?.as_array().unwrap().len(), 1100);

    shell.says("user add eve sip:eve@test alias=a\u{202e}b password=1234")?;
    assert!(shell.says("user list")?.contains("eve sip:eve@test a\\u202eb true"));
    assert_eq!(shell.json("user show eve")?["alias"], "a\u{202e}b");
    let complaint = shell.command("user add x sip:x@test \u{1b}[2J=1").output()?.stderr;
    assert!(str::from_utf8(&complaint)?.contains("\\u001b[2J") && !complaint.contains(&0x1b));

    shell.says("group add fire sip:fire@test hang_time_ms=5000")?;
    shell.says("member add fire sip:eve@test priority=7")?;
    let before = shell.json("group show fire")?;
    shell.says("member add fire sip:u1@test")?;
    assert!(shell.says("group list")?.contains("fire sip:fire@test chat true 2 normal"));
    shell.says("member remove fire sip:u1@TEST")?;
    assert_eq!(shell.json("group show fire")?, before);
    assert!(shell.says("member list fire")?.ends_with("\nsip:eve@test 7 - false false\n"));
    shell.says("affiliate eve fire")?;
    assert_eq!(shell.json("group show fire")?["affiliated"], json!(["eve"]));
    shell.says("deaffiliate eve fire")?;
    assert_eq!(shell.json("user show eve")?["affiliated"], json!([]));
    for (words, code) in [
        ("member remove fire sip:u1@test", 4),
        ("member add absent sip:u1@test", 4),
        ("group add fire sip:fire@test", 5),
        ("group cancel-emergency fire", 0),
        ("group cancel-alert fire eve", 0),
        ("group remove fire", 0),
        ("user remove eve", 0),
        ("user show eve", 4),
    ] {
        assert_eq!(shell.code(words)?, code, "{words}");
    }
    Ok(())
}

fn bearers_come_and_go() -> Outcome {
    let bed = Bed::new("socket")?;
    let shell = Shell(&bed.gateway, bed.network.gateway.clone());
    shell.says("bearer add c b 100001001101 239.1.1.1 5000 bmsc=198.18.0.2:6000")?;
    assert!(
        shell.says("bearer list c")?.contains("\nb 100001001101 239.1.1.1 5000 198.18.0.2:6000")
    );
    assert_eq!(shell.json("bearer show c b")?["media_port"], 5000);
    shell.says("bearer remove c b")?;
    assert_eq!(shell.json("bearer list c")?, json!([]));
    Ok(())
}

fn the_token_comes_from_the_environment() -> Outcome {
    let (file, host) = (tempfile::NamedTempFile::new()?, Namespace::default());
    std::fs::write(&file, "a-token-for-the-tests\r\n")?;
    let gateway = Gateway::start(run(&host, "--api-token-file").arg(file.path()), &host, None)?;
    let shell = Shell(&gateway, host);
    assert_eq!([shell.code("status")?, shell.code("events")?], [6, 6]);
    let mut follower = shell.command("events");
    let mut follower =
        follower.env("FLOORCAST_TOKEN_FILE", file.path()).stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    assert!(lines.next().unwrap()?.starts_with("TIME"));
    drop(gateway);
    assert_eq!(follower.wait()?.code(), Some(3));
    Ok(())
}

fn https_trusts_only_the_given_authority() -> Outcome {
    let (dir, host) = (tempfile::tempdir()?, Namespace::default());
    let openssl = |words: &str| {
        let mut command = host.command("openssl");
        command.args(words.split_whitespace()).current_dir(&dir).stderr(Stdio::null());
        command
    };
    for name in ["ours", "theirs"] {
        let request = format!(
            "req -x509 -newkey ed25519 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        );
        ensure!(openssl(&request).status()?.success(), "openssl made no certificate");
    }
    std::fs::write(
        dir.path().join("readyz"),
        "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nready\n",
    )?;
    let mut server = openssl("s_server -accept 127.0.0.1:0 -HTTP -cert ours.pem -key ours.key");
    let mut server = server.stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(server.stdout.take().unwrap()).lines().map_while(Result::ok);
    let address = lines.find_map(|line| Some(line.strip_prefix("ACCEPT ")?.to_owned()));
    let address = address.context("openssl does not listen")?;
    let ask = |scheme: &str, authority: &str| {
        let words = format!("api GET /readyz --ca-file {authority}.pem");
        floorcast(&host, &format!("{scheme}://{address}"), &words).current_dir(&dir).output()
    };
    let answers = [ask("https", "ours")?, ask("https", "theirs")?, ask("http", "ours")?];
    server.kill().and_then(|()| server.wait())?;
    assert_eq!(answers[0].stdout, b"ready\n", "{answers:?}");
    assert_eq!(answers.map(|own| own.status.code()), [Some(0), Some(3), Some(1)]);
    Ok(())
}

fn managed_bearers_locations_and_b_trunc_users_are_driven() -> Outcome {
    let gateway = start(&Namespace::default(), "")?;
    let shell = Shell(&gateway, Namespace::default());
    shell.says("mbms add-bearer city 239.2.2.2 areas=[7] tmgi=000002000110 bmsc=127.0.0.1:9")?;
    assert!(shell.says("mbms bearers")?.contains("\ncity on_air 000002000110 7"));
    shell.says("mbms set-location sip:ann@test area=7")?;
    shell.says("mbms listen sip:ann@test city")?;
    assert!(shell.says("mbms clients")?.contains("\nsip:ann@test 7"));
    assert_eq!(shell.json("mbms show-client sip:ann@test")?["listening"], json!(["city"]));
    shell.says("mbms forget-client sip:ann@test")?;
    assert_eq!(shell.json("mbms clients")?, json!([]));
    shell.says("mbms remove-bearer city")?;
    shell.says("btrunc add-user 101 attached=true")?;
    assert_eq!(shell.json("btrunc users")?[0]["attached"], true);
    assert_eq!(shell.json("recording list")?, json!([]));
    Ok(())
}
