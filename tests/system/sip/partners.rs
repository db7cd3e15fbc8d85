//! Three gateways that are partners: `north` is the home, `middle` calls it over TCP, and `south`
//! calls `middle`.

use std::net::IpAddr;

use anyhow::Result;
use floorcast_rig::sip::{Phone, Wire, calling, id};
use floorcast_rig::{Gateway, Member, Namespace, Network, eventually};
use floorcast_sip::body::Info;
use floorcast_wire::floor::Kind;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::site::converse;
use crate::bed::{silent, start};
use crate::{Outcome, tests};

tests! {
    a_call_spans_three_systems_and_outlives_their_restarts [Kernel],
}

struct System {
    gateway: Gateway,
    host: Namespace,
    flags: String,
    dir: TempDir,
}

impl System {
    fn new(host: &Namespace, name: &str, ip: IpAddr, plane: &str, tables: &str) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let config = dir.path().join("floorcast.toml");
        std::fs::write(&config, tables)?;
        let flags = format!(
            "--dataplane {plane} --media-address {ip} --max-legs 100 --sip-listen {ip}:5060 \
             --sip-service {} --sip-trust {} --allow-destination 198.18.0.0/16 --config {}",
            id(name),
            Network::on_link(2),
            config.display(),
        );
        // Without a state directory nothing is left in the kernel.
        let state = format!(" --state-dir {}", dir.path().join("state").display());
        let flags = flags + if plane == "socket" { &state } else { "" };
        Ok(Self { gateway: start(host, &flags)?, host: host.clone(), flags, dir })
    }

    fn restart(&mut self, signal: Signal) -> Outcome {
        self.gateway.end(signal)?;
        self.gateway = start(&self.host, &self.flags)?;
        Ok(())
    }

    fn client(&self, network: &Network, user: &str) -> Result<(Phone, Member)> {
        let (host, ip) = (&network.clients, Network::on_link(2));
        let mut phone = Phone::new(Wire::udp(host, ip, self.gateway.sip("udp")?)?, user)?;
        phone.register()?;
        Ok((phone, Member::unconnected(host, ip, user)?))
    }

    fn await_trunk(&self) -> Outcome {
        eventually(&format!("the trunk of {} is up", self.dir.path().display()), || {
            let call = self.gateway.send("GET", "/v1/calls/group:fire", "")?.body;
            Ok((call["trunk"]["state"] == "up").then_some(()))
        })
    }
}

fn partner(name: &str, ip: IpAddr, more: &str) -> String {
    let settings = format!("address = '{ip}:5060'\ntimeout_ms = 1500\n{more}");
    format!("[users.{name}]\nid = 'sip:{name}@test'\n[users.{name}.partner]\n{settings}\n")
}

/// The users, and the group `fire` with them and the partner `below`.
fn directory(users: &[&str], home: Option<&str>, below: Option<&str>) -> String {
    let user =
        |name| format!("[users.{name}]\nid = '{}'\naffiliations = ['sip:fire@test']\n", id(name));
    let members: Vec<String> = users.iter().chain(&below).map(|own| id(own).to_string()).collect();
    format!(
        "{}[groups.fire]\nid = 'sip:fire@test'\nmodel = 'prearranged'\nmembers = {members:?}\n\
         floor = {{ t1_ms = 600000, c7 = 1 }}\n{}\n",
        users.iter().copied().map(user).collect::<String>(),
        home.map(|home| format!("home = '{}'", id(home))).unwrap_or_default(),
    )
}

fn a_call_spans_three_systems_and_outlives_their_restarts() -> Outcome {
    let network = Network::new()?;
    let ips = [Network::GATEWAY, Network::CLIENT, Network::on_link(1)];
    network.clients.run(&format!("ip address add {}/32 dev cl0", ips[2]))?;
    let onward = "domains = ['test']";
    let tables = partner("middle", ips[1], onward) + &directory(&["alice"], None, Some("middle"));
    let north = System::new(&network.gateway, "north", ips[0], "xdp", &tables)?;
    let tables = partner("north", ips[0], "transport = 'tcp'")
        + &partner("south", ips[2], onward)
        + &directory(&["bob"], Some("north"), Some("south"));
    let mut middle = System::new(&network.clients, "middle", ips[1], "socket", &tables)?;
    let tables = partner("middle", ips[1], "requests = 'filter'")
        + &directory(&["carol", "dave"], Some("middle"), None);
    let mut south = System::new(&network.clients, "south", ips[2], "socket", &tables)?;
    eventually("south is affiliated at middle, and middle at north", || {
        let count = |own: &System| {
            Ok::<_, anyhow::Error>(
                own.gateway.get("/v1/groups/fire")?["affiliated"].as_array().map(Vec::len),
            )
        };
        Ok(([count(&north)?, count(&middle)?] == [Some(2); 2]).then_some(()))
    })?;

    let (mut alice, mut hers) = north.client(&network, "alice")?;
    let mut others = [
        middle.client(&network, "bob")?,
        south.client(&network, "carol")?,
        south.client(&network, "dave")?,
    ];
    let invite = alice.invitation(&hers.terms()?, &calling("fire"));
    alice.wire.send(&invite)?;
    others.iter_mut().try_for_each(|(phone, media)| phone.answer(media).map(drop))?;
    let accepted = alice.final_response(&invite)?;
    hers.connect(&accepted)?;
    alice.confirm(&accepted)?;

    let [(_, bob), (_, carol), (dave_phone, dave)] = &mut others;
    let check = |middle: &System, south: &System| {
        middle.await_trunk()?;
        south.await_trunk()?;
        converse(carol, &[&hers, bob, dave])?;
        carol.expect_past_grants(Kind::Idle)?;
        converse(&hers, &[bob, carol, dave])?;
        // Three listeners are behind one leg, and each has had each packet once.
        assert_eq!(north.gateway.get("/v1/calls/group:fire")?["leg_count"], 2);
        silent([&hers, &*bob, &*carol, &*dave])
    };
    check(&middle, &south)?;
    middle.restart(Signal::SIGKILL)?;
    south.restart(Signal::SIGTERM)?;
    check(&middle, &south)?;

    let mut hers = Member::unconnected(&network.clients, Network::on_link(2), "alice")?;
    let mut his = Member::unconnected(&network.clients, Network::on_link(2), "dave")?;
    let private = Info { session_type: Some("private".into()), ..calling("dave") };
    let invite = alice.invitation(&hers.terms()?, &private);
    alice.wire.send(&invite)?;
    dave_phone.answer(&mut his)?;
    let accepted = alice.final_response(&invite)?;
    hers.connect(&accepted)?;
    let call = alice.confirm(&accepted)?;
    converse(&his, &[&hers])?;
    alice.hang_up(call)?;
    dave_phone.expect("BYE").map(drop)
}
