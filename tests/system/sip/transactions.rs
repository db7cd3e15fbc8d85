//! SIP over UDP, straight to the daemon: repeats, CANCEL, overload and passwords.

use floorcast_core::exchange::Flags;
use floorcast_rig::Network;
use floorcast_rig::sip::to;
use floorcast_sip::body::Info;
use floorcast_sip::{Message, digest};
use serde_json::json;

use super::Site;
use crate::{Outcome, tests};

tests! {
    a_repeated_invite_is_absorbed_and_its_200_is_repeated_until_the_ack [Kernel],
    our_invite_is_repeated_and_a_cancel_goes_both_ways [Kernel],
    overload_is_answered_with_503_and_an_emergency_gets_in [Kernel],
    an_untrusted_address_needs_the_password [Kernel],
}

fn a_repeated_invite_is_absorbed_and_its_200_is_repeated_until_the_ack() -> Outcome {
    let site = Site::new("socket", "")?;
    let (mut peer, alice) = (site.peer()?, site.handset("alice")?);
    let (mut dialog, invite) = peer.invitation("alice", &to("group-chat"), &alice.offer()?);
    let invite = peer.send(invite)?;
    peer.transmit(&invite)?;
    // One more than the two INVITEs could have caused.
    let answers = [peer.outcome(&invite)?, peer.outcome(&invite)?, peer.outcome(&invite)?];
    assert!(answers.iter().all(|own| own.status() == 200 && *own == answers[0]), "{answers:#?}");
    assert_eq!(site.gateway.get("/v1/status")?["sip"]["sessions"], 1);
    peer.acknowledge(&mut dialog, &answers[0])?;

    // Without its transaction, the second BYE would find no dialog.
    let bye = peer.send(dialog.request("BYE"))?;
    assert_eq!(peer.outcome(&bye)?.status(), 200);
    peer.transmit(&bye)?;
    assert_eq!(peer.outcome(&bye)?.status(), 200);
    site.await_no_calls()
}

fn our_invite_is_repeated_and_a_cancel_goes_both_ways() -> Outcome {
    let site = Site::new("socket", "")?;
    let (mut alice, mut bob, handset) = (site.peer()?, site.peer()?, site.handset("alice")?);
    bob.register("bob")?;
    let private = Info { session_type: Some("private".into()), ..to("bob") };
    let (_, invite) = alice.invitation("alice", &private, &handset.offer()?);
    let invite = alice.send(invite.with("Answer-Mode", "Manual"))?;
    let onward = bob.request("INVITE")?;
    assert_eq!(bob.request("INVITE")?, onward);
    bob.respond(&onward, 180, None)?;
    alice.expect("180", |own| own.status() == 180)?;

    let mut cancel = Message::request("CANCEL", invite.uri()).with("CSeq", "1 CANCEL");
    for name in ["Via", "From", "To", "Call-ID"] {
        cancel = cancel.with_any(name, invite.header(name));
    }
    alice.transmit(&cancel)?;
    assert_eq!((alice.outcome(&cancel)?.status(), alice.outcome(&invite)?.status()), (200, 487));
    let cancel = bob.request("CANCEL")?;
    assert_eq!(cancel.header("Via"), onward.header("Via"));
    bob.respond(&cancel, 200, None)?;
    bob.respond(&onward, 487, None)?;
    let ack = bob.request("ACK")?;
    assert_eq!((ack.header("Via"), ack.uri()), (onward.header("Via"), onward.uri()));
    site.await_no_calls()
}

fn overload_is_answered_with_503_and_an_emergency_gets_in() -> Outcome {
    let site = Site::new("socket", "--sip-max-rate 1")?;
    let (mut peer, handset) = (site.peer()?, site.handset("alice")?);
    let flags = Flags { emergency: Some(true), ..Flags::default() };
    let (mut sent, offer) = (Vec::new(), handset.offer()?);
    // They wait in the socket, and so arrive together however slow the test is.
    site.gateway.while_stopped(|| {
        for (user, flags) in
            [("bob", Flags::default()), ("carol", Flags::default()), ("alice", flags)]
        {
            let (_, invite) = peer.invitation(user, &Info { flags, ..to("group-chat") }, &offer);
            sent.push(peer.send(invite)?);
        }
        Ok(())
    })?;
    let outcomes: Vec<_> = sent.iter().map(|own| peer.outcome(own)).collect::<Result<_, _>>()?;
    assert_eq!(outcomes.iter().map(Message::status).collect::<Vec<_>>(), [200, 503, 200]);
    assert_eq!(outcomes[1].header("Retry-After"), Some("1"));
    assert_eq!(site.gateway.get("/v1/groups/group-chat")?["level"], "emergency");
    Ok(())
}

fn an_untrusted_address_needs_the_password() -> Outcome {
    let site = Site::new("socket", "")?;
    site.put_user("alice", json!({"password": "secret"}))?;
    let mut peer = site.peer_at(Network::on_link(1))?;
    for (password, status) in [("wrong", 403), ("secret", 200)] {
        let mut dialog = peer.approach("alice", "alice");
        let challenge = peer.ask(dialog.request("REGISTER"))?;
        assert_eq!(challenge.status(), 401);
        let proof =
            digest::authorise(dialog.request("REGISTER"), &challenge, ("alice", password), "c");
        assert_eq!(peer.ask(proof.unwrap())?.status(), status);
    }
    let (_, invite) = peer.invitation("bob", &to("group-chat"), &site.handset("bob")?.offer()?);
    let asserted = invite.with("P-Asserted-Identity", "<sip:bob@example.org>");
    assert_eq!(peer.ask(asserted)?.status(), 403);
    site.await_no_calls()
}
