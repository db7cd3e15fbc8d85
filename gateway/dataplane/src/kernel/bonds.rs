//! XDP on a bond, whose program runs on its slaves.

use aya::Ebpf;
use aya::maps::{HashMap, MapData};

use super::maps;
use crate::net::interface::Interface;
use crate::net::netlink::Netlink;
use crate::{Doing, Unavailable};

/// Tells the ingress program which slaves receive for the served devices.
///
/// A backup slave is left out, because a switch may flood it with copies of what the active one
/// gets. XDP passes those to the bond, which drops them. If the slave takes over while there is no
/// daemon, the bond keeps them, and TC receives them there.
pub struct Slaves {
    masters: Vec<u32>,
    map: HashMap<MapData, u32, u32>,
    netlink: Netlink,
}

impl Slaves {
    pub fn new(programs: &mut Ebpf, devices: &[Interface]) -> Result<Self, Unavailable> {
        let mut slaves = Self {
            masters: devices.iter().map(|device| device.index).collect(),
            map: maps::take(programs, "SLAVES")?,
            netlink: Netlink::open().doing("open netlink")?,
        };
        slaves.refresh().map(|()| slaves)
    }

    pub fn refresh(&mut self) -> Result<(), Unavailable> {
        let mut active = Vec::new();
        for &master in &self.masters {
            let slaves = Interface::slaves(&mut self.netlink, master).doing("list the slaves")?;
            active
                .extend(slaves.iter().filter(|own| !own.is_backup).map(|own| (own.index, master)));
        }
        let listed: Vec<_> = self.map.iter().flatten().collect();
        for (slave, _) in listed.iter().filter(|entry| !active.contains(entry)) {
            self.map.remove(slave).doing("forget a slave")?;
        }
        for (slave, master) in active.iter().filter(|entry| !listed.contains(entry)) {
            self.map.insert(slave, master, 0).doing("note a slave")?;
        }
        Ok(())
    }
}

/// Checks that no bond below `links` would spread TC's copies over its slaves, and not XDP's.
pub fn spread_xdp(links: &[Interface]) -> Result<(), Unavailable> {
    for link in links.iter().filter(|link| link.vlan.is_some()) {
        let devices = Interface::devices(std::slice::from_ref(link))?;
        if let Some(bond) = devices.iter().find(|device| device.hashes_outer_ip) {
            return Err(Unavailable(format!(
                "{} would send XDP's copies by one slave, since its xmit_hash_policy does not look \
                 past the VLAN tag of {}; set that to encap3+4, or use tc",
                bond.name, link.name
            )));
        }
    }
    Ok(())
}
