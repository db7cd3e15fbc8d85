//! Putting a node together, from the configuration and from what was stored.

use std::net::{IpAddr, SocketAddr};
use std::time::UNIX_EPOCH;

use anyhow::Context;
use floorcast_core::directory::{Batch, Owner};
use floorcast_core::exchange::{Exchange, Rules};
use floorcast_core::{Clock, Stamp, Switchboard, Time};
use floorcast_dataplane::{DataPlane, now};
use floorcast_sip::stack::{self, Sockets, Stack};
use floorcast_sip::{Agent, Hop, Tokens, agent};
use floorcast_store::{Disk, Journal};
use tracing::info;

use crate::config::{Config, Sip};
use crate::engine::Bell;
use crate::mbms::Mbms;
use crate::node::{Board, Node};

pub fn assemble(config: &Config, bell: &Bell) -> anyhow::Result<Node> {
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
    declare_calls(&mut board, config)?;

    let mut rules = config.sip.rules.clone();
    if let Some(listener) = settings.listeners.first() {
        rules = Rules { host: listener.address.to_string(), ..rules };
    }
    let damaged =
        || format!("{} cannot be used", store.as_deref().unwrap_or("the store".as_ref()).display());
    let mut exchange =
        Exchange::open(board, rules, clock(), &records, now()).with_context(damaged)?;
    let mut agent = Agent::open(settings, Tokens::random()?, &records).with_context(damaged)?;
    agent.with(&mut exchange).resume();
    declare_directory(&mut exchange, config)?;
    let mut mbms = Mbms::open(&config.mbms, &records, bell).with_context(damaged)?;
    mbms.resume(&mut exchange, config)?;

    let sip = (!agent.listeners().is_empty()).then(|| {
        agent
            .listeners()
            .iter()
            .for_each(|own| info!("SIP listening on {} {}", own.transport, own.address));
        let (Sip { trust, max_rate, tls, .. }, bell) = (config.sip.clone(), bell.clone());
        let is_trusted = Box::new(move |ip| trust.iter().any(|prefix| prefix.contains(ip)));
        Stack::start(sockets, stack::Settings { is_trusted, max_rate, tls }, move || bell.ring())
    });
    let journal = store.map(|path| Journal::start(Disk::new(path))).transpose()?;
    Ok(Node { exchange, agent, mbms, sip: sip.transpose()?, journal })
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

fn declare_calls(board: &mut Board, config: &Config) -> anyhow::Result<()> {
    for declared in &config.declared.calls {
        let call = declared.name.as_str();
        let outcome = board.put_call(&declared.name, declared.spec.clone(), now());
        outcome.map_err(|error| config.origin.blame(&["calls", call], &error))?;
        for (name, spec) in &declared.legs {
            let outcome = board
                .put_leg(call, name, spec.clone(), now())
                .and_then(|_| board.leg(call, name.as_str()));
            let leg = outcome.map_err(|error| {
                config.origin.blame(&["calls", call, "legs", name.as_str()], &error)
            })?;
            info!("call {call}, leg {name}: media at {}, floor at {}", leg.media, leg.floor);
        }
    }
    Ok(())
}

/// The file's users and groups replace those of their names, and those that it used to have go.
fn declare_directory(exchange: &mut Exchange<DataPlane>, config: &Config) -> anyhow::Result<()> {
    let (mut users, mut groups) =
        (std::collections::BTreeMap::new(), std::collections::BTreeMap::new());
    for entry in exchange.directory().declared() {
        match entry {
            Owner::User(name) => _ = users.insert(name, None),
            Owner::Group(name) => _ = groups.insert(name, None),
        }
    }
    users.extend(
        config.declared.users.iter().map(|(name, user)| (name.clone(), Some(user.clone()))),
    );
    groups.extend(
        config.declared.groups.iter().map(|(name, group)| (name.clone(), Some(group.clone()))),
    );
    let batch = Batch {
        users: users.into_iter().collect(),
        groups: groups.into_iter().collect(),
        declared: true,
    };
    exchange.provision(batch).map_err(|fault| match &fault.entry {
        Owner::User(name) => config.origin.blame(&["users", name.as_str()], &fault.error),
        Owner::Group(name) => config.origin.blame(&["groups", name.as_str()], &fault.error),
    })
}
