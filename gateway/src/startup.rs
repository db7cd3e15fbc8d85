//! Putting a node together, from the configuration and from what was stored.

use std::net::{IpAddr, SocketAddr};
use std::time::UNIX_EPOCH;

use anyhow::Context;
use floorcast_core::exchange::{Exchange, Rules};
use floorcast_core::ledger::Table;
use floorcast_core::{Clock, Epoch, Stamp, Switchboard, Time};
use floorcast_dataplane::{DataPlane, now};
use floorcast_sip::stack::{self, Sockets, Stack};
use floorcast_sip::{Agent, Hop, Tokens, agent};
use floorcast_store::{Disk, Journal};
use tracing::{info, warn};

use crate::config::{Config, Live, Sip};
use crate::declared;
use crate::engine::Bell;
use crate::node::Node;

pub fn assemble(config: &Config, live: &Live, bell: &Bell) -> anyhow::Result<Node> {
    let store = config.state_dir.as_ref().map(|dir| dir.join(floorcast_store::FILE));
    let records = store.as_deref().map(floorcast_store::read).transpose()?.unwrap_or_default();
    let sockets = bind_sip(config)?;
    let settings = agent_settings(&config.sip, &sockets)?;

    let plane = DataPlane::open(&config.dataplane)?;
    info!("data plane {}: {}", plane.kind(), plane.reason());
    plane
        .interfaces()
        .for_each(|(address, interface)| info!("serving media at {address} on {interface}"));
    let mut board = Switchboard::new(plane, config.dataplane.limits);
    let damaged =
        || format!("{} cannot be used", store.as_deref().unwrap_or("the store".as_ref()).display());
    let clock = clock();
    if store.is_some() {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
        let boot = boot.map_or_else(|_| clock.origin.0.to_string(), |id| id.trim().into());
        let losses = board.restore(&records, Epoch { boot, origin: clock.origin }, now());
        losses.with_context(damaged)?.iter().for_each(|loss| warn!("{loss}"));
        info!("{} call(s) and {} leg(s) were stored", board.call_count(), board.leg_count());
    }

    let mut rules = config.sip.rules.clone();
    if let Some(listener) = settings.listeners.first() {
        rules = Rules { host: listener.address.to_string(), ..rules };
    }
    let mut exchange =
        Exchange::open(board, rules, clock, &records, now()).with_context(damaged)?;
    let mut agent = Agent::open(settings, Tokens::random()?, &records).with_context(damaged)?;
    agent.with(&mut exchange).resume();
    let declarations = Table::load(&records).with_context(damaged)?;

    let sip = (!agent.listeners().is_empty()).then(|| {
        agent
            .listeners()
            .iter()
            .for_each(|own| info!("SIP listening on {} {}", own.transport, own.address));
        let (Sip { max_rate, tls, .. }, live, bell) =
            (config.sip.clone(), live.clone(), bell.clone());
        let is_trusted =
            Box::new(move |ip| live.borrow().sip.trust.iter().any(|own| own.contains(ip)));
        Stack::start(sockets, stack::Settings { is_trusted, max_rate, tls }, move || bell.ring())
    });
    let mut node = Node { exchange, agent, sip: sip.transpose()?, journal: None, declarations };
    declared::apply(&mut node, config)?;
    node.journal = store.map(|path| Journal::start(Disk::new(path))).transpose()?;
    // Last, so that whatever else fails leaves an earlier daemon's programs forwarding.
    node.board().plane().take_over()?;
    Ok(node)
}

fn clock() -> Clock {
    let since_epoch = UNIX_EPOCH.elapsed().unwrap_or_default();
    Clock { origin: Stamp::default() + since_epoch.saturating_sub(now().since(Time::default())) }
}

fn bind_sip(config: &Config) -> anyhow::Result<Sockets> {
    // A wildcard or a NAT's inside cannot be given to others; the media address can.
    let advertised = |address: SocketAddr| -> IpAddr {
        let ip = address.ip();
        let mut media = config.dataplane.addresses.iter();
        let own = media.find(|own| {
            own.local == ip || (ip.is_unspecified() && own.local.is_ipv4() == ip.is_ipv4())
        });
        own.map_or(ip, |own| own.advertised)
    };
    let mut sockets = Sockets::default();
    let (plain, secure) = (&config.sip.listen, &config.sip.tls_listen);
    for (key, &address) in (plain.iter().map(|own| ("sip_listen", own)))
        .chain(secure.iter().map(|own| ("sip_tls_listen", own)))
    {
        let ip = advertised(address);
        anyhow::ensure!(
            !ip.is_unspecified(),
            "{key}: {address} needs a media address of its IP version"
        );
        let listen = if key == "sip_listen" { Sockets::listen } else { Sockets::listen_securely };
        listen(&mut sockets, address, ip)
            .with_context(|| format!("{key}: cannot listen on {address}"))?;
    }
    Ok(sockets)
}

fn agent_settings(sip: &Sip, sockets: &Sockets) -> anyhow::Result<agent::Settings> {
    let listeners = sockets.listeners();
    if let Some(core) = &sip.core {
        let why = "expected a URI such as sip:192.0.2.5:5060, with a transport that is listened on";
        Hop::toward(core, &listeners).with_context(|| format!("sip_core: {why}"))?;
    }
    let host = listeners.first().map_or("floorcast.invalid".into(), |own| own.address.to_string());
    let service = sip.service.clone().map_or_else(|| format!("sip:mcptt@{host}").parse(), Ok);
    let service = service.map_err(anyhow::Error::msg)?;
    Ok(agent::Settings {
        listeners,
        service,
        core: sip.core.clone(),
        session_expires: sip.session_expires,
    })
}
