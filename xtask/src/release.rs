//! `cargo xtask check-release`: both ways of installing, put through the tests of the package.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::package;
use crate::setup::{self, Need};
use crate::shell::{cargo, root, run, target_dir};

pub fn check() -> Result<()> {
    setup::install(&[Need::Network, Need::Checkers])?;
    let deb = package::make(&package::Options::default())?;

    let head = Command::new("git").args(["rev-parse", "HEAD"]).current_dir(root()).output()?;
    ensure!(head.status.success(), "this is not a git checkout");
    let prefix = target_dir().join("installed");
    let mut install = cargo("install --locked --force floorcast --git");
    install.arg(format!("file://{}", root().display()));
    // The dependencies have just been built there.
    install.arg("--target-dir").arg(target_dir());
    run(install.args(["--rev", str::from_utf8(&head.stdout)?.trim(), "--root"]).arg(&prefix))?;

    let mut test = cargo("test --locked --package floorcast --test system survival::package");
    test.env("FLOORCAST_DEB", deb).env("FLOORCAST_INSTALLED", prefix.join("bin/floorcast"));
    run(test.env("CI", "true"))
}
