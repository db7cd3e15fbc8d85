//! A pre-arranged call that asks for the floor, to members who answer at once.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use floorcast_core::exchange::Media;
use floorcast_rig::sip::{Peer, id, to};
use floorcast_rig::{Member, Network};
use floorcast_wire::floor::Kind;
use serde_json::json;

use super::{Site, call_id, milliseconds, unheard, user};
use crate::quantile;

const MEMBERS: usize = 200;
const CALLS: usize = 20;

pub fn run() -> Result<()> {
    println!("\nA pre-arranged call to {MEMBERS} members, {CALLS} times: ms from the INVITE\n");
    println!("| required | granted p50 | most | last connected p50 | most |");
    println!("|----------|------------:|-----:|-------------------:|-----:|");
    for required in [false, true] {
        let ids = || (0..=MEMBERS).map(|index| id(&user(index)));
        let users = ids().map(|own| json!({"id": own, "affiliations": [id("team")]}));
        let members: Vec<_> = ids().map(|own| json!({"user": own, "required": required})).collect();
        let group = json!({"id": id("team"), "model": "prearranged", "members": members});
        let mut site = Site::new(users.collect(), vec![group])?;
        let (mut granted, mut connected): (Vec<_>, Vec<_>) =
            (0..CALLS).map(|_| call(&mut site)).collect::<Result<_>>()?;
        println!(
            "| {:<8} | {:>11.1} | {:>4.1} | {:>18.1} | {:>4.1} |",
            if required { "all" } else { "none" },
            quantile(&mut granted, 0.5),
            quantile(&mut granted, 1.0),
            quantile(&mut connected, 0.5),
            quantile(&mut connected, 1.0),
        );
    }
    Ok(())
}

/// The times of the caller's Floor Granted, and of the last member's ACK.
fn call(site: &mut Site) -> Result<(f64, f64)> {
    let mut caller = Member::unjoined(&site.network.clients, Network::CLIENT, "the caller")?;
    let offer = Media { implicit_request: true, ..caller.offer()? };
    let (mut dialog, invite) = site.peer.invitation(&user(MEMBERS), &to("team"), &offer);
    let (mut invited, mut settled, mut connected) = (HashMap::new(), HashSet::new(), 0.0);
    let started = Instant::now();
    let granted = std::thread::scope(|scope| {
        let listening = scope.spawn(|| {
            // The grant may overtake the answer that says where it comes from.
            caller.gateway_floor = caller.floor.peek_from(&mut [0; 1500])?.1;
            caller.expect(Kind::Granted).map(|_| milliseconds(started.elapsed()))
        });
        site.peer.send(invite)?;
        site.drive(MEMBERS + 1, u32::MAX, nothing, |peer, message| {
            match (message.method(), message.status()) {
                ("INVITE", 0) => {
                    let next = invited.len();
                    let index = *invited.entry(call_id(&message)).or_insert(next);
                    return peer.respond(&message, 200, Some(&unheard(index))).map(|()| false);
                }
                ("ACK", _) => connected = milliseconds(started.elapsed()),
                ("INVITE", 200) => peer.acknowledge(&mut dialog, &message)?,
                (_, status) => {
                    ensure!(status < 300, "{message:?}");
                    return Ok(false);
                }
            }
            Ok(settled.insert(call_id(&message)))
        })?;
        listening.join().ok().context("the caller's thread failed")?
    })?;
    ensure!(site.gateway.get("/v1/status")?["legs"] == MEMBERS + 1, "members are missing");

    site.gateway.delete("/v1/calls/group:team")?;
    site.drive(MEMBERS + 1, u32::MAX, nothing, |peer, message| {
        let is_bye = message.method() == "BYE";
        if is_bye {
            peer.respond(&message, 200, None)?;
        }
        Ok(is_bye && settled.remove(&call_id(&message)))
    })?;
    Ok((granted, connected))
}

fn nothing(_: &mut Peer, _: usize) -> Result<()> {
    Ok(())
}
