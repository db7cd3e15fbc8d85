//! Installing what is missing, on Debian 12.

use std::env;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use anyhow::{bail, ensure};
use floorcast_bpf_toolchain::{Toolchain, linker};

use crate::shell::{cargo, run};

/// A compiler with `core` prebuilt for BPF, and the LLVM that `bpf-linker` is built against.
const COMPILER: [&str; 3] = ["rustc-web", "libstd-rust-web-dev-bpf", "llvm-22-dev"];
/// What each tool is first needed for, its package, and its program.
const TOOLS: [(Purpose, &str, &str); 6] = [
    (Purpose::Network, "iproute2", "ip"),
    (Purpose::Network, "ethtool", "ethtool"),
    (Purpose::Test, "tshark", "tshark"),
    (Purpose::Test, "util-linux", "setpriv"),
    (Purpose::Test, "shellcheck", "shellcheck"),
    (Purpose::Test, "g++", "g++"),
];
const LLVM: &str = "/usr/lib/llvm-22";
const LINKER: &str =
    "install bpf-linker --version 0.13.0 --locked --no-default-features --features llvm-22";

/// What is about to be done. Each needs all that the one before it does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Build,
    /// Making namespaces.
    Network,
    Test,
}

/// Like [`install`], for work that can go on with sockets alone.
pub fn try_install(purpose: Purpose) {
    if let Err(error) = install(purpose) {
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

pub fn install(purpose: Purpose) -> anyhow::Result<()> {
    let toolchain = Toolchain::find().ok();
    let mut packages = Vec::new();
    if toolchain.is_none() {
        packages.extend(COMPILER);
    }
    let wanted = TOOLS
        .into_iter()
        .filter(|&(needed_for, _, program)| purpose >= needed_for && is_absent(program));
    packages.extend(wanted.map(|(_, package, _)| package));
    if purpose == Purpose::Test && !toolchain.is_some_and(|toolchain| toolchain.can_lint()) {
        packages.push("rust-web-clippy");
    }
    packages.retain(|package| !is_installed(package));
    if !packages.is_empty() {
        apt(&packages)?;
    }
    if linker().is_none() {
        eprintln!(
            "Installing bpf-linker, which links the kernel programs. This takes about a minute."
        );
        let path = format!("{LLVM}/bin:{}", env::var("PATH").unwrap_or_default());
        run(cargo(LINKER).env("LLVM_PREFIX", LLVM).env("PATH", path))?;
    }
    Toolchain::find().map(drop).map_err(anyhow::Error::msg)
}

fn apt(packages: &[&str]) -> anyhow::Result<()> {
    let names = packages.join(" ");
    ensure!(
        Path::new("/usr/bin/apt-get").exists(),
        "this is not Debian, so install the equivalents of: {names} (see docs/building.md)"
    );
    ensure!(is_root(), "installing needs root: apt-get install {names}");
    eprintln!("Installing Debian packages: {names}");
    // One unreachable source fails the update, and need not be the one that has these.
    _ = run(Command::new("apt-get").args(["update", "-qq"]));
    let mut install = Command::new("apt-get");
    install.args(["install", "-qq", "--no-install-recommends", "--no-remove"]).args(packages);
    run(install.env("DEBIAN_FRONTEND", "noninteractive"))
}

fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|own| own.uid() == 0)
}

fn is_absent(program: &str) -> bool {
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());
    !env::split_paths(&path).any(|folder| folder.join(program).is_file())
}

fn is_installed(package: &str) -> bool {
    let query = Command::new("dpkg-query")
        .args(["--show", "--showformat=${db:Status-Status}", package])
        .output();
    query.is_ok_and(|output| output.stdout == b"installed")
}
