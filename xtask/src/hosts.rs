//! `cargo xtask test-hosts`: the tests of tests/hosts, under Debian's kernels in QEMU.

use std::env;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};

use crate::kernels::{self, SERIES};
use crate::setup::{self, Need};
use crate::shell::cargo;
use crate::{failures, test_features};

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Boot only this kernel.
    #[arg(long, value_parser = SERIES.map(|(series, _)| series))]
    kernel: Option<String>,
    /// Run the system tests in the guest, in place of the table of NICs.
    #[arg(long)]
    system: bool,
    /// Run only the rows, or the system tests, whose names contain one of these.
    filters: Vec<String>,
}

pub fn test(Options { kernel, system, filters }: &Options) -> Result<()> {
    ensure!(setup::is_root(), "making namespaces and taps needs root");
    setup::install(&[Need::Network, Need::Qemu])?;
    let mut folders = Vec::new();
    for (series, package) in SERIES {
        if kernel.as_ref().is_none_or(|wanted| wanted == series) {
            folders.push(kernels::prepare(package)?);
        }
    }
    let mut tests = cargo("test --locked --workspace --test hosts");
    tests.args(test_features()).env("FLOORCAST_KERNELS", env::join_paths(folders)?);
    if *system {
        setup::install(&[Need::Checkers, Need::Packaging])?;
        ensure!(filters.len() <= 1, "the system tests take one filter");
        tests
            .env("FLOORCAST_SYSTEM_TESTS", format!("'{}' '{}'", system_tests()?, filters.concat()));
    } else {
        tests.env("FLOORCAST_ROWS", filters.join(" "));
    }
    failures::run(&mut tests)
}

/// Builds the system tests, and returns their program's path.
fn system_tests() -> Result<String> {
    let mut build = cargo("test --locked --workspace --test system --no-run");
    build.arg("--message-format=json-render-diagnostics").args(test_features());
    let built = build.stderr(Stdio::inherit()).output()?;
    ensure!(built.status.success(), "cannot build the system tests");
    let messages = String::from_utf8(built.stdout)?;
    let programs = messages.split(r#""executable":""#).skip(1);
    let mut paths = programs.filter_map(|rest| rest.split('"').next());
    Ok(paths.find(|path| path.contains("/system-")).context("cargo named no program")?.into())
}
