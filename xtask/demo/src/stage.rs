//! Where the demo runs: two namespaces if it may make them, and loopback if not.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use floorcast_rig::{Gateway, Namespace, Network, Tap};
use tempfile::NamedTempFile;

pub const CALL: &str = "patrol";

pub struct Stage {
    pub gateway: Gateway,
    pub clients: Namespace,
    pub client_ip: IpAddr,
    /// The wire, if there is one.
    pub tap: Option<Tap>,
    binary: PathBuf,
    token_file: NamedTempFile,
}

impl Stage {
    pub fn build(binary: PathBuf) -> anyhow::Result<Self> {
        let loopback = IpAddr::from(Ipv4Addr::LOCALHOST);
        let (host, gateway_ip, clients, client_ip, tap) = match Network::new() {
            Ok(network) => {
                println!(
                    "Made two network namespaces, the gateway's and the clients', joined by a veth pair."
                );
                let tap = Tap::open(&network.clients, "cl0")?;
                (network.gateway, Network::GATEWAY, network.clients, Network::CLIENT, Some(tap))
            }
            Err(why) => {
                println!(
                    "Without privileges ({why:#}) the demo runs on loopback, with sockets. Run it as root to see XDP."
                );
                (Namespace::default(), loopback, Namespace::default(), loopback, None)
            }
        };
        let (token_file, token) =
            (NamedTempFile::new()?, format!("{:016x}", RandomState::new().hash_one(CALL)));
        std::fs::write(&token_file, &token)?;
        let mut run = host.command(&binary);
        run.args([
            "run",
            "--media-address",
            &gateway_ip.to_string(),
            "--api-listen",
            &format!("{gateway_ip}:0"),
        ]);
        let gateway = Gateway::start(
            run.arg("--api-token-file").arg(token_file.path()),
            &host,
            Some(&token),
        )?;
        let status = gateway.get("/v1/status")?;
        let [plane, reason] =
            ["dataplane", "reason"].map(|field| status[field].as_str().unwrap_or_default());
        println!("Data plane: {plane} ({reason})");
        Ok(Self { gateway, clients, client_ip, tap, binary, token_file })
    }

    /// `floorcast client`, with its keyboard and screen piped.
    pub fn client(&self, name: &str) -> Command {
        let mut client = self.clients.command(&self.binary);
        client.args(["client", "--call", CALL, "--user", &format!("sip:{name}@example.org")]);
        client
            .args(["--api", &self.gateway.address.to_string(), "--token-file"])
            .arg(self.token_file.path());
        client.stdin(Stdio::piped()).stdout(Stdio::piped());
        client
    }
}
