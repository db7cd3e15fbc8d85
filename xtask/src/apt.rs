//! Debian's packages.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::setup::is_root;
use crate::shell::run;

pub fn is_here() -> bool {
    Path::new("/usr/bin/apt-get").exists()
}

pub fn is_installed(package: &str) -> bool {
    let query = Command::new("dpkg-query")
        .args(["--show", "--showformat=${db:Status-Status}", package])
        .output();
    query.is_ok_and(|output| output.stdout == b"installed")
}

/// One unreachable source fails this, and need not be the one that has what is wanted.
pub fn update() {
    _ = run(Command::new("apt-get").args(["update", "-qq"]));
}

pub fn install(packages: &[&str]) -> Result<()> {
    let names = packages.join(" ");
    ensure!(
        is_here(),
        "this is not Debian, so install the equivalents of: {names} (see docs/building.md)"
    );
    ensure!(is_root(), "installing needs root: apt-get install {names}");
    eprintln!("Installing Debian packages: {names}");
    update();
    let mut install = Command::new("apt-get");
    install.args(["install", "-qq", "--no-install-recommends", "--no-remove"]).args(packages);
    run(install.env("DEBIAN_FRONTEND", "noninteractive"))
}

/// Makes `dir` anew with the files of these packages, and installs nothing.
pub fn unpack(packages: &[&str], dir: &Path) -> Result<()> {
    if dir.exists() {
        fs::remove_dir_all(dir)?;
    }
    let debs = dir.join("debs");
    fs::create_dir_all(&debs)?;
    let download =
        || run(Command::new("apt-get").args(["download", "-qq"]).args(packages).current_dir(&debs));
    download().or_else(|_| {
        update();
        download()
    })?;
    for deb in fs::read_dir(&debs)? {
        run(Command::new("dpkg-deb").arg("--extract").arg(deb?.path()).arg(dir))?;
    }
    Ok(fs::remove_dir_all(debs)?)
}
