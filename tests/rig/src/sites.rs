//! Several gateways, each with clients of its own, and trunks between them.

use std::net::{IpAddr, Ipv4Addr};

use serde_json::{Value, json};

use crate::{Gateway, Namespace, Network, eventually};

/// The addresses of site `index` for trunks, and of the router on that link.
fn trunk_link(index: u8) -> [IpAddr; 2] {
    [1, 2].map(|host| Ipv4Addr::new(192, 0, 2, 4 * index + host).into())
}

/// A router between sites. Its interface `siteN` leads to the interface `gw1` of site N.
#[derive(Debug)]
pub struct Backbone {
    /// Where it runs.
    pub router: Namespace,
}

impl Backbone {
    /// A router with no sites.
    pub fn new() -> anyhow::Result<Self> {
        let router = Namespace::new()?;
        router.run("echo 1 > /proc/sys/net/ipv4/ip_forward")?;
        Ok(Self { router })
    }

    /// The network of site `index`, from 0 to 63, and the address that its gateway has for trunks.
    pub fn add_site(&self, index: u8) -> anyhow::Result<(Network, IpAddr)> {
        let (network, [own, router]) = (Network::new()?, trunk_link(index));
        network.gateway.run(&format!(
            "ip link add gw1 type veth peer name site{index} netns {}
             ip address add {own}/30 dev gw1; ip link set gw1 up; ethtool -K gw1 tx off gro on
             ip route add 192.0.2.0/24 via {router}",
            self.router.path()
        ))?;
        self.router.run(&format!(
            "ip address add {router}/30 dev site{index}; ip link set site{index} up
             ethtool -K site{index} gro on tso off tx off"
        ))?;
        Ok((network, own))
    }

    /// Drops, or passes again, all that goes to or comes from a site.
    pub fn set_cut(&self, index: u8, is_cut: bool) -> anyhow::Result<()> {
        let ([own, _], verb) = (trunk_link(index), if is_cut { "add" } else { "del" });
        let script = format!(
            "ip route {verb} blackhole {own}/32
             echo {} > /proc/sys/net/ipv4/conf/site{index}/forwarding",
            u8::from(!is_cut)
        );
        self.router.run(&script).map(drop)
    }
}

/// Makes the call at `path` on `edge`, as `call` describes it, with a trunk to the same call on
/// `server`, where it is the plain leg `name`. Waits until the trunk is up.
pub fn link(
    (edge, server): (&Gateway, &Gateway),
    path: &str,
    name: &str,
    mut call: Value,
    server_ip: IpAddr,
) -> anyhow::Result<()> {
    let leg_path = format!("{path}/legs/{name}");
    let leg = |ends: &Value| json!({"user": format!("sip:{name}@test"), "media": ends["media"], "floor": ends["floor"], "via": server_ip});
    let made = server.put(&leg_path, &leg(&json!({"media": "0.0.0.0:0"})))?;
    for end in ["media", "floor"] {
        call["upstream"][end] = made[end].clone();
    }
    server.put(&leg_path, &leg(&edge.put(path, &call)?["trunk"]))?;
    eventually("the trunk is up at both ends", || {
        let (below, above) = (edge.get(path)?, server.get(path)?);
        let is_up = json!({"leg": name, "state": "up"});
        let is_known = above["trunk_legs"].as_array().is_some_and(|legs| legs.contains(&is_up));
        Ok((is_known && below["trunk"]["state"] == "up").then_some(()))
    })
}
