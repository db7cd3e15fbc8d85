//! UDP, TCP and TLS, and what transactions do about loss.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use anyhow::{Context, Result, bail};
use floorcast_core::exchange::{Direction, Media};
use floorcast_rig::sip::{Phone, Wire, calling, sdp};
use floorcast_rig::{Namespace, PATIENCE, eventually};
use floorcast_sip::body::Content;
use floorcast_sip::stack::{Settings, Sockets, Stack, Tls};
use floorcast_sip::{Input, Message};

use super::site::{Site, converse};
use crate::bed::{LOOPBACK, silent};
use crate::{Outcome, tests};

tests! {
    one_call_joins_udp_tcp_and_tls [SipTools],
    a_stream_is_framed_however_it_is_cut,
    a_repeated_request_makes_one_leg_and_a_200_is_repeated_until_its_ack,
    an_invitation_is_repeated_and_is_cancelled_with_its_call,
    a_core_that_is_down_fails_the_call,
    hold_stops_voice_until_it_is_lifted,
    a_head_is_read_however_it_is_spelt,
    a_keep_alive_is_answered_however_it_is_cut,
    a_closed_connection_fails_the_invitation_that_rings_on_it,
    a_response_whose_connection_is_closed_goes_by_a_new_one,
    a_repeated_refusal_is_acknowledged_where_it_came_from,
    reliable_provisional_responses_and_their_pracks_pass,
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

fn a_head_is_read_however_it_is_spelt() -> Outcome {
    const PLAIN: &str = "INVITE sip:patrol@test SIP/2.0\r\nContent-Length: LENGTH\r\n\
        Via: SIP/2.0/UDP 127.0.0.1:9;rport;branch=z9hG4bKCASE\r\nFrom: <sip:alice@test>;tag=1\r\n\
        To: <sip:patrol@test>\r\nCall-ID: CASE\r\nCSeq: 1 INVITE\r\nContact: <sip:a@127.0.0.1:9;transport=tcp>\r\n\
        Supported: timer\r\nSession-Expires: 600\r\nContent-Type: application/sdp\r\n\r\n";
    let spellings: [&[(&str, &str)]; 9] = [
        &[("\r\n", "\n")],
        &[("\r\nTo", "\nTo"), ("\r\n\r\n", "\n\r\n"), ("INVITE sip", "\r\nINVITE sip")],
        &[("Content-Length", "l"), ("Via", "v"), ("From", "f"), ("To", "t"), ("Call-ID", "i")],
        &[("Contact", "M"), ("Supported", "K"), ("Session-Expires", "X"), ("Content-Type", "C")],
        &[
            (": ", " :\r\n\t"),
            (";", "\r\n  ;"),
            ("\r\n  ;transport", ";transport"),
            ("1 INV", "1\r\n INV"),
        ],
        &[
            ("SIP/2.0/UDP 127.0.0.1:9", "SIP / 2.0 / udp  127.0.0.1 : 9"),
            ("ch=", "ch = "),
            ("tag=", " tag = "),
        ],
        &[("CSeq: 1", "cseq: 4294967295"), ("Content-Length: ", "CONTENT-LENGTH:   00")],
        &[
            ("From: ", "From: \"A <b>; \\\"c\\\", d\" "),
            ("To: <sip:patrol@test>", "To: sip:patrol@test"),
        ],
        &[("tag=", "TAG="), ("branch=", "Branch="), ("SIP/2.0\r", "sip/2.0\r")],
    ];
    let site = Site::local("")?;
    let offer = sdp(&site.media("alice")?.terms()?).bytes;
    for (open, transport) in [(Wire::udp as fn(_, _, _) -> _, "udp"), (Wire::tcp, "tcp")] {
        let wire = open(&site.clients, site.ip, site.gateway.sip(transport)?)?;
        let mut alice = Phone::new(wire, "alice")?;
        for (index, changes) in spellings.iter().enumerate() {
            let call_id = format!("{transport}{index}");
            let head = changes.iter().fold(PLAIN.to_owned(), |head, (a, b)| head.replace(a, b));
            let head =
                head.replace("CASE", &call_id).replace("LENGTH\r", &format!("{}\r", offer.len()));
            let head = head.replace("LENGTH\n", &format!("{}\n", offer.len()));
            let bytes = [head.as_bytes(), &offer].concat();
            alice.wire.send_bytes(&bytes)?;
            let accepted = alice.final_response(&Message::parse(&bytes).context(head.clone())?)?;
            let interval = accepted.number("Session-Expires");
            assert_eq!((accepted.status(), interval), (200, Some(600)), "{head}{accepted:?}");
        }
    }
    let compact = b"OPTIONS sip:a SIP/2.0\na:1\nb:1\nd:1\ne:1\nJ:1\no:1\nr:1\ns:1\nU:1\ny:1\n\n";
    let names = Message::parse(compact).context("not read")?.headers.into_iter().map(|own| own.0);
    let long = "Accept-Contact Referred-By Request-Disposition Content-Encoding Reject-Contact \
                Event Refer-To Subject Allow-Events Identity";
    assert_eq!(names.collect::<Vec<_>>().join(" "), long);
    Ok(())
}

fn a_keep_alive_is_answered_however_it_is_cut() -> Outcome {
    let site = Site::local("")?;
    let mut stream = TcpStream::connect(site.gateway.sip("tcp")?)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    // Each pong shows that the gateway has read the half of a ping that came with its own.
    for piece in ["\r\n\r\n\r\n", "\r\n\r", "\n\r\n"] {
        let mut pong = [0; 2];
        stream.write_all(piece.as_bytes())?;
        stream.read_exact(&mut pong)?;
        assert_eq!(&pong, b"\r\n");
    }
    Ok(())
}

fn a_closed_connection_fails_the_invitation_that_rings_on_it() -> Outcome {
    let site = Site::local("--sip-ring-time-ms 170000")?;
    let mut alice = site.phone("alice")?;
    for rings in [false, true] {
        let wire = Wire::tcp(&site.clients, site.ip, site.gateway.sip("tcp")?)?;
        let mut bob = Phone::new(wire, "bob")?;
        bob.register()?;
        let invite = alice.invitation(&site.media("alice")?.terms()?, &calling("bob"));
        alice.wire.send(&invite)?;
        let invitation = bob.expect("INVITE")?;
        if rings {
            bob.respond(&invitation, 180)?;
        }
        drop(bob);
        assert_eq!(alice.final_response(&invite)?.status(), 480);
    }
    site.gateway.await_rest()
}

/// RFC 3261, 18.2.2. She is a UDP client that has used TCP for one large request.
fn a_response_whose_connection_is_closed_goes_by_a_new_one() -> Outcome {
    let site = Site::local("--sip-trust 127.0.0.2")?;
    let (mut bob, listener) = (site.phone("bob")?, TcpListener::bind((LOOPBACK, 0))?);
    bob.password = Some(site.set_password("bob")?);
    bob.register()?;
    let mut alice =
        Phone::new(Wire::tcp(&site.clients, site.ip, site.gateway.sip("tcp")?)?, "alice")?;
    (alice.wire.local.transport, alice.wire.local.address) =
        (floorcast_sip::Transport::Udp, listener.local_addr()?);
    let (password, register) = (site.set_password("alice")?, alice.request("REGISTER", "alice"));
    let challenge = alice.ask(&register)?;
    let invite = alice.invitation(&site.media("alice")?.terms()?, &calling("bob"));
    let invite = floorcast_sip::digest::authorise(invite, &challenge, ("alice", &password), "c");
    let invite = invite.context("no challenge")?;
    alice.wire.send(&invite)?;
    let invitation = bob.expect("INVITE")?;
    drop(alice);
    let bobs = bob.accept(&invitation, &site.media("bob")?.terms()?)?;

    let mut alice = Phone::new(Wire::accept(&listener)?, "alice")?;
    let accepted = alice.final_response(&invite)?;
    assert_eq!(accepted.status(), 200);
    alice.confirm(&accepted)?;
    bob.hang_up(bobs)?;
    alice.expect("BYE").map(drop)
}

fn a_repeated_refusal_is_acknowledged_where_it_came_from() -> Outcome {
    let site = Site::local("")?;
    let (mut alice, mut bob) = (site.phone("alice")?, site.phone("bob")?);
    // His Contact is another socket than the one that he is reached at.
    let elsewhere = site.clients.bind((LOOPBACK, 0))?;
    bob.wire.local.address = elsewhere.local_addr()?;
    bob.register()?;
    let invite = alice.invitation(&site.media("alice")?.terms()?, &calling("bob"));
    alice.wire.send(&invite)?;
    let invitation = bob.expect("INVITE")?;
    for _ in 0..2 {
        bob.respond(&invitation, 603)?;
        while bob.wire.receive()?.method() != "ACK" {}
    }
    Ok(())
}

/// What RFC 3262 needs of the stack alone.
fn reliable_provisional_responses_and_their_pracks_pass() -> Outcome {
    let mut sockets = Sockets::default();
    sockets.listen((LOOPBACK, 0).into(), LOOPBACK)?;
    let wire = Wire::udp(&Namespace::default(), LOOPBACK, sockets.listeners()[0].address)?;
    let settings = Settings { is_trusted: Box::new(|_| true), max_rate: 100, tls: Tls::default() };
    let (stack, mut inputs) = Stack::start(sockets, settings, || {})?;
    let mut reply_to = |alice: &Phone, request: &Message| {
        alice.wire.send(request)?;
        match eventually("the request is passed on", || Ok(inputs.try_recv().ok()))? {
            Input::Request(own) if own.message.method() == request.method() => Ok(own.reply("us")),
            other => bail!("{other:?}"),
        }
    };
    let mut alice = Phone::new(wire, "alice")?;
    let invite = alice.request("INVITE", "bob");
    let reply = reply_to(&alice, &invite)?;
    assert_eq!(alice.wire.receive()?.status(), 100);
    for (status, rseq) in [(180, 1), (180, 1), (183, 2), (183, 3), (183, 3)] {
        stack.send(reply.send(reply.status(status).with("RSeq", rseq)));
        let provisional = alice.wire.receive()?;
        assert_eq!((provisional.status(), provisional.number("RSeq")), (status, Some(rseq)));
        let prack =
            alice.request("PRACK", "bob").tagged("us").with("RAck", format!("{rseq} 1 INVITE"));
        let reply = reply_to(&alice, &prack)?;
        stack.send(reply.send(reply.status(200)));
        assert_eq!(alice.wire.receive()?.method(), "PRACK");
    }
    stack.send(reply.send(reply.status(200)));
    assert_eq!(alice.final_response(&invite)?.status(), 200);
    Ok(())
}
