//! A bridge with the clients and etcd on it, and the nodes around it.

use std::net::{IpAddr, TcpStream};
use std::process::{Child, Stdio};

use anyhow::{Context, Result};
use floorcast_client::Reply;
use floorcast_rig::{Gateway, Member, Namespace, Network, eventually};
use nix::sys::signal::SIGKILL;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{BINARY, Outcome};

pub const TOKEN: &str = "a-token-for-the-tests";
pub const PLAIN_ETCD: &str = "http://198.18.0.2:2379";

pub struct Lan {
    pub hub: Namespace,
    pub dir: TempDir,
    pub nodes: Vec<Node>,
    etcd: Option<Child>,
    /// What every node is started with.
    pub flags: String,
}

pub struct Node {
    pub host: Namespace,
    pub gateway: Gateway,
}

impl Lan {
    /// With etcd running, and no nodes.
    pub fn new(posts: &[&str]) -> Result<Self> {
        let mut lan = Self::bare(posts)?;
        lan.flags += &format!(" --cluster-etcd http://198.18.0.2:9 --cluster-etcd {PLAIN_ETCD}");
        lan.start_etcd(PLAIN_ETCD, "")?;
        Ok(lan)
    }

    pub fn bare(posts: &[&str]) -> Result<Self> {
        let (hub, dir) = (Namespace::new()?, tempfile::tempdir()?);
        hub.run(
            "ip link add br0 address 2:0:0:0:0:2 type bridge mcast_snooping 0
             ip address add 198.18.0.2/16 dev br0; ip address add 2001:db8::2/64 dev br0 nodad
             ip link set br0 up
             for version in ip ip6; do echo 0 > /proc/sys/net/bridge/bridge-nf-call-${version}tables || true; done",
        )?;
        std::fs::write(dir.path().join("token"), TOKEN)?;
        let mut flags =
            format!("--api-listen [::]:7380 --api-token-file {}/token", dir.path().display());
        flags.extend(posts.iter().map(|post| format!(" --cluster-post {post}")));
        Ok(Self { hub, dir, nodes: Vec::new(), etcd: None, flags })
    }

    pub fn start_etcd(&mut self, url: &str, flags: &str) -> Outcome {
        let mut etcd = self.hub.command("etcd");
        etcd.args(["--listen-client-urls", url, "--advertise-client-urls", url]);
        etcd.args([
            "--heartbeat-interval",
            "10",
            "--election-timeout",
            "100",
            "--data-dir",
            "etcd",
        ]);
        etcd.args(flags.split_whitespace()).current_dir(self.dir.path());
        // A disk that is busy with the build could hold a lease up. No test cuts the power.
        etcd.env("ETCD_UNSAFE_NO_FSYNC", "true");
        self.etcd = Some(etcd.stderr(Stdio::null()).spawn().context("cannot start etcd")?);
        eventually("etcd listens", || {
            Ok(self.hub.within(|| TcpStream::connect("198.18.0.2:2379")).ok())
        })
        .map(drop)
    }

    pub fn stop_etcd(&mut self) {
        _ = self.etcd.take().map(|mut etcd| etcd.kill().and_then(|()| etcd.wait()));
    }

    /// Plugs in host `number`, whose address and MAC address end in it, at the bridge's `portNUMBER`.
    pub fn host(&self, number: usize) -> Result<Namespace> {
        let host = Namespace::new()?;
        self.hub.run(&format!(
            "ip link add port{number} type veth peer name gw0 address 2:0:0:0:1:{number} netns {}
             ethtool -K port{number} gro on tso off tx off; ip link set port{number} master br0 up",
            host.path()
        ))?;
        host.run(&format!(
            "ip address add 198.18.1.{number}/16 dev gw0; ip address add 2001:db8::1:{number}/64 dev gw0 nodad
             ethtool -K gw0 tx off gro on; ip link set gw0 up"
        ))?;
        Ok(host)
    }

    pub fn settings(&self, index: usize) -> String {
        let dir = self.dir.path().display();
        format!(
            "{} --state-dir {dir}/{index} --cluster-listen 198.18.1.{}:7381",
            self.flags,
            index + 1
        )
    }

    pub fn launch(&self, host: &Namespace, index: usize) -> Result<Gateway> {
        let mut command = host.command(BINARY);
        command.args(["run", "--dataplane", "xdp", "--max-legs", "1000"]);
        Gateway::start(command.args(self.settings(index).split(' ')), host, Some(TOKEN))
    }

    /// Adds a node, and waits until it serves a post, or is every post's heir.
    pub fn add_node(&mut self) -> Outcome {
        let index = self.nodes.len();
        let host = self.host(index + 1)?;
        self.nodes.push(Node { gateway: self.launch(&host, index)?, host });
        self.await_place(index)
    }

    pub fn await_place(&self, index: usize) -> Outcome {
        let gateway = &self.nodes[index].gateway;
        let has_place = || {
            let standing = gateway.get("/v1/cluster")?;
            let mut leases = standing["posts"].as_object().unwrap().values().peekable();
            let is_heir = leases.peek().is_some()
                && leases
                    .all(|lease| lease["heirs"].as_array().unwrap().contains(&standing["node"]));
            Ok((is_heir || gateway.send("GET", "/readyz", "")?.status == 200).then_some(()))
        };
        eventually("a node has its place", has_place).with_context(|| gateway.log())
    }

    pub fn send(&self, index: usize, method: &str, path: &str, body: Value) -> Result<Reply> {
        self.nodes[index].gateway.send(method, path, body)
    }

    /// Makes a call whose talkers may pause, and returns its name. A node answers for it itself.
    pub fn call_at(&self, index: usize) -> Result<String> {
        let floor = json!({"t1_ms": 600_000, "t2_ms": 600_000, "c7": 1});
        let body = json!({"group": "sip:group@test", "max_floor_rate": 10_000, "floor": floor});
        let gateway = &self.nodes[index].gateway;
        for name in (0..64).map(|number| format!("call{number}")) {
            let path = format!("/v1/calls/{name}");
            if gateway.with_api(|api| api.send_here("PUT", &path, &body.to_string()))?.status == 201
            {
                return Ok(name);
            }
        }
        anyhow::bail!("node {index} takes no call: {}", gateway.log())
    }

    pub fn join(&self, index: usize, call: &str, name: &str, settings: Value) -> Result<Member> {
        self.join_from(&self.hub, Network::CLIENT, (index, call), name, settings)
    }

    pub fn join_from(
        &self,
        host: &Namespace,
        ip: IpAddr,
        (index, call): (usize, &str),
        name: &str,
        settings: Value,
    ) -> Result<Member> {
        let gateway = &self.nodes[index].gateway;
        let member = Member::join(gateway, host, ip, call, name, settings)?;
        eventually("its next hop is known", || {
            Ok((gateway.get(&member.path)?["path"] == "fast").then_some(()))
        })?;
        Ok(member)
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        self.stop_etcd();
        for Node { host, gateway } in &mut self.nodes {
            _ = gateway.end(SIGKILL).and_then(|_| host.run(&format!("{BINARY} detach")));
        }
    }
}
