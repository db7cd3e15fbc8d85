//! SDES on the floor's media line.

use std::process::Command;

use anyhow::{Result, ensure};
use floorcast_core::exchange::Media;
use floorcast_core::protection::Sdes;
use floorcast_rig::Member;
use floorcast_rig::sip::{Phone, Wire, calling, sdp};
use floorcast_sip::Message;
use floorcast_sip::body::Content;
use floorcast_wire::floor::Kind;
use floorcast_wire::mcpc;

use super::site::Site;
use crate::protection::{Holder, counts, key};
use crate::{Outcome, tests};

tests! {
    keys_are_exchanged_over_tls_and_over_nothing_else [Openssl],
}

fn keyed(member: &Member, tag: u32, number: u8) -> Result<Media> {
    Ok(Media { sdes: Some(Sdes::new(tag, key(number))), ..member.terms()? })
}

fn key_in(message: &Message) -> Option<Box<Sdes>> {
    Content::of(message).unwrap().sdp.unwrap().media.sdes
}

fn keys_are_exchanged_over_tls_and_over_nothing_else() -> Outcome {
    let dir = tempfile::tempdir()?;
    let making = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
                  -keyout key.pem -out cert.pem";
    let made = Command::new("openssl").args(making.split(' ')).current_dir(&dir).output()?;
    ensure!(made.status.success());
    let at = dir.path().display();
    let site = Site::local(&format!(
        "--sip-tls-listen 127.0.0.1:0 --sip-tls-cert {at}/cert.pem --sip-tls-key {at}/key.pem"
    ))?;
    let cert = dir.path().join("cert.pem");
    let secure =
        |user| Phone::new(Wire::tls(&site.clients, site.gateway.sip("tls")?, &cert)?, user);
    let (mut alice, mut bob, mut carol) = (secure("alice")?, secure("bob")?, site.phone("carol")?);
    for phone in [&mut alice, &mut bob, &mut carol] {
        phone.register()?;
        phone.affiliate(&["fire"])?;
    }
    let (mut hers, mut his, mut third) = (site.media("a")?, site.media("b")?, site.media("c")?);
    let invite = alice.invitation(&keyed(&hers, 7, 1)?, &calling("fire"));
    alice.wire.send(&invite)?;
    let (to_bob, to_carol) = (bob.expect("INVITE")?, carol.expect("INVITE")?);
    let for_bob = key_in(&to_bob).unwrap();
    assert_eq!(key_in(&to_carol), None);
    his.connect(&to_bob)?;
    third.connect(&to_carol)?;
    bob.accept(&to_bob, &keyed(&his, for_bob.tag, 2)?)?;
    carol.accept(&to_carol, &keyed(&third, 1, 3)?)?;
    let accepted = alice.final_response(&invite)?;
    let for_alice = key_in(&accepted).unwrap();
    assert!(for_alice.tag == 7 && ![&for_bob.key, &key(1)].contains(&&for_alice.key));
    hers.connect(&accepted)?;
    let mut call = alice.confirm(&accepted)?;
    site.await_legs("group:fire", 3)?;
    let mut hers = Holder::new(hers, &key(1), &for_alice.key);
    let mut his = Holder::new(his, &key(2), &for_bob.key);
    hers.ask(Kind::Request, Kind::Granted)?;
    his.ask(Kind::Request, Kind::Deny)?;
    third.press()?;
    third.expect(Kind::Deny)?;

    let clear = alice.request_in(&mut call, "INVITE").containing([sdp(&hers.terms()?)]);
    assert_eq!(alice.ask(&clear)?.status(), 488);
    let mut by_udp = site.phone("alice")?;
    let offerless = by_udp.request_in(&mut call, "INVITE");
    assert_eq!(by_udp.ask(&offerless)?.status(), 403);
    let anew = alice.request_in(&mut call, "UPDATE").containing([sdp(&keyed(&hers, 7, 4)?)]);
    assert_eq!(key_in(&alice.demand(&anew)?), Some(for_alice));
    hers.sender.rekey(&key(4));
    hers.ask(Kind::Release, Kind::Idle)?;

    let mut dave = site.phone("dave")?;
    let invite = dave.invitation(&keyed(&site.media("d")?, 1, 5)?, &Default::default());
    let accepted = dave.demand(&invite)?;
    assert_eq!(key_in(&accepted), None);
    counts(&site.gateway, "keys", 4)?;

    // A pre-established session is told of its calls by MCPC.
    let (mut erin, media) = (secure("bob")?, site.media("e")?);
    let invite = erin.invitation(&keyed(&media, 1, 6)?, &Default::default());
    let accepted = erin.demand(&invite)?;
    let mut session = erin.confirm(&accepted)?;
    let mut media = Holder::new(media, &key(6), &key_in(&accepted).unwrap().key);
    let refer = erin.request_in(&mut session, "REFER").with("Refer-To", "<sip:patrol@test>");
    erin.demand(&refer)?;
    while !matches!(mcpc::Message::find(&media.open()?), Some(mcpc::Message::Connect(_))) {}
    Ok(())
}
