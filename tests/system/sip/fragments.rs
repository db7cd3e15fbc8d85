//! Large requests for UDP peers (RFC 3261, 18.1.1), on a link that drops fragments.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};

use anyhow::{Context, Result};
use floorcast_rig::sip::{Kamailio, Phone, Wire, calling};
use floorcast_rig::{Member, Network, eventually};
use floorcast_sip::Message;

use super::site::{Site, converse};
use crate::{Outcome, tests};

tests! {
    an_invitation_goes_by_tcp_and_its_dialog_works [Kernel, Nftables],
    a_cancel_and_the_ack_of_a_refusal_follow_their_invite [Kernel, Nftables],
    a_client_that_refuses_tcp_is_asked_once_and_gets_udp [Kernel, Nftables],
    a_client_behind_a_firewall_gets_udp_in_order [Kernel, Nftables],
    a_connection_that_is_reset_or_silent_gives_way_to_udp [Kernel, Nftables],
    tcp_is_used_after_all_when_udp_gets_no_answer [Kernel, Nftables],
    the_tcp_port_of_a_nat_is_left_alone [Kernel, Nftables],
    a_client_that_called_by_tcp_and_closed_is_reached_at_its_contact [Kernel, Nftables],
    an_invitation_reaches_kamailio_by_tcp [Kernel, Nftables, SipTools],
}

const GATEWAY: SocketAddr = SocketAddr::new(Network::GATEWAY, 5060);
const BOB: SocketAddr = SocketAddr::new(Network::CLIENT, 5062);
const NO_FRAGMENTS: &str = "ip frag-off and 0x3fff != 0 drop";
const NO_TCP: &str = "tcp dport 5062 drop";

/// Replaces the rules for what comes to the clients' host. They run before it reassembles.
fn filter(site: &Site, rules: &[&str]) -> Outcome {
    let chain = "chain in { type filter hook prerouting priority -450;";
    let rules = rules.join("; ");
    site.clients
        .run(&format!("nft 'flush ruleset; table ip wall {{ {chain} {rules}; }}; }}'"))
        .map(drop)
}

/// Alice is trusted. Bob has registered by UDP with his password, and believes that he is `at`.
fn scene(trust: &str, at: SocketAddr, rules: &[&str]) -> Result<(Site, Phone, Phone)> {
    let site = Site::on(&Network::new()?, &format!("--sip-trust 198.18.128.1 {trust}"))?;
    filter(&site, rules)?;
    let mut alice = site.phone("alice")?;
    alice.affiliate(&["fire"])?;
    let mut bob = Phone::new(Wire::udp_from(&site.clients, BOB, GATEWAY)?, "bob")?;
    (bob.password, bob.wire.local.address) = (Some(site.set_password("bob")?), at);
    bob.register()?;
    bob.affiliate(&["fire"])?;
    Ok((site, alice, bob))
}

fn listen(site: &Site) -> Result<TcpListener> {
    Ok(site.clients.within(|| TcpListener::bind(BOB))?)
}

/// Alice calls the group.
fn call(site: &Site, alice: &mut Phone) -> Result<(Message, Member)> {
    let hers = site.media("alice")?;
    let invite = alice.invitation(&hers.terms()?, &calling("fire"));
    alice.wire.send(&invite).map(|()| (invite, hers))
}

/// Waits for an invitation that does not fit a frame, and checks its Via.
fn invitation(phone: &mut Phone, transport: &str) -> Result<Message> {
    let invite = phone.expect("INVITE")?;
    assert!(invite.encode().context("no method")?.len() > 1500);
    let via = invite.header("Via").context("no Via")?;
    assert!(via.starts_with(&format!("SIP/2.0/{transport} {GATEWAY};")), "{via}");
    Ok(invite)
}

/// Bob declines, and the call fails.
fn decline(alice: &mut Phone, hers: &Message, bob: &Phone, his: &Message) -> Outcome {
    bob.respond(his, 486)?;
    assert!(alice.final_response(hers)?.status() >= 400);
    Ok(())
}

fn text(alice: &mut Phone, len: usize) -> Message {
    let request = alice.request("MESSAGE", "bob").with("Content-Type", "text/plain");
    Message { body: vec![b'a'; len], ..request }
}

/// With its head, a text of this length is over 1,300 bytes and still fits a frame.
const LONG_TEXT: usize = 1040;

/// Bob gets a text and answers it. Returns its size.
fn read_text(bob: &mut Phone, len: usize) -> Result<usize> {
    let message = bob.expect("MESSAGE")?;
    assert_eq!(message.body.len(), len);
    bob.respond(&message, 200)?;
    Ok(message.encode().context("no method")?.len())
}

fn an_invitation_goes_by_tcp_and_its_dialog_works() -> Outcome {
    let (site, mut alice, mut bob) = scene("", BOB, &[NO_FRAGMENTS])?;
    let (listener, mut connection) = (listen(&site)?, None);
    for bob_hangs_up in [true, false] {
        let ((invite, mut hers), mut his) = (call(&site, &mut alice)?, site.media("bob")?);
        // The second call uses the connection of the first.
        let by_tcp = match &mut connection {
            Some(open) => open,
            None => connection.insert(Phone::new(Wire::accept(&listener)?, "bob")?),
        };
        assert_eq!(by_tcp.wire.server, GATEWAY);
        let invited = invitation(by_tcp, "TCP")?;
        his.connect(&invited)?;
        let bobs = by_tcp.accept(&invited, &his.terms()?)?;
        bob.expect("ACK")?;
        let accepted = alice.final_response(&invite)?;
        hers.connect(&accepted)?;
        let alices = alice.confirm(&accepted)?;
        site.await_legs("group:fire", 2)?;
        converse(&his, &[&hers])?;
        let left = if bob_hangs_up {
            by_tcp.hang_up(bobs).map(|()| &mut alice)?
        } else {
            alice.hang_up(alices).map(|()| &mut bob)?
        };
        let bye = left.expect("BYE")?;
        left.respond(&bye, 200)?;
        site.gateway.await_rest()?;
    }
    Ok(())
}

fn a_cancel_and_the_ack_of_a_refusal_follow_their_invite() -> Outcome {
    let (site, mut alice, _bob) = scene("", BOB, &[NO_FRAGMENTS])?;
    let listener = listen(&site)?;
    let (invite, _) = call(&site, &mut alice)?;
    let mut by_tcp = Phone::new(Wire::accept(&listener)?, "bob")?;
    let invited = invitation(&mut by_tcp, "TCP")?;
    by_tcp.respond(&invited, 180)?;
    alice.wire.send(&Phone::cancellation(&invite))?;
    let cancel = by_tcp.expect("CANCEL")?;
    by_tcp.respond(&cancel, 200)?;
    by_tcp.respond(&invited, 487)?;
    let ack = by_tcp.expect("ACK")?;
    assert_eq!([cancel.header("Via"), ack.header("Via")], [invited.header("Via"); 2]);
    site.gateway.await_rest()
}

fn a_client_that_refuses_tcp_is_asked_once_and_gets_udp() -> Outcome {
    let rules = [NO_FRAGMENTS, "tcp dport 5062 counter"];
    let (site, mut alice, mut bob) = scene("--sip-trust 198.18.0.2", BOB, &rules)?;
    for (len, syns) in [(10, 0), (LONG_TEXT, 1), (LONG_TEXT, 1)] {
        let request = text(&mut alice, len);
        alice.wire.send(&request)?;
        assert_eq!(read_text(&mut bob, len)? > 1300, syns > 0);
        assert_eq!(alice.final_response(&request)?.status(), 200);
        let rules = site.clients.run("nft list ruleset")?;
        assert!(rules.contains(&format!("counter packets {syns} ")), "{rules}");
    }
    Ok(())
}

fn a_client_behind_a_firewall_gets_udp_in_order() -> Outcome {
    let (site, mut alice, mut bob) = scene("", BOB, &[NO_FRAGMENTS, NO_TCP])?;
    let lengths = [LONG_TEXT, 10, LONG_TEXT + 1, 11];
    for request in lengths.map(|len| text(&mut alice, len)) {
        alice.wire.send(&request)?;
    }
    for len in lengths {
        assert_eq!(read_text(&mut bob, len)? > 1300, len >= LONG_TEXT);
    }
    filter(&site, &[NO_TCP])?;
    let (invite, _) = call(&site, &mut alice)?;
    let invited = invitation(&mut bob, "UDP")?;
    // None of them has waited for the connection to be given up.
    assert!(site.host.run("ss -Htn state syn-sent")?.contains(&BOB.to_string()));
    decline(&mut alice, &invite, &bob, &invited)
}

fn a_connection_that_is_reset_or_silent_gives_way_to_udp() -> Outcome {
    for is_reset in [true, false] {
        let (site, mut alice, mut bob) = scene("", BOB, &[NO_FRAGMENTS])?;
        let listener = listen(&site)?;
        let (invite, _) = call(&site, &mut alice)?;
        let mut by_tcp = Phone::new(Wire::accept(&listener)?, "bob")?;
        let first = invitation(&mut by_tcp, "TCP")?;
        let reset = "tcp dport 5062 reject with tcp reset";
        filter(&site, &[if is_reset { reset } else { NO_TCP }])?;
        let _open = (!is_reset).then_some(by_tcp);
        let second = invitation(&mut bob, "UDP")?;
        let via =
            |own: &Message| own.header("Via").map(|via| via["SIP/2.0/UDP".len()..].to_owned());
        assert_eq!(via(&first), via(&second), "both copies are one transaction");
        decline(&mut alice, &invite, &bob, &second)?;
        bob.expect("ACK")?;
    }
    Ok(())
}

/// It begins to listen after it has refused, or its answer to the SYN is slow.
fn tcp_is_used_after_all_when_udp_gets_no_answer() -> Outcome {
    for rules in [&[NO_FRAGMENTS][..], &[NO_FRAGMENTS, NO_TCP]] {
        let (site, mut alice, mut bob) = scene("", BOB, rules)?;
        let request = text(&mut alice, LONG_TEXT);
        alice.wire.send(&request)?;
        read_text(&mut bob, LONG_TEXT)?;
        alice.final_response(&request)?;
        let listener = listen(&site)?;
        let (invite, _) = call(&site, &mut alice)?;
        filter(&site, &[NO_FRAGMENTS])?;
        let mut by_tcp = Phone::new(Wire::accept(&listener)?, "bob")?;
        let invited = invitation(&mut by_tcp, "TCP")?;
        decline(&mut alice, &invite, &by_tcp, &invited)?;
        by_tcp.expect("ACK")?;
    }
    Ok(())
}

fn the_tcp_port_of_a_nat_is_left_alone() -> Outcome {
    let (site, mut alice, mut bob) = scene("", "10.0.0.2:5062".parse()?, &["counter"])?;
    let another_hosts = listen(&site)?;
    let (invite, _) = call(&site, &mut alice)?;
    let invited = invitation(&mut bob, "UDP")?;
    // By its second repeat, any other client would have been tried by TCP.
    for _ in 0..2 {
        assert_eq!(bob.wire.receive()?, invited);
    }
    another_hosts.set_nonblocking(true)?;
    assert_eq!(another_hosts.accept().err().map(|own| own.kind()), Some(ErrorKind::WouldBlock));
    decline(&mut alice, &invite, &bob, &invited)
}

fn a_client_that_called_by_tcp_and_closed_is_reached_at_its_contact() -> Outcome {
    let (site, _alice, mut bob) = scene("", BOB, &[NO_FRAGMENTS])?;
    let mut by_tcp = Phone::new(Wire::tcp(&site.clients, BOB.ip(), GATEWAY)?, "bob")?;
    (by_tcp.password, by_tcp.wire.local) = (bob.password.clone(), bob.wire.local);
    by_tcp.call(&mut site.media("bob")?, &calling("patrol"))?;
    drop(by_tcp);
    eventually("the gateway has closed its end", || {
        let open = site.host.run("ss -Htn state established state close-wait sport = 5060")?;
        Ok(open.is_empty().then_some(()))
    })?;
    site.gateway.delete("/v1/calls/group:patrol")?;
    bob.expect("BYE").map(drop)
}

fn an_invitation_reaches_kamailio_by_tcp() -> Outcome {
    let network = Network::new()?;
    let site = Site::on(&network, Kamailio::FLAGS)?;
    let _core = Kamailio::start(&network, &[GATEWAY], &[])?;
    filter(&site, &[NO_FRAGMENTS])?;
    let phone = |user| -> Result<Phone> {
        let mut phone = Phone::new(Wire::udp(&site.clients, site.ip, Kamailio::ADDRESS)?, user)?;
        phone.register()?;
        phone.affiliate(&["fire"]).map(|()| phone)
    };
    let (mut alice, mut bob) = (phone("alice")?, phone("bob")?);
    for bob_hangs_up in [true, false] {
        let ((invite, mut hers), mut his) = (call(&site, &mut alice)?, site.media("bob")?);
        let bobs = bob.answer(&mut his)?;
        let accepted = alice.final_response(&invite)?;
        hers.connect(&accepted)?;
        let alices = alice.confirm(&accepted)?;
        site.await_legs("group:fire", 2)?;
        converse(&his, &[&hers])?;
        let left = if bob_hangs_up {
            bob.hang_up(bobs).map(|()| &mut alice)?
        } else {
            alice.hang_up(alices).map(|()| &mut bob)?
        };
        let bye = left.expect("BYE")?;
        left.respond(&bye, 200)?;
        site.gateway.await_rest()?;
    }
    Ok(())
}
