//! The real binary against the real kernel.
//!
//! A test whose needs are not met is reported as ignored, with the reason. In CI it is run all the
//! same, and fails; only VLAN devices, and the captures and schemas, which cannot be shipped, may
//! be absent.

mod alarms;
mod api;
mod bed;
mod btrunc;
mod cli;
mod client;
mod cluster;
mod configuration;
mod conformance;
mod console;
mod decode;
mod differential;
mod editing;
mod fallback;
mod mbms;
mod monitoring;
mod openapi;
mod protection;
mod security;
mod sip;
mod sound;
mod startup;
mod survival;
mod trunks;
mod tshark;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use floorcast_rig::Namespace;
use libtest_mimic::{Arguments, Trial};

type Outcome = anyhow::Result<()>;

const BINARY: &str = env!("CARGO_BIN_EXE_floorcast");

/// Real voice and floor vectors, from beside the repository or from `FLOORCAST_CAPTURES`.
fn captures() -> PathBuf {
    let beside = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/captures");
    std::env::var_os("FLOORCAST_CAPTURES").unwrap_or(beside.into()).into()
}

/// The standards' XML schemas, from beside the repository or from `FLOORCAST_SCHEMAS`.
fn schemas() -> PathBuf {
    let beside = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/schemas");
    std::env::var_os("FLOORCAST_SCHEMAS").unwrap_or(beside.into()).into()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Need {
    /// Namespaces, the kernel programs, and the right to load them.
    Kernel,
    Tshark,
    Chromium,
    /// And nftables.
    Etcd,
    /// What makes a package, and reads its unit.
    Packaging,
    Openssl,
    /// Its headers, and a C compiler.
    Libsrtp,
    Promtool,
    OpenApiValidator,
    /// Kamailio, SIPp, baresip and OpenSSL.
    SipTools,
    Linphone,
    Dnsmasq,
    Nftables,
    Xmllint,
    Schemas,
    /// The feature of that name.
    AmrWb,
    Ffmpeg,
    Captures,
    /// `cargo xtask test-hosts --system` has them.
    VlanDevices,
}

impl Need {
    fn lack(self) -> Option<String> {
        match self {
            Self::Kernel => Namespace::new()
                .and_then(|namespace| namespace.run(&format!("ethtool --version; {BINARY} doctor")))
                .map_or_else(
                    |error| Some(format!("{error:#}")),
                    |report| {
                        let advice = ["advice kernel", "advice programs", "advice capabilities"];
                        report
                            .lines()
                            .find(|line| advice.iter().any(|start| line.starts_with(start)))
                            .map(str::to_owned)
                    },
                ),
            Self::Tshark => Command::new("tshark")
                .arg("--version")
                .output()
                .err()
                .map(|_| "tshark is not installed".into()),
            Self::Etcd => Namespace::new()
                .and_then(|host| host.run("etcd --version; etcdctl version; nft add table inet t"))
                .err()
                .map(|error| format!("{error:#}")),
            Self::Packaging => absent(&["dpkg-shlibdeps", "setpriv", "systemd-analyze", env!("CARGO")]),
            Self::Openssl => absent(&["openssl"]),
            Self::Libsrtp => absent(&["cc"]).or_else(|| {
                let is_there = std::path::Path::new("/usr/include/srtp2/srtp.h").exists();
                (!is_there).then(|| "libsrtp2-dev is not installed".into())
            }),
            Self::Promtool => absent(&["promtool"]),
            Self::OpenApiValidator => absent(&[&openapi::python()]),
            Self::AmrWb => (!cfg!(feature = "amr-wb")).then(|| "the feature is off".into()),
            Self::Ffmpeg => absent(&["ffmpeg"]),
            Self::Chromium => absent(&[console::CHROMIUM]),
            Self::SipTools => sip::missing(&["kamailio", "sipp", "baresip", "openssl"]),
            Self::Linphone => sip::missing(&["linphonec"]),
            Self::Dnsmasq => sip::missing(&["dnsmasq"]),
            Self::Nftables => Namespace::new()
                .and_then(|host| host.run("nft add table ip t"))
                .err()
                .map(|error| format!("{error:#}")),
            Self::Xmllint => absent(&["xmllint"]),
            Self::Schemas => {
                (!schemas().is_dir()).then(|| format!("{} is absent", schemas().display()))
            }
            Self::VlanDevices => Namespace::new()
                .and_then(|host| {
                    host.run("ip link add one type veth peer name two; ip link add link one name v1 type vlan id 1")
                })
                .err()
                .map(|_| "this kernel has none; crafted frames stand in".into()),
            Self::Captures => {
                (!captures().is_dir()).then(|| format!("{} is absent", captures().display()))
            }
        }
    }
}

fn absent(programs: &[&str]) -> Option<String> {
    let is_absent = |program: &&&str| Command::new(program).arg("--version").output().is_err();
    programs.iter().find(is_absent).map(|program| format!("{program} is not installed"))
}

struct Suite {
    trials: Vec<Trial>,
    unmet: Vec<Need>,
}

impl Suite {
    fn add(&mut self, name: &str, needs: &[Need], test: impl FnOnce() -> Outcome + Send + 'static) {
        let trial = Trial::test(name.trim_start_matches("system::"), || {
            test().map_err(|error| format!("{error:#}").into())
        });
        self.trials
            .push(trial.with_ignored_flag(needs.iter().any(|need| self.unmet.contains(need))));
    }
}

/// Defines a module's `register`. A test is `name [Needs]`, with `on PLANES` before a group that
/// runs once on each of those data planes.
#[macro_export]
macro_rules! tests {
    ($(on $planes:ident { $($test:ident $([$($need:ident),*])?,)* })+) => {
        pub fn register(suite: &mut $crate::Suite) {
            $(for &plane in $crate::bed::$planes {$(
                let name = format!("{}::{}::{plane}", module_path!(), stringify!($test));
                suite.add(&name, &[$crate::Need::Kernel, $($($crate::Need::$need),*)?], move || $test(plane));
            )*})+
        }
    };
    ($($test:ident $([$($need:ident),*])?,)*) => {
        pub fn register(suite: &mut $crate::Suite) {
            $(suite.add(concat!(module_path!(), "::", stringify!($test)), &[$($($crate::Need::$need),*)?], $test);)*
        }
    };
}

/// Some long tests take turns. Side by side, they would leave threads waiting for each other.
fn spread(trials: Vec<Trial>) -> Vec<Trial> {
    let takes_turns = |own: &Trial| own.name().contains("_lose_and_repeat_nothing");
    let (long, mut others): (Vec<_>, Vec<_>) = trials.into_iter().partition(takes_turns);
    let step = others.len() / (long.len() + 1);
    (0..).zip(long).for_each(|(index, trial)| others.insert(index * step, trial));
    others
}

fn main() -> ExitCode {
    floorcast_rig::raise_descriptor_limit().unwrap();
    let in_ci = std::env::var_os("CI").is_some_and(|value| !value.is_empty() && value != "false");
    let mut suite = Suite { trials: Vec::new(), unmet: Vec::new() };
    for need in [
        Need::Kernel,
        Need::Tshark,
        Need::Chromium,
        Need::Etcd,
        Need::SipTools,
        Need::Linphone,
        Need::Dnsmasq,
        Need::Nftables,
        Need::Xmllint,
        Need::Schemas,
        Need::Packaging,
        Need::Openssl,
        Need::Libsrtp,
        Need::Promtool,
        Need::OpenApiValidator,
        Need::AmrWb,
        Need::Ffmpeg,
        Need::Captures,
        Need::VlanDevices,
    ] {
        let is_optional = matches!(need, Need::Captures | Need::Schemas | Need::VlanDevices);
        if let Some(why) = need.lack().filter(|_| !in_ci || is_optional) {
            eprintln!("SKIPPED: the tests that need {need:?}: {why}");
            suite.unmet.push(need);
        }
    }
    let modules = [
        alarms::register,
        api::register,
        btrunc::register,
        cli::register,
        client::register,
        cluster::register,
        configuration::register,
        conformance::register,
        console::register,
        decode::register,
        differential::register,
        editing::register,
        fallback::register,
        sip::register,
        mbms::register,
        protection::register,
        monitoring::register,
        openapi::register,
        security::register,
        sound::register,
        startup::register,
        survival::register,
        trunks::register,
    ];
    modules.iter().for_each(|register| register(&mut suite));
    libtest_mimic::run(&Arguments::from_args(), spread(suite.trials)).exit_code()
}
