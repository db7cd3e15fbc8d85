//! `floorcast client --sip`, with the built-in registrar.

use anyhow::Context;
use floorcast_client::{voice, wav};
use floorcast_rig::eventually;
use serde_json::json;

use super::{Program, Site};
use crate::{BINARY, Outcome, tests};

tests! {
    one_client_waits_and_saves_what_another_says [Kernel],
}

fn one_client_waits_and_saves_what_another_says() -> Outcome {
    let (site, dir) = (Site::new("socket", "")?, tempfile::tempdir()?);
    let mut file = wav::Writer::create(&dir.path().join("said.wav"))?;
    voice::tune(1)[..20].iter().try_for_each(|(_, packet)| file.packet(packet).map(drop))?;
    file.finish()?;
    for user in ["alice", "bob"] {
        site.put_user(user, json!({"password": format!("{user}-secret")}))?;
        std::fs::write(dir.path().join(user), format!("{user}-secret\n"))?;
    }
    // From the gateway's own address, which it does not trust.
    let client = |user: &str, flags: &str| {
        let flags =
            format!("--user sip:{user}@example.org --call sip:group-team@example.org {flags}");
        let mut command = site.network.gateway.command(BINARY);
        Program::start(command.current_dir(dir.path()).arg("client").args(flags.split(' ')))
    };

    for (flags, complaint) in
        [("", "give --password-file"), (" --password-file bob", "the password is wrong")]
    {
        let failure = client("alice", &format!("--sip 198.18.0.1{flags}"))?.succeeds().unwrap_err();
        assert!(failure.to_string().contains(complaint), "{failure}");
    }

    let waits = "--password-file bob --wait --leave-after 60 --save heard.wav";
    let bob = client("bob", &format!("--sip 198.18.0.1;transport=tcp {waits}"))?;
    eventually("Bob waits", || Ok(bob.log().contains("waiting for a call").then_some(())))
        .with_context(|| bob.log())?;
    client("alice", "--sip 198.18.0.1 --password-file alice --press-after 0 --talk said.wav")?
        .succeeds()?;
    bob.succeeds()?;
    let [heard, said] = ["heard.wav", "said.wav"].map(|own| std::fs::read(dir.path().join(own)));
    assert!(heard? == said?, "Bob did not hear what Alice said");
    site.await_no_calls()
}
