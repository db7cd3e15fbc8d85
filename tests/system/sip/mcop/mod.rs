//! A scripted client that sends, and discards, what the open MCOP client does.

mod floor;
mod handset;

use anyhow::Result;
use floorcast_rig::sip::{Phone, calling, id};
use floorcast_rig::{Member, Network};
use floorcast_wire::floor::Kind;
use serde_json::{Value, json};

use self::floor::Shown;
use self::handset::Handset;
use super::site::Site;
use crate::bed::{burst, relay};
use crate::{Outcome, tests};

tests! {
    it_registers_with_a_password_and_sees_its_affiliations [Kernel],
    it_is_denied_and_pre_empted_and_joins_in_an_emergency [Kernel],
    it_follows_a_call_with_two_talkers [Kernel],
}

const ALICE: u32 = 0xa11c_e000;
const BOB: u32 = 0xb0b0_0000;
const CAROL: u32 = Member::SSRC;

/// Nobody is trusted. Carol, whose client is of a later release, outranks the other two.
fn site(mut floor: Value) -> Result<Site> {
    let site = Site::on(&Network::new()?, "")?;
    let members = [("alice", 7), ("bob", 7), ("carol", 200)]
        .map(|(user, priority)| json!({"user": id(user), "priority": priority}));
    for timer in ["t1_ms", "t2_ms"] {
        floor[timer] = json!(600_000);
    }
    // Nothing is repeated or given up within a test's patience.
    (floor["t3_ms"], floor["t8_ms"], floor["t20_ms"]) =
        (json!(60_000), json!(60_000), json!(60_000));
    site.gateway.put(
        "/v1/groups/patrol",
        &json!({"id": id("patrol"), "members": members, "floor": floor}),
    )?;
    Ok(site)
}

fn carol(site: &Site) -> Result<(Phone, Member)> {
    let (mut phone, mut media) = (site.phone("carol")?, site.media("carol")?);
    phone.password = Some(site.set_password("carol")?);
    phone.call(&mut media, &calling("patrol")).map(|_| (phone, media))
}

fn it_registers_with_a_password_and_sees_its_affiliations() -> Outcome {
    let site = site(json!({}))?;
    let mut alice = Handset::new(&site, "alice", ALICE)?;
    for _ in ["with a challenge", "with the same nonce"] {
        assert!(alice.register()?.header("Contact").unwrap().ends_with(";expires=1700"));
    }
    assert_eq!(alice.log_on()?.number("Expires"), Some(2_000_000));
    assert_eq!(alice.subscribe()?.number("Expires"), Some(2_000_000));
    assert!(!alice.notified()?.contains("affiliation"));
    assert_eq!(alice.affiliate("fire")?.number("Expires"), Some(u32::MAX));
    assert!(alice.notified()?.contains("group=\"sip:fire@test\" status=\"affiliated\""));
    Ok(())
}

fn it_is_denied_and_pre_empted_and_joins_in_an_emergency() -> Outcome {
    let site = site(json!({}))?;
    let (mut alice, mut bob) =
        (Handset::new(&site, "alice", ALICE)?, Handset::new(&site, "bob", BOB)?);
    let (_carol, hers) = carol(&site)?;
    alice.register()?;
    bob.register()?;
    assert_eq!(alice.join("patrol", false)?.1, "mc_priority=7");
    let (first_call, _) = bob.join("patrol", false)?;
    site.await_legs("group:patrol", 3)?;

    alice.floor.press()?;
    alice.floor.shows(Shown::Granted(Some(ALICE)))?;
    bob.floor.shows(Shown::Taken(Some(ALICE)))?;
    relay(&alice.media, [&bob.media, &hers], &burst(ALICE, 0..10))?;
    site.gateway.while_stopped(|| {
        bob.floor.press()?;
        bob.floor.shows(Shown::Denied(1))
    })?;
    assert_eq!(site.gateway.count(Some("xdp"), "detours/denied")?, 1);

    hers.press()?;
    alice.floor.shows(Shown::Revoked(4))?;
    alice.floor.release()?;
    hers.expect(Kind::Granted)?;
    alice.floor.shows(Shown::Taken(Some(CAROL)))?;
    bob.floor.shows(Shown::Taken(Some(CAROL)))?;
    relay(&hers, [&alice.media, &bob.media], &burst(CAROL, 0..10))?;
    bob.phone.hang_up(first_call)?;

    let mut bob = Handset::new(&site, "bob", BOB + 1)?;
    let (_, answer) = bob.join("patrol", true)?;
    assert_eq!(answer, format!("mc_implicit_request;mc_priority=7;mc_ssrc={}", BOB + 1));
    hers.expect(Kind::Revoke)?;
    assert!(alice.answer_again()?);
    hers.release()?;
    bob.floor.shows(Shown::Granted(Some(BOB + 1)))?;
    alice.floor.shows(Shown::Taken(Some(BOB + 1)))?;
    site.await_legs("group:patrol", 3)?;
    relay(&bob.media, [&alice.media, &hers], &burst(BOB + 1, 0..10))?;
    alice.floor.press()?;
    alice.floor.shows(Shown::Denied(1))?;
    assert_eq!(site.gateway.count(Some("socket"), "sent/voice")?, 0);
    Ok(())
}

fn it_follows_a_call_with_two_talkers() -> Outcome {
    let site = site(json!({"max_talkers": 2}))?;
    let (mut alice, mut bob) =
        (Handset::new(&site, "alice", ALICE)?, Handset::new(&site, "bob", BOB)?);
    let (_carol, hers) = carol(&site)?;
    _ = (alice.join("patrol", false)?, bob.join("patrol", false)?);
    site.await_legs("group:patrol", 3)?;
    hers.take_floor()?;
    alice.floor.shows(Shown::Taken(Some(CAROL)))?;
    alice.floor.press()?;
    alice.floor.shows(Shown::Granted(Some(ALICE)))?;
    bob.floor.shows(Shown::Taken(Some(ALICE)))?;
    bob.floor.press()?;
    bob.floor.shows(Shown::Denied(1))?;
    alice.floor.release()?;
    bob.floor.shows(Shown::Taken(Some(CAROL)))?;
    hers.release()?;
    bob.floor.shows(Shown::Idle)
}
