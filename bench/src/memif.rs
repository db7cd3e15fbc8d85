//! The DPDK plane over shared memory. The gateway has one core; this process, on another, talks and
//! counts. A memory device is not comparable with a veth or a NIC.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Context;
use floorcast_client::capture::Datagram;
use floorcast_dpdk::{Burst, Pool, Port};
use floorcast_rig::{Gateway, Namespace, Network};
use nix::sys::signal::{Signal, kill};
use serde_json::json;

use crate::compare::Effort;
use crate::marking::FIRST_PORT;
use crate::results::{Outcome, Row, Spread};
use crate::{cpu, sink, stage};

const FAN_OUT: u16 = 100;
/// Packets under way: more copies than the ring holds, so that the gateway is never idle.
const WINDOW: u64 = 32;
const VARIANTS: [(&str, &str); 2] = [("copied", "65535"), ("shared", "0")];
const SIZES: [usize; 2] = [73, 1200];

struct Variant {
    gateway: Gateway,
    port: Port,
    /// The gateway's address for the talker.
    media: SocketAddr,
}

pub fn run(effort: Effort) -> anyhow::Result<Vec<Outcome>> {
    // DPDK pins the thread that starts it.
    std::thread::spawn(move || measure(effort)).join().ok().context("the memif benchmark failed")?
}

fn measure(effort: Effort) -> anyhow::Result<Vec<Outcome>> {
    let dir = tempfile::tempdir()?;
    let device = |index: usize, role| {
        format!(
            "net_memif{index},role={role},socket-abstract=no,socket={}/{index}",
            dir.path().display()
        )
    };
    let eal = stage::eal(
        cpu::number(0),
        &format!("{} --vdev {}", device(0, "server"), device(1, "server")),
    );
    let (pool, ports) =
        floorcast_dpdk::start(&eal.split(' ').map(Into::into).collect::<Vec<_>>(), &[1500; 2])?;
    let start = |(index, port)| Variant::start(port, &device(index, "client"), VARIANTS[index].1);
    let variants = ports.into_iter().enumerate().map(start).collect::<anyhow::Result<Vec<_>>>()?;

    let outcome = |size| {
        let mut rounds = [const { Vec::new() }; 2];
        for _ in 0..effort.rounds {
            for (variant, rounds) in variants.iter().zip(&mut rounds) {
                rounds.push(variant.round(pool, size, effort.round)?);
            }
        }
        let row = |((name, _), rounds): (&(&str, _), &Vec<(f64, u64, u64)>)| Row {
            contender: format!("dpdk-{name}"),
            copies_per_core_second: Spread::of(rounds.iter().map(|(rate, ..)| *rate)),
            lost: rounds.iter().map(|(_, lost, _)| lost).sum(),
            repeated: rounds.iter().map(|(.., repeated)| repeated).sum(),
            ..Row::default()
        };
        Ok(Outcome {
            case: format!("{FAN_OUT}, memif, {size} bytes"),
            rows: VARIANTS.iter().zip(&rounds).map(row).collect(),
            left_out: Vec::new(),
        })
    };
    SIZES.into_iter().map(outcome).collect()
}

impl Variant {
    fn start(port: Port, device: &str, share_from: &str) -> anyhow::Result<Self> {
        let host = Namespace::new()?;
        host.run(
            "ip tuntap add gw0 mode tap; ip link set gw0 address 2:0:0:0:0:1 addrgenmode none; ip link set gw0 up
             ip address add 198.18.0.1/16 dev gw0; ip route add 198.19.0.0/16 via 198.18.0.2",
        )?;
        let eal = stage::eal(cpu::number(1), device);
        let flags = [
            "--media-address",
            "198.18.0.1",
            "--dataplane",
            "dpdk",
            "--dpdk-share-from",
            share_from,
            "--dpdk-eal",
            &eal,
        ];
        let gateway = stage::run(&host, &flags)?;
        floorcast_rig::eventually("memif has connected", || Ok(port.is_up().then_some(())))?;
        host.run("ip neighbour replace 198.18.0.2 lladdr 2:0:0:0:0:2 dev gw0")?;
        stage::call(&gateway, "c", json!({}))?;
        stage::listeners(&gateway, "c", 0..FAN_OUT, false)?;
        let talker = json!({"user": "sip:talker@test", "media": "198.18.0.2:5004", "implicit_request": true});
        let media = serde_json::from_value(
            gateway.put("/v1/calls/c/legs/talker", &talker)?["media"].take(),
        )?;
        kill(gateway.pid(), Signal::SIGSTOP)?;
        Ok(Self { gateway, port, media })
    }

    /// Returns the copies a second, and how many were lost and repeated.
    fn round(&self, pool: Pool, size: usize, span: Duration) -> anyhow::Result<(f64, u64, u64)> {
        let mut payload = sink::voice(0, 0, None);
        payload.resize(size, 0);
        let datagram = Datagram {
            time: Duration::ZERO,
            from: (Network::CLIENT, 5004).into(),
            to: self.media,
            payload,
        };
        let frame = datagram.to_ethernet(Network::CLIENT_MAC, Network::GATEWAY_MAC)?;
        let (mut burst, mut heard, mut said, mut total) =
            (Burst::default(), [0_u64; FAN_OUT as usize], 0, 0);

        kill(self.gateway.pid(), Signal::SIGCONT)?;
        let (started, mut elapsed) = (Instant::now(), Duration::ZERO);
        while elapsed < span
            || (total < said * u64::from(FAN_OUT) && elapsed < span + Duration::from_secs(1))
        {
            if elapsed < span && said < total / u64::from(FAN_OUT) + WINDOW {
                burst.allocate(pool, 1, frame.len());
                burst.frames().for_each(|copy| copy.copy_from_slice(&frame));
                said += burst.send(&self.port) as u64;
            }
            burst.receive(&self.port);
            for copy in burst.frames().filter(|copy| copy.len() == frame.len()) {
                if let Some(count) = heard.get_mut(usize::from(
                    u16::from_be_bytes([copy[36], copy[37]]).wrapping_sub(FIRST_PORT),
                )) {
                    (*count, total) = (*count + 1, total + 1);
                }
            }
            elapsed = started.elapsed();
        }
        kill(self.gateway.pid(), Signal::SIGSTOP)?;
        let (lost, repeated) = heard.iter().fold((0, 0), |(lost, repeated), count| {
            (lost + said.saturating_sub(*count), repeated + count.saturating_sub(said))
        });
        Ok((total as f64 / elapsed.as_secs_f64(), lost, repeated))
    }
}
