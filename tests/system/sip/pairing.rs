//! SIPp clients, through Kamailio, with voice over XDP.

use anyhow::Context;
use floorcast_rig::{Member, Tap, eventually};

use super::kamailio::paired;
use super::sipp::Sipp;
use super::{Program, Site, speak};
use crate::tshark::dissect;
use crate::{Outcome, tests};

tests! {
    clients_log_on_and_complete_every_kind_of_call [Kernel, SipTools, Tshark],
}

const PACKETS: usize = 32;

fn clients_log_on_and_complete_every_kind_of_call() -> Outcome {
    let (site, core) = paired()?;
    let tap = Tap::open(&site.network.clients, "cl0")?;
    make_calls(&site).with_context(|| core.program.log())?;

    // A fault shows in the last field.
    let fields = ["sip.Method", "sip.Status-Code", "_ws.malformed"];
    let sent = dissect(&tap, "sip && ip.src == 198.18.0.1 && !icmp", &fields)?;
    assert!(sent.iter().all(|line| line.ends_with('|')), "{sent:#?}");
    for kind in ["INVITE||", "ACK||", "BYE||", "NOTIFY||", "|200|"] {
        assert!(sent.iter().any(|line| line == kind), "no {kind} in {sent:#?}");
    }
    Ok(())
}

fn make_calls(site: &Site) -> Outcome {
    let (mut alice, mut bob) = (Sipp::new(site, "alice")?, Sipp::new(site, "bob")?);
    [alice.log_on()?, bob.log_on()?].into_iter().try_for_each(Program::succeeds)?;

    let emergency = "<emergency-ind><mcpttBoolean>true</mcpttBoolean></emergency-ind>";
    // What Bob's INVITE must say. In a chat he gets none, and calls too.
    let cases = [
        ("chat", "chat", "group-chat", "", None),
        ("prearranged", "prearranged", "group-team", "", Some("prearranged.*sip:alice@")),
        ("private", "private", "bob", "", Some("session-type.private")),
        ("emergency", "prearranged", "group-team", emergency, Some("mcpttp.15.*emergency-ind")),
    ];
    for (name, kind, target, more, invitation) in cases {
        let elements = format!(
            "<session-type>{kind}</session-type><mcptt-request-uri>\
             <mcpttURI>sip:{target}@example.org</mcpttURI></mcptt-request-uri>{more}"
        );
        let callee = invitation.map_or_else(|| bob.call(name, &elements), |own| bob.answer(own))?;
        let caller = alice.call(name, &elements)?;
        let call = if kind == "private" { "private:".into() } else { format!("group:{target}") };
        let (path, legs) = (site.await_call(&call, 2))
            .with_context(|| format!("{name}: {}\n{}", caller.log(), callee.log()))?;
        alice.aim(&legs).and(bob.aim(&legs))?;
        assert_eq!(
            site.gateway.get(&path)?.to_string().contains(r#""level":"emergency""#),
            name == "emergency"
        );

        let copies = || site.gateway.count(Some("xdp"), "sent/voice");
        let before = copies()?;
        alice.handset.take_floor()?;
        site.gateway.while_stopped(|| speak(&alice.handset, &[&bob.handset], 0..PACKETS))?;
        eventually("XDP has counted each copy", || {
            Ok((copies()? == before + PACKETS as u64).then_some(()))
        })?;

        alice.hang_up(name)?;
        caller.succeeds().context(name)?;
        if invitation.is_none() {
            bob.hang_up(name)?;
        }
        callee.succeeds().context(name)?;
        site.await_no_calls()?;
        for client in [&alice, &bob] {
            Member::waiting(&client.handset.floor)?;
        }
    }
    Ok(())
}
