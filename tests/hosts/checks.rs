//! What a row does once its network is up.

use std::net::{IpAddr, SocketAddr, TcpListener};

use anyhow::{Result, ensure};
use floorcast_bmsc::{Bmsc, Settings};
use floorcast_rig::sip::{Phone, Wire, calling, id};
use floorcast_rig::{Member, Network};
use serde_json::json;

use crate::site::{Site, listeners};

pub fn voice(site: &mut Site) -> Result<()> {
    site.start()?;
    site.take_floor()?;
    site.talk_on_the_plane()
}

/// The cable is plugged in after the start, so no probe could be sent.
pub fn late_carrier(site: &mut Site) -> Result<()> {
    let nic = site.row.device;
    site.machine.set_link(nic, false)?;
    site.until_guest(&format!("grep -qx down /sys/class/net/{nic}/operstate"))?;
    site.launch()?;
    let reason = site.get("/v1/status")?["reason"].to_string();
    ensure!(reason.contains("no carrier"), "{reason}");
    site.machine.set_link(nic, true)?;
    site.await_clients()?;
    site.take_floor()?;
    site.talk_on_the_plane()
}

/// Voice is spread over the links, and outlasts each cable, the daemon, and both at once.
pub fn bond(site: &mut Site) -> Result<()> {
    for port in 0..2 {
        set_link(site, port, true)?;
    }
    voice(site)?;
    let findings = site.doctor()?;
    let has_rings = |nic: &&str| findings.contains(&format!("{nic} rings"));
    ensure!(site.row.ports.nics.iter().all(has_rings), "a slave was not examined: {findings}");
    check_spread(site)?;
    for port in 0..2 {
        set_link(site, port, false)?;
        site.talk_on_the_plane()?;
        set_link(site, port, true)?;
    }
    site.kill()?;
    site.talk()?;
    // The first is the active one again, and nothing can tell the programs of its successor.
    set_link(site, 0, false)?;
    site.talk()?;
    site.start()?;
    site.talk_on_the_plane()?;
    set_link(site, 0, true)?;
    check_spread(site)
}

/// A PCI device through vfio. The row's setup has left its addresses in `$pci` and `$mac`.
#[cfg(feature = "dpdk")]
pub fn dpdk(site: &mut Site) -> Result<()> {
    site.add_flags("--dpdk-eal \"-l 1 --in-memory --no-telemetry -a $pci\"");
    let findings = site.doctor()?;
    ensure!(findings.contains("huge pages") && !findings.contains("FAULT"), "{findings}");
    voice(site)?;
    site.machine.run("grep -qx $mac /sys/class/net/dpdk/address")?;
    for is_up in [false, true] {
        site.machine.set_link("dpdk", is_up)?;
        site.until("the status follows the cable", |site| {
            Ok(site.get("/v1/status")?["degraded"] == !is_up)
        })?;
    }
    site.talk_on_the_plane()
}

fn check_spread(site: &mut Site) -> Result<()> {
    if site.row.ports.is_aggregated {
        site.switch.take_counts();
        site.talk_on_the_plane()?;
        let counts = site.switch.take_counts();
        let total: usize = counts.iter().sum();
        // Six standard deviations below half, which for 1,000 flows is 40%.
        let least = total as f64 * (0.5 - 3.0 / f64::from(listeners()).sqrt());
        ensure!(counts.iter().all(|&count| count as f64 > least), "the links had {counts:?}");
    }
    Ok(())
}

/// Plugs a slave's cable in or pulls it, and waits until the bond has acted on that.
fn set_link(site: &mut Site, port: usize, is_up: bool) -> Result<()> {
    let nic = site.row.ports.nics[port];
    site.switch.set_link(port, is_up);
    site.machine.set_link(nic, is_up)?;
    let slave = format!("/sys/class/net/{nic}/bonding_slave");
    site.until_guest(&format!(
        "grep -qx {} {slave}/mii_status",
        if is_up { "up" } else { "down" }
    ))?;
    if is_up && site.row.ports.is_aggregated {
        site.until_guest(&format!("grep -qx active {slave}/state"))?;
    }
    // This waits for the lock under which the bond makes its changes.
    site.machine.run("ip link set bond0 up").map(drop)
}

/// Voice, SIP over UDP and TCP both ways, and Diameter.
pub fn signalling(site: &mut Site) -> Result<()> {
    let (clients, is_ipv6) = (site.switch.clients.clone(), site.row.is_ipv6);
    let client = if is_ipv6 { Network::CLIENT6 } else { Network::CLIENT };
    let sip = SocketAddr::new(if is_ipv6 { Network::GATEWAY6 } else { Network::GATEWAY }, 5060);
    // A wildcard stands for the media address.
    let listen = if is_ipv6 { "'[::]:5060'" } else { "198.18.0.1:5060" };
    let settings = Settings { listen: (client, 0).into(), ..Settings::default() };
    let bmsc = clients.within(|| Bmsc::start(settings))?;
    site.add_flags(&format!(
        "--sip-listen {listen} --sip-trust {client} --diameter-host gateway.core.example --diameter-bmsc {} \
         --diameter-retry-ms 200 --diameter-timeout-ms 20000",
        bmsc.address()
    ));
    voice(site)?;
    site.until("the BM-SC is connected", |site| {
        Ok(site.get("/v1/status")?["mbms"]["bmsc"]["up"] == true)
    })?;
    answer_by_a_new_connection(site, client, sip)
}

/// Alice's connection closes while Bob's phone rings, so the gateway has to open one.
fn answer_by_a_new_connection(site: &Site, client: IpAddr, sip: SocketAddr) -> Result<()> {
    let clients = &site.switch.clients;
    for user in ["alice", "bob"] {
        site.with_api(|api| api.put(&format!("/v1/users/{user}"), &json!({"id": id(user)})))?;
    }
    let mut bob = Phone::new(Wire::udp(clients, client, sip)?, "bob")?;
    bob.register()?;
    let media = Member::unconnected(clients, client, "alice")?;
    let listener = clients.within(|| TcpListener::bind((client, 0)))?;
    let mut alice = Phone::new(Wire::tcp(clients, client, sip)?, "alice")?;
    alice.wire.local.address = listener.local_addr()?;
    let invite = alice.invitation(&media.terms()?, &calling("bob"));
    alice.wire.send(&invite)?;
    let invitation = bob.expect("INVITE")?;
    drop(alice);
    bob.accept(&invitation, &Member::unconnected(clients, client, "bob")?.terms()?)?;
    let answer = Phone::new(Wire::accept(&listener)?, "alice")?.final_response(&invite)?;
    ensure!(answer.status() == 200, "{answer:?}");
    Ok(())
}
