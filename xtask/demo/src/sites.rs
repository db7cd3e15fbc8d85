//! `cargo xtask demo --sites N`: one call on several gateways, and a trunk that is cut in mid-burst.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Result, ensure};
use floorcast_client::capture::Datagram;
use floorcast_rig::{Backbone, Gateway, Member, Namespace, Network, Tap, eventually, link, rtp};
use serde_json::{Value, json};

use crate::report;

const CALL: &str = "/v1/calls/patrol";
const LISTENERS: usize = 36;
const PACKETS: u16 = 50;

struct Site {
    gateway: Gateway,
    trunk_ip: IpAddr,
    /// The first is the one who talks.
    members: Vec<Member>,
    heard: Vec<usize>,
}

struct Country<'a> {
    /// Absent on loopback.
    backbone: Option<Backbone>,
    sites: Vec<Site>,
    events: Receiver<(usize, Value)>,
    timeline: report::Timeline,
    interrupted: &'a AtomicBool,
}

pub fn demonstrate(count: u8, binary: &Path, interrupted: &AtomicBool) -> Result<()> {
    let mut country = Country::build(count, binary, interrupted)?;
    let routers = country.backbone.iter().map(|backbone| &backbone.router);
    let taps =
        routers.flat_map(|own| (1..count).map(|site| Tap::open(own, &format!("site{site}"))));
    let taps = taps.collect::<Result<Vec<_>>>()?;

    println!("\nFloor timeline ({LISTENERS} listeners at each site; site 0 arbitrates)");
    let count = usize::from(count);
    for site in 0..count {
        country.take_floor(site)?;
        country.sites[(site + 1) % count].members[0].press()?;
        country.talk(&[site])?;
        country.sites[site].members[0].release()?;
        (0..count).try_for_each(|site| country.until(site, "/talkers", json!([])))?;
    }
    let said = count * usize::from(PACKETS);
    eventually("every listener has heard every packet once", || {
        country.step()?;
        let mut counts = country.sites.iter().flat_map(|site| &site.heard[1..]);
        Ok(counts.all(|&heard| heard == said).then_some(()))
    })?;
    println!("\n{said} packets were said, and each listener heard {said}.");
    for (site, tap) in (1..).zip(taps) {
        let frames = tap.frames();
        let datagrams = frames.iter().filter_map(|(time, own)| Datagram::of_ethernet(*time, own));
        let copies = datagrams.filter(|own| own.payload.get(..2) == Some(&rtp(0, 0)[..2])).count();
        println!("The trunk of site {site} carried {copies}.");
        ensure!(copies == said, "a trunk did not carry one copy of each packet");
    }
    if country.backbone.is_some() {
        country.cut_and_restore(count - 1)?;
    }
    for (index, site) in country.sites.iter().enumerate() {
        println!("\nSite {index}");
        report::totals(&site.gateway, &site.heard[1..])?;
    }
    Ok(())
}

impl<'a> Country<'a> {
    fn build(count: u8, binary: &Path, interrupted: &'a AtomicBool) -> Result<Self> {
        let backbone = Backbone::new().inspect_err(|why| {
            println!(
                "Without privileges ({why:#}) the sites run on loopback, and no trunk is cut."
            );
        });
        let (backbone, (news, events)) = (backbone.ok(), mpsc::channel());
        let mut sites: Vec<Site> = Vec::new();
        for index in 0..count {
            let loopback = IpAddr::from(Ipv4Addr::LOCALHOST);
            let (host, clients, client_ip, addresses) = match &backbone {
                Some(backbone) => {
                    let (own, ip) = backbone.add_site(index)?;
                    (own.gateway, own.clients, Network::CLIENT, vec![ip, Network::GATEWAY])
                }
                None => (Namespace::default(), Namespace::default(), loopback, vec![loopback]),
            };
            let mut run = host.command(binary);
            run.args(["run", "--api-listen", "127.0.0.1:0", "--max-legs", "1000"]);
            addresses.iter().for_each(|ip| _ = run.arg(format!("--media-address={ip}")));
            let gateway = Gateway::start(&mut run, &host, None)?;
            let plane = gateway.get("/v1/status")?["dataplane"].clone();
            println!("Site {index}: data plane {}", plane.as_str().unwrap_or_default());
            let mut call = json!({"group": "sip:patrol@example.org", "floor": {"t1_ms": 20_000}});
            if let Some(first) = sites.first() {
                call["upstream"] = json!({"local_fallback": true});
                let name = format!("site{index}");
                link((&gateway, &first.gateway), CALL, &name, call, first.trunk_ip)?;
            } else {
                gateway.put(CALL, &call)?;
            }
            let join = |number| {
                let name = format!("site{index}-user{number}");
                Member::join(&gateway, &clients, client_ip, "patrol", &name, json!({}))
            };
            let members = (0..=LISTENERS).map(join).collect::<Result<_>>()?;
            let heard = vec![0; LISTENERS + 1];
            sites.push(Site { gateway, trunk_ip: addresses[0], members, heard });
        }
        for (index, site) in sites.iter().enumerate() {
            let (mut stream, news) =
                (site.gateway.with_api(|api| api.events("/v1/events"))?, news.clone());
            std::thread::spawn(move || stream.try_for_each(|own| news.send((index, own))).is_ok());
        }
        Ok(Self { backbone, sites, events, timeline: report::Timeline::default(), interrupted })
    }

    fn cut_and_restore(&mut self, site: usize) -> Result<()> {
        let set_cut = |country: &Self, is_cut| {
            country.backbone.iter().try_for_each(|backbone| backbone.set_cut(site as u8, is_cut))
        };
        println!("\nThe trunk of site {site} is cut while its talker has the floor");
        self.take_floor(site)?;
        set_cut(self, true)?;
        self.until(site, "/trunk/state", json!("local"))?;
        self.until(0, "/talkers", json!([]))?;
        self.take_floor(site)?;
        self.take_floor(0)?;
        self.talk(&[0, site])?;
        println!("\nIt is restored while both sides have a talker");
        set_cut(self, false)?;
        let user = self.sites[0].members[0].spec["user"].clone();
        (0..self.sites.len())
            .try_for_each(|own| self.until(own, "/talkers/0/user", user.clone()))?;
        self.talk(&[0])
    }

    fn take_floor(&mut self, site: usize) -> Result<()> {
        let talker = &self.sites[site].members[0];
        talker.press()?;
        self.until(site, "/talkers/0/user", talker.spec["user"].clone())
    }

    fn talk(&mut self, sites: &[usize]) -> Result<()> {
        for sequence in 0..PACKETS {
            for &site in sites {
                self.sites[site].members[0].say(&rtp(site as u32, sequence))?;
            }
            std::thread::sleep(Duration::from_millis(20));
            self.step()?;
        }
        Ok(())
    }

    /// Goes on until a site's view of the call has this value.
    fn until(&mut self, site: usize, pointer: &str, value: Value) -> Result<()> {
        eventually(&format!("{pointer} of site {site} is {value}"), || {
            self.step()?;
            Ok((self.sites[site].gateway.get(CALL)?.pointer(pointer) == Some(&value)).then_some(()))
        })
    }

    /// Reads the listeners' sockets, and shows what happens to each site's own members and trunks.
    fn step(&mut self) -> Result<()> {
        ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
        for Site { members, heard, .. } in &mut self.sites {
            for (member, heard) in members.iter().zip(heard) {
                *heard += member.unheard()?.len();
            }
        }
        for (site, mut event) in self.events.try_iter() {
            let leg = event["leg"].as_str().unwrap_or_default().to_owned();
            if event["event"] == "trunk" {
                let far_end = if leg.is_empty() { "upstream" } else { &leg };
                event["user"] = format!("from site{site} to {far_end}").into();
                event["reason"] = event["state"].clone();
            } else if !leg.contains("-user") {
                continue;
            }
            self.timeline.show(&event);
        }
        Ok(())
    }
}
