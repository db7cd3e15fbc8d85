//! `floorcast client --sip`.

use std::net::SocketAddr;

use anyhow::Result;
use floorcast_client::{voice, wav};
use floorcast_core::exchange::{Format, Media};
use floorcast_rig::sip::{Kamailio, calling};
use floorcast_rig::{Network, Program};
use floorcast_wire::floor::Kind;

use super::site::{Site, redirect};
use crate::{BINARY, Outcome, tests};

tests! {
    one_client_calls_another_that_waits_and_is_heard,
    it_follows_a_redirection_and_takes_that_nodes_bye,
    a_refusal_or_an_endless_redirection_is_explained,
    it_calls_a_user_through_a_core_that_asks_for_passwords [Kernel, SipTools],
}

/// The file `password` is there for the flags to name.
fn client(site: &Site, server: &str, user: &str, flags: &str) -> Result<Program> {
    let mut command = site.clients.command(BINARY);
    command.args(["client", "--sip", server, "--user", &format!("sip:{user}@test")]);
    let password = format!("{user}'s secret\r\n");
    Program::start(command.args(flags.split(' ')), &[("password", password.as_bytes())])
}

fn one_client_calls_another_that_waits_and_is_heard() -> Outcome {
    let (site, dir) = (Site::local("--sip-trust 127.0.0.2")?, tempfile::tempdir()?);
    ["alice", "bob"].into_iter().try_for_each(|user| site.set_password(user).map(drop))?;
    let said = dir.path().join("said.wav");
    let mut file = wav::Writer::create(&said)?;
    voice::tune(1)[..20].iter().try_for_each(|(_, packet)| file.packet(packet).map(drop))?;
    file.finish()?;

    let (server, both) =
        (site.gateway.sip("udp")?, "--call sip:fire@test --password-file password");
    let waiting = format!("{both} --wait --save heard.wav --leave-after 60");
    let mut bob = client(&site, &format!("{server};transport=tcp"), "bob", &waiting)?;
    bob.prints("waiting for a call")?;
    let talking = format!("{both} --press-after 0 --talk {}", said.display());
    client(&site, &server.to_string(), "alice", &talking)?.succeeds()?;
    bob.prints("talking: sip:alice@test")?;
    bob.prints("the call has ended")?;
    bob.succeeds()?;
    assert_eq!(std::fs::read(bob.file("heard.wav"))?, std::fs::read(said)?);
    site.gateway.await_rest()
}

/// A node at another address than the gateway's, which redirects there or else to itself.
fn node(site: &Site, owner: Option<SocketAddr>) -> Result<String> {
    let socket = site.clients.bind("127.0.0.2:0")?;
    let address = socket.local_addr()?;
    redirect(socket, owner.unwrap_or(address));
    Ok(address.to_string())
}

fn it_follows_a_redirection_and_takes_that_nodes_bye() -> Outcome {
    let site = Site::local("--sip-trust 127.0.0.3")?;
    site.set_password("alice")?;
    let node = node(&site, Some(site.gateway.sip("udp")?))?;
    let flags = "--call sip:patrol@test --password-file password --leave-after 60";
    let mut alice = client(&site, &node, "alice", flags)?;
    alice.prints("joined")?;

    let (mut bob, mut his) = (site.phone("bob")?, site.media("bob")?);
    bob.password = Some(site.set_password("bob")?);
    let offer = Media { formats: vec![Format::new(0, "PCMU", 8000)], ..his.terms()? };
    let invite = bob.invitation(&offer, &calling("patrol"));
    let accepted = bob.demand(&invite)?;
    his.connect(&accepted)?;
    bob.confirm(&accepted)?;
    his.expect(Kind::Idle)?;
    his.take_floor()?;
    alice.prints("talking: sip:bob@test")?;

    site.gateway.delete("/v1/users/alice/affiliations/patrol")?;
    alice.prints("the call has ended")?;
    alice.succeeds()
}

fn a_refusal_or_an_endless_redirection_is_explained() -> Outcome {
    let site = Site::local("")?;
    site.set_password("bob")?;
    let (server, endless) = (site.gateway.sip("udp")?.to_string(), node(&site, None)?);
    for (server, user, complaint) in [
        (&server, "dave", "INVITE was refused (403): 116"),
        (&server, "bob", "give --password-file"),
        (&endless, "alice", "redirected too many times"),
    ] {
        let failure =
            client(&site, server, user, "--call sip:patrol@test")?.succeeds().unwrap_err();
        assert!(failure.to_string().contains(complaint), "{failure:#}");
    }
    Ok(())
}

fn it_calls_a_user_through_a_core_that_asks_for_passwords() -> Outcome {
    let network = Network::new()?;
    let site = Site::on(&network, Kamailio::FLAGS)?;
    let passwords = [("alice", "alice's secret"), ("bob", "bob's secret")];
    let _core = Kamailio::start(&network, &[site.gateway.sip("udp")?], &passwords)?;
    let (core, both) = (Kamailio::ADDRESS, "--call sip:bob@test --password-file password");
    let waiting = format!("{both} --bind 198.18.128.1 --wait --leave-after 60");
    let mut bob = client(&site, &core.to_string(), "bob", &waiting)?;
    bob.prints("waiting for a call")?;
    let talking = format!("{both} --bind 198.18.128.2 --press-after 0");
    client(&site, &format!("{core};transport=tcp"), "alice", &talking)?.succeeds()?;
    bob.prints("talking: sip:alice@test")?;
    bob.prints("the call has ended")?;
    bob.succeeds()?;
    site.gateway.await_rest()
}
