//! SIPp's clients, through Kamailio with the shipped configuration, with voice over XDP.

use anyhow::Result;
use floorcast_rig::sip::{Kamailio, Phone, Sipp, Wire, calling, id};
use floorcast_rig::{Member, Network, eventually};
use floorcast_sip::body::Content;
use floorcast_wire::floor::Indicator;
use serde_json::json;

use super::site::{Site, converse, redirect, warning};
use crate::bed::{burst, relay, silent};
use crate::{Outcome, tests};

tests! {
    a_chat_call [Kernel, SipTools],
    a_prearranged_call_with_late_entry [Kernel, SipTools],
    an_emergency_call [Kernel, SipTools],
    a_private_call [Kernel, SipTools],
    the_core_checks_passwords_and_alone_asserts_identity [Kernel, SipTools],
    the_core_follows_a_redirection [Kernel, SipTools],
    cancel_short_data_and_notifications_pass_the_core [Kernel, SipTools],
}

struct Paired {
    site: Site,
    _core: Kamailio,
}

impl Paired {
    fn new(passwords: &[(&str, &str)]) -> Result<Self> {
        let network = Network::new()?;
        let site = Site::on(&network, Kamailio::FLAGS)?;
        Ok(Self { _core: Kamailio::start(&network, &[site.gateway.sip("udp")?], passwords)?, site })
    }

    fn enrol<const N: usize>(&self, users: [&str; N], group: &str) -> Result<[Sipp; N]> {
        let enrol = |(user, index)| {
            Sipp::enrol(&self.site.clients, Network::on_link(index), Kamailio::ADDRESS, user, group)
        };
        let enrolled = users.into_iter().zip(10..).map(enrol).collect::<Result<Vec<_>>>()?;
        let affiliated = &self.site.gateway.get(&format!("/v1/groups/{group}"))?["affiliated"];
        assert_eq!(*affiliated, json!(users[..]));
        Ok(enrolled.try_into().unwrap())
    }

    /// The talker, who has the floor, is heard while the daemon is stopped.
    fn xdp_carries(&self, talker: &Member, listeners: &[&Member]) -> Outcome {
        let gateway = &self.site.gateway;
        gateway.while_stopped(|| relay(talker, listeners.iter().copied(), &burst(1, 0..50)))?;
        silent(listeners.iter().copied().chain([talker]))?;
        eventually("XDP has counted each copy", || {
            let copies = gateway.count(Some("xdp"), "sent/voice")?;
            Ok((copies == 50 * listeners.len() as u64).then_some(()))
        })
    }
}

fn phone(site: &Site, user: &str) -> Result<Phone> {
    Phone::new(Wire::udp(&site.clients, site.ip, Kamailio::ADDRESS)?, user)
}

fn a_chat_call() -> Outcome {
    let paired = Paired::new(&[])?;
    let mut users = paired.enrol(["alice", "bob", "carol"], "patrol")?;
    for user in &mut users {
        user.call("chat", "patrol", false)?;
        assert!(user.connected()?.header("Record-Route").is_some());
    }
    paired.site.await_legs("group:patrol", 3)?;
    let [alice, bob, carol] = &users;
    alice.member.take_floor()?;
    paired.xdp_carries(&alice.member, &[&bob.member, &carol.member])?;
    users.iter_mut().try_for_each(Sipp::hang_up)?;
    paired.site.gateway.await_rest()
}

fn a_prearranged_call_with_late_entry() -> Outcome {
    let paired = Paired::new(&[])?;
    let [mut alice, mut bob] = paired.enrol(["alice", "bob"], "fire")?;
    let (site, ip) = (&paired.site, Network::on_link(20));
    let mut carol = Sipp::enrol(&site.clients, ip, Kamailio::ADDRESS, "carol", "patrol")?;
    bob.stand_by()?;
    alice.call("prearranged", "fire", false)?;
    alice.connected()?;
    let info = Content::of(&bob.connected()?)?.info;
    assert_eq!((info.calling_user, info.calling_group), (Some(id("alice")), Some(id("fire"))));

    carol.stand_by()?;
    site.gateway.put("/v1/users/carol/affiliations/fire", &json!({}))?;
    carol.connected()?;
    site.await_legs("group:fire", 3)?;
    bob.member.take_floor()?;
    paired.xdp_carries(&bob.member, &[&alice.member, &carol.member])?;
    bob.hang_up()?;
    alice.hang_up()?;
    carol.finish()?;
    site.gateway.await_rest()
}

fn an_emergency_call() -> Outcome {
    let paired = Paired::new(&[])?;
    let [mut alice, mut bob] = paired.enrol(["alice", "bob"], "patrol")?;
    bob.stand_by()?;
    alice.call("chat", "patrol", true)?;
    alice.connected()?;
    let invite = bob.connected()?;
    assert_eq!(invite.header("Resource-Priority"), Some("mcpttp.15"));
    assert_eq!(Content::of(&invite)?.info.flags.emergency, Some(true));
    let group = paired.site.gateway.get("/v1/groups/patrol")?;
    assert_eq!((&group["level"], &group["raised_by"]), (&json!("emergency"), &json!("alice")));

    paired.site.await_legs("group:patrol", 2)?;
    let granted = alice.member.take_floor()?;
    assert!(granted.indicator().is_some_and(|own| own.contains(Indicator::EMERGENCY)));
    paired.xdp_carries(&alice.member, &[&bob.member])?;
    alice.hang_up()?;
    bob.hang_up()?;
    paired.site.gateway.delete("/v1/groups/patrol/condition")?;
    assert_eq!(paired.site.gateway.get("/v1/groups/patrol")?["level"], "normal");
    paired.site.gateway.await_rest()
}

fn a_private_call() -> Outcome {
    let paired = Paired::new(&[])?;
    let [mut alice, mut bob] = paired.enrol(["alice", "bob"], "patrol")?;
    bob.stand_by()?;
    alice.call("private", "bob", false)?;
    alice.connected()?;
    assert_eq!(Content::of(&bob.connected()?)?.info.session_type.as_deref(), Some("private"));
    let calls = paired.site.gateway.get("/v1/calls")?;
    paired.site.await_legs(calls["calls"][0]["name"].as_str().unwrap(), 2)?;
    alice.member.take_floor()?;
    paired.xdp_carries(&alice.member, &[&bob.member])?;
    bob.hang_up()?;
    alice.finish()?;
    paired.site.gateway.await_rest()
}

fn the_core_checks_passwords_and_alone_asserts_identity() -> Outcome {
    let paired = Paired::new(&[("alice", "one"), ("dave", "two")])?;
    let (site, offer) = (&paired.site, paired.site.media("any")?.terms()?);
    let mut alice = phone(site, "alice")?;
    let invite = alice.invitation(&offer, &calling("patrol"));
    assert_eq!(alice.ask(&invite)?.status(), 407);
    alice.password = Some("one".into());
    alice.register()?;
    let call = alice.call(&mut site.media("alice")?, &calling("patrol"))?;
    alice.hang_up(call)?;

    let mut dave = phone(site, "dave")?;
    dave.password = Some("two".into());
    let invite = dave.invitation(&offer, &calling("patrol"));
    let refusal = dave.ask(&invite.with("P-Asserted-Identity", "<sip:alice@test>"))?;
    assert_eq!((refusal.status(), &warning(&refusal)[..3]), (403, "116"));

    let mut direct = site.phone("alice")?;
    let invite = direct.invitation(&offer, &calling("patrol"));
    assert_eq!(direct.ask(&invite)?.status(), 403);
    Ok(())
}

fn the_core_follows_a_redirection() -> Outcome {
    let network = Network::new()?;
    let site = Site::on(&network, Kamailio::FLAGS)?;
    let [first, second] = [(); 2].map(|()| network.gateway.bind((Network::GATEWAY, 0)).unwrap());
    let _core = Kamailio::start(&network, &[first.local_addr()?], &[])?;
    redirect(first, second.local_addr()?);
    redirect(second, site.gateway.sip("udp")?);

    let (mut alice, mut hers) = (phone(&site, "alice")?, site.media("alice")?);
    let mut bob = Phone::new(Wire::tcp(&site.clients, site.ip, Kamailio::ADDRESS)?, "bob")?;
    let mut his = site.media("bob")?;
    let calls =
        [alice.call(&mut hers, &calling("patrol"))?, bob.call(&mut his, &calling("patrol"))?];
    site.await_legs("group:patrol", 2)?;
    converse(&hers, &[&his])?;
    [alice, bob].into_iter().zip(calls).try_for_each(|(mut phone, call)| phone.hang_up(call))?;
    site.gateway.await_rest()
}

fn cancel_short_data_and_notifications_pass_the_core() -> Outcome {
    let paired = Paired::new(&[])?;
    let site = &paired.site;
    let (mut alice, mut bob) = (phone(site, "alice")?, phone(site, "bob")?);
    bob.register()?;
    let subscribe = bob.request("SUBSCRIBE", "mcptt").with("Event", "presence");
    bob.demand(&subscribe)?;
    for groups in [vec![], vec![id("fire")]] {
        let notify = bob.expect("NOTIFY")?;
        bob.respond(&notify, 200)?;
        assert_eq!(Content::of(&notify)?.presence.unwrap().groups, groups);
        site.gateway.put("/v1/users/bob/affiliations/fire", &json!({}))?;
    }

    let mut text = alice.request("MESSAGE", "fire").with("Content-Type", "text/plain");
    text.body = "Gate 3 <now> & \"quickly\"".into();
    alice.wire.send(&text)?;
    let delivered = bob.expect("MESSAGE")?;
    assert_eq!(delivered.body, text.body);
    bob.respond(&delivered, 200)?;
    let result = alice.final_response(&text)?;
    assert_eq!(result.header("Delivery-Result"), Some("delivered=1;failed=0;pending=0"));

    let offer = site.media("alice")?.terms()?;
    let invite = alice.invitation(&offer, &calling("bob"));
    alice.wire.send(&invite)?;
    let ringing = bob.expect("INVITE")?;
    bob.respond(&ringing, 180)?;
    alice.wire.send(&Phone::cancellation(&invite))?;
    assert_eq!(alice.final_response(&invite)?.status(), 487);
    bob.expect("CANCEL")?;

    let unregistered = alice.invitation(&offer, &calling("carol"));
    assert_eq!(alice.ask(&unregistered)?.status(), 480);
    Ok(())
}
