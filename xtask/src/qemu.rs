//! QEMU: the host's own, or else Debian's, unpacked under target/.
//!
//! Installing it would remove any of its tools that the host has from another release.

use std::env;
use std::ffi::OsString;
use std::fs;
use std::process::Command;

use anyhow::Result;

use crate::shell::target_dir;
use crate::{apt, setup};

const PACKAGES: [&str; 4] =
    ["qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios"];

/// Returns a search path that has it.
pub fn prepare() -> Result<OsString> {
    let (dir, path) = (target_dir().join("qemu"), env::var_os("PATH").unwrap_or_default());
    if setup::is_absent("qemu-system-x86_64") && !dir.exists() {
        let libraries = missing_libraries()?;
        if !libraries.is_empty() {
            apt::install(&libraries.iter().map(String::as_str).collect::<Vec<_>>())?;
        }
        let unfinished = dir.with_extension("new");
        apt::unpack(&PACKAGES, &unfinished)?;
        fs::rename(unfinished, &dir)?;
    }
    Ok(env::join_paths(env::split_paths(&path).chain([dir.join("usr/bin")]))?)
}

fn missing_libraries() -> Result<Vec<String>> {
    apt::update();
    let mut simulate = Command::new("apt-get");
    simulate.args(["install", "--simulate", "--no-install-recommends"]).args(PACKAGES);
    let plan = String::from_utf8(simulate.output()?.stdout)?;
    let packages = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
    Ok(packages.filter(|name| name.starts_with("lib")).map(str::to_owned).collect())
}
