//! A pre-arranged call, whose members answer at once.

use std::collections::HashSet;
use std::time::Instant;

use anyhow::{Context, ensure};
use floorcast_core::exchange::Media;
use floorcast_rig::sip::{calling, id};
use floorcast_sip::body::Content;
use serde_json::json;

use super::{Site, group, media, store, user};
use crate::quantile;

const MEMBERS: u16 = 200;
const CALLS: usize = 20;

pub fn run() -> anyhow::Result<()> {
    println!("\nA pre-arranged call to {MEMBERS} members, {CALLS} times: ms from the INVITE\n");
    println!("| store   | min_answers | granted p50 | granted max | all in p50 | all in max |");
    println!("|---------|------------:|------------:|------------:|-----------:|-----------:|");
    for (is_stored, answers) in [(false, 1), (false, MEMBERS), (true, 1), (true, MEMBERS)] {
        let mut fire = group("fire", 0..MEMBERS + 1);
        (fire["model"], fire["min_answers"]) = (json!("prearranged"), json!(answers));
        let mut site = Site::new(is_stored, MEMBERS + 1, vec![fire])?;
        (0..=MEMBERS).try_for_each(|index| site.phone_of(index).affiliate(&["fire"]))?;
        let calls = (0..CALLS).map(|_| call(&mut site));
        let (mut granted, mut all): (Vec<_>, Vec<_>) = calls.collect::<anyhow::Result<_>>()?;
        println!(
            "| {:<7} | {answers:>11} | {:>11.1} | {:>11.1} | {:>10.1} | {:>10.1} |",
            store(is_stored),
            quantile(&mut granted, 0.5),
            quantile(&mut granted, 1.0),
            quantile(&mut all, 0.5),
            quantile(&mut all, 1.0),
        );
    }
    Ok(())
}

/// The milliseconds until the caller's 200 grants the floor, and until every member has its ACK.
fn call(site: &mut Site) -> anyhow::Result<(f64, f64)> {
    let offer = Media { implicit_request: true, granted: true, ..media(MEMBERS) };
    let invite = site.phone_of(MEMBERS).invitation(&offer, &calling("fire"));
    let (mut granted, mut all, mut joined) = (None, None, HashSet::new());
    let started = Instant::now();
    let now = || started.elapsed().as_secs_f64() * 1e3;
    site.core.wire.send(&invite)?;
    while granted.is_none() || all.is_none() {
        let message = site.core.wire.receive()?;
        match (message.method(), message.status()) {
            ("INVITE", 0) => {
                let callee = message.address("To").and_then(|to| to.id()).context("no callee")?;
                let index = callee.user()[1..].parse()?;
                ensure!(callee == id(&user(index)));
                site.phone_of(index).accept(&message, &media(index))?;
            }
            ("ACK", _) => {
                joined.insert(message.header("Call-ID").map(str::to_owned));
                all = all.or((joined.len() == usize::from(MEMBERS)).then(now));
            }
            ("INVITE", 200..) => {
                let is_granted = Content::of(&message)?.sdp.is_some_and(|sdp| sdp.media.granted);
                ensure!(is_granted, "the floor was not granted: {message:?}");
                granted = granted.or(Some(now()));
                site.core.acknowledge(&message)?;
            }
            _ => {}
        }
    }
    let legs = site.gateway.get("/v1/status")?["legs"].clone();
    ensure!(legs == MEMBERS + 1, "the call has {legs} legs");
    site.gateway.delete("/v1/calls/group:fire")?;
    for _ in 0..=MEMBERS {
        let bye = site.core.expect("BYE")?;
        site.core.respond(&bye, 200)?;
    }
    site.gateway.await_rest()?;
    granted.zip(all).context("the call was not made")
}
