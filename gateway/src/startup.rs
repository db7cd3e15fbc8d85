//! Putting a node together, from the configuration and from what was stored.

use std::net::{IpAddr, SocketAddr};
use std::time::UNIX_EPOCH;

use anyhow::Context;
use floorcast_cluster::{Mirror, Stock, Tenure, Warden};
use floorcast_core::exchange::Exchange;
use floorcast_core::ledger::{Records, Table};
use floorcast_core::{Clock, Epoch, Homes, Stamp, Switchboard, Time};
use floorcast_dataplane::{DataPlane, MediaAddress, Settings, now, vrf_of};
use floorcast_sip::stack::{self, Sockets, Stack};
use floorcast_sip::{Agent, Hop, Input, Tokens, agent};
use floorcast_store::{Disk, Journal};
use tokio::sync::mpsc::Receiver;
use tracing::{info, warn};

use crate::cluster::{self, Post};
use crate::config::{Config, Live, Sip};
use crate::declared;
use crate::engine::Bell;
use crate::mbms::Mbms;
use crate::node::{Board, Node};
use crate::reload::undone;

/// A post that this node has been given, and what etcd has for it.
pub struct Claim {
    pub warden: Warden,
    pub tenure: Tenure,
    pub address: MediaAddress,
    pub stock: Stock,
}

/// `config` is what the daemon started with; `live` has the keys that can be reloaded.
pub fn assemble(
    config: &Config,
    live: Live,
    claim: Option<Claim>,
    bell: &Bell,
) -> anyhow::Result<Node> {
    let latest = live.borrow().clone();
    let store = config.state_dir.as_ref().map(|dir| dir.join(floorcast_store::FILE));
    let (mut media, mut rules) = (config.dataplane.clone(), latest.sip.rules.clone());
    media.allowed_destinations.clone_from(&latest.dataplane.allowed_destinations);
    let records = match (&store, &claim, &config.cluster) {
        (Some(store), Some(claim), Some(cluster)) => {
            media.addresses = vec![claim.address];
            rules.homes = Homes { posts: cluster.names(), own: Some(claim.tenure.post) };
            let (records, is_resumed) = cluster::gather(store, &claim.stock, claim.tenure)?;
            if let Some(own) = media.pinning.as_ref().filter(|_| !is_resumed) {
                floorcast_dataplane::detach(&own.pin_dir, Some(&own.state_dir))?;
            }
            records
        }
        (Some(store), ..) => floorcast_store::read(store)?,
        (None, ..) => Records::new(),
    };
    let sockets = bind_sip(config, &media.addresses)?;
    let settings = agent_settings(&config.sip, &sockets)?;
    if let Some(listener) = settings.listeners.first() {
        rules.host = listener.address.to_string();
    }

    let damaged =
        || format!("{} cannot be used", store.as_deref().unwrap_or("the store".as_ref()).display());
    let (mut board, clock) = (open_board(&media)?, clock());
    board.plane().protection().load(&records).with_context(damaged)?;
    board.plane().set_vlan_priority(config.vlan_priority);
    board.plane().limit_mixes(config.max_mixes);
    let peers = config.trunk_peers.clone();
    board.restrict_trunks(move |ip| peers.is_empty() || peers.iter().any(|own| own.contains(ip)));
    if store.is_some() {
        restore(&mut board, &records, clock).with_context(damaged)?;
    }
    let mut exchange =
        Exchange::open(board, rules, clock, &records, now()).with_context(damaged)?;
    exchange.dispose_with(crate::editing::dispose);
    let tcf = crate::btrunc::open(&config.btrunc, sockets.listeners(), &mut exchange, &records)?;
    let mut agent = Agent::open(settings, Tokens::random()?, &records).with_context(damaged)?;
    agent.with(&mut exchange).resume();
    let declarations = Table::load(&records).with_context(damaged)?;
    let sip = start_sip(&config.sip, sockets, live, bell.clone())?;
    let vrf = diameter_vrf(config, &media.addresses)?;
    let mbms = Mbms::open(&config.mbms, vrf.as_deref(), &records, bell).with_context(damaged)?;
    let mut node =
        Node { exchange, agent, mbms, tcf, sip, journal: None, declarations, post: None };
    let undone = undone::of(&mut node, &Default::default(), &latest.declared);
    declared::apply(&mut node, &latest)?;
    undone::log(&undone);
    for (entry, id) in node.exchange.directory().shadowed() {
        tracing::warn!("{entry} cannot be reached: but for invisible characters, another has {id}");
    }
    node.mbms.resume(&mut node.exchange, config)?;

    node.journal = store.map(|path| Journal::start(Disk::new(path))).transpose()?;
    if let Some(Claim { warden, tenure, mut stock, .. }) = claim {
        if node.exchange.rules().homes.of_directory().is_none() {
            stock.keep_directory();
        }
        let bell = bell.clone();
        let mirror = Mirror::start(stock, &records, move || bell.ring())?;
        node.post = Some(Post::new(warden, mirror, tenure));
    }
    // Last, so that whatever else fails leaves an earlier daemon's programs forwarding.
    node.board().plane().take_over()?;
    node.board().announce_streams(now());
    Ok(node)
}

fn open_board(settings: &Settings) -> anyhow::Result<Board> {
    let plane = DataPlane::open(settings)?;
    info!("data plane {}: {}", plane.kind(), plane.reason());
    plane
        .interfaces()
        .for_each(|(address, interface)| info!("serving media at {address} on {interface}"));
    Ok(Switchboard::new(plane, settings.limits))
}

fn restore(board: &mut Board, records: &Records, Clock { origin }: Clock) -> anyhow::Result<()> {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    let boot = boot.map_or_else(|_| origin.0.to_string(), |id| id.trim().into());
    board.restore(records, Epoch { boot, origin }, now())?.iter().for_each(|loss| warn!("{loss}"));
    info!("{} call(s) and {} leg(s) were stored", board.call_count(), board.leg_count());
    Ok(())
}

fn start_sip(
    sip: &Sip,
    sockets: Sockets,
    live: Live,
    bell: Bell,
) -> anyhow::Result<Option<(Stack, Receiver<Input>)>> {
    let listeners = sockets.listeners();
    if listeners.is_empty() {
        return Ok(None);
    }
    listeners.iter().for_each(|own| info!("SIP listening on {} {}", own.transport, own.address));
    let is_trusted = Box::new(move |ip| live.borrow().sip.trust.iter().any(|own| own.contains(ip)));
    let settings = stack::Settings { is_trusted, max_rate: sip.max_rate, tls: sip.tls.clone() };
    Ok(Some(Stack::start(sockets, settings, move || bell.ring())?))
}

pub fn clock() -> Clock {
    let since_epoch = UNIX_EPOCH.elapsed().unwrap_or_default();
    Clock { origin: Stamp::default() + since_epoch.saturating_sub(now().since(Time::default())) }
}

fn diameter_vrf(config: &Config, media: &[MediaAddress]) -> anyhow::Result<Option<String>> {
    Ok(match (config.mbms.vrf.as_deref(), media.first()) {
        (Some("default"), _) | (None, None) => None,
        (Some(name), _) => Some(name.into()),
        (None, Some(first)) => vrf_of(first.local)?,
    })
}

fn bind_sip(config: &Config, media: &[MediaAddress]) -> anyhow::Result<Sockets> {
    // A wildcard or a NAT's inside cannot be given to others; the media address can.
    let local_and_advertised = |ip: IpAddr| {
        let own = media.iter().find(|own| {
            own.local == ip || (ip.is_unspecified() && own.local.is_ipv4() == ip.is_ipv4())
        });
        own.map_or((ip, ip), |own| (own.local, own.advertised))
    };
    let mut sockets = Sockets::default();
    let (plain, secure) = (&config.sip.listen, &config.sip.tls_listen);
    for (key, &address) in (plain.iter().map(|own| ("sip_listen", own)))
        .chain(secure.iter().map(|own| ("sip_tls_listen", own)))
    {
        // In a cluster, answers must come from the post, whatever other addresses the host has.
        let post =
            media.first().filter(|_| config.cluster.is_some() && address.ip().is_unspecified());
        let address = post.map_or(address, |post| SocketAddr::new(post.local, address.port()));
        let (local, ip) = local_and_advertised(address.ip());
        anyhow::ensure!(
            !ip.is_unspecified(),
            "{key}: {address} needs a media address of its IP version"
        );
        sockets.set_vrf(vrf_of(local)?);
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
