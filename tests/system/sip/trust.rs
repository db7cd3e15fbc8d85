//! The trust list, and the built-in registrar.

use std::net::Ipv4Addr;

use floorcast_rig::sip::{Phone, Wire, calling};

use super::site::{Site, converse, warning};
use crate::{Outcome, tests};

tests! {
    identity_is_believed_only_from_the_trust_list,
    the_registrar_takes_passwords_and_calls_reach_its_users,
}

fn identity_is_believed_only_from_the_trust_list() -> Outcome {
    let site = Site::local("--sip-trust 127.0.0.2/31")?;
    let offer = site.media("any")?.terms()?;
    for (host, asserted, status, text) in [
        (1, "alice", 403, "this address is not trusted"),
        (4, "alice", 403, "this address is not trusted"),
        (3, "alice", 200, ""),
        (2, "dave", 403, "116"),
        (2, "nobody", 404, "141"),
    ] {
        for (open, transport) in [(Wire::udp as fn(_, _, _) -> _, "udp"), (Wire::tcp, "tcp")] {
            let ip = Ipv4Addr::new(127, 0, 0, host).into();
            let mut phone =
                Phone::new(open(&site.clients, ip, site.gateway.sip(transport)?)?, "bob")?;
            let invite = phone.invitation(&offer, &calling("patrol"));
            let identity = format!("<sip:{asserted}@test>");
            let response = phone.ask(&invite.with("P-Asserted-Identity", identity))?;
            assert!(
                response.status() == status && warning(&response).starts_with(text),
                "{response:?}"
            );
        }
    }
    let legs = site.gateway.get("/v1/calls/group:patrol/legs")?;
    assert_eq!(legs["legs"][0]["client"]["user"], "sip:alice@test");
    Ok(())
}

fn the_registrar_takes_passwords_and_calls_reach_its_users() -> Outcome {
    let site = Site::local("--sip-trust 127.0.0.2")?;
    let (mut alice, mut bob) = (site.phone("alice")?, site.phone("bob")?);
    alice.password = Some(site.set_password("alice")?);
    let right = site.set_password("bob")?;
    for (password, status) in [(None, 401), (Some("a guess".into()), 403), (Some(right), 200)] {
        bob.password = password;
        let register = bob.request("REGISTER", "bob");
        assert_eq!(bob.ask(&register)?.status(), status);
    }

    let (mut hers, mut his) = (site.media("alice")?, site.media("bob")?);
    let call = std::thread::scope(|scope| {
        let callee = scope.spawn(|| bob.answer(&mut his));
        let call = alice.call(&mut hers, &calling("bob"));
        callee.join().unwrap().and(call)
    })?;
    converse(&his, &[&hers])?;
    alice.hang_up(call)?;
    let bye = bob.expect("BYE")?;
    bob.respond(&bye, 200)?;

    let leave = bob.request("REGISTER", "bob").with("Expires", 0);
    bob.demand(&leave)?;
    let invite = alice.invitation(&hers.terms()?, &calling("bob"));
    assert_eq!(alice.ask(&invite)?.status(), 480);
    Ok(())
}
