//! A gateway in the guest, with one talker and over 1,000 listeners behind the switch.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use floorcast_client::Api;
use floorcast_rig::{Member, Namespace, Network, rtp};
use floorcast_wire::floor::Kind;
use serde_json::Value;

use crate::machine::{ADMIN, Machine, PATIENCE};
use crate::switch::Switch;
use crate::table::Row;

/// A burst is this many rounds, of packets that are sent back to back.
const ROUNDS: u16 = 3;
const PACKETS: u16 = 3;
const TOKEN: &str = "a-token-for-the-guest";
const STATE: &str = "--state-dir /var/tmp/state";

pub struct Site<'a> {
    pub machine: &'a mut Machine,
    pub switch: Switch,
    pub row: &'static Row,
    /// The one that `auto` is to choose, or the row names.
    plane: &'static str,
    flags: String,
    /// The talker comes first.
    members: Vec<Member>,
    said: u16,
}

/// The program under test: this build, unless `FLOORCAST_BINARY` names another.
fn binary() -> String {
    std::env::var("FLOORCAST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_floorcast").into())
}

/// Unless `FLOORCAST_LISTENERS` says otherwise, so many that with the talker they leave one copy for
/// the last bulk of 16. A bond flushes only that one's slave.
pub fn listeners() -> u16 {
    let given = std::env::var("FLOORCAST_LISTENERS");
    given.map_or(1008, |count| count.parse().expect("FLOORCAST_LISTENERS is a number"))
}

fn member(clients: &Namespace, ip: IpAddr, index: u16) -> Result<Member> {
    let (media, floor) = (clients.bind((ip, 0))?, clients.bind((ip, 0))?);
    let (path, unknown) = (format!("/v1/calls/c/legs/m{index}"), SocketAddr::new(ip, 0));
    let spec = Value::Null;
    Ok(Member { path, spec, media, floor, gateway_media: unknown, gateway_floor: unknown })
}

impl<'a> Site<'a> {
    /// Sets the guest's network up. The gateway is not started yet.
    pub fn new(machine: &'a mut Machine, row: &'static Row, plane: &'static str) -> Result<Self> {
        let switch = Switch::start(&machine.namespace, row.ports)?;
        let (device, nics) = (row.device, row.ports.nics.join(" "));
        let (address, routes) = if row.is_ipv6 {
            ("2001:db8::1/64 nodad", "true".into())
        } else {
            let table = if row.is_in_vrf { "vrf red" } else { "" };
            ("198.18.0.1/16", format!("ip route add 198.19.0.0/16 via 198.18.0.2 {table}"))
        };
        machine.run(&format!("set -- {nics}; {}", row.setup))?;
        if row.is_in_vrf {
            machine
                .run("ip link add blue up type vrf table 20 && ip link set admin master blue")?;
            machine.run("ip link add red up type vrf table 10")?;
            machine.run(&format!("ip link set {device} master red"))?;
        }
        machine.run(&format!("for link in {nics} {device}; do ip link set $link up; done"))?;
        machine.run(&format!("ip address add dev {device} {address} && {routes}"))?;

        let mut config = String::from(
            "[calls.c]\ngroup = 'sip:group@test'\nmax_packet_rate = 1000000\n\
             floor = { t1_ms = 600000, t2_ms = 600000, c7 = 1 }\n",
        );
        let mut members = Vec::new();
        for index in 0..=listeners() {
            let ip = if row.is_ipv6 { Network::CLIENT6 } else { Network::routed(index + 1) };
            let member = member(&switch.clients, ip, index)?;
            let (media, floor) = (member.media.local_addr()?, member.floor.local_addr()?);
            writeln!(config, "[calls.c.legs.m{index}]\nuser = 'sip:m{index}@test'")?;
            writeln!(config, "media = '{media}'\nfloor = '{floor}'")?;
            members.push(member);
        }
        // The guest caches files, so each row has its own.
        let dir = machine.dir.path().join(row.name);
        std::fs::create_dir(&dir)?;
        std::fs::write(dir.join("config.toml"), config)?;
        std::fs::write(dir.join("token"), TOKEN)?;
        let (dir, named) = (dir.display(), row.named.unwrap_or("auto"));
        let media = if row.is_ipv6 { Network::GATEWAY6 } else { Network::GATEWAY };
        let flags = format!(
            "--config {dir}/config.toml --api-token-file {dir}/token --api-listen {ADMIN}:7380 \
             --media-address {media} --dataplane {named} --max-legs 2000 --max-calls 10 {STATE}"
        );
        let mut site = Self { machine, switch, row, plane, flags, members, said: 0 };
        // A stand-in has no carrier until DPDK starts.
        if plane != "dpdk" {
            site.until_guest(&format!("grep -q 1 /sys/class/net/{device}/carrier"))?;
        }
        Ok(site)
    }

    pub fn add_flags(&mut self, flags: &str) {
        self.flags += &format!(" {flags}");
    }

    /// Starts the daemon, and checks its plane.
    pub fn start(&mut self) -> Result<()> {
        self.launch()?;
        self.await_clients()
    }

    pub fn launch(&mut self) -> Result<()> {
        self.machine.run(&format!(
            "{} run {} 2>>/var/tmp/log & daemon=$!",
            binary(),
            self.flags
        ))?;
        self.until("the daemon is ready", |site| {
            site.machine.run("grep -q '^State:.[^Z]' /proc/$daemon/status")?;
            Ok(site.get("/readyz").is_ok())
        })
    }

    pub fn await_clients(&mut self) -> Result<()> {
        let path = self.members[0].path.clone();
        self.until("the next hop is known", |site| {
            Ok(!matches!(site.get(&path)?["path"].as_str(), Some("resolving" | "unreachable")))
        })?;
        // Legs with addresses of their own share a set of ports.
        let leg = self.get(&path)?;
        for member in &mut self.members {
            member.gateway_media = serde_json::from_value(leg["media"].clone())?;
            member.gateway_floor = serde_json::from_value(leg["floor"].clone())?;
        }
        self.check_plane()
    }

    /// What `floorcast doctor` finds, faults included.
    pub fn doctor(&mut self) -> Result<String> {
        self.machine.run(&format!("{} doctor {}; true", binary(), self.flags))
    }

    pub fn kill(&mut self) -> Result<()> {
        self.machine.run("kill -9 $daemon && { wait $daemon; true; }").map(drop)
    }

    /// Gives the talker the floor. Each listener must be told before any voice can push that out.
    pub fn take_floor(&mut self) -> Result<()> {
        self.members[0].take_floor()?;
        self.members[1..].iter().try_for_each(|member| member.expect(Kind::Taken).map(drop))
    }

    /// Sends a burst, and checks that each listener gets every packet once and in order.
    pub fn talk(&mut self) -> Result<()> {
        for _ in 0..ROUNDS {
            let packets: Vec<_> = (self.said..self.said + PACKETS).map(|own| rtp(1, own)).collect();
            self.said += PACKETS;
            packets.iter().try_for_each(|packet| self.members[0].say(packet))?;
            self.members[1..].iter().try_for_each(|member| member.hears(&packets))?;
        }
        for member in &self.members {
            ensure!(member.unheard()?.is_empty(), "{} heard more than was said", member.path);
        }
        Ok(())
    }

    /// The same, and checks that the plane received and sent all of it, and no other path any.
    pub fn talk_on_the_plane(&mut self) -> Result<()> {
        let before = self.voice()?;
        self.talk()?;
        let packets = u64::from(ROUNDS * PACKETS);
        let copies = packets * u64::from(listeners());
        let mut carried = [0; 4];
        // A turn's copies are counted after they have left.
        self.until("the copies are counted", |site| {
            let now = site.voice()?;
            carried = std::array::from_fn(|index| now[index] - before[index]);
            Ok(carried[1] + carried[3] >= copies)
        })?;
        let plane = self.plane;
        ensure!(carried == [packets, copies, 0, 0], "in and out by {plane}, and not: {carried:?}");
        self.check_plane()
    }

    pub fn get(&self, path: &str) -> Result<Value> {
        self.with_api(|api| api.get(path))
    }

    pub fn with_api<T>(&self, work: impl FnOnce(&Api) -> T) -> T {
        let api = Api::new(&format!("{ADMIN}:7380"), Some(TOKEN.into()));
        self.machine.namespace.within(|| work(&api))
    }

    pub fn until(
        &mut self,
        what: &str,
        mut check: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        let started = Instant::now();
        while !check(self).with_context(|| format!("while waiting until {what}"))? {
            ensure!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
            std::thread::sleep(Duration::from_millis(200));
        }
        Ok(())
    }

    /// Waits until a line succeeds in the guest's shell.
    pub fn until_guest(&mut self, line: &str) -> Result<()> {
        let asking = format!("if {line}; then echo holds; fi");
        self.until(line, |site| Ok(site.machine.run(&asking)?.ends_with("holds")))
    }

    /// What explains a failure.
    pub fn report(&mut self) -> String {
        let status = self.get("/v1/status").unwrap_or_default();
        let logs = self
            .machine
            .run("grep -v 'media at .*floor at' /var/tmp/log | tail -n 15; dmesg | tail -n 8");
        format!("{status}\n{}", logs.unwrap_or_default())
    }

    /// Checks that the kernel has had no warning and no oops, and leaves the guest as it was.
    pub fn clear(mut self) -> Result<()> {
        self.kill()?;
        self.machine.run("! dmesg | grep -B 20 -A 20 'Call Trace'")?;
        let nics = self.row.ports.nics.join(" ");
        self.machine.run(&format!("{} detach {STATE} && rm -r /var/tmp/*", binary()))?;
        self.machine.run(&format!(
            "for link in /sys/devices/virtual/net/*; do [ ${{link##*/}} = lo ] || ip link delete ${{link##*/}}; done; \
             for link in {nics}; do [ $link = dpdk ] || {{ ip address flush dev $link; ip link set $link down mtu 1500; }}; done"
        ))?;
        Ok(())
    }

    fn check_plane(&self) -> Result<()> {
        let status = self.get("/v1/status")?;
        ensure!(status["dataplane"] == self.plane, "the plane is not {}", self.plane);
        ensure!(status["pinned"] == matches!(self.plane, "xdp" | "tc"), "`pinned` is wrong");
        Ok(())
    }

    /// The voice that the plane has received and sent, and then that of all other paths.
    fn voice(&self) -> Result<[u64; 4]> {
        let (status, mut voice) = (self.get("/v1/status")?, [0; 4]);
        for (path, counts) in status["paths"].as_object().context("the status has no paths")? {
            let first = if path == self.plane { 0 } else { 2 };
            for (index, way) in (first..).zip(["received", "sent"]) {
                voice[index] += counts[way]["voice"].as_u64().context("no such counter")?;
            }
        }
        Ok(voice)
    }
}
