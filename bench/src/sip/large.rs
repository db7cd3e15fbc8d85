//! The time to a grant in another call while a large call is made, regrouped and ended.

use std::collections::HashSet;

use anyhow::Context;
use floorcast_rig::sip::{Phone, calling, id};
use floorcast_rig::{Member, Network};
use serde_json::json;

use super::{Site, group, media, user};
use crate::probe::Probe;
use crate::{floor, stage};

/// Returns the targets that were missed.
pub fn run(members: u16) -> anyhow::Result<Vec<String>> {
    let mut fire = group("fire", 0..members);
    (fire["model"], fire["hang_time_ms"]) = (json!("prearranged"), json!(0));
    let Site { gateway, mut core, network, _ports, _state } =
        Site::with("--max-legs 30000", true, 0, vec![fire, group("few", 0..0)])?;
    let affiliated = |index| json!({"id": id(&user(index)), "affiliations": [id("fire")]});
    let users = json!({"users": Vec::from_iter((0..members).map(affiliated))});
    gateway.send("POST", "/v1/import", users)?.ok()?;
    stage::call(&gateway, "probed", json!({"max_floor_rate": 1_000_000}))?;
    let [prober, _listener] = ["prober", "listener"].map(|name| {
        Member::join(&gateway, &network.clients, Network::CLIENT, "probed", name, json!({}))
    });
    let mut probe = Probe::new(floor::timed(prober?)?);

    Probe::print_heading(&format!("a call of {members}"));
    probe.during("inviting them", || {
        core.user = user(0);
        let invite = core.invitation(&media(0), &calling("fire"));
        core.wire.send(&invite)?;
        serve(&mut core, "ACK", members - 1)
    })?;
    let both = json!({"id": id("both"), "regroups": [id("fire"), id("few")], "hang_time_ms": 0});
    for (action, method, path, signal) in [
        ("regrouping and notifying them", "PUT", "/v1/groups/both", "MESSAGE"),
        ("undoing that", "DELETE", "/v1/groups/both", "MESSAGE"),
        ("releasing them", "DELETE", "/v1/calls/group:fire", "BYE"),
    ] {
        let body = if method == "PUT" { both.to_string() } else { String::new() };
        probe.during(action, || {
            std::thread::scope(|scope| {
                let request = scope.spawn(|| gateway.send(method, path, body)?.ok());
                serve(&mut core, signal, members)?;
                request.join().ok().context("the request failed")?.map(drop)
            })
        })?;
    }
    probe.finish(&gateway)
}

/// Accepts whatever comes, until `count` users have had a request with this method.
fn serve(core: &mut Phone, method: &str, count: u16) -> anyhow::Result<()> {
    let mut users = HashSet::new();
    while users.len() < count.into() {
        let message =
            core.wire.receive().with_context(|| format!("{} got {method}", users.len()))?;
        let to = message.address("To").and_then(|to| to.id()).context("no addressee")?;
        match (message.method(), message.status()) {
            ("INVITE", 0) => {
                core.user = to.user().into();
                core.accept(&message, &media(to.user()[1..].parse()?))?;
            }
            ("INVITE", 200..) => _ = core.acknowledge(&message)?,
            ("ACK", _) | (_, 1..) => {}
            _ => core.respond(&message, 200)?,
        }
        users.extend((message.status() == 0 && message.method() == method).then_some(to));
    }
    Ok(())
}
