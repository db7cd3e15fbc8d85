//! The settings of `floorcast run`, from its flags and its file.

mod api;
mod btrunc;
mod check;
mod cluster;
mod file;
mod log;
mod mbms;
mod recording;
mod sip;
mod suggest;

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use anyhow::ensure;
pub use api::Api;
pub use btrunc::Btrunc;
pub use check::{CheckArguments, check};
use clap::Args;
pub use cluster::Cluster;
pub use file::{Declared, DeclaredCall, Origin};
use floorcast_core::value::Bounded;
use floorcast_core::{Error, Limits};
use floorcast_dataplane::{
    Choice, DpdkSettings, MediaAddress, Pinning, PortRange, Prefix, Settings, USUAL_PIN_DIR,
};
pub use log::{Log, LogFormat};
pub use mbms::Mbms;
pub use recording::Recording;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IntoDeserializer};
pub use sip::Sip;
pub use suggest::did_you_mean;

use self::api::ApiOptions;
use self::btrunc::BtruncOptions;
use self::cluster::ClusterOptions;
use self::file::File;
use self::mbms::{DiameterOptions, MbmsTables};
use self::sip::SipOptions;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const API_PORT: u16 = 7380;

#[derive(Debug, Clone, Args)]
pub struct Arguments {
    /// A TOML file with any of the settings below, and users, groups and calls. Flags override it.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    api: ApiOptions,
    #[command(flatten)]
    sip: SipOptions,
    #[command(flatten)]
    cluster: ClusterOptions,
    #[command(flatten)]
    diameter: DiameterOptions,
    #[command(flatten)]
    btrunc: BtruncOptions,
}

/// Each field is both a flag and a key of the file.
#[derive(Debug, Clone, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[group(id = "settings")]
struct Options {
    /// An address to serve media on; may be repeated. Behind a NAT: LOCAL=ADVERTISED. [default: 127.0.0.1]
    #[arg(long, value_name = "IP")]
    media_address: Vec<MediaAddress>,
    /// The UDP ports to use. [default: 16384-32767]
    #[arg(long, value_name = "FIRST-LAST")]
    media_ports: Option<PortRange>,
    /// auto, xdp, tc, socket or dpdk. A named one must work at the start. [default: auto]
    #[arg(long, value_name = "KIND")]
    dataplane: Option<Choice>,
    /// For dpdk: the EAL's arguments, with a port for each interface, in their order.
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true)]
    dpdk_eal: Option<String>,
    /// For dpdk: copies share a payload of at least this many bytes. [default: none is shared]
    #[arg(long, value_name = "BYTES")]
    dpdk_share_from: Option<Bounded<0, 65_535>>,
    /// A directory for the store, which the daemon creates and holds for itself alone.
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// With a state directory, where the kernel programs are pinned. [default: /sys/fs/bpf/floorcast]
    #[arg(long, value_name = "DIR")]
    pin_dir: Option<PathBuf>,
    /// Accept legs only within this prefix; may be repeated. [default: anywhere]
    #[arg(long, value_name = "CIDR")]
    allow_destination: Vec<Prefix>,
    /// Allow trunks only with hosts in this prefix; may be repeated. [default: any that the API names]
    #[arg(long, value_name = "CIDR")]
    trunk_peer: Vec<Prefix>,
    /// The TTL or hop limit of packets sent. [default: 64]
    #[arg(long, value_name = "N")]
    ttl: Option<Bounded<1, 255>>,
    /// The 802.1p priority of tagged frames, 0 to 7. [default: the first three bits of the DSCP]
    #[arg(long, value_name = "N")]
    vlan_priority: Option<Bounded<0, 7>>,
    /// The most calls at once. [default: 10000]
    #[arg(long, value_name = "N")]
    max_calls: Option<Bounded<1, 1_000_000>>,
    /// The most legs at once, in all calls together. [default: 100000]
    #[arg(long, value_name = "N")]
    max_legs: Option<Bounded<1, 4_000_000>>,
    /// The most streams that are mixed or transcoded at once. [default: 32]
    #[arg(long, value_name = "N")]
    max_mixes: Option<Bounded<0, 100_000>>,
    /// Where recordings are kept. [default: recordings, in the state directory]
    #[arg(long, value_name = "DIR")]
    recording_dir: Option<PathBuf>,
    /// How long a recording is kept; 0 for no limit. [default: 30]
    #[arg(long, value_name = "N")]
    recording_max_days: Option<Bounded<0, 36_500>>,
    /// How much is kept; the oldest recordings go first. [default: 10000]
    #[arg(long, value_name = "N")]
    recording_max_mb: Option<Bounded<1, 100_000_000>>,
    /// A file for a JSON line on each call and burst. [default: calls.jsonl, in the state directory]
    #[arg(long, value_name = "FILE")]
    call_log: Option<PathBuf>,
    /// The size of that file and its four predecessors together; 0 turns it off. [default: 100]
    #[arg(long, value_name = "N")]
    call_log_max_mb: Option<Bounded<0, 1_000_000>>,
    /// text or json. [default: text]
    #[arg(long, value_name = "FORMAT", value_parser = by_name::<LogFormat>)]
    log_format: Option<LogFormat>,
    /// off, error, warn, info, debug or trace. [default: FLOORCAST_LOG, or info]
    #[arg(long, value_name = "LEVEL", value_parser = by_name::<log::Level>)]
    log_level: Option<log::Level>,
    /// Set by `check`: this host need not have the addresses.
    #[arg(skip)]
    #[serde(skip)]
    is_for_other_host: bool,
}

/// The keys that take a list, or one value in its place.
const LIST_KEYS: [&str; 9] = [
    "media_address",
    "allow_destination",
    "sip_listen",
    "sip_tls_listen",
    "sip_trust",
    "trunk_peer",
    "btrunc_peer",
    "cluster_etcd",
    "cluster_post",
];

/// The configuration as it was last read.
pub type Live = tokio::sync::watch::Receiver<std::sync::Arc<Config>>;

#[derive(Debug)]
pub struct Config {
    pub dataplane: Settings,
    pub log: Log,
    pub api: Api,
    pub state_dir: Option<PathBuf>,
    pub sip: Sip,
    pub cluster: Option<Cluster>,
    pub trunk_peers: Vec<Prefix>,
    pub mbms: Mbms,
    pub btrunc: Btrunc,
    pub vlan_priority: Option<u8>,
    pub max_mixes: usize,
    pub recording: Recording,
    pub declared: Declared,
    pub origin: Origin,
}

impl Config {
    pub fn load(
        Arguments { config, options: flags, api, sip, cluster, diameter, btrunc }: Arguments,
    ) -> anyhow::Result<Self> {
        let File {
            options: file,
            api: api_in_file,
            sip: sip_in_file,
            cluster: cluster_in_file,
            mbms,
            btrunc: btrunc_in_file,
            declared,
            origin,
        } = config.as_deref().map(file::read).transpose()?.unwrap_or_default();
        let log = Log::merge(&flags, &file)?;
        let recording = Recording::merge(&flags, &file);
        let is_served = flags.media_address.is_empty() && !flags.is_for_other_host;
        for address in file.media_address.iter().filter(|_| is_served) {
            address.check().map_err(|why| {
                origin.blame(&[], &Error::invalid("media_address", why.to_string()))
            })?;
        }
        let api = Api::merge(api, api_in_file, &origin)?;
        let mbms = Mbms::merge(diameter, mbms)?;
        let cluster = Cluster::merge(cluster, cluster_in_file)?;
        if let Some(cluster) = &cluster {
            ensure!(
                flags.media_address.is_empty() && file.media_address.is_empty(),
                "media_address: a node of a cluster serves the `cluster_post` that it holds"
            );
            ensure!(
                flags.state_dir.is_some() || file.state_dir.is_some(),
                "a cluster's node needs a state_dir"
            );
            ensure!(
                cluster.posts.len() == 1 || api.listen.ip().is_unspecified(),
                "api_listen: requests are redirected to each post's address, so listen on all, as in 0.0.0.0:{API_PORT}"
            );
        }
        ensure!(
            mbms.bearers.is_empty() || cluster.as_ref().is_none_or(|own| own.posts.len() == 1),
            "mbms_bearers: every post would start them; give each post its own through the API"
        );
        let own = cluster.iter().map(|cluster| cluster.listen.ip().into()).collect();
        let addresses =
            first_filled([flags.media_address, file.media_address, own, vec![LOOPBACK.into()]]);
        let state_dir = flags.state_dir.or(file.state_dir);
        let pin_dir = flags.pin_dir.or(file.pin_dir).unwrap_or(USUAL_PIN_DIR.into());
        let dataplane = Settings {
            pinning: state_dir.clone().map(|state_dir| Pinning { pin_dir, state_dir }),
            choice: flags.dataplane.or(file.dataplane).unwrap_or_default(),
            addresses,
            ports: flags.media_ports.or(file.media_ports).unwrap_or_default(),
            allowed_destinations: first_filled([flags.allow_destination, file.allow_destination]),
            ttl: flags.ttl.or(file.ttl).map_or(64, |ttl| ttl.get() as u8),
            dpdk: DpdkSettings {
                eal: flags
                    .dpdk_eal
                    .or(file.dpdk_eal)
                    .unwrap_or_default()
                    .split_whitespace()
                    .map(Into::into)
                    .collect(),
                share_from: flags
                    .dpdk_share_from
                    .or(file.dpdk_share_from)
                    .map_or(65_535, Bounded::get) as usize,
            },
            limits: Limits {
                max_calls: flags.max_calls.or(file.max_calls).map_or(10_000, Bounded::get),
                max_legs: flags.max_legs.or(file.max_legs).map_or(100_000, Bounded::get),
            },
        };
        Ok(Self {
            dataplane,
            log,
            api,
            state_dir,
            sip: Sip::merge(sip, sip_in_file)?,
            cluster,
            trunk_peers: first_filled([flags.trunk_peer, file.trunk_peer]),
            mbms,
            btrunc: Btrunc::merge(btrunc, btrunc_in_file),
            vlan_priority: flags.vlan_priority.or(file.vlan_priority).map(|own| own.get() as u8),
            max_mixes: flags.max_mixes.or(file.max_mixes).map_or(32, Bounded::get) as usize,
            recording,
            declared,
            origin,
        })
    }
}

fn first_filled<T, const N: usize>(lists: [Vec<T>; N]) -> Vec<T> {
    lists.into_iter().find(|list| !list.is_empty()).unwrap_or_default()
}

/// Reads a flag as the file's key of the same name is read.
fn by_name<T: DeserializeOwned>(text: &str) -> Result<T, serde::de::value::Error> {
    T::deserialize(text.into_deserializer())
}
