//! UDP, TCP and TLS, and what transactions do about loss.

use std::process::Command;

use anyhow::Result;
use floorcast_core::exchange::{Direction, Media};
use floorcast_rig::sip::{Phone, Wire, calling, sdp};
use floorcast_sip::Message;
use floorcast_sip::body::Content;

use super::site::{Site, converse};
use crate::bed::silent;
use crate::{Outcome, tests};

tests! {
    one_call_joins_udp_tcp_and_tls [SipTools],
    a_stream_is_framed_however_it_is_cut,
    a_repeated_request_makes_one_leg_and_a_200_is_repeated_until_its_ack,
    an_invitation_is_repeated_and_is_cancelled_with_its_call,
    a_core_that_is_down_fails_the_call,
    hold_stops_voice_until_it_is_lifted,
}

fn one_call_joins_udp_tcp_and_tls() -> Outcome {
    let dir = tempfile::tempdir()?;
    let making = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
                  -keyout key.pem -out cert.pem";
    assert!(
        Command::new("openssl")
            .args(making.split(' '))
            .current_dir(&dir)
            .output()?
            .status
            .success()
    );
    let [cert, key] = ["cert.pem", "key.pem"].map(|name| dir.path().join(name));
    let site = Site::local(&format!(
        "--sip-tls-listen 127.0.0.1:0 --sip-tls-cert {} --sip-tls-key {}",
        cert.display(),
        key.display()
    ))?;
    let mut alice = site.phone("alice")?;
    let mut bob = Phone::new(Wire::tcp(&site.clients, site.ip, site.gateway.sip("tcp")?)?, "bob")?;
    let mut carol =
        Phone::new(Wire::tls(&site.clients, site.gateway.sip("tls")?, &cert)?, "carol")?;
    for phone in [&mut alice, &mut bob, &mut carol] {
        phone.register()?;
        phone.affiliate(&["fire"])?;
    }
    let (mut hers, mut his, mut third) = (site.media("a")?, site.media("b")?, site.media("c")?);
    let invite = alice.invitation(&hers.terms()?, &calling("fire"));
    alice.wire.send(&invite)?;
    bob.answer(&mut his)?;
    let carols = carol.answer(&mut third)?;
    let accepted = alice.final_response(&invite)?;
    hers.connect(&accepted)?;
    let alices = alice.confirm(&accepted)?;
    converse(&third, &[&hers, &his])?;
    carol.hang_up(carols)?;
    alice.hang_up(alices)?;
    bob.expect("BYE")?;
    site.gateway.await_rest()
}

fn a_stream_is_framed_however_it_is_cut() -> Outcome {
    let site = Site::local("")?;
    let mut bob = Phone::new(Wire::tcp(&site.clients, site.ip, site.gateway.sip("tcp")?)?, "bob")?;
    let invite = bob.invitation(&site.media("bob")?.terms()?, &calling("patrol"));
    let requests = [bob.request("OPTIONS", "mcptt"), invite, bob.request("OPTIONS", "mcptt")];
    let bytes = requests.each_ref().map(|request| request.encode().unwrap()).concat();
    // Each answer shows that the gateway has read a piece that ends within the next message.
    let ends = [requests[0].encode().unwrap().len() + 100, bytes.len() - 1, bytes.len()];
    bob.wire.send_bytes(b"\r\n\r\n")?;
    for ((request, end), start) in requests.iter().zip(ends).zip([0, ends[0], ends[1]]) {
        bob.wire.send_bytes(&bytes[start..end])?;
        assert_eq!(bob.final_response(request)?.status(), 200);
    }
    Ok(())
}

fn a_repeated_request_makes_one_leg_and_a_200_is_repeated_until_its_ack() -> Outcome {
    let site = Site::local("")?;
    let mut alice = site.phone("alice")?;
    let invite = alice.invitation(&site.media("alice")?.terms()?, &calling("patrol"));
    alice.wire.send(&invite)?;
    let accepted = alice.demand(&invite)?;
    // No more than one of these can be owed to the repeat.
    for _ in 0..2 {
        assert_eq!(alice.final_response(&invite)?, accepted);
    }
    let mut call = alice.confirm(&accepted)?;
    assert_eq!(site.gateway.get("/v1/status")?["legs"], 1);

    let bye = alice.request_in(&mut call, "BYE");
    assert_eq!(alice.demand(&bye)?, alice.demand(&bye)?);
    let another = alice.request_in(&mut call, "BYE");
    assert_eq!(alice.ask(&another)?.status(), 481);
    site.gateway.await_rest()
}

fn an_invitation_is_repeated_and_is_cancelled_with_its_call() -> Outcome {
    let site = Site::local("")?;
    let (mut alice, mut bob) = (site.phone("alice")?, site.phone("bob")?);
    bob.register()?;
    let invite = alice.invitation(&site.media("alice")?.terms()?, &calling("bob"));
    alice.wire.send(&invite)?;
    let invitation = bob.wire.receive()?;
    assert_eq!((invitation.method(), &bob.wire.receive()?), ("INVITE", &invitation));
    bob.respond(&invitation, 180)?;
    while alice.wire.receive()?.status() != 180 {}

    alice.wire.send(&Phone::cancellation(&invite))?;
    let mut statuses = std::collections::BTreeMap::new();
    while statuses.len() < 2 {
        let response = alice.wire.receive()?;
        statuses.insert(response.status(), response.method().to_owned());
    }
    assert_eq!(statuses, [(200, "CANCEL".into()), (487, "INVITE".into())].into());
    let cancel = bob.expect("CANCEL")?;
    assert_eq!(cancel.header("Via"), invitation.header("Via"));
    bob.respond(&cancel, 200)?;
    bob.respond(&invitation, 487)?;
    bob.expect("ACK")?;

    let stray = Phone::cancellation(&alice.request("INVITE", "bob"));
    assert_eq!(alice.ask(&stray)?.status(), 481);
    site.gateway.await_rest()
}

fn a_core_that_is_down_fails_the_call() -> Outcome {
    use nix::sys::socket::{
        AddressFamily, SockFlag, SockType, SockaddrIn, bind, getsockname, socket,
    };
    use std::os::fd::AsRawFd;

    // The port is ours, and is not listened on.
    let closed = socket(AddressFamily::Inet, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    bind(closed.as_raw_fd(), &SockaddrIn::new(127, 0, 0, 1, 0))?;
    let core: SockaddrIn = getsockname(closed.as_raw_fd())?;
    let site = Site::local(&format!("--sip-core sip:{core};transport=tcp"))?;
    let mut alice = site.phone("alice")?;
    let invite = alice.invitation(&site.media("alice")?.terms()?, &calling("bob"));
    assert_eq!(alice.ask(&invite)?.status(), 480);
    site.gateway.await_rest()
}

fn hold_stops_voice_until_it_is_lifted() -> Outcome {
    let site = Site::local("")?;
    let join = |user| -> Result<_> {
        let (mut phone, mut media) = (site.phone(user)?, site.media(user)?);
        Ok((phone.call(&mut media, &calling("patrol"))?, phone, media))
    };
    let ((_, _alice, hers), (_, _carol, third)) = (join("alice")?, join("carol")?);
    let (mut call, mut bob, his) = join("bob")?;
    let mut offer = |direction| -> Result<Message> {
        let media = Media { direction, ..his.terms()? };
        let again = bob.request_in(&mut call, "INVITE").containing([sdp(&media)]);
        let accepted = bob.demand(&again)?;
        bob.confirm(&accepted).map(|_| accepted)
    };
    let held = Content::of(&offer(Direction::SendOnly)?)?.sdp.unwrap().media;
    assert_eq!(held.direction, Direction::RecvOnly);
    converse(&hers, &[&third])?;
    silent([&his])?;
    offer(Direction::SendRecv)?;
    converse(&third, &[&hers, &his])
}
