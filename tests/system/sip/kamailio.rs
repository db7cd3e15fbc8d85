//! Kamailio with the shipped configuration, on the clients' host.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use floorcast_rig::{Network, eventually};
use tempfile::TempDir;

use super::{Program, SERVER, Site, USERS};

pub const CORE: SocketAddr = SocketAddr::new(Network::CLIENT, 5060);
const CONFIGURATION: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../ops/kamailio.cfg");

pub struct Kamailio {
    pub program: Program,
    _tables: TempDir,
}

/// A gateway on XDP and its core, where each user's password is `NAME-secret`.
pub fn paired() -> Result<(Site, Kamailio)> {
    let (site, tables) = (Site::new("xdp", &format!("--sip-core sip:{CORE}"))?, TempDir::new()?);
    let rows = USERS.map(|user| format!("{user}:example.org:{user}-secret\n")).concat();
    let subscribers = format!("username(string) domain(string) password(string)\n{rows}");
    std::fs::write(tables.path().join("subscriber"), subscribers)?;
    let version = "table_name(string) table_version(int)\nsubscriber:7\n";
    std::fs::write(tables.path().join("version"), version)?;

    // In a process namespace of its own, its workers end with it.
    let mut command = site.network.clients.command("unshare");
    command.args(["--pid", "--kill-child", "/usr/sbin/kamailio", "-DD", "-E", "-f", CONFIGURATION]);
    let defines = [
        format!("LISTEN={CORE}"),
        format!("FLOORCAST_AT=\"{SERVER}\""),
        format!("SUBSCRIBERS=\"text://{}\"", tables.path().display()),
    ];
    command.args(defines.iter().flat_map(|define| ["-A", define])).arg("-Y").arg(tables.path());
    let program = Program::start(&mut command)?;
    eventually("Kamailio listens", || {
        Ok(site.network.clients.run("ss -Hlun")?.contains(&CORE.to_string()).then_some(()))
    })
    .with_context(|| program.log())?;
    Ok((site, Kamailio { program, _tables: tables }))
}
