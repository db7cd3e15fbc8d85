//! What is left after private calls have been set up and released.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aya::maps::{Map, MapData, MapType};
use floorcast_plan::tables::Source;
use floorcast_rig::sip::{Peer, id, to};
use floorcast_sip::body::Info;
use serde_json::json;

use super::{Site, call_id, unheard, user};

const CALLS: usize = 10_000;
const RATE: u32 = 500;
const USERS: usize = 1000;
/// The allocator keeps what the first round needed at its peak, so a leak shows in the later ones.
const ROUNDS: usize = 3;
/// A finished transaction is kept for 32 s (RFC 3261, timers D, J and L).
const AFTERMATH: Duration = Duration::from_secs(35);

pub fn run() -> Result<()> {
    let users = (0..USERS).map(|index| json!({"id": id(&user(index))}));
    let mut site = Site::new(users.collect(), Vec::new())?;
    println!("\nPrivate calls at {RATE} a second, and what is held {AFTERMATH:?} later\n");
    println!(
        "| calls made | calls | legs | dialogs | UDP ports | map entries | kernel KiB | daemon KiB |"
    );
    println!(
        "|-----------:|------:|-----:|--------:|----------:|------------:|-----------:|-----------:|"
    );
    report(&site, 0)?;
    for round in 1..=ROUNDS {
        make_calls(&mut site)?;
        std::thread::sleep(AFTERMATH);
        report(&site, round * CALLS)?;
    }
    Ok(())
}

fn make_calls(site: &mut Site) -> Result<()> {
    let (dialogs, mut callees) = (RefCell::new(HashMap::new()), HashMap::new());
    let dial = |peer: &mut Peer, index: usize| {
        let callee = user((index + USERS / 2) % USERS);
        let info = Info { session_type: Some("private".into()), ..to(&callee) };
        let (dialog, invite) = peer.invitation(&user(index % USERS), &info, &unheard(index));
        dialogs.borrow_mut().insert(call_id(&invite), dialog);
        peer.send(invite).map(drop)
    };
    let mut answered = 0;
    site.drive(CALLS, RATE, dial, |peer, message| {
        match (message.method(), message.status()) {
            ("INVITE", 0) => {
                answered += 1;
                let index = *callees.entry(call_id(&message)).or_insert(CALLS + answered);
                peer.respond(&message, 200, Some(&unheard(index)))?;
            }
            ("INVITE", 200) => {
                if let Some(mut dialog) = dialogs.borrow_mut().remove(&call_id(&message)) {
                    peer.acknowledge(&mut dialog, &message)?;
                    peer.send(dialog.request("BYE"))?;
                }
            }
            ("BYE", 0) => {
                peer.respond(&message, 200, None)?;
                return Ok(callees.remove(&call_id(&message)).is_some());
            }
            (_, status) => ensure!(status < 300, "{message:?}"),
        }
        Ok(false)
    })
    .map(drop)
}

fn report(site: &Site, made: usize) -> Result<()> {
    let status = site.gateway.get("/v1/status")?;
    let [calls, legs, dialogs] =
        [&status["calls"], &status["legs"], &status["sip"]["dialogs"]].map(ToString::to_string);
    let ports = site.network.gateway.run("ss -Hua")?.lines().count();
    let (entries, (kernel, daemon)) = (senders(site)?, site.gateway.memory()?);
    println!(
        "| {made:>10} | {calls:>5} | {legs:>4} | {dialogs:>7} | {ports:>9} | {entries:>11} | {:>10} | {:>10} |",
        kernel >> 10,
        daemon >> 10
    );
    Ok(())
}

/// The entries of the one hash map. The other maps are arrays, of a fixed size.
fn senders(site: &Site) -> Result<usize> {
    let is_hash = |map: &MapData| {
        map.info().and_then(|own| own.map_type()).is_ok_and(|own| own == MapType::Hash)
    };
    let map = site.gateway.maps()?.into_keys().flat_map(MapData::from_id).find(is_hash);
    let map = Map::HashMap(map.context("the gateway has no hash map")?);
    Ok(aya::maps::HashMap::<_, [u8; size_of::<Source>()], u32>::try_from(map)?.keys().count())
}
