//! Installing what is missing, on Debian 12.

use std::env;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use anyhow::bail;
use floorcast_bpf_toolchain::{Toolchain, linker};

use crate::apt;
use crate::shell::{cargo, root, run};

/// A compiler with `core` prebuilt for BPF, and the LLVM that `bpf-linker` is built against.
const COMPILER: [&str; 3] = ["rustc-web", "libstd-rust-web-dev-bpf", "llvm-22-dev"];
/// DPDK, and the compiler's library that bindgen reads its headers with.
const DPDK: [&str; 4] = ["libdpdk-dev", "pkg-config", "libclang1-22", "libclang-common-22-dev"];
const AMR_WB: [&str; 3] = ["libopencore-amrwb-dev", "libvo-amrwbenc-dev", "pkg-config"];
/// The SRTP library that ours is tested against.
const SRTP: &str = "libsrtp2-dev";
/// What each tool is needed for, its package, and its program.
const TOOLS: &[(Need, &str, &str)] = &[
    (Need::Network, "iproute2", "ip"),
    (Need::Network, "ethtool", "ethtool"),
    (Need::Checkers, "tshark", "tshark"),
    (Need::Checkers, "util-linux", "setpriv"),
    (Need::Checkers, "shellcheck", "shellcheck"),
    (Need::Checkers, "g++", "g++"),
    (Need::Checkers, "freediameterd", "freeDiameterd"),
    // It has no program, and a whole path is found whatever the search path is.
    (Need::Checkers, "freediameter-extensions", "/usr/lib/freeDiameter/acl_wl.fdx"),
    (Need::Checkers, "openssl", "openssl"),
    (Need::Checkers, "etcd-server", "etcd"),
    (Need::Checkers, "etcd-client", "etcdctl"),
    (Need::Checkers, "nftables", "nft"),
    (Need::Checkers, "systemd", "systemd-analyze"),
    (Need::Checkers, PROMETHEUS, "promtool"),
    (Need::Checkers, "python3-venv", "/usr/lib/python3.11/ensurepip/__init__.py"),
    (Need::Packaging, "dpkg-dev", "dpkg-shlibdeps"),
    (Need::Packaging, "procps", "/bin/kill"),
    (Need::Checkers, KAMAILIO, "kamailio"),
    (Need::Checkers, "sip-tester", "sipp"),
    (Need::Checkers, "baresip-core", "baresip"),
    (Need::Checkers, "linphone-cli", "linphonec"),
    (Need::Checkers, "dnsmasq-base", "dnsmasq"),
    (Need::Checkers, "libxml2-utils", "xmllint"),
    (Need::Checkers, "ffmpeg", "ffmpeg"),
    (Need::Checkers, "chromium-headless-shell", "chromium-headless-shell"),
    (Need::Checkers, "fonts-dejavu-core", "/usr/share/fonts/truetype/dejavu/DejaVuSans.ttf"),
    (Need::Checkers, "npm", "npm"),
    (Need::Qemu, "cpio", "cpio"),
    (Need::Rtpengine, RTPENGINE, "rtpengine"),
];
const RTPENGINE: &str = "rtpengine-daemon";
const KAMAILIO: &str = "kamailio";
const PROMETHEUS: &str = "prometheus";
/// Debian has nothing that checks OpenAPI 3.1, so the tests look for this under the home directory.
const VALIDATOR: (&str, &str) = (".cache/floorcast/openapi", "openapi-spec-validator==0.9.0");
const LLVM: &str = "/usr/lib/llvm-22";
/// Its work is done in LLVM, so optimising it would only take time.
const LINKER: &str =
    "install bpf-linker --version 0.13.0 --debug --locked --no-default-features --features llvm-22";

/// What is needed beyond the toolchain for the kernel programs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// For making namespaces.
    Network,
    /// For linting, testing and fuzzing.
    Checkers,
    Packaging,
    Dpdk,
    /// For booting other kernels.
    Qemu,
    Rtpengine,
}

pub fn has_dpdk() -> bool {
    has_libraries(&["libdpdk"])
}

pub fn has_amr_wb() -> bool {
    has_libraries(&["opencore-amrwb", "vo-amrwbenc"])
}

fn has_libraries(names: &[&str]) -> bool {
    Command::new("pkg-config")
        .arg("--exists")
        .args(names)
        .status()
        .is_ok_and(|status| status.success())
}

/// Like [`install`], for work that can go on with sockets alone.
pub fn try_install(needs: &[Need]) {
    if let Err(error) = install(needs) {
        eprintln!("Going on with what is here: {error:#}");
    }
}

/// A check cannot be made here. In CI that is a failure.
pub fn go_without(what: &str) -> anyhow::Result<()> {
    if env::var_os("CI").is_some_and(|value| !value.is_empty() && value != "false") {
        bail!("{what}");
    }
    eprintln!("SKIPPED: {what}");
    Ok(())
}

pub fn install(needs: &[Need]) -> anyhow::Result<()> {
    let toolchain = Toolchain::find().ok();
    let mut packages = Vec::new();
    if toolchain.is_none() {
        packages.extend(COMPILER);
    }
    let wanted = TOOLS
        .iter()
        .copied()
        .filter(|(need, _, program)| needs.contains(need) && is_absent(program));
    packages.extend(wanted.map(|(_, package, _)| package));
    if needs.contains(&Need::Checkers) && !toolchain.is_some_and(|toolchain| toolchain.can_lint()) {
        packages.push("rust-web-clippy");
    }
    if needs.contains(&Need::Checkers) && apt::is_here() {
        packages.push(SRTP);
    }
    // Another package has the same program, which would need libraries in the guest.
    if needs.contains(&Need::Qemu) {
        packages.push("busybox-static");
    }
    if needs.contains(&Need::Dpdk) && (!has_dpdk() || apt::is_here()) {
        packages.extend(DPDK);
    }
    packages.retain(|package| !apt::is_installed(package));
    if !packages.is_empty() {
        apt::install(&packages)?;
    }
    if !has_amr_wb()
        && let Err(error) = apt::install(&AMR_WB)
    {
        eprintln!("Going on without AMR-WB: {error:#}");
    }
    let servers = [RTPENGINE, KAMAILIO, PROMETHEUS, "etcd-server"].into_iter();
    for package in servers.filter(|own| packages.contains(own)) {
        let service = package.trim_end_matches("-server");
        // The package starts a server on this host's network. The benchmark and tests run their own.
        _ = run(Command::new("systemctl").args(["disable", "--now", service]))
            .or_else(|_| run(Command::new("service").args([service, "stop"])));
    }
    if linker().is_none() {
        eprintln!(
            "Installing bpf-linker, which links the kernel programs. This takes half a minute."
        );
        let path = format!("{LLVM}/bin:{}", env::var("PATH").unwrap_or_default());
        run(cargo(LINKER).env("LLVM_PREFIX", LLVM).env("PATH", path))?;
    }
    if needs.contains(&Need::Checkers) {
        install_validator()?;
    }
    Toolchain::find().map(drop).map_err(anyhow::Error::msg)
}

fn install_validator() -> anyhow::Result<()> {
    let (place, package) = VALIDATOR;
    let place = env::home_dir().unwrap_or_default().join(place);
    if !place.join("bin/openapi-spec-validator").is_file() {
        run(Command::new("python3").args(["-m", "venv"]).arg(&place))?;
        run(Command::new(place.join("bin/pip")).args(["install", "--quiet", package]))?;
    }
    Ok(())
}

/// Installs eslint and tsc as the console's lock file names them, and returns npm in that folder.
pub fn console_checkers() -> anyhow::Result<Command> {
    let npm = || {
        let mut npm = Command::new("npm");
        npm.current_dir(root().join("gateway/console"));
        npm
    };
    run(npm().args(["ci", "--prefer-offline"])).map(|()| npm())
}

pub fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|own| own.uid() == 0)
}

pub fn is_absent(program: &str) -> bool {
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());
    !env::split_paths(&path).any(|folder| folder.join(program).is_file())
}
