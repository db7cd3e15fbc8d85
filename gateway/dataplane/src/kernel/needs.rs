//! What the kernel data planes need from the build and the host, each with its remedy.

use aya::programs::loaded_programs;

use super::Shelf;
use crate::Unavailable;
use crate::net::interface::Interface;

pub fn programs() -> Result<(), Unavailable> {
    match option_env!("FLOORCAST_BPF_ABSENT") {
        Some(why) => Err(Unavailable(format!("this build has no kernel programs, because {why}"))),
        None => Ok(()),
    }
}

pub fn ethernet(links: &[Interface]) -> Result<(), Unavailable> {
    if links.iter().any(|link| link.is_ethernet) {
        return Ok(());
    }
    let names: Vec<&str> = links.iter().map(|link| link.name.as_str()).collect();
    Err(Unavailable(format!(
        "{} is not Ethernet; give a media address on an interface that is",
        names.join(", ")
    )))
}

pub fn capabilities() -> Result<(), Unavailable> {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    // Without /proc, the kernel's own refusal will have to do.
    let held =
        effective.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok()).unwrap_or(u64::MAX);
    match missing_from(held)[..] {
        [] => Ok(()),
        ref missing => Err(Unavailable(format!(
            "the process lacks {}; run it as root, or grant them with \
             `setcap cap_bpf,cap_perfmon,cap_net_admin,cap_net_raw=ep` on the binary",
            missing.join(", ")
        ))),
    }
}

fn missing_from(held: u64) -> Vec<&'static str> {
    const SYS_ADMIN: u64 = 1 << 21;
    let needed = [
        ("CAP_BPF", 1 << 39 | SYS_ADMIN),
        ("CAP_PERFMON", 1 << 38 | SYS_ADMIN),
        ("CAP_NET_ADMIN", 1 << 12),
        ("CAP_NET_RAW", 1 << 13),
    ];
    needed.into_iter().filter(|(_, any_of)| held & any_of == 0).map(|(name, _)| name).collect()
}

/// One that is pinned on our own shelf is ours to replace.
pub fn no_xdp_program(device: &Interface, shelf: Option<&Shelf>) -> Result<(), Unavailable> {
    let is_ours = || shelf.is_some_and(|shelf| shelf.has_xdp_on(device.index));
    let Some(id) = device.xdp_program.filter(|_| !is_ours()) else { return Ok(()) };
    let program = loaded_programs().flatten().find(|program| program.id() == id);
    let name = program
        .as_ref()
        .and_then(|program| program.name_as_str())
        .map(|name| format!("`{name}`, "));
    Err(Unavailable(format!(
        "{} already has an XDP program ({}id {id}), which was left alone; remove it, or use tc",
        device.name,
        name.unwrap_or_default()
    )))
}

pub fn no_native_xdp(device: &Interface) -> Unavailable {
    if device.is_bond {
        return Unavailable(format!(
            "the bond {} has no native XDP, which needs it in the driver of every slave, no XDP \
             program on any, and the mode active-backup, balance-xor, 802.3ad or balance-rr without \
             vlan+srcmac hashing; use tc",
            device.name
        ));
    }
    Unavailable(format!(
        "the driver of {} has no native XDP; use tc, or a NIC whose driver has it",
        device.name
    ))
}

pub fn no_redirect(device: &Interface) -> Unavailable {
    Unavailable(format!("the driver of {} does not send redirected frames; use tc", device.name))
}

pub fn passed_by(device: &Interface) -> Unavailable {
    Unavailable(format!("voice arrives on {} without meeting the XDP program", device.name))
}

pub fn deaf_peer(veth: &Interface) -> Unavailable {
    Unavailable(format!(
        "the veth {} drops redirected frames unless its peer is up and has an XDP program or GRO; \
         run `ethtool -K PEER gro on`",
        veth.name
    ))
}
