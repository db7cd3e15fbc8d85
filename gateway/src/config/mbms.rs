//! The settings of MB2-C, Rx and MBMS.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;
use floorcast_core::bearer::Reporting;
use floorcast_core::value::{Bounded, Label, Millis, Name};
use floorcast_diameter::Settings as Link;
use floorcast_mbms::{Plan, RxSettings, Settings};
use serde::Deserialize;

/// Each field is both a flag and a key of the file.
#[derive(Debug, Clone, Default, Args, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Diameter")]
pub(super) struct DiameterOptions {
    /// The BM-SC, or an agent before it, for MB2-C. [default: none]
    #[arg(long, value_name = "HOST:PORT")]
    diameter_bmsc: Option<Peer>,
    /// Its Destination-Realm. [default: our realm]
    #[arg(long, value_name = "REALM")]
    diameter_bmsc_realm: Option<Identity>,
    /// Its Destination-Host. [default: none]
    #[arg(long, value_name = "NAME")]
    diameter_bmsc_host: Option<Identity>,
    /// The PCRF, or an agent before it, for Rx. [default: none]
    #[arg(long, value_name = "HOST:PORT")]
    diameter_pcrf: Option<Peer>,
    /// Its Destination-Realm. [default: our realm]
    #[arg(long, value_name = "REALM")]
    diameter_pcrf_realm: Option<Identity>,
    /// Its Destination-Host. [default: none]
    #[arg(long, value_name = "NAME")]
    diameter_pcrf_host: Option<Identity>,
    /// Our Origin-Host. Needed with either peer.
    #[arg(long, value_name = "NAME")]
    diameter_host: Option<Identity>,
    /// Our Origin-Realm. [default: our host, less its first label]
    #[arg(long, value_name = "REALM")]
    diameter_realm: Option<Identity>,
    /// The VRF to connect in, or `default`. [default: that of the first media address]
    #[arg(long, value_name = "NAME")]
    diameter_vrf: Option<Device>,
    /// Tw, the quiet time before a watchdog request. [default: 30000]
    #[arg(long, value_name = "MS")]
    diameter_watchdog_ms: Option<Millis<10>>,
    /// The time between two MB2-C heartbeats; 0 for none. [default: 1000]
    #[arg(long, value_name = "MS")]
    diameter_heartbeat_ms: Option<Millis<0>>,
    /// How long an answer is waited for. [default: 2000]
    #[arg(long, value_name = "MS")]
    diameter_timeout_ms: Option<Millis<10>>,
    /// The first wait before connecting or asking again; it then doubles. [default: 5000]
    #[arg(long, value_name = "MS")]
    diameter_retry_ms: Option<Millis<10>>,
    /// What Rx asks for a leg's voice, each way. [default: 52000]
    #[arg(long, value_name = "BIT/S")]
    diameter_rx_bit_rate: Option<Bounded<1, 100_000_000>>,
    /// Reservation-Priority in a normal call. [default: 0]
    #[arg(long, value_name = "N")]
    diameter_rx_priority: Option<Bounded<0, 15>>,
    /// The same in imminent peril. [default: 8]
    #[arg(long, value_name = "N")]
    diameter_rx_peril_priority: Option<Bounded<0, 15>>,
    /// The same in an emergency. [default: 15]
    #[arg(long, value_name = "N")]
    diameter_rx_emergency_priority: Option<Bounded<0, 15>>,
    /// MCPTT-Identifier. [default: mcpttp]
    #[arg(long, value_name = "TEXT")]
    diameter_rx_namespace: Option<Label>,
}

/// The tables of the file.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct MbmsTables {
    mbms_bearers: BTreeMap<Name, Plan>,
    mbms_reporting: Option<Reporting>,
}

macro_rules! checked {
    ($($name:ident, $is_sound:expr, $expected:literal;)*) => {$(
        #[derive(Debug, Clone, Deserialize)]
        #[serde(try_from = "String")]
        struct $name(String);

        impl TryFrom<String> for $name {
            type Error = &'static str;

            fn try_from(text: String) -> Result<Self, Self::Error> {
                $is_sound(&text).then_some(Self(text)).ok_or($expected)
            }
        }

        impl std::str::FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.to_owned().try_into()
            }
        }
    )*};
}

checked! {
    Identity, is_domain, "expected a domain name, such as floorcast.example.org";
    Peer, is_peer, "expected a host and a port, such as bmsc.example.org:3868";
    Device, is_device, "expected the name of a VRF's device, or default";
}

/// Linux would cut a longer name short, and take an empty one for none.
fn is_device(text: &str) -> bool {
    (1..16).contains(&text.len())
        && !text.contains(|c: char| c.is_whitespace() || "/:\0".contains(c))
}

fn is_domain(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    text.len() <= 255 && text.split('.').all(|own| !own.is_empty() && own.chars().all(is_plain))
}

fn is_peer(text: &str) -> bool {
    let (host, port) = text.rsplit_once(':').unwrap_or_default();
    port.parse::<std::num::NonZeroU16>().is_ok()
        && (is_domain(host) || text.parse::<std::net::SocketAddr>().is_ok())
}

#[derive(Debug)]
pub struct Mbms {
    pub bmsc: Option<Link>,
    pub pcrf: Option<Link>,
    pub vrf: Option<String>,
    pub control: Settings,
    pub bearers: BTreeMap<Name, Plan>,
}

impl Mbms {
    pub(super) fn merge(
        flags: DiameterOptions,
        (file, tables): (DiameterOptions, MbmsTables),
    ) -> anyhow::Result<Self> {
        macro_rules! given {
            ($key:ident) => {
                flags.$key.clone().or(file.$key.clone())
            };
        }
        let wait = |given: Option<Millis<10>>, usual| {
            given.map_or(Duration::from_millis(usual), Bounded::duration)
        };
        let retry = wait(given!(diameter_retry_ms), 5000);
        let link = |Peer(peer), realm: Option<Identity>, host: Option<Identity>| {
            let Identity(origin_host) = given!(diameter_host)
                .context("diameter_host: a BM-SC or a PCRF needs our Diameter name")?;
            let parent = origin_host.split_once('.').map_or(&*origin_host, |(_, parent)| parent);
            let origin_realm = given!(diameter_realm).map_or(parent.into(), |own| own.0);
            anyhow::Ok(Link {
                peer,
                destination_realm: realm.map_or(origin_realm.clone(), |own| own.0),
                destination_host: host.map(|own| own.0),
                origin_host,
                origin_realm,
                watchdog: wait(given!(diameter_watchdog_ms), 30_000),
                request_timeout: wait(given!(diameter_timeout_ms), 2000),
                reconnect: retry,
            })
        };
        let bmsc = given!(diameter_bmsc)
            .map(|peer| link(peer, given!(diameter_bmsc_realm), given!(diameter_bmsc_host)));
        let pcrf = given!(diameter_pcrf)
            .map(|peer| link(peer, given!(diameter_pcrf_realm), given!(diameter_pcrf_host)));
        let priorities = [
            given!(diameter_rx_priority).map_or(0, Bounded::get) as u8,
            given!(diameter_rx_peril_priority).map_or(8, Bounded::get) as u8,
            given!(diameter_rx_emergency_priority).map_or(15, Bounded::get) as u8,
        ];
        ensure!(
            priorities.is_sorted(),
            "diameter_rx_peril_priority: it must be from diameter_rx_priority to diameter_rx_emergency_priority"
        );
        let rx = RxSettings {
            bit_rate: given!(diameter_rx_bit_rate).map_or(52_000, Bounded::get),
            priorities,
            namespace: given!(diameter_rx_namespace).map_or("mcpttp".into(), |own| own.to_string()),
        };
        let control = Settings {
            has_bmsc: bmsc.is_some(),
            rx: pcrf.is_some().then_some(rx),
            heartbeat: given!(diameter_heartbeat_ms)
                .map_or(Some(Duration::from_secs(1)), Bounded::limit),
            retry,
            reporting: tables.mbms_reporting,
        };
        let (bmsc, pcrf) = (bmsc.transpose()?, pcrf.transpose()?);
        let vrf = given!(diameter_vrf).map(|own| own.0);
        Ok(Self { bmsc, pcrf, vrf, control, bearers: tables.mbms_bearers })
    }
}
