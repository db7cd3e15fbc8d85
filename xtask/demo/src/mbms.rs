//! `cargo xtask demo --mbms`: a crowd gathers in one area, gets a bearer, and loses it.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use floorcast_bmsc::{Bmsc, Presence, Settings};
use floorcast_rig::{Gateway, Member, Namespace, Network, eventually, rtp};
use floorcast_wire::mcmc::Message;
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

const LISTENERS: usize = 36;
const FRAMES: u16 = 50;
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 10, 0, 1);
const BEARER: &str = "/v1/mbms/bearers/stadium";

struct Scene<'a> {
    gateway: Gateway,
    talker: Member,
    /// Each with its socket on the bearer, once it has one.
    crowd: Vec<(Member, Option<UdpSocket>)>,
    spoken: u16,
    interrupted: &'a AtomicBool,
}

pub fn demonstrate(interrupted: &AtomicBool) -> anyhow::Result<()> {
    let network = Network::new().context("this demo needs network namespaces; run it as root")?;
    let (host, clients) = (&network.gateway, &network.clients);
    let (listen, interface) = ((Network::CLIENT, 3868).into(), Some("cl0".into()));
    let bmsc =
        clients.within(|| Bmsc::start(Settings { listen, interface, ..Settings::default() }))?;
    let flags = format!(
        "run --api-listen 127.0.0.1:0 --media-address {} --diameter-bmsc {listen} \
         --diameter-host floorcast.core.example --diameter-retry-ms 200",
        Network::GATEWAY
    );
    let mut run = host.command(std::env::current_exe()?.with_file_name("floorcast"));
    let gateway = Gateway::start(run.args(flags.split_whitespace()), host, None)?;
    println!(
        "Made two network namespaces: the gateway's, and one for the clients and a simulated BM-SC."
    );
    println!(
        "Data plane: {}",
        gateway.get("/v1/status")?["dataplane"].as_str().unwrap_or_default()
    );

    let floor = json!({"t1_ms": 60_000, "t2_ms": 120_000});
    gateway.put("/v1/calls/patrol", &json!({"group": "sip:patrol@example.org", "floor": floor}))?;
    let plan = json!({"areas": [7], "multicast": GROUP, "start_at": 10, "linger_ms": 300, "overlap_ms": 500});
    gateway.put(BEARER, &plan)?;
    let join =
        |name: &str| Member::join(&gateway, clients, Network::CLIENT, "patrol", name, json!({}));
    let talker = join("alice")?;
    let crowd = (0..LISTENERS).map(|index| Ok((join(&format!("listener{index}"))?, None)));
    let crowd = crowd.collect::<anyhow::Result<_>>()?;
    talker.take_floor()?;
    let mut scene = Scene { gateway, talker, crowd, spoken: 0, interrupted };
    println!("\nAlice talks to {LISTENERS} listeners. Each row is {FRAMES} frames of one burst.");
    println!("  {:<52} {:>12} {:>7}", "", "packets sent", "missed");
    scene.talk("Everybody is on unicast")?;

    scene.everybody("location", json!({"area": 7}))?;
    scene.wait_for("state", "on_air".into())?;
    let control = tune(clients, 40_000)?;
    scene.everybody("listening/stadium", json!({}))?;
    let port = mapped_port(&control)?;
    for (_, air) in &mut scene.crowd {
        *air = Some(tune(clients, port)?);
    }
    scene.talk("They enter area 7, a bearer starts, and they move")?;
    scene.talk("They are on the bearer")?;
    let unwrapped: u64 = bmsc.bearers().iter().map(|bearer| bearer.packets.unwrapped).sum();

    bmsc.set_presence(Presence::Closed);
    scene.wait_for("state", "suspended".into())?;
    scene.talk("The BM-SC has vanished")?;
    bmsc.set_presence(Presence::Serving);
    scene.everybody("location", json!({"area": 8}))?;
    scene.talk("It is back, and they have left the area")?;
    eventually("the TMGI is given back", || Ok(bmsc.tmgis().is_empty().then_some(())))?;

    let mut asked: Vec<_> = bmsc.requests().iter().map(|own| format!("{own:?}")).collect();
    asked.iter_mut().for_each(|own| own.truncate(own.find([' ', '(']).unwrap_or(own.len())));
    asked.retain(|own| own != "Heartbeat");
    println!("\nThe BM-SC was asked to: {}. It multicast {unwrapped} packets.", asked.join(", "));
    Ok(())
}

impl Scene<'_> {
    fn everybody(&self, resource: &str, body: Value) -> anyhow::Result<()> {
        (0..LISTENERS).try_for_each(|index| {
            let path = format!("/v1/mbms/clients/sip:listener{index}@test/{resource}");
            self.gateway.put(&path, &body).map(drop)
        })
    }

    fn wait_for(&self, field: &str, wanted: Value) -> anyhow::Result<()> {
        eventually(&format!("the bearer's {field} is {wanted}"), || {
            Ok((self.gateway.get(BEARER)?[field] == wanted).then_some(()))
        })
    }

    /// Says a second of voice, and prints what it cost.
    fn talk(&mut self, what: &str) -> anyhow::Result<()> {
        let (before, first) = (self.gateway.count(None, "sent/voice")?, self.spoken);
        let mut heard = vec![[false; FRAMES as usize]; LISTENERS];
        // The last turns only wait for stragglers.
        for turn in 0..FRAMES + 5 {
            ensure!(!self.interrupted.load(Ordering::Relaxed), "interrupted");
            if turn < FRAMES {
                self.talker.say(&rtp(1, first + turn))?;
            }
            std::thread::sleep(Duration::from_millis(20));
            for ((member, air), heard) in self.crowd.iter().zip(&mut heard) {
                for socket in [&member.media].into_iter().chain(air) {
                    for packet in Member::waiting(socket)? {
                        let index = u16::from_be_bytes([packet[2], packet[3]]).wrapping_sub(first);
                        heard.get_mut(usize::from(index)).into_iter().for_each(|own| *own = true);
                    }
                }
            }
        }
        self.spoken += FRAMES;
        let sent = self.gateway.count(None, "sent/voice")? - before;
        let missed = heard.iter().flatten().filter(|&&own| !own).count();
        println!("  {what:<52} {sent:>12} {missed:>7}");
        ensure!(missed == 0, "not every listener heard every frame");
        Ok(())
    }
}

/// One of many sockets on a port of the bearer's group.
fn tune(clients: &Namespace, port: u16) -> anyhow::Result<UdpSocket> {
    let socket = clients.within(|| Socket::new(Domain::IPV4, Type::DGRAM, None))?;
    socket.set_reuse_address(true)?;
    socket.set_read_timeout(Some(floorcast_rig::PATIENCE))?;
    socket.bind(&std::net::SocketAddr::from((GROUP, port)).into())?;
    socket.join_multicast_v4(&GROUP, &Ipv4Addr::new(198, 18, 0, 2))?;
    Ok(socket.into())
}

fn mapped_port(control: &UdpSocket) -> anyhow::Result<u16> {
    let mut buffer = [0; 1500];
    let len = control.recv(&mut buffer).context("no Map Group To Bearer came")?;
    match Message::find(&buffer[..len]) {
        Some(Message::Map { subchannel, .. }) => Ok(subchannel.media.1),
        other => bail!("expected Map Group To Bearer, and got {other:?}"),
    }
}
