//! Users join chat groups at a steady rate, and stay.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Instant;

use floorcast_rig::sip::{Peer, id, to};
use serde_json::json;

use super::{Site, call_id, milliseconds, unheard, user};
use crate::quantile;

const JOINS: usize = 5000;
const RATE: u32 = 500;
const GROUPS: usize = 100;

pub fn run() -> anyhow::Result<()> {
    let group = |index: usize| format!("group{}", index % GROUPS);
    let groups = (0..GROUPS).map(|first| {
        let members: Vec<_> = (first..JOINS).step_by(GROUPS).map(|own| id(&user(own))).collect();
        json!({"id": id(&group(first)), "members": members})
    });
    let users = (0..JOINS).map(|index| json!({"id": id(&user(index))}));
    let mut site = Site::new(users.collect(), groups.collect())?;

    let (waiting, mut times, mut failed) = (RefCell::new(HashMap::new()), Vec::new(), 0);
    let join = |peer: &mut Peer, index| {
        let (dialog, invite) = peer.invitation(&user(index), &to(&group(index)), &unheard(index));
        waiting.borrow_mut().insert(call_id(&invite), (dialog, Instant::now()));
        peer.send(invite).map(drop)
    };
    let took = site.drive(JOINS, RATE, join, |peer, response| {
        let is_final = response.status() >= 200;
        let own = is_final.then(|| waiting.borrow_mut().remove(&call_id(&response))).flatten();
        let Some((mut dialog, sent)) = own else { return Ok(false) };
        times.push(milliseconds(sent.elapsed()));
        failed += usize::from(response.status() != 200);
        peer.acknowledge(&mut dialog, &response).map(|()| true)
    })?;
    let [p50, p99, most] = [0.5, 0.99, 1.0].map(|share| quantile(&mut times, share));
    println!(
        "\n{JOINS} joins at {:.0} a second: {failed} failed, {} legs. \
         INVITE to 200: p50 {p50:.1} ms, p99 {p99:.1} ms, most {most:.1} ms",
        JOINS as f64 / took.as_secs_f64(),
        site.gateway.get("/v1/status")?["legs"],
    );
    anyhow::ensure!(failed == 0, "joins failed");
    Ok(())
}
