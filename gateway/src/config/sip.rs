//! The settings of the SIP application server.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use clap::Args;
use floorcast_core::Id;
use floorcast_core::exchange::Rules;
use floorcast_core::spec::Latch;
use floorcast_core::value::{Bounded, Millis, Uri};
use floorcast_dataplane::Prefix;
use floorcast_sip::stack::Tls;
use serde::Deserialize;

use super::{by_name, first_filled};

/// Each field is both a flag and a key of the file.
#[derive(Debug, Clone, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "SIP")]
pub(super) struct SipOptions {
    /// Where to take SIP over UDP and TCP; may be repeated. [default: nowhere]
    #[arg(long, value_name = "ADDR")]
    sip_listen: Vec<SocketAddr>,
    /// Believe identities from this prefix; may be repeated. Others need passwords. [default: loopback]
    #[arg(long, value_name = "CIDR")]
    sip_trust: Vec<Prefix>,
    /// The SIP core to send requests to; a name with no port is looked up by SRV. [default: where each user's came from]
    #[arg(long, value_name = "URI")]
    sip_core: Option<Uri>,
    /// The public service identity. [default: sip:mcptt@ the listening address]
    #[arg(long, value_name = "URI")]
    sip_service: Option<Id>,
    /// Where to take SIP over TLS; may be repeated.
    #[arg(long, value_name = "ADDR")]
    sip_tls_listen: Vec<SocketAddr>,
    /// A PEM file with the certificate chain.
    #[arg(long, value_name = "FILE")]
    pub sip_tls_cert: Option<PathBuf>,
    /// A PEM file with its private key.
    #[arg(long, value_name = "FILE")]
    pub sip_tls_key: Option<PathBuf>,
    /// A PEM file with the authorities of peers that the gateway connects to.
    #[arg(long, value_name = "FILE")]
    pub sip_tls_ca: Option<PathBuf>,
    /// off, port or any: how far a client's media may come from another address than its SDP gives. [default: off]
    #[arg(long, value_name = "KIND", value_parser = by_name::<Latch>)]
    sip_latch: Option<Latch>,
    /// The most new requests a second; as many again are kept for emergencies. [default: 2000]
    #[arg(long, value_name = "N")]
    sip_max_rate: Option<Bounded<1, 1_000_000>>,
    /// The session interval. [default: 1800]
    #[arg(long, value_name = "SECONDS")]
    sip_session_expires: Option<Bounded<90, 86_400>>,
    /// How long an invited user is waited for. [default: 30000]
    #[arg(long, value_name = "MS")]
    sip_ring_time_ms: Option<Bounded<1, 170_000>>,
    /// The idle time that ends a private call with floor control; 0 for none. [default: 30000]
    #[arg(long, value_name = "MS")]
    sip_private_hang_time_ms: Option<Millis<0>>,
    /// The longest private call; 0 for no limit. [default: 0]
    #[arg(long, value_name = "MS")]
    sip_private_max_duration_ms: Option<Millis<0>>,
}

#[derive(Debug, Clone)]
pub struct Sip {
    pub listen: Vec<SocketAddr>,
    pub tls_listen: Vec<SocketAddr>,
    pub tls: Tls,
    pub trust: Vec<Prefix>,
    pub core: Option<String>,
    pub service: Option<Id>,
    pub max_rate: u32,
    pub session_expires: u32,
    pub rules: Rules,
}

impl Sip {
    pub(super) fn merge(flags: SipOptions, file: SipOptions) -> anyhow::Result<Self> {
        let tls_listen = first_filled([flags.sip_tls_listen, file.sip_tls_listen]);
        let (cert, key) =
            (flags.sip_tls_cert.or(file.sip_tls_cert), flags.sip_tls_key.or(file.sip_tls_key));
        let identity = cert.as_deref().zip(key.as_deref());
        ensure!(
            identity.is_some() || (tls_listen.is_empty() && cert.is_none() && key.is_none()),
            "SIP over TLS needs both sip_tls_cert and sip_tls_key"
        );
        let tls = Tls::load(identity, flags.sip_tls_ca.or(file.sip_tls_ca).as_deref());
        let loopback =
            ["127.0.0.0/8", "::1"].into_iter().filter_map(|own| own.parse().ok()).collect();
        let usual = Rules::default();
        let rules = Rules {
            latch: flags.sip_latch.or(file.sip_latch).unwrap_or_default(),
            ring_time: flags
                .sip_ring_time_ms
                .or(file.sip_ring_time_ms)
                .map_or(usual.ring_time, Bounded::duration),
            private_hang_time: (flags.sip_private_hang_time_ms.or(file.sip_private_hang_time_ms))
                .map_or(usual.private_hang_time, Bounded::limit),
            private_max_duration: (flags
                .sip_private_max_duration_ms
                .or(file.sip_private_max_duration_ms))
            .and_then(Bounded::limit),
            ..usual
        };
        Ok(Self {
            listen: first_filled([flags.sip_listen, file.sip_listen]),
            tls_listen,
            tls: tls.map_err(|why| anyhow!("SIP over TLS: {why}"))?,
            trust: first_filled([flags.sip_trust, file.sip_trust, loopback]),
            core: flags.sip_core.or(file.sip_core).map(|core| core.to_string()),
            service: flags.sip_service.or(file.sip_service),
            max_rate: flags.sip_max_rate.or(file.sip_max_rate).map_or(2000, Bounded::get),
            session_expires: flags
                .sip_session_expires
                .or(file.sip_session_expires)
                .map_or(1800, Bounded::get),
            rules,
        })
    }
}
